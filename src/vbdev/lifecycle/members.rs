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
    let device = claim(registry, &array, bdev, &lock).await?;
    hot_add(registry, &array, &engine, vec![device], |mut it| order(it.remove(0)), lock).await
}

/// Checks and claims a bdev that is to join a running array.
pub(super) async fn claim(
    registry: &Registry,
    array: &Array,
    bdev: &str,
    lock: &ConfigLock<'_>,
) -> Result<Device, Refusal> {
    let (name, info) = (&array.name, member::find(bdev)?);
    if array.claim_on(&info.name).is_some() {
        refuse!(InUse, "{bdev:?} is already in {name:?}. Choose another bdev.");
    }
    if stack::arrays_below(&info).iter().any(|below| *below == *array.name) {
        refuse!(Invalid, "{bdev:?} lies on {name:?} itself. Choose a bdev that does not.");
    }
    member::check_format(&info)?;
    stack::check_member(&info, &registry.options_for(array))?;
    scan::claim_new_member(registry, &info.name, lock).await
}

/// Hands claimed devices to the engine with `order`, and takes them back if that is refused.
pub async fn hot_add(
    registry: &Registry,
    array: &Array,
    engine: &Rc<Engine>,
    mut devices: Vec<Device>,
    order: impl FnOnce(Vec<Candidate>) -> Order,
    lock: ConfigLock<'_>,
) -> Result<(), Refusal> {
    devices.iter().try_for_each(|device| scan::check_still_present(registry, device))?;
    if !array.is_served_by(engine) {
        refuse!(Failed, "{:?} stopped meanwhile. Try again when it is running.", array.name);
    }
    let candidates = attach_all(engine, &mut devices)?;
    let answer = engine.order(order(candidates.clone()));
    // If the order is refused, each array that listed a device gets its record back.
    let mut old_records = Vec::new();
    for device in devices {
        let listed =
            |array: Rc<Array>| Some((Device { claim: None, ..array.device(&device.name)? }, array));
        old_records.extend(registry.arrays().into_iter().filter_map(listed));
        registry.assign_device(array, device);
    }
    drop(lock);
    let result = answer.await;
    if engine.shared.is_reopening() {
        // They have joined, at least as spares, and the next start reads every superblock.
    } else if result.is_ok() {
        array.has_late_members.set(true);
        scan::reread_superblocks(array).await;
    } else if array.has_engine(engine) {
        for Candidate { id, name, .. } in &candidates {
            array.detach_device(engine, *id);
            array.forget_device(name);
        }
        for (device, owner) in old_records {
            // An array that was left with no device may have been pruned meanwhile.
            registry.get_or_insert(owner.uuid, &owner.name).devices.borrow_mut().push(device);
        }
        for Candidate { name, .. } in &candidates {
            member::wait_for_release(name).await;
        }
    }
    result
}

/// Gives each device its id, or else none.
fn attach_all(engine: &Engine, devices: &mut [Device]) -> Result<Vec<Candidate>, Refusal> {
    let mut candidates: Vec<Candidate> = Vec::new();
    for device in devices {
        let attached = engine.attach(device.claim.as_ref().expect("its caller has claimed it"));
        let id = attached.inspect_err(|_| candidates.iter().for_each(|it| engine.detach(it.id)))?;
        device.id = Some(id);
        candidates.push(device.candidate(id));
    }
    Ok(candidates)
}
