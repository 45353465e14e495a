//! Counts crash states, by kind and by what the array was doing.

use csraid_engine::{JournalMode, Level};

use crate::report::{Count, count};
use crate::world::{Activity, World};

/// Counts the state that the array has just recovered from, now that it has been checked.
pub(super) fn count_crash_state(world: &World, kind: Count, crashed: Activity) {
    count(kind);
    count(match world.scene.config.level {
        Level::Raid5 => Count::Raid5,
        Level::Raid6 => Count::Raid6,
        Level::Raid1 => Count::Raid1,
        Level::Single => Count::Single,
    });
    count(match world.scene.config.journal {
        JournalMode::Ordered => Count::Ordered,
        JournalMode::Full => Count::Full,
    });
    let degraded = world.scene.trusted().count() < world.scene.config.members;
    let status = world.status();
    let notes = [
        (status.format_version == 1, Count::Version1),
        (status.lanes < status.max_lanes, Count::SharedLanes),
        (degraded, Count::Degraded),
        (crashed.rebuilding, Count::DuringRebuild),
        (crashed.scrubbing, Count::DuringScrub),
        (crashed.reshaping, Count::DuringReshape),
        (crashed.importing, Count::DuringImport),
    ];
    notes.into_iter().filter(|note| note.0).for_each(|note| count(note.1));
}
