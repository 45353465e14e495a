//! The shards that a lane has been dealt.

use std::cell::Cell;

use super::shard::Shard;
use crate::lane::context::Context;
use crate::runtime::Scheduler;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::Page;

pub struct Shards {
    context: Context,
    own: Vec<Shard>,
    /// By the number that a shard has in the array: its place in `own`, if it is there.
    places: Vec<usize>,
    rows: Cell<u64>,
}

impl Shards {
    pub fn new(context: &Context, scheduler: &Scheduler) -> Self {
        let layout = context.layout();
        let own = layout.shards_of(context.number).map(|it| Shard::new(context, it, scheduler));
        let places = (0..layout.shards).map(|shard| (shard / layout.lanes) as usize).collect();
        Self {
            context: context.clone(),
            own: own.collect(),
            places,
            rows: Cell::new(context.array.rows()),
        }
    }

    /// The lead comes first.
    pub fn iter(&self) -> std::slice::Iter<'_, Shard> {
        self.own.iter()
    }

    /// The one whose root holds the place of the lane's journal.
    pub fn lead(&self) -> &Shard {
        &self.own[0]
    }

    /// Where a shard comes in `iter`.
    pub fn place_of(&self, shard: &Shard) -> usize {
        self.places[shard.number]
    }

    /// The shard of one of the lane's pages, and the page's number there.
    #[inline]
    pub fn of(&self, page: Page) -> (&Shard, usize) {
        let (number, page) = self.context.layout().page_number(page);
        let shard = &self.own[self.places[number]];
        invariant!(shard.number == number, "a lane touches only its own pages");
        (shard, page)
    }

    /// The rows of the array that they all cover.
    pub fn rows(&self) -> u64 {
        self.rows.get()
    }

    /// Every one of them has grown to that many rows.
    pub fn set_rows(&self, rows: u64) {
        invariant!(rows >= self.rows.get(), "an array never shrinks");
        self.rows.set(rows);
    }

    pub fn update_gauge(&self) {
        let bytes: usize = self.iter().map(Shard::table_bytes).sum();
        self.context.shared().gauges.delta_bytes.store(bytes as u64, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::production_array;

    #[test]
    fn every_page_has_one_lane_and_one_number_in_one_shard() {
        let array = production_array(1 << 30, 1 << 20);
        let (layout, context) = (&array.layout, Context { array: array.clone(), number: 0 });
        let shards = Shards::new(&context, &Scheduler::default());
        assert_eq!(shards.iter().count(), 16);
        for page in (0..100).map(Page) {
            let (shard, number) = shards.of(page);
            assert_eq!(layout.shard_page(shard.number, number), page);
        }
    }
}
