//! The members that a running `csraid serve` knows of: whether each has a bdev, and its lock.
//!
//! A file or device is locked before it gets a bdev, and unlocked only once the bdev is gone. The
//! supervisor and the RPC handlers share the inventory, so making an RPC while holding its mutex
//! would deadlock.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use csraid_engine::Status;
use serde::{Deserialize, Serialize};

use super::disk::{Disk, Unusable};
use super::file_io::FileAccess;
use super::member::Member;
use super::names::{Binding, bindings};
use super::roster::{self, Change, Roster};
use super::warn;

/// The result of `csraid_target_get_info`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TargetInfo {
    /// The YAML file.
    pub config: PathBuf,
    pub huge_pages: bool,
    #[serde(default)]
    pub files: FileAccess,
    /// The names of the arrays in the YAML file.
    pub arrays: Vec<String>,
    pub members: Vec<MemberInfo>,
    /// Changes of members last across a restart: they are on disk, and no other head needs them.
    #[serde(default)]
    pub remembers_members: bool,
    /// Which array each of `arrays` is.
    #[serde(default)]
    pub bindings: Vec<Binding>,
}

/// One member in a [`TargetInfo`]. Also the parameters of `csraid_target_hold_member`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberInfo {
    /// Empty for a file that was attached with rpc.py.
    pub array: String,
    pub member: Member,
    /// Whether the YAML listed it when the target started.
    #[serde(default)]
    pub configured: bool,
    #[serde(default)]
    pub attached: bool,
    /// Why it has no bdev.
    pub problem: Option<String>,
}

impl MemberInfo {
    pub fn new(array: &str, member: Member, configured: bool) -> Self {
        Self { array: array.into(), member, configured, attached: false, problem: None }
    }
}

/// The parameters of `csraid_target_release_member`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Release {
    pub name: String,
    /// Also drop it from the inventory, if the command that held it brought it in.
    #[serde(default)]
    pub forget: bool,
    /// It has left its array, and is not to be attached after a restart either.
    #[serde(default)]
    pub has_left: bool,
}

/// The device and inode numbers of a member's file, device node or PCI driver link. They change
/// when the file is replaced, the device is plugged in again, or the drive is bound again.
pub type Fingerprint = Option<(u64, u64)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AttachState {
    /// It has no bdev. The supervisor will try to attach it, but not before this time.
    Pending(Instant),
    /// The supervisor is attaching it.
    Attaching,
    /// Locked at this time for a `csraid add` or `csraid replace`, which attaches it itself.
    Held(Instant),
    Attached(Fingerprint),
    /// Its bdev was removed, and an operator may have done that on purpose. So it is attached again
    /// only once its fingerprint changes. An NVMe-oF member has none, and is retried at once.
    Removed(Fingerprint),
    /// Let go, until `csraid add` brings it back.
    Released,
    /// It had left its array or its path before this start. It is attached only if the array misses a member,
    /// which may have taken its path or its place.
    Left,
}

#[derive(Debug)]
pub struct Entry {
    pub info: MemberInfo,
    pub state: AttachState,
    pub lock: Option<Disk>,
    /// It has left its array, and the next start is to do without it.
    pub has_left: bool,
    /// What was at its path when it was last locked.
    pub last_medium: Option<String>,
    /// Its member has been found at another path, so it is no news that this one is empty.
    pub is_vacated: bool,
    /// A command brought it in. If that fails, it is forgotten again.
    is_on_trial: bool,
}

#[derive(Debug)]
pub struct Inventory {
    pub config: PathBuf,
    pub huge_pages: bool,
    pub files: FileAccess,
    pub arrays: Vec<String>,
    pub entries: Vec<Entry>,
    pub has_other_heads: bool,
    /// What the roster's file holds.
    pub saved: Roster,
    /// What this start had no use for, and stays in that file.
    pub dormant: Roster,
    /// Set while that file cannot be written, so as to warn once.
    has_warned: bool,
}

static INVENTORY: Mutex<Inventory> = Mutex::new(Inventory {
    config: PathBuf::new(),
    huge_pages: false,
    files: FileAccess::AIO,
    arrays: Vec::new(),
    entries: Vec::new(),
    has_other_heads: false,
    saved: Roster::EMPTY,
    dormant: Roster::EMPTY,
    has_warned: false,
});

pub fn inventory() -> MutexGuard<'static, Inventory> {
    INVENTORY.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Entry {
    pub fn new(info: MemberInfo, state: AttachState) -> Self {
        Self {
            info,
            state,
            lock: None,
            has_left: state == AttachState::Left,
            is_on_trial: false,
            last_medium: None,
            is_vacated: false,
        }
    }

    /// Does nothing if it is locked already, or is an NVMe member, which has no path to lock.
    pub fn take_lock(&mut self, read_only: bool) -> Result<(), Unusable> {
        if let (None, Some(path)) = (&self.lock, self.info.member.source.path()) {
            let disk = self.lock.insert(Disk::lock(path, !read_only)?);
            (self.last_medium, self.is_vacated) = (disk.medium.clone(), false);
        }
        Ok(())
    }
}

impl Inventory {
    pub fn entry(&mut self, name: &str) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.info.member.name == name)
    }

    pub fn target_info(&self) -> TargetInfo {
        let bindings = bindings().0.clone();
        let info = |entry: &Entry| MemberInfo {
            attached: matches!(entry.state, AttachState::Attached(_)),
            problem: entry.info.problem.clone().filter(|_| !entry.is_vacated),
            ..entry.info.clone()
        };
        TargetInfo {
            config: self.config.clone(),
            huge_pages: self.huge_pages,
            files: self.files,
            arrays: self.arrays.clone(),
            members: self.entries.iter().map(info).collect(),
            remembers_members: !self.has_other_heads && self.saved == self.roster(),
            bindings,
        }
    }

    fn roster(&self) -> Roster {
        let mut roster = self.dormant.clone();
        roster.renamed.extend(bindings().renamed());
        for Entry { info, has_left, .. } in
            self.entries.iter().filter(|it| !it.info.array.is_empty())
        {
            let list = match (info.configured, has_left) {
                (true, true) => &mut roster.left,
                (false, false) => &mut roster.added,
                _ => continue,
            };
            list.retain(|other| !other.member.source.same_address(&info.member.source));
            list.push(Change { array: info.array.clone(), member: info.member.clone() });
        }
        roster
    }

    /// If this fails, the array carries on, and `status` says what the YAML needs.
    pub fn save_roster(&mut self) {
        let roster = self.roster();
        if roster == self.saved || self.files.read_only {
            return;
        }
        match roster.save(&self.config) {
            Ok(()) => (self.saved, self.has_warned) = (roster, false),
            Err(error) if !std::mem::replace(&mut self.has_warned, true) => warn(format_args!(
                "cannot write {}: {error}; edit the YAML, or the change is forgotten",
                roster::path_beside(&self.config).display()
            )),
            Err(_) => {}
        }
    }

    /// Locks a member for a command that will attach it. Returns false, having done nothing, if it
    /// is attached already or the supervisor is attaching it.
    pub fn hold(&mut self, mut info: MemberInfo) -> Result<bool, Unusable> {
        if let Some(binding) = bindings().resolve(&info.array) {
            info.array.clone_from(&binding.listed);
        }
        let name = info.member.name.clone();
        let busy = |entry: &mut Entry| {
            matches!(entry.state, AttachState::Attached(_) | AttachState::Attaching)
        };
        if self.entry(&name).is_some_and(busy) {
            return Ok(false);
        }
        // An earlier command that was interrupted may have left the same device locked.
        if let Some(earlier) = self.entry(&name)
            && earlier.info.member.source == info.member.source
        {
            earlier.lock = None;
        }
        let mut entry = Entry::new(info, AttachState::Held(Instant::now()));
        let had_left = self.entry(&name).map(|earlier| earlier.has_left);
        entry.has_left = entry.info.configured && had_left == Some(true);
        entry.is_on_trial = !entry.info.configured && had_left != Some(false);
        entry.take_lock(self.files.read_only)?;
        self.entries.retain(|other| other.info.member.name != name);
        self.entries.push(entry);
        // Before the array can come to depend on it.
        self.save_roster();
        Ok(true)
    }

    pub fn release(&mut self, Release { name, forget, has_left }: &Release) {
        if let Some(entry) = self.entry(name) {
            (entry.state, entry.lock, entry.info.problem) = (AttachState::Released, None, None);
            entry.has_left |= has_left;
        }
        if *forget {
            self.entries.retain(|e| !e.is_on_trial || e.info.member.name != *name);
        }
        self.save_roster();
    }
}

impl TargetInfo {
    /// Puts the names that the arrays have now in place of the YAML's.
    pub fn follow_renames(&mut self, arrays: &[Status]) {
        for binding in &mut self.bindings {
            binding.name = binding.find(arrays).map_or(&binding.name, |it| &it.name).clone();
        }
        for name in self.arrays.iter_mut().chain(self.members.iter_mut().map(|it| &mut it.array)) {
            if let Some(binding) = self.bindings.iter().find(|it| it.listed == *name) {
                name.clone_from(&binding.name);
            }
        }
    }

    /// The member that has a bdev of this name.
    pub fn member_info(&self, bdev: &str) -> Option<&MemberInfo> {
        self.members.iter().find(|info| info.member.bdevs().iter().any(|name| name == bdev))
    }
}
