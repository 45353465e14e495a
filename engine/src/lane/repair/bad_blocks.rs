//! The blocks of a lane that read as errors, as far as it knows. The list is only for the status:
//! no read consults it.

use std::cell::Cell;

use crate::Severity;
use crate::array::Badness;
use crate::lane::context::Context;
use crate::units::HostBlock;

/// Most blocks on the list. Lost blocks are still counted beyond it.
const LISTED_BLOCKS: usize = 1 << 16;

pub struct BadBlocks {
    context: Context,
    /// Saves each write the list's lock, while the list is empty.
    any: Cell<bool>,
}

impl BadBlocks {
    pub fn new(context: &Context) -> Self {
        Self { context: context.clone(), any: Cell::new(false) }
    }

    pub fn is_empty(&self) -> bool {
        !self.any.get()
    }

    fn add(&self, block: HostBlock, badness: Badness) {
        self.any.set(true);
        let list = &mut self.context.shared().status().bad_blocks;
        if list.len() < LISTED_BLOCKS || list.contains_key(&block) {
            list.insert(block, badness);
        }
    }

    /// Lists a block whose entry says that it is lost.
    pub fn add_lost(&self, block: HostBlock) {
        self.add(block, Badness::Lost);
    }

    /// Lists and logs a block that neither its member nor parity can give.
    pub fn report_unrecoverable(&self, block: HostBlock) {
        reached!(PastRepair);
        self.add(block, Badness::Unrecoverable);
        let (array, block) = (&self.context.array, block.0);
        array.events.log_ratelimited(Severity::Error, || {
            format!("block {block} is damaged past repair; reading it fails until it is rewritten")
        });
        array.met_unrecoverable();
    }

    /// The block reads again.
    pub fn remove(&self, block: HostBlock) {
        if self.any.get() {
            let list = &mut self.context.shared().status().bad_blocks;
            list.remove(&block);
            self.any.set(!list.is_empty());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Level;
    use crate::fixtures::array;

    #[test]
    fn a_full_list_takes_no_new_block_but_still_follows_those_that_it_has() {
        let context = Context { array: array(Level::Single, 1), number: 0 };
        let bad_blocks = BadBlocks::new(&context);
        bad_blocks.report_unrecoverable(HostBlock(0));
        let blocks = || (0..=LISTED_BLOCKS as u64).rev().map(HostBlock);
        blocks().for_each(|block| bad_blocks.add_lost(block));
        let list = context.shared().status().bad_blocks.clone();
        assert_eq!((list.len(), list[&HostBlock(0)]), (LISTED_BLOCKS, Badness::Lost));
        blocks().for_each(|block| bad_blocks.remove(block));
        assert!(bad_blocks.is_empty());
    }
}
