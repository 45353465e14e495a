//! The limits at which writes are split, or wait.

use csraid_engine::RequestError;
use csraid_sim::check::layout::Region;

use super::*;

/// Submits a write that fills a transaction, and runs until some of it is in place.
fn begin_long_write(world: &mut World, blocks: u64, full: Threshold) -> Checked {
    let (drive, at) = world.home_of(7);
    let on_drive = |world: &World| world.scene.drives[drive].disk.get(at).data;
    let before = on_drive(world);
    assert!(world.submit(RequestKind::Write, 7, blocks)?);
    await_crossing(world, full)?;
    world.run_until("the first block to land", |world| {
        !std::rc::Rc::ptr_eq(&on_drive(world), &before)
    })
}

pub fn a_long_write_on_long_strips() -> Checked {
    // A stable buffer is one run of memory for each strip, and copies are many.
    for stable_buffers in [false, true] {
        let mut config = Config { strip_blocks: 256, ..one_lane(Level::Raid5, 3) };
        config.options.stable_buffers = stable_buffers;
        finish_and_then_cut(config, |world| {
            world.vector_bytes = Some(usize::MAX);
            begin_long_write(world, 1300, Threshold::TransactionRows)
        })?;
    }
    Ok(())
}

pub fn a_long_write_on_the_widest_array() -> Checked {
    let config = Config { journal: JournalMode::Full, ..one_lane(Level::Raid6, 32) };
    finish_and_then_cut(config, |world| {
        begin_long_write(world, 2500, Threshold::TransactionBuffers)
    })
}

pub fn a_flood_of_writes_on_slow_members() -> Checked {
    const WRITES: u64 = 2200;
    let config = Config { depth: WRITES as usize, ..one_lane(Level::Raid6, 5) };
    finish_and_then_cut(config, |world| {
        world.stalling = Some(Region::Data);
        // In every other row, so that no two commands merge.
        let layout = world.scene.layout().clone();
        let blocks = (0..WRITES).map(|n| layout.host_block(2 * n, n % 3));
        for burst in blocks.collect::<Vec<_>>().chunks(550) {
            submit_writes(world, burst.iter().copied())?;
            world.run_for(SECOND / 10)?;
        }
        assert_eq!(world.in_flight() as u64, WRITES);
        Ok(())
    })
}

/// The first host block in a page of the array, whatever its shard.
fn array_page(world: &World, page: u64) -> u64 {
    world.scene.layout().host_block(page * world.scene.layout().page_rows, 0)
}

pub fn a_discard_across_many_unwritten_pages() -> Checked {
    const SKIPPED: u64 = 4096;
    let mut world = World::created(one_lane(Level::Raid5, 5), 1)?;
    let mut page = 1;
    for kind in [RequestKind::Unmap, RequestKind::WriteZeroes] {
        // The last whole page comes just before the discard pauses, just after, or later.
        for pages in [SKIPPED - 1, SKIPPED, SKIPPED + 1, 3 * SKIPPED] {
            let (first, end) = (array_page(&world, page), array_page(&world, page + pages));
            write(&mut world, end - 30, 100)?;
            let used = world.status().used_blocks;
            newly_crossed();
            assert_eq!(world.request(kind, first, end + 69 - first)?, Ok(()));
            assert_eq!(newly_crossed().contains(&Threshold::SkippedPages), pages >= SKIPPED);
            assert_eq!(world.status().used_blocks, used - 99);
            read(&mut world, end - 30, 100)?;
            page += pages + 1;
        }
    }
    survive_a_cut(&mut world)
}

pub fn a_discard_of_many_written_pages() -> Checked {
    const BATCH: u64 = 256;
    finish_and_then_cut(Config { depth: 512, ..one_lane(Level::Raid5, 3) }, |world| {
        let blocks: Vec<_> = (0..BATCH + 9).map(|page| array_page(world, page)).collect();
        submit_writes(world, blocks)?;
        world.drain()?;
        world.stalling = Some(Region::Root);
        assert!(world.submit(RequestKind::Unmap, 0, world.scene.blocks)?);
        await_crossing(world, Threshold::DiscardBatch)?;

        // Only writes to the rows of that batch wait for it.
        world.run_for(SECOND)?;
        submit_writes(world, [BATCH - 1, BATCH].map(|page| array_page(world, page) + 1))?;
        world.run_for(SECOND)?;
        assert_eq!(world.in_flight(), 2);
        world.stalling = None;
        world.await_status("the first batch", |status| status.used_blocks < BATCH / 2)
    })
}

pub fn the_only_member_refuses_every_record() -> Checked {
    let mut world = World::created(one_lane(Level::Single, 1), 1)?;
    world.fill()?;
    world.refusing = Some((0, Region::Ring));
    assert_eq!(world.request(RequestKind::Write, 5, 1)?, Err(RequestError::Failed));
    world.await_stop()?;

    // The failure is not recorded, so the array starts again unforced, with every completed write.
    world.refusing = None;
    granted(assemble(&mut world, Assembly::default()))?;
    write(&mut world, 5, 1)?;
    assert_sound(&mut world)
}
