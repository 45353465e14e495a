//! A deterministic simulator for the csraid engine. `docs/testing.md` gives the fault model.
//!
//! - [`media`] is the hardware: drives with volatile caches and flaws.
//! - [`World`] runs the production engine on it, and checks every result as it arrives.
//! - [`check`] is what it checks against: an oracle, the fault budget, and a reader of raw members.
//! - [`campaign`] holds the histories: short, long, huge, catch-up and fuzzed.
//! - `heads` runs two heads on the same members, with a world and checks of its own.

pub mod campaign;
pub mod check;
mod config;
mod heads;
mod heap;
pub mod media;
pub mod report;
mod world;

pub use config::{Config, FLAVOURS};
pub use report::{Breach, Checked, Violation};
pub use world::{
    Drive, Hazards, Leniency, Link, Outcome, Phase, Scene, Shortage, Speed, Volume, World,
};
