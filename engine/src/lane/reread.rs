//! The careful read, for what a port could not verify.
//!
//! Under the rows' locks no write can race, and in a private buffer no host can interfere, so a
//! mismatch here is the member's doing. Past repair the read fails and the block is listed, but
//! its entry stays as it is: the fault may pass.

use std::rc::Rc;

use super::State;
use super::window::Window;
use crate::array::Mishap;
use crate::buffer::HostMemory;
use crate::format::node::Entry;
use crate::runtime::{Halt, Task};
use crate::units::{HostBlock, has};
use crate::{RequestError, Severity};

pub(super) async fn run(task: Task, lane: Rc<State>, mut window: Window) -> Result<(), Halt> {
    loop {
        let id = task.until_some(|| lane.jobs.borrow_mut().reads.pop_front()).await?;
        let (first, blocks, memory) = {
            let mut jobs = lane.jobs.borrow_mut();
            let job = &jobs.get(id).job;
            (job.first, job.blocks as usize, job.memory)
        };
        let whole = read(&task, &lane, &mut window, first, blocks, memory).await?;
        let mut jobs = lane.jobs.borrow_mut();
        jobs.get(id).result = if whole { Ok(()) } else { Err(RequestError::Media) };
        jobs.release(id);
    }
}

/// Returns whether every block could be served.
async fn read(
    task: &Task,
    lane: &State,
    window: &mut Window,
    first: HostBlock,
    blocks: usize,
    memory: HostMemory,
) -> Result<bool, Halt> {
    let layout = lane.layout();
    let (row, column) = layout.place(first);
    let block = |index: usize| HostBlock(first.0 + index as u64);
    let (frame, loaded) = lane.fetch(task, layout.page_of(row).0).await?;
    if !loaded {
        (0..blocks).for_each(|index| lane.past_repair(block(index)));
        lane.unpin(frame);
        return Ok(false);
    }
    let mut whole = true;
    for start in (0..blocks).step_by(window.capacity()) {
        let rows = window.capacity().min(blocks - start);
        lane.lock_rows(task, row.plus(start), rows).await?;
        window.begin(lane, frame, row.plus(start), rows, Mishap::BadBlock);
        window.read(task, lane, 1 << column).await?;
        // In a mirror, the copy that the port read may be any of them.
        if layout.is_mirror() || (0..rows).any(|index| has(window.wanting(index), column)) {
            window.heal(task, lane, 0).await?;
        } else {
            reached!(ReadRacedWrite);
        }
        for index in 0..rows {
            let to = memory.after(start + index);
            match window.entry(index, column) {
                Entry::UNWRITTEN => to.zero(1),
                Entry::LOST => whole = false,
                _ if has(window.good(index), column) => {
                    window.buf(index, column).read(|from| to.scatter(from));
                    lane.unlist(block(start + index));
                }
                _ => {
                    lane.past_repair(block(start + index));
                    whole = false;
                }
            }
        }
        lane.unlock_rows(row.plus(start), rows);
    }
    lane.unpin(frame);
    Ok(whole)
}

impl State {
    /// Reports a block that neither its member nor parity can give.
    pub(super) fn past_repair(&self, block: HostBlock) {
        reached!(PastRepair);
        self.list_damaged(block, false);
        self.array.mention(Severity::Error, || {
            format!(
                "block {} is damaged past repair; reading it fails until it is rewritten",
                block.0
            )
        });
        self.array.met_unrecoverable();
    }
}
