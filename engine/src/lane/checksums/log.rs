//! The accounting of one shard's checksum log, and the deltas that are bound for it.
//!
//! Invariants:
//! - A delta is taken only if the ring has room for it, counted from the durable tail. So a checkpoint
//!   never overwrites a block that a durable root needs, and never has to wait for room.
//! - Every delta that a checkpoint logs is newer than its page on the members, even if the same
//!   checkpoint has written that page: those that a dirty frame took over are dropped first.
//! - The ring grows only while its live blocks do not wrap round, so none of them moves.

use crate::Checksum;
use crate::format::log::{Delta, LogBounds, block_deltas};

pub struct Log {
    block_deltas: u32,
    /// As the durable root has them, though the capacity may have grown since.
    bounds: LogBounds,
    /// Oldest first. The checkpoint under way is writing the first `frozen` of them.
    unlogged: Vec<Delta>,
    frozen: usize,
    /// Most that `unlogged` holds.
    buffer: usize,
    /// A block that is being read or repaired. Its place is not reused, even if the tail passes it.
    held: Option<u64>,
}

impl Log {
    pub fn new(checksum: Checksum) -> Self {
        let (bounds, unlogged, frozen, buffer, held) = Default::default();
        Self { block_deltas: block_deltas(checksum) as u32, bounds, unlogged, frozen, buffer, held }
    }

    fn blocks_for(&self, deltas: usize) -> u64 {
        (deltas as u32).div_ceil(self.block_deltas).into()
    }

    pub fn resume(&mut self, bounds: LogBounds) {
        self.bounds = bounds;
    }

    pub fn set_buffer(&mut self, deltas: usize) {
        self.unlogged.reserve_exact(deltas);
        self.buffer = deltas;
    }

    pub fn bounds(&self) -> LogBounds {
        self.bounds
    }

    /// The oldest block whose place is taken.
    fn oldest_kept(&self) -> u64 {
        self.held.map_or(self.bounds.tail, |held| held.min(self.bounds.tail))
    }

    /// Lets the ring use that many places, if it can grow now.
    pub fn grow(&mut self, places: u64) {
        let is_unwrapped = self.bounds.head_place >= self.bounds.head - self.oldest_kept();
        if places > self.bounds.capacity && is_unwrapped && self.frozen == 0 {
            if self.bounds.capacity > 0 {
                reached!(LogGrown);
            }
            self.bounds.capacity = places;
        }
    }

    /// The first block that the next checkpoint to begin will write.
    pub fn next_sequence(&self) -> u64 {
        self.bounds.head + self.blocks_for(self.frozen)
    }

    /// Where the head will be once all that is waiting, and `more` deltas, have been logged.
    pub fn head_with(&self, more: usize) -> u64 {
        self.next_sequence() + self.blocks_for(self.unlogged.len() - self.frozen + more)
    }

    pub fn has_room(&self, deltas: usize) -> bool {
        if self.head_with(deltas) - self.oldest_kept() > self.bounds.capacity {
            if self.bounds.capacity > 0 {
                crossed!(LogFull);
            }
            return false;
        }
        self.unlogged.len() + deltas <= self.buffer
    }

    pub fn push(&mut self, delta: Delta) {
        self.unlogged.push(delta);
    }

    pub fn is_buffer_half_full(&self) -> bool {
        2 * (self.unlogged.len() - self.frozen) >= self.buffer.max(1)
    }

    /// Drops a page's deltas that no checkpoint has taken yet.
    pub fn drop_unlogged(&mut self, page: usize) {
        self.unlogged.extract_if(self.frozen.., |delta| delta.page() == page).for_each(drop);
    }

    /// A checkpoint begins, and takes every delta so far.
    pub fn freeze(&mut self) {
        invariant!(self.frozen == 0, "one checkpoint runs at a time");
        self.frozen = self.unlogged.len();
    }

    /// The deltas for the checkpoint's block number `index`, if it has that many.
    pub fn frozen_block(&self, index: usize) -> Option<&[Delta]> {
        self.unlogged[..self.frozen].chunks(self.block_deltas as usize).nth(index)
    }

    /// Checks the bounds that a root is about to be written with.
    pub fn check(&self, bounds: LogBounds) {
        invariant!(bounds.head == self.next_sequence(), "a checkpoint logs all that it took");
        invariant!(
            bounds.tail >= self.bounds.tail && bounds.is_valid(),
            "the tail follows the head"
        );
    }

    /// The checkpoint's root, with these bounds, is durable.
    pub fn end_checkpoint(&mut self, bounds: LogBounds) {
        self.unlogged.drain(..std::mem::take(&mut self.frozen));
        self.bounds = bounds;
    }

    /// Keeps a block in place, in place of the last one held. Returns where it lies, if it is live.
    pub fn hold(&mut self, sequence: Option<u64>) -> Option<u64> {
        self.held = sequence.filter(|it| (self.bounds.tail..self.bounds.head).contains(it));
        self.held.map(|sequence| self.bounds.place_of(sequence))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::entry::Word;
    use crate::format::log::MOST_DELTAS;

    fn log(capacity: u64) -> Log {
        let mut log = Log::new(Checksum::Crc32c);
        log.set_buffer(1000);
        log.grow(capacity);
        log
    }

    fn push(log: &mut Log, page: usize) {
        assert!(log.has_room(1));
        log.push(Delta::new(page, [(0, Word(2)); 2]));
    }

    /// Logs one delta, in a block of its own.
    fn checkpoint(log: &mut Log, tail: u64) {
        push(log, 0);
        log.freeze();
        let mut bounds = LogBounds { tail, ..log.bounds() };
        bounds.push(Default::default());
        log.end_checkpoint(bounds);
    }

    #[test]
    fn room_counts_whole_blocks_and_comes_back_only_with_a_durable_tail() {
        let mut log = log(2);
        checkpoint(&mut log, 0);
        assert!(log.has_room(MOST_DELTAS) && !log.has_room(MOST_DELTAS + 1));
        assert_eq!(log.hold(Some(0)), Some(0));
        checkpoint(&mut log, 1);
        assert!(!log.has_room(1));
        assert_eq!(log.hold(Some(0)), None);
        assert!(log.has_room(1));
    }

    #[test]
    fn a_dirty_page_takes_back_only_deltas_that_no_checkpoint_has_begun_on() {
        let mut log = log(4);
        push(&mut log, 7);
        log.freeze();
        [7, 8, 7].into_iter().for_each(|page| push(&mut log, page));
        log.drop_unlogged(7);
        assert_eq!(log.unlogged.iter().map(Delta::page).collect::<Vec<_>>(), [7, 8]);
        assert_eq!((log.frozen_block(0).unwrap().len(), log.frozen_block(1)), (1, None));
    }

    #[test]
    fn the_ring_grows_only_while_it_is_not_wrapped() {
        let mut log = log(3);
        [0, 0, 2, 2].into_iter().for_each(|tail| checkpoint(&mut log, tail));
        log.grow(9);
        assert_eq!(log.bounds().capacity, 3);
        checkpoint(&mut log, 3);
        log.grow(9);
        assert_eq!((log.bounds().capacity, log.bounds().place_of(3)), (9, 0));
    }
}
