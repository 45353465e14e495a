//! Who the members are now, and the one place where that changes.
//!
//! A change takes effect at once, and raises `changes` first. The control then makes it durable
//! and raises `recorded`. A write waits for the two to meet before its next step, so nothing
//! completes that a member missed until the member's failure is on disk.

use std::sync::MutexGuard;
use std::sync::atomic::Ordering::Release;

use super::{Array, lock};
use crate::format::superblock::{MemberRecord, Standing};
use crate::units::{Devices, MemberBlock, Slot, Slots};
use crate::{DeviceId, Event, MAX_MEMBERS, Refusal, RefusalKind, Severity};

/// A recorded member, and the device that it is on if it is in use.
#[derive(Clone, Debug)]
pub struct Member {
    pub record: MemberRecord,
    pub device: Option<DeviceId>,
    pub blocks: u64,
    /// The side that its next superblock goes to.
    pub side: bool,
    /// The value of `changes` that gave it its standing.
    pub changed: u64,
    /// For each lane, the checkpoint that it had when it left. Empty for a full build.
    pub since: Vec<u64>,
    /// Bad blocks that host I/O has met on it this hour.
    pub recent_bad: u64,
}

impl Member {
    pub fn new(record: MemberRecord) -> Self {
        let since = Vec::new();
        Self { record, device: None, blocks: 0, side: false, changed: 0, since, recent_bad: 0 }
    }

    pub fn is(&self, standing: Standing) -> bool {
        self.record.standing == standing
    }
}

#[derive(Clone, Debug)]
pub struct Roster {
    pub members: Vec<Member>,
    /// The slots that should be filled.
    pub slots: Slots,
    /// Devices that are being prepared, and are not members yet.
    pub guests: Devices,
    /// A counter has moved since the superblocks were written.
    pub counts_moved: bool,
}

impl Roster {
    pub fn on(&mut self, device: DeviceId) -> Option<&mut Member> {
        self.members.iter_mut().find(|member| member.device == Some(device))
    }

    pub fn having(&self, standing: Standing) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(move |member| member.is(standing))
    }

    pub fn slots_having(&self, standing: Standing) -> Slots {
        self.having(standing).filter_map(|it| it.record.slot).fold(0, |set, slot| set | slot.bit())
    }

    /// Takes a member out. An empty slot remembers one member: the last that was up to date in
    /// it, which has least to catch up on, or else the last that was being built.
    pub fn retire(&mut self, index: usize, why: Standing) {
        let mut member = self.members.remove(index);
        let (slot, was_in_sync) = (member.record.slot, member.is(Standing::InSync));
        (member.record.standing, member.device) = (why, None);
        let departed = |it: &Member| it.record.slot == slot && it.record.standing.is_out();
        let empty = self.slots & !self.slots_having(Standing::InSync);
        if slot.is_some_and(|slot| empty & slot.bit() != 0)
            && (was_in_sync || !self.members.iter().any(departed))
        {
            self.members.retain(|it| !departed(it));
            self.members.push(member);
        }
    }
}

/// What a member is counted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// A block failed its checksum under host I/O, which counts towards dropping the member.
    BadBlock,
    /// A scrub or rebuild found one, or it was metadata. Dropping the member would not help.
    BadBlockFound,
    ReadError,
    WriteError,
    Repaired,
}

impl Standing {
    /// Why a member with this standing is out, to follow its name.
    pub fn cause(self) -> &'static str {
        match self {
            Self::InSync | Self::Building | Self::Spare => "is in use",
            Self::Absent => "is gone",
            Self::WriteFailed => "failed a write or flush",
            Self::TimedOut => "stopped answering",
            Self::Unreadable => "can no longer be read",
            Self::TooManyBadBlocks => "returned too many bad blocks",
            Self::Removed => "was removed by an operator",
        }
    }
}

impl Array {
    pub(crate) fn roster(&self) -> MutexGuard<'_, Roster> {
        lock(&self.roster)
    }

    /// Makes the atomics that the hot paths read agree with `roster`.
    pub(crate) fn publish(&self, roster: &Roster) {
        let mut routes = [0u16; MAX_MEMBERS];
        let mut reachable = roster.guests;
        for member in &roster.members {
            let Some(device) = member.device else { continue };
            reachable |= device.bit();
            // A new member gets no root until its superblock says that it is being built: with
            // its old superblock, a new root would claim that it had missed nothing.
            let shift = match member.record.standing {
                Standing::InSync => 0,
                Standing::Building if member.changed <= self.recorded() => 8,
                _ => continue,
            };
            if let Some(slot) = member.record.slot {
                routes[slot.index()] |= u16::from(device.0 + 1) << shift;
            }
        }
        self.reachable.store(reachable, Release);
        self.routes.iter().zip(routes).for_each(|(shared, route)| shared.store(route, Release));
        self.sources.store(roster.slots_having(Standing::InSync), Release);
        self.wanted_slots.store(roster.slots, Release);
        self.announce();
    }

    /// Changes the membership. `change` is given the new value of `changes`.
    pub(crate) fn change_members(
        &self,
        roster: &mut Roster,
        change: impl FnOnce(&mut Roster, u64),
    ) {
        let held = |roster: &Roster| {
            roster.members.iter().filter_map(|it| it.device).fold(0, |set, id| set | id.bit())
        };
        let before = held(roster);
        change(roster, self.changes.fetch_add(1, Release) + 1);
        self.publish(roster);
        DeviceId::each(before & !held(roster)).for_each(|id| self.emit(Event::Released(id)));
    }

    pub(crate) fn name_of(&self, device: DeviceId) -> String {
        let name = self.roster().on(device).map(|member| format!("{:?}", member.record.name));
        name.unwrap_or_else(|| "a former member".to_owned())
    }

    /// Drops a member, unless the array cannot do without it. Returns whether it is out.
    pub(crate) fn drop_member(&self, device: DeviceId, why: Standing) -> bool {
        let mut roster = self.roster();
        let Some(index) = roster.members.iter().position(|it| it.device == Some(device)) else {
            return true;
        };
        let member = &roster.members[index];
        let needed = roster.having(Standing::InSync).count() <= self.layout.data;
        let creating = self.creating && self.phase() < super::Phase::Serving;
        if member.is(Standing::InSync) && (needed || creating) {
            return false;
        }
        reached!(MemberDropped);
        let (name, cause) = (&member.record.name, why.cause());
        let message = match (member.record.slot, member.record.standing) {
            (Some(Slot(slot)), Standing::InSync) => {
                format!("member {name:?} in slot {slot} {cause}; the array is degraded")
            }
            (Some(Slot(slot)), _) => format!("{name:?}, being built for slot {slot}, {cause}"),
            (None, _) => format!("the spare {name:?} {cause}"),
        };
        self.tell(Severity::Warning, message);
        self.change_members(&mut roster, |roster, _| roster.retire(index, why));
        true
    }

    /// A member is of no use any more: drops it, or fails the array if that cannot be done.
    pub(crate) fn lose(&self, device: DeviceId, why: Standing) {
        if !self.has_failed() && !self.drop_member(device, why) {
            let message = format!(
                "member {} {}, and the array cannot do without it; nothing is lost if it comes \
                 back, and the array then starts again",
                self.name_of(device),
                why.cause()
            );
            self.fail(Refusal::new(RefusalKind::Incomplete, message));
        }
    }

    pub(crate) fn timed_out(&self, device: DeviceId) {
        reached!(MemberTimedOut);
        self.emit(Event::Reset(device));
        self.dismiss_guest(device);
        self.lose(device, Standing::TimedOut);
    }

    /// Lets commands go to a device that is not a member yet.
    pub(crate) fn admit_guest(&self, device: DeviceId) {
        let mut roster = self.roster();
        roster.guests |= device.bit();
        self.publish(&roster);
    }

    pub(crate) fn dismiss_guest(&self, device: DeviceId) {
        let mut roster = self.roster();
        roster.guests &= !device.bit();
        self.publish(&roster);
    }

    /// Counts and logs something that happened to one block of a member.
    pub(crate) fn count(&self, device: DeviceId, mishap: Mishap, at: MemberBlock) {
        let mut roster = self.roster();
        roster.counts_moved = true;
        let Some(member) = roster.on(device) else { return };
        let counts = &mut member.record.counts;
        let (count, severity, what) = match mishap {
            Mishap::BadBlock | Mishap::BadBlockFound => {
                (&mut counts.checksum_errors, Severity::Warning, "checksum error")
            }
            Mishap::ReadError => (&mut counts.read_errors, Severity::Warning, "read error"),
            Mishap::WriteError => (&mut counts.write_errors, Severity::Warning, "write error"),
            Mishap::Repaired => (&mut counts.repaired_blocks, Severity::Notice, "repaired"),
        };
        *count += 1;
        member.recent_bad += u64::from(mishap == Mishap::BadBlock);
        let limit = self.options.max_checksum_errors;
        let too_many = limit != 0 && member.recent_bad >= limit;
        let name = &member.record.name;
        self.mention(severity, || format!("member {name:?}, block {}: {what}", at.0));
        drop(roster);
        if too_many {
            self.drop_member(device, Standing::TooManyBadBlocks);
        }
    }
}
