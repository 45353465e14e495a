//! The threads that drive lanes: one for each reactor, made on first use, shared by all arrays.
//!
//! A thread starts on the app thread's reactor, and moves to its own only once a host has opened a
//! channel there, which shows that the reactor is polling. An application may block a reactor that
//! does no I/O, as bdevio does, and every write to a lane on it would hang.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use csraid_engine::{self as engine, Driven, Lane, Refusal};
use spdk::activity::Activity;
use spdk::poller::Poller;
use spdk::task::{self, oneshot};
use spdk::thread::{self, Thread};

use super::driver::{Driver, Part};
use super::member_table::MemberTable;

impl Part for Lane {
    #[inline]
    fn engine(&mut self) -> &mut impl Driven {
        self
    }
}

#[derive(Default)]
pub struct Workers {
    /// Each with the core that it is meant for.
    threads: RefCell<Vec<(u32, Thread)>>,
    /// Lanes go to cores round-robin, so that arrays with few lanes do not all share the first.
    next_core: Cell<usize>,
    /// The cores on which a host has opened a channel.
    polling: RefCell<Vec<u32>>,
}

impl Workers {
    /// A thread for each of `lanes`.
    pub fn assign(&self, lanes: usize) -> Result<Vec<Thread>, Refusal> {
        let cores = thread::cores();
        let first = self.next_core.replace((self.next_core.get() + lanes) % cores.len());
        (first..first + lanes).map(|index| self.on_core(cores[index % cores.len()])).collect()
    }

    fn on_core(&self, core: u32) -> Result<Thread, Refusal> {
        let mut threads = self.threads.borrow_mut();
        if let Some(&(_, thread)) = threads.iter().find(|(known, _)| *known == core) {
            return Ok(thread);
        }
        let place = thread::current_core().filter(|_| !self.polling.borrow().contains(&core));
        let Some(thread) = Thread::create(&format!("csraid_{core}"), place.unwrap_or(core)) else {
            refuse!(Failed, "SPDK could not make a thread on core {core}. Give it more memory.");
        };
        threads.push((core, thread));
        Ok(thread)
    }

    /// Notes that the reactor of `core` is polling, and moves its thread there.
    pub fn mark_polling(&self, core: u32) {
        if !self.polling.borrow().contains(&core) {
            self.polling.borrow_mut().push(core);
            let threads = self.threads.borrow();
            threads
                .iter()
                .filter(|(own, _)| *own == core)
                .for_each(|(_, thread)| thread.move_to(core));
        }
    }

    pub fn exit(&self) {
        self.threads.take().into_iter().for_each(|(_, thread)| thread.exit());
    }
}

/// The app thread's handle on a lane that a worker is polling.
pub struct LaneHandle {
    stop: oneshot::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

impl LaneHandle {
    pub fn start(
        on: Thread,
        array: &Arc<engine::Array>,
        index: usize,
        table: &Arc<MemberTable>,
    ) -> Self {
        let ((stop, stopping), (done, stopped)) = (oneshot::channel(), oneshot::channel());
        let (array, table) = (array.clone(), table.clone());
        on.send(move || {
            let lane = Driver::new(Lane::new(&array, index), &table);
            let poller = Poller::new(c"csraid_lane", Duration::ZERO, move || {
                let worked = lane.poll();
                lane.note_if_waiting(Activity::Load);
                worked
            });
            task::spawn(async move {
                _ = stopping.await;
                drop(poller);
                _ = done.send(());
            });
        });
        Self { stop, stopped }
    }

    /// Returns once the lane, its memory and its channels are gone.
    pub async fn stop(self) {
        _ = self.stop.send(());
        _ = self.stopped.await;
    }
}
