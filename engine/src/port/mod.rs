//! Where one thread submits host I/O.
//!
//! A request is cut into *pieces*. A piece of a read is one strip's worth, and is served here
//! (see `read`). A write, zero or unmap has one piece for each lane that it touches.

mod read;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::read::{Read, Scratch};
use crate::array::{Array, Inbox, Job, JobKind, Phase, PortGauge};
use crate::buffer::HostMemory;
use crate::runtime::queue::{Header, Queue};
use crate::units::HostBlock;
use crate::{
    Busy, Command, Driven, IoError, Micros, Refusal, Request, RequestError, RequestKind, Token,
};

/// Bytes asked of the members between two polls. A member that is memory copies as it is asked
/// and answers a poll later, so more than this would leave the CPU's cache before being checked.
/// A drive does not notice the pause.
const BYTES_PER_POLL: u64 = 256 << 10;

/// A request in flight.
#[derive(Clone, Copy)]
struct Open {
    tag: u64,
    kind: RequestKind,
    /// For a read, what is not yet cut into pieces. Otherwise, the whole request.
    first: HostBlock,
    blocks: u64,
    memory: HostMemory,
    /// Lanes that have been given their piece.
    lanes_told: u64,
    /// Pieces in flight, and one more until all are cut.
    parts: u32,
    result: Result<(), RequestError>,
}

struct Piece {
    open: u32,
    first: HostBlock,
    blocks: u64,
    memory: HostMemory,
    /// Commands and jobs that have not come back.
    waiting: u32,
    read: Read,
}

/// One thread's way into an array.
pub struct Port {
    array: Arc<Array>,
    queue: Queue,
    gauge: Arc<PortGauge>,
    inbox: Arc<Inbox>,
    opens: Vec<Open>,
    spare_opens: Vec<u32>,
    pieces: Vec<Piece>,
    spare_pieces: Vec<u32>,
    /// Requests that ran out of pieces or scratch space, oldest first.
    uncut: VecDeque<u32>,
    /// Jobs for lanes whose mailboxes were full.
    unsent: VecDeque<(usize, Job)>,
    /// Pieces whose commands were refused, one entry for each.
    refused: Vec<u32>,
    finished: VecDeque<(u64, Result<(), RequestError>)>,
    scratch: Scratch,
    /// Counts a mirror's reads, to spread them.
    turn: u32,
    /// A request has come since the last poll.
    active: bool,
    /// Bytes asked of members since the last poll.
    issued: u64,
}

impl Port {
    /// `depth` requests can be in flight.
    pub fn new(array: &Arc<Array>, depth: usize) -> Result<Self, Refusal> {
        let depth = depth.max(1);
        let pieces = 2 * depth;
        let (first, memory) = (HostBlock(0), HostMemory::NONE);
        let open = Open {
            tag: 0,
            kind: RequestKind::Read,
            first,
            blocks: 0,
            memory,
            lanes_told: 0,
            parts: 0,
            result: Ok(()),
        };
        let piece = |_| Piece { open: 0, first, blocks: 0, memory, waiting: 0, read: Read::new() };
        Ok(Self {
            array: array.clone(),
            queue: Queue::new(pieces, pieces.max(array.layout.width)),
            gauge: array.new_port_gauge(),
            inbox: Arc::new(Inbox::new(pieces)),
            opens: vec![open; depth],
            spare_opens: (0..depth as u32).rev().collect(),
            pieces: (0..pieces).map(piece).collect(),
            spare_pieces: (0..pieces as u32).rev().collect(),
            uncut: VecDeque::with_capacity(depth),
            unsent: VecDeque::with_capacity(pieces),
            refused: Vec::new(),
            finished: VecDeque::with_capacity(depth),
            scratch: Scratch::new(array, depth)?,
            turn: 0,
            active: false,
            issued: 0,
        })
    }

    /// Starts a request. A read's commands can be issued at once, without a poll.
    ///
    /// # Safety
    /// The request's vectors and their memory must stay in place, and be usable from any thread,
    /// until it finishes.
    pub unsafe fn submit(&mut self, request: Request) -> Result<(), Busy> {
        let index = self.spare_opens.pop().ok_or(Busy)?;
        let Request { tag, kind, first_block, blocks, .. } = request;
        let memory = match kind {
            // SAFETY: the caller's promise, and nothing here uses it once the request finishes.
            RequestKind::Read | RequestKind::Write => unsafe {
                HostMemory::new(request.vectors, request.vector_count)
            },
            RequestKind::WriteZeroes | RequestKind::Unmap => HostMemory::NONE,
        };
        let (first, result) = (HostBlock(first_block), self.admit(&request, memory));
        self.opens[index as usize] =
            Open { tag, kind, first, blocks, memory, lanes_told: 0, parts: 1, result };
        self.active = true;
        if result.is_err() || blocks == 0 {
            self.release_part(index, Ok(()));
        } else if !self.uncut.is_empty() || !self.cut(index) {
            self.uncut.push_back(index);
        }
        Ok(())
    }

    fn admit(&self, request: &Request, memory: HostMemory) -> Result<(), RequestError> {
        let array = &self.array;
        let has_data = matches!(request.kind, RequestKind::Read | RequestKind::Write);
        let end = request.first_block.checked_add(request.blocks);
        if array.has_failed() || array.phase() != Phase::Serving {
            Err(RequestError::Failed)
        } else if end.is_none_or(|end| end > array.blocks())
            || (has_data && memory.blocks() < request.blocks)
        {
            Err(RequestError::Invalid)
        } else if request.kind != RequestKind::Read && array.is_read_only() {
            Err(RequestError::ReadOnly)
        } else {
            Ok(())
        }
    }

    /// The tag and result of a request that has finished, inside `submit`, `complete` or `poll`.
    pub fn next_finished(&mut self) -> Option<(u64, Result<(), RequestError>)> {
        self.finished.pop_front()
    }

    /// No request is in flight, so the port may be dropped.
    pub fn is_idle(&self) -> bool {
        self.spare_opens.len() == self.opens.len()
    }

    /// Cuts what is left of a request into pieces. Returns false if it must go on later.
    fn cut(&mut self, index: u32) -> bool {
        let done = match self.opens[index as usize].kind {
            RequestKind::Read => self.cut_read(index),
            RequestKind::Write => self.cut_write(index, JobKind::Write),
            RequestKind::WriteZeroes => self.cut_write(index, JobKind::Zero),
            RequestKind::Unmap => self.cut_write(index, JobKind::Unmap),
        };
        if done {
            self.release_part(index, Ok(()));
        }
        done
    }

    fn cut_write(&mut self, index: u32, kind: JobKind) -> bool {
        let Open { first, blocks, lanes_told, .. } = self.opens[index as usize];
        let layout = &self.array.layout;
        let (band_blocks, lanes) = (layout.band_rows * layout.data as u64, layout.lanes);
        let (first_band, last_band) = (first.0 / band_blocks, (first.0 + blocks - 1) / band_blocks);
        for told in lanes_told..(last_band - first_band + 1).min(lanes) {
            let Some(piece) = self.take_piece(index) else { return false };
            self.opens[index as usize].lanes_told += 1;
            self.send(piece, ((first_band + told) % lanes) as usize, kind);
        }
        true
    }

    /// A new piece, for all that the request has left.
    fn take_piece(&mut self, index: u32) -> Option<u32> {
        let id = self.spare_pieces.pop()?;
        let (open, piece) = (&mut self.opens[index as usize], &mut self.pieces[id as usize]);
        open.parts += 1;
        (piece.open, piece.first, piece.blocks) = (index, open.first, open.blocks);
        (piece.memory, piece.waiting) = (open.memory, 0);
        piece.read.reset();
        Some(id)
    }

    fn send(&mut self, id: u32, lane: usize, kind: JobKind) {
        let piece = &mut self.pieces[id as usize];
        piece.waiting += 1;
        let Piece { first, blocks, memory, .. } = *piece;
        let job = Job { kind, first, blocks, memory, inbox: self.inbox.clone(), tag: id };
        let mailbox = &self.array.posts[lane].mailbox;
        if let Err(job) = if self.unsent.is_empty() { mailbox.push(job) } else { Err(job) } {
            self.unsent.push_back((lane, job));
        }
    }

    /// One of a piece's commands or jobs has come back.
    fn arrived(&mut self, id: u32, result: Result<(), RequestError>) {
        let piece = &mut self.pieces[id as usize];
        piece.waiting -= 1;
        if piece.read.is_local() {
            self.read_arrived(id, result.is_ok());
        } else {
            self.end_piece(id, result);
        }
    }

    fn end_piece(&mut self, id: u32, result: Result<(), RequestError>) {
        self.spare_pieces.push(id);
        self.release_part(self.pieces[id as usize].open, result);
    }

    fn release_part(&mut self, index: u32, result: Result<(), RequestError>) {
        let open = &mut self.opens[index as usize];
        open.result = open.result.and(result);
        open.parts -= 1;
        if open.parts == 0 {
            self.finished.push_back((open.tag, open.result));
            self.spare_opens.push(index);
        }
    }
}

impl Driven for Port {
    fn poll(&mut self, now: Micros) -> bool {
        if std::mem::take(&mut self.active) {
            self.array.note_host(now);
        }
        self.queue.check_timeouts(&self.array, now);
        let mut worked = std::mem::take(&mut self.issued) >= BYTES_PER_POLL;
        while let Some(id) = self.refused.pop() {
            self.arrived(id, Err(RequestError::Failed));
            worked = true;
        }
        while let Some((lane, job)) = self.unsent.pop_front() {
            if let Err(job) = self.array.posts[lane].mailbox.push(job) {
                self.unsent.push_front((lane, job));
                break;
            }
            worked = true;
        }
        if self.array.phase() == Phase::Stopped {
            // The lanes are gone, so the ports answer whatever was posted too late.
            for post in &self.array.posts {
                while let Some(job) = post.mailbox.pop() {
                    job.answer(Err(RequestError::Failed));
                }
            }
        }
        while let Some((id, result)) = self.inbox.pop() {
            self.arrived(id, result);
            worked = true;
        }
        while self.uncut.front().copied().is_some_and(|index| self.cut(index)) {
            self.uncut.pop_front();
            worked = true;
        }
        worked
    }

    fn issue(&mut self, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        let mut paced = |command: &Command<'_>| {
            let accepted = self.issued < BYTES_PER_POLL && accept(command);
            self.issued += if accepted { command.len } else { 0 };
            accepted
        };
        self.queue.issue(&self.array, &mut paced, |command| self.refused.push(command.owner));
        self.gauge.0.store(self.queue.in_flight(), Relaxed);
    }

    fn complete(&mut self, token: Token, result: Result<(), IoError>) {
        if let Some(Header { owner, .. }) = self.queue.complete(token, result) {
            self.arrived(owner, result.map_err(|_| RequestError::Failed));
        }
        self.gauge.0.store(self.queue.in_flight(), Relaxed);
    }

    fn tokens(&self) -> usize {
        self.queue.tokens()
    }
}
