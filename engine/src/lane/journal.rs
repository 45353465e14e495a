//! A lane's journal: group commit, and the accounting of its ring.
//!
//! One batch is in flight at a time, and whatever transactions append meanwhile forms the next.
//! So a commit rides with the ready items of later transactions, and finding a batch on disk
//! proves that the one before it was durable.

use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use arrayvec::ArrayVec;

use super::State;
use crate::buffer::Pool;
use crate::format::layout::Layout;
use crate::format::record::{BLOCK_BYTES, Batch, BatchId};
use crate::runtime::{Halt, Step, Task};
use crate::units::{Devices, Slot};
use crate::{DeviceId, MAX_MEMBERS, Op};

/// Batches go to the same members for this many ring blocks, and then move on by one.
const ROTATE_BLOCKS: u64 = 64;

/// A transaction in flight.
#[derive(Clone, Copy)]
struct Open {
    serial: u64,
    /// The batch before its first item: no checkpoint may pass this.
    after: Option<BatchId>,
}

pub struct Journal {
    /// Items for the next batch.
    items: Vec<u8>,
    /// Transactions that are reading, and will have a ready item soon.
    pub reading: usize,
    /// The items include a ready one.
    pub has_ready: bool,
    /// Batches begun and made durable since this start.
    begun: u64,
    finished: u64,
    last_begun: BatchId,
    pub tip: BatchId,
    /// The anchor of the last durable root. The ring is free from the tip round to here.
    pub anchor: BatchId,
    open: Vec<Option<Open>>,
    serial: u64,
    ring_blocks: u64,
    /// Ring blocks kept for each open transaction. They also cover recovery's commit of it.
    reserve: u64,
}

/// Names the batch that an item went into.
#[derive(Clone, Copy)]
pub struct Ticket(u64);

impl Journal {
    pub fn new(layout: &Layout) -> Self {
        Self {
            items: Vec::with_capacity(Self::longest_batch(layout) * BLOCK_BYTES),
            reading: 0,
            has_ready: false,
            begun: 0,
            finished: 0,
            last_begun: BatchId::default(),
            tip: BatchId::default(),
            anchor: BatchId::default(),
            open: vec![None; layout.transactions()],
            serial: 0,
            ring_blocks: layout.ring_blocks(),
            reserve: layout.geometry.transaction_ring_blocks().into(),
        }
    }

    /// In blocks. A transaction has one item waiting at most.
    pub fn longest_batch(layout: &Layout) -> usize {
        layout.transactions() * layout.geometry.transaction_ring_blocks() as usize / 2
    }

    pub fn resume(&mut self, anchor: BatchId, tip: BatchId) {
        (self.anchor, self.tip, self.last_begun) = (anchor, tip, tip);
    }

    pub fn open_transactions(&self) -> usize {
        self.open.iter().flatten().count()
    }

    pub fn used_blocks(&self) -> u64 {
        self.last_begun.end.saturating_sub(self.anchor.end)
    }

    /// Commits wait for a ready item that is one read away, to share its blocks and flushes.
    fn is_batch_due(&self) -> bool {
        !self.items.is_empty() && (self.has_ready || self.reading == 0)
    }

    /// Whether one more transaction fits.
    pub fn has_room(&self) -> bool {
        let reserved = (self.open_transactions() as u64 + 1) * self.reserve;
        self.used_blocks() + reserved <= self.ring_blocks
    }

    pub fn begin(&mut self, transaction: usize) {
        self.open[transaction] = Some(Open { serial: self.serial, after: None });
        self.serial += 1;
    }

    /// The transaction's entries are published and all its blocks are durable at home.
    pub fn end(&mut self, transaction: usize) {
        self.open[transaction] = None;
    }

    /// A mark for `has_ended_all_before`.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    pub fn has_ended_all_before(&self, serial: u64) -> bool {
        self.open.iter().flatten().all(|open| open.serial >= serial)
    }

    /// The last batch that a checkpoint begun now would cover.
    pub fn checkpointable(&self) -> BatchId {
        let held = self.open.iter().flatten().filter_map(|open| open.after);
        held.filter(|_| !planted!(CheckpointPastReady)).fold(self.tip, BatchId::min)
    }

    /// Whether a checkpoint would free half the ring.
    pub fn wants_checkpoint(&self) -> bool {
        self.checkpointable().end.saturating_sub(self.anchor.end) >= self.ring_blocks / 2
    }
}

impl State {
    /// Adds what `item` writes to the next batch.
    pub(super) fn append(&self, transaction: usize, item: impl FnOnce(&mut Vec<u8>)) -> Ticket {
        let journal = &mut *self.journal.borrow_mut();
        if let Some(open) = &mut journal.open[transaction] {
            open.after.get_or_insert(journal.last_begun);
        }
        item(&mut journal.items);
        self.runtime.nudge();
        Ticket(journal.begun + 1)
    }

    pub(super) async fn journaled(&self, task: &Task, ticket: Ticket) -> Result<(), Halt> {
        task.until(|| self.journal.borrow().finished >= ticket.0).await
    }

    /// Queues a batch whose blocks are the first in `pool`.
    pub(super) fn push_batch(&self, task: &Task, batch: &Batch, pool: &Pool, devices: Devices) {
        for device in DeviceId::each(devices) {
            for index in 0..batch.blocks() {
                let at = self.layout().ring(self.number, batch.id.first + index as u64);
                task.push(Op::Write, device, at, pool.get(index));
            }
        }
    }

    pub(super) fn encode_batch(&self, batch: &Batch, items: &[u8], pool: &Pool) {
        for index in 0..batch.blocks() {
            let at = self.layout().ring(self.number, batch.id.first + index as u64);
            pool.get(index).write(|to| batch.encode(self.array.uuid(), at, index, items, to));
        }
    }

    /// Enough up-to-date members, and every one being built: it may soon be all that is left.
    fn record_devices(&self, sequence: u64) -> Devices {
        // Each route is read once, so a member that is being promoted is seen one way or the other.
        let route = |slot| self.array.route(Slot(slot as u8));
        let routes: ArrayVec<_, MAX_MEMBERS> = (0..self.layout().width).map(route).collect();
        let sources = routes.iter().filter_map(|route| route.source);
        let count = sources.clone().count();
        let start = (sequence / ROTATE_BLOCKS) as usize + self.number;
        let chosen = sources
            .cycle()
            .skip(start % count.max(1))
            .take(count.min(self.layout().record_copies()));
        let targets = routes.iter().filter_map(|route| route.target);
        chosen.chain(targets).fold(0, |set, device| set | device.bit())
    }

    pub(super) fn show_journal(&self) {
        self.post().gauges.0.journal_blocks.store(self.journal.borrow().used_blocks(), Relaxed);
    }
}

/// The task that writes batches.
pub(super) async fn run(task: Task, lane: Rc<State>, pool: Pool) -> Result<(), Halt> {
    loop {
        task.until(|| lane.journal.borrow().is_batch_due()).await?;
        let batch = {
            let journal = &mut *lane.journal.borrow_mut();
            let generation = lane.array.generation.load(Acquire);
            let batch = Batch::after(journal.tip, generation, journal.items.len());
            lane.encode_batch(&batch, &journal.items, &pool);
            journal.items.clear();
            journal.has_ready = false;
            journal.begun += 1;
            journal.last_begun = batch.id;
            if batch.id.end / journal.ring_blocks > batch.id.first / journal.ring_blocks {
                reached!(JournalWrapped);
            }
            batch
        };
        let push = || lane.push_batch(&task, &batch, &pool, lane.record_devices(batch.id.first));
        task.store(Step::Record, 0, push).await?;
        {
            let journal = &mut *lane.journal.borrow_mut();
            journal.finished += 1;
            journal.tip = batch.id;
        }
        lane.show_journal();
    }
}
