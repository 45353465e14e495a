//! The status of a running array.

use super::parts::Parts;
use super::{grow, scrub};
use crate::array::{Badness, Member, Phase};
use crate::format::superblock::DiskState;
use crate::lane::planned_memory;
use crate::membership::{describe, member_status, redundancy};
use crate::sync::atomic::Ordering::Relaxed;
use crate::{ArrayState, BlockRange, ChecksumMemory, MemberState, Progress, ScrubState, Status};

const LISTED_RANGES: usize = 1024;

pub fn of(control: &Parts) -> Status {
    let array = &control.array;
    let table = array.members.table().clone();
    let mut status = control.superblocks.read(|it| describe(it, table.slots));
    status.name = array.name().into();
    status.num_blocks = array.blocks();
    let room = grow::room(control, &table).0.max(array.rows());
    status.growable_to_blocks = room * array.layout.data as u64;
    status.read_only = array.refuses_writes();
    status.reservations = control.reservations.current();
    add_lanes(control, &mut status);

    let line = |member: &Member| {
        let mut line = member_status(&member.record);
        // A rebuilt member is online once a crash can no longer undo that.
        if member.is(DiskState::InSync) && member.changed > array.members.recorded() {
            line.state = MemberState::Rebuilding;
        }
        line.slow = member.slowness.is_slow();
        if member.aside.is_some() {
            line.state = MemberState::Stale;
            line.reason = Some("it was set aside for being slow".to_owned());
        }
        line
    };
    status.base_bdevs_list = table.members.iter().map(line).collect();
    status.base_bdevs_list.sort_by_key(|line| line.slot.unwrap_or(u32::MAX));
    let count = |state| status.base_bdevs_list.iter().filter(|line| line.state == state).count();
    status.redundancy = control.superblocks.read(|it| redundancy(it, &status.base_bdevs_list));
    status.state = if array.lifecycle.has_failed() {
        ArrayState::Failed
    } else if array.phase() < Phase::Serving {
        ArrayState::Assembling
    } else if count(MemberState::Rebuilding) > 0 && array.is_writable() {
        ArrayState::Rebuilding
    } else if array.members.is_degraded() {
        ArrayState::Degraded
    } else {
        ArrayState::Online
    };
    status.rebuild = status.rebuild.filter(|_| status.state == ArrayState::Rebuilding);
    let full = (array.space.full().iter()).filter(|&device| array.members.is_in_sync(device));
    let full: Vec<_> = full.map(|device| array.members.name_of(device)).collect();
    status.out_of_space = !full.is_empty();
    status.owner = control.tenure.get().and_then(|tenure| tenure.owner());
    let lease = control.tenure.get().and_then(|tenure| tenure.reason());
    status.lease_lapsed = lease.is_some() && array.phase() == Phase::Serving;
    status.reason = match array.lifecycle.failure() {
        Some(failure) => Some(failure.message),
        None if lease.is_some() => lease,
        None if !array.is_writable() => Some("it was assembled read-only".to_owned()),
        None if status.read_only => Some(
            "a block was damaged past repair, and on_unrecoverable is read_only; start the array \
             again to write"
                .to_owned(),
        ),
        None if status.out_of_space => Some(format!(
            "there was no space left for a write to {}; nothing is lost, but hosts' writes fail \
             until you make room on the file system or thin volume below",
            full.join(", ")
        )),
        None => None,
    };
    status
}

fn add_lanes(control: &Parts, status: &mut Status) {
    let array = &control.array;
    let scrub_id = control.superblocks.read(|it| it.scrub_id);
    let rebuilds = array.directives.read(|it| it.rebuilds.clone());
    let (mut rebuild, mut scrub, mut bad_blocks) =
        (Progress::default(), Progress::default(), Vec::new());
    let [hits, misses] = array.ports.hits_and_misses();
    let memory =
        status.checksum_memory.insert(ChecksumMemory { hits, misses, ..Default::default() });
    memory.index_bytes = array.layouts().map(|it| it.layout.index_bytes(it.rows())).sum();
    let layouts = [array].into_iter().chain(&array.former);
    for (array, number) in layouts.flat_map(|it| (0..it.shared_lanes.len()).map(move |n| (it, n))) {
        let lane = &array.shared_lanes[number];
        let (gauges, own) = (&lane.gauges, lane.status());
        // A lane shows these only after its scan, and another array may be sized before then.
        let (limit, wanted) = match own.memory_limit {
            0 => planned_memory(array, number),
            limit => (limit, own.memory_wanted),
        };
        memory.limit_bytes += limit;
        memory.wanted_bytes += wanted;
        memory.used_bytes += gauges.frame_bytes.load(Relaxed) + gauges.delta_bytes.load(Relaxed);
        status.used_blocks += gauges.used_blocks.load(Relaxed);
        status.journal_used_blocks += gauges.journal_blocks.load(Relaxed);
        let unrecoverable = own.bad_blocks.values().filter(|&&it| it == Badness::Unrecoverable);
        status.lost_blocks += gauges.lost_blocks.load(Relaxed) + unrecoverable.count() as u64;
        bad_blocks.extend(own.bad_blocks.keys().map(|block| block.0));
        if rebuilds.iter().any(|rebuild| own.rebuilds.contains(&rebuild.id)) {
            rebuild = add(rebuild, own.rebuild_progress);
        }
        if own.scrub_id == scrub_id {
            scrub = add(scrub, own.scrub_progress);
        }
    }
    bad_blocks.sort_unstable();
    bad_blocks.dedup();
    (status.lost_ranges, status.rebuild) = (ranges(&bad_blocks), Some(rebuild));
    if status.scrub.state != ScrubState::Idle {
        (status.scrub.progress, status.scrub.current) =
            (Some(scrub), Some(scrub::found_so_far(control)));
    }
}

fn add(total: Progress, lane: Progress) -> Progress {
    Progress { done: total.done + lane.done, total: total.total + lane.total }
}

/// Sorted blocks as runs.
fn ranges(blocks: &[u64]) -> Vec<BlockRange> {
    let runs = blocks.chunk_by(|a, b| a + 1 == *b).take(LISTED_RANGES);
    runs.map(|run| BlockRange { first_block: run[0], blocks: run.len() as u64 }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_make_one_range_and_only_the_first_ranges_are_listed() {
        let blocks: Vec<u64> = (0..3 * 1025).filter(|block| block % 3 != 2).collect();
        let ranges = ranges(&blocks);
        assert_eq!(ranges.len(), 1024);
        assert_eq!(ranges[1023], BlockRange { first_block: 3 * 1023, blocks: 2 });
    }
}
