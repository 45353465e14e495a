//! Making a new array, which overwrites its members. Every check comes before the first write.

use csraid_engine::{Contents, Control, Format, Level, Options, Refusal, Spec, Watch};

use super::device::{Device, candidates};
use super::registry::{ConfigLock, Registry};
use super::{assembly, engine, events, import, ownership, resources, scan, stop};
use crate::vbdev::io::{foreign, member, stack};

/// Formats the bdevs `names`, and waits until the array serves. `force` takes ones that hold data. It
/// imports the bdev `source`.
pub async fn format(
    registry: &'static Registry,
    spec: &Spec,
    (format, source): (Format, Option<&str>),
    names: &[String],
    force: bool,
    options: &Options,
    lock: ConfigLock<'_>,
) -> Result<(), Refusal> {
    check_request(registry, spec, names, options)?;
    if format.inline_checksums && spec.level == Level::Single {
        names.iter().try_for_each(|name| stack::check_atomic_blocks(&member::find(name)?))?;
    }
    if !force {
        check_split_devices(registry, names).await?;
    }
    let source = match source {
        Some(source) => Some(import::open(registry, source, names).await?),
        None => None,
    };
    let mut devices = Vec::new();
    for name in names {
        devices.push(scan::claim_new_member(registry, name, &lock).await?);
    }
    let name = &spec.name;
    for device in &devices {
        scan::check_still_present(registry, device)?;
        // The reading that led here was made without a claim, and may have met a transient error.
        if device.array().is_some_and(|(_, own)| own == name) {
            refuse!(InUse, "{:?} holds {name:?} after all. Call again to start it.", device.name);
        }
    }
    if force {
        check_forceable(&devices)?;
    }
    let members = candidates(&devices);
    let (resolved, environment) = (resources::resolve(registry, options), engine::environment()?);
    let control = match source.as_ref().map(|source| source.describe(members.len())) {
        None => Control::create_as(spec, &members, force, &resolved, &environment, format),
        Some(source) => {
            member::find(&source.name)?;
            let what = (format, &source);
            Control::create_importing(spec, &members, force, &resolved, &environment, what)
        }
    }?;
    let control = ownership::hold(control, &members, Watch::default(), false)?;
    let array = registry.get_or_insert(control.array().uuid(), name);
    array.source.replace(source.as_ref().map(|source| source.name().into()));
    for device in devices {
        registry.assign_device(&array, device);
    }
    let used: Vec<_> = members.iter().map(|member| member.id).collect();
    let launched =
        events::launch(registry, &array, control, &used, options, assembly::on_gone, &lock);
    if let (Some(source), Ok(engine)) = (source, &launched) {
        source.give_to(engine);
    }
    drop(lock);
    let result = async { array.wait_for_start(&launched?).await.map(drop) }.await;
    match result {
        Ok(()) => scan::reread_superblocks(&array).await,
        Err(_) => {
            // If the members were formatted after all, somebody may have started the array since.
            registry.wait_until_unlocked().await;
            if !array.is_active() {
                stop::stop(registry, &array).await;
            }
        }
    }
    result
}

/// The checks that need no claim and no I/O.
fn check_request(
    registry: &Registry,
    spec: &Spec,
    names: &[String],
    options: &Options,
) -> Result<(), Refusal> {
    let name = &spec.name;
    spec.check(names.len())?;
    if options.read_only {
        refuse!(Invalid, "{name:?} would be new, but read_only is set. Turn that option off.");
    }
    let arrays = registry.arrays();
    if let Some(other) = arrays.iter().find(|array| *array.name == **name && array.is_listed()) {
        refuse!(
            InUse,
            "there is already an array {name:?} ({}), on other bdevs. Use another name, or stop \
             that one with bdev_csraid_delete.",
            other.uuid
        );
    }
    registry.check_name_is_free(name)?;
    names.iter().try_for_each(|name| stack::check_member(&member::find(name)?, options))
}

/// Refuses parts of a device that holds something as a whole. A signature that is placed from the
/// device's end is not where its last part would have one.
async fn check_split_devices(registry: &Registry, names: &[String]) -> Result<(), Refusal> {
    for name in names {
        let Some(whole) = stack::whole_of_first_part(&member::find(name)?) else { continue };
        // A later part may be in use for something else, whose signature that is.
        let is_left_out = |part: String| !names.contains(&part);
        let parts = (0..).map(|number| format!("{}p{number}", whole.name));
        if parts.take_while(|part| member::find(part).is_ok()).any(is_left_out) {
            continue;
        }
        if let (_, Contents::Other(what)) = foreign::probe(&registry.open_bdev(&whole)?).await {
            refuse!(
                InUse,
                "{:?} holds {what}; check that it is the device you mean, then wipe it or use force",
                whole.name
            );
        }
    }
    Ok(())
}

/// `force` may be left in a configuration too, so it must not destroy what may be this very array,
/// unrecognised because it was renamed, a later version wrote it, or reads are failing.
fn check_forceable(devices: &[Device]) -> Result<(), Refusal> {
    for Device { name, contents, .. } in devices {
        if let Contents::Member(label) = contents
            && label.was_renamed()
        {
            refuse!(
                InUse,
                "{name:?} holds {:?}, which was renamed and may be this array, so force does not \
                 format it. Give that name; or, to destroy it, use csraid wipe.",
                label.array_name()
            );
        }
        if let Contents::Unsupported(why) = contents {
            refuse!(
                Damaged,
                "{name:?} may hold this array, so force does not format it: {why}. To destroy \
                 it, use csraid wipe."
            );
        }
    }
    let unreadable =
        devices.iter().filter(|device| matches!(device.contents, Contents::Unreadable));
    let names: Vec<_> = unreadable.map(|device| &device.name).collect();
    if 2 * names.len() >= devices.len() {
        refuse!(
            Failed,
            "{names:?} cannot be read and may hold this array, so force does not format them. \
             Check them, or clear them with csraid wipe."
        );
    }
    Ok(())
}
