//! A fixed set of long-lived `async` tasks on one thread.
//!
//! Tasks are made once, at the start, so running them allocates nothing. Three things wake one: the
//! end of its own commands, a signal that its condition watches, and an announcement from any thread.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Waker};

use super::commands::Commands;
use super::queue::Queue;
use super::signal::{MAX_TASKS, Scheduler};
use super::task::Task;
use crate::array::Array;
use crate::units::MemberBlock;
use crate::{Command, IoError, Micros, Token};

/// Runs tasks, and carries their commands to and from the driver.
pub struct Executor {
    array: Arc<Array>,
    scheduler: Scheduler,
    commands: Rc<RefCell<Commands>>,
    /// `None` once it has ended.
    tasks: Vec<Option<Pin<Box<dyn Future<Output = ()>>>>>,
    announcements_seen: u64,
}

impl Executor {
    pub fn new(array: &Arc<Array>, queue: Queue) -> Self {
        let scheduler = Scheduler::default();
        let commands = Rc::new(RefCell::new(Commands::new(queue, &scheduler)));
        Self { array: array.clone(), scheduler, commands, tasks: Vec::new(), announcements_seen: 0 }
    }

    pub fn scheduler(&self) -> &Scheduler {
        &self.scheduler
    }

    /// Adds a task. Tasks that are woken together run in the order in which they were added.
    pub fn spawn<F: Future + 'static>(&mut self, body: impl FnOnce(Task) -> F) {
        let id = self.tasks.len();
        assert!(id < MAX_TASKS);
        self.commands.borrow_mut().add_task();
        let future = body(Task::new(id, &self.array, &self.scheduler, &self.commands));
        self.tasks.push(Some(Box::pin(async move { drop(future.await) })));
        self.scheduler.wake(id);
    }

    /// Whether the work is over: the first task has ended or the array has failed, and no command
    /// is queued or in flight.
    pub fn is_finished(&self) -> bool {
        let ended = matches!(self.tasks.first(), Some(None)) || self.array.lifecycle.has_failed();
        ended && self.is_quiet()
    }

    /// Whether no command is queued or in flight.
    pub fn is_quiet(&self) -> bool {
        self.commands.borrow().is_quiet()
    }

    /// Whether a read or write is in flight that begins at a block so chosen.
    pub fn has_in_flight(&self, chosen: &dyn Fn(MemberBlock) -> bool) -> bool {
        self.commands.borrow().has_in_flight(chosen)
    }

    /// Ends every task where it stands, which frees its buffers.
    pub fn clear(&mut self) {
        assert!(self.commands.borrow().is_quiet(), "no device has a task's buffer in hand");
        self.tasks.iter_mut().for_each(|task| *task = None);
    }

    /// Runs tasks until none can go on. Returns whether any ran.
    pub fn poll(&mut self, now: Micros) -> bool {
        self.scheduler.set_time(now);
        self.commands.borrow_mut().check_timeouts(&self.array, now);
        let mut worked = false;
        loop {
            let announcements = self.array.announcer.count();
            if std::mem::replace(&mut self.announcements_seen, announcements) != announcements {
                self.scheduler.wake_waiting();
            }
            if !self.scheduler.has_ready() {
                break;
            }
            worked = true;
            self.scheduler.take_ready().for_each(|id| self.run(id));
        }
        #[cfg(feature = "testing")]
        if !worked && crate::testing::audits_wakeups() {
            self.assert_no_wakeup_was_lost();
        }
        self.commands.borrow_mut().start_flushes();
        worked
    }

    fn run(&mut self, id: usize) {
        let mut context = Context::from_waker(Waker::noop());
        self.tasks[id].take_if(|task| task.as_mut().poll(&mut context).is_ready());
    }

    #[cfg(feature = "testing")]
    fn assert_no_wakeup_was_lost(&mut self) {
        for id in 0..self.tasks.len() {
            if self.scheduler.is_waiting(id) {
                let before = crate::testing::conditions_met();
                self.run(id);
                let moved =
                    crate::testing::conditions_met() != before || self.scheduler.has_ready();
                assert!(!moved, "task {id} could go on, and nothing had woken it");
            }
        }
    }

    pub fn issue(&mut self, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        self.commands.borrow_mut().issue(&self.array, accept);
    }

    pub fn complete(&mut self, token: Token, result: Result<(), IoError>) {
        let commands = &mut *self.commands.borrow_mut();
        if result == Err(IoError::Conflict) {
            self.array.met_conflict(commands.device_of(token));
        }
        commands.complete(token, result);
    }

    pub fn tokens(&self) -> usize {
        self.commands.borrow().tokens()
    }
}

/// All of [`Driven`](crate::Driven) but `poll`, for a type with a field `executor`.
macro_rules! forward_commands_to_executor {
    () => {
        fn issue(&mut self, accept: &mut dyn FnMut(&$crate::Command<'_>) -> bool) {
            self.executor.issue(accept);
        }

        fn complete(&mut self, token: $crate::Token, result: Result<(), $crate::IoError>) {
            self.executor.complete(token, result);
        }

        fn tokens(&self) -> usize {
            self.executor.tokens()
        }
    };
}
pub(crate) use forward_commands_to_executor;
