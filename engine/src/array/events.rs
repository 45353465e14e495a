//! Events on their way from any thread to the driver, and the limit on log lines.

use std::collections::VecDeque;

use crate::sync::{Mutex, lock};
use crate::{Event, Micros, Severity};

/// Lines about single blocks that are logged in each period.
const LINES: u32 = 50;
const PERIOD: Micros = 5_000_000;

#[derive(Default)]
pub struct Events {
    queue: Mutex<VecDeque<Event>>,
    limit: Mutex<RateLimit>,
}

#[derive(Default)]
struct RateLimit {
    logged: u32,
    suppressed: u64,
    period_ends: Micros,
}

impl Events {
    pub fn emit(&self, event: Event) {
        lock(&self.queue).push_back(event);
    }

    pub fn take(&self) -> Option<Event> {
        lock(&self.queue).pop_front()
    }

    /// Logs a change of state. These are few, so none is dropped.
    pub fn log(&self, severity: Severity, message: String) {
        self.emit(Event::Log { severity, message });
    }

    /// Logs something about a block, unless too many such lines came lately.
    pub fn log_ratelimited(&self, severity: Severity, message: impl FnOnce() -> String) {
        let mut limit = lock(&self.limit);
        if limit.logged < LINES {
            limit.logged += 1;
            drop(limit);
            self.log(severity, message());
        } else {
            limit.suppressed += 1;
        }
    }

    /// Begins a new period of the rate limit, if the last is over.
    pub fn tick(&self, now: Micros) {
        let mut limit = lock(&self.limit);
        if now < limit.period_ends {
            return;
        }
        let next = RateLimit { period_ends: now + PERIOD, ..RateLimit::default() };
        let RateLimit { suppressed, .. } = std::mem::replace(&mut *limit, next);
        drop(limit);
        if suppressed > 0 {
            let message = format!("{suppressed} more such lines were left out; status counts all");
            self.log(Severity::Warning, message);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(events: &Events) -> Vec<String> {
        let line = |event| match event {
            Event::Log { message, .. } => message,
            other => panic!("{other:?}"),
        };
        std::iter::from_fn(|| events.take()).map(line).collect()
    }

    #[test]
    fn a_storm_is_cut_short_and_summed_up_but_changes_of_state_get_through() {
        let events = Events::default();
        events.tick(1);
        (0..LINES + 7).for_each(|_| events.log_ratelimited(Severity::Error, || "block".into()));
        events.log(Severity::Notice, "state".into());
        events.tick(PERIOD);
        assert_eq!(lines(&events), [vec!["block"; 50], vec!["state"]].concat());
        events.tick(PERIOD + 1);
        events.log_ratelimited(Severity::Error, || "block".into());
        assert_eq!(lines(&events), ["7 more such lines were left out; status counts all", "block"]);
    }
}
