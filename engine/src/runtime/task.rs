//! A fixed set of long-lived `async` tasks on one thread.
//!
//! Tasks are made once, at start, so running them allocates nothing. There are no wakers: a task
//! waits for its own commands, for a condition that is tested again whenever anything else has
//! moved, or until another task wakes it by number.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::queue::{Header, Queue};
use crate::array::Array;
use crate::buffer::Buf;
use crate::units::{Devices, MemberBlock, bits};
use crate::{Command, DeviceId, IoError, MAX_DEVICES, Micros, Op, Token};

const MAX_TASKS: usize = 128;
/// Only tasks numbered below this may flush.
const FLUSHING_TASKS: usize = 64;

/// A command that failed.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub command: Header,
    pub error: IoError,
}

#[derive(Default)]
struct Waits {
    outstanding: u32,
    /// Devices written to since this task last flushed.
    written: Devices,
    failures: Vec<Failure>,
}

/// Flushes are shared. One that is already in flight may have missed a task's writes, so the
/// task joins the next, and a device has one in flight at most.
struct Flushes {
    wanted: Devices,
    flying: Devices,
    /// For each device, the tasks that wait for its next flush and for its current one.
    next: [u64; MAX_DEVICES],
    current: [u64; MAX_DEVICES],
}

/// What the tasks of one executor share.
pub struct Runtime {
    pub array: Arc<Array>,
    queue: RefCell<Queue>,
    waits: RefCell<Vec<Waits>>,
    flushes: RefCell<Flushes>,
    ready: Cell<u128>,
    watching: Cell<u128>,
    moved: Cell<bool>,
    now: Cell<Micros>,
    alarm: Cell<Micros>,
}

impl Runtime {
    pub fn now(&self) -> Micros {
        self.now.get()
    }

    /// Has every condition tested again.
    pub fn nudge(&self) {
        self.moved.set(true);
    }

    pub fn wake(&self, task: usize) {
        self.ready.set(self.ready.get() | 1 << task);
    }

    /// Whether `time` has come. If not, conditions are tested again when it does.
    pub fn reached(&self, time: Micros) -> bool {
        if time > self.now() {
            self.alarm.set(self.alarm.get().min(time));
        }
        time <= self.now()
    }

    fn settle(&self, command: Header, result: Result<(), IoError>) {
        let mut waits = self.waits.borrow_mut();
        let mut tell = |task: usize| {
            let waits = &mut waits[task];
            if let Err(error) = result {
                waits.failures.push(Failure { command, error });
            }
            waits.outstanding -= 1;
            if waits.outstanding == 0 {
                self.wake(task);
            }
        };
        if command.op == Op::Flush {
            let mut flushes = self.flushes.borrow_mut();
            flushes.flying &= !command.device.bit();
            bits(flushes.current[usize::from(command.device.0)]).for_each(tell);
        } else {
            tell(command.owner as usize);
        }
    }

    fn start_flushes(&self) {
        let flushes = &mut *self.flushes.borrow_mut();
        let due = flushes.wanted & !flushes.flying;
        flushes.wanted &= !due;
        flushes.flying |= due;
        for device in DeviceId::each(due) {
            let index = usize::from(device.0);
            flushes.current[index] = std::mem::take(&mut flushes.next[index]);
            let header = Header { owner: 0, device, op: Op::Flush, at: MemberBlock(0), blocks: 0 };
            self.queue.borrow_mut().push(header);
        }
    }
}

/// A task's handle on its runtime.
#[derive(Clone)]
pub struct Task {
    pub runtime: Rc<Runtime>,
    pub id: usize,
}

impl Task {
    pub fn array(&self) -> &Array {
        &self.runtime.array
    }

    /// Queues one block. Nothing goes out until the task waits.
    pub fn push(&self, op: Op, device: DeviceId, at: MemberBlock, buf: Buf) {
        let header = Header { owner: self.id as u32, device, op, at, blocks: 1 };
        if self.runtime.queue.borrow_mut().push_block(header, buf) {
            let waits = &mut self.runtime.waits.borrow_mut()[self.id];
            if waits.outstanding == 0 {
                waits.failures.clear();
            }
            waits.outstanding += 1;
            if op != Op::Read {
                waits.written |= device.bit();
            }
        }
    }

    /// Joins the next flush of each of `devices`.
    pub(super) fn push_flushes(&self, devices: Devices) {
        assert!(self.id < FLUSHING_TASKS);
        let mut flushes = self.runtime.flushes.borrow_mut();
        flushes.wanted |= devices;
        bits(devices).for_each(|device| flushes.next[device] |= 1 << self.id);
        self.runtime.waits.borrow_mut()[self.id].outstanding += devices.count_ones();
    }

    pub(super) fn take_written(&self) -> Devices {
        std::mem::take(&mut self.runtime.waits.borrow_mut()[self.id].written)
    }

    /// Waits for everything queued. The failures are then those of these commands alone.
    pub async fn finish(&self) {
        {
            let waits = &mut self.runtime.waits.borrow_mut()[self.id];
            if waits.outstanding == 0 {
                waits.failures.clear();
            }
        }
        self.drain().await;
    }

    pub(super) async fn drain(&self) {
        poll_fn(|_| match self.runtime.waits.borrow()[self.id].outstanding {
            0 => Poll::Ready(()),
            _ => Poll::Pending,
        })
        .await;
        self.runtime.nudge();
    }

    pub fn failures<T>(&self, look: impl FnOnce(&[Failure]) -> T) -> T {
        look(&self.runtime.waits.borrow()[self.id].failures)
    }

    /// Waits until `condition` gives something.
    pub async fn wait_for<T>(&self, mut condition: impl FnMut() -> Option<T>) -> T {
        let runtime = &self.runtime;
        let value = poll_fn(|_| {
            condition().map_or_else(
                || {
                    runtime.watching.set(runtime.watching.get() | 1 << self.id);
                    Poll::Pending
                },
                Poll::Ready,
            )
        })
        .await;
        runtime.nudge();
        value
    }

    /// Waits until `condition` gives something, testing it only when woken by number.
    pub async fn sleep_for<T>(&self, mut condition: impl FnMut() -> Option<T>) -> T {
        poll_fn(|_| condition().map_or(Poll::Pending, Poll::Ready)).await
    }
}

/// Runs tasks, and carries their commands to and from the driver.
pub struct Executor {
    pub runtime: Rc<Runtime>,
    tasks: Vec<Option<Pin<Box<dyn Future<Output = ()>>>>>,
    version: u64,
}

impl Executor {
    pub fn new(array: &Arc<Array>, queue: Queue) -> Self {
        let flushes =
            Flushes { wanted: 0, flying: 0, next: [0; MAX_DEVICES], current: [0; MAX_DEVICES] };
        let runtime = Runtime {
            array: array.clone(),
            queue: RefCell::new(queue),
            waits: RefCell::default(),
            flushes: RefCell::new(flushes),
            ready: Cell::new(0),
            watching: Cell::new(0),
            moved: Cell::new(false),
            now: Cell::new(0),
            alarm: Cell::new(Micros::MAX),
        };
        Self { runtime: Rc::new(runtime), tasks: Vec::new(), version: 0 }
    }

    /// Adds a task. Ready tasks run in the order in which they were added.
    pub fn spawn<F: Future + 'static>(&mut self, body: impl FnOnce(Task) -> F) {
        let id = self.tasks.len();
        assert!(id < MAX_TASKS);
        self.runtime.waits.borrow_mut().push(Waits::default());
        let future = body(Task { runtime: self.runtime.clone(), id });
        self.tasks.push(Some(Box::pin(async move { drop(future.await) })));
        self.runtime.wake(id);
    }

    /// Whether no command is queued or in flight.
    pub fn is_quiet(&self) -> bool {
        self.runtime.waits.borrow().iter().all(|waits| waits.outstanding == 0)
    }

    /// Ends every task where it stands. The executor must be quiet.
    pub fn clear(&mut self) {
        self.tasks.iter_mut().for_each(|task| *task = None);
    }

    pub fn poll(&mut self, now: Micros) -> bool {
        let runtime = &*self.runtime;
        runtime.now.set(now);
        runtime.queue.borrow_mut().check_timeouts(&runtime.array, now);
        let version = runtime.array.version();
        if version != self.version || now >= runtime.alarm.get() {
            self.version = version;
            runtime.alarm.set(Micros::MAX);
            runtime.nudge();
        }
        let mut context = Context::from_waker(Waker::noop());
        let mut worked = false;
        loop {
            let watchers = if runtime.moved.take() { runtime.watching.take() } else { 0 };
            let mut due = runtime.ready.take() | watchers;
            if due == 0 {
                break;
            }
            worked = true;
            while due != 0 {
                let slot = &mut self.tasks[due.trailing_zeros() as usize];
                due &= due - 1;
                if slot.as_mut().is_some_and(|task| task.as_mut().poll(&mut context).is_ready()) {
                    *slot = None;
                    runtime.nudge();
                }
            }
        }
        runtime.start_flushes();
        worked
    }

    pub fn issue(&mut self, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        let runtime = &*self.runtime;
        let refused = |command| {
            runtime.settle(command, Err(IoError::Gone));
            runtime.nudge();
        };
        runtime.queue.borrow_mut().issue(&runtime.array, accept, refused);
    }

    pub fn complete(&mut self, token: Token, result: Result<(), IoError>) {
        let command = self.runtime.queue.borrow_mut().complete(token, result);
        if let Some(command) = command {
            self.runtime.settle(command, result);
        }
    }

    pub fn tokens(&self) -> usize {
        self.runtime.queue.borrow().tokens()
    }
}
