//! What a returning member is given: all that it lacks and, where that is known, nothing else.
//! The world itself checks the member's raw blocks as each rebuild ends.

use std::collections::BTreeSet;
use std::rc::Rc;

use csraid_sim::check::layout::{Node, Region};

use super::*;

/// Brings a drive back, and returns the pages in which any of its rows was written.
fn pages_copied_to(world: &mut World, drive: usize) -> Checked<Vec<u64>> {
    world.replug(drive);
    let before = world.scene.drives[drive].disk.clone();
    world.bring_back(drive)?;
    world.await_rebuild()?;
    assert_eq!(world.member_state(drive), Some(MemberState::Online));
    let (layout, disk) = (world.scene.layout(), &world.scene.drives[drive].disk);
    let mut pages = world.blocks_in(drive, Region::Data);
    pages.retain(|&at| !Rc::ptr_eq(&disk.get(at).data, &before.get(at).data));
    pages.iter_mut().for_each(|at| *at = layout.row_near(*at) / layout.page_rows);
    pages.dedup();
    Ok(pages)
}

fn write_page(world: &mut World, page: u64) -> Checked {
    let layout = world.scene.layout();
    write(world, layout.host_block(page * layout.page_rows, 0), 1)
}

fn pages_with_deltas(world: &World) -> Checked<BTreeSet<u64>> {
    let (layout, mut found) = (world.scene.layout(), BTreeSet::new());
    for shard in 0..layout.shards {
        for (number, page) in world.scene.pages(shard)? {
            let row = layout.first_row(Node { lane: shard, level: 0, number });
            found.extend((page.live_deltas > 0).then_some(row / layout.page_rows));
        }
    }
    Ok(found)
}

fn all_pages(world: &World) -> Vec<u64> {
    (0..world.scene.config.rows / world.scene.layout().page_rows).collect()
}

#[test]
fn a_member_that_leaves_an_idle_array_is_given_exactly_the_pages_that_it_missed() {
    on_full(REDUNDANT, |world| {
        for (before, missed) in [([0, 1], [2, 7]), ([2, 5], [4, 9]), ([8, 9], [1, 10])] {
            before.into_iter().try_for_each(|page| write_page(world, page))?;
            world.run_for(IDLE)?;
            let had_deltas = pages_with_deltas(world)?;
            pull(world, 1)?;
            for page in missed {
                write_page(world, page)?;
                world.run_for(IDLE)?;
            }
            // A merge gives a page a new stamp, so the member has missed that page too.
            let merged = &had_deltas - &pages_with_deltas(world)?;
            let expected = Vec::from_iter(&merged | &BTreeSet::from(missed));
            assert_eq!(pages_copied_to(world, 1)?, expected);
        }
        Ok(())
    });
}

#[test]
fn a_member_that_missed_nothing_is_given_nothing() {
    on_full(PARITY, |world| {
        world.stop()?;
        world.scene.lose(1);
        world.start()?;
        assert_eq!(pages_copied_to(world, 1)?, []);
        Ok(())
    });
}

#[test]
fn a_member_that_was_failed_for_bad_blocks_is_rebuilt_in_full() {
    let strict = |config: &mut Config| config.options.max_checksum_errors = 2;
    on_adjusted(PARITY, strict, |world| {
        world.run_for(IDLE)?;
        world.blocks_in(1, Region::Data).into_iter().for_each(|at| world.rot(1, at));
        world.scene.distrust(1);
        assert_intact(world)?;
        world.run_for(IDLE)?;
        assert_eq!(pages_copied_to(world, 1)?, all_pages(world));
        Ok(())
    });
}

#[test]
fn half_a_mirror_that_could_have_run_alone_is_rebuilt_in_full() {
    on_full(&[Level::Raid1], |world| {
        world.stop()?;
        world.scene.lose(1);
        granted(assemble(world, asked()))?;
        assert_eq!(pages_copied_to(world, 1)?, all_pages(world));
        Ok(())
    });
}

#[test]
fn a_member_that_joins_during_another_rebuild_is_built_from_the_first_page() {
    let slow = |config: &mut Config| config.options.background_max_mb_per_sec = 1;
    on_adjusted(&[Level::Raid6], slow, |world| {
        exhaust_redundancy(world)?;
        start_rebuild(world)?;
        world.await_status("half the rebuild", |status| {
            status.rebuild.is_some_and(|so_far| 2 * so_far.done > so_far.total)
        })?;
        start_rebuild(world)?;
        assert_rebuilt(world)
    });
}

#[test]
fn pages_that_change_again_during_a_catch_up_are_still_copied() {
    let one_lane = |config: &mut Config| (config.lanes, config.rows) = (1, 96);
    on_adjusted(REDUNDANT, one_lane, |world| {
        world.run_for(IDLE)?;
        pull(world, 1)?;
        world.fill()?;
        world.replug(1);
        granted(world.offer(1))?;
        // Just ahead of the catch-up, so that it meets pages which a checkpoint is writing.
        while let Some(so_far) = world.status().rebuild {
            let page = (so_far.done + world.rng.u64(3..8)) % 48;
            write_page(world, page)?;
        }
        assert_rebuilt(world)
    });
}

/// In a wide array most checkpoints put no page on the new member, and must flush it all the same.
#[test]
fn a_root_never_records_more_of_a_rebuild_than_the_new_member_has_flushed() {
    let wide = |config: &mut Config| (config.members, config.rows) = (16, 12);
    on_adjusted(&[Level::Raid5], wide, |world| {
        pull(world, 8)?;
        let new = start_rebuild(world)?;
        world.recording = Some(Vec::new());
        world.await_rebuild()?;
        for point in world.recording.take().unwrap() {
            let is_root = |at| point.region(0, at) == Region::Root;
            if !point.drives[0].disk.unflushed_blocks().any(is_root) {
                continue;
            }

            let mut cut = World::resume(point, 0, world.memory.clone());
            for (number, drive) in cut.scene.drives.iter_mut().enumerate() {
                drive.disk.cut(|_| if number == new { 0 } else { u8::MAX });
            }
            cut.in_order = true;
            cut.start()?;
            cut.await_rebuild()?;
            cut.stop()?;
            cut.scene.check_members(false)?;
        }
        Ok(())
    });
}
