//! `bdev_csraid_rename`. The engine changes the name, so an array that is not running is started for
//! that, with no bdev. One that is running keeps its bdev, and so its hosts.

use std::rc::Rc;

use csraid_engine::{Assembly, Name, Order, Refusal, Uuid};
use spdk::task::until;

use super::array::{Array, Bdev};
use super::engine::{Engine, Role};
use super::registry::{ConfigLock, Registry};
use super::state::Transition;
use super::{assembly, ownership, scan, status, stop};

/// Returns the array's UUID.
pub async fn rename(registry: &'static Registry, name: &str, new: &str) -> Result<Uuid, Refusal> {
    Name::check(new)?;
    if new.parse::<Uuid>().is_ok() {
        refuse!(Invalid, "{new:?} would be taken for a UUID. Choose another name.");
    }
    let array = registry.resolve(name)?;
    array.wait_until_settled().await;
    let lock = registry.lock().await?;
    if *array.name == *new {
        return Ok(array.uuid);
    }
    // A stopped one counts too, or it could not be started again.
    if let Some(other) = registry.arrays().iter().find(|other| *other.name == *new) {
        refuse!(InUse, "the array {} is called {new:?}. Choose another name.", other.uuid);
    }
    registry.check_name_is_free(new)?;
    if array.is_active() {
        let (_, engine) = status::require_serving(registry, &array.uuid.to_string())?;
        let bdev = array.bdev().expect("an array that serves has a bdev");
        drop(lock);
        while_serving(registry, &array, &engine, &bdev, new).await?;
    } else {
        while_stopped(registry, &array, new, lock).await?;
    }
    // It may have been waiting for a name of its own, or another array for its old one.
    assembly::on_settings_changed(registry).await;
    Ok(array.uuid)
}

async fn while_serving(
    registry: &Registry,
    array: &Array,
    engine: &Rc<Engine>,
    bdev: &Bdev,
    new: &str,
) -> Result<(), Refusal> {
    if let Err(error) = bdev.reserve_name(new) {
        refuse!(InUse, "the bdev {:?} cannot be called {new:?}: {error}. Try again.", array.name);
    }
    let answer = engine.order(Order::Rename(new.into())).await;
    bdev.settle_name(new, answer.is_ok());
    answer?;
    record(registry, array, new).await;
    status::observe(registry, array);
    Ok(())
}

async fn record(registry: &Registry, array: &Array, new: &str) {
    registry.set_name(array, new);
    scan::reread_superblocks(array).await;
}

/// Leaves the array stopped if it was, and otherwise waiting as it did.
async fn while_stopped(
    registry: &'static Registry,
    array: &Rc<Array>,
    new: &str,
    lock: ConfigLock<'_>,
) -> Result<(), Refusal> {
    let (was_stopped, options) = (array.is_deleted(), array.options.borrow().clone());
    scan::rescan(registry, array, &lock).await;
    let opened = open(registry, array, &lock);
    scan::release_unneeded_claims(registry, array);
    let engine = opened?;
    engine.set_role(Role::Order);
    let answer = engine.order(Order::Rename(new.into()));
    drop(lock);
    let answer = answer.await.map_err(|refusal| engine.failure().unwrap_or(refusal));
    if answer.is_ok() {
        record(registry, array, new).await;
    }
    if was_stopped {
        registry.wait_until_unlocked().await;
        // If this engine has failed, an operator may have started another since.
        if array.has_engine(&engine) || !array.is_active() {
            stop::stop(registry, array).await;
        }
        return answer;
    }
    if array.has_engine(&engine) && array.live_engine().is_some() {
        array.transition(Transition::EngineStopping);
        engine.request_stop();
    }
    until(|| !array.has_engine(&engine)).await;
    if !array.is_active() && !array.is_deleted() {
        array.options.replace(options);
    }
    answer
}

/// It takes no risk that an automatic start would not.
fn open(
    registry: &'static Registry,
    array: &Rc<Array>,
    lock: &ConfigLock<'_>,
) -> Result<Rc<Engine>, Refusal> {
    let (how, options) = (Assembly::default(), registry.options_for(array));
    if options.read_only {
        refuse!(
            InUse,
            "read_only is set, and a rename writes to the members. Turn that option off."
        );
    }
    let survey = array.require_survey(&how)?;
    survey.verdict.clone()?;
    if let Some(holder) = ownership::holder(array, &survey) {
        refuse!(Held, "{:?} cannot be renamed here: {}", array.name, holder.reason);
    }
    assembly::open_under_any_name(registry, array, &survey, &how, &options, lock)
}
