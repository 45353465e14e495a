//! The reading half of a start: a lane's newest root, its index, and the journal since.
//!
//! Nothing is written here, so a start that is refused leaves the members as they were.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use super::State;
use crate::buffer::Pool;
use crate::checksums::Cache;
use crate::format::layout::ROOT_BLOCKS;
use crate::format::node::{self, LEVELS, Node, NodeRef};
use crate::format::record::{Batch, BatchId, Item, Part, Stage};
use crate::format::root::{Root, TOP_ENTRIES};
use crate::runtime::{Halt, Task};
use crate::units::{MemberBlock, Page};
use crate::{Block, DeviceId, Op, Refusal, RefusalKind, Severity};

/// Frames that a lane needs beyond those that its journal keeps dirty.
const SPARE_FRAMES: usize = 2;

/// What the journal holds.
#[derive(Default)]
pub struct Found {
    /// Oldest first.
    pub commits: Vec<Item>,
    /// Ready items with no commit.
    pub interrupted: Vec<Item>,
    pub pages: BTreeSet<Page>,
    /// The last batch and its items, unless the root already covers it.
    pub tip: Option<(Batch, Vec<u8>)>,
}

/// The blocks seen of one batch, by their place in it.
struct Parts {
    batch: Batch,
    blocks: BTreeMap<usize, Vec<u8>>,
}

impl Parts {
    fn items(&self) -> Option<Vec<u8>> {
        let whole = self.blocks.len() == self.batch.blocks();
        whole.then(|| self.blocks.values().flatten().copied().collect())
    }
}

pub(super) async fn run(task: &Task, lane: &State, pool: &Pool) -> Result<Found, Halt> {
    let (array, layout) = (&lane.array, lane.layout());
    let mut found = Found::default();
    if !array.creating {
        read_root(task, lane, pool).await?;
        read_index(task, lane, pool).await?;
        let batches = read_ring(task, lane, pool).await?;
        found = follow_chain(lane, &batches)?;
    }
    let gauges = &lane.post().gauges.0;
    gauges.used_blocks.store(lane.root.borrow().used_blocks, Relaxed);
    gauges.lost_blocks.store(lane.root.borrow().lost_blocks, Relaxed);

    let configured = array.options.checksum_cache_blocks / array.lanes();
    let frames = configured.max(found.pages.len() + SPARE_FRAMES);
    let Some(cache) = Cache::new(frames, layout.page_rows as usize * layout.row_entries) else {
        let message =
            format!("no memory to cache {frames} checksum blocks; lower checksum_cache_mb");
        return Err(array.fail_with(message));
    };
    lane.post().cache.get_or_init(|| cache);
    lane.pages.borrow_mut().set_frames(frames);
    Ok(found)
}

impl State {
    /// Refuses to start, unless the operator has accepted the loss.
    fn damaged(&self, what: &str, loss: &str) -> Result<(), Halt> {
        let damage = format!("{what} of lane {} cannot be read from any member", self.number);
        if self.array.forced {
            self.array.tell(Severity::Error, format!("{damage}; going on by force: {loss}"));
            return Ok(());
        }
        Err(self.array.fail(Refusal::new(
            RefusalKind::Damaged,
            format!(
                "{damage}; bring back any missing member, or assemble with force, and then {loss}"
            ),
        )))
    }
}

/// Shows `look` each readable block of a run on one device.
async fn read_run(
    task: &Task,
    device: DeviceId,
    (start, blocks): (MemberBlock, usize),
    pool: &Pool,
    mut look: impl FnMut(MemberBlock, &Block),
) -> Result<(), Halt> {
    for done in (0..blocks).step_by(pool.len()) {
        let places =
            (0..pool.len().min(blocks - done)).map(|i| (start.plus(done + i), pool.get(i)));
        places.clone().for_each(|(at, buf)| task.push(Op::Read, device, at, buf));
        task.finish().await;
        let failed: Vec<_> = places.clone().map(|(at, _)| task.failed_at(device, at)).collect();
        for ((at, buf), failed) in places.zip(failed) {
            if !failed || task.read(device, at, buf).await? {
                buf.read(|block| look(at, block));
            } else if !task.array().is_reachable(device) {
                return Ok(());
            }
        }
    }
    Ok(())
}

async fn read_root(task: &Task, lane: &State, pool: &Pool) -> Result<(), Halt> {
    let start = lane.layout().roots(lane.number);
    let mut newest: Option<Root> = None;
    for device in DeviceId::each(lane.array.writable()) {
        let mut own: Option<(Root, bool)> = None;
        let look = |at: MemberBlock, block: &Block| {
            if let Some(root) = Root::decode(lane.array.uuid(), lane.number, block)
                && own.as_ref().is_none_or(|(best, _)| best.age() < root.age())
            {
                own = Some((root, at.0 - start.0 >= 2));
            }
        };
        read_run(task, device, (start, ROOT_BLOCKS), pool, look).await?;
        let Some((root, side)) = own else { continue };
        let sides = &lane.checkpoints.root_sides;
        sides.set(sides.get() | if side { 0 } else { device.bit() });
        newest = newest.filter(|newest| newest.age() >= root.age()).or(Some(root));
    }
    if newest.is_none() {
        lane.damaged("the root", "all of that lane's blocks are lost")?;
    }
    let root = newest
        .unwrap_or_else(|| Root { top: vec![NodeRef::UNKNOWN; TOP_ENTRIES], ..Root::empty() });
    let (mut index, top) = (lane.index.borrow_mut(), LEVELS as u8 - 1);
    for (number, &reference) in root.top.iter().enumerate().take(index.len(top)) {
        index.set(top, number, reference);
    }
    *lane.root.borrow_mut() = root;
    Ok(())
}

async fn read_index(task: &Task, lane: &State, pool: &Pool) -> Result<(), Halt> {
    for level in (1..LEVELS as u8).rev() {
        let written = lane
            .index
            .borrow()
            .all(level)
            .enumerate()
            .filter(|(_, it)| it.is_written())
            .map(|(number, _)| Node { lane: lane.number, level, number })
            .collect::<Vec<_>>();
        for nodes in written.chunks(pool.len()) {
            for (place, &node) in nodes.iter().enumerate() {
                if let Some(&(device, at)) = lane.copies(node, true).first() {
                    task.push(Op::Read, device, at, pool.get(place));
                }
            }
            task.finish().await;
            for (place, &node) in nodes.iter().enumerate() {
                let (buf, reference) = (pool.get(place), lane.reference(node));
                let found =
                    match buf.read(|block| node.matches(lane.array.uuid(), reference, block)) {
                        true => Some(false),
                        false => lane.read_node(task, node, buf).await?,
                    };
                if found.is_none() {
                    lane.damaged("an index block", "the blocks under it are lost")?;
                }
                if found != Some(false) && lane.is_writable() {
                    lane.checkpoints.stale_nodes.borrow_mut().push(node);
                }
                let mut index = lane.index.borrow_mut();
                let children = index.children(level, node.number);
                buf.read(|block| {
                    for (child, reference) in children.zip(node::index_entries(block)) {
                        index.set(level - 1, child, found.map_or(NodeRef::UNKNOWN, |_| reference));
                    }
                });
            }
        }
    }
    Ok(())
}

/// Every batch after the root's anchor of which any member holds a block.
async fn read_ring(
    task: &Task,
    lane: &State,
    pool: &Pool,
) -> Result<BTreeMap<BatchId, Parts>, Halt> {
    let (layout, anchor) = (lane.layout(), lane.root.borrow().anchor);
    let ring = (layout.ring(lane.number, 0), layout.ring_blocks() as usize);
    let mut batches = BTreeMap::new();
    for device in DeviceId::each(lane.array.writable()) {
        let look = |at: MemberBlock, block: &Block| {
            let part = Part::decode(lane.array.uuid(), layout, lane.number, at, block);
            if let Some(Part { batch, index, bytes }) = part.filter(|it| it.batch.id > anchor) {
                let parts =
                    batches.entry(batch.id).or_insert(Parts { batch, blocks: BTreeMap::new() });
                if parts.batch == batch {
                    parts.blocks.entry(index).or_insert_with(|| bytes.to_vec());
                }
            }
        };
        read_run(task, device, ring, pool, look).await?;
    }
    Ok(batches)
}

/// Picks the journal's last batch and follows it back to the anchor.
fn follow_chain(lane: &State, batches: &BTreeMap<BatchId, Parts>) -> Result<Found, Halt> {
    let layout = lane.layout();
    let Root { generation, anchor, mut tip, .. } = *lane.root.borrow();
    // What an earlier start wrote after the root's tip was discarded then, and stays so.
    if let Some((&id, parts)) = batches.iter().rfind(|(id, _)| id.generation >= generation) {
        let whole = parts.items().is_some();
        if !whole {
            reached!(IncompleteBatchDiscarded);
        }
        tip = tip.max(if whole { id } else { parts.batch.previous });
    }
    let decode = |id: BatchId| {
        let items = batches.get(&id)?.items()?;
        Item::decode_all(&items, layout, lane.number, lane.rows.get())
    };

    // Newest first. `None` stands for a gap.
    let mut chain = Vec::new();
    let mut next = Some(tip);
    while let Some(id) = next.filter(|&id| id > anchor) {
        let items = decode(id);
        if items.is_none() {
            reached!(JournalGap);
            lane.damaged(
                "a journal record",
                "the last writes before the crash may be lost or undone",
            )?;
            lane.checkpoints.request();
        }
        let before = || batches.range(..id).map(|(&id, _)| id).rfind(|it| it.end <= id.first);
        next = batches.get(&id).map(|parts| parts.batch.previous).or_else(before);
        chain.push(items);
    }

    let mut found = Found::default();
    for items in chain.into_iter().rev() {
        // The commits of what was ready may be in the gap, and its rows rewritten since.
        let Some(items) = items else {
            found.interrupted.clear();
            continue;
        };
        for item in items {
            found.pages.extend(item.rows.iter().map(|change| layout.page_of(change.row).0));
            found.interrupted.retain(|ready| ready.transaction != item.transaction);
            match item.stage {
                Stage::Ready => found.interrupted.push(item),
                Stage::Commit => found.commits.push(item),
            }
        }
    }
    found.tip = batches.get(&tip).and_then(|parts| Some((parts.batch, parts.items()?)));
    lane.journal.borrow_mut().resume(anchor, tip);
    lane.show_journal();
    Ok(found)
}
