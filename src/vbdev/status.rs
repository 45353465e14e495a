//! An array's status: the engine's, and what only the module knows.

use csraid_engine::{
    ArrayState, Assembly, Contents, MemberState, MemberStatus, Status, Survey, Uuid,
};

use super::array::{Array, Device, Trouble};
use super::{assembly, registry};

pub fn of(array: &Array) -> Status {
    let Some(run) = array.run() else { return waiting(array) };
    let mut status = run.status();
    for device in array.devices.borrow().iter().filter(|device| device.id.is_none()) {
        show_outsider(&mut status, device);
    }
    status
}

/// Adds a device that the running engine does not use, unless the engine accounts for it.
fn show_outsider(status: &mut Status, device: &Device) {
    let name = &device.name;
    let (state, reason) = match (&device.objection, &device.contents) {
        (Some((MemberState::Failed, _)), _) => return,
        (Some((state, reason)), _) if !reason.is_empty() => (*state, reason.clone()),
        (_, Contents::Member(label)) if label.array_uuid() == status.uuid => return,
        (_, Contents::Member(label)) => (
            MemberState::Foreign,
            format!("it belongs to the array {:?} ({})", label.array_name(), label.array_uuid()),
        ),
        (_, Contents::Other(what)) => (MemberState::Foreign, format!("it holds {what}")),
        (_, Contents::Unsupported(why)) => (MemberState::Foreign, why.clone()),
        (_, Contents::Unreadable) => (MemberState::Foreign, "it cannot be read".into()),
        (_, Contents::Blank) => (
            MemberState::Foreign,
            "it is blank; bdev_csraid_add_base_bdev makes it a member".into(),
        ),
    };
    let uuid = match &device.contents {
        Contents::Member(label) => label.member_uuid(),
        _ => Uuid::nil(),
    };
    let absent = |member: &&mut MemberStatus| {
        matches!(member.state, MemberState::Missing | MemberState::Failed)
            && (member.uuid == uuid || (uuid.is_nil() && member.name == *name))
    };
    match status.base_bdevs_list.iter_mut().find(absent) {
        Some(member) if state == MemberState::Foreign => {
            member.reason = Some(format!("the bdev of this name is not that member: {reason}"));
        }
        Some(member) => {
            if member.state == MemberState::Missing || state == MemberState::Diverged {
                member.state = state;
            }
            (member.name, member.reason) = (name.clone(), Some(reason));
        }
        None => status.base_bdevs_list.push(MemberStatus {
            name: name.clone(),
            uuid,
            state,
            reason: Some(reason),
            ..MemberStatus::default()
        }),
    }
}

/// The status of an array that has no engine.
fn waiting(array: &Array) -> Status {
    let survey = array.survey(&Assembly::default());
    let obstacle = obstacle(array, survey.as_ref());
    let is_short =
        survey.as_ref().is_some_and(assembly::expects_more) && array.schedule.due.get().is_some();
    let mut status = survey.map_or_else(|| without_members(array), |survey| survey.status);
    let trouble = array.trouble.borrow().clone();
    let failed = array.volume.borrow().is_some() || matches!(trouble, Some(Trouble::Failed(_)));
    status.state = if failed { ArrayState::Failed } else { ArrayState::Assembling };
    status.reason = Some(match (trouble, obstacle) {
        (Some(Trouble::Failed(failure)), Some(now)) => {
            format!("{now} (it stopped because {failure})")
        }
        (_, Some(obstacle)) => obstacle,
        (Some(Trouble::Refused(why)), None) => why.message,
        (Some(Trouble::Failed(why)), None) if !is_short => why.message,
        (_, None) if array.is_wanted() => format!(
            "it is waiting for its other members, and starts without them {} ms after the last \
             one appeared. bdev_csraid_assemble starts it now.",
            registry().settings().assemble_wait_ms
        ),
        (_, None) => "auto_assemble is off. bdev_csraid_assemble starts it.".into(),
    });
    status
}

/// What keeps the devices that are present from making the array.
fn obstacle(array: &Array, survey: Option<&Survey>) -> Option<String> {
    match survey {
        Some(survey) => survey.verdict.as_ref().err().map(|refusal| refusal.message.clone()),
        None => {
            Some(format!("no member of {:?} is present and readable. Attach them.", array.name))
        }
    }
}

fn without_members(array: &Array) -> Status {
    let mut status = array.last_status.borrow().clone().unwrap_or_default();
    (status.name, status.uuid, status.redundancy) = (array.name.clone(), array.uuid, 0);
    for member in &mut status.base_bdevs_list {
        member.state = MemberState::Missing;
    }
    status
}
