//! Finding, starting, changing and stopping arrays. Start at [`state`].
//!
//! | what is kept | |
//! | --- | --- |
//! | [`registry`] | every array, the [`settings`], and the configuration lock |
//! | [`mod@array`] | one array: its [`state`], and each [`device`] that belongs to it |
//! | [`engine`] | an array's running engine, with its [`device_ids`] |
//!
//! | what is done | |
//! | --- | --- |
//! | [`examine`], [`hotplug`] | a bdev appears; a bdev is removed or resized |
//! | [`assembly`] | an array starts by itself, now or on a timer |
//! | [`ownership`] | it waits for another head, and is held by this one |
//! | [`create`], [`mod@format`], [`start`] | an operator makes or starts one |
//! | [`events`] | its engine is launched, polled and torn down |
//! | [`members`], [`rejoin`] | an operator changes its members; a member returns |
//! | [`rename`], [`names`] | an operator renames it; it takes the name that its members have |
//! | [`reshape`], [`import`] | an operator changes its layout; it is given a volume to take in |
//! | [`tune`] | its options are changed while it runs |
//! | [`exports`] | its hosts' reservations are stored; it is marked for failover |
//! | [`stop`] | it is deleted, or the application exits |
//! | [`durability`] | its engine is told how each member makes a write durable |
//! | [`scan`] | base bdevs are claimed, and their superblocks read |
//! | [`resources`], [`memory_limit`] | it is given its share of the cores and the memory |
//! | [`status`], [`config`] | it is reported on; `save_config` is answered |
//!
//! All of this runs on the app thread, as tasks that interleave at each `await`. So no `RefCell`
//! stays borrowed across one, and what was checked before one may be untrue after it, unless the
//! configuration lock keeps it true.

mod array;
pub mod assembly;
pub mod config;
pub mod create;
mod device;
mod device_ids;
mod durability;
mod engine;
mod events;
pub mod examine;
pub mod exports;
mod format;
pub mod hotplug;
mod import;
pub mod members;
mod memory_limit;
mod names;
mod ownership;
pub mod registry;
mod rejoin;
pub mod rename;
pub mod reshape;
mod resources;
mod scan;
pub mod settings;
pub mod start;
mod state;
pub mod status;
pub mod stop;
pub mod tune;
