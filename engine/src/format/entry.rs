//! A block's entry, and how an array works one out.
//!
//! Pages, deltas and records hold entries as *words*: one for each with the default function, and
//! two or eight with the others. The first word alone gives the block's state, so a reader on any
//! core gets that at once. A checksum that it reads half old and half new merely fits no block.

use uuid::Uuid;
use zerocopy::{FromBytes, IntoBytes};

use super::digest::{Digest, MOST_BYTES, StrongSeal};
use super::{Kind, Seal, inline};
use crate::units::Row;
use crate::{BLOCK_SIZE, Block, Checksum, buffer};

/// The words of the longest entry.
pub const MOST_WORDS: usize = MOST_BYTES / size_of::<Word>();

/// Four bytes of an entry. The states mean something only in its first word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Word(pub u32);

impl Word {
    /// Reads as zeros, and counts as zeros in parity.
    pub const UNWRITTEN: Self = Self(0);
    /// Reads as a media error, and counts as zeros in parity.
    pub const LOST: Self = Self(1);

    pub fn is_valid(self) -> bool {
        self.0 >= 2
    }
}

/// A whole entry, padded with zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry([Word; MOST_WORDS]);

impl Entry {
    pub const UNWRITTEN: Self = Self::of_first(Word::UNWRITTEN);
    pub const LOST: Self = Self::of_first(Word::LOST);
    /// The block carries its own checksum. Without inline checksums, this is a checksum like any.
    pub const INLINE: Self = Self::of_first(Word(2));

    pub const fn of_first(first: Word) -> Self {
        let mut words = [Word(0); MOST_WORDS];
        words[0] = first;
        Self(words)
    }

    /// From `count` words, which `word` gives by their number.
    #[inline(always)]
    pub fn from_fn(count: usize, word: impl Fn(usize) -> Word) -> Self {
        let first = word(0);
        if count == 1 || !first.is_valid() {
            return Self::of_first(first);
        }
        Self(std::array::from_fn(|index| match index {
            0 => first,
            _ if index < count => word(index),
            _ => Word(0),
        }))
    }

    #[inline(always)]
    pub fn from_words(words: &[Word]) -> Self {
        Self::from_fn(words.len(), |index| words[index])
    }

    #[inline(always)]
    pub fn store(self, to: &mut [Word]) {
        match to {
            [only] => *only = self.0[0],
            _ => to.copy_from_slice(&self.0[..to.len()]),
        }
    }

    pub fn words(&self) -> &[Word; MOST_WORDS] {
        &self.0
    }

    pub fn is_valid(self) -> bool {
        self.0[0].is_valid()
    }
}

/// All that an array's checksums depend on, besides the bytes.
#[derive(Clone, Copy, Debug)]
pub struct Checks {
    pub array: Uuid,
    pub checksum: Checksum,
    pub inline: bool,
}

impl Checks {
    pub(super) fn seal(&self, kind: Kind, position: u64) -> StrongSeal {
        StrongSeal { seal: Seal { array: self.array, kind, position }, checksum: self.checksum }
    }

    /// The first word for a checksum that begins so. Those that name states are moved aside.
    /// With the default function, that is the whole entry.
    #[inline(always)]
    pub fn first_word(&self, first: u32) -> Word {
        let states = 2 + u32::from(self.inline);
        Word(if first < states { first + states } else { first })
    }

    #[inline(always)]
    pub fn entry(&self, block: &Block) -> Entry {
        match self.checksum {
            Checksum::Crc32c => Entry::of_first(self.first_word(buffer::checksum(block))),
            _ => self.long_entry(block),
        }
    }

    /// The same, for a block whose default checksum a kernel has taken in passing.
    #[inline(always)]
    pub fn entry_given(&self, crc: u32, block: &Block) -> Entry {
        match self.checksum {
            Checksum::Crc32c => Entry::of_first(self.first_word(crc)),
            _ => self.long_entry(block),
        }
    }

    /// Whether a block of `row`, as a member holds it, is what its valid entry asks for.
    pub fn fits(&self, row: Row, entry: Entry, stored: &Block) -> bool {
        if self.inline {
            inline::load(self, row, entry, stored, &mut [0; BLOCK_SIZE])
        } else {
            self.entry(stored) == entry
        }
    }

    /// Shows `look` the host's block that `stored` stands for. Returns false if it does not fit.
    pub fn with_contents(
        &self,
        row: Row,
        entry: Entry,
        stored: &Block,
        look: impl FnOnce(&Block),
    ) -> bool {
        let contents = &mut [0; BLOCK_SIZE];
        match self.inline {
            true => inline::load(self, row, entry, stored, contents).then(|| look(contents)),
            false => (self.entry(stored) == entry).then(|| look(stored)),
        }
        .is_some()
    }

    #[inline(never)]
    fn long_entry(&self, block: &Block) -> Entry {
        let mut words = zerocopy::transmute!(Digest::of(self.checksum, block).0);
        let all: &mut [Word; MOST_WORDS] = &mut words;
        all.iter_mut().for_each(|word| word.0 = u32::from_le(word.0));
        all[0] = self.first_word(all[0].0);
        Entry(words)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checksum_never_reads_as_a_state() {
        let checks = Checks { array: Uuid::nil(), checksum: Checksum::Crc32c, inline: false };
        let firsts = |checks: Checks| [0, 1, 2, 3, u32::MAX].map(|sum| checks.first_word(sum).0);
        assert_eq!(firsts(checks), [2, 3, 2, 3, u32::MAX]);
        assert_eq!(firsts(Checks { inline: true, ..checks }), [3, 4, 5, 3, u32::MAX]);
    }

    #[test]
    fn every_word_of_a_checksum_counts_and_only_the_first_of_a_state() {
        for checksum in Checksum::ALL {
            let entry =
                Checks { array: Uuid::nil(), checksum, inline: false }.entry(&[7; BLOCK_SIZE]);
            let mut words = vec![Word(0); checksum.bytes() / 4];
            entry.store(&mut words);
            assert_eq!(Entry::from_words(&words), entry);
            for index in 0..words.len() {
                let mut other = words.clone();
                other[index].0 ^= 8;
                assert_ne!(Entry::from_words(&other), entry);
            }
            words[0] = Word::LOST;
            assert_eq!(Entry::from_words(&words), Entry::LOST);
        }
    }
}
