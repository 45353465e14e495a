//! The SPDK application: its start, its signals and its stop.
//!
//! A signal only sets a flag. The thread that makes the RPCs stops SPDK, between two of them, so no
//! attach or creation is in flight when the subsystems come down.

use std::ffi::{CString, c_int, c_void};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Result, bail};
use spdk::sys;

use super::{MIB, display};

pub struct Settings<'a> {
    pub socket: &'a Path,
    pub cores: &'a [usize],
    /// Bytes.
    pub memory: u64,
    pub huge_pages: bool,
    /// The JSON configuration that SPDK applies as it starts.
    pub boot: serde_json::Value,
}

/// Its lowest bit is set to stop, and the others count calls of [`wake`]. It is a futex, which a
/// signal's handler may wake.
static SIGNALS: AtomicU32 = AtomicU32::new(0);

/// Whether a signal has asked the target to stop.
pub fn stopping() -> bool {
    SIGNALS.load(Ordering::Relaxed) & 1 != 0
}

pub fn wakes() -> u32 {
    SIGNALS.load(Ordering::Acquire)
}

/// Ends every [`pause`].
pub fn wake() {
    SIGNALS.fetch_add(2, Ordering::Release);
    wake_the_futex();
}

fn wake_the_futex() {
    // SAFETY: the word is a static. The call cannot fail, so it leaves errno alone.
    unsafe { libc::syscall(libc::SYS_futex, &SIGNALS, libc::FUTEX_WAKE, c_int::MAX) };
}

/// Sleeps, but not past a signal to stop, nor once [`wakes`] is no longer `seen`.
pub fn pause(seen: u32, time: Duration) {
    let end = Instant::now() + time;
    while !stopping()
        && wakes() == seen
        && let Some(left) = end.checked_duration_since(Instant::now())
    {
        let left =
            libc::timespec { tv_sec: left.as_secs() as _, tv_nsec: left.subsec_nanos() as _ };
        // SAFETY: the word is a static, and the time outlives the call.
        unsafe { libc::syscall(libc::SYS_futex, &SIGNALS, libc::FUTEX_WAIT, seen, &left) };
    }
}

fn catch_signals() {
    extern "C" fn stop(_: c_int) {
        SIGNALS.fetch_or(1, Ordering::Relaxed);
        wake_the_futex();
    }
    let stop = stop as extern "C" fn(c_int) as libc::sighandler_t;
    // SAFETY: the handler only stores to an atomic, and makes a system call.
    unsafe {
        libc::signal(libc::SIGINT, stop);
        libc::signal(libc::SIGTERM, stop);
        // Under nohup, a hang-up stays ignored.
        if libc::signal(libc::SIGHUP, stop) == libc::SIG_IGN {
            libc::signal(libc::SIGHUP, libc::SIG_IGN);
        }
    }
}

/// Starts printing notices, for the arrays' sake. They are off until now to hide SPDK's own start.
pub fn log_notices() {
    // SAFETY: the call sets one integer.
    unsafe { sys::spdk_log_set_print_level(sys::SPDK_LOG_NOTICE) }
}

/// sd_notify(3): sends `state` to systemd, if that is what started this process.
pub fn notify(state: &str) {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else { return };
    let address = match name.as_bytes() {
        [b'@', rest @ ..] => SocketAddr::from_abstract_name(rest),
        _ => SocketAddr::from_pathname(&name),
    };
    let _ = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &to));
}

/// Runs SPDK on this thread, and `drive` on another once SPDK is up. Stops when `drive` returns.
pub fn run(settings: &Settings<'_>, drive: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    catch_signals();
    // SAFETY: the call cannot fail. SPDK gives its socket whatever mode this leaves.
    unsafe { libc::umask(0o077) };
    let (started, up) = mpsc::channel();
    thread::scope(|scope| {
        // Spawned before SPDK pins this thread to a core, or it would inherit that affinity.
        let driver = scope.spawn(move || {
            up.recv().ok()?;
            let outcome = drive();
            notify("STOPPING=1");
            // SAFETY: any thread may make these calls. SPDK is up, as nothing else stops it.
            unsafe {
                if outcome.is_err() {
                    sys::spdk_log_set_print_level(sys::SPDK_LOG_ERROR);
                }
                sys::spdk_app_start_shutdown();
            }
            Some(outcome)
        });
        let code = run_reactors(settings, started)?;
        match driver.join() {
            Ok(Some(outcome)) if code == 0 || outcome.is_err() => outcome,
            Ok(None) => bail!(
                "SPDK did not start; its messages are above. It had {} of memory, which `memory` sets",
                display::size(settings.memory)
            ),
            _ => bail!("SPDK stopped with code {code}; its messages are above"),
        }
    })
}

fn run_reactors(settings: &Settings<'_>, started: mpsc::Sender<()>) -> Result<c_int> {
    unsafe extern "C" fn on_start(started: *mut c_void) {
        // SAFETY: this is the sender below, which outlives the application.
        unsafe {
            // SPDK logs to syslog as well, so a service's journal would have each line twice.
            sys::spdk_log_set_level(sys::SPDK_LOG_DISABLED);
            let _ = (*started.cast::<mpsc::Sender<()>>()).send(());
        }
    }

    let socket = CString::new(settings.socket.as_os_str().as_bytes())?;
    let cores = CString::new(format!("{:?}", settings.cores).replace(' ', ""))?;
    let mut boot = settings.boot.to_string();
    let mut options = sys::spdk_app_opts::default();
    // SAFETY: the size is that of `options`.
    unsafe { sys::spdk_app_opts_init(&mut options, size_of_val(&options)) };
    options.name = c"csraid".as_ptr();
    options.rpc_addr = socket.as_ptr();
    options.reactor_mask = cores.as_ptr();
    options.mem_size = (settings.memory / MIB).try_into()?;
    options.no_huge = !settings.huge_pages;
    options.no_pci = !settings.huge_pages;
    options.json_data = boot.as_mut_ptr().cast();
    options.json_data_size = boot.len();
    options.print_level = sys::SPDK_LOG_WARN;
    options.disable_signal_handlers = true;
    // The defaults of these three would leave files in shared folders, where they outlive a crash.
    options.disable_cpumask_locks = true;
    options.enable_coredump = false;
    options.num_entries = 0;

    // SAFETY: all that the options point to outlives the application, which runs only once.
    unsafe {
        let context = (&raw const started).cast_mut().cast();
        let code = sys::spdk_app_start(&mut options, Some(on_start), context);
        sys::spdk_app_fini();
        Ok(code)
    }
}
