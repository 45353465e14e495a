//! The control: the one part of an array that writes superblocks and takes orders.
//!
//! | file | job |
//! | --- | --- |
//! | `start` | check a creation or an assembly, and set the array up in memory |
//! | `life` | start it, keep it, stop it |
//! | `labels` | write and audit the superblocks |
//! | `orders`, `join` | what operators ask; taking a device in |
//! | `status` | say how it is |

mod join;
mod labels;
mod life;
mod orders;
mod start;
mod status;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use uuid::Uuid;

use crate::array::{Array, Phase};
use crate::buffer::Pool;
use crate::format::superblock::{Standing, Superblock};
use crate::runtime::Executor;
use crate::runtime::queue::Queue;
use crate::{
    Command, DeviceId, Driven, Event, IoError, Micros, Order, Refusal, RefusalKind, Token,
};

/// Member commands that the control has in flight at most.
const TOKENS: usize = 128;

/// What the control's tasks share.
struct State {
    array: Arc<Array>,
    /// As last written, but for the members, which the array's roster holds.
    superblock: RefCell<Superblock>,
    /// The superblock has changed in something other than the membership.
    unwritten: Cell<bool>,
    /// Writes of the superblocks begun, and made durable.
    writes_begun: Cell<u64>,
    writes_ended: Cell<u64>,
    orders: RefCell<VecDeque<(u64, Order)>>,
    /// The ticket of the order being carried out.
    current: Cell<Option<u64>>,
    random: Cell<u128>,
    stop_wanted: Cell<bool>,
    done: Cell<bool>,
}

impl State {
    /// Never zero. Distinct starts have distinct entropy, which this only spreads out.
    fn random(&self) -> u64 {
        next_random(&self.random)
    }

    fn new_uuid(&self) -> Uuid {
        new_uuid(&self.random)
    }
}

fn next_random(state: &Cell<u128>) -> u64 {
    const MULTIPLIER: u128 = 0x2360_ed05_1fc6_5da4_4385_df64_9fcc_f645;
    let next = state.get().wrapping_mul(MULTIPLIER).wrapping_add(MULTIPLIER >> 64 | 1);
    state.set(next);
    let mixed = (next ^ next >> 64).wrapping_mul(MULTIPLIER);
    (mixed >> 64) as u64 | 1
}

fn new_uuid(state: &Cell<u128>) -> Uuid {
    let bits = u128::from(next_random(state)) << 64 | u128::from(next_random(state));
    uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
}

/// Superblocks, membership and orders. There is one for each array.
pub struct Control {
    executor: Executor,
    state: Rc<State>,
    failure_told: bool,
}

impl Control {
    fn new(array: Arc<Array>, superblock: Superblock, random: Cell<u128>) -> Result<Self, Refusal> {
        let width = array.layout.width;
        let labels = Pool::new(&array.memory, 2 * width + 2)?;
        let scratch = Pool::new(&array.memory, 2)?;
        let mut executor = Executor::new(&array, Queue::new(2 * width, TOKENS));
        let state = Rc::new(State {
            array,
            superblock: RefCell::new(superblock),
            unwritten: Cell::new(false),
            writes_begun: Cell::new(0),
            writes_ended: Cell::new(0),
            orders: RefCell::default(),
            current: Cell::new(None),
            random,
            stop_wanted: Cell::new(false),
            done: Cell::new(false),
        });
        executor.spawn(|task| life::run(task, state.clone(), scratch));
        executor.spawn(|task| labels::run(task, state.clone(), labels));
        Ok(Self { executor, state, failure_told: false })
    }

    pub fn array(&self) -> &Arc<Array> {
        &self.state.array
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.state.array.notices().events.pop_front()
    }

    /// Orders are carried out one at a time, once the array has started.
    pub fn order(&mut self, ticket: u64, order: Order) {
        self.state.orders.borrow_mut().push_back((ticket, order));
        self.executor.runtime.nudge();
        if self.state.array.phase() == Phase::Stopped {
            self.refuse_orders();
        }
    }

    /// The device was hot-removed.
    pub fn removed(&mut self, device: DeviceId) {
        let array = &self.state.array;
        array.dismiss_guest(device);
        if array.phase() != Phase::Stopped {
            array.lose(device, Standing::Absent);
        }
    }

    /// Stops cleanly; `Event::Stopped` follows. Requests that arrive later fail.
    pub fn stop(&mut self) {
        self.state.stop_wanted.set(true);
        self.executor.runtime.nudge();
    }

    fn refuse_orders(&self) {
        let state = &self.state;
        let waiting = state.orders.take().into_iter().map(|(ticket, _)| ticket);
        for ticket in state.current.take().into_iter().chain(waiting) {
            let message = format!("{:?} is not running; assemble it first", state.array.name());
            let result = Err(Refusal::new(RefusalKind::Failed, message));
            state.array.emit(Event::Answer { ticket, result });
        }
    }
}

impl Driven for Control {
    fn poll(&mut self, now: Micros) -> bool {
        let array = self.state.array.clone();
        if array.phase() == Phase::Stopped {
            return false;
        }
        array.renew_log_allowance(now);
        let failed = array.has_failed();
        let mut worked = self.executor.poll(now);
        if failed && !std::mem::replace(&mut self.failure_told, true) {
            let failure = array.notices().failure.clone();
            failure.into_iter().for_each(|cause| array.emit(Event::Failed(cause)));
            worked = true;
        }
        let ending = (failed || self.state.done.get()) && self.executor.is_quiet();
        // A port's read of a member that hangs ends only by a reset, which is asked for from here.
        if ending && array.posts.iter().all(|post| post.report().stopped) && array.ports_are_quiet()
        {
            self.executor.clear();
            self.refuse_orders();
            array.enter(Phase::Stopped);
            array.emit(Event::Stopped);
            worked = true;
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
