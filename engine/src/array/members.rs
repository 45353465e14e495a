//! Who the members are now, and the one place where that changes.
//!
//! The table is under a lock. What the I/O paths need of it is copied to atomics at each change.
//!
//! Invariants:
//! - A slot has at most one member in sync and one rebuilding. A device is at most one member.
//! - No change takes the members in sync below what the data needs. The array fails instead, with
//!   nothing recorded, so that it assembles whole when its members return.
//! - Changes are numbered. A change raises `changes` *before* the routes show it, and the control
//!   raises `recorded` once the superblocks hold it. So a write that left a member out finds
//!   `changes` above `recorded`, and waits. Nothing completes that a member missed until the
//!   superblocks say that the member is out.
//! - A member that is to be rebuilt takes no write until its change is recorded. Beside its old
//!   superblock, a new root would claim that it had missed nothing.
//! - That a device's writes are durable is forgotten before the device is released, so the next to
//!   have its id does not inherit that.
//! - Which members reads avoid is only advice. It is no change of membership, and any member in sync
//!   may still be read.

use std::ops::Deref;
use std::sync::Arc;

use super::announce::Announcer;
use super::events::Events;
use super::lifecycle::{ArrayFailed, Lifecycle, Phase};
use super::member_table::{Member, MemberTable, Slowness};
use crate::format::superblock::DiskState;
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};
use crate::sync::{Mutex, lock};
use crate::units::{Devices, MemberBlock, Slot, Slots};
use crate::{DeviceId, Event, MAX_MEMBERS, Refusal, RefusalKind, Severity, Source};

/// The devices that fill a slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Route {
    /// Read and written.
    pub in_sync: Option<DeviceId>,
    /// Written only.
    pub rebuilding: Option<DeviceId>,
}

impl Route {
    /// Those that take the slot's writes.
    pub fn devices(self) -> impl Iterator<Item = DeviceId> {
        [self.in_sync, self.rebuilding].into_iter().flatten()
    }

    /// In one word, so that a reader sees a promotion whole or not at all.
    fn pack(self) -> u16 {
        u16::from_le_bytes([self.in_sync, self.rebuilding].map(|id| id.map_or(0, |id| id.0 + 1)))
    }

    fn unpack(word: u16) -> Self {
        let [in_sync, rebuilding] = word.to_le_bytes().map(|id| id.checked_sub(1).map(DeviceId));
        Self { in_sync, rebuilding }
    }
}

/// Something that happened to one block of a member, and is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockEvent {
    /// Host I/O met it. Too many of these drop the member.
    ChecksumError,
    /// A scrub or rebuild found it, or it was in metadata. These never drop the member.
    LatentChecksumError,
    ReadError,
    WriteError,
    Repaired,
}

/// What decides whether a member can be, or must be, dropped.
pub struct DropRules {
    pub width: usize,
    /// How many members hold all the data.
    pub needed: usize,
    /// The array is being created, which needs every member until it serves.
    pub creating: bool,
    pub max_checksum_errors: u64,
}

pub struct Members {
    /// By slot.
    routes: [AtomicU16; MAX_MEMBERS],
    in_sync: AtomicU32,
    readable: AtomicU32,
    slow: AtomicU64,
    wanted: AtomicU32,
    reachable: AtomicU64,
    /// The devices whose completed writes are durable. It changes under the table's lock.
    durable_writes: AtomicU64,
    changes: AtomicU64,
    recorded: AtomicU64,
    /// An error count has moved since the superblocks were written. The table's lock orders it.
    counts_moved: AtomicBool,
    /// No command may go out any more. The table's lock orders it.
    closed: AtomicBool,
    table: Mutex<MemberTable>,
    rules: DropRules,
    lifecycle: Arc<Lifecycle>,
    events: Arc<Events>,
    announcer: Announcer,
}

impl Members {
    pub(super) fn new(
        table: MemberTable,
        rules: DropRules,
        lifecycle: &Arc<Lifecycle>,
        events: &Arc<Events>,
        announcer: &Announcer,
    ) -> Self {
        let members = Self {
            routes: Default::default(),
            in_sync: AtomicU32::new(0),
            readable: AtomicU32::new(0),
            slow: AtomicU64::new(0),
            wanted: AtomicU32::new(0),
            reachable: AtomicU64::new(0),
            durable_writes: AtomicU64::new(0),
            changes: AtomicU64::new(0),
            recorded: AtomicU64::new(0),
            counts_moved: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            table: Mutex::new(table),
            rules,
            lifecycle: lifecycle.clone(),
            events: events.clone(),
            announcer: announcer.clone(),
        };
        members.publish(&members.table());
        members
    }

    // What the I/O paths read, with no lock. Those that depend on the layout go through `member_view`.

    pub fn route(&self, slot: Slot) -> Route {
        Route::unpack(self.routes[slot.index()].load(Acquire))
    }

    /// The slots that can be read.
    pub fn in_sync_slots(&self) -> Slots {
        Slots::from_bits(self.in_sync.load(Acquire))
    }

    /// Those of them that reads should go to: all but the slow ones that the array can do without.
    pub fn readable_slots(&self) -> Slots {
        Slots::from_bits(self.readable.load(Acquire))
    }

    /// The members that are slow at writes.
    pub fn slow_writers(&self) -> Devices {
        Devices::from_bits(self.slow.load(Acquire))
    }

    /// The slots that should be filled.
    pub fn wanted_slots(&self) -> Slots {
        Slots::from_bits(self.wanted.load(Acquire))
    }

    pub fn is_in_sync(&self, device: DeviceId) -> bool {
        Slots::below(self.rules.width).iter().any(|slot| self.route(slot).in_sync == Some(device))
    }

    /// The devices that commands may go to: none, once the array has failed.
    pub fn reachable(&self) -> Devices {
        Devices::from_bits(self.reachable.load(Acquire)).when(!self.lifecycle.has_failed())
    }

    /// The devices whose completed writes need no flush.
    pub fn with_durable_writes(&self) -> Devices {
        Devices::from_bits(self.durable_writes.load(Acquire))
    }

    /// How many changes of membership have been made.
    pub fn changes(&self) -> u64 {
        self.changes.load(Acquire)
    }

    /// How many of them the superblocks hold.
    pub fn recorded(&self) -> u64 {
        self.recorded.load(Acquire)
    }

    // The rest takes the lock.

    /// The table, to look at. Nothing else here may be called while it is held.
    pub fn table(&self) -> impl Deref<Target = MemberTable> {
        lock(&self.table)
    }

    /// A device's name, quoted for a message.
    pub fn name_of(&self, device: DeviceId) -> String {
        let name = self.table().on(device).map(|member| format!("{:?}", member.record.name));
        name.unwrap_or_else(|| "a former member".to_owned())
    }

    pub fn source(&self) -> Option<Source> {
        self.table().source.clone()
    }

    /// Whether the device is the source, and may be read.
    #[cold]
    pub fn is_source(&self, device: DeviceId) -> bool {
        let is_source = self.table().source.as_ref().is_some_and(|source| source.id == device);
        is_source && !self.lifecycle.has_failed()
    }

    pub fn set_source(&self, source: Option<Source>) {
        let is_over = source.is_none();
        let former = std::mem::replace(&mut lock(&self.table).source, source);
        former.filter(|_| is_over).inspect(|source| self.events.emit(Event::Released(source.id)));
    }

    /// The device of the slot's member, if that is set aside.
    pub fn aside_in(&self, slot: Slot) -> Option<DeviceId> {
        self.table()
            .members
            .iter()
            .filter(|it| it.record.slot == Some(slot))
            .find_map(|it| it.aside)
    }

    pub fn set_slowness(&self, device: DeviceId, slowness: Slowness) {
        let mut table = lock(&self.table);
        table.on_mut(device).into_iter().for_each(|member| member.slowness = slowness);
        self.publish(&table);
    }

    /// Changes the membership. `change` is given the change's number.
    pub fn change<T>(&self, change: impl FnOnce(&mut MemberTable, u64) -> T) -> T {
        self.apply(&mut lock(&self.table), change)
    }

    /// Changes the membership if `check` allows, with nothing else coming between the two.
    pub fn change_if<T, E>(
        &self,
        check: impl FnOnce(&MemberTable) -> Result<T, E>,
        change: impl FnOnce(&mut MemberTable, u64, T),
    ) -> Result<(), E> {
        let mut table = lock(&self.table);
        let found = check(&table)?;
        self.apply(&mut table, |table, number| change(table, number, found));
        Ok(())
    }

    fn apply<T>(
        &self,
        table: &mut MemberTable,
        change: impl FnOnce(&mut MemberTable, u64) -> T,
    ) -> T {
        let (devices, in_sync) = (table.held_devices(), table.in_sync());
        let result = change(table, self.changes.fetch_add(1, Release) + 1);
        invariant!(
            table.in_sync() >= in_sync.min(self.rules.needed),
            "a change leaves enough members to hold the data: {table:?}"
        );
        self.publish(table);
        (devices - table.held_devices())
            .iter()
            .for_each(|id| self.events.emit(Event::Released(id)));
        result
    }

    /// Makes the atomics agree with `table`, whose lock is held.
    fn publish(&self, table: &MemberTable) {
        table.assert_consistent();
        let mut routes = [Route::default(); MAX_MEMBERS];
        for member in &table.members {
            let Some(slot) = member.record.slot else { continue };
            let route = &mut routes[slot.index()];
            if member.is(DiskState::InSync) {
                route.in_sync = member.device;
            } else if member.is(DiskState::Rebuilding) && member.changed <= self.recorded() {
                route.rebuilding = member.device;
            }
        }
        // First, so that a device is reachable by the time that any route leads to it.
        let reachable = (table.held_devices() | table.joining).when(!self.closed.load(Relaxed));
        let left = Devices::from_bits(self.reachable.swap(reachable.bits(), Release)) - reachable;
        if !(left & self.with_durable_writes()).is_empty() {
            self.durable_writes.store((self.with_durable_writes() - left).bits(), Release);
        }
        for (shared, route) in self.routes[..self.rules.width].iter().zip(routes) {
            shared.store(route.pack(), Release);
        }
        self.in_sync.store(table.slots_having(DiskState::InSync).bits(), Release);
        self.readable.store(table.readable_slots(self.rules.needed).bits(), Release);
        let slow = table.members.iter().filter(|member| member.slowness.at_writes);
        self.slow.store(slow.filter_map(|it| it.device).collect::<Devices>().bits(), Release);
        self.wanted.store(table.slots.bits(), Release);
        self.announcer.announce();
    }

    /// The table as the next superblocks are to have it, and the number of its last change.
    pub fn snapshot_for_superblocks(&self) -> (MemberTable, u64) {
        let table = self.table();
        self.counts_moved.store(false, Relaxed);
        (table.clone(), self.changes())
    }

    /// The superblocks now hold the changes up to this one.
    pub fn set_recorded(&self, changes: u64) {
        let table = self.table();
        invariant!(
            (self.recorded()..=self.changes()).contains(&changes),
            "changes are recorded in order, and only once they are made"
        );
        self.recorded.store(changes, Release);
        self.publish(&table);
    }

    /// Makes every device unreachable, for good.
    pub fn close(&self) {
        let table = self.table();
        if !self.closed.swap(true, Relaxed) {
            self.publish(&table);
        }
    }

    pub fn have_counts_moved(&self) -> bool {
        self.counts_moved.load(Relaxed)
    }

    /// Lets commands go to a device that is not a member yet, or no longer.
    pub fn set_joining(&self, device: DeviceId, joining: bool) {
        let mut table = lock(&self.table);
        table.joining = (table.joining - Devices::of(device)) | Devices::of(device).when(joining);
        self.publish(&table);
    }

    pub fn set_durable_writes(&self, device: DeviceId, durable: bool) {
        let _table = self.table();
        let others = self.with_durable_writes() - Devices::of(device);
        self.durable_writes.store((others | Devices::of(device).when(durable)).bits(), Release);
    }

    fn update(&self, device: DeviceId, change: impl FnOnce(&mut Member)) {
        lock(&self.table).on_mut(device).map(change);
    }

    /// A member's superblock is durable, so the next goes to its other side.
    pub fn flip_superblock_side(&self, device: DeviceId) {
        self.update(device, |member| member.side = !member.side);
    }

    pub fn set_size(&self, device: DeviceId, blocks: u64) {
        self.update(device, |member| member.blocks = blocks);
    }

    /// Begins a new hour of `max_checksum_errors`.
    pub fn forget_recent_errors(&self) {
        lock(&self.table).members.iter_mut().for_each(|member| member.recent_bad = 0);
    }

    /// Drops a member, unless the array cannot do without it. Returns whether it is out.
    pub fn try_drop(&self, device: DeviceId, why: DiskState) -> bool {
        let mut table = lock(&self.table);
        let Some(index) = table.position_held(device) else { return true };
        let member = &table.members[index];
        let creating = self.rules.creating && self.lifecycle.phase() < Phase::Serving;
        if !table.can_do_without(member, self.rules.needed)
            || (creating && member.is(DiskState::InSync))
        {
            return false;
        }
        reached!(MemberDropped);
        let (name, cause) = (&member.record.name, why.cause());
        let message = match (member.record.slot, member.record.state) {
            (Some(Slot(slot)), DiskState::InSync) => {
                format!("member {name:?} in slot {slot} {cause}; the array is degraded")
            }
            _ if member.aside.is_some() => format!("{name:?}, which was set aside, {cause}"),
            (Some(Slot(slot)), _) => format!("{name:?}, being built for slot {slot}, {cause}"),
            (None, _) => format!("the spare {name:?} {cause}"),
        };
        self.events.log(Severity::Warning, message);
        self.apply(&mut table, |table, _| table.take_out(index, why));
        true
    }

    /// A member is of no use any more: drops it, or fails the array if that cannot be done.
    pub fn drop_or_fail(&self, device: DeviceId, why: DiskState) {
        if let Some(Source { name, .. }) = self.source().filter(|source| source.id == device) {
            let message = format!(
                "the source {name:?} of its import {}; nothing is lost if it comes back, and the \
                 array then starts again",
                why.cause()
            );
            self.lifecycle.fail(Refusal::new(RefusalKind::Incomplete, message));
        } else if !self.lifecycle.has_failed() && !self.try_drop(device, why) {
            let message = format!(
                "member {} {}, and the array cannot do without it; nothing is lost if it comes \
                 back, and the array then starts again",
                self.name_of(device),
                why.cause()
            );
            self.lifecycle.fail(Refusal::new(RefusalKind::Incomplete, message));
        }
    }

    /// Fails the array because `devices`, which it cannot do without, take no metadata.
    pub fn fail_for_writes(&self, devices: Devices) -> ArrayFailed {
        let names: Vec<_> = devices.iter().map(|id| self.name_of(id)).collect();
        let message = format!(
            "{} cannot be written, and the array has no redundancy left; it starts again once \
             that is mended, or can be assembled read-only",
            names.join(" and ")
        );
        self.lifecycle.fail(Refusal::new(RefusalKind::Failed, message))
    }

    pub fn timed_out(&self, device: DeviceId) {
        reached!(MemberTimedOut);
        self.events.emit(Event::Reset(device));
        self.set_joining(device, false);
        self.drop_or_fail(device, DiskState::TimedOut);
    }

    /// Counts and logs something that happened to one block of a member.
    pub fn count(&self, device: DeviceId, event: BlockEvent, at: MemberBlock) {
        let mut table = lock(&self.table);
        self.counts_moved.store(true, Relaxed);
        let Some(member) = table.on_mut(device) else { return };
        let counts = &mut member.record.counts;
        let (count, severity, what) = match event {
            BlockEvent::ChecksumError | BlockEvent::LatentChecksumError => {
                (&mut counts.checksum_errors, Severity::Warning, "checksum error")
            }
            BlockEvent::ReadError => (&mut counts.read_errors, Severity::Warning, "read error"),
            BlockEvent::WriteError => (&mut counts.write_errors, Severity::Warning, "write error"),
            BlockEvent::Repaired => (&mut counts.repaired_blocks, Severity::Notice, "repaired"),
        };
        *count += 1;
        member.recent_bad += u64::from(event == BlockEvent::ChecksumError);
        let limit = self.rules.max_checksum_errors;
        let too_many = limit != 0 && member.recent_bad >= limit;
        let name = &member.record.name;
        self.events
            .log_ratelimited(severity, || format!("member {name:?}, block {}: {what}", at.0));
        drop(table);
        if too_many {
            self.try_drop(device, DiskState::TooManyBadBlocks);
        }
    }
}

#[cfg(test)]
mod tests;
