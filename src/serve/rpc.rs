//! The RPCs that `csraid serve` has besides the module's, through which commands reach its roster.

use std::ffi::CStr;

use serde::{Deserialize, Serialize};
use spdk::rpc::{Error, Method, register};

use super::roster::{Listing, Release, roster};

pub fn register_all() {
    register::<GetInfo>();
    register::<Listing>();
    register::<Release>();
}

#[derive(Deserialize)]
struct GetInfo {}

impl Method for GetInfo {
    const NAME: &CStr = c"csraid_target_get_info";

    async fn run(self) -> Result<impl Serialize, Error> {
        Ok(roster().report())
    }
}

impl Method for Listing {
    const NAME: &CStr = c"csraid_target_hold_member";

    async fn run(self) -> Result<impl Serialize, Error> {
        let refused = |error| Error { code: -libc::EBUSY, message: format!("{error:#}") };
        roster().hold(self).map_err(refused)
    }
}

impl Method for Release {
    const NAME: &CStr = c"csraid_target_release_member";

    async fn run(self) -> Result<impl Serialize, Error> {
        roster().release(&self);
        Ok(true)
    }
}
