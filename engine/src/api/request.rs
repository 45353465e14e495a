//! What hosts and operators ask of an array, and how it can say no.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{DeviceId, IoVec};
use crate::Candidate;

/// What a host [`Request`] does. There is no flush: a completed write is durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    Read,
    Write,
    WriteZeroes,
    /// Like `WriteZeroes`, and the members are told that they may drop the blocks.
    Unmap,
}

/// One host I/O, of any number of blocks of [`Array::host_block_size`](crate::Array::host_block_size).
#[derive(Clone, Copy, Debug)]
pub struct Request {
    /// Handed back with the result.
    pub tag: u64,
    pub kind: RequestKind,
    pub first_block: u64,
    pub blocks: u64,
    /// For a read or write: at least `blocks` blocks of memory, which may break anywhere.
    pub vectors: *const IoVec,
    pub vector_count: usize,
}

/// Why a host [`Request`] failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestError {
    /// A block is damaged past repair.
    Media,
    /// The array is read-only.
    ReadOnly,
    /// Out of range, or the vectors are too short.
    Invalid,
    /// The array has failed or stopped, or a member that stays in refused the write.
    /// [`Array::is_short_of_space`](crate::Array::is_short_of_space) tells whether for want of space.
    Failed,
}

/// The port is full. Nothing was done: submit again after a request finishes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Busy;

/// What a device is added as.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Fill a missing slot; else the second copy of a `single` array; else a spare.
    #[default]
    Auto,
    Spare,
    /// One more copy of a `raid1` or `single` array.
    Replica,
}

/// What to do about scrubbing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ScrubAction {
    /// Start a scrub, or resume a paused one.
    #[default]
    Start,
    Pause,
    Cancel,
}

/// An operation on a running array. Each is answered by one [`Event::Answer`](super::Event).
///
/// A device that an order brings must be reachable from every part of the engine beforehand. If
/// the order is refused, no `Released` event follows: the device was never taken.
#[derive(Clone, Debug)]
pub enum Order {
    /// `force` takes a device that holds something else, or a diverged half.
    Add {
        device: Candidate,
        role: Role,
        force: bool,
    },
    /// A device with this array's superblock has appeared. It is taken only if that is safe
    /// unasked: a spare, or a member that was merely absent.
    Returned {
        device: Candidate,
    },
    /// Takes a member or spare out. A mirror has one copy fewer afterwards; a parity array is
    /// degraded. `name` may also be that of a missing member.
    Remove {
        name: String,
    },
    /// Builds `device` beside the member `name`, which serves until that is done.
    Replace {
        name: String,
        device: Candidate,
        force: bool,
    },
    Scrub(ScrubAction),
    /// Takes the space that all members now have.
    Grow,
    /// Begins to move the array to another layout. It is answered after [`Event::Reopening`](super::Event).
    /// If it is refused, devices that it had taken by then have their `Released` events or are spares.
    Reshape(crate::Reshape),
    /// Pauses a reshape or an import, or lets it go on.
    PauseMigration(bool),
    /// Moves the array to the current format, if it is not there yet.
    Upgrade,
    /// Gives it another name. If this is cut short, a start finds either.
    Rename(String),
    /// Makes these the reservations on the members. After a refusal, a start may find them or the
    /// ones before.
    StoreReservations(crate::Reservations),
    /// A device's size changed.
    Resized {
        device: DeviceId,
        bytes: u64,
    },
}

/// The class of a [`Refusal`], for choosing an error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalKind {
    /// The arguments are wrong.
    Invalid,
    /// A device holds something, or the array is doing something, that is in the way.
    InUse,
    /// Members are missing: it may work once more appear.
    Incomplete,
    /// What is on disk is damaged, diverged or too new: it needs an operator.
    Damaged,
    /// Memory ran out, or the devices failed.
    Failed,
    /// Another head has the array: it may work once that one is gone.
    Held,
}

/// Why something was not done: the cause, the member and the next step, in words for a person.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub kind: RefusalKind,
    pub message: String,
}

impl Refusal {
    pub fn new(kind: RefusalKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}
