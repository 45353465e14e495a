//! One array in a simulated world: its drives, its engine, its hosts and its operator.

mod faults;
mod host;
mod machine;
mod operator;
mod scene;
mod transfer;

use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{
    ArrayState, Assembly, Candidate, Control, DeviceId, Environment, MemberState, Op, Options,
    Port, Refusal, RequestError, Status, Survey, survey,
};
use fastrand::Rng;

pub use machine::Phase;
use machine::{Flight, Machine};
pub use scene::{Drive, Link, Scene};
pub use transfer::Hazards;

use crate::Config;
use crate::check::budget::Standing;
use crate::check::layout::{Layout, Region, has_every_fork};
use crate::media::RecycledMemory;
use crate::report::{Checked, Count, count, require, trace, violation};

/// What became of an order or a start, if no promise was broken on the way.
pub type Outcome = Checked<Result<(), Refusal>>;

/// What is forgiven, beyond what the fault budget excuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Leniency {
    None,
    /// Anything may be refused or fail.
    Errors,
    /// Wrong data too, as after forged metadata or a forced start.
    Anything,
}

pub struct World {
    pub scene: Scene,
    pub rng: Rng,
    pub hazards: Hazards,
    pub memory: Arc<RecycledMemory>,
    /// Commands are carried out in order, with no scheduling. Much the faster.
    pub hurried: bool,
    pub leniency: Leniency,
    /// The crash points so far, if they are wanted.
    pub recording: Option<Vec<Scene>>,
    /// The next such command of that drive fails.
    pub failing: Vec<(usize, Op)>,
    /// Every write to that region of that drive fails.
    pub refusing: Option<(usize, Region)>,
    /// The next write to that block of that drive is acknowledged and dropped.
    pub losing: Vec<(usize, u64)>,
    /// What the engine has logged.
    pub log: Vec<String>,
    machine: Option<Machine>,
    /// The status may change, so it is read whenever the control has worked.
    watching: bool,
    /// A part and a drive that are seldom scheduled for a while.
    starved: (usize, usize),
    landing: Vec<Flight>,
    last_result: Result<(), RequestError>,
}

impl World {
    /// Blank drives, and no array yet.
    pub fn new(config: Config, seed: u64) -> Self {
        trace!("{config:?}");
        Self::resume(Scene::new(config), seed, Arc::default())
    }

    /// A new array, running.
    pub fn created(config: Config, seed: u64) -> Checked<Self> {
        let mut world = Self::new(config, seed);
        world.create(false)?.map_err(|refusal| violation!(Availability, "creation: {refusal}"))?;
        Ok(world)
    }

    /// Takes up a scene, with the engine not running.
    pub fn resume(scene: Scene, seed: u64, memory: Arc<RecycledMemory>) -> Self {
        Self {
            scene,
            rng: Rng::with_seed(seed),
            hazards: Hazards::NONE,
            memory,
            hurried: false,
            leniency: Leniency::None,
            recording: None,
            failing: Vec::new(),
            refusing: None,
            losing: Vec::new(),
            log: Vec::new(),
            machine: None,
            watching: false,
            starved: (usize::MAX, usize::MAX),
            landing: Vec::new(),
            last_result: Ok(()),
        }
    }

    fn environment(&mut self) -> Environment {
        Environment { memory: self.memory.clone(), entropy: self.rng.u128(..) }
    }

    fn candidates(&self) -> (Vec<usize>, Vec<Candidate>) {
        let drives: Vec<_> = self.scene.plugged().collect();
        let ids = (0..).map(DeviceId);
        let candidates = drives.iter().zip(ids).map(|(&drive, id)| self.scene.candidate(drive, id));
        (drives.clone(), candidates.collect())
    }

    /// Formats the drives that are plugged in.
    pub fn create(&mut self, force: bool) -> Outcome {
        trace!("== create");
        let (drives, candidates) = self.candidates();
        let (config, environment) = (self.scene.config.clone(), self.environment());
        let others = self.memory.used();
        match Control::create(&config.spec(), &candidates, force, &config.options, &environment) {
            Ok(control) => {
                self.machine = Some(Machine::new(control, false, &drives, others));
                self.finish_start()
            }
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    /// What the engine makes of the drives that are plugged in.
    pub fn survey(&self, how: &Assembly) -> Option<Survey> {
        survey(self.scene.uuid(), &self.candidates().1, how)
    }

    /// Begins to assemble the drives that are plugged in. `finish_start` sees it through.
    pub fn begin_start(&mut self, how: &Assembly, options: &Options) -> Result<(), Refusal> {
        assert!(self.machine.is_none(), "the array is already running");
        let (drives, candidates) = self.candidates();
        trace!("== start from drives {drives:?}, {how:?}");
        let (environment, others) = (self.environment(), self.memory.used());
        let control = Control::open(self.scene.uuid(), &candidates, how, options, &environment)?;
        self.scene.drives.iter_mut().for_each(|drive| drive.doubted = false);
        self.scene.note_grounds();
        self.machine = Some(Machine::new(control, options.read_only, &drives, others));
        Ok(())
    }

    /// Runs a start to its end, and judges the recovery.
    pub fn finish_start(&mut self) -> Outcome {
        self.run_until("the start", |world| world.phase() != Some(Phase::Starting))?;
        if let Some(refusal) = self.machine().failure.clone() {
            self.await_stop()?;
            return Ok(Err(refusal));
        }
        let array = self.machine().control.array().clone();
        for _ in 0..self.scene.config.ports {
            match Port::new(&array, self.scene.config.depth) {
                Ok(port) => self.machine().ports.push(port),
                Err(refusal) => return self.stop().map(|()| Err(refusal)),
            }
        }
        if self.scene.array.is_none() {
            let first = self.scene.plugged().next().expect("it was created on some drive");
            let layout = Layout::read(&self.scene.drives[first].disk, array.uuid());
            let layout = layout.ok_or_else(|| violation!(Members, "d{first} has no superblock"))?;
            self.scene.array = Some((array.uuid(), Rc::new(layout)));
        }
        let (blocks, promised) = (array.blocks(), self.scene.blocks);
        let judged = self.leniency < Leniency::Anything;
        require!(
            blocks >= promised || !judged,
            Loss,
            "the array had {promised} blocks, and now {blocks}"
        );
        self.scene.blocks = blocks;
        let status = self.status();
        trace!("started: {:?}", status.last_recovery);
        if let Some(report) = status.last_recovery.as_ref().filter(|_| judged) {
            self.scene.judge_recovery(report)?;
        }
        if !self.machine().read_only {
            self.scene.oracle.recovered();
            self.scene.grounds.clear();
        }
        // The engine has not taken a drive that it shows as out, or not at all.
        let machine = self.machine.as_mut().expect("the array is running");
        for wire in &mut machine.wires[..machine.next_wire] {
            wire.take_if(|&mut drive| {
                !status.base_bdevs_list.iter().any(|member| {
                    let taken = matches!(
                        member.state,
                        MemberState::Online | MemberState::Rebuilding | MemberState::Spare
                    );
                    taken && *member.name == *self.scene.drives[drive].name
                })
            });
        }
        self.observe(&status)?;
        self.scene.reassess();
        Ok(Ok(()))
    }

    pub fn assemble(&mut self, how: &Assembly, options: &Options) -> Outcome {
        match self.begin_start(how, options) {
            Ok(()) => self.finish_start(),
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    /// What a careful operator does: ask for a start without a majority, but only if the members
    /// that are here really are up to date. Never `force`.
    pub fn careful_assembly(&self) -> Assembly {
        let here =
            self.scene.trusted().filter(|&drive| !self.scene.drives[drive].is_shaky()).count();
        // Between two superblock writes, the old member is let go and the new not yet shown online.
        let taking_over = |drive: &&Drive| {
            let old = drive.replaces.map(|old| &self.scene.drives[old]);
            drive.link == Link::Up
                && drive.trusted.is_none()
                && old.is_some_and(|old| old.trusted.is_none() && !old.doubted)
        };
        let fresh =
            self.scene.trusted().count() + self.scene.drives.iter().filter(taking_over).count();
        // Once the record of forks is full, a very old member can pass for a diverged half.
        let prefer = self.scene.trusted().map(|drive| &self.scene.drives[drive]).find(|drive| {
            self.scene.drives.len() > self.scene.config.members
                && !drive.is_shaky()
                && has_every_fork(&drive.disk, self.scene.uuid())
        });
        let enough = fresh >= self.scene.layout().data_columns as usize;
        let ever = self.scene.drives.iter().filter(|drive| drive.slot.is_some() || drive.enlisted);
        Assembly {
            asked: enough && 2 * here <= ever.count(),
            force: false,
            prefer: prefer.map(|drive| drive.name.to_string()),
        }
    }

    /// Starts the array, which must succeed unless its metadata is damaged past the budget.
    /// Returns whether it is running.
    pub fn start(&mut self) -> Checked<bool> {
        let config = self.scene.config.clone();
        let outcome = self.assemble(&self.careful_assembly(), &config.options)?;
        self.judge_start(outcome)
    }

    pub(crate) fn judge_start(&mut self, outcome: Result<(), Refusal>) -> Checked<bool> {
        let Err(refusal) = outcome else { return Ok(true) };
        trace!("refused: {refusal}");
        require!(self.is_lenient(), Availability, "it does not start: {refusal}");
        count(Count::RefusedStarts);
        Ok(false)
    }

    /// Begins a clean stop.
    pub fn begin_stop(&mut self) {
        trace!("== stop");
        let machine = self.machine();
        if matches!(machine.phase, Phase::Starting | Phase::Serving) {
            machine.phase = Phase::Stopping;
            machine.control.stop();
            machine.stir();
        }
    }

    /// Waits until the engine has stopped, and lets go of it.
    pub fn await_stop(&mut self) -> Checked {
        self.run_until("the stop", |world| {
            let machine = world.machine();
            machine.phase == Phase::Stopped
                && machine.requests.is_empty()
                && machine.flights.is_empty()
        })?;
        let idle = self.machine().ports.iter().all(Port::is_idle);
        require!(idle, Contract, "a port with no request is not idle");
        let others = self.machine().others_memory;
        self.crash();
        let kept = self.memory.used() - others;
        require!(kept == 0, Contract, "{kept} bytes of transfer memory were never released");
        Ok(())
    }

    pub fn stop(&mut self) -> Checked {
        self.begin_stop();
        self.await_stop()
    }

    /// Kills the process. The drives keep their caches, and writes in flight may still land.
    pub fn crash(&mut self) {
        trace!("== the process ends");
        for flight in std::mem::take(&mut self.machine().flights) {
            if flight.result.is_none() && self.scene.drives[flight.drive].link == Link::Up {
                self.land_partly(&flight);
            }
        }
        self.machine = None;
        self.scene.end_process();
    }

    /// Kills the process, and cuts the power of every drive.
    pub fn cut_power(&mut self) {
        if self.machine.is_some() {
            self.crash();
        }
        trace!("== the power is cut");
        self.scene.cut_at_random(&mut self.rng);
    }

    /// `None` if the engine is not running.
    pub fn phase(&self) -> Option<Phase> {
        self.machine.as_ref().map(|machine| machine.phase)
    }

    pub fn status(&self) -> Status {
        self.machine.as_ref().expect("the array is running").control.status()
    }

    /// Reads the status, and holds the engine to it from now on.
    pub fn look(&mut self) -> Checked {
        self.observe(&self.status())
    }

    fn observe(&mut self, status: &Status) -> Checked {
        if self.machine().phase == Phase::Starting || status.state == ArrayState::Failed {
            return Ok(());
        }
        self.watching |= status.state != ArrayState::Online || status.scrub.current.is_some();
        self.scene.observe(status, self.is_lenient())?;
        if self.is_lenient() { Ok(()) } else { self.scene.judge_losses(status) }
    }

    fn is_lenient(&self) -> bool {
        self.leniency > Leniency::None || self.scene.wrecked
    }

    fn anything_may_fail(&self) -> bool {
        self.is_lenient() || self.machine.as_ref().is_some_and(|m| m.troubled)
    }

    /// Keeps the scene as a crash point, if those are being recorded.
    pub fn mark_crash_point(&mut self) {
        if let Some(points) = &mut self.recording {
            trace!("-- crash point {}", points.len());
            points.push(self.scene.clone());
        }
    }

    /// Takes a drive out of the count, as it is about to be harmed.
    fn harm_drive(&mut self, drive: usize) {
        self.mark_crash_point();
        self.scene.distrust(drive);
        self.watching = true;
        if let Some(machine) = &mut self.machine {
            machine.troubled |= self.scene.standing(&[]) >= Standing::Outage;
            machine.stir();
        }
    }

    /// Counts the state that the array has just recovered from, now that it has been checked.
    pub(crate) fn count_crash_state(&self, kind: Count, crashed: Circumstances) {
        use csraid_engine::{JournalMode, Level};
        count(kind);
        count(match self.scene.config.level {
            Level::Raid5 => Count::Raid5,
            Level::Raid6 => Count::Raid6,
            Level::Raid1 => Count::Raid1,
            Level::Single => Count::Single,
        });
        count(match self.scene.config.journal {
            JournalMode::Ordered => Count::Ordered,
            JournalMode::Full => Count::Full,
        });
        let degraded = self.scene.trusted().count() < self.scene.config.members;
        let notes = [
            (degraded, Count::Degraded),
            (crashed.rebuilding, Count::DuringRebuild),
            (crashed.scrubbing, Count::DuringScrub),
        ];
        notes.into_iter().filter(|note| note.0).for_each(|note| count(note.1));
    }
}

/// What the engine was last seen doing in the background.
#[derive(Clone, Copy, Debug, Default)]
pub struct Circumstances {
    pub rebuilding: bool,
    pub scrubbing: bool,
}
