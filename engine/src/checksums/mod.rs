//! Checksums in memory: the cache of pages that every core reads, and a lane's index of them.

mod cache;
mod index;

pub use cache::{Cache, Frame};
pub use index::Index;
