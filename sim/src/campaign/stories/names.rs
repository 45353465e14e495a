//! Stories of renaming an array, in either format version.

use csraid_engine::Format;

use super::{create, degrade, reconfigure, record};
use crate::campaign::granted;
use crate::report::Checked;
use crate::world::World;

fn create_in_either_version(world: &mut World) -> Checked {
    if world.rng.bool() {
        reconfigure(world, |config| config.format = Format::of_version(1));
    }
    create(world)?;
    world.traffic(2)?;
    world.drain()
}

pub fn rename(world: &mut World) -> Checked {
    create_in_either_version(world)?;
    record(world);
    granted(world.rename())
}

/// After the cut, the member may be there again with the old name.
pub fn rename_without_a_member(world: &mut World) -> Checked {
    create_in_either_version(world)?;
    degrade(world)?;
    record(world);
    granted(world.rename())
}
