//! The array's bdev: what happens to a host's I/O.
//!
//! - A request goes to this thread's port, and its member reads go out, before `submit` returns.
//!   It completes from the last member's callback, or else from the channel's poller.
//! - The bdev outlives an engine that fails. Requests fail until another has started: as path
//!   errors, if it is for failover.
//! - While a reshape changes engines, requests wait, and those that the old one failed go again.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use csraid_engine::{
    self as engine, Driven, Micros, Request, RequestError, RequestKind, Reservations, Severity,
    Uuid,
};
use serde_json::Value;
use spdk::activity::{self, Activity};
use spdk::io::{Io, Kind, Queue, Status};
use spdk::poller::Poller;
use spdk::thread::{self, Thread};
use spdk::vbdev::Backend;
use spdk::{clock, task};

use super::callbacks::Callbacks;
use super::compare::{self, Comparer};
use super::driver::{Driver, Part};
use super::host_reservations::Ledger;
use super::member_table::MemberTable;
use crate::vbdev::identity::Csraid;
use crate::vbdev::log::log;

/// Requests that one thread has in the engine at once. More wait in its channel.
const PORT_DEPTH: usize = 256;
/// The pause between two attempts to make a port, when memory has run out.
const PORT_RETRY: Micros = 100_000;
/// Requests wait this long for one. After that they fail, so that hosts need not time out.
const PORT_PATIENCE: Micros = 5_000_000;

const UNPINNED: u8 = 0;
const PINNED: u8 = 1;
const PIN_BROKEN: u8 = 2;

/// What a thread needs to make a port: a started engine, and its members.
#[derive(Clone)]
pub struct Backing {
    pub array: Arc<engine::Array>,
    pub members: Arc<MemberTable>,
    pub read_only: bool,
}

impl Backing {
    /// Hosts notice only a pause while a reshape changes engines.
    fn is_up(&self) -> bool {
        !self.array.is_down() || self.array.is_reopening()
    }
}

/// The state of the bdev that all threads share.
pub struct Volume {
    pub(super) uuid: Uuid,
    /// What hosts count in.
    pub block_size: usize,
    /// `None` from when an engine stops until the next has started.
    backing: Mutex<Option<Backing>>,
    /// Rises when `backing` changes, so that a channel can tell without taking the lock.
    version: AtomicU64,
    pub reservations: Ledger,
    is_for_failover: AtomicBool,
    /// `UNPINNED`, `PINNED` or `PIN_BROKEN`.
    pin: AtomicU8,
    pub(super) callbacks: &'static Callbacks,
}

impl Volume {
    pub fn new(
        uuid: Uuid,
        backing: Backing,
        stored: Reservations,
        callbacks: &'static Callbacks,
    ) -> Self {
        Self {
            uuid,
            block_size: backing.array.host_block_size(),
            backing: Mutex::new(Some(backing)),
            version: AtomicU64::new(0),
            reservations: Ledger::new(stored),
            is_for_failover: AtomicBool::new(false),
            pin: AtomicU8::new(UNPINNED),
            callbacks,
        }
    }

    /// Each channel switches over once its requests on the old engine have completed.
    pub fn set_backing(&self, backing: Option<Backing>) {
        if backing.is_none() {
            _ = self.pin.compare_exchange(PINNED, PIN_BROKEN, Ordering::AcqRel, Ordering::Acquire);
        }
        *self.backing.lock().unwrap_or_else(PoisonError::into_inner) = backing;
        self.reconnect_channels();
    }

    /// For a user that remembers what the array holds, which another head may change once this engine
    /// has stopped. From then on the pin is broken, and no engine serves until it is taken out.
    pub fn set_pinned(&self, is_pinned: bool) {
        if self.pin.swap(if is_pinned { PINNED } else { UNPINNED }, Ordering::AcqRel) == PIN_BROKEN
        {
            self.reconnect_channels();
        }
    }

    #[inline]
    pub fn is_pin_broken(&self) -> bool {
        self.pin.load(Ordering::Acquire) == PIN_BROKEN
    }

    pub(super) fn reconnect_channels(&self) {
        self.version.fetch_add(1, Ordering::Release);
    }

    /// A target with outdated reservations would let a host in that has been shut out.
    fn backing(&self) -> Option<Backing> {
        let backing = self.backing.lock().unwrap_or_else(PoisonError::into_inner).clone();
        backing.filter(|_| !self.reservations.is_outdated() && !self.is_pin_broken())
    }

    pub fn is_serving(&self) -> bool {
        self.backing().is_some_and(|backing| backing.is_up())
    }

    /// Whether it is serving, and its lease has not lapsed. Otherwise another head may have changed
    /// the reservations.
    pub fn is_in_charge(&self) -> bool {
        self.backing().is_some_and(|backing| backing.array.is_held() && backing.is_up())
    }

    pub fn are_reservations_durable(&self) -> bool {
        self.reservations.is_durable() && self.is_in_charge()
    }

    pub fn set_for_failover(&self, is_for_failover: bool) {
        self.is_for_failover.store(is_for_failover, Ordering::Relaxed);
    }

    pub fn is_for_failover(&self) -> bool {
        self.is_for_failover.load(Ordering::Relaxed)
    }

    /// How a request ends that has no engine to serve it.
    #[cold]
    fn status_while_down(&self) -> Status {
        if self.is_for_failover() { Status::PathError } else { Status::Failed }
    }

    /// Whether the present engine started read-only.
    pub fn is_read_only(&self) -> bool {
        self.backing().is_some_and(|backing| backing.read_only)
    }
}

struct Port {
    engine: engine::Port,
    array: Arc<engine::Array>,
    volume: Arc<Volume>,
    /// Submitted, and not yet completed to the host.
    requests: usize,
    /// How the comparer's read ended, until the channel's poller tells it.
    compare_read: Option<Status>,
    /// Requests that failed because the engine is being opened again. They go to the next.
    held: Queue,
    /// The same goes for the comparer's read.
    holds_compare: bool,
}

impl Port {
    #[cold]
    fn hold(&mut self, tag: u64) {
        match tag {
            compare::TAG => self.holds_compare = true,
            // SAFETY: `start` gave up this I/O for its tag, and the port hands each tag back once.
            _ => self.held.push_back(unsafe { Io::from_tag(tag) }),
        }
    }
}

impl Part for Port {
    #[inline]
    fn engine(&mut self) -> &mut impl Driven {
        &mut self.engine
    }

    #[inline(always)]
    fn after_completion(port: &Rc<Driver<Self>>) {
        complete_finished(port);
    }
}

/// Completes to the host the requests that the port has finished. Returns whether there were any.
#[inline(always)]
fn complete_finished(driver: &Driver<Port>) -> bool {
    // A host's callback may submit a read of unwritten blocks, which finishes at once. Without a
    // bound, that would never return to the reactor.
    for done in 0..PORT_DEPTH {
        let mut port = driver.part();
        let Some((tag, result)) = port.engine.next_finished() else { return done > 0 };
        port.requests -= 1;
        if result.is_err() && port.array.is_reopening() {
            port.hold(tag);
            continue;
        }
        let is_full =
            result == Err(RequestError::Failed) && port.array.is_short_of_space(clock::now());
        let status = match result {
            Ok(()) => Status::Success,
            Err(_) if port.array.is_down() && port.volume.is_for_failover() => Status::PathError,
            Err(RequestError::Media) => Status::MediaError,
            Err(RequestError::ReadOnly) => Status::WriteProtected,
            Err(RequestError::Invalid) => Status::Invalid,
            Err(RequestError::Failed) if is_full => Status::NoSpace,
            Err(RequestError::Failed) => Status::Failed,
        };
        if tag == compare::TAG {
            port.compare_read = Some(status);
            continue;
        }
        drop(port);
        // SAFETY: `start` gave up this I/O for its tag, and the port hands each tag back once.
        unsafe { Io::from_tag(tag) }.complete(status);
    }
    true
}

/// The state of one thread's I/O channel, shared with its poller.
struct ChannelState {
    volume: Arc<Volume>,
    /// The volume's version when `port` was made.
    version: Cell<u64>,
    port: RefCell<Option<Rc<Driver<Port>>>>,
    /// Requests that wait for room in the port, or for the next engine's port.
    waiting: Queue,
    /// Set while the present engine has no port here, for lack of memory.
    shortage: Cell<Option<Shortage>>,
    comparer: Comparer,
    /// A request has come since the last poll. It may be over by the next.
    was_used: Cell<bool>,
}

#[derive(Clone, Copy)]
struct Shortage {
    since: Micros,
    retry_at: Micros,
}

pub struct Channel {
    state: Rc<ChannelState>,
    _poller: Poller,
}

impl ChannelState {
    #[inline]
    fn is_current(&self) -> bool {
        self.version.get() == self.volume.version.load(Ordering::Acquire)
    }

    /// Makes a port on the present engine, if there is one. Returns false if memory ran out.
    #[cold]
    fn connect(&self) -> bool {
        self.version.set(self.volume.version.load(Ordering::Acquire));
        if let Some(driver) = self.port.take() {
            let port = driver.part();
            std::iter::from_fn(|| port.held.pop_front()).for_each(|io| self.waiting.push_front(io));
            if port.holds_compare {
                self.comparer.repeat_read();
            }
        }
        let shortage = self.shortage.take();
        let Some(Backing { array, members, .. }) = self.volume.backing() else { return true };
        match engine::Port::new(&array, PORT_DEPTH) {
            Ok(engine) => {
                let port = Port {
                    engine,
                    array: array.clone(),
                    volume: self.volume.clone(),
                    requests: 0,
                    compare_read: None,
                    held: Queue::default(),
                    holds_compare: false,
                };
                self.port.replace(Some(Driver::new(port, &members)));
                true
            }
            Err(refusal) => {
                if shortage.is_none() {
                    log(Severity::Error, array.name(), &refusal.message);
                }
                let now = clock::now();
                let since = shortage.map_or(now, |it| it.since);
                self.shortage.set(Some(Shortage { since, retry_at: now + PORT_RETRY }));
                false
            }
        }
    }

    /// Whether there is no port, but one may come soon.
    fn expects_port(&self) -> bool {
        self.shortage.get().is_some_and(|it| clock::now() < it.since + PORT_PATIENCE)
    }

    /// Starts an I/O, or gives it back if it must wait.
    #[inline]
    fn start(&self, io: Io) -> Result<(), Io> {
        if !self.is_current() {
            return Err(io);
        }
        let driver = self.port.borrow();
        let (first_block, blocks) = io.range();
        let (kind, driver) = match (io.kind(), &*driver) {
            (Some(Kind::Read), Some(driver)) => (RequestKind::Read, driver),
            (Some(Kind::Write), Some(driver)) => (RequestKind::Write, driver),
            (Some(Kind::WriteZeroes), Some(driver)) => (RequestKind::WriteZeroes, driver),
            (Some(Kind::Unmap), Some(driver)) => (RequestKind::Unmap, driver),
            (_, None) if self.expects_port() => return Err(io),
            (None, Some(_)) if io.is_compare() => {
                self.comparer.push(io);
                return Ok(());
            }
            (None, Some(_)) if io.is_copy() => {
                io.complete(Status::ReservationConflict);
                return Ok(());
            }
            (kind, driver) => {
                let failure = self.volume.status_while_down();
                finish_without_engine(io, kind, driver.is_none().then_some(failure));
                return Ok(());
            }
        };
        let Some(mut port) = driver.try_part() else { return Err(io) };
        let (vectors, vector_count) = match kind {
            RequestKind::Read | RequestKind::Write => io.vectors(),
            RequestKind::WriteZeroes | RequestKind::Unmap => (std::ptr::dangling(), 0),
        };
        let (tag, vectors) = (io.tag(), vectors.cast());
        let request = Request { tag, kind, first_block, blocks, vectors, vector_count };
        // SAFETY: SPDK keeps an I/O's vectors and memory in place until it is completed.
        if unsafe { port.engine.submit(request) }.is_err() {
            return Err(io);
        }
        port.requests += 1;
        driver.issue(&mut port);
        Ok(())
    }

    fn poll(&self) -> bool {
        let (mut worked, mut idle) = (false, true);
        if let Some(driver) = &*self.port.borrow() {
            if driver.part().requests == 0 {
                driver.update_links();
                if !driver.part().held.is_empty() {
                    activity::note(Activity::Load);
                }
            } else {
                worked = driver.poll() | complete_finished(driver);
                idle = false;
            }
        }
        if self.was_used.take() || !idle {
            activity::note(Activity::Load);
        }
        if !self.comparer.is_idle() {
            worked |= self.advance_compare();
            idle = self.port.borrow().as_ref().is_none_or(|driver| driver.part().requests == 0);
        }
        let is_retry_due = || self.shortage.get().is_some_and(|it| clock::now() >= it.retry_at);
        if idle && (!self.is_current() || is_retry_due()) {
            self.connect();
        }
        if self.waiting.is_empty() { worked } else { self.start_waiting() || worked }
    }

    /// Takes the result of the comparer's last read, and starts its next. Returns whether it did either.
    #[cold]
    fn advance_compare(&self) -> bool {
        let Some(driver) = self.port.borrow().clone() else {
            if !self.expects_port() {
                self.comparer.fail_next(self.volume.status_while_down());
            }
            return true;
        };
        let ended = driver.part().compare_read.take();
        let mut worked = ended.is_some();
        if let Some(status) = ended {
            self.comparer.read_ended(status);
        }
        if self.is_current() {
            self.comparer.start_read(|request| {
                let mut port = driver.part();
                // SAFETY: the comparer keeps the vector and its memory until the read has ended.
                let started = unsafe { port.engine.submit(request) }.is_ok();
                port.requests += usize::from(started);
                driver.issue(&mut port);
                worked |= started;
                started
            });
        }
        worked
    }

    fn start_waiting(&self) -> bool {
        for started in 0..PORT_DEPTH {
            let Some(io) = self.waiting.pop_front() else { break };
            if let Err(io) = self.start(io) {
                self.waiting.push_front(io);
                return started > 0;
            }
        }
        true
    }
}

/// Completes a flush or a reset, which need no engine, and fails any other I/O. `down` is how,
/// if no engine is running.
pub(super) fn finish_without_engine(io: Io, kind: Option<Kind>, down: Option<Status>) {
    match kind {
        // Every completed write is durable already.
        Some(Kind::Flush) if down.is_none() => io.complete(Status::Success),
        // SPDK holds new I/O back meanwhile. A write cannot be aborted half-way, so a reset
        // waits for what is in flight; the member time-out bounds that.
        Some(Kind::Reset) => task::spawn(async {
            while io.bdev_queue_depth().await != Some(0) {
                task::sleep(Duration::from_millis(1)).await;
            }
            io.complete(Status::Success);
        }),
        _ => io.complete(down.unwrap_or(Status::Failed)),
    }
}

impl Backend for Volume {
    type Module = Csraid;
    type Channel = Channel;
    const PRODUCT: &CStr = c"csraid Volume";
    const COMPARES: bool = true;
    const PHYSICAL_BLOCK: u32 = engine::BLOCK_SIZE as u32;

    /// Only to refuse them. The target does not check a Copy against reservations, and does not
    /// say which host sent it.
    fn takes_copies(&self) -> bool {
        self.reservations.may_be_held()
    }

    fn open_channel(self: &Arc<Self>) -> Option<Channel> {
        if let Some(core) = thread::current_core() {
            let channel_opened = self.callbacks.channel_opened;
            Thread::app().send(move || channel_opened(core));
        }
        let state = Rc::new(ChannelState {
            volume: self.clone(),
            version: Cell::new(0),
            port: RefCell::new(None),
            waiting: Queue::default(),
            shortage: Cell::new(None),
            comparer: Comparer::new(self.block_size),
            was_used: Cell::new(false),
        });
        state.connect().then(|| {
            let polled = state.clone();
            let _poller = Poller::new(c"csraid_port", Duration::ZERO, move || polled.poll());
            Channel { state, _poller }
        })
    }

    #[inline]
    fn submit(channel: &Channel, io: Io) {
        let state = &*channel.state;
        state.was_used.set(true);
        if let Err(io) = if state.waiting.is_empty() { state.start(io) } else { Err(io) } {
            state.waiting.push_back(io);
        }
    }

    fn info(&self) -> Value {
        // Any thread may ask, but only the app thread can see the array's status.
        let on_app_thread = Thread::current() == Thread::app();
        let status = on_app_thread.then(|| (self.callbacks.status)(self.uuid)).flatten();
        serde_json::to_value(status).unwrap_or_default()
    }

    fn config(&self) -> Vec<Value> {
        (self.callbacks.config)(self.uuid).into_iter().collect()
    }

    async fn destruct(&self) {
        (self.callbacks.destruct)(self.uuid).await;
    }
}
