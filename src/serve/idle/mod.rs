//! Lets SPDK's reactors sleep while there is no load.
//!
//! SPDK's own interrupt mode cannot attach an NVMe/TCP member. So the
//! reactors poll as ever, and take naps between two polls.
//!
//! | file | job |
//! | --- | --- |
//! | `hooks` | the functions that this program stands in front of |
//! | `reactor` | when one reactor naps, and for how long |
//! | `pollers` | what a thread's pollers need of a nap |
//! | `rpc_socket` | how an RPC ends one |
//! | `bell` | the nap itself, and how another thread ends it |
//!
//! Every nap is short, and every poller runs after it. So work that nothing here knows of is late by
//! one nap at most, and never forgotten.

mod bell;
mod hooks;
mod pollers;
mod reactor;
mod rpc_socket;

pub use bell::install as allow_sleep;
pub use rpc_socket::find as wake_for_rpcs;

/// The YAML's `idle`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Idle {
    #[default]
    Sleep,
    Poll,
}

impl Idle {
    pub const CHOICES: &[(&str, Self)] = &[("sleep", Self::Sleep), ("poll", Self::Poll)];
}
