//! The list of an array's members, spares and departed members. Plain data: `members` guards it.

use uuid::Uuid;

use crate::format::superblock::{DiskState, MemberRecord};
use crate::units::{Devices, Slot, Slots};
use crate::{Candidate, DeviceId, ErrorCounts, Source};

/// How a member compares with its peers. It is not stored, so each start finds it out afresh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slowness {
    /// It is slow at reads, or is suspected of that.
    pub reads_avoid: bool,
    pub at_reads: bool,
    pub at_writes: bool,
    /// It has been slow for long enough to be worth a spare.
    pub lasting: bool,
}

impl Slowness {
    pub fn is_slow(self) -> bool {
        self.at_reads || self.at_writes
    }
}

/// A member as the superblocks record it, and the device that it is on if it is in use.
#[derive(Clone, Debug)]
pub struct Member {
    pub record: MemberRecord,
    pub device: Option<DeviceId>,
    pub blocks: u64,
    /// The side that its next superblock goes to.
    pub side: bool,
    /// The number of the change of membership that gave it its state.
    pub changed: u64,
    /// For each shard, the checkpoint that it had when it left. Empty for a full rebuild.
    pub since: Vec<u64>,
    /// Bad blocks that host I/O has met on it this hour.
    pub recent_bad: u64,
    pub slowness: Slowness,
    /// Its device, if it is out only for being slow, and the array still holds that.
    pub aside: Option<DeviceId>,
}

impl Member {
    pub fn new(record: MemberRecord) -> Self {
        Self {
            record,
            device: None,
            blocks: 0,
            side: false,
            changed: 0,
            since: Vec::new(),
            recent_bad: 0,
            slowness: Slowness::default(),
            aside: None,
        }
    }

    /// A member that is new to the array, on `device`.
    pub fn on_device(uuid: Uuid, device: &Candidate, slot: Option<Slot>, state: DiskState) -> Self {
        let (counts, name) = (ErrorCounts::default(), device.name.clone());
        let record = MemberRecord { uuid, slot, state, rebuild_id: 0, counts, name };
        Self { device: Some(device.id), blocks: device.blocks(), ..Self::new(record) }
    }

    pub fn is(&self, state: DiskState) -> bool {
        self.record.state == state
    }

    /// Whether it is given only what changed while it was away, and not rebuilt in full.
    pub fn is_catching_up(&self) -> bool {
        self.since.iter().any(|&since| since != 0)
    }
}

#[derive(Clone, Debug)]
pub struct MemberTable {
    pub members: Vec<Member>,
    /// The slots that should be filled.
    pub slots: Slots,
    /// Devices that are being prepared to join. Commands may go to them, but they are no members.
    pub joining: Devices,
    /// In a reshape: each layout's slots, and how many of those hold all its data.
    pub also_needed: Vec<(Slots, usize)>,
    /// The volume that is being imported. It is no member either, and may only be read.
    pub source: Option<Source>,
}

impl MemberTable {
    pub fn new(members: Vec<Member>, slots: Slots) -> Self {
        Self { members, slots, joining: Devices::EMPTY, also_needed: Vec::new(), source: None }
    }

    pub fn position(&self, device: DeviceId) -> Option<usize> {
        self.members.iter().position(|member| member.device == Some(device))
    }

    pub fn position_aside(&self, device: DeviceId) -> Option<usize> {
        self.members.iter().position(|member| member.aside == Some(device))
    }

    /// The same for a member that is in use or set aside.
    pub fn position_held(&self, device: DeviceId) -> Option<usize> {
        self.position(device).or_else(|| self.position_aside(device))
    }

    pub fn on(&self, device: DeviceId) -> Option<&Member> {
        self.position_held(device).map(|index| &self.members[index])
    }

    pub fn on_mut(&mut self, device: DeviceId) -> Option<&mut Member> {
        self.position_held(device).map(|index| &mut self.members[index])
    }

    pub fn by_uuid(&self, uuid: Uuid) -> Option<&Member> {
        self.members.iter().find(|member| member.record.uuid == uuid)
    }

    pub fn having(&self, state: DiskState) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| member.is(state))
    }

    pub fn slots_having(&self, state: DiskState) -> Slots {
        self.having(state).filter_map(|member| member.record.slot).collect()
    }

    pub fn in_sync(&self) -> usize {
        self.having(DiskState::InSync).count()
    }

    /// Whether it holds all the data without `member`, if that takes `needed` members.
    pub fn can_do_without(&self, member: &Member, needed: usize) -> bool {
        let left = self.slots_having(DiskState::InSync) - member.record.slot.into_iter().collect();
        let mut needs = self.also_needed.iter().copied().chain([(Slots::ALL, needed)]);
        !member.is(DiskState::InSync) || needs.all(|(slots, needed)| (left & slots).len() >= needed)
    }

    /// The slots that should be filled, and that no member fills or is being rebuilt for.
    pub fn empty_slots(&self) -> Slots {
        self.slots - self.slots_having(DiskState::InSync) - self.slots_having(DiskState::Rebuilding)
    }

    pub fn devices(&self) -> Devices {
        self.members.iter().filter_map(|member| member.device).collect()
    }

    /// With those that are set aside.
    pub fn held_devices(&self) -> Devices {
        self.members.iter().filter_map(|member| member.device.or(member.aside)).collect()
    }

    /// The slots in sync that reads should go to. That leaves out slow members, and then suspects,
    /// for as long as `needed` remain.
    pub fn readable_slots(&self, needed: usize) -> Slots {
        let avoided = |slow| {
            let members = self.having(DiskState::InSync).filter(|it| it.slowness.reads_avoid);
            members.filter(move |it| it.slowness.at_reads == slow).filter_map(|it| it.record.slot)
        };
        let spared =
            avoided(true).chain(avoided(false)).take(self.in_sync().saturating_sub(needed));
        self.slots_having(DiskState::InSync) - spared.collect()
    }

    pub fn records(&self) -> Vec<MemberRecord> {
        self.members.iter().map(|member| member.record.clone()).collect()
    }

    /// Takes a member out. An empty slot remembers one member: the last that was in sync in it,
    /// which has least to catch up on, or else the first that left while being rebuilt.
    pub fn take_out(&mut self, index: usize, why: DiskState) {
        let mut member = self.members.remove(index);
        let (slot, was_in_sync) = (member.record.slot, member.is(DiskState::InSync));
        (member.record.state, member.device) = (why, None);
        (member.aside, member.slowness) = (None, Slowness::default());
        let departed = |it: &Member| it.record.slot == slot && it.record.state.is_out();
        let empty = self.slots - self.slots_having(DiskState::InSync);
        if slot.is_some_and(|slot| empty.contains(slot))
            && (was_in_sync || !self.members.iter().any(departed))
        {
            self.members.retain(|it| !departed(it));
            self.members.push(member);
        }
    }

    /// Takes out a member that is in sync, but holds on to its device.
    pub fn set_aside(&mut self, index: usize) {
        let member = &mut self.members[index];
        let (slot, uuid) = (member.record.slot, member.record.uuid);
        (member.record.state, member.aside) = (DiskState::Absent, member.device.take());
        let departed = |it: &Member| it.record.slot == slot && it.record.state.is_out();
        self.members.retain(|it| !departed(it) || it.record.uuid == uuid);
    }

    /// Asserts what `members` says holds of every table.
    pub(super) fn assert_consistent(&self) {
        for state in [DiskState::InSync, DiskState::Rebuilding] {
            let (members, slots) = (self.having(state).count(), self.slots_having(state).len());
            invariant!(members == slots, "each {state:?} member has a slot of its own: {self:?}");
        }
        let has_device = |member: &&Member| member.device.is_some();
        invariant!(
            self.members.iter().all(|it| it.device.is_none() == it.record.state.is_out()),
            "the members in use, and only those, have devices: {self:?}"
        );
        invariant!(
            self.members.iter().filter(has_device).count() == self.devices().len(),
            "no two members share a device: {self:?}"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{member, table};

    fn listed(table: &MemberTable, slot: u8) -> Vec<(&str, DiskState)> {
        let in_slot = table.members.iter().filter(|it| it.record.slot == Some(Slot(slot)));
        in_slot.map(|it| (it.record.name.as_str(), it.record.state)).collect()
    }

    #[test]
    fn an_empty_slot_remembers_the_member_with_least_to_catch_up_on() {
        let mut table = table(3);
        table.take_out(0, DiskState::Absent);
        assert_eq!(table.empty_slots(), Slots::of(Slot(0)));
        table.members.push(member(7, Some(0), DiskState::Rebuilding));
        assert_eq!(table.empty_slots(), Slots::EMPTY);
        table.take_out(3, DiskState::WriteFailed);
        assert_eq!(listed(&table, 0), [("m0", DiskState::Absent)]);
    }

    #[test]
    fn a_replacement_that_fails_beside_its_member_is_forgotten() {
        let mut table = table(3);
        table.members.push(member(7, Some(1), DiskState::Rebuilding));
        table.take_out(3, DiskState::TimedOut);
        assert_eq!(listed(&table, 1), [("m1", DiskState::InSync)]);
    }

    #[test]
    fn reads_avoid_slow_members_before_suspects_and_no_more_than_can_be_spared() {
        let mut table = table(4);
        table.members[0].slowness.reads_avoid = true;
        table.members[2].slowness = Slowness { at_reads: true, ..table.members[0].slowness };
        let readable = [2, 3, 4].map(|needed| table.readable_slots(needed).bits());
        assert_eq!(readable, [0b1010, 0b1011, 0b1111]);
    }

    #[test]
    #[should_panic = "a slot of its own"]
    fn two_members_in_sync_in_one_slot_are_noticed() {
        let mut table = table(3);
        table.members.push(member(7, Some(1), DiskState::InSync));
        table.assert_consistent();
    }
}
