//! Long histories: traffic, faults, crashes and an operator, all at random.
//!
//! Each history leaves out some kinds of event altogether, so that the others pile up. Most keep
//! within the fault budget, some go past it in rows, and some in metadata too. One in four may begin
//! with an import, and is reshaped as it goes. Those keep within it.

use std::rc::Rc;

use csraid_engine::{ArrayState, Assembly, OnSlowMember, Op, Order, Role, ScrubAction};
use fastrand::Rng;

use super::tally::count_crash_state;
use super::{Trial, granted, migration, timing};
use crate::check::budget::{DamageLevel, Harm};
use crate::check::layout::Region;
use crate::config::{Config, any_cache};
use crate::report::{Checked, Count, count, require, trace};
use crate::world::{Hazards, Leniency, Link, Phase, Shortage, World, lifecycle};

const EVENTS: u32 = 400;

type Event = fn(&mut World) -> Checked;

/// Each event, with how often it comes.
const EVENT_WEIGHTS: &[(u32, Event)] = &[
    (6, scribble),
    (3, idle),
    (4, churn),
    (3, discard),
    (3, |world| world.verify().map(drop)),
    (12, spoil_data),
    (10, spoil_metadata),
    (3, spoil_log),
    (4, break_member),
    (6, bring_member),
    (4, reconnect_member),
    (2, replace_member),
    (2, remove_member),
    (2, add_member),
    (3, scrub),
    (1, grow),
    (8, crash),
    (3, restart),
    (1, upgrade),
    (1, |world| world.rename().map(drop)),
    (6, reserve),
    (1, outage),
    (2, run_out_of_space),
    (1, heal),
    (1, timing::slow_member),
    (1, timing::recover_speed),
    (2, timing::hang_a_read),
    (2, timing::step_clock),
    (1, timing::retune),
];

/// And those of a history that moves its blocks.
const MOVE_WEIGHTS: &[(u32, Event)] = &[
    (4, reshape),
    (10, migration::submit_at_mark),
    (2, migration::pause),
    (1, migration::lose_source),
    (1, migration::offer_another_source),
];

pub(super) fn run(trial: Trial) -> Checked {
    let mut rng = Rng::with_seed(!trial.seed);
    let mut config = Config::varied(&mut rng, trial.flavour());
    let life_size = rng.u32(..50) == 0;
    let moves = !life_size && trial.seed / 8 % 4 == 3;
    if life_size {
        config = config.life_size(&mut rng);
    } else if moves {
        migration::make_room(&mut rng, &mut config);
    }
    if rng.u32(..3) == 0 {
        config.options.on_slow_member = OnSlowMember::SetAside;
    }
    config.aligned = rng.u32(..6) == 0 && !moves;
    config.format.small_sectors = config.format.version > 1 && rng.u32(..5) == 0;
    let config = config.with_any_checksum(&mut Rng::with_seed(trial.seed));
    let imports = moves && config.format.version > 1 && rng.bool();
    let mut world = World::new(config, rng.u64(..));
    if imports {
        migration::begin_import(&mut world)?
    } else {
        granted(world.create(false))?
    }
    let mut rate = |most: u32| if rng.bool() { rng.u32(..=most) } else { 0 };
    let (queue_full, aborted, silent, failed) = (rate(200), rate(20), rate(30), rate(3));
    let reaches = [DamageLevel::RowsPast, DamageLevel::RowsPast, DamageLevel::MetadataPast];
    let reach =
        reaches.get(rng.usize(..8)).filter(|_| !moves).map_or(DamageLevel::Within, |it| *it);
    world.hazards = Hazards { queue_full, aborted, silent, failed, reach };
    trace!("{:?}", world.hazards);
    let mut events: Vec<Event> = Vec::new();
    for &(weight, event) in EVENT_WEIGHTS.iter().filter(|_| rng.u32(..4) != 0) {
        events.extend(std::iter::repeat_n(event, weight as usize));
    }
    for &(weight, event) in MOVE_WEIGHTS.iter().filter(|_| moves) {
        events.extend(std::iter::repeat_n(event, weight as usize));
    }
    let reads_in_ten = rng.u32(..7);
    if rng.u32(..4) != 0 && !imports {
        world
            .fill()
            .or_else(|violation| if world.scene.wrecked { Ok(()) } else { Err(violation) })?;
    }
    for _ in 0..if life_size { EVENTS / 4 } else { EVENTS } {
        match rng.choice(&events).filter(|_| rng.u32(..3) == 0) {
            Some(event) => event(&mut world)?,
            None => world.submit_any(reads_in_ten)?,
        }
        world.await_reopening()?;
        // Only with its metadata wrecked can the array fail, or refuse to start.
        if world.phase().is_some_and(|phase| phase != Phase::Serving) {
            world.await_stop()?;
            world.start()?;
        }
        if world.phase().is_none() {
            return Ok(());
        }
        let most = 1 << rng.u32(..9);
        world.run_steps(rng.u32(..most))?;
    }
    world.verify()?;
    if world.scene.wrecked { world.stop() } else { world.heal() }
}

/// The budget in a reshape is for whole members, so it begins with sound ones.
fn reshape(world: &mut World) -> Checked {
    let format = world.scene.config.format;
    if world.is_migrating() || format.inline_checksums || !may_add_drive(world) {
        return Ok(());
    }
    let hazards = std::mem::replace(&mut world.hazards, Hazards::NONE);
    heal(world)?;
    world.await_rebuild()?;
    // A mirror may still lack a copy beyond those that it began with.
    if world.status().state == ArrayState::Online {
        migration::order_reshape(world, false)?;
        count(Count::ReshapesInLong);
    }
    world.hazards = hazards;
    Ok(())
}

fn scribble(world: &mut World) -> Checked {
    world.submit_any(3)?;
    let steps = world.rng.u32(..30);
    world.run_steps(steps)?;
    world.scribble();
    Ok(())
}

fn idle(world: &mut World) -> Checked {
    let micros = [1_000, 3_000_000, 40_000_000][world.rng.usize(..3)];
    world.run_for(micros)
}

/// A few small checkpoints, each of which takes a block of some log.
fn churn(world: &mut World) -> Checked {
    for _ in 0..world.rng.u32(1..5) {
        if world.phase() == Some(Phase::Serving) {
            world.submit_any(0)?;
            world.run_for(3_000_000)?;
        }
    }
    Ok(())
}

fn discard(world: &mut World) -> Checked {
    world.submit_wide_discard()?;
    let requests = world.rng.u32(..4);
    world.traffic(requests)
}

/// Most of a history that begins in version 1 should stay there.
fn upgrade(world: &mut World) -> Checked {
    if world.rng.bool() { world.upgrade().map(drop) } else { Ok(()) }
}

fn reserve(world: &mut World) -> Checked {
    if world.scene.layout().keeps_reservations() {
        (0..world.rng.u32(..4)).for_each(|_| world.corrupt_random_block(Region::Reservations));
        let _refused = world.reserve()?;
        (0..world.rng.u32(..4)).for_each(|_| world.corrupt_random_block(Region::Reservations));
    }
    Ok(())
}

fn spoil_log(world: &mut World) -> Checked {
    if world.scene.reshaping.is_some() {
        return migration::spoil(world);
    }
    (0..world.rng.u32(1..4)).for_each(|_| world.corrupt_live_log());
    Ok(())
}

fn spoil_data(world: &mut World) -> Checked {
    if world.scene.reshaping.is_some() {
        return migration::spoil(world);
    }
    (0..world.rng.u32(1..5)).for_each(|_| world.corrupt_random_block(Region::Data));
    Ok(())
}

fn spoil_metadata(world: &mut World) -> Checked {
    if world.scene.reshaping.is_some() {
        return migration::spoil(world);
    }
    let region = Region::METADATA[world.rng.usize(..Region::METADATA.len())];
    (0..world.rng.u32(1..12)).for_each(|_| world.corrupt_random_block(region));
    Ok(())
}

fn any_break(rng: &mut Rng) -> Link {
    [Link::Gone, Link::Gone, Link::Dead, Link::Hung][rng.usize(..4)]
}

/// Any drive may go: a member, a spare, or one that is being rebuilt.
fn break_member(world: &mut World) -> Checked {
    let drive = world.rng.usize(..world.scene.drives.len());
    if world.scene.drives[drive].link == Link::Up && world.affords(&[Harm::Drive(drive)]) {
        let link = any_break(&mut world.rng);
        world.break_link(drive, link);
        if world.rng.bool() {
            world.starve_control();
        }
    }
    Ok(())
}

/// At any moment, or just before a flush.
fn reconnect_member(world: &mut World) -> Checked {
    let drive = world.rng.usize(..world.scene.drives.len());
    if world.rng.bool() {
        world.reconnect(drive);
        return Ok(());
    }
    world.reconnecting = vec![(drive, world.rng.u32(..3)); world.rng.usize(1..3)];
    let traffic = world.traffic(4);
    world.reconnecting.clear();
    traffic
}

/// Drives are never deleted from a scene, so their number is capped.
fn may_add_drive(world: &World) -> bool {
    world.scene.drives.len() < world.scene.config.members + 6
}

fn bring_member(world: &mut World) -> Checked {
    let out =
        |&drive: &usize| !world.is_attached(drive) || world.scene.drives[drive].link != Link::Up;
    let out: Vec<_> = (0..world.scene.drives.len()).filter(out).collect();
    let Some(drive) = world.rng.choice(out) else { return Ok(()) };
    if world.scene.drives[drive].link != Link::Up {
        world.replug(drive);
    }
    world.bring_back(drive)
}

fn replace_member(world: &mut World) -> Checked {
    let old = world.rng.choice(world.scene.trusted().collect::<Vec<_>>());
    if let Some(old) = old.filter(|_| may_add_drive(world)) {
        let new = world.fresh_drive();
        let _refused = world.replace(old, new)?;
    }
    Ok(())
}

fn remove_member(world: &mut World) -> Checked {
    let drive = world.rng.usize(..world.scene.drives.len());
    if world.affords(&[Harm::Drive(drive)]) {
        let _refused = world.remove(drive)?;
    }
    Ok(())
}

fn add_member(world: &mut World) -> Checked {
    if may_add_drive(world) {
        let role = [Role::Auto, Role::Spare, Role::Replica][world.rng.usize(..3)];
        let drive = world.fresh_drive();
        let _refused = world.add(drive, role, false)?;
    }
    Ok(())
}

fn scrub(world: &mut World) -> Checked {
    let actions = [ScrubAction::Pause, ScrubAction::Cancel];
    let action = actions.get(world.rng.usize(..6)).copied().unwrap_or(ScrubAction::Start);
    world.order(Order::Scrub(action)).map(drop)
}

fn flawed_outside_rows(world: &World) -> bool {
    let scene = &world.scene;
    (0..scene.drives.len()).any(|drive| {
        scene.drives[drive].disk.flawed().any(|block| scene.region(drive, block) != Region::Data)
    })
}

fn grow(world: &mut World) -> Checked {
    let (config, layout) = (world.scene.config.clone(), world.scene.layout().clone());
    if world.scene.has_moved {
        return Ok(());
    }
    let rows = world.scene.blocks / u64::from(layout.data_columns);
    // Growing moves the superblocks at the end, so those at the front must be sound meanwhile.
    if config.shape.is_none() || rows >= 2 * config.rows || flawed_outside_rows(world) {
        return Ok(());
    }
    let blocks = config.member_blocks(rows + layout.strip * world.rng.u64(1..4));
    let hazards = std::mem::replace(&mut world.hazards, Hazards::NONE);
    for drive in 0..world.scene.drives.len() {
        if world.scene.drives[drive].disk.blocks < blocks {
            let _refused = world.resize(drive, blocks)?;
        }
    }
    world.hazards = hazards;
    world.order(Order::Grow).map(drop)
}

/// What may happen to the drives and the settings while the machine is down.
fn downtime(world: &mut World) -> Checked {
    if world.rng.u32(..8) == 0 {
        timing::step_clock(world)?;
    }
    if world.rng.u32(..8) == 0 {
        let cache = any_cache(&mut world.rng);
        trace!("== the cache is now {cache} blocks");
        Rc::make_mut(&mut world.scene.config).options.checksum_cache_blocks = cache;
    }
    for drive in 0..world.scene.drives.len() {
        if world.scene.drives[drive].link != Link::Up && world.rng.u32(..3) == 0 {
            world.replug(drive);
        }
    }
    while let Some(drive) = world.expendable_drive().filter(|_| world.rng.u32(..4) == 0) {
        world.scene.lose(drive);
    }
    if world.hazards.silent > 0 && world.rng.bool() {
        spoil_metadata(world)?;
        spoil_log(world)?;
        spoil_data(world)?;
    }
    Ok(())
}

fn crash(world: &mut World) -> Checked {
    let activity = world.scene.activity;
    let mut kind = if world.rng.u32(..3) == 0 { Count::SeededCrash } else { Count::SeededCut };
    if kind == Count::SeededCrash {
        world.crash()
    } else {
        world.cut_power()
    }
    downtime(world)?;
    let config = world.scene.config.clone();
    while world.rng.u32(..4) == 0
        && world.begin_start(&world.careful_assembly(), &config.options).is_ok()
    {
        let patience = 1 << world.rng.u32(5..11);
        world.run_until("a moment to cut", |world| {
            world.phase() != Some(Phase::Starting) || world.rng.u32(..patience) == 0
        })?;
        if world.phase() != Some(Phase::Starting) {
            let outcome = world.finish_start()?;
            lifecycle::check_start(world, outcome)?;
        } else {
            kind = Count::CutRecovery;
        }
        world.cut_power();
        downtime(world)?;
    }
    if world.rng.u32(..8) == 0 {
        let hazards = std::mem::replace(&mut world.hazards, Hazards::NONE);
        world.verify_read_only()?;
        world.hazards = hazards;
    }
    // Left unread, blocks in flight go into the next crash undecided.
    if world.start()? && world.rng.u32(..4) != 0 {
        world.verify()?;
        count_crash_state(world, kind, activity);
    }
    Ok(())
}

fn restart(world: &mut World) -> Checked {
    world.stop()?;
    world.cut_power();
    downtime(world)?;
    if world.rng.bool() {
        // A start that runs out of memory must leave the members fit for the next.
        let config = world.scene.config.clone();
        world.memory.limit(Some(world.rng.usize(..1 << 20)));
        let outcome = world.assemble(&world.careful_assembly(), &config.options)?;
        world.memory.limit(None);
        if outcome.is_ok() {
            return Ok(());
        }
        count(Count::NoMemory);
    }
    world.start().map(drop)
}

/// More members go than parity covers, moments apart. Any request may fail meanwhile. Whichever
/// come back first, no stale data is served; and with all back, the array starts with nothing lost.
fn outage(world: &mut World) -> Checked {
    let settled =
        world.scene.drives.iter().all(|drive| !drive.fault_unnoticed && drive.replaces.is_none());
    if !settled || world.scene.wrecked || flawed_outside_rows(world) {
        return Ok(());
    }
    trace!("== an outage");
    count(Count::Outage);
    let hazards = std::mem::replace(&mut world.hazards, Hazards::NONE);
    let mut victims: Vec<_> = world.scene.trusted().collect();
    let fewest = victims.len() + 1 - world.scene.layout().data_columns as usize;
    world.rng.shuffle(&mut victims);
    victims.truncate(world.rng.usize(fewest..=victims.len()));
    for &drive in &victims {
        match world.rng.u32(..8) {
            0 => world.failing.push((drive, Op::Write)),
            1 => world.failing.push((drive, Op::Flush)),
            2 => {
                world.refusing = Some((
                    drive,
                    [Region::Data, Region::Payload, Region::Ring][world.rng.usize(..3)],
                ))
            }
            _ => {
                let link = any_break(&mut world.rng);
                world.break_link(drive, link);
            }
        }
        let requests = world.rng.u32(..4);
        world.traffic(requests)?;
    }
    match world.rng.u32(..3) {
        0 => world.cut_power(),
        _ => {
            world.verify()?;
            world.stop()?;
        }
    }
    (world.failing, world.refusing) = (Vec::new(), None);
    let config = world.scene.config.clone();
    victims.retain(|&drive| world.scene.drives[drive].link != Link::Up);
    while let Some(drive) = victims.pop() {
        world.replug(drive);
        if !victims.is_empty() && world.rng.bool() {
            world.leniency = Leniency::Errors;
            if world.assemble(&Assembly::default(), &config.options)?.is_ok() {
                world.verify()?;
                world.traffic(2)?;
                world.cut_power();
            } else {
                count(Count::RefusedStarts);
            }
            world.leniency = Leniency::None;
        }
    }
    // One that had left just before may not be on record as gone, and is then waited for too.
    if world.survey(&Assembly::default()).is_some_and(|survey| survey.verdict.is_err()) {
        for drive in 0..world.scene.drives.len() {
            if world.scene.drives[drive].link != Link::Up {
                world.replug(drive);
            }
        }
    }
    require!(world.start()?, Availability, "it does not start after an outage");
    world.verify()?;
    world.hazards = hazards;
    Ok(())
}

/// The pool below the drives fills, under traffic. Then there is room again, or first a crash.
fn run_out_of_space(world: &mut World) -> Checked {
    let (room, copied_in_eight) = (world.rng.u64(..30), [0, 1, 1, 4, 8][world.rng.usize(..5)]);
    let only = world.rng.bool().then_some(Region::Data);
    world.shortage = Some(Shortage { room, copied_in_eight, only });
    trace!("== {:?}", world.shortage);
    for _ in 0..world.rng.u32(1..5) {
        if world.phase() == Some(Phase::Serving) {
            let (requests, pause) = (world.rng.u32(1..6), world.rng.u64(..300_000));
            world.traffic(requests)?;
            world.run_for(pause)?;
        }
    }
    if world.rng.u32(..3) != 0 {
        return world.make_room();
    }
    world.shortage = None;
    crash(world)
}

fn heal(world: &mut World) -> Checked {
    if world.scene.wrecked {
        return Ok(());
    }
    world.heal()?;
    world.start().map(drop)
}
