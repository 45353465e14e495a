//! The pacing of rebuilds and scrubs. All times are by the simulated clock.

use std::rc::Rc;

use csraid_engine::{Order, ScrubAction, ScrubState};

use super::*;

/// Scrubs while a host reads without a pause. Returns how many reads it got done meanwhile.
fn reads_during_a_scrub(share_percent: u32) -> Checked<u32> {
    let mut config = one_lane(Level::Raid5, 5);
    config.options.background_share_percent = share_percent;
    let mut world = World::created(config, 1)?;
    let blocks = submit_to_pages(&mut world, 100)?;
    world.drain()?;
    let (drive, at) = world.home_of(blocks[99]);
    world.rot(drive, at);

    world.in_order = true;
    granted(world.order(Order::Scrub(ScrubAction::Start)))?;
    let mut reads = 0;
    while world.status().scrub.state != ScrubState::Idle {
        read(&mut world, 0, 1)?;
        reads += 1;
        assert!(reads < 100_000, "the host starves the scrub");
    }
    assert_eq!(world.status().scrub.last.unwrap().repaired_blocks, 1);
    assert_sound(&mut world)?;
    Ok(reads)
}

pub fn a_scrub_yields_to_hosts() -> Checked {
    let unpaced = reads_during_a_scrub(100)?;
    assert!(!newly_crossed().contains(&Threshold::HostsBusy));
    let paced = reads_during_a_scrub(20)?;
    assert!(paced > 2 * unpaced, "{paced} reads at a share of 20%, and {unpaced} at 100%");
    Ok(())
}

pub fn a_slow_rebuild_saves_its_place() -> Checked {
    let mut config = one_lane(Level::Raid1, 2);
    // Each page here takes one turn of 64 KiB, so this is 16 pages a second.
    config.options.background_max_mb_per_sec = 1;
    let mut world = World::created(config, 1)?;
    let blocks = submit_to_pages(&mut world, 128)?;
    world.drain()?;
    pull(&mut world, 1)?;
    let (began, new) = (world.scene.now, start_rebuild(&mut world)?);
    world.await_status("half of the rebuild", |status| {
        status.rebuild.is_some_and(|so_far| so_far.done >= 64)
    })?;
    assert!(world.scene.now - began >= 63 * SECOND / 16);

    // What was copied in the first second is not copied again after a cut.
    let at = world.home_of(blocks[15]).1;
    let copy = |world: &World| world.scene.drives[new].disk.get(at).data;
    world.cut_power();
    let before = copy(&world);
    world.start()?;
    world.await_rebuild()?;
    assert!(Rc::ptr_eq(&before, &copy(&world)));
    pull(&mut world, 0)?;
    assert_sound(&mut world)
}

pub fn a_catch_up_passes_over_many_unchanged_pages() -> Checked {
    const INDEX_BLOCKS: u64 = 20;

    let mut world = World::created(one_lane(Level::Raid5, 3), 1)?;
    let fanout = world.scene.layout().fanout;
    let blocks: Vec<_> = (0..INDEX_BLOCKS).map(|n| page_start(&world, n * fanout)).collect();
    submit_writes(&mut world, blocks.iter().copied())?;
    world.drain()?;
    world.run_for(IDLE)?;
    pull(&mut world, 1)?;
    write(&mut world, blocks[blocks.len() - 1], 40)?;

    world.replug(1);
    let before = world.scene.drives[1].disk.clone();
    granted(world.offer(1))?;
    world.await_rebuild()?;
    for &block in &blocks[..blocks.len() - 1] {
        let (at, disk) = (world.scene.layout().place(block).1, &world.scene.drives[1].disk);
        assert!(Rc::ptr_eq(&before.get(at).data, &disk.get(at).data));
    }
    pull(&mut world, 0)?;
    assert_sound(&mut world)
}
