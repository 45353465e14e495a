//! The table of one shard's deltas in memory, and the order in which their pages are merged.
//!
//! `chains` holds them. The pages are grouped in *segments*, and each segment knows
//! how far back in the log its deltas go. Merging always takes the segment that goes back furthest,
//! page by page. Under an even load that is a cursor going round the shard, and it finds twice the
//! average number of deltas on each page.
//!
//! Invariant: every delta in the table lies at or after `oldest()` in the log, or is bound for there.

use std::ops::Range;

use super::chains::{self, Capacity, Chains, STAMP_MASK};
use crate::format::entry::Word;
use crate::format::log::Delta;

const SEGMENTS: usize = 64;

/// A point in the log: a block's sequence number, and the checkpoint that writes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogPoint {
    pub sequence: u64,
    pub checkpoint: u64,
}

#[derive(Clone, Copy, Default)]
struct Segment {
    deltas: usize,
    oldest: Option<LogPoint>,
}

/// A merge that is part-way through a segment.
struct Merge {
    segment: usize,
    pages: Range<usize>,
    /// Where the segment's deltas will begin once the merge is done: at the first added since it began.
    oldest_after: Option<LogPoint>,
}

pub struct Deltas {
    chains: Chains,
    /// A start may have replayed more than this.
    capacity: Capacity,
    pages: usize,
    len: usize,
    segments: Vec<Segment>,
    /// Of all the segments. It is asked for far more often than it changes.
    oldest: Option<LogPoint>,
    /// A segment has 2 to this power pages.
    segment_shift: u32,
    merge: Option<Merge>,
}

impl Deltas {
    /// With no room for any.
    pub fn new(pages: usize) -> Self {
        let capacity = Capacity::within(pages, 0, 0);
        let chains = Chains::new(capacity).expect("the index takes more");
        let segment_shift = pages.div_ceil(SEGMENTS).next_power_of_two().ilog2();
        let segments = vec![Segment::default(); (pages >> segment_shift) + 1];
        Self { chains, capacity, pages, len: 0, segments, oldest: None, segment_shift, merge: None }
    }

    /// Sets address space aside, before the first delta. It is touched only as they come.
    pub fn reserve(&mut self, capacity: Capacity) -> bool {
        let Some(chains) = Chains::new(capacity) else { return false };
        (self.chains, self.capacity) = (chains, capacity);
        self.chains.grow(self.pages);
        true
    }

    pub fn grow(&mut self, pages: usize) {
        self.pages = pages;
        self.chains.grow(pages);
        self.segments.resize((pages >> self.segment_shift) + 1, Segment::default());
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether that many more fit, for one page.
    pub fn has_room(&self, deltas: usize) -> bool {
        self.len + deltas <= self.capacity.deltas
            && self.chains.used_chunks() + chains::chunks_for(deltas) <= self.capacity.chunks
    }

    /// Whether no more than one part in `parts` of it is free.
    pub fn is_nearly_full(&self, parts: usize) -> bool {
        let Capacity { deltas, chunks, .. } = self.capacity;
        self.len >= deltas - deltas / parts || self.chains.used_chunks() >= chunks - chunks / parts
    }

    /// Whether it has no capacity, or a start has put more in it than that.
    pub fn is_past_capacity(&self) -> bool {
        let Capacity { deltas, chunks, .. } = self.capacity;
        deltas == 0 || self.len > deltas || self.chains.used_chunks() > chunks
    }

    /// The most memory that it has touched.
    pub fn bytes(&self) -> usize {
        self.chains.bytes()
    }

    /// Adds the newest delta of a page that is not dirty.
    pub fn add(&mut self, delta: &Delta, at: LogPoint) {
        let count = self.chains.add(delta, at.checkpoint, false);
        let number = delta.page() >> self.segment_shift;
        let segment = &mut self.segments[number];
        (self.len, segment.deltas) = (self.len + count, segment.deltas + count);
        segment.oldest.get_or_insert(at);
        self.oldest.get_or_insert(at);
        if let Some(merge) = self.merge.as_mut().filter(|merge| merge.segment == number) {
            merge.oldest_after.get_or_insert(at);
        }
    }

    /// Adds deltas, newest first, that are older than all that the table has. No merge has begun.
    pub fn replay<'a>(&mut self, deltas: impl Iterator<Item = &'a Delta> + Clone, at: LogPoint) {
        // A loop that does nothing else lets the CPU wait for many cache lines at once.
        deltas.clone().for_each(|delta| self.chains.prefetch_top(delta.page()));
        for delta in deltas {
            let count = self.chains.add(delta, at.checkpoint, true);
            let segment = &mut self.segments[delta.page() >> self.segment_shift];
            (self.len, segment.deltas) = (self.len + count, segment.deltas + count);
            (self.oldest, segment.oldest) = (Some(at), Some(at));
        }
    }

    pub fn prefetch(&self, page: usize) {
        self.chains.prefetch(page);
    }

    /// Whether a page has changes that the index does not show.
    pub fn has_changes(&self, page: usize) -> bool {
        self.chains.has_deltas(page) || self.chains.has_moved(page)
    }

    /// Whether it may have one from a checkpoint after `since`, up to `latest`. Only the low bits of
    /// the number are kept, so an old delta can look new, but never the other way round.
    pub fn changed_after(&self, page: usize, since: u64, latest: u64) -> bool {
        if since == 0 || since > latest || self.chains.has_moved(page) {
            return self.has_changes(page);
        }
        let newest = self.chains.newest_stamp(page);
        newest.is_some_and(|stamp| latest.wrapping_sub(stamp) & STAMP_MASK < latest - since)
    }

    /// Brings a page's entries up to date. Returns how many deltas that took.
    pub fn apply(&self, page: usize, entries: &mut [Word]) -> usize {
        if self.chains.has_deltas(page) { self.chains.apply(page, entries) } else { 0 }
    }

    /// A page has turned dirty, so its frame holds its deltas now. Returns whether it may have had
    /// one from `checkpoint`.
    pub fn move_to_frame(&mut self, page: usize, checkpoint: u64) -> bool {
        let Some(newest) = self.chains.newest_stamp(page) else { return false };
        let count = self.chains.move_out(page);
        self.len -= count;
        let segment = &mut self.segments[page >> self.segment_shift];
        segment.deltas -= count;
        if segment.deltas == 0 {
            segment.oldest = None;
            self.find_oldest();
        }
        newest == checkpoint & STAMP_MASK
    }

    /// The index now shows all of a dirty page's changes.
    pub fn page_saved(&mut self, page: usize) {
        invariant!(!self.chains.has_deltas(page), "a dirty page has no deltas");
        self.chains.forget_move(page);
    }

    pub fn oldest(&self) -> Option<LogPoint> {
        self.oldest
    }

    fn find_oldest(&mut self) {
        self.oldest = self.segments.iter().filter_map(|segment| segment.oldest).min();
    }

    /// The next page to merge. `None` at the end of a segment, until `end_merges`.
    pub fn next_to_merge(&mut self) -> Option<usize> {
        if self.merge.is_none() {
            let oldest = Some(self.oldest()?);
            let segment = self.segments.iter().position(|segment| segment.oldest == oldest)?;
            let end = ((segment + 1) << self.segment_shift).min(self.pages);
            self.merge = Some(Merge {
                segment,
                pages: segment << self.segment_shift..end,
                oldest_after: None,
            });
        }
        let pages = &mut self.merge.as_mut()?.pages;
        pages.start = pages.clone().find(|&page| self.chains.has_deltas(page)).unwrap_or(pages.end);
        pages.clone().next()
    }

    /// The page that `next_to_merge` gave is being merged.
    pub fn advance_merge(&mut self) {
        self.merge.as_mut().map(|merge| merge.pages.next());
    }

    /// Every page that the merge has passed is dirty now, unless one `failed`.
    pub fn end_merges(&mut self, failed: bool) {
        let Some(merge) = self.merge.take_if(|merge| failed || merge.pages.is_empty()) else {
            return;
        };
        let segment = &mut self.segments[merge.segment];
        // A segment that has grown meanwhile may have deltas on pages that the merge did not cover,
        // but those are as new as any.
        if !failed && segment.deltas > 0 {
            invariant!(merge.oldest_after.is_some(), "a merge leaves only the deltas added since");
            // The merge may have paused for so long that the segment has emptied and filled again.
            segment.oldest = segment.oldest.max(merge.oldest_after);
            self.find_oldest();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn at(sequence: u64) -> LogPoint {
        LogPoint { sequence, checkpoint: sequence }
    }

    fn delta(page: usize, place: usize, value: u32) -> Delta {
        Delta::new(page, [(place, Word(value)); 2])
    }

    #[test]
    fn the_newest_value_wins_whether_it_was_replayed_or_added() {
        let mut deltas = Deltas::new(4);
        // The log is read from its head back.
        for (sequence, place, value) in [(3, 0, 30), (3, 1, 31), (2, 0, 20), (1, 2, 12)] {
            deltas.replay([&delta(1, place, value)].into_iter(), at(sequence));
        }
        assert!(deltas.changed_after(1, 2, 5) && !deltas.changed_after(1, 3, 5));
        [41, 51].into_iter().for_each(|value| deltas.add(&delta(1, 1, value), at(5)));
        let mut entries = [Word(9); 4];
        assert_eq!(deltas.apply(1, &mut entries), 6);
        assert_eq!(entries, [30, 51, 12, 9].map(Word));
        assert_eq!(deltas.oldest(), Some(at(1)));
    }

    #[test]
    fn a_dirty_page_counts_as_changed_until_it_is_saved() {
        let mut deltas = Deltas::new(4);
        deltas.add(&delta(2, 0, 7), at(6));
        assert!(deltas.move_to_frame(2, 6));
        assert_eq!((deltas.len, deltas.oldest()), (0, None));
        assert!(deltas.changed_after(2, 9, 10));
        deltas.page_saved(2);
        assert!(!deltas.has_changes(2));
    }

    #[test]
    fn a_merge_that_paused_does_not_bring_back_an_old_tail() {
        let mut deltas = Deltas::new(4 * SEGMENTS);
        deltas.add(&delta(1, 0, 7), at(1));
        assert_eq!(deltas.next_to_merge(), Some(1));
        deltas.add(&delta(1, 0, 8), at(2));
        deltas.move_to_frame(1, 2);
        deltas.page_saved(1);
        deltas.add(&delta(0, 0, 9), at(9));
        assert_eq!(deltas.next_to_merge(), None);
        deltas.end_merges(false);
        assert_eq!(deltas.oldest(), Some(at(9)));
    }

    #[test]
    fn merging_never_lets_the_log_s_tail_pass_a_delta_and_finds_twice_the_average() {
        const PAGES: usize = 2000;
        const LIMIT: usize = 5 * PAGES;
        let (mut deltas, mut rng) = (Deltas::new(PAGES), fastrand::Rng::with_seed(1));
        let (mut first_of, mut merged) = (BTreeMap::new(), 0);
        for write in 0..20 * LIMIT {
            let (page, now) = (rng.usize(..PAGES), at(write as u64 / 100));
            deltas.add(&delta(page, 0, 2), now);
            first_of.entry(page).or_insert(now);
            while deltas.len >= LIMIT {
                if let Some(page) = deltas.next_to_merge() {
                    deltas.advance_merge();
                    deltas.move_to_frame(page, 0);
                    deltas.page_saved(page);
                    first_of.remove(&page);
                    merged += usize::from(write >= 10 * LIMIT);
                }
                deltas.end_merges(false);
            }
            if write % 1000 == 0 {
                assert!(deltas.oldest() <= first_of.values().min().copied(), "write {write}");
            }
        }
        assert!(10 * LIMIT / merged >= 9, "{merged} pages merged");
        assert!(deltas.bytes() <= 12 * LIMIT);
    }
}
