//! A task waits on something that another thread changes.

use std::cell::Cell;
use std::rc::Rc;

use super::{check, race};
use crate::array::{Array, Phase};
use crate::fixtures::array;
use crate::format::superblock::DiskState;
use crate::runtime::Executor;
use crate::runtime::queue::Queue;
use crate::{DeviceId, Level};

/// The task goes to sleep before the change, or during it. Either way the next poll must end it.
fn check_wakes(change: fn(&Array), condition: fn(&Array) -> bool) {
    for sleeps_first in [false, true] {
        check(move || {
            let array = array(Level::Raid1, 2);
            array.members.change(|_, _| {});
            let mut executor = Executor::new(&array, Queue::new(1, 1));
            let woke = Rc::new(Cell::new(false));
            let (shared, flag) = (array.clone(), woke.clone());
            executor.spawn(|task| async move {
                _ = task.until(|| condition(&shared)).await;
                flag.set(true);
            });
            if sleeps_first {
                executor.poll(1);
                assert!(!woke.get());
            }
            race(|| change(&array), || executor.poll(1));
            executor.poll(1);
            assert!(woke.get(), "the task sleeps on");
        });
    }
}

#[test]
fn a_new_phase_wakes_a_waiter() {
    check_wakes(|it| it.lifecycle.enter(Phase::Stopping), |it| it.phase() == Phase::Stopping);
}

#[test]
fn a_failure_wakes_every_waiter() {
    check_wakes(|it| _ = it.fail("no memory".to_owned()), |_| false);
}

#[test]
fn an_announced_value_wakes_a_waiter() {
    check_wakes(
        |it| it.shared_lanes[0].milestones.update(|done| done.stopped = true),
        |it| it.all_lanes(|lane| lane.stopped),
    );
}

#[test]
fn a_dropped_member_wakes_a_waiter() {
    check_wakes(
        |it| _ = it.members.try_drop(DeviceId(0), DiskState::Absent),
        |it| it.members.is_degraded(),
    );
}

#[test]
fn recording_a_change_wakes_a_waiter() {
    check_wakes(|it| it.members.set_recorded(1), |it| it.members.recorded() == 1);
}

#[test]
fn whoever_sees_a_phase_sees_what_was_set_up_for_it() {
    check(|| {
        let array = array(Level::Single, 1);
        let control = || {
            array.set_generation(9);
            array.lifecycle.enter(Phase::Stopping);
        };
        race(control, || assert!(array.phase() < Phase::Stopping || array.generation() == 9));
    });
}

#[test]
fn the_phase_never_goes_back() {
    check(|| {
        let array = array(Level::Single, 1);
        race(|| array.lifecycle.enter(Phase::Stopping), || array.lifecycle.enter(Phase::Stopped));
        assert_eq!(array.phase(), Phase::Stopped);
    });
}
