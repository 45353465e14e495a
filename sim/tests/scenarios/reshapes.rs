//! Reshapes, in situations that their random histories seldom or never reach.

use csraid_engine::{JournalMode, Order, RequestError, Shape};
use csraid_sim::{Leniency, Shortage};

use super::*;

/// The interim journals lie inside the rings, so those must be long.
fn with_long_rings(config: &mut Config) {
    config.shape = config.shape.map(|shape| Shape { ring_blocks: 80, ..shape });
    config.rows = 48;
}

/// Begins a reshape to so many members, on drives that are a little larger now.
fn widen(world: &mut World, level: Level, members: usize) -> Checked {
    let config = Config::clone(&world.scene.config);
    let had = world.scene.trusted().count();
    let added: Vec<_> = (had..members).map(|_| world.fresh_drive()).collect();
    for drive in 0..world.scene.drives.len() {
        let blocks = world.scene.drives[drive].disk.blocks;
        granted(world.resize(drive, blocks + blocks / 8))?;
    }
    let format = Format { version: 2, ..config.format };
    granted(world.reshape(Config { level, members, format, ..config }, &added))
}

/// Pauses it once it has moved this share of the blocks.
fn pause_at(world: &mut World, percent: u64) -> Checked {
    world.await_status("progress", |status| {
        status.reshape.as_ref().is_none_or(|it| it.done * 100 >= it.total * percent)
    })?;
    granted(world.order(Order::PauseMigration(true)))?;
    world.run_for(SECOND)
}

#[test]
fn a_mirror_that_has_lost_its_first_copies_becomes_raid5() {
    let three_copies = |config: &mut Config| {
        with_long_rings(config);
        config.members = 3;
    };
    on_adjusted(&[Level::Raid1], three_copies, |world| {
        granted(world.remove(0))?;
        widen(world, Level::Raid5, 3)?;
        pause_at(world, 30)?;
        restart(world)?;
        world.finish_migration()?;
        pull(world, 1)?;
        assert_intact(world)
    });
}

#[test]
fn a_member_that_was_away_while_chunks_were_staged_is_rebuilt_in_full() {
    on_adjusted(&[Level::Raid5], with_long_rings, |world| {
        widen(world, Level::Raid5, 5)?;
        granted(world.order(Order::PauseMigration(true)))?;
        world.run_for(IDLE)?;
        pull(world, 1)?;
        granted(world.order(Order::PauseMigration(false)))?;
        pause_at(world, 20)?;
        world.replug(1);
        world.bring_back(1)?;
        assert_rebuilt(world)?;
        world.finish_migration()
    });
}

#[test]
fn eight_lanes_with_deltas_are_reshaped_through_cuts() {
    let many_lanes = |config: &mut Config| {
        with_long_rings(config);
        (config.lanes, config.rows, config.options.checksum_cache_blocks) = (8, 128, 128);
    };
    on_adjusted(&[Level::Raid5], many_lanes, |world| {
        let blocks = world.status().num_blocks;
        (0..blocks).step_by(5).try_for_each(|block| write(world, block, 1))?;
        widen(world, Level::Raid5, 5)?;
        for percent in [10, 30, 60] {
            pause_at(world, percent)?;
            (percent / 10..blocks).step_by(7).try_for_each(|block| write(world, block, 1))?;
            granted(world.order(Order::PauseMigration(false)))?;
            world.await_status("more progress", |status| {
                status.reshape.as_ref().is_none_or(|it| it.done * 100 >= it.total * (percent + 10))
            })?;
            world.cut_power();
            world.start()?;
            assert_intact(world)?;
        }
        world.finish_migration()?;
        world.heal()
    });
}

#[test]
fn inline_checksums_are_refused_by_name() {
    on_adjusted(&[Level::Single], Config::use_inline_checksums, |world| {
        let target = Config { strip_blocks: 4, ..Config::clone(&world.scene.config) };
        assert_mentions(&refused(world.reshape(target, &[]))?, &["inline_checksums"]);
        assert_intact(world)
    });
}

#[test]
fn with_no_space_writes_fail_at_once_and_with_room_it_goes_on() {
    for room in [0, 3, 11, 40] {
        let large_cache = |config: &mut Config| {
            with_long_rings(config);
            config.options.checksum_cache_blocks = 128;
        };
        on_adjusted(&[Level::Raid5], large_cache, |world| {
            widen(world, Level::Raid6, 6)?;
            world.shortage = Some(Shortage { room, ..Shortage::default() });
            for block in (0..world.span()).step_by(5) {
                let result = world.request(RequestKind::Write, block, 1)?;
                assert!(matches!(result, Ok(()) | Err(RequestError::Failed)));
                world.run_for(SECOND / 3)?;
            }
            world.make_room()?;
            world.finish_migration()?;
            assert_intact(world)?;
            world.heal()
        });
    }
}

#[test]
fn a_forced_start_without_the_new_roots_keeps_all_that_had_not_moved() {
    on_adjusted(&[Level::Raid5], with_long_rings, |world| {
        let blocks = world.status().num_blocks;
        widen(world, Level::Raid5, 5)?;
        pause_at(world, 25)?;
        let moved = world.status().reshape.unwrap().done;
        world.stop()?;
        world.leniency = Leniency::Errors;
        let (array, layout) = (world.scene.uuid(), world.scene.layout().clone());
        for drive in 0..5 {
            for at in 0..world.scene.drives[drive].disk.blocks {
                let block = world.scene.drives[drive].disk.get(at).data;
                let is_new = |shard| layout.name(&block.bytes, b"CSRR", array, shard).is_some();
                if (0..2).any(is_new) {
                    world.rot(drive, at);
                }
            }
        }
        assert_mentions(&refused(assemble(world, asked()))?, &["root"]);
        granted(assemble(world, forced()))?;
        world.finish_migration()?;
        let lost = world.verify()?;
        assert!(moved < blocks / 2 && lost.iter().all(|&it| it < moved), "{lost:?}, {moved} moved");
        Ok(())
    });
}

#[test]
fn thirty_tebibytes_that_hold_little_are_reshaped_through_a_cut() -> Checked {
    let _alone = much_memory();
    let mut world = World::created(Config::huge(Level::Raid5, JournalMode::Ordered, 3, 30), 1)?;
    world.in_order = true;
    let blocks = world.status().num_blocks;
    for first in [0, 1000, (1 << 32) - 20, blocks / 3 * 2, blocks - 40] {
        write(&mut world, first, 40)?;
    }
    let (added, config) = ([world.fresh_drive(), world.fresh_drive()], &world.scene.config);
    let target = Config { level: Level::Raid6, members: 5, ..Config::clone(config) };
    granted(world.reshape(target, &added))?;
    pause_at(&mut world, 40)?;
    write(&mut world, blocks - 1000, 3)?;
    world.cut_power();
    world.start()?;
    world.finish_migration()?;
    let status = world.status();
    // Some of the 203 were written as zeros.
    assert!((150..=203).contains(&status.used_blocks));
    assert_eq!(status.num_blocks / (blocks / 100), 149);
    pull(&mut world, 0)?;
    pull(&mut world, 4)?;
    assert_intact(&mut world)
}
