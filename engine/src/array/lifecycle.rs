//! How far a running array has come, and whether it has failed.

use super::announce::Announcer;
use crate::Refusal;
use crate::sync::atomic::Ordering::{Acquire, Release};
use crate::sync::atomic::{AtomicBool, AtomicU8};
use crate::sync::{Mutex, lock};

/// The phases of an array in memory. It only moves forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Lanes read their roots, indexes and journals. Nothing is written.
    Scanning,
    /// The membership is durable, and lanes finish what a crash interrupted.
    Recovering,
    Serving,
    /// Lanes finish their requests and checkpoint.
    Stopping,
    /// No lane answers any more.
    Stopped,
}

/// The array has failed. The task that gets this stops where it is, as it would at a crash, and
/// cleans nothing up: the next start recovers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ArrayFailed;

/// The result of anything that waits or does I/O. A single member's errors never come back this
/// way, but only the failure of the whole array.
pub type OrFailed<T = ()> = Result<T, ArrayFailed>;

pub struct Lifecycle {
    phase: AtomicU8,
    failed: AtomicBool,
    is_mover_running: AtomicBool,
    failure: Mutex<Option<Refusal>>,
    announcer: Announcer,
}

impl Lifecycle {
    pub(super) fn new(announcer: &Announcer) -> Self {
        Self {
            phase: AtomicU8::new(Phase::Scanning as u8),
            failed: AtomicBool::new(false),
            is_mover_running: AtomicBool::new(false),
            failure: Mutex::new(None),
            announcer: announcer.clone(),
        }
    }

    pub fn phase(&self) -> Phase {
        use Phase::*;
        [Scanning, Recovering, Serving, Stopping, Stopped][usize::from(self.phase.load(Acquire))]
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, Release);
        self.announcer.announce();
    }

    /// The other lanes do a migration's mover's work, so they stop after it.
    pub fn has_mover_stopped(&self) -> bool {
        !self.is_mover_running.load(Acquire)
    }

    pub fn set_mover_running(&self, is_running: bool) {
        self.is_mover_running.store(is_running, Release);
        self.announcer.announce();
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Acquire)
    }

    pub fn check(&self) -> OrFailed {
        if self.has_failed() { Err(ArrayFailed) } else { Ok(()) }
    }

    /// Stops all I/O, as a crash would. The first cause is the one reported.
    pub fn fail(&self, cause: Refusal) -> ArrayFailed {
        lock(&self.failure).get_or_insert(cause);
        self.failed.store(true, Release);
        self.announcer.announce();
        ArrayFailed
    }

    pub fn failure(&self) -> Option<Refusal> {
        lock(&self.failure).clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RefusalKind;

    #[test]
    fn the_phase_never_goes_back_and_the_first_failure_is_the_one_reported() {
        let lifecycle = Lifecycle::new(&Announcer::default());
        lifecycle.enter(Phase::Stopping);
        lifecycle.enter(Phase::Serving);
        assert_eq!((lifecycle.phase(), lifecycle.check()), (Phase::Stopping, Ok(())));
        let [first, second] = ["first", "second"].map(|it| Refusal::new(RefusalKind::Failed, it));
        lifecycle.fail(first.clone());
        lifecycle.fail(second);
        assert_eq!((lifecycle.failure(), lifecycle.check()), (Some(first), Err(ArrayFailed)));
    }
}
