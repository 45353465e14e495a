//! Functions that a thread calls again and again.

use std::ffi::{CStr, c_int, c_void};
use std::rc::Rc;
use std::time::Duration;

use crate::sys;

/// Polls on the thread that made it until it is dropped, which its own function may do.
pub struct Poller {
    raw: *mut sys::spdk_poller,
    _function: Rc<dyn Fn() -> bool>,
}

impl Poller {
    /// A `period` of zero polls on every turn. `function` returns whether it did any work.
    pub fn new<F: Fn() -> bool + 'static>(name: &CStr, period: Duration, function: F) -> Self {
        unsafe extern "C" fn poll<F: Fn() -> bool>(function: *mut c_void) -> c_int {
            let function = function.cast_const().cast::<F>();
            // SAFETY: the poller holds a reference until it is unregistered. This one keeps the
            // function alive if that happens during the call.
            let function = unsafe {
                Rc::increment_strong_count(function);
                Rc::from_raw(function)
            };
            c_int::from(function())
        }
        let function = Rc::new(function);
        let argument = Rc::as_ptr(&function).cast_mut().cast();
        let micros = period.as_micros() as u64;
        // SAFETY: SPDK copies the name, and `drop` unregisters before the function is freed.
        let raw = unsafe {
            sys::spdk_poller_register_named(Some(poll::<F>), argument, micros, name.as_ptr())
        };
        assert!(!raw.is_null(), "SPDK could not register the poller {name:?}");
        Self { raw, _function: function }
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        // SAFETY: a poller is not `Send`, so this is the thread that registered it.
        unsafe { sys::spdk_poller_unregister(&mut self.raw) }
    }
}
