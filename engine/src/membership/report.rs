//! The parts of a status that a superblock gives.

use crate::format::superblock::{DiskState, MemberRecord, Superblock};
use crate::units::{Slot, Slots};
use crate::{BLOCK_SIZE, MemberState, MemberStatus, ScrubStatus, Status, simd};

/// The status of an array whose filled slots should be `slots`, without its state or members.
pub fn describe(superblock: &Superblock, slots: Slots) -> Status {
    let layout = superblock.layout();
    let blocks = superblock.blocks();
    let migration = superblock.migration.as_ref().map(|it| it.status(&layout, slots));
    let is_reshape = superblock.former().is_some();
    Status {
        name: superblock.name.clone(),
        uuid: superblock.array,
        raid_level: superblock.geometry.level(slots.len()),
        strip_size_kb: superblock.geometry.strip_blocks * 4,
        journal: superblock.journal,
        lanes: superblock.lanes,
        max_lanes: superblock.geometry.shards,
        format_version: superblock.version,
        checksum: superblock.geometry.checksum,
        inline_checksums: superblock.geometry.inline,
        block_size: BLOCK_SIZE as u32,
        host_block_size: superblock.host_block_size() as u32,
        num_blocks: blocks,
        growable_to_blocks: blocks,
        reshape: migration.clone().filter(|_| is_reshape),
        import: migration.filter(|_| !is_reshape),
        one_device: superblock.one_device,
        scrub: ScrubStatus {
            state: superblock.scrub_state,
            last: superblock.last_scrub,
            ..ScrubStatus::default()
        },
        last_recovery: superblock.last_recovery.clone(),
        simd: simd::name().to_owned(),
        journal_blocks: layout.ring_blocks() * layout.lanes,
        ..Status::default()
    }
}

/// How many more members it can lose, of those that `lines` show online.
pub fn redundancy(superblock: &Superblock, lines: &[MemberStatus]) -> u32 {
    let online = lines.iter().filter(|line| line.state == MemberState::Online);
    let slots = online.filter_map(|line| Some(Slot(line.slot? as u8))).collect();
    superblock.redundancy(slots).unwrap_or(0) as u32
}

pub fn member_status(record: &MemberRecord) -> MemberStatus {
    MemberStatus {
        slot: record.slot.map(|slot| slot.0.into()),
        name: record.name.clone(),
        uuid: record.uuid,
        state: match record.state {
            DiskState::InSync => MemberState::Online,
            DiskState::Rebuilding => MemberState::Rebuilding,
            DiskState::Spare => MemberState::Spare,
            DiskState::Absent => MemberState::Missing,
            _ => MemberState::Failed,
        },
        reason: record.state.is_out().then(|| format!("it {}", record.state.cause())),
        slow: false,
        counts: record.counts,
    }
}
