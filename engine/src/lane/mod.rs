//! A lane: a share of the stripes, with a journal and an index of its own, run by one thread.
//!
//! Its tasks share [`State`] through cells, and never hold a borrow across an `await`.
//!
//! | file | job |
//! | --- | --- |
//! | `jobs`, `admit` | take requests from ports, and gather their rows into transactions |
//! | `write`, `prepare` | what happens on a write; working out the new parity |
//! | `journal`, `checkpoint` | write records; write pages and roots, and free the journal |
//! | `pages`, `nodes` | keep pages in the cache; read them and index blocks from their copies |
//! | `reread`, `window` | the careful read; verifying and repairing rows |
//! | `scan`, `recover`, `resolve` | read the journal at a start; replay it; settle cut writes |
//! | `sweep` | rebuild and scrub |

mod admit;
mod checkpoint;
mod jobs;
mod journal;
mod locks;
mod nodes;
mod pages;
mod prepare;
mod recover;
mod reread;
mod resolve;
mod scan;
mod sweep;
mod window;
mod write;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use self::admit::Transaction;
use self::checkpoint::Checkpoints;
use self::jobs::Jobs;
use self::journal::Journal;
use self::locks::Locks;
use self::pages::Pages;
use self::sweep::Sweep;
use self::window::Window;
use crate::array::{Array, LanePost, Phase};
use crate::buffer::Pool;
use crate::checksums::{Cache, Index};
use crate::format::layout::Layout;
use crate::format::root::Root;
use crate::runtime::queue::Queue;
use crate::runtime::{Executor, Halt, Runtime, Task};
use crate::units::Row;
use crate::{Block, Command, Driven, IoError, Micros, Refusal, RequestError, Token};

/// Member commands that a lane has in flight at most.
const TOKENS: usize = 1024;

/// What a lane's tasks share.
struct State {
    array: Arc<Array>,
    number: usize,
    runtime: Rc<Runtime>,
    /// The rows of the array that the index covers.
    rows: Cell<u64>,
    jobs: RefCell<Jobs>,
    locks: RefCell<Locks>,
    journal: RefCell<Journal>,
    pages: RefCell<Pages>,
    index: RefCell<Index>,
    /// The last durable root, but for the marks of rebuild and scrub, which run ahead of it.
    root: RefCell<Root>,
    checkpoints: Checkpoints,
    sweep: RefCell<Sweep>,
    /// On a read-only start: the blocks that recovery would have written, by row and column.
    overlay: RefCell<BTreeMap<(Row, usize), Box<Block>>>,
    /// Something has happened that may let a waiting write in.
    may_admit: Cell<bool>,
    /// Transactions that have not yet got their ready item out.
    preparing: Cell<usize>,
    /// The lane takes no more jobs.
    closed: Cell<bool>,
    done: Cell<bool>,
}

impl State {
    fn layout(&self) -> &Layout {
        &self.array.layout
    }

    fn post(&self) -> &LanePost {
        &self.array.posts[self.number]
    }

    fn cache(&self) -> &Cache {
        self.post().cache.get().expect("the scan made the cache")
    }

    fn is_writable(&self) -> bool {
        !self.array.options.read_only
    }
}

/// A share of the stripes. Make it on the thread that is to drive it.
pub struct Lane {
    executor: Executor,
    state: Rc<State>,
    stopped: bool,
}

impl Lane {
    /// If memory runs out, the control reports `Event::Failed`.
    pub fn new(array: &Arc<Array>, number: usize) -> Self {
        let layout = &array.layout;
        let rows_in_flight = layout.transactions() * layout.transaction_rows();
        let queue = Queue::new(rows_in_flight * (layout.parities + 2), TOKENS);
        let executor = Executor::new(array, queue);
        let pages = layout.lane_pages(number, array.rows());
        let state = Rc::new(State {
            array: array.clone(),
            number,
            runtime: executor.runtime.clone(),
            rows: Cell::new(array.rows()),
            jobs: RefCell::new(Jobs::new(array.posts[number].mailbox.capacity())),
            locks: RefCell::new(Locks::new(rows_in_flight + 2 * layout.transaction_rows())),
            journal: RefCell::new(Journal::new(layout)),
            pages: RefCell::default(),
            index: RefCell::new(Index::new(pages, layout.geometry.shape.fanout as usize)),
            root: RefCell::new(Root::empty()),
            checkpoints: Checkpoints::default(),
            sweep: RefCell::default(),
            overlay: RefCell::default(),
            may_admit: Cell::new(false),
            preparing: Cell::new(0),
            closed: Cell::new(false),
            done: Cell::new(false),
        });
        let mut lane = Self { executor, state, stopped: false };
        if let Err(refusal) = lane.spawn_tasks() {
            array.fail(refusal);
        }
        lane
    }

    /// The order matters for speed alone: the journal comes after the transactions, so that what
    /// they append in one round shares a record.
    fn spawn_tasks(&mut self) -> Result<(), Refusal> {
        let (executor, state) = (&mut self.executor, &self.state);
        let (array, layout) = (&state.array, state.layout());
        let rows = layout.transaction_rows();
        let pool = |blocks| Pool::new(&array.memory, blocks);
        let window = || Window::new(array, window::MAX_ROWS.min(rows).min(256 / layout.width));

        let scratch = pool((2 * rows).max(2 * layout.width).max(Journal::longest_batch(layout)))?;
        executor.spawn(|task| live(task, state.clone(), scratch));
        executor.spawn(|task| jobs::serve_fetches(task, state.clone()));
        for _ in 0..(rows / 32).max(2) {
            let window = window()?;
            executor.spawn(|task| reread::run(task, state.clone(), window));
        }
        if state.is_writable() {
            let scratch = pool(1)?;
            executor.spawn(|task| sweep::direct(task, state.clone(), scratch));
            for worker in 0..sweep::WORKERS {
                let window = window()?;
                executor.spawn(|task| sweep::work(task, state.clone(), worker, window));
            }
            for number in 0..layout.transactions() {
                let transaction = Transaction::new(array, number)?;
                executor.spawn(|task| write::run(task, state.clone(), transaction));
            }
            let records = pool(Journal::longest_batch(layout))?;
            executor.spawn(|task| journal::run(task, state.clone(), records));
            let nodes = pool(2 * rows)?;
            executor.spawn(|task| checkpoint::run(task, state.clone(), nodes));
        }
        let loaders = Rc::new(pool((rows / 2).clamp(2, 64))?);
        for index in 0..loaders.len() {
            executor.spawn(|task| pages::load(task, state.clone(), loaders.clone(), index));
        }
        Ok(())
    }

    /// Fails whatever is left. No member has any host's memory in hand by now.
    fn wind_up(&mut self) {
        self.executor.clear();
        self.state.jobs.borrow_mut().fail_all();
        while let Some(job) = self.state.post().mailbox.pop() {
            job.answer(Err(RequestError::Failed));
        }
        self.stopped = true;
        self.state.post().report().stopped = true;
        self.state.array.announce();
    }
}

/// A lane's life, from its start to a clean stop.
async fn live(task: Task, lane: Rc<State>, scratch: Pool) -> Result<(), Halt> {
    let array = &lane.array;
    let found = scan::run(&task, &lane, &scratch).await?;
    lane.post().report().scanned = true;
    array.announce();

    task.until(|| array.phase() >= Phase::Recovering).await?;
    let recovery = recover::run(&task, &lane, &scratch, found).await?;
    drop(scratch);
    lane.post().report().recovery = Some(recovery);

    let mut version = 0;
    while array.phase() < Phase::Stopping {
        let rows = array.orders().rows;
        if rows != lane.post().report().rows {
            lane.index.borrow_mut().grow(lane.layout().lane_pages(lane.number, rows));
            lane.rows.set(rows);
            lane.post().report().rows = rows;
            array.announce();
        }
        task.until(|| array.version() != version || array.phase() >= Phase::Stopping).await?;
        version = array.version();
    }

    task.until(|| lane.jobs.borrow().is_empty() && lane.is_at_rest()).await?;
    lane.closed.set(true);
    if lane.is_writable() {
        lane.checkpoint_fully(&task).await?;
    }
    lane.done.set(true);
    Ok(())
}

impl State {
    fn is_at_rest(&self) -> bool {
        self.journal.borrow().open_transactions() == 0 && !self.sweep.borrow().is_active()
    }
}

impl Driven for Lane {
    fn poll(&mut self, now: Micros) -> bool {
        if self.stopped {
            return false;
        }
        let failed = self.state.array.has_failed();
        if !self.state.closed.get() {
            self.state.take_jobs();
        }
        let worked = self.executor.poll(now);
        if (failed || self.state.done.get()) && self.executor.is_quiet() {
            self.wind_up();
            return true;
        }
        worked
    }

    fn issue(&mut self, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        self.executor.issue(accept);
    }

    fn complete(&mut self, token: Token, result: Result<(), IoError>) {
        self.executor.complete(token, result);
    }

    fn tokens(&self) -> usize {
        self.executor.tokens()
    }
}
