//! Where a reactor's loop, its sockets and its messages are seen.
//!
//! SPDK has no callback for any of them. So this program defines the functions that its
//! libraries call. The loader finds them here first, and each passes the call on.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::LazyLock;

use spdk::activity;
use spdk::sys::{self, spdk_msg_fn, spdk_thread};

use super::bell;
use super::reactor::Reactor;

/// SPDK's own function of this name and type.
macro_rules! original {
    ($name:literal as $type:ty) => {{
        static ORIGINAL: LazyLock<$type> = LazyLock::new(|| {
            // SAFETY: that is its type in SPDK's headers, and null is `None`.
            let found = unsafe {
                let address = libc::dlsym(libc::RTLD_NEXT, $name.as_ptr());
                std::mem::transmute::<*mut c_void, Option<$type>>(address)
            };
            found.expect("this program is linked with SPDK's libraries")
        });
        *ORIGINAL
    }};
}

type Poll = unsafe extern "C" fn(*mut spdk_thread, u32, u64) -> c_int;
type SendMessage = unsafe extern "C" fn(*const spdk_thread, spdk_msg_fn, *mut c_void) -> c_int;
type CallEvent = unsafe extern "C" fn(*mut c_void);

thread_local! {
    static REACTOR: Reactor = Reactor::default();
}

/// # Safety
/// As for SPDK's function, which a reactor calls for each of its threads in turn.
#[unsafe(no_mangle)]
unsafe extern "C" fn spdk_thread_poll(thread: *mut spdk_thread, messages: u32, now: u64) -> c_int {
    let poll = original!(c"spdk_thread_poll" as Poll);
    // SAFETY: SPDK gets what the caller gave, and the thread lives until this returns.
    unsafe {
        let result = poll(thread, messages, now);
        // A reactor gives no time once it is stopping.
        let has_napped = now != 0
            && !bell::all().is_empty()
            && REACTOR.with(|it| it.after_poll(thread, now, result > 0, activity::take()));
        if has_napped {
            // The reactor takes the time from the thread, so this tells it. It counts the nap and
            // this poll as idle.
            poll(thread, messages, 0);
        }
        result
    }
}

/// # Safety
/// As for SPDK's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn spdk_thread_send_msg(
    thread: *const spdk_thread,
    function: spdk_msg_fn,
    context: *mut c_void,
) -> c_int {
    let send = original!(c"spdk_thread_send_msg" as SendMessage);
    // SAFETY: SPDK gets what the caller gave. The other call reads a thread-local variable.
    let (result, sender) = unsafe { (send(thread, function, context), sys::spdk_get_thread()) };
    if ptr::eq(thread, sender) {
        _ = REACTOR.try_with(Reactor::stay_awake);
    } else {
        bell::ring_all();
    }
    result
}

/// An event is a message to a reactor. It is how a thread gets to one.
///
/// # Safety
/// As for SPDK's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn spdk_event_call(event: *mut c_void) {
    let call = original!(c"spdk_event_call" as CallEvent);
    // SAFETY: SPDK gets what the caller gave.
    unsafe { call(event) };
    bell::ring_all();
}

/// # Safety
/// As for the C library's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_wait(
    set: c_int,
    events: *mut libc::epoll_event,
    room: c_int,
    timeout: c_int,
) -> c_int {
    if timeout == 0 {
        _ = REACTOR.try_with(|reactor| reactor.watch(set));
    }
    // SAFETY: with no mask of signals, this is the same call.
    unsafe { libc::epoll_pwait(set, events, room, timeout, ptr::null()) }
}
