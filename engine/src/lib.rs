//! The csraid array. It does no I/O, has no clock of its own and knows nothing of SPDK: requests and
//! completions go in, and member commands come out. `docs/design.md` argues why it is safe.
//!
//! The life of an array, for whoever drives it:
//!
//! 1. Read each device's [`probe_ranges`], [`identify`] it, and make a [`Candidate`].
//! 2. [`Control::create`], or [`survey`] and [`Control::open`]. Then [`Control::hold`], unless
//!    nothing else can reach the devices.
//! 3. Make one [`Lane`] for each of [`Array::lanes`], on the threads of your choice.
//! 4. Drive them all (see [`Driven`]) until [`Event::Started`].
//! 5. Make a [`Port`] on each thread that has host I/O.

#[macro_use]
#[cfg(feature = "testing")]
pub mod testing;
#[macro_use]
#[cfg(not(feature = "testing"))]
mod testing;

mod api;
mod array;
mod buffer;
mod cache;
mod control;
#[cfg(test)]
mod fixtures;
mod format;
mod lane;
mod membership;
#[cfg(all(test, feature = "model"))]
mod model;
#[cfg(test)]
mod mutations;
mod ownership;
pub mod parity;
mod port;
mod runtime;
pub mod simd;
mod sync;
mod units;

pub use api::*;
pub use array::Array;
pub use control::Control;
pub use format::probe::{Candidate, Contents, Label, identify, probe_ranges, wipe_ranges};
pub use lane::Lane;
pub use membership::{Survey, survey};
pub use ownership::{Holder, Watch};
pub use port::Port;
pub use uuid::Uuid;
