//! The engine's entry points, ahead of their bodies.
//!
//! Life of an array: read each device's `probe_ranges`, `identify` it, and make a `Candidate`.
//! `Control::create` or `Control::open`; then on the threads of your choice one `Lane::new` for
//! each of `array.lanes()`; drive them all until `Event::Started`; then `Port::new` per thread.
#![allow(unused_variables, clippy::missing_safety_doc)]

use crate::*;
use std::sync::Arc;

/// The (offset, length) byte ranges of a device that `identify` looks at. Read each on its own.
pub fn probe_ranges(device_bytes: u64) -> Vec<(u64, usize)> {
    unimplemented!()
}

/// What a device holds. `reads` has one entry for each probe range: `None` if unreadable.
pub fn identify(device_bytes: u64, reads: &[Option<Vec<u8>>]) -> Contents {
    unimplemented!()
}

#[derive(Clone, Debug)]
pub enum Contents {
    /// Readable, with nothing known on it (or only an interrupted creation).
    Blank,
    Member(Box<Label>),
    /// Something else, in words: "an ext4 file system", "a damaged csraid superblock".
    Other(String),
    /// A csraid member that this version must not use, and why.
    Unsupported(String),
    Unreadable,
}

/// A member's superblock.
#[derive(Clone, Debug)]
pub struct Label;
impl Label {
    pub fn array_uuid(&self) -> Uuid {
        unimplemented!()
    }
    pub fn array_name(&self) -> &str {
        unimplemented!()
    }
    pub fn member_uuid(&self) -> Uuid {
        unimplemented!()
    }
    /// Rises with every start and change of membership.
    pub fn epoch(&self) -> u64 {
        unimplemented!()
    }
    /// Whether the array was stopped cleanly.
    pub fn clean(&self) -> bool {
        unimplemented!()
    }
    /// Its slot by its own account; `None` for a spare.
    pub fn slot(&self) -> Option<u32> {
        unimplemented!()
    }
}

/// The (offset, length) byte ranges to zero so that a device is blank again.
pub fn wipe_ranges(device_bytes: u64) -> Vec<(u64, usize)> {
    unimplemented!()
}

/// A device, and what was found on it.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub id: DeviceId,
    pub name: String,
    pub bytes: u64,
    pub contents: Contents,
}

/// What assembling some devices would come to.
#[derive(Clone, Debug)]
pub struct Survey {
    /// State `Assembling`, with every recorded member and every candidate, explained.
    pub status: Status,
    /// `Ok` lists the risks taken, in words; it is empty unless forced or short of a majority.
    pub verdict: Result<Vec<String>, Refusal>,
    /// Every slot has an up-to-date device, so there is nothing to wait for.
    pub complete: bool,
    /// The candidates that `Control::open` would use. Offer the array's other members to it with
    /// `Order::Returned` once it has started.
    pub used: Vec<DeviceId>,
}

/// Judges `candidates` as members of the array `uuid`, with no I/O. `None` if none of them is one.
pub fn survey(uuid: Uuid, candidates: &[Candidate], how: &Assembly) -> Option<Survey> {
    unimplemented!()
}

impl Spec {
    /// Checks the name, strip size, lanes and the number of members.
    pub fn check(&self, members: usize) -> Result<(), Refusal> {
        unimplemented!()
    }
}

/// What all threads share. `Send + Sync`.
pub struct Array;
impl Array {
    pub fn uuid(&self) -> Uuid {
        unimplemented!()
    }
    pub fn name(&self) -> &str {
        unimplemented!()
    }
    pub fn lanes(&self) -> usize {
        unimplemented!()
    }
    pub fn blocks(&self) -> u64 {
        unimplemented!()
    }
    /// Data blocks in a full stripe.
    pub fn stripe_blocks(&self) -> u64 {
        unimplemented!()
    }
    /// The slot and byte offset of a host block, then those of its row's parity or copies.
    pub fn locate(&self, block: u64) -> Vec<(u32, u64)> {
        unimplemented!()
    }
}

/// Superblocks, membership and orders. One per array. Not `Send`.
pub struct Control;
impl Control {
    /// Formats `members`, in slot order. Refuses any that is not `Blank`, unless `force`.
    pub fn create(
        spec: &Spec,
        members: &[Candidate],
        force: bool,
        options: &Options,
        environment: &Environment,
    ) -> Result<Self, Refusal> {
        unimplemented!()
    }
    /// Starts what `survey` allows, on the devices that it lists as used.
    pub fn open(
        uuid: Uuid,
        candidates: &[Candidate],
        how: &Assembly,
        options: &Options,
        environment: &Environment,
    ) -> Result<Self, Refusal> {
        unimplemented!()
    }
    pub fn array(&self) -> &Arc<Array> {
        unimplemented!()
    }
    pub fn next_event(&mut self) -> Option<Event> {
        unimplemented!()
    }
    pub fn order(&mut self, ticket: u64, order: Order) {
        unimplemented!()
    }
    /// The device was hot-removed.
    pub fn removed(&mut self, device: DeviceId) {
        unimplemented!()
    }
    /// Stops cleanly; `Event::Stopped` follows. Requests that arrive later fail.
    pub fn stop(&mut self) {
        unimplemented!()
    }
    pub fn status(&self) -> Status {
        unimplemented!()
    }
}

/// A share of the stripes, with its journal and index. Make it on the thread that drives it.
pub struct Lane;
impl Lane {
    /// If memory runs out, the control reports `Event::Failed`.
    pub fn new(array: &Arc<Array>, index: usize) -> Self {
        unimplemented!()
    }
}

/// Where one thread submits host I/O.
pub struct Port;
impl Port {
    /// `depth` requests can be in flight.
    pub fn new(array: &Arc<Array>, depth: usize) -> Result<Self, Refusal> {
        unimplemented!()
    }
    /// The request's vectors and their memory must stay in place until it finishes. A read's
    /// commands can be issued at once, without a poll.
    pub unsafe fn submit(&mut self, request: Request) -> Result<(), Busy> {
        unimplemented!()
    }
    /// Requests finish inside `submit`, `complete` and `poll`.
    pub fn next_finished(&mut self) -> Option<(u64, Result<(), RequestError>)> {
        unimplemented!()
    }
    /// No request is in flight, so the port may be dropped.
    pub fn is_idle(&self) -> bool {
        unimplemented!()
    }
}

macro_rules! driven {
    ($($t:ty),*) => {$(impl Driven for $t {
        fn poll(&mut self, now: Micros) -> bool { unimplemented!() }
        fn issue(&mut self, accept: &mut dyn FnMut(&Command<'_>) -> bool) { unimplemented!() }
        fn complete(&mut self, token: Token, result: Result<(), IoError>) { unimplemented!() }
        fn tokens(&self) -> usize { unimplemented!() }
    })*};
}
driven!(Control, Lane, Port);

/// For the simulator alone. All of it is per OS thread.
#[cfg(feature = "testing")]
pub mod testing {
    /// A protocol bug that can be planted. The list is the engine's to define.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Bug {
        NoReadyFlush,
    }
    impl Bug {
        pub const ALL: &[Bug] = &[Bug::NoReadyFlush];
    }
    pub fn plant(bug: Option<Bug>) {
        unimplemented!()
    }

    /// A recovery or repair case.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Case {
        RolledForward,
    }
    impl Case {
        pub const ALL: &[Case] = &[Case::RolledForward];
    }
    /// How often each case was reached, in the order of `Case::ALL`; resets the counts.
    pub fn take_case_counts() -> Vec<u64> {
        unimplemented!()
    }
}
