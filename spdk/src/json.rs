//! Between SPDK's JSON writer and serde.

use std::ffi::{c_int, c_void};

use serde_json::Value;

use crate::{c_text, sys};

/// What `write` writes to an SPDK JSON writer, as text.
pub(crate) fn capture(write: impl FnOnce(*mut sys::spdk_json_write_ctx)) -> Vec<u8> {
    unsafe extern "C" fn append(text: *mut c_void, data: *const c_void, size: usize) -> c_int {
        // SAFETY: `text` is the vector below, and SPDK passes `size` bytes.
        unsafe {
            (*text.cast::<Vec<u8>>()).extend(std::slice::from_raw_parts(data.cast::<u8>(), size));
        }
        0
    }
    let mut text = Vec::<u8>::new();
    // SAFETY: the writer is ended before `text` moves.
    unsafe {
        let writer = sys::spdk_json_write_begin(Some(append), (&raw mut text).cast(), 0);
        if !writer.is_null() {
            write(writer);
            sys::spdk_json_write_end(writer);
        }
    }
    text
}

/// # Safety
/// `writer` is open, and expects a value, or a name if one is given.
pub(crate) unsafe fn write(writer: *mut sys::spdk_json_write_ctx, name: Option<&str>, text: &str) {
    // SAFETY: as the caller promises; SPDK copies both strings.
    unsafe {
        if let Some(name) = name {
            sys::spdk_json_write_name(writer, c_text(name).as_ptr());
        }
        sys::spdk_json_write_val_raw(writer, text.as_ptr().cast(), text.len());
    }
}

/// # Safety
/// `writer` is open, inside an array.
pub(crate) unsafe fn write_each(writer: *mut sys::spdk_json_write_ctx, values: &[Value]) {
    for value in values {
        // SAFETY: an array takes any number of values.
        unsafe { write(writer, None, &value.to_string()) }
    }
}
