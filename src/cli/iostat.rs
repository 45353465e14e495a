//! `csraid iostat`: the rates and latencies of each array and its members, over each interval.

use std::thread;

use anyhow::Result;
use csraid_engine::Status;
use serde::Serialize;

use super::table::{self, BOLD, PLAIN, WARNING};
use super::traffic::{Totals, Traffic};
use super::{args, show_painted};
use crate::serve::client::Client;
use crate::serve::{display, is_running};

#[derive(Debug, PartialEq, Serialize)]
struct Rate {
    per_second: f64,
    bytes_per_second: f64,
    /// The mean; null if there was no command.
    latency_seconds: Option<f64>,
}

#[derive(Serialize)]
struct Line {
    array: String,
    /// Null for the array's own line.
    member: Option<String>,
    slow: bool,
    read: Rate,
    write: Rate,
    discard: Rate,
    /// Of the array's reads in this interval; null if it had none.
    checksum_hit_ratio: Option<f64>,
}

struct Sample {
    arrays: Vec<Status>,
    traffic: Traffic,
}

impl Rate {
    /// Counts that have fallen have begun afresh.
    fn between(before: Totals, now: Totals, seconds: f64) -> Self {
        let before = if now.commands < before.commands { Totals::default() } else { before };
        let commands = (now.commands - before.commands) as f64;
        Self {
            per_second: commands / seconds,
            bytes_per_second: now.bytes.saturating_sub(before.bytes) as f64 / seconds,
            latency_seconds: (commands > 0.0).then(|| (now.seconds - before.seconds) / commands),
        }
    }

    fn cells(&self) -> [String; 3] {
        let latency = match self.latency_seconds {
            None => "-".into(),
            Some(seconds @ ..0.001) => format!("{:.0} µs", seconds * 1e6),
            Some(seconds) => format!("{:.1} ms", seconds * 1e3),
        };
        [format!("{:.0}", self.per_second), display::size(self.bytes_per_second as u64), latency]
    }
}

impl Sample {
    fn fetch(client: &Client, only: Option<&str>) -> Result<Self> {
        let arrays = only.map_or_else(|| client.arrays(), |name| client.arrays_named(name))?;
        Ok(Self { arrays, traffic: Traffic::fetch(client)? })
    }

    fn lookups(&self, array: &Status) -> Option<(u64, u64)> {
        let same = self.arrays.iter().find(|it| it.uuid == array.uuid)?;
        same.checksum_memory.as_ref().map(|memory| (memory.hits, memory.misses))
    }

    fn since(&self, before: &Self) -> Vec<Line> {
        let seconds = (self.traffic.seconds - before.traffic.seconds).max(1e-3);
        let line = |array: &Status, bdev: &str| {
            let totals =
                |sample: &Self| sample.traffic.bdevs.get(bdev).copied().unwrap_or_default();
            let [read, write, discard] =
                [0, 1, 2].map(|op| Rate::between(totals(before)[op], totals(self)[op], seconds));
            let (array, member, checksum_hit_ratio) = (array.name.clone(), None, None);
            Line { array, member, slow: false, read, write, discard, checksum_hit_ratio }
        };
        let mut lines = Vec::new();
        for array in self.arrays.iter().filter(|array| is_running(array)) {
            let lookups = self.lookups(array).zip(before.lookups(array));
            let checksum_hit_ratio = lookups.and_then(|(now, before)| {
                let (hits, misses) = (now.0.checked_sub(before.0)?, now.1.checked_sub(before.1)?);
                (hits + misses > 0).then(|| hits as f64 / (hits + misses) as f64)
            });
            lines.push(Line { checksum_hit_ratio, ..line(array, &array.name) });
            for member in &array.base_bdevs_list {
                let (slow, name) = (member.slow, &member.name);
                lines.push(Line { member: Some(name.clone()), slow, ..line(array, name) });
            }
        }
        lines
    }
}

fn render(lines: &[Line]) -> String {
    let headings = [
        "NAME",
        "READS/S",
        "READ/S",
        "LATENCY",
        "WRITES/S",
        "WRITTEN/S",
        "LATENCY",
        "DISCARDED/S",
        "CACHE HITS",
    ];
    let row = |line: &Line| {
        let name = match &line.member {
            None => (BOLD, line.array.clone()),
            Some(member) if line.slow => (WARNING, format!("  {member} (slow)")),
            Some(member) => (PLAIN, format!("  {member}")),
        };
        let hits = line.checksum_hit_ratio.map(|ratio| format!("{:.1}%", 100.0 * ratio));
        let [_, discarded, _] = line.discard.cells();
        let cells = [line.read.cells(), line.write.cells()].into_iter().flatten();
        let cells = cells.chain([discarded, hits.unwrap_or_default()]);
        [name].into_iter().chain(cells.map(|cell| (PLAIN, cell))).collect()
    };
    table::lines(&headings, 1, lines.iter().map(row).collect()).join("\n") + "\n"
}

pub fn run(args: &args::Iostat) -> Result<()> {
    let (client, only) = (args.socket.client(), args.array.as_deref());
    let mut before = Sample::fetch(&client, only)?;
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        thread::sleep(args.interval);
        let now = Sample::fetch(&client, only)?;
        let lines = now.since(&before);
        if !show_painted(&if args.json { display::json(&lines) } else { render(&lines) }) {
            break;
        }
        before = now;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_is_over_the_interval_and_survives_a_bdev_that_is_made_again() {
        let totals = |commands: u64, seconds| Totals { commands, bytes: 10 * commands, seconds };
        let rate = Rate { per_second: 2.0, bytes_per_second: 20.0, latency_seconds: Some(0.5) };
        assert_eq!(Rate::between(totals(6, 1.0), totals(10, 3.0), 2.0), rate);
        assert_eq!(Rate::between(totals(99, 9.0), totals(4, 2.0), 2.0), rate);
        assert_eq!(Rate::between(totals(6, 1.0), totals(6, 1.0), 2.0).latency_seconds, None);
    }
}
