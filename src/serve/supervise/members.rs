//! Attaches members as they come back, and detaches and unlocks those that have left their array.
//!
//! Whether a member that returns is fit to use is for the bdev module to decide.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use anyhow::Result;
use csraid_engine::{ArrayState, MemberState, Status};
use serde_json::Value;

use super::POLL_INTERVAL;
use crate::serve::client::{Bdev, Client};
use crate::serve::disk::Unusable;
use crate::serve::inventory::{AttachState, Entry, Fingerprint, MemberInfo, Release, inventory};
use crate::serve::kernel::Kernel;
use crate::serve::member::{Member, Source};
use crate::serve::moved::Tracker;
use crate::serve::names::bindings;
use crate::serve::sources::Sources;
use crate::serve::{aio_names, app, attach, is_active, is_running, plan, say, warn};

/// The retry interval once SPDK itself has refused a member, since each attempt adds to the log.
const SLOW_RETRY: Duration = Duration::from_secs(5);
/// How long a member stays locked for a `csraid add` that never attached it.
const HOLD_TIMEOUT: Duration = Duration::from_secs(60);

pub struct MemberMonitor<'a> {
    client: &'a Client,
    tracker: Tracker<'a>,
    pub sources: Sources<'a>,
    /// The bdevs that their running array listed at the last poll.
    in_array: HashSet<String>,
    /// The bdevs that their array has listed with a slot, present or not.
    had_slot: HashSet<String>,
    /// The bdevs that `lock_unknown_files` has already looked at.
    checked: HashSet<String>,
    /// Those of them that it could not lock. It tries again at each poll, but warns only once.
    unlocked: HashSet<String>,
    is_awaited: bool,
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

/// Locks and attaches a member, and records the outcome in the inventory.
pub fn lock_and_attach(client: &Client, member: &Member) -> Result<(), Unusable> {
    // The mutex is not held during RPCs, when `csraid add` or `remove` may take the member over.
    let is_ours =
        |entry: &Entry| matches!(entry.state, AttachState::Pending(_) | AttachState::Attaching);
    let mut retry = POLL_INTERVAL;
    let mut steps = || {
        attach::check_reachable(&member.source)?;
        {
            let mut inventory = inventory();
            let read_only = inventory.files.read_only;
            let Some(entry) = inventory.entry(&member.name).filter(|entry| is_ours(entry)) else {
                return Err(Unusable::Absent(format!("a command is busy with {}", member.source)));
            };
            entry.take_lock(read_only)?;
            entry.state = AttachState::Attaching;
            aio_names::take_deletion(&member.name);
        }
        retry = SLOW_RETRY;
        let files = inventory().files;
        attach::attach(client, member, files)
    };
    let outcome = steps();
    let mut inventory = inventory();
    if let Some(entry) = inventory.entry(&member.name).filter(|entry| is_ours(entry)) {
        entry.info.problem = outcome.as_ref().err().map(Unusable::to_string);
        if outcome.is_ok() {
            entry.state = AttachState::Attached(fingerprint(&member.source));
        } else {
            (entry.state, entry.lock) = (AttachState::Pending(Instant::now() + retry), None);
        }
    }
    outcome
}

/// False for a file that changed a moment ago, which may still be being copied into place.
fn is_quiescent(source: &Source) -> bool {
    let Source::File { path, .. } = source else { return true };
    let age = fs::metadata(path).and_then(|found| found.modified()).map(|time| time.elapsed());
    !matches!(age, Ok(Ok(age)) if age < 2 * POLL_INTERVAL)
}

fn misses_a_member(arrays: &[Status], name: &str) -> bool {
    arrays.iter().find(|array| array.name == name).is_none_or(|array| {
        array.base_bdevs_list.iter().any(|member| member.state == MemberState::Missing)
    })
}

impl<'a> MemberMonitor<'a> {
    pub fn new(client: &'a Client, tracker: Tracker<'a>, sources: Sources<'a>) -> Self {
        Self {
            client,
            tracker,
            sources,
            in_array: HashSet::new(),
            had_slot: HashSet::new(),
            checked: HashSet::new(),
            unlocked: HashSet::new(),
            is_awaited: false,
        }
    }

    /// Whether an array of the YAML file was not running at the last poll.
    pub fn is_awaited(&self) -> bool {
        self.is_awaited
    }

    /// The arrays, by their names in the YAML.
    fn arrays(&self) -> Result<Vec<Status>> {
        let mut arrays = self.client.arrays()?;
        bindings().observe(&arrays);
        bindings().name_as_listed(&mut arrays);
        Ok(arrays)
    }

    /// Notes which file or drive each member is, as each poll does.
    pub fn take_notes(&mut self) -> Result<()> {
        self.arrays().map(|arrays| self.tracker.take_notes(&arrays))
    }

    /// Brings the inventory up to date with SPDK's bdevs, and attaches the members that are due.
    pub fn poll(&mut self) -> Result<()> {
        let asked = Instant::now();
        let before: Vec<_> =
            inventory().entries.iter().map(|e| (e.info.member.name.clone(), e.state)).collect();
        let bdevs = self.client.bdevs()?;
        let arrays = self.arrays()?;
        let runs = |name: &String| arrays.iter().any(|it| it.name == *name && is_running(it));
        self.is_awaited = !inventory().arrays.iter().all(runs);
        let mut due = Vec::new();
        for (name, state) in before {
            let mut inventory = inventory();
            // If a command has changed its state since `before`, `bdevs` may be out of date for it.
            let Some(entry) = inventory.entry(&name).filter(|entry| entry.state == state) else {
                continue;
            };
            let member = &entry.info.member;
            let attached = bdevs.iter().any(|bdev| bdev.name == member.bdev());
            // Only when it is needed, since a file system that hangs would hold this thread up.
            let seen = || fingerprint(&member.source);
            if matches!(state, AttachState::Pending(time) if time <= asked) && !attached {
                due.push(member.clone());
            }
            entry.state = match state {
                AttachState::Attached(_) if attached => state,
                _ if attached => {
                    aio_names::take_deletion(&name);
                    AttachState::Attached(seen())
                }
                // It hot-removed itself. It may come back under the same device node.
                AttachState::Attached(old)
                    if member.source.path().is_some() && !aio_names::take_deletion(&name) =>
                {
                    AttachState::Pending(if old == seen() { asked + SLOW_RETRY } else { asked })
                }
                AttachState::Attached(old) => AttachState::Removed(old),
                AttachState::Removed(old) if old.is_none() || old != seen() => {
                    AttachState::Pending(asked)
                }
                AttachState::Left if misses_a_member(&arrays, &entry.info.array) => {
                    AttachState::Pending(asked)
                }
                AttachState::Held(since) if since + HOLD_TIMEOUT < asked => AttachState::Released,
                _ => state,
            };
            match entry.state {
                AttachState::Attached(_) => {
                    entry.info.problem = None;
                    // Someone may have attached it with rpc.py. If it cannot be locked, it is too
                    // late to refuse.
                    let _ = entry.take_lock(true);
                }
                AttachState::Removed(_) | AttachState::Released | AttachState::Left => {
                    entry.lock = None
                }
                AttachState::Pending(_) if matches!(state, AttachState::Attached(_)) => {
                    entry.lock = None;
                }
                AttachState::Pending(_) | AttachState::Attaching | AttachState::Held(_) => {}
            }
        }
        for member in due.iter().filter(|member| is_quiescent(&member.source) && !app::stopping()) {
            // An NVMe controller can outlive its namespace, and its name would block the attach.
            if member.source.path().is_none() && self.has_controller(&member.name)? {
                self.client.send(&plan::detach(member))?;
            } else if lock_and_attach(self.client, member).is_ok() {
                say(format_args!("{} is back", member.source));
            }
        }
        self.lock_unknown_files(&bdevs);
        self.update_roster(&arrays);
        self.tracker.take_notes(&arrays);
        for split in self.tracker.search(&arrays).iter().filter_map(plan::split) {
            // SPDK refuses one that it has under that name already.
            _ = self.client.send(&split);
        }
        self.detach_departed(&arrays)?;
        self.sources.poll(&arrays, &bdevs)
    }

    /// Notes who is back in its array, and who was away when another took its slot.
    fn update_roster(&mut self, arrays: &[Status]) {
        let mut inventory = inventory();
        for entry in &mut inventory.entries {
            let bdev = entry.info.member.bdev();
            let runs = |array: &&Status| array.name == entry.info.array && is_running(array);
            let Some(array) = arrays.iter().find(runs) else { continue };
            let is_attached = matches!(entry.state, AttachState::Attached(_));
            let named = array.base_bdevs_list.iter().filter(|member| member.name == bdev);
            match named.max_by_key(|member| is_active(member)) {
                Some(member) => {
                    entry.has_left &= !(is_attached && is_active(member));
                    self.had_slot.extend(member.slot.map(|_| bdev));
                }
                None if array.state == ArrayState::Online => {
                    entry.has_left |= self.had_slot.remove(&bdev) && !entry.is_vacated;
                }
                None => {}
            }
        }
        inventory.save_roster();
    }

    fn has_controller(&self, name: &str) -> Result<bool> {
        let all: Vec<Value> = self.client.query("bdev_nvme_get_controllers", Value::Null)?;
        Ok(all.iter().any(|controller| controller["name"] == name))
    }

    /// Adds the bdevs of files that were created with rpc.py to the inventory, which locks their files.
    fn lock_unknown_files(&mut self, bdevs: &[Bdev]) {
        self.checked.retain(|name| bdevs.iter().any(|bdev| bdev.name == *name));
        let again = std::mem::take(&mut self.unlocked);
        for bdev in bdevs {
            let is_new = self.checked.insert(bdev.name.clone());
            if (!is_new && !again.contains(&bdev.name)) || self.sources.holds(&bdev.name) {
                continue;
            }
            let Some(source) = bdev.file().map(|path| Source::from_path(path.into())) else {
                continue;
            };
            let mut inventory = inventory();
            if inventory
                .entry(&bdev.name)
                .is_some_and(|e| e.info.member.source.same_address(&source))
            {
                continue;
            }
            let member = Member { name: bdev.name.clone(), source, columns: None };
            let info = MemberInfo::new("", member, false);
            inventory.release(&Release { name: bdev.name.clone(), forget: true, has_left: false });
            if let Err(error) = inventory.hold(info) {
                self.unlocked.insert(bdev.name.clone());
                if is_new {
                    warn(format_args!("{error:#}"));
                }
            }
        }
    }

    /// Detaches the members that have left their array since the last poll, as a replaced one does.
    fn detach_departed(&mut self, arrays: &[Status]) -> Result<()> {
        let in_array = |name: &String| {
            arrays
                .iter()
                .flat_map(|array| &array.base_bdevs_list)
                .any(|member| member.name == *name)
        };
        let running =
            |name: &str| arrays.iter().any(|array| array.name == name && is_running(array));
        let mut departed = Vec::new();
        for entry in &inventory().entries {
            let MemberInfo { array, member, .. } = &entry.info;
            let bdev = member.bdev();
            if !matches!(entry.state, AttachState::Attached(_)) || !running(array) {
                self.in_array.remove(&bdev);
            } else if in_array(&bdev) {
                self.in_array.insert(bdev);
            } else if self.in_array.remove(&bdev) {
                departed.push(member.clone());
            }
        }
        for member in departed {
            self.client.send(&plan::detach(&member))?;
            say(format_args!("{} has left its array, and is detached", member.source));
            inventory().release(&Release { name: member.name, forget: false, has_left: true });
        }
        Ok(())
    }
}
