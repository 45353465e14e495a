//! Jobs from ports to a lane, and the answers back.
//!
//! Invariant: every job that is posted is answered exactly once. While the array runs, its lane
//! answers. A lane that stops fails what it holds, but a port may post after that; so once the array
//! has stopped, the ports empty the mailboxes themselves.

use std::ops::Range;
use std::sync::Arc;

use crate::buffer::HostMemory;
use crate::sync::ArrayQueue;
use crate::units::HostBlock;
use crate::{BLOCK_SIZE, DeviceId, RequestError, SECTOR_SIZE};

/// Where lanes answer one sender, by tag. The sender never has more jobs out than this holds.
pub type Inbox = ArrayQueue<(u32, Result<(), RequestError>)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobKind {
    Write,
    Zero,
    Unmap,
    /// Bring the first block's page into the cache.
    LoadPage,
    /// Read blocks of one strip under their rows' locks, repairing them if need be. It names the
    /// member that gave the port an error, if one did.
    RepairRead(Option<DeviceId>),
    /// Give the first block's row new parity, marking the blocks that cannot be read as lost. A
    /// rebuild asks this of its own lane.
    RewriteParity,
    // Only a migration's mover asks for the rest.
    /// Write those of the blocks that are unwritten. Their memory does not change meanwhile.
    Fill,
    /// Mark those that are unwritten as lost.
    Lose,
    /// Empty the pages of these whole bands, however few.
    Release,
    /// Fail unless every page of the bands that the blocks touch is unwritten.
    CheckEmpty,
    /// Say which blocks are written, in the first byte of the memory for each.
    Map,
    /// Empty the checksum logs, and checkpoint.
    Settle,
}

/// The sectors that a write leaves as they are: at the start of its first block, and at the end of
/// its last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Margins {
    pub before: u8,
    pub after: u8,
}

impl Margins {
    pub const NONE: Self = Self { before: 0, after: 0 };

    /// Those of one block, of a write that has `blocks`.
    pub fn of_block(self, index: u64, blocks: u64) -> Self {
        Self {
            before: if index == 0 { self.before } else { 0 },
            after: if index + 1 == blocks { self.after } else { 0 },
        }
    }

    pub fn bytes(self) -> [Range<usize>; 2] {
        let [before, after] = [self.before, self.after].map(|it| usize::from(it) * SECTOR_SIZE);
        [0..before, BLOCK_SIZE - after..BLOCK_SIZE]
    }
}

/// A request, or a piece of one. A lane does the part that falls in its own stripes.
pub struct Job {
    pub kind: JobKind,
    pub first: HostBlock,
    pub blocks: u64,
    pub margins: Margins,
    /// Starts at `first`.
    pub memory: HostMemory,
    pub inbox: Arc<Inbox>,
    pub tag: u32,
}

impl Job {
    pub fn answer(self, result: Result<(), RequestError>) {
        assert!(self.inbox.push((self.tag, result)).is_ok(), "an inbox holds every answer");
    }
}

/// One lane's queue of jobs. Any thread may post.
pub struct Mailbox(ArrayQueue<Job>);

impl Mailbox {
    pub(super) fn new(capacity: usize) -> Self {
        Self(ArrayQueue::new(capacity))
    }

    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Gives the job back if the mailbox is full.
    pub fn post(&self, job: Job) -> Result<(), Job> {
        self.0.push(job)
    }

    pub fn take(&self) -> Option<Job> {
        self.0.pop()
    }

    pub fn fail_all(&self) {
        while let Some(job) = self.take() {
            job.answer(Err(RequestError::Failed));
        }
    }
}
