//! One SPDK thread's I/O to all the files, from its submission to its completion.
//!
//! - A request keeps its slot, whose number is the tag of its calls, until it completes. So it
//!   completes only when the kernel is done with its memory, even in a reset.
//! - Calls gather in the ring between two polls, and go to the kernel together.
//! - Slots are reused, so a steady load allocates nothing.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use spdk::activity::{self, Activity};
use spdk::clock;
use spdk::io::{Io, Status};
use spdk::log::{self, Level};
use spdk::per_thread::{PerThread, Shared};
use spdk::poller::Poller;

use super::call::{Action, Ended};
use super::disk::Disk;
use super::gate::Gate;
use super::pool::Inbox;
use super::request::{Next, Request};
use super::ring::Ring;
use super::transfer::Transfer;

/// How many resets have begun, on any file. A queue looks at its requests when this changes.
static RESETS: AtomicU64 = AtomicU64::new(0);

/// Has every queue end early what it can of a file's requests, until `resetting` is cleared.
pub fn begin_reset(disk: &Disk) {
    disk.state.resetting.store(true, Ordering::Relaxed);
    RESETS.fetch_add(1, Ordering::Release);
    disk.pool.cancel();
}

#[derive(Default)]
struct Slot {
    request: Option<Request>,
    transfer: Transfer,
    /// Which of the gates is its drive's.
    gate: usize,
    /// Its call counts in that gate's `in_flight`.
    holds_gate: bool,
    /// Its call went to a thread, and not to the ring.
    blocking: bool,
}

#[derive(Default)]
struct State {
    slots: Vec<Slot>,
    free: Vec<u32>,
    /// Made when the first file that wants it gets a channel here.
    ring: Option<Ring>,
    inbox: Arc<Inbox>,
    gates: Vec<Gate>,
    /// The requests that wait for a sync.
    waiting: Vec<u32>,
    ended: Vec<Ended>,
    /// To be completed once this is no longer borrowed, since a host's callback may submit more.
    finished: VecDeque<(Io, Status)>,
    resets_seen: u64,
}

struct Queue {
    state: Rc<RefCell<State>>,
    _poller: Poller,
}

/// One file's way into the queue of the thread that made it.
pub struct Channel {
    pub disk: Rc<Disk>,
    queue: Shared<Queue>,
    gate: usize,
}

fn warn_of_ring(error: &std::io::Error) {
    let message = format!("io_uring failed on this thread, which now uses threads: {error}");
    log::write(Level::Warning, "csraid_file", &message);
}

impl Channel {
    pub fn open(disk: &Disk) -> Self {
        static QUEUES: PerThread<Queue> = PerThread::new();
        let queue = QUEUES.get_or_init(|| {
            let state = Rc::<RefCell<State>>::default();
            let polled = state.clone();
            let _poller = Poller::new(c"csraid_file", Duration::ZERO, move || poll(&polled));
            Queue { state, _poller }
        });
        let mut state = queue.state.borrow_mut();
        if disk.uses_ring && state.ring.is_none() {
            state.ring = Ring::new().inspect_err(warn_of_ring).ok();
        }
        let gate =
            state.gates.iter().position(|gate| gate.drive == disk.drive).unwrap_or_else(|| {
                state.gates.push(Gate::new(disk.drive));
                state.gates.len() - 1
            });
        drop(state);
        Self { disk: Rc::new(disk.clone()), queue, gate }
    }

    /// The I/O completes from a later poll.
    #[inline]
    pub fn submit(&self, io: Io) {
        let state = &mut *self.queue.state.borrow_mut();
        let tag = state.free.pop().unwrap_or_else(|| {
            state.slots.push(Slot::default());
            state.slots.len() as u32 - 1
        });
        let slot = &mut state.slots[tag as usize];
        (slot.request, slot.gate) = (Some(Request::new(io, self.disk.clone())), self.gate);
        state.step(tag, |request, transfer, _| request.begin(transfer));
    }
}

fn poll(state: &RefCell<State>) -> bool {
    let worked = state.borrow_mut().advance();
    // Counted first, so that I/O which finishes as it is submitted cannot keep the poll going.
    let due = state.borrow().finished.len();
    let next = || state.borrow_mut().finished.pop_front();
    std::iter::from_fn(next).take(due).for_each(|(io, status)| io.complete(status));
    worked || due > 0
}

impl State {
    /// Submits the calls that have gathered, and takes the results that have come. Returns whether
    /// there were any of either.
    fn advance(&mut self) -> bool {
        if self.free.len() == self.slots.len() {
            return false;
        }
        activity::note(Activity::Housekeeping);
        let resets = RESETS.load(Ordering::Acquire);
        if std::mem::replace(&mut self.resets_seen, resets) != resets {
            self.cancel_for_resets();
        }
        let submitted = self.submit_ring();
        if let Some(ring) = &mut self.ring {
            ring.reap(&mut self.ended);
        }
        self.inbox.reap(&mut self.ended);
        let results = self.ended.len();
        for at in 0..results {
            let Ended { tag, result } = self.ended[at];
            let blocking = self.slots[tag as usize].blocking;
            self.step(tag, |request, transfer, _| request.advance(transfer, result, blocking));
        }
        self.ended.clear();
        if !self.waiting.is_empty() {
            // Results bring their hosts' next writes, which a sync that began now would just miss.
            self.look_for_syncs(results == 0);
        }
        submitted || results > 0
    }

    fn look_for_syncs(&mut self, is_quiet: bool) {
        let (now, count) = (clock::now(), self.waiting.len());
        // Those that wait on are pushed again.
        for at in 0..count {
            self.step(self.waiting[at], |request, transfer, gate| {
                request.look_for_sync(transfer, || gate.admits(now, is_quiet))
            });
        }
        self.waiting.drain(..count);
        self.gates.iter_mut().for_each(Gate::end_poll);
    }

    fn submit_ring(&mut self) -> bool {
        let mut refused = Vec::new();
        let Some(ring) = &mut self.ring else { return false };
        let submitted = ring.submit(&mut refused).inspect_err(warn_of_ring);
        for tag in refused {
            self.step(tag, |request, transfer, _| Next::BlockingCall(request.call(transfer)));
        }
        submitted.unwrap_or(true)
    }

    #[cold]
    fn cancel_for_resets(&mut self) {
        let Some(ring) = &mut self.ring else { return };
        for (tag, slot) in (0..).zip(&self.slots) {
            if !slot.blocking && slot.request.as_ref().is_some_and(Request::is_to_be_cancelled) {
                ring.cancel(tag);
            }
        }
    }

    /// Asks a request that has no call in flight what comes next, and does that.
    #[inline]
    fn step(&mut self, tag: u32, ask: impl FnOnce(&mut Request, &mut Transfer, &mut Gate) -> Next) {
        let slot = &mut self.slots[tag as usize];
        let gate = &mut self.gates[slot.gate];
        gate.in_flight -= u32::from(std::mem::take(&mut slot.holds_gate));
        let request = slot.request.as_mut().expect("a call ends once");
        let (call, ring) = match ask(request, &mut slot.transfer, gate) {
            Next::Call(call) => (call, self.ring.as_mut().filter(|_| request.disk.uses_ring)),
            Next::BlockingCall(call) => (call, None),
            Next::Wait => return self.waiting.push(tag),
            Next::Complete(status) => {
                self.finished.extend(slot.request.take().map(|request| (request.io, status)));
                return self.free.push(tag);
            }
        };
        slot.holds_gate = matches!(call.action, Action::Write(..) | Action::Sync);
        gate.in_flight += u32::from(slot.holds_gate);
        // SAFETY: the slot holds the I/O and the vectors until the call has ended. SPDK keeps the
        // I/O's memory and its channel, and so the file, until it is completed.
        unsafe {
            slot.blocking = !ring.is_some_and(|ring| ring.start(tag, call));
            if slot.blocking {
                request.disk.pool.start(tag, call, &self.inbox);
            }
        }
    }
}
