//! The tree of checksums: pages at the bottom, some levels of index blocks above, then the root.

use bytes::BufMut;
use zerocopy::IntoBytes;

use super::Kind;
use super::digest::{Digest, StrongSeal, rest_bytes};
use super::entry::{Checks, Word};
use crate::{BLOCK_SIZE, Block, Checksum};

const HEADER: usize = 16;
/// The most that a page holds.
pub const PAGE_WORDS: usize = (BLOCK_SIZE - HEADER) / size_of::<Word>();
/// Pages, and the most levels of index blocks.
pub const MOST_LEVELS: usize = 1 + index_levels(Checksum::Sha256) as usize;

/// Longer digests make for more pages and fewer references in a block, and so for a deeper tree.
pub const fn index_levels(checksum: Checksum) -> u8 {
    match checksum {
        Checksum::Crc32c => 2,
        Checksum::Xxh3 => 3,
        Checksum::Sha256 => 4,
    }
}

/// A [`NodeRef`], and then the rest of the node's digest.
pub fn reference_bytes(checksum: Checksum) -> usize {
    size_of::<NodeRef>() + rest_bytes(checksum)
}

pub fn most_page_entries(checksum: Checksum) -> u32 {
    ((BLOCK_SIZE - HEADER - rest_bytes(checksum)) / checksum.bytes()) as u32
}

pub fn most_references(checksum: Checksum) -> u32 {
    ((BLOCK_SIZE - HEADER - rest_bytes(checksum)) / reference_bytes(checksum)) as u32
}

/// A parent's record of a node: the first word of its digest, its live side, and when it was written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeRef(pub u64);

impl NodeRef {
    const WRITTEN: u64 = 1 << 32;
    const SIDE: u64 = 1 << 33;
    const HAS_LOST: u64 = 1 << 34;
    const STAMP_SHIFT: u32 = 35;
    const STAMP_MASK: u64 = u64::MAX >> Self::STAMP_SHIFT;

    /// For a node whose parent is lost. It counts as written, and no copy of it will verify, so
    /// the blocks under it read as errors and not as zeros.
    pub const UNKNOWN: Self = Self(Self::WRITTEN);

    /// The bytes of that many such references.
    pub fn unknown_list(checksum: Checksum, count: usize) -> Vec<u8> {
        let mut one = Self::UNKNOWN.0.to_le_bytes().to_vec();
        one.resize(reference_bytes(checksum), 0);
        one.repeat(count)
    }

    /// The reference to this node once `checkpoint` has rewritten it, on its other side.
    pub fn rewritten(self, crc: u32, checkpoint: u64, has_lost: bool) -> Self {
        let side = if self.is_written() && !self.side() { Self::SIDE } else { 0 };
        let lost = if has_lost { Self::HAS_LOST } else { 0 };
        Self(u64::from(crc) | Self::WRITTEN | side | lost | checkpoint << Self::STAMP_SHIFT)
    }

    /// The reference to this page once `checkpoint` has found it to hold nothing. Its side and stamp
    /// are as if it had been written, so that older deltas no longer apply.
    pub fn emptied(self, checkpoint: u64) -> Self {
        Self(self.rewritten(1, checkpoint, false).0 & !Self::WRITTEN)
    }

    pub fn on_side(self, side: bool) -> Self {
        Self(self.0 & !Self::SIDE | if side { Self::SIDE } else { 0 })
    }

    /// Whether a delta that `checkpoint` logs is newer than this page. Only the low bits of a stamp
    /// are kept, so this is right only within 2²⁸ checkpoints either way. For an older page no delta
    /// is logged, and no delta is left in a log for that long.
    pub fn takes_deltas_of(self, checkpoint: u64) -> bool {
        let age = checkpoint.wrapping_sub(self.0 >> Self::STAMP_SHIFT) & Self::STAMP_MASK;
        (self.0 == 0) | (age <= Self::STAMP_MASK / 2)
    }

    pub fn is_written(self) -> bool {
        self.0 & Self::WRITTEN != 0
    }

    pub fn side(self) -> bool {
        self.0 & Self::SIDE != 0
    }

    pub fn has_lost(self) -> bool {
        self.0 & Self::HAS_LOST != 0
    }

    /// Whether a checkpoint after `since`, up to `latest`, may have written it. Only the low bits
    /// of the number are kept, so a very old node can look new, but never the other way round.
    pub fn written_after(self, since: u64, latest: u64) -> bool {
        let age = latest.wrapping_sub(self.0 >> Self::STAMP_SHIFT) & Self::STAMP_MASK;
        self.is_written() && (since == 0 || since > latest || age < latest - since)
    }
}

/// A page (level 0) or an index block, by its number within its shard and level.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node {
    pub shard: usize,
    pub level: u8,
    pub number: usize,
}

impl Node {
    fn position(self) -> u64 {
        u64::from(self.level) << 56 | (self.shard as u64) << 48 | self.number as u64
    }

    pub(super) fn seal(self, checks: &Checks) -> StrongSeal {
        checks.seal(if self.level == 0 { Kind::Page } else { Kind::Index }, self.position())
    }

    /// Writes the node. `contents` is given the room for its words or references, and returns how
    /// many bytes it has filled.
    pub fn encode(
        self,
        checks: &Checks,
        contents: impl FnOnce(&mut [u8]) -> usize,
        block: &mut Block,
    ) -> Digest {
        self.seal(checks).write(block, |out| {
            out.put_u64_le(self.position());
            let filled = contents(out);
            *out = &mut std::mem::take(out)[filled..];
        })
    }

    /// Whether `block` is the version of this node that has this digest.
    pub fn matches(self, checks: &Checks, digest: Digest, block: &Block) -> bool {
        (Digest::stored_in(checks.checksum, block) == digest || planted!(IndexIgnored))
            && self.seal(checks).open(block).is_some()
    }
}

/// The contents of a page, for [`Node::encode`].
#[inline]
pub fn put_words(words: impl ExactSizeIterator<Item = Word>, out: &mut [u8]) -> usize {
    let bytes = size_of::<Word>() * words.len();
    let slots = out[..bytes].as_chunks_mut().0.iter_mut();
    slots.zip(words).for_each(|(slot, word)| *slot = word.0.to_le_bytes());
    bytes
}

/// Whether any word of a page is this one.
pub fn has_word(block: &Block, word: Word) -> bool {
    // With no early end, many are compared at once.
    let words = block[HEADER..].as_chunks().0.iter();
    words.fold(false, |found, bytes| found | (u32::from_le_bytes(*bytes) == word.0))
}

/// Those beyond the page's rows mean nothing.
pub fn page_words(block: &Block) -> [Word; PAGE_WORDS] {
    let mut words = [Word::UNWRITTEN; PAGE_WORDS];
    words.as_mut_bytes().copy_from_slice(&block[HEADER..]);
    words.iter_mut().for_each(|word| word.0 = u32::from_le(word.0));
    words
}

/// An index block from its first reference on.
pub fn references(block: &Block) -> &[u8] {
    &block[HEADER..]
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    #[test]
    fn stamps_never_hide_a_change_when_they_wrap() {
        let wrap = NodeRef::STAMP_MASK + 1;
        for base in [10, wrap - 2, 3 * wrap - 1] {
            let node = NodeRef::default().rewritten(7, base + 2, false);
            assert!(node.written_after(base + 1, base + 5));
            assert!(!node.written_after(base + 2, base + 5));
            assert!(node.written_after(base + 1, base + 2 * wrap));
        }
    }

    #[test]
    fn a_page_takes_the_deltas_of_its_own_checkpoint_and_later_ones_when_stamps_wrap() {
        for written in [10, NodeRef::STAMP_MASK, NodeRef::STAMP_MASK + 1] {
            let page = NodeRef::default().rewritten(7, written, false);
            for page in [page, page.emptied(written)] {
                let takes = [written - 1, written, written + 1].map(|it| page.takes_deltas_of(it));
                assert_eq!(takes, [false, true, true]);
            }
        }
        assert!(NodeRef::default().takes_deltas_of(NodeRef::STAMP_MASK));
    }

    #[test]
    fn a_node_validates_only_as_itself_and_only_in_its_version() {
        for checksum in Checksum::ALL {
            let checks = Checks { array: Uuid::from_u128(1), checksum, inline: false };
            let (node, mut block) = (Node { shard: 1, level: 0, number: 5 }, [0xff; BLOCK_SIZE]);
            let words = [9, 8].map(Word).into_iter();
            let digest = node.encode(&checks, |out| put_words(words, out), &mut block);
            assert!(node.matches(&checks, digest, &block));
            assert_eq!(page_words(&block)[..3], [9, 8, 0].map(Word));
            assert!(!node.matches(&Checks { array: Uuid::from_u128(2), ..checks }, digest, &block));
            assert!(!Node { number: 6, ..node }.matches(&checks, digest, &block));
            for byte in 0..checksum.bytes() {
                let mut other = digest;
                other.0[byte] ^= 1;
                assert!(!node.matches(&checks, other, &block));
            }
        }
    }
}
