//! An array's status: the engine's, and what only the module knows.

use std::rc::Rc;

use csraid_engine::{
    ArrayState, Assembly, Contents, Holder, MemberState, MemberStatus, Owner, RecoveryReport,
    Refusal, RefusalKind, Status, Survey, Uuid,
};

use super::array::{Array, expects_more_members};
use super::device::{Device, Exclusion};
use super::engine::Engine;
use super::ownership;
use super::registry::Registry;
use super::state::LastError;

pub fn of(registry: &Registry, array: &Array) -> Status {
    Status {
        name: array.name.to_string(),
        failover: registry.fails_over(array),
        ..as_run(registry, array)
    }
}

/// Adds to the history whatever has changed in an array. A start or a stop that is under way is no
/// state of its own.
pub fn observe(registry: &Registry, array: &Array) {
    let status = array.is_listed().then(|| of(registry, array));
    let is_passing = |it: &Status| it.state == ArrayState::Assembling && array.engine().is_some();
    let history = &mut *registry.history.borrow_mut();
    status.into_iter().filter(|it| !is_passing(it)).for_each(|it| history.observe(it));
    let listed = registry.arrays().into_iter().filter(|it| it.is_listed());
    history.keep_only(&listed.map(|it| it.uuid).collect::<Vec<_>>());
}

fn as_run(registry: &Registry, array: &Array) -> Status {
    if let Some(status) = array.reopening.borrow().clone() {
        return status;
    }
    let Some(engine) = array.engine() else { return without_engine(registry, array) };
    let mut status = engine.status();
    let was_outrun = array.bdev().is_none() && engine.failure().is_some_and(|it| is_held(&it));
    if was_outrun || (engine.is_hidden() && status.state != ArrayState::Failed) {
        status.state = ArrayState::Assembling;
    }
    if let (Some(report), Some(full)) = (&mut status.last_recovery, &*array.recovery.borrow())
        // Its date moves if the clock steps.
        && *report == (RecoveryReport { at: report.at, ..without_ranges(full) })
    {
        *report = RecoveryReport { at: report.at, ..full.clone() };
    }
    if array.bdev().is_some_and(|bdev| bdev.backend().reservations.is_outdated()) {
        status.namespace_outdated = true;
        status.reason = Some(
            "another head has changed its reservations, so it serves nothing until its namespace is \
             removed and added again"
                .into(),
        );
    }
    for device in array.devices.borrow().iter().filter(|device| device.id.is_none()) {
        show_unused_device(&mut status, device);
    }
    status
}

fn is_held(failure: &Refusal) -> bool {
    failure.kind == RefusalKind::Held
}

/// A report as the superblocks keep it.
fn without_ranges(report: &RecoveryReport) -> RecoveryReport {
    RecoveryReport { torn_ranges: Vec::new(), lost_ranges: Vec::new(), ..report.clone() }
}

/// The array of that name and its engine, or else a refusal that says why it is not serving.
pub fn require_serving(
    registry: &Registry,
    name: &str,
) -> Result<(Rc<Array>, Rc<Engine>), Refusal> {
    let array = registry.resolve(name)?;
    match array.serving_engine() {
        Some(engine) => Ok((array, engine)),
        None if array.is_deleted() => {
            refuse!(Incomplete, "{name:?} is stopped. Start it with bdev_csraid_assemble first.")
        }
        None => refuse!(
            Incomplete,
            "{name:?} is not running: {}",
            of(registry, &array).reason.as_deref().unwrap_or("it is starting. Try again shortly.")
        ),
    }
}

/// Adds a device that the engine does not use, unless the engine's status covers it already.
fn show_unused_device(status: &mut Status, device: &Device) {
    let name = &device.name;
    let (state, reason) = match (&device.exclusion, &device.contents) {
        (Some(Exclusion::Released | Exclusion::Rejected { state: MemberState::Failed, .. }), _) => {
            return;
        }
        (Some(Exclusion::Rejected { state, reason }), _) => (*state, reason.clone()),
        // A member that has returned, and that the engine has yet to accept or refuse.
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
    // If the engine lists it as an absent member, amend that entry rather than add a second.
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
fn without_engine(registry: &Registry, array: &Array) -> Status {
    let survey = array.survey(&Assembly::default());
    let holder = survey.as_ref().and_then(|survey| ownership::holder(array, survey));
    let obstacle = match &holder {
        Some(holder) if registry.should_assemble(array) => Some(holder.reason.clone()),
        Some(Holder { owner: Some(Owner { host, .. }), .. }) => Some(format!(
            "the head on {host:?} held it when its members were last read, and auto_assemble is \
             off. bdev_csraid_assemble starts it once that head is gone."
        )),
        _ => obstacle(array, survey.as_ref()),
    };
    let is_waiting =
        survey.as_ref().is_some_and(expects_more_members) && array.retry.due.get().is_some();
    let mut status = survey.map_or_else(|| without_members(array), |survey| survey.status);
    status.owner = holder.and_then(|holder| holder.owner);
    // An array that another head kept from starting has not failed. It waits, as any other does.
    let has_lost_race = |error: &LastError| {
        array.bdev().is_none() && matches!(error, LastError::EngineFailed(why) if is_held(why))
    };
    let error = array.last_error().filter(|error| obstacle.is_none() || !has_lost_race(error));
    let failed = array.bdev().is_some()
        || matches!(&error, Some(LastError::EngineFailed(why)) if !is_held(why));
    status.state = if failed { ArrayState::Failed } else { ArrayState::Assembling };
    status.reason = Some(match (error, obstacle) {
        (Some(LastError::EngineFailed(failure)), Some(now)) => {
            format!("{now} (it stopped because {failure})")
        }
        (_, Some(obstacle)) => obstacle,
        (Some(LastError::StartRefused(why)), None) => why.message,
        (Some(LastError::EngineFailed(why)), None) if !is_waiting => why.message,
        (_, None) if registry.should_assemble(array) => format!(
            "it is waiting for its other members, and starts without them {} ms after the last \
             one appeared. bdev_csraid_assemble starts it now.",
            registry.settings().assemble_wait_ms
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

/// The last engine's final status, if there was one, with every member shown as missing.
fn without_members(array: &Array) -> Status {
    let mut status = array.last_status.borrow().clone().unwrap_or_default();
    (status.uuid, status.redundancy) = (array.uuid, 0);
    status.reservations = Default::default();
    for member in &mut status.base_bdevs_list {
        (member.state, member.slow) = (MemberState::Missing, false);
    }
    status
}
