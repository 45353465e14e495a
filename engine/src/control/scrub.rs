//! The control's side of a scrub: its state in the superblocks, its schedule and its report.

use super::calendar::Occasion;
use super::order_queue::{OrderResult, refuse};
use super::parts::Parts;
use super::{migration, rebuild, reservations, superblock_io};
use crate::array::OrFailed;
use crate::buffer::Pool;
use crate::runtime::Task;
use crate::{RefusalKind, ScrubAction, ScrubReport, ScrubState, Severity};

/// Carries out an operator's order.
pub async fn order(task: &Task, control: &Parts, action: ScrubAction) -> OrderResult {
    migration::refuse_in_reshape(control, "that verifies every block, so scrub it")?;
    let (state, what) = match (action, control.superblocks.read(|it| it.scrub_state)) {
        (ScrubAction::Start, ScrubState::Idle) => return Ok(start(task, control).await?),
        (ScrubAction::Start, ScrubState::Paused) => (ScrubState::Running, "resumed"),
        (ScrubAction::Pause, ScrubState::Running) => (ScrubState::Paused, "paused"),
        (ScrubAction::Cancel, ScrubState::Running | ScrubState::Paused) => {
            // Or the schedule would start it again at once.
            restart_schedule(task, control);
            (ScrubState::Idle, "cancelled")
        }
        (ScrubAction::Pause, ScrubState::Idle) => {
            let name = control.array.name();
            let message = format!("{name:?} is not being scrubbed; start a scrub first");
            return refuse(RefusalKind::Invalid, message);
        }
        _ => return Ok(()),
    };
    Ok(enter(task, control, state, what).await?)
}

async fn start(task: &Task, control: &Parts) -> OrFailed {
    control.superblocks.update(|it| it.scrub_id += 1);
    enter(task, control, ScrubState::Running, "started").await
}

async fn enter(task: &Task, control: &Parts, state: ScrubState, what: &str) -> OrFailed {
    control.superblocks.update(|it| it.scrub_state = state);
    control.superblocks.write(task).await?;
    rebuild::direct_lanes(control);
    control.array.events.log(Severity::Notice, format!("scrub {what}"));
    Ok(())
}

fn restart_schedule(task: &Task, control: &Parts) {
    let date = control.calendar.note(Occasion::Schedule, task.now());
    control.superblocks.update(|it| it.scrub_clock = date);
}

/// Whether the schedule calls for a scrub now.
pub fn is_due(task: &Task, control: &Parts) -> bool {
    let interval = control.array.tuning().scrub_interval_secs;
    interval != 0
        && control.array.is_writable()
        && !control.array.is_in_reshape()
        && control.superblocks.read(|it| it.scrub_state) == ScrubState::Idle
        && task.has_come(control.calendar.when_aged(Occasion::Schedule, interval))
}

/// What the lanes have found in the scrub under way.
pub fn found_so_far(control: &Parts) -> ScrubReport {
    let (id, mut all) = (control.superblocks.read(|it| it.scrub_id), ScrubReport::default());
    let lanes = control.array.shared_lanes.iter().map(|lane| lane.status());
    for lane in lanes.filter(|lane| lane.scrub_id == id) {
        all.checked_blocks += lane.scrub_found.checked_blocks;
        all.repaired_blocks += lane.scrub_found.repaired_blocks;
        all.unrecoverable_blocks += lane.scrub_found.unrecoverable_blocks;
    }
    all
}

/// Starts a scrub that is due, or ends one that the lanes have finished.
pub async fn start_or_finish(task: &Task, control: &Parts, scratch: &Pool) -> OrFailed {
    if is_due(task, control) {
        return start(task, control).await;
    }
    let Parts { array, superblocks, .. } = control;
    let (id, state) = superblocks.read(|it| (it.scrub_id, it.scrub_state));
    if state == ScrubState::Idle || !array.all_lanes(|lane| lane.scrubbed == Some(id)) {
        return Ok(());
    }
    let mut found = found_so_far(control);
    found.repaired_blocks += superblock_io::scrub(task, control, scratch.get(1)).await?;
    found.repaired_blocks += reservations::scrub(task, control, scratch).await?;
    superblocks.write_both_sides(task).await?;
    found.finished_at = control.calendar.note(Occasion::Scrub, task.now());
    restart_schedule(task, control);
    superblocks.update(|it| (it.scrub_state, it.last_scrub) = (ScrubState::Idle, Some(found)));
    let ScrubReport { checked_blocks, repaired_blocks, unrecoverable_blocks, .. } = found;
    let message = format!(
        "scrub finished: {checked_blocks} blocks checked, {repaired_blocks} repaired, \
         {unrecoverable_blocks} past repair"
    );
    array.events.log(Severity::Notice, message);
    superblocks.write(task).await
}
