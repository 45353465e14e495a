//! A shard's checksum log: changed entries that its pages do not hold yet.
//!
//! Each block names the one before it by its digest, and the root names the newest. So a lost write of a
//! log block is caught as that of a page is.

use bytes::BufMut;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::digest::{Digest, StrongSeal, rest_bytes};
use super::entry::{Checks, Word};
use super::{Kind, assert_offsets, layout_of};
use crate::{Block, Checksum};

/// The most deltas in a block.
pub const MOST_DELTAS: usize = 254;

/// The rests of two digests, its own and its predecessor's, take the place of some.
pub fn block_deltas(checksum: Checksum) -> usize {
    MOST_DELTAS - (2 * rest_bytes(checksum)).div_ceil(size_of::<Delta>())
}

/// New values for two of a page's words. For one word, both are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, Unaligned)]
#[repr(C)]
pub struct Delta {
    page: U32,
    places: [U16; 2],
    words: [U32; 2],
}

impl Delta {
    /// Each change is a word's place in the page, and its new value.
    pub fn new(page: usize, changes: [(usize, Word); 2]) -> Self {
        Self {
            page: (page as u32).into(),
            places: changes.map(|(place, _)| (place as u16).into()),
            words: changes.map(|(_, word)| word.0.into()),
        }
    }

    /// The page's number in its shard.
    pub fn page(&self) -> usize {
        self.page.get() as usize
    }

    pub fn changes(&self) -> [(usize, Word); 2] {
        [0, 1].map(|index| (self.places[index].get().into(), Word(self.words[index].get())))
    }
}

/// Which blocks of a log are live, and where they lie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogBounds {
    /// How many places the ring has.
    pub capacity: u64,
    /// The sequence numbers of the oldest live block, and of the one after the newest.
    pub tail: u64,
    pub head: u64,
    /// The place after that of the newest block. It may be `capacity`.
    pub head_place: u64,
    /// That of the newest block.
    pub head_digest: Digest,
}

impl LogBounds {
    pub fn is_valid(&self) -> bool {
        let live = self.head.checked_sub(self.tail);
        live.is_some_and(|live| live <= self.capacity) && self.head_place <= self.capacity
    }

    /// The place of a block that is no more than `capacity` behind the head.
    pub fn place_of(&self, sequence: u64) -> u64 {
        (self.head_place + self.capacity - (self.head - sequence)) % self.capacity
    }

    /// Adds a block. Returns its place.
    pub fn push(&mut self, digest: Digest) -> u64 {
        let place = self.head_place % self.capacity;
        (self.head, self.head_place, self.head_digest) = (self.head + 1, place + 1, digest);
        place
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawLogBlock {
    checkpoint: U64,
    previous: U32,
    count: U32,
    reserved: U64,
    deltas: [Delta; MOST_DELTAS],
}

assert_offsets! {
    RawLogBlock { checkpoint: 8, previous: 16, count: 20, deltas: 32 } ends at 4096
}

#[derive(Debug, PartialEq, Eq)]
pub struct LogBlock<'a> {
    /// The checkpoint that wrote it.
    pub checkpoint: u64,
    pub previous: Digest,
    /// Oldest first.
    pub deltas: &'a [Delta],
}

pub(super) fn seal(checks: &Checks, shard: usize, sequence: u64) -> StrongSeal {
    checks.seal(Kind::Log, 3 << 56 | (shard as u64) << 48 | sequence & ((1 << 48) - 1))
}

impl<'a> LogBlock<'a> {
    pub fn encode(&self, checks: &Checks, shard: usize, sequence: u64, to: &mut Block) -> Digest {
        seal(checks, shard, sequence).write(to, |out| {
            out.put_u64_le(self.checkpoint);
            out.put_u32_le(self.previous.first());
            out.put_u32_le(self.deltas.len() as u32);
            out.put_u64_le(0);
            out.put_slice(self.deltas.as_bytes());
            let rest = self.previous.rest(checks.checksum);
            out.put_bytes(0, out.len() - rest.len());
            out.put_slice(rest);
        })
    }

    pub fn decode(checks: &Checks, shard: usize, sequence: u64, block: &'a Block) -> Option<Self> {
        let body = seal(checks, shard, sequence).open(block)?;
        let (raw, checksum): (&RawLogBlock, _) = (layout_of(block), checks.checksum);
        let deltas = raw.deltas[..block_deltas(checksum)].get(..raw.count.get() as usize)?;
        let previous = Digest::new(raw.previous.get(), &body[body.len() - rest_bytes(checksum)..]);
        (!deltas.is_empty()).then(|| Self { checkpoint: raw.checkpoint.get(), previous, deltas })
    }

    /// Whether `block` is the one with this digest, if it is intact.
    pub fn has_digest(checks: &Checks, block: &Block, digest: Digest) -> bool {
        Digest::stored_in(checks.checksum, block) == digest || planted!(LogChainIgnored)
    }

    /// Whether every delta is for a word that a shard of this size has.
    pub fn fits(&self, pages: usize, page_words: usize) -> bool {
        let (page, place) = self.deltas.iter().fold((0, 0), |(page, place), it| {
            let [first, second] = it.places.map(U16::get);
            (page.max(it.page.get()), place.max(first.max(second)))
        });
        (page as usize) < pages && usize::from(place) < page_words
    }
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::BLOCK_SIZE;

    #[test]
    fn a_full_block_reads_back_only_in_its_own_shard_and_lap() {
        for checksum in Checksum::ALL {
            let delta = Delta::new(70_000, [(1019, Word(5)), (3, Word::UNWRITTEN)]);
            let (deltas, previous) =
                (vec![delta; block_deltas(checksum)], Digest::of(checksum, b"a"));
            let written = LogBlock { checkpoint: 9, previous, deltas: &deltas };
            let checks = &Checks { array: Uuid::from_u128(1), checksum, inline: false };
            let mut block = [0xff; BLOCK_SIZE];
            let mut digest = written.encode(checks, 2, 40, &mut block);
            assert!(LogBlock::has_digest(checks, &block, digest));
            digest.0[checksum.bytes() - 1] ^= 1;
            assert!(!LogBlock::has_digest(checks, &block, digest));
            assert!(written.fits(70_001, 1020));
            assert!(!written.fits(70_000, 1020) && !written.fits(70_001, 1019));
            assert_eq!(LogBlock::decode(checks, 2, 40, &block), Some(written));
            assert_eq!(LogBlock::decode(checks, 3, 40, &block), None);
            assert_eq!(LogBlock::decode(checks, 2, 48, &block), None);
        }
    }

    #[test]
    fn blocks_are_found_where_they_were_put_as_the_ring_wraps() {
        let mut bounds = LogBounds { capacity: 3, ..LogBounds::default() };
        let places: Vec<_> = (0..5).map(|_| bounds.push(Digest::default())).collect();
        assert_eq!(places, [0, 1, 2, 0, 1]);
        assert_eq!([2, 3, 4].map(|sequence| bounds.place_of(sequence)), [2, 0, 1]);
        assert!(!bounds.is_valid() && LogBounds { tail: 2, ..bounds }.is_valid());
    }
}
