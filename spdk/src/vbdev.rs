//! Registering a bdev of our own.

use std::cell::UnsafeCell;
use std::ffi::{CStr, CString, c_int, c_void};
use std::fmt;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::io::{Io, Kind, Status};
use crate::module::{Handle, Module};
use crate::thread::Thread;
use crate::{c_text, check, json, sys, task};

/// What serves a bdev.
pub trait Backend: Send + Sync + 'static {
    type Module: Module;
    /// The state of one thread's I/O channel.
    type Channel;
    const PRODUCT: &CStr;
    /// Whether anything needs a flush to be durable.
    const WRITE_CACHE: bool = false;
    /// In bytes. Zero means the same as its logical block.
    const PHYSICAL_BLOCK: u32 = 0;

    /// Whether it takes I/O that [`Io::is_compare`]. If not, SPDK makes reads of it.
    const COMPARES: bool = false;

    /// If not, SPDK makes a read and a write of each. It may change with hosts' reservations.
    fn takes_copies(&self) -> bool {
        false
    }
    /// What it declares. SPDK may send the other kinds all the same.
    fn supports(&self, _: Kind) -> bool {
        true
    }
    fn open_channel(self: &Arc<Self>) -> Option<Self::Channel>;
    /// Starts a host's I/O. A read that came without a buffer has been given one.
    fn submit(channel: &Self::Channel, io: Io);
    /// For `driver_specific` in `bdev_get_bdevs`.
    fn info(&self) -> Value;
    /// A second entry there, with its key.
    fn more_info(&self) -> Option<(&str, Value)> {
        None
    }
    /// The calls that `save_config` lists for this bdev. It must not look bdevs up.
    fn config(&self) -> Vec<Value>;
    /// The bdev is unregistered and its channels are gone. It runs on the app thread.
    fn destruct(&self) -> impl Future<Output = ()>;
}

pub struct Properties<'a> {
    pub name: &'a str,
    pub uuid: [u8; 16],
    pub block_size: u32,
    pub blocks: u64,
    /// In blocks.
    pub optimal_write_size: u32,
}

struct Inner<B> {
    bdev: UnsafeCell<sys::spdk_bdev>,
    table: sys::spdk_bdev_fn_table,
    name: CString,
    registered: AtomicBool,
    backend: Arc<B>,
}

// SAFETY: SPDK guards the bdev, we change it on the app thread alone, and a backend is `Sync`.
unsafe impl<B: Backend> Send for Inner<B> {}
// SAFETY: as for `Send`.
unsafe impl<B: Backend> Sync for Inner<B> {}

/// A bdev of ours, for the app thread. SPDK may unregister it at any time; dropping this does not.
pub struct Vbdev<B: Backend>(Arc<Inner<B>>, PhantomData<*const ()>);

/// Another handle on the same bdev.
impl<B: Backend> Clone for Vbdev<B> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<B: Backend> fmt::Debug for Vbdev<B> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Vbdev").field(&self.0.name).finish()
    }
}

impl<B: Backend> Vbdev<B> {
    /// The bdev asks for no alignment, which would make SPDK split its I/O near 128 KiB, through
    /// the middle of a stripe.
    pub fn register(properties: &Properties<'_>, backend: Arc<B>) -> std::io::Result<Self> {
        let inner = Arc::new(Inner {
            bdev: UnsafeCell::default(),
            table: sys::spdk_bdev_fn_table {
                destruct: Some(destruct::<B>),
                submit_request: Some(submit::<B>),
                io_type_supported: Some(supports::<B>),
                get_io_channel: Some(get_channel),
                dump_info_json: Some(dump_info::<B>),
                write_config_json: Some(write_config::<B>),
                ..Default::default()
            },
            name: c_text(properties.name),
            registered: AtomicBool::new(true),
            backend,
        });
        // SPDK holds this reference until `unregistered` takes it back.
        let context = Arc::into_raw(inner.clone()).cast_mut().cast::<c_void>();
        let mut bdev = sys::spdk_bdev {
            ctxt: context,
            name: inner.name.as_ptr().cast_mut(),
            product_name: B::PRODUCT.as_ptr().cast_mut(),
            write_cache: B::WRITE_CACHE.into(),
            blocklen: properties.block_size,
            phys_blocklen: B::PHYSICAL_BLOCK,
            blockcnt: properties.blocks,
            // Not preferred_write_granularity, which nvmf shows to hosts as the atomic size.
            optimal_write_size: properties.optimal_write_size,
            module: Handle::of::<B::Module>().raw(),
            fn_table: &inner.table,
            ..Default::default()
        };
        bdev.uuid.u.raw = properties.uuid;
        const { assert!(align_of::<B::Channel>() <= align_of::<usize>()) };
        // SAFETY: nothing else has the bdev yet, and all that it points to lives in `inner`.
        unsafe {
            *inner.bdev.get() = bdev;
            sys::spdk_io_device_register(
                context,
                Some(create_channel::<B>),
                Some(destroy_channel::<B>),
                size_of::<B::Channel>() as u32,
                inner.name.as_ptr(),
            );
            check(sys::spdk_bdev_register(inner.bdev.get())).inspect_err(|_| {
                sys::spdk_io_device_unregister(context, None);
                Arc::decrement_strong_count(context.cast::<Inner<B>>());
            })?;
        }
        Ok(Self(inner, PhantomData))
    }

    pub fn backend(&self) -> &B {
        &self.0.backend
    }

    pub fn shared_backend(&self) -> Arc<B> {
        self.0.backend.clone()
    }

    /// False once every user has closed it.
    pub fn is_registered(&self) -> bool {
        self.0.registered.load(Ordering::Acquire)
    }

    /// A host sees it when it next asks, as it does after a change of size.
    pub fn set_optimal_write_size(&self, blocks: u32) {
        // SAFETY: the bdev lives as long as this, and the field is aligned. SPDK only reads it.
        let field =
            unsafe { AtomicU32::from_ptr(&raw mut (*self.0.bdev.get()).optimal_write_size) };
        field.store(blocks, Ordering::Relaxed);
    }

    /// Tells every user of the new size.
    pub fn resize(&self, blocks: u64) -> std::io::Result<()> {
        if !self.is_registered() {
            return Ok(());
        }
        // SAFETY: the bdev is registered.
        check(unsafe { sys::spdk_bdev_notify_blockcnt_change(self.0.bdev.get(), blocks) })
    }

    /// Takes a second name, which no other bdev can then have. [`Self::settle_name`] must follow.
    pub fn reserve_name(&self, name: &str) -> std::io::Result<()> {
        if !self.is_listed() {
            return Err(std::io::ErrorKind::NotFound.into());
        }
        // SAFETY: the bdev is registered, and a `Vbdev` stays on the app thread.
        unsafe { crate::bdev_name::add_alias(self.0.bdev.get(), name) }
    }

    /// Goes by a name that was reserved, or else gives it up. Its users keep it open.
    pub fn settle_name(&self, name: &str, takes_it: bool) {
        // SAFETY: as in `reserve_name`.
        unsafe {
            match (self.is_listed(), takes_it) {
                (true, true) => crate::bdev_name::promote_alias(self.0.bdev.get(), name),
                (true, false) => {
                    _ = crate::bdev_name::remove_alias(self.0.bdev.get(), &c_text(name))
                }
                (false, _) => {}
            }
        }
    }

    /// SPDK takes a bdev's names out of its tree some time before the bdev is destructed.
    fn is_listed(&self) -> bool {
        // SAFETY: the bdev lives as long as this, and is unregistered only from this thread.
        let status = unsafe { (*self.0.bdev.get()).internal.status };
        self.0.registered.load(Ordering::Acquire) && status == sys::SPDK_BDEV_STATUS_READY
    }

    /// Asks its users to close it. [`Backend::destruct`] follows when they have.
    pub fn unregister(&self) {
        if self.is_registered() {
            // SAFETY: the bdev is registered, and SPDK ignores a second request.
            unsafe { sys::spdk_bdev_unregister(self.0.bdev.get(), None, ptr::null_mut()) }
        }
    }
}

/// # Safety
/// `context` is that of a bdev of this backend that has not finished being destructed.
unsafe fn inner<'a, B>(context: *mut c_void) -> &'a Inner<B> {
    // SAFETY: SPDK's reference keeps it alive that long.
    unsafe { &*context.cast() }
}

/// The backend of a bdev, if it is one of `B`'s module, which has no other kind of backend.
///
/// # Safety
/// `bdev` is null, or stays open for as long as the result is used.
pub(crate) unsafe fn backend_of<'a, B: Backend>(bdev: *mut sys::spdk_bdev) -> Option<&'a B> {
    // SAFETY: as the caller promises, and `register` set both fields.
    unsafe {
        let is_ours = !bdev.is_null() && (*bdev).module == Handle::of::<B::Module>().raw();
        is_ours.then(|| &*inner::<B>((*bdev).ctxt).backend)
    }
}

/// Tells SPDK what [`Backend::takes_copies`] says now, by asking `takes_copies`.
///
/// # Safety
/// `bdev` is open.
pub(crate) unsafe fn refresh_copies(
    bdev: *mut sys::spdk_bdev,
    takes_copies: impl FnOnce() -> bool,
) {
    const COPY: u32 = 1 << sys::SPDK_BDEV_IO_TYPE_COPY;
    // Or of two threads, the one with the older answer might be the last.
    static TURN: Mutex<()> = Mutex::new(());
    let Some(offset) = sys::BDEV_SUPPORTED_OFFSET else { return };
    let _turn = TURN.lock();
    // SAFETY: the field is a `u32`, which SPDK only reads once the bdev is registered.
    let supported = unsafe { AtomicU32::from_ptr(bdev.byte_add(offset).cast()) };
    match takes_copies() {
        true => supported.fetch_or(COPY, Ordering::Release),
        false => supported.fetch_and(!COPY, Ordering::Release),
    };
}

unsafe extern "C" fn supports<B: Backend>(
    context: *mut c_void,
    kind: sys::spdk_bdev_io_type,
) -> bool {
    if kind == sys::SPDK_BDEV_IO_TYPE_COMPARE {
        return B::COMPARES;
    }
    // SAFETY: the bdev is registered, or being so.
    let backend = &unsafe { inner::<B>(context) }.backend;
    if kind == sys::SPDK_BDEV_IO_TYPE_COPY {
        return backend.takes_copies();
    }
    Kind::of(kind).is_some_and(|kind| backend.supports(kind))
}

unsafe extern "C" fn get_channel(context: *mut c_void) -> *mut sys::spdk_io_channel {
    // SAFETY: the context is registered as an I/O device.
    unsafe { sys::spdk_get_io_channel(context) }
}

unsafe extern "C" fn create_channel<B: Backend>(
    context: *mut c_void,
    storage: *mut c_void,
) -> c_int {
    // SAFETY: `storage` has the size that was registered, and is aligned like a pointer.
    unsafe {
        let Some(channel) = inner::<B>(context).backend.open_channel() else {
            return -libc::ENOMEM;
        };
        storage.cast::<B::Channel>().write(channel);
    }
    0
}

unsafe extern "C" fn destroy_channel<B: Backend>(_: *mut c_void, storage: *mut c_void) {
    // SAFETY: `create_channel` filled it, and SPDK frees it next.
    unsafe { storage.cast::<B::Channel>().drop_in_place() }
}

unsafe extern "C" fn submit<B: Backend>(
    channel: *mut sys::spdk_io_channel,
    io: *mut sys::spdk_bdev_io,
) {
    // SAFETY: the I/O is pending, and a read always has a first vector.
    unsafe {
        let blocks = &(*io).u.bdev;
        if u32::from((*io).type_) == sys::SPDK_BDEV_IO_TYPE_READ
            && (blocks.iovs.is_null() || (*blocks.iovs).iov_base.is_null())
        {
            let bytes = blocks.num_blocks * u64::from((*(*io).bdev).blocklen);
            sys::spdk_bdev_io_get_buf(io, Some(dispatch::<B>), bytes);
        } else {
            dispatch::<B>(channel, io, true);
        }
    }
}

#[inline]
unsafe extern "C" fn dispatch<B: Backend>(
    channel: *mut sys::spdk_io_channel,
    io: *mut sys::spdk_bdev_io,
    has_buffer: bool,
) {
    // SAFETY: the I/O is pending, on a channel that `create_channel` filled.
    unsafe {
        let io = Io(NonNull::new_unchecked(io));
        if has_buffer {
            // This is spdk_io_channel_get_ctx, which is inline in C.
            B::submit(&*channel.byte_add(sys::SPDK_IO_CHANNEL_STRUCT_SIZE as usize).cast(), io);
        } else {
            io.complete(Status::Failed);
        }
    }
}

unsafe extern "C" fn dump_info<B: Backend>(
    context: *mut c_void,
    writer: *mut sys::spdk_json_write_ctx,
) -> c_int {
    let name = B::Module::NAME.to_string_lossy();
    // SAFETY: the bdev is registered, and SPDK has opened an object.
    unsafe {
        let backend = &inner::<B>(context).backend;
        for (key, info) in [(&*name, backend.info())].into_iter().chain(backend.more_info()) {
            json::write(writer, Some(key), &info.to_string());
        }
    }
    0
}

unsafe extern "C" fn write_config<B: Backend>(
    bdev: *mut sys::spdk_bdev,
    writer: *mut sys::spdk_json_write_ctx,
) {
    // SAFETY: the bdev is registered, and SPDK has opened the array of calls.
    unsafe { json::write_each(writer, &inner::<B>((*bdev).ctxt).backend.config()) }
}

unsafe extern "C" fn destruct<B: Backend>(context: *mut c_void) -> c_int {
    /// Tells SPDK to wait for `spdk_bdev_destruct_done`.
    const ASYNC: c_int = 1;
    // SAFETY: SPDK destructs a bdev once, and calls back when the last channel is gone.
    unsafe {
        inner::<B>(context).registered.store(false, Ordering::Release);
        sys::spdk_io_device_unregister(context, Some(unregistered::<B>));
    }
    ASYNC
}

unsafe extern "C" fn unregistered<B: Backend>(context: *mut c_void) {
    // SAFETY: this is the reference that `register` gave to SPDK.
    let inner = unsafe { Arc::from_raw(context.cast_const().cast::<Inner<B>>()) };
    let caller = Thread::current();
    Thread::app().send(move || {
        task::spawn(async move {
            inner.backend.destruct().await;
            // SAFETY: `destruct` told SPDK to wait for this call.
            caller.send(move || unsafe { sys::spdk_bdev_destruct_done(inner.bdev.get(), 0) });
        });
    });
}
