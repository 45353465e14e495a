//! A lane's checksums.
//!
//! They are split into *shards*. Each is a tree, with pages of entries at the bottom, two to four levels
//! of index blocks above them, and a root. The index is always in memory, and pages are cached.
//!
//! Writing a page for every changed row would cost three blocks a write on a large array. So a
//! change is kept as a *delta*: in a table in memory, and in the shard's log on the members. A page
//! and its deltas make the present entries. When the table or the log fills, the pages with the
//! oldest deltas are *merged*: made dirty, and so written out with all their changes at once. A change
//! that cannot be a delta makes its page dirty straight away.
//!
//! | file | job |
//! | --- | --- |
//! | `shards`, `shard` | the lane's shards; one's state, made of `index`, `roots`, `deltas` (in `chains`) and `log` |
//! | `budget`, `frames` | share out the memory; which pages are cached, pinned and dirty |
//! | `entries`, `counts` | read and change the entries in a cached page; how many are used and lost |
//! | `load`, `copies`, `log_io` | bring a page in; read and repair the copies on the members |
//! | `schedule`, `checkpoint`, `writer`, `merge` | the task that writes all of it out |

pub mod budget;
pub mod chains;
pub mod checkpoint;
pub mod copies;
mod counts;
mod deltas;
pub mod entries;
pub mod frames;
pub mod index;
pub mod load;
pub mod log;
pub mod log_io;
mod merge;
pub mod roots;
pub mod schedule;
pub mod shard;
pub mod shards;
mod writer;
