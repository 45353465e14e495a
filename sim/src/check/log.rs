//! The checker's reading of a shard's checksum log, and of the pages that the log and the index
//! describe between them.

use std::collections::BTreeMap;

use csraid_engine::{BLOCK_SIZE, Block};

use crate::check::layout::{Node, u32_at, u64_at};
use crate::check::raw::{self, NODE_ENTRIES};
use crate::media::Shared;
use crate::report::{Checked, require, violation};
use crate::world::Scene;

/// Where a root's fields for the log begin.
pub const ROOT_LOG: usize = 3848;
const DELTAS: usize = 32;

/// What a root says of its log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogBounds {
    pub capacity: u64,
    pub tail: u64,
    pub head: u64,
    pub head_place: u64,
    pub newest_crc: u32,
}

impl LogBounds {
    pub fn of(root: &Block) -> Self {
        let [capacity, tail, head, head_place] =
            std::array::from_fn(|field| u64_at(root, ROOT_LOG + 8 * field));
        Self { capacity, tail, head, head_place, newest_crc: u32_at(root, ROOT_LOG + 32) }
    }
}

/// A live block of a log.
#[derive(Clone)]
pub struct LogBlock {
    pub sequence: u64,
    /// The slot and the block of each copy.
    pub copies: Vec<(u32, u64)>,
    /// A copy that fits the chain of digests from the root.
    pub good: Shared,
}

impl LogBlock {
    fn checkpoint(&self) -> u64 {
        u64_at(&self.good.bytes, 8)
    }
}

/// A page, with its live deltas applied.
#[derive(Clone, Debug, Default)]
pub struct Page {
    /// What the index says of it.
    pub reference: u64,
    pub live_deltas: usize,
    /// As words. Empty if it is neither written nor has a live delta.
    pub entries: Vec<u32>,
}

impl Page {
    pub fn is_written(&self) -> bool {
        self.reference >> 32 & 1 == 1
    }

    /// Whether a checkpoint after this one has written or emptied the page.
    fn supersedes(&self, checkpoint: u64) -> bool {
        self.reference != 0 && checkpoint.wrapping_sub(self.reference >> 35) % (1 << 29) >= 1 << 28
    }
}

/// What a log block's CRC is seeded with.
pub fn position(shard: u64, sequence: u64) -> u64 {
    Node { lane: shard, level: 3, number: sequence % (1 << 48) }.position()
}

/// The blocks that a shard's newest root leads to, oldest first.
pub(crate) fn live_blocks(scene: &Scene, shard: u64) -> Checked<Vec<LogBlock>> {
    let root = raw::root_of(scene, shard)?;
    let bounds = LogBounds::of(&root.bytes);
    let LogBounds { capacity, tail, head, head_place, .. } = bounds;
    let (layout, rest) = (scene.layout(), scene.layout().rest());
    let mut name = root.bytes[ROOT_LOG + 32..][..4 + rest].to_vec();
    let possible = tail <= head && head - tail <= capacity && head_place <= capacity;
    require!(possible, Members, "shard {shard} has an impossible log: {bounds:?}");
    let (mut blocks, mut checkpoint) = (Vec::new(), u64_at(&root.bytes, 16));
    for sequence in (tail..head).rev() {
        let place = (head_place + capacity - (head - sequence)) % capacity;
        let copies = scene.layout().log_places(shard, place);
        let good = raw::copies_at(scene, &copies).find(|copy| {
            let found = layout.name(&copy.bytes, b"CSRL", scene.uuid(), position(shard, sequence));
            found.as_ref() == Some(&name)
        });
        let what = || format!("block {sequence} of shard {shard}'s log");
        let good = good.ok_or_else(|| violation!(Members, "{} has no good copy", what()))?;
        let block = LogBlock { sequence, copies, good };
        require!(block.checkpoint() <= checkpoint, Members, "{} is newer than its heir", what());
        let bytes = &block.good.bytes;
        name = [&bytes[16..20], &bytes[BLOCK_SIZE - 2 * rest..][..rest]].concat();
        checkpoint = block.checkpoint();
        blocks.push(block);
    }
    blocks.reverse();
    Ok(blocks)
}

/// Every page of a shard that was ever written or emptied, or has a delta, by its number.
pub(crate) fn pages(scene: &Scene, shard: u64) -> Checked<BTreeMap<u64, Page>> {
    let layout = scene.layout();
    let length = (layout.page_rows * layout.row_entries()) as usize * layout.entry_words();
    let mut pages = BTreeMap::<u64, Page>::new();
    for (live, good) in raw::live_nodes(scene, shard)? {
        let (node, bytes) = (live.node, &good.bytes);
        if node.level == 0 {
            pages.entry(node.number).or_default().entries =
                (0..length).map(|place| u32_at(bytes, NODE_ENTRIES + 4 * place)).collect();
        }
        for child in (0..layout.fanout).filter(|_| node.level == 1) {
            let reference = u64_at(bytes, NODE_ENTRIES + (8 + layout.rest()) * child as usize);
            if reference != 0 {
                pages.entry(node.number * layout.fanout + child).or_default().reference = reference;
            }
        }
    }
    for block in live_blocks(scene, shard)? {
        let (bytes, sequence) = (&block.good.bytes, block.sequence);
        let count = u32_at(bytes, 20) as usize;
        require!(
            count > 0 && DELTAS + 16 * count <= BLOCK_SIZE - 2 * layout.rest(),
            Members,
            "block {sequence} of shard {shard}'s log has {count} deltas"
        );
        for at in (DELTAS..).step_by(16).take(count) {
            let (number, places) = (u32_at(bytes, at), u32_at(bytes, at + 4) as usize);
            let page = pages.entry(number.into()).or_default();
            if page.supersedes(block.checkpoint()) {
                continue;
            }
            page.live_deltas += 1;
            page.entries.resize(length, 0);
            for (place, entry) in [(places & 0xffff, at + 8), (places >> 16, at + 12)] {
                require!(place < length, Members, "a delta lies outside page {number}, at {place}");
                page.entries[place] = u32_at(bytes, entry);
            }
        }
    }
    Ok(pages)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_later_stamp_supersedes_a_delta_even_where_stamps_wrap() {
        let stamped = |stamp: u64| Page { reference: stamp << 35 | 1, ..Page::default() };
        assert_eq!(
            [6, 7, 8].map(|checkpoint| stamped(7).supersedes(checkpoint)),
            [true, false, false]
        );
        assert!(
            stamped(0).supersedes((1 << 29) - 1) && !stamped((1 << 29) - 1).supersedes(1 << 29)
        );
        assert!(!Page::default().supersedes((1 << 29) - 1));
    }
}
