//! Stands in for the engine's threads and its devices, by choosing what happens next.
//!
//! One step is one poll of one part, or the transfer or the completion of one command. Steps come
//! in any order, and some parts and drives are starved on purpose. The clock jumps only when
//! nothing can run, so only a command that is held up can time out.

use csraid_engine::{Micros, Op};
use fastrand::Rng;

use super::process::{MemberIo, Process};
use super::{Link, Scene, World, driver, migration, transfer};
use crate::check::layout::Region;
use crate::report::{Checked, require, violation};

/// Whatever is awaited for this long, or for this many steps, counts as stuck.
const TIMEOUT: Micros = 600_000_000;
const MOST_STEPS: u32 = 5_000_000;
/// While a slow drive is this near to ending a command, the clock moves in short jumps, so that the
/// engine sees the command wait.
const SOON: Micros = 100_000;
const SHORT_JUMP: Micros = 2000;

#[derive(Default)]
pub(super) struct Scheduler {
    /// One bit for each part that has found nothing to do since anything last happened.
    idle: u64,
    /// How far the clock last jumped. It doubles until a command is issued.
    jump: Micros,
    /// These are seldom scheduled for a while. Either may be out of range, which starves nothing.
    starved_part: Option<usize>,
    starved_drive: Option<usize>,
    /// An empty list, kept so that `step_in_order` allocates nothing.
    spare: Vec<MemberIo>,
}

enum Step {
    Poll(usize),
    /// Carry out or complete the command at this index.
    Command(usize),
    /// Tell the control of the hot-removal at this index.
    Removal(usize),
}

impl Scheduler {
    /// Something happened that any part may have to act on.
    pub fn wake_all(&mut self) {
        self.idle = 0;
    }

    pub fn note_poll(&mut self, part: usize, worked: bool) {
        self.idle = if worked { 0 } else { self.idle | 1 << part };
    }

    /// Makes the clock's next jump a short one.
    pub fn reset_backoff(&mut self) {
        self.jump = 0;
    }

    pub fn starve(&mut self, part: usize) {
        self.starved_part = Some(part);
    }

    /// How far to move the clock, now that nothing can run.
    fn back_off(&mut self) -> Micros {
        self.wake_all();
        self.jump = (self.jump * 2).clamp(500, 1_000_000);
        self.jump
    }

    /// Picks a step that can run. A starved one is picked rarely, or when there is no other.
    fn choose(
        &mut self,
        rng: &mut Rng,
        process: &Process,
        is_held: impl Fn(&MemberIo) -> bool,
    ) -> Option<Step> {
        let (parts, commands) = (process.parts(), process.commands.len());
        if rng.u32(..256) == 0 {
            self.starved_part = Some(rng.usize(..parts * 2));
            self.starved_drive = Some(rng.usize(..12));
        }
        let choices = parts + commands + process.devices.removals.len();
        let first = rng.usize(..choices);
        let fair = rng.u32(..32) == 0;
        let mut chosen = None;
        for choice in (first..choices).chain(0..first) {
            let (step, ready, starved) = match process.commands.get(choice.wrapping_sub(parts)) {
                Some(io) => (
                    Step::Command(choice - parts),
                    !is_held(io),
                    Some(io.drive) == self.starved_drive || Some(io.part) == self.starved_part,
                ),
                None if choice < parts => (
                    Step::Poll(choice),
                    self.idle >> choice & 1 == 0,
                    Some(choice) == self.starved_part,
                ),
                None => (Step::Removal(choice - parts - commands), true, true),
            };
            if ready {
                chosen = Some(step);
                if fair || !starved {
                    break;
                }
            }
        }
        chosen
    }
}

/// Whether a command cannot be carried out for now, because its drive is slow or hangs, or its region
/// stalls.
fn is_held(scene: &Scene, stalling: Option<Region>, io: &MemberIo) -> bool {
    let stalls = |region| io.op == Op::Write && scene.region(io.drive, io.block) == region;
    match io.result {
        Some(Err(_)) => false,
        _ if io.due > scene.now => true,
        Some(Ok(())) => false,
        None => scene.drives[io.drive].link == Link::Hung || stalling.is_some_and(stalls),
    }
}

/// Moves the clock on, but not past the end of a command.
fn jump(world: &mut World) {
    let (now, jump) = (world.scene.now, world.scheduler.back_off());
    let dues = world.process().commands.iter().map(|io| io.due);
    world.scheduler.jump = match dues.filter(|&due| due > now).min().map(|due| due - now) {
        Some(wait) if wait <= SOON => jump.min(wait).min(SHORT_JUMP),
        Some(wait) => jump.min(wait),
        None => jump,
    };
    world.scene.now += world.scheduler.jump;
}

pub(super) fn run_until(
    world: &mut World,
    what: &str,
    mut done: impl FnMut(&mut World) -> bool,
) -> Checked {
    let deadline = world.scene.now + TIMEOUT;
    for _ in 0..MOST_STEPS {
        if done(world) {
            return Ok(());
        }
        if !world.step()? {
            require!(world.scene.now < deadline, Stuck, "waited ten minutes for {what}");
            jump(world);
        }
    }
    Err(violation!(Stuck, "the engine stays busy, and {what} never comes"))
}

pub(super) fn run_for(world: &mut World, micros: Micros) -> Checked {
    let end = world.scene.now + micros;
    world.run_until("time to pass", |world| world.scene.now >= end)
}

pub(super) fn run_steps(world: &mut World, steps: u32) -> Checked {
    for _ in 0..steps {
        if !world.step()? {
            break;
        }
    }
    Ok(())
}

pub(super) fn step(world: &mut World) -> Checked<bool> {
    if migration::reopen_if_due(world)? {
        return Ok(true);
    }
    if world.runs_in_order() {
        return step_in_order(world);
    }
    world.scene.now += 1;
    let process = world.process.as_mut().expect("the array is running");
    let is_held = |io: &MemberIo| is_held(&world.scene, world.stalling, io);
    match world.scheduler.choose(&mut world.rng, process, is_held) {
        None => return Ok(false),
        Some(Step::Poll(part)) => driver::poll(world, part)?,
        Some(Step::Command(at)) => driver::advance(world, at)?,
        Some(Step::Removal(at)) => {
            process.control.removed(process.devices.removals.swap_remove(at));
            world.scheduler.wake_all();
        }
    }
    Ok(true)
}

/// Polls every part and carries out every command, in order.
fn step_in_order(world: &mut World) -> Checked<bool> {
    world.scene.now += 10;
    let parts = world.process().parts();
    while let Some(device) = world.process().devices.removals.pop() {
        world.process().control.removed(device);
    }
    for part in 0..parts {
        driver::poll(world, part)?;
    }
    let mut commands = std::mem::take(&mut world.scheduler.spare);
    std::mem::swap(&mut commands, &mut world.process().commands);
    for mut io in commands.drain(..) {
        if is_held(&world.scene, world.stalling, &io) {
            world.process().commands.push(io);
            continue;
        }
        io.result = io.result.or_else(|| Some(transfer::execute(world, &io)));
        driver::complete(world, &io)?;
    }
    world.scheduler.spare = commands;
    Ok(world.scheduler.idle.count_ones() as usize != parts)
}
