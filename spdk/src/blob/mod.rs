//! SPDK's blobstore, as the keeper of which clusters belong to which blob. It is what SPDK's logical
//! volumes are made of. See `device` for what it is not asked to do.
//!
//! It stays on one thread. Its `async` calls go one at a time, and each is awaited to its end. The
//! others may come in between, but not for a blob that such a call is taking a snapshot of, resizing
//! or merging a snapshot into, nor for one that descends from it.

mod device;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::future::poll_fn;
use std::io::{Error, ErrorKind, Result};
use std::ops::Range;
use std::pin::Pin;
use std::ptr;
use std::rc::Rc;
use std::task::Poll;

use self::device::Device;
pub use self::device::{PAGE, Pages};
use crate::task::oneshot;
use crate::{c_text, check, sys};

pub type Id = sys::spdk_blob_id;
pub const NO_BLOB: Id = Id::MAX;
/// Names and values.
pub type Attributes<'a> = &'a [(&'a CStr, &'a [u8])];

type Raw = *mut sys::spdk_blob_store;
type Blob = *mut sys::spdk_blob;
type Open = RefCell<BTreeMap<Id, Blob>>;

/// A read takes one of these for each snapshot that it passes through.
const CHANNEL_REQUESTS: u32 = 4096;

/// An id is this, and the number of the blob's first metadata page.
const ID_BIT: Id = 1 << 32;

pub fn first_page(id: Id) -> u64 {
    id % ID_BIT
}

pub fn new_uuid() -> uuid::Uuid {
    let mut made = sys::spdk_uuid::default();
    // SAFETY: it fills the 16 bytes.
    unsafe {
        sys::spdk_uuid_generate(&mut made);
        uuid::Uuid::from_bytes(made.u.raw)
    }
}

unsafe extern "C" fn with<T>(sender: *mut c_void, value: T, code: c_int) {
    // SAFETY: this is the box that `call` leaked, and the blobstore calls back once.
    _ = unsafe { Box::from_raw(sender.cast::<oneshot::Sender<(T, c_int)>>()) }.send((value, code));
}

unsafe extern "C" fn plain(sender: *mut c_void, code: c_int) {
    // SAFETY: as in `with`.
    unsafe { with(sender, (), code) }
}

/// Keeps each blob open as the load meets it. Otherwise the load would read a snapshot again for
/// every blob that descends from it.
unsafe extern "C" fn on_found(open: *mut c_void, blob: Blob, _: c_int) {
    unsafe extern "C" fn opened(open: *mut c_void, blob: Blob, code: c_int) {
        if code == 0 {
            // SAFETY: the context is the load's table, and the blob is open.
            unsafe {
                (*open.cast::<Open>()).borrow_mut().insert(sys::spdk_blob_get_id(blob), blob)
            };
        }
    }
    // SAFETY: the blob is open, so another open of it ends at once. No call gives its blobstore, which
    // is its first field. That is believed only if SPDK knows the address as an I/O device.
    unsafe {
        let (id, store) = (sys::spdk_blob_get_id(blob), blob.cast::<Raw>().read());
        (*open.cast::<Open>()).borrow_mut().insert(id, ptr::null_mut());
        let channel = sys::spdk_get_io_channel(store.cast());
        if !channel.is_null() {
            sys::spdk_put_io_channel(channel);
            sys::spdk_bs_open_blob(store, id, Some(opened), open);
        }
    }
}

/// The result points to `attributes`, and to `names`, which it fills.
fn attribute_options(
    attributes: &Attributes<'_>,
    names: &mut Vec<*mut c_char>,
) -> sys::spdk_blob_xattr_opts {
    unsafe extern "C" fn get(
        all: *mut c_void,
        name: *const c_char,
        value: *mut *const c_void,
        len: *mut usize,
    ) {
        // SAFETY: the context is the attributes, and the others are the blobstore's to pass.
        unsafe {
            let found =
                (*all.cast::<Attributes<'_>>()).iter().find(|it| it.0 == CStr::from_ptr(name));
            let bytes = found.map_or(&[][..], |it| it.1);
            (*value, *len) = (bytes.as_ptr().cast(), bytes.len());
        }
    }
    names.extend(attributes.iter().map(|it| it.0.as_ptr().cast_mut()));
    let ctx = ptr::from_ref(attributes).cast_mut().cast();
    sys::spdk_blob_xattr_opts {
        count: names.len(),
        names: names.as_mut_ptr(),
        ctx,
        get_value: Some(get),
    }
}

/// A loaded blobstore, with all its blobs open. An [`Id`] that it does not have is a panic.
pub struct Blobstore<P> {
    pub pages: Rc<P>,
    device: Rc<Device>,
    raw: Cell<Raw>,
    channel: Cell<*mut sys::spdk_io_channel>,
    open: Open,
}

impl<P: Pages> Blobstore<P> {
    /// Loads it as after a crash, so that it needs no clean end. `data_start` is in bytes.
    pub async fn load(pages: Rc<P>, block_size: u32, bytes: u64, data_start: u64) -> Result<Self> {
        let (raw, channel, open) = Default::default();
        let this =
            Self { pages, device: Device::new(block_size, bytes, data_start), raw, channel, open };
        let mut options = sys::spdk_bs_opts::default();
        // SAFETY: the size is that of `options`, which the load copies. The table outlives the load.
        unsafe {
            sys::spdk_bs_opts_init(&mut options, size_of_val(&options));
            (options.force_recover, options.max_channel_ops) = (1, CHANNEL_REQUESTS);
            options.iter_cb_fn = Some(on_found);
            options.iter_cb_arg = (&raw const this.open).cast_mut().cast();
            let load =
                |to| sys::spdk_bs_load(this.device.lend(), &mut options, Some(with::<Raw>), to);
            this.raw.set(this.call(load).await?);
            this.channel.set(sys::spdk_bs_alloc_io_channel(this.raw.get()));
        }
        assert!(!this.channel.get().is_null(), "the blobstore has this thread's channel already");
        for id in this.ids() {
            if this.open.borrow()[&id].is_null() {
                this.open_blob(id).await?;
            }
        }
        Ok(this)
    }

    /// Nothing else may be called afterwards.
    pub async fn unload(&self) {
        // SAFETY: each is given up once.
        unsafe {
            for blob in self.open.take().into_values() {
                _ = self.call::<()>(|to| sys::spdk_blob_close(blob, Some(plain), to)).await;
            }
            sys::spdk_bs_free_io_channel(self.channel.take());
            let raw = self.raw();
            self.raw.take();
            _ = self.call::<()>(|to| sys::spdk_bs_unload(raw, Some(plain), to)).await;
        }
    }

    /// Starts a call, and serves the device until that ends. `start` passes its argument on as the
    /// context of [`with`] or [`plain`].
    async fn call<T>(&self, start: impl FnOnce(*mut c_void)) -> Result<T> {
        let (sender, mut ended) = oneshot::channel::<(T, c_int)>();
        start(Box::into_raw(Box::new(sender)).cast());
        loop {
            let next = poll_fn(|context| {
                if let Some(request) = self.device.queue.borrow_mut().pop_front() {
                    return Poll::Ready(Ok(request));
                }
                self.device.waker.set(Some(context.waker().clone()));
                Pin::new(&mut ended).poll(context).map(Err)
            });
            let next = next.await;
            self.device.waker.take();
            match next {
                // Each load would tell of a recovery, and of every blob.
                Ok(request) => request.serve(&*self.pages, self.raw.get().is_null()).await,
                Err(end) => {
                    let (value, code) = end.expect("the blobstore calls back");
                    return check(code).map(|()| value);
                }
            }
        }
    }

    fn raw(&self) -> Raw {
        assert!(!self.raw.get().is_null(), "the blobstore is unloaded");
        self.raw.get()
    }

    fn blob(&self, id: Id) -> Blob {
        self.open.borrow()[&id]
    }

    async fn open_blob(&self, id: Id) -> Result<Id> {
        // SAFETY: the blobstore is loaded.
        let open = |to| unsafe { sys::spdk_bs_open_blob(self.raw(), id, Some(with::<Blob>), to) };
        let blob = self.call(open).await?;
        self.open.borrow_mut().insert(id, blob);
        Ok(id)
    }

    /// How many of these metadata pages begin a blob that the load could not open.
    pub async fn count_damaged(&self, pages: Vec<u64>) -> usize {
        let mut damaged = 0;
        for id in pages.into_iter().map(|page| ID_BIT | page) {
            if !self.open.borrow().contains_key(&id) {
                let error = self.open_blob(id).await.err();
                damaged += usize::from(error.is_some_and(|it| it.kind() != ErrorKind::NotFound));
            }
        }
        damaged
    }

    pub fn ids(&self) -> Vec<Id> {
        self.open.borrow().keys().copied().collect()
    }

    /// The clusters for data: all, and those that are free.
    pub fn space(&self) -> (u64, u64) {
        let raw = self.raw();
        // SAFETY: the blobstore is loaded.
        unsafe {
            (sys::spdk_bs_total_data_cluster_count(raw), sys::spdk_bs_free_cluster_count(raw))
        }
    }

    pub async fn grow(&self, bytes: u64) -> Result<()> {
        self.device.resize(bytes);
        // SAFETY: the blobstore is loaded.
        self.call(|to| unsafe { sys::spdk_bs_grow_live(self.raw(), Some(plain), to) }).await
    }

    /// The blob that its user keeps its own facts in.
    pub async fn super_blob(&self) -> Option<Id> {
        // SAFETY: the blobstore is loaded.
        let id =
            self.call(|to| unsafe { sys::spdk_bs_get_super(self.raw(), Some(with::<Id>), to) });
        id.await.ok().filter(|id| self.open.borrow().contains_key(id))
    }

    pub async fn set_super_blob(&self, id: Id) -> Result<()> {
        // SAFETY: the blobstore is loaded.
        self.call(|to| unsafe { sys::spdk_bs_set_super(self.raw(), id, Some(plain), to) }).await
    }

    /// A thin one.
    pub async fn create(&self, clusters: u64, attributes: Attributes<'_>) -> Result<Id> {
        let (mut options, mut names) = (sys::spdk_blob_opts::default(), Vec::new());
        // SAFETY: the size is that of `options`, which lasts as long as the call, with the names.
        let id = unsafe {
            sys::spdk_blob_opts_init(&mut options, size_of_val(&options));
            (options.thin_provision, options.num_clusters) = (true, clusters);
            options.xattrs = attribute_options(&attributes, &mut names);
            self.call(|to| sys::spdk_bs_create_blob_ext(self.raw(), &options, Some(with::<Id>), to))
                .await?
        };
        self.open_blob(id).await
    }

    /// A snapshot of a blob that can be written, or a clone of a snapshot.
    pub async fn derive(&self, from: Id, attributes: Attributes<'_>) -> Result<Id> {
        let mut names = Vec::new();
        let options = attribute_options(&attributes, &mut names);
        let start = match self.is_read_only(from) {
            true => sys::spdk_bs_create_clone,
            false => sys::spdk_bs_create_snapshot,
        };
        // SAFETY: the options last as long as the call.
        let id = self.call(|to| unsafe { start(self.raw(), from, &options, Some(with::<Id>), to) });
        self.open_blob(id.await?).await
    }

    /// A snapshot may have one child at most, which takes over its clusters.
    pub async fn delete(&self, id: Id) -> Result<()> {
        let blob = self.blob(id);
        self.open.borrow_mut().remove(&id);
        // SAFETY: the blob was open, and is closed once.
        unsafe {
            self.call::<()>(|to| sys::spdk_blob_close(blob, Some(plain), to)).await?;
            self.call(|to| sys::spdk_bs_delete_blob(self.raw(), id, Some(plain), to)).await
        }
    }

    pub async fn resize(&self, id: Id, clusters: u64) -> Result<()> {
        // SAFETY: the blob is open.
        let resize =
            |to| unsafe { sys::spdk_blob_resize(self.blob(id), clusters, Some(plain), to) };
        self.call::<()>(resize).await?;
        self.sync(id).await
    }

    /// Writes the blob's changed attributes to the pages.
    pub async fn sync(&self, id: Id) -> Result<()> {
        // SAFETY: the blob is open.
        self.call(|to| unsafe { sys::spdk_blob_sync_md(self.blob(id), Some(plain), to) }).await
    }

    pub fn attribute(&self, id: Id, name: &str) -> Option<Vec<u8>> {
        let (name, mut value, mut len) = (c_text(name), ptr::null(), 0);
        // SAFETY: the blob is open, and keeps the value until it is changed.
        unsafe {
            check(sys::spdk_blob_get_xattr_value(
                self.blob(id),
                name.as_ptr(),
                &mut value,
                &mut len,
            ))
            .ok()?;
            Some(std::slice::from_raw_parts(value.cast::<u8>(), len).to_vec())
        }
    }

    /// `None` removes it.
    pub fn set_attribute(&self, id: Id, name: &str, value: Option<&[u8]>) -> Result<()> {
        let (blob, name) = (self.blob(id), c_text(name));
        let len = u16::try_from(value.map_or(0, <[u8]>::len)).map_err(Error::other)?;
        // SAFETY: the blob is open, and copies both.
        check(unsafe {
            match value {
                Some(it) => sys::spdk_blob_set_xattr(blob, name.as_ptr(), it.as_ptr().cast(), len),
                None => sys::spdk_blob_remove_xattr(blob, name.as_ptr()),
            }
        })
    }

    pub fn is_read_only(&self, id: Id) -> bool {
        // SAFETY: the blob is open.
        unsafe { sys::spdk_blob_is_read_only(self.blob(id)) }
    }

    /// Its size, and how many of those clusters are its own.
    pub fn clusters(&self, id: Id) -> (u64, u64) {
        let blob = self.blob(id);
        // SAFETY: the blob is open.
        unsafe {
            (sys::spdk_blob_get_num_clusters(blob), sys::spdk_blob_get_num_allocated_clusters(blob))
        }
    }

    /// The snapshot that it reads where it has no cluster of its own.
    pub fn parent(&self, id: Id) -> Option<Id> {
        // SAFETY: the blobstore is loaded.
        Some(unsafe { sys::spdk_blob_get_parent_snapshot(self.raw(), id) })
            .filter(|&it| it != NO_BLOB)
    }

    /// In blocks.
    fn cluster_size(&self) -> u64 {
        // SAFETY: the blobstore is loaded.
        unsafe { sys::spdk_bs_get_cluster_size(self.raw()) / self.device.block_size }
    }

    /// The device's cluster that a read of this one would go to. `None` where it reads as zeros.
    pub fn locate(&self, id: Id, cluster: u64) -> Option<u64> {
        unsafe extern "C" fn ended(result: *mut c_void, code: c_int) {
            // SAFETY: the context is the local below.
            unsafe { result.cast::<Option<c_int>>().write(Some(code)) }
        }
        if cluster >= self.clusters(id).0 {
            return None;
        }
        let (blocks, mut memory, mut result) = (self.cluster_size(), [0u8; PAGE], None::<c_int>);
        let (to, context) = (memory.as_mut_ptr().cast(), (&raw mut result).cast());
        self.device.last_read.take();
        // SAFETY: the device answers a read of data at once. If the blobstore held it back, the
        // assertion would end the process before the locals were used.
        unsafe {
            sys::spdk_blob_io_read(
                self.blob(id),
                self.channel.get(),
                to,
                cluster * blocks,
                1,
                Some(ended),
                context,
            );
        }
        assert_eq!(result, Some(0), "a blob is not located while it is frozen");
        self.device.last_read.take().map(|byte| byte / self.device.block_size / blocks)
    }

    /// Gives the blob a cluster of its own there. The caller fills it.
    pub async fn allocate(&self, id: Id, cluster: u64) -> Result<()> {
        let (blob, channel, at) =
            (self.blob(id), self.channel.get(), cluster * self.cluster_size());
        // SAFETY: the blob is open.
        self.call(|to| unsafe {
            sys::spdk_blob_io_write_zeroes(blob, channel, at, 1, Some(plain), to)
        })
        .await
    }

    /// Frees that cluster, unless the blob has a parent.
    pub async fn release(&self, id: Id, cluster: u64) -> Result<()> {
        let (blob, channel, size) = (self.blob(id), self.channel.get(), self.cluster_size());
        // SAFETY: the blob is open.
        self.call(|to| unsafe {
            sys::spdk_blob_io_unmap(blob, channel, cluster * size, size, Some(plain), to)
        })
        .await
    }

    /// The bytes of data that it has unmapped since the last call.
    pub fn take_unmapped(&self) -> Vec<Range<u64>> {
        self.device.unmapped.take()
    }
}
