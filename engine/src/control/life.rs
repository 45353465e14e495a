//! An array's life: starting, what it does unasked while it runs, and stopping.

use std::rc::Rc;
use std::sync::atomic::Ordering::Release;

use super::State;
use crate::array::{Build, Member, Orders, Phase};
use crate::buffer::Pool;
use crate::format::superblock::{Life, Standing};
use crate::runtime::{Halt, Step, Task};
use crate::units::{Slot, bits};
use crate::{
    DeviceId, Event, Micros, RecoveryReport, ScrubAction, ScrubReport, ScrubState, Severity,
};

const SECOND: Micros = 1_000_000;
const HOUR: Micros = 3600 * SECOND;

pub(super) async fn run(task: Task, state: Rc<State>, scratch: Pool) -> Result<(), Halt> {
    let array = &state.array;
    start(&task, &state, &scratch).await?;
    let mut hour_ends = task.runtime.now() + HOUR;
    while !state.stop_wanted.get() {
        let version = array.version();
        let order = state.orders.borrow_mut().pop_front();
        if let Some((ticket, order)) = order {
            state.current.set(Some(ticket));
            let result = state.carry_out(&task, order, &scratch).await?;
            state.current.set(None);
            array.emit(Event::Answer { ticket, result });
        }
        if task.runtime.reached(hour_ends) {
            hour_ends = task.runtime.now() + HOUR;
            array.roster().members.iter_mut().for_each(|member| member.recent_bad = 0);
        }
        if !array.options.read_only {
            state.use_spares(&task, &scratch).await?;
            state.promote_built(&task).await?;
            state.tend_scrub(&task, &scratch).await?;
            state.give_orders();
        }
        let woken = || {
            state.stop_wanted.get()
                || array.version() != version
                || !state.orders.borrow().is_empty()
                || task.runtime.reached(hour_ends)
                || state.is_scrub_due(&task)
        };
        task.until(woken).await?;
    }

    array.enter(Phase::Stopping);
    task.until(|| array.posts.iter().all(|post| post.report().stopped)).await?;
    if !array.options.read_only {
        state.superblock.borrow_mut().life = Life::Stopped;
        state.write_labels(&task).await?;
    }
    state.done.set(true);
    Ok(())
}

async fn start(task: &Task, state: &State, scratch: &Pool) -> Result<(), Halt> {
    let (array, began) = (&state.array, task.runtime.now());
    let crashed = state.superblock.borrow().life == Life::Running;
    task.until(|| array.posts.iter().all(|post| post.report().scanned)).await?;
    if array.creating {
        format(task, state, scratch).await?;
    } else if !array.options.read_only {
        // After a process crash, what the scan read may still be in the members' caches.
        let kept = task.flush(Step::Other, array.reachable()).await;
        if kept != 0 {
            return Err(array.fail_for_writes(kept));
        }
        if state.superblock.borrow().life == Life::Created {
            // Some members may still be blank, and must not be once another says more than this.
            state.write_labels(task).await?;
        }
        state.superblock.borrow_mut().life = Life::Running;
        array.change_members(&mut array.roster(), |_, _| {});
        state.write_labels(task).await?;
    }
    array.generation.store(state.superblock.borrow().epoch(), Release);

    array.enter(Phase::Recovering);
    task.until(|| array.posts.iter().all(|post| post.report().recovery.is_some())).await?;
    if array.creating {
        state.superblock.borrow_mut().life = Life::Created;
        state.write_labels(task).await?;
        state.superblock.borrow_mut().life = Life::Running;
        // Twice, so that both sides say that the array is whole.
        state.write_labels(task).await?;
        state.write_labels(task).await?;
    } else if crashed {
        report_recovery(task, state, began).await?;
    }
    array.enter(Phase::Serving);
    array.emit(Event::Started);
    Ok(())
}

/// Clears old signatures and superblocks, and marks the members as being created. Old journals
/// and checksums can stay: they are seeded with another UUID.
async fn format(task: &Task, state: &State, scratch: &Pool) -> Result<(), Halt> {
    let array = &state.array;
    let members = array.roster().members.clone();
    for member in &members {
        member
            .device
            .into_iter()
            .for_each(|it| state.push_clear_labels(task, it, member.blocks, scratch));
    }
    let kept = task.flush(Step::Other, 0).await;
    if let Some(device) = DeviceId::each(kept).next() {
        let name = array.name_of(device);
        return Err(array
            .fail_with(format!("{name} cannot be written; check it, and create the array again")));
    }
    state.superblock.borrow_mut().scrub_clock = task.runtime.now() / SECOND;
    state.write_labels(task).await
}

async fn report_recovery(task: &Task, state: &State, began: Micros) -> Result<(), Halt> {
    let (array, now) = (&state.array, task.runtime.now());
    let mut all = RecoveryReport {
        at: now / SECOND,
        duration_ms: now.saturating_sub(began) / 1000,
        ..Default::default()
    };
    for lane in array.posts.iter().filter_map(|post| post.report().recovery.clone()) {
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
            array.mention(Severity::Error, || format!("block {} was {what}", range.first_block));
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
    array.tell(Severity::Notice, message);
    state.superblock.borrow_mut().last_recovery = Some(all);
    if array.options.read_only { Ok(()) } else { state.write_labels(task).await }
}

impl State {
    /// Tells the lanes what the superblocks now say.
    pub(super) fn give_orders(&self) {
        let (array, superblock) = (&self.array, self.superblock.borrow());
        let roster = array.roster();
        let routed = roster.having(Standing::Building).filter(|it| it.changed <= array.recorded());
        let builds = routed.filter_map(|it| {
            Some(Build { id: it.record.build, slot: it.record.slot?, since: it.since.clone() })
        });
        let orders = Orders {
            rows: superblock.rows,
            builds: builds.collect(),
            scrub_id: superblock.scrub_id,
            scrub_state: superblock.scrub_state,
        };
        if std::mem::replace(&mut *array.orders(), orders.clone()) != orders {
            array.announce();
        }
    }

    /// Starts building a spare for each empty slot.
    async fn use_spares(&self, task: &Task, scratch: &Pool) -> Result<(), Halt> {
        let array = &self.array;
        loop {
            let (slot, spare) = {
                let roster = array.roster();
                let filled =
                    roster.slots_having(Standing::InSync) | roster.slots_having(Standing::Building);
                let spare = roster.having(Standing::Spare).find_map(|spare| spare.device);
                (bits(roster.slots & !filled).next(), spare)
            };
            let (Some(slot), Some(device)) = (slot, spare) else { return Ok(()) };
            // A failure drops the spare, and the next one is tried.
            self.clear_journals(task, device, scratch).await?;
            let (mut roster, build) = (array.roster(), self.random());
            if let Some(name) = roster.on(device).map(|spare| spare.record.name.clone()) {
                array.tell(
                    Severity::Notice,
                    format!("rebuilding slot {slot} on the spare {name:?}"),
                );
                array.change_members(&mut roster, |roster, changed| {
                    roster.on(device).into_iter().for_each(|spare| {
                        (spare.record.slot, spare.record.standing) =
                            (Some(Slot(slot as u8)), Standing::Building);
                        (spare.record.build, spare.changed) = (build, changed);
                    });
                });
            }
        }
    }

    /// Makes full members of those that every lane has filled. What they replace is let go.
    async fn promote_built(&self, task: &Task) -> Result<(), Halt> {
        let array = &self.array;
        let is_built = |id| array.posts.iter().all(|post| post.report().built.contains(&id));
        let building: Vec<_> = array.roster().having(Standing::Building).cloned().collect();
        for built in building.into_iter().filter(|member| is_built(member.record.build)) {
            let (uuid, Some(slot)) = (built.record.uuid, built.record.slot) else { continue };
            let mut promoted = false;
            array.change_members(&mut array.roster(), |roster, changed| {
                let same = |it: &&mut Member| it.record.uuid == uuid;
                if let Some(member) =
                    roster.members.iter_mut().find(same).filter(|it| it.is(Standing::Building))
                {
                    (member.record.standing, member.changed, promoted) =
                        (Standing::InSync, changed, true);
                    roster
                        .members
                        .retain(|it| it.record.slot != Some(slot) || it.record.uuid == uuid);
                    roster.slots |= slot.bit();
                }
            });
            self.write_labels(task).await?;
            if promoted {
                if built.since.iter().any(|&since| since != 0) {
                    reached!(CaughtUp);
                }
                let name = &built.record.name;
                array.tell(
                    Severity::Notice,
                    format!("{name:?} is rebuilt, and is the member in slot {}", slot.0),
                );
            }
        }
        Ok(())
    }

    fn is_scrub_due(&self, task: &Task) -> bool {
        let (options, superblock) = (&self.array.options, self.superblock.borrow());
        let due = superblock.scrub_clock.saturating_add(options.scrub_interval_secs);
        options.scrub_interval_secs != 0
            && !options.read_only
            && superblock.scrub_state == ScrubState::Idle
            && task.runtime.reached(due.saturating_mul(SECOND))
    }

    /// What the lanes have found in the scrub under way.
    pub(super) fn scrub_found(&self) -> ScrubReport {
        let (id, mut all) = (self.superblock.borrow().scrub_id, ScrubReport::default());
        for report in
            self.array.posts.iter().map(|post| post.report()).filter(|it| it.scrub_id == id)
        {
            all.checked_blocks += report.scrub_found.checked_blocks;
            all.repaired_blocks += report.scrub_found.repaired_blocks;
            all.unrecoverable_blocks += report.scrub_found.unrecoverable_blocks;
        }
        all
    }

    /// Starts a scrub that is due, and ends one that the lanes have finished.
    async fn tend_scrub(&self, task: &Task, scratch: &Pool) -> Result<(), Halt> {
        if self.is_scrub_due(task) {
            return self.scrub(task, ScrubAction::Start).await.map(drop);
        }
        let (array, id) = (&self.array, self.superblock.borrow().scrub_id);
        let mut reports = array.posts.iter().map(|post| post.report());
        if self.superblock.borrow().scrub_state == ScrubState::Idle
            || !reports.all(|report| report.scrub_id == id && report.scrubbed)
        {
            return Ok(());
        }
        let mut found = self.scrub_found();
        found.repaired_blocks += self.audit_labels(task, scratch.get(1)).await?;
        self.write_labels(task).await?;
        self.write_labels(task).await?;
        found.finished_at = task.runtime.now() / SECOND;
        {
            let superblock = &mut *self.superblock.borrow_mut();
            (superblock.scrub_state, superblock.scrub_clock) =
                (ScrubState::Idle, found.finished_at);
            superblock.last_scrub = Some(found);
        }
        let ScrubReport { checked_blocks, repaired_blocks, unrecoverable_blocks, .. } = found;
        let message = format!(
            "scrub finished: {checked_blocks} blocks checked, {repaired_blocks} repaired, \
             {unrecoverable_blocks} past repair"
        );
        array.tell(Severity::Notice, message);
        self.write_labels(task).await
    }
}
