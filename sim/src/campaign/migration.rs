//! Histories of a reshape or an import. Most are long, with traffic, faults and crashes at random. One in
//! eight has its crash states enumerated, over a stretch at its beginning, at its end or anywhere between.

use std::rc::Rc;

use csraid_engine::{BLOCK_SIZE, Checksum, Format, Level, Order, RefusalKind, RequestKind, Shape};
use fastrand::Rng;

use super::tally::count_crash_state;
use super::{Trial, enumerate, granted};
use crate::check::budget::Harm;
use crate::config::Config;
use crate::media::{Content, SECTOR};
use crate::report::{Checked, Count, count, require, trace, violation};
use crate::world::{Hazards, Link, Phase, Volume, World};

/// Crash points that an enumerated history checks.
const STRETCH: usize = 6;
/// The most events of a long one.
const EVENTS: u32 = 400;
/// Blocks that the shards' journals take between them, which is room for a reshape's.
const JOURNAL_BLOCKS: u32 = 150;

type Event = fn(&mut World) -> Checked;

const EVENT_WEIGHTS: &[(u32, Event)] = &[
    (4, |world| world.submit_wide_discard()),
    (2, |world| world.verify().map(drop)),
    (6, spoil),
    (3, break_member),
    (5, bring_member),
    (3, reconnect),
    (10, crash),
    (2, restart),
    (2, pause),
    (2, lose_source),
    (1, offer_another_source),
];

pub fn is_import(trial: Trial) -> bool {
    trial.seed / 8 % 3 == 2
}

pub fn is_enumerated(trial: Trial) -> bool {
    trial.seed / 8 % 8 == 7
}

/// An array whose reshape or import has just begun.
pub(super) fn begin(trial: Trial, rng: &mut Rng, is_recorded: bool) -> Checked<World> {
    let mut config = Config::varied(rng, trial.flavour());
    make_room(rng, &mut config);
    if is_import(trial) {
        config.format.version = 2;
    }
    config = config.with_any_checksum(rng);
    config.format.inline_checksums &= is_import(trial);
    config.format.small_sectors = config.format.version > 1 && rng.u32(..3) == 0;
    let mut world = World::new(config, rng.u64(..));
    if is_import(trial) {
        begin_import(&mut world)?;
        world.recording = is_recorded.then(Vec::new);
    } else {
        begin_reshape(&mut world, is_recorded)?;
    }
    Ok(world)
}

pub(super) fn run(trial: &mut Trial) -> Checked {
    let mut rng = Rng::with_seed(trial.seed ^ 0x6d6f_7665);
    count(if is_import(*trial) { Count::Imports } else { Count::Reshapes });
    let mut world = begin(*trial, &mut rng, is_enumerated(*trial))?;
    if is_enumerated(*trial) {
        return enumerate_stretch(trial, world, rng);
    }
    live_through(&mut world)?;
    world.hazards = Hazards::NONE;
    let unreadable = world.scene.source.iter().flat_map(|it| (0..).zip(&it.blocks));
    let unreadable: Vec<u64> = unreadable.filter(|it| it.1.is_none()).map(|it| it.0).collect();
    world.finish_migration()?;
    let (failed, listed) = (world.verify()?, world.status().lost_ranges);
    for block in unreadable.into_iter().filter(|it| failed.contains(it)) {
        let is_listed =
            listed.iter().any(|it| (it.first_block..it.first_block + it.blocks).contains(&block));
        require!(
            is_listed,
            Report,
            "block {block} of the source was unreadable, and is not listed"
        );
    }
    world.heal()
}

/// Makes it an array that a reshape can fit in.
pub(super) fn make_room(rng: &mut Rng, config: &mut Config) {
    config.members = config.members.min(config.level.members().start() + 1);
    (config.lanes, config.rows) = (config.lanes.min(3), config.rows.max(16));
    config.shape = Some(any_shape(rng, config));
}

/// Like any tiny shape, but with long rings.
fn any_shape(rng: &mut Rng, config: &Config) -> Shape {
    let page_rows: u32 = 1 << rng.u32(..3);
    let band_pages = config.strip_blocks.div_ceil(page_rows);
    let fanout = rng.u32(2..5).max(band_pages);
    Shape {
        page_rows,
        fanout,
        ring_blocks: rng.u32(JOURNAL_BLOCKS..JOURNAL_BLOCKS + 30) / config.lanes,
        transactions: rng.u32(1..=2),
        transaction_rows: rng.u32(1..=3),
        zone_bands: rng.u32(1..=fanout / band_pages),
    }
}

pub(super) fn begin_import(world: &mut World) -> Checked {
    let (config, rng) = (&world.scene.config, &mut world.rng);
    let data = config.members - if config.level == Level::Raid6 { 2 } else { 1 };
    let room = config.rows * if config.level == Level::Raid1 { 1 } else { data.max(1) as u64 };
    let (count, zeros_in_four) = (rng.u64(room / 2..=room), rng.u32(..3));
    // The last keeps the source recognisable: its samples would otherwise all hold a bad block.
    let bad = (rng.bool() && count > 16).then(|| rng.u64(16..count));
    let mut blocks: Vec<_> = (0..count)
        .map(|block| match rng.u32(..4) < zeros_in_four {
            _ if Some(block) == bad => None,
            true => Some(Content::zeros()),
            false => Some(Content::noise(rng)),
        })
        .collect();
    let short = if rng.bool() { 0 } else { rng.usize(..8) * SECTOR };
    if let Some(Some(last)) = blocks.last_mut() {
        *last = last.edited(|bytes| bytes[BLOCK_SIZE - short..].fill(0));
    }
    world.import(Volume { blocks, bytes: count * BLOCK_SIZE as u64 - short as u64 });
    granted(world.create(false))
}

fn any_target(rng: &mut Rng, config: &Config) -> Config {
    let (level, fewest_more) = match (config.level, rng.u32(..4)) {
        (level, 0) => (level, 0),
        (Level::Raid5, 1) | (Level::Raid6, 1 | 2) => (config.level, 1),
        (Level::Raid5, _) => (Level::Raid6, 1),
        (Level::Raid6, _) => (Level::Raid5, 0),
        (_, 1) => (Level::Raid6, 0),
        _ => (Level::Raid5, 0),
    };
    let more =
        if level == config.level && fewest_more == 0 { 0 } else { fewest_more + rng.usize(..2) };
    let members = (config.members + more).max(*level.members().start());
    let mut target = Config { level, members, strip_blocks: 1 << rng.u32(..3), ..config.clone() };
    reshape_any(rng, &mut target);
    target
}

/// Gives a target a new shape and checksum.
fn reshape_any(rng: &mut Rng, target: &mut Config) {
    target.format = Format { version: 2, checksum: Checksum::Crc32c, ..target.format };
    target.shape = Some(any_shape(rng, target));
    if rng.u32(..3) == 0 {
        target.use_long_checksum(rng);
    }
}

fn begin_reshape(world: &mut World, is_recorded: bool) -> Checked {
    granted(world.create(false))?;
    // Full, or with stretches that were never written.
    match world.rng.u32(..3) {
        0 => (0..4).try_for_each(|_| world.submit_any(0))?,
        _ => world.fill()?,
    }
    // Idle seconds put deltas in the logs.
    world.traffic(6)?;
    world.run_for(3_000_000)?;
    order_reshape(world, is_recorded)
}

/// Of an array that is whole. Its drives grow until a new layout fits.
pub(super) fn order_reshape(world: &mut World, is_recorded: bool) -> Checked {
    let (level, members) = (world.status().raid_level, world.scene.trusted().count());
    let mut target = any_target(
        &mut world.rng,
        &Config { level, members, ..Config::clone(&world.scene.config) },
    );
    let added: Vec<_> = (members..target.members).map(|_| world.fresh_drive()).collect();
    for _ in 0..40 {
        world.drain()?;
        let before: Vec<_> =
            world.scene.drives.iter().map(|it| it.disk.name_after(|_| true)).collect();
        let is_busy = is_recorded || world.rng.bool();
        world.recording = is_recorded.then(Vec::new);
        world.traffic(if is_busy { 2 } else { 0 })?;
        let Err(refusal) = world.reshape(target.clone(), &added)? else { return Ok(()) };
        require!(
            refusal.kind == RefusalKind::Invalid,
            Availability,
            "a reshape is refused: {refusal}"
        );
        let is_same =
            |&drive: &usize| world.scene.drives[drive].disk.name_after(|_| true) == before[drive];
        require!(
            added.iter().all(is_same),
            Members,
            "a reshape that was refused wrote to a new drive"
        );
        trace!("refused: {refusal}");
        count(Count::RefusedReshapes);
        world.recording = None;
        for drive in 0..world.scene.drives.len() {
            let blocks = world.scene.drives[drive].disk.blocks;
            granted(world.resize(drive, blocks + blocks / 12))?;
        }
        reshape_any(&mut world.rng, &mut target);
    }
    Err(violation!(Availability, "no reshape to {target} ever fits"))
}

fn enumerate_stretch(trial: &mut Trial, mut world: World, mut rng: Rng) -> Checked {
    let begun = world.recording.as_ref().map_or(0, Vec::len);
    while world.is_migrating() {
        if world.rng.u32(..3) == 0 {
            spoil(&mut world)?;
        }
        world.submit_any(2)?;
        let steps = world.rng.u32(..300);
        world.run_steps(steps)?;
        world.run_for(100)?;
    }
    world.drain()?;
    world.mark_crash_point();
    let points = world.recording.take().expect("it was turned on");
    let around = match rng.u32(..4) {
        0 => rng.usize(..=begun),
        1 => points.len().saturating_sub(rng.usize(..10 * STRETCH)),
        _ => rng.usize(..points.len()),
    };
    let first = around.min(points.len().saturating_sub(STRETCH));
    enumerate::crash_states(trial, &points[first..points.len().min(first + STRETCH)], rng)
}

fn live_through(world: &mut World) -> Checked {
    let mut rate = |most: u32| if world.rng.bool() { world.rng.u32(..=most) } else { 0 };
    let (queue_full, aborted, silent, failed) = (rate(200), rate(20), rate(5), rate(1));
    world.hazards = Hazards { queue_full, aborted, silent, failed, ..Hazards::NONE };
    let mut events: Vec<Event> = Vec::new();
    for &(weight, event) in EVENT_WEIGHTS.iter().filter(|_| world.rng.u32(..4) != 0) {
        events.extend(std::iter::repeat_n(event, weight as usize));
    }
    let (reads_in_ten, pace) = (world.rng.u32(..7), world.rng.u32(4..10));
    for _ in 0..EVENTS {
        if !world.is_migrating() {
            break;
        }
        match world.rng.choice(&events).filter(|_| world.rng.u32(..4) == 0) {
            Some(event) if world.phase() == Some(Phase::Serving) => event(world)?,
            _ if world.rng.u32(..4) == 0 => submit_at_mark(world)?,
            _ => world.submit_any(reads_in_ten)?,
        }
        let most = 1 << world.rng.u32(..pace);
        let steps = world.rng.u32(..most);
        world.run_steps(steps)?;
        // A mover that rests for the hosts' sake needs time to pass.
        if !world.step()? {
            world.scene.now += 20_000;
        }
    }
    Ok(())
}

/// A request for blocks that are about to move, whichever way they go.
pub(super) fn submit_at_mark(world: &mut World) -> Checked {
    let status = world.status();
    let Some(progress) = status.reshape.or(status.import) else { return Ok(()) };
    let ahead = (progress.done + world.rng.u64(..12)).min(progress.total - 1);
    let block = if world.rng.bool() { ahead } else { progress.total - 1 - ahead };
    let kind = [RequestKind::Read, RequestKind::Write, RequestKind::Write, RequestKind::Unmap]
        [world.rng.usize(..4)];
    world.submit(kind, block, 1).map(drop)
}

/// Harms any block of a member, since what lies where keeps changing.
pub(super) fn spoil(world: &mut World) -> Checked {
    let Some(drive) = world.rng.choice(world.scene.trusted().collect::<Vec<_>>()) else {
        return Ok(());
    };
    let blocks = world.scene.drives[drive].disk.blocks;
    for _ in 0..world.rng.u32(1..8) {
        let block = world.rng.u64(2..blocks - 2);
        if world.affords(&[Harm::Block(drive, block)]) {
            match world.rng.u32(..4) {
                0 => world.make_unreadable(drive, block),
                1 => world.misdirect_reads(drive, block),
                _ => world.rot(drive, block),
            }
        }
    }
    Ok(())
}

fn break_member(world: &mut World) -> Checked {
    if let Some(drive) = world.expendable_drive() {
        let link = [Link::Gone, Link::Gone, Link::Dead][world.rng.usize(..3)];
        world.break_link(drive, link);
    }
    Ok(())
}

fn bring_member(world: &mut World) -> Checked {
    let out = (0..world.scene.drives.len()).filter(|&it| world.scene.drives[it].link == Link::Gone);
    let Some(drive) = world.rng.choice(out.collect::<Vec<_>>()) else { return Ok(()) };
    world.replug(drive);
    world.bring_back(drive)?;
    if world.rng.bool() { world.await_rebuild() } else { Ok(()) }
}

fn reconnect(world: &mut World) -> Checked {
    if let Some(drive) = world.rng.choice(world.scene.trusted().collect::<Vec<_>>()) {
        world.reconnect(drive);
    }
    Ok(())
}

fn crash(world: &mut World) -> Checked {
    let (is_cut, activity) = (world.rng.u32(..4) != 0, world.scene.activity);
    if is_cut {
        world.cut_power()
    } else {
        world.crash()
    }
    if let Some(drive) = world.expendable_drive().filter(|_| world.rng.u32(..4) == 0) {
        world.scene.lose(drive);
    }
    if world.rng.u32(..8) == 0 {
        world.verify_read_only()?;
    }
    world.start()?;
    // The mover must not always find every block just read, and repaired.
    if world.rng.bool() {
        world.verify()?;
        count_crash_state(
            world,
            if is_cut { Count::SeededCut } else { Count::SeededCrash },
            activity,
        );
    }
    Ok(())
}

fn restart(world: &mut World) -> Checked {
    world.stop()?;
    world.start().map(drop)
}

/// The mark moves by no more than a step that was under way, which a slow member may hold up.
pub(super) fn pause(world: &mut World) -> Checked {
    let progress = |world: &World| {
        let status = world.status();
        status.reshape.or(status.import).map(|it| it.done)
    };
    if world.order(Order::PauseMigration(true))?.is_err() {
        return Ok(());
    }
    let mut marks = vec![progress(world)];
    for requests in [0, 3, 1] {
        world.traffic(requests)?;
        world.run_for(3_000_000)?;
        marks.push(progress(world));
    }
    // The end of the last step, and the end of the migration, may be seen apart.
    marks.dedup();
    let steps = marks.iter().skip(1).flatten().count();
    require!(steps <= 1, Report, "it moves while it is paused: {marks:?}");
    world.order(Order::PauseMigration(false)).map(drop)
}

/// Whether the source is needed, and will be for some steps yet.
fn needs_source(world: &World) -> bool {
    world.status().import.is_some_and(|it| it.done + 40 < it.total && !it.paused)
}

/// The array must fail, and lose nothing.
pub(super) fn lose_source(world: &mut World) -> Checked {
    if !needs_source(world) {
        return Ok(());
    }
    trace!("== the source fails every command");
    world.break_source();
    world.run_until("the source to be missed", |world| {
        world.phase() != Some(Phase::Serving) || !world.is_migrating()
    })?;
    world.stop()?;
    world.is_source_out = false;
    world.start().map(drop)
}

/// A start must be refused, both with no source and with another.
pub(super) fn offer_another_source(world: &mut World) -> Checked {
    world.stop()?;
    let how = world.careful_assembly();
    let import = world.survey(&how).and_then(|survey| survey.status.import);
    if let Some(own) =
        world.scene.source.clone().filter(|_| import.is_some_and(|it| it.done < it.total))
    {
        let mut other = Volume::clone(&own);
        other.blocks[0] = other.blocks[0].as_ref().map(|it| it.edited(|bytes| bytes[0] ^= 1));
        for source in [None, Some(Rc::new(other))] {
            let (scene, options) = (world.scene.clone(), world.scene.config.options.clone());
            world.scene.source = source;
            require!(
                world.assemble(&how, &options)?.is_err(),
                WrongData,
                "it starts without its source"
            );
            world.scene = scene;
        }
    }
    world.start().map(drop)
}
