//! Where one thread submits host I/O.
//!
//! A request is cut into *pieces*. A piece of a read is at most one strip, and is served here on
//! the submitting thread (see `read`). A write, zero or unmap has one piece for each lane that it
//! touches, which is posted to that lane as a job (see `lane::jobs`, then `lane::write::steps`).

mod across;
mod activity;
mod read;
mod requests;
mod sectors;
mod verify;

use std::collections::VecDeque;
use std::sync::Arc;

use self::across::{Across, Left};
use self::activity::Activity;
use self::read::Reader;
pub use self::requests::{Extent, Work};
use self::requests::{PieceId, RequestId, Requests};
use self::sectors::Padding;
use crate::array::{Array, CommandGauge, Margins, Phase};
use crate::buffer::HostMemory;
use crate::runtime::queue::{Header, Queue};
use crate::sync::atomic::Ordering::{Relaxed, SeqCst};
use crate::sync::atomic::fence;
use crate::units::HostBlock;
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
    /// `None` for the mover's, which is no host.
    activity: Option<Activity>,
    /// In a reshape or an import.
    across: Option<Box<Across>>,
    /// Bytes asked of members since the last poll.
    issued: u64,
}

impl Port {
    /// `depth` requests can be in flight.
    pub fn new(array: &Arc<Array>, depth: usize) -> Result<Self, Refusal> {
        let depth = depth.max(1);
        Ok(Self {
            padding: (array.host_block_size() < BLOCK_SIZE)
                .then(|| Padding::new(array, depth))
                .transpose()?,
            activity: Some(Activity::default()),
            across: array
                .border
                .as_ref()
                .map(|_| Across::new(array, depth))
                .transpose()?
                .map(Box::new),
            ..Self::for_mover(array, depth)?
        })
    }

    /// One that takes requests by `start`, for this layout alone.
    pub(crate) fn for_mover(array: &Arc<Array>, depth: usize) -> Result<Self, Refusal> {
        let pieces = 2 * depth;
        Ok(Self {
            array: array.clone(),
            requests: Requests::new(depth, pieces),
            reader: Reader::new(array, depth, pieces)?,
            padding: None,
            queue: Queue::new(pieces, pieces.max(array.layout.width)).ungated(),
            gauge: array.ports.new_gauge(),
            uncut: VecDeque::with_capacity(depth),
            unreachable: Vec::new(),
            activity: None,
            across: None,
            issued: 0,
        })
    }

    /// Starts a request. A read's commands can be issued at once, without a poll.
    ///
    /// # Safety
    /// The request's vectors and their memory must stay in place, and be usable from any thread,
    /// until it finishes.
    pub unsafe fn submit(&mut self, request: Request) -> Result<(), Busy> {
        let mut work = Work::of(request.kind);
        if self.across.is_some() {
            // SAFETY: the caller's promise.
            match unsafe { self.route(request) }? {
                Left::Nothing => return Ok(()),
                Left::Serve => {}
                Left::PostToMover => work = work.for_mover(),
            }
        }
        let memory = match request.kind {
            // SAFETY: the caller's promise, and nothing here uses it once the request finishes.
            RequestKind::Read | RequestKind::Write => unsafe {
                HostMemory::new(request.vectors, request.vector_count)
            },
            RequestKind::WriteZeroes | RequestKind::Unmap => HostMemory::NONE,
        };
        let extent =
            Extent { first: HostBlock(request.first_block), blocks: request.blocks, memory };
        let id = self.requests.open(request.tag, work, extent)?;
        self.activity.iter_mut().for_each(Activity::note_request);
        let open = self.requests.request(id);
        if let Some(padding) = &mut self.padding {
            (open.extent, open.margins) = padding.widen(id, &request, memory);
        }
        let extent = open.extent;
        let checked = self.check(request.kind, extent);
        if checked.is_err() || request.blocks == 0 {
            self.requests.end_cutting(id, checked);
        } else {
            self.begin(id);
        }
        Ok(())
    }

    /// # Safety
    /// As for `submit`.
    #[cold]
    unsafe fn route(&mut self, request: Request) -> Result<Left, Busy> {
        let Some(across) = &mut self.across else { return Ok(Left::Serve) };
        let (HostBlock(first), blocks, margins) = match self.padding {
            Some(_) => sectors::blocks_of(request.first_block, request.blocks),
            None => (HostBlock(request.first_block), request.blocks, Margins::NONE),
        };
        // SAFETY: the caller's promise.
        unsafe {
            across.route(request, first..first.saturating_add(blocks), margins != Margins::NONE)
        }
    }

    /// Starts one of the mover's requests, which needs no checking.
    pub(crate) fn start(
        &mut self,
        tag: u64,
        work: Work,
        extent: Extent,
        margins: Margins,
    ) -> Result<(), Busy> {
        let id = self.requests.open(tag, work, extent)?;
        self.requests.request(id).margins = margins;
        self.begin(id);
        Ok(())
    }

    #[inline]
    fn begin(&mut self, id: RequestId) {
        if !self.uncut.is_empty() || !self.cut(id) {
            self.uncut.push_back(id);
        }
    }

    /// The port on the layout that a reshape is leaving. Its tokens follow this one's.
    fn former(&mut self) -> Option<&mut Self> {
        self.across.as_mut()?.former.as_mut()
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
        self.requests.next_finished().or_else(|| self.across.as_mut()?.next_finished())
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
        let former = self.across.as_ref().and_then(|it| it.former.as_ref());
        self.requests.is_idle() && former.is_none_or(Self::is_idle)
    }

    /// Cuts what is left of a request into pieces. Returns false if it must go on later.
    fn cut(&mut self, id: RequestId) -> bool {
        let Self { array, requests, reader, queue, .. } = self;
        let done = match requests.request(id).work {
            Work::Read => reader.cut(array, requests, queue, id),
            Work::Lanes(kind) => requests.post_to_each_lane(array, id, kind),
            Work::Mover(kind) => requests.post_to_mover(array, id, kind),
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
        if let Some(activity) = &mut self.activity {
            if activity.poll(now, self.requests.open_count()) {
                self.array.ports.note_request(now);
            }
            if let Some(report) = activity.take_report(now) {
                self.array.ports.add_activity(report);
                self.array.ports.add_lookups(self.reader.take_lookups());
            }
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
            self.array.border.iter().for_each(|border| border.mailbox.fail_all());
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
        worked | self.former().is_some_and(|former| former.poll(now))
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
        self.queue
            .issue(&self.array, &mut paced, |it, _, _| self.unreachable.push(PieceId(it.owner)));
        self.gauge.store(self.queue.in_flight(), Relaxed);
        let own = self.queue.tokens() as u32;
        if let Some(former) = self.former() {
            former.issue(&mut |it| accept(&Command { token: Token(own + it.token.0), ..*it }));
        }
    }

    fn complete(&mut self, token: Token, result: Result<(), IoError>) {
        if let Some(above) = token.0.checked_sub(self.queue.tokens() as u32) {
            return self
                .former()
                .expect("the token is of that port")
                .complete(Token(above), result);
        }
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
        let former = self.across.as_ref().and_then(|it| it.former.as_ref());
        self.queue.tokens() + former.map_or(0, Self::tokens)
    }
}
