//! An array's state, in the shape that `bdev_csraid_get_bdevs` returns.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Checksum, JournalMode, Level, Owner};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ArrayState {
    Online,
    Degraded,
    Rebuilding,
    #[default]
    Assembling,
    Failed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemberState {
    Online,
    /// Being filled: a rebuild, a replacement, a new replica or a catch-up.
    Rebuilding,
    Spare,
    /// Absent. It catches up by itself if it returns.
    #[default]
    Missing,
    /// Dropped for errors, a time-out or by an operator. It stays out until it is added.
    Failed,
    /// Present, but it has missed writes.
    Stale,
    /// Present, but it was written apart from the others.
    Diverged,
    /// Present, but another device has the same identity.
    Cloned,
    /// Present, but smaller than the array needs.
    Truncated,
    /// Present, but of another array, or no member at all.
    Foreign,
}

/// Counts that last across restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorCounts {
    pub checksum_errors: u64,
    pub read_errors: u64,
    pub write_errors: u64,
    pub repaired_blocks: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberStatus {
    /// `None` for a spare or an outsider. A replacement shares the slot of what it replaces.
    pub slot: Option<u32>,
    /// For an absent member, the name that it last had (cut to 35 bytes).
    pub name: String,
    pub uuid: Uuid,
    pub state: MemberState,
    /// Why it is not online, in words.
    pub reason: Option<String>,
    /// It is far slower than its peers. If it is also `Stale`, it has been set aside for that.
    #[serde(default)]
    pub slow: bool,
    #[serde(flatten)]
    pub counts: ErrorCounts,
}

/// How far a rebuild or scrub has come, in checksum blocks that were ever written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScrubState {
    #[default]
    Idle,
    Running,
    Paused,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubReport {
    /// Unix time in seconds; zero while it runs.
    pub finished_at: u64,
    pub checked_blocks: u64,
    pub repaired_blocks: u64,
    pub unrecoverable_blocks: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubStatus {
    pub state: ScrubState,
    pub progress: Option<Progress>,
    /// What the scrub under way has found so far.
    pub current: Option<ScrubReport>,
    pub last: Option<ScrubReport>,
}

/// The memory that holds cached pages and changed entries, and how well it serves reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChecksumMemory {
    /// The most that the array will take.
    pub limit_bytes: u64,
    pub used_bytes: u64,
    /// What would hold every page, and as many changed entries as are of use.
    pub wanted_bytes: u64,
    /// What the index takes besides, once all of the array is written.
    #[serde(default)]
    pub index_bytes: u64,
    /// Pieces of hosts' reads since the start whose page was cached, and was not.
    pub hits: u64,
    pub misses: u64,
}

/// Blocks in the host's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockRange {
    pub first_block: u64,
    pub blocks: u64,
}

/// What the last start after a crash found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecoveryReport {
    /// Unix time in seconds.
    pub at: u64,
    pub duration_ms: u64,
    pub replayed_transactions: u64,
    pub interrupted_transactions: u64,
    /// Blocks in flight that now hold the new data.
    pub rolled_forward_blocks: u64,
    /// Blocks in flight that now hold the old data.
    pub rolled_back_blocks: u64,
    /// Blocks in flight that were torn, and are kept as found.
    pub torn_blocks: u64,
    pub lost_blocks: u64,
    /// Where those are. The counts last across restarts; these lists do not.
    pub torn_ranges: Vec<BlockRange>,
    pub lost_ranges: Vec<BlockRange>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub uuid: Uuid,
    pub raid_level: Level,
    pub strip_size_kb: u32,
    pub journal: JournalMode,
    pub lanes: u32,
    /// The most lanes that it could run with.
    #[serde(default)]
    pub max_lanes: u32,
    #[serde(default)]
    pub format_version: u32,
    #[serde(default)]
    pub checksum: Checksum,
    /// Blocks that compress carry their own checksums, so a lost overwrite of one goes unnoticed.
    #[serde(default)]
    pub inline_checksums: bool,
    /// What a checksum covers, and what every count of blocks here is in.
    pub block_size: u32,
    /// What hosts address: that, or 512.
    #[serde(default)]
    pub host_block_size: u32,
    pub num_blocks: u64,
    /// Blocks that hold written data.
    pub used_blocks: u64,
    /// What `num_blocks` would be after growing.
    pub growable_to_blocks: u64,
    pub read_only: bool,
    /// The members are parts of one drive.
    pub one_device: bool,
    pub state: ArrayState,
    /// Why it is assembling, failed, read-only or failing writes, with the next step.
    pub reason: Option<String>,
    /// The head that holds it: this one, or the one that it is waiting for.
    #[serde(default)]
    pub owner: Option<Owner>,
    /// A member has refused a write for want of space, and none has found room since.
    #[serde(default)]
    pub out_of_space: bool,
    /// How many more members it can lose.
    pub redundancy: u32,
    /// Blocks that read as a media error until they are rewritten.
    pub lost_blocks: u64,
    /// The first 1024 runs of them.
    pub lost_ranges: Vec<BlockRange>,
    pub rebuild: Option<Progress>,
    /// The fields above describe the layout that it leads to, but for the size.
    #[serde(default)]
    pub reshape: Option<crate::MigrationStatus>,
    /// What it has yet to copy has neither checksums nor redundancy.
    #[serde(default)]
    pub import: Option<crate::MigrationStatus>,
    pub scrub: ScrubStatus,
    pub last_recovery: Option<RecoveryReport>,
    /// Those that are on the members. Empty unless it is running.
    #[serde(default)]
    pub reservations: crate::Reservations,
    /// Too few members answer for this head to renew its lease, so hosts' requests are waiting.
    #[serde(default)]
    pub lease_lapsed: bool,
    /// While it is down, hosts wait for another head, and get no errors.
    #[serde(default)]
    pub failover: bool,
    /// Another head has changed the reservations since this one's namespace took them up. It
    /// serves nothing until that is added again.
    #[serde(default)]
    pub namespace_outdated: bool,
    /// The instruction set that checksums and parity use.
    pub simd: String,
    /// Journal blocks in use, and in all, over all lanes.
    pub journal_used_blocks: u64,
    pub journal_blocks: u64,
    /// `None` unless it is running.
    #[serde(default)]
    pub checksum_memory: Option<ChecksumMemory>,
    pub base_bdevs_list: Vec<MemberStatus>,
}
