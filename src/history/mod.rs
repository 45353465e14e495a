//! What has happened to the arrays, as `bdev_csraid_get_events` returns it.
//!
//! An event is a difference between two statuses of one array (see `changes`), so the two can never
//! disagree. The module takes a status after all that an engine logs, and when it is asked.

mod changes;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::UNIX_EPOCH;

use csraid_engine::{Status, Uuid};
use serde::{Deserialize, Serialize};

use self::changes::Known;

/// Older events are forgotten.
const KEPT: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Gravity {
    Info,
    /// Redundancy or speed is reduced.
    Warning,
    /// Data is lost or out of reach.
    Critical,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// From 1, in each process. Zero for one that is not the module's.
    pub id: u64,
    /// Unix time in seconds.
    pub time: u64,
    pub array: String,
    pub kind: String,
    pub severity: Gravity,
    pub message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// If it stands for several, how many.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
}

impl Event {
    pub fn new(array: &str, kind: &str, severity: Gravity, message: String) -> Self {
        let (time, array, kind) = (unix_time(), array.into(), kind.into());
        Self { id: 0, time, array, kind, severity, message, member: None, count: None }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Events {
    /// Differs from one process to the next, whose ids begin afresh.
    pub instance: u64,
    /// How many of those that were asked for have been forgotten.
    pub missed: u64,
    pub events: Vec<Event>,
}

fn unix_time() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

pub struct History {
    instance: u64,
    events: VecDeque<Event>,
    last_id: u64,
    arrays: BTreeMap<Uuid, Known>,
}

impl Default for History {
    fn default() -> Self {
        let instance = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        Self { instance, events: VecDeque::new(), last_id: 0, arrays: BTreeMap::new() }
    }
}

impl History {
    /// Records how an array differs from when it was last seen.
    pub fn observe(&mut self, status: Status) {
        let events = self.arrays.entry(status.uuid).or_default().update(status, unix_time());
        events.into_iter().for_each(|event| self.record(event));
    }

    /// Records the end of each array that was seen, and is not among `listed` any more.
    pub fn keep_only(&mut self, listed: &[Uuid]) {
        let gone: Vec<_> = self.arrays.extract_if(.., |uuid, _| !listed.contains(uuid)).collect();
        gone.into_iter().filter_map(|(_, known)| known.end()).for_each(|event| self.record(event));
    }

    /// Also for what no status shows.
    pub fn record(&mut self, event: Event) {
        self.last_id += 1;
        if self.events.len() == KEPT {
            self.events.pop_front();
        }
        self.events.push_back(Event { id: self.last_id, ..event });
    }

    /// Those with later ids, oldest first.
    pub fn after(&self, id: u64) -> Events {
        let events: Vec<_> = self.events.iter().filter(|it| it.id > id).cloned().collect();
        let missed = self.last_id.saturating_sub(id) - events.len() as u64;
        Events { instance: self.instance, missed, events }
    }
}
