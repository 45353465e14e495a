//! Keeps a running target as its YAML describes it: members attached, and arrays exported.
//!
//! Each poll compares what SPDK has with what is wanted, so it does not matter who changed what.

mod exports;
mod members;

use std::time::Duration;

pub use self::exports::Exporter;
use self::members::MemberMonitor;
pub use self::members::lock_and_attach;
use super::client::Client;
use super::{app, warn};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Used while an array is not running, so that its hosts get it soon after it starts.
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// Polls until a signal tells the target to stop. An error that repeats is printed once.
pub fn run(client: &Client, exporter: &mut Exporter<'_>) {
    let mut members = MemberMonitor::new(client);
    let mut last_error = String::new();
    while !app::stopping() {
        let outcome = exporter.poll().and(members.poll());
        let error = outcome.err().map(|error| format!("{error:#}")).unwrap_or_default();
        if !error.is_empty() && error != last_error {
            warn(&error);
        }
        let waiting = error.is_empty() && exporter.is_waiting();
        last_error = error;
        app::pause(if waiting { FAST_POLL_INTERVAL } else { POLL_INTERVAL });
    }
}
