//! How a lane is reached from other threads: jobs from ports, orders from the control, and the
//! reports that go back.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use crossbeam_queue::ArrayQueue;

use super::{Apart, lock};
use crate::buffer::HostMemory;
use crate::checksums::Cache;
use crate::format::layout::Layout;
use crate::format::superblock::Superblock;
use crate::units::{HostBlock, Slot};
use crate::{Progress, RecoveryReport, RequestError, ScrubReport, ScrubState};

/// Where lanes answer one port. The port never has more jobs out than this holds.
pub type Inbox = ArrayQueue<(u32, Result<(), RequestError>)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JobKind {
    Write,
    Zero,
    Unmap,
    /// Bring the first block's page into the cache.
    Fetch,
    /// Read blocks of one strip under their rows' locks, repairing them if need be.
    Read,
    /// Recompute the first block's row, marking what cannot be read as lost. From the lane itself.
    Mend,
}

/// A request, or a piece of one. A lane does the part that falls in its own stripes.
pub struct Job {
    pub kind: JobKind,
    pub first: HostBlock,
    pub blocks: u64,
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

/// A member that the lanes are to fill.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Build {
    pub id: u64,
    pub slot: Slot,
    /// For each lane, the checkpoint that the member already has. Empty if it has nothing.
    pub since: Vec<u64>,
}

/// What the control wants of every lane. All of it is durable before it appears here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Orders {
    pub rows: u64,
    pub builds: Vec<Build>,
    pub scrub_id: u64,
    pub scrub_state: ScrubState,
}

impl Orders {
    pub(super) fn new(superblock: &Superblock) -> Self {
        let Superblock { rows, scrub_id, scrub_state, .. } = *superblock;
        Self { rows, builds: Vec::new(), scrub_id, scrub_state }
    }
}

/// What a lane tells the control.
#[derive(Default)]
pub struct LaneReport {
    pub scanned: bool,
    pub recovery: Option<RecoveryReport>,
    pub stopped: bool,
    /// The rows that its index covers.
    pub rows: u64,
    /// The builds that it has finished and checkpointed.
    pub built: Vec<u64>,
    /// The builds that `build_progress` is about.
    pub building: Vec<u64>,
    pub build_progress: Progress,
    /// The scrub that it is on, or has done.
    pub scrub_id: u64,
    pub scrubbed: bool,
    pub scrub_progress: Progress,
    pub scrub_found: ScrubReport,
    /// Blocks that read as errors, up to a limit; `true` for those whose entry says lost.
    pub damaged: BTreeMap<HostBlock, bool>,
}

/// Figures that change with every write.
#[derive(Default)]
pub struct Gauges {
    pub used_blocks: AtomicU64,
    pub lost_blocks: AtomicU64,
    pub journal_blocks: AtomicU64,
}

pub struct LanePost {
    pub mailbox: ArrayQueue<Job>,
    /// Set before the array serves, once the lane knows how much its journal needs.
    pub cache: OnceLock<Cache>,
    pub gauges: Apart<Gauges>,
    report: Mutex<LaneReport>,
}

impl LanePost {
    pub(super) fn new(layout: &Layout) -> Self {
        Self {
            mailbox: ArrayQueue::new(2 * layout.transactions() * layout.transaction_rows()),
            cache: OnceLock::new(),
            gauges: Apart::default(),
            report: Mutex::default(),
        }
    }

    pub fn report(&self) -> MutexGuard<'_, LaneReport> {
        lock(&self.report)
    }
}
