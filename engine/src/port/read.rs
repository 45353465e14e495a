//! What happens on a read.
//!
//! Each piece goes from its member straight into the host's buffer, and is checked there, on the
//! submitting core (see `verify`). If its page is not cached, the lane loads that meanwhile. If its
//! member is missing or slow, the rest of its rows are read, and it is reconstructed. With inline
//! checksums, the page is loaded only once a block has turned out to need it.
//!
//! Anything else (an error, a mismatch, a write that raced) is handed to the lane, which looks
//! again under the rows' locks: see `lane::repair::read`.

use arrayvec::ArrayVec;

use super::requests::{PieceId, RequestId, Requests};
use super::verify::{self, CachedRow, Degraded};
use crate::array::{Array, JobKind};
use crate::buffer::{HostMemory, Pool};
use crate::format::entry::Word;
use crate::runtime::queue::{Header, MAX_VECTORS, Queue};
use crate::units::{Columns, Row};
use crate::{BLOCK_SIZE, DeviceId, Op, Refusal, RequestError};

/// A piece has as many blocks as this many words of entries describe.
const PIECE_WORDS: usize = 64;
/// Scratch blocks for one piece of a degraded read, and for one port.
const PIECE_SCRATCH: usize = 64;
const PORT_SCRATCH: usize = 512;

/// After this many pieces in a row that were written and had their pages cached, the next is taken
/// to be the same, and its entries are looked up only when its data is here.
const HIT_STREAK: u32 = 64;

/// The state of a piece that the port is reading.
struct Read {
    /// If its member is missing or slow, the columns that are read in its place.
    instead: Option<Columns>,
    failed: bool,
    /// A member that gave an error.
    erring: Option<DeviceId>,
    /// Whether `entries` is filled in.
    has_entries: bool,
    asked_for_page: bool,
    /// Blocks at its start that were inline, and have been expanded without their entries.
    expanded: u8,
    row: Row,
    column: usize,
    cached: CachedRow,
    /// By column, then by row.
    scratch: ArrayVec<u16, PIECE_SCRATCH>,
    entries: [Word; PIECE_WORDS],
}

pub struct Reader {
    /// By piece.
    reads: Vec<Read>,
    /// Blocks that degraded reads borrow, and two more for their results.
    scratch: Pool,
    spare_scratch: Vec<u16>,
    /// Counts a mirror's reads, to spread them over its copies.
    mirror_reads: u32,
    /// Pieces whose page was cached, and was not, since `take_lookups`.
    lookups: [u64; 2],
    streak: u32,
}

/// How many of `blocks` blocks fit in one command's vectors.
fn blocks_in_one_command(memory: HostMemory, blocks: usize) -> usize {
    if memory.whole(blocks).is_some() {
        return blocks;
    }
    let bytes: usize = memory.pieces(blocks).take(MAX_VECTORS).map(|piece| piece.len).sum();
    if bytes < blocks * BLOCK_SIZE {
        crossed!(PieceVectors);
    }
    bytes / BLOCK_SIZE
}

impl Reader {
    pub fn new(array: &Array, depth: usize, pieces: usize) -> Result<Self, Refusal> {
        let layout = &array.layout;
        let blocks = if layout.is_mirror() { 0 } else { (depth * layout.data).min(PORT_SCRATCH) };
        let read = |_| Read {
            instead: None,
            failed: false,
            erring: None,
            has_entries: false,
            asked_for_page: false,
            expanded: 0,
            row: Row(0),
            column: 0,
            cached: CachedRow::default(),
            scratch: ArrayVec::new(),
            entries: [Word::UNWRITTEN; PIECE_WORDS],
        };
        Ok(Self {
            reads: (0..pieces).map(read).collect(),
            scratch: Pool::new(&array.memory, blocks + 2)?,
            spare_scratch: (0..blocks as u16).rev().collect(),
            mirror_reads: 0,
            lookups: [0; 2],
            streak: 0,
        })
    }

    /// Cuts what is left of a read into pieces, and starts them. Returns false if pieces or scratch
    /// blocks ran out first.
    pub fn cut(
        &mut self,
        array: &Array,
        requests: &mut Requests,
        queue: &mut Queue,
        id: RequestId,
    ) -> bool {
        let layout = &array.layout;
        while requests.request(id).extent.blocks > 0 {
            let rest = requests.request(id).extent;
            let (row, column) = layout.place(rest.first);
            let (page, within) = layout.page_of(row);
            let device = self.choose_member(array, row, column);
            let blocks = self.longest_piece(array, (row, within), rest.blocks, device.is_none());
            let Some(piece) = (blocks > 0).then(|| requests.new_piece(id)).flatten() else {
                return false;
            };
            let fitting = blocks_in_one_command(rest.memory, blocks);
            let blocks = fitting.max(1);
            requests.piece(piece).extent.blocks = blocks as u64;
            let rest = &mut requests.request(id).extent;
            rest.first.0 += blocks as u64;
            rest.blocks -= blocks as u64;
            if rest.blocks > 0 {
                rest.memory = rest.memory.after(blocks);
            }
            let read = &mut self.reads[piece.0 as usize];
            (read.row, read.column, read.failed, read.erring) = (row, column, false, None);
            read.cached =
                CachedRow { lane: layout.lane_of(row), page, first: within * layout.row_words };
            if fitting == 0 {
                // One block of the host's memory is in more vectors than a command takes.
                crossed!(BlockVectors);
                self.hand_to_lane(array, requests, piece);
            } else if device.is_none() && layout.is_mirror() {
                self.hand_to_lane(array, requests, piece);
            } else {
                self.start(array, requests, queue, piece, device);
            }
        }
        true
    }

    pub fn take_lookups(&mut self) -> [u64; 2] {
        std::mem::take(&mut self.lookups)
    }

    /// The member to read a column from. A mirror's copies take turns.
    fn choose_member(&mut self, array: &Array, row: Row, column: usize) -> Option<DeviceId> {
        let slot = if array.layout.is_mirror() {
            let copies = array.members.readable_slots();
            self.mirror_reads = self.mirror_reads.wrapping_add(1);
            copies.iter().nth(self.mirror_reads.checked_rem(copies.len() as u32)? as usize)?
        } else {
            array.layout.rotation(row).slot(column)
        };
        array.members.reader(slot)
    }

    /// A piece lies in one strip and one page. Zero if it is degraded, and scratch has run out.
    fn longest_piece(
        &self,
        array: &Array,
        (row, within): (Row, usize),
        wanted: u64,
        degraded: bool,
    ) -> usize {
        let layout = &array.layout;
        let mut blocks = wanted.min(layout.page_rows - within as u64) as usize;
        if !layout.is_mirror() {
            blocks = blocks.min((layout.strip - (row.0 & (layout.strip - 1))) as usize);
        }
        if blocks * layout.entry_words > PIECE_WORDS {
            crossed!(PieceBlocks);
            blocks = PIECE_WORDS / layout.entry_words;
        }
        if degraded && !layout.is_mirror() {
            let room = self.spare_scratch.len().min(PIECE_SCRATCH) / layout.data;
            if room == 0 {
                crossed!(DegradedScratch);
            }
            blocks = blocks.min(room).min(MAX_VECTORS);
        }
        blocks
    }

    /// Queues a piece's commands: to `device`, or to the other members if there is none.
    fn start(
        &mut self,
        array: &Array,
        requests: &mut Requests,
        queue: &mut Queue,
        id: PieceId,
        device: Option<DeviceId>,
    ) {
        let (piece, read) = (requests.piece(id), &mut self.reads[id.0 as usize]);
        let (layout, memory, blocks) =
            (&array.layout, piece.extent.memory, piece.extent.blocks as usize);
        // Entries are wanted now only to spare reading unwritten blocks. Where there are none, the
        // entries can wait until the data is here.
        let fully_written = if self.streak >= HIT_STREAK && device.is_some() {
            crossed!(HitStreak);
            read.cached.prefetch(array, read.column);
            true
        } else {
            read.cached.is_fully_written(array, read.column)
        };
        let entries = &mut read.entries[..blocks * layout.entry_words];
        read.has_entries = !fully_written && read.cached.column(array, read.column, entries);
        read.asked_for_page = !fully_written && !read.has_entries && !array.checks.inline;
        read.expanded = 0;
        self.lookups[usize::from(read.asked_for_page)] += 1;
        self.streak = if read.asked_for_page { 0 } else { self.streak.saturating_add(1) };
        if read.has_entries && entries.iter().all(|&word| word == Word::UNWRITTEN) {
            self.streak = 0;
            memory.zero(blocks);
            return requests.end_piece(id, Ok(()));
        }
        let at = layout.home(read.row);
        let header =
            |device| Header { owner: id.0, device, op: Op::Read, at, blocks: blocks as u32 };
        piece.served_here = true;
        if let Some(device) = device {
            (read.instead, piece.outstanding) = (None, 1);
            let vectors = queue.push(header(device));
            match memory.whole(blocks) {
                Some(vector) => vectors.push(vector),
                None => vectors.extend(memory.pieces(blocks)),
            }
        } else {
            // The rest of the data, and as much parity as stands in for what is missing.
            let rotation = layout.rotation(read.row);
            let mut columns = Columns::EMPTY;
            for column in rotation.columns(array.members.readable_slots()).iter().take(layout.data)
            {
                let Some(device) = array.members.route(rotation.slot(column)).in_sync else {
                    continue;
                };
                let vectors = queue.push(header(device));
                for index in self.spare_scratch.drain(self.spare_scratch.len() - blocks..).rev() {
                    read.scratch.push(index);
                    vectors.push(self.scratch.get(index.into()).vector());
                }
                columns.insert(column);
                piece.outstanding += 1;
            }
            read.instead = Some(columns);
        }
        if read.asked_for_page {
            requests.post(array, id, read.cached.lane, JobKind::LoadPage);
        } else if piece.outstanding == 0 {
            self.hand_to_lane(array, requests, id);
        }
    }

    /// The lane counts it, once it has tried again.
    #[cold]
    pub fn note_error(&mut self, id: PieceId, device: DeviceId) {
        self.reads[id.0 as usize].erring = Some(device);
    }

    /// One of a piece's commands has ended, or its page has been loaded.
    pub fn arrived(
        &mut self,
        array: &Array,
        requests: &mut Requests,
        id: PieceId,
        succeeded: bool,
    ) {
        let (piece, read) = (requests.piece(id), &mut self.reads[id.0 as usize]);
        read.failed |= !succeeded;
        if piece.outstanding > 0 {
            return;
        }
        let (memory, rows) = (piece.extent.memory, piece.extent.blocks as usize);
        let verified = match read.instead {
            _ if read.failed => false,
            None => {
                let entries = &mut read.entries[..rows * array.layout.entry_words];
                let found = read.has_entries || read.cached.column(array, read.column, entries);
                if !found || entries[0] == Word::UNWRITTEN {
                    self.streak = 0;
                }
                if !found && !read.asked_for_page && array.checks.inline {
                    read.expanded = verify::leading_inline(array, memory, read.row, rows) as u8;
                    if usize::from(read.expanded) == rows {
                        return requests.end_piece(id, Ok(()));
                    }
                }
                if !found && !std::mem::replace(&mut read.asked_for_page, true) {
                    self.lookups = [self.lookups[0].saturating_sub(1), self.lookups[1] + 1];
                    return requests.post(array, id, read.cached.lane, JobKind::LoadPage);
                }
                let rest = read.expanded.into()..rows;
                match array.checks.inline {
                    true => found && verify::either_form(array, memory, read.row, rest, entries),
                    false => found && verify::direct(array, memory, rows, entries),
                }
            }
            Some(columns) => {
                let (pool, first_row, column) = (&self.scratch, read.cached, read.column);
                let spare = [2, 1].map(|from_end| pool.get(pool.len() - from_end));
                let degraded = Degraded { array, first_row, column, read: columns, spare };
                (0..rows).all(|index| {
                    let blocks = read.scratch.iter().skip(index).step_by(rows);
                    let blocks = blocks.map(|&block| pool.get(block.into()));
                    degraded.reconstruct(index, blocks, memory.after(index))
                })
            }
        };
        while let Some(index) = read.scratch.pop() {
            self.spare_scratch.push(index);
        }
        if verified {
            requests.end_piece(id, Ok(()))
        } else {
            self.hand_to_lane(array, requests, id)
        }
    }

    fn hand_to_lane(&self, array: &Array, requests: &mut Requests, id: PieceId) {
        if array.lifecycle.has_failed() {
            return requests.end_piece(id, Err(RequestError::Failed));
        }
        requests.piece(id).served_here = false;
        let read = &self.reads[id.0 as usize];
        requests.post(array, id, read.cached.lane, JobKind::RepairRead(read.erring));
    }
}
