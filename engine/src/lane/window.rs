//! Verifying and repairing a few locked rows of one page, in private buffers.
//!
//! Careful reads, writes that meet a bad block, scrub and rebuild all come through here. A block
//! is *good* once its buffer matches its entry, and only good blocks are ever used or written.

use super::State;
use crate::array::{Array, Mishap};
use crate::buffer::{self, Buf, MAX_TERMS, Pool, Terms};
use crate::checksums::Frame;
use crate::format::layout::Rotation;
use crate::format::node::Entry;
use crate::runtime::{Halt, Step, Task};
use crate::units::{Columns, MemberBlock, Row, Slot, Slots, bits, has};
use crate::{DeviceId, MAX_MEMBERS, Op, Refusal};

/// A few windows of this many rows stay in the CPU's cache between reading and writing.
pub const MAX_ROWS: usize = 16;

#[derive(Clone, Copy, Default)]
struct RowState {
    rotation: Rotation,
    valid: Columns,
    /// Columns that have been asked of their members.
    tried: Columns,
    good: Columns,
    /// Columns that a member in use has wrong, or cannot read.
    bad: Columns,
    unreadable: Columns,
}

pub struct Window {
    pool: Pool,
    capacity: usize,
    first: Row,
    home: MemberBlock,
    rows: Vec<RowState>,
    /// By row, then column.
    entries: Vec<Entry>,
    width: usize,
    mishap: Mishap,
    /// Each slot's member when the rows were begun.
    members: [Option<DeviceId>; MAX_MEMBERS],
}

impl Window {
    pub fn new(array: &Array, capacity: usize) -> Result<Self, Refusal> {
        let width = array.layout.width;
        Ok(Self {
            pool: Pool::new(&array.memory, capacity * width + 2)?,
            capacity,
            first: Row(0),
            home: MemberBlock(0),
            rows: Vec::with_capacity(capacity),
            entries: Vec::with_capacity(capacity * width),
            width,
            mishap: Mishap::BadBlock,
            members: [None; MAX_MEMBERS],
        })
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Laid out by member, so that each member's blocks make one vector.
    pub fn buf(&self, index: usize, column: usize) -> Buf {
        self.pool.get(self.rows[index].rotation.slot(column).index() * self.capacity + index)
    }

    /// A block that holds nothing between calls.
    pub fn spare(&self) -> Buf {
        self.pool.get(self.pool.len() - 1)
    }

    pub fn entry(&self, index: usize, column: usize) -> Entry {
        self.entries[index * self.width + column]
    }

    pub fn good(&self, index: usize) -> Columns {
        self.rows[index].good
    }

    /// Columns that should hold something, and are not good.
    pub fn wanting(&self, index: usize) -> Columns {
        self.rows[index].valid & !self.rows[index].good
    }

    /// Blocks that were asked of members.
    pub fn checked_blocks(&self) -> u64 {
        self.rows.iter().map(|row| u64::from(row.tried.count_ones())).sum()
    }

    /// Starts on `rows` locked rows. Bad blocks in them are counted as `mishap`.
    pub(super) fn begin(
        &mut self,
        lane: &State,
        frame: Frame,
        first: Row,
        rows: usize,
        mishap: Mishap,
    ) {
        let layout = lane.layout();
        (self.first, self.home, self.mishap) = (first, layout.home(first), mishap);
        for (slot, member) in self.members[..self.width].iter_mut().enumerate() {
            *member = lane.array.route(Slot(slot as u8)).source;
        }
        self.rows.clear();
        self.entries.clear();
        let within = layout.page_of(first).1;
        for index in 0..rows {
            self.entries.extend(lane.entries(frame, within + index));
            let start = index * self.width;
            self.entries.resize(start + self.width, self.entries[start]);
            let entries = self.entries[start..].iter().enumerate();
            let valid = entries.fold(0, |set, (i, entry)| set | u32::from(entry.is_valid()) << i);
            let rotation = layout.rotation(first.plus(index));
            self.rows.push(RowState { rotation, valid, ..RowState::default() });
        }
    }

    /// A replacement that takes over meanwhile is not to be blamed for what the old member gave.
    fn source(&self, lane: &State, index: usize, column: usize) -> Option<DeviceId> {
        let slot = self.rows[index].rotation.slot(column);
        self.members[slot.index()].filter(|&member| lane.array.route(slot).source == Some(member))
    }

    fn verify(&mut self, index: usize, column: usize) -> bool {
        let good = Entry::of(self.buf(index, column).checksum()) == self.entry(index, column);
        self.rows[index].good |= u32::from(good) << column;
        good
    }

    /// A rebuild's usual row, in one pass: XOR of all that was just `read` gives the one block
    /// that has no member. Returns false, having accepted nothing, unless every block verifies.
    fn verify_and_solve(&mut self, lane: &State, index: usize, read: Columns) -> bool {
        let (layout, row) = (lane.layout(), self.rows[index]);
        let rest = row.valid & !read;
        let column = rest.trailing_zeros() as usize;
        if layout.parities != 1
            || !rest.is_power_of_two()
            || (row.tried | row.good) & rest != 0
            || self.source(lane, index, column).is_some()
        {
            return false;
        }
        let (terms, mut sums) = (self.terms(index, bits(read)), [0; MAX_TERMS]);
        let [solved, _] =
            buffer::combine(layout.code, &terms, &[self.buf(index, column)], &mut sums);
        let mut all = bits(read).zip(sums).chain([(column, solved)]);
        let verified = all.all(|(column, sum)| Entry::of(sum) == self.entry(index, column));
        if verified {
            self.rows[index].good = row.valid;
        }
        verified
    }

    /// Reads and verifies those of `columns` that are valid and not yet tried.
    pub(super) async fn read(
        &mut self,
        task: &Task,
        lane: &State,
        columns: Columns,
    ) -> Result<(), Halt> {
        let mut asked = [0 as Columns; MAX_ROWS];
        for (index, asked) in asked.iter_mut().enumerate().take(self.rows.len()) {
            let row = self.rows[index];
            for column in bits(columns & row.valid & !row.tried & !row.good) {
                let buf = self.buf(index, column);
                if let Some(block) = lane.overlay.borrow().get(&(self.first.plus(index), column)) {
                    buf.write(|to| *to = **block);
                    if self.verify(index, column) {
                        continue;
                    }
                }
                if let Some(device) = self.source(lane, index, column) {
                    task.push(Op::Read, device, self.home.plus(index), buf);
                    *asked |= 1 << column;
                }
            }
            self.rows[index].tried |= *asked;
        }
        task.finish().await;

        // A merged read fails as a whole, so its blocks are asked for again one by one.
        let mut again = [0 as Columns; MAX_ROWS];
        for index in (0..self.rows.len()).filter(|_| task.failed_devices() != 0) {
            let failed = |&column: &usize| {
                self.source(lane, index, column)
                    .is_none_or(|it| task.failed_at(it, self.home.plus(index)))
            };
            again[index] =
                bits(asked[index]).filter(failed).fold(0, |set, column| set | 1 << column);
        }
        for index in 0..self.rows.len() {
            if again[index] == 0 && self.verify_and_solve(lane, index, asked[index]) {
                continue;
            }
            for column in bits(asked[index]) {
                let Some(device) = self.source(lane, index, column) else { continue };
                let at = self.home.plus(index);
                if has(again[index], column)
                    && !task.read(device, at, self.buf(index, column)).await?
                {
                    self.rows[index].unreadable |= 1 << column;
                    self.rows[index].bad |= 1 << column;
                } else if !self.verify(index, column) {
                    self.rows[index].bad |= 1 << column;
                    lane.array.count(device, self.mishap, at);
                }
            }
        }
        if lane.array.has_failed() { Err(Halt) } else { Ok(()) }
    }

    /// Reads the rows whole, rebuilds what parity allows, rewrites the bad blocks, and gives the
    /// members being built for the slots `build` their blocks. Returns how many it repaired.
    pub(super) async fn heal(
        &mut self,
        task: &Task,
        lane: &State,
        build: Slots,
    ) -> Result<u64, Halt> {
        let layout = lane.layout();
        self.read(task, lane, Columns::MAX).await?;
        for index in 0..self.rows.len() {
            self.solve_data(lane, index);
            if self.wanting(index) & layout.data_columns() != 0 {
                self.look_again(task, lane, index).await?;
                self.solve_data(lane, index);
            }
            self.compute_parity(lane, index);
        }
        if lane.is_writable() { self.write_back(task, lane, build).await } else { Ok(0) }
    }

    /// Before giving up on a row: the fault may have passed, or a member that is being built may
    /// have the block already. Either counts only if it verifies.
    async fn look_again(&mut self, task: &Task, lane: &State, index: usize) -> Result<(), Halt> {
        for column in bits(self.wanting(index)) {
            let route = lane.array.route(self.rows[index].rotation.slot(column));
            for device in [route.source, route.target].into_iter().flatten() {
                let buf = self.buf(index, column);
                if task.read(device, self.home.plus(index), buf).await?
                    && self.verify(index, column)
                {
                    break;
                }
            }
        }
        Ok(())
    }

    fn terms(&self, index: usize, columns: impl Iterator<Item = usize>) -> Terms {
        columns.map(|column| (column, self.buf(index, column))).collect()
    }

    fn solve_data(&mut self, lane: &State, index: usize) {
        let (layout, row) = (lane.layout(), self.rows[index]);
        let wanting = self.wanting(index) & layout.data_columns();
        let count = wanting.count_ones() as usize;
        let usable = if planted!(UnverifiedRepairSource) { row.good | row.tried } else { row.good };
        let parities = bits(usable & layout.parity_columns()).take(count);
        if count == 0 || parities.clone().count() < count {
            return;
        }
        let known = self.terms(index, bits(row.good & layout.data_columns()).chain(parities));
        let wanted = [bits(wanting).next(), bits(wanting).last()].map(Option::unwrap_or_default);
        let out = wanted.map(|column| self.buf(index, column));
        let sums = buffer::solve(layout.code, &known, &wanted[..count], &out[..count]);
        for (column, sum) in wanted.into_iter().zip(sums).take(count) {
            if Entry::of(sum) == self.entry(index, column) || planted!(UnverifiedRepairSource) {
                self.rows[index].good |= 1 << column;
            }
        }
        if count == 2 {
            reached!(TwoColumnsSolved);
        }
    }

    fn compute_parity(&mut self, lane: &State, index: usize) {
        let (layout, wanting) = (lane.layout(), self.wanting(index));
        if wanting == 0 || wanting & layout.data_columns() != 0 {
            return;
        }
        if layout.is_mirror() {
            // A vacant slot needs no copy.
            let in_use = |&column: &usize| {
                let route = lane.array.route(self.rows[index].rotation.slot(column));
                route.source.or(route.target).is_some()
            };
            let copies: Columns =
                bits(wanting).filter(in_use).fold(0, |set, column| set | 1 << column);
            bits(copies).for_each(|column| self.buf(index, column).copy_from(self.buf(index, 0)));
            self.rows[index].good |= copies;
            return;
        }
        let terms = self.terms(index, bits(self.good(index) & layout.data_columns()));
        // A parity that is already good is left alone.
        let out = [0, 1].map(|parity| match layout.data + parity {
            column if has(wanting, column) => self.buf(index, column),
            _ => self.pool.get(self.pool.len() - 1 - parity),
        });
        let sums =
            buffer::combine(layout.code, &terms, &out[..layout.parities], &mut [0; MAX_TERMS]);
        for column in bits(wanting) {
            if Entry::of(sums[column - layout.data]) == self.entry(index, column) {
                self.rows[index].good |= 1 << column;
            }
        }
    }

    async fn write_back(&self, task: &Task, lane: &State, build: Slots) -> Result<u64, Halt> {
        let repairs = || {
            let columns = |(index, row): (usize, &RowState)| {
                bits(row.bad & row.good).map(move |it| (index, it))
            };
            let blocks = self.rows.iter().enumerate().flat_map(columns);
            blocks.filter_map(|(index, column)| {
                Some((index, column, self.source(lane, index, column)?))
            })
        };
        for (index, row) in self.rows.iter().enumerate() {
            for column in bits(row.good & row.rotation.columns(build)) {
                if let Some(device) = lane.array.route(row.rotation.slot(column)).target {
                    task.push(Op::Write, device, self.home.plus(index), self.buf(index, column));
                }
            }
        }
        if repairs().next().is_none() {
            task.finish_writes().await;
            return Ok(0);
        }
        for (index, column, device) in repairs() {
            task.push(Op::Write, device, self.home.plus(index), self.buf(index, column));
        }
        // A later write to the row counts on the repair, so it must not be left in a cache.
        task.durable(Step::Other).await?;
        let mut repaired = 0;
        for (index, column, device) in repairs() {
            if !task.failed_at(device, self.home.plus(index)) {
                lane.array.count(device, Mishap::Repaired, self.home.plus(index));
                repaired += 1;
                if has(self.rows[index].unreadable, column) {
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
