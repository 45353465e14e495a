//! Transfer memory that is handed out again as the last user left it. That makes a start cheap,
//! and shows up any use of a buffer that the engine has not filled.

use std::ptr::NonNull;
use std::sync::Mutex;

use csraid_engine::{HeapMemory, Memory};

#[derive(Default)]
pub struct RecycledMemory(Mutex<Pool>);

#[derive(Default)]
struct Pool {
    free: Vec<Allocation>,
    used: usize,
    limit: Option<usize>,
}

struct Allocation(NonNull<u8>, usize);

// SAFETY: a free allocation is plain memory that nothing else points into.
unsafe impl Send for Allocation {}

impl RecycledMemory {
    /// Refuses whatever would bring more than `bytes` into use.
    pub fn limit(&self, bytes: Option<usize>) {
        self.pool().limit = bytes;
    }

    /// Bytes handed out and not yet released.
    pub fn used(&self) -> usize {
        self.pool().used
    }

    fn pool(&self) -> std::sync::MutexGuard<'_, Pool> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

impl Memory for RecycledMemory {
    fn allocate(&self, bytes: usize) -> Option<NonNull<u8>> {
        let mut pool = self.pool();
        if pool.limit.is_some_and(|limit| pool.used.saturating_add(bytes) > limit) {
            return None;
        }
        let memory = match pool.free.iter().rposition(|free| free.1 == bytes) {
            Some(at) => pool.free.swap_remove(at).0,
            None => {
                let memory = HeapMemory.allocate(bytes)?;
                // SAFETY: the allocation is new, and that long.
                unsafe { memory.write_bytes(0xdb, bytes) };
                memory
            }
        };
        pool.used += bytes;
        Some(memory)
    }

    unsafe fn release(&self, memory: NonNull<u8>, bytes: usize) {
        let mut pool = self.pool();
        pool.used -= bytes;
        pool.free.push(Allocation(memory, bytes));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        for Allocation(memory, bytes) in self.free.drain(..) {
            // SAFETY: it came from the heap with this size, and was released by its user.
            unsafe { HeapMemory.release(memory, bytes) };
        }
    }
}
