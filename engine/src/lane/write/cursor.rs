//! Walking the rows that a range of host blocks touches in one lane.
//!
//! It goes stripe by stripe, and gives each row once, with all of the range's columns in it.

use std::ops::Range;

use crate::format::layout::Layout;
use crate::units::{Columns, Row};

#[derive(Clone)]
pub struct Cursor {
    lane: usize,
    blocks: Range<u64>,
    stripe: u64,
    /// Rows of that stripe already passed.
    step: u64,
}

impl Cursor {
    pub fn new(layout: &Layout, lane: usize, blocks: Range<u64>) -> Self {
        let stripe = blocks.start / layout.stripe_blocks();
        let mut cursor = Self { lane, blocks, stripe, step: 0 };
        if layout.lane_of(Row(stripe * layout.strip)) != lane {
            cursor.next_band(layout);
        }
        cursor
    }

    /// Goes to the start of the lane's next band.
    fn next_band(&mut self, layout: &Layout) {
        let stripes = layout.band_rows / layout.strip;
        (self.stripe, self.step) =
            (layout.next_band_of(self.lane, self.stripe / stripes + 1) * stripes, 0);
    }

    /// The row that the cursor is on, and the range's columns in it. `None` at the end.
    pub fn row(&mut self, layout: &Layout) -> Option<(Row, Columns)> {
        let strip = layout.strip;
        loop {
            // The range covers `low..high` of this stripe's blocks.
            let base = self.stripe * layout.stripe_blocks();
            let low = self.blocks.start.saturating_sub(base);
            let high = self.blocks.end.checked_sub(base).filter(|&high| high > 0)?;
            let high = high.min(layout.stripe_blocks());
            if self.step < (high - low).min(strip) {
                // Less than a strip's worth touches only some rows: those from `low` on, which
                // wrap round to the stripe's first row if the range goes on in the next column.
                let offset = (if high - low < strip { low } else { 0 } + self.step) & (strip - 1);
                let columns_before = |edge: u64| {
                    Columns::below(((edge + strip - 1 - offset) >> strip.ilog2()) as usize)
                };
                let columns = columns_before(high) - columns_before(low);
                return Some((Row(self.stripe * strip + offset), columns));
            }
            if base + high == self.blocks.end {
                return None;
            } else if ((self.stripe + 1) * strip).is_multiple_of(layout.band_rows) {
                self.next_band(layout);
            } else {
                (self.stripe, self.step) = (self.stripe + 1, 0);
            }
        }
    }

    pub fn next_row(&mut self) {
        self.step += 1;
    }

    /// Leaves the page of the present `row`, which is number `within` of that page, or else its stripe.
    pub fn next_page(&mut self, layout: &Layout, row: Row, within: usize) {
        if layout.band_rows == layout.page_rows {
            self.next_band(layout);
        } else {
            let in_stripe = layout.strip - (row.0 & (layout.strip - 1));
            self.step += in_stripe.min(layout.page_rows - within as u64);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::format::geometry::Geometry;
    use crate::units::{HostBlock, Page};
    use crate::{Checksum, Format, JournalMode, Level, Spec};

    fn production_layout(rng: &mut fastrand::Rng) -> Layout {
        let level = [Level::Raid5, Level::Raid6, Level::Raid1][rng.usize(..3)];
        let spec = Spec {
            name: "tank".into(),
            level,
            strip_size_kb: 4 << rng.u32(..9),
            journal: JournalMode::Ordered,
            lanes: rng.u32(1..=4),
            one_device: false,
            shape: None,
        };
        Layout::new(Geometry::choose(
            &spec,
            rng.usize(level.members()),
            1 << 33,
            Format { checksum: Checksum::ALL[rng.usize(..3)], ..Format::default() },
        ))
        .with_lanes(spec.lanes)
    }

    /// With some pages skipped, as an unmap skips the unwritten ones.
    #[test]
    fn the_lanes_between_them_visit_each_block_of_a_range_once() {
        for seed in 0..900 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let layout = production_layout(rng);
            let first = rng.u64(..1 << 32) * layout.data as u64 + rng.u64(..64);
            let longest = [8, layout.strip, layout.stripe_blocks(), 10_000][rng.usize(..4)];
            let blocks = rng.u64(1..=2 * longest);
            let is_skipped = |page: Page| seed % 2 == 1 && !page.0.is_multiple_of(3);
            let mut visited = BTreeSet::new();
            for lane in 0..layout.lanes as usize {
                let mut cursor = Cursor::new(&layout, lane, first..first + blocks);
                while let Some((row, columns)) = cursor.row(&layout) {
                    assert_eq!(layout.lane_of(row), lane, "seed {seed}");
                    let (page, within) = layout.page_of(row);
                    if is_skipped(page) {
                        cursor.next_page(&layout, row, within);
                        continue;
                    }
                    for column in columns.iter() {
                        assert!(visited.insert(layout.host_block(row, column)), "seed {seed}");
                    }
                    cursor.next_row();
                }
            }
            let wanted = (first..first + blocks).map(HostBlock);
            let wanted = wanted.filter(|&it| !is_skipped(layout.page_of(layout.place(it).0).0));
            assert!(wanted.eq(visited), "seed {seed}");
        }
    }
}
