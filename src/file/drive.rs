//! What Linux says of the drive that a block device is, or that a file's file system is on.

use std::ffi::CString;
use std::fs::{self, File, Metadata};
use std::io::{Seek, SeekFrom};
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

/// Its device number. A file system with no one drive, such as btrfs or NFS, has a made-up one.
pub fn number(found: &Metadata) -> u64 {
    if found.file_type().is_block_device() { found.rdev() } else { found.dev() }
}

fn folder(found: &Metadata) -> String {
    let number = number(found);
    format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number))
}

fn attribute(found: &Metadata, name: &str) -> Option<String> {
    let device = folder(found);
    // A partition has no queue of its own.
    let read = |disk| fs::read_to_string(format!("{device}/{disk}/queue/{name}")).ok();
    [".", ".."].into_iter().find_map(read).map(|text| text.trim().into())
}

pub fn sector_size(found: &Metadata) -> Option<u32> {
    attribute(found, "logical_block_size")?.parse().ok()
}

/// The most that it writes whole or not at all, at offsets that are multiples of that.
pub fn physical_sector_size(found: &Metadata) -> Option<u32> {
    let offset = fs::read_to_string(folder(found) + "/alignment_offset").ok()?;
    match offset.trim() {
        "0" => attribute(found, "physical_block_size")?.parse().ok(),
        _ => sector_size(found),
    }
}

/// Whether it is known to have no volatile cache, so that Linux sends it neither flushes nor FUA.
pub fn writes_through(found: &Metadata) -> bool {
    attribute(found, "write_cache").is_some_and(|mode| mode == "write through")
}

/// What the file system of `path` has left. `None` also for one with no stated size, such as ramfs.
pub fn free_bytes(path: &Path) -> Option<u64> {
    let path = CString::new(path.as_os_str().as_bytes()).ok()?;
    // SAFETY: the structure is all integers, and the string outlives the call.
    let system = unsafe {
        let mut system: libc::statvfs = std::mem::zeroed();
        (libc::statvfs(path.as_ptr(), &mut system) == 0).then_some(system)
    }?;
    (system.f_blocks > 0).then(|| system.f_bavail.saturating_mul(system.f_frsize))
}

/// Whether it is a block device that takes no writes. Linux lets one be opened for them all the same.
pub fn is_read_only_device(found: &Metadata) -> bool {
    found.file_type().is_block_device()
        && fs::read_to_string(folder(found) + "/ro").is_ok_and(|flag| flag.trim() == "1")
}

/// Whether an open block device has been unplugged. It asks nothing of the device, so it cannot hang.
///
/// Linux takes a whole disk's size away. A partition keeps its size, but loses its node and its folder.
pub fn is_unplugged(device: BorrowedFd<'_>) -> bool {
    // SAFETY: the descriptor is open, and is not closed here. No I/O uses its position.
    let mut file = ManuallyDrop::new(unsafe { File::from_raw_fd(device.as_raw_fd()) });
    let has_no_name = |found: Metadata| found.nlink() == 0 && !Path::new(&folder(&found)).exists();
    matches!(file.seek(SeekFrom::End(0)), Ok(0)) || file.metadata().is_ok_and(has_no_name)
}
