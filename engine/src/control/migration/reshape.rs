//! An operator's order to reshape: what it comes to, whether that fits, and taking in the new members.
//!
//! Nothing is written until a way has been found. New devices then join as spares, so a cut before the
//! switch leaves the array as it was, but for those.

use super::switch::Beginning;
use crate::array::{Array, Member, MemberTable, OrFailed};
use crate::buffer::Pool;
use crate::control::join::{self, Place};
use crate::control::order_queue::{OrderError, OrderResult, refuse};
use crate::control::parts::Parts;
use crate::format::geometry::{Family, Geometry, MIRROR_SLOTS};
use crate::format::layout::Layout;
use crate::format::migration::plan::{self, Goal, Trial};
use crate::format::migration::space::Space;
use crate::format::migration::{MIGRATION_RECORDS, Migration};
use crate::format::superblock::{DiskState, Superblock};
use crate::runtime::Task;
use crate::{
    BLOCK_SIZE, Candidate, DeviceId, Format, Headroom, Level, Refusal, RefusalKind, Reshape, Spec,
};

/// Stretches of a trial between two polls.
const STRETCHES_PER_POLL: usize = 128;
/// A lane's buffers come to no more than this many pools of this many blocks.
const LANE_POOLS: usize = 32;
const POOL_BLOCKS: usize = 256;

pub async fn prepare(
    task: &Task,
    control: &Parts,
    order: &Reshape,
    scratch: &Pool,
) -> Result<Beginning, OrderError> {
    let (array, table) = (&control.array, control.array.members.table().clone());
    let superblock = control.superblocks.read(Superblock::clone);
    check_state(control, &table, order)?;
    let mut added = spares_named(&superblock, &table, order)?;
    let spec = spec_of(&superblock, &table, order)?;
    for (index, device) in order.add.iter().enumerate() {
        if order.add[..index].iter().any(|it| it.id == device.id || it.name == device.name) {
            let message = format!("{:?} is named twice; list each device once", device.name);
            return refuse(RefusalKind::Invalid, message);
        }
        join::check(control, device, order.force)?;
    }
    let goal = goal_of(&superblock, &table, order, &spec)?;
    let Some(migration) = find_way(task, &goal).await? else {
        let message = format!(
            "{:?} cannot be reshaped so: its members have too little room for both layouts to share \
             them meanwhile; add a member, or enlarge them all",
            spec.name
        );
        return refuse(RefusalKind::Invalid, message);
    };
    check_memory(task, array, &migration).await?;
    for (index, device) in order.add.iter().enumerate() {
        let joined = join::join(task, control, device, Place::Spare, order.force, scratch).await;
        if let Err(OrderError::Refused(_)) = joined {
            for Candidate { id, .. } in &order.add[..index] {
                array.members.try_drop(*id, DiskState::Removed);
            }
            task.membership_recorded().await?;
        }
        joined?;
        added.push(device.id);
    }
    Ok(Beginning { migration, geometry: goal.new, rows: goal.new_rows, added })
}

/// Whether every slot has its member, and nothing is about to change that.
pub fn is_whole(table: &MemberTable) -> bool {
    table.slots == table.slots_having(DiskState::InSync)
        && table.having(DiskState::Rebuilding).next().is_none()
}

fn check_state(control: &Parts, table: &MemberTable, order: &Reshape) -> Result<(), Refusal> {
    let (array, name) = (&control.array, control.array.name());
    let message = if let Some(what) = super::under_way(control) {
        format!("{name:?} is in the middle of its {what}; reshape it once that has ended")
    } else if !is_whole(table) {
        format!("{name:?} is degraded or rebuilding; reshape it once every member is online")
    } else if array.refuses_writes() {
        format!("{name:?} is read-only; mend or rewrite its bad blocks, and start it again")
    } else if table.members.len() + order.add.len() > MIGRATION_RECORDS {
        format!(
            "{name:?} can have {MIGRATION_RECORDS} members and spares while it is reshaped; remove a spare"
        )
    } else {
        return Ok(());
    };
    refuse(RefusalKind::InUse, message)
}

fn spares_named(
    array: &Superblock,
    table: &MemberTable,
    order: &Reshape,
) -> Result<Vec<DeviceId>, Refusal> {
    let mut devices = Vec::new();
    for name in &order.spares {
        let spare = table.having(DiskState::Spare).find(|it| it.record.name == *name);
        let Some(device) = spare.and_then(|it| it.device).filter(|it| !devices.contains(it)) else {
            let message = format!(
                "{name:?} is in {:?} already, or is named twice; name another device",
                array.name
            );
            return refuse(RefusalKind::Invalid, message);
        };
        devices.push(device);
    }
    Ok(devices)
}

/// The array as it would be asked for, if it were created now.
fn spec_of(array: &Superblock, table: &MemberTable, order: &Reshape) -> Result<Spec, Refusal> {
    let (name, old, added) = (&array.name, array.geometry, order.add.len() + order.spares.len());
    let was = old.level(table.slots.len());
    let level = order.level.unwrap_or(was);
    let is_mirror = matches!(level, Level::Raid1 | Level::Single);
    let spec = Spec {
        name: name.clone(),
        level,
        strip_size_kb: order.strip_size_kb.unwrap_or(4 * old.strip_blocks),
        journal: array.journal,
        lanes: if order.shape.is_some() { old.shards } else { array.lanes },
        one_device: array.one_device,
        shape: order.shape,
    };
    let message = if old.inline {
        // One of the former layout's blocks could pass for one of the new.
        format!(
            "{name:?} has inline_checksums, which a reshape does not support; import it into a new array"
        )
    } else if is_mirror && old.family != Family::Mirror {
        format!("a reshape from {was} to {level} is not supported; copy the data to a new array")
    } else if is_mirror && (added > 0 || level != was) {
        format!(
            "a mirror gains and loses copies with no reshape: add or remove one, or give {name:?} a level with parity"
        )
    } else if array.one_device && added > 0 {
        format!("{name:?} is made of the columns of one device, and takes no other")
    } else {
        return spec.check(table.slots.len() + added).map(|()| spec);
    };
    refuse(RefusalKind::Invalid, message)
}

/// Version 1 had none, and gets that of a new array.
pub fn headroom_after(array: &Superblock) -> Headroom {
    match Headroom::from_flags(array.compat) {
        Headroom::NONE if array.version == 1 => Headroom::default(),
        own => own,
    }
}

fn goal_of(
    array: &Superblock,
    table: &MemberTable,
    order: &Reshape,
    spec: &Spec,
) -> Result<Goal, Refusal> {
    let (name, old) = (&array.name, array.geometry);
    let own = |it: &Member| it.device.map(|_| (it.blocks, it.record.name.clone()));
    let added = order.add.iter().map(|it| (it.blocks(), it.name.clone()));
    let (member_blocks, smallest) =
        table.members.iter().filter_map(own).chain(added).min().unwrap_or_default();
    let members = table.slots.len() + order.add.len() + order.spares.len();
    let format = Format { checksum: order.checksum.unwrap_or(old.checksum), ..Format::default() };
    let new = Geometry::choose(spec, members, member_blocks, format);
    new.check()?;
    if new.alignment != old.alignment {
        return refuse(RefusalKind::Invalid, format!("the shape {:?} is not possible", new.shape));
    }
    let blocks = array.rows * Layout::new(old).data as u64;
    let usable = headroom_after(array).usable(member_blocks);
    let Some((new, new_rows)) = plan::fit(new, blocks, usable, member_blocks) else {
        let layout = Layout::new(new);
        let rows = blocks.div_ceil(layout.stripe_blocks()) * layout.strip;
        let [needs, has] =
            [layout.member_blocks_for(rows), member_blocks].map(|it| it * BLOCK_SIZE as u64);
        let message = format!(
            "{name:?} would not fit: that layout needs {needs} bytes of each member, and {smallest:?} \
             has {has}; add a member, or enlarge them all"
        );
        return refuse(RefusalKind::Invalid, message);
    };
    if new == old {
        let message = format!(
            "{name:?} is laid out so already; name a device, a level, a strip or a checksum to change"
        );
        return refuse(RefusalKind::Invalid, message);
    }
    // A mirror that stays one may gain copies meanwhile.
    let old_slots =
        if new.family == Family::Mirror { MIRROR_SLOTS } else { table.slots.len() as u32 };
    Ok(Goal {
        old,
        old_rows: array.rows,
        old_slots,
        lanes: array.lanes,
        new,
        new_rows,
        member_blocks,
    })
}

/// Refuses now what could not start for want of buffers. The present lanes' come free, and those of the
/// new layout and of the mover are needed beside the same again.
async fn check_memory(task: &Task, array: &Array, migration: &Migration) -> OrderResult {
    let lanes =
        migration.former().filter(|it| it.geometry.alignment > 1).map_or(0, |it| it.lanes + 1);
    let mut pools = Vec::new();
    for _ in 0..lanes as usize * LANE_POOLS {
        pools.push(Pool::new(&array.memory, POOL_BLOCKS)?);
        task.yield_now().await?;
    }
    // SPDK zeroes what is freed, which is too much for one poll.
    while pools.pop().is_some() {
        task.yield_now().await?;
    }
    Ok(())
}

async fn find_way(task: &Task, goal: &Goal) -> OrFailed<Option<Migration>> {
    for way in goal.ways() {
        task.yield_now().await?;
        let space = way.former().map(|former| Space::new(&way, former, goal.new));
        let Some(mut trial) = space.and_then(Trial::new) else { continue };
        loop {
            match (0..STRETCHES_PER_POLL).find_map(|_| trial.advance()) {
                Some(true) => return Ok(Some(way)),
                Some(false) => break,
                None => task.yield_now().await?,
            }
        }
    }
    Ok(None)
}
