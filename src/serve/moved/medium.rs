//! What tells a file or a drive from every copy of it, whatever its path.
//!
//! All of it comes from stat(2) and sysfs. Nothing is opened, so no drive is woken or disturbed.

use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::UNIX_EPOCH;

/// Where sysfs has a name that the maker of a drive or a volume gave it. The best come first.
const SERIALS: [&str; 6] = ["dm/uuid", "md/uuid", "wwid", "device/wwid", "serial", "device/serial"];

pub fn at(path: &Path) -> Option<String> {
    of(&fs::metadata(path).ok()?)
}

/// `None` if nothing would tell it from a copy.
pub fn of(found: &Metadata) -> Option<String> {
    if found.file_type().is_block_device() {
        let (major, minor) = (libc::major(found.rdev()), libc::minor(found.rdev()));
        return of_device(Path::new(&format!("/sys/dev/block/{major}:{minor}")));
    }
    of_file(found)
}

/// An inode's number is used again once its file is deleted, perhaps by a copy. Its birth is not.
/// A file system's own number can change at any boot.
fn of_file(found: &Metadata) -> Option<String> {
    let born = found.created().ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos();
    (found.is_file() && born > 0).then(|| format!("inode {} born {born}", found.ino()))
}

/// `folder` is the device's in sysfs.
fn of_device(folder: &Path) -> Option<String> {
    let read = |name: &str| {
        let text = fs::read_to_string(folder.join(name)).ok()?;
        Some(text.trim().to_owned()).filter(|text| !text.is_empty())
    };
    if read("partition").is_some() {
        return Some(format!("{} from {}", of_device(&folder.join(".."))?, read("start")?));
    }
    if let Some(file) = read("loop/backing_file") {
        let file = of_file(&fs::metadata(file).ok()?)?;
        return Some(format!("loop of {file} from {}", read("loop/offset")?));
    }
    SERIALS.iter().find_map(|name| Some(format!("{name} {}", read(name)?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_drive_is_known_by_its_serial_and_a_partition_by_its_place_too() {
        let sysfs = tempfile::tempdir().unwrap();
        for (name, text) in [
            ("nvme3n1/wwid", "eui.0025388b\n"),
            ("nvme3n1/p2/partition", "2\n"),
            ("nvme3n1/p2/start", "2048\n"),
            ("sdb/device/wwid", "naa.5000c500\n"),
            ("vdb/serial", ""),
            ("vdb/vdb1/partition", "1\n"),
            ("vdb/vdb1/start", "2048\n"),
        ] {
            let path = sysfs.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let of = |name| of_device(&sysfs.path().join(name));
        assert_eq!(of("nvme3n1").unwrap(), "wwid eui.0025388b");
        assert_eq!(of("nvme3n1/p2").unwrap(), "wwid eui.0025388b from 2048");
        assert_eq!(of("sdb").unwrap(), "device/wwid naa.5000c500");
        assert_eq!((of("vdb"), of("vdb/vdb1")), (None, None));
    }
}
