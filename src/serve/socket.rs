//! Where the RPC socket is. Whoever can open it controls the arrays, so it is its owner's alone.

use std::env;
use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::created::CreatedPaths;
use super::os;

const SYSTEM: &str = "/run/csraid/csraid.sock";
/// The longest path that fits a `sockaddr_un`.
pub const MAX_PATH: usize = 107;

fn from_environment() -> Option<PathBuf> {
    env::var_os("CSRAID_SOCKET").filter(|path| !path.is_empty()).map(PathBuf::from)
}

fn in_tmp() -> PathBuf {
    format!("/tmp/csraid-{}/csraid.sock", os::user()).into()
}

fn user_default() -> PathBuf {
    match env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from) {
        _ if os::user() == 0 => SYSTEM.into(),
        Some(folder) if folder.is_absolute() && folder.is_dir() => {
            folder.join("csraid/csraid.sock")
        }
        _ => in_tmp(),
    }
}

pub fn for_server(given: Option<PathBuf>) -> PathBuf {
    given.or_else(from_environment).unwrap_or_else(user_default)
}

/// By default this user's own socket if that exists, and otherwise the system service's.
pub fn for_client(given: Option<PathBuf>) -> PathBuf {
    given.or_else(from_environment).unwrap_or_else(|| {
        let ours = |path: &PathBuf| fs::metadata(path).is_ok_and(|found| found.uid() == os::user());
        let system = Path::new(SYSTEM).parent().is_some_and(Path::exists);
        let fallback = if system { SYSTEM.into() } else { user_default() };
        [user_default(), in_tmp()].into_iter().find(ours).unwrap_or(fallback)
    })
}

/// Refuses a path that is too long or in use. SPDK would delete whatever is there.
pub fn check(socket: &Path) -> Result<()> {
    let shown = socket.display();
    if socket.as_os_str().len() > MAX_PATH {
        bail!("the socket's path, {shown}, is over {MAX_PATH} bytes; choose another with --socket");
    }
    if fs::symlink_metadata(socket).is_ok_and(|found| !found.file_type().is_socket()) {
        bail!("{shown} exists and is not a socket; choose another path with --socket");
    }
    if UnixStream::connect(socket).is_ok() {
        bail!("another target listens on {shown}; stop it, or choose another path with --socket");
    }
    Ok(())
}

/// Makes the socket's folder, and makes sure that the socket can go in it.
pub fn prepare(socket: &Path) -> Result<CreatedPaths> {
    let folder = socket.parent().unwrap_or(socket);
    let advice =
        || format!("cannot use {} for the socket; choose another with --socket", folder.display());
    let mut created = CreatedPaths::default();
    created.create_parents(socket).with_context(advice)?;
    // Anybody can make a folder under /tmp, and its owner could swap the socket for their own.
    if socket == in_tmp() && fs::symlink_metadata(folder)?.uid() != os::user() {
        bail!("{}: it belongs to another user", advice());
    }
    os::writable(folder).with_context(advice)?;
    Ok(created)
}
