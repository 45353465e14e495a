//! Offering a serving engine the members that have returned, or that it did not start with.

use std::rc::Rc;

use csraid_engine::{Assembly, Contents, MemberState, Order, Refusal, RefusalKind, Severity};

use super::array::Array;
use super::device::{Device, Exclusion};
use super::engine::Engine;
use super::registry::{ConfigLock, Registry};
use super::{members, scan};
use crate::vbdev::io::{member, stack};
use crate::vbdev::log::log;

/// Offers each device that has the array's superblock, and is neither in use nor excluded.
pub async fn offer_unused_devices(registry: &Registry, array: &Array, engine: &Rc<Engine>) {
    while let Ok(lock) = registry.lock().await
        && array.is_served_by(engine)
    {
        let Some(name) = next_to_offer(array) else {
            // Any unused device that is still claimed was unreadable when the engine started.
            let mut devices = array.devices.borrow_mut();
            devices.iter_mut().filter(|device| device.id.is_none()).for_each(|d| d.claim = None);
            return;
        };
        array.update_device(&name, |device| device.exclusion = Some(Exclusion::BeingOffered));
        if let Err(refusal) = offer(registry, array, engine, &name, lock).await {
            log(Severity::Warning, &array.name, &refusal.message);
            // If the engine has stopped, the next one may want the device, so the claim stays.
            if array.is_served_by(engine) {
                array.update_device(&name, |device| device.claim = None);
            }
            scan::reread_superblocks(array).await;
            let state = state_of_rejected(array, engine, &name, &refusal);
            let exclusion = Some(Exclusion::Rejected { state, reason: refusal.message });
            array.update_device(&name, |device| device.exclusion = exclusion);
        }
    }
}

fn next_to_offer(array: &Array) -> Option<String> {
    let is_new = |device: &&Device| {
        device.belongs_to(array.uuid) && device.id.is_none() && device.exclusion.is_none()
    };
    array.devices.borrow().iter().find(is_new).map(|device| device.name.clone())
}

async fn offer(
    registry: &Registry,
    array: &Array,
    engine: &Rc<Engine>,
    name: &str,
    lock: ConfigLock<'_>,
) -> Result<(), Refusal> {
    stack::check_member(&member::find(name)?, &registry.options_for(array))?;
    let device = scan::claim_and_read(registry, name, array.claim_on(name), &lock).await?;
    let order = |mut devices: Vec<_>| Order::Returned { device: devices.remove(0) };
    members::hot_add(registry, array, engine, vec![device], order, lock).await
}

/// The state to show for a device that has the array's superblock, but that was refused.
fn state_of_rejected(array: &Array, engine: &Engine, name: &str, refusal: &Refusal) -> MemberState {
    use MemberState::{Cloned, Diverged, Failed, Online, Rebuilding, Spare, Stale, Truncated};

    let is_in_use = |uuid| {
        let members = engine.status().base_bdevs_list;
        members.iter().any(|it| it.uuid == uuid && matches!(it.state, Online | Rebuilding | Spare))
    };
    if let Some(Device { contents: Contents::Member(label), .. }) = array.device(name)
        && is_in_use(label.member_uuid())
    {
        return Cloned;
    }
    let members = array.survey(&Assembly::default()).map(|survey| survey.status.base_bdevs_list);
    match members.iter().flatten().rfind(|member| member.name == name).map(|member| member.state) {
        Some(state @ (Diverged | Truncated | Failed)) => state,
        _ if refusal.kind == RefusalKind::Damaged => Diverged,
        _ => Stale,
    }
}
