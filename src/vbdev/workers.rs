//! The threads that drive lanes: one for each reactor, made on first use, shared by all arrays.
//!
//! A thread stays beside the app thread until a host opens a channel on its own reactor. That shows
//! that the reactor polls: an application may block one that does no I/O, as bdevio does, and every
//! write to a lane there would hang.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;

use csraid_engine::{self as engine, Driven, Lane, Refusal};
use spdk::poller::Poller;
use spdk::task::{self, oneshot};
use spdk::thread::{self, Thread};

use super::driver::{Driver, Part, Table};
use super::registry;

impl Part for Lane {
    #[inline]
    fn engine(&mut self) -> &mut impl Driven {
        self
    }
}

#[derive(Default)]
pub struct Workers {
    /// By core.
    threads: RefCell<Vec<(u32, Thread)>>,
    /// Arrays take the cores in turn, so that those with few lanes do not all share the first.
    turn: Cell<usize>,
    /// The cores on which a host has opened a channel.
    proven: RefCell<Vec<u32>>,
}

/// A host is opening a channel on this thread.
pub fn note_host() {
    if let Some(core) = thread::current_core() {
        Thread::app().send(move || registry().workers.prove(core));
    }
}

impl Workers {
    /// A thread for each of `lanes`.
    pub fn assign(&self, lanes: usize) -> Result<Vec<Thread>, Refusal> {
        let cores = thread::cores();
        let first = self.turn.replace((self.turn.get() + lanes) % cores.len());
        (first..first + lanes).map(|turn| self.on_core(cores[turn % cores.len()])).collect()
    }

    fn on_core(&self, core: u32) -> Result<Thread, Refusal> {
        let mut threads = self.threads.borrow_mut();
        if let Some(&(_, thread)) = threads.iter().find(|(known, _)| *known == core) {
            return Ok(thread);
        }
        let place = thread::current_core().filter(|_| !self.proven.borrow().contains(&core));
        let Some(thread) = Thread::create(&format!("csraid_{core}"), place.unwrap_or(core)) else {
            refuse!(Failed, "SPDK could not make a thread on core {core}. Give it more memory.");
        };
        threads.push((core, thread));
        Ok(thread)
    }

    fn prove(&self, core: u32) {
        if !self.proven.borrow().contains(&core) {
            self.proven.borrow_mut().push(core);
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

/// A lane that is being driven.
pub struct LaneHandle {
    stop: oneshot::Sender<()>,
    stopped: oneshot::Receiver<()>,
}

impl LaneHandle {
    pub fn start(on: Thread, array: &Arc<engine::Array>, index: usize, table: &Arc<Table>) -> Self {
        let ((stop, stopping), (done, stopped)) = (oneshot::channel(), oneshot::channel());
        let (array, table) = (array.clone(), table.clone());
        on.send(move || {
            let lane = Driver::new(Lane::new(&array, index), &table);
            let poller = Poller::new(c"csraid_lane", Duration::ZERO, move || lane.poll());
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
