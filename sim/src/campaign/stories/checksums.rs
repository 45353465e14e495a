//! Stories of the long checksums.

use csraid_engine::Format;

use super::{IDLE, create_and_fill, few_requests, reconfigure, record};
use crate::check::layout::Region;
use crate::report::Checked;
use crate::world::World;

fn with_long_checksum(world: &mut World) -> Checked {
    let mut rng = world.rng.fork();
    reconfigure(world, |config| {
        config.format = Format::default();
        config.use_long_checksum(&mut rng);
    });
    create_and_fill(world)
}

pub fn writes(world: &mut World) -> Checked {
    with_long_checksum(world)?;
    world.corrupt_random_block(Region::Data);
    record(world);
    few_requests(world)
}

pub fn checkpoint(world: &mut World) -> Checked {
    with_long_checksum(world)?;
    few_requests(world)?;
    world.drain()?;
    record(world);
    world.run_for(IDLE)
}
