//! Sharing a lane's checksum memory between the table of deltas and the cache of pages.
//!
//! The table comes first. A byte of it saves far more member writes than a byte of cache saves reads:
//! all of the table takes 1/32 of what all the pages take.

use super::chains::Capacity;
use super::entries::PAGE_DELTAS;
use crate::BLOCK_SIZE;
use crate::format::layout::Layout;
use crate::format::log::block_deltas;
use crate::lane::context::Context;

/// Small writes whose deltas the table holds, for each page. A merge finds twice this many, so pages
/// cost 3 / 18 of a block for each write. More would save little, and a start reads all of it back.
const WRITES_PER_PAGE: usize = 9;
/// A lane can do with this few frames, though only slowly.
pub const MIN_FRAMES: usize = 2;
/// Frames that the table leaves, unless that is more than a fifth of the memory.
const WORKING_FRAMES: usize = 256;
/// Frames, over all lanes, that even a small array may have. It can grow into them.
const GROWTH_FRAMES: usize = 16384;

/// Deltas that a write of one block makes: it changes that block's entry, and the parity's.
pub fn deltas_per_write(layout: &Layout) -> usize {
    ((1 + layout.parities) * layout.entry_words).div_ceil(2)
}

#[derive(Debug, PartialEq, Eq)]
pub struct Budget {
    pub frames: usize,
    /// For each of the lane's shards.
    pub table: Capacity,
    pub limit_bytes: u64,
    pub wanted_bytes: u64,
}

pub fn of(lane: &Context) -> Budget {
    let (array, layout) = (&lane.array, lane.layout());
    let shards = layout.shards_of(lane.number).count();
    let blocks = (array.options.checksum_cache_blocks as u128 * shards as u128
        / u128::from(layout.shards)) as usize;
    let pages = layout.shard_pages(lane.number, array.rows());
    let log_room = layout.log_places(lane.number, array.rows()).max(4) as usize
        * block_deltas(layout.geometry.checksum);
    // A page with more than twice this many would turn dirty in any case.
    let page_deltas = (WRITES_PER_PAGE * deltas_per_write(layout)).min(PAGE_DELTAS as usize / 2);
    let wanted_deltas = (pages * page_deltas).min(log_room);
    let table_within = |bytes| Capacity::within(pages, wanted_deltas, bytes);
    let blocks_of = |table: Capacity| (shards * table.bytes()).div_ceil(BLOCK_SIZE);

    let left_for_frames = if array.has_logs() {
        (blocks / 16).max((blocks / 5).min(WORKING_FRAMES))
    } else {
        // The table is of no use before an upgrade, but that can come at any time.
        blocks - blocks / 4
    };
    let room =
        blocks.saturating_sub(left_for_frames.max(MIN_FRAMES)).saturating_mul(BLOCK_SIZE) / shards;
    let table = table_within(room);
    let useful_frames = (shards * pages).max(GROWTH_FRAMES / layout.lanes as usize);
    let frames = (blocks - blocks_of(table)).min(useful_frames).max(MIN_FRAMES);
    Budget {
        frames,
        table,
        limit_bytes: ((frames + blocks_of(table)) * BLOCK_SIZE) as u64,
        wanted_bytes: ((shards * pages + blocks_of(table_within(usize::MAX))) * BLOCK_SIZE) as u64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::production_array;

    const MIB: u64 = 1 << 20;
    const TIB: u64 = 1 << 40;

    fn budget(capacity: u64, memory: u64) -> Budget {
        of(&Context { array: production_array(capacity, memory), number: 0 })
    }

    #[test]
    fn the_bound_holds_at_every_size() {
        for capacity in [1 << 30, 64 << 30, TIB, 100 * TIB] {
            for memory in [MIB, 16 * MIB, 1600 * MIB, TIB] {
                let budget = budget(capacity, memory);
                assert!(budget.limit_bytes <= memory && budget.frames >= 16, "{budget:?}");
            }
        }
    }

    #[test]
    fn ample_memory_holds_all_and_short_memory_goes_to_the_table() {
        let (ample, short) = (budget(TIB, TIB), budget(TIB, 16 * MIB));
        assert_eq!(ample.limit_bytes, ample.wanted_bytes);
        assert!((1300..1450).contains(&(ample.limit_bytes / MIB)), "{ample:?}");
        assert!(16 * short.table.bytes() > 14 << 20, "{short:?}");
        assert_eq!(budget(100 * TIB, 64 * MIB).table.deltas, 0);
    }
}
