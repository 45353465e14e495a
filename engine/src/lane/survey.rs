//! What a migration's mover asks of a lane, besides reads and writes: what is written, and that all
//! be saved.

use std::ops::Range;
use std::rc::Rc;

use super::background::pass::GROUPS_PER_POLL;
use super::checksums::schedule::Scope;
use super::checksums::shard::Shard;
use super::checksums::{checkpoint, entries, load};
use super::jobs::{Taken, Taker};
use super::parts::Parts;
use crate::RequestError;
use crate::array::{JobKind, OrFailed, Phase};
use crate::format::entry::Word;
use crate::runtime::Task;
use crate::units::HostBlock;

pub async fn run(task: Task, lane: Rc<Parts>) -> OrFailed {
    loop {
        let job = task.until_some(|| lane.jobs.take(Taker::Surveys)).await?;
        let is_so = match job.kind {
            JobKind::CheckEmpty => is_empty(&task, &lane, job.range()).await?,
            JobKind::Settle => settle(&task, &lane).await?,
            _ => map(&task, &lane, job).await.map(|()| true)?,
        };
        if !is_so {
            lane.jobs.fail(job.id, RequestError::Failed);
        }
        lane.jobs.release(job.id);
    }
}

/// Whether the lane's pages in every band that these blocks touch are unwritten.
async fn is_empty(task: &Task, lane: &Parts, blocks: Range<u64>) -> OrFailed<bool> {
    let (layout, mut groups) = (lane.layout(), 0);
    for shard in lane.shards.iter() {
        let mut left = layout.pages_of(shard.number, layout.bands_touched(blocks.clone()));
        while let Some(group) = shard.index.next_group(left.start).filter(|it| it.start < left.end)
        {
            let mut pages = (group.start..group.end.min(left.end))
                .map(|number| layout.shard_page(shard.number, number));
            if !pages.all(|page| lane.frames.is_known_unwritten(page)) {
                return Ok(false);
            }
            (left.start, groups) = (group.end, groups + 1);
            if groups % GROUPS_PER_POLL == 0 {
                task.yield_now().await?;
            }
        }
    }
    Ok(true)
}

/// Sets the first byte of each block's memory to whether the block has been written. One that is
/// lost has been.
async fn map(task: &Task, lane: &Parts, job: Taken) -> OrFailed {
    let layout = lane.layout();
    for (index, block) in job.range().enumerate() {
        let (row, column) = layout.place(HostBlock(block));
        let (page, within) = layout.page_of(row);
        if layout.lane_of(row) != lane.number {
            continue;
        }
        let mut is_written = !lane.frames.is_known_unwritten(page);
        if is_written {
            let (frame, readable) = load::pin_and_load(task, lane, page).await?;
            let entry = || entries::states(lane, frame, within).nth(column);
            is_written = !readable || entry() != Some(Word::UNWRITTEN);
            lane.frames.unpin(frame);
        }
        let buf =
            job.memory.after(index).whole_block().expect("the mover's memory is in one piece");
        buf.write(|block| block[0] = is_written.into());
    }
    Ok(())
}

/// Leaves the logs empty, and nothing in the journal of the writes so far. Returns false if the array
/// is told to stop first, since a large table takes minutes to merge.
async fn settle(task: &Task, lane: &Parts) -> OrFailed<bool> {
    let (now, is_stopping) = (lane.journal.now(), || lane.array.phase() >= Phase::Stopping);
    task.until(|| lane.journal.have_all_ended(now)).await?;
    loop {
        let are_merged = || lane.shards.iter().all(Shard::is_table_empty);
        task.until(|| are_merged() || is_stopping() || planted!(ReshapeKeepsLogs)).await?;
        if is_stopping() {
            return Ok(false);
        }
        checkpoint::now(task, lane, Scope::Changed).await?;
        let has_log = |shard: &Shard| shard.log().bounds().tail < shard.log().bounds().head;
        if !lane.shards.iter().any(has_log) || planted!(ReshapeKeepsLogs) {
            return Ok(true);
        }
    }
}
