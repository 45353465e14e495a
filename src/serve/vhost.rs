//! `export: {vhost: PATH}`: SPDK's vhost-user-blk controller for an array or each of its volumes.

use std::fs;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use serde_json::{Value, json};

use super::client::Client;
use super::config::Array;
use super::created::CreatedPaths;
use super::offers::Disk;
use super::socket::MAX_PATH;

/// The parts of `vhost_get_controllers` that are used here.
#[derive(Deserialize)]
pub struct Controller {
    ctrlr: String,
    socket: PathBuf,
    sessions: Vec<Value>,
    backend_specific: Value,
}

impl Controller {
    pub fn all(client: &Client) -> Result<Vec<Self>> {
        client.query("vhost_get_controllers", Value::Null)
    }

    /// SPDK gives it no other, and deletes it only once QEMU has let go.
    fn has_lost_its_bdev(&self) -> bool {
        self.backend_specific["block"]["bdev"].is_null()
    }
}

/// SPDK puts a controller's name after this, to make its socket's path. Call it before SPDK starts.
pub fn name_sockets_from_the_root() {
    // SAFETY: it copies the string.
    unsafe { spdk::sys::spdk_vhost_set_socket_path(c"/".as_ptr()) };
}

/// SPDK would delete a socket that is in use.
fn check_socket(socket: &Path) -> Result<()> {
    let shown = socket.display();
    if socket.as_os_str().len() > MAX_PATH {
        bail!("the socket's path, {shown}, is over {MAX_PATH} bytes; shorten `vhost`");
    }
    if fs::symlink_metadata(socket).is_ok_and(|found| !found.file_type().is_socket()) {
        bail!("{shown} exists and is not a socket; change `vhost`");
    }
    if UnixStream::connect(socket).is_ok() {
        bail!("another program listens on {shown}; stop it, or change `vhost`");
    }
    Ok(())
}

pub fn check(array: &Array) -> Result<()> {
    let Some(path) = &array.vhost else { return Ok(()) };
    let folder = if array.volumes { Some(&**path) } else { path.parent() };
    let nearest = folder.and_then(|it| it.ancestors().find(|up| up.exists())).unwrap_or(path);
    if !nearest.is_dir() {
        bail!(
            "{} is not a folder, and vhost's sockets are to go in it; change `vhost`",
            nearest.display()
        );
    }
    super::os::writable(nearest)
        .with_context(|| format!("cannot use {} for `vhost`", nearest.display()))?;
    if array.volumes { Ok(()) } else { check_socket(path) }
}

/// Deletes those controllers at or in `path` that are of no more use.
pub fn prune(client: &Client, controllers: &mut Vec<Controller>, path: &Path) {
    controllers.retain(|it| {
        let is_spent =
            it.socket.starts_with(path) && it.has_lost_its_bdev() && it.sessions.is_empty();
        !is_spent || client.call("vhost_delete_controller", json!({"ctrlr": it.ctrlr})).is_err()
    });
}

/// Returns the disk's socket, and how many are connected to it.
pub fn follow(
    client: &Client,
    controllers: &[Controller],
    path: &Path,
    disk: &Disk,
) -> Result<(PathBuf, usize)> {
    let socket = disk.path_in(path, ".sock");
    match controllers.iter().find(|it| it.socket == socket) {
        Some(old) if old.has_lost_its_bdev() => {
            bail!(
                "a QEMU still has the disk that was at {}; stop it, or unplug that disk",
                socket.display()
            )
        }
        Some(it) => return Ok((socket, it.sessions.len())),
        None => check_socket(&socket)?,
    }
    let (cannot, mut created) =
        (|| format!("cannot serve vhost on {}", socket.display()), CreatedPaths::default());
    created.create_parents(&socket).with_context(cannot)?;
    let name = socket.strip_prefix("/").unwrap_or(&socket);
    let params = json!({"ctrlr": name, "dev_name": disk.bdev, "readonly": disk.read_only});
    client.call("vhost_create_blk_controller", params).with_context(cannot)?;
    created.keep();
    // The socket has such a folder's group already.
    if fs::metadata(socket.parent().unwrap_or(path))?.permissions().mode() & libc::S_ISGID != 0 {
        fs::set_permissions(&socket, fs::Permissions::from_mode(0o660)).with_context(cannot)?;
    }
    Ok((socket, 0))
}
