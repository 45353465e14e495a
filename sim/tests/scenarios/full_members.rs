//! Members that refuse writes and stay in: for want of space, or because no other can stand in.

use csraid_engine::testing::{Bug, plant};
use csraid_engine::{
    ArrayState, ErrorCounts, Order, RequestError, Role, ScrubAction, ScrubState, Shape,
};
use csraid_sim::check::layout::Region;
use csraid_sim::{Leniency, Phase, Shortage, Speed};

use super::*;

const FAILED: Result<(), RequestError> = Err(RequestError::Failed);

#[track_caller]
fn assert_nobody_is_blamed(world: &World) {
    let status = world.status();
    assert_eq!(status.state, ArrayState::Online);
    assert!(status.base_bdevs_list.iter().all(|it| it.counts == ErrorCounts::default()));
}

/// Writes of every size, over the written blocks and past them. Returns how many failed.
fn write_past_the_room(world: &mut World) -> Checked<u32> {
    let (span, mut failed) = (world.span(), 0);
    for first in 0..span {
        let blocks = world.rng.u64(1..10).min(span - first);
        let first = first.saturating_sub(world.rng.u64(..4));
        failed += u32::from(world.request(RequestKind::Write, first, blocks)?.is_err());
    }
    Ok(failed)
}

/// The checker takes a failed write only if its host would be told "capacity exceeded".
#[test]
fn a_write_that_ends_long_after_its_refusal_still_says_why() {
    on_blank(
        ALL,
        |_| {},
        |world| {
            granted(world.create(false))?;
            world.set_all_speeds(Speed::latency(2_000_000));
            world.shortage = Some(Shortage { only: Some(Region::Data), ..Shortage::default() });
            assert_eq!(world.request(RequestKind::Write, 0, 2)?, FAILED);
            Ok(())
        },
    );
}

#[test]
fn whichever_write_finds_no_space_hosts_are_told_and_with_room_the_array_is_whole() {
    for room in [0, 1, 3, 6, 11, 19] {
        on_blank(
            ALL,
            // Reads do wait if every frame holds a page that is waiting to be written.
            |config| config.options.checksum_cache_blocks = 32,
            |world| {
                granted(world.create(false))?;
                write(world, 0, 5)?;
                world.shortage = Some(Shortage { room, ..Shortage::default() });
                assert!(write_past_the_room(world)? > 0);
                world.run_for(IDLE)?;
                assert_nobody_is_blamed(world);
                assert!(world.status().out_of_space);
                assert_mentions(&world.status().reason.unwrap(), &["no space", "make room"]);
                assert_intact(world)?;

                world.make_room()?;
                write(world, world.span() - 1, 1)?;
                assert_eq!((world.status().out_of_space, world.status().reason), (false, None));
                assert_nobody_is_blamed(world);
                // With no scrub first, so that every row must have its parity already.
                exhaust_redundancy(world)?;
                assert_intact(world)
            },
        );
    }
}

#[test]
fn a_large_discard_and_a_stop_do_not_wait_for_space() {
    on_full(ALL, |world| {
        world.shortage = Some(Shortage { copied_in_eight: 8, ..Shortage::default() });
        assert_eq!(world.request(RequestKind::Unmap, 0, world.span())?, FAILED);
        world.leniency = Leniency::Errors;
        world.stop()?;
        let refusal = refused(assemble(world, Assembly::default()))?;
        assert_mentions(&refusal, &["no space", "read-only"]);
        (world.leniency, world.shortage) = (Leniency::None, None);
        granted(assemble(world, Assembly::default()))?;
        assert_nobody_is_blamed(world);
        assert_intact(world)
    });
}

#[test]
fn a_refusal_of_the_last_parity_costs_the_missing_member_nothing() {
    on_full(&[Level::Raid5], |world| {
        let row: Vec<_> = world.scene.layout().row_of(13).map(|(_, block)| block).collect();
        let holders: Vec<_> = row.iter().map(|&block| world.home_of(block).0).collect();
        let parity = (0..).find(|drive| !holders.contains(drive)).unwrap();
        pull(world, holders[0])?;
        world.refusing = Some((parity, Region::Data));
        assert_eq!(world.request(RequestKind::Write, row[1], 1)?, FAILED);
        // A refused write may land all the same, and either outcome must leave the row whole.
        world.refusing = None;
        assert_intact(world)
    });
}

/// A lone write's data goes beside its commit. One member refuses that, as another goes.
fn lose_the_redundancy_beside_a_commit(world: &mut World) -> Checked<Vec<u64>> {
    let row: Vec<_> = world.scene.layout().row_of(13).map(|(_, block)| block).collect();
    let ((gone, _), (refusing, at)) = (world.home_of(row[0]), world.home_of(row[1]));
    let old = world.scene.drives[refusing].disk.get(at);
    world.stalling = Some(Region::Data);
    world.submit(RequestKind::Write, row[1], 1)?;
    world.run_for(100_000)?;
    pull(world, gone)?;
    (world.stalling, world.refusing) = (None, Some((refusing, Region::Data)));
    world.drain()?;
    world.run_for(IDLE)?;
    if world.phase() != Some(Phase::Serving) {
        world.await_stop()?;
        world.scene.drives[refusing].disk.overwrite(at, old.clone());
        world.refusing = None;
        granted(assemble(world, Assembly::default()))?;
    } else {
        world.scene.drives[refusing].disk.overwrite(at, old);
    }
    world.verify()
}

#[test]
fn a_committed_block_that_is_refused_stops_the_array_before_its_row_is_lost() {
    let light = |config: &mut Config| {
        config.shape = config.shape.map(|shape| Shape { transaction_rows: 32, ..shape });
    };
    on_adjusted(&[Level::Raid5], light, |world| {
        assert_eq!(lose_the_redundancy_beside_a_commit(world)?, []);
        Ok(())
    });
    // Not every run loses any: a host may write what the block held already.
    let lost = std::cell::Cell::new(0);
    on_adjusted(&[Level::Raid5], light, |world| {
        plant(Some(Bug::RefusedCommitForgotten));
        let outcome = lose_the_redundancy_beside_a_commit(world);
        plant(None);
        lost.set(lost.get() + outcome?.len());
        Ok(())
    });
    assert!(lost.get() > 0);
}

/// Only the member that is being built has room. Afterwards a scrub must blame nobody.
fn refuse_writes_until_rebuilt(world: &mut World) -> Checked {
    world.shortage = Some(Shortage { room: 0, copied_in_eight: 8, only: Some(Region::Data) });
    for _ in 0..100 {
        if world.status().rebuild.is_none() {
            break;
        }
        world.submit(RequestKind::Write, 0, 6)?;
        let steps = world.rng.u32(..200);
        world.run_steps(steps)?;
    }
    world.make_room()?;
    world.await_rebuild()?;
    granted(world.order(Order::Scrub(ScrubAction::Start)))?;
    world.await_status("the scrub", |status| status.scrub.state == ScrubState::Idle)
}

fn replace_while_writes_are_refused(world: &mut World) -> Checked {
    for _ in 0..6 {
        let (old, new) = (world.home_of(0).0, world.fresh_drive());
        granted(world.replace(old, new))?;
        refuse_writes_until_rebuilt(world)?;
    }
    assert_intact(world)
}

#[test]
fn a_write_that_is_refused_as_a_mirror_gains_its_second_copy_leaves_the_copies_alike() {
    let scenario = |world: &mut World| {
        (0..12).try_for_each(|_| {
            let new = world.fresh_drive();
            granted(world.add(new, Role::Replica, false))?;
            refuse_writes_until_rebuilt(world)?;
            granted(world.remove(new))
        })
    };
    on_full(&[Level::Single], scenario);
    let breaches = breaches_with(Bug::ReplacementKeepsRefusedBlock, &[Level::Single], scenario);
    assert!(breaches.iter().any(Option::is_some));
}

#[test]
fn a_write_that_is_taken_back_leaves_a_replacement_that_is_done_meanwhile() {
    on_full(REDUNDANT, replace_while_writes_are_refused);
    // It is a race, which not every run meets.
    let bug = Bug::ReplacementKeepsRefusedBlock;
    let breaches = breaches_with(bug, &[Level::Raid5], replace_while_writes_are_refused);
    assert!(breaches.iter().any(Option::is_some));
}
