use std::collections::BTreeSet;

use super::*;
use crate::{Checksum, Format, JournalMode, Level, Shape, Spec};

type Kind = (Level, usize, Checksum);

fn geometry(
    (level, members, checksum): Kind,
    strip_size_kb: u32,
    lanes: u32,
    blocks: u64,
    shape: Option<Shape>,
) -> Geometry {
    let (name, journal) = ("a".into(), JournalMode::Ordered);
    let spec = Spec { name, level, strip_size_kb, journal, lanes, one_device: false, shape };
    Geometry::choose(&spec, members, blocks, Format { checksum, ..Format::default() })
}

fn layout(kind: Kind, strip_kb: u32, lanes: u32, blocks: u64, shape: Option<Shape>) -> Layout {
    let geometry = geometry(kind, strip_kb, lanes, blocks, shape);
    assert!(geometry.is_valid(), "{geometry:?}");
    Layout::new(geometry).with_lanes(lanes.min(geometry.shards))
}

fn every_level() -> impl Iterator<Item = Kind> {
    let levels = [Level::Raid5, Level::Raid6, Level::Raid1, Level::Single];
    let widths = levels.into_iter().flat_map(|level| level.members().map(move |it| (level, it)));
    widths.flat_map(|(level, members)| Checksum::ALL.map(|checksum| (level, members, checksum)))
}

#[test]
fn every_allowed_array_has_a_valid_aligned_layout_with_little_overhead() {
    for kind @ (_, members, checksum) in every_level() {
        for (strip, lanes) in (2..=10).flat_map(|shift| [1, 2, 16].map(|lanes| (1 << shift, lanes)))
        {
            if (members, checksum, strip) == (32, Checksum::Sha256, 1024) {
                let refusal = geometry(kind, strip, lanes, 1 << 28, None).check().unwrap_err();
                assert!(refusal.message.contains("smaller strip"));
                continue;
            }
            let [small, large] = match checksum {
                Checksum::Crc32c => [80, 96],
                Checksum::Xxh3 => [70, 95],
                // A page has only a few rows here.
                Checksum::Sha256 if members > 15 && strip > 64 => [50, 75],
                Checksum::Sha256 => [60, 85],
            };
            for (blocks, percent) in [(1 << 14, small), (1 << 28, large), (1 << 33, large)] {
                let layout = layout(kind, strip, lanes, blocks, None);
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
fn the_index_of_every_array_covers_members_of_95_tib() {
    for kind in every_level() {
        let layout = layout(kind, 64, 1, 1 << 33, None);
        assert!(layout.max_rows() >= 95 << 28, "{layout:?}");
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
    for kind in every_level().filter(|(_, members, _)| *members <= 6) {
        for (strip, lanes, blocks, shape) in
            [(4, 1, 900, Some(shape)), (16, 3, 900, Some(shape)), (64, 3, 120_000, None)]
        {
            let layout = layout(kind, strip, lanes, blocks, shape);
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
                for level in 0..=layout.top_level {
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
    let raid5 = layout((Level::Raid5, 5, Checksum::Crc32c), 64, 1, 1 << 16, None);
    assert_eq!(slots(&raid5, 0), [0, 1, 2, 3, 4]);
    assert_eq!(slots(&raid5, 1), [4, 0, 1, 2, 3]);
    assert_eq!(raid5.rotation(Row(16)).columns(Slots::from_bits(0b10001)).bits(), 0b00011);
    let raid6 = layout((Level::Raid6, 5, Checksum::Crc32c), 64, 1, 1 << 16, None);
    assert_eq!(slots(&raid6, 0), [1, 2, 3, 4, 0]);
    assert_eq!(raid5.place(HostBlock(64 + 16 * 2 + 3)), (Row(19), 2));
    assert_eq!(raid5.host_block(Row(19), 2), HostBlock(99));
}
