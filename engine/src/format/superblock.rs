//! The superblock: the array's identity, its geometry, and who its members are.
//!
//! This is the form in memory. `bytes` has the form on a member.

mod bytes;
#[cfg(test)]
mod tests;

use uuid::Uuid;
use zerocopy::TryFromBytes;

#[cfg(feature = "testing")]
pub(super) use self::bytes::seal;
pub(super) use self::bytes::{RawShape, Text};
use super::entry::Checks;
use super::geometry::Geometry;
use super::layout::Layout;
use super::migration::{Former, MIGRATION_RECORDS, Migration};
use super::record::MAX_COUNT;
use crate::units::{MemberBlock, Slot, Slots};
use crate::{
    BLOCK_SIZE, Block, Checksum, ErrorCounts, JournalMode, RecoveryReport, SECTOR_SIZE,
    ScrubReport, ScrubState,
};

/// Members, replacements and spares together.
pub const MAX_RECORDS: usize = 40;
/// Views that a superblock remembers.
pub const HISTORY: usize = 8;
/// Forks that it remembers.
pub const FORKS: usize = 12;
/// Among the compatible flags: hosts count in sectors. The bytes lie where they would anyway.
pub const SMALL_SECTORS: u32 = 1 << 13;
/// And another: the array has had a different name.
pub const RENAMED: u32 = 1 << 14;

/// How far the array had come when a superblock was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes)]
#[repr(u8)]
pub enum SuperblockState {
    /// Not every member has its roots yet. Such a member counts as blank.
    Creating = 1,
    /// Running. Found at a start, it means that the array crashed.
    Active = 2,
    /// Stopped cleanly.
    Clean = 3,
    /// Every member has its roots, and nothing has been served yet.
    Created = 4,
}

/// What the superblocks record of a member: its part in the array, or why it is out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes)]
#[repr(u8)]
pub enum DiskState {
    InSync = 1,
    /// Takes every write, while a rebuild gives it the rest. It is not read.
    Rebuilding = 2,
    Spare = 3,
    /// Vanished, or was not there at a start.
    Absent = 4,
    WriteFailed = 5,
    TimedOut = 6,
    Unreadable = 7,
    TooManyBadBlocks = 8,
    /// An operator took it out.
    Removed = 9,
}

impl DiskState {
    pub fn is_out(self) -> bool {
        !matches!(self, Self::InSync | Self::Rebuilding | Self::Spare)
    }

    /// Why a member in this state is out, to follow its name in a sentence.
    pub fn cause(self) -> &'static str {
        match self {
            Self::InSync | Self::Rebuilding | Self::Spare => "is in use",
            Self::Absent => "is gone",
            Self::WriteFailed => "failed a write or flush",
            Self::TimedOut => "stopped answering",
            Self::Unreadable => "can no longer be read",
            Self::TooManyBadBlocks => "returned too many bad blocks",
            Self::Removed => "was removed by an operator",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberRecord {
    pub uuid: Uuid,
    /// `None` exactly for a spare.
    pub slot: Option<Slot>,
    pub state: DiskState,
    /// While rebuilding: the number that the shards' roots keep their progress under.
    pub rebuild_id: u64,
    pub counts: ErrorCounts,
    pub name: String,
}

/// One version of the membership. The epoch counts versions, like md's event count. The random id
/// tells apart two with one epoch, which the halves of a split array can each reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub epoch: u64,
    pub id: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Of the format.
    pub version: u32,
    pub array: Uuid,
    /// The member that this copy is on.
    pub member: Uuid,
    pub name: String,
    pub state: SuperblockState,
    pub geometry: Geometry,
    /// The journals that the shards are dealt out to.
    pub lanes: u32,
    /// A start that finds the array clean may change `lanes`.
    pub lanes_follow_cores: bool,
    /// The first epoch with that many lanes. What earlier starts left in the rings is void.
    pub lanes_since: u64,
    pub journal: JournalMode,
    pub one_device: bool,
    /// Features that may be ignored; they are carried along. The headroom is among them.
    pub compat: u32,
    /// Features that must be understood in order to write.
    pub read_only_compat: u32,
    pub rows: u64,
    /// The slots that should be filled: all of them, but for a mirror.
    pub slots: Slots,
    /// Rises with every write of the superblocks.
    pub revision: u64,
    /// The latest views, newest first. Never empty.
    pub history: Vec<View>,
    /// The latest starts that were forced or left out enough members to run on their own, newest
    /// first. Each has the first epoch that those members cannot have shared.
    pub forks: Vec<View>,
    /// The latest view known to have reached every member. Nothing is served under a later one.
    pub settled: View,
    /// The id of a diverged half's settled view that an operator decided against.
    pub overruled: u64,
    pub scrub_state: ScrubState,
    pub scrub_id: u64,
    /// Unix time that the schedule counts from: creation, or the end of the last scrub.
    pub scrub_clock: u64,
    pub last_scrub: Option<ScrubReport>,
    pub last_recovery: Option<RecoveryReport>,
    pub members: Vec<MemberRecord>,
    /// In a reshape, `geometry` and `rows` are those that it leads to.
    pub migration: Option<Box<Migration>>,
}

/// Why a block is not a usable superblock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// It does not claim to be one.
    Absent,
    /// A torn superblock of an array that was never finished.
    Unfinished,
    Damaged,
    Unsupported(String),
}

impl Superblock {
    pub fn layout(&self) -> Layout {
        match self.former().map(|former| former.layouts(self.geometry)) {
            Some([_, new]) => new,
            None => Layout::new(self.geometry).with_lanes(self.lanes),
        }
    }

    /// The layout that a reshape is leaving.
    pub fn former(&self) -> Option<&Former> {
        self.migration.as_ref()?.former()
    }

    /// The size that hosts see. It changes only once a reshape has ended.
    pub fn blocks(&self) -> u64 {
        let reshape = self.migration.as_ref().filter(|it| it.former().is_some());
        reshape.map_or(self.rows * Layout::new(self.geometry).data as u64, |it| it.blocks)
    }

    /// The least size of a member.
    pub fn member_blocks(&self) -> u64 {
        let own = || Layout::new(self.geometry).member_blocks_for(self.rows);
        self.former().map_or_else(own, |former| former.member_blocks)
    }

    /// For each layout: its slots, and how many of them hold all its data.
    pub fn needs(&self) -> impl Iterator<Item = (Slots, usize)> + use<> {
        let need = |slots, geometry| (slots, Layout::new(geometry).data);
        let former = self.former().map(|former| need(former.slots(), former.geometry));
        [need(Slots::ALL, self.geometry)].into_iter().chain(former)
    }

    /// How many of `slots` it could do without. `None` if they are too few already.
    pub fn redundancy(&self, slots: Slots) -> Option<usize> {
        self.needs().map(|(own, needed)| (slots & own).len().checked_sub(needed)).min()?
    }

    pub fn most_records(&self) -> usize {
        if self.migration.is_some() { MIGRATION_RECORDS } else { MAX_RECORDS }
    }

    pub fn checks(&self) -> Checks {
        Checks { array: self.array, checksum: self.geometry.checksum, inline: self.geometry.inline }
    }

    pub fn host_block_size(&self) -> usize {
        if self.version >= 2 && self.compat & SMALL_SECTORS != 0 { SECTOR_SIZE } else { BLOCK_SIZE }
    }

    pub fn epoch(&self) -> u64 {
        self.history[0].epoch
    }

    /// Orders the superblocks of one array: the greater is the newer.
    pub fn recency(&self) -> (u64, u64, u64) {
        (self.settled.epoch, self.epoch(), self.revision)
    }

    pub fn record(&self, member: Uuid) -> Option<&MemberRecord> {
        self.members.iter().find(|record| record.uuid == member)
    }

    pub fn in_sync(&self) -> impl Iterator<Item = &MemberRecord> {
        self.members.iter().filter(|record| record.state == DiskState::InSync)
    }

    /// Whether, by its own account, this member held everything when it was last written.
    pub fn was_in_sync(&self) -> bool {
        self.record(self.member).is_some_and(|record| record.state == DiskState::InSync)
    }

    pub fn encode(&self, at: MemberBlock, block: &mut Block) {
        bytes::encode(self, at, block);
    }

    pub fn decode(at: MemberBlock, block: &Block) -> Result<Self, Rejection> {
        Some(bytes::decode(at, block)?).filter(Self::is_valid).ok_or(Rejection::Damaged)
    }

    fn is_valid(&self) -> bool {
        if !self.geometry.is_valid() || self.history.is_empty() || self.name.is_empty() {
            return false;
        }
        let layout = Layout::new(self.geometry);
        let all = layout.slots();
        let fits = |record: &MemberRecord| match record.slot {
            None => record.state == DiskState::Spare,
            Some(slot) => {
                record.state != DiskState::Spare
                    && slot.index() < layout.width
                    && (record.state == DiskState::Rebuilding || self.slots.contains(slot))
            }
        };
        let clash = |a: &MemberRecord, b: &MemberRecord| {
            a.uuid == b.uuid || (a.slot.is_some() && a.slot == b.slot && a.state == b.state)
        };
        let members = &self.members;
        (1..=layout.max_rows()).contains(&self.rows)
            && (self.version > 1 || self.geometry.checksum == Checksum::Crc32c)
            && (!self.geometry.inline
                || (self.version > 1 && self.slots == Slots::below(1) && members.len() == 1))
            && (1..=self.geometry.shards).contains(&self.lanes)
            && self.rows.is_multiple_of(layout.strip)
            && if layout.is_mirror() { self.slots.is_subset(all) } else { self.slots == all }
            && [self.epoch(), self.revision, self.scrub_id].iter().all(|&count| count < MAX_COUNT)
            && self.settled.epoch <= self.epoch()
            && members.iter().all(fits)
            && (0..members.len()).all(|i| members[..i].iter().all(|a| !clash(a, &members[i])))
            && self
                .migration
                .as_ref()
                .is_none_or(|it| self.version >= 2 && it.is_valid(self.geometry, self.rows))
            && self.redundancy(self.in_sync().filter_map(|it| it.slot).collect()).is_some()
    }
}
