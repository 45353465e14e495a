//! What pollers tell a reactor that may sleep, beyond whether they did any work.
//!
//! A note belongs to the reactor's own thread, and lasts until it is taken.

use std::cell::Cell;

#[derive(Clone, Copy)]
pub enum Activity {
    /// Hosts' I/O is under way, or a rebuild's or a scrub's.
    Load = 1,
    /// A command is out that no host waits for, such as the renewal of a lease.
    Housekeeping = 2,
    /// Other threads may have been left something to do, with no message.
    News = 4,
}

#[derive(Clone, Copy)]
pub struct Notes(u8);

impl Notes {
    #[inline]
    pub fn has(self, activity: Activity) -> bool {
        self.0 & activity as u8 != 0
    }
}

thread_local! {
    static NOTED: Cell<u8> = const { Cell::new(0) };
}

#[inline]
pub fn note(activity: Activity) {
    NOTED.with(|noted| noted.set(noted.get() | activity as u8));
}

/// All that has been noted since the last call.
#[inline]
pub fn take() -> Notes {
    Notes(NOTED.replace(0))
}
