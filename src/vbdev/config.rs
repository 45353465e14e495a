//! What `save_config` writes. Every `bdev_csraid_create` here has a `uuid`, so none can format.

use serde_json::{Value, json};

use super::array::Array;
use super::{registry, settings};

fn create(array: &Array, defer: bool) -> Value {
    let devices = array.devices.borrow();
    let running = array.run().is_some();
    let members = devices.iter().filter(|device| device.id.is_some() || !running);
    let mut params = json!({
        "name": array.name,
        "uuid": array.uuid,
        "base_bdevs": members.map(|device| &device.name).collect::<Vec<_>>(),
    });
    if defer {
        params["defer"] = true.into();
    }
    if has_own_options(array) {
        params["options"] = settings::options_json(&array.options());
    }
    json!({ "method": "bdev_csraid_create", "params": params })
}

fn has_own_options(array: &Array) -> bool {
    array.options() != registry().settings().engine
}

/// An array assembles as soon as its members appear, so options of its own must be known earlier.
pub fn before_bdevs() -> Vec<Value> {
    let settings = registry().settings().to_json();
    let mut calls = vec![json!({ "method": "bdev_csraid_set_options", "params": settings })];
    let arrays = registry().arrays();
    let special = arrays.iter().filter(|array| !array.deleted.get() && has_own_options(array));
    calls.extend(special.map(|array| create(array, true)));
    calls
}

/// SPDK lists bdevs in the order of their making, so a member that was added later comes after
/// its array, and the call must not wait for it. Nor may it stop the application for an array that
/// has failed.
pub fn for_bdev(array: &Array) -> Value {
    create(array, array.has_late_members.get() || array.run().is_none())
}
