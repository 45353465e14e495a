//! Members that change size, and growing the array into the room that they all have.

use super::order_queue::{OrderResult, refuse};
use super::parts::Parts;
use super::{migration, rebuild};
use crate::array::{MemberTable, OrFailed};
use crate::format::superblock::DiskState;
use crate::runtime::Task;
use crate::{BLOCK_SIZE, DeviceId, Event, Headroom, RefusalKind, Severity};

/// The rows that every device in use has room for, beside the array's headroom, and the name of
/// the smallest.
pub fn room(control: &Parts, table: &MemberTable) -> (u64, String) {
    let headroom = control.superblocks.read(|it| Headroom::from_flags(it.compat));
    let smallest = table.members.iter().filter(|it| it.device.is_some()).min_by_key(|it| it.blocks);
    smallest.map_or_else(Default::default, |it| {
        (control.array.layout.rows_on(headroom.usable(it.blocks)), it.record.name.clone())
    })
}

pub async fn grow(task: &Task, control: &Parts) -> OrderResult {
    let (array, name) = (&control.array, control.array.name());
    migration::refuse_in_reshape(control, "grow it")?;
    let table = array.members.table().clone();
    let (rows, smallest) = room(control, &table);
    if array.members.is_degraded() || table.having(DiskState::Rebuilding).next().is_some() {
        let message =
            format!("{name:?} is degraded or rebuilding; grow it once every member is online");
        return refuse(RefusalKind::InUse, message);
    }
    if rows <= array.rows() {
        let message = format!(
            "{name:?} cannot grow: {smallest:?} has no more room; resize, replace or remove it"
        );
        return refuse(RefusalKind::Invalid, message);
    }
    // As a new view, so that no member can come back in sync with the old size.
    control.superblocks.update(|it| it.rows = rows);
    array.members.change(|_, _| {});
    control.superblocks.write(task).await?;
    rebuild::direct_lanes(control);
    task.until(|| array.all_lanes(|lane| lane.rows == rows)).await?;
    array.set_rows(rows);
    array.events.emit(Event::Grown { blocks: array.blocks() });
    array.events.log(Severity::Notice, format!("has grown to {} blocks", array.blocks()));
    Ok(())
}

pub async fn resized(task: &Task, control: &Parts, device: DeviceId, bytes: u64) -> OrFailed {
    let (array, blocks) = (&control.array, bytes / BLOCK_SIZE as u64);
    if blocks < control.superblocks.read(|it| it.member_blocks()) {
        array.members.drop_or_fail(device, DiskState::Absent);
    } else {
        array.members.set_size(device, blocks);
    }
    // Two of its superblocks belong at its new end.
    control.superblocks.write_both_sides(task).await
}
