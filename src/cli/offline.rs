//! What `examine` and `wipe` share: reading files and devices directly, with no target.

use std::ops::Range;
use std::path::{Path, PathBuf};

use csraid_engine::{Assembly, Candidate, Contents, DeviceId, Label, survey};

use crate::serve::MIB;
use crate::serve::config::values::MIN_MEMBER_BYTES;
use crate::serve::disk::{self, Disk};

/// A device, or one column of a `one_device` array.
pub struct Part {
    pub name: String,
    pub range: Range<u64>,
    pub contents: Contents,
}

impl Part {
    pub fn label(&self) -> Option<&Label> {
        match &self.contents {
            Contents::Member(label) => Some(label),
            _ => None,
        }
    }

    pub fn candidate(&self, id: usize) -> Candidate {
        let bytes = self.range.end - self.range.start;
        Candidate {
            id: DeviceId(id as u8),
            name: self.name.clone(),
            bytes,
            contents: self.contents.clone(),
        }
    }

    pub fn description(&self) -> String {
        match &self.contents {
            Contents::Blank => "no array, partition table or known file system".into(),
            Contents::Member(label) => format!("a member of the array \"{}\"", label.array_name()),
            Contents::Other(what) | Contents::Unsupported(what) => what.clone(),
            Contents::Unreadable => "sectors that cannot be read".into(),
        }
    }
}

/// The columns of a `one_device` array if the device holds one, and otherwise the whole device.
pub fn parts(path: &Path, disk: &Disk) -> Vec<Part> {
    let part = |name, range| Part { name, contents: disk.contents(&range), range };
    let whole = part(path.display().to_string(), 0..disk.bytes);
    let Some((count, width)) = find_columns(disk, &whole) else { return vec![whole] };
    disk::column_ranges(count, width)
        .enumerate()
        .map(|(n, range)| part(format!("{}p{n}", whole.name), range))
        .collect()
}

/// The count and width of the columns, if the device starts with those of a `one_device` array.
/// The width is not recorded: it is an equal share of the device, or of a `size` a little smaller.
fn find_columns(disk: &Disk, whole: &Part) -> Option<(u64, u64)> {
    let uuid = whole.label()?.array_uuid();
    let array = survey(uuid, &[whole.candidate(0)], &Assembly::default())?.status;
    let slots = array.base_bdevs_list.iter().filter_map(|member| member.slot).max()?;
    let count = Some(u64::from(slots) + 1).filter(|&count| array.one_device && count > 1)?;
    let share = disk.bytes / count;
    let whole_mib = (MIN_MEMBER_BYTES / MIB..=share / MIB).rev().take(1024).map(|mib| mib * MIB);
    // A width is right if the second or third column then starts with this array's superblock.
    let starts_column = |width: &u64| {
        disk::column_ranges(count, *width).skip(1).take(2).any(|part| {
            let head = disk.contents_of_head(&part);
            matches!(head, Contents::Member(label) if label.array_uuid() == uuid)
        })
    };
    let width = [share / 512 * 512, share / 4096 * 4096]
        .into_iter()
        .chain(whole_mib)
        .find(starts_column)?;
    Some((count, width))
}

/// Leaves out any further path to a device that is already listed.
pub fn distinct(devices: &[PathBuf]) -> Vec<&Path> {
    let mut seen = std::collections::HashSet::new();
    let first = |path: &&PathBuf| disk::identity(path).is_none_or(|identity| seen.insert(identity));
    devices.iter().filter(first).map(PathBuf::as_path).collect()
}
