//! Checks of huge pages and PCI drivers. A failed check gives the commands that put it right.

use std::fs::{self};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::config::Config;
use super::member::Source;
use super::{KIB, display, os};

/// The kernel's view of huge pages and PCI devices.
pub struct Kernel {
    /// The folder that holds `proc` and `sys`. It is `/` except in tests.
    root: PathBuf,
}

impl Default for Kernel {
    fn default() -> Self {
        Self { root: "/".into() }
    }
}

impl Kernel {
    /// Refuses a configuration that needs more huge pages than are free. The message also says
    /// how to bind each PCIe drive, so that the operator can fix everything at once.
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
                display::size(needed * page),
                display::size(free * page)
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
            all if all.iter().any(|folder| os::writable(Path::new(folder)).is_ok()) => Ok(()),
            [folder, ..] => Err(format!(
                "this user may not take huge pages. Run as root, or allow it with:\n  sudo chown {} {folder}",
                os::user()
            )),
        }
    }

    /// The sysfs link to a PCI device's driver.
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
    use crate::serve::MIB;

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
}
