//! A lane: some shards of the array, with a journal of its own, run by one thread.
//!
//! Two kinds of thing are in here. *Parts* own state, do no waiting, and wake the tasks that wait
//! on them; `parts` lists them. *Flows* are `async` functions that use the parts and do the I/O. A
//! flow is interrupted only at an `await`, and no part stays borrowed across one.
//!
//! | folder | job | start at |
//! | --- | --- | --- |
//! | `write` | gather writes into transactions, and journal them | `steps` |
//! | `checksums` | keep pages in the cache, log their changes, and checkpoint them | `mod`, `checkpoint` |
//! | `repair` | reread, verify and rewrite what a port could not read | `read` |
//! | `recovery` | at a start, read the journal and finish what a crash interrupted | `scan`, `replay` |
//! | `background` | rebuild and scrub | `coordinator` |
//! | `mover` | the extra lane of a reshape or import; `survey` answers its questions | `pass` |
//!
//! `jobs` takes ports' requests in, `locks` has the row locks, and `lifecycle` leads the lane from its
//! start to its stop. `inline` has what inline checksums add to writes and to recovery.
//! `ShardLane::spawn_tasks` starts every flow.

mod any;
mod background;
mod checksums;
mod context;
mod inline;
mod jobs;
mod lifecycle;
mod locks;
mod mover;
mod parts;
mod recovery;
mod repair;
mod survey;
mod write;

use std::rc::Rc;
use std::sync::Arc;

pub use self::any::Lane;
use self::background::pass::WORKERS;
use self::background::throttle::Throttle;
use self::parts::Parts;
use self::repair::row_buffer::{self, RowBuffer};
use self::write::admit::Admission;
use self::write::discard::Discards;
use self::write::journal::Journal;
use self::write::transaction::Transaction;
use crate::array::Array;
use crate::buffer::Pool;
use crate::runtime::queue::Queue;
use crate::runtime::{Executor, forward_commands_to_executor};
use crate::{Driven, Micros, Refusal};

/// Member commands that a lane has in flight at most.
const TOKENS: usize = 1024;

/// A share of the stripes.
struct ShardLane {
    executor: Executor,
    parts: Rc<Parts>,
    stopped: bool,
}

/// The most checksum memory that a lane will take, and all that it could use, in bytes.
pub fn planned_memory(array: &Arc<Array>, number: usize) -> (u64, u64) {
    let budget = checksums::budget::of(&context::Context { array: array.clone(), number });
    (budget.limit_bytes, budget.wanted_bytes)
}

impl ShardLane {
    fn new(array: &Arc<Array>, number: usize) -> Self {
        let layout = &array.layout;
        let rows_in_flight = layout.transactions() * layout.transaction_rows();
        let mut queue = Queue::new(rows_in_flight * (layout.parities + 2), TOKENS);
        if let Some(detour) = &array.detour {
            queue = queue.in_chunks(detour.space.shift);
        }
        let executor = Executor::new(array, queue);
        let parts = Rc::new(Parts::new(array, number, executor.scheduler()));
        let mut lane = Self { executor, parts, stopped: false };
        if let Err(refusal) = lane.spawn_tasks() {
            array.lifecycle.fail(refusal);
        }
        lane
    }

    /// The lane ends when its first task does. The order of the others matters for speed alone:
    /// the journal's writer comes after the transactions, so that what they append in one round
    /// shares a batch.
    fn spawn_tasks(&mut self) -> Result<(), Refusal> {
        let (executor, lane) = (&mut self.executor, &self.parts);
        let (array, layout, scheduler) = (&lane.array, lane.layout(), executor.scheduler().clone());
        let (rows, longest_batch) = (layout.transaction_rows(), Journal::longest_batch(layout));
        let shards = lane.shards.iter().count();
        let pool = |blocks| Pool::new(&array.memory, blocks);
        let buffered_rows = row_buffer::MAX_ROWS.min(rows).min(256 / layout.width);

        let scratch = pool((2 * rows).max(2 * layout.width).max(longest_batch).max(shards))?;
        executor.spawn(|task| lifecycle::run(task, lane.clone(), scratch));
        executor.spawn(|task| checksums::load::answer_ports(task, lane.clone()));
        for _ in 0..(rows / 32).max(2) {
            let buffer = RowBuffer::new(array, buffered_rows)?;
            executor.spawn(|task| repair::read::run(task, lane.clone(), buffer));
        }
        if array.is_writable() {
            let scratch = pool(2)?;
            executor.spawn(|task| background::coordinator::run(task, lane.clone(), scratch));
            let throttle = Rc::new(Throttle::new(array, buffered_rows, &scheduler));
            for number in 0..WORKERS {
                let (buffer, throttle) = (RowBuffer::new(array, buffered_rows)?, throttle.clone());
                let lane = lane.clone();
                executor
                    .spawn(|task| background::worker::run(task, lane, number, buffer, throttle));
            }
            let discards = Rc::new(Discards::new(lane.shared().mailbox.capacity(), &scheduler));
            let erased = array.checks.inline.then(|| pool(rows)).transpose()?;
            executor
                .spawn(|task| write::discard::run(task, lane.clone(), discards.clone(), erased));
            let admission = Rc::new(Admission::new(lane, &discards, &scheduler));
            executor.spawn(|task| {
                write::starved::run(task, lane.clone(), admission.clone(), discards.clone())
            });
            for number in 0..layout.transactions() {
                let (transaction, admission) =
                    (Transaction::new(array, number)?, admission.clone());
                executor
                    .spawn(|task| write::steps::run(task, lane.clone(), admission, transaction));
            }
            let batch = pool(longest_batch)?;
            executor.spawn(|task| write::batches::run(task, lane.clone(), batch));
            let nodes = pool((2 * rows).max(shards))?;
            executor.spawn(|task| checksums::checkpoint::run(task, lane.clone(), nodes));
        }
        if array.border.is_some() || array.detour.is_some() {
            executor.spawn(|task| survey::run(task, lane.clone()));
        }
        let loaders = (rows / 2).clamp(2, 64);
        let pages = Rc::new(pool(loaders * checksums::load::LOADER_BLOCKS)?);
        for index in 0..loaders {
            executor.spawn(|task| checksums::load::run(task, lane.clone(), pages.clone(), index));
        }
        Ok(())
    }

    /// Fails whatever jobs are left. No command is in flight, so no member is using a host's memory.
    fn stop(&mut self) {
        self.executor.clear();
        self.parts.jobs.fail_all();
        let shared = self.parts.shared();
        shared.mailbox.fail_all();
        shared.milestones.update(|done| done.stopped = true);
        self.stopped = true;
    }
}

impl Driven for ShardLane {
    fn poll(&mut self, now: Micros) -> bool {
        if self.stopped {
            return false;
        }
        self.parts.jobs.receive(&self.parts.shared().mailbox);
        let mut worked = self.executor.poll(now);
        if let Some(detour) = &self.parts.array.detour {
            worked |= detour.check_in(self.parts.number, |it| self.executor.has_in_flight(it));
        }
        if self.executor.is_finished() {
            self.stop();
        }
        worked || self.stopped
    }

    forward_commands_to_executor!();
}
