//! Submitting I/O to an open bdev from one thread.

use std::cell::{Cell, UnsafeCell};
use std::ffi::{c_int, c_void};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Arc;

use crate::activity::{self, Activity};
use crate::bdev::Descriptor;
use crate::task::oneshot;
use crate::{dma, sys};

pub use sys::iovec;

/// The buffers and the range of a read or write. Offset and length are bytes, in whole blocks.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub vectors: *const iovec,
    pub count: usize,
    pub offset: u64,
    pub len: u64,
}

// SAFETY: it only names memory. Whoever submits it must keep that memory valid.
unsafe impl Send for Transfer {}

#[derive(Clone, Copy)]
pub enum Operation {
    Read(Transfer),
    Write(Transfer),
    Unmap { offset: u64, len: u64 },
    Flush,
    Reset,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Done,
    /// Cancelled, as by a reset. The medium is not at fault.
    Aborted,
    /// Capacity exceeded, or `ENOSPC` or `EDQUOT` from an aio bdev.
    NoSpace,
    /// Another host has an NVMe reservation.
    Conflict,
    Failed,
}

/// An I/O was not submitted, and no completion follows.
pub enum Refused {
    /// SPDK's pool of I/Os is empty for now.
    NoMemory,
    Invalid,
}

/// An I/O's callback argument, which is told when the I/O completes.
pub trait Completion {
    /// # Safety
    /// `this` is the pointer that was given to [`Channel::submit`].
    unsafe fn complete(this: *const Self, outcome: Outcome);
}

unsafe extern "C" fn completed<C: Completion>(
    io: *mut sys::spdk_bdev_io,
    success: bool,
    context: *mut c_void,
) {
    const GENERIC: c_int = 0;
    const ABORTED_BY_REQUEST: c_int = 7;
    const ABORTED_WITH_QUEUE: c_int = 8;
    const CAPACITY_EXCEEDED: c_int = 0x81;
    const RESERVATION_CONFLICT: c_int = 0x83;
    // SAFETY: the I/O is ours to read and free, and `submit` passed a `C` as its context.
    unsafe {
        let outcome = if success {
            Outcome::Done
        } else {
            let (mut word, mut kind, mut code) = (0, 0, 0);
            sys::spdk_bdev_io_get_nvme_status(io, &mut word, &mut kind, &mut code);
            let mut aio_result = 0;
            sys::spdk_bdev_io_get_aio_status(io, &mut aio_result);
            match (kind, code) {
                (GENERIC, CAPACITY_EXCEEDED) => Outcome::NoSpace,
                (GENERIC, RESERVATION_CONFLICT) => Outcome::Conflict,
                _ if matches!(-aio_result, libc::ENOSPC | libc::EDQUOT) => Outcome::NoSpace,
                (GENERIC, ABORTED_BY_REQUEST | ABORTED_WITH_QUEUE) => Outcome::Aborted,
                _ => Outcome::Failed,
            }
        };
        sys::spdk_bdev_free_io(io);
        C::complete(context.cast(), outcome);
    }
}

/// This thread's I/O channel to a bdev whose block size is a power of two.
pub struct Channel {
    raw: NonNull<sys::spdk_io_channel>,
    desc: *mut sys::spdk_bdev_desc,
    bdev: *mut sys::spdk_bdev,
    block_shift: u32,
    _open: Arc<Descriptor>,
}

impl Channel {
    pub fn open(descriptor: &Arc<Descriptor>) -> Option<Self> {
        let desc = descriptor.raw();
        // SAFETY: the descriptor is open, and the channel keeps it so.
        unsafe {
            let bdev = sys::spdk_bdev_desc_get_bdev(desc);
            let block_size = Some(sys::spdk_bdev_get_block_size(bdev));
            let block_shift = block_size.filter(|size| size.is_power_of_two())?.ilog2();
            let raw = NonNull::new(sys::spdk_bdev_get_io_channel(desc))?;
            Some(Self { raw, desc, bdev, block_shift, _open: descriptor.clone() })
        }
    }

    pub(crate) fn raw(&self) -> (*mut sys::spdk_bdev_desc, *mut sys::spdk_io_channel) {
        (self.desc, self.raw.as_ptr())
    }

    /// Starts an I/O, without allocating.
    ///
    /// # Safety
    /// The channel, the context, the vectors and their memory stay in place until it completes.
    #[inline]
    pub unsafe fn submit<C: Completion>(
        &self,
        operation: Operation,
        context: *const C,
    ) -> Result<(), Refused> {
        let (desc, channel, shift) = (self.desc, self.raw.as_ptr(), self.block_shift);
        let done: sys::spdk_bdev_io_completion_cb = Some(completed::<C>);
        let context = context.cast_mut().cast();
        // SAFETY: as the caller promises. SPDK leaves the vectors themselves unchanged.
        let code = unsafe {
            match operation {
                Operation::Read(data) | Operation::Write(data) => {
                    let start = match operation {
                        Operation::Read(_) => sys::spdk_bdev_readv_blocks,
                        _ => sys::spdk_bdev_writev_blocks,
                    };
                    let (vectors, count) = (data.vectors.cast_mut(), data.count as c_int);
                    let (first, blocks) = (data.offset >> shift, data.len >> shift);
                    start(desc, channel, vectors, count, first, blocks, done, context)
                }
                Operation::Unmap { offset, len } => {
                    let (first, blocks) = (offset >> shift, len >> shift);
                    sys::spdk_bdev_unmap_blocks(desc, channel, first, blocks, done, context)
                }
                Operation::Flush => {
                    let blocks = sys::spdk_bdev_get_num_blocks(self.bdev);
                    sys::spdk_bdev_flush_blocks(desc, channel, 0, blocks, done, context)
                }
                Operation::Reset => sys::spdk_bdev_reset(desc, channel, done, context),
            }
        };
        match -code {
            0 => Ok(()),
            libc::ENOMEM => Err(Refused::NoMemory),
            _ => Err(Refused::Invalid),
        }
    }

    /// Starts an I/O, waiting for the pool if need be, and calls `done` once. It allocates.
    ///
    /// # Safety
    /// The vectors and their memory stay in place until `done` is called.
    pub unsafe fn perform(self, operation: Operation, done: impl FnOnce(Outcome) + 'static) {
        activity::note(Activity::Housekeeping);
        let done = Cell::new(Some(Box::new(done) as Callback));
        Rc::new(OwnedIo { channel: self, operation, done, entry: WaitEntry::default() }).resume();
    }

    /// Reads into memory of its own, so the caller may give up waiting.
    pub fn read(self, offset: u64, len: usize) -> oneshot::Receiver<Vec<u8>> {
        let (sender, receiver) = oneshot::channel();
        let Some(memory) = dma::allocate(len) else { return receiver };
        let vector = Rc::new(iovec { iov_base: memory.as_ptr().cast(), iov_len: len });
        let transfer = Transfer { vectors: Rc::as_ptr(&vector), count: 1, offset, len: len as u64 };
        // SAFETY: the closure owns the vector, and frees the memory only once the read is over.
        unsafe {
            self.perform(Operation::Read(transfer), move |outcome| {
                if outcome == Outcome::Done {
                    _ = sender
                        .send(std::slice::from_raw_parts(memory.as_ptr(), vector.iov_len).to_vec());
                }
                dma::release(memory);
            });
        }
        receiver
    }

    pub fn reset(self, done: impl FnOnce(Outcome) + 'static) {
        // SAFETY: a reset has no memory.
        unsafe { self.perform(Operation::Reset, done) }
    }

    /// After [`Refused::NoMemory`]: resumes `waiter` when this thread next frees an I/O, ahead of
    /// hosts, whose own I/Os may be waiting on it. It does nothing if `waiter` is already queued.
    pub fn wait_for_memory<W: Waiter>(&self, waiter: &Rc<W>) {
        unsafe extern "C" fn available<W: Waiter>(waiter: *mut c_void) {
            // SAFETY: this is the reference that was leaked below.
            let waiter = unsafe { Rc::from_raw(waiter.cast_const().cast::<W>()) };
            waiter.entry().queued.set(false);
            waiter.resume();
        }
        let entry = waiter.entry();
        if entry.queued.replace(true) {
            return;
        }
        let context = Rc::into_raw(waiter.clone());
        // SAFETY: the entry is in no queue, and the leaked reference keeps it in place while it is.
        unsafe {
            *entry.raw.get() = sys::spdk_bdev_io_wait_entry {
                bdev: self.bdev,
                cb_fn: Some(available::<W>),
                cb_arg: context.cast_mut().cast(),
                dep_unblock: true,
                ..Default::default()
            };
            if sys::spdk_bdev_queue_io_wait(self.bdev, self.raw.as_ptr(), entry.raw.get()) != 0 {
                // SPDK declines only when a `bdev_io` is free already.
                available::<W>(context.cast_mut().cast());
            }
        }
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        // SAFETY: a channel is not `Send`, so this is the thread that got it.
        unsafe { sys::spdk_put_io_channel(self.raw.as_ptr()) }
    }
}

/// A place in a thread's queue of those waiting for a free `bdev_io`.
#[derive(Default)]
pub struct WaitEntry {
    raw: UnsafeCell<sys::spdk_bdev_io_wait_entry>,
    queued: Cell<bool>,
}

/// Something that submits again once the pool has an I/O.
pub trait Waiter: 'static {
    fn entry(&self) -> &WaitEntry;
    fn resume(self: Rc<Self>);
}

type Callback = Box<dyn FnOnce(Outcome)>;

/// An I/O from [`Channel::perform`], which owns its channel and callback until it completes.
struct OwnedIo {
    channel: Channel,
    operation: Operation,
    done: Cell<Option<Callback>>,
    entry: WaitEntry,
}

impl Waiter for OwnedIo {
    fn entry(&self) -> &WaitEntry {
        &self.entry
    }

    fn resume(self: Rc<Self>) {
        let context = Rc::into_raw(self.clone());
        // SAFETY: the leaked reference keeps this and its channel until it is taken back, and
        // the caller of `perform` keeps the memory valid.
        unsafe {
            match self.channel.submit(self.operation, context) {
                Ok(()) => {}
                Err(Refused::Invalid) => Self::complete(context, Outcome::Failed),
                Err(Refused::NoMemory) => self.channel.wait_for_memory(&Rc::from_raw(context)),
            }
        }
    }
}

impl Completion for OwnedIo {
    unsafe fn complete(this: *const Self, outcome: Outcome) {
        // SAFETY: this is the reference that `resume` leaked.
        if let Some(done) = unsafe { Rc::from_raw(this) }.done.take() {
            done(outcome);
        }
    }
}
