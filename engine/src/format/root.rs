//! A shard's root: the top of its index, and the ends of its log and of its lane's journal.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::digest::{Digest, MOST_REST, StrongSeal, rest_bytes};
use super::entry::Checks;
use super::log::LogBounds;
use super::node::reference_bytes;
use super::record::{BatchId, MAX_COUNT};
use super::{Kind, assert_offsets, layout_of};
use crate::{Block, Checksum, MAX_MEMBERS, ScrubReport};

const TOP_BYTES: usize = 3072;

/// Index blocks of the top level that a root names.
pub fn top_references(checksum: Checksum) -> usize {
    TOP_BYTES / reference_bytes(checksum)
}

/// How far a shard has been rebuilt on a slot's new member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RebuildMark {
    /// The rebuild that this is about, as the superblock names it.
    pub id: u64,
    /// The member already holds what checkpoints up to this one wrote. Zero if nothing.
    pub since: u64,
    /// The shard's pages below this number are done.
    pub cursor: u32,
}

/// How far a shard has been scrubbed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScrubMark {
    pub id: u64,
    pub cursor: u32,
    pub found: ScrubReport,
}

/// Where background work goes on from after a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Marks {
    pub scrub: ScrubMark,
    /// By slot.
    pub rebuilds: [RebuildMark; MAX_MEMBERS],
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Root {
    /// The start of the array that wrote it. A later start's root wins, whatever its number.
    pub generation: u64,
    /// The checkpoint that wrote it.
    pub number: u64,
    /// The last checkpoint that was known to be durable on every member. A member that holds this
    /// root, and then leaves, needs to catch up only on later ones.
    pub complete: u64,
    /// In a lead root: the lane's shards include every batch up to this one, so replay begins after it.
    pub tail: BatchId,
    /// This batch was durable. Any later one of an earlier generation has been discarded.
    pub head: BatchId,
    pub used_blocks: u64,
    pub lost_blocks: u64,
    pub marks: Marks,
    pub log: LogBounds,
    /// Up to `top_references`, as in an index block. Unwritten ones at the end may be left out.
    pub top: Vec<u8>,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawRoot {
    generation: U64,
    number: U64,
    complete: U64,
    tail: RawBatchId,
    head: RawBatchId,
    used_blocks: U64,
    lost_blocks: U64,
    scrub_id: U64,
    scrub_cursor: U64,
    scrub_checked: U64,
    scrub_repaired: U64,
    scrub_unrecoverable: U64,
    rebuilds: [RawRebuildMark; MAX_MEMBERS],
    top: [u8; TOP_BYTES],
    log_capacity: U64,
    log_tail: U64,
    log_head: U64,
    log_head_place: U64,
    log_head_first: U32,
    log_head_rest: [u8; MOST_REST],
}

assert_offsets! {
    RawRoot {
        generation: 8, number: 16, complete: 24, tail: 32, head: 56, used_blocks: 80, scrub_id: 96,
        rebuilds: 136, top: 776, log_capacity: 3848, log_head_first: 3880,
    } ends at 3912
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawBatchId {
    generation: U64,
    first: U64,
    end: U64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawRebuildMark {
    id: U64,
    since: U64,
    cursor: U32,
}

pub(super) fn seal(checks: &Checks, shard: usize) -> StrongSeal {
    checks.seal(Kind::Root, shard as u64)
}

impl Root {
    /// Like `clone_from`, but sure to reuse the memory of `top`.
    pub fn copy_from(&mut self, other: &Self) {
        let mut top = std::mem::take(&mut self.top);
        top.clone_from(&other.top);
        *self = Self { top, ..*other };
    }

    /// An empty root that can be made a copy of this one without allocating.
    pub fn with_same_room(&self) -> Self {
        Self { top: Vec::with_capacity(self.top.capacity()), ..Self::default() }
    }

    /// Orders the roots of one shard: the greater is the newer.
    pub fn recency(&self) -> (u64, u64) {
        (self.generation, self.number)
    }

    pub fn encode(&self, checks: &Checks, shard: usize, block: &mut Block) {
        let batch = |id: BatchId| RawBatchId {
            generation: id.generation.into(),
            first: id.first.into(),
            end: id.end.into(),
        };
        let scrub = self.marks.scrub;
        let mut raw = RawRoot {
            generation: self.generation.into(),
            number: self.number.into(),
            complete: self.complete.into(),
            tail: batch(self.tail),
            head: batch(self.head),
            used_blocks: self.used_blocks.into(),
            lost_blocks: self.lost_blocks.into(),
            scrub_id: scrub.id.into(),
            scrub_cursor: u64::from(scrub.cursor).into(),
            scrub_checked: scrub.found.checked_blocks.into(),
            scrub_repaired: scrub.found.repaired_blocks.into(),
            scrub_unrecoverable: scrub.found.unrecoverable_blocks.into(),
            rebuilds: self.marks.rebuilds.map(|mark| RawRebuildMark {
                id: mark.id.into(),
                since: mark.since.into(),
                cursor: mark.cursor.into(),
            }),
            top: [0; TOP_BYTES],
            log_capacity: self.log.capacity.into(),
            log_tail: self.log.tail.into(),
            log_head: self.log.head.into(),
            log_head_place: self.log.head_place.into(),
            log_head_first: self.log.head_digest.first().into(),
            log_head_rest: std::array::from_fn(|index| self.log.head_digest.0[4 + index]),
        };
        raw.top[..self.top.len()].copy_from_slice(&self.top);
        seal(checks, shard).write_layout(block, &raw);
    }

    pub fn decode(checks: &Checks, shard: usize, block: &Block) -> Option<Self> {
        seal(checks, shard).open(block)?;
        let raw: &RawRoot = layout_of(block);
        let count = |word: U64| Some(word.get()).filter(|&word| word < MAX_COUNT);
        let batch = |&RawBatchId { generation, first, end }: &RawBatchId| {
            Some(BatchId { generation: count(generation)?, first: count(first)?, end: count(end)? })
        };
        let scrub = ScrubMark {
            id: count(raw.scrub_id)?,
            cursor: raw.scrub_cursor.get().try_into().ok()?,
            found: ScrubReport {
                finished_at: 0,
                checked_blocks: count(raw.scrub_checked)?,
                repaired_blocks: count(raw.scrub_repaired)?,
                unrecoverable_blocks: count(raw.scrub_unrecoverable)?,
            },
        };
        let rebuilds = raw.rebuilds.each_ref().map(|mark| RebuildMark {
            id: mark.id.get(),
            since: mark.since.get(),
            cursor: mark.cursor.get(),
        });
        let (size, rest) = (reference_bytes(checks.checksum), rest_bytes(checks.checksum));
        let is_used = |reference: &[u8]| reference.iter().any(|&byte| byte != 0);
        let used = raw.top.chunks_exact(size).rposition(is_used).map_or(0, |last| last + 1);
        let root = Self {
            generation: count(raw.generation)?,
            number: count(raw.number)?,
            complete: count(raw.complete)?,
            tail: batch(&raw.tail)?,
            head: batch(&raw.head)?,
            used_blocks: count(raw.used_blocks)?,
            lost_blocks: count(raw.lost_blocks)?,
            marks: Marks { scrub, rebuilds },
            log: LogBounds {
                capacity: count(raw.log_capacity)?,
                tail: count(raw.log_tail)?,
                head: count(raw.log_head)?,
                head_place: count(raw.log_head_place)?,
                head_digest: Digest::new(raw.log_head_first.get(), &raw.log_head_rest[..rest]),
            },
            top: raw.top[..used * size].to_vec(),
        };
        let ordered = root.tail <= root.head && root.tail.end <= root.head.end;
        (ordered && root.log.is_valid()).then_some(root)
    }
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::BLOCK_SIZE;
    use crate::format::stored_crc;

    #[test]
    fn the_fullest_root_has_the_bytes_of_format_version_1_and_reads_back_only_in_its_shard() {
        let found = ScrubReport {
            finished_at: 0,
            checked_blocks: 14,
            repaired_blocks: 15,
            unrecoverable_blocks: 16,
        };
        let rebuilds = std::array::from_fn(|slot| RebuildMark {
            id: 100 + slot as u64,
            since: 200 + slot as u64,
            cursor: 300 + slot as u32,
        });
        let root = Root {
            generation: 1,
            number: 2,
            complete: 3,
            tail: BatchId { generation: 4, first: 5, end: 6 },
            head: BatchId { generation: 7, first: 8, end: 9 },
            used_blocks: 10,
            lost_blocks: 11,
            marks: Marks { scrub: ScrubMark { id: 12, cursor: 13, found }, rebuilds },
            log: LogBounds::default(),
            top: (1..=384).flat_map(u64::to_le_bytes).collect(),
        };
        let checks =
            Checks { array: Uuid::from_u128(77), checksum: Checksum::Crc32c, inline: false };
        let mut block = [0xff; BLOCK_SIZE];
        root.encode(&checks, 3, &mut block);
        assert_eq!(stored_crc(&block), 0xd8c3_1c2f);
        for checksum in Checksum::ALL {
            let (checks, head_digest) =
                (&Checks { checksum, ..checks }, Digest::of(checksum, b"a"));
            let log = LogBounds { capacity: 9, tail: 20, head: 25, head_place: 2, head_digest };
            let top = root.top[..top_references(checksum) * reference_bytes(checksum)].to_vec();
            let root = Root { log, top, ..root };
            root.encode(checks, 3, &mut block);
            assert_eq!(Root::decode(checks, 2, &block), None);
            assert_eq!(Root::decode(checks, 3, &block), Some(root));
        }
    }
}
