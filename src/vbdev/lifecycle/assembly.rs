//! Assembling an array from the members that have been found, and retrying when it cannot start.
//!
//! Nothing is started from an old reading of the superblocks: members are claimed, then read again.

use std::rc::Rc;
use std::time::Duration;

use csraid_engine::{Assembly, Control, Micros, Options, Refusal, RefusalKind, Severity, Survey};
use spdk::{clock, task};

use super::array::{Array, expects_more_members};
use super::device::{Device, candidates};
use super::engine::{self, Engine, Role};
use super::registry::{ConfigLock, Registry};
use super::state::{LastError, Transition};
use super::{events, import, ownership, rejoin, resources, scan};
use crate::vbdev::io::{member, stack};
use crate::vbdev::log::log;

const SECOND: Micros = 1_000_000;
/// How often the members are read while another head holds them.
const WATCH_PERIOD: Micros = 250_000;
/// How often a waiting array checks whether its retry is due.
const TIMER_PERIOD: Duration = Duration::from_millis(20);

/// Starts an array if it should and can start by itself. Otherwise it may schedule a retry.
pub async fn try_assemble(registry: &'static Registry, array: &Rc<Array>) {
    let Ok(lock) = registry.lock().await else { return };
    if array.engine().is_some() {
        return;
    }
    array.retry.due.set(None);
    let engine = if registry.should_assemble(array) {
        launch_if_ready(registry, array, &lock).await
    } else {
        None
    };
    scan::release_unneeded_claims(registry, array);
    drop(lock);
    if let Some(engine) = engine {
        // A failure is logged, and shown in the status.
        _ = finish_start(registry, array, &engine).await;
    }
}

/// New settings or a freed name may let a waiting array start, or mean that it should release its
/// members. One whose engine failed keeps to its own schedule.
pub async fn on_settings_changed(registry: &'static Registry) {
    for array in registry.arrays() {
        if !array.is_active() && !matches!(array.last_error(), Some(LastError::EngineFailed(_))) {
            try_assemble(registry, &array).await;
        }
    }
}

async fn launch_if_ready(
    registry: &'static Registry,
    array: &Rc<Array>,
    lock: &ConfigLock<'_>,
) -> Option<Rc<Engine>> {
    scan::rescan(registry, array, lock).await;
    let now = clock::now();
    let present = array.devices.borrow().iter().filter(|it| it.belongs_to(array.uuid)).count();
    if array.retry.members_present.replace(present) != present {
        array.retry.present_since.set(now);
    }
    // Once every bdev that a deferred create named has appeared, no more are waited for.
    let all_named_appeared = array.awaited.borrow_mut().take_if(|names| names.is_empty()).is_some();
    let how = Assembly::default();
    let survey = array.survey(&how);
    if survey.as_ref().is_some_and(|survey| ownership::holder(array, survey).is_some()) {
        schedule_retry(registry, array, now + WATCH_PERIOD);
        return None;
    }
    let Some(survey) = survey.filter(|survey| survey.verdict.is_ok()) else {
        // SPDK sends no event when an unreadable member recovers, so poll for that.
        let is_unreadable = |device: &Device| device.claim.is_some() && device.array().is_none();
        if array.devices.borrow().iter().any(is_unreadable) {
            schedule_retry(registry, array, now + SECOND);
        }
        return None;
    };
    let deadline = array.retry.present_since.get() + registry.settings().assemble_wait_ms * 1000;
    if expects_more_members(&survey) && !all_named_appeared && now < deadline {
        schedule_retry(registry, array, deadline.min(now + SECOND));
        return None;
    }
    // The settings may have changed, or shutdown begun, during the scan.
    if !registry.should_assemble(array) {
        return None;
    }
    open(registry, array, &survey, &how, &registry.options_for(array), lock)
        .inspect_err(|refusal| {
            log(Severity::Error, &array.name, &refusal.message);
            array.transition(Transition::Refuse(refusal.clone()));
            if survey.status.import.is_some() && refusal.kind == RefusalKind::InUse {
                // Other modules may have its source open for writing, while they examine it.
                retry_after_failure(registry, array, &Refusal::new(RefusalKind::Failed, ""));
            }
        })
        .ok()
}

/// Launches an engine on the members that `survey` chose. If a crash has tied that one to the wrong
/// number of lanes, another follows it before the bdev is registered.
pub fn open(
    registry: &'static Registry,
    array: &Rc<Array>,
    survey: &Survey,
    how: &Assembly,
    options: &Options,
    lock: &ConfigLock<'_>,
) -> Result<Rc<Engine>, Refusal> {
    let engine = open_once(registry, array, survey, how, options, lock)?;
    let (lanes, wanted) = (engine.shared.lanes(), engine.shared.wanted_lanes());
    if lanes == wanted || options.read_only {
        return Ok(engine);
    }
    // An operator's choice of members is made once, and not repeated on what may have changed.
    if how.force || how.prefer.is_some() || array.bdev().is_some() {
        let message = format!("its lanes stay at {lanes}; stop and start it to have {wanted}");
        log(Severity::Notice, &array.name, &message);
        return Ok(engine);
    }
    engine.set_role(Role::Recover);
    let (array, first, how, options) =
        (array.clone(), engine.clone(), how.clone(), options.clone());
    registry.spawn(async move {
        task::until(|| !first.only_recovers() || !array.has_engine(&first)).await;
        if first.only_recovers() {
            let next = reopen(registry, &array, &first, &how, &options).await;
            first.set_role(Role::Replaced(next));
        }
    });
    Ok(engine)
}

/// Starts an array again, now that the engine `first` has recovered it and is gone.
async fn reopen(
    registry: &'static Registry,
    array: &Rc<Array>,
    first: &Engine,
    how: &Assembly,
    options: &Options,
) -> Option<Rc<Engine>> {
    let lock = registry.lock().await.ok()?;
    if first.failure().is_some() || array.is_deleted() {
        return None;
    }
    if array.is_active() {
        // Another task had the lock first, and has started it.
        return array.engine();
    }
    scan::rescan(registry, array, &lock).await;
    let opened = array.require_survey(how).and_then(|survey| {
        survey.verdict.clone()?;
        open_once(registry, array, &survey, how, options, &lock)
    });
    opened
        .inspect_err(|refusal| {
            log(Severity::Error, &array.name, &refusal.message);
            first.set_failure(refusal.clone());
            array.transition(Transition::Refuse(refusal.clone()));
            retry_after_failure(registry, array, refusal);
        })
        .ok()
}

/// Checks the members that `survey` chose, and launches an engine on them.
fn open_once(
    registry: &'static Registry,
    array: &Rc<Array>,
    survey: &Survey,
    how: &Assembly,
    options: &Options,
    lock: &ConfigLock<'_>,
) -> Result<Rc<Engine>, Refusal> {
    registry.follow_name(array, survey);
    // An array that is restarting behind its bdev has the name already.
    if !array.is_active() {
        if let Some(other) = registry.active_namesake(array) {
            refuse!(
                InUse,
                "there is already a bdev {:?}, which is the array {other}. Give this one, {}, \
                 another name with bdev_csraid_rename.",
                array.name,
                array.uuid
            );
        }
        registry.check_name_is_free(&array.name)?;
    }
    open_under_any_name(registry, array, survey, how, options, lock)
}

/// The same, for an engine that will not have a bdev.
pub fn open_under_any_name(
    registry: &'static Registry,
    array: &Rc<Array>,
    survey: &Survey,
    how: &Assembly,
    options: &Options,
    lock: &ConfigLock<'_>,
) -> Result<Rc<Engine>, Refusal> {
    let devices = array.devices.borrow().clone();
    for device in survey.used.iter().map(|id| &devices[usize::from(id.0)]) {
        let name = &device.name;
        if device.claim.is_none() {
            refuse!(
                InUse,
                "its member {name:?} is in use elsewhere in this process. Stop what uses it, then \
                 call bdev_csraid_assemble."
            );
        }
        stack::check_member(&member::find(name)?, options)?;
        if survey.status.inline_checksums && !options.read_only {
            stack::check_atomic_blocks(&member::find(name)?)?;
        }
    }
    let source = import::reopen(registry, array, survey)?;
    let (resolved, environment) = (resources::resolve(registry, options), engine::environment()?);
    let (members, cores) = (candidates(&devices), resources::default_lanes());
    let control = Control::open_on(array.uuid, &members, how, &resolved, &environment, cores)?;
    let watch = array.watch.borrow().clone().unwrap_or_default();
    let control = ownership::hold(control, &members, watch, how.asked || how.force)?;
    let engine = events::launch(registry, array, control, &survey.used, options, on_gone, lock)?;
    source.inspect(|source| source.give_to(&engine));
    Ok(engine)
}

/// See [`events::OnGone`].
pub fn on_gone(registry: &'static Registry, array: &Rc<Array>, failure: Option<&Refusal>) {
    match failure {
        Some(failure) => retry_after_failure(registry, array, failure),
        None => registry.spawn(switch_layouts(registry, array.clone())),
    }
}

/// Starts the engine that follows at the beginning or the end of a reshape. Hosts are waiting.
async fn switch_layouts(registry: &'static Registry, array: Rc<Array>) {
    let Ok(lock) = registry.lock().await else { return array.stop_serving() };
    if array.is_deleted() {
        return array.stop_serving();
    }
    // Another task may have had the lock first, and started it.
    if array.engine().is_none() {
        scan::rescan(registry, &array, &lock).await;
        // It was running a moment ago, so a mirror need not wait for a copy that is absent.
        let (how, options) =
            (Assembly { asked: true, ..Assembly::default() }, registry.options_for(&array));
        let opened = array.require_survey(&how).and_then(|survey| {
            survey.verdict.clone()?;
            open_once(registry, &array, &survey, &how, &options, &lock)
        });
        drop(lock);
        match opened {
            Ok(engine) => _ = finish_start(registry, &array, &engine).await,
            Err(refusal) => {
                log(Severity::Error, &array.name, &refusal.message);
                array.stop_serving();
                array.transition(Transition::Refuse(refusal.clone()));
                retry_after_failure(registry, &array, &refusal);
            }
        }
    }
}

/// Waits until `engine` serves, then offers it the array's devices that it is not using.
pub async fn finish_start(
    registry: &Registry,
    array: &Array,
    engine: &Rc<Engine>,
) -> Result<(), Refusal> {
    let engine = array.wait_for_start(engine).await?;
    rejoin::offer_unused_devices(registry, array, &engine).await;
    Ok(())
}

/// Retries with a back-off from half a second to 16, unless the failure needs an operator.
fn retry_after_failure(registry: &'static Registry, array: &Rc<Array>, failure: &Refusal) {
    let retry = &array.retry;
    let failures = retry.failures.replace(retry.failures.get().saturating_add(1));
    retry.members_present.set(0);
    retry.present_since.set(0);
    if !array.is_active() && !array.is_requested() {
        // It never served, and its options may be why, so the next start takes the module's.
        array.options.take();
    }
    if failure.kind == RefusalKind::Held {
        schedule_retry(registry, array, clock::now() + WATCH_PERIOD);
    } else if matches!(failure.kind, RefusalKind::Incomplete | RefusalKind::Failed) {
        schedule_retry(registry, array, clock::now() + ((SECOND / 2) << failures.min(5)));
    }
    scan::release_unneeded_claims(registry, array);
}

/// Has [`try_assemble`] called at `due`, in place of any time that was set before.
fn schedule_retry(registry: &'static Registry, array: &Rc<Array>, due: Micros) {
    array.retry.due.set(Some(due));
    if array.retry.has_timer.replace(true) {
        return;
    }
    let array = array.clone();
    registry.spawn(async move {
        while let Some(due) = array.retry.due.get()
            && !registry.is_shutting_down()
            && array.engine().is_none()
        {
            if clock::now() >= due {
                try_assemble(registry, &array).await;
            }
            task::sleep(TIMER_PERIOD).await;
        }
        array.retry.has_timer.set(false);
    });
}
