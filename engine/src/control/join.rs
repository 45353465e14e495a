//! Taking a device in: as a spare, to be rebuilt in full, or to catch up.
//!
//! A catch-up is a rebuild that skips what the member already has. The member's own roots say which
//! checkpoint that is, and the index says which pages were written since.

use super::order_queue::{OrderResult, refuse};
use super::parts::Parts;
use super::setup::check_blank;
use super::wipe;
use crate::array::{Array, Member, OrFailed};
use crate::buffer::{Buf, Pool};
use crate::format::layout::ROOT_BLOCKS;
use crate::format::root::Root;
use crate::format::superblock::{DiskState, MemberRecord, Superblock};
use crate::membership::{Freshness, freshness};
use crate::runtime::Task;
use crate::units::Slot;
use crate::{BLOCK_SIZE, Candidate, DeviceId, Label, MAX_DEVICES, Refusal, RefusalKind, Severity};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Slot(Slot),
    Spare,
}

/// The device's label and how fresh it is, if it is or was a member.
fn examine<'a>(control: &Parts, device: &'a Candidate) -> Option<(&'a Label, Freshness)> {
    let label = device.label_of(control.array.uuid())?;
    let members = control.array.members.table().records();
    let array = Superblock { members, ..control.superblocks.read(Superblock::clone) };
    Some((label, freshness(&label.superblock, &array)))
}

/// Where a device may go without an operator's word.
pub fn place_on_return(control: &Parts, device: &Candidate) -> Result<Place, Refusal> {
    let name = &device.name;
    let Some((label, freshness)) = examine(control, device) else {
        let message = format!("{name:?} holds {}", device.contents.describe());
        return refuse(RefusalKind::Invalid, message);
    };
    let table = control.array.members.table();
    let slot = table.by_uuid(label.member_uuid()).and_then(|member| member.record.slot);
    let free_slot = slot.filter(|&slot| !table.slots_having(DiskState::Rebuilding).contains(slot));
    let was_spare =
        label.superblock.record(label.member_uuid()).is_some_and(|it| it.slot.is_none());
    let why = match (freshness, free_slot) {
        (Freshness::Dropped(DiskState::Absent), Some(slot)) => return Ok(Place::Slot(slot)),
        (Freshness::Former, _) if was_spare => return Ok(Place::Spare),
        (Freshness::Dropped(DiskState::Absent), None) => {
            "is stale, and its slot is being rebuilt on another device; add it as a spare, or wipe it"
        }
        (Freshness::Dropped(why), _) => {
            &format!("{}, and stays out until it is added", why.cause())
        }
        (Freshness::Former, _) => "is no longer a member; add it, or wipe it",
        (Freshness::Diverged, _) => {
            "was written apart from the others, and is left alone; add it with force to overwrite it"
        }
        (Freshness::Current(_) | Freshness::RolledBack, _) => {
            "is a copy of a member that is in use; detach or wipe it"
        }
    };
    refuse(RefusalKind::InUse, format!("{name:?} {why}"))
}

/// Refuses a device that cannot, or must not, be overwritten.
pub fn check(control: &Parts, device: &Candidate, force: bool) -> Result<(), Refusal> {
    let (array, name, array_name) = (&control.array, &device.name, control.array.name());
    if array.checks.inline {
        let message = format!(
            "{array_name:?} has inline_checksums, so it takes no copy, spare or replacement; to \
             move it, copy it to a new array"
        );
        return refuse(RefusalKind::Invalid, message);
    }
    let members = array.members.table().members.clone();
    let (most, needed) = control.superblocks.read(|it| (it.most_records(), it.member_blocks()));
    if usize::from(device.id.0) >= MAX_DEVICES || members.len() >= most {
        crossed!(MemberRecords);
        let message = format!(
            "{array_name:?} has {most} members and spares, which is the most; remove a spare"
        );
        return refuse(RefusalKind::InUse, message);
    }
    if members.iter().any(|it| {
        it.device.or(it.aside).is_some_and(|id| id == device.id || it.record.name == *name)
    }) {
        let message = format!("{name:?} is in {array_name:?} already; name another device");
        return refuse(RefusalKind::InUse, message);
    }
    if array.members.source().is_some_and(|it| it.id == device.id || it.name == *name) {
        let message =
            format!("{array_name:?} is still importing {name:?}; add it once that has ended");
        return refuse(RefusalKind::InUse, message);
    }
    if device.blocks() < needed {
        let (has, needs) = (device.bytes, needed * BLOCK_SIZE as u64);
        let message = format!(
            "{name:?} has {has} bytes, and {array_name:?} needs {needs}; use a larger device"
        );
        return refuse(RefusalKind::Invalid, message);
    }
    let message = match examine(control, device).map(|(_, freshness)| freshness) {
        _ if force => return Ok(()),
        None => return check_blank(device),
        Some(Freshness::Dropped(_) | Freshness::Former) => return Ok(()),
        Some(Freshness::Diverged) => format!(
            "{name:?} was written apart from {array_name:?}, and may hold the only copy of that \
             data; use force to overwrite it"
        ),
        Some(Freshness::Current(_) | Freshness::RolledBack) => format!(
            "{name:?} has the identity of a member that is in use, and may be another path to it; \
             if it is a copy, wipe it or use force"
        ),
    };
    refuse(RefusalKind::InUse, message)
}

pub async fn join(
    task: &Task,
    control: &Parts,
    device: &Candidate,
    place: Place,
    force: bool,
    scratch: &Pool,
) -> OrderResult {
    check(control, device, force)?;
    // Until its drop is durable, a returning member may be the one that a restart relies on.
    task.membership_recorded().await?;
    let (array, name) = (&control.array, &device.name);
    let (slot, state) = match place {
        Place::Slot(slot) => (Some(slot), DiskState::Rebuilding),
        Place::Spare => (None, DiskState::Spare),
    };
    let mut member = Member::on_device(control.random.uuid(), device, slot, state);
    array.members.set_joining(device.id, true);
    if let Some(tenure) = control.tenure.get()
        && let Err(problem) = tenure.take(task, device.id).await?
    {
        array.members.set_joining(device.id, false);
        return refuse(RefusalKind::Failed, format!("{name:?} {}", problem.in_words()));
    }

    let found = examine(control, device);
    let record =
        |label: &Label| Some(array.members.table().by_uuid(label.member_uuid())?.record.clone());
    match found.map(|(label, freshness)| (label, freshness, record(label))) {
        // A member that comes back to its own slot keeps its identity and its counts.
        Some((label, Freshness::Dropped(_), Some(record))) if record.slot == slot => {
            (member.record.uuid, member.record.counts) = (record.uuid, record.counts);
            member.side = !label.side;
            if can_catch_up(control, label, &record) {
                member.since = last_checkpoints(task, array, device.id, scratch.get(1)).await?;
            }
        }
        Some((label, Freshness::Former, _)) if place == Place::Spare => {
            (member.record.uuid, member.side) = (label.member_uuid(), !label.side);
        }
        _ if device.is_foreign() => {
            wipe::push_signatures(task, array, device.id, device.blocks(), scratch);
        }
        _ => wipe::push_superblocks(task, array, device.id, device.blocks(), scratch),
    }
    let wiped = wipe::journals(task, array, device.id, scratch).await?;
    if !wiped || !array.members.reachable().contains(device.id) {
        array.members.set_joining(device.id, false);
        let message = format!("{name:?} cannot be written; check it, or use another device");
        return refuse(RefusalKind::Failed, message);
    }

    let message = match slot {
        None => format!("{name:?} is now a spare"),
        Some(Slot(slot)) if member.is_catching_up() => {
            format!("{name:?} is back in slot {slot}, and is catching up")
        }
        Some(Slot(slot)) => format!("rebuilding slot {slot} on {name:?}"),
    };
    member.record.rebuild_id = control.random.id();
    array.members.change(|table, changed| {
        table.joining.remove(device.id);
        table.members.retain(|it| it.record.uuid != member.record.uuid);
        table.members.push(Member { changed, ..member });
    });
    array.events.log(Severity::Notice, message);
    Ok(control.superblocks.write(task).await?)
}

/// Whether a returning member's roots can be believed about what it holds.
fn can_catch_up(control: &Parts, label: &Label, record: &MemberRecord) -> bool {
    // One that was dropped for errors may have lost what it once held.
    let left_sound =
        matches!(record.state, DiskState::Absent | DiskState::TimedOut | DiskState::Removed);
    // After a fork, the two halves may have used the same numbers for different checkpoints.
    let forked = control.superblocks.read(|it| it.forks.first() != label.superblock.forks.first());
    // One that left while it was being rebuilt has new roots, but not all that they describe.
    // One that was away in a reshape has missed chunks' being staged, which no checkpoint tells of.
    let is_reshaped = control.array.is_in_reshape();
    left_sound && !forked && !is_reshaped && label.superblock.was_in_sync()
}

/// For each shard, the last checkpoint that the device is sure to have; zero if none.
pub async fn last_checkpoints(
    task: &Task,
    array: &Array,
    device: DeviceId,
    buf: Buf,
) -> OrFailed<Vec<u64>> {
    let mut since = Vec::new();
    for shard in 0..array.layout.shards as usize {
        let mut complete = 0;
        for at in (0..ROOT_BLOCKS).map(|index| array.layout.roots(shard).plus(index)) {
            if task.read(device, at, buf).await?
                && let Some(root) = buf.read(|block| Root::decode(&array.checks, shard, block))
            {
                complete = root.complete.max(complete);
            }
        }
        since.push(complete);
    }
    Ok(since)
}
