//! Registering a bdev module.

use std::ffi::{CStr, c_int};
use std::ptr::NonNull;

use serde_json::Value;

use crate::io::Io;
use crate::{json, rust_text, sys, task};

/// A bdev module. Everything here runs on the app thread.
pub trait Module: 'static {
    const NAME: &CStr;

    /// A bdev has appeared. `bdev_wait_for_examine`, and the RPCs that make aio and NVMe bdevs,
    /// return only when this has ended.
    fn examine(bdev: String) -> impl Future<Output = ()>;
    /// The calls that `save_config` lists before those of any bdev.
    fn config() -> Vec<Value>;
    /// The application is stopping. SPDK unregisters bdevs, from the top, when this has ended.
    fn begin_shutdown() -> impl Future<Output = ()>;
    /// Every bdev is gone.
    fn end_shutdown() -> impl Future<Output = ()>;
}

/// A registered module.
#[derive(Clone, Copy)]
pub struct Handle(NonNull<sys::spdk_bdev_module>);

impl Handle {
    pub fn of<M: Module>() -> Self {
        // SAFETY: the name is a C string.
        let module = unsafe { sys::spdk_bdev_module_list_find(M::NAME.as_ptr()) };
        Self(NonNull::new(module).expect("the module is registered"))
    }

    pub(crate) fn raw(self) -> *mut sys::spdk_bdev_module {
        self.0.as_ptr()
    }
}

/// Call it from a constructor. Returns false, and does nothing, if the process already has a
/// module of that name, as when it is both linked in and preloaded.
pub fn register<M: Module>() -> bool {
    extern "C" fn init() -> c_int {
        0
    }
    extern "C" fn context_size() -> c_int {
        Io::CONTEXT_SIZE as c_int
    }
    unsafe extern "C" fn examine<M: Module>(bdev: *mut sys::spdk_bdev) {
        // SAFETY: the bdev is registered.
        let name = unsafe { rust_text(sys::spdk_bdev_get_name(bdev)) };
        task::spawn(async {
            M::examine(name).await;
            // SAFETY: it ends the examination that SPDK began by calling us.
            unsafe { sys::spdk_bdev_module_examine_done(Handle::of::<M>().raw()) }
        });
    }
    unsafe extern "C" fn config<M: Module>(writer: *mut sys::spdk_json_write_ctx) -> c_int {
        // SAFETY: SPDK has opened the array of calls.
        unsafe { json::write_each(writer, &M::config()) };
        0
    }
    extern "C" fn begin_shutdown<M: Module>() {
        task::spawn(async {
            M::begin_shutdown().await;
            // SAFETY: `async_fini_start` makes SPDK wait for this call.
            unsafe { sys::spdk_bdev_module_fini_start_done() }
        });
    }
    extern "C" fn end_shutdown<M: Module>() {
        task::spawn(async {
            M::end_shutdown().await;
            // SAFETY: `async_fini` makes SPDK wait for this call.
            unsafe { sys::spdk_bdev_module_fini_done() }
        });
    }

    let module = sys::spdk_bdev_module {
        name: M::NAME.as_ptr(),
        module_init: Some(init),
        get_ctx_size: Some(context_size),
        examine_disk: Some(examine::<M>),
        config_json: Some(config::<M>),
        fini_start: Some(begin_shutdown::<M>),
        async_fini_start: true,
        module_fini: Some(end_shutdown::<M>),
        async_fini: true,
        ..Default::default()
    };
    // SAFETY: constructors run one at a time, and the module is leaked, so it lives for ever.
    unsafe {
        let new = sys::spdk_bdev_module_list_find(module.name).is_null();
        if new {
            sys::spdk_bdev_module_list_add(Box::into_raw(Box::new(module)));
        }
        new
    }
}
