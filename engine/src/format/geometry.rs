//! The sizes that an array is created with, how they are chosen, and which are valid.

use super::layout::Layout;
use super::node::{index_levels, most_page_entries, most_references};
use super::record;
use crate::{BLOCK_SIZE, Checksum, Format, Level, Name, Refusal, RefusalKind, Shape, Spec};

pub const MAX_LANES: u32 = 16;
pub const MAX_NAME_BYTES: usize = 63;
pub const MIN_MEMBER_BYTES: u64 = 64 << 20;
/// A mirror always has this many slots, some vacant, so that replicas come and go in place.
pub const MIRROR_SLOTS: u32 = 4;

const MIB_BLOCKS: u32 = (1 << 20) / BLOCK_SIZE as u32;
/// Below this a shard's piece of a journal would be too small for a lane to gather writes in.
const MIN_SHARD_BLOCKS: u64 = 512;
/// With a long checksum, the most pages in a band, if a page has the rows for that.
const LONG_BAND_PAGES: u32 = 64;
/// And the pages that a zone may have, even if they take more than 1 MiB.
const LONG_ZONE_PAGES: u32 = 256;
/// A shard's piece of a ring holds the records of this many full transactions at least.
const RING_TRANSACTIONS: u32 = 6;

/// Levels that share a layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Xor = 1,
    Pq = 2,
    Mirror = 3,
}

impl Family {
    pub fn from_byte(byte: u8) -> Option<Self> {
        [Self::Xor, Self::Pq, Self::Mirror].into_iter().find(|&family| family as u8 == byte)
    }
}

/// Everything that fixes where blocks lie. Only a reshape changes it: growth only appends zones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub family: Family,
    pub checksum: Checksum,
    /// Blocks that compress carry their own checksums. There is then only ever one member.
    pub inline: bool,
    /// Slots, and columns in a row.
    pub width: u32,
    pub strip_blocks: u32,
    /// Separate trees of checksums. Each lane takes some of them.
    pub shards: u32,
    /// Zones and their data start at multiples of this many blocks.
    pub alignment: u32,
    pub shape: Shape,
}

fn invalid(message: String) -> Result<(), Refusal> {
    Err(Refusal::new(RefusalKind::Invalid, message))
}

impl Spec {
    /// Checks the name, strip size, lanes and the number of members.
    pub fn check(&self, members: usize) -> Result<(), Refusal> {
        let Self { name, level, strip_size_kb: strip, lanes, .. } = self;
        Name::check(name)?;
        let allowed = level.members();
        if !allowed.contains(&members) {
            let range = match level {
                Level::Single => "exactly 1 member".to_owned(),
                _ => format!("{} to {} members", allowed.start(), allowed.end()),
            };
            return invalid(format!(
                "{level} takes {range}, and {name:?} has {members}; change the members or the level"
            ));
        }
        if !strip.is_power_of_two() || !(4..=1024).contains(strip) {
            return invalid(format!(
                "a strip of {strip} KiB is not possible; use a power of two from 4 to 1024 KiB"
            ));
        }
        if !(1..=MAX_LANES).contains(lanes) {
            return invalid(format!("{lanes} lanes are not possible; use 1 to {MAX_LANES}"));
        }
        Ok(())
    }
}

impl Geometry {
    /// The geometry for a checked `spec` on `members` members of `member_blocks` blocks.
    pub fn choose(spec: &Spec, members: usize, member_blocks: u64, format: Format) -> Self {
        let version = format.version;
        // Version 1 has a shard for each lane. A shape is for tests, which choose their own number.
        let shards = if version == 1 || spec.shape.is_some() { spec.lanes } else { MAX_LANES };
        let with_shards = |shards| Self::with_shards(spec, shards, members, member_blocks, format);
        let mut geometry = with_shards(shards);
        // A shard's index has a fixed depth, so very large members need more shards.
        while spec.shape.is_none()
            && geometry.shards < MAX_LANES
            && Layout::new(geometry).max_rows() < member_blocks
        {
            crossed!(RowsPerLane);
            geometry = with_shards(geometry.shards + 1);
        }
        geometry
    }

    fn with_shards(
        spec: &Spec,
        shards: u32,
        members: usize,
        member_blocks: u64,
        format: Format,
    ) -> Self {
        let (family, width) = match spec.level {
            Level::Raid5 => (Family::Xor, members as u32),
            Level::Raid6 => (Family::Pq, members as u32),
            Level::Raid1 | Level::Single => (Family::Mirror, MIRROR_SLOTS),
        };
        let journal_blocks = member_blocks / 8;
        let shards = match spec.shape {
            Some(_) => shards,
            None => u64::from(shards).min(journal_blocks / MIN_SHARD_BLOCKS).max(1) as u32,
        };
        let is_packed = spec.shape.is_some();
        #[cfg(feature = "testing")]
        let is_packed = is_packed && !crate::testing::aligns_shapes();
        let mut geometry = Self {
            family,
            checksum: format.checksum,
            inline: format.inline_checksums,
            width,
            strip_blocks: spec.strip_size_kb / 4,
            shards,
            alignment: if is_packed { 1 } else { MIB_BLOCKS },
            shape: spec
                .shape
                .unwrap_or_else(|| production_shape(journal_blocks, shards, width, format)),
        };
        geometry.shape.page_rows = geometry.best_page_rows();
        if spec.shape.is_none() {
            geometry.shape.zone_bands = geometry.best_zone_bands();
            let records = geometry.ring_blocks_for(geometry.shape.transaction_rows as usize);
            geometry.shape.ring_blocks =
                geometry.shape.ring_blocks.max(RING_TRANSACTIONS * records);
        }
        geometry
    }

    /// A page covers whole stripes, or a stripe whole pages. With a long checksum that could leave
    /// half of each page empty, so a stripe may begin in one page and end in the next.
    fn best_page_rows(&self) -> u32 {
        let room = most_page_entries(self.checksum) / self.row_entries();
        let (most, strip) = (self.shape.page_rows.clamp(1, room), self.strip_blocks);
        let step = match self.checksum {
            Checksum::Crc32c => 1 << most.ilog2(),
            _ => ((1 << most.ilog2()) / 4).max(strip / LONG_BAND_PAGES).max(1),
        };
        let step = step.min(strip).min(1 << most.ilog2());
        most / step * step
    }

    /// Metadata and rows are each padded to 1 MiB, so a few bands fewer than the most may waste less.
    fn best_zone_bands(&self) -> u32 {
        // As many pages as 1 MiB describes, beside each shard's index blocks.
        let cells = match self.family {
            Family::Mirror => MIB_BLOCKS / 4,
            _ => MIB_BLOCKS / (2 * (self.parity() + 2)) * self.width,
        };
        let pages = cells - u32::from(index_levels(self.checksum)) * self.shards;
        let pages =
            if self.checksum == Checksum::Crc32c { pages } else { pages.max(LONG_ZONE_PAGES) };
        let share = |&zone_bands: &u32| {
            Layout::new(Self { shape: Shape { zone_bands, ..self.shape }, ..*self }).share_of_rows()
        };
        let most = (pages / self.band_pages()).min(self.most_zone_bands());
        (1..=most).max_by_key(share).unwrap_or(1)
    }

    /// With that many slots filled.
    pub fn level(&self, members: usize) -> Level {
        match self.family {
            Family::Xor => Level::Raid5,
            Family::Pq => Level::Raid6,
            Family::Mirror if members > 1 => Level::Raid1,
            Family::Mirror => Level::Single,
        }
    }

    pub fn parity(&self) -> u32 {
        match self.family {
            Family::Xor => 1,
            Family::Pq => 2,
            Family::Mirror => MIRROR_SLOTS - 1,
        }
    }

    /// Checksums stored for each row. A mirror's columns share one.
    pub fn row_entries(&self) -> u32 {
        if self.family == Family::Mirror { 1 } else { self.width }
    }

    /// Pages in a band: the run of whole stripes and whole pages that goes to one shard.
    pub fn band_pages(&self) -> u32 {
        (self.strip_blocks >> self.shape.page_rows.trailing_zeros()).max(1)
    }

    /// Ring blocks that the ready and commit records of that many rows can take between them.
    pub fn ring_blocks_for(&self, rows: usize) -> u32 {
        let row_words = self.row_entries() as usize * self.checksum.bytes() / 4;
        2 * record::blocks_for(self.checksum, record::item_bytes(rows, row_words)) as u32
    }

    /// A zone has one cell for each shard's level 1 index block, so it may reach no further.
    fn most_zone_bands(&self) -> u32 {
        let shards = if self.checksum == Checksum::Crc32c { 1 } else { self.shards };
        self.shape.fanout / self.band_pages() * shards
    }

    /// Refuses one that is not valid.
    pub fn check(&self) -> Result<(), Refusal> {
        let Self { checksum, width, shape, .. } = self;
        if self.is_valid() {
            Ok(())
        } else if shape.fanout == most_references(*checksum) && self.most_zone_bands() == 0 {
            invalid(format!(
                "{checksum} on {width} members is not possible with a strip of {} KiB; use a \
                 smaller strip",
                self.strip_blocks * 4
            ))
        } else {
            invalid(format!("the shape {shape:?} is not possible"))
        }
    }

    /// Whether the engine can run this. The limits also bound the memory that it takes.
    pub fn is_valid(&self) -> bool {
        let Shape { page_rows, fanout, ring_blocks, transactions, transaction_rows, zone_bands } =
            self.shape;
        let widths = match self.family {
            Family::Xor => 3..=32,
            Family::Pq => 4..=32,
            Family::Mirror => MIRROR_SLOTS..=MIRROR_SLOTS,
        };
        widths.contains(&self.width)
            && self.strip_blocks.is_power_of_two()
            && self.strip_blocks <= MIB_BLOCKS
            && (1..=MAX_LANES).contains(&self.shards)
            && [1, MIB_BLOCKS].contains(&self.alignment)
            && (1..=most_page_entries(self.checksum) / self.row_entries()).contains(&page_rows)
            && (self.checksum != Checksum::Crc32c
                || page_rows
                    .max(self.strip_blocks)
                    .is_multiple_of(page_rows.min(self.strip_blocks)))
            && (2..=most_references(self.checksum)).contains(&fanout)
            && (1..=8).contains(&transactions)
            && (1..=256).contains(&transaction_rows)
            && (2 * self.ring_blocks_for(transaction_rows as usize)..=16384).contains(&ring_blocks)
            && (1..=self.most_zone_bands()).contains(&zone_bands)
    }
}

/// Sizes for real drives. The page's rows and the zone's bands are fitted afterwards.
fn production_shape(journal_blocks: u64, shards: u32, width: u32, format: Format) -> Shape {
    let Format { version, checksum, .. } = format;
    let transactions = 4;
    let areas = 2 * transactions + 1;
    let shard_blocks = (journal_blocks / u64::from(shards)).clamp(MIN_SHARD_BLOCKS, 1 << 20) as u32;
    let transaction_rows = (1 << (shard_blocks / (2 * areas)).ilog2()).min(128);
    // Recovery reads every ring on every member, so their sum is what bounds its time.
    let longest_ring = (32768 / (width * shards)).clamp(if version == 1 { 256 } else { 64 }, 4096);
    Shape {
        page_rows: u32::MAX,
        fanout: most_references(checksum),
        ring_blocks: (shard_blocks - areas * transaction_rows).min(longest_ring),
        transactions,
        transaction_rows,
        zone_bands: 1,
    }
}
