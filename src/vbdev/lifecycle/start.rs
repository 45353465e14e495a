//! Starting an existing array at an operator's request, with no wait for absent members.

use std::rc::Rc;

use csraid_engine::{Assembly, Options, Refusal, Severity};

use super::array::Array;
use super::engine::Engine;
use super::registry::{ConfigLock, Registry};
use super::{assembly, scan};
use crate::vbdev::io::member;
use crate::vbdev::log::log;

/// `bdev_csraid_assemble`. Returns the risks taken.
pub async fn assemble(
    registry: &'static Registry,
    name: &str,
    mut how: Assembly,
    read_only: bool,
) -> Result<Vec<String>, Refusal> {
    registry.resolve(name)?.wait_until_settled().await;
    let lock = registry.lock().await?;
    let array = registry.resolve(name)?;
    let mut options = registry.options_for(&array);
    let is_running = array.engine().is_some();
    if let Some(prefer) = &mut how.prefer {
        *prefer = member::find(prefer)?.name;
        match array.device(prefer).filter(|device| device.belongs_to(array.uuid)) {
            None => refuse!(
                Invalid,
                "{prefer:?} is no member of {name:?}. Give one that bdev_csraid_get_bdevs lists."
            ),
            Some(device) if device.id.is_none() && is_running => refuse!(
                InUse,
                "{name:?} is running without {prefer:?}. Stop it with bdev_csraid_delete first."
            ),
            Some(_) => {}
        }
    }
    if is_running && read_only != options.read_only && !registry.settings().engine.read_only {
        let mode = if options.read_only { "read-only" } else { "writable" };
        refuse!(
            InUse,
            "{name:?} is already running, {mode}. Stop it with bdev_csraid_delete first."
        );
    }
    options.read_only |= read_only;
    start(registry, &array, &how, &options, lock).await
}

/// Starts an array unless it has an engine, and waits until it serves. Returns the risks taken.
pub async fn start(
    registry: &'static Registry,
    array: &Rc<Array>,
    how: &Assembly,
    options: &Options,
    lock: ConfigLock<'_>,
) -> Result<Vec<String>, Refusal> {
    let name = &array.name;
    if array.is_deleted() && array.is_active() {
        refuse!(InUse, "{name:?} is being deleted. Try again when that has returned.");
    }
    let (engine, risks) = match array.engine() {
        Some(engine) => (engine, Vec::new()),
        None => {
            scan::rescan(registry, array, &lock).await;
            let opened = survey_and_open(registry, array, how, options, &lock);
            scan::release_unneeded_claims(registry, array);
            opened?
        }
    };
    drop(lock);
    for risk in &risks {
        log(Severity::Warning, name, risk);
    }
    assembly::finish_start(registry, array, &engine).await.map(|()| risks)
}

fn survey_and_open(
    registry: &'static Registry,
    array: &Rc<Array>,
    how: &Assembly,
    options: &Options,
    lock: &ConfigLock<'_>,
) -> Result<(Rc<Engine>, Vec<String>), Refusal> {
    let survey = array.require_survey(how)?;
    let risks = survey.verdict.clone()?;
    Ok((assembly::open(registry, array, &survey, how, options, lock)?, risks))
}
