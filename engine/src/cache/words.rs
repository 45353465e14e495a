//! The memory that holds the cached entries.

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;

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

/// Zeroed words, in memory that costs nothing until it is touched. Many of them lie on huge
/// pages where the kernel gives those, since reads look them up at random.
pub struct Words {
    all: Box<[AtomicU32]>,
    /// Words left unused, so that the rest start on a huge page.
    skip: usize,
}

impl Words {
    const HUGE_PAGE: usize = 2 << 20;

    pub fn new(count: usize) -> Option<Self> {
        let page_words = Self::HUGE_PAGE / size_of::<AtomicU32>();
        let slack = if count < page_words { 0 } else { page_words };
        let total = count.checked_add(slack)?;
        let all: Box<[AtomicU32]> = zeroed(total)?;
        let skip = all.as_ptr().align_offset(Self::HUGE_PAGE).min(slack);
        #[cfg(target_os = "linux")]
        if slack > 0 {
            let (start, bytes) = (all[skip].as_ptr().cast(), count * size_of::<AtomicU32>());
            // SAFETY: the range is ours, and this advice changes no contents. It may be refused.
            unsafe { libc::madvise(start, bytes - bytes % Self::HUGE_PAGE, libc::MADV_HUGEPAGE) };
        }
        Some(Self { all, skip })
    }

    pub fn run(&self, first: usize, count: usize) -> &[AtomicU32] {
        &self.all[self.skip + first..][..count]
    }
}

/// Asks the CPU to fetch `word`, without waiting for it.
pub fn prefetch(word: &AtomicU32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing that the program can see, and every x86-64 CPU has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(word.as_ptr().cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = word;
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[test]
    fn words_are_zero_and_many_of_them_start_on_a_huge_page() {
        let huge = Words::HUGE_PAGE / size_of::<AtomicU32>();
        for count in [1, huge - 1, huge, 2 * huge + 1] {
            let words = Words::new(count).unwrap();
            let all = words.run(0, count);
            assert!(all.iter().all(|word| word.swap(1, Relaxed) == 0));
            assert!(count < huge || all.as_ptr().addr().is_multiple_of(Words::HUGE_PAGE));
        }
        assert!(Words::new(usize::MAX / 2).is_none());
    }
}
