//! The limits of what the superblocks and the index can describe, and of members' error counts.

use csraid_engine::{DeviceId, MAX_DEVICES, Order};

use super::*;

/// The smallest members there can be, which have the shortest rings to clear at each join.
fn small(level: Level, members: usize) -> Config {
    Config { rows: 16384, ..one_lane(level, members) }
}

fn created_and_filled(config: Config) -> Checked<World> {
    let mut world = World::created(config, 1)?;
    world.fill()?;
    Ok(world)
}

/// The pages that one shard's index can name.
const SHARD_PAGES: u64 = 384 * 510 * 510;

pub fn members_too_large_for_one_lane() -> Checked {
    let _alone = much_memory();
    // In version 1, one lane covers members of 71 TiB, and these have nearly 80.
    let config = Config::huge(Level::Raid5, JournalMode::Ordered, 5, 300);
    let mut world =
        World::created(Config { lanes: 1, format: VERSION_1, depth: 512, ..config }, 1)?;
    assert_eq!(world.status().lanes, 2);
    assert!(world.scene.blocks >= 300 << 28);
    // Under more index blocks than a start reads at once, and at the very end.
    let spread: Vec<_> = (0..300).map(|n| page_start(&world, n * (SHARD_PAGES / 600))).collect();
    let last = world.scene.blocks - 1;
    submit_writes(&mut world, spread.into_iter().chain([last]))?;
    world.drain()?;
    restart(&mut world)?;
    assert_sound(&mut world)
}

#[test]
fn growth_stops_at_what_the_shards_cover() -> Checked {
    let _alone = much_memory();
    let mut world = created_and_filled(Config { format: VERSION_1, ..one_lane(Level::Raid5, 5) })?;
    (0..5).try_for_each(|drive| granted(world.resize(drive, 80 << 28)))?;
    granted(world.order(Order::Grow))?;
    let end = world.scene.blocks;
    assert_eq!(end, page_start(&world, SHARD_PAGES));
    assert!(world.order(Order::Grow)?.is_err());
    write(&mut world, end - 100, 100)?;
    restart(&mut world)?;
    assert_sound(&mut world)
}

pub fn the_most_spares() -> Checked {
    const RECORDS: usize = 40;
    let mut world = created_and_filled(small(Level::Raid5, 3))?;
    world.in_order = true;
    let extra = world.fresh_drive();
    let device = world.scene.candidate(extra, DeviceId(MAX_DEVICES as u8));
    assert!(world.order(Order::Add { device, role: Role::Spare, force: false })?.is_err());
    newly_crossed();

    for _ in 3..RECORDS {
        let spare = world.fresh_drive();
        granted(world.add(spare, Role::Spare, false))?;
    }
    assert!(!newly_crossed().contains(&Threshold::MemberRecords));
    assert_mentions(&refused(world.add(extra, Role::Spare, false))?, &["40", "remove a spare"]);

    // The last record is as good as any: it lasts, and so does the room that a removal makes.
    restart(&mut world)?;
    assert_eq!(world.member_state(RECORDS), Some(MemberState::Spare));
    granted(world.remove(RECORDS))?;
    granted(world.add(extra, Role::Spare, false))?;
    world.break_link(1, Link::Gone);
    world.run_for(SECOND)?;
    world.await_rebuild()?;
    assert_eq!(world.status().redundancy, 1);
    assert_sound(&mut world)
}

pub fn a_member_older_than_every_view() -> Checked {
    let mut world = created_and_filled(small(Level::Raid5, 3))?;
    // It leaves with a checkpoint to catch up from.
    restart(&mut world)?;
    pull(&mut world, 1)?;
    // Each start is a view, and a superblock holds 8.
    for start in 0..9 {
        restart(&mut world)?;
        write(&mut world, 5 * start, 3)?;
    }
    world.replug(1);
    granted(world.offer(1))?;
    assert_mentions(&world.log.concat(), &["is catching up"]);
    assert_rebuilt(&mut world)?;
    assert_sound(&mut world)
}

pub fn a_half_older_than_every_fork() -> Checked {
    for ran_alone in [false, true] {
        let mut world = created_and_filled(small(Level::Raid1, 2))?;
        world.stop()?;
        if ran_alone {
            let mut apart = World::resume(world.scene.clone(), 2, Default::default());
            apart.scene.lose(0);
            granted(assemble(&mut apart, asked()))?;
            write(&mut apart, 0, 9)?;
            apart.stop()?;
            world.scene.drives[1].disk = apart.scene.drives[1].disk.clone();
        }
        world.scene.lose(1);
        // Each forced start is a fork, and a superblock holds 12.
        for start in 0..14 {
            granted(assemble(&mut world, forced()))?;
            write(&mut world, 3 * start, 2)?;
            world.stop()?;
        }
        world.start()?;
        world.replug(1);
        newly_crossed();
        if ran_alone {
            assert_mentions(&refused(world.offer(1))?, &["written apart"]);
            granted(world.add(1, Role::Auto, true))?;
        } else {
            granted(world.offer(1))?;
        }
        assert!(newly_crossed().contains(&Threshold::ForkHistory));
        assert_rebuilt(&mut world)?;
        assert_sound(&mut world)?;
    }
    Ok(())
}

/// Rots some of the first blocks, which are all on one drive, and reads them. Returns that drive.
fn meet_bad_blocks(world: &mut World, count: u64) -> Checked<usize> {
    let (drive, at) = world.home_of(0);
    (at..at + count).for_each(|at| world.rot(drive, at));
    read(world, 0, count)?;
    Ok(drive)
}

pub fn error_counts_outlast_a_cut() -> Checked {
    let mut world = created_and_filled(small(Level::Raid5, 3))?;
    let drive = meet_bad_blocks(&mut world, 3)?;
    world.run_for(2 * SECOND)?;
    world.cut_power();
    world.start()?;
    let counts = world.member(drive).unwrap().counts;
    assert_eq!((counts.checksum_errors, counts.repaired_blocks), (3, 3));
    assert_sound(&mut world)
}

pub fn bad_blocks_are_forgiven_each_hour() -> Checked {
    let mut config = small(Level::Raid5, 3);
    config.options.max_checksum_errors = 5;
    let mut world = created_and_filled(config)?;
    let wait =
        |world: &mut World, minutes| (0..minutes).try_for_each(|_| world.run_for(60 * SECOND));
    let drive = meet_bad_blocks(&mut world, 4)?;
    wait(&mut world, 58)?;
    assert!(!newly_crossed().contains(&Threshold::ErrorHour));
    wait(&mut world, 3)?;
    meet_bad_blocks(&mut world, 4)?;
    wait(&mut world, 50)?;
    assert_eq!(world.member_state(drive), Some(MemberState::Online));

    // The fifth within the second hour is one too many.
    let at = world.home_of(0).1;
    world.rot(drive, at);
    world.scene.distrust(drive);
    read(&mut world, 0, 1)?;
    wait(&mut world, 1)?;
    assert_eq!(world.member_state(drive), Some(MemberState::Failed));
    assert_sound(&mut world)
}
