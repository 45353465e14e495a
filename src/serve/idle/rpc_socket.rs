//! The descriptor on which SPDK's RPC server listens. Until it is known, naps keep the server's period.

use std::fs;
use std::mem::ManuallyDrop;
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::OnceLock;

static LISTENER: OnceLock<RawFd> = OnceLock::new();

pub fn get() -> Option<RawFd> {
    LISTENER.get().copied()
}

/// Looks for it among this process's descriptors, since SPDK does not say which it is.
pub fn find(path: &Path) {
    let listens = |fd: &RawFd| {
        // SAFETY: it is never closed, and is only asked for its addresses. Whatever it is by now,
        // that does no harm.
        let socket = ManuallyDrop::new(unsafe { UnixStream::from_raw_fd(*fd) });
        socket.local_addr().is_ok_and(|own| own.as_pathname() == Some(path))
            && socket.peer_addr().is_err()
    };
    let all = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    if let Some(fd) = all.filter_map(|it| it.file_name().to_str()?.parse().ok()).find(listens) {
        _ = LISTENER.set(fd);
    }
}
