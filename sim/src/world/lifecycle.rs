//! Creating, starting, stopping and crashing the array.

use std::rc::Rc;

use csraid_engine::{
    Assembly, Candidate, Control, DeviceId, Environment, MAX_DEVICES, MemberState, Options, Port,
    Refusal, Survey,
};

use super::process::Process;
use super::{
    Drive, Leniency, Link, Outcome, Phase, World, driver, migration, operator, reservations,
    transfer,
};
use crate::check::layout::{Layout, has_every_fork};
use crate::check::{budget, exceptions};
use crate::report::{Checked, Count, count, require, trace, violation};

fn environment(world: &mut World) -> Environment {
    Environment { memory: world.memory.clone(), entropy: world.rng.u128(..) }
}

fn candidates(world: &World) -> (Vec<usize>, Vec<Candidate>) {
    let drives: Vec<_> = world.scene.plugged().collect();
    let ids = (0..).map(DeviceId);
    let candidates = drives.iter().zip(ids).map(|(&drive, id)| world.scene.candidate(drive, id));
    (drives.clone(), candidates.collect())
}

fn launch(world: &mut World, process: Process) {
    world.process = Some(process);
    for device in (0..MAX_DEVICES as u8).map(DeviceId) {
        if let Some(drive) = world.process().devices.drive(device) {
            driver::introduce(world, device, drive);
        }
    }
    world.scheduler.wake_all();
    world.scheduler.reset_backoff();
}

pub(super) fn create(world: &mut World, force: bool) -> Outcome {
    trace!("== create");
    let (drives, candidates) = candidates(world);
    let (config, environment) = (world.scene.config.clone(), environment(world));
    let memory_before = world.memory.used();
    let (spec, options) = (config.spec(), &config.options);
    csraid_engine::testing::align_shapes(config.aligned);
    let created = match world.scene.source.as_ref().map(|it| it.source()) {
        Some(source) => {
            let origin = (config.format, &source);
            Control::create_importing(&spec, &candidates, force, options, &environment, origin)
        }
        None => Control::create_as(&spec, &candidates, force, options, &environment, config.format),
    };
    match created {
        Ok(control) => {
            launch(world, Process::new(control, false, &drives, memory_before));
            world.finish_start()
        }
        Err(refusal) => Ok(Err(refusal)),
    }
}

pub(super) fn survey(world: &World, how: &Assembly) -> Option<Survey> {
    csraid_engine::survey(world.scene.uuid(), &candidates(world).1, how)
}

pub(super) fn begin_start(
    world: &mut World,
    how: &Assembly,
    options: &Options,
) -> Result<(), Refusal> {
    assert!(world.process.is_none(), "the array is already running");
    let (drives, candidates) = candidates(world);
    // Zero stands for a start that does not say.
    let most = world.scene.layout().shards as u32 + 1;
    let cores = world.cores.unwrap_or_else(|| world.rng.u32(..=most));
    trace!("== start from drives {drives:?} on {cores} cores, {how:?}");
    let (environment, memory_before) = (environment(world), world.memory.used());
    let array = world.scene.uuid();
    let mut control = match cores {
        0 => Control::open(array, &candidates, how, options, &environment)?,
        _ => Control::open_on(array, &candidates, how, options, &environment, cores)?,
    };
    world.scene.source.iter().for_each(|volume| _ = control.set_source(&volume.source()));
    world.scene.drives.iter_mut().for_each(|drive| drive.fault_unnoticed = false);
    exceptions::note_evidence(&mut world.scene);
    launch(world, Process::new(control, options.read_only, &drives, memory_before));
    Ok(())
}

pub(super) fn finish_start(world: &mut World) -> Outcome {
    world.run_until("the start", |world| world.phase() != Some(Phase::Starting))?;
    if let Some(refusal) = world.process().failure.clone() {
        world.await_stop()?;
        return Ok(Err(refusal));
    }
    let array = world.process().control.array().clone();
    for _ in 0..world.scene.config.ports {
        match Port::new(&array, world.scene.config.depth) {
            Ok(port) => world.process().ports.push(port),
            Err(refusal) => return world.stop().map(|()| Err(refusal)),
        }
    }
    if world.scene.array.is_none() {
        let first = world.scene.plugged().next().expect("it was created on some drive");
        let layout = Layout::read(&world.scene.drives[first].disk, array.uuid());
        let layout = layout.ok_or_else(|| violation!(Members, "d{first} has no superblock"))?;
        world.scene.array = Some((array.uuid(), Rc::new(layout)));
    }
    let (blocks, promised) = (array.blocks(), world.scene.blocks);
    let checked = world.leniency < Leniency::Anything;
    require!(
        blocks >= promised || !checked,
        Loss,
        "the array had {promised} blocks, and now {blocks}"
    );
    world.scene.blocks = blocks;
    let status = world.status();
    trace!("started: {:?}", status.last_recovery);
    if let Some(report) = status.last_recovery.as_ref().filter(|_| checked) {
        exceptions::check_recovery(&mut world.scene, report)?;
    }
    reservations::check_start(world, &status)?;
    super::names::check_start(world, &status)?;
    let was_reshaping = world.scene.reshaping.is_some();
    migration::note_start(world, &status)?;
    if !world.process().read_only {
        world.scene.oracle.recovered();
        world.scene.evidence.clear();
    }
    // The engine has not taken a drive that it shows as out, or not at all.
    let process = world.process.as_mut().expect("the array is running");
    process.devices.retain(|drive| {
        status.base_bdevs_list.iter().any(|member| {
            let taken = matches!(
                member.state,
                MemberState::Online | MemberState::Rebuilding | MemberState::Spare
            );
            taken && *member.name == *world.scene.drives[drive].name
        })
    });
    operator::check_against(world, &status)?;
    if was_reshaping && !world.process().read_only {
        migration::read_layout(world);
    }
    budget::reassess(&mut world.scene);
    Ok(Ok(()))
}

pub(super) fn assemble(world: &mut World, how: &Assembly, options: &Options) -> Outcome {
    match world.begin_start(how, options) {
        Ok(()) => world.finish_start(),
        Err(refusal) => Ok(Err(refusal)),
    }
}

pub(super) fn careful_assembly(world: &World) -> Assembly {
    let here =
        world.scene.trusted().filter(|&drive| !world.scene.drives[drive].may_look_stale()).count();
    // Between two superblock writes, the old member is let go and the new not yet shown online.
    let taking_over = |drive: &&Drive| {
        let old = drive.replaces.map(|old| &world.scene.drives[old]);
        drive.link == Link::Up
            && drive.trusted.is_none()
            && old.is_some_and(|old| old.trusted.is_none() && !old.fault_unnoticed)
    };
    let fresh =
        world.scene.trusted().count() + world.scene.drives.iter().filter(taking_over).count();
    // Once the record of forks is full, a very old member can pass for a diverged half.
    let prefer = world.scene.trusted().map(|drive| &world.scene.drives[drive]).find(|drive| {
        world.scene.drives.len() > world.scene.config.members
            && !drive.may_look_stale()
            && has_every_fork(&drive.disk, world.scene.uuid())
    });
    let enough = fresh >= world.scene.layout().data_columns as usize;
    let ever = world.scene.drives.iter().filter(|drive| drive.slot.is_some() || drive.was_added);
    Assembly {
        asked: enough && here + world.scene.layout().data_columns as usize <= ever.count(),
        force: false,
        prefer: prefer.map(|drive| drive.name.to_string()),
    }
}

pub(super) fn start(world: &mut World) -> Checked<bool> {
    let config = world.scene.config.clone();
    let outcome = world.assemble(&world.careful_assembly(), &config.options)?;
    check_start(world, outcome)
}

/// A refusal is a violation, unless the world is lenient. Returns whether the array is running.
pub(crate) fn check_start(world: &mut World, outcome: Result<(), Refusal>) -> Checked<bool> {
    let Err(refusal) = outcome else { return Ok(true) };
    trace!("refused: {refusal}");
    require!(world.is_lenient(), Availability, "it does not start: {refusal}");
    count(Count::RefusedStarts);
    Ok(false)
}

pub(super) fn begin_stop(world: &mut World) {
    trace!("== stop");
    let process = world.process();
    if std::mem::take(&mut process.reopens)
        || matches!(process.phase, Phase::Starting | Phase::Serving)
    {
        if process.phase != Phase::Stopped {
            process.phase = Phase::Stopping;
        }
        process.control.stop();
        world.scheduler.wake_all();
    }
}

pub(super) fn await_stop(world: &mut World) -> Checked {
    world.run_until("the stop", |world| {
        world.phase() == Some(Phase::Stopped)
            && world.in_flight() == 0
            && world.process().commands.is_empty()
    })?;
    let idle = world.process().ports.iter().all(Port::is_idle);
    require!(idle, Contract, "a port with no request is not idle");
    let memory_before = world.process().memory_before;
    world.crash();
    let kept = world.memory.used() - memory_before;
    require!(kept == 0, Contract, "{kept} bytes of transfer memory were never released");
    Ok(())
}

pub(super) fn stop(world: &mut World) -> Checked {
    world.begin_stop();
    world.await_stop()
}

pub(super) fn crash(world: &mut World) {
    trace!("== the process ends");
    for io in std::mem::take(&mut world.process().commands) {
        if io.result.is_none() && world.scene.drives[io.drive].link == Link::Up {
            transfer::land_partly(world, &io);
        }
    }
    world.process = None;
    world.hosts.requests.clear();
    world.scene.end_process();
}

pub(super) fn cut_power(world: &mut World) {
    if world.process.is_some() {
        world.crash();
    }
    trace!("== the power is cut");
    world.scene.cut_at_random(&mut world.rng);
}

pub(super) fn verify_read_only(world: &mut World) -> Checked {
    let before = world.scene.clone();
    let options = Options { read_only: true, ..world.scene.config.options.clone() };
    let how: Assembly = world.careful_assembly();
    let outcome = world.assemble(&how, &options)?;
    if check_start(world, outcome)? {
        world.verify()?;
        world.stop()?;
        count(Count::ReadOnlyStarts);
    }
    world.scene = before;
    Ok(())
}
