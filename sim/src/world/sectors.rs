//! Requests that begin or end inside a block, on an array with 512-byte sectors.
//!
//! Writes that share a block are in flight together, but never two that share a sector. So once they
//! have all completed, the block has exactly one right value.

use std::ops::Range;

use csraid_engine::{BLOCK_SIZE, RequestKind};

use super::{World, host};
use crate::check::oracle::patches;
use crate::media::{Content, SECTOR};
use crate::report::Checked;

pub const SECTORS: u64 = (BLOCK_SIZE / SECTOR) as u64;

/// The bytes of `block` that these sectors cover.
pub(super) fn bytes_in(sectors: &Range<u64>, block: u64) -> Range<usize> {
    let byte = |sector: u64| sector.saturating_sub(block * SECTORS).min(SECTORS) as usize * SECTOR;
    byte(sectors.start)..byte(sectors.end)
}

pub(super) fn blocks_of(sectors: &Range<u64>) -> Range<u64> {
    sectors.start / SECTORS..sectors.end.div_ceil(SECTORS)
}

/// The blocks that these sectors cover only in part.
pub(super) fn edges(sectors: &Range<u64>) -> impl Iterator<Item = u64> {
    let blocks = blocks_of(sectors);
    let last = (blocks.end > blocks.start + 1).then(|| blocks.end - 1);
    let ends = blocks.take(1).chain(last);
    ends.filter(|&block| bytes_in(sectors, block).len() < BLOCK_SIZE)
}

/// Whether two writes that were in flight together would leave a block with several right values,
/// which the oracle cannot tell from wrong ones.
pub(super) fn clash(one: &Range<u64>, other: &Range<u64>) -> bool {
    edges(one).chain(edges(other)).any(|block| {
        let (ours, theirs) = (bytes_in(one, block), bytes_in(other, block));
        ours.start.max(theirs.start) < ours.end.min(theirs.end)
    })
}

/// Returns false if the port is busy, or the oracle could not judge the outcome.
pub(super) fn submit(world: &mut World, kind: RequestKind, sectors: Range<u64>) -> Checked<bool> {
    if kind != RequestKind::Read
        && !edges(&sectors).all(|it| patches::can_begin(&world.scene.oracle, it))
    {
        return Ok(false);
    }
    let written = blocks_of(&sectors).take_while(|_| kind == RequestKind::Write);
    let any_data = |block| {
        let noise = Content::noise(&mut world.rng);
        host::in_either_form(world, block, noise)
    };
    let data: Vec<_> = written.map(any_data).collect();
    host::submit_sectors(world, kind, sectors, &data)
}

/// Some of the sectors of these blocks.
pub(super) fn any_within(world: &mut World, blocks: Range<u64>) -> Range<u64> {
    let start = blocks.start * SECTORS + world.rng.u64(..SECTORS);
    let ends = (start + 1).max((blocks.end - 1) * SECTORS + 1)..=blocks.end * SECTORS;
    // Mostly short, so that several fit in one block.
    start..world.rng.u64(ends.clone()).min(world.rng.u64(ends))
}
