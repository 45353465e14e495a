//! A lane's index: for every page and index block, which side is live and what its CRC is.
//!
//! While a checkpoint runs, this is ahead of the members: a reference changes as its node is
//! copied out. The page stays pinned in the cache until the root is durable, so nothing loads it by
//! the new reference too soon.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use crate::format::node::{LEVELS, Node, NodeRef};
use crate::lane::context::Context;
use crate::units::Page;

/// The level whose references the root holds.
pub const TOP: u8 = LEVELS as u8 - 1;

pub struct Index {
    context: Context,
    /// Plain words, so that the parts never written cost no memory.
    levels: RefCell<[Vec<u64>; LEVELS]>,
    rows: Cell<u64>,
    fanout: usize,
}

impl Index {
    /// For the lane's share of an array of `rows` rows.
    pub fn new(context: &Context, rows: u64) -> Self {
        let fanout = context.layout().geometry.shape.fanout as usize;
        let levels = RefCell::new(Self::sizes(context, rows).map(|size| vec![0; size]));
        Self { context: context.clone(), levels, rows: Cell::new(rows), fanout }
    }

    fn sizes(context: &Context, rows: u64) -> [usize; LEVELS] {
        let pages = context.layout().lane_pages(context.number, rows);
        let fanout = context.layout().geometry.shape.fanout as usize;
        [pages, pages.div_ceil(fanout), pages.div_ceil(fanout * fanout)]
    }

    pub fn grow(&self, rows: u64) {
        invariant!(rows >= self.rows.get(), "an array never shrinks");
        self.rows.set(rows);
        for (level, size) in
            self.levels.borrow_mut().iter_mut().zip(Self::sizes(&self.context, rows))
        {
            level.reserve_exact(size - level.len());
            level.resize(size, 0);
        }
    }

    /// The rows of the array that it covers.
    pub fn rows(&self) -> u64 {
        self.rows.get()
    }

    pub fn len(&self, level: u8) -> usize {
        self.levels.borrow()[usize::from(level)].len()
    }

    pub fn get(&self, node: Node) -> NodeRef {
        NodeRef(self.levels.borrow()[usize::from(node.level)][node.number])
    }

    pub fn set(&self, node: Node, reference: NodeRef) {
        self.levels.borrow_mut()[usize::from(node.level)][node.number] = reference.0;
    }

    pub fn node_of(&self, page: Page) -> Node {
        self.context.node(0, self.context.layout().page_number(page))
    }

    fn nodes(&self, level: u8, numbers: Range<usize>) -> impl Iterator<Item = Node> {
        numbers.map(move |number| self.context.node(level, number))
    }

    /// Every node of a level, written or not.
    pub fn level(&self, level: u8) -> impl Iterator<Item = Node> {
        self.nodes(level, 0..self.len(level))
    }

    /// The number of the index block above the node with this number.
    pub fn parent(&self, number: usize) -> usize {
        number / self.fanout
    }

    pub fn children(&self, Node { level, number, .. }: Node) -> impl Iterator<Item = Node> {
        let first = number * self.fanout;
        self.nodes(level - 1, first..(first + self.fanout).min(self.len(level - 1)))
    }

    /// The numbers of the written pages from `first` on. It looks only under written index blocks,
    /// so it can miss pages that the checkpoint under way is the first to write.
    pub fn written_pages(&self, first: usize) -> impl Iterator<Item = (usize, NodeRef)> {
        let parents = self.nodes(1, self.parent(first)..self.len(1));
        let pages =
            parents.filter(|&it| self.get(it).is_written()).flat_map(|it| self.children(it));
        let found = pages.filter(move |it| it.number >= first).map(|it| (it.number, self.get(it)));
        found.filter(|(_, reference)| reference.is_written())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Level;
    use crate::fixtures::array;

    #[test]
    fn it_lists_written_pages_and_keeps_them_as_it_grows() {
        let context = Context { array: array(Level::Single, 1), number: 0 };
        let index = Index::new(&context, 6 * 4);
        let write = |page| {
            index.set(context.node(0, page), NodeRef::UNKNOWN);
            index.set(context.node(1, index.parent(page)), NodeRef::UNKNOWN);
        };
        [1, 3, 5].into_iter().for_each(write);
        assert_eq!(index.children(context.node(1, 1)).count(), 2);
        index.grow(17 * 4);
        assert_eq!([0, 1, 2].map(|level| index.len(level)), [17, 5, 2]);
        write(16);
        assert_eq!(index.written_pages(3).map(|it| it.0).collect::<Vec<_>>(), [3, 5, 16]);
    }
}
