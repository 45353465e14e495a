//! A lane's checksums: a tree with pages of entries at the bottom, two levels of index blocks
//! above them, and a root. The index is always in memory, and pages are cached.
//!
//! | file | job |
//! | --- | --- |
//! | `index`, `roots` | the references to pages and index blocks; the durable root |
//! | `frames` | which pages are cached, pinned and dirty |
//! | `entries` | read and change the entries in a cached page |
//! | `load`, `copies` | bring a page in; read and verify the copies on the members |
//! | `schedule`, `checkpoint` | keep count of checkpoints; write one |

pub mod checkpoint;
pub mod copies;
pub mod entries;
pub mod frames;
pub mod index;
pub mod load;
pub mod roots;
pub mod schedule;
