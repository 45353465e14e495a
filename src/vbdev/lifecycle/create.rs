//! `bdev_csraid_create`, which is safe to leave in a start-up configuration.
//!
//! It formats only if no `uuid` is given, no named bdev holds an array of this name, and all are
//! present. Otherwise it starts the existing array: now, or with `defer` when its bdevs appear.

use std::rc::Rc;

use csraid_engine::{
    Assembly, Checksum, Contents, Format, Headroom, JournalMode, Level, MAX_DEVICES, Options,
    Refusal, Severity, Spec, Uuid,
};
use serde::Deserialize;

use super::array::Array;
use super::device::Device;
use super::registry::{ConfigLock, Registry};
use super::settings::Changes;
use super::state::Transition;
use super::{assembly, format, resources, scan, start, status};
use crate::vbdev::io::member;
use crate::vbdev::log::log;

/// The RPC's parameters.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Create {
    name: String,
    base_bdevs: Vec<String>,
    raid_level: Option<Level>,
    strip_size_kb: Option<u32>,
    journal: Option<JournalMode>,
    checksum: Option<Checksum>,
    inline_checksums: Option<bool>,
    lanes: Option<u32>,
    block_size: Option<u32>,
    headroom_percent: Option<f64>,
    #[serde(default)]
    one_device: bool,
    import: Option<String>,
    uuid: Option<Uuid>,
    #[serde(default)]
    force: bool,
    options: Option<Changes>,
    #[serde(default)]
    defer: bool,
}

/// Returns the array's name.
pub async fn create(registry: &'static Registry, params: Create) -> Result<String, Refusal> {
    let spec = params.spec();
    let names = params.checked_names(&spec)?;
    let headroom = params.headroom_percent.map(Headroom::from_percent).transpose()?;
    let settings = registry.settings();
    let own_options = params.options.as_ref().map(|it| it.for_one_array(&settings)).transpose()?;
    if params.defer {
        return params.declare(registry, names, own_options).await.map(|()| params.name);
    }
    if let Ok(array) = registry.resolve(&params.name) {
        array.wait_until_settled().await;
    }
    let lock = registry.lock().await?;
    registry.prune();
    let found = scan::read_unclaimed(registry, &names).await?;
    match params.existing_array(registry, &found)? {
        Some(array) => {
            params.start_existing(registry, &array, found, own_options, lock).await?;
            return Ok(array.name.to_string());
        }
        None => {
            let options = own_options.unwrap_or(settings.engine);
            let format = Format {
                version: 2,
                lanes_follow_cores: params.lanes.is_none(),
                small_sectors: params.block_size == Some(512),
                headroom: headroom.unwrap_or_default(),
                checksum: params.checksum.unwrap_or_default(),
                inline_checksums: params.inline_checksums.unwrap_or_default(),
            };
            let format = (format, params.import.as_deref());
            format::format(registry, &spec, format, &names, params.force, &options, lock).await?;
        }
    }
    Ok(params.name)
}

impl Create {
    fn spec(&self) -> Spec {
        Spec {
            name: self.name.clone(),
            level: self.raid_level.unwrap_or_default(),
            strip_size_kb: self.strip_size_kb.unwrap_or(64),
            journal: self.journal.unwrap_or_default(),
            lanes: self.lanes.unwrap_or_else(resources::default_lanes),
            one_device: self.one_device,
            shape: None,
        }
    }

    /// Checks what can be checked with no I/O, and returns the bdevs' own names.
    fn checked_names(&self, spec: &Spec) -> Result<Vec<String>, Refusal> {
        // The level's member count applies only to formatting, so check the rest with a valid one.
        spec.check(*spec.level.members().start())?;
        if let Some(size) = self.block_size.filter(|size| ![512, 4096].contains(size)) {
            refuse!(Invalid, "a block_size of {size} is not possible. Use 512 or 4096.");
        }
        let count = self.base_bdevs.len();
        if count > MAX_DEVICES || (count == 0 && self.uuid.is_none()) {
            spec.check(count)?;
        }
        let mut names = Vec::<String>::new();
        for given in &self.base_bdevs {
            if given.is_empty() {
                refuse!(Invalid, "base_bdevs has an empty name. Give the name of each bdev.");
            }
            let name = member::canonical_name(given);
            if names.contains(&name) {
                refuse!(Invalid, "base_bdevs has {name:?} twice. Name each bdev once.");
            }
            names.push(name);
        }
        Ok(names)
    }

    /// The array that this call is to start, or `None` if it is to make a new one.
    fn existing_array(
        &self,
        registry: &Registry,
        found: &[Device],
    ) -> Result<Option<Rc<Array>>, Refusal> {
        let name = &self.name;
        let held: Vec<_> = found.iter().filter_map(Device::array).collect();
        if let Some(uuid) = self.uuid {
            let known = registry.by_uuid(uuid);
            let on_disk = held.iter().find(|(own, _)| *own == uuid).map(|(_, name)| *name);
            return match on_disk.or(known.as_ref().map(|array| &*array.name)) {
                Some(actual) => self.checked_array(registry, uuid, actual, found).map(Some),
                None => refuse!(
                    Incomplete,
                    "none of {:?} holds the array {uuid}, and a call with a uuid never formats. \
                     Attach its members; or, to make a new array, leave uuid out.",
                    self.base_bdevs
                ),
            };
        }
        // Some of the bdevs may hold an earlier array of the same name. The one on most bdevs wins.
        let mut uuids: Vec<_> =
            held.iter().filter(|(_, own)| own == name).map(|held| held.0).collect();
        let votes = |uuid: &Uuid| held.iter().filter(|(own, _)| own == uuid).count();
        uuids.sort_by_key(|uuid| (std::cmp::Reverse(votes(uuid)), *uuid));
        uuids.dedup();
        match uuids[..] {
            [] => Ok(None),
            [first, second, ..] if votes(&first) == votes(&second) => refuse!(
                InUse,
                "{:?} hold different arrays called {name:?}: {first} and {second}. Give the uuid \
                 of the one to start.",
                self.base_bdevs
            ),
            [uuid, ..] => self.checked_array(registry, uuid, name, found).map(Some),
        }
    }

    /// The registry's entry for an array, provided that this call has its name right, or may have
    /// one that it had before.
    fn checked_array(
        &self,
        registry: &Registry,
        uuid: Uuid,
        actual_name: &str,
        found: &[Device],
    ) -> Result<Rc<Array>, Refusal> {
        let known =
            registry.by_uuid(uuid).map(|it| it.devices.borrow().clone()).unwrap_or_default();
        let was_renamed = found.iter().chain(&known).any(|device| {
            matches!(&device.contents, Contents::Member(it) if it.array_uuid() == uuid && it.was_renamed())
        });
        if actual_name != self.name && !was_renamed {
            refuse!(Invalid, "the array {uuid} is called {actual_name:?}. Give that as the name.");
        }
        Ok(registry.get_or_insert(uuid, actual_name))
    }

    async fn start_existing(
        &self,
        registry: &'static Registry,
        array: &Rc<Array>,
        found: Vec<Device>,
        own_options: Option<Options>,
        lock: ConfigLock<'static>,
    ) -> Result<(), Refusal> {
        // Refuse, rather than start degraded, if another module has claimed a named member.
        for device in found.iter().filter(|device| device.belongs_to(array.uuid)) {
            member::check_unclaimed(&member::find(&device.name)?)?;
        }
        list_devices(registry, array, found);
        array.source.replace(self.import.clone());
        let options = own_options.unwrap_or_else(|| registry.options_for(array));
        if array.engine().is_some() && options != registry.options_for(array) {
            let message = "it is already running, so the options in this call are not applied";
            log(Severity::Warning, &self.name, message);
        }
        start::start(registry, array, &Assembly::default(), false, &options, lock).await?;
        let status = status::of(registry, array);
        if self.raid_level.is_some_and(|level| level != status.raid_level)
            || self.journal.is_some_and(|journal| journal != status.journal)
            || self.strip_size_kb.is_some_and(|size| size != status.strip_size_kb)
            || self.checksum.is_some_and(|checksum| checksum != status.checksum)
            || self.inline_checksums.is_some_and(|it| it != status.inline_checksums)
            || self.block_size.is_some_and(|size| size != status.host_block_size)
        {
            let message = "it already exists, and keeps its own level, strip size and journal mode, and its block size and checksums";
            log(Severity::Notice, &self.name, message);
        }
        Ok(())
    }

    /// `defer`: says which array to start and how, and leaves it to start when its bdevs appear.
    async fn declare(
        &self,
        registry: &'static Registry,
        names: Vec<String>,
        own_options: Option<Options>,
    ) -> Result<(), Refusal> {
        let Some(uuid) = self.uuid else {
            refuse!(Invalid, "defer only starts an array that exists. Give its uuid too.");
        };
        let lock = registry.lock().await?;
        let found = scan::read_unclaimed(registry, &names).await?;
        let actual_name =
            registry.by_uuid(uuid).map_or(self.name.clone(), |it| it.name.to_string());
        let array = self.checked_array(registry, uuid, &actual_name, &found)?;
        if array.is_active() {
            return Ok(());
        }
        let is_absent = |name: &String| found.iter().all(|device| device.name != *name);
        array.awaited.replace(Some(names.into_iter().filter(is_absent).collect()));
        array.options.replace(own_options);
        array.source.replace(self.import.clone());
        array.transition(Transition::Declare);
        list_devices(registry, &array, found);
        drop(lock);
        assembly::try_assemble(registry, &array).await;
        Ok(())
    }
}

/// Lists the named devices under `array`, without taking any from another array that owns it.
fn list_devices(registry: &Registry, array: &Array, found: Vec<Device>) {
    for device in found {
        let name = &device.name;
        let is_excluded = array.device(name).is_some_and(|known| known.exclusion.is_some());
        if array.claim_on(name).is_some() || (is_excluded && array.engine().is_some()) {
            // What the array knows of it already is worth more than this reading.
            continue;
        }
        let is_foreign = device.array().is_some_and(|(uuid, _)| uuid != array.uuid);
        if is_foreign || registry.claimant(name).is_some() {
            // Its own array keeps it; ours only shows it as foreign.
            array.forget_device(name);
            array.devices.borrow_mut().push(device);
        } else {
            registry.assign_device(array, device);
        }
    }
}
