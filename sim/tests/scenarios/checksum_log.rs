//! Pages that exist only as deltas, damage to the log, and discards through the index.

use std::rc::Rc;

use csraid_sim::check::layout::Region;

use super::*;

fn with_deltas(config: &mut Config) {
    (config.format, config.options.checksum_cache_blocks) = (FOLLOWING_CORES, 32);
}

/// Runs `scenario` on a stopped array whose only written block is known to the log alone.
fn on_one_delta(levels: &[Level], scenario: impl Fn(&mut World) -> Checked) {
    on_blank(levels, with_deltas, |world| {
        granted(world.create(false))?;
        write(world, 0, 1)?;
        world.stop()?;
        let page = &world.scene.pages(0)?[&0];
        assert!(!page.is_written() && page.live_deltas > 0, "{page:?}");
        scenario(world)
    });
}

/// The drive and the block of each copy of the newest block in the first log.
fn log_copies(world: &World) -> Checked<Vec<(usize, u64)>> {
    let copies = world.scene.live_log(0)?.pop().unwrap().copies.into_iter();
    let held = copies.map(|(slot, at)| (slot as usize, at));
    Ok(held.filter(|&(drive, _)| drive < world.scene.config.members).collect())
}

#[test]
fn a_page_that_is_only_deltas_is_counted_scrubbed_and_rebuilt() {
    on_one_delta(REDUNDANT, |world| {
        world.start()?;
        assert_eq!(world.status().used_blocks, 1);
        let (drive, at) = world.home_of(0);
        world.rot(drive, at);
        world.scrub()?;
        assert_eq!(world.status().scrub.last.unwrap().repaired_blocks, 1);
        pull(world, drive)?;
        start_rebuild(world)?;
        world.await_rebuild()?;
        world.heal()
    });
}

#[test]
fn one_good_copy_of_a_log_block_is_enough_and_a_scrub_restores_the_others() {
    on_one_delta(ALL, |world| {
        let mut copies = log_copies(world)?;
        world.rng.shuffle(&mut copies);
        copies[1..].iter().for_each(|&(drive, at)| world.rot(drive, at));
        assert!(world.start()?);
        assert_intact(world)?;
        world.scrub()?;
        world.stop()?;
        world.scene.check_members(true).map(drop)
    });
}

#[test]
fn a_log_block_with_no_good_copy_stops_the_start_until_it_is_forced() {
    on_one_delta(ALL, |world| {
        log_copies(world)?.into_iter().for_each(|(drive, at)| world.rot(drive, at));
        let before = images(world);
        assert_mentions(&refused(assemble(world, asked()))?, &["force"]);
        assert!(images(world) == before);

        world.leniency = csraid_sim::Leniency::Anything;
        granted(assemble(world, forced()))?;
        world.fill()?;
        world.leniency = csraid_sim::Leniency::None;
        restart(world)?;
        assert_intact(world)
    });
}

#[test]
fn deltas_outlast_a_start_with_no_memory_for_them() {
    on_adjusted(ALL, with_deltas, |world| {
        for cache in [2, 32, 2] {
            world.traffic(12)?;
            world.drain()?;
            world.stop()?;
            Rc::make_mut(&mut world.scene.config).options.checksum_cache_blocks = cache;
            world.verify_read_only()?;
            world.start()?;
            assert_intact(world)?;
        }
        world.heal()
    });
}

#[test]
fn discarded_pages_are_unwritten_again_for_a_rebuild() {
    on_full(REDUNDANT, |world| {
        world.run_for(IDLE)?;
        assert_eq!(world.request(RequestKind::Unmap, 0, world.span())?, Ok(()));
        world.cut_power();
        world.start()?;
        assert_eq!(world.status().used_blocks, 0);
        for shard in 0..world.scene.layout().shards {
            let pages = world.scene.pages(shard)?;
            assert!(pages.values().all(|page| !page.is_written() && page.live_deltas == 0));
        }
        pull(world, 1)?;
        let new = start_rebuild(world)?;
        let blank = world.scene.drives[new].disk.clone();
        world.await_rebuild()?;
        let disk = &world.scene.drives[new].disk;
        for at in world.blocks_in(new, Region::Data) {
            assert!(Rc::ptr_eq(&disk.get(at).data, &blank.get(at).data));
        }
        assert_intact(world)
    });
}

#[test]
fn a_member_that_missed_a_discard_and_a_write_after_it_catches_up() {
    on_full(REDUNDANT, |world| {
        world.run_for(IDLE)?;
        pull(world, 1)?;
        assert_eq!(world.request(RequestKind::Unmap, 0, world.span())?, Ok(()));
        write(world, 5, 9)?;
        world.replug(1);
        granted(world.offer(1))?;
        assert_rebuilt(world)?;
        world.heal()
    });
}

#[test]
fn deltas_are_saved_from_memory_when_a_scrub_finds_their_log_block_gone() {
    on_one_delta(ALL, |world| {
        let copies = log_copies(world)?;
        assert!(world.start()?);
        copies.into_iter().for_each(|(drive, at)| world.rot(drive, at));
        world.scrub()?;
        world.cut_power();
        granted(assemble(world, asked()))?;
        assert_intact(world)
    });
}
