//! Catch-up histories: a member leaves, or the power fails, at every point inside checkpoints.
//!
//! A history is run once to count its *points*: the steps at which a page, index block, log block or
//! root enters or leaves a drive's cache. Then it is run again up to each point and interrupted
//! there. The member stays away for a while, returns, and has its raw blocks checked.
//!
//! Nearly every write goes to a page of its own. So each page changes in exactly one checkpoint,
//! and no later write makes up for a catch-up that passed it over.

use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{Checksum, Level, Micros, RequestKind, Role, Shape};
use fastrand::Rng;

use super::{LEVELS, Trial, granted};
use crate::check::budget::Harm;
use crate::check::layout::{Node, Region};
use crate::check::raw;
use crate::config::Config;
use crate::media::{Disk, RecycledMemory};
use crate::report::{Checked, Count, count, require, set_tracing, trace, tracing};
use crate::world::{Link, Scene, World};

const PAGES: u64 = 32;
/// A lane that is idle for this long checkpoints, and then confirms that with a second root.
const IDLE: Micros = 5_000_000;

/// What is going on when the history is interrupted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Setting {
    Writes,
    /// The member is catching up after an earlier absence.
    OwnCatchUp,
    /// It has just done so.
    AfterCatchUp,
    /// The member is a new drive, and is being rebuilt.
    OwnRebuild,
    /// Another member is catching up, if the array can spare two.
    OtherCatchUp,
    OtherRebuild,
}

/// An odd number, so that each comes in both journal modes.
const SETTINGS: [Setting; 7] = [
    Setting::Writes,
    Setting::OwnCatchUp,
    Setting::OtherCatchUp,
    Setting::OwnRebuild,
    Setting::AfterCatchUp,
    Setting::OtherRebuild,
    Setting::Writes,
];

/// Which of a drive's unflushed blocks survive.
#[derive(Clone, Copy, Debug)]
enum Survivors {
    None,
    All,
    Roots,
    AllButRoots,
    Random,
}

struct Run {
    world: World,
    /// The member that leaves.
    member: usize,
    /// Pages that this run has yet to change.
    unchanged: Vec<u64>,
    /// Whether the array has all that it needs to copy only changed pages.
    incremental: bool,
    points: u64,
    interrupt_at: u64,
    /// How many checkpoint blocks each drive had in its cache at the last point.
    cached: Vec<usize>,
}

pub(super) fn run(trial: &mut Trial) -> Checked {
    let only = trial.state.take();
    let setting = SETTINGS[(trial.seed / LEVELS) as usize % SETTINGS.len()];
    let mut rng = Rng::with_seed(trial.seed.rotate_left(16));
    let stopped = prepare(config(&mut rng, trial), rng.u64(..))?;
    let (schedule, memory) = (rng.u64(..), Arc::default());
    let traced = tracing();
    set_tracing(traced && only.is_none());
    let points = Run::until(u64::MAX, setting, &stopped, schedule, &memory)?.points;
    for point in 0..=points {
        let seed = rng.u64(..);
        if only.map_or(!seed.is_multiple_of(trial.stride), |only| only != point) {
            continue;
        }
        trial.state = Some(point);
        set_tracing(traced && only.is_some());
        trace!("== {setting:?}, up to point {point} of {points}");
        let mut run = Run::until(point, setting, &stopped, schedule, &memory)?;
        run.world.rng = Rng::with_seed(seed);
        run.interrupt()?;
        run.stay_away()?;
        run.return_and_check(&stopped)?;
        count(Count::CheckpointPoints);
    }
    set_tracing(traced);
    trial.state = None;
    Ok(())
}

fn config(rng: &mut Rng, trial: &Trial) -> Config {
    let mut config = Config::varied(rng, trial.flavour());
    config.members = match config.level {
        Level::Raid5 | Level::Raid1 => rng.usize(3..=4),
        Level::Raid6 => rng.usize(4..=5),
        Level::Single => 1,
    };
    let page_rows = rng.u32(1..=2);
    (config.strip_blocks, config.rows) = (rng.u32(1..=2), PAGES * u64::from(page_rows));
    config.shape = config.shape.map(|shape| Shape {
        page_rows,
        fanout: rng.u32(2..=3),
        ring_blocks: 32,
        zone_bands: 1,
        ..shape
    });
    // A small cache puts checkpoints among the writes, and inside a rebuild.
    config.options.checksum_cache_blocks = config.lanes as usize * [4, 8, 16][rng.usize(..3)];
    config.depth = 8;
    if config.format.version > 1 && trial.seed % 5 == 4 {
        config.format.checksum = Checksum::ALL[1 + (trial.seed / 5 % 2) as usize];
    }
    config
}

/// A redundant array, mostly written and cleanly stopped.
fn prepare(config: Config, seed: u64) -> Checked<Scene> {
    let mut world = World::created(config, seed)?;
    world.in_order = true;
    if world.scene.config.members == 1 {
        let replica = world.fresh_drive();
        granted(world.add(replica, Role::Replica, false))?;
        world.await_rebuild()?;
    }
    for first in (0..world.span()).step_by(4) {
        if world.rng.u32(..4) != 0 {
            world.submit(RequestKind::Write, first, 4.min(world.span() - first))?;
            world.drain()?;
        }
    }
    world.stop()?;
    Ok(world.scene)
}

impl Run {
    /// Runs the history up to a point, or to its end. The same `schedule` takes the same steps.
    fn until(
        point: u64,
        setting: Setting,
        stopped: &Scene,
        schedule: u64,
        memory: &Arc<RecycledMemory>,
    ) -> Checked<Self> {
        let mut world = World::resume(stopped.clone(), schedule, memory.clone());
        world.in_order = true;
        world.start()?;
        let mut unchanged: Vec<_> = (0..PAGES).collect();
        world.rng.shuffle(&mut unchanged);
        let member = world.expendable_drive().expect("it has redundancy");
        let mut run = Self {
            world,
            member,
            unchanged,
            incremental: true,
            points: 0,
            interrupt_at: point,
            cached: Vec::new(),
        };
        run.set_up(setting)?;
        // Checkpoints come when the cache fills, and after each pair of writes, when the lanes idle.
        for write in 0..4 {
            run.change_page()?;
            let pause = if write % 2 == 0 { run.world.rng.u64(..150) } else { IDLE };
            if run.advance(pause)? {
                break;
            }
        }
        Ok(run)
    }

    fn set_up(&mut self, setting: Setting) -> Checked {
        let own =
            matches!(setting, Setting::OwnCatchUp | Setting::AfterCatchUp | Setting::OwnRebuild);
        let both = |other: &usize| {
            *other != self.member
                && self.world.affords(&[Harm::Drive(self.member), Harm::Drive(*other)])
        };
        let absent = match setting {
            Setting::Writes => None,
            _ if own => Some(self.member),
            _ => self.world.scene.trusted().find(both),
        };
        let Some(mut absent) = absent else {
            self.world.in_order = false;
            return Ok(());
        };
        self.world.break_link(absent, Link::Gone);
        (0..6).try_for_each(|_| self.change_page_and_wait())?;
        self.world.in_order = setting == Setting::AfterCatchUp;
        if matches!(setting, Setting::OwnRebuild | Setting::OtherRebuild) {
            absent = self.world.fresh_drive();
            granted(self.world.add(absent, Role::Auto, false))?;
        } else {
            self.world.replug(absent);
            granted(self.world.offer(absent))?;
        }
        if setting == Setting::AfterCatchUp {
            self.world.await_rebuild()?;
            self.world.in_order = false;
        }
        if own {
            self.member = absent;
        }
        self.incremental = matches!(setting, Setting::AfterCatchUp | Setting::OtherCatchUp);
        Ok(())
    }

    /// Runs for that long. Returns true if the point of interruption came first.
    fn advance(&mut self, micros: Micros) -> Checked<bool> {
        let end = self.world.scene.now + micros;
        let Self { world, points, interrupt_at, cached, .. } = self;
        world.run_until("the next point", |world| {
            let scene = &world.scene;
            cached.resize(scene.drives.len(), 0);
            let mut changed = false;
            for (drive, before) in cached.iter_mut().enumerate() {
                let regions =
                    scene.drives[drive].disk.unflushed_blocks().map(|at| scene.region(drive, at));
                let now = regions
                    .filter(|it| {
                        matches!(it, Region::Checksums | Region::Index | Region::Log | Region::Root)
                    })
                    .count();
                changed |= std::mem::replace(before, now) != now;
            }
            *points += u64::from(changed);
            points >= interrupt_at || scene.now >= end
        })?;
        Ok(points >= interrupt_at)
    }

    /// Submits a write or a discard to one row of a page that has not changed yet.
    fn change_page(&mut self) -> Checked {
        let page = self.unchanged.pop().expect("a run changes fewer pages than there are");
        let (layout, rng) = (self.world.scene.layout(), &mut self.world.rng);
        let row = page * layout.page_rows + rng.u64(..layout.page_rows);
        let block = layout.host_block(row, rng.u64(..u64::from(layout.data_columns)));
        let kind = if rng.u32(..8) == 0 { RequestKind::Unmap } else { RequestKind::Write };
        self.world.submit(kind, block, 1).map(drop)
    }

    fn change_page_and_wait(&mut self) -> Checked {
        self.change_page()?;
        self.world.drain()
    }

    fn lose_cache(&mut self, drive: usize, survivors: Survivors) {
        trace!("== of d{drive}'s cache, {survivors:?} survive");
        let World { scene, rng, .. } = &mut self.world;
        let blocks = scene.drives[drive].disk.unflushed_blocks();
        let roots: Vec<_> = blocks.map(|at| scene.region(drive, at) == Region::Root).collect();
        let (disk, whole) = (&mut scene.drives[drive].disk, |lands| u8::MAX * u8::from(lands));
        match survivors {
            Survivors::None => disk.cut(|_| 0),
            Survivors::All => disk.cut(|_| u8::MAX),
            Survivors::Roots => disk.cut(|n| whole(roots[n])),
            Survivors::AllButRoots => disk.cut(|n| whole(!roots[n])),
            Survivors::Random => disk.cut_at_random(rng),
        }
    }

    /// The member is pulled, hangs or is removed; or the power fails, with or without its loss.
    fn interrupt(&mut self) -> Checked {
        use Survivors::{All, AllButRoots, None, Random, Roots};
        let member = self.member;
        // For the member, and for the others: it may end up ahead of them, or behind.
        let fates = [
            (Roots, None),
            (All, AllButRoots),
            (AllButRoots, All),
            (None, Roots),
            (Random, Random),
        ];
        let (own, others) = fates[self.world.rng.usize(..fates.len())];
        match self.world.rng.u32(..12) {
            0..4 => {
                self.lose_cache(member, own);
                self.world.break_link(member, Link::Gone);
            }
            4 => {
                self.world.break_link(member, Link::Hung);
                self.change_page_and_wait()?;
                self.world.run_for(60_000_000)?;
                self.world.break_link(member, Link::Gone);
            }
            5 => {
                // A mirror forgets a copy that is removed.
                self.incremental &= !self.world.scene.layout().is_mirror();
                granted(self.world.remove(member))?;
            }
            how => {
                self.world.crash();
                for drive in 0..self.world.scene.drives.len() {
                    self.lose_cache(drive, if drive == member { own } else { others });
                }
                let building = self.world.scene.activity.rebuilding;
                if how < 9 || !building {
                    self.world.scene.lose(member);
                }
                self.start()?;
            }
        }
        self.world.in_order = self.world.rng.u32(..4) != 0;
        Ok(())
    }

    fn start(&mut self) -> Checked {
        // A start that could have had a rival rebuilds returning members in full, and so does one
        // that comes before a root has recorded where a catch-up begins.
        let scene = &self.world.scene;
        self.incremental &= !scene.layout().is_mirror() && !scene.activity.rebuilding;
        self.world.start().map(drop)
    }

    fn restart(&mut self) -> Checked {
        if self.world.rng.bool() {
            self.world.stop()?;
        }
        self.world.cut_power();
        self.start()
    }

    /// Pages change in the first checkpoint without the member, and perhaps in later ones.
    fn stay_away(&mut self) -> Checked {
        self.change_page_and_wait()?;
        for _ in 0..self.world.rng.u32(..4) {
            match self.world.rng.u32(..6) {
                0 | 1 => self.world.run_for(IDLE)?,
                2 => self.restart()?,
                3 => self.repair_index()?,
                _ => self.change_page_and_wait()?,
            }
        }
        // Reads cannot repair a member that is out, and they settle blocks that were in flight.
        if self.world.scene.drives[self.member].trusted.is_none() && self.world.rng.bool() {
            self.world.verify()?;
        }
        Ok(())
    }

    /// Has a scrub rewrite an index block, though no page under it changes.
    fn repair_index(&mut self) -> Checked {
        let world = &mut self.world;
        if world.status().rebuild.is_some() || world.scene.drives[self.member].trusted.is_some() {
            return Ok(());
        }
        let shard = world.rng.u64(..world.scene.layout().shards);
        let mut nodes = raw::live_nodes(&world.scene, shard)?;
        nodes.retain(|(live, _)| live.node.level > 0);
        let Some((live, _)) = world.rng.choice(nodes) else { return Ok(()) };
        for (slot, at) in world.scene.layout().node_places(live.node, live.side) {
            let holder = world.scene.drives.iter().position(|drive| drive.trusted == Some(slot));
            if let Some(drive) = holder.filter(|&drive| world.affords(&[Harm::Block(drive, at)])) {
                world.rot(drive, at);
                return world.scrub();
            }
        }
        Ok(())
    }

    /// Leaves a write half done, so that it begins without the member and ends after its return.
    fn stall_a_write(&mut self) -> Checked {
        let page = *self.unchanged.last().expect("a run changes fewer pages than there are");
        self.change_page()?;
        let (steps, layout) = (self.world.rng.u32(..150), self.world.scene.layout());
        let shard = layout.page_of(page * layout.page_rows).lane;
        let lane = shard % u64::from(self.world.status().lanes);
        self.world.run_steps(steps)?;
        self.world.starve_lane(lane as usize);
        Ok(())
    }

    /// Brings the member back, unless the array has kept it.
    fn bring_back(&mut self) -> Checked {
        if self.world.scene.drives[self.member].link != Link::Up {
            self.world.replug(self.member);
        }
        // While a mirror that has forgotten it builds another copy, it would be added as a spare.
        if self.world.member(self.member).is_none() {
            self.world.await_rebuild()?;
        }
        if self.world.is_attached(self.member) {
            Ok(())
        } else {
            self.world.bring_back(self.member)
        }
    }

    fn return_and_check(&mut self, stopped: &Scene) -> Checked {
        let (member, before) = (self.member, self.world.scene.drives[self.member].disk.clone());
        if !self.world.in_order {
            self.stall_a_write()?;
        }
        self.bring_back()?;
        if self.world.rng.bool() {
            self.change_page()?;
        }
        self.world.await_rebuild()?;
        self.world.drain()?;
        let online = self.world.scene.drives[member].trusted.is_some();
        require!(
            online,
            Availability,
            "d{member} never gets back: {:?}",
            self.world.member(member)
        );
        if self.incremental {
            self.check_nothing_else_copied(&before, stopped)?;
        }
        // The oracle learns what a torn block holds only from a read.
        let oracle = &self.world.scene.oracle;
        for block in oracle.touched().filter(|&block| oracle.is_torn(block)).collect::<Vec<_>>() {
            let _checked = self.world.request(RequestKind::Read, block, 1)?;
        }
        self.world.stop()?;
        self.world.scene.check_members(false).map(drop)
    }

    /// A page that a merge has rewritten counts as changed, since its stamp is all there is to go by.
    fn check_nothing_else_copied(&self, before: &Disk, stopped: &Scene) -> Checked {
        let (layout, member) = (self.world.scene.layout(), self.member);
        let disk = &self.world.scene.drives[member].disk;
        let pages_of = |scene: &Scene| -> Checked<Vec<_>> {
            (0..layout.shards).map(|shard| scene.pages(shard)).collect()
        };
        let (then, now) = (pages_of(stopped)?, pages_of(&self.world.scene)?);
        for &page in &self.unchanged {
            let Node { lane: shard, number, .. } = layout.page_of(page * layout.page_rows);
            let [then, now] = [&then, &now].map(|pages| pages[shard as usize].get(&number));
            if then.zip(now).is_some_and(|(then, now)| then.live_deltas > 0 && now.live_deltas == 0)
            {
                continue;
            }
            for at in
                (page * layout.page_rows..(page + 1) * layout.page_rows).map(|row| layout.home(row))
            {
                let untouched = Rc::ptr_eq(&disk.get(at).data, &before.get(at).data);
                require!(
                    untouched,
                    Members,
                    "d{member} was given page {page}, which never changed"
                );
            }
        }
        count(Count::IncrementalChecks);
        Ok(())
    }
}
