//! Merging: making the pages with the oldest deltas dirty, so that they are written with all their
//! changes, and the table and the log have room again.
//!
//! It goes in small batches, from when a table is nearly full. So it follows the hosts' own rate, and
//! a write that does find a table full waits for one batch at most.

use super::entries;
use super::shard::{Pressure, Usage};
use crate::array::OrFailed;
use crate::cache::Frame;
use crate::lane::parts::Parts;
use crate::runtime::Task;

/// Most pages in a batch.
const BATCH_PAGES: usize = 128;

/// Pages that are pinned for merging.
pub struct MergeSet(Vec<Frame>);

impl MergeSet {
    pub fn new() -> Self {
        Self(Vec::with_capacity(BATCH_PAGES))
    }

    /// Pins the next pages to merge, if any shard needs that. Returns whether there is work to `run`.
    /// It never waits for a frame, since the task that merges is also the one that frees them.
    pub fn gather(&mut self, lane: &Parts) -> bool {
        if lane.shards.iter().all(|shard| shard.pressure() < Pressure::High) {
            return false;
        }
        let (most, mut starved) = (BATCH_PAGES.min(lane.frames.batch_size()), false);
        for pressure in [Pressure::High, Pressure::Rising] {
            for shard in lane.shards.iter().filter(|shard| shard.pressure() == pressure) {
                let mut pin = |frames: &mut Vec<Frame>, number| {
                    let frame = lane.frames.pin(lane.layout().shard_page(shard.number, number));
                    frames.extend(frame);
                    starved |= frame.is_none();
                    frame.is_some()
                };
                while self.0.len() < most && shard.offer_merge(|number| pin(&mut self.0, number)) {}
            }
        }
        // With no page, and none refused, a segment has come to its end, which is progress too.
        !self.0.is_empty() || !starved
    }

    /// Makes the pages dirty, once they are loaded.
    pub async fn run(&mut self, task: &Task, lane: &Parts) -> OrFailed {
        lane.checkpoints.set_merging(true);
        // A page that cannot be read keeps its deltas, since the fault may pass.
        let mut failed_shards = 0u32;
        for frame in self.0.drain(..) {
            if task.until_some(|| lane.frames.is_readable(frame)).await? {
                reached!(PageMerged);
                lane.frames.mark_dirty(frame, Usage::default());
            } else if lane.array.is_in_reshape() {
                // Its blocks must move, and the log must go, so they can wait for nothing.
                entries::mark_page_lost(lane, frame);
            } else {
                failed_shards |= 1 << lane.layout().page_number(lane.cache().page(frame)).0;
            }
            lane.frames.unpin(frame);
        }
        lane.shards.iter().for_each(|it| it.end_merges(failed_shards >> it.number & 1 == 1));
        Ok(())
    }
}
