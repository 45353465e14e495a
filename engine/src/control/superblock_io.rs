//! Writing the superblocks to the members, and scrubbing them.
//!
//! Invariants:
//! - A write goes to the side that does not hold the member's newest superblock, at both ends.
//! - A change of membership is a new view, which is written twice: first to every member, and then
//!   again as settled. Only then does it count as recorded, so that writes can go on under it.
//! - A view is settled only if every member that it lists as in use has it.

use std::rc::Rc;

use super::parts::Parts;
use crate::array::{BlockEvent, OrFailed, Phase};
use crate::buffer::{Buf, Pool};
use crate::format::probe::superblock_places;
use crate::format::superblock::{DiskState, HISTORY, Superblock, SuperblockState, View};
use crate::runtime::{Step, Task};
use crate::units::Devices;
use crate::{Micros, Op};

/// Error counts that have moved are written out this often.
const COUNTS_PERIOD: Micros = 1_000_000;

/// The task that writes them.
pub async fn run(task: Task, control: Rc<Parts>, pool: Pool) -> OrFailed {
    let Parts { array, superblocks, .. } = &*control;
    if !array.is_writable() {
        // Members can still drop out, but no write waits for that to be recorded.
        return Ok(());
    }
    // A start that the scan refuses must leave the members as they were.
    task.until(|| superblocks.is_requested()).await?;
    loop {
        superblocks.begin_write();
        write_until_current(&task, &control, &pool).await?;
        superblocks.end_write();

        let mut next_look = task.now() + COUNTS_PERIOD;
        let is_due = || {
            let mut counts_moved = false;
            while task.has_come(next_look) {
                next_look = task.now() + COUNTS_PERIOD;
                counts_moved = array.phase() == Phase::Serving && array.members.have_counts_moved();
            }
            if counts_moved {
                crossed!(ErrorCountsPeriod);
            }
            let members_changed = array.members.changes() > array.members.recorded();
            !superblocks.is_closed()
                && (counts_moved || members_changed || superblocks.is_requested())
        };
        task.until(is_due).await?;
    }
}

/// Writes the superblocks, again if the membership changes meanwhile.
async fn write_until_current(task: &Task, control: &Parts, pool: &Pool) -> OrFailed {
    let Parts { array, superblocks, random, .. } = control;
    loop {
        let (table, changes) = array.members.snapshot_for_superblocks();
        // A copy, since the other task may go on changing the one in memory.
        let mut superblock = superblocks.update(|own| {
            (own.members, own.slots) = (table.records(), table.slots);
            own.clone()
        });
        if changes > array.members.recorded() && superblock.state != SuperblockState::Creating {
            let epoch = superblock.epoch().max(array.generation()) + 1;
            superblock.history.insert(0, View { epoch, id: random.id() });
            superblock.history.truncate(HISTORY);
            superblocks.update(|own| own.history.clone_from(&superblock.history));
            write_to_members(task, control, &mut superblock, pool).await?;
            if array.members.changes() > changes {
                // A member that it lists may have failed before getting it, so it cannot settle.
                continue;
            }
            superblock.settled = superblock.history[0];
            superblocks.update(|own| own.settled = superblock.settled);
        }
        write_to_members(task, control, &mut superblock, pool).await?;
        if array.members.changes() == changes {
            array.members.set_recorded(changes);
            return Ok(());
        }
    }
}

/// Writes `superblock` to each member that it lists and that is still in use.
async fn write_to_members(
    task: &Task,
    control: &Parts,
    superblock: &mut Superblock,
    pool: &Pool,
) -> OrFailed {
    let array = &control.array;
    superblock.revision += 1;
    control.superblocks.update(|own| own.revision = superblock.revision);
    let members: Vec<_> = (array.members.table().members.iter())
        .filter(|it| superblock.record(it.record.uuid).is_some())
        .filter_map(|it| Some((it.device?, it.record.uuid, superblock_places(it.blocks, it.side))))
        .collect();
    for members in members.chunks(pool.len() / 2) {
        for (index, &(device, uuid, places)) in members.iter().enumerate() {
            superblock.member = uuid;
            for (end, at) in places.into_iter().enumerate() {
                let buf = pool.get(2 * index + end);
                buf.write(|block| superblock.encode(at, block));
                task.push(Op::Write, device, at, buf);
            }
        }
        let failed_but_required = task.flush(Step::Superblock, Devices::EMPTY).await;
        array.lifecycle.check()?;
        for &(device, _, places) in members {
            // One end is enough.
            if failed_but_required.contains(device)
                && places.iter().all(|&at| task.failed_at(device, at))
            {
                return Err(array.members.fail_for_writes(Devices::of(device)));
            }
            array.members.flip_superblock_side(device);
        }
    }
    Ok(())
}

/// Checks all four superblocks of each member in sync. Returns how many are bad. Writing both sides
/// repairs them, which is for the caller to do.
pub async fn scrub(task: &Task, control: &Parts, buf: Buf) -> OrFailed<u64> {
    let (members, superblocks) = (&control.array.members, &control.superblocks);
    let in_sync: Vec<_> = members.table().having(DiskState::InSync).cloned().collect();
    let mut bad = 0;
    for member in in_sync {
        let Some(device) = member.device else { continue };
        for at in [false, true].into_iter().flat_map(|side| superblock_places(member.blocks, side))
        {
            let before = task.until_some(|| superblocks.next_if_none_runs()).await?;
            let read = task.read(device, at, buf).await?;
            let found = buf.read(|block| Superblock::decode(at, block));
            let good = read && found.is_ok_and(|found| found.member == member.record.uuid);
            let raced = superblocks.next_if_none_runs() != Some(before);
            if !good && !raced && members.reachable().contains(device) {
                if read {
                    members.count(device, BlockEvent::LatentChecksumError, at);
                }
                members.count(device, BlockEvent::Repaired, at);
                bad += 1;
            }
        }
    }
    Ok(bad)
}
