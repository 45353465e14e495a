//! Which bdevs the target's hooks are for. SPDK has room for one of each hook in a process.

use super::{Answers, Identify, Persistent};
use crate::sys;
use crate::vbdev::{Backend, backend_of, refresh_copies};

/// What the hooks ask of a backend.
pub trait Namespace: Identify + Answers + Persistent {
    /// Tells SPDK what [`Backend::takes_copies`] says now.
    ///
    /// # Safety
    /// `bdev` is open, and this is its backend.
    unsafe fn refresh_copies(&self, bdev: *mut sys::spdk_bdev);
}

impl<B: Backend + Identify + Answers + Persistent> Namespace for B {
    unsafe fn refresh_copies(&self, bdev: *mut sys::spdk_bdev) {
        // SAFETY: as the caller promises.
        unsafe { refresh_copies(bdev, || self.takes_copies()) }
    }
}

/// A pair of backends, each of a module of its own.
pub trait Backends {
    /// # Safety
    /// `bdev` is null, or stays open for as long as the result is used.
    unsafe fn of<'a>(bdev: *mut sys::spdk_bdev) -> Option<&'a dyn Namespace>;
}

impl<A: Backend + Namespace, B: Backend + Namespace> Backends for (A, B) {
    unsafe fn of<'a>(bdev: *mut sys::spdk_bdev) -> Option<&'a dyn Namespace> {
        // SAFETY: as the caller promises.
        match unsafe { (backend_of::<A>(bdev), backend_of::<B>(bdev)) } {
            (Some(first), _) => Some(first),
            (None, second) => Some(second?),
        }
    }
}
