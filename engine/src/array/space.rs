//! Members that have run out of space, as sparse files and thin volumes do.
//!
//! That is no fault of a member, and the others usually share it, so none is dropped for it. A write
//! that can be undone is undone. Any other is *parked*, and sent again until it fits. While one is
//! parked the array is *starved*: it serves reads, and fails hosts' writes at once.

use std::sync::Arc;

use super::announce::Announcer;
use super::events::Events;
use super::members::Members;
use crate::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use crate::units::Devices;
use crate::{DeviceId, Micros, Severity};

/// A write that fails this soon after a refusal is taken to have failed by it.
const RECENT: Micros = 1_000_000;

pub struct Space {
    /// The devices that have refused a write since one last found room.
    full: AtomicU64,
    /// Zero until the first.
    last_refusal: AtomicU64,
    /// How many executors have a write parked.
    starved: AtomicU32,
    stop_requested: AtomicBool,
    events: Arc<Events>,
    announcer: Announcer,
}

impl Space {
    pub(super) fn new(events: &Arc<Events>, announcer: &Announcer) -> Self {
        Self {
            full: AtomicU64::new(0),
            last_refusal: AtomicU64::new(0),
            starved: AtomicU32::new(0),
            stop_requested: AtomicBool::new(false),
            events: events.clone(),
            announcer: announcer.clone(),
        }
    }

    pub fn full(&self) -> Devices {
        Devices::from_bits(self.full.load(Relaxed))
    }

    pub fn is_starved(&self) -> bool {
        self.starved.load(Acquire) > 0
    }

    pub fn is_short(&self, now: Micros) -> bool {
        let last = self.last_refusal.load(Relaxed);
        self.is_starved() || (last != 0 && now < last + RECENT)
    }

    /// For [`Self::note_failed_write`], as a write begins. `None` if it may fail at once.
    #[inline]
    pub fn last_refusal(&self) -> Option<Micros> {
        (!self.is_starved()).then(|| self.last_refusal.load(Relaxed))
    }

    /// A write is answered only once all of it has ended, which may be long after part was refused.
    pub fn note_failed_write(&self, refusal_before: Option<Micros>, now: Micros) {
        if refusal_before != Some(self.last_refusal.load(Relaxed)) {
            self.last_refusal.store(now, Relaxed);
        }
    }

    pub fn note_refusal(&self, members: &Members, device: DeviceId, now: Micros) {
        self.last_refusal.store(now, Relaxed);
        if !Devices::from_bits(self.full.fetch_or(Devices::of(device).bits(), Relaxed))
            .contains(device)
        {
            let name = members.name_of(device);
            let message = || format!("member {name} has no space left; writes fail until it has");
            self.events.log_ratelimited(Severity::Error, message);
        }
    }

    /// A write that needed space has succeeded. What one member has found, the others may well
    /// have too, and one that has not will say so again.
    pub fn note_room(&self) {
        if !self.is_starved() && self.full.swap(0, Relaxed) != 0 {
            self.events.log_ratelimited(Severity::Notice, || "its members have room again".into());
        }
    }

    /// An executor has parked its first write, or has none left.
    pub fn set_starved(&self, starved: bool) {
        match starved {
            true => self.starved.fetch_add(1, AcqRel),
            false => self.starved.fetch_sub(1, AcqRel),
        };
        self.announcer.announce();
    }

    /// From now on a write that finds no space fails the array, so that a stop ends.
    pub fn stop_waiting(&self) {
        self.stop_requested.store(true, Release);
    }

    pub fn may_wait(&self) -> bool {
        !self.stop_requested.load(Acquire)
    }
}
