//! Checks what the status says of the members, and learns from it which ones the budget counts on.

use csraid_engine::{MemberState, ScrubState, Status};

use crate::check::oracle::Tick;
use crate::report::{Checked, require};
use crate::world::{Activity, Link, Scene};

/// A member that is shown online becomes trusted, unless it has a fault that the engine has yet
/// to notice. One that never had a fault must not be blamed or dropped.
pub(crate) fn observe(scene: &mut Scene, status: &Status, lenient: bool) -> Checked {
    scene.activity = Activity {
        rebuilding: status.rebuild.is_some(),
        scrubbing: status.scrub.state == ScrubState::Running,
    };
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
        }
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
