//! What a bdev cannot tell SPDK's NVMe-oF target through the bdev layer.
//!
//! | file | job |
//! | --- | --- |
//! | `identify` | amending Identify |
//! | `reservations` | loading and saving hosts' reservations |
//! | `answers` | holding an answer back, for a while or for good |
//! | `backends` | finding the backend of a namespace's bdev |
//! | `target` | the target's functions |

mod answers;
mod backends;
mod identify;
mod reservations;
mod target;

pub use answers::{Answers, ReservationCommand, Verdict, intercept};
pub use identify::{Identify, PAGE_BYTES, Page, Structure, amend_identify};
pub use reservations::{Persistent, Reservations, keep_reservations};
