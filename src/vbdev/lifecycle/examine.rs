//! SPDK's examination of each new bdev, which is how members are found.
//!
//! An examination lasts until the array that it completes has started, so that whatever follows in
//! a configuration finds the array's bdev. It never waits for more members, because the RPCs that
//! would make them are waiting for it.

use csraid_engine::{Contents, Severity};
use spdk::bdev;

use super::array::Array;
use super::device::Device;
use super::registry::Registry;
use super::{assembly, import};
use crate::vbdev::io::stack;
use crate::vbdev::log::log;

pub async fn examine(registry: &'static Registry, name: &str) {
    // An unclaimed device that is listed under this name was an earlier bdev.
    for array in registry.arrays().iter().filter(|array| array.claim_on(name).is_none()) {
        array.forget_device(name);
    }
    registry.prune();
    let device = read_new_bdev(registry, name).await;
    let mut affected = registry.arrays();
    affected.retain(|array| stop_awaiting(array, name) || import::awaits(array, name));
    if let Some(device) = device
        && let Some((uuid, array_name)) = device.array()
        && let Ok(_lock) = registry.lock().await
        && bdev::find(name).is_some_and(|info| info.owner.is_none())
    {
        let array = registry.get_or_insert(uuid, array_name);
        registry.assign_device(&array, device.clone());
        affected.retain(|other| other.uuid != uuid);
        affected.push(array);
    }
    for array in affected {
        if let Some(engine) = array.engine() {
            _ = assembly::finish_start(registry, &array, &engine).await;
        }
        assembly::try_assemble(registry, &array).await;
    }
}

/// Reads a new bdev, unless it cannot be a member or holds only what a host of ours wrote.
async fn read_new_bdev(registry: &Registry, name: &str) -> Option<Device> {
    let info = bdev::find(name).filter(|info| info.owner.is_none())?;
    if !stack::arrays_below(&info).is_empty() {
        return None;
    }
    let probe = registry.open_bdev(&info).ok()?.probe();
    let device = Device::new(name, probe.await, None);
    if let Contents::Unsupported(why) = &device.contents {
        log(Severity::Warning, name, why);
    }
    Some(device)
}

/// Strikes a bdev off those that a declared array is waiting for. Returns whether it was one.
fn stop_awaiting(array: &Array, name: &str) -> bool {
    let Some(awaited) = &mut *array.awaited.borrow_mut() else { return false };
    let index = awaited.iter().position(|awaited| awaited == name);
    index.map(|index| awaited.remove(index)).is_some()
}
