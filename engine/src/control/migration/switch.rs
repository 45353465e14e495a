//! The beginning and the end of a reshape. At each, the roots and journals change places.
//!
//! The lanes have stopped cleanly, so every journal is empty. The roots are copied to their next places,
//! which hold nothing that the present superblocks lead to. A new view then switches to them, and the
//! driver opens the array again. A cut finds it on one side of that view or the other, and whole.

use super::reshape::{headroom_after, is_whole};
use crate::array::{Array, MemberTable, OrFailed, former_checks};
use crate::buffer::Pool;
use crate::control::order_queue::{OrderResult, refuse};
use crate::control::parts::Parts;
use crate::format::entry::Checks;
use crate::format::geometry::{Family, Geometry};
use crate::format::layout::{Layout, ROOT_BLOCKS};
use crate::format::migration::Migration;
use crate::format::root::Root;
use crate::format::superblock::{DiskState, FORKS, Superblock, View};
use crate::runtime::{Step, Task};
use crate::units::{Devices, Slot, Slots};
use crate::{DeviceId, FORMAT_VERSION, Op, RefusalKind, ScrubState, Severity};

/// A reshape that has been found to fit.
pub struct Beginning {
    pub migration: Migration,
    pub geometry: Geometry,
    pub rows: u64,
    /// The spares that get the next slots.
    pub added: Vec<DeviceId>,
}

pub enum Switch {
    Begin(Box<Beginning>),
    End,
}

/// Leaves the switch in memory, for the write of the superblocks that ends the stop.
pub async fn make(task: &Task, control: &Parts, switch: Switch) -> OrderResult {
    match switch {
        Switch::Begin(beginning) => begin(task, control, *beginning).await,
        Switch::End => Ok(end(task, control).await?),
    }
}

/// The roots that the lanes stopped with, by shard.
fn last_roots(array: &Array) -> Vec<(usize, Root)> {
    array.shared_lanes.iter().flat_map(|lane| lane.status().last_roots.clone()).collect()
}

/// Writes every copy of both sides, so that nothing older is left among them.
async fn write_roots(
    task: &Task,
    array: &Array,
    (layout, checks): (&Layout, Checks),
    roots: &[(usize, Root)],
    also: &[DeviceId],
) -> OrFailed {
    let pool = Pool::new(&array.memory, roots.len()).map_err(|it| array.lifecycle.fail(it))?;
    for (index, (shard, root)) in roots.iter().enumerate() {
        pool.get(index).write(|block| root.encode(&checks, *shard, block));
    }
    let push = || {
        for device in array.members.writable().iter().chain(also.iter().copied()) {
            for (index, (shard, _)) in roots.iter().enumerate() {
                let copies = (0..ROOT_BLOCKS).map(|copy| layout.roots(*shard).plus(copy));
                copies.for_each(|at| task.push(Op::Write, device, at, pool.get(index)));
            }
        }
    };
    task.write_metadata(Step::Switch, Devices::EMPTY, push).await.map(drop)
}

/// Nothing that the journals' places held before counts, and no member that left before catches up.
fn start_afresh(superblock: &mut Superblock, control: &Parts) {
    let epoch = superblock.epoch().max(control.array.generation()) + 1;
    superblock.lanes_since = epoch;
    superblock.forks.insert(0, View { epoch, id: control.random.id() });
    superblock.forks.truncate(FORKS);
}

async fn begin(task: &Task, control: &Parts, beginning: Beginning) -> OrderResult {
    let (Parts { array, superblocks, .. }, Beginning { migration, geometry, rows, added }) =
        (control, beginning);
    let former = *migration.former().expect("a reshape has a former layout");
    let [old, new] = former.layouts(geometry);
    let empty = Root { generation: array.generation(), ..Root::default() };
    let empty: Vec<_> = (0..new.shards as usize).map(|shard| (shard, empty.clone())).collect();
    write_roots(task, array, (&old, former_checks(&array.checks)), &last_roots(array), &[]).await?;
    write_roots(
        task,
        array,
        (&new, Checks { checksum: geometry.checksum, ..array.checks }),
        &empty,
        &added,
    )
    .await?;

    let is_as_planned = |table: &MemberTable| {
        if is_whole(table) && added.iter().all(|&device| table.position(device).is_some()) {
            return Ok(());
        }
        let message = format!(
            "a device of {:?} failed just as the reshape was to begin, so it has not; the new ones \
             are spares now",
            array.name()
        );
        refuse::<(), crate::Refusal>(RefusalKind::Failed, message)
    };
    array.members.change_if(is_as_planned, |table, change, ()| {
        if geometry.family != Family::Mirror {
            give_slots(table, &added, change);
        }
        table.also_needed = vec![(former.slots(), old.data), (Slots::ALL, new.data)];
    })?;
    superblocks.update(|it| {
        it.compat |= headroom_after(it).flags();
        it.lanes_follow_cores |= it.version == 1;
        (it.version, it.geometry, it.rows) = (FORMAT_VERSION, geometry, rows);
        (it.lanes, it.migration) = (it.lanes.min(geometry.shards), Some(Box::new(migration)));
        // The reshape reads and verifies every block itself.
        it.scrub_state = ScrubState::Idle;
        start_afresh(it, control);
    });
    array.events.log(Severity::Notice, "reshape started".to_owned());
    Ok(())
}

/// A mirror's copies are alike, so they can close ranks. The new members follow.
fn give_slots(table: &mut MemberTable, added: &[DeviceId], change: u64) {
    let old = table.slots;
    table.members.retain(|it| it.device.is_some());
    for member in &mut table.members {
        let own = member.record.slot.map(|slot| (old & Slots::below(slot.index())).len());
        let new = added.iter().position(|&it| member.device == Some(it)).map(|it| old.len() + it);
        if let Some(slot) = own.or(new) {
            (member.record.slot, member.record.state) = (Some(Slot(slot as u8)), DiskState::InSync);
        }
        if new.is_some() {
            member.changed = change;
        }
    }
    table.slots = Slots::below(old.len() + added.len());
}

async fn end(task: &Task, control: &Parts) -> OrFailed {
    let Parts { array, superblocks, .. } = control;
    let layout = superblocks.read(|it| Layout::new(it.geometry));
    write_roots(task, array, (&layout, array.checks), &last_roots(array), &[]).await?;
    array.members.change(|_, _| {});
    superblocks.update(|it| {
        it.migration = None;
        start_afresh(it, control);
    });
    reached!(Reshaped);
    array.events.log(Severity::Notice, "reshape finished".to_owned());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{member, table};

    /// The status shows a member online only once the change that it carries is recorded.
    #[test]
    fn a_new_member_takes_the_next_slot_and_is_dated_by_the_switch() {
        let mut table = table(3);
        table.members.push(member(7, None, DiskState::Spare));
        give_slots(&mut table, &[DeviceId(7)], 12);
        let found: Vec<_> = table.members.iter().map(|it| (it.record.slot, it.changed)).collect();
        assert_eq!(found, [(0, 0), (1, 0), (2, 0), (3, 12)].map(|it| (Some(Slot(it.0)), it.1)));
    }
}
