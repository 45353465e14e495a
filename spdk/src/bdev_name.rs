//! Renaming a bdev of ours while it is open, for which SPDK has no call.
//!
//! SPDK shows a bdev's `name` field, which is its module's, but finds it through a tree that has a
//! copy. So a new name is entered as an alias. The first name cannot be taken out of the tree. It is
//! changed to one that nobody asks for, and that sorts in the same place.

use std::ffi::{CStr, CString};
use std::io;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

use crate::{c_text, check, sys};

/// # Safety
/// `bdev` is registered, and this is the app thread.
pub(crate) unsafe fn add_alias(bdev: *mut sys::spdk_bdev, name: &str) -> io::Result<()> {
    // SAFETY: as the caller promises. SPDK copies the name.
    check(unsafe { sys::spdk_bdev_alias_add(bdev, c_text(name).as_ptr()) })
}

/// # Safety
/// As for [`add_alias`].
pub(crate) unsafe fn remove_alias(bdev: *mut sys::spdk_bdev, name: &CStr) -> io::Result<()> {
    // SAFETY: as the caller promises.
    check(unsafe { sys::spdk_bdev_alias_del(bdev, name.as_ptr()) })
}

/// Makes the alias `name` the bdev's name, and frees the one that it had for other bdevs.
///
/// Other threads may be reading either of the strings that this replaces, so they are never freed.
///
/// # Safety
/// As for [`add_alias`].
pub(crate) unsafe fn promote_alias(bdev: *mut sys::spdk_bdev, name: &str) {
    /// It falls, so that a name that is retired twice goes between itself and its last retirement.
    static SERIAL: AtomicU32 = AtomicU32::new(u32::MAX);
    // SAFETY: both fields are aligned pointers to C strings. SPDK frees the second with free(3).
    unsafe {
        let shown = AtomicPtr::from_ptr(&raw mut (*bdev).name);
        let old = CStr::from_ptr(shown.swap(c_text(name).into_raw(), Ordering::Release));
        if remove_alias(bdev, old).is_ok() {
            return;
        }
        let serial = format!("\x01{:08x}", SERIAL.fetch_sub(1, Ordering::Relaxed));
        let retired = CString::from_vec_unchecked([old.to_bytes(), serial.as_bytes()].concat());
        let copy = libc::strdup(retired.as_ptr());
        if !copy.is_null() {
            let key = AtomicPtr::from_ptr(&raw mut (*bdev).internal.bdev_name.name);
            key.store(copy, Ordering::Release);
        }
    }
}
