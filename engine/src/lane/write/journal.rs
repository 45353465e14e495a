//! A lane's journal in memory: group commit, and the accounting of its ring.
//!
//! Transactions append *items*. One *batch* of them is in flight at a time, and whatever is
//! appended meanwhile forms the next. The ring is in use from just after the *tail*, the last batch
//! that a checkpoint covers, up to the newest batch. The *head* is the newest durable batch.
//!
//! Invariants:
//! - A batch begins only when the one before is durable. So finding a batch on disk proves that.
//! - No batch overwrites one after the tail. A transaction begins only if the ring has room for
//!   both its items, besides those of every other open transaction. Recovery uses that same room.
//! - A transaction writes in place only once its ready item is durable, and ends only once its
//!   commit is. Only overwrites of inline blocks have neither.
//! - The tail only moves forward, never past the head, and never past an item of an open
//!   transaction: until that ends, the pages may lack its entries and the rows its parity.

use crate::format::layout::Layout;
use crate::format::record::{Batch, BatchId, Stage};
use crate::lane::context::Context;
use crate::runtime::{Scheduler, Signal, WatchedState};
use crate::sync::atomic::Ordering::Relaxed;
use crate::{BLOCK_SIZE, Micros};

/// Others wait for a transaction's reads, to share its records, but for no longer than this.
const PATIENCE: Micros = 200_000;

/// Names the batch that an item went into.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// Names a moment, by how many transactions had begun.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial(u64);

/// How far an open transaction has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Progress {
    /// Reading what its parity needs.
    Preparing,
    /// Logging its ready item, if it needs one.
    Prepared,
    WritingInPlace,
}

#[derive(Clone, Copy)]
struct Open {
    serial: Serial,
    progress: Progress,
    began: Micros,
    /// The batch before its first item.
    holds_tail_at: Option<BatchId>,
    last_item: Option<(Stage, Ticket)>,
}

struct State {
    /// For the next batch.
    items: Vec<u8>,
    has_ready_item: bool,
    /// Batches begun and made durable since this start.
    begun: u64,
    durable: u64,
    newest: BatchId,
    head: BatchId,
    tail: BatchId,
    /// By transaction number.
    open: Vec<Option<Open>>,
    transactions_begun: u64,
}

impl State {
    fn open(&self) -> impl Iterator<Item = &Open> {
        self.open.iter().flatten()
    }

    fn transaction(&mut self, number: usize) -> &mut Open {
        self.open[number].as_mut().expect("the transaction is open")
    }

    fn used_blocks(&self) -> u64 {
        self.newest.end - self.tail.end
    }
}

pub struct Journal {
    context: Context,
    state: WatchedState<State>,
    /// Ring blocks kept for each open transaction.
    reserve: u64,
    /// Apart from the state's own, since every open transaction waits for this alone.
    batch_durable: Signal,
    scheduler: Scheduler,
}

impl Journal {
    pub fn new(context: &Context, scheduler: &Scheduler) -> Self {
        let layout = context.layout();
        let state = State {
            items: Vec::with_capacity(Self::longest_batch(layout) * BLOCK_SIZE),
            has_ready_item: false,
            begun: 0,
            durable: 0,
            newest: BatchId::default(),
            head: BatchId::default(),
            tail: BatchId::default(),
            open: vec![None; layout.transactions()],
            transactions_begun: 0,
        };
        Self {
            context: context.clone(),
            state: scheduler.watched_state(state),
            reserve: layout.transaction_ring_blocks() as u64,
            batch_durable: scheduler.signal(),
            scheduler: scheduler.clone(),
        }
    }

    /// In blocks. A transaction has one item waiting at most.
    pub fn longest_batch(layout: &Layout) -> usize {
        layout.transactions() * layout.transaction_ring_blocks() / 2
    }

    fn ring_blocks(&self) -> u64 {
        self.context.layout().ring_blocks()
    }

    fn update_gauge(&self) {
        // After a start that was forced past a gap, the tail may be laps behind.
        let used = self.state.read(State::used_blocks).min(self.ring_blocks());
        self.context.shared().gauges.journal_blocks.store(used, Relaxed);
    }

    /// Goes on from what a scan has found.
    pub fn resume(&self, tail: BatchId, head: BatchId) {
        invariant!(tail.end <= head.end, "the scan finds no batch before the tail");
        self.state.update(|state| (state.tail, state.head, state.newest) = (tail, head, head));
        self.update_gauge();
    }

    // For transactions, in the order in which they are called.

    /// Whether one more transaction fits.
    pub fn has_room(&self) -> bool {
        let needed = |it: &State| it.used_blocks() + (it.open().count() as u64 + 1) * self.reserve;
        let fits = self.state.read(needed) <= self.ring_blocks();
        if !fits {
            crossed!(RingFull);
        }
        fits
    }

    /// Whether a transaction is preparing, and is not held up at it.
    fn is_a_read_away(&self, open: &Open) -> bool {
        let is_preparing = open.progress == Progress::Preparing;
        if is_preparing && self.scheduler.has_come(open.began + PATIENCE) {
            crossed!(TransactionStalled);
            return false;
        }
        is_preparing
    }

    /// Whether a transaction is about to make its ready item durable.
    pub fn is_any_before_ready(&self) -> bool {
        let is_before = |it: &Open| it.progress == Progress::Prepared || self.is_a_read_away(it);
        self.state.read(|state| state.open().any(is_before))
    }

    pub fn begin(&self, transaction: usize) {
        invariant!(self.has_room(), "a transaction begins only if the ring has room for it");
        self.state.update(|state| {
            let (serial, progress) = (Serial(state.transactions_begun), Progress::Preparing);
            let began = self.scheduler.now();
            let open = Open { serial, progress, began, holds_tail_at: None, last_item: None };
            let was = state.open[transaction].replace(open);
            invariant!(was.is_none(), "a transaction ends before its number is used again");
            state.transactions_begun += 1;
        });
    }

    pub fn prepared(&self, transaction: usize) {
        self.state.update(|state| state.transaction(transaction).progress = Progress::Prepared);
    }

    /// Adds what `item` writes to the next batch. Recovery's items are of no open transaction.
    pub fn append(
        &self,
        transaction: usize,
        stage: Stage,
        item: impl FnOnce(&mut Vec<u8>),
    ) -> Ticket {
        self.state.update(|state| {
            let ticket = Ticket(state.begun + 1);
            if let Some(open) = &mut state.open[transaction] {
                open.holds_tail_at.get_or_insert(state.newest);
                open.last_item = Some((stage, ticket));
            }
            state.has_ready_item |= stage == Stage::Ready;
            item(&mut state.items);
            ticket
        })
    }

    pub fn is_durable(&self, ticket: Ticket) -> bool {
        self.batch_durable.watch();
        self.state.peek().durable >= ticket.0
    }

    /// The transaction is about to overwrite data.
    pub fn writing_in_place(&self, transaction: usize) {
        let ready = self.state.update(|state| {
            state.transaction(transaction).progress = Progress::WritingInPlace;
            state.transaction(transaction).last_item
        });
        invariant!(
            ready.is_none_or(|(_, ticket)| self.is_durable(ticket)),
            "data is written only once its ready item is durable"
        );
    }

    /// The transaction's entries are in the pages, and all its blocks are durable in place.
    pub fn end(&self, transaction: usize) {
        let last_item = self.state.update(|state| state.open[transaction].take()?.last_item);
        invariant!(
            last_item.map_or(self.context.checks().inline, |(stage, ticket)| {
                stage == Stage::Commit && self.is_durable(ticket)
            }),
            "a transaction ends only once its commit is durable"
        );
    }

    // For the task that writes batches.

    /// Commits alone wait for a transaction that is preparing. Its ready item is one read away,
    /// and can share their blocks and flushes.
    pub fn is_batch_due(&self) -> bool {
        self.state.read(|state| {
            let is_preparing = |open: &Open| self.is_a_read_away(open);
            !state.items.is_empty() && (state.has_ready_item || !state.open().any(is_preparing))
        })
    }

    /// Makes a batch of the items so far, and has `encode` copy them out.
    pub fn begin_batch(&self, encode: impl FnOnce(&Batch, &[u8])) -> Batch {
        let ring = self.ring_blocks();
        self.state.update(|state| {
            invariant!(state.begun == state.durable, "one batch is in flight at a time");
            let generation = self.context.array.generation();
            let batch = Batch::after(
                state.head,
                generation,
                state.items.len(),
                self.context.checks().checksum,
            );
            encode(&batch, &state.items);
            state.items.clear();
            (state.has_ready_item, state.newest) = (false, batch.id);
            state.begun += 1;
            // Recovery's room was kept by an earlier start, so it rests on what was read from disk.
            let is_recovery = state.open().next().is_none();
            invariant!(
                is_recovery || state.used_blocks() <= ring,
                "no batch overwrites a live one"
            );
            if batch.id.end / ring > batch.id.first / ring {
                reached!(JournalWrapped);
            }
            batch
        })
    }

    /// The batch in flight is durable.
    pub fn end_batch(&self) {
        self.state.update(|state| (state.durable, state.head) = (state.begun, state.newest));
        self.batch_durable.notify();
        self.update_gauge();
    }

    // For checkpoints.

    pub fn tail(&self) -> BatchId {
        self.state.read(|state| state.tail)
    }

    pub fn head(&self) -> BatchId {
        self.state.read(|state| state.head)
    }

    /// The last batch that a checkpoint begun now would cover.
    pub fn checkpointable(&self) -> BatchId {
        self.state.read(|state| {
            let held = state.open().filter_map(|open| open.holds_tail_at);
            let held = held.filter(|_| !planted!(CheckpointPastReady));
            held.fold(state.head, |a, b| std::cmp::min_by_key(a, b, |batch| batch.end))
        })
    }

    /// Whether a checkpoint begun now would move the tail.
    pub fn can_advance_tail(&self) -> bool {
        self.checkpointable() != self.tail()
    }

    /// Whether it would free half the ring.
    pub fn wants_checkpoint(&self) -> bool {
        let freed = self.checkpointable().end - self.state.read(|state| state.tail.end);
        let wanted = freed >= self.ring_blocks() / 2;
        if wanted {
            crossed!(RingHalfFull);
        }
        wanted
    }

    /// A root with this tail is durable, so the ring is free up to it.
    pub fn advance_tail(&self, tail: BatchId) {
        self.state.update(|state| {
            invariant!((state.tail.end..=state.head.end).contains(&tail.end), "tail follows head");
            invariant!(
                state.open().filter_map(|open| open.holds_tail_at).all(|it| it.end >= tail.end),
                "the tail passes no item of an open transaction"
            );
            state.tail = tail;
        });
        self.update_gauge();
    }

    // For whoever waits for writes to end.

    pub fn is_idle(&self) -> bool {
        self.state.read(|state| state.open().next().is_none())
    }

    pub fn now(&self) -> Serial {
        self.state.read(|state| Serial(state.transactions_begun))
    }

    /// Whether every transaction that had begun by then has ended.
    pub fn have_all_ended(&self, begun_by: Serial) -> bool {
        self.state.read(|state| state.open().all(|open| open.serial >= begun_by))
    }
}

#[cfg(test)]
mod tests;
