//! What happens at a start, and after a crash.
//!
//! `setup` has chosen the members, and `ownership` has taken them. Then, with the control waiting for
//! every lane at each step:
//!
//! 1. Each lane reads its shards' roots, indexes and logs, and then its journal (`lane::lifecycle`
//!    calls `lane::recovery::scan`). Nothing is written.
//! 2. The control flushes every member, and records the membership as a new view. That view's
//!    epoch names this start in every root and record that follows.
//! 3. Each lane replays its journal (`lane::recovery::replay`).
//! 4. If the superblocks showed a crash, the control reports what the lanes found. The array serves.
//!
//! A creation goes the same way, with formatting in place of step 2.

use super::calendar::Occasion;
use super::migration::import;
use super::parts::Parts;
use super::{reservations, wipe};
use crate::array::{Mark, OrFailed, Phase};
use crate::buffer::Pool;
use crate::format::superblock::SuperblockState;
use crate::runtime::{Step, Task};
use crate::units::Devices;
use crate::{Event, Micros, RecoveryReport, Severity};

pub async fn run(task: &Task, control: &Parts, scratch: &Pool) -> OrFailed {
    let (Parts { array, superblocks, .. }, began) = (control, task.now());
    let crashed = superblocks.read(|it| it.state == SuperblockState::Active);
    control.calendar.start(began);
    superblocks.update(|it| control.calendar.date(it));
    import::check_source(task, control).await?;
    task.until(|| array.all_lanes(|lane| lane.scanned)).await?;
    if array.creating {
        format(task, control, scratch).await?;
    } else if array.is_writable() {
        activate(task, control).await?;
    }
    array.set_generation(superblocks.read(|it| it.epoch()));
    reservations::load(task, control, scratch).await?;

    array.lifecycle.enter(Phase::Recovering);
    task.until(|| array.all_lanes(|lane| lane.recovered.is_some())).await?;
    if array.creating {
        superblocks.update(|it| it.state = SuperblockState::Created);
        superblocks.write(task).await?;
        superblocks.update(|it| it.state = SuperblockState::Active);
        // Neither side may still say "creating", or one bad block would make a member look blank.
        superblocks.write_both_sides(task).await?;
    } else if crashed {
        report_recovery(task, control, began).await?;
    }
    array.lifecycle.enter(Phase::Serving);
    array.events.emit(Event::Started);
    Ok(())
}

/// Clears old signatures and superblocks, and marks the members as being created. Old journals
/// and checksums can stay: they are seeded with another UUID.
async fn format(task: &Task, control: &Parts, scratch: &Pool) -> OrFailed {
    let array = &control.array;
    let members = array.members.table().members.clone();
    for (device, blocks) in members.iter().filter_map(|it| Some((it.device?, it.blocks))) {
        if control.foreign.contains(device) {
            wipe::push_signatures(task, array, device, blocks, scratch);
        } else {
            wipe::push_superblocks(task, array, device, blocks, scratch);
        }
    }
    if let Some(device) = task.flush(Step::Other, Devices::EMPTY).await.lowest() {
        let name = array.members.name_of(device);
        return Err(
            array.fail(format!("{name} cannot be written; check it, and create the array again"))
        );
    }
    let created = control.calendar.note(Occasion::Schedule, task.now());
    control.superblocks.update(|it| it.scrub_clock = created);
    control.superblocks.write(task).await
}

async fn activate(task: &Task, control: &Parts) -> OrFailed {
    let Parts { array, superblocks, .. } = control;
    // After a process crash, what the scan read may still be only in the members' caches.
    let failed_but_required = task.flush(Step::Other, array.members.reachable()).await;
    if !failed_but_required.is_empty() {
        return Err(array.members.fail_for_writes(failed_but_required));
    }
    if let Some(device) = array.reconnections.since(Mark::default()).lowest() {
        let name = array.members.name_of(device);
        return Err(array.fail(format!(
            "{name} reconnected during the start, and may no longer hold what was read from it; \
             the start is tried again"
        )));
    }
    if superblocks.read(|it| it.state == SuperblockState::Created) {
        // A cut creation may have left some members blank. They can be taken for members only
        // while none says more than "created" (see `membership::unfinished`), so that comes first.
        superblocks.write(task).await?;
    }
    superblocks.update(|it| it.state = SuperblockState::Active);
    // Any change begins a new view, even an empty one.
    array.members.change(|_, _| {});
    superblocks.write(task).await
}

async fn report_recovery(task: &Task, control: &Parts, began: Micros) -> OrFailed {
    let (array, now) = (&control.array, task.now());
    let mut all = RecoveryReport {
        at: control.calendar.note(Occasion::Recovery, now),
        duration_ms: now.saturating_sub(began) / 1000,
        ..Default::default()
    };
    for lane in array.every_lane().filter_map(|it| it.milestones.read(|it| it.recovered.clone())) {
        all.replayed_transactions += lane.replayed_transactions;
        all.interrupted_transactions += lane.interrupted_transactions;
        all.rolled_forward_blocks += lane.rolled_forward_blocks;
        all.rolled_back_blocks += lane.rolled_back_blocks;
        all.torn_blocks += lane.torn_blocks;
        all.lost_blocks += lane.lost_blocks;
        all.torn_ranges.extend(lane.torn_ranges);
        all.lost_ranges.extend(lane.lost_ranges);
    }
    for (ranges, what) in
        [(&all.torn_ranges, "torn, and is kept as found"), (&all.lost_ranges, "lost")]
    {
        for range in ranges {
            let message = || format!("block {} was {what}", range.first_block);
            array.events.log_ratelimited(Severity::Error, message);
        }
    }
    let message = format!(
        "recovered from a crash in {} ms: {} transactions replayed, {} interrupted; blocks rolled \
         forward {}, back {}, torn {}, lost {}",
        all.duration_ms,
        all.replayed_transactions,
        all.interrupted_transactions,
        all.rolled_forward_blocks,
        all.rolled_back_blocks,
        all.torn_blocks,
        all.lost_blocks
    );
    array.events.log(Severity::Notice, message);
    control.superblocks.update(|it| it.last_recovery = Some(all));
    if array.is_writable() { control.superblocks.write(task).await } else { Ok(()) }
}
