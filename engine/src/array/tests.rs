//! What a driver asks of an array, to decide how to answer a host.

use super::*;
use crate::{Level, fixtures};

#[test]
fn it_is_down_once_it_stops_or_fails_and_not_before() {
    let control = fixtures::control(Level::Raid5, 3);
    let phases =
        [Phase::Scanning, Phase::Recovering, Phase::Serving, Phase::Stopping, Phase::Stopped];
    let is_down_in = |phase| {
        control.array().lifecycle.enter(phase);
        control.array().is_down()
    };
    assert_eq!(phases.map(is_down_in), [false, false, false, true, true]);

    let array = fixtures::array(Level::Raid5, 3);
    array.fail("no memory".to_owned());
    assert!(array.is_down());
}

#[test]
fn one_that_has_failed_is_neither_reopening_nor_short_of_space() {
    let array = fixtures::array(Level::Raid5, 3);
    let answers = |now| (array.is_reopening(), array.is_short_of_space(now));
    assert_eq!(answers(10), (false, false));
    array.set_reopening();
    array.space.note_refusal(&array.members, DeviceId(0), 10);
    assert_eq!([1_000_009, 1_000_010].map(answers), [(true, true), (true, false)]);
    array.fail("no memory".to_owned());
    assert_eq!(answers(10), (false, false));
}

#[test]
fn a_deposed_head_no_longer_holds_it() {
    let array = fixtures::array(Level::Raid5, 3);
    assert!(array.is_held());
    array.met_conflict(DeviceId(9));
    assert!(array.is_held() && !array.is_down(), "that device is no member");
    array.met_conflict(DeviceId(1));
    assert!(!array.is_held() && array.is_down());
}
