//! Reading and changing the entries of a pinned page, with the counts and lists that follow them.

use super::frames::Usage;
use crate::Severity;
use crate::cache::Frame;
use crate::format::node::Entry;
use crate::lane::context::Context;
use crate::lane::parts::Parts;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::{Columns, Row};

/// The entries of the row that is number `within` of its page.
pub fn of_row(lane: &Context, frame: Frame, within: usize) -> impl Iterator<Item = Entry> {
    let count = lane.layout().row_entries;
    lane.cache().entries(frame, within * count).take(count)
}

/// Gives a row its new entries, for every reader to see. `rewritten` are the data columns that a
/// host wrote, even if with the same contents.
pub fn publish(lane: &Parts, frame: Frame, row: Row, rewritten: Columns, entries: &[Entry]) {
    let layout = lane.layout();
    let within = (row.0 - layout.first_row(lane.cache().page(frame)).0) as usize;
    invariant!(within < layout.page_rows as usize, "the frame holds the row's page");
    let any_bad = !lane.bad_blocks.is_empty();
    let mut change = Usage::default();
    let pairs = of_row(lane, frame, within).zip(entries).take(layout.data);
    for (column, (old, &new)) in pairs.enumerate() {
        change.used += i32::from(new.is_valid()) - i32::from(old.is_valid());
        change.lost += i32::from(new == Entry::LOST) - i32::from(old == Entry::LOST);
        if new == Entry::LOST {
            lane.bad_blocks.add_lost(layout.host_block(row, column));
        } else if any_bad && (rewritten.contains(column) || old != new) {
            lane.bad_blocks.remove(layout.host_block(row, column));
        }
    }
    lane.cache().store(frame, within * layout.row_entries, entries.iter().copied());
    account(lane, frame, change);
}

fn account(lane: &Parts, frame: Frame, change: Usage) {
    lane.frames.mark_dirty(frame, change);
    let gauges = &lane.shared().gauges;
    for (gauge, by) in [(&gauges.used_blocks, change.used), (&gauges.lost_blocks, change.lost)] {
        gauge.store(gauge.load(Relaxed).saturating_add_signed(by.into()), Relaxed);
    }
}

/// Gives up on a page of which no copy can be read, so that its rows can be written again. Nothing
/// in them can be verified any more, so every block is lost.
pub fn mark_page_lost(lane: &Parts, frame: Frame) {
    let (layout, page) = (lane.layout(), lane.cache().page(frame));
    let rows = layout.rows_in(page, lane.index.rows());
    let is_data = |i| i / layout.row_entries < rows && i % layout.row_entries < layout.data;
    lane.frames.fill(frame, (0..).map(|i| if is_data(i) { Entry::LOST } else { Entry::UNWRITTEN }));
    account(lane, frame, Usage { used: 0, lost: (rows * layout.data) as i32 });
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
    for (index, entry) in lane.cache().entries(frame, 0).enumerate() {
        let (row, column) = (index / layout.row_entries, index % layout.row_entries);
        if entry == Entry::LOST && column < layout.data {
            lane.bad_blocks.add_lost(layout.host_block(first.plus(row), column));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Level;
    use crate::fixtures::array;
    use crate::units::{HostBlock, Page};

    #[test]
    fn the_counts_and_the_bad_block_list_follow_the_data_entries_alone() {
        let (lane, _) = &Parts::for_test(&array(Level::Raid5, 3), 2);
        let frame = lane.frames.pin(Page(1)).unwrap();
        let publish = |entries: [u32; 3]| {
            publish(lane, frame, Row(5), Columns::below(2), &entries.map(Entry));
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
        assert_eq!(of_row(lane, frame, 1).collect::<Vec<_>>(), [7, 1, 7].map(Entry));
        assert_eq!(publish([0, 0, 0]), (0, 0, vec![]));
    }
}
