//! Checks the status against itself and the truth, and learns from it which members the budget
//! counts on.

use csraid_engine::{
    ArrayState, MemberState, MemberStatus, MigrationStatus, Progress, ScrubState, Status,
};

use crate::check::oracle::Tick;
use crate::report::{Checked, require};
use crate::world::{Activity, Link, Scene};

/// A member that is shown online becomes trusted, unless it has a fault that the engine has yet
/// to notice. One that never had a fault must not be blamed or dropped.
pub(crate) fn observe(scene: &mut Scene, status: &Status, lenient: bool) -> Checked {
    scene.activity = Activity {
        rebuilding: status.rebuild.is_some(),
        scrubbing: status.scrub.state == ScrubState::Running,
        reshaping: status.reshape.is_some(),
        importing: status.import.is_some(),
    };
    check_consistency(status)?;
    check_dates(scene, status)?;
    note_spares_at_work(scene, status);
    for number in 0..scene.drives.len() {
        let leaving = scene.drives.iter().any(|other| other.replaces == Some(number));
        let drive = &mut scene.drives[number];
        let member = status.base_bdevs_list.iter().find(|member| *member.name == *drive.name);
        if let Some(member) = member {
            let errors = member.counts != Default::default();
            require!(
                !errors || drive.had_fault || lenient,
                Report,
                "d{number} never had a fault, yet it is blamed: {:?}",
                member.counts
            );
            let may_be_slow = drive.was_slow || drive.had_fault;
            require!(!member.slow || may_be_slow, Report, "d{number} is blamed for being slow");
        }
        drive.fault_unnoticed |= drive.may_be_set_aside;
        drive.was_rebuilding |=
            member.is_some_and(|member| member.state == MemberState::Rebuilding);
        match member.filter(|member| member.state == MemberState::Online) {
            Some(_) if drive.fault_unnoticed || drive.link != Link::Up => {}
            Some(member) => {
                (drive.trusted, drive.slot) = (member.slot, member.slot);
                drive.distrusted_at = drive.distrusted_at.min(scene.tick);
            }
            None => {
                require!(
                    drive.trusted.is_none() || leaving || lenient || drive.may_look_stale(),
                    Availability,
                    "d{number} is sound, yet the status shows {member:?}"
                );
                if drive.trusted.take().is_some() || drive.distrusted_at == Tick::MAX {
                    drive.distrusted_at = scene.tick;
                }
                // A member that is being rebuilt may yet be shown online before the harm is seen.
                drive.fault_unnoticed &= member.is_some_and(|member| {
                    matches!(member.state, MemberState::Rebuilding | MemberState::Spare)
                });
                drive.fault_unnoticed |= drive.may_be_set_aside;
            }
        }
    }
    for number in 0..scene.drives.len() {
        let listed = |drive: usize| {
            let name = &*scene.drives[drive].name;
            let mut members = status.base_bdevs_list.iter();
            members.any(|member| member.name == name && member.state == MemberState::Online)
        };
        if scene.drives[number].replaces.is_some_and(|old| listed(number) && !listed(old)) {
            scene.drives[number].replaces = None;
        }
    }
    Ok(())
}

/// What holds of any running array that has no lease.
fn check_consistency(status: &Status) -> Checked {
    let Status { state, reshape, import, scrub, .. } = status;
    let migration = reshape.as_ref().or(import.as_ref()).map(MigrationStatus::progress);
    let is_within = |progress: Option<Progress>| progress.is_none_or(|it| it.done <= it.total);
    let is_scrubbing = scrub.state != ScrubState::Idle;
    let is_hindered = status.read_only || status.out_of_space;
    let is_out = |member: &MemberStatus| {
        !matches!(member.state, MemberState::Online | MemberState::Rebuilding | MemberState::Spare)
    };
    let mut members = status.base_bdevs_list.iter();
    let rules = [
        ("a lease lapses", !status.lease_lapsed && status.owner.is_none()),
        ("a reason is missing or needless", status.reason.is_some() == is_hindered),
        ("a member is out for no reason", members.all(|it| !is_out(it) || it.reason.is_some())),
        ("a rebuild and the state", status.rebuild.is_some() == (*state == ArrayState::Rebuilding)),
        ("a scrub and its progress", scrub.progress.is_some() == is_scrubbing),
        ("two migrations", reshape.is_none() || import.is_none()),
        ("past the end", [status.rebuild, scrub.progress, migration].into_iter().all(is_within)),
        ("growing would shrink it", status.growable_to_blocks >= status.num_blocks),
        ("more lanes than shards", (1..=status.max_lanes).contains(&status.lanes)),
        // A reshape has two journals, and the size is that of the new one.
        (
            "an overfull journal",
            reshape.is_some() || status.journal_used_blocks <= status.journal_blocks,
        ),
    ];
    for (fault, holds) in rules {
        require!(holds, Report, "the status is at odds with itself ({fault}): {status:?}");
    }
    Ok(())
}

/// Nothing is dated later than the wall clock shows, but for steps too small to follow.
fn check_dates(scene: &Scene, status: &Status) -> Checked {
    let scrub = status.scrub.last.map(|scrub| scrub.finished_at);
    let latest = scrub.max(status.last_recovery.as_ref().map(|it| it.at)).unwrap_or(0);
    let now = scene.wall_clock() / 1_000_000;
    require!(latest <= now + 3, Report, "it is {now}, and the status has the date {latest}");
    Ok(())
}

/// A spare that is being rebuilt beside a slow member is going to replace it.
fn note_spares_at_work(scene: &mut Scene, status: &Status) {
    let members = &status.base_bdevs_list;
    let number = |scene: &Scene, name: &str| scene.drives.iter().position(|it| *it.name == *name);
    for slow in members.iter().filter(|it| it.slow) {
        let beside =
            |it: &&MemberStatus| it.slot == slow.slot && it.state == MemberState::Rebuilding;
        if let Some(new) = members.iter().find(beside).and_then(|it| number(scene, &it.name)) {
            scene.drives[new].replaces = number(scene, &slow.name);
        }
    }
}
