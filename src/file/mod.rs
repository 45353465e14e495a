//! The file bdev: a file or a kernel block device, on which no reactor ever waits.
//!
//! | file | its job | runs on |
//! | --- | --- | --- |
//! | this file, [`rpc`] | registering the module, and its JSON-RPC methods | the app thread |
//! | [`bdev`] | making, resizing and removing a bdev | the app thread |
//! | [`open`], [`alignment`], [`drive`] | opening the file, what `O_DIRECT` needs of it, and what it is on | a helper thread |
//! | [`locks`] | which local files this process has locked | any |
//! | [`queue`], [`gate`] | one thread's I/O to all the files, and when it begins their syncs | each that does I/O |
//! | [`request`], [`transfer`] | one I/O, as the system calls that it takes, and its memory | the same |
//! | [`disk`], [`syncs`] | what the threads share about a file; which writes a sync covers, and what follows a failed one | any |
//! | [`ring`], [`pool`] | two ways to make a [`call`] without waiting: io_uring, and threads | |
//!
//! Nothing here knows of arrays.

mod alignment;
mod bdev;
mod call;
mod disk;
pub mod drive;
mod gate;
pub mod locks;
mod open;
mod pool;
mod queue;
mod request;
mod ring;
mod rpc;
mod syncs;
mod transfer;

pub use drive::{free_bytes, is_read_only_device};
pub use locks::Flocked;
pub use pool::unblock;

fn register() {
    pool::remember_cpus();
    if spdk::module::register::<bdev::FileModule>() {
        rpc::register();
    }
}

spdk::constructor!(register);
