//! The end of a history: with no more faults, the array must return to full health.

use csraid_engine::{RequestKind, ScrubState};

use super::{Hazards, Link, Phase, Speed, World};
use crate::report::{Checked, require, trace, violation};

pub(super) fn heal(world: &mut World) -> Checked {
    trace!("== heal");
    let hazards = std::mem::replace(&mut world.hazards, Hazards::NONE);
    world.set_all_speeds(Speed::INSTANT);
    world.hanging_read = None;
    world.drain()?;
    // A member that was harmed unnoticed is sorted out by a restart.
    if world.scene.drives.iter().any(|drive| drive.fault_unnoticed)
        || world.phase() != Some(Phase::Serving)
    {
        world.stop()?;
        require!(world.start()?, Availability, "it does not start again");
    }
    if world.scene.is_in_motion() {
        world.finish_migration()?;
    }
    world.await_rebuild()?;
    for _ in 0..=world.scene.config.members {
        if world.scene.trusted().count() >= world.scene.config.members {
            break;
        }
        let idle = (0..world.scene.drives.len()).filter(|&drive| !world.is_attached(drive));
        let idle = world.rng.choice(idle.collect::<Vec<_>>()).filter(|_| world.rng.u32(..4) != 0);
        let room = world.scene.drives.iter().map(|drive| drive.disk.blocks).max();
        let idle = idle.filter(|&drive| Some(world.scene.drives[drive].disk.blocks) == room);
        let drive = idle.unwrap_or_else(|| world.fresh_drive());
        if world.scene.drives[drive].link != Link::Up {
            world.replug(drive);
        }
        world.bring_back(drive)?;
        world.await_rebuild()?;
    }
    let whole = world.scene.trusted().count() >= world.scene.config.members;
    require!(whole, Availability, "it never gets whole again: {:?}", world.status());
    let doubtful = world
        .scene
        .oracle
        .touched()
        .filter(|&block| world.scene.oracle.may_fail(block, world.scene.tick));
    for block in doubtful.collect::<Vec<_>>() {
        let written = world.request(RequestKind::Write, block, 1)?;
        written.map_err(|error| violation!(Loss, "rewriting block {block}: {error:?}"))?;
    }
    // A scrub that was under way has passed over blocks that went bad since.
    if world.status().scrub.state != ScrubState::Idle {
        world.scrub()?;
    }
    world.scrub()?;
    world.verify()?;
    world.stop()?;
    world.scene.check_members(true)?;
    world
        .scene
        .drives
        .iter_mut()
        .filter(|drive| drive.trusted.is_some())
        .for_each(|drive| drive.disk.forget_flaws());
    world.hazards = hazards;
    Ok(())
}
