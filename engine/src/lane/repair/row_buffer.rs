//! Verifying and repairing a few locked rows of one page, in private buffers.
//!
//! Failed reads, writes that meet a bad block, scrub and rebuild all come through here.
//!
//! Invariant: a block is *good* once its buffer matches its entry, whether it was read or
//! reconstructed, and only good blocks are ever used or written.

use crate::array::{Array, BlockEvent, OrFailed};
use crate::buffer::{self, Buf, MAX_TERMS, Pool, Terms};
use crate::cache::Frame;
use crate::format::entry::{Checks, Entry, Word};
use crate::format::layout::Rotation;
use crate::lane::checksums::entries;
use crate::lane::parts::Parts;
use crate::runtime::{Step, Task};
use crate::units::{Columns, MemberBlock, Row, Slots};
use crate::{Block, DeviceId, MAX_MEMBERS, Op, Refusal};

/// A few buffers of this many rows stay in the CPU's cache between reading and writing.
pub const MAX_ROWS: usize = 16;

#[derive(Clone, Copy, Default)]
struct RowState {
    rotation: Rotation,
    /// Columns whose entries say that they hold something.
    valid: Columns,
    /// Columns that have been asked of their members.
    tried: Columns,
    good: Columns,
    /// Columns that a member in sync has wrong, or cannot read.
    bad: Columns,
    unreadable: Columns,
}

/// The rows are numbered from 0, as `index`.
pub struct RowBuffer {
    pool: Pool,
    capacity: usize,
    first: Row,
    home: MemberBlock,
    rows: Vec<RowState>,
    /// By row, then column.
    entries: Vec<Word>,
    entry_words: usize,
    checks: Checks,
    width: usize,
    /// What a mismatch is counted as.
    mismatch: BlockEvent,
    /// Each slot's member when the rows were begun.
    members: [Option<DeviceId>; MAX_MEMBERS],
    /// Slots that a repair reads only if the others are not enough.
    avoided: Slots,
}

impl RowBuffer {
    pub fn new(array: &Array, capacity: usize) -> Result<Self, Refusal> {
        let width = array.layout.width;
        Ok(Self {
            pool: Pool::new(&array.memory, capacity * width + 2)?,
            capacity,
            first: Row(0),
            home: MemberBlock(0),
            rows: Vec::with_capacity(capacity),
            entries: Vec::with_capacity(capacity * width * array.layout.entry_words),
            entry_words: array.layout.entry_words,
            checks: array.checks,
            width,
            mismatch: BlockEvent::ChecksumError,
            members: [None; MAX_MEMBERS],
            avoided: Slots::EMPTY,
        })
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn rows(&self) -> impl Iterator<Item = Row> {
        (0..self.rows.len()).map(|index| self.first.plus(index))
    }

    /// Laid out by member, so that each member's blocks make one vector.
    pub fn buf(&self, index: usize, column: usize) -> Buf {
        self.pool.get(self.rows[index].rotation.slot(column).index() * self.capacity + index)
    }

    /// A block that holds nothing between calls.
    pub fn spare(&self) -> Buf {
        self.pool.get(self.pool.len() - 1)
    }

    #[inline(always)]
    pub fn entry(&self, index: usize, column: usize) -> Entry {
        let first = (index * self.width + column) * self.entry_words;
        Entry::from_words(&self.entries[first..][..self.entry_words])
    }

    pub fn good(&self, index: usize) -> Columns {
        self.rows[index].good
    }

    /// Columns that should hold something, and are not good.
    pub fn missing(&self, index: usize) -> Columns {
        self.rows[index].valid - self.rows[index].good
    }

    /// Shows `look` the host's block that a good one stands for.
    pub fn with_contents(&self, index: usize, column: usize, look: impl FnOnce(&Block)) {
        let (row, entry) = (self.first.plus(index), self.entry(index, column));
        self.buf(index, column).read(|stored| match self.checks.inline {
            true => {
                let fits = self.checks.with_contents(row, entry, stored, look);
                invariant!(fits, "a good block fits its entry");
            }
            false => look(stored),
        });
    }

    /// Blocks that were asked of members.
    pub fn checked_blocks(&self) -> u64 {
        self.rows.iter().map(|row| row.tried.len() as u64).sum()
    }

    /// Starts on `rows` locked rows, whose page is pinned in `frame`.
    pub fn begin(
        &mut self,
        lane: &Parts,
        frame: Frame,
        first: Row,
        rows: usize,
        mismatch: BlockEvent,
    ) {
        let layout = lane.layout();
        (self.first, self.home, self.mismatch) = (first, layout.home(first), mismatch);
        for (member, route) in self.members.iter_mut().zip(lane.array.members.routes()) {
            *member = route.in_sync;
        }
        self.avoided = lane.array.members.in_sync_slots() - lane.array.members.readable_slots();
        self.rows.clear();
        self.entries.clear();
        let within = layout.page_of(first).1;
        for index in 0..rows {
            debug_assert!(lane.locks.is_locked(first.plus(index)));
            self.entries.extend(entries::words_of_row(lane, frame, within + index));
            // A mirror's copies share one entry.
            for _ in layout.row_words..self.width * self.entry_words {
                self.entries.push(self.entries[self.entries.len() - self.entry_words]);
            }
            let valid = (0..self.width)
                .filter(|&it| self.entries[(index * self.width + it) * self.entry_words].is_valid())
                .collect();
            let rotation = layout.rotation(first.plus(index));
            self.rows.push(RowState { rotation, valid, ..RowState::default() });
        }
    }

    /// The slots that a repair reads only if it must. After `begin`, those of the slow members.
    pub fn avoided(&self) -> Slots {
        self.avoided
    }

    pub fn set_avoided(&mut self, slots: Slots) {
        self.avoided = slots;
    }

    /// The member that holds a block, unless that has changed since `begin`. A replacement that
    /// takes over meanwhile is not to be blamed for what the old member gave.
    fn member(&self, lane: &Parts, index: usize, column: usize) -> Option<DeviceId> {
        let slot = self.rows[index].rotation.slot(column);
        self.members[slot.index()].filter(|&it| lane.array.members.route(slot).in_sync == Some(it))
    }

    /// Whether a block, whose default checksum a kernel has found to be `crc`, fits its entry.
    #[inline]
    fn fits_given(&self, index: usize, column: usize, crc: u32) -> bool {
        match self.entry_words {
            1 => self.checks.first_word(crc) == self.entries[index * self.width + column],
            _ => self.fits(index, column),
        }
    }

    #[inline(never)]
    fn fits(&self, index: usize, column: usize) -> bool {
        let (row, entry) = (self.first.plus(index), self.entry(index, column));
        self.buf(index, column).read(|block| self.checks.fits(row, entry, block))
    }

    /// Marks it good if so.
    fn accept(&mut self, index: usize, column: usize, crc: u32) {
        let good = self.fits_given(index, column, crc);
        self.rows[index].good |= Columns::of(column).when(good);
    }

    fn verify(&mut self, index: usize, column: usize) -> bool {
        let good = match self.entry_words == 1 && !self.checks.inline {
            true => self.fits_given(index, column, self.buf(index, column).checksum()),
            false => self.fits(index, column),
        };
        self.rows[index].good |= Columns::of(column).when(good);
        good
    }

    /// A rebuild's usual row, in one pass: XOR of all that was just `read` gives the one block
    /// that has no member. Returns false, having accepted nothing, unless every block verifies.
    fn verify_and_reconstruct(&mut self, lane: &Parts, index: usize, read: Columns) -> bool {
        let (layout, row) = (lane.layout(), self.rows[index]);
        let rest = row.valid - read;
        let Some(column) = rest.lowest().filter(|_| rest.len() == 1) else { return false };
        if layout.parities != 1
            || (row.tried | row.good).contains(column)
            || (self.member(lane, index, column).is_some()
                && !self.avoided.contains(row.rotation.slot(column)))
        {
            return false;
        }
        let (terms, mut sums) = (self.terms(index, read), [0; MAX_TERMS]);
        let [solved, _] =
            buffer::combine(layout.code, &terms, &[self.buf(index, column)], &mut sums);
        let mut all = read.iter().zip(sums).chain([(column, solved)]);
        let verified = all.all(|(column, sum)| self.fits_given(index, column, sum));
        if verified {
            self.rows[index].good = row.valid;
        }
        verified
    }

    /// Reads and verifies those of `columns` that are valid, not yet tried and not avoided.
    pub async fn read(&mut self, task: &Task, lane: &Parts, columns: Columns) -> OrFailed {
        let mut asked = [Columns::EMPTY; MAX_ROWS];
        for (index, asked) in asked.iter_mut().enumerate().take(self.rows.len()) {
            let row = self.rows[index];
            let avoided = row.rotation.columns(self.avoided);
            for column in ((columns & row.valid) - row.tried - row.good - avoided).iter() {
                let buf = self.buf(index, column);
                if lane.overlay.copy(self.first.plus(index), column, buf)
                    && self.verify(index, column)
                {
                    continue;
                }
                if let Some(device) = self.member(lane, index, column) {
                    task.push(Op::Read, device, self.home.plus(index), buf);
                    asked.insert(column);
                }
            }
            self.rows[index].tried |= *asked;
        }
        task.finish().await;

        // A merged read fails as a whole, so its blocks are asked for again one by one.
        let mut again = [Columns::EMPTY; MAX_ROWS];
        for index in (0..self.rows.len()).filter(|_| !task.failed_devices().is_empty()) {
            let failed = |&column: &usize| {
                let member = self.member(lane, index, column);
                member.is_none_or(|it| task.failed_at(it, self.home.plus(index)))
            };
            again[index] = asked[index].iter().filter(failed).collect();
        }
        for index in 0..self.rows.len() {
            if again[index].is_empty() && self.verify_and_reconstruct(lane, index, asked[index]) {
                continue;
            }
            for column in asked[index].iter() {
                let Some(device) = self.member(lane, index, column) else { continue };
                let (at, buf) = (self.home.plus(index), self.buf(index, column));
                if again[index].contains(column) && !task.read(device, at, buf).await? {
                    self.rows[index].unreadable.insert(column);
                    self.rows[index].bad.insert(column);
                } else if !self.verify(index, column) {
                    self.rows[index].bad.insert(column);
                    lane.array.members.count(device, self.mismatch, at);
                }
            }
        }
        lane.array.lifecycle.check()
    }

    /// Reads the rows whole, reconstructs what parity allows, and rewrites the bad blocks. Members
    /// being rebuilt for the slots `rebuild` get their blocks too. Returns how many it repaired.
    pub async fn repair(&mut self, task: &Task, lane: &Parts, rebuild: Slots) -> OrFailed<u64> {
        let layout = lane.layout();
        self.read(task, lane, Columns::ALL).await?;
        if !self.avoided.is_empty() && !self.can_do_without_avoided(lane) {
            reached!(SlowMemberNeeded);
            self.avoided = self.avoided.when(planted!(NoFallbackToSlowMember));
            self.read(task, lane, Columns::ALL).await?;
        }
        for index in 0..self.rows.len() {
            self.reconstruct_data(lane, index);
            if !(self.missing(index) & layout.data_columns()).is_empty() {
                self.retry_missing(task, lane, index).await?;
                self.reconstruct_data(lane, index);
            }
            self.reconstruct_parity(lane, index);
        }
        if lane.array.is_writable() { self.write_repairs(task, lane, rebuild).await } else { Ok(0) }
    }

    /// Reconstructs what it can. Returns whether that gives all the data.
    fn can_do_without_avoided(&mut self, lane: &Parts) -> bool {
        (0..self.rows.len()).for_each(|index| self.reconstruct_data(lane, index));
        let lacks_data = |index| !(self.missing(index) & lane.layout().data_columns()).is_empty();
        !(0..self.rows.len()).any(lacks_data)
    }

    /// Before giving up on a row: the fault may have passed, or a member that is being rebuilt or is
    /// set aside may have the block. Each counts only if it verifies.
    async fn retry_missing(&mut self, task: &Task, lane: &Parts, index: usize) -> OrFailed {
        let (members, rotation) = (&lane.array.members, self.rows[index].rotation);
        for column in (self.missing(index) - rotation.columns(self.avoided)).iter() {
            let (at, buf) = (self.home.plus(index), self.buf(index, column));
            let slot = rotation.slot(column);
            for device in members.route(slot).devices().chain(members.aside_in(slot)) {
                if task.read(device, at, buf).await? && self.verify(index, column) {
                    break;
                }
            }
        }
        Ok(())
    }

    fn terms(&self, index: usize, columns: Columns) -> Terms {
        columns.iter().map(|column| (column, self.buf(index, column))).collect()
    }

    fn reconstruct_data(&mut self, lane: &Parts, index: usize) {
        let (layout, row) = (lane.layout(), self.rows[index]);
        let missing = self.missing(index) & layout.data_columns();
        let count = missing.len();
        let usable = row.good | row.tried.when(planted!(UnverifiedRepairSource));
        let parities: Columns = (usable & layout.parity_columns()).iter().take(count).collect();
        if count == 0 || parities.len() < count {
            return;
        }
        let known = self.terms(index, (row.good & layout.data_columns()) | parities);
        let wanted = [missing.lowest(), missing.iter().last()].map(Option::unwrap_or_default);
        let out = wanted.map(|column| self.buf(index, column));
        let sums = buffer::solve(layout.code, &known, &wanted[..count], &out[..count]);
        for (column, sum) in wanted.into_iter().zip(sums).take(count) {
            self.accept(index, column, sum);
        }
        self.rows[index].good |= missing.when(planted!(UnverifiedRepairSource));
        if count == 2 {
            reached!(TwoColumnsSolved);
        }
    }

    /// Does nothing unless all the data is good.
    fn reconstruct_parity(&mut self, lane: &Parts, index: usize) {
        let (layout, missing) = (lane.layout(), self.missing(index));
        if missing.is_empty() || !missing.is_subset(layout.parity_columns()) {
            return;
        }
        if layout.is_mirror() {
            // A vacant slot needs no copy.
            let in_use = |&column: &usize| {
                let route = lane.array.members.route(self.rows[index].rotation.slot(column));
                route.devices().next().is_some()
            };
            let copies: Columns = missing.iter().filter(in_use).collect();
            copies.iter().for_each(|column| self.buf(index, column).copy_from(self.buf(index, 0)));
            self.rows[index].good |= copies;
            return;
        }
        let terms = self.terms(index, self.good(index) & layout.data_columns());
        // A parity that is already good is left alone: its result goes to a spare block.
        let out = [0, 1].map(|parity| match layout.data + parity {
            column if missing.contains(column) => self.buf(index, column),
            _ => self.pool.get(self.pool.len() - 1 - parity),
        });
        let sums =
            buffer::combine(layout.code, &terms, &out[..layout.parities], &mut [0; MAX_TERMS]);
        for column in missing.iter() {
            self.accept(index, column, sums[column - layout.data]);
        }
    }

    /// The index, column and member of each block that was bad and has been reconstructed.
    fn repairs(&self, lane: &Parts) -> impl Iterator<Item = (usize, usize, DeviceId)> {
        self.rows.iter().enumerate().flat_map(move |(index, row)| {
            let columns = (row.bad & row.good).iter();
            columns.filter_map(move |it| Some((index, it, self.member(lane, index, it)?)))
        })
    }

    async fn write_repairs(&self, task: &Task, lane: &Parts, rebuild: Slots) -> OrFailed<u64> {
        let members = &lane.array.members;
        for (index, row) in self.rows.iter().enumerate() {
            for column in (row.good & row.rotation.columns(rebuild)).iter() {
                if let Some(device) = members.route(row.rotation.slot(column)).rebuilding {
                    task.push(Op::Write, device, self.home.plus(index), self.buf(index, column));
                }
            }
        }
        if self.repairs(lane).next().is_none() {
            // A rebuild's writes are flushed by the checkpoint that records its progress.
            task.finish_writes().await;
            return Ok(0);
        }
        for (index, column, device) in self.repairs(lane) {
            task.push(Op::Write, device, self.home.plus(index), self.buf(index, column));
        }
        // A later write to the row counts on the repair, so it must not be left in a cache.
        task.make_durable(Step::Other).await?;
        let mut repaired = 0;
        for (index, column, device) in self.repairs(lane) {
            if !task.failed_at(device, self.home.plus(index)) {
                members.count(device, BlockEvent::Repaired, self.home.plus(index));
                repaired += 1;
                if self.rows[index].unreadable.contains(column) {
                    reached!(ReadErrorRepaired);
                } else if column < lane.layout().data {
                    reached!(DataRepaired);
                } else {
                    reached!(ParityRepaired);
                }
            }
        }
        Ok(repaired)
    }
}
