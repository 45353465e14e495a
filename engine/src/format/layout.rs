//! Where everything lies: the arithmetic from host blocks to rows, shards, lanes and member blocks.
//!
//! A member is a head, a root and a piece of journal for each shard, then zones. A zone holds the checksum and
//! index blocks of its rows and then the rows themselves, so an array grows by adding zones.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::entry::{Entry, Word};
use super::geometry::{Family, Geometry};
use super::node::{Node, index_levels, reference_bytes};
use super::root::top_references;
use crate::Shape;
use crate::parity::Code;
use crate::units::{Columns, HostBlock, MemberBlock, Page, Row, Slot, Slots};

/// Blocks at each end of a member: one superblock for each side.
pub const SUPERBLOCK_SIDES: u64 = 2;
/// Two sides, of two copies each.
pub const ROOT_BLOCKS: usize = 4;

/// A mirror's four slots hold two each.
pub const MAX_COPIES: usize = 8;
/// Where the copies of a page, index block or log block lie.
pub type Copies = ArrayVec<(Slot, MemberBlock), MAX_COPIES>;

/// Joining pieces of journal takes a transaction up to this many rows.
const JOINED_TRANSACTION_ROWS: usize = 128;

/// A valid [`Geometry`] and a number of lanes, with what follows from them.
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
    /// The words of one entry, which are a power of two, and of all a row's.
    pub entry_words: usize,
    pub row_words: usize,
    /// The level of the index blocks that a root names.
    pub top_level: u8,
    pub strip: u64,
    pub page_rows: u64,
    pub band_rows: u64,
    pub shards: u64,
    pub lanes: u64,
    strip_shift: u32,
    pub band_pages: u64,
    zone_rows: u64,
    zone_cells: u64,
    zone_metadata: u64,
    zone_blocks: u64,
    head: u64,
    /// Where the first shard's roots are, and how far apart the shards' are.
    roots: (u64, u64),
    /// The same for the pieces of journal, and how many of them there are.
    pieces: (u64, u64),
    piece_count: u64,
    zones_start: u64,
}

/// Where a layout has its roots and journals while it shares the members with another.
#[derive(Clone, Copy, Debug)]
pub struct InterimJournal {
    /// The first blocks of the roots, which lie end to end, and of the journals, which do too.
    pub roots: u64,
    pub pieces: u64,
    pub lanes: u32,
    pub ring_blocks: u32,
    pub transaction_rows: u32,
}

/// The length of a piece of journal: its share of a ring, and of each payload area.
fn piece_blocks(shape: Shape) -> u64 {
    u64::from(shape.ring_blocks + (2 * shape.transactions + 1) * shape.transaction_rows)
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
    /// With a lane for each shard.
    pub fn new(geometry: Geometry) -> Self {
        let shape = geometry.shape;
        let width = u64::from(geometry.width);
        let data = (geometry.width - geometry.parity()) as usize;
        let alignment = u64::from(geometry.alignment);
        let shards = u64::from(geometry.shards);
        let band_pages = u64::from(geometry.band_pages());
        let band_rows = u64::from(shape.page_rows) * band_pages;
        let zone_rows = band_rows * u64::from(shape.zone_bands);
        let (entry_words, top_level) =
            (geometry.checksum.bytes() / 4, index_levels(geometry.checksum));
        let zone_cells = band_pages * u64::from(shape.zone_bands) + u64::from(top_level) * shards;
        let (code, parities, metadata) = match geometry.family {
            Family::Xor => (Code::Xor { data }, 1, zone_cells.div_ceil(width) * 3 * 2),
            Family::Pq => (Code::Pq { data }, 2, zone_cells.div_ceil(width) * 4 * 2),
            Family::Mirror => (Code::Mirror, 0, zone_cells * 2 * 2),
        };
        let zone_metadata = metadata.next_multiple_of(alignment);
        let head = (alignment / 8).max(SUPERBLOCK_SIDES);
        let shard_blocks = ROOT_BLOCKS as u64 + piece_blocks(shape);
        Self {
            geometry,
            code,
            width: width as usize,
            data,
            parities,
            row_entries: geometry.row_entries() as usize,
            entry_words,
            row_words: geometry.row_entries() as usize * entry_words,
            top_level,
            strip: geometry.strip_blocks.into(),
            page_rows: shape.page_rows.into(),
            band_rows,
            shards,
            lanes: shards,
            strip_shift: geometry.strip_blocks.ilog2(),
            band_pages,
            zone_rows,
            zone_cells,
            zone_metadata,
            zone_blocks: zone_metadata + zone_rows.next_multiple_of(alignment),
            head,
            roots: (head, shard_blocks),
            pieces: (head + ROOT_BLOCKS as u64, shard_blocks),
            piece_count: shards,
            zones_start: (head + shards * shard_blocks).next_multiple_of(alignment),
        }
    }

    pub fn with_lanes(self, lanes: u32) -> Self {
        Self { lanes: lanes.into(), ..self }
    }

    /// Each lane then has one piece of journal. The zones stay where they are.
    pub fn with_interim_journal(mut self, journal: InterimJournal) -> Self {
        let shape = &mut self.geometry.shape;
        (shape.ring_blocks, shape.transaction_rows) =
            (journal.ring_blocks, journal.transaction_rows);
        Self {
            roots: (journal.roots, ROOT_BLOCKS as u64),
            pieces: (journal.pieces, piece_blocks(*shape)),
            piece_count: journal.lanes.into(),
            ..self.with_lanes(journal.lanes)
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

    /// Gives `work` the words of an entry. It is compiled once more for the default's one word, so
    /// that the paths which every request takes pay nothing for the choice.
    #[inline(always)]
    pub fn with_entry_words<T>(&self, work: impl FnOnce(usize) -> T) -> T {
        if self.entry_words == 1 { work(1) } else { work(self.entry_words) }
    }

    /// One of the entries in a row's words.
    #[inline(always)]
    pub fn entry(&self, row: &[Word], entry: usize) -> Entry {
        Entry::from_words(&row[entry * self.entry_words..][..self.entry_words])
    }

    #[inline(always)]
    pub fn set_entry(&self, row: &mut [Word], entry: usize, to: Entry) {
        to.store(&mut row[entry * self.entry_words..][..self.entry_words]);
    }

    /// The first word of each of a row's entries.
    #[inline(always)]
    pub fn states(&self, row: &[Word]) -> impl Iterator<Item = Word> {
        (0..self.row_entries).map(move |entry| row[entry * self.entry_words])
    }

    /// How much of a zone is rows, in parts of 2³².
    pub fn share_of_rows(&self) -> u64 {
        (self.zone_rows << 32) / self.zone_blocks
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
        let under_top = u64::from(self.geometry.shape.fanout).pow(self.top_level.into());
        let named = top_references(self.geometry.checksum) as u64 * under_top;
        // A delta has 32 bits for its page.
        let shard_pages = named.min(u32::MAX.into());
        shard_pages / self.band_pages * self.shards * self.band_rows
    }

    /// The memory that the references to the pages of that many rows take.
    pub fn index_bytes(&self, rows: u64) -> u64 {
        rows.div_ceil(self.page_rows) * reference_bytes(self.geometry.checksum) as u64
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

    pub fn page_words(&self) -> usize {
        self.page_rows as usize * self.row_words
    }

    pub fn lane_of(&self, row: Row) -> usize {
        if self.lanes == 1 { 0 } else { self.lane_of_band(row.0 / self.band_rows) }
    }

    pub fn lane_of_band(&self, band: u64) -> usize {
        (band % self.shards % self.lanes) as usize
    }

    /// The first of a lane's bands from `band` on.
    pub fn next_band_of(&self, lane: usize, band: u64) -> u64 {
        (band..).find(|&band| self.lane_of_band(band) == lane).expect("every lane has a shard")
    }

    /// A lane's shards. The first is its lead, whose root holds the place of the lane's journal.
    pub fn shards_of(&self, lane: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        (lane..self.shards as usize).step_by(self.lanes as usize)
    }

    /// A page's shard, and its number among that shard's pages.
    pub fn page_number(&self, page: Page) -> (usize, usize) {
        let (band, within) = match self.band_pages {
            1 => (page.0, 0),
            pages => (page.0 / pages, page.0 % pages),
        };
        ((band % self.shards) as usize, (band / self.shards * self.band_pages + within) as usize)
    }

    /// The inverse of `page_number`.
    pub fn shard_page(&self, shard: usize, number: usize) -> Page {
        let (band, within) = (number as u64 / self.band_pages, number as u64 % self.band_pages);
        Page((band * self.shards + shard as u64) * self.band_pages + within)
    }

    /// How many pages a shard has in an array of `rows` rows.
    pub fn shard_pages(&self, shard: usize, rows: u64) -> usize {
        self.pages_of(shard, 0..rows.div_ceil(self.band_rows)).end
    }

    /// The numbers of a shard's pages in these bands.
    pub fn pages_of(&self, shard: usize, bands: Range<u64>) -> Range<usize> {
        let before = |band: u64| band.saturating_sub(shard as u64).div_ceil(self.shards);
        let [start, end] =
            [bands.start, bands.end].map(|it| (before(it) * self.band_pages) as usize);
        start..end
    }

    /// The bands that have any of these host blocks.
    pub fn bands_touched(&self, blocks: Range<u64>) -> Range<u64> {
        let band = self.band_rows * self.data as u64;
        if blocks.is_empty() { 0..0 } else { blocks.start / band..blocks.end.div_ceil(band) }
    }

    pub fn zones_start(&self) -> u64 {
        self.zones_start
    }

    /// The member blocks that these rows need: their own, and those of the zones' metadata that holds
    /// their pages and the index blocks above. The runs may overlap, and take in a little more.
    pub fn footprint(&self, rows: Range<u64>) -> Vec<Range<u64>> {
        if rows.is_empty() {
            return Vec::new();
        }
        let bands = rows.start / self.band_rows..rows.end.div_ceil(self.band_rows);
        // All else lies between the first row and the last.
        let (first, pages) = (bands.start * self.band_pages, self.zone_pages());
        let mut cells = vec![(first / pages, first % pages)];
        for shard in 0..self.shards as usize {
            let Some(mut number) = self.pages_of(shard, bands.clone()).next() else { continue };
            for level in 1..=self.top_level {
                number /= self.geometry.shape.fanout as usize;
                let (zone, _) = self.cell_of(Node { shard, level, number });
                if cells.iter().all(|it| it.0 != zone) {
                    cells.push((zone, pages));
                }
            }
        }
        let own = self.home(Row(rows.start)).0..self.home(Row(rows.end - 1)).0 + 1;
        cells.into_iter().flat_map(|first| self.cells_from(first)).chain([own]).collect()
    }

    /// The blocks of a zone's cells, from this one on.
    fn cells_from(&self, (zone, cell): (u64, u64)) -> [Range<u64>; 2] {
        let (start, cells) = (self.zones_start + zone * self.zone_blocks, self.zone_cells);
        let (width, copies) = (self.width as u64, self.parities as u64 + 2);
        let pairs = match self.is_mirror() {
            true => [cell..cells, cells + cell..2 * cells],
            false => [cell / width * copies..cells.div_ceil(width) * copies, 0..0],
        };
        pairs.map(|pairs| start + 2 * pairs.start..start + 2 * pairs.end)
    }

    /// Blocks at the start of a member that creation clears of old signatures.
    pub fn head_blocks(&self) -> usize {
        self.head as usize
    }

    /// The first of a shard's root blocks.
    pub fn roots(&self, shard: usize) -> MemberBlock {
        MemberBlock(self.roots.0 + shard as u64 * self.roots.1)
    }

    fn piece(&self, number: u64) -> MemberBlock {
        MemberBlock(self.pieces.0 + number * self.pieces.1)
    }

    /// The first block of each piece of a ring.
    pub fn ring_pieces(&self) -> impl Iterator<Item = MemberBlock> {
        (0..self.piece_count).map(|number| self.piece(number))
    }

    /// The block after the last piece of journal.
    pub fn journal_end(&self) -> u64 {
        self.piece(self.piece_count - 1).0 + piece_blocks(self.geometry.shape)
    }

    /// The two copies of one side of a shard's root.
    pub fn root_copies(&self, shard: usize, side: bool) -> [MemberBlock; 2] {
        [0, 1].map(|copy| self.roots(shard).plus(2 * usize::from(side) + copy))
    }

    /// How many shards' pieces make up each lane's journal.
    fn journal_pieces(&self) -> usize {
        (self.piece_count / self.lanes) as usize
    }

    /// Block `index` of something that a lane joins from pieces of `length` blocks, each of which
    /// starts `offset` blocks into a piece of journal.
    fn joined(&self, lane: usize, (offset, length): (usize, usize), index: usize) -> MemberBlock {
        let (piece, within) =
            if index < length { (0, index) } else { (index / length, index % length) };
        self.piece(lane as u64 + piece as u64 * self.lanes).plus(offset + within)
    }

    pub fn ring_piece_blocks(&self) -> usize {
        self.geometry.shape.ring_blocks as usize
    }

    /// The length of each lane's ring.
    pub fn ring_blocks(&self) -> u64 {
        (self.journal_pieces() * self.ring_piece_blocks()) as u64
    }

    /// Where the record block with this sequence number lies.
    pub fn ring(&self, lane: usize, sequence: u64) -> MemberBlock {
        self.joined(lane, (0, self.ring_piece_blocks()), (sequence % self.ring_blocks()) as usize)
    }

    pub fn transactions(&self) -> usize {
        self.geometry.shape.transactions as usize
    }

    pub fn transaction_rows(&self) -> usize {
        let piece = self.geometry.shape.transaction_rows as usize;
        (self.journal_pieces() * piece).min(JOINED_TRANSACTION_ROWS).max(piece)
    }

    /// Ring blocks that a transaction's ready and commit records can take between them.
    pub fn transaction_ring_blocks(&self) -> usize {
        self.geometry.ring_blocks_for(self.transaction_rows()) as usize
    }

    /// Block `index` of a payload area. Each transaction has its own, and recovery the one after.
    pub fn payload(&self, lane: usize, area: usize, index: usize) -> MemberBlock {
        let rows = self.geometry.shape.transaction_rows as usize;
        let length = if area == self.transactions() { rows } else { 2 * rows };
        self.joined(lane, (self.ring_piece_blocks() + area * 2 * rows, length), index)
    }

    /// Copies that a journal record needs, where there are members to hold them.
    pub fn record_copies(&self) -> usize {
        if self.is_mirror() { self.width } else { self.parities + 2 }
    }

    fn zone_pages(&self) -> u64 {
        self.zone_cells - u64::from(self.top_level) * self.shards
    }

    /// The zone and the cell of a page or index block.
    fn cell_of(&self, node: Node) -> (u64, u64) {
        // An index block lies in the zone of the first page under it.
        let span = (self.geometry.shape.fanout as usize).pow(node.level.into());
        let (page, pages) = (self.shard_page(node.shard, node.number * span).0, self.zone_pages());
        let cell = match node.level {
            0 => page % pages,
            level => pages + u64::from(level - 1) * self.shards + node.shard as u64,
        };
        (page / pages, cell)
    }

    fn cell_copies(&self, (zone, cell): (u64, u64), side: bool) -> Copies {
        let start = self.zones_start + zone * self.zone_blocks + u64::from(side);
        let (mirror, width, cells) = (self.is_mirror(), self.width as u64, self.zone_cells);
        let copies = if mirror { 2 * width } else { self.parities as u64 + 2 };
        let place = |copy| {
            let pair =
                if mirror { copy / width * cells + cell } else { cell / width * copies + copy };
            (Slot(((cell + copy) % width) as u8), MemberBlock(start + 2 * pair))
        };
        (0..copies).map(place).collect()
    }

    /// Every copy of one side of a page or index block.
    pub fn node_copies(&self, node: Node, side: bool) -> Copies {
        self.cell_copies(self.cell_of(node), side)
    }

    /// The cells of a shard's top index blocks, in an array of any size. Its checksum log has
    /// the same cell of every other zone.
    fn top_cells(&self, shard: usize) -> impl Iterator<Item = (u64, u64)> {
        (0..).map(move |number| self.cell_of(Node { shard, level: self.top_level, number }))
    }

    /// The payload area that recovery uses. It follows those of the transactions.
    pub fn recovery_area(&self) -> usize {
        self.transactions()
    }

    /// How many blocks a shard's checksum log has room for in an array of `rows` rows.
    pub fn log_places(&self, shard: usize, rows: u64) -> u64 {
        let zones = rows.div_ceil(self.zone_rows);
        2 * (zones - self.top_cells(shard).take_while(|&(zone, _)| zone < zones).count() as u64)
    }

    /// Every copy of the log block at one of those places.
    pub fn log_copies(&self, shard: usize, place: u64) -> Copies {
        for (zone, (taken, cell)) in (place / 2..).zip(self.top_cells(shard)) {
            if taken > zone {
                return self.cell_copies((zone, cell), place % 2 == 1);
            }
        }
        unreachable!("the cells go on for ever")
    }
}

#[cfg(test)]
mod tests;
