//! The plain data that passes between the engine and whatever drives it.

mod checksum;
mod device;
mod event;
mod headroom;
mod migration;
mod name;
mod options;
mod owner;
mod request;
mod reservations;
mod status;

pub use checksum::*;
pub use device::*;
pub use event::*;
pub use headroom::*;
pub use migration::*;
pub use name::*;
pub use options::*;
pub use owner::*;
pub use request::*;
pub use reservations::*;
pub use status::*;
