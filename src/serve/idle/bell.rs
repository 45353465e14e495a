//! A reactor's nap, and how other threads end it.
//!
//! A reactor arms its bell, then looks for work once more, and only then naps. Another thread leaves
//! its work, and then rings if the bell is armed. With a fence on each side, one sees the other.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::time::Duration;
use std::{io, ptr};

pub struct Bell {
    core: usize,
    armed: AtomicBool,
    event: OwnedFd,
}

/// One for each reactor. Unset under `idle: poll`.
static BELLS: OnceLock<Box<[Bell]>> = OnceLock::new();

/// Lets the reactors of `cores` sleep. Call it before SPDK starts.
pub fn install(cores: &[usize]) -> io::Result<()> {
    _ = BELLS.set(cores.iter().copied().map(Bell::new).collect::<io::Result<_>>()?);
    Ok(())
}

#[inline]
pub fn all() -> &'static [Bell] {
    BELLS.get().map_or(&[], |bells| bells)
}

pub fn of_core(core: u32) -> Option<&'static Bell> {
    all().iter().find(|bell| bell.core == core as usize)
}

/// Has every reactor look for work again. SPDK does not say which one has a given thread.
pub fn ring_all() {
    fence(SeqCst);
    all().iter().for_each(Bell::ring);
}

fn for_reading(fd: RawFd) -> libc::pollfd {
    libc::pollfd { fd, events: libc::POLLIN, revents: 0 }
}

pub fn is_readable(fd: RawFd) -> bool {
    // SAFETY: the list has one entry.
    unsafe { libc::poll(&mut for_reading(fd), 1, 0) == 1 }
}

impl Bell {
    fn new(core: usize) -> io::Result<Self> {
        // SAFETY: the call takes no memory, and what it returns is an error or is ours.
        let event = unsafe {
            match libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) {
                -1 => return Err(io::Error::last_os_error()),
                event => OwnedFd::from_raw_fd(event),
            }
        };
        Ok(Self { core, armed: AtomicBool::new(false), event })
    }

    pub fn arm(&self) {
        self.armed.store(true, Relaxed);
        fence(SeqCst);
    }

    /// Returns whether it was armed.
    pub fn disarm(&self) -> bool {
        self.armed.load(Relaxed) && self.armed.swap(false, Relaxed)
    }

    fn ring(&self) {
        if self.disarm() {
            // SAFETY: the descriptor is open.
            unsafe { libc::eventfd_write(self.event.as_raw_fd(), 1) };
        }
    }

    /// Waits for `time` at most: until one of `watched` can be read, or the bell has rung since it
    /// was armed.
    pub fn nap(&self, time: Duration, watched: &[RawFd]) {
        let own = self.event.as_raw_fd();
        let mut all: Vec<_> = [own].iter().chain(watched).copied().map(for_reading).collect();
        let time =
            libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos() as _ };
        // SAFETY: the count is that of the list, and the time and the counter outlive their calls.
        unsafe {
            libc::ppoll(all.as_mut_ptr(), all.len() as _, &time, ptr::null());
            if all[0].revents != 0 {
                libc::eventfd_read(own, &mut 0);
            }
        }
        self.disarm();
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::thread;

    use super::*;

    /// A nap that nothing ends hangs the test.
    const FOR_EVER: Duration = Duration::from_secs(1 << 20);

    fn is_ringing(bell: &Bell) -> bool {
        is_readable(bell.event.as_raw_fd())
    }

    #[test]
    fn a_ring_ends_one_nap_whether_it_comes_before_or_during_it() {
        let bell = Bell::new(0).unwrap();
        bell.ring();
        assert!(!is_ringing(&bell), "a reactor that is awake costs no system call");
        for _ in 0..200 {
            bell.arm();
            thread::scope(|scope| {
                scope.spawn(|| bell.ring());
                bell.nap(FOR_EVER, &[]);
            });
            assert!(!is_ringing(&bell));
        }
    }

    #[test]
    fn something_to_read_ends_a_nap() {
        let (bell, (reader, mut writer)) = (Bell::new(0).unwrap(), io::pipe().unwrap());
        writer.write_all(b"x").unwrap();
        bell.arm();
        bell.nap(FOR_EVER, &[reader.as_raw_fd()]);
        assert!(!bell.disarm());
    }
}
