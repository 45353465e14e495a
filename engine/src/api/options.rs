//! Settings: those fixed at creation, and those chosen at each start.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Checksum, Headroom, Memory};

/// How an array protects its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    #[default]
    Raid5,
    Raid6,
    Raid1,
    Single,
}

impl Level {
    /// How many members an array of this level can be created with.
    pub fn members(self) -> std::ops::RangeInclusive<usize> {
        match self {
            Self::Raid5 => 3..=32,
            Self::Raid6 => 4..=32,
            Self::Raid1 => 2..=4,
            Self::Single => 1..=1,
        }
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Raid5 => "raid5",
            Self::Raid6 => "raid6",
            Self::Raid1 => "raid1",
            Self::Single => "single",
        })
    }
}

/// What the journal holds besides checksums and parity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JournalMode {
    /// The data only while degraded.
    #[default]
    Ordered,
    /// The data too.
    Full,
}

/// What an array does on finding a block that it cannot repair.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnUnrecoverable {
    #[default]
    Continue,
    ReadOnly,
}

/// What an array does about a member that is far slower than its peers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnSlowMember {
    /// Reads are served from redundancy, and a spare replaces it. Writes still wait for it.
    #[default]
    ReadAround,
    /// The same, and if it is slow at writes the array runs degraded until it has recovered.
    SetAside,
    /// Members are not compared.
    Ignore,
}

/// Sizes of the on-disk structures. Tests shrink them so that every limit is met constantly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// Most rows that one checksum block covers; 1 or more.
    pub page_rows: u32,
    /// Entries in an index block; 2 or more.
    pub fanout: u32,
    /// Blocks in each shard's piece of a ring of records; 4 or more for each transaction.
    pub ring_blocks: u32,
    /// Transactions that a lane has in flight; 1 to 8.
    pub transactions: u32,
    /// Most rows in a transaction; 1 to 256.
    pub transaction_rows: u32,
    /// Bands in a zone; 1 or more, and no more checksum blocks than `fanout`.
    pub zone_bands: u32,
}

/// A new array.
#[derive(Clone, Debug)]
pub struct Spec {
    /// 1 to 63 bytes, with no control characters.
    pub name: String,
    pub level: Level,
    /// 4 to 1024, a power of two.
    pub strip_size_kb: u32,
    pub journal: JournalMode,
    /// How many cores can write at once; 1 to 16. Members under 256 MiB allow fewer.
    pub lanes: u32,
    /// The members are parts of one drive, so the array does not survive losing it.
    pub one_device: bool,
    /// `None` sizes everything for real drives. A shape also lifts the 64 MiB minimum, and packs
    /// the members without alignment.
    pub shape: Option<Shape>,
}

/// The choices at a creation that concern the format alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    /// 1 or 2.
    pub version: u32,
    /// [`Control::open_on`](crate::Control::open_on) may change the number of lanes. Version 2 only.
    pub lanes_follow_cores: bool,
    /// Hosts count in sectors of 512 bytes, and not in blocks. Version 2 only.
    pub small_sectors: bool,
    /// How much of its members the array leaves unused, also when it grows.
    pub headroom: Headroom,
    /// Version 1 has only the default.
    pub checksum: Checksum,
    /// Blocks that compress carry their own checksums. Version 2 and [`Level::Single`] only. At the
    /// creation and at every start that may write, the driver must see that the member writes a block
    /// whole or not at all.
    pub inline_checksums: bool,
}

impl Format {
    /// With none of the other choices.
    pub const fn of_version(version: u32) -> Self {
        Self {
            version,
            lanes_follow_cores: false,
            small_sectors: false,
            headroom: Headroom::NONE,
            checksum: Checksum::Crc32c,
            inline_checksums: false,
        }
    }
}

impl Default for Format {
    fn default() -> Self {
        Self::of_version(FORMAT_VERSION)
    }
}

/// The format that new arrays get, and that an upgrade leads to.
pub const FORMAT_VERSION: u32 = 2;

/// Settings that may differ from one start to the next. Some can also be changed by
/// [`Control::tune`](crate::Control::tune).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// Most memory for cached pages and changed entries, in blocks, over all lanes. An array takes
    /// no more than it can use, and a lane caches two pages at least.
    pub checksum_cache_blocks: usize,
    /// Hosts never change a write's buffer in flight, so it need not be copied.
    pub stable_buffers: bool,
    /// A member's completed write is durable, so flushes are skipped.
    pub power_loss_protected: bool,
    pub on_unrecoverable: OnUnrecoverable,
    /// Write nothing at all to the members.
    pub read_only: bool,
    /// A member that leaves a command unanswered this long is failed. Zero never does.
    pub member_timeout_ms: u64,
    /// A member is failed once host I/O has met this many bad blocks on it within an hour.
    /// Zero never does.
    pub max_checksum_errors: u64,
    pub on_slow_member: OnSlowMember,
    /// Share of the time that rebuild and scrub keep if hosts leave none; 1 to 100.
    pub background_share_percent: u32,
    /// Floor on rebuild and scrub, whatever it costs hosts, in MiB of each member a second.
    pub background_min_mb_per_sec: u32,
    /// Ceiling on rebuild and scrub, in MiB of each member a second. Zero is none.
    pub background_max_mb_per_sec: u32,
    /// Scrub when this long has passed since the last one ended. Zero never does.
    pub scrub_interval_secs: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            checksum_cache_blocks: 16384,
            stable_buffers: false,
            power_loss_protected: false,
            on_unrecoverable: OnUnrecoverable::Continue,
            read_only: false,
            member_timeout_ms: 30_000,
            max_checksum_errors: 100_000,
            on_slow_member: OnSlowMember::ReadAround,
            background_share_percent: 20,
            background_min_mb_per_sec: 1,
            background_max_mb_per_sec: 0,
            scrub_interval_secs: 0,
        }
    }
}

/// What the engine needs from the world.
#[derive(Clone)]
pub struct Environment {
    pub memory: Arc<dyn Memory>,
    /// Fresh randomness for this start. Every identity that the engine makes derives from it.
    pub entropy: u128,
}

/// How hard to try at starting an existing array.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Assembly {
    /// An operator asked, so it starts even if the absent members could have run on their own.
    pub asked: bool,
    /// Also use stale members, and go on past damaged metadata.
    pub force: bool,
    /// Of halves that were written apart, or of clones, take the side of the device so named.
    pub prefer: Option<String>,
}
