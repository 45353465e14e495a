//! Which devices make up an array, judged from their superblocks alone. No I/O here.

mod freshness;
mod report;
mod survey;
mod unfinished;

pub use freshness::{Freshness, freshness};
pub use report::{describe, member_status, redundancy};
pub use survey::{Survey, plan, survey};
pub use unfinished::with_creation_finished;
