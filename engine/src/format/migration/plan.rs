//! Finding a way through a reshape before it begins, so that it cannot run out of room later.

use super::space::Space;
use super::{Former, Migration, Origin, PLACES, Position};
use crate::Shape;
use crate::format::geometry::Geometry;
use crate::format::layout::{Layout, SUPERBLOCK_SIDES};
use crate::units::Row;

/// The interim journals take no more than one part in this many of the room that journals had,
/// unless even the least do. The rest is for staging.
const JOURNAL_SHARE: u64 = 3;
const MOST_LANES: u32 = 4;
const MOST_RING_BLOCKS: u32 = 512;
/// Chunks are tried up to this power of two larger than the layouts' alignment.
const LARGER_CHUNKS: u32 = 3;

/// A reshape, as far as the operator's choices fix it.
#[derive(Clone, Copy, Debug)]
pub struct Goal {
    pub old: Geometry,
    pub old_rows: u64,
    pub old_slots: u32,
    pub lanes: u32,
    pub new: Geometry,
    pub new_rows: u64,
    /// Of the smallest member.
    pub member_blocks: u64,
}

/// `geometry`, and the rows that it has on these members, if that is `blocks` host blocks or more. It
/// keeps to `usable` blocks of a member where it can. Then it takes from the headroom, and as a last
/// resort has longer zones, which waste less.
pub fn fit(geometry: Geometry, blocks: u64, usable: u64, all: u64) -> Option<(Geometry, u64)> {
    let layout = Layout::new(geometry);
    let needed = blocks.div_ceil(layout.stripe_blocks()) * layout.strip;
    let with_zones =
        |zone_bands| Geometry { shape: Shape { zone_bands, ..geometry.shape }, ..geometry };
    let longer = (geometry.shape.zone_bands..).map(with_zones);
    longer
        .take_while(Geometry::is_valid)
        .find(|&it| Layout::new(it).rows_on(all) >= needed)
        .map(|it| (it, Layout::new(it).rows_on(usable).max(needed)))
}

impl Goal {
    fn blocks(&self) -> u64 {
        self.old_rows * Layout::new(self.old).data as u64
    }

    /// With the largest interim journals that are worth their room.
    fn with_journals(&self, former: Former) -> Option<Former> {
        let layouts = [self.old, self.new].map(Layout::new);
        let start = layouts[0].roots(0).0;
        let room = layouts.iter().map(|it| it.zones_start() - start).min()?;
        let lanes = self.lanes.min(self.old.shards).min(self.new.shards).min(MOST_LANES);
        let rows = self.old.shape.transaction_rows.max(self.new.shape.transaction_rows);
        let fewer_lanes = (1..=lanes).rev().map(|lanes| (lanes, rows));
        let fewer_rows = (1..=rows.ilog2()).map(|halvings| (1, rows >> halvings));
        let sized = |(lanes, transaction_rows): (u32, u32)| {
            let least = |it: Geometry| {
                2 * it.shape.transactions * it.ring_blocks_for(transaction_rows as usize)
            };
            let ring_blocks = (4 * transaction_rows)
                .min(MOST_RING_BLOCKS)
                .max(least(self.old))
                .max(least(self.new));
            Former { lanes, ring_blocks, transaction_rows, ..former }
        };
        let sizes = fewer_lanes.chain(fewer_rows).map(sized);
        let mut possible = sizes.filter(|it| it.has_room_for_journals(self.new));
        let is_modest =
            |it: &Former| JOURNAL_SHARE * (it.layouts(self.new)[1].journal_end() - start) <= room;
        possible.clone().find(is_modest).or_else(|| possible.next_back())
    }

    /// The ways that are worth a `Trial`, the best first.
    pub fn ways(&self) -> Vec<Migration> {
        let ([old, new], blocks) = ([self.old, self.new].map(Layout::new), self.blocks());
        let old_end = old.home(Row(self.old_rows - 1)).0 + 1;
        let new_end = new.home(Row(blocks.div_ceil(new.stripe_blocks()) * new.strip - 1)).0 + 1;
        let least = (old_end + SUPERBLOCK_SIDES).max(new.member_blocks_for(self.new_rows));
        let finest = self.new.alignment.ilog2();
        let mut ways = Vec::new();
        // Going past `least` means that a replacement must be as large as the members are.
        for member_blocks in [least, self.member_blocks] {
            for chunk_shift in finest..=finest + LARGER_CHUNKS {
                let bare = Former {
                    geometry: self.old,
                    slots: self.old_slots,
                    backward: false,
                    chunk_shift,
                    member_blocks,
                    front_places: 0,
                    back_places: 0,
                    lanes: 0,
                    ring_blocks: 0,
                    transaction_rows: 0,
                };
                let Some(former) = self.with_journals(bare) else { continue };
                let between = |start: u64, end: u64| {
                    let chunks =
                        (end >> chunk_shift).saturating_sub(start.div_ceil(1 << chunk_shift));
                    chunks.min(PLACES as u64) as u32
                };
                let front = between(former.layouts(self.new)[1].journal_end(), new.zones_start());
                let back = between(new_end, member_blocks - SUPERBLOCK_SIDES);
                let beside = |others| PLACES as u32 - others;
                for backward in [new_end > old_end, new_end <= old_end] {
                    for (front_places, back_places) in
                        [(front, back.min(beside(front))), (front.min(beside(back)), back)]
                    {
                        let former = Former { backward, front_places, back_places, ..former };
                        let (position, origin) = (Position::START, Origin::Layout(former));
                        let way = Migration { blocks, paused: false, position, origin };
                        if !ways.contains(&way) && way.is_valid(self.new, self.new_rows) {
                            ways.push(way);
                        }
                    }
                }
            }
        }
        ways
    }
}

/// Checks that the least step has room from every position, a stretch of positions at a time. A
/// stretch passes if there is room for its last claim beside all that is live at its start.
pub struct Trial {
    space: Space,
    /// In units: what has passed, and the next stretch.
    passed: u64,
    stretch: u64,
}

impl Trial {
    /// `None` if a few positions show that there is no room.
    pub fn new(space: Space) -> Option<Self> {
        const GLANCES: u64 = 16;
        let (unit, last) = (space.course.unit, space.course.length() / space.course.unit - 1);
        let mut glances = (0..=GLANCES).map(|glance| last * glance / GLANCES * unit);
        let may_pass = glances.all(|at| space.has_room(at, at + unit));
        may_pass.then_some(Self { space, passed: 0, stretch: 1 })
    }

    /// Tries one more stretch. Returns the verdict once there is one.
    pub fn advance(&mut self) -> Option<bool> {
        let (unit, units) =
            (self.space.course.unit, self.space.course.length() / self.space.course.unit);
        let end = (self.passed + self.stretch).min(units);
        if self.space.has_room(self.passed * unit, end * unit) {
            (self.passed, self.stretch) = (end, self.stretch + self.stretch.div_ceil(8));
            return (end == units).then_some(true);
        }
        self.stretch /= 2;
        (self.stretch == 0).then_some(false)
    }
}
