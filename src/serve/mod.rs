//! From a YAML file to a running SPDK application.
//!
//! `config` reads the file, `plan` turns it into SPDK's calls, `start` makes them in a safe order,
//! and `supervise` then keeps members attached and arrays exported.

mod app;
pub mod attach;
pub mod client;
pub mod config;
pub mod disk;
pub mod judge;
pub mod machine;
pub mod member;
pub mod plan;
pub mod roster;
mod rpc;
pub mod socket;
mod start;
mod supervise;
pub mod words;

use std::fmt::Display;
use std::io::{self, Write};

use csraid_engine::{ArrayState, Status};
pub use start::run;

/// Whether the array has a bdev.
pub fn is_running(array: &Status) -> bool {
    !matches!(array.state, ArrayState::Assembling | ArrayState::Failed)
}

pub fn answers_to(array: &Status, name_or_uuid: &str) -> bool {
    array.name == name_or_uuid || name_or_uuid.parse() == Ok(array.uuid)
}

/// A target goes on serving when nobody reads its output any more.
fn say(line: impl Display) {
    let _ = io::stdout().write_all(format!("csraid: {line}\n").as_bytes());
}

pub fn warn(line: impl Display) {
    let _ = io::stderr().write_all(format!("csraid: {line}\n").as_bytes());
}
