//! Finding members as bdevs appear, and starting arrays from them.
//!
//! - Nothing is started from an old reading: members are claimed, then read again.
//! - An examination lasts until the array that it completes has started, so that whatever follows
//!   in a configuration finds the bdev. It never waits for more members: the RPCs that make them
//!   wait for it.

use std::rc::Rc;
use std::time::Duration;

use csraid_engine::{
    Assembly, Contents, Control, MemberState, MemberStatus, Micros, Options, Refusal, RefusalKind,
    Severity, Survey,
};
use spdk::{bdev, clock, task};

use super::array::{Array, Device, Trouble, candidates};
use super::member::{self, Member};
use super::registry::{Turn, registry};
use super::run::{self, Run};
use super::{log, orders, stack};

const SECOND: Micros = 1_000_000;
/// How often a waiting array looks at its schedule.
const WATCH_PERIOD: Duration = Duration::from_millis(20);

/// A bdev has appeared.
pub async fn examine(name: &str) {
    // What was known under this name was of an earlier bdev.
    registry()
        .arrays()
        .iter()
        .filter(|array| array.member(name).is_none())
        .for_each(|array| array.forget(name));
    registry().tidy();
    let device = read_new(name).await;
    let mut concerned = Vec::new();
    for array in registry().arrays() {
        if let Some(awaited) = &mut *array.awaited.borrow_mut()
            && let Some(place) = awaited.iter().position(|awaited| awaited == name)
        {
            awaited.remove(place);
            concerned.push(array.clone());
        }
    }
    if let Some(device) = device
        && let Some((uuid, array_name)) = device.array()
        && let Ok(_turn) = registry().turn().await
        && bdev::find(name).is_some_and(|info| info.owner.is_none())
    {
        let array = registry().enter(uuid, array_name);
        array.record(device.clone());
        concerned.retain(|other| other.uuid != uuid);
        concerned.push(array);
    }
    for array in concerned {
        if let Some(run) = array.run() {
            _ = finish_start(&array, &run).await;
        }
        consider(&array).await;
    }
}

/// Reads a new bdev, unless it cannot be a member or holds only what a host of ours wrote.
async fn read_new(name: &str) -> Option<Device> {
    let info = bdev::find(name).filter(|info| info.owner.is_none())?;
    if !stack::arrays_below(&info).is_empty() {
        return None;
    }
    let probe = Member::open(&info).ok()?.probe();
    let device = Device::new(name, probe.await, None);
    if let Contents::Unsupported(why) = &device.contents {
        log(Severity::Warning, name, why);
    }
    Some(device)
}

/// Starts an array if it is wanted and ready, or else sets the time to look again.
pub async fn consider(array: &Rc<Array>) {
    let Ok(turn) = registry().turn().await else { return };
    if array.run().is_some() {
        return;
    }
    array.schedule.due.set(None);
    let run = if array.is_wanted() { start_if_ready(array, &turn).await } else { None };
    array.release_if_unwanted();
    drop(turn);
    if let Some(run) = run {
        // A failure is logged, and shown in the status.
        _ = finish_start(array, &run).await;
    }
}

async fn start_if_ready(array: &Rc<Array>, turn: &Turn) -> Option<Rc<Run>> {
    array.refresh(turn).await;
    let now = clock::now();
    let present = array.devices.borrow().iter().filter(|device| device.is_of(array.uuid)).count();
    if array.schedule.present.get().0 != present {
        array.schedule.present.set((present, now));
    }
    let all_named = array.awaited.borrow_mut().take_if(|names| names.is_empty()).is_some();
    let how = Assembly::default();
    let Some(survey) = array.survey(&how).filter(|survey| survey.verdict.is_ok()) else {
        // Members that have stopped answering give no sign when they answer again.
        if array.devices.borrow().iter().any(|d| d.member.is_some() && d.array().is_none()) {
            look_again(array, now + SECOND);
        }
        return None;
    };
    let patience = array.schedule.present.get().1 + registry().settings().assemble_wait_ms * 1000;

    if expects_more(&survey) && !all_named && now < patience {
        look_again(array, patience.min(now + SECOND));
        return None;
    }
    if !array.is_wanted() {
        return None;
    }
    open(array, &survey, &how, &array.options(), turn)
        .inspect_err(|refusal| {
            log(Severity::Error, &array.name, &refusal.message);
            array.trouble.replace(Some(Trouble::Refused(refusal.clone())));
        })
        .ok()
}

/// Whether a member could still appear. One that is here but stale catches up after the start.
pub fn expects_more(survey: &Survey) -> bool {
    let absent =
        |member: &MemberStatus| member.slot.is_some() && member.state == MemberState::Missing;
    !survey.complete && survey.status.base_bdevs_list.iter().any(absent)
}

/// After an engine has failed: tries again, less and less often, unless it takes an operator.
pub fn retry_later(array: &Rc<Array>, failure: &Refusal) {
    let failures = array.schedule.failures.replace(array.schedule.failures.get().saturating_add(1));
    array.schedule.present.set((0, 0));
    if !array.is_active() && !array.declared.get() {
        // It never served, and the options may be why.
        array.options.take();
    }
    if matches!(failure.kind, RefusalKind::Incomplete | RefusalKind::Failed) {
        look_again(array, clock::now() + ((SECOND / 2) << failures.min(5)));
    }
    array.release_if_unwanted();
}

pub fn look_again(array: &Rc<Array>, at: Micros) {
    array.schedule.due.set(Some(at));
    if array.schedule.watched.replace(true) {
        return;
    }
    let array = array.clone();
    registry().spawn(async move {
        while let Some(due) = array.schedule.due.get()
            && !registry().is_closing()
            && array.run().is_none()
        {
            if clock::now() >= due {
                consider(&array).await;
            }
            task::sleep(WATCH_PERIOD).await;
        }
        array.schedule.watched.set(false);
    });
}

/// Refuses a name that a bdev has, or that another array is about to give to one.
pub fn check_name(name: &str, own: Option<&Array>) -> Result<(), Refusal> {
    let starting = registry().arrays().iter().any(|array| array.name == name && array.is_active());
    if !own.is_some_and(Array::is_active) && (starting || bdev::find(name).is_some()) {
        refuse!(InUse, "there is already a bdev {name:?}. Delete it, or use another name.");
    }
    Ok(())
}

/// Makes and launches the engine that `survey` allows.
fn open(
    array: &Rc<Array>,
    survey: &Survey,
    how: &Assembly,
    options: &Options,
    turn: &Turn,
) -> Result<Rc<Run>, Refusal> {
    check_name(&array.name, Some(array))?;
    let devices = array.devices.borrow().clone();
    for device in survey.used.iter().map(|id| &devices[usize::from(id.0)]) {
        let name = &device.name;
        if device.member.is_none() {
            refuse!(
                InUse,
                "its member {name:?} is in use elsewhere in this process. Stop what uses it, then \
                 call bdev_csraid_assemble."
            );
        }
        stack::check_member(&member::find(name)?, options)?;
    }
    let control =
        Control::open(array.uuid, &candidates(&devices), how, options, &run::environment()?)?;
    Run::launch(array, control, &survey.used, options, turn)
}

/// Waits for the bdev, then offers the engine the array's devices that it did not start with.
pub async fn finish_start(array: &Rc<Array>, run: &Rc<Run>) -> Result<(), Refusal> {
    run.started().await?;
    orders::offer_returned(array, run).await;
    Ok(())
}

/// Starts an array now, because an operator asked. Returns the risks taken.
pub async fn start(
    array: &Rc<Array>,
    how: &Assembly,
    options: &Options,
    turn: Turn,
) -> Result<Vec<String>, Refusal> {
    let name = &array.name;
    if array.deleted.get() && array.is_active() {
        refuse!(InUse, "{name:?} is being deleted. Try again when that has returned.");
    }
    let (run, risks) = match array.run() {
        Some(run) => (run, Vec::new()),
        None => {
            array.refresh(&turn).await;
            let opened = open_as_asked(array, how, options, &turn);
            array.release_if_unwanted();
            opened?
        }
    };
    drop(turn);
    for risk in &risks {
        log(Severity::Warning, name, risk);
    }
    finish_start(array, &run).await.map(|()| risks)
}

fn open_as_asked(
    array: &Rc<Array>,
    how: &Assembly,
    options: &Options,
    turn: &Turn,
) -> Result<(Rc<Run>, Vec<String>), Refusal> {
    let Some(survey) = array.survey(how) else {
        refuse!(
            Incomplete,
            "no member of {:?} can be read. Attach them, and try again.",
            array.name
        );
    };
    let risks = survey.verdict.clone()?;
    Ok((open(array, &survey, how, options, turn)?, risks))
}

/// `bdev_csraid_assemble`.
pub async fn assemble(
    name: &str,
    mut how: Assembly,
    read_only: bool,
) -> Result<Vec<String>, Refusal> {
    // An engine that has just failed must be gone before the next is made.
    if let Some(run) = registry().named(name)?.run() {
        _ = run.started().await;
    }
    let turn = registry().turn().await?;
    let array = registry().named(name)?;
    let mut options = array.options();
    if let Some(prefer) = &mut how.prefer {
        *prefer = member::find(prefer)?.name;
        match array.device(prefer).filter(|device| device.is_of(array.uuid)) {
            None => refuse!(
                Invalid,
                "{prefer:?} is no member of {name:?}. Give one that bdev_csraid_get_bdevs lists."
            ),
            Some(device) if device.id.is_none() && array.run().is_some() => refuse!(
                InUse,
                "{name:?} is running without {prefer:?}. Stop it with bdev_csraid_delete first."
            ),
            Some(_) => {}
        }
    }
    if array.run().is_some()
        && read_only != options.read_only
        && !registry().settings().engine.read_only
    {
        let mode = if options.read_only { "read-only" } else { "writable" };
        refuse!(
            InUse,
            "{name:?} is already running, {mode}. Stop it with bdev_csraid_delete first."
        );
    }
    options.read_only |= read_only;
    start(&array, &how, &options, turn).await
}
