//! The control's side of a rebuild: giving a slot a spare, telling the lanes, and making a full
//! member of it once they have all finished.

use super::parts::Parts;
use super::{reservations, wipe};
use crate::Severity;
use crate::array::{Directives, Member, MemberTable, OrFailed, Rebuild};
use crate::buffer::Pool;
use crate::format::superblock::DiskState;
use crate::runtime::Task;
use crate::units::{Slot, Slots};

/// Tells the lanes what the superblocks now say: of rebuilds, and of the size and the scrub too.
pub fn direct_lanes(control: &Parts) {
    let members = &control.array.members;
    let rebuild = |it: &Member| {
        Some(Rebuild { id: it.record.rebuild_id, slot: it.record.slot?, since: it.since.clone() })
    };
    // Only a member that is recorded takes writes, and a rebuild counts on that.
    let is_recorded = |it: &&Member| it.changed <= members.recorded();
    let rebuilds = members
        .table()
        .having(DiskState::Rebuilding)
        .filter(is_recorded)
        .filter_map(rebuild)
        .collect();
    let directives = control.superblocks.read(|it| Directives {
        rows: it.rows,
        rebuilds,
        scrub_id: it.scrub_id,
        scrub_state: it.scrub_state,
    });
    if let Some(former) = &control.array.former {
        let mut rebuilds = directives.rebuilds.clone();
        rebuilds.retain(|rebuild| former.members.has_slot(rebuild.slot));
        former.directives.update(|old| old.rebuilds = rebuilds);
    }
    control.array.directives.update(|old| *old = directives);
}

/// Starts rebuilding each empty slot on a spare, while there are any, and then each slot whose member
/// stays slow. That member serves until it is done.
pub async fn start_on_spares(task: &Task, control: &Parts, scratch: &Pool) -> OrFailed {
    let array = &control.array;
    let next = |table: &MemberTable| {
        let spare = table.having(DiskState::Spare).find_map(|spare| spare.device);
        let slow = table.having(DiskState::InSync).filter(|it| it.slowness.lasting);
        let slow: Slots = slow.filter_map(|it| it.record.slot).collect();
        let unreplaced = slow - table.slots_having(DiskState::Rebuilding);
        table.empty_slots().lowest().or(unreplaced.lowest()).zip(spare)
    };
    loop {
        let Some((slot, device)) = next(&array.members.table()) else { return Ok(()) };
        // A failure drops the spare, and the next one is tried.
        wipe::journals(task, array, device, scratch).await?;
        let id = control.random.id();
        let still_there = |table: &MemberTable| table.position(device).ok_or(());
        _ = array.members.change_if(still_there, |table, changed, index| {
            let is_replacement = table.slots_having(DiskState::InSync).contains(slot);
            let Member { record, changed: own, .. } = &mut table.members[index];
            (record.slot, record.state) = (Some(slot), DiskState::Rebuilding);
            (record.rebuild_id, *own) = (id, changed);
            let mut message = format!("rebuilding slot {} on the spare {:?}", slot.0, record.name);
            if is_replacement {
                reached!(SlowMemberReplaced);
                message += ", to replace its slow member";
            }
            array.events.log(Severity::Notice, message);
        });
    }
}

/// Makes full members of those that every lane has rebuilt. What they replace is let go.
pub async fn promote_finished(task: &Task, control: &Parts, scratch: &Pool) -> OrFailed {
    let array = &control.array;
    let rebuilding: Vec<_> = array.members.table().having(DiskState::Rebuilding).cloned().collect();
    for member in rebuilding {
        let (id, uuid, name) = (member.record.rebuild_id, member.record.uuid, &member.record.name);
        let is_finished = |&slot: &Slot| {
            let layouts = array.layouts().filter(|it| it.members.has_slot(slot));
            layouts
                .flat_map(|it| &it.shared_lanes)
                .all(|lane| lane.milestones.read(|it| it.rebuilt.contains(&id)))
        };
        let Some(slot) = member.record.slot.filter(is_finished) else { continue };
        if let Some(device) = member.device {
            reservations::give(task, control, device, scratch).await?;
        }
        let promoted = array.members.change(|table, changed| {
            // It may have failed since the list was made.
            let same = |it: &&mut Member| it.record.uuid == uuid && it.is(DiskState::Rebuilding);
            let Some(member) = table.members.iter_mut().find(same) else { return false };
            (member.record.state, member.changed) = (DiskState::InSync, changed);
            table.members.retain(|it| it.record.slot != Some(slot) || it.record.uuid == uuid);
            table.slots.insert(slot);
            true
        });
        control.superblocks.write(task).await?;
        if promoted {
            if member.is_catching_up() {
                reached!(CaughtUp);
            }
            let message = format!("{name:?} is rebuilt, and is the member in slot {}", slot.0);
            array.events.log(Severity::Notice, message);
        }
    }
    Ok(())
}
