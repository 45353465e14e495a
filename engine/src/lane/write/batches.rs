//! Writing the journal's batches to the members' rings.

use std::rc::Rc;

use crate::Op;
use crate::array::OrFailed;
use crate::buffer::Pool;
use crate::format::record::Batch;
use crate::lane::context::Context;
use crate::lane::parts::Parts;
use crate::runtime::{Step, Task};
use crate::units::{Devices, MemberBlock};

/// Batches go to the same members for this many ring blocks, and then move on by one member.
const ROTATE_BLOCKS: u64 = 64;

/// The task that writes batches, one at a time.
pub async fn run(task: Task, lane: Rc<Parts>, pool: Pool) -> OrFailed {
    loop {
        task.until(|| lane.journal.is_batch_due()).await?;
        let batch = lane.journal.begin_batch(|batch, items| encode(&lane, batch, items, &pool));
        let push = || push(&task, &lane, &batch, &pool, devices_for(&lane, &batch));
        task.write_metadata(Step::Record, Devices::EMPTY, push).await?;
        lane.journal.end_batch();
    }
}

fn places(lane: &Context, batch: &Batch) -> impl Iterator<Item = (usize, MemberBlock)> {
    (batch.id.first..batch.id.end).map(|at| lane.layout().ring(lane.number, at)).enumerate()
}

/// Puts a batch in the first blocks of `pool`.
pub fn encode(lane: &Context, batch: &Batch, items: &[u8], pool: &Pool) {
    for (index, at) in places(lane, batch) {
        pool.get(index).write(|to| batch.encode(lane.checks(), at, index, items, to));
    }
}

/// Queues a batch that `encode` has put in `pool`.
pub fn push(task: &Task, lane: &Context, batch: &Batch, pool: &Pool, devices: Devices) {
    for device in devices.iter() {
        places(lane, batch)
            .for_each(|(index, at)| task.push(Op::Write, device, at, pool.get(index)));
    }
}

/// Enough members in sync, and every one being rebuilt, since that may soon be all that is left.
/// Slow members are passed over if there are enough without them.
fn devices_for(lane: &Context, batch: &Batch) -> Devices {
    // Each route is read once, so a member that is being promoted is seen one way or the other.
    let routes = lane.array.members.routes();
    let in_sync = routes.iter().filter_map(|route| route.in_sync);
    let (all, slow): (Devices, _) = (in_sync.clone().collect(), lane.array.members.slow_writers());
    let spared = slow.when((all - slow).len() >= lane.layout().record_copies());
    let in_sync = in_sync.filter(|&device| !spared.contains(device));
    let count = (all - spared).len();
    if batch.id.first >= ROTATE_BLOCKS {
        crossed!(RecordRotation);
    }
    let start = (batch.id.first / ROTATE_BLOCKS) as usize + lane.number;
    let copies = count.min(lane.layout().record_copies());
    let chosen = in_sync.cycle().skip(start % count.max(1)).take(copies);
    chosen.chain(routes.iter().filter_map(|route| route.rebuilding)).collect()
}
