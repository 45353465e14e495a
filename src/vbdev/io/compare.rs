//! One channel's Compare commands, each done as reads into a buffer of the channel's own.
//!
//! SPDK's emulation fails on more than 132 KiB, and reports both a mismatch and a lost block as a
//! fault of the controller. Compares are rare, so they go one at a time.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;

use csraid_engine::{IoVec, Request, RequestKind};
use spdk::dma;
use spdk::io::{Io, Queue, Status};

/// The tag of its reads. Any other request's is an address.
pub const TAG: u64 = 0;
const BUFFER_BYTES: usize = 128 << 10;

/// The compare whose turn it is.
struct Current {
    io: Io,
    /// Blocks that have matched.
    done: u64,
    /// A read of the next blocks is in the port.
    is_reading: bool,
}

pub struct Comparer {
    block_size: usize,
    waiting: Queue,
    current: RefCell<Option<Current>>,
    /// Allocated for the first compare. The port keeps the address of this vector.
    buffer: Cell<Option<NonNull<IoVec>>>,
}

impl Comparer {
    pub fn new(block_size: usize) -> Self {
        let (waiting, current, buffer) = Default::default();
        Self { block_size, waiting, current, buffer }
    }

    fn next_blocks(&self, current: &Current) -> u64 {
        (current.io.range().1 - current.done).min((BUFFER_BYTES / self.block_size) as u64)
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.current.borrow().is_none()
    }

    pub fn push(&self, io: Io) {
        self.waiting.push_back(io);
    }

    /// Offers `submit` the next read, if one is due. It returns false if the port has no room.
    /// The read's memory stays in place until [`Self::read_ended`].
    pub fn start_read(&self, submit: impl FnOnce(Request) -> bool) {
        let Some(mut current) = self.take_next() else { return };
        if !current.is_reading {
            let (first, blocks) = (current.io.range().0 + current.done, self.next_blocks(&current));
            let Some(vector) = self.buffer() else { return current.io.complete(Status::Failed) };
            if blocks == 0 {
                return current.io.complete(Status::Success);
            }
            current.is_reading = submit(Request {
                tag: TAG,
                kind: RequestKind::Read,
                first_block: first,
                blocks,
                vectors: vector.as_ptr(),
                vector_count: 1,
            });
        }
        self.current.replace(Some(current));
    }

    pub fn read_ended(&self, status: Status) {
        let (Some(mut current), Some(vector)) = (self.current.take(), self.buffer.get()) else {
            unreachable!("a read belongs to the current compare");
        };
        if !matches!(status, Status::Success) {
            return current.io.complete(status);
        }
        let (skip, blocks) = (current.done as usize * self.block_size, self.next_blocks(&current));
        // SAFETY: the read has filled that much of the buffer, and is over.
        let read = unsafe {
            std::slice::from_raw_parts(vector.read().base, blocks as usize * self.block_size)
        };
        if !has_at(&current.io, skip, read) {
            return current.io.complete_as_mismatch();
        }
        (current.done, current.is_reading) = (current.done + blocks, false);
        self.current.replace(Some(current));
    }

    /// The read has ended with no result, and is due again.
    pub fn repeat_read(&self) {
        self.current.borrow_mut().iter_mut().for_each(|current| current.is_reading = false);
    }

    /// Fails the next compare, for want of an engine. None may be reading.
    pub fn fail_next(&self, status: Status) {
        if let Some(current) = self.take_next() {
            current.io.complete(status);
        }
    }

    fn take_next(&self) -> Option<Current> {
        let begin = |io| Current { io, done: 0, is_reading: false };
        self.current.take().or_else(|| self.waiting.pop_front().map(begin))
    }

    fn buffer(&self) -> Option<NonNull<IoVec>> {
        if self.buffer.get().is_none() {
            let len = BUFFER_BYTES;
            let vector = Box::new(IoVec { base: dma::allocate(len)?.as_ptr(), len });
            self.buffer.set(Some(Box::leak(vector).into()));
        }
        self.buffer.get()
    }
}

impl Drop for Comparer {
    fn drop(&mut self) {
        if let Some(vector) = self.buffer.get() {
            // SAFETY: `buffer` made both, and SPDK closes a channel only once its I/O has completed.
            unsafe { dma::release(NonNull::new_unchecked(Box::from_raw(vector.as_ptr()).base)) }
        }
    }
}

/// Whether the host's data has `expected`, starting `skip` bytes in.
fn has_at(io: &Io, mut skip: usize, mut expected: &[u8]) -> bool {
    let (vectors, count) = io.vectors();
    // SAFETY: a pending compare has that many vectors.
    for vector in unsafe { std::slice::from_raw_parts(vectors, count) } {
        let skipped = skip.min(vector.iov_len);
        let (ours, rest) = expected.split_at(expected.len().min(vector.iov_len - skipped));
        let theirs = vector.iov_base.wrapping_byte_add(skipped);
        // SAFETY: both have that many bytes. The host may change its own, so no slice is made of it.
        if unsafe { libc::memcmp(theirs, ours.as_ptr().cast(), ours.len()) } != 0 {
            return false;
        }
        (skip, expected) = (skip - skipped, rest);
    }
    expected.is_empty()
}
