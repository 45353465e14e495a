//! When one reactor naps, and for how long.
//!
//! Load on any reactor keeps them all awake, since ports and lanes pass work to each other with no
//! message. Once that is over, a reactor naps whenever its threads have had nothing to do for a
//! whole turn.

use std::cell::{Cell, RefCell};
use std::os::fd::RawFd;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use spdk::activity::{Activity, Notes};
use spdk::{sys, thread};

use super::pollers::Needs;
use super::{bell, rpc_socket};

/// How long reactors poll on after load. A host that pauses for longer loses little to a wake-up.
const LINGER: Duration = Duration::from_millis(5);
/// Reactors tell each other of load this often at most, so that they share no busy cache line.
const LOAD_NEWS: Duration = Duration::from_micros(500);
/// A note of housekeeping holds for this long. The control renews its own at each poll.
const HOUSEKEEPING: Duration = Duration::from_micros(700);
/// The RPC server keeps its own period for this long after a client has come. It answers in two polls.
const RPC: Duration = Duration::from_millis(7);

const LONGEST_NAP: Duration = Duration::from_millis(100);
/// On the reactor that has the RPC server, and so the arrays' controls, with their leases and timers.
const CONTROL_NAP: Duration = Duration::from_millis(10);
/// While work can come unheard.
const UNHEARD_NAP: Duration = Duration::from_millis(1);
/// While a housekeeping command is out.
const SHORTEST_NAP: Duration = Duration::from_micros(100);
/// A nap is at most this part of the time since the last load, so that a light host's pauses and a
/// rebuild's rests grow by no more.
const PART_OF_LULL: u32 = 32;

/// When there last was load, in ticks.
static LAST_LOAD: AtomicU64 = AtomicU64::new(0);

/// Nanoseconds in a tick, with 32 bits of fraction.
static TICK: LazyLock<u128> = LazyLock::new(|| {
    // SAFETY: it only reads what SPDK measured as it started.
    (1_000_000_000 << 32) / u128::from(unsafe { sys::spdk_get_ticks_hz() })
});

#[inline]
fn duration(ticks: u64) -> Duration {
    Duration::from_nanos(((u128::from(ticks) * *TICK) >> 32) as u64)
}

#[inline]
fn lull(now: u64) -> Duration {
    duration(now.saturating_sub(LAST_LOAD.load(Relaxed)))
}

#[inline]
fn note_load(now: u64) {
    if lull(now) >= LOAD_NEWS {
        LAST_LOAD.store(now, Relaxed);
        bell::ring_all();
    }
}

/// What the polls since the last one that did any work have shown.
#[derive(Default)]
struct Survey {
    /// The threads, which are only compared. The turn is over when one comes again.
    polled: Vec<*mut sys::spdk_thread>,
    needs: Needs,
    /// The epoll sets that they looked at.
    sockets: Vec<RawFd>,
}

#[derive(Default)]
pub struct Reactor {
    /// Whether `survey` is under way, and the bell was armed before it began.
    is_drowsy: Cell<bool>,
    survey: RefCell<Survey>,
    /// When housekeeping was last noted, in ticks.
    housekeeping: Cell<u64>,
    /// When an RPC client last came, in ticks.
    rpc: Cell<u64>,
    /// [`Needs::unheard`], at the last nap.
    unheard: Cell<u64>,
}

impl Reactor {
    /// Call it after each poll of a thread, which began at `now`. Returns whether it napped.
    ///
    /// # Safety
    /// `thread` is the one that this reactor has just polled.
    #[inline]
    pub unsafe fn after_poll(
        &self,
        thread: *mut sys::spdk_thread,
        now: u64,
        worked: bool,
        notes: Notes,
    ) -> bool {
        if notes.has(Activity::Load) {
            note_load(now);
        }
        if notes.has(Activity::Housekeeping) {
            self.housekeeping.set(now);
        }
        if notes.has(Activity::News) {
            bell::ring_all();
        }
        if worked || lull(now) < LINGER {
            self.is_drowsy.set(false);
            return false;
        }
        // SAFETY: as the caller promises.
        unsafe { self.after_quiet_poll(thread, now) }
    }

    /// There is work for the next turn.
    #[inline]
    pub fn stay_awake(&self) {
        self.is_drowsy.set(false);
    }

    /// A poller has looked at this epoll set.
    #[inline]
    pub fn watch(&self, sockets: RawFd) {
        if self.is_drowsy.get() && !self.survey.borrow().sockets.contains(&sockets) {
            self.survey.borrow_mut().sockets.push(sockets);
        }
    }

    /// # Safety
    /// As for [`Self::after_poll`].
    #[cold]
    unsafe fn after_quiet_poll(&self, thread: *mut sys::spdk_thread, now: u64) -> bool {
        let Some(bell) = thread::current_core().and_then(bell::of_core) else { return false };
        let survey = &mut *self.survey.borrow_mut();
        if !self.is_drowsy.replace(true) {
            survey.polled.clear();
            survey.sockets.clear();
            survey.needs = Needs::default();
            bell.arm();
            return false;
        }
        if !survey.polled.contains(&thread) {
            survey.polled.push(thread);
            // SAFETY: as the caller promises.
            unsafe { survey.needs.add(thread) };
            return false;
        }
        self.is_drowsy.set(false);
        let unheard = survey.needs.unheard.unwrap_or(0);
        // Such a host may be busy above the arrays, as with the holes of a thin volume.
        if self.unheard.replace(unheard) < unheard {
            note_load(now);
            return false;
        }
        let since = |then: &Cell<u64>| duration(now.saturating_sub(then.get()));
        let rpc = rpc_socket::get().filter(|_| survey.needs.rpc_period.is_some());
        // It stays readable until the server's next poll, so it would end every nap till then.
        let awaited = rpc.filter(|_| since(&self.rpc) >= RPC);
        survey.sockets.extend(awaited);
        let limits = [
            Some(lull(now) / PART_OF_LULL),
            survey.needs.period.map(duration),
            survey.needs.rpc_period.map(|_| CONTROL_NAP),
            survey.needs.unheard.map(|_| UNHEARD_NAP),
            survey.needs.rpc_period.filter(|_| awaited.is_none()).map(duration),
            (since(&self.housekeeping) < HOUSEKEEPING).then_some(SHORTEST_NAP),
        ];
        bell.nap(limits.into_iter().flatten().fold(LONGEST_NAP, Duration::min), &survey.sockets);
        if rpc.is_some_and(bell::is_readable) {
            // SAFETY: it only reads a counter.
            self.rpc.set(unsafe { sys::spdk_get_ticks() });
        }
        true
    }
}
