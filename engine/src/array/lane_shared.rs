//! What other threads can reach of a lane, and what the control asks of all lanes.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use crossbeam_utils::CachePadded;

use super::announce::{Announced, Announcer};
use super::mailbox::Mailbox;
use crate::cache::Cache;
use crate::format::layout::Layout;
use crate::format::root::Root;
use crate::sync::atomic::AtomicU64;
use crate::sync::{Mutex, MutexGuard, lock};
use crate::units::{HostBlock, Slot};
use crate::{Progress, RecoveryReport, ScrubReport, ScrubState};

/// A member that the lanes are to rebuild.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rebuild {
    pub id: u64,
    pub slot: Slot,
    /// For each shard, the checkpoint that the member already has. Empty if it has nothing.
    pub since: Vec<u64>,
}

/// What the control wants of every lane. The superblocks say all of it before it appears here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Directives {
    pub rows: u64,
    pub rebuilds: Vec<Rebuild>,
    pub scrub_id: u64,
    pub scrub_state: ScrubState,
}

/// What a lane has finished. The control waits on these.
#[derive(Clone, Default, PartialEq)]
pub struct Milestones {
    pub scanned: bool,
    pub recovered: Option<RecoveryReport>,
    /// The rows that its index covers.
    pub rows: u64,
    /// The rebuilds that it has finished and checkpointed.
    pub rebuilt: Vec<u64>,
    /// The last scrub that it has finished and checkpointed.
    pub scrubbed: Option<u64>,
    pub stopped: bool,
}

/// What a lane shows for the status. Nothing waits on it.
#[derive(Default)]
pub struct LaneStatus {
    /// In bytes: the most checksum memory that it will take, and all that it could use.
    pub memory_limit: u64,
    pub memory_wanted: u64,
    /// The rebuilds that `rebuild_progress` is about.
    pub rebuilds: Vec<u64>,
    pub rebuild_progress: Progress,
    /// The scrub that it is on, or has done.
    pub scrub_id: u64,
    pub scrub_progress: Progress,
    pub scrub_found: ScrubReport,
    /// Blocks that read as errors, up to a limit.
    pub bad_blocks: BTreeMap<HostBlock, Badness>,
    /// After a clean stop, each of its shards' numbers and roots.
    pub last_roots: Vec<(usize, Root)>,
}

/// Why a block reads as an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Badness {
    /// Its entry says so, until it is rewritten.
    Lost,
    /// Neither its member nor parity could give it when it was last tried. That may pass.
    Unrecoverable,
}

/// Figures that change with every write.
#[derive(Default)]
pub struct Gauges {
    pub used_blocks: AtomicU64,
    pub lost_blocks: AtomicU64,
    pub journal_blocks: AtomicU64,
    /// Memory that has been touched.
    pub frame_bytes: AtomicU64,
    pub delta_bytes: AtomicU64,
}

pub struct LaneShared {
    pub mailbox: Mailbox,
    /// Set before the array serves, by the lane's scan.
    pub cache: OnceLock<Cache>,
    pub gauges: CachePadded<Gauges>,
    pub milestones: Announced<Milestones>,
    status: Mutex<LaneStatus>,
}

impl LaneShared {
    pub(super) fn for_each_lane(layout: &Layout, announcer: &Announcer) -> Box<[Self]> {
        (0..layout.lanes).map(|_| Self::new(layout, announcer)).collect()
    }

    fn new(layout: &Layout, announcer: &Announcer) -> Self {
        Self {
            mailbox: Mailbox::new(2 * layout.transactions() * layout.transaction_rows()),
            cache: OnceLock::new(),
            gauges: CachePadded::default(),
            milestones: Announced::new(Milestones::default(), announcer),
            status: Mutex::default(),
        }
    }

    pub fn status(&self) -> MutexGuard<'_, LaneStatus> {
        lock(&self.status)
    }
}
