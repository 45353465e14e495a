//! `csraid status`: `text` has the facts, `advice` the next step, and `metrics` the numbers.

mod advice;
mod metrics;
#[cfg(test)]
mod tests;
mod text;

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use csraid_engine::{ArrayState, Status, Uuid};
use serde_json::Value;

pub use self::text::{member_style, scrub_result};
use super::newcomer::same;
use super::progress::Pace;
use super::{args, show, show_json};
use crate::serve::answers_to;
use crate::serve::client::Client;
use crate::serve::config::Config;
use crate::serve::member::Member;
use crate::serve::roster::{self, Report};
use crate::serve::words::Commands;

pub const HEALTHY: u8 = 0;
pub const DEGRADED: u8 = 1;
pub const FAILED: u8 = 2;
pub const NO_ANSWER: u8 = 3;

/// What a target said at one time.
#[derive(Default)]
struct View {
    arrays: Vec<Status>,
    /// Arrays in the YAML that are stopped, or of which the target has no member.
    unseen: Vec<String>,
    /// Empty unless the target is `csraid serve`.
    target: Report,
    /// Added devices that the YAML, as it stands now, does not list.
    unlisted: Vec<Member>,
    commands: Commands,
    /// Unix time in seconds.
    now: u64,
    seconds_left: HashMap<Uuid, u64>,
}

pub fn health(array: &Status) -> u8 {
    let past_repair = array.scrub.current.is_some_and(|scrub| scrub.unrecoverable_blocks > 0);
    match array.state {
        _ if array.lost_blocks > 0 || past_repair => FAILED,
        ArrayState::Online => HEALTHY,
        ArrayState::Degraded | ArrayState::Rebuilding => DEGRADED,
        ArrayState::Assembling | ArrayState::Failed => FAILED,
    }
}

impl View {
    fn fetch(client: &Client, only: Option<&str>) -> Result<Self> {
        let target: Report =
            client.ask_if_known(roster::GET_INFO, Value::Null)?.unwrap_or_default();
        let wanted = |name: &str| only.is_none_or(|only| only == name);
        let mut arrays = match only {
            Some(name) if !target.arrays.iter().any(|array| array == name) => {
                client.arrays_called(name)?
            }
            _ => client.arrays()?,
        };
        arrays.retain(|array| only.is_none_or(|only| answers_to(array, only)));
        let mut unseen = target.arrays.clone();
        unseen.retain(|name| wanted(name) && arrays.iter().all(|array| array.name != *name));
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let unlisted = unlisted(&target);
        Ok(Self {
            arrays,
            unseen,
            unlisted,
            target,
            commands: client.commands(),
            now,
            ..Self::default()
        })
    }

    /// With no array at all there is nothing that a monitor should take for good news.
    fn health(&self) -> u8 {
        let unseen = self.unseen.iter().map(|_| FAILED);
        self.arrays.iter().map(health).chain(unseen).max().unwrap_or(FAILED)
    }
}

/// The file is read only if a device has been added since the target started.
fn unlisted(target: &Report) -> Vec<Member> {
    let added = target.members.iter().filter(|listing| !listing.configured);
    let mut added: Vec<_> = added.map(|listing| listing.member.clone()).collect();
    if !added.is_empty()
        && let Ok(config) = Config::load(&target.config)
    {
        added.retain(|member| !config.devices().any(|listed| same(&listed.source, &member.source)));
    }
    added
}

pub fn run(args: &args::Status) -> Result<u8> {
    let client = args.socket.client();
    let view = View::fetch(&client, args.array.as_deref())?;
    if args.watch {
        return Ok(watch(&client, args));
    } else if args.json {
        show_json(&view.arrays)?;
    } else if args.prometheus {
        write!(io::stdout(), "{}", metrics::render(&view))?;
    } else {
        show(text::render(&view));
    }
    Ok(view.health())
}

/// Redraws a terminal; anything else gets each new state, JSON on one line. It outlasts a restart
/// of the target, and ends only when nobody reads.
fn watch(client: &Client, args: &args::Status) -> u8 {
    let redraw = io::stdout().is_terminal() && !args.json;
    let mut paces: HashMap<Uuid, Pace> = HashMap::new();
    let mut shown = String::new();
    loop {
        let (health, page) = match View::fetch(client, args.array.as_deref()) {
            Ok(view) if args.json => (view.health(), serde_json::json!(view.arrays).to_string()),
            Ok(mut view) => {
                for array in &view.arrays {
                    let pace = paces.entry(array.uuid).or_default();
                    let progress = array.rebuild.or(array.scrub.progress);
                    let left =
                        progress.and_then(|progress| pace.seconds_left(Instant::now(), progress));
                    view.seconds_left.extend(left.map(|left| (array.uuid, left)));
                }
                (view.health(), text::render(&view) + "\n")
            }
            Err(error) if args.json => {
                (NO_ANSWER, serde_json::json!({"error": format!("{error:#}")}).to_string())
            }
            Err(error) => (NO_ANSWER, format!("{error:#}\n")),
        };
        if page != shown {
            if redraw {
                let _ = write!(io::stdout(), "\x1b[H\x1b[J");
            }
            if !show(&page) {
                return health;
            }
            shown = page;
        }
        thread::sleep(Duration::from_secs(1));
    }
}
