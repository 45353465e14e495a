//! Stands in for the bdev module: polls the engine's parts, passes their commands to the drives
//! and the results back, and checks the engine's side of that contract.

use csraid_engine::{BLOCK_SIZE, Command, DeviceId, Event, IoError, Op};

use super::migration::SOURCE;
use super::process::MemberIo;
use super::{Link, Phase, World, host, transfer};
use crate::report::{Checked, Count, count, require, trace};

/// Tells the engine what kind of drive an id now stands for.
pub(super) fn introduce(world: &mut World, device: DeviceId, drive: usize) {
    let durable = world.scene.config.has_durable_writes(drive);
    let array = world.process().control.array();
    array.set_durable_writes(device, durable);
    if !durable {
        array.expect_reconnections();
    }
}

pub(super) fn poll(world: &mut World, part: usize) -> Checked {
    let (now, wall) = (world.scene.now, world.scene.wall_clock());
    let process = world.process();
    if process.phase == Phase::Stopped && part <= process.lanes.len() {
        world.scheduler.note_poll(part, false);
        return Ok(());
    }
    if part == 0 {
        process.control.set_wall_clock(now, wall);
    }
    let worked = process.part(part).poll(now);
    let offered = issue(world, part)?;
    world.scheduler.note_poll(part, worked || offered);
    collect(world, part, worked)
}

/// Takes the commands that a part offers. Returns whether it offered any.
pub(super) fn issue(world: &mut World, part: usize) -> Checked<bool> {
    let process = world.process.as_mut().expect("the array is running");
    let mut commands = std::mem::take(&mut process.commands);
    let (already, mut offered) = (commands.len(), false);
    let (rng, queue_full) = (&mut world.rng, world.hazards.queue_full);
    let (source, is_source_out, mut breach) = (&world.scene.source, world.is_source_out, Ok(()));
    process.part(part).issue(&mut |command: &Command<'_>| {
        offered = true;
        if queue_full > 0 && rng.u32(..1000) < queue_full {
            count(Count::QueueFull);
            return false;
        }
        let whole = (command.offset | command.len).is_multiple_of(BLOCK_SIZE as u64);
        let result = source.as_ref().filter(|_| command.device == SOURCE).map(|source| {
            let result = source.execute(command).map_err(|it| breach = Err(it));
            result.ok().filter(|_| !is_source_out).unwrap_or(Err(IoError::Failed))
        });
        commands.push(MemberIo {
            part,
            token: command.token,
            device: command.device,
            drive: 0,
            op: command.op,
            block: if whole { command.offset / BLOCK_SIZE as u64 } else { u64::MAX },
            blocks: command.len / BLOCK_SIZE as u64,
            vectors: command.vectors,
            issued: 0,
            due: 0,
            result,
        });
        true
    });
    process.commands = commands;
    breach?;
    for at in already..process.commands.len() {
        accept(world, at)?;
    }
    Ok(offered)
}

/// Checks a new command against the driver's contract, and sends it to its drive.
fn accept(world: &mut World, at: usize) -> Checked {
    count(Count::Commands);
    let issued = world.scene.next_tick();
    let process = world.process.as_mut().expect("the array is running");
    let MemberIo { part, token, device, op, block, blocks, .. } = process.commands[at];
    let taken = process.commands[..at].iter().any(|f| (f.part, f.token) == (part, token));
    let valid = !taken && (token.0 as usize) < process.part(part).tokens();
    require!(valid, Contract, "{} misuses {token:?}", process.part_name(part));
    let changes = matches!(op, Op::Write | Op::Unmap);
    require!(!(changes && process.read_only), Contract, "{op:?} on a read-only array");
    world.scheduler.reset_backoff();
    let io = &mut process.commands[at];
    io.issued = issued;
    let Some(drive) = process.devices.drive(device) else {
        // The source has answered already, and is none of the drives.
        io.result.get_or_insert(Err(IoError::Gone));
        return Ok(());
    };
    io.drive = drive;
    let inside = block.saturating_add(blocks) <= world.scene.drives[drive].disk.blocks;
    require!(inside, Contract, "{op:?} of {blocks} at {block} is unaligned or outside d{drive}");
    io.due = world.scene.drives[drive].admit(world.scene.now, op, blocks);
    if op == Op::Read && (1..=process.lanes.len()).contains(&part) {
        io.due += world.hanging_read.take().unwrap_or(0);
    }
    // A crash point must hold every write that might have landed.
    if changes && world.recording.is_some() && world.scene.drives[drive].link == Link::Up {
        let io = *io;
        world.process().commands[at].result = Some(transfer::execute(world, &io));
    }
    Ok(())
}

/// Carries a command out, or completes it.
pub(super) fn advance(world: &mut World, at: usize) -> Checked {
    let io = world.process().commands[at];
    if io.result.is_none() {
        world.process().commands[at].result = Some(transfer::execute(world, &io));
        if world.rng.bool() {
            return Ok(());
        }
    }
    let io = world.process().commands.swap_remove(at);
    complete(world, &io)
}

pub(super) fn complete(world: &mut World, io: &MemberIo) -> Checked {
    let result = io.result.expect("it has been carried out");
    if result.is_ok() && matches!(io.op, Op::Write | Op::Unmap) {
        let now = world.scene.next_tick();
        world.scene.drives[io.drive].disk.note_completed(io.issued, now);
        if world.scene.config.options.power_loss_protected {
            world.mark_crash_point();
            world.scene.drives[io.drive].disk.flush(now);
        } else if io.op == Op::Write && world.scene.config.has_durable_writes(io.drive) {
            count(Count::DurableWrites);
            world.mark_crash_point();
            world.scene.drives[io.drive].disk.flush_command(io.issued);
        }
    }
    let process = world.process();
    process.part(io.part).complete(io.token, result);
    world.scheduler.wake_all();
    collect(world, io.part, false)
}

/// Takes a part's events or finished requests.
pub(super) fn collect(world: &mut World, part: usize, worked: bool) -> Checked {
    if let Some(port) = part.checked_sub(world.process().port_part(0)) {
        while let Some((tag, result)) = world.process().ports[port].next_finished() {
            host::finish(world, tag, result)?;
        }
    } else if part == 0 {
        let mut news = worked;
        while let Some(event) = world.process().control.next_event() {
            trace!("event {event:?}");
            handle_event(world, event)?;
            news = true;
        }
        if news && world.polls_status && !world.process().ports.is_empty() {
            world.check_status()?;
        }
    }
    Ok(())
}

fn handle_event(world: &mut World, event: Event) -> Checked {
    let lenient = world.anything_may_fail();
    let process = world.process.as_mut().expect("the array is running");
    require!(process.phase != Phase::Stopped, Contract, "{event:?} after Stopped");
    world.scheduler.wake_all();
    match event {
        Event::Started if process.phase == Phase::Starting => process.phase = Phase::Serving,
        Event::Started => require!(process.ports.is_empty(), Contract, "Started twice"),
        Event::Failed(refusal) => {
            let starting = process.phase == Phase::Starting;
            // A change of layout needs room as a start does, and is followed by one.
            let awaits_room = !starting
                && world.shortage.is_some()
                && world.scene.reshaping.is_some()
                && refusal.message.contains("no space left");
            require!(
                starting || lenient || awaits_room,
                Availability,
                "the array failed: {refusal}"
            );
            (process.phase, process.failure, process.reopens) =
                (Phase::Stopping, Some(refusal), awaits_room);
        }
        Event::Reopening => {
            process.reopens = process.phase != Phase::Stopping;
            process.phase = Phase::Stopping;
        }
        Event::Stopped => {
            let busy = process.commands.iter().any(|io| io.part <= process.lanes.len());
            require!(!busy, Contract, "Stopped with a command outstanding");
            require!(process.phase == Phase::Stopping, Contract, "Stopped for no reason");
            process.phase = Phase::Stopped;
        }
        Event::Answer { ticket, result } => process.answers.push((ticket, result)),
        Event::Released(device) => process.devices.detach(device),
        Event::Reset(device) => {
            for io in process.commands.iter_mut().filter(|io| io.device == device) {
                io.result.get_or_insert(Err(IoError::Aborted));
                io.due = 0;
            }
        }
        Event::Reservation { .. } => require!(false, Contract, "{event:?} of an array not held"),
        Event::Grown { blocks } => {
            require!(blocks >= world.scene.blocks, Report, "the array shrank to {blocks}");
            world.scene.blocks = blocks;
        }
        Event::Log { message, .. } => world.log.push(message),
    }
    Ok(())
}
