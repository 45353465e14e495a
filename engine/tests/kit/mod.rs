//! Members, drivers and hosts for tests on real threads.

pub mod disks;
pub mod driver;
pub mod host;
