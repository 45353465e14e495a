//! What operators ask of a running array.

use super::join::{self, Place};
use super::migration::switch::Switch;
use super::migration::{self, reshape};
use super::order_queue::{OrderError, OrderResult, refuse};
use super::parts::Parts;
use super::{grow, rename, reservations, scrub, upgrade};
use crate::array::{Array, MemberTable};
use crate::buffer::Pool;
use crate::format::superblock::DiskState;
use crate::runtime::Task;
use crate::units::Slot;
use crate::{Candidate, Order, Refusal, RefusalKind, Role, Severity};

/// Returns the switch, if the rest of the order is one.
pub async fn carry_out(
    task: &Task,
    control: &Parts,
    order: Order,
    scratch: &Pool,
) -> Result<Option<Switch>, OrderError> {
    let array = &control.array;
    if !array.is_writable() {
        let name = array.name();
        let message = format!("{name:?} is read-only; stop it and assemble it again to change it");
        return refuse(RefusalKind::InUse, message);
    }
    if let Order::Reshape(order) = &order {
        let beginning = reshape::prepare(task, control, order, scratch).await?;
        return Ok(Some(Switch::Begin(Box::new(beginning))));
    }
    carry_out_running(task, control, order, scratch).await.map(|()| None)
}

async fn carry_out_running(
    task: &Task,
    control: &Parts,
    order: Order,
    scratch: &Pool,
) -> OrderResult {
    let array = &control.array;
    let (device, place, force) = match order {
        Order::Reshape(_) => unreachable!("it ends in a stop"),
        Order::PauseMigration(paused) => return migration::pause(task, control, paused).await,
        Order::Add { device, role, force } => {
            let place = place_for(array, &device, role)?;
            (device, place, force)
        }
        Order::Returned { device } => {
            let place = join::place_on_return(control, &device)?;
            (device, place, false)
        }
        Order::Replace { name, device, force } => (device, place_beside(array, &name)?, force),
        Order::Remove { name } => {
            remove(array, &name)?;
            return Ok(control.superblocks.write(task).await?);
        }
        Order::Scrub(action) => return scrub::order(task, control, action).await,
        Order::Upgrade => return Ok(upgrade::run(task, control).await?),
        Order::Rename(name) => return rename::run(task, control, &name).await,
        Order::StoreReservations(wanted) => {
            return reservations::store(task, control, wanted, scratch).await;
        }
        Order::Grow => return grow::grow(task, control).await,
        Order::Resized { device, bytes } => {
            return Ok(grow::resized(task, control, device, bytes).await?);
        }
    };
    join::join(task, control, &device, place, force, scratch).await
}

/// A member in use goes before one that is only remembered under the same name.
fn find(array: &Array, table: &MemberTable, name: &str) -> Result<usize, Refusal> {
    let named = table.members.iter().enumerate().filter(|(_, it)| it.record.name == name);
    named.max_by_key(|(_, it)| it.device.is_some()).map(|(index, _)| index).ok_or_else(|| {
        let message =
            format!("{name:?} is not a member of {:?}; its status lists them", array.name());
        Refusal::new(RefusalKind::Invalid, message)
    })
}

fn place_for(array: &Array, device: &Candidate, role: Role) -> Result<Place, Refusal> {
    let (table, name) = (array.members.table(), array.name());
    let empty = table.empty_slots();
    // A former member goes back to its own slot if it can, and there it may only need to catch up.
    let own = device.label_of(array.uuid()).and_then(|label| label.slot());
    let slot = empty.iter().find(|slot| own == Some(slot.0.into())).or(empty.lowest());
    let taken = table.slots | table.slots_having(DiskState::Rebuilding);
    let is_single = array.layout.is_mirror() && taken.len() == 1;
    match (role, slot) {
        (Role::Auto, Some(slot)) => Ok(Place::Slot(slot)),
        (Role::Spare, _) => Ok(Place::Spare),
        (Role::Auto, None) if !is_single => Ok(Place::Spare),
        _ if !array.layout.is_mirror() => {
            let message =
                format!("{name:?} is not a mirror, so it takes no replica; add a spare instead");
            refuse(RefusalKind::Invalid, message)
        }
        _ => (array.layout.slots() - taken).lowest().map(Place::Slot).ok_or_else(|| {
            let message = format!("{name:?} has four copies, which is the most; remove one first");
            Refusal::new(RefusalKind::InUse, message)
        }),
    }
}

/// Where the replacement of the member `name` goes.
fn place_beside(array: &Array, name: &str) -> Result<Place, Refusal> {
    let table = array.members.table();
    match table.members[find(array, &table, name)?].record.slot {
        None => refuse(
            RefusalKind::Invalid,
            format!("{name:?} is a spare; remove it, and add the other"),
        ),
        Some(slot @ Slot(number)) if table.slots_having(DiskState::Rebuilding).contains(slot) => {
            let message = format!(
                "slot {number} is being rebuilt already; wait, or remove the device that it is \
                 built on"
            );
            refuse(RefusalKind::InUse, message)
        }
        Some(slot) => Ok(Place::Slot(slot)),
    }
}

fn remove(array: &Array, name: &str) -> Result<(), Refusal> {
    let removable = |table: &MemberTable| {
        let index = find(array, table, name)?;
        if !table.can_do_without(&table.members[index], array.layout.data) {
            let message = format!(
                "{:?} has no redundancy left, and cannot do without {name:?}; replace it instead",
                array.name()
            );
            return Err(Refusal::new(RefusalKind::InUse, message));
        }
        Ok(index)
    };
    array.members.change_if(removable, |table, _, index| {
        // A mirror is then whole with one copy fewer, where a parity array is degraded.
        let member = &table.members[index];
        if let Some(slot) = member.record.slot
            && array.layout.is_mirror()
            && !member.is(DiskState::Rebuilding)
        {
            table.slots.remove(slot);
        }
        table.take_out(index, DiskState::Removed);
    })?;
    array.events.log(Severity::Notice, format!("{name:?} was removed"));
    Ok(())
}
