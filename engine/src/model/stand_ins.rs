//! What takes the place of the parts that loom cannot see into. The real ones are not checked here.

use std::collections::VecDeque;

use crate::format::entry::Word;
use crate::sync::atomic::Ordering::Relaxed;
use crate::sync::atomic::{AtomicU32, AtomicUsize};
use crate::sync::{Mutex, lock};

/// Stands in for crossbeam's queue, with only the guarantees of its interface: it is bounded, it is
/// first in and first out, and whoever pops a value sees what was done before it was pushed. One
/// lock round the whole queue would order much more than that, and hide bugs.
pub struct ArrayQueue<T> {
    /// The outer lock is hidden from loom. Each inner one orders one push before its pop.
    values: std::sync::Mutex<VecDeque<Mutex<Option<T>>>>,
    capacity: usize,
    /// Makes loom try the calls in every order, while ordering no memory.
    calls: AtomicUsize,
}

impl<T> ArrayQueue<T> {
    pub fn new(capacity: usize) -> Self {
        Self { values: Default::default(), capacity, calls: AtomicUsize::new(0) }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn push(&self, value: T) -> Result<(), T> {
        let slot = Mutex::new(None);
        *lock(&slot) = Some(value);
        self.calls.fetch_add(1, Relaxed);
        let mut values = self.values.lock().unwrap();
        if values.len() == self.capacity {
            return Err(slot.into_inner().unwrap().unwrap());
        }
        values.push_back(slot);
        Ok(())
    }

    pub fn pop(&self) -> Option<T> {
        self.calls.fetch_add(1, Relaxed);
        let slot = self.values.lock().unwrap().pop_front()?;
        lock(&slot).take()
    }
}

/// Stands in for `cache::words`: loom's atomics cannot be made from zeroed memory.
pub fn zeroed<T: Default>(count: usize) -> Option<Box<[T]>> {
    Some((0..count).map(|_| T::default()).collect())
}

pub fn fill(words: &[AtomicU32], entries: &[Word]) {
    words.iter().zip(entries).for_each(|(word, entry)| word.store(entry.0, Relaxed));
}

pub fn prefetch<T>(_: &T) {}
