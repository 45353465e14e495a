//! The array's name. A start must find the last that was answered, or one that was ordered since and
//! not answered. Whatever it finds must then stay.

use csraid_engine::{Order, Status};

use super::{Leniency, Outcome, World};
use crate::report::{Checked, require, trace};

pub(super) fn change(world: &mut World) -> Outcome {
    let length = [1, 4, 63][world.rng.usize(..3)];
    let name: String = (0..length).map(|_| world.rng.alphanumeric()).collect();
    trace!("== rename to {name}");
    world.scene.names.push(name.clone());
    let answer = world.order(Order::Rename(name.clone()))?;
    require!(answer.is_ok() || world.anything_may_fail(), Availability, "no rename: {answer:?}");
    if answer.is_ok() {
        let shown = world.status().name;
        require!(shown == name, Report, "the status shows the name {shown} for {name}");
        world.scene.names = vec![name];
        world.mark_crash_point();
    }
    Ok(answer)
}

pub(super) fn check_start(world: &mut World, status: &Status) -> Checked {
    let (found, allowed) = (&status.name, &world.scene.names);
    let is_right = allowed.contains(found) || world.leniency == Leniency::Anything;
    require!(is_right, Loss, "a start finds the name {found}, and not one of {allowed:?}");
    if !world.process().read_only {
        world.scene.names = vec![found.clone()];
    }
    Ok(())
}
