//! The process's allocator, with a gauge on it, so that fuzzing can hold the engine to a cap.
//! A start makes hundreds of short-lived allocations, which is why it is not the system's.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;

use mimalloc::MiMalloc;

/// Refused outright, which aborts: better that than the machine's memory.
const ABSURD: usize = 4 << 30;

struct Gauged;

#[global_allocator]
static HEAP: Gauged = Gauged;

thread_local! {
    /// Bytes allocated less bytes freed since the last reset, and the most that has been.
    static GAUGE: Cell<(isize, isize)> = const { Cell::new((0, 0)) };
}

fn gauge(change: isize) {
    let (now, peak) = GAUGE.get();
    GAUGE.set((now + change, peak.max(now + change)));
}

pub fn reset_peak() {
    GAUGE.set((0, 0));
}

/// The most that this thread has had allocated, over what it had at the last reset.
pub fn peak() -> usize {
    GAUGE.get().1 as usize
}

// SAFETY: every call goes to `MiMalloc` unchanged, or is refused with a null pointer.
unsafe impl GlobalAlloc for Gauged {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        gauge(layout.size() as isize);
        if layout.size() < ABSURD {
            // SAFETY: the caller's promises are those that `MiMalloc` needs.
            unsafe { MiMalloc.alloc(layout) }
        } else {
            std::ptr::null_mut()
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        gauge(layout.size() as isize);
        if layout.size() < ABSURD {
            // SAFETY: as for `alloc`.
            unsafe { MiMalloc.alloc_zeroed(layout) }
        } else {
            std::ptr::null_mut()
        }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        gauge(-(layout.size() as isize));
        // SAFETY: `memory` came from `MiMalloc`, with this layout.
        unsafe { MiMalloc.dealloc(memory, layout) }
    }
}
