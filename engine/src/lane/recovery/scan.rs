//! The reading half of a start: a lane's newest root, its index, and the journal since.
//!
//! Nothing is written here, so a start that is refused leaves the members as they were.

use super::chain::{self, Found};
use super::io::Io;
use crate::array::OrFailed;
use crate::buffer::Pool;
use crate::format::layout::ROOT_BLOCKS;
use crate::format::node::{self, NodeRef};
use crate::format::root::{Root, TOP_ENTRIES};
use crate::lane::checksums::copies::{self, NodeRead};
use crate::lane::checksums::index::TOP;
use crate::lane::parts::Parts;
use crate::runtime::Task;
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::MemberBlock;
use crate::{Block, Op};

/// Frames that a lane needs beyond those that replaying its journal makes dirty.
const SPARE_FRAMES: usize = 2;

pub async fn run(task: &Task, lane: &Parts, pool: &Pool) -> OrFailed<Found> {
    let (array, io) = (&lane.array, Io { task, lane, pool });
    let mut found = Found::default();
    if !array.creating {
        adopt_root(lane, read_newest_root(io).await?);
        read_index(io).await?;
        found = chain::read(io).await?;
    }
    // The array may last have run with a larger cache, and replay holds all its pages at once.
    let configured = array.options.checksum_cache_blocks / array.lanes();
    if found.pages.len() > configured {
        crossed!(RecoveryFrames);
    }
    lane.frames.allocate(configured.max(found.pages.len() + SPARE_FRAMES))?;
    Ok(found)
}

async fn read_newest_root(io: Io<'_>) -> OrFailed<Root> {
    let (lane, layout) = (io.lane, io.lane.layout());
    let mut newest: Option<Root> = None;
    for device in lane.array.members.writable().iter() {
        let mut own: Option<(Root, bool)> = None;
        let look = |at: MemberBlock, block: &Block| {
            if let Some(root) = Root::decode(lane.array.uuid(), lane.number, block)
                && own.as_ref().is_none_or(|(best, _)| best.recency() < root.recency())
            {
                own = Some((root, layout.root_copies(lane.number, true).contains(&at)));
            }
        };
        io.read_run(device, (layout.roots(lane.number), ROOT_BLOCKS), look).await?;
        let Some((root, side)) = own else { continue };
        lane.roots.found_on(device, side);
        newest = newest.filter(|newest| newest.recency() >= root.recency()).or(Some(root));
    }
    if newest.is_none() {
        io.fail_unless_forced("the root", "all of that lane's blocks are lost")?;
    }
    Ok(newest
        .unwrap_or_else(|| Root { top: vec![NodeRef::UNKNOWN; TOP_ENTRIES], ..Root::default() }))
}

fn adopt_root(lane: &Parts, root: Root) {
    lane.index.level(TOP).zip(&root.top).for_each(|(node, &it)| lane.index.set(node, it));
    lane.passes.resume(root.marks);
    let gauges = &lane.shared().gauges;
    gauges.used_blocks.store(root.used_blocks, Relaxed);
    gauges.lost_blocks.store(root.lost_blocks, Relaxed);
    lane.roots.adopt(root);
}

/// Reads every written index block, from the top down.
async fn read_index(io: Io<'_>) -> OrFailed {
    let (Io { task, lane, pool }, index) = (io, &io.lane.index);
    for level in (1..=TOP).rev() {
        let written: Vec<_> = index.level(level).filter(|&it| index.get(it).is_written()).collect();
        for nodes in written.chunks(pool.len()) {
            // The first copies of many at once. Only one that is not good is then searched for.
            for (place, &node) in nodes.iter().enumerate() {
                if let Some(&(device, at)) = copies::in_sync(lane, node).first() {
                    task.push(Op::Read, device, at, pool.get(place));
                }
            }
            task.finish().await;
            for (place, &node) in nodes.iter().enumerate() {
                let buf = pool.get(place);
                let found =
                    match buf.read(|it| node.matches(lane.array.uuid(), index.get(node), it)) {
                        true => NodeRead::Good,
                        false => copies::read(task, lane, node, buf).await?,
                    };
                if found != NodeRead::Good && lane.array.is_writable() {
                    lane.checkpoints.mark_stale(node);
                }
                if found == NodeRead::NoGoodCopy {
                    io.fail_unless_forced("an index block", "the blocks under it are lost")?;
                    index.children(node).for_each(|child| index.set(child, NodeRef::UNKNOWN));
                    continue;
                }
                buf.read(|block| {
                    let children = index.children(node).zip(node::index_entries(block));
                    children.for_each(|(child, reference)| index.set(child, reference));
                });
            }
        }
    }
    Ok(())
}
