//! What happens to a read that a port could not verify.
//!
//! The port's failure proves nothing: a write may have raced with it, or the host may have changed
//! its buffer. So the lane locks the rows and reads again, into a private buffer. A mismatch now is
//! the member's doing: it is counted, and the block is reconstructed, verified and rewritten.
//!
//! If that cannot be done, the read fails and the block is listed. Its entry stays as it is,
//! because the fault may pass.

use std::rc::Rc;

use super::row_buffer::RowBuffer;
use crate::RequestError;
use crate::array::{BlockEvent, JobKind, OrFailed};
use crate::format::entry::Entry;
use crate::lane::checksums::load;
use crate::lane::jobs::{Taken, Taker};
use crate::lane::parts::Parts;
use crate::runtime::Task;
use crate::units::{Columns, HostBlock, Slots};

/// One of the tasks that do such reads.
pub async fn run(task: Task, lane: Rc<Parts>, mut buffer: RowBuffer) -> OrFailed {
    loop {
        let job = task.until_some(|| lane.jobs.take(Taker::RepairReads)).await?;
        if !read(&task, &lane, &mut buffer, job).await? {
            lane.jobs.fail(job.id, RequestError::Media);
        }
        task.count_passed_read_errors();
        lane.jobs.release(job.id);
    }
}

/// Reads blocks that lie in one column and one page. Returns whether every one could be served.
async fn read(task: &Task, lane: &Parts, buffer: &mut RowBuffer, job: Taken) -> OrFailed<bool> {
    let (layout, blocks) = (lane.layout(), job.blocks as usize);
    let (first_row, column) = layout.place(job.first);
    let block = |index: usize| HostBlock(job.first.0 + index as u64);
    if let JobKind::RepairRead(Some(device)) = job.kind {
        task.inherit_read_error(device, layout.home(first_row), blocks);
    }
    let (frame, readable) = load::pin_and_load(task, lane, layout.page_of(first_row).0).await?;
    if !readable {
        (0..blocks).for_each(|index| lane.bad_blocks.report_unrecoverable(block(index)));
        lane.frames.unpin(frame);
        return Ok(false);
    }
    let mut served = true;
    for start in (0..blocks).step_by(buffer.capacity()) {
        let (row, rows) = (first_row.plus(start), buffer.capacity().min(blocks - start));
        lane.locks.lock(task, row, rows).await?;
        buffer.begin(lane, frame, row, rows, BlockEvent::ChecksumError);
        buffer.read(task, lane, Columns::of(column)).await?;
        // In a mirror, the copy that the port read may be any of them, so all are checked.
        if layout.is_mirror() || (0..rows).any(|index| buffer.missing(index).contains(column)) {
            buffer.repair(task, lane, Slots::EMPTY).await?;
        } else {
            reached!(ReadRacedWrite);
        }
        for index in 0..rows {
            let to = job.memory.after(start + index);
            match buffer.entry(index, column) {
                Entry::UNWRITTEN => to.zero(1),
                Entry::LOST => served = false,
                _ if buffer.good(index).contains(column) => {
                    buffer.with_contents(index, column, |from| to.scatter(from));
                    lane.bad_blocks.remove(block(start + index));
                }
                _ => {
                    lane.bad_blocks.report_unrecoverable(block(start + index));
                    served = false;
                }
            }
        }
        lane.locks.unlock(task.id, buffer.rows());
    }
    lane.frames.unpin(frame);
    Ok(served)
}
