//! The machinery under every part of the engine: member commands, and the tasks that wait on them.
//!
//! | file | job |
//! | --- | --- |
//! | `queue` | commands on their way to the driver and back |
//! | `commands` | which task each is for; sharing flushes |
//! | `parking` | writes that wait for space |
//! | `read_errors` | failed reads that have yet to be counted |
//! | `signal` | waking a task when what it waits on changes |
//! | `task` | what a flow can do: wait, read, write durably |
//! | `executor` | running a lane's or the control's tasks |

mod commands;
mod executor;
mod parking;
pub mod queue;
mod read_errors;
mod signal;
mod task;

pub use executor::Executor;
pub(crate) use executor::forward_commands_to_executor;
pub use signal::{MAX_TASKS, Scheduler, Signal, Watched, WatchedState};
pub use task::{Step, Task};
