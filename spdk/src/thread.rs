//! SPDK threads: lightweight, each polled by one reactor at a time.

use std::ffi::c_void;
use std::ptr::NonNull;
use std::sync::OnceLock;

use crate::{c_text, sys};

/// A handle that any thread may hold. Its holder must know that the thread has not exited.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Thread(NonNull<sys::spdk_thread>);

// SAFETY: the handle is only compared and sent messages, which SPDK allows from anywhere.
unsafe impl Send for Thread {}
// SAFETY: as for `Send`.
unsafe impl Sync for Thread {}

impl Thread {
    pub fn current() -> Self {
        // SAFETY: it only reads a thread-local variable.
        Self(NonNull::new(unsafe { sys::spdk_get_thread() }).expect("on an SPDK thread"))
    }

    /// The thread that runs RPCs and registers bdevs.
    pub fn app() -> Self {
        // SAFETY: it only reads a global variable.
        Self(NonNull::new(unsafe { sys::spdk_thread_get_app_thread() }).expect("SPDK has started"))
    }

    /// A new thread that stays on the reactor of `core`.
    pub fn create(name: &str, core: u32) -> Option<Self> {
        // SAFETY: SPDK copies the set and the name.
        NonNull::new(unsafe { sys::spdk_thread_create(c_text(name).as_ptr(), &only(core)) })
            .map(Self)
    }

    /// Moves the thread, with its pollers and channels, to the reactor of `core`.
    pub fn move_to(self, core: u32) {
        self.send(move || {
            // SAFETY: it applies to the calling thread, and SPDK copies the set.
            unsafe { sys::spdk_thread_set_cpumask(&mut only(core)) };
        });
    }

    /// Runs `work` on this thread, later. It allocates, so it is not for every I/O.
    pub fn send<F: FnOnce() + Send + 'static>(self, work: F) {
        unsafe extern "C" fn run<F: FnOnce()>(work: *mut c_void) {
            // SAFETY: `send` boxed an `F`, and a message is delivered once.
            unsafe { Box::from_raw(work.cast::<F>())() }
        }
        let work = Box::into_raw(Box::new(work));
        // SAFETY: the thread lives, and `run` takes the box back.
        unsafe { sys::spdk_thread_send_msg(self.0.as_ptr(), Some(run::<F>), work.cast()) };
    }

    /// Ends the thread once its pollers and channels are gone. Nothing may be sent to it after.
    pub fn exit(self) {
        self.send(|| {
            // SAFETY: a thread may ask for its own exit.
            unsafe { sys::spdk_thread_exit(sys::spdk_get_thread()) };
        });
    }
}

fn only(core: u32) -> sys::spdk_cpuset {
    let mut set = sys::spdk_cpuset::default();
    // SAFETY: it only sets a bit, and a reactor's core is in range.
    unsafe { sys::spdk_cpuset_set_cpu(&mut set, core, true) };
    set
}

/// The core that the caller runs on, if it is one of SPDK's.
pub fn current_core() -> Option<u32> {
    // SAFETY: it only reads a thread-local variable.
    Some(unsafe { sys::spdk_env_get_current_core() }).filter(|&core| core != u32::MAX)
}

/// The cores that have a reactor.
pub fn cores() -> Vec<u32> {
    let valid = |core: u32| (core != u32::MAX).then_some(core);
    // SAFETY: both only read the environment's core mask.
    unsafe {
        std::iter::successors(valid(sys::spdk_env_get_first_core()), |&core| {
            valid(sys::spdk_env_get_next_core(core))
        })
        .collect()
    }
}

/// A static value that only the app thread can reach, so it may hold `Rc` and cells.
pub struct AppLocal<T>(OnceLock<T>);

// SAFETY: `get_or_init` gives the value to the app thread alone, and a static is never dropped.
unsafe impl<T> Sync for AppLocal<T> {}

impl<T> AppLocal<T> {
    #[expect(clippy::new_without_default, reason = "it is only of use in a static")]
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// The value, which `init` makes on first use. Panics on any thread but the app thread.
    pub fn get_or_init(&'static self, init: impl FnOnce() -> T) -> &'static T {
        assert!(Thread::current() == Thread::app(), "this state belongs to the app thread");
        self.0.get_or_init(init)
    }

    /// As [`Self::get_or_init`], starting from the default value.
    pub fn get(&'static self) -> &'static T
    where
        T: Default,
    {
        self.get_or_init(T::default)
    }
}
