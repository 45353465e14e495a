//! Stories of inline checksums. Whatever level they are given, they make a single array.

use csraid_engine::{RequestKind, Shape};

use super::{IDLE, create, create_and_fill, few_requests, reconfigure, record};
use crate::check::budget::DamageLevel;
use crate::check::inline::{compressible, lookalike};
use crate::check::layout::Region;
use crate::media::{Content, Shared};
use crate::report::{Checked, require};
use crate::world::{Shortage, World};

fn with_inline_checksums(world: &mut World) {
    let mut rng = world.rng.fork();
    reconfigure(world, |config| {
        config.use_inline_checksums();
        config.rows = 12;
        config.format.small_sectors = rng.u32(..4) == 0;
        if rng.u32(..3) == 0 {
            config.use_long_checksum(&mut rng);
        }
    });
}

/// What a block can be made to hold.
#[derive(Clone, Copy)]
enum Form {
    Unwritten,
    Inline,
    Plain,
    Lookalike,
}

fn change(world: &mut World, block: u64, form: Form) -> Checked {
    let data: Option<Shared> = match form {
        Form::Unwritten => None,
        Form::Inline => Some(compressible(2000, &mut world.rng)),
        Form::Plain => Some(Content::noise(&mut world.rng)),
        Form::Lookalike => Some(lookalike(&world.scene, block, &mut world.rng)),
    };
    let kind = if world.rng.bool() { RequestKind::Unmap } else { RequestKind::WriteZeroes };
    let result = match data {
        Some(data) => world.write_data(block, &[data])?,
        None => world.request(kind, block, 1)?,
    };
    require!(result.is_ok(), Loss, "changing block {block}: {result:?}");
    Ok(())
}

/// One block goes from each form to each.
pub fn every_change_of_form(world: &mut World) -> Checked {
    use Form::{Inline, Lookalike, Plain, Unwritten};
    with_inline_checksums(world);
    create(world)?;
    let block = world.rng.u64(..world.span());
    record(world);
    let tour = [
        Inline, Inline, Plain, Inline, Lookalike, Inline, Unwritten, Plain, Lookalike, Lookalike,
        Plain, Plain, Unwritten, Lookalike, Unwritten,
    ];
    tour.into_iter().try_for_each(|form| change(world, block, form))
}

/// Any requests, over blocks of which some have gone bad.
pub fn writes_over_damage(world: &mut World) -> Checked {
    with_inline_checksums(world);
    create_and_fill(world)?;
    world.hazards.reach = DamageLevel::RowsPast;
    (0..world.rng.u32(..5)).for_each(|_| world.corrupt_random_block(Region::Data));
    record(world);
    few_requests(world)?;
    (0..world.rng.u32(..5)).for_each(|_| world.corrupt_random_block(Region::Data));
    few_requests(world)
}

/// A discard that goes through the index, and a write after it.
pub fn large_discard(world: &mut World) -> Checked {
    with_inline_checksums(world);
    reconfigure(world, |config| {
        config.lanes = 1;
        let one_row = |shape| Shape { transaction_rows: 1, zone_bands: 1, ..shape };
        config.shape = config.shape.map(one_row);
    });
    create_and_fill(world)?;
    record(world);
    let kind = if world.rng.bool() { RequestKind::Unmap } else { RequestKind::WriteZeroes };
    world.submit(kind, 0, world.span())?;
    world.traffic(1)?;
    world.run_for(IDLE)
}

/// The member has no space for some blocks, first writes or not.
pub fn no_space(world: &mut World) -> Checked {
    with_inline_checksums(world);
    if world.rng.bool() { create(world) } else { create_and_fill(world) }?;
    let only = world.rng.bool().then_some(Region::Data);
    world.shortage = Some(Shortage { room: world.rng.u64(..3), copied_in_eight: 4, only });
    record(world);
    few_requests(world)?;
    world.run_for(10_000)?;
    world.make_room()
}
