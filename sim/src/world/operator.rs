//! The operator: gives orders, and waits for what they set going.

use std::rc::Rc;

use csraid_engine::{
    ArrayState, Candidate, MemberState, MemberStatus, Options, Order, Role, ScrubAction,
    ScrubState, Status,
};

use super::{Link, Outcome, Phase, World, driver, faults};
use crate::check::{exceptions, rebuilt, status};
use crate::report::{Checked, require, trace, violation};

pub(super) fn order(world: &mut World, order: Order) -> Outcome {
    world.await_reopening()?;
    let ticket = world.scene.next_tick();
    world.polls_status = true;
    world.process().control.order(ticket, order);
    world.scheduler.wake_all();
    driver::collect(world, 0, true)?;
    world.run_until("an answer", |world| !world.process().answers.is_empty())?;
    let answers = std::mem::take(&mut world.process().answers);
    require!(answers.len() == 1 && answers[0].0 == ticket, Contract, "stray answers: {answers:?}");
    world.check_status()?;
    Ok(answers[0].1.clone())
}

/// Gives an order that brings a drive.
fn order_with_drive(
    world: &mut World,
    drive: usize,
    order: impl FnOnce(Candidate) -> Order,
) -> Outcome {
    world.run_until("news of a removal", |world| world.process().devices.removals.is_empty())?;
    let id = world.process().devices.attach(drive);
    driver::introduce(world, id, drive);
    let was = std::mem::replace(&mut world.scene.drives[drive].was_added, true);
    let fault_unnoticed = std::mem::take(&mut world.scene.drives[drive].fault_unnoticed);
    let answer = world.order(order(world.scene.candidate(drive, id)))?;
    if answer.is_err() {
        world.process().devices.detach(id);
        world.scene.drives[drive].was_added = was;
        world.scene.drives[drive].fault_unnoticed |= fault_unnoticed;
    }
    Ok(answer)
}

pub(super) fn add(world: &mut World, drive: usize, role: Role, force: bool) -> Outcome {
    trace!("== add d{drive} as {role:?}, force {force}");
    order_with_drive(world, drive, |device| Order::Add { device, role, force })
}

pub(super) fn offer(world: &mut World, drive: usize) -> Outcome {
    trace!("== d{drive} is offered");
    order_with_drive(world, drive, |device| Order::Returned { device })
}

pub(super) fn replace(world: &mut World, old: usize, new: usize) -> Outcome {
    trace!("== replace d{old} with d{new}");
    let name = world.scene.drives[old].name.to_string();
    world.scene.drives[new].replaces = Some(old);
    let answer =
        order_with_drive(world, new, |device| Order::Replace { name, device, force: false })?;
    if answer.is_err() {
        world.scene.drives[new].replaces = None;
    }
    Ok(answer)
}

pub(super) fn remove(world: &mut World, drive: usize) -> Outcome {
    trace!("== remove d{drive}");
    let (was, had_outage) = (world.scene.drives[drive].clone(), world.process().had_outage);
    faults::write_off_drive(world, drive);
    let answer = world.order(Order::Remove { name: was.name.to_string() })?;
    if answer.is_err() && !had_outage && world.scene.drives[drive].link == Link::Up {
        (world.scene.drives[drive].fault_unnoticed, world.process().had_outage) =
            (was.fault_unnoticed, false);
        world.check_status()?;
    }
    Ok(answer)
}

pub(super) fn resize(world: &mut World, drive: usize, blocks: u64) -> Outcome {
    trace!("== d{drive} grows to {blocks} blocks");
    let disk = &mut world.scene.drives[drive].disk;
    disk.blocks = blocks;
    let bytes = disk.bytes();
    match world.process.as_ref().and_then(|process| process.devices.device(drive)) {
        Some(device) => world.order(Order::Resized { device, bytes }),
        None => Ok(Ok(())),
    }
}

pub(super) fn tune(world: &mut World, change: impl FnOnce(&mut Options)) {
    let options = &mut Rc::make_mut(&mut world.scene.config).options;
    change(options);
    trace!("== tune to {options:?}");
    if let Some(process) = &mut world.process {
        process.control.tune(options);
        world.scheduler.wake_all();
    }
}

pub(super) fn member(world: &World, drive: usize) -> Option<MemberStatus> {
    let name = &*world.scene.drives[drive].name;
    world.status().base_bdevs_list.into_iter().find(|member| member.name == name)
}

pub(super) fn await_status(
    world: &mut World,
    what: &str,
    reached: impl Fn(&Status) -> bool,
) -> Checked {
    let mut steps = 0u32;
    world.run_until(what, |world| {
        steps += 1;
        let due = world.in_order || steps % 16 == 1;
        world.phase() != Some(Phase::Serving) || (due && reached(&world.status()))
    })?;
    world.check_status()
}

pub(super) fn await_rebuild(world: &mut World) -> Checked {
    world.await_status("the end of the rebuild", |status| {
        let building = |member: &MemberStatus| member.state == MemberState::Rebuilding;
        status.state != ArrayState::Rebuilding && !status.base_bdevs_list.iter().any(building)
    })
}

pub(super) fn upgrade(world: &mut World) -> Outcome {
    trace!("== upgrade");
    let answer = world.order(Order::Upgrade)?;
    let version = world.status().format_version;
    require!(answer.is_err() || version == 2, Report, "an upgrade leaves version {version}");
    Ok(answer)
}

pub(super) fn scrub(world: &mut World) -> Checked {
    trace!("== scrub");
    let answer = world.order(Order::Scrub(ScrubAction::Start))?;
    answer.map_err(|refusal| violation!(Availability, "a scrub is refused: {refusal}"))?;
    world.await_status("the end of the scrub", |status| status.scrub.state == ScrubState::Idle)
}

pub(super) fn check_status(world: &mut World) -> Checked {
    check_against(world, &world.status())
}

pub(super) fn check_against(world: &mut World, status: &Status) -> Checked {
    if world.process().phase == Phase::Starting || status.state == ArrayState::Failed {
        return Ok(());
    }
    world.polls_status |= status.state != ArrayState::Online || status.scrub.current.is_some();
    let lenient = world.is_lenient();
    status::observe(&mut world.scene, status, lenient)?;
    for number in 0..world.scene.drives.len() {
        let drive = &mut world.scene.drives[number];
        let rebuilt = drive.trusted.is_some() && std::mem::take(&mut drive.was_rebuilding);
        if rebuilt && !world.anything_may_fail() && !world.scene.is_in_motion() {
            rebuilt::check(&world.scene, number)?;
        }
    }
    if lenient { Ok(()) } else { exceptions::check_losses(&world.scene, status) }
}

pub(super) fn fresh_drive(world: &mut World) -> usize {
    let blocks = world.scene.drives.iter().map(|drive| drive.disk.blocks).max();
    world.scene.new_drive(blocks.expect("there are drives"))
}

pub(super) fn bring_back(world: &mut World, drive: usize) -> Checked {
    if world.offer(drive)?.is_err() {
        let out = |state| {
            matches!(state, MemberState::Missing | MemberState::Failed | MemberState::Stale)
        };
        let vacancy = world.status().base_bdevs_list.iter().any(|member| out(member.state));
        let copies = world.scene.layout().is_mirror() && !vacancy;
        let _refused = world.add(drive, if copies { Role::Replica } else { Role::Auto }, true)?;
    }
    Ok(())
}
