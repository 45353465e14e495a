//! The journal's records.
//!
//! A lane writes *batches*, one at a time, each a run of ring blocks that holds ready and commit
//! *items*. A batch names the one before it, which was durable when it was written.

use bytes::{Buf, BufMut};

use super::Kind;
use super::digest::{StrongSeal, rest_bytes};
use super::entry::{Checks, Word};
use super::layout::{Layout, Rotation};
use crate::units::{Columns, MemberBlock, Row, Slot};
use crate::{BLOCK_SIZE, Block, Checksum, MAX_MEMBERS};

const BLOCK_HEADER: usize = 48;
const ITEM_HEADER: usize = 5;
const ROW_HEADER: usize = 17;
/// Counters stop well short of overflowing, whatever a damaged block says.
pub const MAX_COUNT: u64 = 1 << 62;

pub fn item_bytes(rows: usize, row_words: usize) -> usize {
    ITEM_HEADER + rows * (ROW_HEADER + size_of::<Word>() * row_words)
}

/// Bytes of a batch that each block carries.
pub fn block_bytes(checksum: Checksum) -> usize {
    BLOCK_SIZE - BLOCK_HEADER - rest_bytes(checksum)
}

pub fn blocks_for(checksum: Checksum, bytes: usize) -> usize {
    bytes.div_ceil(block_bytes(checksum))
}

/// Names a batch. A start of the array uses each sequence number once, so no two share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId {
    /// The start of the array that wrote it, by the membership epoch of that start.
    pub generation: u64,
    /// The sequence number of its first block.
    pub first: u64,
    /// That of the block after its last.
    pub end: u64,
}

/// What every block of a batch repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Batch {
    pub id: BatchId,
    pub previous: BatchId,
    pub bytes: usize,
}

/// One block of a batch.
pub struct RecordBlock<'a> {
    pub batch: Batch,
    pub index: usize,
    pub bytes: &'a [u8],
}

pub(super) fn seal(checks: &Checks, at: MemberBlock) -> StrongSeal {
    checks.seal(Kind::Record, at.0)
}

impl Batch {
    pub fn after(previous: BatchId, generation: u64, bytes: usize, checksum: Checksum) -> Self {
        let (first, end) = (previous.end, previous.end + blocks_for(checksum, bytes) as u64);
        Self { id: BatchId { generation, first, end }, previous, bytes }
    }

    pub fn blocks(&self) -> usize {
        (self.id.end - self.id.first) as usize
    }

    /// Writes block `index` of the batch whose contents are `items`, to lie at `at`.
    pub fn encode(
        &self,
        checks: &Checks,
        at: MemberBlock,
        index: usize,
        items: &[u8],
        to: &mut Block,
    ) {
        let rest = &items[index * block_bytes(checks.checksum)..];
        seal(checks, at).write(to, |out| {
            out.put_u64_le(self.id.generation);
            out.put_u64_le(self.id.first);
            out.put_u64_le(self.previous.generation);
            out.put_u64_le(self.previous.first);
            out.put_u32_le(self.bytes as u32);
            out.put_u32_le(index as u32);
            out.put_slice(&rest[..rest.len().min(out.len())]);
        });
    }
}

impl<'a> RecordBlock<'a> {
    /// Reads the block found at `at` in the ring of `lane`.
    pub fn decode(
        checks: &Checks,
        layout: &Layout,
        lane: usize,
        at: MemberBlock,
        block: &'a Block,
    ) -> Option<Self> {
        let mut body = seal(checks, at).open(block)?;
        let (generation, first) = (body.get_u64_le(), body.get_u64_le());
        let previous =
            BatchId { generation: body.get_u64_le(), first: body.get_u64_le(), end: first };
        let (bytes, index) = (body.get_u32_le() as usize, body.get_u32_le() as usize);
        let blocks = blocks_for(checks.checksum, bytes);
        let sane = first < MAX_COUNT
            && index < blocks
            && blocks as u64 <= layout.ring_blocks()
            && layout.ring(lane, first + index as u64) == at;
        let batch = sane.then(|| Batch::after(previous, generation, bytes, checks.checksum))?;
        let bytes = &body[..(bytes - index * body.len()).min(body.len())];
        (previous < batch.id).then_some(Self { batch, index, bytes })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// These rows are about to change.
    Ready = 1,
    /// These rows have changed, and the transaction's ready item no longer applies.
    Commit = 2,
}

/// What a transaction does to a row, apart from the new entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RowChange {
    pub row: Row,
    /// Data columns whose entry changes.
    pub changed: Columns,
    /// Columns whose new block is in the payload area.
    pub logged: Columns,
    /// The parity of the unchanged columns is there too.
    pub partial: bool,
}

/// A ready or commit item.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub stage: Stage,
    pub transaction: usize,
    /// The payload area: the transaction's own, or recovery's.
    pub area: usize,
    pub rows: Vec<RowChange>,
    /// All the new entries of each row, in turn.
    pub entries: Vec<Word>,
}

/// Appends an item: each of `rows` is a change, and all of that row's new entries.
pub fn put_item<'a>(
    out: &mut Vec<u8>,
    stage: Stage,
    transaction: usize,
    area: usize,
    rows: impl Iterator<Item = (&'a RowChange, &'a [Word])>,
) {
    out.extend_from_slice(&[stage as u8, transaction as u8, area as u8]);
    let count_at = out.len();
    out.put_u16_le(0);
    let count = rows.map(|(change, entries)| put_row(out, change, entries)).count();
    (&mut out[count_at..]).put_u16_le(count as u16);
}

#[inline]
fn put_row(out: &mut Vec<u8>, change: &RowChange, entries: &[Word]) {
    let mut header = [0; ROW_HEADER];
    let mut fields = &mut header[..];
    fields.put_u64_le(change.row.0);
    fields.put_u32_le(change.changed.bits());
    fields.put_u32_le(change.logged.bits());
    fields.put_u8(change.partial.into());
    out.extend_from_slice(&header);
    entries.iter().for_each(|word| out.extend_from_slice(&word.0.to_le_bytes()));
}

impl Item {
    /// Reads a batch's items. `None` if any is malformed, or names a row that `lane` lacks.
    pub fn decode_all(
        mut bytes: &[u8],
        layout: &Layout,
        lane: usize,
        rows: u64,
    ) -> Option<Vec<Self>> {
        let mut items = Vec::new();
        while !bytes.is_empty() {
            let item = Self::decode(&mut bytes, layout)?;
            let owned = |row: Row| row.0 < rows && layout.lane_of(row) == lane;
            items.push(item.rows.iter().all(|change| owned(change.row)).then_some(item)?);
        }
        Some(items)
    }

    fn decode(bytes: &mut &[u8], layout: &Layout) -> Option<Self> {
        let mut header = bytes.get(..ITEM_HEADER)?;
        let stage = match header.get_u8() {
            1 => Stage::Ready,
            2 => Stage::Commit,
            _ => return None,
        };
        let (transaction, area) = (header.get_u8().into(), header.get_u8().into());
        let count = usize::from(header.get_u16_le());
        let recovery = stage == Stage::Commit && area == layout.transactions();
        let (whole, rest) = bytes.split_at_checked(item_bytes(count, layout.row_words))?;
        if transaction >= layout.transactions()
            || (area != transaction && !recovery)
            || count > layout.transaction_rows()
        {
            return None;
        }
        *bytes = rest;
        let mut body = &whole[ITEM_HEADER..];
        let mut item = Self { stage, transaction, area, rows: Vec::new(), entries: Vec::new() };
        for _ in 0..count {
            let change = RowChange {
                row: Row(body.get_u64_le()),
                changed: Columns::from_bits(body.get_u32_le()),
                logged: Columns::from_bits(body.get_u32_le()),
                partial: body.get_u8() != 0,
            };
            if !change.changed.is_subset(layout.data_columns())
                || !change.logged.is_subset(Columns::below(layout.width))
                || (change.partial && (recovery || layout.is_mirror()))
            {
                return None;
            }
            item.rows.push(change);
            item.entries.extend((0..layout.row_words).map(|_| Word(body.get_u32_le())));
        }
        Some(item)
    }

    /// Each row with its new entries.
    pub fn rows(&self, layout: &Layout) -> impl Iterator<Item = (&RowChange, &[Word])> + Clone {
        self.rows.iter().zip(self.entries.chunks(layout.row_words))
    }
}

/// One block of a row's payload.
#[derive(Clone, Copy, Debug)]
pub struct Payload {
    pub column: usize,
    pub partial: bool,
    pub slot: Slot,
    pub at: MemberBlock,
}

/// Lays out a payload area. A block goes to the member that holds its column, next after the
/// item's earlier blocks there, so the item need not say where.
pub struct PayloadArea {
    lane: usize,
    area: usize,
    used: [u16; MAX_MEMBERS],
}

impl PayloadArea {
    pub fn new(lane: usize, area: usize) -> Self {
        Self { lane, area, used: [0; MAX_MEMBERS] }
    }

    /// Places the next row's blocks. The iterator must be used up.
    pub fn place(
        &mut self,
        layout: &Layout,
        change: &RowChange,
        rotation: Rotation,
    ) -> impl Iterator<Item = Payload> {
        let logged = change.logged.iter().map(|column| (column, false));
        let partials = layout.parity_columns().when(change.partial);
        logged.chain(partials.iter().map(|column| (column, true))).map(move |(column, partial)| {
            let slot = rotation.slot(column);
            let used = &mut self.used[slot.index()];
            *used += 1;
            Payload {
                column,
                partial,
                slot,
                at: layout.payload(self.lane, self.area, usize::from(*used - 1)),
            }
        })
    }
}
