//! Wall-clock time that never steps, cheap enough to read on every poll.

use std::sync::LazyLock;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::sys;

struct Origin {
    ticks: u64,
    micros: u64,
    /// Microseconds in a tick, with 48 bits of fraction: a division would cost more than a poll.
    scale: u128,
}

static ORIGIN: LazyLock<Origin> = LazyLock::new(|| {
    // SAFETY: both only read the time-stamp counter and its rate.
    let (ticks, hz) = unsafe { (sys::spdk_get_ticks(), sys::spdk_get_ticks_hz()) };
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Origin {
        ticks,
        micros: since_epoch.as_micros() as u64,
        scale: (1_000_000 << 48) / u128::from(hz),
    }
});

/// Microseconds since the Unix epoch, as of the start of this thread's current poll.
#[inline]
pub fn now() -> u64 {
    // SAFETY: null stands for the current thread.
    let ticks = unsafe { sys::spdk_thread_get_last_tsc(std::ptr::null_mut()) };
    let origin = &*ORIGIN;
    origin.micros + ((u128::from(ticks.saturating_sub(origin.ticks)) * origin.scale) >> 48) as u64
}
