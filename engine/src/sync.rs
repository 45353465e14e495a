//! The atomics, locks and queues that threads share. The model checker swaps in its own.

use std::sync::PoisonError;

#[cfg(all(test, feature = "model"))]
pub use {
    crate::model::ArrayQueue,
    loom::sync::{Mutex, MutexGuard, atomic},
};
#[cfg(not(all(test, feature = "model")))]
pub use {
    crossbeam_queue::ArrayQueue,
    std::sync::{Mutex, MutexGuard, atomic},
};

/// A panic aborts the process, so only a test can see a poisoned lock.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
