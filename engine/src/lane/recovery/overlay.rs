//! On a read-only start: the blocks that recovery would have written in place.
//!
//! A port that reads such a block from its member finds a mismatch and hands the read to the lane,
//! which looks here first.

use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::Block;
use crate::buffer::Buf;
use crate::units::Row;

/// By row and column.
#[derive(Default)]
pub struct Overlay(RefCell<BTreeMap<(Row, usize), Box<Block>>>);

impl Overlay {
    pub fn insert(&self, row: Row, column: usize, block: Box<Block>) {
        self.0.borrow_mut().insert((row, column), block);
    }

    /// Copies a block into `to`, if it is here.
    pub fn copy(&self, row: Row, column: usize, to: Buf) -> bool {
        self.0.borrow().get(&(row, column)).map(|block| to.write(|to| *to = **block)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buffer::Pool;
    use crate::fixtures::array;
    use crate::{BLOCK_SIZE, Level};

    #[test]
    fn the_last_block_given_for_a_place_is_the_one_that_is_read() {
        let (overlay, pool) = (Overlay::default(), Pool::new(&array(Level::Single, 1).memory, 1));
        let pool = pool.unwrap();
        [1, 2].into_iter().for_each(|byte| overlay.insert(Row(3), 0, Box::new([byte; BLOCK_SIZE])));
        assert!(!overlay.copy(Row(3), 1, pool.get(0)) && overlay.copy(Row(3), 0, pool.get(0)));
        assert_eq!(*pool.get(0).to_heap(), [2; BLOCK_SIZE]);
    }
}
