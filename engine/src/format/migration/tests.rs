use std::collections::BTreeMap;

use super::plan::{Goal, Trial, fit};
use super::space::Space;
use super::*;
use crate::format::node::Node;
use crate::units::Row;
use crate::{Checksum, Format, Headroom, JournalMode, Spec};

const MIB: u64 = 256;
const TIB: u64 = 1 << 28;

/// Level, members, strip in KiB, checksum.
type Kind = (Level, usize, u32, Checksum);

fn geometry(
    (level, members, strip_size_kb, checksum): Kind,
    blocks: u64,
    version: u32,
) -> Geometry {
    let (name, journal) = ("tank".into(), JournalMode::Ordered);
    let spec =
        Spec { name, level, strip_size_kb, journal, lanes: 1, one_device: false, shape: None };
    Geometry::choose(&spec, members, blocks, Format { checksum, ..Format::of_version(version) })
}

/// The way from an array that was made on members of `blocks`, and that now has ones of `now`.
fn way(from: Kind, version: u32, to: Kind, [blocks, now]: [u64; 2]) -> Option<(Migration, Goal)> {
    let headroom = if version == 1 { Headroom::NONE } else { Headroom::default() };
    way_with(headroom, from, version, to, [blocks, now])
}

fn way_with(
    headroom: Headroom,
    from: Kind,
    version: u32,
    to: Kind,
    [blocks, now]: [u64; 2],
) -> Option<(Migration, Goal)> {
    let old = geometry(from, blocks, version);
    let old_rows = Layout::new(old).rows_on(headroom.usable(blocks));
    let host_blocks = old_rows * Layout::new(old).data as u64;
    let (new, new_rows) = fit(geometry(to, now, 2), host_blocks, headroom.usable(now), now)?;
    let old_slots = from.1 as u32;
    let goal = Goal { old, old_rows, old_slots, lanes: 2, new, new_rows, member_blocks: now };
    let passes = |way: &Migration| {
        Trial::new(Space::new(way, way.former().unwrap(), new))
            .is_some_and(|mut it| std::iter::repeat_with(|| it.advance()).flatten().next().unwrap())
    };
    goal.ways().into_iter().find(passes).zip(Some(goal))
}

fn plain(level: Level, members: usize) -> Kind {
    (level, members, 64, Checksum::Crc32c)
}

#[test]
fn adding_a_data_member_has_a_way_at_every_size_and_from_either_version() {
    use Level::*;
    let pairs = [
        (plain(Raid5, 3), plain(Raid5, 4)),
        (plain(Raid5, 3), plain(Raid6, 5)),
        (plain(Raid1, 2), plain(Raid5, 3)),
        (plain(Single, 1), plain(Raid5, 3)),
        (plain(Raid5, 31), plain(Raid5, 32)),
        (plain(Raid6, 8), (Raid6, 9, 256, Checksum::Xxh3)),
        (plain(Raid5, 5), (Raid5, 6, 16, Checksum::Sha256)),
    ];
    for (from, to) in pairs {
        for blocks in [64 * MIB, 100 * MIB, 256 * MIB, 3000 * MIB, 16 * TIB] {
            for version in [1, 2] {
                let found = way(from, version, to, [blocks; 2]);
                // A small member of a wide array gains less than its larger journal takes.
                let may_fail = from.1 == 31 && blocks <= 3000 * MIB;
                assert!(found.is_some() || may_fail, "{from:?} v{version} to {to:?} on {blocks}");
            }
        }
    }
}

#[test]
fn with_half_a_percent_of_headroom_a_second_parity_takes_one_more_drive_of_the_same_size() {
    let headroom = Headroom::from_percent(0.5).unwrap();
    for members in 3..=16 {
        let (from, to) = (plain(Level::Raid5, members), plain(Level::Raid6, members + 1));
        assert!(way_with(headroom, from, 2, to, [TIB / 16; 2]).is_some(), "{members}");
    }
}

#[test]
fn larger_checksums_need_larger_members_and_then_go_backward() {
    let (from, to) = (plain(Level::Raid5, 5), (Level::Raid5, 5, 64, Checksum::Sha256));
    assert!(way(from, 2, to, [TIB; 2]).is_none());
    let (way, _) = way(from, 2, to, [TIB, TIB + TIB / 4]).unwrap();
    assert!(way.former().unwrap().backward);
}

/// Every member block that `rows` depend on, found the long way.
fn blocks_of(layout: &Layout, rows: Range<u64>) -> impl Iterator<Item = u64> {
    rows.flat_map(move |row| {
        let (shard, page) = layout.page_number(layout.page_of(Row(row)).0);
        let fanout = layout.geometry.shape.fanout as usize;
        let nodes = (0..=layout.top_level).map(move |level| Node {
            shard,
            level,
            number: page / fanout.pow(level.into()),
        });
        let copies =
            nodes.flat_map(|node| [false, true].map(|side| layout.node_copies(node, side)));
        copies.flatten().map(|(_, at)| at.0).chain([layout.home(Row(row)).0])
    })
}

#[test]
fn on_any_walk_no_block_has_two_owners_and_the_least_step_is_always_there() {
    let mut walks = 0;
    for seed in 0..24 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let mut kind =
            |members| (Level::Raid5, members, 16 << rng.u32(..5), Checksum::ALL[rng.usize(..3)]);
        let (from, to) = (kind(3), kind(3 + seed as usize % 2));
        let blocks = rng.u64(64 * MIB..100 * MIB);
        let sizes = [blocks, blocks + rng.u64(..blocks / 2)];
        let Some((way, goal)) = way(from, 2, to, sizes) else { continue };
        walks += 1;
        let space = Space::new(&way, way.former().unwrap(), goal.new);
        let ([old, new], course) = (way.former().unwrap().layouts(goal.new), space.course);
        let mut at = Position::START;
        while at.moved < course.length() {
            let mut step = (course.length() - at.moved).min(course.unit << rng.u32(4..9));
            let claim = loop {
                match space.step(&at, [at.moved, at.moved + step, at.moved]) {
                    Some(claim) => break claim,
                    None => step = step / course.unit / 2 * course.unit,
                }
                assert!(step > 0, "seed {seed}");
            };
            assert!(space.is_consistent(&claim), "seed {seed}");
            let staged: BTreeMap<_, _> = space.staged(&claim).collect();
            let rows_of = |layout: &Layout, blocks: Range<u64>| {
                let stripe = layout.stripe_blocks();
                blocks.start / stripe * layout.strip..blocks.end.div_ceil(stripe) * layout.strip
            };
            let claimed = space.claimed(claim.claimed);
            let mut in_new = blocks_of(&new, rows_of(&new, course.blocks(at.moved..claim.claimed)));
            assert!(in_new.all(|it| claimed.contains(it >> space.shift)), "seed {seed}");
            let rest = rows_of(&old, course.rest(claim.released)).step_by(old.strip as usize);
            let mut in_old = rest.flat_map(|row| blocks_of(&old, row..row + 1));
            let place = |block: u64| {
                *staged.get(&(block >> space.shift)).unwrap_or(&(block >> space.shift))
            };
            assert!(in_old.all(|it| !claimed.contains(place(it))), "seed {seed}");
            at = space.step(&claim, [claim.claimed; 3]).unwrap();
        }
        assert_eq!(at.staged, [0; PLACES], "seed {seed}");
    }
    assert!(walks >= 12, "{walks}");
}

#[test]
fn a_jump_stages_nothing_where_a_cut_would_still_need_a_chunk() {
    let (way, goal) =
        way(plain(Level::Raid5, 5), 2, (Level::Raid5, 5, 16, Checksum::Crc32c), [TIB; 2]).unwrap();
    let space = Space::new(&way, way.former().unwrap(), goal.new);
    let (mut at, mut staged) = (Position::START, 0);
    for end in (1..200).map(|jump| jump * 1000 * space.course.unit) {
        let next = space.step(&at, [end; 3]).unwrap();
        for (before, after) in at.staged.into_iter().zip(next.staged) {
            assert!(before == 0 || after == 0 || before == after);
            staged += usize::from(after != 0 && after != before);
        }
        at = next;
    }
    assert!(staged > 0);
}
