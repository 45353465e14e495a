//! Gathering waiting writes into a transaction, row by row.
//!
//! Jobs are taken oldest first, and each goes as far as it can, so a long write is never starved
//! by short ones. Jobs that change different columns of a row share it, which is how the pieces
//! of a stripe meet. Nothing here waits on a timer.

use std::cell::Cell;

use super::State;
use super::jobs::Work;
use super::window::Window;
use crate::Refusal;
use crate::array::{Array, Job, JobKind};
use crate::buffer::{Buf, HostMemory, Pool};
use crate::checksums::Frame;
use crate::format::layout::{Layout, Rotation};
use crate::format::node::Entry;
use crate::format::record::RowChange;
use crate::units::{Columns, MemberBlock, Page, Row, Slots, bits, first_bits};

/// Most blocks of buffer for one transaction.
const ARENA_BLOCKS: usize = 1024;
/// Unwritten pages that an unmap passes over before it lets the thread do something else.
const SKIPPED_PAGES: usize = 4096;

/// A job's place among the rows that it has in one lane.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    stripe: u64,
    /// Rows of that stripe already passed.
    step: u64,
}

impl Cursor {
    pub fn start(layout: &Layout, lane: usize, job: &Job) -> Self {
        let stripe = job.first.0 / layout.stripe_blocks();
        let mut cursor = Self { stripe, step: 0 };
        let owner = layout.lane_of(Row(stripe * layout.strip)) as u64;
        if owner != lane as u64 {
            cursor.skip_bands(layout, (lane as u64 + layout.lanes - owner) % layout.lanes);
        }
        cursor
    }

    fn skip_bands(&mut self, layout: &Layout, bands: u64) {
        let stripes = layout.band_rows / layout.strip;
        *self = Self { stripe: (self.stripe / stripes + bands) * stripes, step: 0 };
    }

    /// The row that the cursor is on, and the job's columns in it. `None` at the end.
    fn row(&mut self, layout: &Layout, job: &Job) -> Option<(Row, Columns)> {
        let (strip, end) = (layout.strip, job.first.0 + job.blocks);
        loop {
            let base = self.stripe * layout.stripe_blocks();
            let low = job.first.0.saturating_sub(base);
            let high = end.checked_sub(base).filter(|&high| high > 0)?.min(layout.stripe_blocks());
            if self.step < (high - low).min(strip) {
                let offset = (if high - low < strip { low } else { 0 } + self.step) & (strip - 1);
                let before =
                    |edge: u64| first_bits(((edge + strip - 1 - offset) >> strip.ilog2()) as usize);
                return Some((Row(self.stripe * strip + offset), before(high) & !before(low)));
            }
            if base + high == end {
                return None;
            } else if ((self.stripe + 1) * strip).is_multiple_of(layout.band_rows) {
                self.skip_bands(layout, layout.lanes);
            } else {
                *self = Self { stripe: self.stripe + 1, step: 0 };
            }
        }
    }
}

/// How a row's new parity is worked out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// From the new blocks and the unchanged ones.
    Reconstruct,
    /// From the old parity and the old and new blocks.
    Modify,
    /// After reading and repairing the whole row.
    Careful,
}

/// One row of a transaction.
#[derive(Clone, Copy)]
pub struct Plan {
    pub change: RowChange,
    pub frame: Frame,
    /// The row's place in its page.
    pub within: usize,
    pub rotation: Rotation,
    pub home: MemberBlock,
    /// Data columns that get new data. The rest of `change.changed` become unwritten or lost.
    pub written: Columns,
    /// Columns to unmap on the members.
    pub discarded: Columns,
    /// Data columns that were valid before.
    pub valid: Columns,
    pub method: Method,
    pub partials: [Buf; 2],
    /// A member refused the write, and the row stays as it was.
    pub undone: bool,
    /// A rebuild could not fill it. It ends with every block either on the new members or lost.
    pub mended: bool,
}

impl Plan {
    /// Valid columns that do not change.
    pub fn bystanders(&self) -> Columns {
        self.valid & !self.change.changed
    }

    /// Whether the row ends with data, and so with parity.
    pub fn has_parity(&self) -> bool {
        self.written | self.bystanders() != 0
    }

    /// Whether a cut could hurt anything. If not, the row is written in place and only committed.
    pub fn needs_ready(&self) -> bool {
        self.valid != 0 && self.has_parity()
    }
}

/// One block of a transaction.
#[derive(Clone, Copy)]
pub struct Place {
    /// The job that changes it.
    pub job: u32,
    pub host: HostMemory,
    pub new: Buf,
    pub old: Buf,
}

/// A transaction's fixed buffers, and what it holds now.
pub struct Transaction {
    pub number: usize,
    pub plans: Vec<Plan>,
    /// By row, then column.
    pub places: Vec<Place>,
    /// The new entries, by row.
    pub entries: Vec<Entry>,
    pub jobs: Vec<u32>,
    /// The slots that could be read when it was gathered.
    pub sources: Slots,
    pub window: Window,
    arena: Pool,
    taken: Cell<usize>,
    /// Blocks of the arena that its rows could need.
    promised: usize,
}

impl Transaction {
    pub fn new(array: &Array, number: usize) -> Result<Self, Refusal> {
        let layout = &array.layout;
        let rows = layout.transaction_rows();
        let most = rows * (3 * layout.parities + layout.width + 2 * layout.data);
        let place = Place { job: 0, host: HostMemory::NONE, new: Buf::NONE, old: Buf::NONE };
        Ok(Self {
            number,
            plans: Vec::with_capacity(rows),
            places: vec![place; rows * layout.width],
            entries: vec![Entry::UNWRITTEN; rows * layout.row_entries],
            jobs: Vec::with_capacity(rows * layout.data.min(8)),
            sources: 0,
            window: Window::new(array, 1)?,
            arena: Pool::new(&array.memory, most.min(ARENA_BLOCKS))?,
            taken: Cell::new(0),
            promised: 0,
        })
    }

    /// A block of the arena. Successive ones are adjacent, so they can share a vector.
    pub fn take_buf(&self) -> Buf {
        self.arena.get(self.taken.replace(self.taken.get() + 1))
    }

    pub fn clear(&mut self) {
        self.plans.clear();
        self.jobs.clear();
        self.taken.set(0);
        self.promised = 0;
    }
}

/// Why a job stopped adding rows.
#[derive(PartialEq, Eq)]
enum Stop {
    Done,
    /// A row is locked, its page is not here yet, or it has had enough of this poll.
    Blocked,
    Full,
}

impl State {
    /// Fills an empty transaction from the waiting writes. Returns whether it got anything.
    pub(super) fn admit(&self, transaction: &mut Transaction, task: usize) -> bool {
        if !self.may_admit.replace(false) || !self.is_time_to_admit() {
            return false;
        }
        let jobs = &mut *self.jobs.borrow_mut();
        transaction.sources = self.array.sources();
        let mut writes = std::mem::take(&mut jobs.writes);
        let mut full = false;
        writes.retain(|&id| {
            if full {
                return true;
            }
            let work = jobs.get(id);
            let stop = self.admit_rows(transaction, task, id, work);
            full = stop == Stop::Full;
            if stop == Stop::Done {
                work.frame.take().into_iter().for_each(|frame| self.unpin(frame));
                jobs.release(id);
                // Whoever waits for this answer may be one of the lane's own tasks.
                self.runtime.nudge();
            }
            stop != Stop::Done
        });
        jobs.writes = writes;
        if full {
            self.may_admit.set(true);
        }
        !transaction.plans.is_empty()
    }

    /// A new transaction begins when the last has its ready item out, or when there is plenty to
    /// fill it. So the busier the lane, the more writes share each record and flush.
    fn is_time_to_admit(&self) -> bool {
        let jobs = &mut *self.jobs.borrow_mut();
        if jobs.writes.is_empty() {
            return false;
        }
        if !self.journal.borrow().has_room() || self.is_too_dirty() {
            reached!(JournalFull);
            return false;
        }
        let plenty = self.layout().transaction_rows() as u64;
        let mut waiting = 0;
        self.preparing.get() == 0
            || (0..jobs.writes.len()).any(|index| {
                waiting += jobs.get(jobs.writes[index]).job.blocks;
                waiting >= plenty
            })
    }

    fn admit_rows(
        &self,
        transaction: &mut Transaction,
        task: usize,
        id: u32,
        work: &mut Work,
    ) -> Stop {
        let layout = self.layout();
        let clears = matches!(work.job.kind, JobKind::Zero | JobKind::Unmap);
        let mut skipped = 0;
        while let Some((row, mut columns)) = work.cursor.row(layout, &work.job) {
            let (page, within) = layout.page_of(row);
            if clears && !self.is_written(page) && self.cache().find(page).is_none() {
                if layout.band_rows == layout.page_rows {
                    work.cursor.skip_bands(layout, layout.lanes);
                } else {
                    work.cursor.step += layout.page_rows - within as u64;
                }
                skipped += 1;
                if skipped == SKIPPED_PAGES {
                    self.runtime.reached(self.runtime.now() + 1);
                    self.may_admit.set(true);
                    return Stop::Blocked;
                }
                continue;
            }
            let Some(frame) = self.frame_for(work, page) else { return Stop::Blocked };
            if clears {
                let entries = self.entries(frame, within).enumerate();
                columns &=
                    entries.fold(0, |set, (i, it)| set | u32::from(it != Entry::UNWRITTEN) << i);
            }
            if columns != 0
                && let Err(stop) =
                    self.admit_row(transaction, task, (id, work), (row, within), columns)
            {
                return stop;
            }
            work.cursor.step += 1;
        }
        Stop::Done
    }

    /// Moves the job's pin to `page`. Returns the frame once it is usable.
    fn frame_for(&self, work: &mut Work, page: Page) -> Option<Frame> {
        if let Some(other) = work.frame.take_if(|frame| self.cache().page(*frame) != page) {
            self.unpin(other);
        }
        work.frame = work.frame.or_else(|| self.pin(page));
        let frame = work.frame?;
        if !self.is_loaded(frame)? {
            self.write_off(frame);
        }
        Some(frame)
    }

    fn admit_row(
        &self,
        transaction: &mut Transaction,
        task: usize,
        (id, work): (u32, &mut Work),
        (row, within): (Row, usize),
        columns: Columns,
    ) -> Result<(), Stop> {
        let (layout, kind) = (self.layout(), work.job.kind);
        let columns = if kind == JobKind::Mend { 0 } else { columns };
        // Old and new parity and a partial one; then the old blocks; then copies of the new.
        let degraded = transaction.sources.count_ones() < layout.width as u32;
        let reads = if degraded && !layout.is_mirror() { layout.width } else { 0 };
        let row_cost = 3 * layout.parities + reads;
        let count = columns.count_ones() as usize;
        let next = transaction.plans.len();
        if next == layout.transaction_rows()
            || transaction.promised + row_cost + 2 * count > transaction.arena.len()
        {
            return Err(Stop::Full);
        }
        let index = self.locks.borrow_mut().take(row, task, next).ok_or(Stop::Blocked)?;
        if index == next {
            let frame = work.frame.expect("the job pinned its page");
            self.pages.borrow_mut().hold(frame);
            self.cache().prefetch(frame, within * layout.row_entries);
            transaction.promised += row_cost;
            transaction.plans.push(Plan {
                change: RowChange { row, ..RowChange::default() },
                frame,
                within,
                rotation: layout.rotation(row),
                home: layout.home(row),
                written: 0,
                discarded: 0,
                valid: 0,
                method: Method::Reconstruct,
                partials: [Buf::NONE; 2],
                undone: false,
                mended: false,
            });
        }
        let plan = &mut transaction.plans[index];
        if plan.change.changed & columns != 0 {
            return Err(Stop::Blocked);
        }
        plan.change.changed |= columns;
        match kind {
            JobKind::Write => plan.written |= columns,
            JobKind::Unmap => plan.discarded |= columns,
            JobKind::Mend => (plan.method, plan.mended) = (Method::Careful, true),
            _ => {}
        }
        transaction.promised += count;
        let stable = self.array.options.stable_buffers || planted!(HostBufferNotCopied);
        for column in bits(columns) {
            let place = &mut transaction.places[index * layout.width + column];
            place.job = id;
            if kind == JobKind::Write {
                let offset = layout.host_block(row, column).0 - work.job.first.0;
                place.host = work.job.memory.after(offset as usize);
                place.new = place.host.whole_block().filter(|_| stable).unwrap_or(Buf::NONE);
                transaction.promised += usize::from(place.new == Buf::NONE);
            }
        }
        if transaction.jobs.last() != Some(&id) {
            transaction.jobs.push(id);
            work.parts += 1;
        }
        Ok(())
    }
}
