//! What a target needs of the machine. Each check changes nothing, and gives the remedy.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::net::TcpListener;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::config::{Config, Cores, Export, values};
use super::member::{Keys, Source, Transport};
use super::words::{self, KIB, MIB};

pub fn user() -> u32 {
    // SAFETY: the call takes nothing and cannot fail.
    unsafe { libc::geteuid() }
}

pub fn writable(path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the string outlives the call.
    match unsafe { libc::access(path.as_ptr(), libc::W_OK) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The cores that this process may run on.
fn allowed_cores() -> Vec<usize> {
    // SAFETY: zeros are an empty set, the call gets the set's size, and each index is within it.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        (0..=values::MAX_CORE as usize).filter(|&core| libc::CPU_ISSET(core, &set)).collect()
    }
}

pub fn cores(wanted: &Cores) -> Result<Vec<usize>> {
    choose_cores(wanted, &allowed_cores())
}

/// A count takes the last cores: SPDK's own tools take the first unless told otherwise.
fn choose_cores(wanted: &Cores, allowed: &[usize]) -> Result<Vec<usize>> {
    match wanted {
        Cores::Count(count) if *count <= allowed.len() => {
            Ok(allowed[allowed.len() - count..].into())
        }
        Cores::List(list) if list.iter().all(|core| allowed.contains(core)) => Ok(list.clone()),
        _ => bail!("`cores` asks for cores that this process cannot use; it has {allowed:?}"),
    }
}

/// Bytes for SPDK's heap: its own pools, and each array's cache and buffers.
pub fn memory(config: &Config, cores: usize) -> u64 {
    let cache_mb = config.options.get("checksum_cache_mb").and_then(|mb| mb.as_u64());
    let arrays = config.arrays.iter().map(|array| {
        let lanes = array.lanes.map_or(cores.min(16) as u64, u64::from);
        cache_mb.unwrap_or(64) + 128 * lanes + 16 * cores as u64
    });
    config.memory.unwrap_or((512 + 64 * cores as u64 + arrays.sum::<u64>()) * MIB)
}

pub fn check_port(export: &Export) -> Result<()> {
    let Export { listen, transport: Transport::Tcp, .. } = export else { return Ok(()) };
    let Err(error) = TcpListener::bind(listen) else { return Ok(()) };
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => format!(
            "the port is in use. Stop what listens there (`ss -ltnp sport = {}` names it), or \
             change `listen`",
            listen.port()
        ),
        ErrorKind::AddrNotAvailable => {
            "this machine has no such address. Set `listen` to one that `ip address` shows".into()
        }
        ErrorKind::PermissionDenied => "only root may. Set `listen` to a port above 1023".into(),
        _ => format!("{error}. Change `listen`"),
    };
    bail!("cannot listen on {listen}: {remedy}")
}

/// SPDK reads a key only when a host connects, which is a poor time to learn that it is no good.
pub fn check_keys(keys: &Keys) -> Result<()> {
    for (key, path) in keys.files() {
        let shown = words::quoted(&path.to_string_lossy()).into_owned();
        let unreadable = || format!("cannot read the `{key}` file {shown}");
        let found = fs::metadata(path).with_context(unreadable)?;
        if !found.is_file() {
            bail!("{}: it is not a file", unreadable());
        }
        if found.mode() & 0o077 != 0 {
            bail!("other users can read the `{key}` file; run: chmod 600 {shown}");
        }
        if found.uid() != user() {
            bail!("SPDK takes only keys that its user owns; run: sudo chown {} {shown}", user());
        }
        let mut secret = Vec::new();
        File::open(path)
            .and_then(|file| file.take(KIB).read_to_end(&mut secret))
            .with_context(unreadable)?;
        let (prefix, tool) = match key {
            "tls_key" => ("NVMeTLSkey-1:", "gen-tls-key"),
            _ => ("DHHC-1:", "gen-dhchap-key"),
        };
        if !secret.starts_with(prefix.as_bytes()) || !secret.trim_ascii_end().ends_with(b":") {
            bail!("{shown} does not hold a key like {prefix}01:...:; make one with `nvme {tool}`");
        }
        let length = secret.trim_ascii_end().len();
        if key == "tls_key" && length != secret.len() {
            bail!("SPDK takes no line end after a TLS key; run: truncate -s {length} {shown}");
        }
    }
    Ok(())
}

/// The kernel's view of huge pages and PCI devices.
pub struct Kernel {
    /// Holds `proc` and `sys`.
    root: PathBuf,
}

impl Default for Kernel {
    fn default() -> Self {
        Self { root: "/".into() }
    }
}

impl Kernel {
    /// Refuses a configuration that needs more huge pages than are free. The drives' remedies come
    /// with it, so that one round of fixes is enough.
    pub fn check_huge_pages(&self, config: &Config, bytes: u64) -> Result<()> {
        let info = fs::read_to_string(self.root.join("proc/meminfo")).unwrap_or_default();
        let field = |name: &str| {
            let line = info.lines().find_map(|line| line.strip_prefix(name))?;
            line.split_whitespace().next()?.parse::<u64>().ok()
        };
        let page = field("Hugepagesize:").unwrap_or(2048).max(1) * KIB;
        let (free, needed) = (field("HugePages_Free:").unwrap_or(0), bytes.div_ceil(page));
        let mut remedies = Vec::new();
        if free < needed {
            let total = field("HugePages_Total:").unwrap_or(0) + needed - free;
            remedies.push(format!(
                "this configuration needs {} of free huge pages, and there is {}. Reserve them with:\n  \
                 sudo sysctl vm.nr_hugepages={total}",
                words::size(needed * page),
                words::size(free * page)
            ));
        }
        remedies.extend(self.check_hugetlbfs().err());
        if !config.huge_pages || remedies.is_empty() {
            return Ok(());
        }
        for member in config.devices() {
            if let Source::Pcie { address, .. } = &member.source {
                remedies.extend(self.check_pcie(address).err());
            }
        }
        bail!(remedies.join("\n"))
    }

    fn check_hugetlbfs(&self) -> Result<(), String> {
        let mounts = fs::read_to_string(self.root.join("proc/mounts")).unwrap_or_default();
        let folders =
            mounts.lines().filter_map(|mount| match mount.split(' ').collect::<Vec<_>>()[..] {
                [_, folder, "hugetlbfs", ..] => Some(folder),
                _ => None,
            });
        match &folders.collect::<Vec<_>>()[..] {
            [] => Err("huge pages need a hugetlbfs mount. Make one with:\n  sudo mkdir -p /dev/hugepages\n  \
                       sudo mount -t hugetlbfs nodev /dev/hugepages".into()),
            all if all.iter().any(|folder| writable(Path::new(folder)).is_ok()) => Ok(()),
            [folder, ..] => Err(format!(
                "this user may not take huge pages. Run as root, or allow it with:\n  sudo chown {} {folder}",
                user()
            )),
        }
    }

    /// The link to a PCI device's driver.
    pub fn driver_link(&self, address: &str) -> PathBuf {
        self.root.join(format!("sys/bus/pci/devices/{address}/driver"))
    }

    /// Whether SPDK's NVMe driver can take the device.
    pub fn check_pcie(&self, address: &str) -> Result<(), String> {
        let link = self.driver_link(address);
        let Ok(class) = fs::read_to_string(link.with_file_name("class")) else {
            return Err(format!(
                "there is no PCI device {address}; `lspci -D -d ::0108` lists the NVMe drives"
            ));
        };
        if !class.starts_with("0x0108") {
            return Err(format!(
                "PCI device {address} is not an NVMe drive; `lspci -D -d ::0108` lists those"
            ));
        }
        let bound = fs::read_link(&link).ok();
        let bound = bound.as_deref().and_then(Path::file_name).and_then(|name| name.to_str());
        let group = fs::read_link(link.with_file_name("iommu_group")).ok();
        if matches!(bound, Some("vfio-pci" | "uio_pci_generic" | "igb_uio")) {
            return Ok(());
        }
        let driver = if group.is_some() { "vfio-pci" } else { "uio_pci_generic" };
        let device = format!("/sys/bus/pci/devices/{address}");
        let mut steps = vec![
            format!("sudo modprobe {driver}"),
            format!("echo {driver} | sudo tee {device}/driver_override"),
        ];
        steps.extend(bound.map(|_| format!("echo {address} | sudo tee {device}/driver/unbind")));
        steps.push(format!("echo {address} | sudo tee /sys/bus/pci/drivers_probe"));
        let state = match bound {
            Some(other) => format!(
                "is bound to the kernel's {other} driver. If nothing on it is mounted, bind"
            ),
            None => "has no driver. Bind".into(),
        };
        Err(format!("{address} {state} it to {driver} with:\n  {}", steps.join("\n  ")))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    const DRIVE: &str = "0000:5e:00.0";

    fn machine(free_pages: u32, links: &[(&str, &str)]) -> (tempfile::TempDir, Kernel) {
        let root = tempfile::tempdir().unwrap();
        let device = root.path().join("sys/bus/pci/devices").join(DRIVE);
        fs::create_dir_all(&device).unwrap();
        fs::create_dir(root.path().join("proc")).unwrap();
        fs::write(device.join("class"), "0x010802\n").unwrap();
        let info =
            format!("HugePages_Total: 600\nHugePages_Free: {free_pages}\nHugepagesize: 2048 kB\n");
        fs::write(root.path().join("proc/meminfo"), info).unwrap();
        for (name, target) in links {
            symlink(target, device.join(name)).unwrap();
        }
        let kernel = Kernel { root: root.path().into() };
        (root, kernel)
    }

    #[test]
    fn one_message_has_every_remedy() {
        let yaml = b"arrays: [{name: t, level: single, members: [pcie: '5e:00.0']}]";
        let config = Config::parse(yaml, Path::new("/")).unwrap();
        let (root, kernel) = machine(12, &[("driver", "../nvme"), ("iommu_group", "../7")]);
        let message = kernel.check_huge_pages(&config, 1024 * MIB).unwrap_err().to_string();
        for step in [
            "vm.nr_hugepages=1100",
            "mount -t hugetlbfs",
            "modprobe vfio-pci",
            "5e:00.0/driver/unbind",
        ] {
            assert!(message.contains(step), "{message}");
        }
        let mounts = format!("nodev {} hugetlbfs rw 0 0\n", root.path().display());
        fs::write(root.path().join("proc/mounts"), mounts).unwrap();
        assert!(kernel.check_huge_pages(&config, 24 * MIB).is_ok());
    }

    #[test]
    fn the_remedy_fits_the_drive() {
        let message = machine(0, &[]).1.check_pcie("0000:00:00.1").unwrap_err();
        assert!(message.contains("no PCI device"));
        let (_root, kernel) = machine(0, &[]);
        let message = kernel.check_pcie(DRIVE).unwrap_err();
        assert!(message.contains("modprobe uio_pci_generic") && !message.contains("unbind"));
        let (_root, kernel) = machine(0, &[("driver", "../vfio-pci")]);
        assert_eq!(kernel.check_pcie(DRIVE), Ok(()));
    }

    #[test]
    fn cores_come_from_those_allowed() {
        assert_eq!(choose_cores(&Cores::Count(2), &[2, 4, 6]).unwrap(), [4, 6]);
        assert!(choose_cores(&Cores::Count(4), &[2, 4, 6]).is_err());
        assert!(choose_cores(&Cores::List(vec![0]), &[2, 4, 6]).is_err());
    }
}
