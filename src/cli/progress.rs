//! Waiting for a rebuild, a scrub or a reshape, with a bar and the time left.

use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use csraid_engine::{Progress, Status};

use super::show;
use crate::serve::client::Client;
use crate::serve::{display, is_running};

const POLL: Duration = Duration::from_millis(200);
/// The rate is averaged over this long, and no longer, because it changes with the hosts' load.
const RATE_PERIOD: Duration = Duration::from_secs(60);

pub fn percent(progress: Progress) -> u64 {
    (u128::from(progress.done) * 100 / u128::from(progress.total.max(1))).min(100) as u64
}

pub fn bar(progress: Progress, left: Option<u64>) -> String {
    let percent = percent(progress);
    let left =
        left.map(|seconds| format!(", {} left", display::duration(seconds))).unwrap_or_default();
    format!("[{:-<25}] {percent}%{left}", "#".repeat(percent as usize / 4))
}

/// Estimates the time left from successive readings.
#[derive(Default)]
pub struct Eta {
    readings: VecDeque<(Instant, u64)>,
}

impl Eta {
    pub fn seconds_left(&mut self, now: Instant, progress: Progress) -> Option<u64> {
        if self.readings.back().is_some_and(|last| last.1 > progress.done) {
            self.readings.clear();
        }
        self.readings.retain(|reading| now - reading.0 <= RATE_PERIOD);
        self.readings.push_back((now, progress.done));
        let (since, from) = self.readings[0];
        let (gained, left) = (progress.done - from, progress.total.saturating_sub(progress.done));
        (gained > 0)
            .then(|| ((now - since).as_secs_f64() * left as f64 / gained as f64).ceil() as u64)
    }
}

/// Shows progress on standard error for as long as `work` finds some, and returns the last status.
/// A terminal gets one line that is redrawn, and a log gets one for each tenth.
pub fn wait(
    client: &Client,
    array: &str,
    doing: &str,
    work: impl Fn(&Status) -> Option<Progress>,
) -> Result<Status> {
    let terminal = io::stderr().is_terminal();
    let (mut eta, mut logged) = (Eta::default(), None);
    let outcome = loop {
        let status = match client.array(array) {
            Ok(status) if is_running(&status) => status,
            other => break other,
        };
        let Some(progress) = work(&status) else { break Ok(status) };
        let line = format!("{doing} {}", bar(progress, eta.seconds_left(Instant::now(), progress)));
        let tenth = percent(progress) / 10;
        if terminal {
            let _ = write!(io::stderr(), "\r{line}\x1b[K");
        } else if logged.replace(tenth) != Some(tenth) {
            let _ = writeln!(io::stderr(), "{line}");
        }
        thread::sleep(POLL);
    };
    if terminal {
        let _ = write!(io::stderr(), "\r\x1b[K");
    }
    let status = outcome?;
    if !is_running(&status) {
        let why = display::printable(status.reason.as_deref().unwrap_or("see `csraid status`"));
        bail!("{array} has stopped: {why}");
    }
    Ok(status)
}

/// For after the wait.
pub fn show_losses(client: &Client, name: &str, array: &Status) {
    if array.lost_blocks > 0 {
        let command = client.commands().line("status", &[name], &[]);
        show(format_args!(
            "It has lost {}. To see which: {command}",
            display::count(array.lost_blocks, "block")
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_left_follows_the_recent_rate() {
        let (start, mut eta) = (Instant::now(), Eta::default());
        let mut at = |seconds, done| {
            eta.seconds_left(start + Duration::from_secs(seconds), Progress { done, total: 1000 })
        };
        assert_eq!(at(0, 100), None);
        assert_eq!(at(10, 200), Some(80));
        assert_eq!(at(70, 260), Some(740));
        assert_eq!(at(71, 0), None);
    }

    #[test]
    fn the_bar_keeps_its_bounds() {
        assert_eq!(
            bar(Progress { done: 1, total: 5 }, Some(61)),
            "[#####--------------------] 20%, 1 min 1 s left"
        );
        assert_eq!(percent(Progress { done: 0, total: 0 }), 0);
        assert_eq!(percent(Progress { done: u64::MAX, total: 5 }), 100);
    }
}
