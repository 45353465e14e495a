//! Keeping an array's name in step with its members', its bdev's and the list for failover.
//!
//! An array is first known by the name on whichever member appears first. That one may have missed a
//! rename, and another head may rename the array while this one waits.

use csraid_engine::{Severity, Survey};

use super::array::Array;
use crate::vbdev::log::log;

/// `failover` is the registry's list. Any bdev has the name already.
pub fn set(array: &Array, name: &str, failover: &mut Option<Vec<String>>) {
    for listed in failover.iter_mut().flatten().filter(|listed| **listed == *array.name) {
        *listed = array.uuid.to_string();
    }
    array.name.set(name);
}

/// Gives an array that has no engine the name that `survey` would start it under.
pub fn follow(array: &Array, survey: &Survey, failover: &mut Option<Vec<String>>) {
    let name = &survey.status.name;
    if *array.name == **name {
        return;
    }
    if let Some(bdev) = array.bdev() {
        if let Err(error) = bdev.reserve_name(name) {
            let message = format!("it was renamed to {name:?}, which its bdev cannot be: {error}");
            return log(Severity::Warning, &array.name, &message);
        }
        bdev.settle_name(name, true);
    }
    set(array, name, failover);
}
