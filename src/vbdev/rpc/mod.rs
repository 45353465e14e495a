//! The JSON-RPC methods. docs/rpc.md is their reference.
//!
//! To add one, write a struct for its parameters and an `async fn` that takes the registry and that
//! struct, in the file for its subject, and give it a line in `methods!` below. A handler only
//! translates: what changes an array belongs in `lifecycle`.

mod arrays;
mod members;
mod options;
mod volumes;

use std::ffi::CStr;

use csraid_engine::{Refusal, RefusalKind};
use serde::Serialize;
use spdk::rpc::{self, Error, Method};

use super::global::registry;
use super::lifecycle::create::{self, Create};
use super::lifecycle::reshape;
use super::lifecycle::settings::Changes;

fn to_error(refusal: Refusal) -> Error {
    let code = match refusal.kind {
        RefusalKind::Invalid => rpc::INVALID_PARAMS,
        RefusalKind::InUse | RefusalKind::Held => -libc::EBUSY,
        RefusalKind::Incomplete => -libc::ENODEV,
        RefusalKind::Damaged => -libc::EUCLEAN,
        RefusalKind::Failed => -libc::EIO,
    };
    Error { code, message: refusal.message }
}

/// Declares each method: its name, its parameters' type, and its handler. `early true` lets it be
/// called before SPDK's framework has started.
macro_rules! methods {
    ($($name:literal $params:ty => $handler:path $(, early $early:literal)?;)*) => {
        $(impl Method for $params {
            const NAME: &CStr = $name;
            $(const EARLY: bool = $early;)?

            async fn run(self) -> Result<impl Serialize, Error> {
                if !$name.to_bytes().starts_with(b"bdev_csraid_get_") {
                    registry().wait_out_reopenings().await;
                }
                $handler(registry(), self).await.map_err(to_error)
            }
        })*

        pub fn register() {
            $(rpc::register::<$params>();)*
        }
    };
}

methods! {
    c"bdev_csraid_create" Create => create::create;
    c"bdev_csraid_assemble" arrays::Assemble => arrays::assemble;
    c"bdev_csraid_delete" arrays::Delete => arrays::delete;
    c"bdev_csraid_get_bdevs" arrays::GetBdevs => arrays::get_bdevs;
    c"bdev_csraid_get_events" arrays::GetEvents => arrays::get_events;
    c"bdev_csraid_add_base_bdev" members::Add => members::add;
    c"bdev_csraid_remove_base_bdev" members::Remove => members::remove;
    c"bdev_csraid_replace_base_bdev" members::Replace => members::replace;
    c"bdev_csraid_scrub" arrays::Scrub => arrays::scrub;
    c"bdev_csraid_grow" arrays::Grow => arrays::grow;
    c"bdev_csraid_reshape" reshape::Params => reshape::reshape;
    c"bdev_csraid_upgrade" arrays::Upgrade => arrays::upgrade;
    c"bdev_csraid_rename" arrays::Rename => arrays::rename;
    c"bdev_csraid_tune" options::Tune => options::tune;
    c"bdev_csraid_locate" arrays::Locate => arrays::locate;
    c"bdev_csraid_probe" members::Probe => members::probe;
    c"bdev_csraid_manage_exports" options::ManageExports => options::manage_exports;
    c"bdev_csraid_volume_open" volumes::Open => volumes::open;
    c"bdev_csraid_volume_list" volumes::List => volumes::list;
    c"bdev_csraid_volume_create" volumes::Create => volumes::create;
    c"bdev_csraid_volume_snapshot" volumes::Snapshot => volumes::snapshot;
    c"bdev_csraid_volume_clone" volumes::CloneOf => volumes::clone;
    c"bdev_csraid_volume_resize" volumes::Resize => volumes::resize;
    c"bdev_csraid_volume_delete" volumes::Delete => volumes::delete;
    c"bdev_csraid_set_options" Changes => options::set, early true;
    c"bdev_csraid_get_options" options::Get => options::get, early true;
}
