//! A port's requests in flight, their pieces, and the jobs that those have out with lanes.
//!
//! A request finishes once it is all cut and its last piece has ended. Its result is the first error.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::array::{Array, Inbox, Job, JobKind, Margins};
use crate::buffer::HostMemory;
use crate::units::HostBlock;
use crate::{Busy, Micros, RequestError, RequestKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(u32);

impl RequestId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Also the owner of the piece's commands, and the tag of its jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PieceId(pub u32);

/// Host blocks, and the memory for them.
#[derive(Clone, Copy)]
pub struct Extent {
    pub first: HostBlock,
    pub blocks: u64,
    pub memory: HostMemory,
}

/// Who does a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// The port.
    Read,
    /// Each lane that it touches, as this job.
    Lanes(JobKind),
    /// A migration's mover.
    Mover(JobKind),
}

impl Work {
    #[inline]
    pub fn of(kind: RequestKind) -> Self {
        match kind {
            RequestKind::Read => Self::Read,
            RequestKind::Write => Self::Lanes(JobKind::Write),
            RequestKind::WriteZeroes => Self::Lanes(JobKind::Zero),
            RequestKind::Unmap => Self::Lanes(JobKind::Unmap),
        }
    }

    pub fn for_mover(self) -> Self {
        match self {
            Self::Read => Self::Mover(JobKind::RepairRead(None)),
            Self::Lanes(kind) | Self::Mover(kind) => Self::Mover(kind),
        }
    }
}

const NO_EXTENT: Extent = Extent { first: HostBlock(0), blocks: 0, memory: HostMemory::NONE };

#[derive(Clone, Copy)]
pub struct OpenRequest {
    pub work: Work,
    /// For a read, what is not yet cut into pieces. Otherwise, the whole request.
    pub extent: Extent,
    pub margins: Margins,
    tag: u64,
    /// Lanes that have been given their piece, one bit each.
    lanes_posted: u32,
    /// When a member last had no space, as of the first of those.
    refusal_before: Option<Micros>,
    /// Pieces in flight, and one more until all are cut.
    references: u32,
    result: Result<(), RequestError>,
}

#[derive(Clone, Copy)]
pub struct Piece {
    pub extent: Extent,
    /// Commands and jobs that have not come back.
    pub outstanding: u32,
    /// It is a read that the port is doing itself. Otherwise a lane's answer ends it.
    pub served_here: bool,
    request: RequestId,
}

pub struct Requests {
    requests: Vec<OpenRequest>,
    spare_requests: Vec<RequestId>,
    pieces: Vec<Piece>,
    spare_pieces: Vec<PieceId>,
    finished: VecDeque<(u64, Result<(), RequestError>)>,
    /// A piece has one job out at most, so this has room for every answer.
    inbox: Arc<Inbox>,
    /// Jobs for lanes whose mailboxes were full, and those behind them.
    unposted: VecDeque<(usize, Job)>,
}

impl Requests {
    pub fn new(depth: usize, pieces: usize) -> Self {
        let (work, extent, request) = (Work::Read, NO_EXTENT, RequestId(0));
        let open = OpenRequest {
            work,
            extent,
            margins: Margins::NONE,
            tag: 0,
            lanes_posted: 0,
            refusal_before: None,
            references: 0,
            result: Ok(()),
        };
        Self {
            requests: vec![open; depth],
            spare_requests: (0..depth as u32).rev().map(RequestId).collect(),
            pieces: vec![Piece { extent, outstanding: 0, served_here: false, request }; pieces],
            spare_pieces: (0..pieces as u32).rev().map(PieceId).collect(),
            finished: VecDeque::with_capacity(depth),
            inbox: Arc::new(Inbox::new(pieces)),
            unposted: VecDeque::with_capacity(pieces),
        }
    }

    #[inline]
    pub fn request(&mut self, id: RequestId) -> &mut OpenRequest {
        &mut self.requests[id.0 as usize]
    }

    #[inline]
    pub fn piece(&mut self, id: PieceId) -> &mut Piece {
        &mut self.pieces[id.0 as usize]
    }

    #[inline]
    pub fn open(&mut self, tag: u64, work: Work, extent: Extent) -> Result<RequestId, Busy> {
        let id = self.spare_requests.pop().ok_or(Busy)?;
        *self.request(id) = OpenRequest {
            work,
            extent,
            margins: Margins::NONE,
            tag,
            lanes_posted: 0,
            refusal_before: None,
            references: 1,
            result: Ok(()),
        };
        Ok(id)
    }

    /// A new piece, for all that the request has left. `None` if there is none to spare.
    #[inline]
    pub fn new_piece(&mut self, request: RequestId) -> Option<PieceId> {
        let Some(id) = self.spare_pieces.pop() else {
            crossed!(PortPieces);
            return None;
        };
        self.request(request).references += 1;
        let extent = self.request(request).extent;
        *self.piece(id) = Piece { extent, outstanding: 0, served_here: false, request };
        Some(id)
    }

    /// Gives each lane that a request touches the whole of it, to do its own share. Returns false
    /// if the pieces ran out first.
    pub fn post_to_each_lane(&mut self, array: &Array, id: RequestId, kind: JobKind) -> bool {
        let (layout, Extent { first, blocks, .. }) = (&array.layout, self.request(id).extent);
        if self.request(id).lanes_posted == 0 {
            self.request(id).refusal_before = array.space.last_refusal();
        }
        let band_blocks = layout.band_rows * layout.data as u64;
        let bands = first.0 / band_blocks..=(first.0 + blocks - 1) / band_blocks;
        for lane in bands.take(layout.shards as usize).map(|band| layout.lane_of_band(band)) {
            if self.request(id).lanes_posted >> lane & 1 == 0 {
                let Some(piece) = self.new_piece(id) else { return false };
                self.request(id).lanes_posted |= 1 << lane;
                self.post(array, piece, lane, kind);
            }
        }
        true
    }

    /// The same for a migration's mover.
    #[cold]
    pub fn post_to_mover(&mut self, array: &Array, id: RequestId, kind: JobKind) -> bool {
        let mover = array.shared_lanes.len();
        self.new_piece(id).map(|piece| self.post(array, piece, mover, kind)).is_some()
    }

    /// Gives a lane a job for a piece.
    pub fn post(&mut self, array: &Array, id: PieceId, lane: usize, kind: JobKind) {
        self.piece(id).outstanding += 1;
        let Piece { extent: Extent { first, blocks, memory }, request, .. } = *self.piece(id);
        let margins = self.request(request).margins;
        let job =
            Job { kind, first, blocks, margins, memory, inbox: self.inbox.clone(), tag: id.0 };
        let mailbox = array.mailbox(lane);
        if let Err(job) = if self.unposted.is_empty() { mailbox.post(job) } else { Err(job) } {
            crossed!(MailboxJobs);
            self.unposted.push_back((lane, job));
        }
    }

    /// Tries the jobs that found a mailbox full again, in order. Returns whether any went.
    #[inline]
    pub fn post_unposted(&mut self, array: &Array) -> bool {
        let before = self.unposted.len();
        while let Some((lane, job)) = self.unposted.pop_front() {
            if let Err(job) = array.mailbox(lane).post(job) {
                self.unposted.push_front((lane, job));
                break;
            }
        }
        self.unposted.len() < before
    }

    #[inline]
    pub fn next_answer(&self) -> Option<(PieceId, Result<(), RequestError>)> {
        self.inbox.pop().map(|(tag, result)| (PieceId(tag), result))
    }

    /// Call it before a lane's answer ends a piece, so that the host can be told why its write fails.
    #[inline]
    pub fn explain(
        &self,
        array: &Array,
        id: PieceId,
        result: Result<(), RequestError>,
        now: Micros,
    ) {
        let open = &self.requests[self.pieces[id.0 as usize].request.index()];
        if open.result.and(result) == Err(RequestError::Failed) && open.lanes_posted != 0 {
            array.space.note_failed_write(open.refusal_before, now);
        }
    }

    #[inline]
    pub fn end_piece(&mut self, id: PieceId, result: Result<(), RequestError>) {
        let Piece { request, outstanding, .. } = *self.piece(id);
        invariant!(outstanding == 0, "nothing uses a host's memory after its piece has ended");
        self.spare_pieces.push(id);
        self.release(request, result);
    }

    /// The request gets no more pieces.
    #[inline]
    pub fn end_cutting(&mut self, id: RequestId, result: Result<(), RequestError>) {
        self.release(id, result);
    }

    #[inline]
    fn release(&mut self, id: RequestId, result: Result<(), RequestError>) {
        let open = &mut self.requests[id.0 as usize];
        open.result = open.result.and(result);
        open.references -= 1;
        if open.references == 0 {
            self.finished.push_back((open.tag, open.result));
            self.spare_requests.push(id);
        }
    }

    #[inline]
    pub fn has_finished(&self) -> bool {
        !self.finished.is_empty()
    }

    #[inline]
    pub fn next_finished(&mut self) -> Option<(u64, Result<(), RequestError>)> {
        self.finished.pop_front()
    }

    #[inline]
    pub fn open_count(&self) -> usize {
        self.requests.len() - self.spare_requests.len()
    }

    pub fn is_idle(&self) -> bool {
        self.open_count() == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_finishes_with_its_first_error_once_it_is_all_cut_and_all_back() {
        let mut requests = Requests::new(1, 2);
        let (work, extent) = (Work::of(RequestKind::Unmap), Extent { blocks: 9, ..NO_EXTENT });
        let id = requests.open(7, work, extent).unwrap();
        assert_eq!(requests.open(8, work, extent), Err(Busy));
        let [first, second, none] = [(); 3].map(|()| requests.new_piece(id));
        assert_eq!(none, None);
        requests.end_piece(second.unwrap(), Err(RequestError::Media));
        requests.end_piece(first.unwrap(), Err(RequestError::Failed));
        assert_eq!(requests.next_finished(), None);
        requests.end_cutting(id, Ok(()));
        assert_eq!(requests.next_finished(), Some((7, Err(RequestError::Media))));
        assert!(requests.is_idle());
    }
}
