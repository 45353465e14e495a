//! The memory that holds the cached entries. It asks for no huge pages: in a virtual machine, the
//! first touch of one can stall a poll for 5 ms.

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;

use crate::format::entry::Word;

/// # Safety
/// All-zero bytes are a valid value of the type.
pub unsafe trait Zeroable {}
// SAFETY: it is a number.
unsafe impl Zeroable for AtomicU32 {}
// SAFETY: its fields are atomic numbers and an atomic flag.
unsafe impl Zeroable for super::Header {}

/// Zeros that cost nothing until they are touched. `None` for none, or for more than there is.
pub fn zeroed<T: Zeroable>(count: usize) -> Option<Box<[T]>> {
    let layout = Layout::array::<T>(count).ok().filter(|layout| layout.size() > 0)?;
    // SAFETY: the size is not zero, zeros are valid values, and the box frees the memory with this
    // same layout.
    unsafe {
        let first = NonNull::new(alloc::alloc_zeroed(layout))?.cast::<T>();
        Some(Box::from_raw(ptr::slice_from_raw_parts_mut(first.as_ptr(), count)))
    }
}

/// Stores `entries` in `words`, which is as long, with no order among the stores.
pub fn fill(words: &[AtomicU32], entries: &[Word]) {
    assert_eq!(words.len(), entries.len());
    #[cfg(target_arch = "x86_64")]
    // SAFETY: both runs are of this length, and atomics may be written through a shared reference.
    // The instruction does what a loop of relaxed stores would, which the compiler never widens.
    unsafe {
        std::arch::asm!(
            "rep movsd",
            inout("rdi") words.as_ptr() => _,
            inout("rsi") entries.as_ptr() => _,
            inout("rcx") words.len() => _,
            options(nostack, preserves_flags),
        );
    }
    #[cfg(not(target_arch = "x86_64"))]
    for (word, entry) in words.iter().zip(entries) {
        word.store(entry.0, std::sync::atomic::Ordering::Relaxed);
    }
}

/// Asks the CPU to fetch `value`, without waiting for it.
pub fn prefetch<T>(value: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing that the program can see, and every x86-64 CPU has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(ptr::from_ref(value).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = value;
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[test]
    fn words_are_zero_and_too_many_are_refused() {
        assert!(zeroed::<AtomicU32>(1 << 20).unwrap().iter().all(|word| word.load(Relaxed) == 0));
        assert!(zeroed::<AtomicU32>(usize::MAX / 2).is_none());
    }
}
