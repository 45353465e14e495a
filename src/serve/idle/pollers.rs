//! What the pollers of a reactor's threads need of its naps.

use std::ffi::{CStr, c_char};
use std::iter::successors;
use std::ptr::NonNull;

use spdk::sys::{spdk_poller, spdk_thread};

type Poller = NonNull<spdk_poller>;

#[derive(Default)]
#[repr(C)]
struct Stats {
    runs: u64,
    busy: u64,
}

// libspdk_thread exports these for spdk_top's RPCs, and does not install their header.
unsafe extern "C" {
    fn spdk_thread_get_first_active_poller(thread: *mut spdk_thread) -> Option<Poller>;
    fn spdk_thread_get_next_active_poller(after: Poller) -> Option<Poller>;
    fn spdk_thread_get_first_timed_poller(thread: *mut spdk_thread) -> Option<Poller>;
    fn spdk_thread_get_next_timed_poller(after: Poller) -> Option<Poller>;
    fn spdk_poller_get_name(poller: Poller) -> *const c_char;
    fn spdk_poller_get_period_ticks(poller: Poller) -> u64;
    fn spdk_poller_get_stats(poller: Poller, stats: *mut Stats);
}

/// Pollers whose work comes from a socket, which ends a nap, or follows from a request or a command,
/// which prevents one.
const HEARD: [&CStr; 9] = [
    c"csraid_port",
    c"csraid_lane",
    c"csraid_file",
    c"csraid_nbd",
    c"nvmf_TCP",
    c"bdev_nvme_poll",
    c"bdev_aio_group_poll",
    c"malloc_completion_poller",
    c"accel_comp_poll",
];

/// An array's control has a short period for the sake of its commands, and says when it has any out.
const CONTROL: &CStr = c"csraid_control";

#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    /// The RPC server's period, in ticks.
    pub rpc_period: Option<u64>,
    /// The shortest of any other timer.
    pub period: Option<u64>,
    /// If there are pollers whose work comes unheard, as that of vhost and RDMA does: how many
    /// of their polls have found some.
    pub unheard: Option<u64>,
}

impl Needs {
    /// # Safety
    /// `thread` is on the calling reactor, and is not being polled.
    pub unsafe fn add(&mut self, thread: *mut spdk_thread) {
        // SAFETY: only the thread itself changes its lists of pollers, or frees one.
        unsafe {
            let name = |it: &Poller| CStr::from_ptr(spdk_poller_get_name(*it));
            let is_unheard = |it: &Poller| !HEARD.contains(&name(it));
            let first = spdk_thread_get_first_active_poller(thread);
            let active = successors(first, |it| spdk_thread_get_next_active_poller(*it));
            for poller in active.filter(is_unheard) {
                let mut stats = Stats::default();
                spdk_poller_get_stats(poller, &mut stats);
                *self.unheard.get_or_insert(0) += stats.busy;
            }
            let first = spdk_thread_get_first_timed_poller(thread);
            let timed = successors(first, |it| spdk_thread_get_next_timed_poller(*it));
            for poller in timed.filter(|it| name(it) != CONTROL) {
                let is_rpc = name(&poller) == c"rpc_subsystem_poll_servers";
                let shortest = if is_rpc { &mut self.rpc_period } else { &mut self.period };
                let period = spdk_poller_get_period_ticks(poller);
                *shortest = Some(shortest.map_or(period, |other| other.min(period)));
            }
        }
    }
}
