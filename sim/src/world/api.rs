//! Every method of [`World`]. The work is done in the modules that they forward to.

use std::sync::Arc;

use csraid_engine::{
    Assembly, MemberState, MemberStatus, Micros, Options, Order, Refusal, RequestError,
    RequestKind, Role, Status, Survey,
};
use fastrand::Rng;

use super::host::Hosts;
use super::process::Process;
use super::scheduler::Scheduler;
use super::{
    Hazards, Leniency, Link, Outcome, Phase, Scene, Speed, Volume, World, faults, heal, host,
    lifecycle, migration, operator, scheduler, timing, workload,
};
use crate::Config;
use crate::check::budget::Harm;
use crate::check::layout::Region;
use crate::media::{RecycledMemory, Shared};
use crate::report::{Checked, trace, violation};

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

    /// Continues from a scene, with the engine not running.
    pub fn resume(scene: Scene, seed: u64, memory: Arc<RecycledMemory>) -> Self {
        Self {
            scene,
            rng: Rng::with_seed(seed),
            hazards: Hazards::NONE,
            memory,
            in_order: false,
            #[expect(deprecated)]
            hurried: false,
            leniency: Leniency::None,
            cores: None,
            recording: None,
            failing: Vec::new(),
            refusing: None,
            shortage: None,
            losing: Vec::new(),
            stalling: None,
            hanging_read: None,
            reconnecting: Vec::new(),
            vector_bytes: None,
            is_source_out: false,
            log: Vec::new(),
            process: None,
            polls_status: false,
            scheduler: Scheduler::default(),
            hosts: Hosts::default(),
        }
    }

    /// Ends a [`Shortage`](super::Shortage), and lets the writes that were waiting for that end.
    pub fn make_room(&mut self) -> Checked {
        super::shortage::make_room(self)
    }

    /// `None` if the engine is not running.
    pub fn phase(&self) -> Option<Phase> {
        self.process.as_ref().map(|process| process.phase)
    }

    pub fn status(&self) -> Status {
        self.process.as_ref().expect("the array is running").control.status()
    }

    /// Whether the running engine can reach the drive.
    pub fn is_attached(&self, drive: usize) -> bool {
        self.process.as_ref().is_some_and(|process| process.devices.device(drive).is_some())
    }

    pub fn member_state(&self, drive: usize) -> Option<MemberState> {
        self.member(drive).map(|member| member.state)
    }

    /// How many requests are in flight.
    pub fn in_flight(&self) -> usize {
        self.hosts.requests.len()
    }

    /// How many blocks of that region members are being asked to read or write.
    pub fn blocks_in_flight(&self, region: Region) -> usize {
        let commands = self.process.iter().flat_map(|process| &process.commands);
        let there = commands.filter(|io| self.scene.region(io.drive, io.block) == region);
        there.map(|io| io.blocks as usize).sum()
    }

    /// The blocks that `fill` and `submit_any` use: all of a tiny array, the start of a large one.
    pub fn span(&self) -> u64 {
        self.scene.blocks.min(self.scene.config.span)
    }

    /// Has the control seldom scheduled for a while, so that the lanes run ahead of the superblocks.
    pub fn starve_control(&mut self) {
        self.scheduler.starve(0);
    }

    /// The same for a lane, so that the superblocks run ahead of its writes.
    pub fn starve_lane(&mut self, lane: usize) {
        self.scheduler.starve(1 + lane);
    }

    /// Keeps the scene as a crash point, if those are being recorded.
    pub fn mark_crash_point(&mut self) {
        if let Some(points) = &mut self.recording {
            trace!("-- crash point {}", points.len());
            points.push(self.scene.clone());
        }
    }

    /// Formats the drives that are plugged in.
    pub fn create(&mut self, force: bool) -> Outcome {
        lifecycle::create(self, force)
    }

    /// What the engine makes of the drives that are plugged in.
    pub fn survey(&self, how: &Assembly) -> Option<Survey> {
        lifecycle::survey(self, how)
    }

    /// Begins to assemble the drives that are plugged in. `finish_start` sees it through.
    pub fn begin_start(&mut self, how: &Assembly, options: &Options) -> Result<(), Refusal> {
        lifecycle::begin_start(self, how, options)
    }

    /// Runs a start to its end, and checks the recovery report.
    pub fn finish_start(&mut self) -> Outcome {
        lifecycle::finish_start(self)
    }

    pub fn assemble(&mut self, how: &Assembly, options: &Options) -> Outcome {
        lifecycle::assemble(self, how, options)
    }

    /// What a careful operator does: ask for a start that would wait, but only if the members
    /// that are here really are up to date. Never `force`.
    pub fn careful_assembly(&self) -> Assembly {
        lifecycle::careful_assembly(self)
    }

    /// Starts the array, which must succeed unless its metadata is damaged past the budget.
    /// Returns whether it is running.
    pub fn start(&mut self) -> Checked<bool> {
        lifecycle::start(self)
    }

    /// Begins a clean stop.
    pub fn begin_stop(&mut self) {
        lifecycle::begin_stop(self)
    }

    /// Waits until the engine has stopped, and lets go of it.
    pub fn await_stop(&mut self) -> Checked {
        lifecycle::await_stop(self)
    }

    pub fn stop(&mut self) -> Checked {
        lifecycle::stop(self)
    }

    /// Kills the process. The drives keep their caches, and writes in flight may still land.
    pub fn crash(&mut self) {
        lifecycle::crash(self)
    }

    /// Kills the process, and cuts the power of every drive.
    pub fn cut_power(&mut self) {
        lifecycle::cut_power(self)
    }

    /// Starts read-only, reads everything, and stops. That decides nothing about blocks in flight.
    pub fn verify_read_only(&mut self) -> Checked {
        lifecycle::verify_read_only(self)
    }

    /// Steps until `done`.
    pub fn run_until(&mut self, what: &str, done: impl FnMut(&mut Self) -> bool) -> Checked {
        scheduler::run_until(self, what, done)
    }

    /// Runs for that long by the simulated clock.
    pub fn run_for(&mut self, micros: Micros) -> Checked {
        scheduler::run_for(self, micros)
    }

    /// Takes up to that many steps, and fewer if the engine goes idle.
    pub fn run_steps(&mut self, steps: u32) -> Checked {
        scheduler::run_steps(self, steps)
    }

    /// Does one thing. Returns false if there is nothing to do but wait.
    pub fn step(&mut self) -> Checked<bool> {
        scheduler::step(self)
    }

    /// Submits a request with data of the simulator's choice. False if the port is full.
    pub fn submit(&mut self, kind: RequestKind, first: u64, blocks: u64) -> Checked<bool> {
        host::submit(self, kind, first, blocks)
    }

    /// The same in 512-byte sectors. It is also turned down if it would race for a sector.
    pub fn submit_sectors(&mut self, kind: RequestKind, first: u64, count: u64) -> Checked<bool> {
        super::sectors::submit(self, kind, first..first + count)
    }

    /// Changes one block of the buffer of some request in flight.
    pub fn scribble(&mut self) {
        host::scribble(self)
    }

    /// Waits for every request.
    pub fn drain(&mut self) -> Checked {
        host::drain(self)
    }

    /// Runs one request on its own, and returns its result once that has been checked.
    pub fn request(
        &mut self,
        kind: RequestKind,
        first: u64,
        blocks: u64,
    ) -> Checked<Result<(), RequestError>> {
        host::request(self, kind, first, blocks)
    }

    /// Writes `data`, and waits for the result.
    pub fn write_data(&mut self, first: u64, data: &[Shared]) -> Checked<Result<(), RequestError>> {
        host::write_data(self, first, data)
    }

    /// Submits a request of any kind and size, most often a small write.
    pub fn submit_any(&mut self, reads_in_ten: u32) -> Checked {
        workload::submit_any(self, reads_in_ten)
    }

    /// Submits some requests a little apart, and leaves them in flight.
    pub fn traffic(&mut self, requests: u32) -> Checked {
        workload::traffic(self, requests)
    }

    /// Submits a discard of up to the whole span, most often long enough to go through the index.
    pub fn submit_wide_discard(&mut self) -> Checked {
        workload::submit_wide_discard(self)
    }

    /// Writes every block.
    pub fn fill(&mut self) -> Checked {
        workload::fill(self)
    }

    /// Reads and checks the span, and whatever was written beyond it. Returns the blocks that gave
    /// an error.
    pub fn verify(&mut self) -> Checked<Vec<u64>> {
        workload::verify(self)
    }

    /// Gives an order, and waits for its answer. Host I/O goes on meanwhile.
    pub fn order(&mut self, order: Order) -> Outcome {
        operator::order(self, order)
    }

    pub fn add(&mut self, drive: usize, role: Role, force: bool) -> Outcome {
        operator::add(self, drive, role, force)
    }

    /// Tells the engine that one of its members has appeared.
    pub fn offer(&mut self, drive: usize) -> Outcome {
        operator::offer(self, drive)
    }

    pub fn replace(&mut self, old: usize, new: usize) -> Outcome {
        operator::replace(self, old, new)
    }

    pub fn remove(&mut self, drive: usize) -> Outcome {
        operator::remove(self, drive)
    }

    /// Makes a drive larger, and tells the engine if it has the drive.
    pub fn resize(&mut self, drive: usize, blocks: u64) -> Outcome {
        operator::resize(self, drive, blocks)
    }

    /// What the status says of a drive.
    pub fn member(&self, drive: usize) -> Option<MemberStatus> {
        operator::member(self, drive)
    }

    /// Waits for the status to satisfy `reached`, or for the array to fail.
    pub fn await_status(&mut self, what: &str, reached: impl Fn(&Status) -> bool) -> Checked {
        operator::await_status(self, what, reached)
    }

    /// Waits until no member is being built.
    pub fn await_rebuild(&mut self) -> Checked {
        operator::await_rebuild(self)
    }

    /// Upgrades the array to format version 2.
    pub fn upgrade(&mut self) -> Outcome {
        operator::upgrade(self)
    }

    /// Gives the array a name of the simulator's choice. Later starts are checked against it.
    pub fn rename(&mut self) -> Outcome {
        super::names::change(self)
    }

    /// Has the array that is created next import this volume.
    pub fn import(&mut self, volume: Volume) {
        migration::import(self, volume)
    }

    /// Has the source fail every command, until `is_source_out` is cleared. The array may fail.
    pub fn break_source(&mut self) {
        (self.is_source_out, self.process().had_outage) = (true, true);
    }

    /// Begins a reshape to the level, strip and shape of `target`. The array is opened again by itself,
    /// now and at the end.
    pub fn reshape(&mut self, target: Config, added: &[usize]) -> Outcome {
        migration::reshape(self, target, added)
    }

    /// Whether a reshape or an import may be under way.
    pub fn is_migrating(&self) -> bool {
        migration::is_under_way(self)
    }

    /// Waits, if the engine is stopping only to be opened with another layout.
    pub fn await_reopening(&mut self) -> Checked {
        let reopens = |world: &mut Self| world.process.as_ref().is_some_and(|it| it.reopens);
        if reopens(self) {
            self.run_until("the array to open again", |it| !reopens(it))
        } else {
            Ok(())
        }
    }

    /// Resumes one that is paused, and waits for its end.
    pub fn finish_migration(&mut self) -> Checked {
        migration::finish(self)
    }

    /// Stores reservations of the simulator's choice. Later starts are checked against them.
    pub fn reserve(&mut self) -> Outcome {
        super::reservations::change(self)
    }

    /// Scrubs to the end.
    pub fn scrub(&mut self) -> Checked {
        operator::scrub(self)
    }

    /// Checks the status. Members that it shows online count towards the budget from now on.
    pub fn check_status(&mut self) -> Checked {
        operator::check_status(self)
    }

    /// Plugs in a drive as large as any so far.
    pub fn fresh_drive(&mut self) -> usize {
        operator::fresh_drive(self)
    }

    /// Offers a drive as a returning member, and adds it with force if that is refused.
    pub fn bring_back(&mut self, drive: usize) -> Checked {
        operator::bring_back(self, drive)
    }

    /// With no more faults, the array must come back to full health: every member in, every
    /// flaw on a live block scrubbed away, and the members exactly right. Leaves it stopped.
    pub fn heal(&mut self) -> Checked {
        heal::heal(self)
    }

    /// Whether `more` faults would stay within `hazards.reach`, and cause no outage.
    pub fn affords(&self, more: &[Harm]) -> bool {
        faults::affords(self, more)
    }

    /// A drive that the array counts on, and that random faults may take.
    pub fn expendable_drive(&mut self) -> Option<usize> {
        faults::expendable_drive(self)
    }

    /// Damages one block of `region` on a trusted drive, if the budget allows.
    pub fn corrupt_random_block(&mut self, region: Region) {
        faults::corrupt_random_block(self, region)
    }

    /// Changes a block at rest: one bit, one sector, or all of it.
    pub fn rot(&mut self, drive: usize, block: u64) {
        faults::rot(self, drive, block)
    }

    /// Changes bytes from `from` on, and leaves the block's CRC32C as it was.
    pub fn rot_past_crc(&mut self, drive: usize, block: u64, from: usize) {
        faults::rot_past_crc(self, drive, block, from);
    }

    /// Damages one copy of a live log block, if there is one and the budget allows.
    pub fn corrupt_live_log(&mut self) {
        faults::corrupt_live_log(self)
    }

    /// Reads of the block fail until it is rewritten.
    pub fn make_unreadable(&mut self, drive: usize, block: u64) {
        faults::make_unreadable(self, drive, block)
    }

    /// Reads of the block often return a neighbour, until it is rewritten.
    pub fn misdirect_reads(&mut self, drive: usize, block: u64) {
        faults::misdirect_reads(self, drive, block)
    }

    /// The blocks of a drive that are in `region`, up to the last row that hosts use.
    pub fn blocks_in(&self, drive: usize, region: Region) -> Vec<u64> {
        faults::blocks_in(self, drive, region)
    }

    /// The trusted drive that holds a host block (on a mirror, its first copy), and where.
    pub fn home_of(&self, block: u64) -> (usize, u64) {
        faults::home_of(self, block)
    }

    /// Breaks the link to a drive, in one of the three ways.
    pub fn break_link(&mut self, drive: usize, link: Link) {
        faults::break_link(self, drive, link)
    }

    /// A drive loses power for a moment, and its commands are sent again with no error.
    pub fn reconnect(&mut self, drive: usize) {
        faults::reconnect(self, drive)
    }

    /// Pulls a drive whose link is broken, and pushes it back in.
    pub fn replug(&mut self, drive: usize) {
        faults::replug(self, drive)
    }

    /// Gives one drive a speed of its own. If the array may set it aside for that, the budget stops
    /// counting on it until the next start, when it is fast again.
    pub fn set_speed(&mut self, drive: usize, speed: Speed) {
        timing::set_speed(self, drive, speed)
    }

    /// Gives every drive the same speed. None may be blamed for that.
    pub fn set_all_speeds(&mut self, speed: Speed) {
        timing::set_all_speeds(self, speed)
    }

    /// Sets the wall clock this many seconds ahead of the true time.
    pub fn set_clock_error(&mut self, seconds: i64) {
        timing::set_clock_error(self, seconds)
    }

    /// Changes options, for the running array as far as that can be done, and for later starts.
    pub fn tune(&mut self, change: impl FnOnce(&mut Options)) {
        operator::tune(self, change)
    }

    #[deprecated = "renamed to `check_status`"]
    pub fn look(&mut self) -> Checked {
        self.check_status()
    }

    #[deprecated = "renamed to `verify_read_only`"]
    pub fn peek(&mut self) -> Checked {
        self.verify_read_only()
    }

    #[deprecated = "renamed to `corrupt_random_block`"]
    pub fn spoil(&mut self, region: Region) {
        self.corrupt_random_block(region)
    }

    pub(super) fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the array is running")
    }

    #[expect(deprecated)]
    pub(super) fn runs_in_order(&self) -> bool {
        self.in_order || self.hurried
    }

    /// Whether errors and refusals are no violation, by choice or because metadata is lost.
    pub(super) fn is_lenient(&self) -> bool {
        self.leniency > Leniency::None || self.scene.wrecked
    }

    pub(super) fn anything_may_fail(&self) -> bool {
        self.is_lenient() || self.process.as_ref().is_some_and(|process| process.had_outage)
    }
}
