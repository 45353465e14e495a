//! Taking a device in: as a spare, to be built in full, or to catch up.
//!
//! Before it is recorded, its roots and rings are cleared: whatever they hold is from another
//! time, or another side, and must never be replayed.

use super::State;
use super::orders::{Answer, or_refuse, refuse};
use super::start::check_blank;
use crate::array::Member;
use crate::buffer::{Buf, Pool};
use crate::format::layout::ROOT_BLOCKS;
use crate::format::probe::label_places;
use crate::format::root::Root;
use crate::format::superblock::{MAX_RECORDS, Standing};
use crate::membership::{Kinship, kinship};
use crate::runtime::{Halt, Step, Task};
use crate::units::{MemberBlock, Slot};
use crate::{
    BLOCK_SIZE, Candidate, DeviceId, Label, MAX_DEVICES, Op, Refusal, RefusalKind, Severity,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Slot(Slot),
    Spare,
}

impl State {
    /// The device's label and how it stands to the array, if it is or was a member.
    fn kin<'a>(&self, device: &'a Candidate) -> Option<(&'a Label, Kinship)> {
        let label = device.label_of(self.array.uuid())?;
        let mut array = self.superblock.borrow().clone();
        array.members = self.array.roster().members.iter().map(|it| it.record.clone()).collect();
        Some((label, kinship(&label.superblock, &array)))
    }

    /// Where a device may go without an operator's word.
    pub(super) fn place_on_return(&self, device: &Candidate) -> Result<Place, Refusal> {
        let name = &device.name;
        let Some((label, kin)) = self.kin(device) else {
            return refuse(
                RefusalKind::Invalid,
                format!("{name:?} holds {}", device.contents.describe()),
            );
        };
        let roster = self.array.roster();
        let recorded = roster.members.iter().find(|it| it.record.uuid == label.member_uuid());
        let slot = recorded.and_then(|member| member.record.slot);
        let building = roster.slots_having(Standing::Building);
        let why = match (kin, slot) {
            (Kinship::Dropped(Standing::Absent), Some(slot)) if building & slot.bit() == 0 => {
                return Ok(Place::Slot(slot));
            }
            (Kinship::Former, _) if label.slot().is_none() && label.superblock.record(label.member_uuid()).is_some() => {
                return Ok(Place::Spare);
            }
            (Kinship::Dropped(Standing::Absent), _) => "is stale, and its slot is being rebuilt on another device; add it as a spare, or wipe it".to_owned(),
            (Kinship::Dropped(why), _) => format!("{}, and stays out until it is added", why.cause()),
            (Kinship::Former, _) => "is no longer a member; add it, or wipe it".to_owned(),
            (Kinship::Diverged, _) => "was written apart from the others, and is left alone; add it with force to overwrite it".to_owned(),
            (Kinship::Current(_) | Kinship::RolledBack, _) => "is a copy of a member that is in use; detach or wipe it".to_owned(),
        };
        refuse(RefusalKind::InUse, format!("{name:?} {why}"))
    }

    /// Refuses a device that cannot, or must not, be overwritten.
    fn check_joining(&self, device: &Candidate, force: bool) -> Result<(), Refusal> {
        let (array, name) = (&self.array, &device.name);
        let needed = array.layout.member_blocks_for(array.rows());
        let members = array.roster().members.clone();
        if usize::from(device.id.0) >= MAX_DEVICES || members.len() >= MAX_RECORDS {
            let message = format!(
                "{:?} has {MAX_RECORDS} members and spares, which is the most; remove a spare",
                array.name()
            );
            return refuse(RefusalKind::InUse, message);
        }
        if members
            .iter()
            .any(|it| it.device.is_some_and(|id| id == device.id || it.record.name == *name))
        {
            return refuse(
                RefusalKind::InUse,
                format!("{name:?} is in {:?} already; name another device", array.name()),
            );
        }
        if device.blocks() < needed {
            let (has, needs) = (device.bytes, needed * BLOCK_SIZE as u64);
            return refuse(
                RefusalKind::Invalid,
                format!(
                    "{name:?} has {has} bytes, and {:?} needs {needs}; use a larger device",
                    array.name()
                ),
            );
        }
        match self.kin(device).map(|(_, kin)| kin) {
            _ if force => Ok(()),
            None => check_blank(device),
            Some(Kinship::Diverged) => refuse(
                RefusalKind::InUse,
                format!(
                    "{name:?} was written apart from {:?}, and may hold the only copy of that data; use force to overwrite it",
                    array.name()
                ),
            ),
            Some(Kinship::Current(_) | Kinship::RolledBack) => refuse(
                RefusalKind::InUse,
                format!(
                    "{name:?} has the identity of a member that is in use, and may be another path to it; if it is a copy, wipe it or use force"
                ),
            ),
            Some(Kinship::Dropped(_) | Kinship::Former) => Ok(()),
        }
    }

    pub(super) async fn join(
        &self,
        task: &Task,
        device: &Candidate,
        place: Place,
        force: bool,
        scratch: &Pool,
    ) -> Answer {
        or_refuse!(self.check_joining(device, force));
        // Until its drop is durable, a returning member may be the one that a restart relies on.
        task.membership_recorded().await?;
        let (array, name) = (&self.array, &device.name);
        let (slot, standing) = match place {
            Place::Slot(slot) => (Some(slot), Standing::Building),
            Place::Spare => (None, Standing::Spare),
        };
        let mut member = Member::fresh(self.new_uuid(), device, slot, standing);
        array.admit_guest(device.id);

        // A member that comes back to its own slot keeps its identity and its counts.
        let kin = self.kin(device);
        let returning = kin.and_then(|(label, kin)| {
            let roster = array.roster();
            let record =
                &roster.members.iter().find(|it| it.record.uuid == label.member_uuid())?.record;
            (matches!(kin, Kinship::Dropped(_)) && record.slot == slot)
                .then(|| (label, record.clone()))
        });
        if let Some((label, record)) = returning {
            (member.record.uuid, member.record.counts, member.side) =
                (record.uuid, record.counts, !label.side);
            let trusted = matches!(
                record.standing,
                Standing::Absent | Standing::TimedOut | Standing::Removed
            );
            // A fork may number its checkpoints as the member's side did, so its roots say nothing.
            let forked = self.superblock.borrow().forks.first() != label.superblock.forks.first();
            if trusted && !forked && label.superblock.was_in_sync() {
                member.since = self.last_checkpoints(task, device.id, scratch.get(1)).await?;
            }
        } else if let Some((label, Kinship::Former)) = kin.filter(|_| place == Place::Spare) {
            (member.record.uuid, member.side) = (label.member_uuid(), !label.side);
        } else {
            self.push_clear_labels(task, device.id, device.blocks(), scratch);
        }
        let cleared = self.clear_journals(task, device.id, scratch).await?;
        if !cleared || !array.is_reachable(device.id) {
            array.dismiss_guest(device.id);
            return Ok(refuse(
                RefusalKind::Failed,
                format!("{name:?} cannot be written; check it, or use another device"),
            ));
        }

        let message = match slot {
            None => format!("{name:?} is now a spare"),
            Some(Slot(slot)) if member.since.iter().any(|&since| since != 0) => {
                format!("{name:?} is back in slot {slot}, and is catching up")
            }
            Some(Slot(slot)) => format!("rebuilding slot {slot} on {name:?}"),
        };
        member.record.build = self.random();
        array.change_members(&mut array.roster(), |roster, changed| {
            roster.guests &= !device.id.bit();
            roster.members.retain(|it| it.record.uuid != member.record.uuid);
            roster.members.push(Member { changed, ..member });
        });
        array.tell(Severity::Notice, message);
        self.write_labels(task).await.map(Ok)
    }

    /// For each lane, the last checkpoint that the device is sure to have; zero if none.
    async fn last_checkpoints(
        &self,
        task: &Task,
        device: DeviceId,
        buf: Buf,
    ) -> Result<Vec<u64>, Halt> {
        let (array, mut since) = (&self.array, Vec::new());
        for lane in 0..array.lanes() {
            let mut complete = 0;
            for at in (0..ROOT_BLOCKS).map(|index| array.layout.roots(lane).plus(index)) {
                if task.read(device, at, buf).await?
                    && let Some(root) = buf.read(|block| Root::decode(array.uuid(), lane, block))
                {
                    complete = root.complete.max(complete);
                }
            }
            since.push(complete);
        }
        Ok(since)
    }

    fn push_zeros(
        task: &Task,
        device: DeviceId,
        start: MemberBlock,
        blocks: usize,
        scratch: &Pool,
    ) {
        scratch.get(0).write(|block| block.fill(0));
        (0..blocks)
            .for_each(|index| task.push(Op::Write, device, start.plus(index), scratch.get(0)));
    }

    /// Queues zeros over a device's superblocks, and over whatever else may identify it.
    pub(super) fn push_clear_labels(
        &self,
        task: &Task,
        device: DeviceId,
        blocks: u64,
        scratch: &Pool,
    ) {
        Self::push_zeros(task, device, MemberBlock(0), self.array.layout.head_blocks(), scratch);
        Self::push_zeros(task, device, label_places(blocks, false)[1], 2, scratch);
    }

    /// Durably clears a device's roots and rings, and whatever else is queued. Returns whether
    /// that worked.
    pub(super) async fn clear_journals(
        &self,
        task: &Task,
        device: DeviceId,
        scratch: &Pool,
    ) -> Result<bool, Halt> {
        let layout = &self.array.layout;
        for lane in 0..self.array.lanes() {
            Self::push_zeros(
                task,
                device,
                layout.roots(lane),
                ROOT_BLOCKS + layout.ring_blocks() as usize,
                scratch,
            );
        }
        task.flush(Step::Other, 0).await;
        if self.array.has_failed() { Err(Halt) } else { Ok(task.failed_devices() == 0) }
    }
}
