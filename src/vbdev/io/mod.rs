//! The I/O path: from a host's request, through the engine, to commands on the members.
//!
//! The engine has ports, lanes and a control, and a [`driver`] carries the member commands of each.
//!
//! | part | thread | polled from |
//! | --- | --- | --- |
//! | a port | each that does I/O on the array's bdev | [`volume`] |
//! | a lane | one of ours on each reactor | [`workers`] |
//! | the control | the app thread | `lifecycle/events.rs` |
//!
//! `volume`, `driver` and [`link`] run for every request, and take no lock and allocate nothing
//! there, unless a host's memory needs a [`bounce`]. Nothing in this folder knows of the life
//! cycle: it reports upwards through [`callbacks`].
//!
//! A [`thin`] volume's bdev lies on the array's, and finds its way there by a [`cluster_map`].

#[allow(unsafe_code)]
mod bounce;
pub mod callbacks;
pub mod cluster_map;
#[allow(unsafe_code)]
mod compare;
#[allow(unsafe_code)]
pub mod driver;
pub mod foreign;
pub mod host_reservations;
mod identify;
mod link;
pub mod member;
pub mod member_table;
#[allow(unsafe_code)]
pub mod memory;
#[allow(unsafe_code)]
pub mod reconnect;
pub mod reservation;
pub mod stack;
pub mod target;
#[allow(unsafe_code)]
pub mod thin;
#[allow(unsafe_code)]
pub mod volume;
pub mod workers;
