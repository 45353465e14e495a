//! Where everything lies: the arithmetic from host blocks to rows, lanes and member blocks.
//!
//! A member is a head, a journal area for each lane, then zones. A zone holds the checksum and
//! index blocks of its rows and then the rows themselves, so an array grows by adding zones.

use super::geometry::{Family, Geometry};
use super::node::Node;
use super::root::TOP_ENTRIES;
use crate::parity::Code;
use crate::units::{Columns, HostBlock, MemberBlock, Page, Row, Slot, Slots};

/// Blocks at each end of a member: one superblock for each side.
pub const SUPERBLOCK_SIDES: u64 = 2;
/// Two sides, of two copies each.
pub const ROOT_BLOCKS: usize = 4;

/// A valid [`Geometry`], with what follows from it.
#[derive(Clone, Debug)]
pub struct Layout {
    pub geometry: Geometry,
    pub code: Code,
    pub width: usize,
    /// Data columns.
    pub data: usize,
    /// Distinct parity blocks to compute for a row: none for a mirror.
    pub parities: usize,
    pub row_entries: usize,
    pub strip: u64,
    pub page_rows: u64,
    pub band_rows: u64,
    pub lanes: u64,
    strip_shift: u32,
    band_pages: u64,
    zone_rows: u64,
    zone_cells: u64,
    zone_metadata: u64,
    zone_blocks: u64,
    head: u64,
    lane_blocks: u64,
    zones_start: u64,
}

/// Which slot holds each column of one stripe.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rotation {
    /// The slot of column 0. The other columns follow it round, parity last.
    first: u8,
    width: u8,
}

impl Rotation {
    pub fn slot(self, column: usize) -> Slot {
        let slot = self.first + column as u8;
        Slot(if slot >= self.width { slot - self.width } else { slot })
    }

    /// The columns that `slots` hold.
    pub fn columns(self, slots: Slots) -> Columns {
        let twice = u64::from(slots.bits()) | u64::from(slots.bits()) << self.width;
        Columns::from_bits((twice >> self.first) as u32) & Columns::below(self.width.into())
    }
}

impl Layout {
    pub fn new(geometry: Geometry) -> Self {
        let shape = geometry.shape;
        let width = u64::from(geometry.width);
        let data = (geometry.width - geometry.parity()) as usize;
        let alignment = u64::from(geometry.alignment);
        let lanes = u64::from(geometry.lanes);
        let band_pages = u64::from(geometry.band_pages());
        let band_rows = u64::from(shape.page_rows) * band_pages;
        let zone_rows = band_rows * u64::from(shape.zone_bands);
        let zone_cells = band_pages * u64::from(shape.zone_bands) + 2 * lanes;
        let (code, parities, metadata) = match geometry.family {
            Family::Xor => (Code::Xor { data }, 1, zone_cells.div_ceil(width) * 3 * 2),
            Family::Pq => (Code::Pq { data }, 2, zone_cells.div_ceil(width) * 4 * 2),
            Family::Mirror => (Code::Mirror, 0, zone_cells * 2 * 2),
        };
        let zone_metadata = metadata.next_multiple_of(alignment);
        let head = (alignment / 8).max(SUPERBLOCK_SIDES);
        let payloads = (2 * shape.transactions + 1) * shape.transaction_rows;
        let lane_blocks = ROOT_BLOCKS as u64 + u64::from(shape.ring_blocks + payloads);
        Self {
            geometry,
            code,
            width: width as usize,
            data,
            parities,
            row_entries: geometry.row_entries() as usize,
            strip: geometry.strip_blocks.into(),
            page_rows: shape.page_rows.into(),
            band_rows,
            lanes,
            strip_shift: geometry.strip_blocks.ilog2(),
            band_pages,
            zone_rows,
            zone_cells,
            zone_metadata,
            zone_blocks: zone_metadata + zone_rows.next_multiple_of(alignment),
            head,
            lane_blocks,
            zones_start: (head + lanes * lane_blocks).next_multiple_of(alignment),
        }
    }

    pub fn is_mirror(&self) -> bool {
        self.parities == 0
    }

    pub fn data_columns(&self) -> Columns {
        Columns::below(self.data)
    }

    pub fn parity_columns(&self) -> Columns {
        Columns::below(self.width) - self.data_columns()
    }

    pub fn slots(&self) -> Slots {
        Slots::below(self.width)
    }

    /// Which of a row's entries describes `column`.
    pub fn entry_of(&self, column: usize) -> usize {
        if self.is_mirror() { 0 } else { column }
    }

    pub fn stripe_blocks(&self) -> u64 {
        self.strip * self.data as u64
    }

    /// Rows that a member of `member_blocks` has room for, in whole stripes.
    pub fn rows_on(&self, member_blocks: u64) -> u64 {
        let room = member_blocks.saturating_sub(self.zones_start + SUPERBLOCK_SIDES);
        let last = (room % self.zone_blocks).saturating_sub(self.zone_metadata).min(self.zone_rows);
        (room / self.zone_blocks * self.zone_rows + last).min(self.max_rows()) & !(self.strip - 1)
    }

    /// Rows that the index can describe.
    pub fn max_rows(&self) -> u64 {
        let lane_pages = TOP_ENTRIES as u64 * u64::from(self.geometry.shape.fanout).pow(2);
        lane_pages / self.band_pages * self.lanes * self.band_rows
    }

    /// The least size of a member that holds `rows` rows, which is not zero.
    pub fn member_blocks_for(&self, rows: u64) -> u64 {
        self.home(Row(rows - 1)).0 + 1 + SUPERBLOCK_SIDES
    }

    /// A host block's row and column.
    pub fn place(&self, block: HostBlock) -> (Row, usize) {
        let strips = block.0 >> self.strip_shift;
        let (stripe, column) = (strips / self.data as u64, strips % self.data as u64);
        (Row(stripe << self.strip_shift | block.0 & (self.strip - 1)), column as usize)
    }

    pub fn host_block(&self, row: Row, column: usize) -> HostBlock {
        let strips = (row.0 >> self.strip_shift) * self.data as u64 + column as u64;
        HostBlock(strips << self.strip_shift | row.0 & (self.strip - 1))
    }

    /// Left-symmetric, as in md: parity steps back one slot a stripe, and the data follows it.
    pub fn rotation(&self, row: Row) -> Rotation {
        let width = self.width as u64;
        let first = if self.is_mirror() {
            0
        } else {
            let first = width - 1 - (row.0 >> self.strip_shift) % width + self.parities as u64;
            if first >= width { first - width } else { first }
        };
        Rotation { first: first as u8, width: width as u8 }
    }

    /// Where a row lies, on every member: its home location, as opposed to the journal.
    pub fn home(&self, row: Row) -> MemberBlock {
        let (zone, within) = (row.0 / self.zone_rows, row.0 % self.zone_rows);
        MemberBlock(self.zones_start + zone * self.zone_blocks + self.zone_metadata + within)
    }

    /// A row's page, and its place among that page's rows.
    pub fn page_of(&self, row: Row) -> (Page, usize) {
        (Page(row.0 / self.page_rows), (row.0 % self.page_rows) as usize)
    }

    pub fn first_row(&self, page: Page) -> Row {
        Row(page.0 * self.page_rows)
    }

    /// How many of a page's rows lie within an array of `rows` rows.
    pub fn rows_in(&self, page: Page, rows: u64) -> usize {
        self.page_rows.min(rows.saturating_sub(self.first_row(page).0)) as usize
    }

    pub fn lane_of(&self, row: Row) -> usize {
        if self.lanes == 1 { 0 } else { (row.0 / self.band_rows % self.lanes) as usize }
    }

    /// A page's number among its lane's pages.
    pub fn page_number(&self, page: Page) -> usize {
        (page.0 / self.band_pages / self.lanes * self.band_pages + page.0 % self.band_pages)
            as usize
    }

    /// The inverse of `page_number`.
    pub fn lane_page(&self, lane: usize, number: usize) -> Page {
        let (band, within) = (number as u64 / self.band_pages, number as u64 % self.band_pages);
        Page((band * self.lanes + lane as u64) * self.band_pages + within)
    }

    /// How many pages a lane has in an array of `rows` rows.
    pub fn lane_pages(&self, lane: usize, rows: u64) -> usize {
        let bands = rows.div_ceil(self.band_rows);
        (bands.saturating_sub(lane as u64).div_ceil(self.lanes) * self.band_pages) as usize
    }

    /// Blocks at the start of a member that creation clears of old signatures.
    pub fn head_blocks(&self) -> usize {
        self.head as usize
    }

    /// The first of a lane's root blocks. Its ring follows them.
    pub fn roots(&self, lane: usize) -> MemberBlock {
        MemberBlock(self.head + lane as u64 * self.lane_blocks)
    }

    /// The two copies of one side of a lane's root.
    pub fn root_copies(&self, lane: usize, side: bool) -> [MemberBlock; 2] {
        [0, 1].map(|copy| self.roots(lane).plus(2 * usize::from(side) + copy))
    }

    pub fn ring_blocks(&self) -> u64 {
        self.geometry.shape.ring_blocks.into()
    }

    /// Where the record block with this sequence number lies.
    pub fn ring(&self, lane: usize, sequence: u64) -> MemberBlock {
        self.roots(lane).plus(ROOT_BLOCKS + (sequence % self.ring_blocks()) as usize)
    }

    pub fn transactions(&self) -> usize {
        self.geometry.shape.transactions as usize
    }

    pub fn transaction_rows(&self) -> usize {
        self.geometry.shape.transaction_rows as usize
    }

    /// The start of a payload area. Each transaction has its own, and recovery the one after.
    pub fn payload_area(&self, lane: usize, area: usize) -> MemberBlock {
        let ring_end = ROOT_BLOCKS + self.ring_blocks() as usize;
        self.roots(lane).plus(ring_end + area * 2 * self.transaction_rows())
    }

    /// Copies that a journal record needs, where there are members to hold them.
    pub fn record_copies(&self) -> usize {
        if self.is_mirror() { self.width } else { self.parities + 2 }
    }

    /// Every copy of one side of a checksum or index block.
    pub fn node_copies(
        &self,
        node: Node,
        side: bool,
    ) -> impl Iterator<Item = (Slot, MemberBlock)> + Clone + use<> {
        // An index block lies in the zone of the first page under it.
        let span = (self.geometry.shape.fanout as usize).pow(node.level.into());
        let page = self.lane_page(node.lane, node.number * span).0;
        let zone_pages = self.zone_cells - 2 * self.lanes;
        let cell = match node.level {
            0 => page % zone_pages,
            level => zone_pages + u64::from(level - 1) * self.lanes + node.lane as u64,
        };
        let start = self.zones_start + page / zone_pages * self.zone_blocks + u64::from(side);
        let (mirror, width, cells) = (self.is_mirror(), self.width as u64, self.zone_cells);
        let copies = if mirror { 2 * width } else { self.parities as u64 + 2 };
        (0..copies).map(move |copy| {
            let pair =
                if mirror { copy / width * cells + cell } else { cell / width * copies + copy };
            (Slot(((cell + copy) % width) as u8), MemberBlock(start + 2 * pair))
        })
    }
}

#[cfg(test)]
mod tests;
