//! Adding, replacing and removing the members of an array that is serving.

use std::rc::Rc;

use csraid_engine::{Candidate, Order, Refusal, Role};

use super::array::Array;
use super::device::Device;
use super::engine::Engine;
use super::registry::{ConfigLock, Registry};
use super::{scan, status};
use crate::vbdev::io::{member, stack};

pub async fn add(
    registry: &Registry,
    name: &str,
    bdev: &str,
    role: Role,
    force: bool,
) -> Result<(), Refusal> {
    claim_and_hot_add(registry, name, bdev, |device| Order::Add { device, role, force }).await
}

pub async fn replace(
    registry: &Registry,
    name: &str,
    old: &str,
    new: &str,
    force: bool,
) -> Result<(), Refusal> {
    let order = |device| Order::Replace { name: member::canonical_name(old), device, force };
    claim_and_hot_add(registry, name, new, order).await
}

pub async fn remove(registry: &Registry, name: &str, bdev: &str) -> Result<(), Refusal> {
    let (array, engine) = status::require_serving(registry, name)?;
    let bdev = member::canonical_name(bdev);
    let was_claimed = array.claim_on(&bdev).is_some();
    engine.order(Order::Remove { name: bdev.clone() }).await?;
    if was_claimed {
        member::wait_for_release(&bdev).await;
    }
    Ok(())
}

/// Checks and claims the bdev that an operator named, and hot-adds it to the array `name`.
async fn claim_and_hot_add(
    registry: &Registry,
    name: &str,
    bdev: &str,
    order: impl FnOnce(Candidate) -> Order,
) -> Result<(), Refusal> {
    let lock = registry.lock().await?;
    let (array, engine) = status::require_serving(registry, name)?;
    let info = member::find(bdev)?;
    if array.claim_on(&info.name).is_some() {
        refuse!(InUse, "{bdev:?} is already in {name:?}. Choose another bdev.");
    }
    if stack::arrays_below(&info).iter().any(|below| *below == *array.name) {
        refuse!(Invalid, "{bdev:?} lies on {name:?} itself. Choose a bdev that does not.");
    }
    member::check_format(&info)?;
    stack::check_member(&info, &registry.options_for(&array))?;
    let device = scan::claim_new_member(registry, &info.name, &lock).await?;
    hot_add(registry, &array, &engine, device, order, lock).await
}

/// Hands a claimed device to the engine with `order`, and takes it back if that is refused.
pub async fn hot_add(
    registry: &Registry,
    array: &Array,
    engine: &Rc<Engine>,
    mut device: Device,
    order: impl FnOnce(Candidate) -> Order,
    lock: ConfigLock<'_>,
) -> Result<(), Refusal> {
    scan::check_still_present(registry, &device)?;
    let name = device.name.clone();
    let (Some(member), true) = (&device.claim, array.is_served_by(engine)) else {
        refuse!(Failed, "{:?} stopped meanwhile. Try again when it is running.", array.name);
    };
    let id = engine.attach(member)?;
    let answer = engine.order(order(device.candidate(id)));
    // If the order is refused, each array that listed the device gets its record back.
    let old_records: Vec<_> = (registry.arrays().into_iter())
        .filter_map(|array| Some((Device { claim: None, ..array.device(&name)? }, array)))
        .collect();
    device.id = Some(id);
    registry.assign_device(array, device);
    drop(lock);
    let result = answer.await;
    if result.is_ok() {
        array.has_late_members.set(true);
        scan::reread_superblocks(array).await;
    } else if array.has_engine(engine) {
        array.detach_device(engine, id);
        array.forget_device(&name);
        for (device, owner) in old_records {
            // An array that was left with no device may have been pruned meanwhile.
            registry.get_or_insert(owner.uuid, &owner.name).devices.borrow_mut().push(device);
        }
        member::wait_for_release(&name).await;
    }
    result
}
