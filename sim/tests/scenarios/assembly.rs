//! Assembly by identity: who is recognised, who is kept out, and what `force` does.

use csraid_engine::{ArrayState, Options, RequestError, Role};
use csraid_sim::Leniency;
use csraid_sim::check::layout::{Region, seal, superblock_places};
use csraid_sim::media::Stored;

use super::*;

/// What a survey says of a drive: its state, and why.
fn surveyed(world: &World, drive: usize) -> (MemberState, String) {
    let members = world.survey(&Assembly::default()).unwrap().status.base_bdevs_list;
    let member = members.into_iter().find(|member| *member.name == *world.scene.drives[drive].name);
    member.map(|member| (member.state, member.reason.unwrap_or_default())).unwrap()
}

/// Plugs in a copy of a drive, made as `dd` would.
fn copy_of(world: &mut World, drive: usize) -> usize {
    let copy = world.fresh_drive();
    world.scene.drives[copy].disk = world.scene.drives[drive].disk.clone();
    copy
}

#[test]
fn names_and_order_do_not_matter() {
    on_full(ALL, |world| {
        world.stop()?;
        world.scene.drives.reverse();
        for (number, drive) in world.scene.drives.iter_mut().enumerate() {
            drive.name = format!("renamed{number}").into();
        }
        granted(assemble(world, Assembly::default()))?;
        assert_eq!(world.status().state, ArrayState::Online);
        assert_eq!(world.member(0).unwrap().slot, Some(world.scene.config.members as u32 - 1));
        assert_intact(world)
    });
}

#[test]
fn a_stale_member_is_explained_and_catches_up() {
    on_full(REDUNDANT, |world| {
        pull(world, 1)?;
        world.fill()?;
        world.stop()?;
        world.replug(1);
        let (state, why) = surveyed(world, 1);
        assert!(state == MemberState::Stale && !why.is_empty(), "{state:?}");
        world.start()?;
        assert_intact(world)?;
        granted(world.offer(1))?;
        assert_rebuilt(world)
    });
}

#[test]
fn a_member_restored_from_an_old_image_is_stale_and_is_rebuilt_in_full() {
    on_full(REDUNDANT, |world| {
        world.stop()?;
        let image = world.scene.drives[1].disk.clone();
        world.start()?;
        world.fill()?;
        world.stop()?;
        world.scene.drives[1].disk = image;
        world.scene.distrust(1);
        assert_eq!(surveyed(world, 1).0, MemberState::Stale);
        world.start()?;
        assert_intact(world)?;
        world.bring_back(1)?;
        assert_rebuilt(world)
    });
}

#[test]
fn of_two_clones_the_operator_picks_one() {
    on_full(ALL, |world| {
        world.stop()?;
        let clone = copy_of(world, 0);
        let (state, why) = surveyed(world, clone);
        assert!(state == MemberState::Cloned && !why.is_empty(), "{state:?}");
        let untouched = images(world).pop();
        granted(assemble(world, Assembly { prefer: Some("d0".into()), ..asked() }))?;
        assert_eq!(world.member_state(0), Some(MemberState::Online));
        world.fill()?;
        assert!(world.offer(clone)?.is_err());
        assert!(images(world).pop() == untouched);
        assert_intact(world)
    });
}

#[test]
fn an_outdated_clone_is_passed_over() {
    on_full(ALL, |world| {
        world.stop()?;
        let clone = copy_of(world, 0);
        world.scene.lose(clone);
        world.start()?;
        world.fill()?;
        world.stop()?;
        world.replug(clone);
        granted(assemble(world, Assembly::default()))?;
        assert_eq!(world.member_state(0), Some(MemberState::Online));
        assert_intact(world)
    });
}

#[test]
fn a_member_of_another_array_of_the_same_name_is_foreign() {
    on_full(REDUNDANT, |world| {
        let mut other = World::created((*world.scene.config).clone(), 99)?;
        other.fill()?;
        other.stop()?;
        world.stop()?;
        world.scene.lose(1);
        let stranger = world.fresh_drive();
        world.scene.drives[stranger].disk = other.scene.drives[1].disk.clone();
        assert_eq!(surveyed(world, stranger).0, MemberState::Foreign);
        let untouched = images(world).pop();
        world.start()?;
        assert!(world.offer(stranger)?.is_err());
        assert_mentions(&refused(world.add(stranger, Role::Auto, false))?, &["tank", "force"]);
        assert!(images(world).pop() == untouched);

        granted(world.add(stranger, Role::Auto, true))?;
        world.await_rebuild()?;
        restart(world)?;
        pull(world, 0)?;
        assert_intact(world)
    });
}

#[test]
fn a_truncated_member_is_explained_and_left_out() {
    on_full(REDUNDANT, |world| {
        world.stop()?;
        world.scene.drives[1].disk.blocks -= 5;
        world.scene.distrust(1);
        let (state, why) = surveyed(world, 1);
        assert!(state == MemberState::Truncated && !why.is_empty(), "{state:?}");
        world.start()?;
        assert_eq!(world.status().state, ArrayState::Degraded);
        assert!(world.offer(1)?.is_err() && world.add(1, Role::Auto, true)?.is_err());
        assert_intact(world)
    });
}

#[test]
fn a_member_that_has_grown_is_still_recognised() {
    on_full(ALL, |world| {
        world.stop()?;
        world.scene.drives[0].disk.blocks += 37;
        granted(assemble(world, Assembly::default()))?;
        assert_eq!(world.status().state, ArrayState::Online);
        world.heal()
    });
}

#[test]
fn force_takes_a_stale_member_and_says_what_it_risks() {
    on_full(&[Level::Raid5], |world| {
        pull(world, 1)?;
        let missed =
            (0..world.span()).find(|&block| world.scene.layout().place(block).0 == 1).unwrap();
        world.write_data(missed, &[csraid_sim::media::Content::junk(0)])?.unwrap();
        world.stop()?;
        world.replug(1);
        world.scene.lose(2);
        assert_mentions(&refused(assemble(world, asked()))?, &["d1", "force"]);
        assert_mentions(&world.survey(&forced()).unwrap().verdict.unwrap().concat(), &["d1"]);

        // The checksums are the newest there are, so what the member missed is an error, not old data.
        world.leniency = Leniency::Errors;
        granted(assemble(world, forced()))?;
        let failed = world.verify()?;
        let row: Vec<_> = world.scene.layout().row_of(missed).map(|(_, block)| block).collect();
        assert!(
            failed.contains(&missed) && failed.iter().all(|block| row.contains(block)),
            "{failed:?}"
        );
        Ok(())
    });
}

#[test]
fn a_replaced_device_neither_starts_alone_nor_stands_in_the_way() {
    on_full(&[Level::Single], |world| {
        let new = world.fresh_drive();
        granted(world.replace(0, new))?;
        world.await_rebuild()?;
        // Long after the superblocks have forgotten the views that it knew.
        for _ in 0..20 {
            restart(world)?;
        }
        write(world, 0, 9)?;
        world.stop()?;
        world.scene.lose(new);
        assert!(assemble(world, Assembly::default())?.is_err());
        world.replug(new);
        granted(assemble(world, Assembly::default()))?;
        assert_intact(world)
    });
}

#[test]
fn force_takes_a_half_built_member_and_gives_errors_for_what_it_lacks() {
    on_adjusted(
        &[Level::Raid5],
        |config| (config.rows, config.options.background_max_mb_per_sec) = (72, 1),
        |world| {
            pull(world, 1)?;
            start_rebuild(world)?;
            world.await_status("half the rebuild", |status| {
                status.rebuild.is_some_and(|so_far| 2 * so_far.done > so_far.total)
            })?;
            world.stop()?;
            world.scene.lose(2);
            assert!(assemble(world, asked())?.is_err());
            world.leniency = Leniency::Errors;
            granted(assemble(world, forced()))?;
            let failed = world.verify()?.len() as u64;
            assert!((1..world.span() / 2).contains(&failed), "{failed} blocks give errors");
            Ok(())
        },
    );
}

#[test]
fn a_gap_in_the_journal_stops_the_array_until_it_is_forced() {
    let roomy = |config: &mut Config| {
        (config.lanes, config.options.checksum_cache_blocks) = (1, 64);
        config.shape.as_mut().unwrap().ring_blocks = 64;
    };
    on_adjusted(ALL, roomy, |world| {
        restart(world)?;
        let ring = world.blocks_in(0, Region::Ring);
        let before = world.scene.clone();
        write(world, 0, 1)?;
        let mut first_records = Vec::new();
        for (drive, (now, then)) in world.scene.drives.iter().zip(&before.drives).enumerate() {
            let changed = |&&at: &&u64| now.disk.get(at).data.bytes != then.disk.get(at).data.bytes;
            first_records.extend(ring.iter().filter(changed).map(|&at| (drive, at)));
        }
        write(world, 9, 1)?;
        write(world, 17, 1)?;
        world.cut_power();
        first_records.into_iter().for_each(|(drive, at)| world.rot(drive, at));
        assert_mentions(&refused(assemble(world, asked()))?, &["journal", "force"]);
        granted(assemble(world, forced()))?;
        world.verify()?;
        world.fill()?;
        assert_intact(world)
    });
}

#[test]
fn read_only_writes_nothing_even_with_a_journal_to_replay() {
    on_full(ALL, |world| {
        world.traffic(8)?;
        world.cut_power();
        if redundancy(world) > 0 && world.rng.bool() {
            world.scene.lose(1);
        } else if redundancy(world) > 0 {
            let (drive, at) = world.home_of(world.span() - 1);
            world.rot(drive, at);
        }
        let before = images(world);
        let options = Options { read_only: true, ..world.scene.config.options.clone() };
        granted(world.assemble(&asked(), &options))?;
        assert!(world.status().read_only);
        world.verify()?;
        assert_eq!(world.request(RequestKind::Unmap, 0, 1)?, Err(RequestError::ReadOnly));
        let spare = world.fresh_drive();
        assert!(world.add(spare, Role::Auto, false)?.is_err());
        world.run_for(60_000_000)?;
        world.stop()?;
        assert!(images(world)[..before.len()] == before);
        Ok(())
    });
}

#[test]
fn unknown_features_are_ignored_read_only_or_refused() {
    // Where the compatible, the read-only compatible and the incompatible flags lie.
    for (flags, starts, writable) in [(12, true, true), (16, true, false), (20, false, false)] {
        on_full(&[Level::Raid5], |world| {
            world.stop()?;
            let array = world.scene.uuid();
            for drive in &mut world.scene.drives {
                for at in superblock_places(&drive.disk) {
                    let flagged = drive.disk.get(at).data.edited(|block| {
                        block[flags + 3] |= 0x40;
                        let crc = seal(block, array, at);
                        block[..4].copy_from_slice(&crc.to_le_bytes());
                    });
                    drive.disk.overwrite(at, Stored::sound(flagged));
                }
            }
            let before = images(world);
            let options = Options { read_only: !writable, ..world.scene.config.options.clone() };
            assert_eq!(world.assemble(&asked(), &options)?.is_ok(), starts);
            if starts {
                assert_intact(world)?;
                world.stop()?;
            }
            if !writable && assemble(world, forced())?.is_ok() {
                assert!(world.status().read_only);
            }
            assert!(writable || images(world) == before);
            Ok(())
        });
    }
}

#[test]
fn force_is_refused_if_the_superblock_has_no_record_left_for_the_stale_member() {
    on_full(&[Level::Raid1], |world| {
        granted(world.remove(1))?;
        for _ in 0..39 {
            let spare = world.fresh_drive();
            granted(world.add(spare, Role::Spare, false))?;
        }
        world.stop()?;
        world.scene.lose(0);
        assert_mentions(&refused(assemble(world, forced()))?, &["needs 1 up-to-date"]);
        Ok(())
    });
}
