//! The members as one layout sees them.
//!
//! The former layout of a reshape has only the array's first slots. It shares all else, so a member
//! that one layout drops is out of both.

use std::ops::Deref;
use std::sync::Arc;

use arrayvec::ArrayVec;

use super::members::{Members, Route};
use crate::format::layout::Layout;
use crate::format::superblock::Superblock;
use crate::units::{Devices, Slot, Slots};
use crate::{DeviceId, MAX_MEMBERS};

pub struct MemberView {
    all: Arc<Members>,
    slots: Slots,
    width: usize,
    /// How many members hold all the data.
    needed: usize,
    /// The same for each layout, with its slots.
    needs: ArrayVec<(Slots, usize), 2>,
}

impl MemberView {
    pub(super) fn new(all: &Arc<Members>, layout: &Layout, superblock: &Superblock) -> Self {
        let (slots, needs) = (Slots::ALL, superblock.needs().collect());
        Self { all: all.clone(), slots, width: layout.width, needed: layout.data, needs }
    }

    pub(super) fn for_layout(&self, layout: &Layout, slots: Slots) -> Self {
        let (all, needs) = (self.all.clone(), self.needs.clone());
        Self { all, slots, width: layout.width, needed: layout.data, needs }
    }

    /// How many more members are sure to be dropped if they fail. That takes both layouts' leave.
    #[inline]
    pub fn redundancy(&self) -> usize {
        let in_sync = self.all.in_sync_slots();
        let spare =
            self.needs.iter().map(|&(own, needed)| (in_sync & own).len().saturating_sub(needed));
        spare.min().unwrap_or(0)
    }

    #[inline]
    pub fn route(&self, slot: Slot) -> Route {
        if self.slots.contains(slot) { self.all.route(slot) } else { Route::default() }
    }

    /// Every slot's route, each read once.
    pub fn routes(&self) -> ArrayVec<Route, MAX_MEMBERS> {
        Slots::below(self.width).iter().map(|slot| self.route(slot)).collect()
    }

    /// The slots that can be read.
    #[inline]
    pub fn in_sync_slots(&self) -> Slots {
        self.all.in_sync_slots() & self.slots
    }

    /// Those of them that reads should go to: all but the slow ones that the layout can do without.
    pub fn readable_slots(&self) -> Slots {
        let readable = self.all.readable_slots() & self.slots;
        if readable.len() >= self.needed { readable } else { self.in_sync_slots() }
    }

    /// The member that a read of the slot should go to. `None` if it is missing, or to be avoided.
    #[inline]
    pub fn reader(&self, slot: Slot) -> Option<DeviceId> {
        let is_readable =
            || self.all.readable_slots().contains(slot) || self.readable_slots().contains(slot);
        self.route(slot).in_sync.filter(|_| is_readable())
    }

    /// The slots that should be filled.
    pub fn wanted_slots(&self) -> Slots {
        self.all.wanted_slots() & self.slots
    }

    pub fn is_degraded(&self) -> bool {
        !self.wanted_slots().is_subset(self.in_sync_slots())
    }

    pub fn has_slot(&self, slot: Slot) -> bool {
        self.slots.contains(slot)
    }

    /// Every device that takes writes.
    pub fn writable(&self) -> Devices {
        self.routes().into_iter().flat_map(Route::devices).collect()
    }
}

impl Deref for MemberView {
    type Target = Members;

    #[inline]
    fn deref(&self) -> &Members {
        &self.all
    }
}
