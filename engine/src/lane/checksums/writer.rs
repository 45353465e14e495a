//! Writing pages, log blocks and index blocks, a pool's worth at a time.

use super::shard::Shard;
use super::{checkpoint, entries};
use crate::array::OrFailed;
use crate::buffer::{Buf, Pool};
use crate::cache::Frame;
use crate::format::entry::Word;
use crate::format::layout::Copies;
use crate::format::log::LogBlock;
use crate::format::node;
use crate::format::root::Root;
use crate::lane::parts::Parts;
use crate::runtime::{Step, Task};
use crate::units::Devices;
use crate::{Micros, Op};

/// Pages that are copied out before the thread does something else.
const PAGES_PER_POLL: usize = 64;
/// Beside hosts, blocks go out this few at a time, so that no host's command queues behind many.
const PACED_BLOCKS: usize = 8;
/// Hosts that have sent nothing for this long are idle.
const HOSTS_ACTIVE_FOR: Micros = 5000;

pub struct Writer<'a> {
    task: &'a Task,
    lane: &'a Parts,
    pool: &'a Pool,
    /// Where each block in the pool goes.
    buffered: Vec<Copies>,
    /// What the blocks in the pool are.
    step: Step,
    /// The pages being written.
    frames: Vec<Frame>,
    numbers: Vec<usize>,
}

impl<'a> Writer<'a> {
    pub fn new(task: &'a Task, lane: &'a Parts, pool: &'a Pool) -> Self {
        let groups = lane.shards.iter().map(|shard| shard.index.len(1)).max();
        Self {
            task,
            lane,
            pool,
            buffered: Vec::with_capacity(pool.len()),
            step: Step::Nodes,
            frames: Vec::with_capacity(lane.frames.most_dirty()),
            numbers: Vec::with_capacity(groups.unwrap_or(0)),
        }
    }

    /// Takes the pages that are dirty at this moment, for `write_pages`.
    pub fn take_dirty_pages(&mut self) {
        self.lane.frames.begin_save(&mut self.frames);
    }

    /// Sends the pages out, each as it is when its turn comes. An empty one is only marked so.
    pub async fn write_pages(&mut self) -> OrFailed {
        let (lane, cache) = (self.lane, self.lane.cache());
        self.frames.sort_unstable_by_key(|&frame| cache.page(frame));
        for index in 0..self.frames.len() {
            if index % PAGES_PER_POLL == PAGES_PER_POLL - 1 {
                self.task.yield_now().await?;
            }
            let (frame, buf) = (self.frames[index], self.next_buf().await?);
            let (shard, number) = lane.shards.of(cache.page(frame));
            let (node, usage) = (shard.index.node(0, number), lane.frames.mark_clean(frame));
            if cache.is_empty(frame) {
                reached!(PageEmptied);
                shard.page_saved(number, None, usage);
                continue;
            }
            let words = cache.entries(frame, 0);
            let digest =
                buf.write(|to| node.encode(lane.checks(), |out| node::put_words(words, out), to));
            let has_lost = buf.read(|block| node::has_word(block, Word::LOST))
                && entries::usage_of(lane, frame).lost > 0;
            shard.page_saved(number, Some((digest, has_lost)), usage);
            self.buffered.push(lane.layout().node_copies(node, shard.index.get(node).side()));
        }
        Ok(())
    }

    /// Lets the pages leave the cache. They must have been flushed.
    pub fn release_pages(&mut self) {
        self.lane.frames.end_save(&mut self.frames);
    }

    /// Appends the deltas that a checkpoint has taken to the log in its root.
    pub async fn write_log(&mut self, shard: &Shard, root: &mut Root) -> OrFailed {
        for index in 0.. {
            if shard.log().frozen_block(index).is_none() {
                break;
            }
            let (buf, log) = (self.next_buf().await?, shard.log());
            let deltas = log.frozen_block(index).unwrap_or_default();
            let block =
                LogBlock { checkpoint: root.number, previous: root.log.head_digest, deltas };
            let (checks, sequence) = (self.lane.checks(), root.log.head);
            let place =
                root.log.push(buf.write(|to| block.encode(checks, shard.number, sequence, to)));
            reached!(DeltaLogged);
            if place == 0 && sequence > 0 {
                reached!(LogWrapped);
            }
            self.buffered.push(self.lane.layout().log_copies(shard.number, place));
            self.step = Step::Log;
        }
        Ok(())
    }

    /// Writes the index blocks above the pages saved since the last root, and the stale ones. Returns
    /// whether there were any.
    pub async fn write_index_blocks(&mut self, shard: &Shard, checkpoint: u64) -> OrFailed<bool> {
        let (array, index, stale) = (&self.lane.array, &shard.index, shard.take_stale());
        self.numbers.clear();
        index.take_changed(&mut self.numbers);
        for level in 1..=index.top() {
            if level > 1 {
                self.numbers.iter_mut().for_each(|number| *number = index.parent(*number));
            }
            self.numbers.extend(stale.iter().filter(|it| it.level == level).map(|it| it.number));
            self.numbers.sort_unstable();
            self.numbers.dedup();
            for place in 0..self.numbers.len() {
                let (node, buf) = (index.node(level, self.numbers[place]), self.next_buf().await?);
                let children = |out: &mut [u8]| index.put_children(Some(node), out);
                let digest = buf.write(|block| node.encode(&array.checks, children, block));
                index.set(node, index.get(node).rewritten(digest.first(), checkpoint, false));
                index.set_rest(node, &digest);
                self.buffered.push(array.layout.node_copies(node, index.get(node).side()));
            }
        }
        Ok(!self.numbers.is_empty())
    }

    /// A free block of the pool. It counts as used once its places are in `buffered`.
    async fn next_buf(&mut self) -> OrFailed<Buf> {
        if self.buffered.len() == self.pool.len() {
            crossed!(CheckpointBuffers);
            self.flush(Devices::EMPTY).await?;
        } else if self.buffered.len() >= PACED_BLOCKS
            && self.are_hosts_active()
            && !checkpoint::holds_up_writes(self.lane)
        {
            crossed!(PacedBlocks);
            self.flush(Devices::EMPTY).await?;
        }
        Ok(self.pool.get(self.buffered.len()))
    }

    fn are_hosts_active(&self) -> bool {
        let last_request = self.lane.array.ports.last_request();
        last_request.is_some_and(|time| self.task.now() < time + HOSTS_ACTIVE_FOR)
    }

    /// Makes the buffered blocks durable, and flushes `also`.
    pub async fn flush(&mut self, also: Devices) -> OrFailed {
        let push = || {
            for (index, copies) in self.buffered.iter().enumerate() {
                let buf = self.pool.get(index);
                copies.iter().for_each(|&(slot, at)| self.task.push_slot(Op::Write, slot, at, buf));
            }
        };
        self.task.write_metadata(self.step, also, push).await?;
        self.buffered.clear();
        self.step = Step::Nodes;
        Ok(())
    }
}
