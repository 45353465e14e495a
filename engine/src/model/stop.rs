//! Ports go on while the array stops or fails.

use super::rig::{Host, Rig};
use super::{check, race};
use crate::RequestKind::{Read, Unmap, Write};
use crate::array::Phase;
use crate::{Driven, Event, Level, RequestError};

#[test]
fn a_job_that_is_posted_during_a_stop_is_answered_once() {
    check(|| {
        let mut rig = Rig::start(Level::Single, 1);
        let mut host = Host::new(&rig.array, 1);
        rig.control.stop();
        let ((), tag) = race(
            || rig.disks.settle(&mut [&mut rig.control, &mut rig.lane]),
            || host.submit(Unmap, 0, 0),
        );
        assert_eq!(rig.events(), [Event::Stopped]);
        rig.disks.settle(&mut [&mut host.port]);
        assert!(matches!(host.result(tag), Some(Ok(()) | Err(RequestError::Failed))));
        assert!(host.port.is_idle());
    });
}

/// Submits `extra` more jobs than the lane's mailbox holds, and returns their tags.
fn overfill(rig: &Rig, extra: usize) -> (Host, Vec<u64>) {
    let jobs = rig.array.shared_lanes[0].mailbox.capacity() + extra;
    let mut host = Host::new(&rig.array, jobs);
    let tags = (0..jobs).map(|_| host.submit(Unmap, 0, 0)).collect();
    (host, tags)
}

fn assert_all_fail(rig: &Rig, host: &mut Host, tags: &[u64]) {
    rig.disks.settle(&mut [&mut host.port]);
    tags.iter().for_each(|&tag| assert_eq!(host.result(tag), Some(Err(RequestError::Failed))));
    assert!(host.port.is_idle());
}

#[test]
fn jobs_behind_a_full_mailbox_are_answered_once_when_the_array_fails() {
    check(|| {
        let mut rig = Rig::start(Level::Single, 1);
        let (mut host, tags) = overfill(&rig, 1);
        rig.array.fail("no memory".to_owned());
        race(|| rig.disks.settle(&mut [&mut rig.lane, &mut rig.control]), || host.port.poll(1));
        assert_eq!(rig.array.phase(), Phase::Stopped);
        assert_all_fail(&rig, &mut host, &tags);
    });
}

#[test]
fn ports_that_empty_a_mailbox_together_each_get_their_own_answers() {
    check(|| {
        let mut rig = Rig::start(Level::Single, 1);
        let mut hosts = [(); 2].map(|()| Host::new(&rig.array, 1));
        let (_filler, _) = overfill(&rig, 0);
        let tags = hosts.each_mut().map(|host| host.submit(Unmap, 0, 0));
        rig.array.fail("no memory".to_owned());
        rig.disks.settle(&mut [&mut rig.lane, &mut rig.control]);
        let [left, right] = &mut hosts;
        race(|| left.port.poll(1), || right.port.poll(1));
        hosts.iter_mut().zip(tags).for_each(|(host, tag)| assert_all_fail(&rig, host, &[tag]));
    });
}

#[test]
fn a_failure_on_another_thread_is_reported_before_the_stop() {
    check(|| {
        let mut rig = Rig::start(Level::Single, 1);
        let fail = || {
            rig.array.fail("no memory".to_owned());
            rig.lane.poll(1);
        };
        race(fail, || rig.control.poll(1));
        rig.control.poll(1);
        let events = rig.events();
        assert!(matches!(events[..], [Event::Failed(_), Event::Stopped]), "{events:?}");
    });
}

#[test]
fn a_failed_array_waits_for_the_commands_that_a_lane_has_in_flight() {
    check(|| {
        let mut rig = Rig::start(Level::Single, 1);
        let mut host = Host::new(&rig.array, 1);
        let (write, mut tokens) = (host.submit(Write, 0, 1), Vec::new());
        rig.lane.poll(1);
        rig.lane.issue(&mut |command| {
            tokens.push(command.token);
            true
        });
        assert!(!tokens.is_empty());
        rig.array.fail("no memory".to_owned());
        let complete = || {
            rig.lane.poll(1);
            host.port.poll(1);
            assert!(rig.array.phase() != Phase::Stopped && host.result(write).is_none());
            tokens.iter().for_each(|&token| rig.lane.complete(token, Ok(())));
        };
        race(|| rig.control.poll(1), complete);
        rig.settle(&mut host);
        assert_eq!(rig.array.phase(), Phase::Stopped);
        assert_all_fail(&rig, &mut host, &[write]);
    });
}

#[test]
fn the_control_waits_for_a_command_that_a_port_has_in_flight() {
    for fails in [false, true] {
        check(move || {
            let mut rig = Rig::start(Level::Single, 1);
            let mut host = Host::new(&rig.array, 1);
            rig.write(&mut host, 0, 1);
            let (read, mut token) = (host.submit(Read, 0, 1), None);
            host.port.issue(&mut |command| token.replace(command.token).is_none());
            if fails {
                rig.array.fail("no memory".to_owned());
            } else {
                rig.control.stop();
            }
            let complete = || {
                assert_ne!(rig.array.phase(), Phase::Stopped);
                host.port.complete(token.unwrap(), Ok(()));
            };
            race(|| rig.disks.settle(&mut [&mut rig.control, &mut rig.lane]), complete);
            rig.settle(&mut host);
            assert_eq!((rig.array.phase(), host.byte_read(read)), (Phase::Stopped, 1));
        });
    }
}

#[test]
fn no_port_has_a_command_in_flight_once_the_array_has_stopped() {
    for fails in [true, false] {
        check(move || {
            let mut rig = Rig::start(Level::Single, 1);
            let mut host = Host::new(&rig.array, 1);
            rig.write(&mut host, 0, 1);
            let (read, mut token) = (host.submit(Read, 0, 1), None);
            let stop = || {
                if fails {
                    rig.array.fail("no memory".to_owned());
                } else {
                    rig.control.stop();
                }
                rig.disks.settle(&mut [&mut rig.control, &mut rig.lane]);
            };
            race(stop, || host.port.issue(&mut |command| token.replace(command.token).is_none()));
            assert!(token.is_none() || rig.array.phase() != Phase::Stopped, "fails: {fails}");
            token.into_iter().for_each(|token| host.port.complete(token, Ok(())));
            rig.settle(&mut host);
            assert!(rig.array.phase() == Phase::Stopped && host.result(read).is_some());
        });
    }
}
