//! Creating files and folders so that a command that then fails leaves nothing behind.

use std::fs::{self, File, OpenOptions};
use std::io::{self};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::display;

/// A guard that removes what it has created when it is dropped, unless `keep` was called.
#[derive(Debug, Default)]
pub struct CreatedPaths {
    paths: Vec<PathBuf>,
}

impl CreatedPaths {
    /// Creates the missing folders above `path`, with mode 700. Returns how many.
    pub fn create_parents(&mut self, path: &Path) -> io::Result<usize> {
        let missing: Vec<_> = path.ancestors().skip(1).take_while(|up| !up.exists()).collect();
        for folder in missing.iter().rev() {
            fs::DirBuilder::new().mode(0o700).create(folder)?;
            self.paths.push(folder.into());
        }
        Ok(missing.len())
    }

    /// Creates a sparse file with mode 600, durably.
    pub fn create_file(&mut self, path: &Path, bytes: u64) -> anyhow::Result<()> {
        let mut make = || {
            let folders = self.create_parents(path)?;
            let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
            self.paths.push(path.into());
            file.set_len(bytes)?;
            file.sync_all()?;
            // Sync the folders too, or a power cut could lose the file and all the writes in it.
            let mut changed = path.ancestors().skip(1).take(folders + 1);
            changed.try_for_each(|folder| File::open(folder)?.sync_all())
        };
        make().with_context(|| {
            format!("cannot create {} of {}", path.display(), display::size(bytes))
        })
    }

    pub fn paths(&self) -> &[PathBuf] {
        &self.paths
    }

    pub fn keep(&mut self) {
        self.paths.clear();
    }
}

impl Drop for CreatedPaths {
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
    fn what_is_not_kept_is_removed() {
        let folder = tempfile::tempdir().unwrap();
        let (old, new) = (folder.path().join("old"), folder.path().join("x/y/new"));
        fs::write(&old, "mine").unwrap();
        let mut created = CreatedPaths::default();
        created.create_file(&new, 8192).unwrap();
        assert_eq!(fs::metadata(&new).unwrap().len(), 8192);
        assert!(created.create_file(&old, 8192).is_err());
        drop(created);
        assert!(!folder.path().join("x").exists());
        assert_eq!(fs::read(&old).unwrap(), b"mine");
    }
}
