//! Members that are slow, members that only seem so, and reads that hang. All times are by the
//! simulated clock.

use csraid_engine::testing::{Bug, Case, take_case_counts};
use csraid_engine::{ArrayState, OnSlowMember};
use csraid_sim::{Breach, Speed};

use super::*;

const DELAY: Micros = 20_000;
const SLOW: Speed = Speed::latency(DELAY);
const SLOW_READS: Speed = Speed { read: DELAY, ..Speed::INSTANT };

/// Keeps hosts at random blocks until `done`, which must be within `limit`. Returns if it was.
fn load_until(
    world: &mut World,
    kind: RequestKind,
    limit: Micros,
    done: impl Fn(&World) -> bool,
) -> Checked<bool> {
    let end = world.scene.now + limit;
    while world.scene.now < end && !done(world) {
        for _ in world.in_flight()..4 {
            let block = world.rng.u64(..world.span());
            world.submit(kind, block, 1)?;
        }
        world.run_for(DELAY / 2)?;
    }
    world.drain()?;
    Ok(done(world))
}

fn is_slow(world: &World, drive: usize) -> bool {
    world.member(drive).is_some_and(|member| member.slow)
}

fn is_any_slow(world: &World) -> bool {
    world.status().base_bdevs_list.iter().any(|member| member.slow)
}

fn is_aside(world: &World, drive: usize) -> bool {
    world.member_state(drive) == Some(MemberState::Stale)
}

/// Slows a member's reads, and has hosts read until the status says so.
#[track_caller]
fn make_slow(world: &mut World, drive: usize) -> Checked {
    world.run_for(IDLE)?;
    world.set_speed(drive, SLOW_READS);
    assert!(load_until(world, RequestKind::Read, 4 * SECOND, |it| is_slow(it, drive))?);
    Ok(())
}

#[track_caller]
fn set_aside(world: &mut World, drive: usize) -> Checked {
    world.tune(|options| options.on_slow_member = OnSlowMember::SetAside);
    world.set_speed(drive, SLOW);
    assert!(load_until(world, RequestKind::Write, 5 * SECOND, |it| is_aside(it, drive))?);
    // For what was on its way to it.
    world.run_for(SECOND)
}

/// The longest that a request for any one block takes.
fn longest(world: &mut World, kind: RequestKind) -> Checked<Micros> {
    let mut longest = 0;
    for block in 0..world.span() {
        let began = world.scene.now;
        assert_eq!(world.request(kind, block, 1)?, Ok(()));
        longest = longest.max(world.scene.now - began);
    }
    Ok(longest)
}

fn logged(world: &World, words: &str) -> usize {
    world.log.iter().filter(|line| line.contains(words)).count()
}

#[test]
fn no_read_waits_for_a_slow_member_and_it_is_used_again_when_it_recovers() {
    on_full(REDUNDANT, |world| {
        make_slow(world, 1)?;
        assert_eq!(logged(world, "\"d1\" is slow: its reads take 20."), 1);
        assert_eq!(world.status().state, ArrayState::Online);
        // The cache is small, so most of these load a page too.
        assert!(longest(world, RequestKind::Read)? < DELAY);
        assert!(longest(world, RequestKind::Write)? < DELAY);

        // With no host to notice it.
        world.set_speed(1, Speed::INSTANT);
        world.run_for(5 * SECOND)?;
        assert!(!is_slow(world, 1) && logged(world, "\"d1\" is no longer slow") == 1);
        let before = world.scene.drives[1].blocks_read;
        world.run_for(IDLE)?;
        assert_eq!(world.scene.drives[1].blocks_read, before, "the probes go on");
        assert_intact(world)?;
        assert!(world.scene.drives[1].blocks_read > before);
        world.heal()
    });
}

#[test]
fn a_slow_member_that_leaves_and_is_soon_back_is_judged_afresh() {
    on_full(REDUNDANT, |world| {
        make_slow(world, 1)?;
        world.set_speed(1, Speed::INSTANT);
        pull(world, 1)?;
        world.replug(1);
        world.bring_back(1)?;
        world.run_for(SECOND)?;
        assert_eq!(world.member_state(1), Some(MemberState::Online));
        assert!(!is_slow(world, 1) && logged(world, "\"d1\" is slow") == 1);
        Ok(())
    });
}

#[test]
fn double_parity_reads_around_two_slow_members_and_single_parity_around_one_of_them() {
    let five = |config: &mut Config| config.members = 5;
    on_adjusted(PARITY, five, |world| {
        make_slow(world, 1)?;
        world.set_speed(3, SLOW_READS);
        assert!(load_until(world, RequestKind::Read, 5 * SECOND, |it| is_slow(it, 3))?);
        assert_eq!(longest(world, RequestKind::Read)? < DELAY, redundancy(world) == 2);
        assert_intact(world)
    });
}

/// Damages every copy of block 0's row that could stand in for a slow member's.
fn need_the_slow_member(world: &mut World) -> Checked {
    let (slow, at) = world.home_of(0);
    make_slow(world, slow)?;
    let members = world.scene.config.members;
    (1..=redundancy(world)).for_each(|next| world.rot((slow + next) % members, at));
    world.verify()?;
    world.heal()
}

#[test]
fn a_slow_member_is_read_after_all_if_redundancy_fails() {
    on_full(REDUNDANT, |world| {
        take_case_counts();
        need_the_slow_member(world)?;
        assert!(take_case_counts()[Case::SlowMemberNeeded as usize] > 0);
        Ok(())
    });
    assert_caught(Bug::NoFallbackToSlowMember, REDUNDANT, need_the_slow_member);
}

#[test]
fn a_slow_member_is_read_again_at_once_when_another_is_lost() {
    on_full(REDUNDANT, |world| {
        make_slow(world, 0)?;
        exhaust_redundancy(world)?;
        assert!(longest(world, RequestKind::Read)? >= DELAY);
        world.heal()
    });
}

#[test]
fn a_scrub_still_checks_a_slow_member() {
    on_full(REDUNDANT, |world| {
        let (slow, at) = world.home_of(0);
        make_slow(world, slow)?;
        world.rot(slow, at);
        world.scrub()?;
        assert_eq!(world.member(slow).unwrap().counts.repaired_blocks, 1);
        Ok(())
    });
}

#[test]
fn a_spare_replaces_a_member_that_stays_slow_and_no_redundancy_is_lost_meanwhile() {
    on_full(REDUNDANT, |world| {
        let spare = world.fresh_drive();
        granted(world.add(spare, Role::Spare, false))?;
        // A short spell does not cost the spare.
        make_slow(world, 1)?;
        world.set_speed(1, Speed::INSTANT);
        world.run_for(IDLE)?;
        assert_eq!(world.member_state(spare), Some(MemberState::Spare));

        make_slow(world, 1)?;
        let whole = world.status().redundancy;
        world.run_until("the replacement", |world| {
            let is_promoted = world.member(1).is_none();
            assert!(is_promoted || world.status().redundancy == whole);
            is_promoted
        })?;
        assert_eq!(logged(world, "to replace its slow member"), 1);
        assert!(!is_any_slow(world));
        assert_rebuilt(world)
    });
}

#[test]
fn writes_wait_for_a_slow_member_unless_asked_not_to() {
    on_full(REDUNDANT, |world| {
        world.set_speed(1, Speed { write: DELAY, ..Speed::INSTANT });
        assert!(load_until(world, RequestKind::Write, 5 * SECOND, |it| is_slow(it, 1))?);
        assert_eq!(logged(world, "\"d1\" is slow: its writes take"), 1);
        assert!(!load_until(world, RequestKind::Write, SECOND, |it| is_aside(it, 1))?);
        world.tune(|options| options.on_slow_member = OnSlowMember::Ignore);
        world.run_for(3 * SECOND)?;
        assert!(!load_until(world, RequestKind::Write, 4 * SECOND, is_any_slow)?);
        assert_eq!(world.status().state, ArrayState::Online);
        world.heal()
    });
}

fn set_aside_and_catch_up(world: &mut World) -> Checked {
    set_aside(world, 1)?;
    assert!(is_slow(world, 1) && world.status().state == ArrayState::Degraded);
    assert!(longest(world, RequestKind::Write)? < DELAY);
    world.set_speed(1, Speed::INSTANT);
    world.await_status("its return", |status| status.state == ArrayState::Online)?;
    assert_eq!(logged(world, "\"d1\" is taken back"), 1);
    restart(world)?;
    [0, 2][..redundancy(world)].iter().try_for_each(|&drive| pull(world, drive))?;
    world.verify().map(drop)
}

#[test]
fn a_member_that_is_set_aside_holds_no_write_up_and_is_caught_up_later() {
    on_full(REDUNDANT, set_aside_and_catch_up);
    assert_caught(Bug::AsideMemberMissesNothing, REDUNDANT, set_aside_and_catch_up);
}

#[test]
fn a_member_that_is_only_slow_at_reads_is_not_set_aside() {
    on_full(REDUNDANT, |world| {
        world.tune(|options| options.on_slow_member = OnSlowMember::SetAside);
        make_slow(world, 1)?;
        assert!(!load_until(world, RequestKind::Write, 4 * SECOND, |it| is_aside(it, 1))?);
        Ok(())
    });
}

#[test]
fn a_member_that_was_aside_at_a_cut_catches_up_like_one_that_was_pulled() {
    on_full(REDUNDANT, |world| {
        set_aside(world, 1)?;
        world.traffic(8)?;
        world.cut_power();
        assert!(world.start()?);
        granted(world.offer(1))?;
        assert_eq!(logged(world, "is back in slot 1, and is catching up"), 1);
        assert_rebuilt(world)
    });
}

#[test]
fn the_last_redundancy_is_not_given_up_while_another_member_needs_it() {
    on_full(&[Level::Raid6], |world| {
        set_aside(world, 1)?;
        // Another member's loss brings it back, slow as it is, and it then stays.
        pull(world, 3)?;
        world.await_status("its return", |status| status.redundancy == 1)?;
        assert!(load_until(world, RequestKind::Write, 5 * SECOND, |it| is_slow(it, 1))?);
        assert!(!load_until(world, RequestKind::Write, 2 * SECOND, |it| is_aside(it, 1))?);
        world.heal()
    });
}

#[test]
fn a_member_that_is_set_aside_still_repairs_the_others_and_is_then_taken_back() {
    on_full(&[Level::Raid5, Level::Raid1], |world| {
        // Hosts keep to the first blocks, so the last is the same on the member that is aside.
        let last = world.span() - 1;
        let (drive, at) = world.home_of(last);
        let aside = (drive + 1) % world.scene.config.members;
        std::rc::Rc::make_mut(&mut world.scene.config).span = 12;
        set_aside(world, aside)?;
        world.rot(drive, at);
        assert_eq!(world.request(RequestKind::Read, last, 1)?, Ok(()));
        world.await_status("its return", |status| status.state == ArrayState::Online)?;
        assert!(!load_until(world, RequestKind::Write, 5 * SECOND, |it| is_aside(it, aside))?);
        world.heal()
    });
}

#[test]
fn a_member_that_dies_while_aside_is_let_go() {
    for (link, state) in [
        (Link::Gone, MemberState::Missing),
        (Link::Dead, MemberState::Failed),
        (Link::Hung, MemberState::Failed),
    ] {
        on_full(&[Level::Raid5], |world| {
            set_aside(world, 1)?;
            world.break_link(1, link);
            world.run_for(40 * SECOND)?;
            assert_eq!((world.member_state(1), world.is_attached(1)), (Some(state), false));
            world.heal()
        });
    }
}

#[test]
fn a_member_that_keeps_relapsing_stays_aside_longer_each_time() {
    on_full(&[Level::Raid1], |world| {
        let mut last = 0;
        for _ in 0..3 {
            set_aside(world, 1)?;
            world.set_speed(1, Speed::INSTANT);
            let began = world.scene.now;
            world.run_until("its return", |it| it.status().state == ArrayState::Online)?;
            let away = world.scene.now - began;
            assert!(away > last * 3 / 2, "{away} after {last}");
            last = away;
        }
        Ok(())
    });
}

// In these, the checker fails any status that shows a member as slow.

#[test]
fn nobody_is_blamed_when_all_are_slow_and_busy() {
    on_full(ALL, |world| {
        world.tune(|options| options.on_slow_member = OnSlowMember::SetAside);
        world.set_all_speeds(Speed { per_block: 2000, ..SLOW });
        for kind in [RequestKind::Read, RequestKind::Write] {
            assert!(!load_until(world, kind, 5 * SECOND, is_any_slow)?);
        }
        Ok(())
    });
}

#[test]
fn a_hot_spot_is_not_blamed_whether_or_not_reads_can_avoid_it() {
    let deep = |config: &mut Config| (config.ports, config.depth) = (1, 128);
    for degraded in [false, true] {
        on_adjusted(&[Level::Raid5], deep, |world| {
            if degraded {
                pull(world, (world.home_of(0).0 + 1) % world.scene.config.members)?;
            }
            world.set_all_speeds(Speed { per_block: 2000, ..Speed::INSTANT });
            world.in_order = true;
            take_case_counts();
            let end = world.scene.now + 5 * SECOND;
            while world.scene.now < end {
                while world.submit(RequestKind::Read, 0, 1)? {}
                world.run_for(DELAY)?;
                assert!(!is_any_slow(world));
            }
            assert!(take_case_counts()[Case::SuspectCleared as usize] > 0);
            Ok(())
        });
    }
}

#[test]
fn neither_a_rebuilds_target_nor_its_source_is_blamed() {
    let long = |config: &mut Config| config.rows = 96;
    on_adjusted(REDUNDANT, long, |world| {
        pull(world, 1)?;
        let new = start_rebuild(world)?;
        world.set_all_speeds(Speed { per_block: 2000, ..Speed::INSTANT });
        world.set_speed(new, Speed::latency(10 * DELAY));
        let began = world.scene.now;
        let is_over = |it: &World| is_any_slow(it) || it.status().state == ArrayState::Online;
        assert!(load_until(world, RequestKind::Read, 600 * SECOND, is_over)?);
        assert!(!is_any_slow(world) && world.scene.now - began > 3 * SECOND);
        Ok(())
    });
}

/// One write's read hangs for ten seconds, and lands while hosts go on writing.
fn write_past_a_hung_read(world: &mut World) -> Checked<Micros> {
    world.run_for(IDLE)?;
    write(world, 0, 1)?;
    world.hanging_read = Some(10 * SECOND);
    let longest = longest(world, RequestKind::Write)?;
    assert_eq!(world.hanging_read, None);
    world.run_for(9 * SECOND)?;
    Ok(longest)
}

#[test]
fn one_hung_read_holds_up_no_write_for_long() {
    on_full(PARITY, |world| {
        assert!(write_past_a_hung_read(world)? < SECOND / 5);
        assert!(!is_any_slow(world));
        world.heal()
    });
}

#[test]
fn the_buffer_of_a_hung_read_is_left_alone_until_it_lands() {
    let scenario = |world: &mut World| {
        write(world, 0, 1)?;
        // Slow writes keep the buffers full of new blocks for most of the time.
        world.set_all_speeds(Speed { write: DELAY, ..Speed::INSTANT });
        for _ in 0..12 {
            world.hanging_read = Some(SECOND / 2);
            for _ in 0..8 {
                world.traffic(2)?;
                world.run_for(SECOND / 10)?;
            }
        }
        world.heal()
    };
    on_full(PARITY, scenario);
    let breaches = breaches_with(Bug::AbandonedBufferReused, PARITY, scenario);
    assert!(breaches.iter().flatten().any(|&breach| breach != Breach::Panic));
}

#[test]
fn with_no_redundancy_a_hung_read_holds_up_only_its_own_transaction() {
    let one_lane = |config: &mut Config| config.lanes = 1;
    on_adjusted(PARITY, one_lane, |world| {
        exhaust_redundancy(world)?;
        write(world, 0, 1)?;
        world.hanging_read = Some(10 * SECOND);
        world.submit(RequestKind::Write, 0, 1)?;
        world.run_until("the read", |world| world.hanging_read.is_none())?;
        world.submit(RequestKind::Write, world.span() - 1, 1)?;
        world.run_for(SECOND / 2)?;
        assert_eq!(world.in_flight(), 1);
        world.drain()?;
        assert_intact(world)
    });
}

#[test]
fn a_page_whose_read_hangs_is_taken_from_another_copy() {
    let no_deltas = |config: &mut Config| config.options.checksum_cache_blocks = 4;
    on_adjusted(REDUNDANT, no_deltas, |world| {
        restart(world)?;
        world.hanging_read = Some(10 * SECOND);
        assert!(longest(world, RequestKind::Read)? < SECOND / 5);
        assert_eq!(world.hanging_read, None);
        world.heal()
    });
}
