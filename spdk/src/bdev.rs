//! Other modules' bdevs: looking them up, opening and claiming them. For the app thread.

use std::ffi::{CString, c_void};
use std::ptr::{self, NonNull};

use serde_json::Value;

use crate::module::Handle;
use crate::thread::Thread;
use crate::{check, json, rust_text, sys};

/// A snapshot of a bdev's properties.
#[derive(Clone)]
pub struct Info {
    /// Its own name, also if it was found by an alias.
    pub name: String,
    pub module: String,
    pub block_size: u32,
    pub bytes: u64,
    /// Bytes that a write must be a multiple of.
    pub write_unit: u64,
    pub metadata_size: u32,
    pub zoned: bool,
    pub write_cache: bool,
    pub can_write: bool,
    pub can_flush: bool,
    pub can_unmap: bool,
    /// The module that has claimed it.
    pub owner: Option<String>,
}

fn look_up(name: &str) -> Option<NonNull<sys::spdk_bdev>> {
    let name = CString::new(name).ok()?;
    // SAFETY: the name is a C string.
    NonNull::new(unsafe { sys::spdk_bdev_get_by_name(name.as_ptr()) })
}

/// # Safety
/// `bdev` is registered, and this is the app thread, where claims are made.
unsafe fn owner(bdev: *mut sys::spdk_bdev) -> Option<String> {
    // SAFETY: the claim's type says which half of the union is in use. SPDK has no call for this.
    unsafe {
        let module = match (*bdev).internal.claim_type {
            sys::SPDK_BDEV_CLAIM_NONE => return None,
            sys::SPDK_BDEV_CLAIM_EXCL_WRITE => (*bdev).internal.claim.v1.module,
            _ => (*bdev).internal.claim.v2.claims.tqh_first.as_ref()?.module,
        };
        Some(rust_text(module.as_ref()?.name))
    }
}

/// The bdev with this name or alias.
pub fn find(name: &str) -> Option<Info> {
    let bdev = look_up(name)?.as_ptr();
    // SAFETY: bdevs are unregistered on this thread, so it stays for the length of the call.
    unsafe {
        let block_size = sys::spdk_bdev_get_block_size(bdev);
        let can = |kind| sys::spdk_bdev_io_type_supported(bdev, kind);
        Some(Info {
            name: rust_text(sys::spdk_bdev_get_name(bdev)),
            module: rust_text(sys::spdk_bdev_get_module_name(bdev)),
            block_size,
            bytes: sys::spdk_bdev_get_num_blocks(bdev).saturating_mul(block_size.into()),
            write_unit: u64::from(sys::spdk_bdev_get_write_unit_size(bdev)) * u64::from(block_size),
            metadata_size: sys::spdk_bdev_get_md_size(bdev),
            zoned: sys::spdk_bdev_is_zoned(bdev),
            write_cache: sys::spdk_bdev_has_write_cache(bdev),
            can_write: can(sys::SPDK_BDEV_IO_TYPE_WRITE),
            can_flush: can(sys::SPDK_BDEV_IO_TYPE_FLUSH),
            can_unmap: can(sys::SPDK_BDEV_IO_TYPE_UNMAP),
            owner: owner(bdev),
        })
    }
}

/// What the addresses of a bdev's buffers must be multiples of, by its own account.
pub fn buffer_alignment(name: &str) -> usize {
    // SAFETY: the bdev stays for the length of the call.
    look_up(name).map_or(1, |bdev| unsafe { sys::spdk_bdev_get_buf_align(bdev.as_ptr()) })
}

/// What a bdev says that it writes whole or not at all. For NVMe, SPDK keeps this within AWUPF.
pub fn physical_block_size(name: &str) -> u32 {
    // SAFETY: the bdev stays for the length of the call.
    look_up(name).map_or(0, |bdev| unsafe { sys::spdk_bdev_get_physical_block_size(bdev.as_ptr()) })
}

/// Has SPDK cut a bdev's long reads and writes at multiples of `bytes`. For a bdev that needs
/// aligned buffers it would cut after 263 sectors, whatever the sectors of the drive below.
pub fn cut_at_multiples_of(name: &str, bytes: u32) {
    let Some(bdev) = look_up(name).map(NonNull::as_ptr) else { return };
    // SAFETY: the bdev stays for the length of the call. The field is for modules to set, and a
    // thread that reads it meanwhile cuts by one valid limit or the other.
    unsafe {
        let (unit, most) = ((bytes / (*bdev).blocklen).max(1), (*bdev).max_rw_size);
        if most > unit {
            (&raw mut (*bdev).max_rw_size).write_volatile(most - most % unit);
        }
    }
}

/// What `bdev_get_bdevs` shows as `driver_specific`.
pub fn driver_info(name: &str) -> Value {
    let Some(bdev) = look_up(name) else { return Value::Null };
    // SAFETY: the bdev stays for the length of the call, and writes named values.
    let text = json::capture(|writer| unsafe {
        sys::spdk_json_write_object_begin(writer);
        sys::spdk_bdev_dump_info_json(bdev.as_ptr(), writer);
        sys::spdk_json_write_object_end(writer);
    });
    serde_json::from_slice(&text).unwrap_or_default()
}

/// Whether the NVMe bdev module sends flushes to its drives, rather than only completing them.
pub fn nvme_sends_flushes() -> bool {
    type GetOptions = unsafe extern "C" fn(*mut sys::spdk_bdev_nvme_opts, usize);
    let mut options = sys::spdk_bdev_nvme_opts::default();
    // SAFETY: that is the function's type. It is looked up because an application need not have
    // the NVMe module, and linking it would add it.
    unsafe {
        let function = libc::dlsym(libc::RTLD_DEFAULT, c"spdk_bdev_nvme_get_opts".as_ptr());
        if let Some(get) = std::mem::transmute::<*mut c_void, Option<GetOptions>>(function) {
            get(&mut options, size_of_val(&options));
        }
    }
    options.enable_flush
}

/// What can happen to an open bdev.
#[derive(Clone, Copy)]
pub enum Event {
    /// It is being hot-removed, which ends once every descriptor is dropped.
    Removed,
    Resized,
}

/// An open bdev. Any thread may use it and drop it.
pub struct Descriptor {
    raw: NonNull<sys::spdk_bdev_desc>,
    opener: Thread,
}

// SAFETY: SPDK lets any thread submit through a descriptor, and `drop` closes it on the thread
// that opened it.
unsafe impl Send for Descriptor {}
// SAFETY: as for `Send`.
unsafe impl Sync for Descriptor {}

impl Descriptor {
    /// Opens for reading. `on_event` is called on this thread, with the bdev's name.
    pub fn open(name: &str, on_event: fn(&str, Event)) -> std::io::Result<Self> {
        Self::open_as(name, false, on_event)
    }

    /// The same, for writing too if `writes`. It is refused if a module has claimed the bdev.
    pub fn open_as(name: &str, writes: bool, on_event: fn(&str, Event)) -> std::io::Result<Self> {
        unsafe extern "C" fn notify(
            kind: sys::spdk_bdev_event_type,
            bdev: *mut sys::spdk_bdev,
            on_event: *mut c_void,
        ) {
            let event = match kind {
                sys::SPDK_BDEV_EVENT_REMOVE => Event::Removed,
                sys::SPDK_BDEV_EVENT_RESIZE => Event::Resized,
                _ => return,
            };
            // SAFETY: the context is the function given to `open`, and the bdev is open.
            unsafe {
                let on_event = std::mem::transmute::<*mut c_void, fn(&str, Event)>(on_event);
                on_event(&rust_text(sys::spdk_bdev_get_name(bdev)), event);
            }
        }
        let name = CString::new(name)?;
        let mut raw = ptr::null_mut();
        let context = on_event as *mut c_void;
        // SAFETY: the name is a C string, and the context is a function, which lives for ever.
        check(unsafe {
            sys::spdk_bdev_open_ext(name.as_ptr(), writes, Some(notify), context, &mut raw)
        })?;
        Ok(Self { raw: NonNull::new(raw).expect("it opened"), opener: Thread::current() })
    }

    /// Makes this the bdev's only writer until it is dropped.
    pub fn claim(&self, module: Handle) -> std::io::Result<()> {
        self.claim_as(sys::SPDK_BDEV_CLAIM_READ_MANY_WRITE_ONE, module)
    }

    /// Keeps every writer out until this is dropped. Others may do the same.
    pub fn shut_out_writers(&self, module: Handle) -> std::io::Result<()> {
        self.claim_as(sys::SPDK_BDEV_CLAIM_READ_MANY_WRITE_NONE, module)
    }

    fn claim_as(&self, kind: sys::spdk_bdev_claim_type, module: Handle) -> std::io::Result<()> {
        // SAFETY: the descriptor is open, the module registered, and null is the default options.
        check(unsafe {
            sys::spdk_bdev_module_claim_bdev_desc(self.raw(), kind, ptr::null_mut(), module.raw())
        })
    }

    /// The bdev's own name, and its size in bytes, as they are now. For the app thread.
    pub fn name_and_size(&self) -> (String, u64) {
        // SAFETY: an open bdev stays.
        unsafe {
            let bdev = sys::spdk_bdev_desc_get_bdev(self.raw());
            (rust_text((*bdev).name), (*bdev).blockcnt * u64::from((*bdev).blocklen))
        }
    }

    pub(crate) fn raw(&self) -> *mut sys::spdk_bdev_desc {
        self.raw.as_ptr()
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        if Thread::current() == self.opener {
            // SAFETY: this is the opening thread. Channels hold the descriptor, so none is left.
            unsafe { sys::spdk_bdev_close(self.raw()) }
        } else {
            let moved = Self { raw: self.raw, opener: self.opener };
            self.opener.send(move || drop(moved));
        }
    }
}
