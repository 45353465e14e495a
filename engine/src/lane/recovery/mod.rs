//! What a lane does at a start. It is the same after a crash and after a clean stop, which just
//! leaves an empty journal.
//!
//! | file | job |
//! | --- | --- |
//! | `scan` | read each shard's newest root, index and log; write nothing |
//! | `chain` | read the ring, and find the batches since the lead root's tail |
//! | `replay` | apply their commits, and finish the transactions that have none |
//! | `evidence`, `resolve` | read what there is of an interrupted row; decide what it holds |
//! | `io` | read and write many single blocks |
//! | `overlay` | on a read-only start, keep in memory what would have been written |

mod chain;
mod evidence;
mod io;
pub mod overlay;
pub mod replay;
mod resolve;
pub mod scan;
