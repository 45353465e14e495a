//! Memory that devices can transfer to and from.

use std::ptr::{self, NonNull};

use crate::sys;

/// Zeroed memory, aligned to 4 KiB.
pub fn allocate(bytes: usize) -> Option<NonNull<u8>> {
    // SAFETY: any size is allowed, and failure gives null.
    NonNull::new(unsafe { sys::spdk_dma_zmalloc(bytes.max(1), 4096, ptr::null_mut()) }.cast())
}

/// # Safety
/// `memory` came from [`allocate`] and is no longer used.
pub unsafe fn release(memory: NonNull<u8>) {
    // SAFETY: as the caller promises.
    unsafe { sys::spdk_dma_free(memory.as_ptr().cast()) }
}
