//! What happens on a read.
//!
//! The data goes straight into the host's buffer and is checked there, on the submitting core,
//! with no lock. That is safe because a block that matches an entry which was current at any
//! moment of the read is a right answer. Anything else (an error, a mismatch, a write that raced)
//! is handed to the lane, which looks again under the row's lock.

use arrayvec::ArrayVec;

use super::{Piece, Port};
use crate::array::{Array, JobKind};
use crate::buffer::{self, Buf, HostMemory, Pool, Terms};

use crate::format::layout::Layout;
use crate::format::node::Entry;
use crate::runtime::queue::{Header, MAX_VECTORS};
use crate::units::{Columns, Page, Row, bits, has};
use crate::{BLOCK_SIZE, DeviceId, MAX_MEMBERS, Op, Refusal, RequestError};

const PIECE_BLOCKS: usize = 64;
/// Scratch blocks for one piece of a degraded read, and for one port.
const PIECE_SCRATCH: usize = 64;
const PORT_SCRATCH: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Way {
    /// The lane does all of it.
    ByLane,
    Direct,
    /// The member is missing, and these columns are read in its place.
    Degraded(Columns),
}

/// The state of a piece of a read.
pub struct Read {
    way: Way,
    failed: bool,
    /// Whether `entries` is filled in.
    known: bool,
    row: Row,
    column: usize,
    spot: Spot,
    /// By column, then by row.
    scratch: ArrayVec<u16, PIECE_SCRATCH>,
    entries: [Entry; PIECE_BLOCKS],
}

impl Read {
    pub fn new() -> Self {
        Self {
            way: Way::ByLane,
            failed: false,
            known: false,
            row: Row(0),
            column: 0,
            spot: Spot::default(),
            scratch: ArrayVec::new(),
            entries: [Entry::UNWRITTEN; PIECE_BLOCKS],
        }
    }

    pub fn reset(&mut self) {
        (self.way, self.failed) = (Way::ByLane, false);
    }

    pub fn is_local(&self) -> bool {
        self.way != Way::ByLane
    }
}

/// Blocks that degraded reads borrow. The last two of the pool take results that have no place
/// in the host's buffer.
pub struct Scratch {
    pool: Pool,
    spare: Vec<u16>,
}

impl Scratch {
    pub fn new(array: &Array, depth: usize) -> Result<Self, Refusal> {
        let layout = &array.layout;
        let blocks = if layout.is_mirror() { 0 } else { (depth * layout.data).min(PORT_SCRATCH) };
        let pool = Pool::new(&array.memory, blocks + 2)?;
        Ok(Self { pool, spare: (0..blocks as u16).rev().collect() })
    }

    fn result(&self, index: usize) -> Buf {
        self.pool.get(self.pool.len() - 2 + index)
    }
}

/// Where a row's entries are cached.
#[derive(Clone, Copy, Default)]
struct Spot {
    lane: usize,
    page: Page,
    /// The row's first entry in the page.
    first: usize,
}

impl Spot {
    /// Fills `out` with entries `step` apart, starting `skip` after the row's first.
    #[inline]
    fn look_up(self, array: &Array, skip: usize, step: usize, out: &mut [Entry]) -> bool {
        let cache = array.posts[self.lane].cache.get();
        cache.is_some_and(|cache| cache.read(self.page, self.first + skip, step, out))
    }

    #[inline]
    fn anticipate(self, array: &Array, skip: usize) -> bool {
        let cache = array.posts[self.lane].cache.get();
        cache.is_some_and(|cache| cache.anticipate(self.page, self.first + skip))
    }
}

/// How many of `blocks` blocks fit in one command's vectors.
fn blocks_in_one_command(memory: HostMemory, blocks: usize) -> usize {
    if memory.whole(blocks).is_some() {
        return blocks;
    }
    memory.pieces(blocks).take(MAX_VECTORS).map(|piece| piece.len).sum::<usize>() / BLOCK_SIZE
}

/// The columns that stand in for the missing data: the rest of it, and as much parity as needed.
fn stand_ins(layout: &Layout, present: Columns) -> Columns {
    bits(present).take(layout.data).fold(0, |set, column| set | 1 << column)
}

impl Port {
    pub(super) fn cut_read(&mut self, index: u32) -> bool {
        while self.opens[index as usize].blocks > 0 {
            let open = &self.opens[index as usize];
            let layout = &self.array.layout;
            let (row, column) = layout.place(open.first);
            let (page, within) = layout.page_of(row);
            let spot = Spot { lane: layout.lane_of(row), page, first: within * layout.row_entries };
            let to_page_end = layout.page_rows - within as u64;
            let to_strip_end = if layout.is_mirror() {
                u64::MAX
            } else {
                layout.strip - (row.0 & (layout.strip - 1))
            };
            let mut blocks =
                open.blocks.min(to_page_end).min(to_strip_end).min(PIECE_BLOCKS as u64) as usize;
            let data = layout.data;
            let device = self.device_for(row, column);
            if device.is_none() && data > 1 {
                let room = self.scratch.spare.len().min(PIECE_SCRATCH) / data;
                blocks = blocks.min(room).min(MAX_VECTORS);
            }
            let Some(id) = (blocks > 0).then(|| self.take_piece(index)).flatten() else {
                return false;
            };
            let open = &mut self.opens[index as usize];
            let fitting = blocks_in_one_command(open.memory, blocks);
            let blocks = fitting.max(1);
            open.first.0 += blocks as u64;
            open.blocks -= blocks as u64;
            if open.blocks > 0 {
                open.memory = open.memory.after(blocks);
            }
            let piece = &mut self.pieces[id as usize];
            (piece.blocks, piece.read.row, piece.read.column) = (blocks as u64, row, column);
            piece.read.spot = spot;
            if fitting == 0 || (device.is_none() && data == 1) {
                self.hand_over(id);
            } else {
                self.start_read(id, device);
            }
        }
        true
    }

    /// The member to read a column from. A mirror's copies take turns.
    fn device_for(&mut self, row: Row, column: usize) -> Option<DeviceId> {
        let layout = &self.array.layout;
        let mut column = column;
        if layout.is_mirror() {
            let sources = self.array.sources();
            self.turn = self.turn.wrapping_add(1);
            column = bits(sources).nth(self.turn.checked_rem(sources.count_ones())? as usize)?;
        }
        self.array.route(layout.rotation(row).slot(column)).source
    }

    fn start_read(&mut self, id: u32, device: Option<DeviceId>) {
        let (array, piece) = (&*self.array, &mut self.pieces[id as usize]);
        let (layout, blocks, read) = (&array.layout, piece.blocks as usize, &mut piece.read);
        let (row, entries) = (read.row, &mut read.entries[..blocks]);
        // Where nothing is unwritten, the entries can wait until the data is here.
        let spot = read.spot;
        let anticipated = spot.anticipate(array, read.column);
        read.known = !anticipated && spot.look_up(array, read.column, layout.row_entries, entries);
        if read.known && entries.iter().all(|&entry| entry == Entry::UNWRITTEN) {
            piece.memory.zero(blocks);
            return self.end_piece(id, Ok(()));
        }
        let (at, blocks) = (layout.home(row), blocks as u32);
        let header = |device| Header { owner: id, device, op: Op::Read, at, blocks };
        if let Some(device) = device {
            (read.way, piece.waiting) = (Way::Direct, 1);
            let vectors = self.queue.push(header(device));
            match piece.memory.whole(blocks as usize) {
                Some(vector) => vectors.push(vector),
                None => vectors.extend(piece.memory.pieces(blocks as usize)),
            }
        } else {
            let rotation = layout.rotation(row);
            let mut columns = 0;
            for column in bits(stand_ins(layout, rotation.columns(array.sources()))) {
                let Some(device) = array.route(rotation.slot(column)).source else { continue };
                let start = self.scratch.spare.len() - blocks as usize;
                let vectors = self.queue.push(header(device));
                for index in self.scratch.spare.drain(start..).rev() {
                    read.scratch.push(index);
                    vectors.push(self.scratch.pool.get(index.into()).vector());
                }
                columns |= 1 << column;
                piece.waiting += 1;
            }
            read.way = Way::Degraded(columns);
        }
        if !read.known && !anticipated {
            // The page comes in while the data does.
            self.send(id, spot.lane, JobKind::Fetch);
        } else if piece.waiting == 0 {
            self.hand_over(id);
        }
    }

    pub(super) fn read_arrived(&mut self, id: u32, succeeded: bool) {
        let piece = &mut self.pieces[id as usize];
        piece.read.failed |= !succeeded;
        if piece.waiting > 0 {
            return;
        }
        let verified = !piece.read.failed
            && match piece.read.way {
                Way::Degraded(columns) => rebuild(&self.array, piece, columns, &self.scratch),
                _ => verify(&self.array, piece),
            };
        while let Some(index) = piece.read.scratch.pop() {
            self.scratch.spare.push(index);
        }
        if verified { self.end_piece(id, Ok(())) } else { self.hand_over(id) }
    }

    fn hand_over(&mut self, id: u32) {
        if self.array.has_failed() {
            return self.end_piece(id, Err(RequestError::Failed));
        }
        let read = &mut self.pieces[id as usize].read;
        read.way = Way::ByLane;
        let lane = read.spot.lane;
        self.send(id, lane, JobKind::Read);
    }
}

/// Checks the blocks that were read into the host's buffer, and zeroes the unwritten ones.
fn verify(array: &Array, piece: &mut Piece) -> bool {
    let read = &mut piece.read;
    let entries = &mut read.entries[..piece.blocks as usize];
    if !read.known && !read.spot.look_up(array, read.column, array.layout.row_entries, entries) {
        return false;
    }
    entries.iter().enumerate().all(|(index, &entry)| {
        let memory = piece.memory.after(index);
        if entry == Entry::UNWRITTEN {
            memory.zero(1);
            return true;
        }
        entry == Entry::of(memory.checksum())
    })
}

/// Rebuilds the blocks into the host's buffer. Only the results need checking: nothing is written.
fn rebuild(array: &Array, piece: &Piece, columns: Columns, scratch: &Scratch) -> bool {
    let (layout, read, rows) = (&array.layout, &piece.read, piece.blocks as usize);
    let mut entries = [Entry::UNWRITTEN; MAX_MEMBERS];
    let entries = &mut entries[..layout.width];
    (0..rows).all(|index| {
        let memory = piece.memory.after(index);
        if !read.spot.look_up(array, index * layout.width, 1, entries) {
            return false;
        }
        let entry = entries[read.column];
        if !entry.is_valid() {
            memory.zero(1);
            return entry == Entry::UNWRITTEN;
        }
        let mut wanted = ArrayVec::<usize, MAX_MEMBERS>::new();
        wanted.push(read.column);
        let others = bits(layout.data_columns() & !columns & !(1 << read.column));
        wanted.extend(others.filter(|&column| entries[column].is_valid()));
        let (mut known, mut parities) = (Terms::new(), 0);
        for (place, column) in bits(columns).enumerate() {
            let is_parity = column >= layout.data;
            if entries[column].is_valid() && (!is_parity || parities < wanted.len()) {
                known.push((column, scratch.pool.get(read.scratch[place * rows + index].into())));
                parities += usize::from(is_parity);
            }
        }
        if parities != wanted.len() || has(columns, read.column) {
            return false;
        }
        reached!(DegradedRead);
        let direct = memory.whole_block();
        let out = [direct.unwrap_or(scratch.result(0)), scratch.result(1)];
        let sums = buffer::solve(layout.code, &known, &wanted, &out[..parities]);
        if direct.is_none() {
            out[0].read(|block| memory.scatter(block));
        }
        entry == Entry::of(sums[0])
    })
}
