//! Finding out which blocks of a row are bad, and repairing them.
//!
//! | file | job |
//! | --- | --- |
//! | `read` | what happens to a read that a port could not verify |
//! | `row_buffer` | verify, reconstruct and rewrite some rows; writes, scrub and rebuild use it too |
//! | `bad_blocks` | the list of blocks that read as errors |

pub mod bad_blocks;
pub mod read;
pub mod row_buffer;
