//! The I/O paths read the membership while other threads change it.

use super::{check, race};
use crate::array::{Array, Member, Route};
use crate::fixtures::{array, member};
use crate::format::superblock::DiskState;
use crate::units::Slot;
use crate::{DeviceId, Level, Refusal, RefusalKind};

const OLD: DeviceId = DeviceId(0);
const NEW: DeviceId = DeviceId(7);

/// Adds `NEW` in slot 0.
fn join(array: &Array, state: DiskState) {
    let member = member(NEW.0, Some(0), state);
    array.members.change(|table, changed| table.members.push(Member { changed, ..member }));
}

fn record(array: &Array) {
    array.members.set_recorded(array.members.snapshot_for_superblocks().1);
}

#[test]
fn a_writer_that_leaves_a_member_out_finds_a_change_to_wait_for() {
    let ways_to_leave_it_out: [fn(&Array) -> bool; 3] = [
        |array| array.members.route(Slot(0)).in_sync.is_none(),
        |array| !array.members.reachable().contains(OLD),
        |array| !array.members.in_sync_slots().contains(Slot(0)),
    ];
    for is_left_out in ways_to_leave_it_out {
        check(move || {
            let array = array(Level::Raid1, 2);
            let members = &array.members;
            race(
                || assert!(members.try_drop(OLD, DiskState::WriteFailed)),
                || assert!(!is_left_out(&array) || members.changes() > members.recorded()),
            );
        });
    }
}

#[test]
fn a_change_counts_as_recorded_only_if_the_snapshot_had_it() {
    check(|| {
        let array = array(Level::Raid1, 2);
        let members = &array.members;
        let write_superblocks = || {
            let (table, changes) = members.snapshot_for_superblocks();
            members.set_recorded(changes);
            table
        };
        let (_, written) = race(|| members.try_drop(OLD, DiskState::Absent), write_superblocks);
        assert_eq!(members.recorded() == members.changes(), written.on(OLD).is_none());
        assert_eq!(members.route(Slot(0)), Route::default());
    });
}

#[test]
fn a_new_member_that_a_route_names_is_reachable() {
    check(|| {
        let array = array(Level::Raid1, 2);
        let members = &array.members;
        members.try_drop(OLD, DiskState::Absent);
        race(
            || join(&array, DiskState::InSync),
            || assert!(members.route(Slot(0)).devices().all(|it| members.reachable().contains(it))),
        );
    });
}

#[test]
fn a_member_to_be_rebuilt_takes_no_write_until_it_is_recorded() {
    check(|| {
        let array = array(Level::Raid1, 2);
        let members = &array.members;
        let control = || {
            join(&array, DiskState::Rebuilding);
            record(&array);
        };
        race(control, || assert!(!members.writable().contains(NEW) || members.recorded() == 1));
        assert!(members.writable().contains(NEW));
    });
}

#[test]
fn a_promotion_is_seen_whole() {
    check(|| {
        let array = array(Level::Raid1, 2);
        join(&array, DiskState::Rebuilding);
        record(&array);
        let promote = || {
            array.members.change(|table, _| {
                table.members.retain(|it| it.device != Some(OLD));
                table.on_mut(NEW).unwrap().record.state = DiskState::InSync;
            });
        };
        let ((), route) = race(promote, || array.members.route(Slot(0)));
        let before = Route { in_sync: Some(OLD), rebuilding: Some(NEW) };
        let after = Route { in_sync: Some(NEW), rebuilding: None };
        assert!(route == before || route == after, "{route:?}");
    });
}

#[test]
fn of_two_members_that_go_at_once_the_second_fails_the_array_and_stays_in() {
    check(|| {
        let array = array(Level::Raid5, 3);
        let lose = |id| array.members.drop_or_fail(DeviceId(id), DiskState::Absent);
        race(|| lose(0), || lose(1));
        assert_eq!((array.members.in_sync_slots().len(), array.members.changes()), (2, 1));
        assert!(array.lifecycle.has_failed());
    });
}

#[test]
fn a_member_that_two_threads_give_up_is_dropped_once() {
    check(|| {
        let array = array(Level::Raid5, 3);
        let lose = || array.members.drop_or_fail(OLD, DiskState::Absent);
        race(lose, lose);
        assert_eq!((array.members.in_sync_slots().len(), array.members.changes()), (2, 1));
        assert!(!array.lifecycle.has_failed());
    });
}

#[test]
fn a_failure_has_its_cause_as_soon_as_it_shows_and_keeps_it() {
    check(|| {
        let array = array(Level::Single, 1);
        let lifecycle = &array.lifecycle;
        let fail = |why| lifecycle.fail(Refusal::new(RefusalKind::Failed, why));
        let look_and_fail = || {
            let seen = lifecycle.has_failed().then(|| lifecycle.failure().expect("a cause"));
            fail("right");
            seen.or(lifecycle.failure())
        };
        let (_, cause) = race(|| fail("left"), look_and_fail);
        assert_eq!(cause, lifecycle.failure());
    });
}
