//! The plain data that passes between the engine and whatever drives it.

mod device;
mod event;
mod options;
mod request;
mod status;

pub use device::*;
pub use event::*;
pub use options::*;
pub use request::*;
pub use status::*;
