//! A host that changes a write's buffer in flight, as a guest may under vhost or ublk.
//!
//! No NVMe/TCP host can do that, since the target has its own copy of the data.

use std::cell::Cell;
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spdk::bdev::Descriptor;
use spdk::channel::{Channel, Operation, Outcome, Transfer, iovec};
use spdk::module::Handle;
use spdk::poller::Poller;
use spdk::rpc::{Error, Method};
use spdk::{dma, task};

use crate::FaultModule;
use crate::rpc::invalid_params;
use crate::rule::BLOCK;

const MAX_BLOCKS: u64 = 256;

/// Returns how often the buffer changed before the write completed.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UnstableWrite {
    bdev: String,
    block: u32,
    blocks: u64,
}

impl Method for UnstableWrite {
    const NAME: &CStr = c"bdev_fault_fickle_write";

    async fn run(self) -> Result<impl Serialize, Error> {
        if !(1..=MAX_BLOCKS).contains(&self.blocks) {
            return Err(invalid_params(format!("blocks must be 1 to {MAX_BLOCKS}")));
        }
        let unusable = |error| invalid_params(format!("cannot write to {:?}: {error}", self.bdev));
        let descriptor = Arc::new(Descriptor::open(&self.bdev, |_, _| ()).map_err(unusable)?);
        descriptor.claim(Handle::of::<FaultModule>()).map_err(unusable)?;
        let channel =
            Channel::open(&descriptor).ok_or_else(|| invalid_params("it gave no channel"))?;
        let (offset, len) = (u64::from(self.block) * BLOCK, self.blocks * BLOCK);
        let memory = dma::allocate(len as usize).ok_or_else(|| invalid_params("out of memory"))?;
        let vector = iovec { iov_base: memory.as_ptr().cast(), iov_len: len as usize };

        let changes = Rc::new(Cell::new(0_u64));
        let counter = changes.clone();
        let scribbler = Poller::new(c"fickle", Duration::ZERO, move || {
            counter.set(counter.get() + 1);
            // SAFETY: the memory has this length, and outlives the poller.
            unsafe { memory.write_bytes(counter.get() as u8, len as usize) };
            true
        });
        let (sender, receiver) = task::oneshot::channel();
        let write = Operation::Write(Transfer { vectors: &vector, count: 1, offset, len });
        // SAFETY: a method's future is never cancelled, so the vector and its memory stay.
        unsafe {
            channel.perform(write, move |outcome| {
                drop(scribbler);
                _ = sender.send(outcome);
            });
        }
        let outcome = receiver.await;
        // SAFETY: the write is over, and the poller gone.
        unsafe { dma::release(memory) };
        match outcome {
            Ok(Outcome::Done) => Ok(changes.get()),
            _ => Err(invalid_params("the write failed")),
        }
    }
}
