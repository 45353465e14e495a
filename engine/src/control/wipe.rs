//! Zeroing what a device holds from an earlier use, before it becomes a member.

use crate::array::{Array, OrFailed};
use crate::buffer::Pool;
use crate::format::layout::{ROOT_BLOCKS, SUPERBLOCK_SIDES};
use crate::format::probe::superblock_places;
use crate::runtime::{Step, Task};
use crate::units::{Devices, MemberBlock};
use crate::{DeviceId, Op};

fn push_zeros(task: &Task, device: DeviceId, start: MemberBlock, blocks: usize, scratch: &Pool) {
    scratch.get(0).write(|block| block.fill(0));
    (0..blocks).for_each(|index| task.push(Op::Write, device, start.plus(index), scratch.get(0)));
}

/// Queues zeros over a device's superblocks, and over whatever else may identify it.
pub fn push_superblocks(task: &Task, array: &Array, device: DeviceId, blocks: u64, scratch: &Pool) {
    let [front, back] = superblock_places(blocks, false);
    push_zeros(task, device, front, array.layout.head_blocks(), scratch);
    push_zeros(task, device, back, SUPERBLOCK_SIDES as usize, scratch);
}

/// Durably zeroes a device's roots and rings, along with whatever is queued already. What they hold
/// is from another time, or from a diverged half, and must never be replayed. Returns whether that
/// worked.
pub async fn journals(
    task: &Task,
    array: &Array,
    device: DeviceId,
    scratch: &Pool,
) -> OrFailed<bool> {
    let blocks = ROOT_BLOCKS + array.layout.ring_piece_blocks();
    for shard in 0..array.layout.shards as usize {
        push_zeros(task, device, array.layout.roots(shard), blocks, scratch);
    }
    task.flush(Step::Other, Devices::EMPTY).await;
    array.lifecycle.check().map(|()| task.failed_devices().is_empty())
}
