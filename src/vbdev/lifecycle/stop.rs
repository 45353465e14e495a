//! Stopping an array. Its data stays, and so does our record of its devices.
//!
//! An array that has a bdev is stopped from the bdev's destructor, so that no host has it open any
//! longer. That is so whether an operator deletes it or SPDK unregisters it at exit.

use csraid_engine::Uuid;
use spdk::task::until;

use super::array::Array;
use super::registry::Registry;
use super::state::Transition;
use crate::vbdev::io::member;

/// `bdev_csraid_delete`. Returns once the members are released.
pub async fn delete(registry: &Registry, array: &Array) {
    // Whoever holds the lock may be about to launch an engine for this array.
    registry.wait_until_unlocked().await;
    match array.bdev() {
        Some(bdev) => {
            array.transition(Transition::Unregister);
            bdev.unregister();
        }
        None => stop(registry, array).await,
    }
    // It may have stopped and been started again between two polls.
    until(|| !array.is_active() || !array.is_deleted()).await;
}

/// SPDK has unregistered the bdev of the array with this UUID.
pub async fn on_destruct(registry: &Registry, uuid: Uuid) {
    if let Some(array) = registry.by_uuid(uuid) {
        stop(registry, &array).await;
    }
}

/// Stops the arrays that have no bdev. SPDK unregisters bdevs next, from the top of each stack, and
/// must not find a claimed member with no bdev above it.
pub async fn begin_shutdown(registry: &Registry) {
    registry.begin_shutdown().await;
    for array in registry.arrays() {
        if array.bdev().is_none() {
            stop(registry, &array).await;
        }
    }
}

/// Stops the engine cleanly and releases the members. Any bdev is unregistered already.
pub async fn stop(registry: &Registry, array: &Array) {
    // Whoever holds the lock may be about to launch an engine for this array.
    registry.wait_until_unlocked().await;
    let live_engine = array.live_engine();
    array.transition(Transition::BeginStop);
    if let Some(engine) = live_engine {
        engine.request_stop();
    }
    until(|| array.engine().is_none()).await;

    let claimed: Vec<_> = (array.devices.borrow_mut().iter_mut())
        .filter_map(|device| device.claim.take().map(|_| device.name.clone()))
        .collect();
    for name in claimed {
        member::wait_for_release(&name).await;
    }
    array.options.take();
    array.awaited.take();
    array.last_status.take();
    array.recovery.take();
    array.has_late_members.set(false);
    array.transition(Transition::EndStop);
}
