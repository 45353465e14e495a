//! The csraid array. It does no I/O, reads no clock and knows nothing of SPDK.

mod api;
pub mod parity;
mod signatures;
pub mod simd;

pub use api::*;
pub use signatures::*;
pub use uuid::Uuid;
