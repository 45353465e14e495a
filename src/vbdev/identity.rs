//! How SPDK knows this module.

use std::ffi::CStr;

/// Stands for the module where SPDK asks who owns a bdev or a claim. `mod.rs` has its callbacks.
pub struct Csraid;

pub const C_NAME: &CStr = c"csraid";

/// The module's name, as SPDK reports it for our bdevs and claims.
pub const MODULE: &str = match C_NAME.to_str() {
    Ok(name) => name,
    Err(_) => panic!("the module's name is not UTF-8"),
};

/// The module of the thin volumes' bdevs. `volumes/mod.rs` has its callbacks.
pub struct Volumes;
