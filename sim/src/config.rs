//! The arrays that are simulated. Most are tiny, so that every limit is met all the time.

use std::fmt;

use csraid_engine::{Checksum, Format, JournalMode, Level, Options, Shape, Spec};
use fastrand::Rng;

use crate::check::layout::Layout;

/// Every level in both journal modes.
pub const FLAVOURS: [(Level, JournalMode); 8] = [
    (Level::Raid5, JournalMode::Ordered),
    (Level::Raid6, JournalMode::Ordered),
    (Level::Raid1, JournalMode::Ordered),
    (Level::Single, JournalMode::Ordered),
    (Level::Raid5, JournalMode::Full),
    (Level::Raid6, JournalMode::Full),
    (Level::Raid1, JournalMode::Full),
    (Level::Single, JournalMode::Full),
];

/// One array in five is of version 1. Most others change their lanes with the cores.
pub(crate) fn any_format(rng: &mut Rng) -> Format {
    let version = if rng.u32(..5) == 0 { 1 } else { 2 };
    Format { lanes_follow_cores: version == 2 && rng.u32(..4) != 0, ..Format::of_version(version) }
}

/// Blocks of checksum memory for a tiny array. A lane needs 6 to keep deltas.
pub(crate) fn any_cache(rng: &mut Rng) -> usize {
    [2, 6, 12, 18, 30, 64][rng.usize(..6)]
}

/// One array in four has drives whose writes are durable: mostly some, and now and then all.
fn any_durable_drives(rng: &mut Rng) -> u64 {
    match rng.u32(..16) {
        0 => u64::MAX,
        1..4 => rng.u64(..),
        _ => 0,
    }
}

#[derive(Clone, Debug)]
pub struct Config {
    pub level: Level,
    pub journal: JournalMode,
    pub members: usize,
    pub strip_blocks: u32,
    /// At the creation. With a shape, or in version 1, this is the number of shards too.
    pub lanes: u32,
    /// At the creation.
    pub format: Format,
    /// `None` is the shape that real drives get.
    pub shape: Option<Shape>,
    /// With a shape, members are still aligned as real ones are, and so have room for reservations.
    pub aligned: bool,
    /// With a shape, the rows that a member has room for. Without, its size in blocks.
    pub rows: u64,
    /// `fill` and `submit_any` keep to this many blocks at the start of the array.
    pub span: u64,
    /// 512 or 4096.
    pub sector: usize,
    /// New drives are full of somebody's old data.
    pub used_drives: bool,
    /// Bit `n % 64` makes each completed write of drive `n` durable, and the engine is told so.
    /// Its unmaps, and writes that never complete, stay in its cache.
    pub durable_drives: u64,
    pub ports: usize,
    pub depth: usize,
    pub options: Options,
}

impl Config {
    /// A plain small array, for scenarios that say exactly what happens.
    pub fn plain(level: Level, journal: JournalMode) -> Self {
        Self {
            level,
            journal,
            members: match level {
                Level::Raid5 => 4,
                Level::Raid6 => 5,
                Level::Raid1 => 2,
                Level::Single => 1,
            },
            strip_blocks: 2,
            lanes: 2,
            format: Format::of_version(2),
            shape: Some(Shape {
                page_rows: 2,
                fanout: 3,
                ring_blocks: 8,
                transactions: 2,
                transaction_rows: 2,
                zone_bands: 3,
            }),
            aligned: false,
            rows: 24,
            span: u64::MAX,
            sector: 512,
            used_drives: true,
            durable_drives: 0,
            ports: 2,
            depth: 8,
            options: Options { checksum_cache_blocks: 12, ..Options::default() },
        }
    }

    /// A sparse array of at least `tebibytes`, with the sizes and options that real drives get.
    pub fn huge(level: Level, journal: JournalMode, members: usize, tebibytes: u64) -> Self {
        let data_members = match level {
            Level::Raid5 => members - 1,
            Level::Raid6 => members - 2,
            Level::Raid1 | Level::Single => 1,
        };
        let rows = (tebibytes << 28) / data_members as u64;
        Self {
            members,
            strip_blocks: 16,
            shape: None,
            // Metadata takes less than this.
            rows: rows + rows / 16,
            span: 64,
            depth: 256,
            options: Options::default(),
            ..Self::plain(level, journal)
        }
    }

    /// For enumeration: as small as can be, since each crash state pays for a whole start.
    pub fn smallest(rng: &mut Rng, (level, journal): (Level, JournalMode)) -> Self {
        let mut config = Self::varied(rng, (level, journal));
        // Each member more multiplies the sets that can be lost.
        let extra = [0, 0, 1, 1, 1, 2][rng.usize(..if level == Level::Raid5 { 6 } else { 3 })];
        config.members = (level.members().start() + extra).min(*level.members().end());
        config.strip_blocks = config.strip_blocks.min(2);
        config.lanes = 1 + u32::from(rng.u32(..4) == 0);
        // A cramped journal puts a checkpoint into every write. A cramped cache has no deltas.
        let cramped = rng.u32(..4) == 0;
        config.options.checksum_cache_blocks = if cramped && rng.bool() { 2 } else { 24 };
        config.rows = if config.members < 3 { 8 } else { rng.u64(2..=3) * 2 };
        let (transactions, transaction_rows) = (rng.u32(1..=2), rng.u32(1..=3));
        config.shape = Some(Shape {
            page_rows: [1, 2, 2, 4][rng.usize(..4)],
            fanout: 2,
            ring_blocks: if cramped { 4 * transactions } else { 12 },
            transactions,
            transaction_rows,
            zone_bands: 1,
        });
        config.ports = 1 + usize::from(rng.u32(..4) == 0);
        config.depth = 4;
        config
    }

    /// For long histories: anything, from tiny to the real thing.
    pub fn varied(rng: &mut Rng, (level, journal): (Level, JournalMode)) -> Self {
        let (fewest, most) = level.members().into_inner();
        let extra = if rng.u32(..40) == 0 { rng.usize(..=most) } else { rng.usize(..3) };
        let members = most.min(fewest + extra);
        let (strip_blocks, page_rows): (u32, u32) = (1 << rng.u32(..3), 1 << rng.u32(..4));
        let band_pages = strip_blocks.div_ceil(page_rows);
        let (fanout, transactions) = (rng.u32(2..6).max(band_pages), rng.u32(1..=4));
        Self {
            members,
            strip_blocks,
            lanes: [1, 1, 2, 2, 3, 3, 4, 5][rng.usize(..8)],
            format: any_format(rng),
            shape: Some(Shape {
                page_rows,
                fanout,
                ring_blocks: 4 * transactions + [0, 1, 5, 40][rng.usize(..4)],
                transactions,
                transaction_rows: rng.u32(1..=6),
                zone_bands: rng.u32(1..=fanout / band_pages),
            }),
            rows: u64::from(strip_blocks)
                * rng.u64(2..=(160 / members as u64 / u64::from(strip_blocks)).clamp(2, 16)),
            sector: if rng.u32(..4) == 0 { 4096 } else { 512 },
            used_drives: rng.u32(..4) != 0,
            durable_drives: any_durable_drives(&mut Rng::with_seed(!rng.get_seed())),
            ports: rng.usize(1..=3),
            depth: rng.usize(1..=8),
            options: Options {
                checksum_cache_blocks: any_cache(rng),
                stable_buffers: rng.u32(..3) == 0,
                power_loss_protected: rng.u32(..10) == 0,
                background_share_percent: [20, 100][rng.usize(..2)],
                ..Options::default()
            },
            ..Self::plain(level, journal)
        }
    }

    /// One array of version 2 in three gets a long checksum. Of single ones, two in five get
    /// inline checksums.
    pub(crate) fn with_any_checksum(mut self, rng: &mut Rng) -> Self {
        if self.format.version > 1 && rng.u32(..3) == 0 {
            self.use_long_checksum(rng);
        }
        if self.level == Level::Single && self.format.version > 1 && rng.u32(..5) < 2 {
            self.use_inline_checksums();
        }
        self
    }

    /// Makes it a single drive that writes blocks whole, with inline checksums.
    pub fn use_inline_checksums(&mut self) {
        (self.level, self.members, self.sector) = (Level::Single, 1, 4096);
        self.format = Format { version: 2, inline_checksums: true, ..self.format };
    }

    /// Fits the shape to it. Now and then a stripe begins in one page and ends in the next.
    pub(crate) fn use_long_checksum(&mut self, rng: &mut Rng) {
        self.format.checksum = if rng.bool() { Checksum::Xxh3 } else { Checksum::Sha256 };
        let Some(shape) = &mut self.shape else { return };
        // A page of eight such rows is full.
        self.members = self.members.min(15);
        if rng.u32(..3) == 0 {
            shape.page_rows = [3, 5, 6][rng.usize(..3)];
            shape.fanout = shape.fanout.max(self.strip_blocks);
            shape.zone_bands = rng.u32(1..=shape.fanout / self.strip_blocks * self.lanes);
        }
    }

    /// The same on 64 MiB members, with the journal and the checksum blocks that those get.
    pub fn life_size(self, rng: &mut Rng) -> Self {
        let members = self.members.min(6);
        Self {
            shape: None,
            rows: 16384,
            span: 2000,
            strip_blocks: 1 << rng.u32(..9),
            members,
            ..self
        }
    }

    pub fn has_durable_writes(&self, drive: usize) -> bool {
        self.durable_drives >> (drive % 64) & 1 == 1
    }

    pub fn spec(&self) -> Spec {
        Spec {
            name: "tank".into(),
            level: self.level,
            strip_size_kb: self.strip_blocks * 4,
            journal: self.journal,
            lanes: self.lanes,
            one_device: false,
            shape: self.shape,
        }
    }

    /// The size of a drive for that value of `rows`.
    pub fn member_blocks(&self, rows: u64) -> u64 {
        Layout::planned(self).map_or(rows, |layout| layout.member_blocks(rows))
    }
}

impl fmt::Display for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {} members, journal {:?}", self.level, self.members, self.journal)
    }
}
