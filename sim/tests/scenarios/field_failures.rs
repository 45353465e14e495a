//! What users of other RAID systems have met in the field, each with its right outcome.

use csraid_engine::{ArrayState, ErrorCounts, RequestError};
use csraid_sim::Phase;
use csraid_sim::check::layout::Region;
use csraid_sim::media::{Content, Stored};

use super::*;

#[test]
fn any_block_aligned_write_works() {
    on_full(ALL, |world| {
        for (first, blocks) in (0..7).flat_map(|first| (1..15).map(move |blocks| (first, blocks))) {
            write(world, first, blocks)?;
        }
        assert_intact(world)?;
        world.heal()
    });
}

#[test]
fn with_a_member_absent_it_starts_degraded_and_takes_a_replacement() {
    on_full(REDUNDANT, |world| {
        world.stop()?;
        world.scene.lose(1);
        world.start()?;
        assert_eq!(world.status().state, ArrayState::Degraded);
        assert_eq!(world.member_state(1), Some(MemberState::Missing));
        start_rebuild(world)?;
        world.await_rebuild()?;
        assert_eq!(world.status().state, ArrayState::Online);
        pull(world, 0)?;
        assert_intact(world)
    });
}

#[test]
fn dirty_and_degraded_it_starts_with_every_completed_write() {
    on_full(REDUNDANT, |world| {
        write(world, 3, 9)?;
        world.cut_power();
        (0..redundancy(world)).for_each(|drive| world.scene.lose(drive));
        world.start()?;
        assert!(world.status().last_recovery.is_some());
        assert_intact(world)
    });
}

#[test]
fn after_most_members_lose_power_it_assembles_whole() {
    on_full(ALL, |world| {
        let members = world.scene.config.members;
        (0..members).for_each(|drive| world.break_link(drive, Link::Gone));
        assert_eq!(world.request(RequestKind::Write, 0, 3)?, Err(RequestError::Failed));
        world.await_stop()?;
        (0..members).for_each(|drive| world.replug(drive));
        granted(assemble(world, Assembly::default()))?;
        assert_eq!(world.status().state, ArrayState::Online);
        assert_intact(world)
    });
}

#[test]
fn the_member_that_left_first_is_never_served_or_copied_from() {
    on_full(REDUNDANT, |world| {
        exhaust_redundancy(world)?;
        world.fill()?;
        world.break_link(0, Link::Gone);
        world.run_until("the failure", |world| world.phase() != Some(Phase::Serving))?;
        world.await_stop()?;
        let older = world.scene.config.members - 1;
        world.replug(older);
        assert!(assemble(world, Assembly::default())?.is_err());
        world.replug(0);
        granted(assemble(world, Assembly::default()))?;
        assert_ne!(world.member_state(older), Some(MemberState::Online));
        assert_intact(world)?;
        world.heal()
    });
}

#[test]
fn blank_devices_do_not_revive_a_failed_array() {
    on_full(PARITY, |world| {
        world.stop()?;
        for drive in 0..=redundancy(world) {
            world.scene.lose(drive);
            world.fresh_drive();
        }
        let before = images(world);
        for how in [Assembly::default(), asked(), forced()] {
            assert_mentions(&refused(assemble(world, how))?, &["d0", "d1"]);
        }
        assert!(images(world) == before);
        Ok(())
    });
}

#[test]
fn one_member_too_many_pulled_during_a_rebuild_under_load_gives_errors() {
    on_full(REDUNDANT, |world| {
        exhaust_redundancy(world)?;
        start_rebuild(world)?;
        for first in 0..6 {
            world.submit(RequestKind::Write, 3 * first, 4)?;
        }
        world.break_link(0, Link::Gone);
        world.run_until("the failure", |world| world.phase() != Some(Phase::Serving))?;
        assert_eq!(world.status().state, ArrayState::Failed);
        assert_eq!(world.request(RequestKind::Read, 0, 8)?, Err(RequestError::Failed));
        world.await_stop()?;
        world.replug(0);
        granted(assemble(world, Assembly::default()))?;
        world.heal()
    });
}

#[test]
fn a_rebuild_resumes_after_a_crash_and_the_half_built_member_is_not_trusted() {
    let slow_and_roomy = |config: &mut Config| {
        (config.rows, config.shape.as_mut().unwrap().page_rows) = (1024, 32);
        config.options.background_max_mb_per_sec = 1;
        config.options.checksum_cache_blocks = 64;
    };
    on_adjusted(&[Level::Raid5, Level::Raid1], slow_and_roomy, |world| {
        exhaust_redundancy(world)?;
        let new = start_rebuild(world)?;
        world.await_status("most of the rebuild", |status| {
            status.rebuild.is_some_and(|so_far| 10 * so_far.done > 9 * so_far.total)
        })?;
        world.cut_power();

        let crashed = world.scene.clone();
        world.scene.lose(0);
        assert!(assemble(world, asked())?.is_err());

        world.scene = crashed;
        world.start()?;
        assert_eq!(world.member_state(new), Some(MemberState::Rebuilding));
        world.run_for(100_000)?;
        let resumed = world.status().rebuild;
        assert!(resumed.is_none_or(|so_far| 4 * so_far.done > so_far.total), "{resumed:?}");
        assert_rebuilt(world)
    });
}

#[test]
fn a_bad_block_on_a_survivor_costs_a_rebuild_that_row_alone() {
    on_full(&[Level::Raid5], |world| {
        let neighbours: Vec<_> = world.scene.layout().row_of(13).map(|(_, block)| block).collect();
        let ((gone, _), (survivor, at)) =
            (world.home_of(neighbours[0]), world.home_of(neighbours[2]));
        pull(world, gone)?;
        world.rot(survivor, at);
        start_rebuild(world)?;
        world.await_rebuild()?;
        restart(world)?;
        let lost = [neighbours[0], neighbours[2]];
        assert_eq!(listed(&world.status().lost_ranges), lost);
        assert_eq!(world.verify()?, lost);
        lost.into_iter().try_for_each(|block| write(world, block, 1))?;
        assert_eq!((world.status().lost_blocks, world.status().lost_ranges), (0, vec![]));
        assert_intact(world)
    });
}

#[test]
fn a_4kn_drive_replaces_a_512_byte_one() {
    on_full(ALL, |world| {
        let before = world.status();
        let new = world.fresh_drive();
        world.scene.drives[new].disk.sector = 4096;
        granted(world.replace(0, new))?;
        world.await_rebuild()?;
        restart(world)?;
        assert_eq!(world.member_state(new), Some(MemberState::Online));
        assert_eq!(
            (world.status().block_size, world.status().num_blocks),
            (4096, before.num_blocks)
        );
        assert_intact(world)
    });
}

#[test]
fn a_buffer_that_changes_in_flight_is_no_corruption() {
    on_full(ALL, |world| {
        for _ in 0..200 {
            world.submit_any(4)?;
            world.run_steps(12)?;
            world.scribble();
        }
        world.drain()?;
        world.scrub()?;
        assert!(
            world
                .status()
                .base_bdevs_list
                .iter()
                .all(|member| member.counts == ErrorCounts::default())
        );
        assert_intact(world)?;
        world.heal()
    });
}

#[test]
fn damage_to_a_members_own_metadata_heals() {
    on_full(REDUNDANT, |world| {
        for region in Region::METADATA {
            // With every superblock gone the drive is blank, so that happens while it is in use.
            world.blocks_in(0, region).into_iter().for_each(|block| world.rot(0, block));
            if region != Region::Superblock {
                world.cut_power();
                world.start()?;
            }
            world.heal()?;
            world.start()?;
            assert_eq!(world.member_state(0), Some(MemberState::Online));
        }
        pull(world, 1)?;
        assert_intact(world)
    });
}

#[test]
fn blocks_never_written_read_as_zeros_on_used_drives() {
    on_blank(
        REDUNDANT,
        |config| assert!(config.used_drives),
        |world| {
            granted(world.create(false))?;
            write(world, 2, 1)?;
            assert_intact(world)?;
            exhaust_redundancy(world)?;
            assert_intact(world)?;
            assert_eq!(world.status().used_blocks, 1);
            Ok(())
        },
    );
}

#[test]
fn with_the_journal_full_writers_wait_and_recovery_has_room() {
    let cramped = |config: &mut Config| {
        (config.lanes, config.depth) = (1, 32);
        config.shape.as_mut().unwrap().ring_blocks = 4;
    };
    on_adjusted(ALL, cramped, |world| {
        for _ in 0..6 {
            for block in 0..world.span().min(48) {
                world.submit(RequestKind::Write, block, 1)?;
            }
            world.run_until("a full journal", |world| {
                let status = world.status();
                4 * status.journal_used_blocks >= 2 * status.journal_blocks
                    && world.rng.u32(..50) == 0
                    || world.in_flight() == 0
            })?;
            world.cut_power();
            world.start()?;
            assert_intact(world)?;
        }
        Ok(())
    });
}

#[test]
fn a_member_that_stops_answering_is_failed_after_the_stated_time() {
    on_adjusted(
        REDUNDANT,
        |config| config.options.member_timeout_ms = 7_000,
        |world| {
            world.break_link(1, Link::Hung);
            let began = world.scene.now;
            world.fill()?;
            let waited = world.scene.now - began;
            assert!((7_000_000..12_000_000).contains(&waited), "{waited} microseconds");
            assert_eq!(world.member_state(1), Some(MemberState::Failed));
            assert_intact(world)
        },
    );
}

#[test]
fn creation_is_refused_on_devices_in_use_and_names_what_is_there() {
    on_blank(
        ALL,
        |_| {},
        |world| {
            let ext4 =
                Content::zeros().edited(|bytes| bytes[1080..1082].copy_from_slice(&[0x53, 0xef]));
            world.scene.drives[0].disk.overwrite(0, Stored::sound(ext4));
            let before = images(world);
            assert_mentions(&refused(world.create(false))?, &["d0", "ext4", "force"]);
            assert!(images(world) == before);

            granted(world.create(true))?;
            world.stop()?;
            let before = images(world);
            assert_mentions(&refused(world.create(false))?, &["d0", "tank"]);
            assert!(images(world) == before);
            Ok(())
        },
    );
}

#[test]
fn what_a_scrub_repairs_is_counted_across_restarts() {
    on_full(REDUNDANT, |world| {
        let (drive, at) = world.home_of(0);
        world.rot(drive, at);
        world.make_unreadable(drive, at + 1);
        world.scrub()?;
        world.run_for(100_000)?;
        for _ in 0..2 {
            let expected = ErrorCounts {
                checksum_errors: 1,
                read_errors: 1,
                write_errors: 0,
                repaired_blocks: 2,
            };
            assert_eq!(world.member(drive).unwrap().counts, expected);
            assert_eq!(world.status().scrub.last.unwrap().repaired_blocks, 2);
            world.cut_power();
            world.start()?;
        }
        world.heal()
    });
}
