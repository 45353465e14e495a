//! Runs a short history, then recovers from every state in which a crash could have left it:
//! every crash point, every set of members that may be lost, every subset of the unflushed blocks.
//!
//! An image that several crash points share is checked once, at the latest of them, where the
//! most writes had been acknowledged. So the states that are counted are distinct.

use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{BLOCK_SIZE, Contents, DeviceId, RequestKind};
use fastrand::Rng;

use super::tally::count_crash_state;
use super::{PASS, Trial};
use crate::check::budget::{DamageLevel, Harm};
use crate::check::layout::{Layout, Region};
use crate::config::Config;
use crate::media::RecycledMemory;
use crate::report::{Checked, Count, count, require, set_tracing, trace, tracing, violation};
use crate::world::{Link, Scene, World};

/// With more unflushed blocks than this, subsets are sampled. Two passes in four go deeper.
const MOST_BLOCKS: [usize; 2] = [7, 10];
const SAMPLES: usize = 24;
const TORN_SAMPLES: usize = 6;

/// What the power cut does to the unflushed blocks of the drives that survive it.
#[derive(Clone, Copy, Debug)]
enum Cut {
    /// These land whole, numbered across the drives, and the others not at all.
    Subset(u128),
    Torn,
    /// Only the process dies.
    None,
}

struct Enumeration<'a> {
    trial: &'a mut Trial,
    /// The one state to check, on a replay.
    only: Option<u64>,
    states: u64,
    most_blocks: usize,
    seen: HashSet<u64>,
    rng: Rng,
    memory: Arc<RecycledMemory>,
}

pub(super) fn run(trial: &mut Trial) -> Checked {
    let story = trial.story();
    let mut rng = Rng::with_seed(trial.seed);
    trace!("== story: {}", story.name);
    let mut world = World::new(Config::smallest(&mut rng, trial.flavour()), rng.u64(..));
    (story.run)(&mut world)?;
    if world.phase().is_some() {
        world.drain()?;
    }
    world.mark_crash_point();
    let points = world.recording.take().expect("every story turns the recorder on");
    crash_states(trial, &points, rng)
}

/// Checks every state that these consecutive crash points can leave, or the one that `trial` names.
pub(super) fn crash_states(trial: &mut Trial, points: &[Scene], rng: Rng) -> Checked {
    let (seed, only) = (trial.seed, trial.state.take());
    let mut enumeration = Enumeration {
        trial,
        only,
        states: 0,
        most_blocks: MOST_BLOCKS[(seed / (2 * PASS) % 2) as usize],
        seen: HashSet::new(),
        rng,
        memory: Arc::default(),
    };
    for (number, point) in points.iter().enumerate().rev() {
        enumeration.point(number, point)?;
    }
    Ok(())
}

/// Every set of drives that the array can lose, the empty one first.
fn losable_sets(point: &Scene) -> Vec<Vec<usize>> {
    let mut sets = vec![Vec::new()];
    for drive in point.plugged().filter(|_| point.array.is_some()) {
        for at in 0..sets.len() {
            let set = [&sets[at][..], &[drive]].concat();
            let harms: Vec<_> = set.iter().map(|&drive| Harm::Drive(drive)).collect();
            if point.damage_level(&harms) == DamageLevel::Within {
                sets.push(set);
            }
        }
    }
    sets
}

impl Enumeration<'_> {
    fn point(&mut self, number: usize, point: &Scene) -> Checked {
        let mut starts = vec![point.clone()];
        // A member that had dropped out may be there again after the reboot.
        if point.plugged().count() < point.drives.len() {
            let mut returned = point.clone();
            returned.drives.iter_mut().for_each(|drive| drive.link = Link::Up);
            starts.push(returned);
        }
        for lost in losable_sets(point) {
            for start in &starts {
                let mut scene = start.clone();
                lost.iter().for_each(|&drive| scene.drives[drive].link = Link::Gone);
                self.survivors(number, &scene, &lost)?;
            }
        }
        Ok(())
    }

    fn survivors(&mut self, point: usize, scene: &Scene, lost: &[usize]) -> Checked {
        let unflushed: usize =
            scene.plugged().map(|drive| scene.drives[drive].disk.unflushed()).sum();
        let (subsets, kind): (Vec<u128>, _) = if unflushed <= self.most_blocks {
            ((0..1 << unflushed).collect(), Count::Enumerated)
        } else {
            let rng = &mut self.rng;
            let sample = |i| match i % 3 {
                0 => rng.u128(..),
                1 => rng.u128(..) & rng.u128(..),
                _ => rng.u128(..) | rng.u128(..),
            };
            ([0, u128::MAX].into_iter().chain((0..SAMPLES).map(sample)).collect(), Count::Sampled)
        };
        count(if kind == Count::Enumerated { Count::WholePoints } else { Count::SampledPoints });
        for subset in subsets {
            if self.seen.insert(image_name(scene, subset)) {
                self.state(point, scene, lost, Cut::Subset(subset), kind)?;
            }
        }
        if unflushed > 0 {
            self.state(point, scene, lost, Cut::None, Count::ProcessCrash)?;
        }
        if unflushed > 0 && scene.config.sector < BLOCK_SIZE {
            // Torn metadata is just bad metadata, but torn data is what recovery has to think about.
            let data = scene.array.is_some()
                && scene.plugged().any(|drive| {
                    scene.drives[drive]
                        .disk
                        .unflushed_blocks()
                        .any(|block| scene.region(drive, block) == Region::Data)
                });
            for _ in 0..if data { TORN_SAMPLES } else { 1 } {
                self.state(point, scene, lost, Cut::Torn, Count::Torn)?;
            }
        }
        Ok(())
    }

    fn state(
        &mut self,
        point: usize,
        scene: &Scene,
        lost: &[usize],
        cut: Cut,
        kind: Count,
    ) -> Checked {
        let (number, seed) = (self.states, self.rng.u64(..));
        self.states += 1;
        if self.only.map_or(seed % self.trial.stride != 0, |only| only != number) {
            return Ok(());
        }
        self.trial.state = Some(number);
        // A trace of every state of a history would be of no use to anybody.
        let traced = tracing();
        set_tracing(traced && self.only.is_some());
        trace!("== state {number}: crash point {point}, {cut:?}");
        let mut world = World::resume(scene.clone(), seed, self.memory.clone());
        apply(&mut world, cut);
        lost.iter().for_each(|&drive| world.scene.lose(drive));
        world.in_order = world.rng.u32(..8) != 0;
        match world.scene.array {
            Some(_) => recover(&mut world, kind)?,
            None => create_again(&mut world)?,
        }
        set_tracing(traced);
        self.trial.state = None;
        Ok(())
    }
}

/// Each drive that survives, with the number of its first unflushed block.
fn numbered(scene: &Scene) -> impl Iterator<Item = (usize, usize)> {
    scene.plugged().scan(0, |next, drive| {
        Some((drive, std::mem::replace(next, *next + scene.drives[drive].disk.unflushed())))
    })
}

fn lands(subset: u128, block: usize) -> bool {
    subset >> (block % 128) & 1 == 1
}

fn image_name(scene: &Scene, subset: u128) -> u64 {
    numbered(scene).fold(0, |name, (drive, first)| {
        let own = scene.drives[drive].disk.name_after(|n| lands(subset, first + n));
        Rng::with_seed(name ^ own.wrapping_add(drive as u64)).u64(..)
    })
}

fn apply(world: &mut World, cut: Cut) {
    let drives: Vec<_> = numbered(&world.scene).collect();
    let unflushed: usize =
        drives.iter().map(|drive| world.scene.drives[drive.0].disk.unflushed()).sum();
    let (rng, surely_torn) = (&mut world.rng, world.scene.tick as usize % unflushed.max(1));
    for (drive, first) in drives {
        let disk = &mut world.scene.drives[drive].disk;
        let blocks: Vec<_> = disk.unflushed_blocks().filter(|_| tracing()).collect();
        if matches!(cut, Cut::None) {
            continue;
        }
        disk.cut(|n| {
            let sectors = match cut {
                Cut::Subset(subset) => u8::MAX * u8::from(lands(subset, first + n)),
                _ if first + n == surely_torn || rng.bool() => rng.u8(1..u8::MAX),
                _ => u8::MAX * u8::from(rng.bool()),
            };
            trace!("== d{drive} block {}: sectors {sectors:08b} land", blocks[n]);
            sectors
        });
    }
    world.scene.end_process();
}

/// Recovers and reads everything. Some states are then followed further.
fn recover(world: &mut World, kind: Count) -> Checked {
    if world.rng.u32(..32) == 0 {
        world.verify_read_only()?;
    }
    let (activity, watched) = (world.scene.activity, world.rng.u32(..32) == 0);
    world.recording = watched.then(Vec::new);
    world.start()?;
    let points = world.recording.take().unwrap_or_default();
    let points = world.rng.choose_multiple(points, 3);
    world.verify()?;
    count_crash_state(world, kind, activity);

    if world.scene.layout().inline && !world.scene.is_in_motion() {
        // What was read by its entry must read the same without.
        world.stop()?;
        world.scene.check_members(false)?;
        world.start()?;
        world.verify()?;
    }
    match world.rng.u32(..64) {
        _ if kind == Count::ProcessCrash => cut_again(world)?,
        0..4 => cut_again(world)?,
        4..10 => {
            if world.scene.is_in_motion() {
                world.finish_migration()?;
                world.verify()?;
            }
            world.stop()?;
            world.scene.check_members(false)?;
        }
        12 => world.heal()?,
        _ => {}
    }
    for point in points {
        trace!("== a cut during that recovery");
        let mut world = World::resume(point, world.rng.u64(..), Arc::clone(&world.memory));
        world.scene.end_process();
        world.in_order = true;
        if world.scene.plugged().count() < world.scene.drives.len() && world.rng.u32(..3) == 0 {
            swap_members(&mut world)?;
        } else {
            reboot(&mut world, Count::CutRecovery)?;
        }
    }
    Ok(())
}

/// The members that a cut recovery did without come back, and another goes. That is past the
/// budget, so the array may refuse; but if it starts unasked, it must be right.
fn swap_members(world: &mut World) -> Checked {
    world.cut_power();
    let Some(victim) = world.rng.choice(world.scene.trusted().collect::<Vec<_>>()) else {
        return Ok(());
    };
    if world.scene.layout().is_mirror() && world.scene.trusted().count() == 1 {
        return Ok(());
    }
    world.scene.drives.iter_mut().for_each(|drive| drive.link = Link::Up);
    world.scene.lose(victim);
    let (config, activity) = (world.scene.config.clone(), world.scene.activity);
    if world.assemble(&Default::default(), &config.options)?.is_err() {
        count(Count::RefusedStarts);
        return Ok(());
    }
    world.verify()?;
    count_crash_state(world, Count::CutRecovery, activity);
    Ok(())
}

/// What has been read after a recovery must stay, whatever is lost next.
fn cut_again(world: &mut World) -> Checked {
    if world.rng.bool() {
        world.in_order = false;
        world.traffic(2)?;
        world.in_order = true;
    }
    reboot(world, Count::CutAgain)
}

fn reboot(world: &mut World, kind: Count) -> Checked {
    world.cut_power();
    while let Some(drive) = world.expendable_drive().filter(|_| world.rng.u32(..4) != 0) {
        world.scene.lose(drive);
    }
    let activity = world.scene.activity;
    world.start()?;
    world.verify()?;
    count_crash_state(world, kind, activity);
    Ok(())
}

/// After a cut creation the same command must work, with no `force`: it formats drives that are
/// all blank, and starts an array that is there.
fn create_again(world: &mut World) -> Checked {
    let found = world.scene.plugged().find_map(|drive| {
        match world.scene.candidate(drive, DeviceId(0)).contents {
            Contents::Member(label) => Some((label.array_uuid(), drive)),
            _ => None,
        }
    });
    let outcome = match found {
        None => world.create(false)?,
        Some((array, drive)) => {
            let layout = Layout::read(&world.scene.drives[drive].disk, array);
            let layout = layout.ok_or_else(|| violation!(Members, "d{drive} has no superblock"))?;
            world.scene.array = Some((array, Rc::new(layout)));
            let options = world.scene.config.options.clone();
            if world.rng.u32(..4) == 0 && world.begin_start(&Default::default(), &options).is_ok() {
                world.in_order = false;
                let steps = world.rng.u32(..100);
                world.run_steps(steps)?;
                world.cut_power();
                world.scene.array = None;
                return create_again(world);
            }
            world.assemble(&Default::default(), &options)?
        }
    };
    outcome.map_err(|refusal| violation!(Availability, "after a cut creation: {refusal}"))?;
    let members = world.scene.trusted().count();
    require!(
        members == world.scene.config.members,
        Availability,
        "a cut creation leaves {members} members"
    );
    world.submit(RequestKind::Write, 0, 2)?;
    world.verify()?;
    count(Count::CutCreation);
    Ok(())
}
