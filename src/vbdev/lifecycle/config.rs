//! What `save_config` writes. Every `bdev_csraid_create` here has a `uuid`, so none can format.

use serde_json::{Value, json};

use super::array::Array;
use super::registry::Registry;
use super::settings;

fn create_call(registry: &Registry, array: &Array, defer: bool) -> Value {
    let devices = array.devices.borrow();
    let running = array.engine().is_some();
    let members = devices.iter().filter(|device| device.id.is_some() || !running);
    let mut params = json!({
        "name": *array.name,
        "uuid": array.uuid,
        "base_bdevs": members.map(|device| &device.name).collect::<Vec<_>>(),
    });
    if let Some(source) = &*array.source.borrow() {
        params["import"] = source.as_str().into();
    }
    if defer {
        params["defer"] = true.into();
    }
    if has_own_options(registry, array) {
        params["options"] = settings::options_json(&registry.options_for(array));
    }
    json!({ "method": "bdev_csraid_create", "params": params })
}

fn has_own_options(registry: &Registry, array: &Array) -> bool {
    registry.options_for(array) != registry.settings().engine
}

/// The calls that come before those of any bdev: the settings, and a deferred create for each array
/// with options of its own. It assembles as soon as its members appear, and needs them by then.
pub fn for_module(registry: &Registry) -> Vec<Value> {
    let settings = registry.settings().to_json();
    let mut calls = vec![json!({ "method": "bdev_csraid_set_options", "params": settings })];
    if let Some(failover) = &*registry.failover.borrow() {
        let params = json!({ "failover": failover });
        calls.push(json!({ "method": "bdev_csraid_manage_exports", "params": params }));
    }
    let arrays = registry.arrays();
    let special =
        arrays.iter().filter(|array| !array.is_deleted() && has_own_options(registry, array));
    calls.extend(special.map(|array| create_call(registry, array, true)));
    calls
}

/// The call for an array's bdev. It is deferred where it might otherwise fail, and so stop the
/// application from starting: if the array has failed, or if it has a member that was added later.
/// SPDK lists bdevs in the order that they were made, so that member comes after the array.
pub fn for_bdev(registry: &Registry, array: &Array) -> Value {
    create_call(registry, array, array.has_late_members.get() || array.engine().is_none())
}
