//! Events on their way from any thread to the driver, and the limit on log lines.

use std::collections::VecDeque;
use std::sync::MutexGuard;

use super::{Array, lock};
use crate::{Event, Micros, Refusal, Severity};

/// Lines about single blocks that are logged in each period.
const LINES: u32 = 50;
const PERIOD: Micros = 5_000_000;

#[derive(Default)]
pub struct Notices {
    pub events: VecDeque<Event>,
    /// Why the array failed.
    pub failure: Option<Refusal>,
    logged: u32,
    suppressed: u64,
    period_ends: Micros,
}

impl Array {
    pub(crate) fn notices(&self) -> MutexGuard<'_, Notices> {
        lock(&self.notices)
    }

    pub(crate) fn emit(&self, event: Event) {
        self.notices().events.push_back(event);
    }

    /// Logs a change of state. These are few, so none is dropped.
    pub(crate) fn tell(&self, severity: Severity, message: String) {
        self.emit(Event::Log { severity, message });
    }

    /// Logs something about a block, unless too many such lines came lately.
    pub(crate) fn mention(&self, severity: Severity, message: impl FnOnce() -> String) {
        let mut notices = self.notices();
        if notices.logged < LINES {
            notices.logged += 1;
            drop(notices);
            self.tell(severity, message());
        } else {
            notices.suppressed += 1;
        }
    }

    pub(crate) fn renew_log_allowance(&self, now: Micros) {
        let mut notices = self.notices();
        if now < notices.period_ends {
            return;
        }
        (notices.period_ends, notices.logged) = (now + PERIOD, 0);
        let suppressed = std::mem::take(&mut notices.suppressed);
        drop(notices);
        if suppressed > 0 {
            let message = format!("{suppressed} more such lines were left out; status counts all");
            self.tell(Severity::Warning, message);
        }
    }
}
