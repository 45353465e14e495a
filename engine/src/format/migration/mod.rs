//! What the superblocks record of a *migration*: a reshape or an import.
//!
//! | file | job |
//! | --- | --- |
//! | `bytes` | the form on a member |
//! | `chunks` | sets of the pieces that a reshape cuts a member into |
//! | `space` | which of those each layout needs, as a reshape goes on |
//! | `plan` | finding a way through a reshape, or that there is none |

pub mod bytes;
pub mod chunks;
pub mod plan;
pub mod space;

use std::ops::Range;

use super::geometry::Geometry;
use super::layout::{InterimJournal, Layout, ROOT_BLOCKS};
use crate::units::Slots;
use crate::{BLOCK_SIZE, Level, MigrationStatus, SECTOR_SIZE};

/// Places at which a reshape can stage chunks of the former layout.
pub const PLACES: usize = 104;
/// Runs of blocks by which a source is known again.
pub const SAMPLES: usize = 96;
/// Member records that a superblock has room for beside a migration.
pub const MIGRATION_RECORDS: usize = 34;
/// No count of blocks reaches this, so sums of a few cannot overflow.
const MOST_BLOCKS: u64 = 1 << 50;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Migration {
    /// The host blocks that are to move, from block 0 on.
    pub blocks: u64,
    pub paused: bool,
    pub position: Position,
    pub origin: Origin,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(clippy::large_enum_variant, reason = "an array has one, which is boxed already")]
pub enum Origin {
    Layout(Former),
    Volume(Volume),
}

/// The layout that a reshape leaves, and how the two share the members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Former {
    pub geometry: Geometry,
    /// It has the array's first this many slots.
    pub slots: u32,
    /// Blocks move from the last to the first.
    pub backward: bool,
    /// A chunk is two to this power of blocks.
    pub chunk_shift: u32,
    /// What each member must have, with the superblocks at its end.
    pub member_blocks: u64,
    /// Places for staged chunks: before the new layout's zones, and at the members' end.
    pub front_places: u32,
    pub back_places: u32,
    /// The sizes of the two interim journals.
    pub lanes: u32,
    pub ring_blocks: u32,
    pub transaction_rows: u32,
}

/// The volume that an import copies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    pub name: String,
    pub bytes: u64,
    /// Zero for one that could not be read.
    pub samples: [u32; SAMPLES],
}

/// How far a migration has come. Each distance is in host blocks from the end that it began at, and
/// `released <= moved <= claimed`. An import uses `moved` alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    /// The *mark*: hosts find these blocks in the new layout, and the rest where they were.
    pub moved: u64,
    /// The new layout may use the room that it needs for these.
    pub claimed: u64,
    /// The former layout has let go of these.
    pub released: u64,
    /// By place: one more than the number of the former layout's chunk that lies there, or zero.
    pub staged: [u32; PLACES],
}

impl Position {
    pub const START: Self = Self { moved: 0, claimed: 0, released: 0, staged: [0; PLACES] };
}

/// The order in which blocks move.
#[derive(Clone, Copy, Debug)]
pub struct Course {
    blocks: u64,
    /// Every distance is a multiple of this, so that the new layout is written in whole stripes.
    pub unit: u64,
    backward: bool,
}

impl Course {
    /// The distance at which every block has moved.
    pub fn length(self) -> u64 {
        self.blocks.next_multiple_of(self.unit)
    }

    /// The host blocks between two distances.
    pub fn blocks(self, distances: Range<u64>) -> Range<u64> {
        let Range { start, end } = match self.backward {
            true => self.length() - distances.end..self.length() - distances.start,
            false => distances,
        };
        start.min(self.blocks)..end.min(self.blocks)
    }

    /// Those that are left after `distance`.
    pub fn rest(self, distance: u64) -> Range<u64> {
        self.blocks(distance..self.length())
    }
}

impl Former {
    pub fn slots(&self) -> Slots {
        Slots::below(self.slots as usize)
    }

    /// The former layout and the new one, as they are until the reshape ends. Their roots lie after
    /// the first shard's own, where neither keeps anything while it is stopped, and then their journals.
    pub fn layouts(&self, new: Geometry) -> [Layout; 2] {
        let [old, new] = [self.geometry, new].map(Layout::new);
        let roots = |layout: &Layout| layout.shards * ROOT_BLOCKS as u64;
        let start = old.roots(0).0 + ROOT_BLOCKS as u64;
        let journal = |roots, pieces| InterimJournal {
            roots,
            pieces,
            lanes: self.lanes,
            ring_blocks: self.ring_blocks,
            transaction_rows: self.transaction_rows,
        };
        let (new_roots, pieces) = (start + roots(&old), start + roots(&old) + roots(&new));
        let old = old.with_interim_journal(journal(start, pieces));
        let new = new.with_interim_journal(journal(new_roots, old.journal_end()));
        [old, new]
    }

    /// Whether the interim roots and journals are ones that the engine can run, and lie where they may.
    fn has_room_for_journals(&self, new: Geometry) -> bool {
        let geometries = [self.geometry, new];
        let is_runnable = |mut geometry: Geometry| {
            (geometry.shape.ring_blocks, geometry.shape.transaction_rows) =
                (self.ring_blocks, self.transaction_rows);
            geometry.is_valid() && (1..=geometry.shards).contains(&self.lanes)
        };
        if !geometries.into_iter().all(is_runnable) {
            return false;
        }
        let [old, interim] = self.layouts(new);
        let end = interim.journal_end().next_multiple_of(1 << self.chunk_shift);
        geometries.map(Layout::new).iter().all(|own| {
            end <= own.zones_start() && (own.shards == 1 || old.ring(0, 0) <= own.roots(1))
        })
    }

    fn is_valid(&self, blocks: u64, new: Geometry, rows: u64) -> bool {
        let is_sound = self.geometry.is_valid()
            && self.geometry.alignment == new.alignment
            && !new.inline
            && (new.alignment.ilog2()..=16).contains(&self.chunk_shift)
            && self.member_blocks >> self.chunk_shift < u32::MAX.into()
            && (self.front_places + self.back_places) as usize <= PLACES
            && self.has_room_for_journals(new);
        if !is_sound {
            return false;
        }
        let [old, new] = self.layouts(new);
        let old_rows = blocks / old.data as u64;
        let slots = if old.is_mirror() { 1..=old.width } else { old.width..=old.width };
        slots.contains(&(self.slots as usize))
            && self.slots as usize <= new.width
            && blocks.is_multiple_of(old.stripe_blocks())
            && old_rows <= old.max_rows()
            && old.member_blocks_for(old_rows).max(new.member_blocks_for(rows))
                <= self.member_blocks
    }

    fn describe(&self, array_slots: Slots) -> String {
        let members = (self.slots() & array_slots).len();
        let Geometry { strip_blocks, checksum, .. } = self.geometry;
        match self.geometry.level(members) {
            level @ Level::Single => format!("{level}, {checksum}"),
            level => format!("{level} of {members}, {} KiB strips, {checksum}", 4 * strip_blocks),
        }
    }
}

impl Migration {
    pub fn former(&self) -> Option<&Former> {
        match &self.origin {
            Origin::Layout(former) => Some(former),
            Origin::Volume(_) => None,
        }
    }

    pub fn volume(&self) -> Option<&Volume> {
        match &self.origin {
            Origin::Layout(_) => None,
            Origin::Volume(volume) => Some(volume),
        }
    }

    pub fn course(&self, new: &Layout) -> Course {
        let backward = self.former().is_some_and(|former| former.backward);
        Course { blocks: self.blocks, unit: new.stripe_blocks(), backward }
    }

    pub fn status(&self, new: &Layout, array_slots: Slots) -> MigrationStatus {
        let rest = self.course(new).rest(self.position.moved);
        let from = match &self.origin {
            Origin::Layout(former) => former.describe(array_slots),
            Origin::Volume(volume) => volume.name.clone(),
        };
        let done = self.blocks - (rest.end - rest.start);
        MigrationStatus { done, total: self.blocks, paused: self.paused, from }
    }

    /// Whether it can be carried on, into `rows` rows of a valid geometry.
    pub fn is_valid(&self, new: Geometry, rows: u64) -> bool {
        let layout = Layout::new(new);
        if !(1..=(rows * layout.data as u64).min(MOST_BLOCKS)).contains(&self.blocks) {
            return false;
        }
        let (course, Position { moved, claimed, released, .. }) =
            (self.course(&layout), self.position.clone());
        let is_on_course = |it: u64| it <= course.length() && it.is_multiple_of(course.unit);
        [moved, claimed, released].into_iter().all(is_on_course)
            && match &self.origin {
                Origin::Layout(former) => {
                    (released..=claimed).contains(&moved)
                        && former.is_valid(self.blocks, new, rows)
                        && space::Space::new(self, former, new).is_consistent(&self.position)
                }
                Origin::Volume(Volume { bytes, .. }) => {
                    bytes.is_multiple_of(SECTOR_SIZE as u64)
                        && bytes.div_ceil(BLOCK_SIZE as u64) == self.blocks
                }
            }
    }
}

#[cfg(test)]
mod tests;
