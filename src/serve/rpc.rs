//! The `csraid_target_*` RPCs, through which the `csraid` commands reach a target's inventory.
//!
//! Locking or closing a member's file may hang, with the inventory held. So none runs on a reactor.

use std::ffi::CStr;

use serde::{Deserialize, Serialize};
use spdk::rpc::{Error, Method, register};
use spdk_bdev_csraid::unblock;

use super::inventory::{Inventory, MemberInfo, Release, inventory};
use super::names::{Note, bindings};
use super::offers;

pub fn register_all() {
    register::<GetInfo>();
    register::<MemberInfo>();
    register::<Release>();
    register::<GetExports>();
    register::<Note>();
}

async fn with_inventory<T: Send + 'static>(
    work: impl FnOnce(&mut Inventory) -> T + Send + 'static,
) -> Result<T, Error> {
    unblock(move || Ok(work(&mut inventory()))).await.map_err(no_thread)
}

fn no_thread(error: std::io::Error) -> Error {
    Error { code: -libc::EIO, message: format!("cannot start a thread: {error}") }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GetExports {
    #[serde(default)]
    refresh: bool,
}

impl Method for GetExports {
    const NAME: &CStr = c"csraid_target_get_exports";

    async fn run(self) -> Result<impl Serialize, Error> {
        unblock(move || Ok(offers::all(self.refresh))).await.map_err(no_thread)
    }
}

#[derive(Deserialize)]
struct GetInfo {}

impl Method for GetInfo {
    const NAME: &CStr = c"csraid_target_get_info";

    async fn run(self) -> Result<impl Serialize, Error> {
        with_inventory(|inventory| inventory.target_info()).await
    }
}

impl Method for MemberInfo {
    const NAME: &CStr = c"csraid_target_hold_member";

    async fn run(self) -> Result<impl Serialize, Error> {
        let refused = |error| Error { code: -libc::EBUSY, message: format!("{error:#}") };
        with_inventory(|inventory| inventory.hold(self)).await?.map_err(refused)
    }
}

impl Method for Note {
    const NAME: &CStr = c"csraid_target_note_rename";

    async fn run(self) -> Result<impl Serialize, Error> {
        bindings().note(self);
        with_inventory(Inventory::save_roster).await.map(|()| true)
    }
}

impl Method for Release {
    const NAME: &CStr = c"csraid_target_release_member";

    async fn run(self) -> Result<impl Serialize, Error> {
        with_inventory(move |inventory| inventory.release(&self)).await.map(|()| true)
    }
}
