//! Thin wrappers around SPDK, one for each concept.
//!
//! Everything but registration must be called on an SPDK thread. What SPDK ties to one thread is
//! not `Send`. A callback never gets `&mut`: SPDK re-enters freely, so state lives in cells.

pub mod activity;
pub mod bdev;
mod bdev_name;
pub mod blob;
pub mod channel;
pub mod clock;
pub mod dma;
pub mod examine;
pub mod io;
pub mod json;
pub mod log;
pub mod module;
pub mod nvmf;
pub mod passthru;
pub mod per_thread;
pub mod poller;
pub mod relay;
pub mod rpc;
pub mod task;
pub mod thread;
pub mod vbdev;

use std::ffi::{CStr, CString, c_char};

pub use spdk_sys as sys;

/// Runs a function when the program or library is loaded, as SPDK's `*_REGISTER` macros do.
#[macro_export]
macro_rules! constructor {
    ($function:path) => {
        const _: () = {
            extern "C" fn construct() {
                $function()
            }
            #[used]
            #[unsafe(link_section = ".init_array")]
            static CONSTRUCTOR: extern "C" fn() = construct;
        };
    };
}

/// Text for C, with any NUL spelt out so that nothing is cut short.
fn c_text(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// # Safety
/// `text` points to a C string.
unsafe fn rust_text(text: *const c_char) -> String {
    // SAFETY: as the caller promises.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}

/// SPDK returns zero or a negated error number.
fn check(code: i32) -> std::io::Result<()> {
    if code == 0 { Ok(()) } else { Err(std::io::Error::from_raw_os_error(code.abs())) }
}
