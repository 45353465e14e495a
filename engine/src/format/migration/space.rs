//! How the two layouts of a reshape share a member.
//!
//! A member is cut into *chunks*. The new layout is always where it will stay, and has *claimed* the
//! chunks that it needs so far. A chunk of the former layout is *live* until all that it holds has been
//! released. One that is live and claimed is *staged*: it lies at one of a few places that the new
//! layout's zones do not reach.
//!
//! Invariants:
//! - The claimed chunks only grow in number, and the live ones only shrink. So a chunk is staged once.
//! - A step stages chunks only at places that were free before it. A cut that undoes the step
//!   therefore finds all that the earlier position needs.

use std::ops::Range;

use super::chunks::Chunks;
use super::{Course, Former, Migration, Position};
use crate::format::geometry::Geometry;
use crate::format::layout::{Layout, SUPERBLOCK_SIDES};
use crate::units::Row;

pub struct Space {
    pub course: Course,
    pub old: Layout,
    new: Layout,
    old_rows: u64,
    pub shift: u32,
    /// The chunks at which others can be staged.
    places: Vec<u64>,
}

impl Space {
    pub fn new(migration: &Migration, former: &Former, new: Geometry) -> Self {
        let ([old, new], shift) = (former.layouts(new), former.chunk_shift);
        let front = new.journal_end().div_ceil(1 << shift)..;
        let back = (0..(former.member_blocks - SUPERBLOCK_SIDES) >> shift).rev();
        let places =
            front.take(former.front_places as usize).chain(back.take(former.back_places as usize));
        Self {
            course: migration.course(&new),
            old_rows: migration.blocks / old.data as u64,
            old,
            new,
            shift,
            places: places.collect(),
        }
    }

    fn chunks(&self, layout: &Layout, rows: Range<u64>) -> Chunks {
        let covering = |run: Range<u64>| run.start >> self.shift..run.end.div_ceil(1 << self.shift);
        layout.footprint(rows).into_iter().filter(|run| !run.is_empty()).map(covering).collect()
    }

    /// The former layout's bands that hold anything not yet released.
    pub fn live_bands(&self, released: u64) -> Range<u64> {
        self.old.bands_touched(self.course.rest(released))
    }

    pub fn live(&self, released: u64) -> Chunks {
        let Range { start, end } = self.live_bands(released);
        let rows = start * self.old.band_rows..(end * self.old.band_rows).min(self.old_rows);
        self.chunks(&self.old, rows)
    }

    pub fn claimed(&self, claimed: u64) -> Chunks {
        let (blocks, layout) = (self.course.blocks(0..claimed), &self.new);
        let stripes =
            blocks.start / layout.stripe_blocks()..blocks.end.div_ceil(layout.stripe_blocks());
        let rows = stripes.start * layout.strip..stripes.end * layout.strip;
        self.chunks(layout, if blocks.is_empty() { 0..0 } else { rows })
    }

    /// The member blocks of a chunk, as far as the former layout goes.
    pub fn blocks_of(&self, chunk: u64) -> Range<u64> {
        let end = self.old.home(Row(self.old_rows - 1)).0 + 1;
        chunk << self.shift..((chunk + 1) << self.shift).min(end)
    }

    /// Each staged chunk, and the chunk at which it lies.
    pub fn staged<'a>(&'a self, at: &'a Position) -> impl Iterator<Item = (u64, u64)> {
        let staged = at.staged.iter().zip(&self.places);
        staged.filter_map(|(&word, &place)| Some((word.checked_sub(1)?.into(), place)))
    }

    /// Whether there are places for all that is in the way of `claimed`, once `released` is.
    pub fn has_room(&self, released: u64, claimed: u64) -> bool {
        let live = self.live(released);
        let free = self.places.iter().filter(|&&place| !live.contains(place));
        live.and(&self.claimed(claimed)).len() <= free.count() as u64
    }

    /// The chunks that a step from `from` to these distances would have to stage.
    pub fn in_the_way(&self, from: &Position, claimed: u64, released: u64) -> Chunks {
        let newly_claimed = self.claimed(claimed).without(&self.claimed(from.claimed));
        self.live(released).and(&newly_claimed)
    }

    /// The position with these distances, if one step can reach it.
    pub fn step(&self, from: &Position, [moved, claimed, released]: [u64; 3]) -> Option<Position> {
        let (was_live, live) = (self.live(from.released), self.live(released));
        let is_kept = |word: u32| word != 0 && live.contains((word - 1).into());
        let mut staged = from.staged.map(|word| if is_kept(word) { word } else { 0 });
        let was_free =
            |&index: &usize| from.staged[index] == 0 && !was_live.contains(self.places[index]);
        let mut free = (0..self.places.len()).filter(was_free);
        for chunk in self.in_the_way(from, claimed, released).iter() {
            staged[free.next()?] = chunk as u32 + 1;
        }
        Some(Position { moved, claimed, released, staged })
    }

    /// Whether the places are apart from the new layout, and hold just the chunks that they must.
    pub fn is_consistent(&self, at: &Position) -> bool {
        let each = |chunk: u64| chunk..chunk + 1;
        let (live, places) = (self.live(at.released), self.places.iter().copied());
        let places: Chunks = places.map(each).collect();
        let staged: Chunks = self.staged(at).map(|(chunk, _)| each(chunk)).collect();
        let first_place = self.new.journal_end().div_ceil(1 << self.shift);
        places.len() == self.places.len() as u64
            && places.iter().all(|place| place >= first_place)
            && places.and(&self.claimed(self.course.length())).is_empty()
            && staged.len() == at.staged.iter().filter(|&&word| word != 0).count() as u64
            && staged == live.and(&self.claimed(at.claimed))
            && self.staged(at).all(|(_, place)| !live.contains(place))
    }
}
