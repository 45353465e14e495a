//! Zeroing what a device holds from an earlier use, before it becomes a member.

use crate::array::{Array, OrFailed};
use crate::buffer::Pool;
use crate::format::layout::{ROOT_BLOCKS, SUPERBLOCK_SIDES};
use crate::format::lease::{BEAT, CLAIM};
use crate::format::probe::superblock_places;
use crate::runtime::{Step, Task};
use crate::units::{Devices, MemberBlock};
use crate::{DeviceId, Op};

/// How far from a device's start and end other formats keep signatures, in units of the layout's
/// alignment, which is 1 MiB. LUKS has one 4 MiB in, and firmware RAIDs some 1.5 MiB from the end.
const SIGNATURE_REACH: [u64; 2] = [5, 2];

/// It spares the lease, which has been written already.
fn push_zeros(
    task: &Task,
    array: &Array,
    device: DeviceId,
    start: MemberBlock,
    blocks: usize,
    scratch: &Pool,
) {
    scratch.get(0).write(|block| block.fill(0));
    let is_spared = |at: &MemberBlock| array.gate.is_installed() && [CLAIM, BEAT].contains(at);
    for at in (0..blocks).map(|index| start.plus(index)).filter(|at| !is_spared(at)) {
        task.push(Op::Write, device, at, scratch.get(0));
    }
}

/// Queues zeros over a device's superblocks, and over whatever else may identify it.
pub fn push_superblocks(task: &Task, array: &Array, device: DeviceId, blocks: u64, scratch: &Pool) {
    let [front, back] = superblock_places(blocks, false);
    push_zeros(task, array, device, front, array.layout.head_blocks(), scratch);
    push_zeros(task, array, device, back, SUPERBLOCK_SIDES as usize, scratch);
}

/// Queues zeros over both ends of a device that held something else. The array may never write
/// there, and md or ZFS would take the device back if they still found their signature.
pub fn push_signatures(task: &Task, array: &Array, device: DeviceId, blocks: u64, scratch: &Pool) {
    let unit = u64::from(array.layout.geometry.alignment);
    let [head, tail] = SIGNATURE_REACH.map(|reach| (reach * unit).min(blocks / 2));
    push_zeros(task, array, device, MemberBlock(0), head as usize, scratch);
    push_zeros(task, array, device, MemberBlock(blocks - tail), tail as usize, scratch);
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
    for layout in array.layouts().map(|it| &it.layout) {
        let roots = (0..layout.shards as usize).map(|shard| (layout.roots(shard), ROOT_BLOCKS));
        let rings = layout.ring_pieces().map(|start| (start, layout.ring_piece_blocks()));
        for (start, blocks) in roots.chain(rings) {
            push_zeros(task, array, device, start, blocks, scratch);
        }
    }
    task.flush(Step::Other, Devices::EMPTY).await;
    array.lifecycle.check().map(|()| task.failed_devices().is_empty())
}
