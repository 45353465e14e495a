//! Telling what is on a device, from a few blocks at its two ends.

use uuid::Uuid;

use super::layout::SUPERBLOCK_SIDES;
use super::lease::Sighting;
use super::superblock::{Rejection, Superblock, SuperblockState};
use crate::units::MemberBlock;
use crate::{BLOCK_SIZE, DeviceId};

/// Other formats' signatures lie in the first this many bytes.
const HEAD_BYTES: usize = 136 << 10;

/// Offset, magic, and what it means. A more telling signature comes before a vaguer one.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (0, b"XFSB", "an XFS file system"),
    (0x10040, b"_BHRfS_M", "a btrfs file system"),
    (1024, &[0x10, 0x20, 0xf5, 0xf2], "an F2FS file system"),
    (1024, &[0xe2, 0xe1, 0xf5, 0xe0], "an EROFS file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (82, b"FAT32   ", "a FAT file system"),
    (54, b"FAT1", "a FAT file system"),
    (32, b"NXSB", "an APFS container"),
    (0, b"hsqs", "a SquashFS file system"),
    (0x8001, b"CD001", "an ISO 9660 file system"),
    (0x10034, b"ReIsEr", "a ReiserFS file system"),
    (0x10000, b"ReIsEr4", "a Reiser4 file system"),
    (0x20000, &[0x0c, 0xb1, 0xba, 0, 0, 0, 0, 0], "a ZFS pool"),
    (0x3fd8, &[0x11, 0x7a, 0x0c, 0xb1, 0x7a, 0xda, 0x10, 0x02], "a ZFS pool"),
    (0x1018, &[0xc6, 0x85, 0x73, 0xf6], "a bcache or bcachefs device"),
    (0, b"LUKS\xba\xbe", "a LUKS encrypted volume"),
    (512, b"LABELONE", "an LVM physical volume"),
    (0, b"LABELONE", "an LVM physical volume"),
    (4086, b"SWAPSPACE2", "a swap area"),
    (0, MD_MAGIC, MD_MEMBER),
    (4096, MD_MAGIC, MD_MEMBER),
    (0, b"integrt\0", "a dm-integrity device"),
    (0, b"bluestore block device", "a Ceph OSD"),
    (0, b"SPDKBLOB", "an SPDK logical volume store"),
    (0, b"SPDKRAID", "a member of an SPDK raid bdev"),
    (0, b"QFI\xfb", "a QEMU disk image"),
    (1080, &[0x53, 0xef], "an ext2, ext3 or ext4 file system"),
    (510, &[0x55, 0xaa], "an MBR partition table or boot sector"),
];
const MD_MAGIC: &[u8] = &[0xfc, 0x4e, 0x2b, 0xa9];
const MD_MEMBER: &str = "a member of a Linux md array";

/// What a device holds.
#[derive(Clone, Debug)]
pub enum Contents {
    /// Readable, with nothing known on it (or only an interrupted creation).
    Blank,
    Member(Box<Label>),
    /// Something else, in words: "an XFS file system", "a damaged csraid superblock".
    Other(String),
    /// A csraid member that this version must not use, and why.
    Unsupported(String),
    Unreadable,
}

/// A device, and what was found on it.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub id: DeviceId,
    pub name: String,
    pub bytes: u64,
    pub contents: Contents,
}

/// A member's newest superblock.
#[derive(Clone, Debug)]
pub struct Label {
    pub(crate) superblock: Superblock,
    /// The side that it is on. The next write goes to the other.
    pub(crate) side: bool,
    /// How many of the two copies at the front are missing. Those at the back are not counted,
    /// because they are missing from a device that has merely grown.
    pub(crate) bad_copies: u64,
    pub(crate) lease: Sighting,
}

impl Label {
    pub fn array_uuid(&self) -> Uuid {
        self.superblock.array
    }

    pub fn array_name(&self) -> &str {
        &self.superblock.name
    }

    /// Whether a configuration may know the array by an earlier name.
    pub fn was_renamed(&self) -> bool {
        self.superblock.compat & super::superblock::RENAMED != 0
    }

    pub fn member_uuid(&self) -> Uuid {
        self.superblock.member
    }

    /// Rises with every start and change of membership.
    pub fn epoch(&self) -> u64 {
        self.superblock.epoch()
    }

    /// Whether the array was stopped cleanly.
    pub fn clean(&self) -> bool {
        self.superblock.state == SuperblockState::Clean
    }

    /// The name that the source of its import had, while that is still needed.
    pub fn import_source(&self) -> Option<&str> {
        Some(&self.superblock.migration.as_ref()?.volume()?.name)
    }

    /// Its slot by its own account; `None` for a spare.
    pub fn slot(&self) -> Option<u32> {
        Some(self.superblock.record(self.member_uuid())?.slot?.0.into())
    }
}

impl Candidate {
    pub(crate) fn blocks(&self) -> u64 {
        self.bytes / BLOCK_SIZE as u64
    }

    /// Whether it holds what another program wrote, as opposed to nothing or a member.
    pub(crate) fn is_foreign(&self) -> bool {
        matches!(self.contents, Contents::Other(_))
    }

    /// Its label, if it is a member of `array`.
    pub(crate) fn label_of(&self, array: Uuid) -> Option<&Label> {
        match &self.contents {
            Contents::Member(label) if label.array_uuid() == array => Some(label),
            _ => None,
        }
    }
}

impl Contents {
    /// What is there, to follow "it holds" in a sentence.
    pub fn describe(&self) -> String {
        match self {
            Self::Blank => "nothing".to_owned(),
            Self::Member(label) => {
                format!("a member of the array {:?} ({})", label.array_name(), label.array_uuid())
            }
            Self::Other(what) | Self::Unsupported(what) => what.clone(),
            Self::Unreadable => "blocks that cannot be read".to_owned(),
        }
    }
}

/// The two places of one side's superblocks: at the front, and at the back.
pub(crate) fn superblock_places(device_blocks: u64, side: bool) -> [MemberBlock; 2] {
    let back = device_blocks.saturating_sub(SUPERBLOCK_SIDES);
    [0, back].map(|start| MemberBlock(start + u64::from(side)))
}

/// The (offset, length) byte ranges of a device that [`identify`] looks at. Read each on its own,
/// so that one bad sector hides one superblock at most.
pub fn probe_ranges(device_bytes: u64) -> Vec<(u64, usize)> {
    let size = BLOCK_SIZE as u64;
    let blocks = device_bytes / size;
    if blocks <= 2 * SUPERBLOCK_SIDES {
        return Vec::new();
    }
    let labels = [false, true].into_iter().flat_map(|side| superblock_places(blocks, side));
    let mut ranges: Vec<_> = labels.map(|at| (at.0 * size, BLOCK_SIZE)).collect();
    ranges.push((0, (blocks * size).min(HEAD_BYTES as u64) as usize));
    ranges
}

/// The (offset, length) byte ranges to zero so that a member is blank again.
pub fn wipe_ranges(device_bytes: u64) -> Vec<(u64, usize)> {
    let mut ranges = probe_ranges(device_bytes);
    ranges.pop();
    ranges
}

/// What a device holds. `reads` has one entry for each probe range: `None` if unreadable.
pub fn identify(device_bytes: u64, reads: &[Option<Vec<u8>>]) -> Contents {
    let ranges = probe_ranges(device_bytes);
    if ranges.len() != reads.len() {
        return Contents::Unreadable;
    }
    let Some((head, labels)) = reads.split_last() else {
        return Contents::Blank;
    };
    let mut best: Option<(Superblock, bool)> = None;
    let (mut bad_copies, mut damaged) = (0, false);
    for (index, (read, (offset, _))) in labels.iter().zip(ranges).enumerate() {
        let (side, front) = (index >= 2, index % 2 == 0);
        let block = read.as_deref().and_then(|bytes| bytes.try_into().ok());
        let at = MemberBlock(offset / BLOCK_SIZE as u64);
        match block.map_or(Err(Rejection::Absent), |block| Superblock::decode(at, block)) {
            // Copies can be of different arrays or members after an interrupted format. The
            // first intact one says whose the device is.
            Ok(found) => {
                let newer = |(best, _): &(Superblock, bool)| {
                    best.member == found.member && best.revision < found.revision
                };
                if best.as_ref().is_none_or(newer) {
                    best = Some((found, side));
                }
            }
            Err(Rejection::Unsupported(what)) => {
                return Contents::Unsupported(format!(
                    "a member of a csraid array with {what}, which needs a newer csraid"
                ));
            }
            Err(rejection) => {
                // One that still has its magic may be merely torn, by a cut during a start or stop.
                bad_copies += u64::from(front && rejection == Rejection::Absent);
                damaged |= rejection == Rejection::Damaged;
            }
        }
    }
    match best {
        Some((superblock, _)) if superblock.state == SuperblockState::Creating => Contents::Blank,
        Some((superblock, side)) => {
            let lease = Sighting::in_head(head.as_deref());
            Contents::Member(Box::new(Label { superblock, side, bad_copies, lease }))
        }
        None if damaged => Contents::Other("a damaged csraid superblock".to_owned()),
        None => match head {
            Some(head) if labels.iter().all(Option::is_some) => foreign(head, labels),
            _ => Contents::Unreadable,
        },
    }
}

fn foreign(head: &[u8], labels: &[Option<Vec<u8>>]) -> Contents {
    let found = |&&(at, magic, _): &&(usize, &[u8], &str)| {
        head.get(at..).is_some_and(|bytes| bytes.starts_with(magic))
    };
    // md's format 1.0 keeps its superblock 8 KiB from the end.
    let md_at_end = labels.iter().flatten().any(|block| block.starts_with(MD_MAGIC));
    let what = SIGNATURES.iter().find(found).map(|signature| signature.2);
    what.or(md_at_end.then_some(MD_MEMBER)).map_or(Contents::Blank, |it| Contents::Other(it.into()))
}
