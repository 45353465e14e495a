//! Checkpoints: changed pages go to their spare sides, then the index blocks above them, and once
//! those are durable, a root that names them. Only then are journal space and frames reused.
//!
//! Writes go on meanwhile, so a page may hold commits later than the root's anchor. Replaying
//! those again does no harm, because a commit holds whole entries and not differences.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::State;
use crate::array::Phase;
use crate::buffer::{Buf, Pool};
use crate::checksums::Frame;
use crate::format::node::{Entry, LEVELS, Node};
use crate::format::root::Root;
use crate::runtime::{Halt, Step, Task};
use crate::units::{Devices, has};
use crate::{DeviceId, Micros, Op};

/// A lane checkpoints after this long without a write, and this often during a rebuild or scrub.
const IDLE: Micros = 2_000_000;
/// Changed pages, over all lanes, that start a checkpoint. Writes wait at twice as many, which
/// bounds what a recovery must load.
const DIRTY_PAGES: usize = 8192;

#[derive(Default)]
pub struct Checkpoints {
    begun: Cell<u64>,
    ended: Cell<u64>,
    /// Checkpoints that somebody is waiting for, counted like `begun`.
    wanted: Cell<u64>,
    ended_at: Cell<Micros>,
    pub last_write: Cell<Micros>,
    /// The last root cannot say that its own checkpoint is complete. Until another does, a member
    /// that leaves would have to catch up on that checkpoint's pages too.
    unconfirmed: Cell<bool>,
    /// The devices whose next root goes to side 1.
    pub root_sides: Cell<Devices>,
    /// Index blocks to write again though nothing under them changed.
    pub stale_nodes: RefCell<Vec<Node>>,
}

impl Checkpoints {
    /// A number that changes when a checkpoint begins. `None` while one is under way.
    pub fn at_rest(&self) -> Option<u64> {
        Some(self.begun.get()).filter(|&begun| begun == self.ended.get())
    }

    pub fn request(&self) -> u64 {
        self.wanted.set(self.begun.get() + 1);
        self.wanted.get()
    }
}

impl State {
    fn dirty_limit(&self) -> usize {
        (self.cache().frames() / 2).min(DIRTY_PAGES / self.array.lanes()).max(1)
    }

    /// Whether writes must wait for a checkpoint to end.
    pub(super) fn is_too_dirty(&self) -> bool {
        let pages = self.pages.borrow();
        pages.dirty.len() + pages.saving >= 2 * self.dirty_limit()
    }

    fn has_unsaved(&self) -> bool {
        let journal = self.journal.borrow();
        !self.pages.borrow().dirty.is_empty()
            || journal.checkpointable() != journal.anchor
            || self.checkpoints.unconfirmed.get()
            || !self.checkpoints.stale_nodes.borrow().is_empty()
    }

    fn is_checkpoint_due(&self) -> bool {
        // Until the array serves, the journal must keep what recovery has to report.
        if self.array.phase() < Phase::Serving {
            return false;
        }
        let (own, pages) = (&self.checkpoints, self.pages.borrow());
        own.wanted.get() > own.begun.get()
            || self.journal.borrow().wants_checkpoint()
            || pages.dirty.len() >= self.dirty_limit()
            || (pages.starved && !pages.dirty.is_empty())
            || (self.sweep.borrow().is_active() && self.runtime.reached(own.ended_at.get() + IDLE))
            || (self.runtime.reached(own.last_write.get() + IDLE) && self.has_unsaved())
    }

    /// Waits for a checkpoint that begins after this call.
    pub(super) async fn checkpoint(&self, task: &Task) -> Result<(), Halt> {
        let wanted = self.checkpoints.request();
        self.runtime.nudge();
        task.until(|| self.checkpoints.ended.get() >= wanted).await
    }

    /// Leaves nothing to replay or to catch up on. No write may be running.
    pub(super) async fn checkpoint_fully(&self, task: &Task) -> Result<(), Halt> {
        self.checkpoint(task).await?;
        while self.has_unsaved() {
            self.checkpoint(task).await?;
        }
        Ok(())
    }

    /// Writes both copies of `root` to every member, beside the one that it has.
    pub(super) async fn store_root(&self, task: &Task, root: &Root, buf: Buf) -> Result<(), Halt> {
        buf.write(|block| root.encode(self.array.uuid(), self.number, block));
        let sides = &self.checkpoints.root_sides;
        let written = Cell::new(0);
        let push = || {
            written.set(self.array.writable());
            for device in DeviceId::each(written.get()) {
                let side = usize::from(has(sides.get(), device.0.into()));
                for copy in 0..2 {
                    let at = self.layout().roots(self.number).plus(2 * side + copy);
                    task.push(Op::Write, device, at, buf);
                }
            }
        };
        let failed = task.store(Step::Root, 0, push).await?;
        sides.set(sides.get() ^ (written.get() & !failed));
        Ok(())
    }
}

/// Nodes on their way out, a pool's worth at a time.
struct Outgoing {
    pool: Pool,
    nodes: Vec<Node>,
    checkpoint: u64,
}

impl Outgoing {
    /// Adds a node. `encode` returns its CRC, and whether it holds a lost entry.
    async fn add(
        &mut self,
        task: &Task,
        lane: &State,
        node: Node,
        encode: impl FnOnce(Buf) -> (u32, bool),
    ) -> Result<(), Halt> {
        if self.nodes.len() == self.pool.len() {
            self.store(task, lane, 0).await?;
        }
        let (crc, has_lost) = encode(self.pool.get(self.nodes.len()));
        let reference = lane.reference(node).succeeded(crc, self.checkpoint, has_lost);
        lane.index.borrow_mut().set(node.level, node.number, reference);
        self.nodes.push(node);
        Ok(())
    }

    async fn store(&mut self, task: &Task, lane: &State, also: Devices) -> Result<(), Halt> {
        let push = || {
            for (index, &node) in self.nodes.iter().enumerate() {
                for (slot, at) in lane.layout().node_copies(node, lane.reference(node).side()) {
                    task.push_slot(Op::Write, slot, at, self.pool.get(index));
                }
            }
        };
        task.store(Step::Nodes, also, push).await?;
        self.nodes.clear();
        Ok(())
    }
}

/// The task that checkpoints.
pub(super) async fn run(task: Task, lane: Rc<State>, pool: Pool) -> Result<(), Halt> {
    task.until(|| lane.array.phase() >= Phase::Serving).await?;
    let mut out = Outgoing { nodes: Vec::with_capacity(pool.len()), pool, checkpoint: 0 };
    let mut frames = Vec::with_capacity(lane.cache().frames());
    let mut numbers = Vec::with_capacity(lane.cache().frames());
    let mut root = Root::empty();
    let own = &lane.checkpoints;
    loop {
        task.until(|| lane.is_checkpoint_due()).await?;
        own.begun.set(own.begun.get() + 1);
        root.copy_from(&lane.root.borrow());
        (root.complete, root.number) = (root.number, root.number + 1);
        root.anchor = lane.journal.borrow().checkpointable();
        out.checkpoint = root.number;
        {
            let pages = &mut *lane.pages.borrow_mut();
            std::mem::swap(&mut frames, &mut pages.dirty);
            pages.saving = frames.len();
        }

        save_pages(&task, &lane, &mut out, &mut frames, &mut numbers, &mut root).await?;
        let wrote_nodes = save_index(&task, &lane, &mut out, &mut numbers).await?;
        // A rebuild does not flush what it writes. This does, before the root claims it.
        out.store(&task, &lane, lane.array.writable()).await?;
        root.top.clear();
        root.top.extend(lane.index.borrow().all(LEVELS as u8 - 1));
        root.tip = lane.journal.borrow().tip;
        lane.store_root(&task, &root, out.pool.get(0)).await?;

        lane.journal.borrow_mut().anchor = root.anchor;
        lane.show_journal();
        lane.pages.borrow_mut().saving = 0;
        frames.drain(..).for_each(|frame| lane.unpin(frame));
        let live = &mut *lane.root.borrow_mut();
        (root.scrub, root.builds) = (live.scrub, live.builds);
        live.copy_from(&root);
        own.unconfirmed.set(wrote_nodes);
        own.ended.set(own.begun.get());
        own.ended_at.set(lane.runtime.now());
        lane.may_admit.set(true);
        lane.runtime.nudge();
    }
}

/// Sends the pages in `frames` out, and leaves their numbers in `numbers`.
async fn save_pages(
    task: &Task,
    lane: &State,
    out: &mut Outgoing,
    frames: &mut [Frame],
    numbers: &mut Vec<usize>,
    root: &mut Root,
) -> Result<(), Halt> {
    let cache = lane.cache();
    frames.sort_unstable_by_key(|&frame| cache.page(frame));
    numbers.clear();
    for &frame in frames.iter() {
        let number = lane.layout().page_number(cache.page(frame));
        let node = Node { lane: lane.number, level: 0, number };
        numbers.push(number);
        let encode = |buf: Buf| {
            let tally = lane.pages.borrow_mut().clean(frame);
            root.used_blocks = root.used_blocks.saturating_add_signed(tally.used.into());
            root.lost_blocks = root.lost_blocks.saturating_add_signed(tally.lost.into());
            let mut has_lost = false;
            let entries = cache.entries(frame, 0).map(|entry| {
                has_lost |= entry == Entry::LOST;
                entry.0.to_le_bytes()
            });
            (buf.write(|block| node.encode(lane.array.uuid(), entries, block)), has_lost)
        };
        out.add(task, lane, node, encode).await?;
    }
    Ok(())
}

/// Sends out the index blocks above the pages in `numbers`. Returns whether there were any.
async fn save_index(
    task: &Task,
    lane: &State,
    out: &mut Outgoing,
    numbers: &mut Vec<usize>,
) -> Result<bool, Halt> {
    let stale = lane.checkpoints.stale_nodes.take();
    for level in 1..LEVELS as u8 {
        numbers.iter_mut().for_each(|number| *number = lane.index.borrow().parent(*number));
        numbers.extend(stale.iter().filter(|node| node.level == level).map(|node| node.number));
        numbers.sort_unstable();
        numbers.dedup();
        for &number in numbers.iter() {
            let node = Node { lane: lane.number, level, number };
            let encode = |buf: Buf| {
                let index = lane.index.borrow();
                let children = index.children(level, number);
                let entries = children.map(|child| index.get(level - 1, child).0.to_le_bytes());
                (buf.write(|block| node.encode(lane.array.uuid(), entries, block)), false)
            };
            out.add(task, lane, node, encode).await?;
        }
    }
    Ok(!numbers.is_empty())
}
