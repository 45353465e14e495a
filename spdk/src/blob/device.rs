//! The device that a blobstore is given. It moves no data.
//!
//! What falls in the metadata is queued for [`Pages`]. What falls in the data clusters succeeds at
//! once, and is only noted: the blobstore's user moves the data, and asks it where.

use std::cell::{Cell, RefCell, UnsafeCell};
use std::collections::VecDeque;
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::rc::Rc;
use std::task::Waker;

use crate::sys;

pub const PAGE: usize = 4096;

/// Where a blobstore's metadata is kept. Pages count from the start of the device.
pub trait Pages {
    /// Returns whether it could.
    fn read(&self, page: u64, into: &mut [u8]) -> impl Future<Output = bool>;
    /// `data` is one page, or the whole of one of the blobstore's masks.
    fn write(&self, page: u64, data: &[u8]);
}

type Raw = *mut sys::spdk_bs_dev;
type Channel = *mut sys::spdk_io_channel;
type Callback = *mut sys::spdk_bs_dev_cb_args;

#[derive(Clone, Copy)]
enum Access {
    Read(*mut u8),
    Write(*const u8),
    Clear,
}

pub struct Request {
    access: Access,
    bytes: Range<u64>,
    callback: Callback,
}

impl Request {
    /// The blobstore goes on from here, and may queue more. If `is_quiet`, it prints no notices.
    pub async fn serve(self, pages: &impl Pages, is_quiet: bool) {
        let (first, len) =
            (self.bytes.start / PAGE as u64, (self.bytes.end - self.bytes.start) as usize);
        let mut is_done = true;
        // SAFETY: the blobstore keeps that memory, and leaves it alone, until it is called back.
        unsafe {
            match self.access {
                Access::Read(to) => {
                    let memory = std::slice::from_raw_parts_mut(to, len);
                    for (page, into) in (first..).zip(memory.chunks_mut(PAGE)) {
                        is_done = is_done && pages.read(page, into).await;
                    }
                }
                Access::Write(from) => pages.write(first, std::slice::from_raw_parts(from, len)),
                Access::Clear => {
                    (first..).take(len / PAGE).for_each(|it| pages.write(it, &[0; PAGE]))
                }
            }
            let level = is_quiet.then(|| sys::spdk_log_get_print_level());
            level.inspect(|&it| sys::spdk_log_set_print_level(it.min(sys::SPDK_LOG_WARN)));
            answer(self.callback, if is_done { 0 } else { -libc::EIO });
            level.inspect(|&it| sys::spdk_log_set_print_level(it));
        }
    }
}

/// # Safety
/// The blobstore is waiting for this call.
unsafe fn answer(callback: Callback, code: c_int) {
    // SAFETY: as the caller promises.
    unsafe { (*callback).cb_fn.expect("it is set")((*callback).channel, (*callback).cb_arg, code) }
}

#[repr(C)]
pub struct Device {
    raw: UnsafeCell<sys::spdk_bs_dev>,
    pub block_size: u64,
    /// The first byte of the first data cluster.
    data_start: u64,
    pub queue: RefCell<VecDeque<Request>>,
    /// Woken when the queue gains a request.
    pub waker: Cell<Option<Waker>>,
    /// The byte at which data was last read.
    pub last_read: Cell<Option<u64>>,
    /// The bytes of data that have been unmapped.
    pub unmapped: RefCell<Vec<Range<u64>>>,
}

impl Device {
    pub fn new(block_size: u32, bytes: u64, data_start: u64) -> Rc<Self> {
        let raw = sys::spdk_bs_dev {
            create_channel: Some(create_channel),
            destroy_channel: Some(destroy_channel),
            destroy: Some(destroy),
            read: Some(read),
            write: Some(write),
            write_zeroes: Some(write_zeroes),
            unmap: Some(unmap),
            // Or it would allocate a cluster's worth of memory to copy through.
            copy: Some(copy),
            blockcnt: bytes / u64::from(block_size),
            blocklen: block_size,
            phys_blocklen: PAGE as u32,
            ..Default::default()
        };
        let (queue, waker, last_read, unmapped) = Default::default();
        let (raw, block_size) = (raw.into(), block_size.into());
        Rc::new(Self { raw, block_size, data_start, queue, waker, last_read, unmapped })
    }

    /// A reference for the blobstore, which gives it up by destroying the device.
    pub fn lend(self: &Rc<Self>) -> Raw {
        Rc::into_raw(self.clone()).cast_mut().cast()
    }

    pub fn resize(&self, bytes: u64) {
        // SAFETY: the blobstore reads it only on this thread.
        unsafe { (*self.raw.get()).blockcnt = bytes / self.block_size }
    }
}

/// Returns the device, and the bytes, if they are data. The caller then answers.
///
/// # Safety
/// The arguments are those of a call from the blobstore.
unsafe fn submit<'a>(
    raw: Raw,
    access: Access,
    (first, count): (u64, u64),
    callback: Callback,
) -> Option<(&'a Device, Range<u64>)> {
    // SAFETY: `raw` is the first field of a device that was lent.
    let device = unsafe { &*raw.cast::<Device>() };
    let bytes = first * device.block_size..(first + count) * device.block_size;
    if bytes.start >= device.data_start {
        return Some((device, bytes));
    }
    device.queue.borrow_mut().push_back(Request { access, bytes, callback });
    device.waker.take().inspect(Waker::wake_by_ref);
    None
}

/// The blobstore only passes a channel back, and takes null for a failure.
extern "C" fn create_channel(raw: Raw) -> Channel {
    raw.cast()
}

extern "C" fn destroy_channel(_: Raw, _: Channel) {}

unsafe extern "C" fn destroy(raw: Raw) {
    // SAFETY: this is the reference that was lent.
    drop(unsafe { Rc::from_raw(raw.cast_const().cast::<Device>()) });
}

unsafe extern "C" fn read(
    raw: Raw,
    _: Channel,
    to: *mut c_void,
    at: u64,
    count: u32,
    cb: Callback,
) {
    // SAFETY: the blobstore is calling.
    unsafe {
        if let Some((device, bytes)) = submit(raw, Access::Read(to.cast()), (at, count.into()), cb)
        {
            device.last_read.set(Some(bytes.start));
            answer(cb, 0);
        }
    }
}

unsafe extern "C" fn write(
    raw: Raw,
    _: Channel,
    from: *mut c_void,
    at: u64,
    count: u32,
    cb: Callback,
) {
    // SAFETY: the blobstore is calling.
    unsafe {
        if submit(raw, Access::Write(from.cast()), (at, count.into()), cb).is_some() {
            answer(cb, 0);
        }
    }
}

unsafe extern "C" fn write_zeroes(raw: Raw, _: Channel, at: u64, count: u64, cb: Callback) {
    // SAFETY: the blobstore is calling.
    unsafe {
        if submit(raw, Access::Clear, (at, count), cb).is_some() {
            answer(cb, 0);
        }
    }
}

unsafe extern "C" fn unmap(raw: Raw, _: Channel, at: u64, count: u64, cb: Callback) {
    // SAFETY: the blobstore is calling.
    unsafe {
        if let Some((device, bytes)) = submit(raw, Access::Clear, (at, count), cb) {
            device.unmapped.borrow_mut().push(bytes);
            answer(cb, 0);
        }
    }
}

unsafe extern "C" fn copy(_: Raw, _: Channel, _: u64, _: u64, _: u64, cb: Callback) {
    // SAFETY: the blobstore is calling.
    unsafe { answer(cb, 0) }
}
