//! Holding back the target's answer to a host: until a reservation is durable, or for good, where
//! the host is to try again elsewhere.
//!
//! Only a transport sees an answer before it leaves. So each gets a copy of its table of functions,
//! in which two are ours. That is done once a bdev needs it, and others never pay for it.
//!
//! Invariants:
//! - A request that is held goes back to its transport exactly once, on its queue's thread: to be
//!   sent, or to be freed when the queue is taken down. SPDK itself is done with it.
//! - A queue that has withheld one error sends no other, and is soon disconnected.

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::backends::Backends;
use super::target::Target;
use crate::io::PATH_ERROR;
use crate::poller::Poller;
use crate::task::oneshot;
use crate::thread::Thread;
use crate::{clock, sys};

type Request = *mut sys::spdk_nvmf_request;
type Queue = *mut sys::spdk_nvmf_qpair;

const REGISTER: u8 = 0x0d;
const REPORT: u8 = 0x0e;
const ACQUIRE: u8 = 0x11;
const RELEASE: u8 = 0x15;
const INTERNAL_ERROR: u16 = 0x06;
const INVALID_NAMESPACE: u16 = 0x0b;

const POLL_PERIOD: Duration = Duration::from_micros(200);
/// Time for the listener to be withdrawn first. A host that came straight back, only to be dropped
/// again, would use up its retries.
const DISCONNECT_AFTER_MICROS: u64 = 1_000_000;

/// A reservation command that SPDK has carried out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReservationCommand {
    /// An Acquire or Preempt that succeeded.
    Acquired,
    /// A Clear that succeeded.
    Cleared,
    Other,
}

/// What becomes of an answer that waited.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Send,
    Fail,
    Withhold,
}

/// These run on any thread.
pub trait Answers {
    /// Whether a path error, or any error while it is down, is to reach a host as a lost connection.
    /// A host without multipath would give up after a few path errors.
    fn fails_over(&self) -> bool;
    fn is_down(&self) -> bool;
    /// Returns what the answer must wait for, if anything.
    fn before_answer(&self, command: ReservationCommand) -> Option<oneshot::Receiver<Verdict>>;
}

/// A transport points to `ours`, and so to this.
#[repr(C)]
struct Tables {
    ours: sys::spdk_nvmf_transport_ops,
    original: *const sys::spdk_nvmf_transport_ops,
}

/// What one queue is holding back.
struct Held {
    waiting: Vec<(Request, oneshot::Receiver<Verdict>)>,
    withheld: Vec<Request>,
    disconnect_at: Option<u64>,
    _poller: Poller,
}

// SAFETY: each is made, used and dropped on its queue's SPDK thread alone.
unsafe impl Send for Held {}

impl Held {
    fn withhold(&mut self, request: Request) {
        self.withheld.push(request);
        self.disconnect_at.get_or_insert(clock::now() + DISCONNECT_AFTER_MICROS);
    }
}

/// By the queue's address. SPDK is never called with this locked, as it may call back.
fn held() -> MutexGuard<'static, BTreeMap<usize, Held>> {
    static HELD: Mutex<BTreeMap<usize, Held>> = Mutex::new(BTreeMap::new());
    HELD.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Has every transport's answers come through here. Panics on any thread but the app thread.
pub fn intercept<B: Backends>() {
    static OURS: Mutex<Vec<usize>> = Mutex::new(Vec::new());
    assert!(Thread::current() == Thread::app(), "transports belong to the app thread");
    let Some(target) = Target::get() else { return };
    let mut ours = OURS.lock().unwrap_or_else(PoisonError::into_inner);
    // SAFETY: SPDK keeps a transport's table for ever, and so do we. Other threads find either.
    unsafe {
        for transport in
            target.transports().filter(|&it| !ours.contains(&(*it).ops.addr())).collect::<Vec<_>>()
        {
            let original = (*transport).ops;
            let table = sys::spdk_nvmf_transport_ops {
                req_complete: Some(complete::<B, _>),
                poll_group_remove: Some(remove_queue),
                ..*original
            };
            let tables = Box::into_raw(Box::new(Tables { ours: table, original }));
            ours.push(tables.addr());
            AtomicPtr::from_ptr((&raw mut (*transport).ops).cast())
                .store(tables, Ordering::Release);
        }
    }
}

/// # Safety
/// The queue lives, and its transport has been intercepted.
#[inline]
unsafe fn original(queue: Queue) -> &'static sys::spdk_nvmf_transport_ops {
    // SAFETY: as the caller promises.
    unsafe { &*(*(*(*queue).transport).ops.cast::<Tables>()).original }
}

/// # Safety
/// The request is complete, and has not gone back to its intercepted transport yet.
#[inline]
unsafe fn send(request: Request) {
    // SAFETY: as the caller promises.
    unsafe { original((*request).qpair).req_complete.expect("every transport has it")(request) };
}

fn hold(queue: Queue, add: impl FnOnce(&mut Held)) {
    // SAFETY: the poller is dropped before the queue is, in `remove_queue` at the latest.
    let start = || Poller::new(c"nvmf_held", POLL_PERIOD, move || unsafe { poll(queue) });
    let new = || Held { waiting: vec![], withheld: vec![], disconnect_at: None, _poller: start() };
    add(held().entry(queue.addr()).or_insert_with(new));
}

/// `Zero` is `()` or an `int`, as the version of SPDK has it.
unsafe extern "C" fn complete<B: Backends, Zero: Default>(request: Request) -> Zero {
    // SAFETY: SPDK has completed the request, and calls on its queue's thread.
    unsafe {
        let (opcode, status) = Target::get().map_or((0, 0), |target| {
            (
                (*(target.command)(request.cast())).opcode,
                (*(target.response)(request.cast())).status(),
            )
        });
        let is_reservation = matches!(opcode, REGISTER | REPORT | ACQUIRE | RELEASE);
        if (status == 0 && !is_reservation) || take::<B>(request, is_reservation, status).is_none()
        {
            send(request);
        }
    }
    Zero::default()
}

/// Holds the request back, or else returns `None`.
///
/// # Safety
/// As for [`send`], and SPDK still counts it as outstanding on its namespace, which so stays.
#[cold]
unsafe fn take<B: Backends>(request: Request, is_reservation: bool, status: u16) -> Option<()> {
    let target = Target::get()?;
    // SAFETY: as the caller promises.
    unsafe {
        let queue = (*request).qpair;
        if (*queue).qid == 0 || (*queue).ctrlr.is_null() {
            return None;
        }
        if let Some(held) = held().get_mut(&queue.addr()).filter(|it| !it.withheld.is_empty()) {
            held.withhold(request);
            return Some(());
        }
        let withhold = || hold(queue, |held| held.withhold(request));
        let state = u32::from((*queue).state);
        if state != sys::SPDK_NVMF_QPAIR_ENABLED || status == INVALID_NAMESPACE {
            // A queue that is closing refuses new commands. Its host can send any of them again.
            return (state == sys::SPDK_NVMF_QPAIR_DEACTIVATING).then(withhold);
        }
        let command = &*(target.command)(request.cast());
        let namespace = (target.namespace)((target.subsystem)(request.cast()), command.namespace);
        let bdev = (!namespace.is_null()).then(|| (target.bdev)(namespace))?;
        let backend = B::of(bdev)?;
        if !is_reservation {
            // SPDK's emulations lose a status: a fused command's becomes a miscompare.
            let is_down = status == PATH_ERROR || backend.is_down();
            return (backend.fails_over() && is_down).then(withhold);
        }
        let verdict =
            backend.before_answer(match (command.opcode, command.dword_10[0] & 7, status) {
                (ACQUIRE, _, 0) => ReservationCommand::Acquired,
                (RELEASE, 1, 0) => ReservationCommand::Cleared,
                _ => ReservationCommand::Other,
            });
        backend.refresh_copies(bdev);
        let verdict = verdict?;
        hold(queue, |held| held.waiting.push((request, verdict)));
    }
    Some(())
}

/// Acts on the verdicts that have come, and disconnects the queue when that is due.
///
/// # Safety
/// The queue lives, and this is its thread.
unsafe fn poll(queue: Queue) -> bool {
    let mut all = held();
    let (Some(target), Some(held)) = (Target::get(), all.get_mut(&queue.addr())) else {
        return false;
    };
    let mut ready = Vec::new();
    for (request, mut receiver) in std::mem::take(&mut held.waiting) {
        match receiver.try_recv().unwrap_or(Some(Verdict::Fail)) {
            None => held.waiting.push((request, receiver)),
            Some(Verdict::Withhold) => held.withhold(request),
            Some(verdict) => ready.push((request, verdict)),
        }
    }
    let is_due = held.disconnect_at.is_some_and(|time| clock::now() >= time);
    if held.waiting.is_empty() && held.withheld.is_empty() {
        all.remove(&queue.addr());
    }
    drop(all);
    // SAFETY: these requests were held, and are so no longer. Only the last call can end the queue.
    unsafe {
        for &(request, verdict) in &ready {
            let response = &mut *(target.response)(request.cast());
            let is_change = (*(target.command)(request.cast())).opcode != REPORT;
            if verdict == Verdict::Fail && is_change && response.status() == 0 {
                response.set_status(INTERNAL_ERROR);
            }
            send(request);
        }
        if is_due {
            (target.disconnect)(queue);
        }
    }
    !ready.is_empty()
}

unsafe extern "C" fn remove_queue(
    group: *mut sys::spdk_nvmf_transport_poll_group,
    queue: Queue,
) -> c_int {
    let held = held().remove(&queue.addr());
    // SAFETY: SPDK is taking the queue down, on its thread, and has just freed its own unanswered
    // requests in the same way.
    unsafe {
        let original = original(queue);
        if let Some(Held { waiting, withheld, .. }) = held {
            for request in waiting.into_iter().map(|it| it.0).chain(withheld) {
                original.req_free.expect("every transport has it")(request);
            }
        }
        original.poll_group_remove.map_or(libc::ENOTSUP, |remove| remove(group, queue))
    }
}
