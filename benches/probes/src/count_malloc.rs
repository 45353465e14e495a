//! Preloaded into a process, counts its calls to glibc's allocator.
//!
//! The count is the first eight bytes of the file that `CSRAID_MALLOC_COUNT` names, so another
//! process can read it without causing an allocation in this one.

use std::ffi::{c_int, c_void};
use std::os::fd::AsRawFd;
use std::ptr::null_mut;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

static COUNT: OnceLock<&AtomicU64> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = map_count;

extern "C" fn map_count() {
    let Some(path) = std::env::var_os("CSRAID_MALLOC_COUNT") else { return };
    let file =
        std::fs::File::options().read(true).write(true).open(path).expect("the count's file");
    file.set_len(8).expect("room for the count");
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: a new mapping, at an address of the kernel's choice.
    let page = unsafe { libc::mmap(null_mut(), 8, access, libc::MAP_SHARED, file.as_raw_fd(), 0) };
    assert_ne!(page, libc::MAP_FAILED, "cannot map the count's file");
    // SAFETY: the page is aligned, is never unmapped, and is written only through this atomic.
    COUNT.get_or_init(|| unsafe { AtomicU64::from_ptr(page.cast()) });
}

macro_rules! counted {
    ($($name:ident = $real:ident($($argument:ident: $type:ty),*);)*) => {$(
        /// # Safety
        /// As for the C function of this name.
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name($($argument: $type),*) -> *mut c_void {
            unsafe extern "C" {
                fn $real($($argument: $type),*) -> *mut c_void;
            }
            if let Some(count) = COUNT.get() {
                count.fetch_add(1, Relaxed);
            }
            // SAFETY: glibc's own function, with the caller's arguments.
            unsafe { $real($($argument),*) }
        }
    )*};
}

counted! {
    malloc = __libc_malloc(bytes: usize);
    calloc = __libc_calloc(items: usize, bytes: usize);
    realloc = __libc_realloc(memory: *mut c_void, bytes: usize);
    aligned_alloc = __libc_memalign(alignment: usize, bytes: usize);
}

/// # Safety
/// As for the C function of this name.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn posix_memalign(
    memory: *mut *mut c_void,
    alignment: usize,
    bytes: usize,
) -> c_int {
    // SAFETY: the caller gives a valid alignment, and a place for the result.
    unsafe {
        *memory = aligned_alloc(alignment, bytes);
        if (*memory).is_null() { libc::ENOMEM } else { 0 }
    }
}
