//! A shard's index: for every page and index block, which side is live and what its digest is.
//!
//! This is ahead of the durable root: a page's reference changes as the page is copied out, and the
//! index blocks follow at the next checkpoint. The page stays pinned in the cache until its write is
//! durable, so nothing loads it by the new reference too soon.
//!
//! Invariant: between two roots a page changes sides once at most, however often it is written. So
//! the side that the durable root leads to is never touched.

use std::cell::{Ref, RefCell};
use std::ops::Range;

use zerocopy::FromZeros;

use crate::Checksum;
use crate::cache::prefetch;
use crate::format::digest::{Digest, rest_bytes};
use crate::format::node::{MOST_LEVELS, Node, NodeRef, index_levels, reference_bytes};

/// What is known of the pages under one level 1 index block.
#[derive(Clone, Copy, Default)]
struct Group {
    /// One has been saved since the index block was last written.
    changed: bool,
    /// One has been changed since the start.
    used: bool,
}

struct State {
    /// Plain words, here and below, so that the parts never written cost no memory.
    levels: [Vec<u64>; MOST_LEVELS],
    /// For each of those, the rest of its node's digest.
    rests: [Vec<u8>; MOST_LEVELS],
    /// The pages that `allocate` has yet to make room for.
    unallocated: usize,
    /// The pages that have been saved since the last root, one bit each.
    saved: Vec<u64>,
    groups: Vec<Group>,
    changed_groups: Vec<usize>,
}

pub struct Index {
    shard: usize,
    fanout: usize,
    checksum: Checksum,
    state: RefCell<State>,
}

fn sizes(pages: usize, fanout: usize) -> [usize; MOST_LEVELS] {
    std::array::from_fn(|level| pages.div_ceil(fanout.pow(level as u32)))
}

impl Index {
    /// It has no pages until `allocate`.
    pub fn new(shard: usize, pages: usize, fanout: usize, checksum: Checksum) -> Self {
        let mut sizes = sizes(pages, fanout);
        sizes[0] = 0;
        let state = State {
            levels: sizes.map(|size| vec![0; size]),
            rests: sizes.map(|size| vec![0; size * rest_bytes(checksum)]),
            unallocated: pages,
            saved: vec![0; pages.div_ceil(64)],
            groups: vec![Group::default(); sizes[1]],
            changed_groups: Vec::with_capacity(sizes[1]),
        };
        Self { shard, fanout, checksum, state: RefCell::new(state) }
    }

    /// A step of its own, since a heap that has used the memory before must clear it.
    /// Returns false if there is not that much.
    #[must_use]
    pub fn allocate(&self) -> bool {
        let state = &mut *self.state.borrow_mut();
        let pages = std::mem::take(&mut state.unallocated);
        let rests = u8::new_vec_zeroed(pages * rest_bytes(self.checksum));
        let (Ok(references), Ok(rests)) = (u64::new_vec_zeroed(pages), rests) else { return false };
        (state.levels[0], state.rests[0]) = (references, rests);
        true
    }

    pub fn grow(&self, pages: usize) {
        let (state, sizes) = (&mut *self.state.borrow_mut(), sizes(pages, self.fanout));
        for ((level, rests), size) in state.levels.iter_mut().zip(&mut state.rests).zip(sizes) {
            level.reserve_exact(size - level.len());
            level.resize(size, 0);
            rests.reserve_exact(size * rest_bytes(self.checksum) - rests.len());
            rests.resize(size * rest_bytes(self.checksum), 0);
        }
        state.saved.resize(pages.div_ceil(64), 0);
        state.groups.resize(sizes[1], Group::default());
    }

    /// The level whose references the root holds.
    pub fn top(&self) -> u8 {
        index_levels(self.checksum)
    }

    pub fn len(&self, level: u8) -> usize {
        self.state.borrow().levels[usize::from(level)].len()
    }

    pub fn node(&self, level: u8, number: usize) -> Node {
        Node { shard: self.shard, level, number }
    }

    #[inline]
    pub fn get(&self, node: Node) -> NodeRef {
        NodeRef(self.state.borrow().levels[usize::from(node.level)][node.number])
    }

    #[inline]
    pub fn page(&self, number: usize) -> NodeRef {
        self.get(self.node(0, number))
    }

    /// Where some nodes of a level have their rests.
    fn rests(&self, numbers: Range<usize>) -> Range<usize> {
        numbers.start * rest_bytes(self.checksum)..numbers.end * rest_bytes(self.checksum)
    }

    pub fn digest(&self, node: Node) -> Digest {
        let rests = &self.state.borrow().rests[usize::from(node.level)];
        Digest::new(self.get(node).0 as u32, &rests[self.rests(node.number..node.number + 1)])
    }

    /// Goes with a reference that has the digest's first word.
    pub fn set_rest(&self, node: Node, digest: &Digest) {
        let rests = &mut self.state.borrow_mut().rests[usize::from(node.level)];
        rests[self.rests(node.number..node.number + 1)].copy_from_slice(digest.rest(self.checksum));
    }

    pub fn prefetch(&self, page: usize) {
        prefetch(&self.state.borrow().levels[0][page]);
    }

    /// The references to all the pages.
    pub fn pages(&self) -> Ref<'_, [u64]> {
        Ref::map(self.state.borrow(), |state| &state.levels[0][..])
    }

    /// The level and the numbers of the nodes that an index block names, or for `None`, the root.
    fn children(&self, parent: Option<Node>) -> (usize, Range<usize>) {
        let Some(Node { level, number, .. }) = parent else {
            return (self.top().into(), 0..self.len(self.top()));
        };
        let first = number * self.fanout;
        (usize::from(level) - 1, first..(first + self.fanout).min(self.len(level - 1)))
    }

    /// Gives those nodes the references that are in `bytes`, as far as they go.
    pub fn set_children(&self, parent: Option<Node>, bytes: &[u8]) {
        let ((level, numbers), state) = (self.children(parent), &mut *self.state.borrow_mut());
        let (references, rests) = (&mut state.levels[level], &mut state.rests[level]);
        if self.checksum == Checksum::Crc32c {
            let pairs = references[numbers].iter_mut().zip(bytes.as_chunks().0);
            return pairs.for_each(|(to, from)| *to = u64::from_le_bytes(*from));
        }
        let stored = bytes.chunks_exact(reference_bytes(self.checksum));
        for (number, (word, rest)) in numbers.zip(stored.filter_map(<[u8]>::split_first_chunk)) {
            references[number] = u64::from_le_bytes(*word);
            rests[self.rests(number..number + 1)].copy_from_slice(rest);
        }
    }

    /// Writes their references. Returns how many bytes that took.
    pub fn put_children(&self, parent: Option<Node>, out: &mut [u8]) -> usize {
        let ((level, numbers), state) = (self.children(parent), &*self.state.borrow());
        let size = reference_bytes(self.checksum);
        for (number, to) in numbers.clone().zip(out.chunks_exact_mut(size)) {
            let (word, rest) = to.split_at_mut(size_of::<NodeRef>());
            word.copy_from_slice(&state.levels[level][number].to_le_bytes());
            if !rest.is_empty() {
                rest.copy_from_slice(&state.rests[level][self.rests(number..number + 1)]);
            }
        }
        numbers.len() * size
    }

    /// The size of what a root holds of it.
    pub fn top_bytes(&self) -> usize {
        self.len(self.top()) * reference_bytes(self.checksum)
    }

    pub fn set(&self, node: Node, reference: NodeRef) {
        self.state.borrow_mut().levels[usize::from(node.level)][node.number] = reference.0;
    }

    /// Gives a page the reference that `next` makes from its present one, on the side that the
    /// durable root does not lead to.
    pub fn save_page(&self, number: usize, next: impl FnOnce(NodeRef) -> NodeRef) {
        let (state, parent) = (&mut *self.state.borrow_mut(), self.parent(number));
        let old = NodeRef(state.levels[0][number]);
        let mut new = next(old);
        let (word, bit) = (&mut state.saved[number / 64], 1 << (number % 64));
        if *word & bit != 0 && !planted!(PageRewrittenOnLiveSide) {
            reached!(PageWrittenTwice);
            new = new.on_side(old.side());
        }
        *word |= bit;
        state.levels[0][number] = new.0;
        state.groups[parent].used = true;
        if !std::mem::replace(&mut state.groups[parent].changed, true) {
            state.changed_groups.push(parent);
        }
    }

    /// Gives the numbers of the level 1 blocks above the pages saved since the last call. No page may
    /// be saved from now until a root that has those blocks is durable.
    pub fn take_changed(&self, numbers: &mut Vec<usize>) {
        let state = &mut *self.state.borrow_mut();
        for &group in &state.changed_groups {
            state.groups[group].changed = false;
            // A word at either end has bits of the next group too, which is cleared now if it has any.
            let words = group * self.fanout / 64..((group + 1) * self.fanout).div_ceil(64);
            state.saved.iter_mut().take(words.end).skip(words.start).for_each(|word| *word = 0);
        }
        numbers.append(&mut state.changed_groups);
    }

    /// These pages have deltas or are dirty, so `next_group` must not pass them over.
    #[inline]
    pub fn note_used(&self, pages: impl IntoIterator<Item = usize>) {
        let groups = &mut self.state.borrow_mut().groups[..];
        pages.into_iter().for_each(|page| groups[self.parent(page)].used = true);
    }

    /// Every node of a level, written or not.
    pub fn level(&self, level: u8) -> impl Iterator<Item = Node> {
        (0..self.len(level)).map(move |number| self.node(level, number))
    }

    /// The number of the index block above the node with this number.
    pub fn parent(&self, number: usize) -> usize {
        (number as u32 / self.fanout as u32) as usize
    }

    /// Every index block, written or not.
    pub fn blocks(&self) -> impl Iterator<Item = Node> {
        (1..=self.top()).flat_map(|level| self.level(level))
    }

    /// The next run of pages, from `first` on, that lie under one index block and of which any may
    /// hold something.
    pub fn next_group(&self, first: usize) -> Option<Range<usize>> {
        let state = self.state.borrow();
        let is_used =
            |&it: &usize| state.groups[it].used || NodeRef(state.levels[1][it]).is_written();
        let group = (self.parent(first)..state.groups.len()).find(is_used)?;
        let end = ((group + 1) * self.fanout).min(state.levels[0].len());
        Some(first.max(group * self.fanout)..end).filter(|pages| !pages.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn save(index: &Index, page: usize) -> bool {
        index.save_page(page, |old| old.rewritten(7, 1, false));
        index.page(page).side()
    }

    #[test]
    fn a_page_changes_sides_once_between_two_roots_even_if_it_is_emptied() {
        let (index, mut changed) = (Index::new(0, 100, 4, Checksum::Crc32c), Vec::new());
        assert!(index.allocate());
        assert_eq!([save(&index, 70), save(&index, 70)], [false, false]);
        index.take_changed(&mut changed);
        index.save_page(70, |old| old.emptied(2));
        assert_eq!([save(&index, 70), save(&index, 70)], [true, true]);
        index.take_changed(&mut changed);
        assert_eq!((save(&index, 70), changed), (false, vec![17, 17]));
    }

    #[test]
    fn it_finds_the_groups_in_use_and_keeps_them_as_it_grows() {
        let index = Index::new(0, 6, 4, Checksum::Crc32c);
        assert!(index.allocate());
        index.set(index.node(1, 0), NodeRef::UNKNOWN);
        index.note_used([5]);
        assert_eq!([1, 4, 6].map(|first| index.next_group(first)), [Some(1..4), Some(4..6), None]);
        index.grow(17);
        assert_eq!([0, 1, 2].map(|level| index.len(level)), [17, 5, 2]);
        save(&index, 16);
        assert_eq!([4, 8].map(|first| index.next_group(first)), [Some(4..8), Some(16..17)]);
    }
}
