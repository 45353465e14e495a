//! The reading half of a start: each shard's newest root, its index and its log, and then the lane's
//! journal.
//!
//! Nothing is written here, so a start that is refused leaves the members as they were.

use super::chain::{self, Found};
use super::io::Io;
use crate::Block;
use crate::array::OrFailed;
use crate::buffer::Pool;
use crate::format::geometry::Geometry;
use crate::format::layout::ROOT_BLOCKS;
use crate::format::log::LogBounds;
use crate::format::node::{self, NodeRef};
use crate::format::root::{Root, top_references};
use crate::lane::checksums::budget::{self, MIN_FRAMES};
use crate::lane::checksums::copies::{self, NodeRead};
use crate::lane::checksums::log_io::{self, Health};
use crate::lane::checksums::shard::Shard;
use crate::lane::parts::Parts;
use crate::runtime::Task;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::MemberBlock;

/// Each index block that is taken in touches a new page of memory.
const BLOCKS_PER_POLL: usize = 64;
/// A shard of this many pages takes its memory in a poll of its own.
const LARGE_SHARD_PAGES: usize = 4096;

pub async fn run(task: &Task, lane: &Parts, pool: &Pool) -> OrFailed<Found> {
    let (array, io, budget) = (&lane.array, Io { task, lane, pool }, budget::of(lane));
    for shard in lane.shards.iter() {
        if !shard.index.allocate() {
            let message = "no memory for the index of the checksums; give the machine more";
            return Err(array.fail(message.into()));
        }
        if array.is_writable() && !shard.allow_deltas(budget.table) {
            let message = "no memory for changed checksums; lower checksum_cache_mb";
            return Err(array.fail(message.into()));
        }
        if shard.index.len(0) >= LARGE_SHARD_PAGES {
            task.yield_now().await?;
        }
    }
    let mut found = Found::default();
    if !array.creating {
        let mut logs_to_repair = Vec::new();
        for shard in lane.shards.iter() {
            if read_shard(io, shard).await? == Health::BadCopies {
                logs_to_repair.push(shard.number);
            }
        }
        found = Found { logs_to_repair, ..chain::read(io).await? };
    }
    lane.shards.iter().for_each(Shard::grow_log);
    lane.shards.update_gauge();
    let mut frames = budget.frames;
    if !array.is_writable() && found.pages.len() + MIN_FRAMES > frames {
        // The pages that replay changes can go nowhere, so they all stay in the cache.
        crossed!(RecoveryFrames);
        frames = found.pages.len() + MIN_FRAMES;
    }
    lane.frames.allocate(frames)?;
    let mut status = lane.shared().status();
    (status.memory_limit, status.memory_wanted) = (budget.limit_bytes, budget.wanted_bytes);
    Ok(found)
}

async fn read_shard(io: Io<'_>, shard: &Shard) -> OrFailed<Health> {
    let (lane, loss) = (io.lane, "recent writes may be lost or undone");
    let mut root = read_newest_root(io, shard).await?;
    if root.log.capacity > lane.layout().log_places(shard.number, lane.shards.rows()) {
        // The root is of a larger array than the superblock is.
        io.fail_unless_forced("the checksum log", loss)?;
        shard.counts.doubt();
        root.log = LogBounds { tail: root.log.head, head: root.log.head, ..LogBounds::default() };
    }
    shard.resume(&root);
    lane.passes.resume(shard, root.marks);
    let gauges = &lane.shared().gauges;
    for (gauge, blocks) in
        [(&gauges.used_blocks, root.used_blocks), (&gauges.lost_blocks, root.lost_blocks)]
    {
        gauge.store(gauge.load(Relaxed).saturating_add(blocks).min(lane.array.blocks()), Relaxed);
    }
    read_index(io, shard).await?;
    let health = log_io::load(io.task, lane, shard, io.pool).await?;
    if health == Health::LostBlocks {
        io.fail_unless_forced("a block of the checksum log", loss)?;
        shard.counts.doubt();
    }
    Ok(health)
}

async fn read_newest_root(io: Io<'_>, shard: &Shard) -> OrFailed<Root> {
    let (lane, layout) = (io.lane, io.lane.layout());
    let mut newest: Option<Root> = None;
    for device in lane.array.members.writable().iter() {
        let mut own: Option<(Root, bool)> = None;
        let look = |at: MemberBlock, block: &Block| {
            if let Some(root) = Root::decode(&lane.array.root_checks(), shard.number, block)
                && own.as_ref().is_none_or(|(best, _)| best.recency() < root.recency())
            {
                own = Some((root, layout.root_copies(shard.number, true).contains(&at)));
            }
        };
        io.read_run(device, (layout.roots(shard.number), ROOT_BLOCKS), look).await?;
        let Some((root, side)) = own else { continue };
        shard.roots.found_on(device, side);
        newest = newest.filter(|newest| newest.recency() >= root.recency()).or(Some(root));
    }
    if newest.is_none() {
        io.fail_unless_forced("the root", "all the blocks under it are lost")?;
    }
    let checksum = layout.geometry.checksum;
    let unknown = || NodeRef::unknown_list(checksum, top_references(checksum));
    Ok(newest.unwrap_or_else(|| Root { top: unknown(), ..Root::default() }))
}

/// Reads every written index block, from the top down.
async fn read_index(io: Io<'_>, shard: &Shard) -> OrFailed {
    let (Io { task, lane, pool }, index) = (io, &shard.index);
    for level in (1..=index.top()).rev() {
        forget_dead_nodes(lane, shard, level);
        let written: Vec<_> = index.level(level).filter(|&it| index.get(it).is_written()).collect();
        for nodes in written.chunks(pool.len()) {
            // The first copies of many at once. Only one that is not good is then searched for.
            for (place, &node) in nodes.iter().enumerate() {
                copies::push_first(task, lane, &copies::of(lane, shard, node), pool.get(place));
            }
            task.finish().await;
            for (place, &node) in nodes.iter().enumerate() {
                let buf = pool.get(place);
                let found = copies::read(task, lane, shard, node, buf).await?;
                if found != NodeRead::Good && lane.array.is_writable() {
                    shard.mark_stale(node);
                }
                if found == NodeRead::NoGoodCopy {
                    io.fail_unless_forced("an index block", "the blocks under it are lost")?;
                    let Geometry { checksum, shape, .. } = lane.layout().geometry;
                    let unknown = NodeRef::unknown_list(checksum, shape.fanout as usize);
                    index.set_children(Some(node), &unknown);
                    continue;
                }
                buf.read(|block| index.set_children(Some(node), node::references(block)));
                if place % BLOCKS_PER_POLL == BLOCKS_PER_POLL - 1 {
                    task.yield_now().await?;
                }
            }
        }
    }
    forget_dead_nodes(lane, shard, 0);
    Ok(())
}

/// In a reshape, each layout has nodes that are above none of its blocks. The former's may have been
/// overwritten. If the new one's counted as lost, a rebuild would save them where the former still lies.
fn forget_dead_nodes(lane: &Parts, shard: &Shard, level: u8) {
    let (layout, index, is_former) = (lane.layout(), &shard.index, lane.array.detour.is_some());
    let Some(bands) = lane.array.live_bands().filter(|_| level > 0 || !is_former) else { return };
    let pages = layout.pages_of(shard.number, bands);
    let span = (layout.geometry.shape.fanout as usize).pow(level.into());
    let live = if pages.is_empty() { 0..0 } else { pages.start / span..pages.end.div_ceil(span) };
    for node in index.level(level).filter(|it| !live.contains(&it.number)) {
        if is_former || index.get(node) == NodeRef::UNKNOWN {
            index.set(node, NodeRef::default());
        }
    }
}
