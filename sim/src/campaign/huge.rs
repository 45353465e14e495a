//! Huge histories: sparse arrays of terabytes, with the constants that real drives get.
//!
//! Hosts write small *islands* on and across the layout's boundaries, all over the array. Each
//! history does everything in `EPISODES` once, in an order of its own, and ends by discarding the
//! whole array.

use std::ops::Range;

use csraid_engine::{Checksum, Order, RequestKind, Role};
use fastrand::Rng;

use super::{LEVELS, Trial, granted};
use crate::check::layout::Layout;
use crate::config::{Config, any_format};
use crate::report::{Checked, Count, count, require, trace};
use crate::world::{Link, World};

/// The engine's discard yields its thread after passing over this many unwritten pages of a lane.
const DISCARD_YIELD: u64 = 4096;

/// Capacities in TiB. 16 TiB is 2³² blocks. This and the next two lists have no common factor with
/// each other or with the number of levels, so consecutive seeds go through their combinations.
const TEBIBYTES: [u64; 7] = [17, 1, 36, 3, 20, 130, 18];
const STRIP_BLOCKS: [u32; 9] = [16, 256, 1, 128, 4, 64, 2, 32, 8];
const LANES: [u32; 11] = [2, 1, 16, 3, 4, 1, 7, 8, 2, 5, 12];
/// With `sha256`, the index of this many takes 2 GiB of memory.
const SHA256_TEBIBYTES: u64 = 20;

const EPISODES: [fn(&mut World) -> Checked; 12] = [
    mixed_requests,
    large_requests,
    discard_across_boundaries,
    discard_past_a_yield,
    discard_past_a_yield,
    discard_widely,
    crash,
    leave_and_return,
    rebuild,
    scrub,
    grow,
    upgrade,
];

pub(super) fn run(trial: Trial) -> Checked {
    let mut rng = Rng::with_seed(trial.seed.rotate_left(48));
    let mut world = World::created(config(&mut rng, trial), rng.u64(..))?;
    world.hazards.queue_full = [0, 0, 50][rng.usize(..3)];
    write_islands(&mut world, 60)?;
    let mut episodes = EPISODES;
    rng.shuffle(&mut episodes);
    for episode in episodes {
        episode(&mut world)?;
        // Pages are then on disk and clean, and after a restart no longer cached.
        match rng.u32(..8) {
            0 => restart(&mut world)?,
            1..4 => world.run_for(5_000_000)?,
            _ => {}
        }
    }
    restart(&mut world)?;
    write_islands(&mut world, 20)?;
    let blocks = world.scene.blocks;
    discard(&mut world, 0..blocks)?;
    world.verify()?;
    let used = world.status().used_blocks;
    require!(used == 0, Report, "{used} blocks are in use after the whole array was discarded");
    world.stop()?;
    world.scene.check_members(false)?;
    count(Count::HugeHistories);
    Ok(())
}

fn config(rng: &mut Rng, trial: Trial) -> Config {
    let (level, journal) = trial.flavour();
    let (fewest, most) = level.members().into_inner();
    let members = match trial.seed / LEVELS % 3 {
        0 => fewest,
        1 => rng.usize(fewest..=most.min(10)),
        _ => most - rng.usize(..=(most - fewest) / 2) * usize::from(rng.bool()),
    };
    let turn = |length: usize| (trial.seed % length as u64) as usize;
    let tebibytes = TEBIBYTES[turn(TEBIBYTES.len())];
    let mut config = Config::huge(level, journal, members, tebibytes);
    config.rows += rng.u64(..1 << 20);
    config.strip_blocks = STRIP_BLOCKS[turn(STRIP_BLOCKS.len())];
    config.lanes = LANES[turn(LANES.len())];
    config.format = any_format(rng);
    config.sector = [512, 4096][rng.usize(..2)];
    config.options.stable_buffers = rng.u32(..4) == 0;
    if rng.u32(..4) == 0 {
        config.options.checksum_cache_blocks = 64;
    }
    // The longest strip is too long for the smallest pages.
    if (config.members, config.strip_blocks) == (32, 256) {
        return config;
    }
    // These histories add members, which inline checksums rule out.
    let mut config = config.with_any_checksum(&mut Rng::with_seed(!trial.seed));
    config.format.inline_checksums = false;
    if config.format.checksum == Checksum::Sha256 {
        config.rows /= tebibytes.div_ceil(SHA256_TEBIBYTES);
    }
    config
}

/// A number below `limit`, as likely to have few digits as many.
fn any_scale(rng: &mut Rng, limit: u64) -> u64 {
    let bits = rng.u32(..=limit.ilog2() + 1);
    rng.u64(..limit.min(1 << bits))
}

/// A host block at which something in the layout begins, or a number outgrows its bits.
fn boundary(rng: &mut Rng, layout: &Layout, blocks: u64) -> u64 {
    let rows = blocks / u64::from(layout.data_columns);
    let power = 1 << [20, 31, 32, 32, 32, 33][rng.usize(..6)];
    let turn = layout.band_rows() * layout.shards;
    let index_rows = layout.page_rows * layout.shards * layout.fanout;
    let units = [
        layout.strip,
        layout.page_rows,
        layout.band_rows(),
        turn,
        layout.zone_rows(),
        index_rows,
        index_rows * layout.fanout,
    ];
    let block = match rng.u32(..16) {
        0 => 0,
        1 => blocks,
        2 | 3 => power,
        4 => layout.host_block(power, 0),
        5 => layout.host_block(layout.row_near(power), 0),
        6 => rng.u64(..blocks),
        _ => {
            let unit = units[rng.usize(..units.len())];
            let row = if rng.u32(..4) == 0 { any_scale(rng, rows) } else { rng.u64(..rows) };
            // Each shard crosses into its next index block at a band of its own.
            let shard = if unit >= index_rows { rng.u64(..layout.shards) } else { 0 };
            layout.host_block(row / unit * unit + shard * layout.band_rows(), 0)
        }
    };
    if block <= blocks { block } else { rng.u64(..blocks) }
}

/// Up to `most` blocks that begin at `edge`, end at it, or cross it.
fn around(world: &mut World, edge: u64, most: u64) -> Range<u64> {
    let length = 1 + any_scale(&mut world.rng, most);
    let before = [0, length, world.rng.u64(..=length)][world.rng.usize(..3)];
    let first = edge.saturating_sub(before).min(world.scene.blocks - length);
    first..first + length
}

fn any_boundary(world: &mut World) -> u64 {
    boundary(&mut world.rng, world.scene.layout(), world.scene.blocks)
}

/// A block that a host has written, or a boundary if there is none.
fn any_island(world: &mut World) -> u64 {
    let from = any_boundary(world);
    world.scene.oracle.touched_in(from..u64::MAX).next().unwrap_or(from.min(world.scene.blocks - 1))
}

/// Submits a request, and waits only as long as the ports are full.
fn submit(world: &mut World, kind: RequestKind, range: Range<u64>) -> Checked {
    while !world.submit(kind, range.start, range.end - range.start)? {
        let in_flight = world.in_flight();
        world.run_until("room in a port", |world| world.in_flight() < in_flight)?;
    }
    Ok(())
}

fn submit_islands(world: &mut World, islands: u32) -> Checked {
    for _ in 0..islands {
        let edge = if world.rng.u32(..4) == 0 { any_island(world) } else { any_boundary(world) };
        let island = around(world, edge, 24);
        submit(world, RequestKind::Write, island)?;
    }
    Ok(())
}

fn write_islands(world: &mut World, islands: u32) -> Checked {
    submit_islands(world, islands)?;
    world.drain()
}

fn submit_discard(world: &mut World, range: Range<u64>) -> Checked {
    let kind = if world.rng.bool() { RequestKind::Unmap } else { RequestKind::WriteZeroes };
    submit(world, kind, range)
}

fn discard(world: &mut World, range: Range<u64>) -> Checked {
    submit_discard(world, range)?;
    world.drain()
}

fn restart(world: &mut World) -> Checked {
    world.stop()?;
    world.scene.check_members(false)?;
    world.cut_power();
    world.start().map(drop)
}

/// More small requests at once than the ports can hold.
fn mixed_requests(world: &mut World) -> Checked {
    trace!("== mixed requests");
    for _ in 0..world.scene.config.ports * world.scene.config.depth + 50 {
        let kinds = [RequestKind::Write, RequestKind::Unmap, RequestKind::WriteZeroes];
        let kind = kinds.get(world.rng.usize(..8)).copied().unwrap_or(RequestKind::Read);
        let edge = any_island(world);
        let range = around(world, edge, 16);
        submit(world, kind, range)?;
    }
    world.drain()
}

/// A write of megabytes across a boundary, under larger reads; then most of it is discarded.
fn large_requests(world: &mut World) -> Checked {
    trace!("== large requests");
    let (edge, length) = (any_boundary(world), world.rng.u64(300..2500));
    let first = edge.saturating_sub(world.rng.u64(..length)).min(world.scene.blocks - length);
    let wider = first.saturating_sub(999)..world.scene.blocks.min(first + length + 999);
    submit(world, RequestKind::Write, first..first + length)?;
    submit(world, RequestKind::Read, wider.clone())?;
    world.drain()?;
    submit(world, RequestKind::Read, wider)?;
    let kept = [(); 2].map(|()| world.rng.u64(..100));
    discard(world, first + kept[0]..first + length - kept[1])
}

/// Discards from a little or a long way before a boundary, into an island that begins there.
fn discard_across_boundaries(world: &mut World) -> Checked {
    trace!("== discards across boundaries");
    let mut ranges = Vec::new();
    for _ in 0..40 {
        let edge = any_boundary(world).min(world.scene.blocks - 4);
        submit(world, RequestKind::Write, edge..edge + 4)?;
        let reach = [256, 1 << 22][world.rng.usize(..2)];
        ranges.push(edge.saturating_sub(any_scale(&mut world.rng, reach))..edge + 3);
    }
    world.drain()?;
    ranges.into_iter().try_for_each(|range| submit_discard(world, range))?;
    world.verify().map(drop)
}

/// Discards a long unwritten run, with an island on each page near where the engine yields.
fn discard_past_a_yield(world: &mut World) -> Checked {
    trace!("== a discard past a yield");
    let layout = world.scene.layout().clone();
    let page_blocks = layout.page_rows * u64::from(layout.data_columns);
    let run = layout.shards * DISCARD_YIELD * world.rng.u64(1..=3);
    let first = world.rng.u64(..world.scene.blocks - (run + 1000) * page_blocks);
    // The first island of a lane lies just before, on or after the page at which it yields.
    let (first_page, margin) = (
        layout.locate(first).0 / layout.page_rows,
        layout.band_rows() / layout.page_rows * layout.shards,
    );
    let pages = first_page + run - margin * world.rng.u64(..2)..first_page + run + 2 * margin;
    let mut last = first;
    for page in pages {
        let row =
            page * layout.page_rows + [0, world.rng.u64(..layout.page_rows)][world.rng.usize(..2)];
        let block = layout.host_block(row, world.rng.u64(..u64::from(layout.data_columns)));
        submit(world, RequestKind::Write, block..block + 1)?;
        last = last.max(block);
    }
    // These two are half inside.
    submit(world, RequestKind::Write, last..last + 4)?;
    if world.rng.u32(..4) == 0 {
        submit(world, RequestKind::Write, first.saturating_sub(2)..first + 2)?;
    }
    world.drain()?;
    if world.rng.bool() {
        world.run_for(5_000_000)?;
    }
    discard(world, first..last + 2)?;
    world.verify().map(drop)
}

/// A range of up to an eighth of the array, that begins or ends inside an island.
fn wide_range(world: &mut World) -> Range<u64> {
    let (edge, blocks) = (any_island(world), world.scene.blocks);
    let length = world.rng.u64(1..blocks.min(1 << 33) / 8) >> world.rng.u32(..8);
    match world.rng.bool() {
        true => edge..blocks.min(edge + 1 + length),
        false => edge.saturating_sub(length)..edge + 1,
    }
}

/// Discards gigabytes to terabytes, while other writes go on.
fn discard_widely(world: &mut World) -> Checked {
    trace!("== wide discards");
    for _ in 0..3 {
        let range = wide_range(world);
        submit_discard(world, range)?;
        submit_islands(world, 8)?;
    }
    world.verify().map(drop)
}

/// Cuts the power among writes and a wide discard, and may lose members with it.
fn crash(world: &mut World) -> Checked {
    submit_islands(world, 30)?;
    let range = wide_range(world);
    submit_discard(world, range)?;
    let left = world.rng.usize(..world.in_flight().max(1));
    world.run_until("some requests to finish", |world| world.in_flight() <= left)?;
    world.cut_power();
    let lost = world.expendable_drive().filter(|_| world.rng.bool());
    lost.into_iter().for_each(|drive| world.scene.lose(drive));
    world.start()?;
    world.verify()?;
    lost.map_or(Ok(()), |drive| catch_up(world, drive))
}

fn catch_up(world: &mut World, drive: usize) -> Checked {
    world.replug(drive);
    world.bring_back(drive)?;
    submit_islands(world, 5)?;
    world.await_rebuild()?;
    world.drain()
}

fn leave_and_return(world: &mut World) -> Checked {
    let Some(drive) = world.expendable_drive() else { return Ok(()) };
    submit_islands(world, 10)?;
    let steps = world.rng.u32(..300);
    world.run_steps(steps)?;
    world.break_link(drive, Link::Gone);
    write_islands(world, 15)?;
    let range = wide_range(world);
    discard(world, range)?;
    world.verify()?;
    catch_up(world, drive)
}

/// Builds a new member, in place of a lost one or beside a live one, and may be cut half way.
fn rebuild(world: &mut World) -> Checked {
    let new = world.fresh_drive();
    if let Some(old) = world.expendable_drive().filter(|_| world.rng.bool()) {
        world.break_link(old, Link::Gone);
        write_islands(world, 5)?;
        world.run_for(100_000)?;
        granted(world.add(new, Role::Auto, false))?;
    } else {
        let old = world.scene.trusted().next().expect("it has a member");
        granted(world.replace(old, new))?;
        world.await_rebuild()?;
        // Left plugged in, it would be a rival to its replacement at the next start.
        world.scene.drives[old].link = Link::Gone;
        return Ok(());
    }
    write_islands(world, 5)?;
    if world.rng.bool() {
        world.await_status("half the rebuild", |status| {
            status.rebuild.is_none_or(|so_far| 2 * so_far.done > so_far.total)
        })?;
        world.cut_power();
        world.start()?;
    }
    world.await_rebuild()
}

/// A scrub must reach every written block, and repair some rot wherever that lies.
fn scrub(world: &mut World) -> Checked {
    world.drain()?;
    if let Some(drive) = world.expendable_drive() {
        for _ in 0..10 {
            let block = any_island(world);
            let at = world.scene.layout().place(block).1;
            world.rot(drive, at);
        }
    }
    world.heal()?;
    world.start().map(drop)
}

fn upgrade(world: &mut World) -> Checked {
    if world.status().format_version == 1 && world.rng.bool() {
        submit_islands(world, 10)?;
        granted(world.upgrade())?;
    }
    write_islands(world, 10)
}

fn grow(world: &mut World) -> Checked {
    let before = world.scene.blocks;
    let size =
        world.scene.drives.iter().map(|drive| drive.disk.blocks).max().expect("there are drives");
    let larger = size + (size >> world.rng.u32(2..12));
    for drive in world.scene.trusted().collect::<Vec<_>>() {
        granted(world.resize(drive, larger))?;
    }
    // The shards that it was created with may cover no more.
    if world.status().growable_to_blocks > before {
        submit_islands(world, 5)?;
        granted(world.order(Order::Grow))?;
        let after = world.scene.blocks;
        require!(after > before, Report, "it grew, and nobody was told");
        submit(world, RequestKind::Write, before - 3..after.min(before + 3))?;
        submit(world, RequestKind::Write, after - 1..after)?;
    }
    write_islands(world, 10)
}
