//! `export: {local: true}`: an NBD device of this machine for an array or each of its volumes, with a
//! link in /dev/csraid.
//!
//! | file | job |
//! | --- | --- |
//! | this file | keeping the devices and their links as they should be |
//! | `needs` | the module and the privileges |
//! | `netlink` | telling the kernel |
//! | `server`, `session` | answering it |
//!
//! The kernel keeps a device when its target dies, and holds its I/O. The next target finds it by the
//! UUID that it was given, and carries on.

mod needs;
mod netlink;
mod server;
mod session;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use csraid_engine::Uuid;

pub use self::needs::join_the_io_path;
use self::netlink::Driver;
pub use self::server::MEMORY_BYTES;
use self::server::Server;
use super::config::Config;
use super::offers::Disk;
use super::{display, warn};

/// Linux's defaults would cut a stripe into pieces, and discard for longer than it waits.
const QUEUE_SETTINGS: [(&str, u32); 3] =
    [("max_sectors_kb", 1024), ("discard_max_bytes", 256 << 20), ("rotational", 0)];

/// The devices of one array.
pub struct Devices {
    driver: Driver,
    /// The link, or the folder of the volumes' links.
    path: PathBuf,
    devices: BTreeMap<Uuid, Device>,
    /// Keeps another target from that name.
    _lock: File,
}

struct Device {
    server: Server,
    id: String,
    link: PathBuf,
    index: Option<u32>,
    /// As the kernel was last told by this process.
    bytes: u64,
}

fn make_folder(path: &Path) -> io::Result<()> {
    fs::create_dir_all(path)?;
    fs::set_permissions(path, fs::Permissions::from_mode(0o755))
}

/// Whether this machine can have local devices. `command` serves the YAML file.
pub fn check(command: &str) -> Result<()> {
    needs::driver(command).map(drop)
}

/// By the array's place in the YAML. One whose `local` is `auto` goes without if it must.
pub fn prepare(config: &Config, command: &str) -> Result<Vec<Option<Devices>>> {
    let mut all = Vec::new();
    for array in &config.arrays {
        let Some(local) = &array.local else {
            all.push(None);
            continue;
        };
        all.push(
            match needs::driver(command).and_then(|driver| Devices::new(driver, &local.path)) {
                Err(error) if !local.is_required => {
                    warn(format_args!(
                        "{}: no local device this time: {error:#}",
                        display::printable(&array.name)
                    ));
                    None
                }
                devices => Some(devices?),
            },
        );
    }
    Ok(all)
}

/// The devices that the kernel has under this id.
fn indexes_of(id: &str) -> Vec<u32> {
    let index = |entry: fs::DirEntry| {
        let index = entry.file_name().to_str()?.strip_prefix("nbd")?.parse().ok()?;
        has_id(index, id).then_some(index)
    };
    fs::read_dir("/sys/block").into_iter().flatten().flatten().filter_map(index).collect()
}

fn has_id(index: u32, id: &str) -> bool {
    fs::read_to_string(format!("/sys/block/nbd{index}/backend")).is_ok_and(|it| it.trim_end() == id)
}

impl Device {
    fn follow(&mut self, driver: Driver, disk: &Disk) -> io::Result<()> {
        if !self.server.has_socket() {
            let socket = self.server.listen()?;
            let known = indexes_of(&self.id)
                .into_iter()
                .find(|&it| driver.reconnect(it, &self.id, &socket).is_ok());
            let index = match known {
                Some(index) => index,
                None => driver.connect(
                    &self.id,
                    &socket,
                    disk.bytes,
                    disk.block_size,
                    disk.read_only,
                )?,
            };
            (self.index, self.bytes) = (Some(index), 0);
        }
        let Some(index) = self.index.filter(|_| self.bytes != disk.bytes) else { return Ok(()) };
        driver.resize(index, &self.id, disk.bytes)?;
        for (name, value) in QUEUE_SETTINGS {
            _ = fs::write(format!("/sys/block/nbd{index}/queue/{name}"), value.to_string());
        }
        make_folder(self.link.parent().unwrap_or(&self.link))?;
        let node = PathBuf::from(format!("/dev/nbd{index}"));
        if fs::read_link(&self.link).ok().as_ref() != Some(&node) {
            _ = fs::remove_file(&self.link);
            symlink(node, &self.link)?;
        }
        self.bytes = disk.bytes;
        Ok(())
    }

    /// Removes its link. Returns its index, unless somebody else has disconnected it.
    fn unlink(&self) -> Option<u32> {
        _ = fs::remove_file(&self.link);
        self.index.filter(|&index| has_id(index, &self.id))
    }
}

impl Devices {
    fn new(driver: Driver, path: &Path) -> Result<Self> {
        let (folder, name) = (path.parent().unwrap_or(path), path.file_name().unwrap_or_default());
        let lock = make_folder(folder)
            .and_then(|()| File::create(folder.join(format!(".{}.lock", name.display()))));
        let lock = lock.with_context(|| format!("cannot write to {}", folder.display()))?;
        if lock.try_lock().is_err() {
            bail!(
                "another target has {}; stop it, or give this array another name",
                path.display()
            );
        }
        Ok(Self { driver, path: path.into(), devices: BTreeMap::new(), _lock: lock })
    }

    /// Takes away the devices whose bdevs have gone. If it is known which `disks` there are, also the
    /// links that an earlier target left for others.
    pub fn prune(&mut self, disks: Option<&[Disk]>) {
        for (_, device) in self.devices.extract_if(.., |_, it| it.server.is_gone()) {
            device.unlink().inspect(|&index| _ = self.driver.disconnect(index));
        }
        let Some(disks) = disks else { return };
        let wanted: BTreeSet<_> = disks.iter().map(|disk| disk.path_in(&self.path, "")).collect();
        let inside = self
            .path
            .symlink_metadata()
            .is_ok_and(|it| it.is_dir())
            .then(|| fs::read_dir(&self.path).ok());
        let links = inside
            .flatten()
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| it.path())
            .chain([self.path.clone()]);
        links
            .filter(|it| it.is_symlink() && !wanted.contains(it))
            .for_each(|it| _ = fs::remove_file(it));
        if wanted.contains(&self.path) {
            _ = fs::remove_dir(&self.path);
        }
    }

    /// Returns the disk's link.
    pub fn follow(&mut self, disk: &Disk) -> Result<PathBuf> {
        let link = disk.path_in(&self.path, "");
        let cannot = || format!("cannot make {}", link.display());
        let device = match self.devices.entry(disk.uuid) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let server = Server::open(disk.bdev.clone()).with_context(cannot)?;
                let id = format!("csraid-{}", disk.uuid);
                place.insert(Device { server, id, link: link.clone(), index: None, bytes: 0 })
            }
        };
        device.follow(self.driver, disk).with_context(cannot)?;
        Ok(link)
    }
}

/// While SPDK still runs. A device that is in use is left to wait for the next target.
impl Drop for Devices {
    fn drop(&mut self) {
        self.prune(None);
        for device in self.devices.values() {
            let Some(index) = device.unlink() else { continue };
            // Only the kernel knows whether anybody has it open.
            if self.driver.disconnect_on_close(index, &device.id).is_ok()
                && device.server.has_socket()
            {
                _ = File::open(format!("/dev/nbd{index}"));
            }
            if has_id(index, &device.id) {
                let (link, seconds) =
                    (display::printable(&device.link.to_string_lossy()), netlink::WAIT_SECONDS);
                warn(format_args!(
                    "{link} is in use. Its I/O waits {seconds} s for the next target, and then fails"
                ));
            }
        }
        _ = fs::remove_dir(&self.path);
    }
}
