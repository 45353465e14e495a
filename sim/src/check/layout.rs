//! The checker's reading of `docs/format.md`: where each block of a member lies, and what it is.

use csraid_engine::{BLOCK_SIZE, Block, Checksum, Level, Uuid};

use crate::Config;
use crate::check::arithmetic::{crc32c, digest};
use crate::media::Disk;

/// Two copies of side 0, then two of side 1.
pub const RESERVATIONS: std::ops::Range<u64> = 8..12;

/// What a block of a member is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Region {
    Superblock,
    Reservations,
    Root,
    Ring,
    Payload,
    Index,
    Checksums,
    /// A place of a checksum log. Version 1 leaves these unused.
    Log,
    Data,
    Unused,
}

impl Region {
    pub const METADATA: [Self; 7] = [
        Self::Superblock,
        Self::Root,
        Self::Ring,
        Self::Payload,
        Self::Index,
        Self::Checksums,
        Self::Log,
    ];
}

pub fn u32_at(block: &Block, at: usize) -> u32 {
    u32::from_le_bytes(*block[at..].first_chunk().expect("inside the block"))
}

pub fn u64_at(block: &Block, at: usize) -> u64 {
    u64::from_le_bytes(*block[at..].first_chunk().expect("inside the block"))
}

/// The CRC that belongs in the first four bytes of a metadata block.
pub fn seal(block: &Block, array: Uuid, position: u64) -> u32 {
    crc32c(crc32c(crc32c(0, array.as_bytes()), &position.to_le_bytes()), &block[4..])
}

pub fn is_sealed(block: &Block, magic: &[u8; 4], array: Uuid, position: u64) -> bool {
    block[4..8] == *magic && u32_at(block, 0) == seal(block, array, position)
}

/// The four places of a drive's superblocks.
pub fn superblock_places(disk: &Disk) -> [u64; 4] {
    [0, 1, disk.blocks - 2, disk.blocks - 1]
}

/// Whether a superblock of the drive has the last of its twelve places for forks in use.
pub fn has_every_fork(disk: &Disk, array: Uuid) -> bool {
    superblock_places(disk).into_iter().any(|at| {
        let copy = disk.get(at).data;
        u64_at(&copy.bytes, 456 + 11 * 16) != 0 && is_sealed(&copy.bytes, b"CSRS", array, at)
    })
}

/// What a superblock says of the format and the lanes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dealing {
    pub revision: u64,
    pub version: u32,
    /// This and the next two are zero in version 1.
    pub lanes: u64,
    pub follows_cores: bool,
    pub lanes_since: u64,
}

impl Dealing {
    /// From the newest intact superblock of a drive.
    pub fn read(disk: &Disk, array: Uuid) -> Option<Self> {
        let copies = superblock_places(disk).into_iter().map(|at| (at, disk.get(at).data));
        let intact = copies.filter(|(at, copy)| is_sealed(&copy.bytes, b"CSRS", array, *at));
        let (_, copy) = intact.max_by_key(|(_, copy)| u64_at(&copy.bytes, 184))?;
        Some(Self {
            revision: u64_at(&copy.bytes, 184),
            version: u32_at(&copy.bytes, 8),
            lanes: copy.bytes[4088].into(),
            follows_cores: copy.bytes[4089] != 0,
            lanes_since: u64_at(&copy.bytes, 4088) >> 16,
        })
    }
}

/// A checksum block (level 0) or an index block, numbered within its shard and level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    /// The shard.
    pub lane: u64,
    pub level: u32,
    pub number: u64,
}

impl Node {
    pub fn position(self) -> u64 {
        (u64::from(self.level) << 56) + (self.lane << 48) + self.number
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub checksum: Checksum,
    pub inline: bool,
    pub width: u64,
    pub data_columns: u32,
    pub strip: u64,
    pub shards: u64,
    #[deprecated = "renamed to `shards`, since the number of lanes can change"]
    pub lanes: u64,
    alignment: u64,
    pub page_rows: u64,
    pub fanout: u64,
    /// One shard's piece of a ring.
    pub ring: u64,
    payloads: u64,
    zone_bands: u64,
}

impl Layout {
    /// `sizes` are the ten numbers that a superblock holds, in its order.
    fn new(level: Level, (checksum, inline): (Checksum, bool), sizes: [u32; 10]) -> Self {
        let [width, strip, shards, alignment, page_rows, fanout, ring, slots, rows, zone_bands] =
            sizes.map(u64::from);
        let data_columns = match level {
            Level::Raid5 => sizes[0] - 1,
            Level::Raid6 => sizes[0] - 2,
            Level::Raid1 | Level::Single => 1,
        };
        let payloads = (2 * slots + 1) * rows;
        Self {
            checksum,
            inline,
            width,
            data_columns,
            strip,
            shards,
            #[expect(deprecated)]
            lanes: shards,
            alignment,
            page_rows,
            fanout,
            ring,
            payloads,
            zone_bands,
        }
    }

    /// From any intact superblock of a drive.
    pub fn read(disk: &Disk, array: Uuid) -> Option<Self> {
        let mut copies = superblock_places(disk).into_iter().map(|at| (at, disk.get(at).data));
        let (_, copy) = copies.find(|(at, copy)| is_sealed(&copy.bytes, b"CSRS", array, *at))?;
        let level = [Level::Raid5, Level::Raid6, Level::Raid1][usize::from(copy.bytes[41]) - 1];
        let checksum =
            [Checksum::Crc32c, Checksum::Xxh3, Checksum::Sha256][usize::from(copy.bytes[42]) - 1];
        Some(Self::new(
            level,
            (checksum, copy.bytes[20] & 1 == 1),
            std::array::from_fn(|i| u32_at(&copy.bytes, 128 + 4 * i)),
        ))
    }

    /// What a tiny array will get, so that its drives can be sized beforehand.
    pub fn planned(config: &Config) -> Option<Self> {
        let shape = config.shape?;
        let mirror = matches!(config.level, Level::Raid1 | Level::Single);
        let sizes = [
            if mirror { 4 } else { config.members as u32 },
            config.strip_blocks,
            config.lanes,
            if config.aligned { 256 } else { 1 },
            shape.page_rows,
            shape.fanout,
            shape.ring_blocks,
            shape.transactions,
            shape.transaction_rows,
            shape.zone_bands,
        ];
        Some(Self::new(
            config.level,
            (config.format.checksum, config.format.inline_checksums),
            sizes,
        ))
    }

    pub fn keeps_reservations(&self) -> bool {
        self.roots(0) >= RESERVATIONS.end
    }

    pub fn is_mirror(&self) -> bool {
        self.data_columns == 1
    }

    /// Entries for each row in a checksum block.
    pub fn row_entries(&self) -> u64 {
        if self.is_mirror() { 1 } else { self.width }
    }

    /// The words of four bytes in an entry, and the levels of index blocks.
    fn words_and_levels(&self) -> (usize, u32) {
        match self.checksum {
            Checksum::Crc32c => (1, 2),
            Checksum::Xxh3 => (2, 3),
            Checksum::Sha256 => (8, 4),
        }
    }

    pub fn entry_words(&self) -> usize {
        self.words_and_levels().0
    }

    pub fn top_level(&self) -> u32 {
        self.words_and_levels().1
    }

    /// The bytes of a digest beyond its first four.
    pub fn rest(&self) -> usize {
        4 * self.entry_words() - 4
    }

    /// The digest that a root, node, log block or record is sealed with, if that is right.
    pub fn name(
        &self,
        block: &Block,
        magic: &[u8; 4],
        array: Uuid,
        position: u64,
    ) -> Option<Vec<u8>> {
        if block[4..8] != *magic {
            return None;
        }
        let (body, rest) = block[4..].split_at(BLOCK_SIZE - 4 - self.rest());
        let message = [array.as_bytes(), &position.to_le_bytes()[..], body].concat();
        Some(digest(self.checksum, &message)).filter(|it| it[..4] == block[..4] && it[4..] == *rest)
    }

    /// The fewest pages that end with a stripe.
    fn band_pages(&self) -> u64 {
        (0..9)
            .map(|power| 1 << power)
            .find(|it| (it * self.page_rows).is_multiple_of(self.strip))
            .unwrap_or(1)
    }

    fn zone_pages(&self) -> u64 {
        self.zone_bands * self.band_pages()
    }

    pub fn band_rows(&self) -> u64 {
        self.band_pages() * self.page_rows
    }

    pub fn zone_rows(&self) -> u64 {
        self.zone_pages() * self.page_rows
    }

    fn cells(&self) -> u64 {
        self.zone_pages() + u64::from(self.top_level()) * self.shards
    }

    /// Members that hold a node of a parity array.
    fn copies(&self) -> u64 {
        self.width - u64::from(self.data_columns) + 2
    }

    fn zone_head(&self) -> u64 {
        let pairs = match self.is_mirror() {
            true => 2 * self.cells(),
            false => self.cells().div_ceil(self.width) * self.copies(),
        };
        (2 * pairs).next_multiple_of(self.alignment)
    }

    fn zone_blocks(&self) -> u64 {
        self.zone_head() + self.zone_rows().next_multiple_of(self.alignment)
    }

    /// The first of a shard's four root blocks. Its pieces of a ring and of the payloads follow.
    pub fn roots(&self, shard: u64) -> u64 {
        (self.alignment / 8).max(2) + shard * (4 + self.ring + self.payloads)
    }

    fn zone(&self, zone: u64) -> u64 {
        self.roots(self.shards).next_multiple_of(self.alignment) + zone * self.zone_blocks()
    }

    /// Where a row lies on every member.
    pub fn home(&self, row: u64) -> u64 {
        self.zone(row / self.zone_rows()) + self.zone_head() + row % self.zone_rows()
    }

    /// The row that lies at a member's `block`, or else the next one.
    pub fn row_near(&self, block: u64) -> u64 {
        let offset = block.saturating_sub(self.zone(0));
        let within = (offset % self.zone_blocks()).saturating_sub(self.zone_head());
        offset / self.zone_blocks() * self.zone_rows() + within.min(self.zone_rows())
    }

    /// The size of a member that has just room for that many rows.
    pub fn member_blocks(&self, rows: u64) -> u64 {
        self.home(rows - 1) + 3
    }

    /// The slot of a row's column. Parity columns follow the data columns.
    pub fn slot(&self, row: u64, column: u64) -> u32 {
        if self.is_mirror() {
            return column as u32;
        }
        let first_parity = self.width - 1 - row / self.strip % self.width;
        ((first_parity + self.width - u64::from(self.data_columns) + column) % self.width) as u32
    }

    pub fn host_block(&self, row: u64, column: u64) -> u64 {
        (row / self.strip * u64::from(self.data_columns) + column) * self.strip + row % self.strip
    }

    /// A host block's row and column.
    pub fn locate(&self, block: u64) -> (u64, u64) {
        let (strip, columns) = (block / self.strip, u64::from(self.data_columns));
        (strip / columns * self.strip + block % self.strip, strip % columns)
    }

    /// A host block's slot, and its block on that member.
    pub fn place(&self, block: u64) -> (u32, u64) {
        let (row, column) = self.locate(block);
        (self.slot(row, column), self.home(row))
    }

    /// The slot and the host block of each data column in the row of `block`.
    pub fn row_of(&self, block: u64) -> impl Iterator<Item = (u32, u64)> {
        let row = self.locate(block).0;
        (0..self.data_columns.into()).map(move |c| (self.slot(row, c), self.host_block(row, c)))
    }

    /// The first row under a node.
    pub fn first_row(&self, node: Node) -> u64 {
        let page = node.number * self.fanout.pow(node.level);
        let band = page / self.band_pages() * self.shards + node.lane;
        (band * self.band_pages() + page % self.band_pages()) * self.page_rows
    }

    /// The slot and the block of each copy of one side of a node.
    pub fn node_places(&self, node: Node, side: u64) -> Vec<(u32, u64)> {
        let page = self.first_row(node) / self.page_rows;
        let cell = match node.level {
            0 => page % self.zone_pages(),
            level => self.zone_pages() + u64::from(level - 1) * self.shards + node.lane,
        };
        self.cell_places(page / self.zone_pages(), cell, side)
    }

    /// The shard that a row belongs to, and the number there of its page.
    pub fn page_of(&self, row: u64) -> Node {
        let (band, within) = (row / self.band_rows(), row % self.band_rows() / self.page_rows);
        let number = band / self.shards * self.band_pages() + within;
        Node { lane: band % self.shards, level: 0, number }
    }

    /// How many of a shard's top index blocks lie in the first `zones` zones.
    fn tops_in(&self, shard: u64, zones: u64) -> u64 {
        let bands = (zones * self.zone_bands).saturating_sub(shard).div_ceil(self.shards);
        (bands * self.band_pages()).div_ceil(self.fanout.pow(self.top_level()))
    }

    /// The slot and the block of each copy of one place of a shard's log.
    pub fn log_places(&self, shard: u64, place: u64) -> Vec<(u32, u64)> {
        let mut zone = place / 2;
        while zone < place / 2 + self.tops_in(shard, zone + 1) {
            zone += 1;
        }
        self.cell_places(zone, self.cells() - self.shards + shard, place % 2)
    }

    fn cell_places(&self, zone: u64, cell: u64, side: u64) -> Vec<(u32, u64)> {
        let at = |pair: u64| self.zone(zone) + 2 * pair + side;
        if self.is_mirror() {
            (0..4).flat_map(|slot| [(slot, at(cell)), (slot, at(self.cells() + cell))]).collect()
        } else {
            let first = cell / self.width * self.copies();
            (0..self.copies()).map(|i| (((cell + i) % self.width) as u32, at(first + i))).collect()
        }
    }

    /// What `block` is on the member in `slot`, which has `blocks` blocks.
    pub fn region(&self, slot: u32, block: u64, blocks: u64) -> Region {
        if block < 2 || block + 2 >= blocks {
            return Region::Superblock;
        }
        if self.keeps_reservations() && RESERVATIONS.contains(&block) {
            return Region::Reservations;
        }
        if (self.roots(0)..self.roots(self.shards)).contains(&block) {
            return match (block - self.roots(0)) % (self.roots(1) - self.roots(0)) {
                0..4 => Region::Root,
                within if within < 4 + self.ring => Region::Ring,
                _ => Region::Payload,
            };
        }
        let Some(within) = block.checked_sub(self.zone(0)) else { return Region::Unused };
        let (zone, within) = (within / self.zone_blocks(), within % self.zone_blocks());
        let (pair, width) = (within / 2, self.width);
        let cell = match self.is_mirror() {
            true => pair % self.cells(),
            false => {
                let copy = pair % self.copies();
                pair / self.copies() * width + (u64::from(slot) + width - copy) % width
            }
        };
        match cell {
            _ if within >= self.zone_head() + self.zone_rows() => Region::Unused,
            _ if within >= self.zone_head() => Region::Data,
            cell if cell < self.zone_pages() => Region::Checksums,
            cell if cell < self.cells() - self.shards => Region::Index,
            cell if cell < self.cells() => {
                let shard = cell + self.shards - self.cells();
                let has_top = self.tops_in(shard, zone + 1) > self.tops_in(shard, zone);
                if has_top { Region::Index } else { Region::Log }
            }
            _ => Region::Unused,
        }
    }

    /// Says where a block lies, for a trace.
    pub fn describe(&self, slot: u32, block: u64, blocks: u64) -> String {
        match self.region(slot, block, blocks) {
            Region::Data => {
                let row = self.row_near(block);
                match (0..self.data_columns.into())
                    .find(|&c| self.is_mirror() || self.slot(row, c) == slot)
                {
                    Some(column) => format!("row {row}, block {}", self.host_block(row, column)),
                    None => format!("row {row}, parity"),
                }
            }
            region => format!("{region:?}"),
        }
    }
}
