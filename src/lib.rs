//! The csraid bdev module. Linking or preloading it adds it to an SPDK application.

mod file;
#[doc(hidden)]
pub mod history;
#[cfg(test)]
#[path = "../engine/src/mutations.rs"]
mod mutations;
#[doc(hidden)]
pub mod signatures;
#[doc(hidden)]
pub mod text;
mod vbdev;
#[doc(hidden)]
pub mod volume_list;

// For the `csraid` command.
#[doc(hidden)]
pub use file::{Flocked, free_bytes, is_read_only_device, unblock};
