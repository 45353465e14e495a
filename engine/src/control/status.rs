//! The status of a running array.

use std::sync::atomic::Ordering::Relaxed;

use super::Control;
use crate::array::{Member, Phase};
use crate::format::superblock::Standing;
use crate::membership::{describe, member_status};
use crate::{ArrayState, BlockRange, MemberState, Progress, ScrubState, Status};

const LISTED_RANGES: usize = 1024;

fn add(total: Progress, lane: Progress) -> Progress {
    Progress { done: total.done + lane.done, total: total.total + lane.total }
}

/// Sorted blocks as runs.
fn ranges(blocks: &[u64]) -> Vec<BlockRange> {
    let runs = blocks.chunk_by(|a, b| a + 1 == *b).take(LISTED_RANGES);
    runs.map(|run| BlockRange { first_block: run[0], blocks: run.len() as u64 }).collect()
}

impl Control {
    pub fn status(&self) -> Status {
        let (state, array) = (&self.state, &self.state.array);
        let roster = array.roster().clone();
        let mut status = describe(&state.superblock.borrow(), roster.slots);
        status.num_blocks = array.blocks();
        status.growable_to_blocks =
            array.blocks().max(state.room(&roster).0 * array.layout.data as u64);
        status.read_only = array.is_read_only();
        self.add_lanes(&mut status);

        let line = |member: &Member| {
            let mut line = member_status(&member.record);
            // A rebuilt member is online once a crash can no longer undo that.
            if member.is(Standing::InSync) && member.changed > array.recorded() {
                line.state = MemberState::Rebuilding;
            }
            line
        };
        status.base_bdevs_list = roster.members.iter().map(line).collect();
        status.base_bdevs_list.sort_by_key(|line| line.slot.unwrap_or(u32::MAX));
        let count =
            |state| status.base_bdevs_list.iter().filter(|line| line.state == state).count();
        status.redundancy = count(MemberState::Online).saturating_sub(array.layout.data) as u32;
        status.state = if array.has_failed() {
            ArrayState::Failed
        } else if array.phase() < Phase::Serving {
            ArrayState::Assembling
        } else if count(MemberState::Rebuilding) > 0 && !array.options.read_only {
            ArrayState::Rebuilding
        } else if array.is_degraded() {
            ArrayState::Degraded
        } else {
            ArrayState::Online
        };
        status.rebuild = status.rebuild.filter(|_| status.state == ArrayState::Rebuilding);
        status.reason = match &array.notices().failure {
            Some(failure) => Some(failure.message.clone()),
            None if array.options.read_only => Some("it was assembled read-only".to_owned()),
            None if status.read_only => Some(
                "a block was damaged past repair, and on_unrecoverable is read_only; start the \
                 array again to write"
                    .to_owned(),
            ),
            None => None,
        };
        status
    }

    fn add_lanes(&self, status: &mut Status) {
        let (state, array) = (&self.state, &self.state.array);
        let scrub_id = state.superblock.borrow().scrub_id;
        let builds = array.orders().builds.clone();
        let (mut build, mut scrub, mut damaged) =
            (Progress::default(), Progress::default(), Vec::new());
        for post in &array.posts {
            let (gauges, report) = (&post.gauges.0, post.report());
            status.used_blocks += gauges.used_blocks.load(Relaxed);
            status.journal_used_blocks += gauges.journal_blocks.load(Relaxed);
            let unreadable = report.damaged.values().filter(|&&lost| !lost).count() as u64;
            status.lost_blocks += gauges.lost_blocks.load(Relaxed) + unreadable;
            damaged.extend(report.damaged.keys().map(|block| block.0));
            if builds.iter().any(|build| report.building.contains(&build.id)) {
                build = add(build, report.build_progress);
            }
            if report.scrub_id == scrub_id {
                scrub = add(scrub, report.scrub_progress);
            }
        }
        damaged.sort_unstable();
        (status.lost_ranges, status.rebuild) = (ranges(&damaged), Some(build));
        if status.scrub.state != ScrubState::Idle {
            (status.scrub.progress, status.scrub.current) =
                (Some(scrub), Some(state.scrub_found()));
        }
    }
}
