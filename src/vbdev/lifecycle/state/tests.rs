use csraid_engine::{Refusal, RefusalKind};

use super::LastError::{self, EngineFailed, StartRefused};
use super::State::*;
use super::Transition::*;

/// Engines are numbered, and bdevs named.
type State = super::State<u8, &'static str>;
type Transition = super::Transition<u8, &'static str>;

const BDEV: &str = "tank";
const SERVING: State = Serving { engine: 1, bdev: BDEV };

fn why() -> Refusal {
    Refusal::new(RefusalKind::Failed, "two members are gone")
}

fn failure() -> Option<LastError> {
    Some(EngineFailed(why()))
}

fn unregistering(inner: State) -> State {
    Unregistering(Box::new(inner))
}

/// Makes each transition in order, and checks the state that it leads to.
#[track_caller]
fn walk<const N: usize>(mut state: State, steps: [(Transition, State); N]) {
    for (transition, expected) in steps {
        state = state.next(transition).unwrap();
        assert_eq!(state, expected);
    }
}

/// Every transition that can be made from a new array, with two overlapping stops at most.
fn every_step() -> Vec<(State, Transition, State)> {
    let transitions = [
        Declare,
        Refuse(why()),
        Launch(1),
        Register(BDEV),
        Resume,
        EngineStopping,
        EngineGone(None),
        EngineGone(Some(why())),
        Unregister,
        BeginStop,
        EndStop,
    ];
    let (mut steps, mut seen, mut to_visit) = (Vec::new(), vec![State::NEW], vec![State::NEW]);
    while let Some(from) = to_visit.pop() {
        for transition in &transitions {
            let Ok(to) = from.clone().next(transition.clone()) else { continue };
            if !seen.contains(&to) && !matches!(to, Stopping { callers: 3, .. }) {
                seen.push(to.clone());
                to_visit.push(to.clone());
            }
            steps.push((from.clone(), transition.clone(), to));
        }
    }
    steps
}

#[test]
fn an_array_starts_is_deleted_and_starts_again() {
    let stopping = |engine| Stopping { engine, bdev: Some(BDEV), error: None, callers: 1 };
    walk(
        State::NEW,
        [
            (Launch(1), Starting { engine: 1, declared: false }),
            (Register(BDEV), SERVING),
            (Unregister, unregistering(SERVING)),
            (Unregister, unregistering(SERVING)),
            (BeginStop, stopping(Some(1))),
            (Unregister, stopping(Some(1))),
            (EngineStopping, stopping(Some(1))),
            (EngineGone(None), stopping(None)),
            (EndStop, Stopped),
            (Launch(2), Starting { engine: 2, declared: false }),
        ],
    );
}

#[test]
fn a_declaration_outlasts_a_failed_start_but_not_a_stop() {
    walk(
        Stopped,
        [
            (Declare, Assembling { declared: true, error: None }),
            (Refuse(why()), Assembling { declared: true, error: Some(StartRefused(why())) }),
            (Launch(1), Starting { engine: 1, declared: true }),
            (EngineStopping, Aborting { engine: 1, declared: true }),
            (EngineStopping, Aborting { engine: 1, declared: true }),
            (EngineGone(Some(why())), Assembling { declared: true, error: failure() }),
            (Declare, Assembling { declared: true, error: failure() }),
            (BeginStop, Stopping { engine: None, bdev: None, error: failure(), callers: 1 }),
            (EndStop, Stopped),
            (Launch(2), Starting { engine: 2, declared: false }),
        ],
    );
}

#[test]
fn the_bdev_outlasts_engines_that_fail() {
    walk(
        SERVING,
        [
            (EngineStopping, Failing { engine: 1, bdev: BDEV }),
            (EngineStopping, Failing { engine: 1, bdev: BDEV }),
            (EngineGone(Some(why())), Failed { bdev: BDEV, error: failure() }),
            (Refuse(why()), Failed { bdev: BDEV, error: Some(StartRefused(why())) }),
            (Launch(2), Restarting { engine: 2, bdev: BDEV }),
            (EngineStopping, Failing { engine: 2, bdev: BDEV }),
            (EngineGone(Some(why())), Failed { bdev: BDEV, error: failure() }),
            (Launch(3), Restarting { engine: 3, bdev: BDEV }),
            (Resume, Serving { engine: 3, bdev: BDEV }),
        ],
    );
}

#[test]
fn an_engine_can_fail_while_its_bdev_is_being_unregistered() {
    walk(
        unregistering(SERVING),
        [
            (EngineStopping, unregistering(Failing { engine: 1, bdev: BDEV })),
            (EngineGone(Some(why())), unregistering(Failed { bdev: BDEV, error: failure() })),
            (BeginStop, Stopping { engine: None, bdev: Some(BDEV), error: failure(), callers: 1 }),
        ],
    );
}

#[test]
fn overlapping_stops_end_with_the_last() {
    let stopping = |engine, error, callers| Stopping { engine, bdev: None, error, callers };
    walk(
        Starting { engine: 1, declared: true },
        [
            (BeginStop, stopping(Some(1), None, 1)),
            (BeginStop, stopping(Some(1), None, 2)),
            (EngineGone(Some(why())), stopping(None, failure(), 2)),
            (EndStop, stopping(None, None, 1)),
            (EndStop, Stopped),
        ],
    );
}

#[test]
fn an_illegal_transition_is_described() {
    let error = SERVING.next(Launch(2)).unwrap_err();
    assert_eq!(error, r#"Launch(2) cannot follow Serving { engine: 1, bdev: "tank" }"#);
}

#[test]
fn no_transition_loses_or_doubles_an_engine_or_a_bdev() {
    for (from, transition, to) in every_step() {
        let step = format!("{transition:?} from {from:?}");
        let engines = (from.engine().is_some(), to.engine().is_some());
        match transition {
            Launch(_) => assert_eq!(engines, (false, true), "{step}"),
            EngineGone(_) => assert_eq!(engines, (true, false), "{step}"),
            _ => assert_eq!(from.engine(), to.engine(), "{step}"),
        }
        match transition {
            Register(_) => assert_eq!((from.bdev(), to.bdev()), (None, Some(&BDEV)), "{step}"),
            EndStop => assert_eq!((to.engine(), to.bdev()), (None, None), "{step}"),
            _ => assert_eq!(from.bdev(), to.bdev(), "{step}"),
        }
    }
}

#[test]
fn a_deleted_array_starts_nothing_until_it_has_stopped() {
    for (from, transition, to) in every_step() {
        if from.is_deleted() && from != Stopped {
            let starts = matches!(transition, Launch(_) | Register(_) | Resume);
            assert!(to.is_deleted() && !starts, "{transition:?} from {from:?}");
        }
    }
}

/// An engine's events and an operator's delete come unasked, so none may be illegal.
#[test]
fn what_can_happen_at_any_time_is_always_legal() {
    for (state, ..) in every_step() {
        let allows = |transition| state.clone().next(transition).is_ok();
        assert!(allows(BeginStop), "{state:?}");
        assert_eq!(allows(Unregister), state.bdev().is_some(), "{state:?}");
        assert_eq!(allows(EngineStopping), state.engine().is_some(), "{state:?}");
        let winding_down = state.engine().is_some() && state.live_engine().is_none();
        assert_eq!(allows(EngineGone(None)), winding_down, "{state:?}");
        assert_eq!(allows(Register(BDEV)) || allows(Resume), state.is_starting(), "{state:?}");
        assert_eq!(allows(Declare), !state.is_active(), "{state:?}");
    }
}

#[test]
fn each_state_answers_the_questions_asked_of_it() {
    let restarting = || Restarting { engine: 1, bdev: BDEV };
    let rows = [
        (State::NEW, ""),
        (Assembling { declared: true, error: None }, "requested"),
        (Starting { engine: 1, declared: false }, "active live starting"),
        (Aborting { engine: 1, declared: true }, "active requested"),
        (SERVING, "active live serving requested"),
        (Failing { engine: 1, bdev: BDEV }, "active requested"),
        (Failed { bdev: BDEV, error: failure() }, "active requested"),
        (restarting(), "active live starting requested"),
        (unregistering(SERVING), "active live serving deleted"),
        (unregistering(restarting()), "active live deleted"),
        (Stopping { engine: Some(1), bdev: Some(BDEV), error: None, callers: 1 }, "active deleted"),
        (Stopped, "deleted"),
    ];
    for (state, expected) in rows {
        let answers = [
            ("active", state.is_active()),
            ("live", state.live_engine().is_some()),
            ("starting", state.is_starting()),
            ("serving", state.serving_engine().is_some()),
            ("requested", state.is_requested()),
            ("deleted", state.is_deleted()),
        ];
        let true_ones: Vec<_> = answers.iter().filter(|(_, yes)| *yes).map(|it| it.0).collect();
        assert_eq!(true_ones.join(" "), expected, "{state:?}");
    }
}
