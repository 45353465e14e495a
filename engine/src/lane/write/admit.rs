//! Gathering waiting writes into a transaction, row by row.
//!
//! Jobs are taken oldest first, and each goes as far as it can, so a long write is never starved
//! by short ones. One that fills a whole transaction goes to the back, so it starves nobody either.
//! Jobs that change different columns of a row share it, which is how separate
//! requests add up to a full-stripe write. There is no timer: a write waits only for an earlier
//! ready item, or for room.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::cursor::Cursor;
use super::discard::{self, Discards};
use super::transaction::{BlockWrite, Method, RowWrite, Transaction};
use crate::RequestError;
use crate::array::{JobKind, Margins};
use crate::buffer::Buf;
use crate::cache::Frame;
use crate::format::entry::Word;
use crate::lane::checksums::{checkpoint, entries};
use crate::lane::jobs::{Taken, Taker};
use crate::lane::parts::Parts;
use crate::runtime::{Scheduler, Watched};
use crate::units::{Columns, Page, Row, Slots};

/// A job with rows that are in no transaction yet.
struct Waiting {
    job: Taken,
    cursor: Cursor,
    /// The page that it is waiting for or working through, pinned.
    frame: Option<Frame>,
}

impl Waiting {
    /// Has a write's page read while it waits, so that it can join the next transaction.
    fn fetch_page(&mut self, lane: &Parts) {
        if self.frame.is_none()
            && self.job.kind == JobKind::Write
            && let Some((row, _)) = self.cursor.row(lane.layout())
            && !lane.locks.is_fenced(row)
            && lane.frames.has_spare()
        {
            self.frame = lane.frames.pin(lane.layout().page_of(row).0);
        }
    }
}

/// Why a job stopped adding rows.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stop {
    Done,
    /// A row is locked, or its page is not here yet.
    Blocked,
    /// The transaction has no more room.
    Full,
}

/// The queue of writes that a lane's transactions share.
pub struct Admission {
    waiting: RefCell<Vec<Waiting>>,
    /// The transactions that are empty, one bit each. Only the lowest looks at the queue: that
    /// saves the others the same search, and keeps a light load in the same few buffers.
    idle: Watched<u32>,
    /// By transaction, the slots that keep it waiting for abandoned reads. The others avoid those.
    stuck: Box<[Cell<Slots>]>,
    discards: Rc<Discards>,
}

impl Admission {
    pub fn new(lane: &Parts, discards: &Rc<Discards>, scheduler: &Scheduler) -> Self {
        let waiting = RefCell::new(Vec::with_capacity(2 * lane.shared().mailbox.capacity()));
        let stuck = vec![Cell::default(); lane.layout().transactions()].into();
        Self { waiting, idle: scheduler.watched(0), stuck, discards: discards.clone() }
    }

    /// Fills the empty transaction that `task` runs, locking its rows and pinning their pages.
    /// Returns whether it got anything.
    pub fn gather(&self, lane: &Parts, task: usize, txn: &mut Transaction) -> bool {
        txn.stuck = txn.stuck.when(txn.is_arena_in_use());
        self.stuck[txn.number].set(txn.stuck);
        if txn.is_arena_in_use() {
            return false;
        }
        self.idle.update(|idle| idle | 1 << txn.number);
        if self.idle.get().trailing_zeros() as usize != txn.number || lane.array.space.is_starved()
        {
            return false;
        }
        let waiting = &mut *self.waiting.borrow_mut();
        while let Some(job) = lane.jobs.take(Taker::Writes) {
            self.queue(lane, job, waiting);
        }
        if !is_time_to_gather(lane, waiting) {
            waiting.iter_mut().for_each(|write| write.fetch_page(lane));
            return false;
        }
        txn.in_sync = lane.array.members.in_sync_slots();
        let readable = txn.in_sync & lane.array.members.readable_slots();
        txn.readable = self.stuck.iter().fold(readable, |slots, stuck| slots - stuck.get());
        let mut filling = Filling { lane, task, txn };
        let mut stop = Stop::Done;
        waiting.retain_mut(|write| {
            if stop != Stop::Full {
                stop = filling.add_job(write);
            }
            if stop == Stop::Done {
                write.frame.into_iter().for_each(|frame| lane.frames.unpin(frame));
                lane.jobs.release(write.job.id);
            }
            stop != Stop::Done
        });
        if stop == Stop::Full
            && let [only] = txn.jobs[..]
            && let Some(place) = waiting.iter().position(|write| write.job.id == only)
        {
            waiting[place..].rotate_left(1);
        }
        let gathered = !txn.rows.is_empty();
        if gathered {
            self.idle.update(|idle| idle & !(1 << txn.number));
        }
        gathered
    }

    /// Fails every host's job that has rows in no transaction yet.
    pub fn fail_waiting(&self, lane: &Parts) {
        let waiting = &mut *self.waiting.borrow_mut();
        while let Some(job) = lane.jobs.take(Taker::Writes) {
            self.queue(lane, job, waiting);
        }
        for write in waiting.extract_if(.., |write| write.job.kind != JobKind::RewriteParity) {
            write.frame.into_iter().for_each(|frame| lane.frames.unpin(frame));
            lane.jobs.fail(write.job.id, RequestError::Failed);
            lane.jobs.release(write.job.id);
        }
    }

    /// A large unmap leaves only its two ends to transactions.
    fn queue(&self, lane: &Parts, job: Taken, waiting: &mut Vec<Waiting>) {
        let (layout, end) = (lane.layout(), job.first.0 + job.blocks);
        let write =
            |blocks| Waiting { job, cursor: Cursor::new(layout, lane.number, blocks), frame: None };
        let Some(bands) = discard::bands_of(layout, &job) else {
            return waiting.push(write(job.first.0..end));
        };
        let band_blocks = layout.band_rows * layout.data as u64;
        let ends = [job.first.0..bands.start * band_blocks, bands.end * band_blocks..end];
        for blocks in ends.into_iter().filter(|blocks| !blocks.is_empty()) {
            lane.jobs.add_reference(job.id);
            waiting.push(write(blocks));
        }
        self.discards.add(layout, job, bands);
    }
}

/// A new transaction begins when every ready item is durable, or when there is plenty to fill it. So
/// the busier the lane, the more writes share each record and flush.
fn is_time_to_gather(lane: &Parts, waiting: &[Waiting]) -> bool {
    if waiting.is_empty() {
        return false;
    }
    if checkpoint::holds_up_writes(lane) {
        reached!(JournalFull);
        return false;
    }
    let mut blocks = 0;
    !lane.journal.is_any_before_ready()
        || waiting.iter().any(|write| {
            blocks += write.job.blocks;
            blocks >= lane.layout().transaction_rows() as u64
        })
}

/// A transaction that is being filled.
struct Filling<'a> {
    lane: &'a Parts,
    task: usize,
    txn: &'a mut Transaction,
}

impl Filling<'_> {
    fn add_job(&mut self, write: &mut Waiting) -> Stop {
        let (lane, layout) = (self.lane, self.lane.layout());
        // Blocks that are unwritten already need no zeroing, so such a job passes them over.
        let clears = matches!(write.job.kind, JobKind::Zero | JobKind::Unmap);
        let fills = matches!(write.job.kind, JobKind::Fill | JobKind::Lose);
        loop {
            let Some((row, mut columns)) = write.cursor.row(layout) else { return Stop::Done };
            if lane.locks.is_fenced(row) {
                break;
            }
            if !clears
                && !fills
                && let Some(next) = self.following(row)
            {
                // Its page is here and pinned.
                match self.add_row(&write.job, || next, row, columns) {
                    Ok(()) => write.cursor.next_row(),
                    Err(stop) => return stop,
                }
                continue;
            }
            let (page, within) = layout.page_of(row);
            if clears && lane.frames.is_known_unwritten(page) {
                write.cursor.next_page(layout, row, within);
                continue;
            }
            let Some(frame) = self.frame_for(write, page) else { break };
            if clears || fills {
                // The holder may be about to change the row's entries, and only its unlock wakes us.
                if lane.locks.is_held_by_another(row, self.task) {
                    break;
                }
                let old = entries::states(lane, frame, within).enumerate();
                let is_wanted = |entry| match entry {
                    Word::UNWRITTEN => fills,
                    // Until a reshape's mark has passed it, the former layout has the block.
                    Word::LOST => clears || lane.array.former.is_some(),
                    _ => clears,
                };
                columns &= old.filter(|&(_, it)| is_wanted(it)).map(|(i, _)| i).collect();
            }
            let next = self.following(row).filter(|_| fills);
            let new = || next.unwrap_or_else(|| RowWrite::new(layout, row, frame, within));
            if !columns.is_empty()
                && let Err(stop) = self.add_row(&write.job, new, row, columns)
            {
                return stop;
            }
            write.cursor.next_row();
        }
        Stop::Blocked
    }

    /// `row` as one that follows the transaction's last, if it does.
    fn following(&self, row: Row) -> Option<RowWrite> {
        let last = self.txn.rows.last().filter(|last| last.change.row.plus(1) == row)?;
        last.following(self.lane.layout())
    }

    /// Moves the job's pin to `page`. Returns the frame once it is usable.
    fn frame_for(&self, write: &mut Waiting, page: Page) -> Option<Frame> {
        let lane = self.lane;
        if let Some(other) = write.frame.take_if(|frame| lane.cache().page(*frame) != page) {
            lane.frames.unpin(other);
        }
        write.frame = write.frame.or_else(|| lane.frames.pin(page));
        let frame = write.frame?;
        if !lane.frames.is_readable(frame)? {
            entries::mark_page_lost(lane, frame);
        }
        Some(frame)
    }

    /// `new` makes the row, unless the transaction has it already.
    #[inline(always)]
    fn add_row(
        &mut self,
        job: &Taken,
        new: impl FnOnce() -> RowWrite,
        row: Row,
        columns: Columns,
    ) -> Result<(), Stop> {
        let (lane, layout, txn) = (self.lane, self.lane.layout(), &mut *self.txn);
        let columns = columns.when(job.kind != JobKind::RewriteParity);
        // Buffers for the row: old, new and partial parity, and with a member missing or slow, every
        // old block.
        // Then for each changed column: its old block, and a copy of the new.
        let degraded = txn.readable != layout.slots() && !layout.is_mirror();
        let row_bufs = 3 * layout.parities + if degraded { layout.width } else { 0 };
        let next = txn.rows.len();
        if next == layout.transaction_rows() {
            crossed!(TransactionRows);
            return Err(Stop::Full);
        }
        if !txn.can_reserve(row_bufs + 2 * columns.len()) {
            crossed!(TransactionBuffers);
            return Err(Stop::Full);
        }
        let index = lane.locks.try_lock(row, self.task, next).ok_or(Stop::Blocked)?;
        if index == next {
            let new = new();
            if !new.follows {
                lane.frames.add_pin(new.frame);
            }
            lane.cache().prefetch(new.frame, new.within * layout.row_words);
            txn.reserve(row_bufs);
            txn.rows.push(new);
        }
        let offset = |column| layout.host_block(row, column).0 - job.first.0;
        let margins = |column| job.margins.of_block(offset(column), job.blocks);
        let mut patched = Columns::EMPTY;
        if job.margins != Margins::NONE {
            patched = columns.iter().filter(|&column| margins(column) != Margins::NONE).collect();
        }
        let write = &mut txn.rows[index];
        let needs_row_alone = index != next && !(write.patched | patched).is_empty();
        if !(write.change.changed & columns).is_empty() || needs_row_alone {
            // An earlier job changes the same block, so this one goes in a later transaction.
            return Err(Stop::Blocked);
        }
        write.change.changed |= columns;
        (write.patched, write.written) = (patched, write.written | patched);
        match job.kind {
            JobKind::Write | JobKind::Fill => write.written |= columns,
            JobKind::Lose => write.lost |= columns,
            JobKind::Unmap => write.discarded |= columns - patched,
            JobKind::RewriteParity => {
                (write.method, write.for_rebuild) = (Method::RepairFirst, true)
            }
            _ => {}
        }
        // An inline block is made in place of the copy.
        let stable = (lane.array.options.stable_buffers
            || job.kind == JobKind::Fill
            || planted!(HostBufferNotCopied))
            && !lane.checks().inline;
        let mut copies = 0;
        for column in columns.iter() {
            let (mut host, mut new, mut kept) = (Buf::NONE, Buf::NONE, Margins::NONE);
            if patched.contains(column) {
                (new, kept, copies) = (txn.take_buf(), margins(column), copies + 1);
                new.write(|block| match job.kind {
                    JobKind::Write => job.memory.after(offset(column) as usize).gather(block),
                    _ => block.fill(0),
                });
            } else if matches!(job.kind, JobKind::Write | JobKind::Fill) {
                let memory = job.memory.after(offset(column) as usize);
                match memory.whole_block() {
                    Some(block) if stable => (new, txn.borrows) = (block, true),
                    // The host may change its buffer, and checksum, parity and disk must agree.
                    Some(block) => {
                        (host, copies) = (block, copies + 1);
                        txn.rows[index].uncopied.insert(column);
                    }
                    None => {
                        (new, copies) = (txn.take_buf(), copies + 1);
                        new.write(|block| memory.gather(block));
                    }
                }
            }
            txn.blocks[index * layout.width + column] =
                BlockWrite { job: Some(job.id), host, new, old: Buf::NONE, margins: kept };
        }
        txn.reserve(columns.len() + copies);
        if txn.jobs.last() != Some(&job.id) {
            txn.jobs.push(job.id);
            lane.jobs.add_reference(job.id);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::Level;
    use crate::array::Inbox;
    use crate::fixtures::{array, holds, job, woken};

    /// A 2+1 array, in which block `b` is in row `b / 4 * 2 + b % 2`. Task `n` runs transaction `n`.
    struct Bench {
        lane: Parts,
        scheduler: Scheduler,
        admission: Admission,
        transactions: [Transaction; 2],
        inbox: Arc<Inbox>,
    }

    impl Bench {
        fn new() -> Self {
            let array = array(Level::Raid5, 3);
            let (lane, scheduler) = Parts::for_test(&array, 8);
            let admission =
                Admission::new(&lane, &Rc::new(Discards::new(1, &scheduler)), &scheduler);
            let transactions = [0, 1].map(|number| Transaction::new(&array, number).unwrap());
            Self { lane, scheduler, admission, transactions, inbox: Arc::new(Inbox::new(8)) }
        }

        fn submit(&self, kind: JobKind, first: u64, blocks: u64) {
            self.lane.jobs.add(job(kind, first, blocks, &self.inbox));
        }

        /// The rows that it gets, each with its changed columns.
        fn gather(&mut self, number: usize) -> Vec<(u64, u32)> {
            let txn = &mut self.transactions[number];
            holds(&self.scheduler, number, || self.admission.gather(&self.lane, number, txn));
            txn.rows.iter().map(|it| (it.change.row.0, it.change.changed.bits())).collect()
        }
    }

    #[test]
    fn writes_to_different_columns_share_a_row_and_the_same_block_waits_its_turn() {
        let mut bench = Bench::new();
        [0, 2, 0].into_iter().for_each(|block| bench.submit(JobKind::Write, block, 1));
        assert_eq!(bench.gather(0), [(0, 0b11)]);
        assert_eq!(bench.gather(1), []);
        woken(&bench.scheduler);
        bench.lane.locks.unlock(0, [Row(0)].into_iter());
        assert_eq!(woken(&bench.scheduler), [1]);
        assert_eq!(bench.gather(1), [(0, 0b01)]);
    }

    #[test]
    fn a_write_that_fills_a_transaction_takes_turns_with_later_ones() {
        let mut bench = Bench::new();
        bench.submit(JobKind::Write, 0, 5);
        bench.submit(JobKind::Write, 8, 1);
        assert_eq!(bench.gather(0), [(0, 0b11), (1, 0b11)]);
        assert_eq!(bench.gather(1), [(4, 0b01), (2, 0b01)]);
    }

    #[test]
    fn an_unmap_of_unwritten_blocks_is_answered_with_no_transaction() {
        let mut bench = Bench::new();
        bench.submit(JobKind::Unmap, 3, 20);
        assert_eq!(bench.gather(0), []);
        assert_eq!(bench.inbox.pop(), Some((3, Ok(()))));
    }
}
