//! A global allocator that keeps accounts, for each thread, of what is done inside `counted`.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

#[derive(Clone, Copy, Default)]
pub struct Account {
    pub allocations: u64,
    pub peak_bytes: i64,
    bytes: i64,
}

thread_local! {
    static OPEN: Cell<Option<Account>> = const { Cell::new(None) };
}

/// Runs `work`, and returns what it allocated.
pub fn counted(work: impl FnOnce()) -> Account {
    OPEN.set(Some(Account::default()));
    work();
    OPEN.take().expect("accounts do not nest")
}

/// Runs `work` off the books.
pub fn uncounted<T>(work: impl FnOnce() -> T) -> T {
    let account = OPEN.take();
    let result = work();
    OPEN.set(account);
    result
}

fn enter(allocations: u64, change: i64) {
    OPEN.set(OPEN.get().map(|account| Account {
        allocations: account.allocations + allocations,
        peak_bytes: account.peak_bytes.max(account.bytes + change),
        bytes: account.bytes + change,
    }));
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: the system's allocator does all the work, and the accounts allocate nothing. The default
// `realloc` goes through these.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        enter(1, layout.size() as i64);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    /// The default would touch all of the memory at once.
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        enter(1, layout.size() as i64);
        // SAFETY: as for `alloc`.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        enter(0, -(layout.size() as i64));
        // SAFETY: `alloc` had this memory from `System`.
        unsafe { System.dealloc(memory, layout) }
    }
}
