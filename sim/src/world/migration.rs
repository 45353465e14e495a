//! Reshapes and imports: ordering one, following it through the engine's restarts, and the source.

use std::rc::Rc;

use csraid_engine::{
    BLOCK_SIZE, Command, DeviceId, IoError, Level, MAX_DEVICES, Op, Order, Reshape, Source, Status,
};

use super::{Outcome, Phase, World, driver, lifecycle};
use crate::Config;
use crate::check::budget::Slots;
use crate::check::layout::{Layout, superblock_places};
use crate::media::Shared;
use crate::report::{Checked, require, trace, violation};

/// No drive gets this id in a history of the length that imports have.
pub(super) const SOURCE: DeviceId = DeviceId(MAX_DEVICES as u8 - 1);

/// A volume to import.
#[derive(Clone)]
pub struct Volume {
    /// `None` for a block that cannot be read. What lies beyond `bytes` is zeros.
    pub blocks: Vec<Option<Shared>>,
    pub bytes: u64,
}

/// A reshape, from its order until a start shows that it has ended or never began.
#[derive(Clone)]
pub(crate) struct Reshaping {
    /// The former layout and the new, each with the slots that it has.
    pub layouts: [(Rc<Layout>, Slots); 2],
    pub target: Rc<Config>,
    /// The drives that are to get these slots, until a start shows whether they have.
    pub joining: Vec<(usize, u32)>,
    pub has_begun: bool,
}

impl Volume {
    pub(super) fn source(&self) -> Source {
        Source { id: SOURCE, name: "source".into(), bytes: self.bytes }
    }

    /// Carries out a command at once, since nothing about the volume ever changes.
    pub(super) fn execute(&self, command: &Command<'_>) -> Checked<Result<(), IoError>> {
        let &Command { op, offset, len, vectors, .. } = command;
        require!(op == Op::Read, Contract, "{op:?} of the source");
        let is_whole = vectors.iter().map(|it| it.len as u64).sum::<u64>() == len;
        require!(
            is_whole && offset + len <= self.bytes,
            Contract,
            "{len} bytes at {offset} of the source"
        );
        let mut at = offset as usize;
        for vector in vectors {
            // SAFETY: the engine keeps this memory in place until the command completes.
            for part in unsafe { std::slice::from_raw_parts_mut(vector.base, vector.len) }
                .chunks_mut(BLOCK_SIZE)
            {
                let Some(block) = &self.blocks[at / BLOCK_SIZE] else {
                    return Ok(Err(IoError::Failed));
                };
                part.copy_from_slice(&block.bytes[..part.len()]);
                at += part.len();
            }
        }
        Ok(Ok(()))
    }
}

/// Makes `volume` what hosts find in the array that is about to be created.
pub(super) fn import(world: &mut World, volume: Volume) {
    for (block, data) in (0..).zip(&volume.blocks) {
        let Some(data) = data else {
            world.scene.oracle.declare_lost(block);
            continue;
        };
        let (began, now) = (world.scene.next_tick(), world.scene.next_tick());
        world.scene.oracle.write_began(block, data.clone(), began);
        world.scene.oracle.write_completed(block, began, now, now);
    }
    (world.scene.source, world.scene.has_moved) = (Some(Rc::new(volume)), true);
}

/// Orders a reshape to the level, strip and shape of `target`, with these new drives.
pub(super) fn reshape(world: &mut World, target: Config, added: &[usize]) -> Outcome {
    trace!("== reshape to {target:?}, adding drives {added:?}");
    let mut add = Vec::new();
    for &drive in added {
        let id = world.process().devices.attach(drive);
        driver::introduce(world, id, drive);
        world.scene.drives[drive].was_added = true;
        add.push(world.scene.candidate(drive, id));
    }
    let members = world.scene.trusted().count();
    // With no shape, the layout is known only once a start has been seen.
    let new = Layout::planned(&target).map_or_else(|| world.scene.layout().clone(), Rc::new);
    let former_slots = if matches!(target.level, Level::Raid1 | Level::Single) {
        Slots::MAX
    } else {
        (1 << members) - 1
    };
    let order = Reshape {
        level: Some(target.level),
        strip_size_kb: Some(4 * target.strip_blocks),
        checksum: Some(target.format.checksum),
        shape: target.shape,
        add: add.clone(),
        ..Reshape::default()
    };
    world.scene.reshaping = Some(Reshaping {
        layouts: [(world.scene.layout().clone(), former_slots), (new, Slots::MAX)],
        target: Rc::new(target),
        joining: added.iter().copied().zip(members as u32..).collect(),
        has_begun: false,
    });
    world.scene.has_moved = true;
    let answer = world.order(Order::Reshape(order))?;
    if answer.is_ok() {
        world
            .run_until("the array to open again", |world| world.phase() == Some(Phase::Serving))?;
    } else if world.phase() == Some(Phase::Serving) {
        add.iter().for_each(|device| world.process().devices.detach(device.id));
        world.scene.reshaping = None;
    }
    Ok(answer)
}

/// Opens the array again, if it has stopped for that. Returns whether it had.
pub(super) fn reopen_if_due(world: &mut World) -> Checked<bool> {
    let is_quiet = world.in_flight() == 0;
    let process = world.process();
    if !(process.reopens
        && process.phase == Phase::Stopped
        && is_quiet
        && process.commands.is_empty())
    {
        return Ok(false);
    }
    let answers = std::mem::take(&mut process.answers);
    lifecycle::await_stop(world)?;
    world.shortage.iter_mut().for_each(|shortage| shortage.room = u64::MAX);
    require!(world.start()?, Availability, "it does not open again");
    world.process().answers = answers;
    Ok(true)
}

/// Learns from a start's status which layout the array has now.
pub(super) fn note_start(world: &mut World, status: &Status) -> Checked {
    let scene = &mut world.scene;
    let Some(reshaping) = &mut scene.reshaping else { return Ok(()) };
    reshaping.joining.clear();
    if status.reshape.is_some() && !std::mem::replace(&mut reshaping.has_begun, true) {
        let options = scene.config.options.clone();
        scene.config = Rc::new(Config { options, ..Config::clone(&reshaping.target) });
        scene.array = Some((status.uuid, reshaping.layouts[1].0.clone()));
    }
    if status.reshape.is_none() {
        scene.reshaping = None;
        scene.drives.iter_mut().for_each(|drive| drive.is_tainted = false);
    }
    let config = &scene.config;
    let is_as_ordered = status.strip_size_kb == 4 * config.strip_blocks
        && (status.raid_level == config.level || scene.layout().is_mirror());
    require!(is_as_ordered, Report, "it should be {config}, and the status is {status:?}");
    Ok(())
}

/// Takes the layout from a member that a start has just written, since its zones may be longer than
/// was ordered.
pub(super) fn read_layout(world: &mut World) {
    let scene = &mut world.scene;
    let (array, mut drives) = (scene.uuid(), scene.trusted());
    let is_sound = |&drive: &usize| {
        let disk = &scene.drives[drive].disk;
        disk.flawed().all(|block| !superblock_places(disk).contains(&block))
    };
    let layout =
        drives.by_ref().filter(is_sound).find_map(|it| Layout::read(&scene.drives[it].disk, array));
    drop(drives);
    if let Some(layout) = layout.map(Rc::new) {
        scene.reshaping.iter_mut().for_each(|it| it.layouts[1].0 = layout.clone());
        scene.array = Some((array, layout));
    }
}

pub(super) fn is_under_way(world: &World) -> bool {
    let has_one = |status: Status| status.reshape.is_some() || status.import.is_some();
    world.scene.reshaping.is_some()
        || world.phase() != Some(Phase::Serving)
        || has_one(world.status())
}

/// Lets a reshape or an import run to its end.
pub(super) fn finish(world: &mut World) -> Checked {
    let mut steps = 0u32;
    let mut is_over_or_paused = |world: &mut World| {
        steps += 1;
        let is_paused = |it: Status| it.reshape.or(it.import).is_some_and(|it| it.paused);
        (world.in_order || steps % 16 == 1)
            && (!is_under_way(world)
                || (world.phase() == Some(Phase::Serving) && is_paused(world.status())))
    };
    loop {
        world.run_until("the end of the migration", &mut is_over_or_paused)?;
        if !is_under_way(world) {
            world.scene.source = None;
            return world.check_status();
        }
        let resumed = world.order(Order::PauseMigration(false))?;
        if world.phase() == Some(Phase::Serving) && is_under_way(world) {
            resumed.map_err(|refusal| violation!(Availability, "it does not resume: {refusal}"))?;
        }
    }
}
