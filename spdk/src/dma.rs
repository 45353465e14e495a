//! Memory that devices can transfer to and from.

use std::ops::{Deref, DerefMut};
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

/// Such memory, owned.
pub struct Buffer(NonNull<[u8]>);

impl Buffer {
    pub fn new(bytes: usize) -> Option<Self> {
        allocate(bytes).map(|memory| Self(NonNull::slice_from_raw_parts(memory, bytes)))
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the memory is this buffer's alone, and was zeroed.
        unsafe { self.0.as_ref() }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`.
        unsafe { self.0.as_mut() }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: it came from `allocate`.
        unsafe { release(self.0.cast()) }
    }
}
