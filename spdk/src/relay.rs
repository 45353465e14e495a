//! Passing I/O on to another bdev, and its NVMe status back. Offsets and lengths are bytes, in whole
//! blocks.

use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crate::bdev::Descriptor;
use crate::channel::{Channel, iovec};
use crate::dma::Buffer;
use crate::io::{Io, Kind, PATH_ERROR};
use crate::sys;
use crate::task::{self, oneshot};

/// An NVMe status other than success: its type, times 256, plus its code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault(u16);

pub type Done = Result<(), Fault>;

impl Fault {
    pub const INVALID: Self = Self(0x02);
    pub const FAILED: Self = Self(0x06);
    pub const WRITE_PROTECTED: Self = Self(0x20);
    pub const NO_SPACE: Self = Self(0x81);
    pub const CONFLICT: Self = Self(0x83);
    pub const MEDIA: Self = Self(0x281);
    pub const PATH: Self = Self(PATH_ERROR);
}

#[inline]
pub fn complete(io: Io, done: Done) {
    let Fault(status) = done.err().unwrap_or(Fault(0));
    let (kind, code) = (c_int::from(status >> 8), c_int::from(status & 0xff));
    // SAFETY: the I/O is pending, and an `Io` never leaves its thread.
    unsafe { sys::spdk_bdev_io_complete_nvme_status(io.0.as_ptr(), 0, kind, code) }
}

/// Frees an I/O of ours that has completed.
///
/// # Safety
/// This is its completion callback.
unsafe fn finish(io: *mut sys::spdk_bdev_io, success: bool) -> Done {
    let (mut word, mut kind, mut code) = (0, 0, 0);
    // SAFETY: as the caller promises.
    unsafe {
        sys::spdk_bdev_io_get_nvme_status(io, &mut word, &mut kind, &mut code);
        sys::spdk_bdev_free_io(io);
    }
    if success { Ok(()) } else { Err(Fault((kind << 8 | code) as u16)) }
}

fn block_size(io: &Io) -> u64 {
    // SAFETY: a bdev outlives its pending I/O.
    unsafe { (*(*io.0.as_ptr()).bdev).blocklen.into() }
}

/// The pieces of a host's memory that are `len` bytes from `skip` on. Empty if it has none.
fn slice(io: &Io, mut skip: usize, mut len: usize) -> Vec<iovec> {
    if !io.is_compare() && !matches!(io.kind(), Some(Kind::Read | Kind::Write)) {
        return Vec::new();
    }
    let (vectors, count) = io.vectors();
    // SAFETY: a pending I/O of those kinds has that many vectors.
    let pieces = unsafe { std::slice::from_raw_parts(vectors, count) }.iter().map(|vector| {
        let skipped = skip.min(vector.iov_len);
        let iov_len = len.min(vector.iov_len - skipped);
        (skip, len) = (skip - skipped, len - iov_len);
        iovec { iov_base: vector.iov_base.wrapping_byte_add(skipped), iov_len }
    });
    pieces.filter(|piece| piece.iov_len > 0).collect()
}

/// Answers a part of a host's read with zeros.
pub fn read_zeros(io: &Io, skip: u64, len: u64) {
    assert!(io.kind() == Some(Kind::Read), "only a read's memory may be changed");
    for piece in slice(io, skip as usize, len as usize) {
        // SAFETY: that is the pending read's memory.
        unsafe { piece.iov_base.write_bytes(0, piece.iov_len) }
    }
}

/// Compares a part of a host's data with zeros.
pub fn compare_with_zeros(io: &Io, skip: u64, len: u64) -> Done {
    const COMPARE_FAILURE: Fault = Fault(0x285);
    // SAFETY: that is the pending I/O's memory. The host may change it, so no slice is made of it.
    let is_zero = |piece: &iovec| unsafe {
        (0..piece.iov_len).all(|at| piece.iov_base.cast::<u8>().add(at).read_volatile() == 0)
    };
    slice(io, skip as usize, len as usize).iter().all(is_zero).then_some(()).ok_or(COMPARE_FAILURE)
}

/// `None` is a compare.
type Action = Option<Kind>;

/// One thread's way to a bdev.
#[derive(Clone)]
pub struct Relay(Rc<Channel>);

impl Relay {
    pub fn open(descriptor: &Arc<Descriptor>) -> Option<Self> {
        Channel::open(descriptor).map(|channel| Self(Rc::new(channel)))
    }

    /// # Safety
    /// The channel, the vectors and their memory stay in place until `done` is called.
    #[inline]
    unsafe fn start(
        &self,
        action: Action,
        (vectors, count): (*const iovec, usize),
        (offset, len): (u64, u64),
        done: sys::spdk_bdev_io_completion_cb,
        context: *mut c_void,
    ) -> c_int {
        let ((desc, ch), vectors, count) = (self.0.raw(), vectors.cast_mut(), count as c_int);
        // SAFETY: as the caller promises. SPDK leaves the vectors themselves unchanged.
        unsafe {
            match action {
                Some(Kind::Read) => {
                    sys::spdk_bdev_readv(desc, ch, vectors, count, offset, len, done, context)
                }
                Some(Kind::Write) => {
                    sys::spdk_bdev_writev(desc, ch, vectors, count, offset, len, done, context)
                }
                Some(Kind::WriteZeroes) => {
                    sys::spdk_bdev_write_zeroes(desc, ch, offset, len, done, context)
                }
                Some(Kind::Unmap) => sys::spdk_bdev_unmap(desc, ch, offset, len, done, context),
                Some(Kind::Flush | Kind::Reset) => -libc::EINVAL,
                None => {
                    let size = u64::from((*sys::spdk_bdev_desc_get_bdev(desc)).blocklen);
                    let (at, blocks) = (offset / size, len / size);
                    sys::spdk_bdev_comparev_blocks(
                        desc, ch, vectors, count, at, blocks, done, context,
                    )
                }
            }
        }
    }

    /// Carries out a host's whole read or write at `offset` and completes it, without allocating.
    /// `ticket` is held until then. If it cannot start now, it is given back.
    ///
    /// # Safety
    /// The relay lives until the I/O has completed.
    #[inline]
    pub unsafe fn forward(&self, io: Io, offset: u64, ticket: Arc<()>) -> Result<(), Io> {
        unsafe extern "C" fn done(ours: *mut sys::spdk_bdev_io, success: bool, host: *mut c_void) {
            // SAFETY: the context is the host's I/O, which holds the ticket.
            unsafe {
                let io = Io(NonNull::new_unchecked(host.cast()));
                drop(Arc::from_raw(ticket_of(&io).read()));
                complete(io, finish(ours, success));
            }
        }
        fn ticket_of(io: &Io) -> *mut *const () {
            // SAFETY: the module's context follows the I/O, and has room for a pointer.
            unsafe { (&raw mut (*io.0.as_ptr()).driver_ctx).cast() }
        }
        let range = (offset, io.range().1 * block_size(&io));
        // SAFETY: as the caller promises, and a pending I/O keeps its memory.
        unsafe {
            ticket_of(&io).write(Arc::into_raw(ticket));
            if self.start(io.kind(), io.vectors(), range, Some(done), io.0.as_ptr().cast()) == 0 {
                return Ok(());
            }
            drop(Arc::from_raw(ticket_of(&io).read()));
        }
        Err(io)
    }

    /// # Safety
    /// `owner` keeps the vectors' memory valid.
    async unsafe fn perform<T>(
        &self,
        action: Action,
        vectors: Vec<iovec>,
        range: (u64, u64),
        owner: T,
    ) -> (T, Done) {
        /// All that must last, even if the caller stops waiting.
        struct Pending<T> {
            owner: T,
            vectors: Vec<iovec>,
            answer: oneshot::Sender<(T, Done)>,
            _relay: Relay,
        }
        unsafe extern "C" fn done<T>(io: *mut sys::spdk_bdev_io, success: bool, to: *mut c_void) {
            // SAFETY: this is the box leaked below, and SPDK calls back once.
            let (pending, done) =
                unsafe { (Box::from_raw(to.cast::<Pending<T>>()), finish(io, success)) };
            _ = pending.answer.send((pending.owner, done));
        }
        let (answer, answered) = oneshot::channel();
        let pending =
            Box::into_raw(Box::new(Pending { owner, vectors, answer, _relay: self.clone() }));
        loop {
            // SAFETY: the box is ours until an I/O has started, and then keeps all that it uses.
            unsafe {
                let vectors = &(*pending).vectors;
                let memory = (
                    if vectors.is_empty() { ptr::null() } else { vectors.as_ptr() },
                    vectors.len(),
                );
                match -self.start(action, memory, range, Some(done::<T>), pending.cast()) {
                    0 => return answered.await.expect("SPDK completes each I/O"),
                    libc::ENOMEM => task::sleep(Duration::from_millis(1)).await,
                    _ => return (Box::from_raw(pending).owner, Err(Fault::INVALID)),
                }
            }
        }
    }

    /// Carries out `len` bytes of a host's I/O, from `skip` on, at `offset`. It is not completed.
    pub async fn part(&self, io: Io, skip: u64, len: u64, offset: u64) -> (Io, Done) {
        let vectors = slice(&io, skip as usize, len as usize);
        // SAFETY: a pending I/O keeps its memory.
        unsafe { self.perform(io.kind(), vectors, (offset, len), io) }.await
    }

    /// Reads into the whole of a buffer, or writes it.
    pub async fn transfer(&self, kind: Kind, offset: u64, mut buffer: Buffer) -> (Buffer, Done) {
        let vector = iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        let range = (offset, buffer.len() as u64);
        // SAFETY: the buffer owns that memory, which does not move with it.
        unsafe { self.perform(Some(kind), vec![vector], range, buffer) }.await
    }

    pub async fn read(&self, offset: u64, len: usize) -> Result<Buffer, Fault> {
        let buffer = Buffer::new(len).ok_or(Fault::FAILED)?;
        let (buffer, done) = self.transfer(Kind::Read, offset, buffer).await;
        done.map(|()| buffer)
    }

    pub async fn write(&self, offset: u64, data: &[u8]) -> Done {
        let mut buffer = Buffer::new(data.len()).ok_or(Fault::FAILED)?;
        buffer.copy_from_slice(data);
        self.transfer(Kind::Write, offset, buffer).await.1
    }

    pub async fn unmap(&self, offset: u64, len: u64) -> Done {
        // SAFETY: it has no memory.
        unsafe { self.perform(Some(Kind::Unmap), Vec::new(), (offset, len), ()) }.await.1
    }

    pub async fn write_zeroes(&self, offset: u64, len: u64) -> Done {
        // SAFETY: it has no memory.
        unsafe { self.perform(Some(Kind::WriteZeroes), Vec::new(), (offset, len), ()) }.await.1
    }
}
