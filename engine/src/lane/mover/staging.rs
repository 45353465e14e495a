//! Taking a migration from one position to the next, durably.
//!
//! 1. Freeze the former layout's chunks that are to be staged or given up, and wait until no command is
//!    in flight for them.
//! 2. Copy those that are to be staged, on each member, and flush.
//! 3. Have the superblocks record the position. Only then does anything go by it.
//!
//! A chunk is copied as it is, bad blocks and all. Its checksums stay with it, and are checked when its
//! blocks move to the new layout.

use super::parts::Parts;
use crate::DeviceId;
use crate::Op;
use crate::array::{Array, Detour, OrFailed};
use crate::buffer::Window;
use crate::format::migration::Position;
use crate::runtime::{Step, Task};
use crate::units::MemberBlock;

/// Returns false, with nothing changed, if a member that must stay in has refused a chunk.
pub async fn go(task: &Task, mover: &Parts, from: &Position, to: &Position) -> OrFailed<bool> {
    let (border, former) = (mover.array.border(), mover.array.former.as_deref());
    let detour = former.and_then(|former| former.detour.as_ref());
    if let Some((former, detour @ Detour { space, .. })) = former.zip(detour) {
        let given_up = space.live(from.released).without(&space.live(to.released));
        let staged = space.in_the_way(from, to.claimed, to.released);
        detour.freeze(given_up.or(&staged));
        task.until(|| detour.is_still() || planted!(StagingWithoutFreeze)).await?;
        let moves = space.staged(to).filter(|&(chunk, _)| staged.contains(chunk));
        let blocks = moves.flat_map(|(chunk, place)| {
            reached!(ChunkStaged);
            let blocks = space.blocks_of(chunk);
            let run =
                (MemberBlock(blocks.start), MemberBlock(place << space.shift), blocks.count());
            former.members.writable().iter().map(move |device| (device, run))
        });
        if !copy(task, former, blocks, mover.copy_windows.all()).await? {
            detour.thaw(from);
            return Ok(false);
        }
    }
    border.exchange.update(|it| it.wanted = to.clone());
    let is_recorded = || border.exchange.read(|it| it.recorded == *to);
    task.until(|| is_recorded() || planted!(MarkUsedBeforeDurable)).await?;
    border.set_mark(to.moved);
    detour.into_iter().for_each(|detour| detour.thaw(to));
    Ok(true)
}

/// Where some blocks of a member are, where they go, and how many they are.
type Run = (MemberBlock, MemberBlock, usize);

async fn copy(
    task: &Task,
    array: &Array,
    runs: impl Iterator<Item = (DeviceId, Run)>,
    window: Window<'_>,
) -> OrFailed<bool> {
    let mut blocks = runs.flat_map(|(device, (from, to, count))| {
        (0..count).map(move |index| (device, from.plus(index), to.plus(index)))
    });
    loop {
        let batch: Vec<_> = blocks.by_ref().take(window.len()).collect();
        if batch.is_empty() {
            return Ok(true);
        }
        let numbered = || batch.iter().enumerate();
        numbered()
            .for_each(|(it, &(device, from, _))| task.push(Op::Read, device, from, window.get(it)));
        task.finish().await;
        let failed: Vec<_> = numbered().filter(|(_, it)| task.failed_at(it.0, it.1)).collect();
        for (index, &(device, from, _)) in failed {
            let is_in_use = array.members.reachable().contains(device);
            if !is_in_use || !task.read(device, from, window.get(index)).await? {
                // It fails its checksum like any other bad block, and is repaired then.
                window.get(index).write(|block| block.fill(0));
            }
        }
        task.count_passed_read_errors();
        numbered()
            .for_each(|(it, &(device, _, to))| task.push(Op::Write, device, to, window.get(it)));
        if !task.try_make_durable(Step::Staging).await?.is_empty() {
            return Ok(false);
        }
    }
}
