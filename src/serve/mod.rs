//! `csraid serve`: from a YAML file to a running SPDK application.
//!
//! | module | job |
//! | --- | --- |
//! | `start` | the whole command, in order. Read it first |
//! | `config`, `member` | the YAML file, parsed |
//! | `preflight`, `kernel` | checks that come before SPDK starts |
//! | `app` | SPDK's start and stop |
//! | `idle` | letting its reactors sleep |
//! | `plan`, `client`, `socket` | the RPCs that a configuration comes to, and how they are sent |
//! | `attach`, `disk`, `created` | giving a member its bdev; locking and creating its file |
//! | `file_io`, `aio_names` | which bdev a file gets; SPDK's aio methods on ours |
//! | `probe`, `arrays` | whether to create or assemble each array, and doing so |
//! | `supervise`, `subsystem` | keeping members attached and arrays exported |
//! | `local`, `vhost`, `offers` | exports to this machine's kernel and to QEMU; what is exported where |
//! | `inventory`, `rpc` | the state of each member, and the RPCs that reach it |
//! | `names` | which array each entry of the YAML stands for |
//! | `sources` | attaching what an array imports, until it has |
//! | `roster` | changes of members and names that the YAML does not have, across restarts |
//! | `moved` | finding a member whose path has changed |
//! | `sidecar` | the files in which those two keep what they know |
//! | `monitor` | starting the process for `on_event` and `metrics` |
//! | `display`, `shell`, `os` | helpers, which the other commands share |

mod aio_names;
mod app;
mod arrays;
pub mod attach;
pub mod client;
pub mod config;
pub mod created;
pub mod disk;
pub mod display;
pub mod file_io;
pub mod idle;
pub mod inventory;
pub mod kernel;
pub mod local;
pub mod member;
pub mod monitor;
pub mod moved;
pub mod names;
pub mod offers;
pub mod os;
pub mod plan;
pub mod preflight;
pub mod probe;
pub mod roster;
mod rpc;
pub mod shell;
mod sidecar;
pub mod socket;
mod sources;
mod start;
pub mod subsystem;
mod supervise;
pub mod vhost;

use std::fmt::Display;
use std::io::{self, Write};

use csraid_engine::{ArrayState, MemberState, MemberStatus, Status};
pub use start::run;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// Whether the array serves I/O.
pub fn is_running(array: &Status) -> bool {
    !matches!(array.state, ArrayState::Assembling | ArrayState::Failed)
}

/// Whether the member is online, rebuilding or a spare, rather than missing, failed or left out.
pub fn is_active(member: &MemberStatus) -> bool {
    matches!(member.state, MemberState::Online | MemberState::Rebuilding | MemberState::Spare)
}

pub fn has_name_or_uuid(array: &Status, name_or_uuid: &str) -> bool {
    array.name == name_or_uuid || name_or_uuid.parse() == Ok(array.uuid)
}

fn own_line(line: impl Display) -> String {
    display::printable_lines(&format!("csraid: {line}\n"))
}

/// Unlike `println!`, this does not panic on a closed pipe, so the target goes on serving.
fn say(line: impl Display) {
    let _ = io::stdout().write_all(own_line(line).as_bytes());
}

pub fn warn(line: impl Display) {
    let _ = io::stderr().write_all(own_line(line).as_bytes());
}
