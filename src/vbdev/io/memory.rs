//! The engine's buffers, from SPDK's pinned memory.

use std::ptr::NonNull;

pub struct Dma;

impl csraid_engine::Memory for Dma {
    fn allocate(&self, bytes: usize) -> Option<NonNull<u8>> {
        spdk::dma::allocate(bytes)
    }

    unsafe fn release(&self, memory: NonNull<u8>, _: usize) {
        // SAFETY: the caller got it from `allocate`, and is done with it.
        unsafe { spdk::dma::release(memory) }
    }
}
