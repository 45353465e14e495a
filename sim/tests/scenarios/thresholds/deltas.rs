//! The limits of the table of deltas and of the checksum log.

use csraid_sim::check::layout::Region;
use csraid_sim::check::log::LogBounds;

use super::*;

/// Members of a gibibyte, whose tables and logs are soon filled.
fn small(level: Level, members: usize) -> Config {
    Config { rows: 1 << 18, ..one_lane(level, members) }
}

fn log_bounds(world: &World) -> LogBounds {
    LogBounds::of(&world.scene.newest_root(0).unwrap().bytes)
}

fn written_pages(world: &World) -> Checked<usize> {
    Ok(world.scene.pages(0)?.values().filter(|page| page.is_written()).count())
}

/// Writes a block of each of shard 0's pages in turn, until a write crosses `threshold`.
fn scatter_until(world: &mut World, threshold: Threshold) -> Checked {
    let pages = (0..).take_while(|&page| page_start(world, page + 1) < world.scene.blocks).count();
    for n in 0..64 * pages as u64 {
        let block = page_start(world, n % pages as u64) + world.rng.u64(..200);
        write(world, block, 1)?;
        if newly_crossed().contains(&threshold) {
            return Ok(());
        }
    }
    panic!("{threshold:?} is never crossed");
}

/// Has a checkpoint begin that cannot end, so that nothing is merged or freed.
fn stall_a_checkpoint(world: &mut World) -> Checked {
    world.stalling = Some(Region::Root);
    write(world, 0, 1)?;
    world.run_for(3 * SECOND)
}

pub fn a_page_with_many_deltas_is_written() -> Checked {
    const DELTAS: usize = 64;
    let mut world = World::created(one_lane(Level::Raid5, 5), 1)?;
    (0..DELTAS as u64).try_for_each(|block| write(&mut world, block, 1))?;
    world.run_for(IDLE)?;
    assert!(!newly_crossed().contains(&Threshold::PageDeltas));
    assert_eq!((written_pages(&world)?, world.scene.pages(0)?[&0].live_deltas), (0, DELTAS));

    write(&mut world, 7, 1)?;
    world.run_for(IDLE)?;
    assert_eq!((written_pages(&world)?, world.scene.live_log(0)?.len()), (1, 0));
    survive_a_cut(&mut world)
}

pub fn many_deltas_start_a_checkpoint() -> Checked {
    const DELTAS: u64 = 8192 / 16;
    let mut world = World::created(Config { depth: 512, ..one_lane(Level::Raid5, 3) }, 1)?;
    submit_to_pages(&mut world, DELTAS - 1)?;
    world.drain()?;
    world.run_for(SECOND / 2)?;
    assert!(world.scene.live_log(0)?.is_empty());
    write(&mut world, 1, 1)?;
    world.run_for(SECOND / 2)?;
    assert_eq!((world.scene.live_log(0)?.len(), written_pages(&world)?), (3, 0));
    survive_a_cut(&mut world)
}

pub fn the_table_fills_behind_a_slow_checkpoint() -> Checked {
    finish_and_then_cut(small(Level::Raid5, 3), |world| {
        scatter_until(world, Threshold::DeltaTableHigh)?;
        world.run_for(IDLE)?;
        assert!(written_pages(world)? > 0);

        // With no merge to make room, writes go on by making their pages dirty.
        stall_a_checkpoint(world)?;
        scatter_until(world, Threshold::DeltaTableFull)?;
        submit_to_pages(world, 20)?;
        world.drain()
    })
}

pub fn a_log_of_small_checkpoints_is_merged_before_it_fills() -> Checked {
    let mut world = World::created(small(Level::Raid5, 3), 1)?;
    for page in 0..40 {
        let block = page_start(&world, page);
        write(&mut world, block, 1)?;
        world.run_for(IDLE)?;
        let log = log_bounds(&world);
        assert_eq!(written_pages(&world)? > 0, 4 * (page + 1) > 3 * log.capacity, "{log:?}");
    }
    let log = log_bounds(&world);
    assert!(log.head > 2 * log.capacity && !newly_crossed().contains(&Threshold::LogFull));
    survive_a_cut(&mut world)
}

pub fn the_log_fills_behind_a_slow_checkpoint() -> Checked {
    // In a narrower array, the table is full first.
    finish_and_then_cut(small(Level::Raid6, 8), |world| {
        let is_short = |log: LogBounds| 4 * (log.head - log.tail + 2) <= 3 * log.capacity.max(8);
        while is_short(log_bounds(world)) {
            write(world, 0, 1)?;
            world.run_for(IDLE)?;
        }
        stall_a_checkpoint(world)?;
        scatter_until(world, Threshold::LogFull)?;
        submit_to_pages(world, 20)?;
        world.drain()
    })
}
