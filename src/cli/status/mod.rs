//! `csraid status`. `text` renders it for people, `advice` adds what to do next, and `metrics`
//! and `traffic_metrics` render it for Prometheus. `serving` answers a cluster manager.

mod advice;
mod metrics;
mod serving;
mod space;
#[cfg(test)]
mod tests;
mod text;
mod traffic_metrics;

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use csraid_engine::{ArrayState, ChecksumMemory, Status, Uuid};
use spdk_bdev_csraid::volume_list::VolumeList;

use super::progress::Eta;
use super::{args, show_json, show_painted};
use crate::serve::client::Client;
use crate::serve::config::Config;
use crate::serve::inventory::TargetInfo;
use crate::serve::member::Member;
use crate::serve::offers::Offer;
use crate::serve::shell::CommandLines;
use crate::serve::{display, has_name_or_uuid, is_running};

pub use self::advice::layout_limits;
pub use self::text::{member_style, scrub_result};

pub const HEALTHY: u8 = 0;
pub const DEGRADED: u8 = 1;
pub const FAILED: u8 = 2;
pub const NO_ANSWER: u8 = 3;

/// All that `status` shows, as fetched from the target at one time.
#[derive(Default)]
struct Snapshot {
    arrays: Vec<Status>,
    /// Arrays in the YAML that are stopped, or of which the target has no member.
    absent_arrays: Vec<String>,
    /// The arrays that do not run, and whose name another has too.
    second_of_a_name: Vec<Uuid>,
    /// Empty unless the target is `csraid serve`.
    target: TargetInfo,
    /// Added devices that the YAML, as it stands now, does not list.
    not_in_yaml: Vec<Member>,
    shortfalls: Vec<space::Shortfall>,
    volumes: Vec<VolumeList>,
    offers: Vec<Offer>,
    commands: CommandLines,
    /// Unix time in seconds.
    now: u64,
    seconds_left: HashMap<Uuid, u64>,
}

/// The exit status that this array calls for.
pub fn health(array: &Status) -> u8 {
    let past_repair = array.scrub.current.is_some_and(|scrub| scrub.unrecoverable_blocks > 0);
    match array.state {
        _ if array.lost_blocks > 0 || past_repair => FAILED,
        ArrayState::Online if array.out_of_space => DEGRADED,
        ArrayState::Online => HEALTHY,
        ArrayState::Degraded | ArrayState::Rebuilding => DEGRADED,
        ArrayState::Assembling | ArrayState::Failed => FAILED,
    }
}

/// The share of host reads that found their checksums in memory, if there have been any.
fn hit_ratio(memory: &ChecksumMemory) -> Option<f64> {
    let reads = memory.hits.saturating_add(memory.misses);
    (reads > 0).then(|| memory.hits as f64 / reads as f64)
}

impl Snapshot {
    fn fetch(client: &Client, only: Option<&str>) -> Result<Self> {
        let target = client.target_info()?.unwrap_or_default();
        let wanted = |name: &str| only.is_none_or(|only| only == name);
        if let Some(name) = only.filter(|name| !target.arrays.iter().any(|array| array == name)) {
            client.arrays_named(name)?;
        }
        let mut arrays = client.arrays()?;
        let is_second = |array: &&Status| {
            !is_running(array)
                && arrays.iter().any(|it| it.name == array.name && it.uuid != array.uuid)
        };
        let second_of_a_name = arrays.iter().filter(is_second).map(|array| array.uuid).collect();
        arrays.retain(|array| only.is_none_or(|only| has_name_or_uuid(array, only)));
        let mut absent_arrays = target.arrays.clone();
        absent_arrays.retain(|name| wanted(name) && arrays.iter().all(|array| array.name != *name));
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let not_in_yaml = not_in_yaml(&target);
        Ok(Self {
            arrays,
            absent_arrays,
            second_of_a_name,
            not_in_yaml,
            shortfalls: space::shortfalls(&target),
            volumes: client.volumes()?,
            offers: client.offers(false)?,
            target,
            commands: client.commands(),
            now,
            ..Self::default()
        })
    }

    fn metrics(&self, client: &Client, begin_histograms: bool) -> Result<String> {
        Ok(metrics::render(self)
            + &traffic_metrics::render(client, &self.arrays, begin_histograms)?)
    }

    fn volumes_of(&self, array: &Status) -> Option<&VolumeList> {
        self.volumes.iter().find(|it| it.array_uuid == array.uuid)
    }

    fn offer_of(&self, array: &Status) -> Option<&Offer> {
        self.offers.iter().find(|it| it.uuid == Some(array.uuid) && is_running(array))
    }

    /// With its volumes and its exports.
    fn health_of(&self, array: &Status) -> u8 {
        let is_full = self.volumes_of(array).is_some_and(|it| it.out_of_space);
        let trouble = match self.offer_of(array).filter(|it| !it.problems.is_empty()) {
            Some(offer) if !offer.served => FAILED,
            None if !is_full => HEALTHY,
            _ => DEGRADED,
        };
        health(array).max(trouble)
    }

    /// The worst health of any array. A target with no array counts as failed.
    fn health(&self) -> u8 {
        let absent_arrays = self.absent_arrays.iter().map(|_| FAILED);
        self.arrays
            .iter()
            .map(|array| self.health_of(array))
            .chain(absent_arrays)
            .max()
            .unwrap_or(FAILED)
    }
}

/// The added devices that a restart would forget. The YAML file is read only if there may be some.
fn not_in_yaml(target: &TargetInfo) -> Vec<Member> {
    let added = target
        .members
        .iter()
        .filter(|info| !info.configured && (info.array.is_empty() || !target.remembers_members));
    let mut added: Vec<_> = added.map(|info| info.member.clone()).collect();
    if !added.is_empty()
        && let Ok(config) = Config::load(&target.config)
    {
        added.retain(|member| {
            !config.devices().any(|listed| listed.source.same_device(&member.source))
        });
    }
    added
}

/// Every metric of a target. It is told to keep latency histograms from now on.
pub fn metrics_page(client: &Client) -> Result<String> {
    Snapshot::fetch(client, None)?.metrics(client, true)
}

pub fn run(args: &args::Status) -> Result<u8> {
    let client = args.socket.client();
    let snapshot = Snapshot::fetch(&client, args.array.as_deref())?;
    if args.serving {
        return serving::run(&client, &snapshot);
    } else if args.watch {
        return Ok(watch(&client, args));
    } else if args.json {
        show_json(&snapshot.arrays)?;
    } else if args.prometheus {
        write!(io::stdout(), "{}", snapshot.metrics(&client, false)?)?;
    } else {
        show_painted(&text::render(&snapshot));
    }
    Ok(snapshot.health())
}

/// `--watch`. It redraws a terminal, and to anything else prints each change, JSON as one line. It
/// goes on through a restart of the target, and ends only when its output is closed.
fn watch(client: &Client, args: &args::Status) -> u8 {
    let redraw = io::stdout().is_terminal() && !args.json;
    let mut etas: HashMap<Uuid, Eta> = HashMap::new();
    let mut shown = String::new();
    loop {
        let (health, page) = match Snapshot::fetch(client, args.array.as_deref()) {
            Ok(snapshot) if args.json => (snapshot.health(), display::json(&snapshot.arrays)),
            Ok(mut snapshot) => {
                for array in &snapshot.arrays {
                    let eta = etas.entry(array.uuid).or_default();
                    let moved = super::reshape::migration(array).map(|it| it.progress());
                    let progress = array.rebuild.or(moved).or(array.scrub.progress);
                    let left =
                        progress.and_then(|progress| eta.seconds_left(Instant::now(), progress));
                    snapshot.seconds_left.extend(left.map(|left| (array.uuid, left)));
                }
                (snapshot.health(), text::render(&snapshot) + "\n")
            }
            Err(error) if args.json => {
                (NO_ANSWER, display::json(serde_json::json!({"error": format!("{error:#}")})))
            }
            Err(error) => (NO_ANSWER, display::printable_lines(&format!("{error:#}\n"))),
        };
        if page != shown {
            if redraw {
                let _ = write!(io::stdout(), "\x1b[H\x1b[J");
            }
            if !show_painted(&page) {
                return health;
            }
            shown = page;
        }
        thread::sleep(Duration::from_secs(1));
    }
}
