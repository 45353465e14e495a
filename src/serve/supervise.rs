//! Keeps a running target as its YAML describes it: members attached, and arrays exported.
//!
//! Each round compares what SPDK has with what is wanted, so it does not matter who changed what.
//! The module itself decides whether a member that returns is fit to use.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use csraid_engine::Status;
use serde_json::Value;

use super::client::{Bdev, Client};
use super::config::{Array, Config, Export};
use super::disk::Unusable;
use super::machine::Kernel;
use super::member::{Member, Source};
use super::roster::{Entry, Fingerprint, Listing, Presence, Release, roster};
use super::{app, attach, is_running, plan, say, warn, words};

const ROUND: Duration = Duration::from_secs(1);
/// While an array is not exported, hosts are waiting for it.
const BRISK_ROUND: Duration = Duration::from_millis(100);
/// After SPDK itself has refused a member, since each attempt adds to the log.
const SLOW_RETRY: Duration = Duration::from_secs(5);
/// How long a lock is kept for a `csraid add` that has gone quiet.
const OFFER: Duration = Duration::from_secs(60);

pub struct Supervisor<'a> {
    config: &'a Config,
    client: &'a Client,
    /// For each array, whether it was last said to be running.
    announced: HashMap<&'a str, bool>,
    /// Bdevs that a running array has listed.
    listed: HashSet<String>,
    /// Bdevs that have been examined for a file to lock.
    adopted: HashSet<String>,
    last_error: String,
}

fn fingerprint(source: &Source) -> Fingerprint {
    let found = match source {
        Source::File { path, .. } | Source::Device { path } => fs::metadata(path),
        Source::Pcie { address, .. } => {
            fs::symlink_metadata(Kernel::default().driver_link(address))
        }
        Source::Nvmeof(_) => return None,
    };
    found.ok().map(|found| (found.dev(), found.ino()))
}

/// Locks and attaches a member of the roster, and records how that went.
pub fn bring_in(client: &Client, member: &Member) -> Result<(), Unusable> {
    // `csraid add` or `csraid remove` may take it over meanwhile.
    let is_ours =
        |entry: &Entry| matches!(entry.presence, Presence::Wanted(_) | Presence::Attaching);
    let mut retry = ROUND;
    let mut steps = || {
        attach::reach(&member.source)?;
        {
            let mut roster = roster();
            let read_only = roster.read_only;
            let Some(entry) = roster.entry(&member.name).filter(|entry| is_ours(entry)) else {
                return Err(Unusable::Absent(format!("a command is busy with {}", member.source)));
            };
            entry.take_lock(read_only)?;
            entry.presence = Presence::Attaching;
        }
        retry = SLOW_RETRY;
        attach::attach(client, member)
    };
    let outcome = steps();
    let mut roster = roster();
    if let Some(entry) = roster.entry(&member.name).filter(|entry| is_ours(entry)) {
        entry.listing.problem = outcome.as_ref().err().map(Unusable::to_string);
        if outcome.is_ok() {
            entry.presence = Presence::Attached(fingerprint(&member.source));
        } else {
            (entry.presence, entry.lock) = (Presence::Wanted(Instant::now() + retry), None);
        }
    }
    outcome
}

/// A file that changed a moment ago may still be being copied into place.
fn settled(source: &Source) -> bool {
    let Source::File { path, .. } = source else { return true };
    let age = fs::metadata(path).and_then(|found| found.modified()).map(|time| time.elapsed());
    !matches!(age, Ok(Ok(age)) if age < 2 * ROUND)
}

impl<'a> Supervisor<'a> {
    pub fn new(config: &'a Config, client: &'a Client) -> Self {
        Self {
            config,
            client,
            announced: HashMap::new(),
            listed: HashSet::new(),
            adopted: HashSet::new(),
            last_error: String::new(),
        }
    }

    /// Returns when the target is told to stop.
    pub fn run(&mut self) {
        while !app::stopping() {
            let outcome = self.export_and_announce().and(self.tend_members());
            let error = outcome.err().map(|error| format!("{error:#}")).unwrap_or_default();
            if !error.is_empty() && error != self.last_error {
                warn(&error);
            }
            let waiting = error.is_empty() && self.announced.values().any(|running| !running);
            self.last_error = error;
            app::pause(if waiting { BRISK_ROUND } else { ROUND });
        }
    }

    /// Exports each array that runs, and says so of each that has started or stopped.
    pub fn export_and_announce(&mut self) -> Result<()> {
        let known = self.client.arrays()?;
        let subsystems: Vec<Value> = self.client.ask("nvmf_get_subsystems", Value::Null)?;
        let mut outcome = Ok(());
        for array in &self.config.arrays {
            let ours = |status: &&Status| {
                status.name == array.name && array.uuid.is_none_or(|uuid| uuid == status.uuid)
            };
            let status = known.iter().filter(ours).max_by_key(|status| is_running(status));
            let running = status.is_some_and(is_running);
            if let Some(export) = array.export.as_ref().filter(|_| running)
                && let Err(error) = self.export(array, export, &subsystems)
            {
                outcome = Err(error);
            } else if self.announced.insert(&array.name, running) != Some(running) {
                self.announce(array, status);
            }
        }
        outcome
    }

    fn export(&self, array: &Array, export: &Export, subsystems: &[Value]) -> Result<()> {
        // An operator who deleted the subsystem has taken over.
        let Some(subsystem) = subsystems.iter().find(|found| found["nqn"] == *export.nqn) else {
            return Ok(());
        };
        let lacks = |key: &str| subsystem[key].as_array().is_none_or(Vec::is_empty);
        let cannot = || format!("cannot export \"{}\" on {}", array.name, export.listen);
        if lacks("namespaces") {
            self.client.make(&plan::namespace(array, export)).with_context(cannot)?;
        }
        // Once the array has been announced, a listener is missing only if an operator removed it.
        if self.announced.get(&*array.name) != Some(&true) && lacks("listen_addresses") {
            self.client.make(&plan::listener(export)).with_context(cannot)?;
        }
        Ok(())
    }

    fn announce(&self, array: &Array, status: Option<&Status>) {
        let name = &array.name;
        let Some(status) = status.filter(|status| is_running(status)) else {
            let why = status.map_or("it is stopped, or none of its members is here", |status| {
                status.reason.as_deref().unwrap_or("it is starting")
            });
            let next = self.client.commands().line("status", &[], &[]);
            let why = words::printable(why.trim_end_matches('.'));
            return warn(format_args!(
                "{name}: not running: {why}. It is served once it starts; `{next}` says what to do"
            ));
        };
        let size = words::size(status.num_blocks * u64::from(status.block_size));
        let (level, state) = (status.raid_level, words::variant(status.state));
        let Some(export) = &array.export else {
            return say(format_args!("{name}: {level}, {size}, {state}; it has no `export`"));
        };
        let lines = plan::connect_lines(export).join("\n  sudo ");
        say(format_args!(
            "{name}: {level}, {size}, {state}. To use it from Linux:\n  sudo {lines}"
        ));
    }

    fn tend_members(&mut self) -> Result<()> {
        let asked = Instant::now();
        let before: Vec<_> =
            roster().entries.iter().map(|e| (e.listing.member.name.clone(), e.presence)).collect();
        let bdevs = self.client.bdevs()?;
        let arrays = self.client.arrays()?;
        let mut due = Vec::new();
        for (name, presence) in before {
            let mut roster = roster();
            // What SPDK said is older than a change that a command has made since.
            let Some(entry) = roster.entry(&name).filter(|entry| entry.presence == presence) else {
                continue;
            };
            let member = &entry.listing.member;
            let attached = bdevs.iter().any(|bdev| bdev.name == member.bdev());
            let seen = fingerprint(&member.source);
            if matches!(presence, Presence::Wanted(time) if time <= asked) && !attached {
                due.push(member.clone());
            }
            entry.presence = match presence {
                Presence::Attached(_) if attached => presence,
                _ if attached => Presence::Attached(seen),
                Presence::Attached(old) => Presence::Dropped(old),
                Presence::Dropped(old) if old.is_none() || old != seen => Presence::Wanted(asked),
                Presence::Offered(since) if since + OFFER < asked => Presence::Released,
                _ => presence,
            };
            match entry.presence {
                Presence::Attached(_) => {
                    entry.listing.problem = None;
                    // Someone may have attached it with rpc.py. If it cannot be locked, it is too
                    // late to refuse.
                    let _ = entry.take_lock(true);
                }
                Presence::Dropped(_) | Presence::Released => entry.lock = None,
                Presence::Wanted(_) | Presence::Attaching | Presence::Offered(_) => {}
            }
        }
        for member in due.iter().filter(|member| settled(&member.source) && !app::stopping()) {
            // A controller can outlive its namespace, and would be in the way.
            if member.source.path().is_none() && self.has_controller(&member.name)? {
                self.client.make(&plan::detach(member))?;
            } else if bring_in(self.client, member).is_ok() {
                say(format_args!("{} is back", member.source));
            }
        }
        self.adopt(&bdevs);
        self.let_go(&arrays)
    }

    fn has_controller(&self, name: &str) -> Result<bool> {
        let all: Vec<Value> = self.client.ask("bdev_nvme_get_controllers", Value::Null)?;
        Ok(all.iter().any(|controller| controller["name"] == name))
    }

    /// Locks the files that were attached behind the roster's back, with rpc.py.
    fn adopt(&mut self, bdevs: &[Bdev]) {
        self.adopted.retain(|name| bdevs.iter().any(|bdev| bdev.name == *name));
        for bdev in bdevs.iter().filter(|bdev| self.adopted.insert(bdev.name.clone())) {
            let Some(source) = bdev.file().map(|path| Source::at(path.into())) else { continue };
            let mut roster = roster();
            if roster.entry(&bdev.name).is_some_and(|e| e.listing.member.source.same_place(&source))
            {
                continue;
            }
            let member = Member { name: bdev.name.clone(), source, columns: None };
            let listing = Listing::new("", member, false);
            roster.release(&Release { name: bdev.name.clone(), forget: true });
            if let Err(error) = roster.hold(listing) {
                warn(format_args!("{error:#}"));
            }
        }
    }

    /// Detaches the members that their array has finished with, such as one that was replaced.
    fn let_go(&mut self, arrays: &[Status]) -> Result<()> {
        let listed = |name: &String| {
            arrays
                .iter()
                .flat_map(|array| &array.base_bdevs_list)
                .any(|member| member.name == *name)
        };
        let running =
            |name: &str| arrays.iter().any(|array| array.name == name && is_running(array));
        let mut finished = Vec::new();
        for entry in &roster().entries {
            let Listing { array, member, .. } = &entry.listing;
            let bdev = member.bdev();
            if !matches!(entry.presence, Presence::Attached(_)) || !running(array) {
                self.listed.remove(&bdev);
            } else if listed(&bdev) {
                self.listed.insert(bdev);
            } else if self.listed.remove(&bdev) {
                finished.push(member.clone());
            }
        }
        for member in finished {
            self.client.make(&plan::detach(&member))?;
            say(format_args!("{} has left its array, and is detached", member.source));
            roster().release(&Release { name: member.name, forget: false });
        }
        Ok(())
    }
}
