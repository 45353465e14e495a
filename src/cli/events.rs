//! `csraid events`, and following a target's events through its restarts.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use serde_json::json;
use spdk_bdev_csraid::history::{Event, Events, Gravity};

use super::table::{BAD, PLAIN, WARNING, paint};
use super::{args, show_painted};
use crate::serve::client::Client;
use crate::serve::{display, os, warn};

pub const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// A reader's place in a target's events.
#[derive(Default)]
pub struct Follower {
    instance: Option<u64>,
    last_id: u64,
}

impl Follower {
    /// What has happened since the last call.
    pub fn poll(&mut self, client: &Client) -> Result<Vec<Event>> {
        let ask = |after| client.query::<Events>("bdev_csraid_get_events", json!({"after": after}));
        let mut found = ask(self.last_id)?;
        if self.instance.is_some_and(|instance| instance != found.instance) {
            (found, self.last_id) = (ask(0)?, 0);
        }
        self.instance = Some(found.instance);
        self.last_id = found.events.last().map_or(self.last_id, |event| event.id);
        let missed = (found.missed > 0).then(|| {
            let message = format!("{} came and went unseen", display::count(found.missed, "event"));
            Event::new("", "events_missed", Gravity::Warning, message)
        });
        Ok(missed.into_iter().chain(found.events).collect())
    }
}

fn line(event: &Event) -> String {
    let style = match event.severity {
        Gravity::Info => PLAIN,
        Gravity::Warning => WARNING,
        Gravity::Critical => BAD,
    };
    let (time, kind) = (os::local_time(event.time), paint(style, &format!("{:16}", event.kind)));
    format!("{time}  {kind}  {}", display::printable(&event.message))
}

pub fn run(args: &args::Events) -> Result<()> {
    let (client, mut follower) = (args.socket.client(), Follower::default());
    let (mut events, mut was_answering) = (follower.poll(&client)?, true);
    loop {
        let is_wanted =
            |it: &&Event| args.array.as_ref().is_none_or(|name| [name, ""].contains(&&*it.array));
        for event in events.iter().filter(is_wanted) {
            if !show_painted(&if args.json { display::json(event) } else { line(event) }) {
                return Ok(());
            }
        }
        if !args.follow {
            return Ok(());
        }
        thread::sleep(POLL_INTERVAL);
        let polled = follower.poll(&client);
        if let (Err(error), true) = (&polled, was_answering) {
            warn(format_args!("{error:#}"));
        }
        (was_answering, events) = (polled.is_ok(), polled.unwrap_or_default());
    }
}
