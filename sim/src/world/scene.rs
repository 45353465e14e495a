//! Everything that outlasts a crash: the drives, the oracle, and the truth about faults.
//! A clone of a scene is a crash point.

use std::collections::BTreeMap;
use std::rc::Rc;

use csraid_engine::{Candidate, DeviceId, Micros, Reservations, Uuid};
use fastrand::Rng;

use super::{Drive, Link, Reshaping, Speed, Volume};
use crate::Config;
use crate::check::budget::{self, DamageLevel, Harm, Slots};
use crate::check::exceptions::Evidence;
use crate::check::layout::{Dealing, Layout, Region};
use crate::check::log::{self, LogBlock, Page};
use crate::check::oracle::{Oracle, Tick};
use crate::check::raw::{self, LiveNode};
use crate::media::{Background, Disk, Shared};
use crate::report::{Checked, trace};

/// What the engine was last seen doing in the background.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Activity {
    pub rebuilding: bool,
    pub scrubbing: bool,
    pub reshaping: bool,
    pub importing: bool,
}

#[derive(Clone)]
pub struct Scene {
    pub config: Rc<Config>,
    pub drives: Vec<Drive>,
    pub oracle: Oracle,
    /// What a start may find: the last that were answered or found, and any ordered since.
    pub reservations: Vec<Reservations>,
    /// The same for the array's name.
    pub names: Vec<String>,
    /// For each block in flight at the last crash.
    pub(crate) evidence: BTreeMap<u64, Evidence>,
    /// Known once the creation has been acknowledged.
    pub(crate) array: Option<(Uuid, Rc<Layout>)>,
    /// The size that hosts were last told.
    pub blocks: u64,
    pub(crate) tick: Tick,
    /// By a clock that never steps.
    pub now: Micros,
    /// How far the wall clock is ahead of that.
    pub(crate) wall_offset: i64,
    /// Metadata has been damaged past the budget: from here on only promise 1 holds.
    pub wrecked: bool,
    pub(crate) activity: Activity,
    pub(crate) reshaping: Option<Reshaping>,
    /// What the array was created from, until its import is known to have ended.
    pub source: Option<Rc<Volume>>,
    /// It has been reshaped or imported, which leaves blocks of zeros unwritten.
    pub(crate) has_moved: bool,
}

impl Scene {
    pub(crate) fn new(config: Config) -> Self {
        let mut scene = Self {
            names: vec![config.spec().name],
            config: Rc::new(config),
            drives: Vec::new(),
            oracle: Oracle::default(),
            reservations: vec![Reservations::default()],
            evidence: BTreeMap::new(),
            array: None,
            blocks: 0,
            tick: 0,
            now: 1_800_000_000_000_000,
            wall_offset: 0,
            wrecked: false,
            activity: Activity::default(),
            reshaping: None,
            source: None,
            has_moved: false,
        };
        for _ in 0..scene.config.members {
            scene.new_drive(scene.config.member_blocks(scene.config.rows));
        }
        scene
    }

    pub(crate) fn next_tick(&mut self) -> Tick {
        self.tick += 1;
        self.tick
    }

    pub fn wall_clock(&self) -> Micros {
        self.now.saturating_add_signed(self.wall_offset)
    }

    pub fn uuid(&self) -> Uuid {
        self.array.as_ref().expect("the array has been created").0
    }

    pub fn layout(&self) -> &Rc<Layout> {
        &self.array.as_ref().expect("the array has been created").1
    }

    pub fn region(&self, drive: usize, block: u64) -> Region {
        let Drive { slot, disk, .. } = &self.drives[drive];
        self.layout().region(slot.unwrap_or(0), block, disk.blocks)
    }

    /// Plugs in a drive that no array has used, and returns its number.
    pub fn new_drive(&mut self, blocks: u64) -> usize {
        let number = self.drives.len();
        let background = if self.config.used_drives {
            Background::Junk(number as u64)
        } else {
            Background::Zeros
        };
        let disk = Disk::new(blocks, self.config.sector, background);
        self.drives.push(Drive::new(format!("d{number}").into(), disk));
        number
    }

    /// Every layout that may hold hosts' blocks, each with the slots that it has.
    pub(crate) fn layouts(&self) -> Vec<(Rc<Layout>, Slots)> {
        let own = || vec![(self.layout().clone(), Slots::MAX)];
        self.reshaping.as_ref().map_or_else(own, |it| it.layouts.to_vec())
    }

    /// Whether hosts' blocks may be elsewhere than the layout says.
    pub fn is_in_motion(&self) -> bool {
        self.reshaping.is_some() || self.source.is_some()
    }

    /// The drives that answer.
    pub fn plugged(&self) -> impl Iterator<Item = usize> {
        (0..self.drives.len()).filter(|&drive| self.drives[drive].link == Link::Up)
    }

    pub fn trusted(&self) -> impl Iterator<Item = usize> {
        (0..self.drives.len()).filter(|&drive| self.drives[drive].trusted.is_some())
    }

    pub fn candidate(&self, drive: usize, id: DeviceId) -> Candidate {
        let drive = &self.drives[drive];
        Candidate {
            id,
            name: drive.name.to_string(),
            bytes: drive.disk.bytes(),
            contents: drive.identify(),
        }
    }

    /// Stops counting on a drive, because it has been harmed or told to leave.
    pub fn distrust(&mut self, drive: usize) {
        // The engine may be in the act of switching to a replacement, so its slot is in doubt too.
        for drive in [Some(drive), self.drives[drive].replaces].into_iter().flatten() {
            let drive = &mut self.drives[drive];
            if drive.trusted.take().is_some() {
                drive.distrusted_at = Tick::MAX;
            }
            (drive.fault_unnoticed, drive.had_fault) = (true, true);
        }
        budget::reassess(self);
    }

    /// Takes a drive away while the array is not running.
    pub fn lose(&mut self, drive: usize) {
        trace!("== d{drive} is lost");
        self.drives[drive].link = Link::Gone;
        self.distrust(drive);
    }

    /// The engine has ended. What its commands left in the caches waits for the next flush.
    pub(crate) fn end_process(&mut self) {
        let now = self.next_tick();
        self.oracle.interrupt(now);
        for drive in &mut self.drives {
            drive.was_rebuilding = false;
            // Or the next engine could set it aside before the budget knew.
            if std::mem::take(&mut drive.may_be_set_aside) {
                drive.speed = Speed::INSTANT;
            }
            drive.disk.abandon_commands(now);
            // Such a drive finishes what it has begun, or forgets it, and keeps nothing volatile.
            if self.config.options.power_loss_protected {
                drive.disk.cut_at_random(&mut Rng::with_seed(now));
            }
        }
    }

    /// Cuts the power of every drive.
    pub fn cut_at_random(&mut self, rng: &mut Rng) {
        self.drives.iter_mut().for_each(|drive| drive.disk.cut_at_random(rng));
    }

    /// How bad the damage would be after `more` faults.
    pub fn damage_level(&self, more: &[Harm]) -> DamageLevel {
        budget::damage_level(self, more)
    }

    /// Returns the live nodes. With `healed`, flaws on live blocks are violations too.
    pub fn check_members(&self, healed: bool) -> Checked<Vec<LiveNode>> {
        raw::check_members(self, healed)
    }

    /// The newest root of a shard on any trusted member.
    pub fn newest_root(&self, shard: u64) -> Option<Shared> {
        raw::newest_root(self, shard)
    }

    /// The live blocks of that root's log, oldest first.
    pub fn live_log(&self, shard: u64) -> Checked<Vec<LogBlock>> {
        log::live_blocks(self, shard)
    }

    /// The pages that that root's index and log describe, by their numbers in the shard.
    pub fn pages(&self, shard: u64) -> Checked<BTreeMap<u64, Page>> {
        log::pages(self, shard)
    }

    /// What the newest superblock on any trusted member says of the format and the lanes.
    pub fn dealing(&self) -> Option<Dealing> {
        raw::dealing(self)
    }

    #[deprecated = "renamed to `damage_level`"]
    pub fn standing(&self, more: &[Harm]) -> DamageLevel {
        self.damage_level(more)
    }
}
