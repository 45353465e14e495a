//! The write path.
//!
//! | file | job |
//! | --- | --- |
//! | `steps` | what happens on a write, in order |
//! | `cursor`, `admit` | walk a job's rows; gather rows into a transaction |
//! | `transaction` | those rows, and their buffers |
//! | `prepare` | work out the new checksums and parity |
//! | `journal`, `batches` | account for the ring; write records to it |
//! | `discard` | unmap whole pages through the index |
//! | `refused` | when a member fails a write and the array cannot do without it |

pub mod admit;
pub mod batches;
mod cursor;
pub mod discard;
pub mod journal;
mod prepare;
mod refused;
pub mod steps;
pub mod transaction;
