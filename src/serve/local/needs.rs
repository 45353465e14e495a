//! What a local device needs of the kernel and of this process, and the commands that mend a lack.

use std::fs;
use std::io;

use anyhow::{Context, Result, bail};

use super::netlink::Driver;
use crate::serve::os;

const CAP_SYS_ADMIN: u32 = 21;
const PR_SET_IO_FLUSHER: libc::c_int = 57;
const PR_GET_IO_FLUSHER: libc::c_int = 58;

fn io_flusher(operation: libc::c_int, value: libc::c_ulong) -> io::Result<()> {
    // SAFETY: the call takes only numbers.
    match unsafe { libc::prctl(operation, value, 0usize, 0usize, 0usize) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

fn is_privileged() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> CAP_SYS_ADMIN & 1 == 1)
        && io_flusher(PR_GET_IO_FLUSHER, 0).is_ok()
}

fn remedies(has_driver: bool, is_privileged: bool, user: u32, command: &str) -> Result<()> {
    let mut remedies = Vec::new();
    if !has_driver {
        remedies.push(
            "a local device needs the kernel's nbd module. Load it, now and at each boot, with:\n  \
             sudo modprobe nbd\n  echo nbd | sudo tee /etc/modules-load.d/csraid.conf"
                .to_owned(),
        );
    }
    match (is_privileged, user) {
        (true, _) => {}
        (false, 0) => remedies.push(
            "a local device needs CAP_SYS_ADMIN and CAP_SYS_RESOURCE, and root lacks one here. Start a \
             container with:\n  --cap-add SYS_ADMIN --cap-add SYS_RESOURCE --network host --volume /dev:/dev"
                .into(),
        ),
        (false, _) => remedies.push(format!("only root may make a local device. Run:\n  sudo {command}")),
    }
    if remedies.is_empty() { Ok(()) } else { bail!(remedies.join("\n")) }
}

/// `command` serves the YAML file.
pub fn driver(command: &str) -> Result<Driver> {
    let driver = Driver::find();
    remedies(driver.is_ok(), is_privileged(), os::user(), command)?;
    Ok(driver?)
}

/// For this thread, and those that it goes on to start. When memory is short, the kernel then never
/// has them wait for dirty pages that only they can write.
pub fn join_the_io_path() -> Result<()> {
    io_flusher(PR_SET_IO_FLUSHER, 1)
        .context("cannot set PR_SET_IO_FLUSHER, which a local device needs")
}

#[test]
fn each_lack_has_its_remedy() {
    let message = |driver, privileged, user| {
        remedies(driver, privileged, user, "csraid serve 'a b'").err().map(|it| it.to_string())
    };
    assert_eq!(message(true, true, 0), None);
    assert!(message(false, true, 0).unwrap().contains("\n  sudo modprobe nbd\n"));
    assert!(message(true, false, 0).unwrap().contains("--cap-add SYS_RESOURCE"));
    let both = message(false, false, 1000).unwrap();
    assert!(both.contains("modprobe nbd\n") && both.ends_with("\n  sudo csraid serve 'a b'"));
}
