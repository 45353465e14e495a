//! Checking what a port has read against the cached entries, with no lock.
//!
//! That is safe because a block that matches an entry which was current at any moment of the read
//! is a right answer. Each function here returns false if anything is amiss, and blames nobody.

use std::ops::Range;

use arrayvec::ArrayVec;

use crate::array::Array;
use crate::buffer::{self, Buf, HostMemory, Terms};
use crate::format::entry::{Entry, MOST_WORDS, Word};
use crate::format::inline;
use crate::units::{Columns, Page, Row};
use crate::{BLOCK_SIZE, MAX_MEMBERS};

/// Where a row's entries are cached.
#[derive(Clone, Copy, Default)]
pub struct CachedRow {
    pub lane: usize,
    pub page: Page,
    /// The row's first word in the page.
    pub first: usize,
}

impl CachedRow {
    /// Fills `out` with words, each from that `place` after the row's first.
    #[inline(always)]
    fn look_up(self, array: &Array, place: impl Fn(usize) -> usize, out: &mut [Word]) -> bool {
        let cache = array.shared_lanes[self.lane].cache.get();
        cache.is_some_and(|cache| cache.read(self.page, |index| self.first + place(index), out))
    }

    /// Fills `out` with the entries of one column, from this row down. False if the page is not
    /// cached.
    #[inline]
    pub fn column(self, array: &Array, column: usize, out: &mut [Word]) -> bool {
        let row_words = array.layout.row_words;
        array.layout.with_entry_words(
            #[inline(always)]
            |words| {
                let row = |index: usize| index >> words.trailing_zeros();
                self.look_up(
                    array,
                    |it| row(it) * row_words + column * words + (it & (words - 1)),
                    out,
                )
            },
        )
    }

    #[inline]
    pub fn prefetch(self, array: &Array, column: usize) {
        if let Some(cache) = array.shared_lanes[self.lane].cache.get() {
            cache.prefetch_page(self.page, self.first + column * array.layout.entry_words);
        }
    }

    /// A hint that the page is cached and has no unwritten block. It prefetches `column`'s entry.
    #[inline]
    pub fn is_fully_written(self, array: &Array, column: usize) -> bool {
        let cache = array.shared_lanes[self.lane].cache.get();
        let first = self.first + column * array.layout.entry_words;
        cache.is_some_and(|cache| cache.is_fully_written(self.page, first))
    }
}

/// Checks blocks that were read into the host's buffer, and zeroes the unwritten ones.
#[inline(always)]
pub fn direct(array: &Array, memory: HostMemory, blocks: usize, entries: &[Word]) -> bool {
    if array.layout.entry_words > 1 {
        return (0..blocks).all(|index| whole_entry(array, memory.after(index), entries, index));
    }
    for (index, &word) in entries.iter().enumerate() {
        let memory = memory.after(index);
        let fits = match memory.whole_block().filter(|_| word != Word::UNWRITTEN) {
            Some(block) => array.checks.first_word(block.checksum()) == word,
            None => whole_entry(array, memory, entries, index),
        };
        if !fits {
            return false;
        }
    }
    true
}

/// The same for one block in any memory, whose entry is number `index`, by any function.
#[inline(never)]
fn whole_entry(array: &Array, memory: HostMemory, entries: &[Word], index: usize) -> bool {
    let entry = array.layout.entry(entries, index);
    if entry == Entry::UNWRITTEN {
        memory.zero(1);
        return true;
    }
    memory.entry(&array.checks) == entry
}

/// Expands the inline blocks at the start of those that were read from `first` on. They need no
/// entries. Returns how many there are.
#[inline(never)]
pub fn leading_inline(array: &Array, memory: HostMemory, first: Row, blocks: usize) -> usize {
    let (stored, contents) = (&mut [0; BLOCK_SIZE], &mut [0; BLOCK_SIZE]);
    let expand = |&index: &usize| {
        memory.after(index).gather(stored);
        let is_inline = inline::expand(&array.checks, first.plus(index), stored, contents);
        if is_inline {
            reached!(InlineReadWithoutPage);
            memory.after(index).scatter(contents);
        }
        is_inline
    };
    (0..blocks).take_while(expand).count()
}

/// As `direct`, with inline checksums, for these of the blocks that were read from `first` on.
#[inline(never)]
pub fn either_form(
    array: &Array,
    memory: HostMemory,
    first: Row,
    mut blocks: Range<usize>,
    entries: &[Word],
) -> bool {
    let (stored, contents) = (&mut [0; BLOCK_SIZE], &mut [0; BLOCK_SIZE]);
    blocks.all(|index| {
        let (memory, entry) = (memory.after(index), array.layout.entry(entries, index));
        if !inline::may_be_inline(entry) && whole_entry(array, memory, entries, index) {
            return true;
        }
        memory.gather(stored);
        let is_good = inline::load(&array.checks, first.plus(index), entry, stored, contents);
        if is_good {
            memory.scatter(contents);
        }
        is_good
    })
}

/// A column whose member is missing, and the columns that were read in its place.
pub struct Degraded<'a> {
    pub array: &'a Array,
    pub first_row: CachedRow,
    pub column: usize,
    pub read: Columns,
    /// For results that have no place in the host's buffer.
    pub spare: [Buf; 2],
}

impl Degraded<'_> {
    /// Reconstructs the block of row number `index` into `to`. `blocks` are that row's, of the
    /// columns that were read. Only the result needs checking, since nothing is written.
    #[inline]
    pub fn reconstruct(
        &self,
        index: usize,
        blocks: impl Iterator<Item = Buf>,
        to: HostMemory,
    ) -> bool {
        let layout = &self.array.layout;
        // The first word of each entry, and then the other words of the one that is wanted.
        let mut entries = [Word::UNWRITTEN; MAX_MEMBERS + MOST_WORDS];
        let found = layout.with_entry_words(
            #[inline(always)]
            |words| {
                let (first, width) = (index * layout.row_words, layout.width);
                let place = |index: usize| match index.checked_sub(width).filter(|_| words > 1) {
                    None => first + index * words,
                    Some(further) => first + self.column * words + 1 + further,
                };
                let is_cached =
                    self.first_row.look_up(self.array, place, &mut entries[..width + words - 1]);
                let word = |it| entries[if it == 0 { self.column } else { width + it - 1 }];
                is_cached.then(|| Entry::from_fn(words, word))
            },
        );
        let Some(entry) = found else { return false };
        if !entry.is_valid() {
            to.zero(1);
            return entry == Entry::UNWRITTEN;
        }
        // Another missing data column must be solved for too, unless it holds nothing.
        let mut wanted = ArrayVec::<usize, MAX_MEMBERS>::new();
        wanted.push(self.column);
        let others = layout.data_columns() - self.read - Columns::of(self.column);
        wanted.extend(others.iter().filter(|&column| entries[column].is_valid()));
        let (mut known, mut parities) = (Terms::new(), 0);
        for (column, block) in self.read.iter().zip(blocks) {
            let is_parity = column >= layout.data;
            if entries[column].is_valid() && (!is_parity || parities < wanted.len()) {
                known.push((column, block));
                parities += usize::from(is_parity);
            }
        }
        // The membership may have changed while the columns were being chosen.
        if parities != wanted.len() || self.read.contains(self.column) {
            return false;
        }
        reached!(DegradedRead);
        let whole = to.whole_block();
        let out = [whole.unwrap_or(self.spare[0]), self.spare[1]];
        let sums = buffer::solve(layout.code, &known, &wanted, &out[..parities]);
        if whole.is_none() {
            out[0].read(|block| to.scatter(block));
        }
        entry == out[0].entry_given(&self.array.checks, sums[0])
    }
}
