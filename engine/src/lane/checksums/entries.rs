//! Reading and changing the entries of a pinned page, with the counts and lists that follow them.

use arrayvec::ArrayVec;

use super::frames::History;
use super::shard::{Shard, Usage};
use crate::cache::Frame;
use crate::format::entry::{Entry, MOST_WORDS, Word};
use crate::format::log::Delta;
use crate::lane::context::Context;
use crate::lane::parts::Parts;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::{Columns, Row};
use crate::{MAX_MEMBERS, Severity};

/// A page with this many deltas is being rewritten, and it is cheaper to make it dirty.
pub const PAGE_DELTAS: u32 = 64;

/// The words of the row that is number `within` of its page.
#[inline]
pub fn words_of_row(lane: &Context, frame: Frame, within: usize) -> impl Iterator<Item = Word> {
    let count = lane.layout().row_words;
    lane.cache().entries(frame, within * count).take(count)
}

/// The first word of each of its entries.
#[inline]
pub fn states(lane: &Context, frame: Frame, within: usize) -> impl Iterator<Item = Word> {
    let (layout, cache) = (lane.layout(), lane.cache());
    let first = within * layout.row_words;
    (0..layout.row_entries).map(move |it| cache.word(frame, first + it * layout.entry_words))
}

/// One of its entries.
#[inline(always)]
pub fn entry(lane: &Context, frame: Frame, within: usize, entry: usize) -> Entry {
    let (layout, cache) = (lane.layout(), lane.cache());
    let first = within * layout.row_words + entry * layout.entry_words;
    Entry::from_fn(layout.entry_words, |index| cache.word(frame, first + index))
}

/// All of them.
pub fn of_row(lane: &Context, frame: Frame, within: usize) -> impl Iterator<Item = Entry> {
    (0..lane.layout().row_entries).map(move |index| entry(lane, frame, within, index))
}

/// Gives some rows of a page, from `first` on, their new entries, for every reader to see.
/// `rewritten` are the data columns that a host wrote in each, even if with the same contents.
pub fn publish(lane: &Parts, frame: Frame, first: Row, rewritten: Columns, entries: &[Word]) {
    let (layout, cache) = (lane.layout(), lane.cache());
    let within = (first.0 - layout.first_row(cache.page(frame)).0) as usize;
    let start = within * layout.row_words;
    invariant!(start + entries.len() <= layout.page_words(), "the frame holds the rows' page");
    let mut is_dirty = lane.frames.with_history(frame, |history, is_dirty| {
        history.last_change = Some(lane.checkpoints.note_change(history.last_change));
        is_dirty
    });
    let (mut all, mut unlogged) = (Usage::default(), Usage::default());
    for (index, new) in entries.chunks(layout.row_words).enumerate() {
        let (within, row) = (within + index, first.plus(index));
        let change = account_for_row(lane, row, rewritten, (frame, within), new);
        let try_as_deltas =
            |history: &mut History, _| try_as_deltas(lane, frame, history, (within, new), change);
        is_dirty = is_dirty || !lane.frames.with_history(frame, try_as_deltas);
        all += change;
        if is_dirty {
            unlogged += change;
        }
    }
    cache.store(frame, start, entries.iter().copied());
    if is_dirty {
        lane.frames.mark_dirty(frame, unlogged);
    }
    if all != Usage::default() {
        update_counts(lane, frame, all);
    }
}

/// Keeps the bad block list in step with a row's new entries, and returns the change in the counts.
#[inline]
fn account_for_row(
    lane: &Parts,
    row: Row,
    rewritten: Columns,
    (frame, within): (Frame, usize),
    new: &[Word],
) -> Usage {
    let (layout, any_bad) = (lane.layout(), !lane.bad_blocks.is_empty());
    let mut change = Usage::default();
    let is_changed = |column| entry(lane, frame, within, column) != layout.entry(new, column);
    let both = states(lane, frame, within).zip(layout.states(new));
    for (column, (old, new)) in both.take(layout.data).enumerate() {
        change.used += i64::from(new.is_valid()) - i64::from(old.is_valid());
        change.lost += i64::from(new == Word::LOST) - i64::from(old == Word::LOST);
        if new == Word::LOST {
            lane.bad_blocks.add_lost(layout.host_block(row, column));
        } else if any_bad && (rewritten.contains(column) || is_changed(column)) {
            lane.bad_blocks.remove(layout.host_block(row, column));
        }
    }
    change
}

/// Records a row's new entries as deltas, if that can be done and is worth it.
fn try_as_deltas(
    lane: &Parts,
    frame: Frame,
    history: &mut History,
    (within, entries): (usize, &[Word]),
    change: Usage,
) -> bool {
    if history.deltas >= PAGE_DELTAS {
        crossed!(PageDeltas);
        return false;
    }
    // A start finds lost blocks by a flag in the index, so only a page may hold one.
    let layout = lane.layout();
    if layout.states(entries).any(|state| state == Word::LOST) {
        return false;
    }
    let first = within * entries.len();
    // An entry's words go together, so that no delta is of two that lie far apart.
    let shift = layout.entry_words.trailing_zeros();
    let pairs = entries.iter().zip(words_of_row(lane, frame, within)).enumerate();
    let changed = pairs.fold(Columns::EMPTY, |changed, (place, (&new, old))| {
        changed | Columns::of(place >> shift).when(new != old)
    });
    let words = (first..).zip(entries.iter().copied());
    let mut changed = words.filter(|&(place, _)| changed.contains((place - first) >> shift));
    let (shard, page) = lane.shards.of(lane.cache().page(frame));
    let mut deltas = ArrayVec::<Delta, { MAX_MEMBERS * MOST_WORDS / 2 }>::new();
    // Even a row that ends as it began gets one. A member that left meanwhile may hold anything there,
    // and its catch-up goes by the deltas.
    let mut next = changed.next().or(Some((first, entries[0])));
    while let Some(one) = next {
        deltas.push(Delta::new(page, [one, changed.next().unwrap_or(one)]));
        next = changed.next();
    }
    let added = shard.try_add_deltas(&deltas, change);
    history.deltas += if added { deltas.len() as u32 } else { 0 };
    added
}

/// Makes every block of a page unwritten. Its rows must be fenced off.
pub fn empty_page(lane: &Parts, frame: Frame) {
    let (layout, cache) = (lane.layout(), lane.cache());
    if lane.frames.is_readable(frame) == Some(false) {
        mark_page_lost(lane, frame);
    }
    reached!(PageDiscarded);
    let (first, mut change) = (layout.first_row(cache.page(frame)), Usage::default());
    for within in 0..layout.page_rows as usize {
        for (column, entry) in states(lane, frame, within).enumerate().take(layout.data) {
            change.used -= i64::from(entry.is_valid());
            change.lost -= i64::from(entry == Word::LOST);
            if !lane.bad_blocks.is_empty() {
                lane.bad_blocks.remove(layout.host_block(first.plus(within), column));
            }
        }
    }
    cache.store(frame, 0, std::iter::repeat(Word::UNWRITTEN));
    account(lane, frame, change);
}

fn account(lane: &Parts, frame: Frame, change: Usage) {
    lane.frames.mark_dirty(frame, change);
    update_counts(lane, frame, change);
}

/// How many of a page's data blocks are used and lost.
pub fn usage_of(lane: &Parts, frame: Frame) -> Usage {
    let (layout, mut usage) = (lane.layout(), Usage::default());
    for within in 0..layout.page_rows as usize {
        for entry in states(lane, frame, within).take(layout.data) {
            usage += Usage { used: entry.is_valid().into(), lost: (entry == Word::LOST).into() };
        }
    }
    usage
}

/// A recount has changed a shard's counts by this much.
pub fn correct_counts(lane: &Parts, shard: &Shard, by: Usage) {
    if by != Usage::default() {
        shard.correct_counts(by);
        let all = lane.shards.iter().fold(Usage::default(), |all, it| all + it.counts.total());
        lane.shared().gauges.used_blocks.store(all.used.max(0) as u64, Relaxed);
        lane.shared().gauges.lost_blocks.store(all.lost.max(0) as u64, Relaxed);
    }
}

fn update_counts(lane: &Parts, frame: Frame, change: Usage) {
    let (shard, number) = lane.shards.of(lane.cache().page(frame));
    shard.counts.add(number, change);
    let gauges = &lane.shared().gauges;
    for (gauge, by) in [(&gauges.used_blocks, change.used), (&gauges.lost_blocks, change.lost)] {
        gauge.store(gauge.load(Relaxed).saturating_add_signed(by), Relaxed);
    }
}

/// Gives up on a page of which no copy can be read, so that its rows can be written again. Nothing
/// in them can be verified any more, so every block is lost.
pub fn mark_page_lost(lane: &Parts, frame: Frame) {
    let (layout, page) = (lane.layout(), lane.cache().page(frame));
    let rows = layout.rows_in(page, lane.shards.rows());
    let is_data = |i: usize| {
        i / layout.row_words < rows
            && i % layout.row_words < layout.data * layout.entry_words
            && i.is_multiple_of(layout.entry_words)
    };
    let entries = std::array::from_fn(|i| if is_data(i) { Word::LOST } else { Word::UNWRITTEN });
    lane.frames.replace(frame, &entries);
    account(lane, frame, Usage { used: 0, lost: (rows * layout.data) as i64 });
    // Nothing says how many of them were counted as used, or as lost already.
    lane.shards.of(page).0.counts.doubt();
    list_lost(lane, frame);
    let block = layout.host_block(layout.first_row(page), 0).0;
    lane.array.events.log_ratelimited(Severity::Error, || {
        format!(
            "the checksums of {rows} rows from block {block} on are lost, and so are those rows"
        )
    });
    lane.array.met_unrecoverable();
}

/// Puts a page's lost blocks on the bad block list.
pub fn list_lost(lane: &Parts, frame: Frame) {
    let layout = lane.layout();
    let first = layout.first_row(lane.cache().page(frame));
    for within in 0..layout.page_rows as usize {
        let data = states(lane, frame, within).take(layout.data).enumerate();
        for (column, _) in data.filter(|&(_, state)| state == Word::LOST) {
            lane.bad_blocks.add_lost(layout.host_block(first.plus(within), column));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Level;
    use crate::fixtures::array;
    use crate::lane::checksums::chains::Capacity;
    use crate::units::{HostBlock, Page};

    #[test]
    fn a_page_with_deltas_can_leave_the_cache_and_comes_back_with_them() {
        let (lane, _) = &Parts::for_test(&array(Level::Raid5, 3), 2);
        lane.shards.lead().allow_deltas(Capacity::within(8, 1000, usize::MAX));
        lane.shards.lead().grow_log();
        let write = |page: u64, entries: [u32; 3]| {
            let frame = lane.frames.pin(Page(page)).unwrap();
            publish(lane, frame, Row(4 * page + 1), Columns::of(0), &entries.map(Word));
            lane.frames.unpin(frame);
            lane.frames.is_dirty(frame)
        };
        assert_eq!([0, 1, 2, 3].map(|page| write(page, [7, 8, 9])), [false; 4]);
        assert_eq!(lane.cache().find(Page(0)), None);
        let frame = lane.frames.pin(Page(0)).unwrap();
        assert_eq!(words_of_row(lane, frame, 1).collect::<Vec<_>>(), [7, 8, 9].map(Word));
        let deltas_until_dirty = (10..).take_while(|&value| !write(0, [value, 8, value])).count();
        assert_eq!(deltas_until_dirty, PAGE_DELTAS as usize - 2);
    }

    #[test]
    fn the_counts_and_the_bad_block_list_follow_the_data_entries_alone() {
        let (lane, _) = &Parts::for_test(&array(Level::Raid5, 3), 2);
        let frame = lane.frames.pin(Page(1)).unwrap();
        let publish = |entries: [u32; 3]| {
            publish(lane, frame, Row(5), Columns::below(2), &entries.map(Word));
            let shared = lane.shared();
            let listed: Vec<_> = shared.status().bad_blocks.keys().copied().collect();
            (
                shared.gauges.used_blocks.load(Relaxed),
                shared.gauges.lost_blocks.load(Relaxed),
                listed,
            )
        };
        assert_eq!(publish([7, 8, 9]), (2, 0, vec![]));
        assert_eq!(publish([7, 1, 7]), (1, 1, vec![HostBlock(11)]));
        assert_eq!(words_of_row(lane, frame, 1).collect::<Vec<_>>(), [7, 1, 7].map(Word));
        assert_eq!(publish([0, 0, 0]), (0, 0, vec![]));
    }
}
