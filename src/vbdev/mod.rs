//! The SPDK bdev module, which drives the engine.
//!
//! | layer | its job | runs on |
//! | --- | --- | --- |
//! | this file, [`rpc`] | the module's callbacks, and the JSON-RPC methods | the app thread |
//! | [`volumes`] | thin volumes on an array, and their module | the app thread |
//! | [`global`] | the module's one global variable | the app thread |
//! | [`lifecycle`] | finding, starting, changing and stopping arrays | the app thread |
//! | [`io`] | hosts' requests, and commands to members | every thread that does I/O |
//! | [`identity`], [`log`] | the module's name, and its log | any thread |
//!
//! A layer imports only from those below it, and no files import each other in a ring.
//! `scripts/structure.py` checks both.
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

mod global;
mod identity;
mod io;
mod lifecycle;
mod log;
#[allow(unsafe_code)]
mod machine;
mod rpc;
mod volumes;

use std::ffi::CStr;

use serde_json::Value;
use spdk::module::Module;

use global::registry;
use identity::Csraid;
use lifecycle::{config, examine, stop};

impl Module for Csraid {
    const NAME: &CStr = identity::C_NAME;

    async fn examine(bdev: String) {
        examine::examine(registry(), &bdev).await;
    }

    fn config() -> Vec<Value> {
        config::for_module(registry())
    }

    async fn begin_shutdown() {
        stop::begin_shutdown(registry()).await;
    }

    async fn end_shutdown() {
        registry().end_shutdown().await;
    }
}

fn register() {
    if spdk::module::register::<Csraid>() {
        spdk::module::register::<identity::Volumes>();
        rpc::register();
        spdk::nvmf::amend_identify::<io::target::Exported>();
    }
}

spdk::constructor!(register);
