//! `csraid wipe`: erases superblocks and other signatures. It needs no target.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::offline::{distinct, parts};
use super::show;
use crate::serve::disk::Disk;
use crate::serve::display;

/// Every device is locked before the question, so that what is erased is what was described.
pub fn wipe(devices: &[PathBuf], yes: bool) -> Result<()> {
    let mut locked = Vec::new();
    for path in distinct(devices) {
        let disk = Disk::lock(path, true).context("nothing was erased")?;
        let parts = parts(path, &disk);
        locked.push((path, disk, parts));
    }
    for part in locked.iter().flat_map(|locked| &locked.2) {
        show(display::printable(&format!("{} holds {}.", part.name, part.description())));
    }
    if !yes {
        write!(io::stderr(), "Whatever is there will be lost for good. Type yes to erase: ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if !matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
            bail!("nothing was erased; answer yes, or pass --yes");
        }
    }
    for (path, disk, parts) in &locked {
        let failed = || format!("cannot erase {}", path.display());
        // The other columns are found through the first, so it is erased last.
        for range in parts.iter().rev().map(|part| &part.range).chain([&(0..disk.bytes)]) {
            disk.wipe(range).with_context(failed)?;
        }
        show(format_args!("{} is blank.", path.display()));
    }
    Ok(())
}
