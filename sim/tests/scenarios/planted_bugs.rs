//! Proof that the checker can fail: each bug is planted in turn, and the ordinary histories must
//! catch it. An assertion in the engine does not count, since a real bug might have none.

use csraid_engine::testing::{Bug, plant};
use csraid_sim::Breach;
use csraid_sim::campaign::{Kind, Trial};

use super::*;

const MOST_SEEDS: u64 = 4000;

/// The levels at which a bug makes a difference.
fn levels(bug: Bug) -> &'static [Level] {
    match bug {
        Bug::NoPartialParity | Bug::UnverifiedReadModifyWrite | Bug::NoDataLoggedWhenDegraded => {
            PARITY
        }
        Bug::UnverifiedRepairSource => REDUNDANT,
        _ => ALL,
    }
}

/// The first trial at that level that the checker fails.
fn hunt(level: Level) -> Option<(Trial, csraid_sim::Violation)> {
    let long = (0..MOST_SEEDS).map(|seed| Trial::new(Kind::Long, seed));
    let trials = long.flat_map(|trial| {
        let short = (trial.seed / 8 % 4 == 3)
            .then(|| Trial::new(Kind::Short, trial.seed / 32 * 8 + trial.seed % 8));
        [Some(trial), short].into_iter().flatten()
    });
    trials.filter(|trial| trial.flavour().0 == level).find_map(|mut trial| {
        trial
            .run()
            .err()
            .filter(|violation| violation.breach != Breach::Panic)
            .map(|violation| (trial, violation))
    })
}

#[test]
fn every_planted_bug_is_caught_at_every_level_and_replays() {
    let mut missed = Vec::new();
    for &bug in Bug::ALL {
        for &level in levels(bug) {
            plant(Some(bug));
            let Some((mut trial, violation)) = hunt(level) else {
                missed.push((bug, level));
                continue;
            };
            println!("{bug:?} at {level}: {trial}: {violation}");
            let name = trial.to_string();
            assert_eq!(
                name.parse::<Trial>().unwrap().run().unwrap_err().message,
                violation.message
            );
            plant(None);
            trial.state = None;
            assert!(trial.run().is_ok(), "{trial} fails without the bug too");
        }
    }
    assert_eq!(missed, []);
}
