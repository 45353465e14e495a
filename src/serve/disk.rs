//! Files and kernel block devices, opened by this process rather than by SPDK.
//!
//! SPDK's aio bdev takes no lock, and two writers would destroy an array. So whatever writes to
//! a member holds a [`Disk`] from [`Disk::lock`] for as long as it does. The kernel drops the lock
//! when the process ends, however it ends.

use std::fmt;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;
use csraid_engine::Contents;

use super::words;

#[derive(Debug)]
pub struct Disk {
    file: File,
    pub bytes: u64,
}

/// Why a member cannot be used, with the next step.
#[derive(Debug)]
pub enum Unusable {
    /// It is not there, or does not work. An array can do without it.
    Absent(String),
    /// The operator must put something right.
    Mistake(String),
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Absent(why) | Self::Mistake(why)) = self;
        f.write_str(why)
    }
}

impl std::error::Error for Unusable {}

/// Equal for two paths to one file or device.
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

fn unusable(path: &Path, error: &io::Error) -> Unusable {
    let path = path.display();
    match error.kind() {
        ErrorKind::NotFound => Unusable::Absent(format!("{path} does not exist")),
        ErrorKind::PermissionDenied => Unusable::Mistake(format!(
            "this user may not open {path}; change its owner or mode, or run as its owner"
        )),
        ErrorKind::ResourceBusy => Unusable::Mistake(format!(
            "{path} is in use: mounted, in an md or LVM volume, or served by csraid; release it first"
        )),
        _ => Unusable::Absent(format!("cannot open {path}: {error}")),
    }
}

impl Disk {
    /// Opens it to read, beside whatever else uses it.
    pub fn open(path: &Path) -> Result<Self, Unusable> {
        Self::open_with(path, OpenOptions::new().read(true))
    }

    /// Opens it for this process alone.
    pub fn lock(path: &Path, write: bool) -> Result<Self, Unusable> {
        let mut options = OpenOptions::new();
        options.read(true).write(write);
        // The kernel's own claim also shuts out mounts, md and the device's partitions.
        if is_block_device(path) {
            return Self::open_with(path, options.custom_flags(libc::O_EXCL));
        }
        let disk = Self::open_with(path, &options)?;
        match disk.file.try_lock() {
            Ok(()) => Ok(disk),
            Err(TryLockError::WouldBlock) => Err(Unusable::Mistake(format!(
                "{} is in use: another process holds its lock. Stop that process first, or take \
                 the member out of its array with `csraid remove`",
                path.display()
            ))),
            Err(TryLockError::Error(error)) => Err(Unusable::Mistake(format!(
                "cannot lock {}: {error}; keep members on a file system that has locks",
                path.display()
            ))),
        }
    }

    fn open_with(path: &Path, options: &OpenOptions) -> Result<Self, Unusable> {
        let failed = |error| unusable(path, &error);
        // Looked at first, because opening a pipe would wait for ever.
        let kind = fs::metadata(path).map_err(failed)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(Unusable::Mistake(format!(
                "{} is neither a file nor a block device; correct the path",
                path.display()
            )));
        }
        let mut file = options.open(path).map_err(failed)?;
        let bytes = file.seek(SeekFrom::End(0)).map_err(failed)?;
        Ok(Self { file, bytes })
    }

    /// What the bytes in `part` hold, taken as a device of their own.
    pub fn contents(&self, part: &Range<u64>) -> Contents {
        self.identify(part, u64::MAX)
    }

    /// The same, going by the start of `part` alone.
    pub fn contents_of_head(&self, part: &Range<u64>) -> Contents {
        self.identify(part, (part.end - part.start) / 2)
    }

    fn identify(&self, part: &Range<u64>, limit: u64) -> Contents {
        let bytes = part.end - part.start;
        let read = |(offset, length): (u64, usize)| {
            if offset >= limit {
                return None;
            }
            let offset = part.start + offset;
            // A target writes past the page cache, which may so hold an old superblock.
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

    /// Makes `part` blank, durably.
    pub fn wipe(&self, part: &Range<u64>) -> io::Result<()> {
        for (offset, length) in csraid_engine::wipe_ranges(part.end - part.start) {
            self.file.write_all_at(&vec![0; length], part.start + offset)?;
        }
        self.file.sync_all()
    }
}

/// Files and folders that were made. Unless they are kept, dropping this removes them.
#[derive(Debug, Default)]
pub struct Made {
    paths: Vec<PathBuf>,
}

impl Made {
    /// Makes the folders above `path` that are missing, for their owner alone. Returns how many.
    pub fn folders_for(&mut self, path: &Path) -> io::Result<usize> {
        let missing: Vec<_> = path.ancestors().skip(1).take_while(|up| !up.exists()).collect();
        for folder in missing.iter().rev() {
            fs::DirBuilder::new().mode(0o700).create(folder)?;
            self.paths.push(folder.into());
        }
        Ok(missing.len())
    }

    /// Makes a sparse file that only its owner can open.
    pub fn file(&mut self, path: &Path, bytes: u64) -> anyhow::Result<()> {
        let mut make = || {
            let folders = self.folders_for(path)?;
            let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
            self.paths.push(path.into());
            file.set_len(bytes)?;
            file.sync_all()?;
            // A power cut must not take the name of a file that holds completed writes.
            let mut changed = path.ancestors().skip(1).take(folders + 1);
            changed.try_for_each(|folder| File::open(folder)?.sync_all())
        };
        make()
            .with_context(|| format!("cannot create {} of {}", path.display(), words::size(bytes)))
    }

    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    pub fn keep(&mut self) {
        self.paths.clear();
    }
}

impl Drop for Made {
    fn drop(&mut self) {
        for path in self.paths.iter().rev() {
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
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
            matches!(Disk::lock(&link, false), Err(Unusable::Mistake(why)) if why.contains("in use"))
        );
        assert_eq!(Disk::open(&link).unwrap().bytes, 512);
        drop(held);
        assert!(Disk::lock(&link, true).is_ok());
    }

    #[test]
    fn what_is_not_kept_is_removed() {
        let folder = tempfile::tempdir().unwrap();
        let (old, new) = (folder.path().join("old"), folder.path().join("x/y/new"));
        fs::write(&old, "mine").unwrap();
        let mut made = Made::default();
        made.file(&new, 8192).unwrap();
        assert_eq!(fs::metadata(&new).unwrap().len(), 8192);
        assert!(made.file(&old, 8192).is_err());
        drop(made);
        assert!(!folder.path().join("x").exists());
        assert_eq!(fs::read(&old).unwrap(), b"mine");
    }
}
