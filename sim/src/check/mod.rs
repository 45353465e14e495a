//! The checker. It shares no logic with the engine: it has its own arithmetic, reads the format
//! for itself, and learns of faults from the simulator that made them.

pub mod arithmetic;
pub mod budget;
pub(crate) mod exceptions;
pub mod inline;
pub mod layout;
pub mod log;
pub mod oracle;
pub mod raw;
pub(crate) mod rebuilt;
pub(crate) mod status;
