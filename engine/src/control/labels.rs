//! Writing the superblocks. One task does it, so that a member's failure never waits on an order.
//!
//! A write goes to the side that does not hold the member's newest superblock, at both ends.

use std::rc::Rc;
use std::sync::atomic::Ordering::Acquire;

use super::State;
use crate::array::{Mishap, Phase};
use crate::buffer::{Buf, Pool};
use crate::format::probe::label_places;
use crate::format::superblock::{HISTORY, Life, Standing, Superblock, View};
use crate::runtime::{Halt, Step, Task};
use crate::{DeviceId, Micros, Op};

/// Error counts that have moved are written out this often.
const COUNTS_PERIOD: Micros = 1_000_000;

impl State {
    fn wants_write(&self) -> bool {
        self.unwritten.get() || self.array.changes() > self.array.recorded()
    }

    /// Waits until the superblocks say what is in memory now.
    pub(super) async fn write_labels(&self, task: &Task) -> Result<(), Halt> {
        self.unwritten.set(true);
        task.runtime.nudge();
        let wanted = self.writes_begun.get() + 1;
        task.until(|| self.writes_ended.get() >= wanted).await
    }

    /// Checks all four superblocks of each member. Returns how many are bad. Two writes mend them.
    pub(super) async fn audit_labels(&self, task: &Task, buf: Buf) -> Result<u64, Halt> {
        let members = self.array.roster().members.clone();
        let mut bad = 0;
        for member in members.iter().filter(|member| member.is(Standing::InSync)) {
            let Some(device) = member.device else { continue };
            for at in [false, true].into_iter().flat_map(|side| label_places(member.blocks, side)) {
                task.until(|| self.writes_begun.get() == self.writes_ended.get()).await?;
                let before = self.writes_begun.get();
                let read = task.read(device, at, buf).await?;
                let found = buf.read(|block| Superblock::decode(at, block));
                let good = read && found.is_ok_and(|found| found.member == member.record.uuid);
                if !good && self.writes_begun.get() == before && self.array.is_reachable(device) {
                    if read {
                        self.array.count(device, Mishap::BadBlockFound, at);
                    }
                    self.array.count(device, Mishap::Repaired, at);
                    bad += 1;
                }
            }
        }
        Ok(bad)
    }
}

pub(super) async fn run(task: Task, state: Rc<State>, pool: Pool) -> Result<(), Halt> {
    let array = &state.array;
    if array.options.read_only {
        // Members can still drop out, but there is no write for that to hold back.
        return Ok(());
    }
    // A start that the scan refuses must leave the members as they were.
    task.until(|| state.unwritten.get()).await?;
    loop {
        state.unwritten.set(false);
        state.writes_begun.set(state.writes_begun.get() + 1);
        write_until_current(&task, &state, &pool).await?;
        state.writes_ended.set(state.writes_begun.get());
        task.runtime.nudge();

        let mut next_look = task.runtime.now() + COUNTS_PERIOD;
        let due = || {
            let mut counts_moved = false;
            while task.runtime.reached(next_look) {
                next_look = task.runtime.now() + COUNTS_PERIOD;
                counts_moved = array.phase() == Phase::Serving && array.roster().counts_moved;
            }
            !state.done.get() && (counts_moved || state.wants_write())
        };
        task.until(due).await?;
    }
}

/// Writes the superblocks, again if a member fails meanwhile.
async fn write_until_current(task: &Task, state: &State, pool: &Pool) -> Result<(), Halt> {
    let array = &state.array;
    loop {
        let (changes, mut superblock) = {
            let (mut roster, own) = (array.roster(), &mut *state.superblock.borrow_mut());
            roster.counts_moved = false;
            own.members = roster.members.iter().map(|member| member.record.clone()).collect();
            own.slots = roster.slots;
            (array.changes(), own.clone())
        };
        let new_view = changes > array.recorded() && superblock.life != Life::Creating;
        if new_view {
            let epoch = superblock.epoch().max(array.generation.load(Acquire)) + 1;
            superblock.history.insert(0, View { epoch, id: state.random() });
            superblock.history.truncate(HISTORY);
            state.superblock.borrow_mut().history.clone_from(&superblock.history);
            write_all(task, state, &mut superblock, pool).await?;
            if array.changes() > changes {
                // Not everyone that it lists has it, so it must not be called settled.
                continue;
            }
            superblock.settled = superblock.history[0];
            state.superblock.borrow_mut().settled = superblock.settled;
        }
        write_all(task, state, &mut superblock, pool).await?;
        if array.changes() == changes {
            array.set_recorded(changes);
            array.publish(&array.roster());
            return Ok(());
        }
    }
}

/// Writes `superblock` to each member that it lists and that is still in use.
async fn write_all(
    task: &Task,
    state: &State,
    superblock: &mut Superblock,
    pool: &Pool,
) -> Result<(), Halt> {
    let array = &state.array;
    superblock.revision += 1;
    state.superblock.borrow_mut().revision = superblock.revision;
    let members: Vec<_> = {
        let roster = array.roster();
        let listed = roster.members.iter().filter(|it| superblock.record(it.record.uuid).is_some());
        listed
            .filter_map(|it| Some((it.device?, it.record.uuid, label_places(it.blocks, it.side))))
            .collect()
    };
    for members in members.chunks(pool.len() / 2) {
        for (index, &(device, uuid, places)) in members.iter().enumerate() {
            superblock.member = uuid;
            for (end, at) in places.into_iter().enumerate() {
                let buf = pool.get(2 * index + end);
                buf.write(|block| superblock.encode(at, block));
                task.push(Op::Write, device, at, buf);
            }
        }
        let kept = task.flush(Step::Superblock, 0).await;
        if array.has_failed() {
            return Err(Halt);
        }
        for &(device, _, places) in members {
            let missed =
                kept & device.bit() != 0 && places.iter().all(|&at| task.failed_at(device, at));
            if missed {
                return Err(array.fail_for_writes(device.bit()));
            }
            flip_side(state, device);
        }
    }
    Ok(())
}

fn flip_side(state: &State, device: DeviceId) {
    if let Some(member) = state.array.roster().on(device) {
        member.side = !member.side;
    }
}
