//! Files and kernel block devices, opened by this process rather than by SPDK.
//!
//! A bdev does not keep every other writer out, and two would destroy an array. So whatever writes
//! to a member holds a [`Disk`] from [`Disk::lock`] for as long as it does. The kernel drops the lock
//! when the process ends, however it ends.

use std::fmt;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use csraid_engine::Contents;
use spdk_bdev_csraid::signatures;

use spdk_bdev_csraid::Flocked;

use super::moved::medium;
use super::os;

#[derive(Debug)]
pub struct Disk {
    /// First, so that it ends before the lock does.
    _flocked: Option<Flocked>,
    file: File,
    pub bytes: u64,
    /// Of what was opened, whatever its path leads to later.
    pub medium: Option<String>,
}

/// Why a member cannot be used. The text also says what to do about it.
#[derive(Debug)]
pub enum Unusable {
    /// It is not there, or does not work. The array may start degraded.
    Absent(String),
    /// A wrong path, a permission or a lock. The target refuses to start until that is put right.
    Misconfigured(String),
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Absent(why) | Self::Misconfigured(why)) = self;
        f.write_str(why)
    }
}

impl std::error::Error for Unusable {}

/// The device and inode numbers, which are equal for two paths to one file or block device.
pub fn identity(path: &Path) -> Option<(u64, u64)> {
    let found = fs::metadata(path).ok()?;
    Some(if found.file_type().is_block_device() {
        (0, found.rdev())
    } else {
        (found.dev(), found.ino())
    })
}

pub fn is_block_device(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|found| found.file_type().is_block_device())
}

/// The byte ranges of a `one_device` array's columns, each `width` bytes long.
pub fn column_ranges(count: u64, width: u64) -> impl Iterator<Item = Range<u64>> {
    (0..count).map(move |column| column * width..(column + 1) * width)
}

fn unusable(path: &Path, error: &io::Error) -> Unusable {
    let path = path.display();
    match error.kind() {
        ErrorKind::NotFound => Unusable::Absent(format!("{path} does not exist")),
        ErrorKind::PermissionDenied => Unusable::Misconfigured(format!(
            "this user may not open {path}; change its owner or mode, or run as its owner"
        )),
        ErrorKind::ReadOnlyFilesystem => Unusable::Absent(format!(
            "{path} is read-only; make it writable, or set `read_only: true` in `options` to serve \
             what it holds"
        )),
        ErrorKind::ResourceBusy => Unusable::Misconfigured(format!(
            "{path} is in use: mounted, in an md or LVM volume, or served by csraid; release it first"
        )),
        _ => Unusable::Absent(format!("cannot open {path}: {error}")),
    }
}

impl Disk {
    /// Opens it read-only, with no lock.
    pub fn open(path: &Path) -> Result<Self, Unusable> {
        Self::open_with(path, OpenOptions::new().read(true))
    }

    /// Opens it exclusively: with `O_EXCL` for a block device, and with flock(2) for a file.
    pub fn lock(path: &Path, write: bool) -> Result<Self, Unusable> {
        let mut options = OpenOptions::new();
        options.read(true).write(write);
        // `O_EXCL` also conflicts with mounts, md, and users of the device's partitions.
        if is_block_device(path) {
            if write && os::is_read_only_device(path) {
                return Err(unusable(path, &ErrorKind::ReadOnlyFilesystem.into()));
            }
            return Self::open_with(path, options.custom_flags(libc::O_EXCL));
        }
        let disk = Self::open_with(path, &options)?;
        let locked = match disk.file.try_lock() {
            // NFS gives an exclusive lock only to a writer. A shared one keeps writers out too.
            Err(TryLockError::Error(_)) if !write => disk.file.try_lock_shared(),
            locked => locked,
        };
        match locked {
            Ok(()) => Ok(Self { _flocked: Flocked::note(&disk.file), ..disk }),
            Err(TryLockError::WouldBlock) => Err(Unusable::Misconfigured(format!(
                "{} is in use: another process holds its lock. Stop that process first, or take \
                 the member out of its array with `csraid remove`",
                path.display()
            ))),
            Err(TryLockError::Error(error)) => Err(Unusable::Misconfigured(format!(
                "cannot lock {}: {error}; keep members on a file system that has locks",
                path.display()
            ))),
        }
    }

    fn open_with(path: &Path, options: &OpenOptions) -> Result<Self, Unusable> {
        let failed = |error| unusable(path, &error);
        // Check the type before opening, because opening a FIFO would block for ever.
        let kind = fs::metadata(path).map_err(failed)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(Unusable::Misconfigured(format!(
                "{} is neither a file nor a block device; correct the path",
                path.display()
            )));
        }
        let mut file = options.open(path).map_err(failed)?;
        let bytes = file.seek(SeekFrom::End(0)).map_err(failed)?;
        let medium = file.metadata().ok().as_ref().and_then(medium::of);
        Ok(Self { _flocked: None, file, bytes, medium })
    }

    /// What the bytes in `part` hold, taken as a device of their own.
    pub fn contents(&self, part: &Range<u64>) -> Contents {
        let contents = self.identify(part, u64::MAX);
        if !signatures::may_add_to(&contents) {
            return contents;
        }
        signatures::add_to(contents, signatures::find(&self.file, part))
    }

    /// The same for an array's member alone, and ignoring the superblocks at the end of `part`, whose
    /// length may be a guess.
    pub fn contents_of_head(&self, part: &Range<u64>) -> Contents {
        self.identify(part, (part.end - part.start) / 2)
    }

    /// Reads nothing from `limit` bytes into `part` onwards.
    fn identify(&self, part: &Range<u64>, limit: u64) -> Contents {
        let bytes = part.end - part.start;
        let read = |(offset, length): (u64, usize)| {
            if offset >= limit {
                return None;
            }
            let offset = part.start + offset;
            // SPDK writes with `O_DIRECT`, so the page cache may hold an old superblock. Drop it.
            // SAFETY: the descriptor is open, and the call only gives advice.
            unsafe {
                libc::posix_fadvise(
                    self.file.as_raw_fd(),
                    offset as i64,
                    length as i64,
                    libc::POSIX_FADV_DONTNEED,
                )
            };
            let mut data = vec![0; length];
            self.file.read_exact_at(&mut data, offset).ok().map(|()| data)
        };
        let reads: Vec<_> = csraid_engine::probe_ranges(bytes).into_iter().map(read).collect();
        csraid_engine::identify(bytes, &reads)
    }

    /// Durably zeroes every place in `part` where a superblock or a known signature can lie.
    pub fn wipe(&self, part: &Range<u64>) -> io::Result<()> {
        // First, while libblkid can still follow each format to its spare copies.
        signatures::erase(&self.file, part)?;
        for (offset, length) in csraid_engine::wipe_ranges(part.end - part.start) {
            self.file.write_all_at(&vec![0; length], part.start + offset)?;
        }
        self.file.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_shuts_out_every_path_to_the_file_until_it_is_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let (path, link) = (folder.path().join("a"), folder.path().join("b"));
        fs::write(&path, [0; 512]).unwrap();
        fs::hard_link(&path, &link).unwrap();
        let held = Disk::lock(&path, true).unwrap();
        assert!(
            matches!(Disk::lock(&link, false), Err(Unusable::Misconfigured(why)) if why.contains("in use"))
        );
        assert_eq!(Disk::open(&link).unwrap().bytes, 512);
        drop(held);
        assert!(Disk::lock(&link, true).is_ok());
    }
}
