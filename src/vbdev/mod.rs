//! The engine, driven by SPDK.
//!
//! | thread | runs | file |
//! | --- | --- | --- |
//! | each that does I/O | a port | `volume` |
//! | one of ours on each reactor | lanes | `workers` |
//! | the app thread | controls, assembly, RPCs | the rest |
//!
//! `driver` carries the member commands of all three. It and `volume` are the whole I/O path.
#![deny(unsafe_code)]

/// Returns early with a [`csraid_engine::Refusal`].
macro_rules! refuse {
    ($kind:ident, $($message:tt)+) => {
        return Err(csraid_engine::Refusal::new(
            csraid_engine::RefusalKind::$kind,
            format!($($message)+),
        ))
    };
}

mod array;
mod assembly;
mod config;
mod create;
#[allow(unsafe_code)]
mod driver;
mod member;
#[allow(unsafe_code)]
mod memory;
mod orders;
mod registry;
mod rpc;
mod run;
mod settings;
mod stack;
mod status;
#[allow(unsafe_code)]
mod volume;
mod workers;

use std::ffi::CStr;

use csraid_engine::Severity;
use serde_json::Value;
use spdk::log::Level;
use spdk::module::Module;

use registry::registry;

pub struct Csraid;

impl Module for Csraid {
    const NAME: &CStr = c"csraid";

    async fn examine(bdev: String) {
        assembly::examine(&bdev).await;
    }

    fn config() -> Vec<Value> {
        config::before_bdevs()
    }

    async fn begin_shutdown() {
        // SPDK unregisters the arrays that have a bdev, and must find no other member claimed.
        for array in registry().close().await {
            if array.volume.borrow().is_none() {
                array.stop().await;
            }
        }
    }

    async fn end_shutdown() {
        registry().finish().await;
    }
}

fn register() {
    if spdk::module::register::<Csraid>() {
        rpc::register();
    }
}

spdk::constructor!(register);

/// Logs a line about an array or a bdev.
#[track_caller]
fn log(severity: Severity, subject: &str, message: &str) {
    let level = match severity {
        Severity::Notice => Level::Notice,
        Severity::Warning => Level::Warning,
        Severity::Error => Level::Error,
    };
    spdk::log::write(level, "csraid", &format!("{subject}: {message}"));
}
