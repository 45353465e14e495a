//! Simulated hardware: block contents, drives with volatile caches, and memory for transfers.

mod content;
mod disk;
mod memory;

pub use content::{Content, SECTOR, Shared};
pub use disk::{Background, Disk, Flaw, Stored};
pub use memory::RecycledMemory;
