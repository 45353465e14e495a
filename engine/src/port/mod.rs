//! Where one thread submits host I/O.
//!
//! A request is cut into *pieces*. A piece of a read is at most one strip, and is served here on
//! the submitting thread (see `read`). A write, zero or unmap has one piece for each lane that it
//! touches, which is posted to that lane as a job (see `lane::jobs`, then `lane::write::steps`).

mod activity;
mod read;
mod requests;
mod sectors;
mod verify;

use std::collections::VecDeque;
use std::sync::Arc;

use self::activity::Activity;
use self::read::Reader;
use self::requests::{Extent, PieceId, RequestId, Requests};
use self::sectors::Padding;
use crate::array::{Array, CommandGauge, JobKind, Phase};
use crate::buffer::HostMemory;
use crate::runtime::queue::{Header, Queue};
use crate::sync::atomic::Ordering::{Relaxed, SeqCst};
use crate::sync::atomic::fence;
use crate::{
    BLOCK_SIZE, Busy, Command, Driven, IoError, Micros, Refusal, Request, RequestError,
    RequestKind, Token,
};

/// Bytes asked of the members between two polls. A member that is memory copies as it is asked
/// and answers a poll later, so more than this would leave the CPU's cache before being checked.
/// A drive does not notice the pause.
const BYTES_PER_POLL: u64 = 256 << 10;

/// One thread's way into an array.
pub struct Port {
    array: Arc<Array>,
    requests: Requests,
    reader: Reader,
    /// If hosts count in sectors.
    padding: Option<Padding>,
    queue: Queue,
    gauge: Arc<CommandGauge>,
    /// Requests that ran out of pieces or scratch space. They take turns at what comes free, so
    /// that a small one never waits for all of a large one.
    uncut: VecDeque<RequestId>,
    /// Pieces whose commands were for a member that has gone, one entry for each.
    unreachable: Vec<PieceId>,
    activity: Activity,
    /// Bytes asked of members since the last poll.
    issued: u64,
}

impl Port {
    /// `depth` requests can be in flight.
    pub fn new(array: &Arc<Array>, depth: usize) -> Result<Self, Refusal> {
        let depth = depth.max(1);
        let pieces = 2 * depth;
        Ok(Self {
            array: array.clone(),
            requests: Requests::new(depth, pieces),
            reader: Reader::new(array, depth, pieces)?,
            padding: (array.host_block_size() < BLOCK_SIZE)
                .then(|| Padding::new(array, depth))
                .transpose()?,
            queue: Queue::new(pieces, pieces.max(array.layout.width)).ungated(),
            gauge: array.ports.new_gauge(),
            uncut: VecDeque::with_capacity(depth),
            unreachable: Vec::new(),
            activity: Activity::default(),
            issued: 0,
        })
    }

    /// Starts a request. A read's commands can be issued at once, without a poll.
    ///
    /// # Safety
    /// The request's vectors and their memory must stay in place, and be usable from any thread,
    /// until it finishes.
    pub unsafe fn submit(&mut self, request: Request) -> Result<(), Busy> {
        let memory = match request.kind {
            // SAFETY: the caller's promise, and nothing here uses it once the request finishes.
            RequestKind::Read | RequestKind::Write => unsafe {
                HostMemory::new(request.vectors, request.vector_count)
            },
            RequestKind::WriteZeroes | RequestKind::Unmap => HostMemory::NONE,
        };
        let id = self.requests.open(&request, memory)?;
        self.activity.note_request();
        let open = self.requests.request(id);
        if let Some(padding) = &mut self.padding {
            (open.extent, open.margins) = padding.widen(id, &request, memory);
        }
        let extent = open.extent;
        let checked = self.check(request.kind, extent);
        if checked.is_err() || request.blocks == 0 {
            self.requests.end_cutting(id, checked);
        } else if !self.uncut.is_empty() || !self.cut(id) {
            self.uncut.push_back(id);
        }
        Ok(())
    }

    fn check(&self, kind: RequestKind, extent: Extent) -> Result<(), RequestError> {
        let (array, Extent { first, blocks, memory }) = (&self.array, extent);
        let has_data = matches!(kind, RequestKind::Read | RequestKind::Write);
        let end = first.0.checked_add(blocks);
        if array.lifecycle.has_failed() || array.phase() != Phase::Serving {
            Err(RequestError::Failed)
        } else if end.is_none_or(|end| end > array.blocks())
            || (has_data && memory.blocks() < blocks)
        {
            Err(RequestError::Invalid)
        } else if kind != RequestKind::Read && array.refuses_writes() {
            Err(RequestError::ReadOnly)
        } else {
            Ok(())
        }
    }

    /// The tag and result of a request that has finished, inside `submit`, `complete` or `poll`.
    /// While the lease has lapsed there is none, so ask again after each poll.
    #[inline]
    pub fn next_finished(&mut self) -> Option<(u64, Result<(), RequestError>)> {
        if self.requests.has_finished() && !self.array.gate.is_open() {
            return self.next_finished_without_lease();
        }
        self.requests.next_finished()
    }

    /// Another head may have written since, so no result is true unless the lease is renewed.
    #[cold]
    fn next_finished_without_lease(&mut self) -> Option<(u64, Result<(), RequestError>)> {
        if planted!(AnsweredWithoutLease) {
            return self.requests.next_finished();
        }
        let is_over = self.array.lifecycle.has_failed() || self.array.phase() == Phase::Stopped;
        let (tag, _) = is_over.then(|| self.requests.next_finished())??;
        Some((tag, Err(RequestError::Failed)))
    }

    /// No request is in flight, so the port may be dropped.
    pub fn is_idle(&self) -> bool {
        self.requests.is_idle()
    }

    /// Cuts what is left of a request into pieces. Returns false if it must go on later.
    fn cut(&mut self, id: RequestId) -> bool {
        let Self { array, requests, reader, queue, .. } = self;
        let done = match requests.request(id).kind {
            RequestKind::Read => reader.cut(array, requests, queue, id),
            RequestKind::Write => requests.post_to_each_lane(array, id, JobKind::Write),
            RequestKind::WriteZeroes => requests.post_to_each_lane(array, id, JobKind::Zero),
            RequestKind::Unmap => requests.post_to_each_lane(array, id, JobKind::Unmap),
        };
        if done {
            requests.end_cutting(id, Ok(()));
        }
        done
    }

    /// One of a piece's commands or jobs has come back.
    fn arrived(&mut self, id: PieceId, result: Result<(), RequestError>) {
        let piece = self.requests.piece(id);
        piece.outstanding -= 1;
        if piece.served_here {
            self.reader.arrived(&self.array, &mut self.requests, id, result.is_ok());
        } else {
            self.requests.end_piece(id, result);
        }
    }
}

impl Driven for Port {
    fn poll(&mut self, now: Micros) -> bool {
        if self.activity.poll(now, self.requests.open_count()) {
            self.array.ports.note_request(now);
        }
        if let Some(report) = self.activity.take_report(now) {
            self.array.ports.add_activity(report);
            self.array.ports.add_lookups(self.reader.take_lookups());
        }
        self.queue.check_timeouts(&self.array, now);
        let mut worked = std::mem::take(&mut self.issued) >= BYTES_PER_POLL;
        if worked {
            crossed!(BytesPerPoll);
        }
        while let Some(id) = self.unreachable.pop() {
            self.arrived(id, Err(RequestError::Failed));
            worked = true;
        }
        worked |= self.requests.post_unposted(&self.array);
        if self.array.phase() == Phase::Stopped {
            // The lanes are gone, so the ports answer whatever was posted too late.
            self.array.shared_lanes.iter().for_each(|lane| lane.mailbox.fail_all());
        }
        while let Some((id, result)) = self.requests.next_answer() {
            self.requests.explain(&self.array, id, result, now);
            self.arrived(id, result);
            worked = true;
        }
        while let Some(id) = self.uncut.pop_front() {
            if !self.cut(id) {
                self.uncut.push_back(id);
                break;
            }
            worked = true;
        }
        worked
    }

    fn issue(&mut self, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        if self.queue.in_flight() == 0 && self.queue.has_waiting() {
            // Either the control sees this, or this port sees that no member is reachable.
            self.gauge.store(1, Relaxed);
            fence(SeqCst);
        }
        let mut paced = |command: &Command<'_>| {
            let accepted = self.issued < BYTES_PER_POLL && accept(command);
            self.issued += if accepted { command.len } else { 0 };
            accepted
        };
        self.queue.issue(&self.array, &mut paced, |it, _| self.unreachable.push(PieceId(it.owner)));
        self.gauge.store(self.queue.in_flight(), Relaxed);
    }

    fn complete(&mut self, token: Token, result: Result<(), IoError>) {
        if let Some(Header { owner, device, .. }) = self.queue.complete(token, result) {
            if result == Err(IoError::Failed) {
                self.reader.note_error(PieceId(owner), device);
            } else if result == Err(IoError::Conflict) {
                self.array.met_conflict(device);
            }
            self.arrived(PieceId(owner), result.map_err(|_| RequestError::Failed));
        }
        self.gauge.store(self.queue.in_flight(), Relaxed);
    }

    fn tokens(&self) -> usize {
        self.queue.tokens()
    }
}
