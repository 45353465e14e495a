//! A checkpoint: writing the dirty pages out, so that the journal before them can be reused.
//!
//! The pages go to their spare sides, then the index blocks above them, and once those are durable,
//! a root that names them.
//!
//! Invariants:
//! - No node that the durable root leads to is overwritten: a checkpoint writes a node once at
//!   most, on its other side, and one checkpoint runs at a time.
//! - Every member that takes writes is flushed before the root is written. So whatever the root
//!   claims is durable, including what a rebuild has written, which does not flush for itself.
//! - The pages hold every commit up to the root's tail. They may hold later ones too, since writes
//!   go on meanwhile. Replaying those does no harm, because a commit holds whole entries.
//! - Ring space and frames are freed only once the root is durable.
//! - A node is stamped with its checkpoint's number, and a root's `complete` is the number before
//!   its own. So a member lacks only nodes stamped later than the `complete` that it holds.

use std::rc::Rc;

use super::index::TOP;
use crate::Op;
use crate::array::{OrFailed, Phase};
use crate::buffer::{Buf, Pool};
use crate::cache::Frame;
use crate::format::node::{Entry, Node};
use crate::format::root::Root;
use crate::lane::parts::Parts;
use crate::runtime::{Step, Task};
use crate::units::Devices;

/// Waits for a checkpoint that begins after this call.
pub async fn now(task: &Task, lane: &Parts) -> OrFailed {
    let ticket = lane.checkpoints.request();
    task.until(|| lane.checkpoints.has_ended(ticket)).await
}

/// Leaves nothing to replay or to catch up on. No write may be running.
pub async fn until_all_is_saved(task: &Task, lane: &Parts) -> OrFailed {
    now(task, lane).await?;
    while has_unsaved(lane) {
        now(task, lane).await?;
    }
    Ok(())
}

fn has_unsaved(lane: &Parts) -> bool {
    lane.frames.has_dirty() || lane.journal.can_advance_tail() || lane.checkpoints.has_unsaved()
}

fn is_due(lane: &Parts) -> bool {
    let checkpoints = &lane.checkpoints;
    if checkpoints.is_requested()
        || lane.journal.wants_checkpoint()
        || lane.frames.wants_checkpoint()
    {
        true
    } else if lane.passes.is_active() && checkpoints.is_last_one_old() {
        // To save the progress of a rebuild or scrub.
        crossed!(BackgroundCheckpoint);
        true
    } else if checkpoints.have_writes_paused() && has_unsaved(lane) {
        crossed!(IdleCheckpoint);
        true
    } else {
        false
    }
}

/// The task that checkpoints.
pub async fn run(task: Task, lane: Rc<Parts>, pool: Pool) -> OrFailed {
    // Until the array serves, the journal must keep what recovery has to report.
    task.until(|| lane.array.phase() >= Phase::Serving).await?;
    let mut writer = Writer::new(&task, &lane, pool);
    let mut frames = Vec::with_capacity(lane.cache().frames());
    let mut root = Root::default();
    loop {
        task.until(|| is_due(&lane)).await?;
        // What the root is to claim is fixed here, all at one moment.
        lane.checkpoints.begin();
        lane.roots.durable(|durable| root.copy_from(durable));
        (root.complete, root.number) = (root.number, root.number + 1);
        (root.tail, root.marks) = (lane.journal.checkpointable(), lane.passes.marks());
        lane.frames.begin_save(&mut frames);

        writer.write_pages(&mut frames, &mut root).await?;
        let wrote_nodes = writer.write_index_blocks(root.number).await?;
        writer.flush(lane.array.members.writable()).await?;

        root.top.clear();
        root.top.extend(lane.index.level(TOP).map(|node| lane.index.get(node)));
        root.head = lane.journal.head();
        lane.roots.write(&task, &root, writer.pool.get(0)).await?;

        lane.journal.advance_tail(root.tail);
        lane.frames.end_save(&mut frames);
        lane.checkpoints.end(wrote_nodes);
    }
}

/// Writes nodes, a pool's worth at a time.
struct Writer<'a> {
    task: &'a Task,
    lane: &'a Parts,
    pool: Pool,
    /// The nodes in the pool.
    buffered: Vec<Node>,
    /// The numbers of the nodes written at the level last done.
    numbers: Vec<usize>,
    /// The level and number of this checkpoint's last node.
    last: Option<(u8, usize)>,
}

impl<'a> Writer<'a> {
    fn new(task: &'a Task, lane: &'a Parts, pool: Pool) -> Self {
        let buffered = Vec::with_capacity(pool.len());
        let numbers = Vec::with_capacity(lane.cache().frames());
        Self { task, lane, pool, buffered, numbers, last: None }
    }

    /// Also brings the root's counts up to date with these pages.
    async fn write_pages(&mut self, frames: &mut [Frame], root: &mut Root) -> OrFailed {
        let (lane, cache) = (self.lane, self.lane.cache());
        frames.sort_unstable_by_key(|&frame| cache.page(frame));
        self.numbers.clear();
        self.last = None;
        for &frame in frames.iter() {
            let node = lane.index.node_of(cache.page(frame));
            self.numbers.push(node.number);
            let buf = self.next_buf(node).await?;
            let change = lane.frames.mark_clean(frame);
            root.used_blocks = root.used_blocks.saturating_add_signed(change.used.into());
            root.lost_blocks = root.lost_blocks.saturating_add_signed(change.lost.into());
            let mut has_lost = false;
            let entries = cache.entries(frame, 0).map(|entry| {
                has_lost |= entry == Entry::LOST;
                entry.0.to_le_bytes()
            });
            let crc = buf.write(|block| node.encode(lane.array.uuid(), entries, block));
            lane.index.set(node, lane.index.get(node).rewritten(crc, root.number, has_lost));
        }
        Ok(())
    }

    /// Writes those above the pages just written, and the stale ones. Returns whether there were any.
    async fn write_index_blocks(&mut self, checkpoint: u64) -> OrFailed<bool> {
        let (lane, index) = (self.lane, &self.lane.index);
        let stale = lane.checkpoints.take_stale();
        for level in 1..=TOP {
            self.numbers.iter_mut().for_each(|number| *number = index.parent(*number));
            self.numbers.extend(stale.iter().filter(|it| it.level == level).map(|it| it.number));
            self.numbers.sort_unstable();
            self.numbers.dedup();
            for place in 0..self.numbers.len() {
                let node = lane.node(level, self.numbers[place]);
                let buf = self.next_buf(node).await?;
                let entries = index.children(node).map(|child| index.get(child).0.to_le_bytes());
                let crc = buf.write(|block| node.encode(lane.array.uuid(), entries, block));
                index.set(node, index.get(node).rewritten(crc, checkpoint, false));
            }
        }
        Ok(!self.numbers.is_empty())
    }

    /// The block to encode `node` in. The caller must then give the index the node's new reference
    /// before it next waits.
    async fn next_buf(&mut self, node: Node) -> OrFailed<Buf> {
        let this = Some((node.level, node.number));
        invariant!(self.last < this, "a checkpoint writes a node once, and after its children");
        self.last = this;
        if self.buffered.len() == self.pool.len() {
            crossed!(CheckpointBuffers);
            self.flush(Devices::EMPTY).await?;
        }
        self.buffered.push(node);
        Ok(self.pool.get(self.buffered.len() - 1))
    }

    /// Makes the buffered nodes durable, and flushes `also`.
    async fn flush(&mut self, also: Devices) -> OrFailed {
        let (task, lane) = (self.task, self.lane);
        let push = || {
            for (index, &node) in self.buffered.iter().enumerate() {
                for (slot, at) in lane.layout().node_copies(node, lane.index.get(node).side()) {
                    task.push_slot(Op::Write, slot, at, self.pool.get(index));
                }
            }
        };
        task.write_metadata(Step::Nodes, also, push).await?;
        self.buffered.clear();
        Ok(())
    }
}
