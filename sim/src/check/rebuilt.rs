//! Checks a member's raw blocks at the moment that its rebuild or catch-up ends, before any read or
//! scrub can repair what was missed.
//!
//! Writes may be in flight and the journal need not be empty, so rows are checked against the
//! oracle alone, and only where it knows exactly what they hold. Only flushed blocks count: from
//! now on the array relies on this member, also after a power cut.

use std::collections::BTreeSet;

use csraid_engine::Block;

use crate::check::arithmetic::syndrome;
use crate::check::{log, raw};
use crate::media::Content;
use crate::report::{Checked, Count, count, require};
use crate::world::Scene;

pub(crate) fn check(scene: &Scene, drive: usize) -> Checked {
    let (layout, disk) = (scene.layout(), &scene.drives[drive].disk);
    let slot = scene.drives[drive].trusted.expect("the member is online");
    let holds = |at: u64, right: &dyn Fn(&Block) -> bool| {
        let stored = disk.durable(at);
        stored.flaw.is_some() || right(&stored.data.bytes)
    };
    let rows: BTreeSet<_> = scene.oracle.touched().map(|block| layout.locate(block).0).collect();
    for row in rows {
        let Some(expected) = expected_block(scene, row, slot) else { continue };
        let right = holds(layout.home(row), &|found| *found == expected);
        require!(right, Members, "d{drive} is shown as rebuilt, but lacks row {row}");
    }
    for shard in 0..layout.shards {
        for at in (layout.roots(shard)..).take(4) {
            let right =
                holds(at, &|found| layout.name(found, b"CSRR", scene.uuid(), shard).is_some());
            require!(right, Members, "d{drive} is shown as rebuilt, but lacks a root at {at}");
        }
        for (live, good) in raw::live_nodes(scene, shard)? {
            for (holder, at) in layout.node_places(live.node, live.side) {
                let right = holder != slot || holds(at, &|found| *found == good.bytes);
                require!(right, Members, "d{drive} is shown as rebuilt, but lacks {:?}", live.node);
            }
        }
        for log::LogBlock { sequence, copies, good } in log::live_blocks(scene, shard)? {
            for (holder, at) in copies {
                require!(
                    holder != slot || holds(at, &|found| *found == good.bytes),
                    Members,
                    "d{drive} is shown as rebuilt, but lacks block {sequence} of shard {shard}'s log"
                );
            }
        }
    }
    count(Count::RebuiltChecks);
    Ok(())
}

/// What `slot` must hold in a row. `None` if that is uncertain, or the block may be unwritten.
fn expected_block(scene: &Scene, row: u64, slot: u32) -> Option<Block> {
    let (layout, zeros) = (scene.layout(), Content::zeros());
    let blocks = (0..layout.data_columns.into()).map(|column| layout.host_block(row, column));
    let data: Vec<_> =
        blocks.map(|block| scene.oracle.certain(block, scene.tick)).collect::<Option<_>>()?;
    let written =
        |column: usize| (data[column].bytes != zeros.bytes).then_some(&data[column].bytes);
    let column = (0..layout.width).position(|column| layout.slot(row, column) == slot)?;
    if layout.is_mirror() {
        written(0).copied()
    } else if column < data.len() {
        written(column).copied()
    } else {
        let columns: Vec<_> = (0..data.len()).map(written).collect();
        columns.iter().any(Option::is_some).then(|| syndrome(&columns, column > data.len()))
    }
}
