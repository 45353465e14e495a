//! Setting aside a member that is slow at writes, and catching it up later.
//!
//! To the superblocks it is absent, like a member that was pulled, so a crash or an older release
//! finds nothing new. But the array keeps its device: to probe it, to take it back with no help
//! from the driver, and to try it for a block that the others cannot give.

use crate::array::{Array, Member, MemberTable, OrFailed, Slowness};
use crate::buffer::Pool;
use crate::control::parts::Parts;
use crate::control::{join, wipe};
use crate::format::superblock::DiskState;
use crate::runtime::Task;
use crate::units::Slots;
use crate::{DeviceId, OnSlowMember, Severity};

/// Whether the array can spare `member`. It gives up its last redundancy only while it has no other
/// use for that: no other member is missing, being replaced or showing bad blocks.
fn can_spare(array: &Array, table: &MemberTable, member: &Member) -> bool {
    let own: Slots = member.record.slot.into_iter().collect();
    let others = table.slots_having(DiskState::InSync) - own;
    let is_untroubled = others == table.slots - own
        && table.slots_having(DiskState::Rebuilding).is_subset(own)
        && table
            .members
            .iter()
            .all(|it| it.recent_bad == 0 || it.record.slot == member.record.slot);
    others.len() > array.layout.data || (others.len() == array.layout.data && is_untroubled)
}

fn belongs_aside(array: &Array, table: &MemberTable, member: &Member) -> bool {
    // In a reshape it could not catch up.
    member.slowness.at_writes
        && !array.is_in_reshape()
        && array.tuning().on_slow_member == OnSlowMember::SetAside
        && can_spare(array, table, member)
}

/// Sets members aside, and takes them back, as things now stand.
pub async fn review(task: &Task, control: &Parts, scratch: &Pool) -> OrFailed {
    let array = &control.array;
    while set_one_aside(array) {}
    let next_to_return = |table: &MemberTable| {
        // If a spare has its slot, it waits in case that fails, and is then let go.
        let has_slot =
            |it: &&Member| it.record.slot.is_some_and(|it| table.empty_slots().contains(it));
        let mut members = table.members.iter().filter(|it| it.aside.is_some()).filter(has_slot);
        members.find(|it| !belongs_aside(array, table, it))?.aside
    };
    loop {
        let Some(device) = next_to_return(&array.members.table()) else { return Ok(()) };
        take_back(task, control, device, scratch).await?;
    }
}

fn set_one_aside(array: &Array) -> bool {
    let find = |table: &MemberTable| {
        let is_due = |it: &Member| it.is(DiskState::InSync) && belongs_aside(array, table, it);
        table.members.iter().position(is_due).ok_or(())
    };
    let set_aside = |table: &mut MemberTable, _, index: usize| {
        reached!(MemberSetAside);
        let message = format!(
            "member {:?} is set aside, as on_slow_member asks; the array is degraded until it has \
             recovered and caught up",
            table.members[index].record.name
        );
        array.events.log(Severity::Warning, message);
        table.set_aside(index);
    };
    array.members.change_if(find, set_aside).is_ok()
}

/// As `join` does for a member that returns. Afterwards it is no longer aside, one way or another.
async fn take_back(task: &Task, control: &Parts, device: DeviceId, scratch: &Pool) -> OrFailed {
    let (array, members) = (&control.array, &control.array.members);
    // Until its leaving is durable, it may be the member that a restart relies on.
    task.membership_recorded().await?;
    let since = join::last_checkpoints(task, array, device, scratch.get(1)).await?;
    if !wipe::journals(task, array, device, scratch).await? {
        members.try_drop(device, DiskState::WriteFailed);
    }
    let still_aside = |table: &MemberTable| table.position_aside(device).ok_or(());
    _ = members.change_if(still_aside, |table, changed, index| {
        reached!(MemberTakenBack);
        let member = &mut table.members[index];
        (member.record.state, member.record.rebuild_id) =
            (DiskState::Rebuilding, control.random.id());
        (member.device, member.aside, member.slowness) = (Some(device), None, Slowness::default());
        (member.since, member.changed) = (since, changed);
        if planted!(AsideMemberMissesNothing) {
            member.record.state = DiskState::InSync;
        }
        let message = format!("{:?} is taken back, and is catching up", member.record.name);
        array.events.log(Severity::Notice, message);
    });
    control.superblocks.write(task).await
}
