//! The module's lines in SPDK's log.

use csraid_engine::Severity;
use spdk::log::Level;

use super::identity::MODULE;
use crate::text::printable;

/// Logs a line about `subject`, which is the name of an array or a bdev.
#[track_caller]
pub fn log(severity: Severity, subject: &str, message: &str) {
    let level = match severity {
        Severity::Notice => Level::Notice,
        Severity::Warning => Level::Warning,
        Severity::Error => Level::Error,
    };
    spdk::log::write(level, MODULE, &printable(&format!("{subject}: {message}")));
}
