//! SPDK's log.

use crate::{c_text, sys};

#[derive(Clone, Copy)]
pub enum Level {
    Notice,
    Warning,
    Error,
}

/// Logs one line, in SPDK's usual form with `origin` in the place of the function.
#[track_caller]
pub fn write(level: Level, origin: &str, message: &str) {
    let level = match level {
        Level::Notice => sys::SPDK_LOG_NOTICE,
        Level::Warning => sys::SPDK_LOG_WARN,
        Level::Error => sys::SPDK_LOG_ERROR,
    };
    let place = std::panic::Location::caller();
    let (file, line) = (c_text(place.file()), place.line() as i32);
    let (origin, message) = (c_text(origin), c_text(message));
    // SAFETY: all are C strings, and the format takes exactly one.
    unsafe {
        let format = c"%s\n".as_ptr();
        sys::spdk_log(level, file.as_ptr(), line, origin.as_ptr(), format, message.as_ptr());
    }
}
