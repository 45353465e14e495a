//! Reshapes and imports: what an operator asks, and how far one has come.

use serde::{Deserialize, Serialize};

use super::{Checksum, DeviceId, Level, Progress, Shape};
use crate::{BLOCK_SIZE, Candidate};

/// The layout that an array is to move to. What is left out stays as it is.
#[derive(Clone, Debug, Default)]
pub struct Reshape {
    /// Devices that become members.
    pub add: Vec<Candidate>,
    /// Spares that do, by name.
    pub spares: Vec<String>,
    /// Takes devices that hold something else.
    pub force: bool,
    pub level: Option<Level>,
    pub strip_size_kb: Option<u32>,
    pub checksum: Option<Checksum>,
    /// As in a [`Spec`](super::Spec).
    pub shape: Option<Shape>,
}

/// A volume that an array is importing. It is only ever read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub id: DeviceId,
    pub name: String,
    /// A multiple of 512. If the last block is short, so is the command that reads it.
    pub bytes: u64,
}

impl Source {
    /// With a last one that is short.
    pub fn blocks(&self) -> u64 {
        self.bytes.div_ceil(BLOCK_SIZE as u64)
    }
}

/// How far a reshape or an import has come.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MigrationStatus {
    /// In blocks of the hosts' addresses, whether written or not.
    pub done: u64,
    pub total: u64,
    pub paused: bool,
    /// The former layout in words, or the name of the source.
    pub from: String,
}

impl MigrationStatus {
    pub fn progress(&self) -> Progress {
        Progress { done: self.done, total: self.total }
    }
}
