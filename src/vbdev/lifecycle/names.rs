//! Keeping an array's name in step with its members'.
//!
//! An array is first known by the name on whichever member appears first. That one may have missed a
//! rename, and another head may rename the array while this one waits.

use csraid_engine::{Severity, Survey};

use super::array::Array;
use crate::vbdev::log::log;

/// The name that `survey` would start an array under, if that is another and its bdev has taken it.
pub fn from_members<'a>(array: &Array, survey: &'a Survey) -> Option<&'a str> {
    let name = &survey.status.name;
    if *array.name == **name {
        return None;
    }
    if let Some(bdev) = array.bdev() {
        if let Err(error) = bdev.reserve_name(name) {
            let message = format!("it was renamed to {name:?}, which its bdev cannot be: {error}");
            log(Severity::Warning, &array.name, &message);
            return None;
        }
        bdev.settle_name(name, true);
    }
    Some(name)
}
