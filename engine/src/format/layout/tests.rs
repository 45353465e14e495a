use std::collections::BTreeSet;

use super::*;
use crate::{JournalMode, Level, Shape, Spec};

fn layout(
    level: Level,
    members: usize,
    strip_size_kb: u32,
    lanes: u32,
    blocks: u64,
    shape: Option<Shape>,
) -> Layout {
    let (name, journal) = ("a".into(), JournalMode::Ordered);
    let spec = Spec { name, level, strip_size_kb, journal, lanes, one_device: false, shape };
    let geometry = Geometry::choose(&spec, members, blocks, crate::Format::default());
    assert!(geometry.is_valid(), "{geometry:?}");
    Layout::new(geometry).with_lanes(lanes.min(geometry.shards))
}

fn every_level() -> impl Iterator<Item = (Level, usize)> {
    let levels = [Level::Raid5, Level::Raid6, Level::Raid1, Level::Single];
    levels.into_iter().flat_map(|level| level.members().map(move |members| (level, members)))
}

#[test]
fn every_allowed_array_has_a_valid_aligned_layout_with_little_overhead() {
    for (level, members) in every_level() {
        for (strip, lanes) in (2..=10).flat_map(|shift| [1, 2, 16].map(|lanes| (1 << shift, lanes)))
        {
            for (blocks, percent) in [(1 << 14, 80), (1 << 28, 96), (1 << 33, 96)] {
                let layout = layout(level, members, strip, lanes, blocks, None);
                let rows = layout.rows_on(blocks);
                assert!(rows * 100 >= blocks * percent, "{rows} rows of {blocks}: {layout:?}");
                assert!(layout.member_blocks_for(rows) <= blocks);
                assert_eq!(layout.home(Row(0)).0 % 256, 0);
                assert_eq!(layout.home(Row(rows - layout.strip)).0 % layout.strip, 0);
            }
        }
    }
}

#[test]
fn no_two_things_share_a_block() {
    let shape = Shape {
        page_rows: 2,
        fanout: 4,
        ring_blocks: 8,
        transactions: 2,
        transaction_rows: 3,
        zone_bands: 2,
    };
    for (level, members) in every_level().filter(|(_, members)| *members <= 6) {
        for (strip, lanes, blocks, shape) in
            [(4, 1, 900, Some(shape)), (16, 3, 900, Some(shape)), (64, 3, 120_000, None)]
        {
            let layout = layout(level, members, strip, lanes, blocks, shape);
            let rows = layout.rows_on(blocks);
            let mut everywhere: Vec<_> = (0..rows).map(|row| layout.home(Row(row)).0).collect();
            everywhere.extend([0, 1, blocks - 2, blocks - 1]);
            let mut nodes = Vec::new();
            for lane in 0..layout.lanes as usize {
                everywhere.extend((0..layout.ring_blocks()).map(|at| layout.ring(lane, at).0));
                for area in 0..=layout.transactions() {
                    let blocks =
                        layout.transaction_rows() << u8::from(area < layout.transactions());
                    everywhere.extend((0..blocks).map(|at| layout.payload(lane, area, at).0));
                }
            }
            for shard in 0..layout.shards as usize {
                everywhere.extend((0..ROOT_BLOCKS).map(|at| layout.roots(shard).plus(at).0));
                for level in 0..3 {
                    let span = (layout.geometry.shape.fanout as usize).pow(level.into());
                    for number in 0..layout.shard_pages(shard, rows).div_ceil(span) {
                        let node = Node { shard, level, number };
                        nodes.extend([false, true].map(|side| layout.node_copies(node, side)));
                    }
                }
                let log = 0..layout.log_places(shard, rows);
                nodes.extend(log.map(|place| layout.log_copies(shard, place)));
            }
            let nodes: Vec<_> = nodes.into_iter().flatten().collect();
            let taken: BTreeSet<_> = everywhere.iter().copied().collect();
            assert_eq!(taken.len(), everywhere.len(), "{layout:?}");
            assert_eq!(nodes.iter().collect::<BTreeSet<_>>().len(), nodes.len(), "{layout:?}");
            assert!(
                nodes.iter().all(|(_, at)| at.0 < blocks && !taken.contains(&at.0)),
                "{layout:?}"
            );
        }
    }
}

#[test]
fn rotation_is_left_symmetric() {
    let slots = |layout: &Layout, stripe: u64| -> Vec<u8> {
        (0..layout.width).map(|column| layout.rotation(Row(stripe * 16)).slot(column).0).collect()
    };
    let raid5 = layout(Level::Raid5, 5, 64, 1, 1 << 16, None);
    assert_eq!(slots(&raid5, 0), [0, 1, 2, 3, 4]);
    assert_eq!(slots(&raid5, 1), [4, 0, 1, 2, 3]);
    assert_eq!(raid5.rotation(Row(16)).columns(Slots::from_bits(0b10001)).bits(), 0b00011);
    let raid6 = layout(Level::Raid6, 5, 64, 1, 1 << 16, None);
    assert_eq!(slots(&raid6, 0), [1, 2, 3, 4, 0]);
    assert_eq!(raid5.place(HostBlock(64 + 16 * 2 + 3)), (Row(19), 2));
    assert_eq!(raid5.host_block(Row(19), 2), HostBlock(99));
}
