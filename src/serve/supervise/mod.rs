//! Keeps a running target as its YAML describes it: members attached, and arrays exported.
//!
//! Each poll compares what SPDK has with what is wanted, so it does not matter who changed what.

mod exports;
mod members;
mod namespaces;

use std::thread;
use std::time::Duration;

use anyhow::Result;

pub use self::exports::Exporter;
pub use self::members::{MemberMonitor, lock_and_attach};
use super::{app, warn};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Used while an array is not running, or may fail over, so that its hosts soon have it again.
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Polls until a signal tells the target to stop. Members have a thread of their own, since one that
/// cannot be reached holds it up for seconds, and hosts must not wait for that.
pub fn run(mut members: MemberMonitor<'_>, exporter: &mut Exporter<'_>) {
    thread::scope(|scope| {
        scope.spawn(|| {
            repeat(|| members.poll().map(|()| members.is_awaited()));
        });
        repeat(|| exporter.poll().map(|()| exporter.is_waiting() || exporter.has_failover()));
    });
    if let Err(error) = exporter.stop_listening() {
        warn(format_args!("{error:#}"));
    }
}

/// `poll` returns whether to come back soon. An error that repeats is printed once.
fn repeat(mut poll: impl FnMut() -> Result<bool>) {
    let mut last_error = String::new();
    while !app::stopping() {
        let wakes = app::wakes();
        let outcome = poll();
        let error = outcome.as_ref().err().map(|error| format!("{error:#}")).unwrap_or_default();
        if !error.is_empty() && error != last_error {
            warn(&error);
        }
        last_error = error;
        app::pause(
            wakes,
            if outcome.unwrap_or(false) { FAST_POLL_INTERVAL } else { POLL_INTERVAL },
        );
    }
}
