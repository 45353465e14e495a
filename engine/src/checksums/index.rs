//! A lane's index: for every page and index block, which side is live and what its CRC is.

use std::ops::Range;

use crate::format::node::{LEVELS, NodeRef};

pub struct Index {
    /// Plain words, so that the parts never written cost no memory.
    levels: [Vec<u64>; LEVELS],
    fanout: usize,
}

impl Index {
    pub fn new(pages: usize, fanout: usize) -> Self {
        let levels = Self::sizes(pages, fanout).map(|size| vec![0; size]);
        Self { levels, fanout }
    }

    fn sizes(pages: usize, fanout: usize) -> [usize; LEVELS] {
        [pages, pages.div_ceil(fanout), pages.div_ceil(fanout * fanout)]
    }

    pub fn grow(&mut self, pages: usize) {
        for (level, size) in self.levels.iter_mut().zip(Self::sizes(pages, self.fanout)) {
            level.reserve_exact(size - level.len());
            level.resize(size, 0);
        }
    }

    pub fn len(&self, level: u8) -> usize {
        self.levels[usize::from(level)].len()
    }

    pub fn get(&self, level: u8, number: usize) -> NodeRef {
        NodeRef(self.levels[usize::from(level)][number])
    }

    pub fn set(&mut self, level: u8, number: usize, reference: NodeRef) {
        self.levels[usize::from(level)][number] = reference.0;
    }

    pub fn all(&self, level: u8) -> impl Iterator<Item = NodeRef> {
        self.levels[usize::from(level)].iter().copied().map(NodeRef)
    }

    /// The written pages from number `first` on. It looks only under written index blocks, so it
    /// can miss pages that the checkpoint under way is the first to write.
    pub fn written_pages(&self, first: usize) -> impl Iterator<Item = (usize, NodeRef)> {
        let parents = (self.parent(first)..self.len(1)).filter(|&it| self.get(1, it).is_written());
        let pages = parents.flat_map(|parent| self.children(1, parent));
        let found = pages.filter(move |&number| number >= first).map(|it| (it, self.get(0, it)));
        found.filter(|(_, reference)| reference.is_written())
    }

    pub fn parent(&self, number: usize) -> usize {
        number / self.fanout
    }

    /// The numbers, one level down, of the nodes under an index block.
    pub fn children(&self, level: u8, number: usize) -> Range<usize> {
        number * self.fanout..((number + 1) * self.fanout).min(self.len(level - 1))
    }
}
