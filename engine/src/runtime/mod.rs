//! The machinery under every part of the engine: a queue of member commands, and tasks.

pub mod queue;
mod task;
mod transfer;

pub use task::{Executor, Runtime, Task};
pub use transfer::Step;

/// The array has failed, so the flow that gets this stops where it is, as at a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Halt;
