//! Finding the journal's live batches: the chain from its head back to the root's tail.
//!
//! Each batch names the one before, which was durable when it was written. So an incomplete *last*
//! batch is just where the power was cut, and is discarded, but a missing earlier one is damage.

use std::collections::{BTreeMap, BTreeSet};

use super::io::Io;
use crate::Block;
use crate::array::OrFailed;
use crate::format::record::{Batch, BatchId, Item, RecordBlock, Stage};
use crate::lane::checksums::schedule::Scope;
use crate::lane::checksums::shard::Shard;
use crate::units::{MemberBlock, Page};

const BATCHES_PER_POLL: usize = 16;

/// What the journal holds.
#[derive(Default)]
pub struct Found {
    /// Oldest first.
    pub commits: Vec<Item>,
    /// Ready items with no commit.
    pub interrupted: Vec<Item>,
    /// The pages of all their rows.
    pub pages: BTreeSet<Page>,
    /// The shards whose logs have bad copies, by number.
    pub logs_to_repair: Vec<usize>,
    /// The last batch and its items, unless the root already covers it.
    pub head: Option<(Batch, Vec<u8>)>,
}

/// The blocks seen of one batch, by their place in it.
struct Seen {
    batch: Batch,
    blocks: BTreeMap<usize, Vec<u8>>,
}

impl Seen {
    /// `None` if a block is missing.
    fn items(&self) -> Option<Vec<u8>> {
        let whole = self.blocks.len() == self.batch.blocks();
        whole.then(|| self.blocks.values().flatten().copied().collect())
    }
}

/// Reads the journal, and has the lane's own go on from its head.
pub async fn read(io: Io<'_>) -> OrFailed<Found> {
    let lane = io.lane;
    let ends = |shard: &Shard| shard.roots.durable(|it| (it.generation, it.tail, it.head));
    let lead_is_lost = !lane.shards.lead().roots.was_found();
    let newest_other = lane.shards.iter().map(ends).max().filter(|_| lead_is_lost);
    let (generation, mut tail, mut head) = newest_other.unwrap_or(ends(lane.shards.lead()));
    if generation < lane.array.lanes_since && !planted!(OldJournalKeptAfterRedeal) {
        // The shards have been dealt out afresh. Every journal was empty then, and starts anew.
        tail = BatchId { generation: lane.array.lanes_since, first: 0, end: 0 };
        head = tail;
    }
    let batches = read_rings(io, tail).await?;
    let head = find_head(&batches, generation, head);
    let mut found = Found::default();
    for (index, items) in follow(io, &batches, tail, head).await?.into_iter().rev().enumerate() {
        pause(io, index).await?;
        // The commits of what was ready may be in the gap, and its rows rewritten since.
        let Some(items) = items else {
            found.interrupted.clear();
            if lead_is_lost {
                // The tail was too old, and the ring has gone round since. These would undo writes.
                found.commits.clear();
            }
            continue;
        };
        for item in items {
            found.pages.extend(item.rows.iter().map(|change| lane.layout().page_of(change.row).0));
            found.interrupted.retain(|ready| ready.transaction != item.transaction);
            match item.stage {
                Stage::Ready => found.interrupted.push(item),
                Stage::Commit => found.commits.push(item),
            }
        }
    }
    found.head = batches.get(&head).and_then(|seen| Some((seen.batch, seen.items()?)));
    lane.journal.resume(tail, head);
    Ok(found)
}

/// Lets the thread do something else after every few batches.
async fn pause(io: Io<'_>, batches_done: usize) -> OrFailed {
    if batches_done % BATCHES_PER_POLL == BATCHES_PER_POLL - 1 {
        io.task.yield_now().await?;
    }
    Ok(())
}

/// Every batch after the tail of which any member holds a block.
async fn read_rings(io: Io<'_>, tail: BatchId) -> OrFailed<BTreeMap<BatchId, Seen>> {
    let (lane, layout) = (io.lane, io.lane.layout());
    let pieces = (0..layout.ring_blocks()).step_by(layout.ring_piece_blocks());
    let is_live = |part: &RecordBlock| part.batch.id > tail && part.batch.id.first >= tail.end;
    let mut batches = BTreeMap::new();
    for device in lane.array.members.writable().iter() {
        let mut look = |at: MemberBlock, block: &Block| {
            let part = RecordBlock::decode(lane.checks(), layout, lane.number, at, block);
            if let Some(RecordBlock { batch, index, bytes }) = part.filter(is_live) {
                let seen =
                    batches.entry(batch.id).or_insert(Seen { batch, blocks: BTreeMap::new() });
                if seen.batch == batch {
                    seen.blocks.entry(index).or_insert_with(|| bytes.to_vec());
                }
            }
        };
        for first in pieces.clone() {
            let piece = (layout.ring(lane.number, first), layout.ring_piece_blocks());
            io.read_run(device, piece, &mut look).await?;
        }
    }
    Ok(batches)
}

/// The last batch that is whole, or that a later one or the root vouches for. The root is of
/// `generation`, and has `head`.
fn find_head(batches: &BTreeMap<BatchId, Seen>, generation: u64, head: BatchId) -> BatchId {
    // What an earlier start wrote after the root's head was discarded then, and stays so.
    let Some((&id, seen)) = batches.iter().rfind(|(id, _)| id.generation >= generation) else {
        return head;
    };
    if seen.items().is_some() {
        return head.max(id);
    }
    reached!(IncompleteBatchDiscarded);
    head.max(seen.batch.previous)
}

/// The items of each batch from the head back, with `None` for a gap that `force` let pass.
async fn follow(
    io: Io<'_>,
    batches: &BTreeMap<BatchId, Seen>,
    tail: BatchId,
    head: BatchId,
) -> OrFailed<Vec<Option<Vec<Item>>>> {
    let lane = io.lane;
    let decode = |id: BatchId| {
        Item::decode_all(
            &batches.get(&id)?.items()?,
            lane.layout(),
            lane.number,
            lane.shards.rows(),
        )
    };
    let mut chain = Vec::new();
    let mut next = Some(head);
    while let Some(id) = next.filter(|&id| id > tail) {
        pause(io, chain.len()).await?;
        let items = decode(id);
        if items.is_none() {
            reached!(JournalGap);
            let loss = "the last writes before the crash may be lost or undone";
            io.fail_unless_forced("a journal record", loss)?;
            // So that the next start does not meet the gap again.
            lane.checkpoints.request(Scope::Changed);
        }
        let before = || batches.range(..id).map(|(&id, _)| id).rfind(|it| it.end <= id.first);
        next = batches.get(&id).map(|seen| seen.batch.previous).or_else(before);
        chain.push(items);
    }
    Ok(chain)
}
