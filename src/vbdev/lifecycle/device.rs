//! What the module knows of one base bdev.

use std::sync::Arc;

use csraid_engine::{Candidate, Contents, DeviceId, MemberState, Uuid};

use super::device_ids;
use crate::vbdev::io::member::Member;

/// A bdev that holds an array's superblock, or that an operator named as a member.
#[derive(Clone)]
pub struct Device {
    pub name: String,
    pub bytes: u64,
    /// What it held when it was last probed.
    pub contents: Contents,
    /// Set while we have it claimed.
    pub claim: Option<Arc<Member>>,
    /// Set while the array's engine uses it.
    pub id: Option<DeviceId>,
    /// While this is set, it is not offered to the running engine unless an operator adds it.
    pub exclusion: Option<Exclusion>,
}

/// Why a device with the array's superblock is not to be offered to the engine again.
#[derive(Clone)]
pub enum Exclusion {
    /// A task is offering it now.
    BeingOffered,
    /// It was offered and refused. The status shows it with this state and reason.
    Rejected { state: MemberState, reason: String },
    /// The engine used it, and has dropped it: it failed, or was removed or replaced.
    Released,
}

impl Device {
    /// A device as [`Member::probe`] found it, which no engine uses yet.
    pub fn new(name: &str, (bytes, contents): (u64, Contents), claim: Option<Arc<Member>>) -> Self {
        Self { name: name.into(), bytes, contents, claim, id: None, exclusion: None }
    }

    /// The UUID and name of the array whose superblock it holds.
    pub fn array(&self) -> Option<(Uuid, &str)> {
        match &self.contents {
            Contents::Member(label) => Some((label.array_uuid(), label.array_name())),
            _ => None,
        }
    }

    /// Whether it holds a superblock of the array with this UUID.
    pub fn belongs_to(&self, uuid: Uuid) -> bool {
        self.array().is_some_and(|(own, _)| own == uuid)
    }

    pub fn candidate(&self, id: DeviceId) -> Candidate {
        Candidate {
            id,
            name: self.name.clone(),
            bytes: self.bytes,
            contents: self.contents.clone(),
        }
    }
}

/// The devices as the engine takes them. Each one's id is its index.
pub fn candidates(devices: &[Device]) -> Vec<Candidate> {
    device_ids::all().zip(devices).map(|(id, device)| device.candidate(id)).collect()
}
