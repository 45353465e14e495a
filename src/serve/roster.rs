//! The members that a running `csraid serve` knows of, and their locks.
//!
//! A file or device is locked before it gets a bdev, and unlocked only once that is gone. The
//! supervisor and the RPC handlers share the roster, so nobody makes an RPC while holding it.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::disk::{Disk, Unusable};
use super::member::Member;

/// Answers with a [`Report`].
pub const GET_INFO: &str = "csraid_target_get_info";
/// Takes a [`Listing`]: locks a member that the caller is about to attach. See [`Roster::hold`].
pub const HOLD: &str = "csraid_target_hold_member";
/// Takes a [`Release`]: unlocks a member that the caller has detached.
pub const RELEASE: &str = "csraid_target_release_member";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The YAML file.
    pub config: PathBuf,
    pub huge_pages: bool,
    /// The arrays that it lists.
    pub arrays: Vec<String>,
    pub members: Vec<Listing>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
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

impl Listing {
    pub fn new(array: &str, member: Member, configured: bool) -> Self {
        Self { array: array.into(), member, configured, attached: false, problem: None }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Release {
    pub name: String,
    /// It never joined an array.
    #[serde(default)]
    pub forget: bool,
}

/// Changes when a file is replaced, a device is plugged in again, or a drive is bound again.
pub type Fingerprint = Option<(u64, u64)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Presence {
    /// To be attached when it can be, but not before this time.
    Wanted(Instant),
    /// The supervisor is attaching it.
    Attaching,
    /// `csraid add` has been attaching it since this time.
    Offered(Instant),
    Attached(Fingerprint),
    /// Its bdev went away. If an operator deleted that, it should stay away: so it is wanted again
    /// only once its fingerprint differs.
    Dropped(Fingerprint),
    /// Taken out of its array, until `csraid add` brings it back.
    Released,
}

#[derive(Debug)]
pub struct Entry {
    pub listing: Listing,
    pub presence: Presence,
    pub lock: Option<Disk>,
}

#[derive(Debug)]
pub struct Roster {
    pub config: PathBuf,
    pub huge_pages: bool,
    pub arrays: Vec<String>,
    /// Members are opened only to be read.
    pub read_only: bool,
    pub entries: Vec<Entry>,
}

static ROSTER: Mutex<Roster> = Mutex::new(Roster {
    config: PathBuf::new(),
    huge_pages: false,
    arrays: Vec::new(),
    read_only: false,
    entries: Vec::new(),
});

pub fn roster() -> MutexGuard<'static, Roster> {
    ROSTER.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Entry {
    pub fn take_lock(&mut self, read_only: bool) -> Result<(), Unusable> {
        if let (None, Some(path)) = (&self.lock, self.listing.member.source.path()) {
            self.lock = Some(Disk::lock(path, !read_only)?);
        }
        Ok(())
    }
}

impl Roster {
    pub fn entry(&mut self, name: &str) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.listing.member.name == name)
    }

    pub fn report(&self) -> Report {
        let listing = |entry: &Entry| Listing {
            attached: matches!(entry.presence, Presence::Attached(_)),
            ..entry.listing.clone()
        };
        Report {
            config: self.config.clone(),
            huge_pages: self.huge_pages,
            arrays: self.arrays.clone(),
            members: self.entries.iter().map(listing).collect(),
        }
    }

    /// Returns false, having done nothing, if the supervisor has got there first.
    pub fn hold(&mut self, listing: Listing) -> Result<bool, Unusable> {
        let name = listing.member.name.clone();
        let busy = |entry: &mut Entry| {
            matches!(entry.presence, Presence::Attached(_) | Presence::Attaching)
        };
        if self.entry(&name).is_some_and(busy) {
            return Ok(false);
        }
        // An earlier offer, whose command was interrupted, may hold the lock.
        if let Some(earlier) = self.entry(&name)
            && earlier.listing.member.source == listing.member.source
        {
            earlier.lock = None;
        }
        let mut entry = Entry { listing, presence: Presence::Offered(Instant::now()), lock: None };
        entry.take_lock(self.read_only)?;
        self.entries.retain(|other| other.listing.member.name != name);
        self.entries.push(entry);
        Ok(true)
    }

    pub fn release(&mut self, Release { name, forget }: &Release) {
        if let Some(entry) = self.entry(name) {
            (entry.presence, entry.lock, entry.listing.problem) = (Presence::Released, None, None);
        }
        if *forget {
            self.entries.retain(|e| e.listing.configured || e.listing.member.name != *name);
        }
    }
}

impl Report {
    /// The member that has a bdev of this name.
    pub fn listing(&self, bdev: &str) -> Option<&Listing> {
        self.members.iter().find(|listing| listing.member.bdevs().iter().any(|name| name == bdev))
    }
}
