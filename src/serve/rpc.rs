//! The `csraid_target_*` RPCs, through which the `csraid` commands reach a target's inventory.

use std::ffi::CStr;

use serde::{Deserialize, Serialize};
use spdk::rpc::{Error, Method, register};

use super::inventory::{MemberInfo, Release, inventory};

pub fn register_all() {
    register::<GetInfo>();
    register::<MemberInfo>();
    register::<Release>();
}

#[derive(Deserialize)]
struct GetInfo {}

impl Method for GetInfo {
    const NAME: &CStr = c"csraid_target_get_info";

    async fn run(self) -> Result<impl Serialize, Error> {
        Ok(inventory().target_info())
    }
}

impl Method for MemberInfo {
    const NAME: &CStr = c"csraid_target_hold_member";

    async fn run(self) -> Result<impl Serialize, Error> {
        let refused = |error| Error { code: -libc::EBUSY, message: format!("{error:#}") };
        inventory().hold(self).map_err(refused)
    }
}

impl Method for Release {
    const NAME: &CStr = c"csraid_target_release_member";

    async fn run(self) -> Result<impl Serialize, Error> {
        inventory().release(&self);
        Ok(true)
    }
}
