//! `bdev_csraid_create`, which is safe to leave in a start-up configuration.
//!
//! It formats only if no `uuid` is given, no named bdev holds an array of this name, and all are
//! present. Every check comes before the first write.

use std::rc::Rc;

use csraid_engine::{
    Assembly, Contents, Control, JournalMode, Level, MAX_DEVICES, Options, Refusal, Severity, Spec,
    Uuid,
};
use serde::Deserialize;
use spdk::bdev;

use super::array::{Array, Device, candidates};
use super::member::{self, Member};
use super::registry::{Turn, registry};
use super::run::{self, Run};
use super::settings::Changes;
use super::{assembly, log, stack};

const MAX_LANES: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Create {
    name: String,
    base_bdevs: Vec<String>,
    raid_level: Option<Level>,
    strip_size_kb: Option<u32>,
    journal: Option<JournalMode>,
    lanes: Option<u32>,
    #[serde(default)]
    one_device: bool,
    uuid: Option<Uuid>,
    #[serde(default)]
    force: bool,
    options: Option<Changes>,
    #[serde(default)]
    defer: bool,
}

/// Takes a bdev for a use that may overwrite it: claims it, and reads it.
///
/// An array that is only assembling shares its claim, and loses the device only if it is used.
pub async fn take(name: &str, _: &Turn) -> Result<Device, Refusal> {
    let member = match registry().holder(name) {
        Some(array) if array.is_active() => refuse!(
            InUse,
            "{name:?} is a member of the array {:?}, which is in use. Choose another bdev, or \
             remove it from that array first.",
            array.name
        ),
        holder => holder.and_then(|array| array.member(name)),
    };
    let member = match member {
        Some(member) => member,
        None => Member::claim(name).await?,
    };
    Ok(Device::new(name, member.probe().await, Some(member)))
}

/// Refuses a device that was hot-removed before an array had recorded it, and so unnoticed.
pub fn check_still_there(device: &Device) -> Result<(), Refusal> {
    member::find(&device.name).and_then(|info| Member::open(&info)).map(drop)
}

impl Create {
    pub async fn run(self) -> Result<String, Refusal> {
        let spec = self.spec();
        let names = self.names(&spec)?;
        let settings = registry().settings();
        let own = self.options.as_ref().map(|own| own.for_one_array(&settings)).transpose()?;
        if self.defer {
            return self.declare(names, own).await.map(|()| self.name);
        }
        // An engine that has just failed must be gone before the next is made.
        if let Some(run) = registry().named(&self.name).ok().and_then(|array| array.run()) {
            _ = run.started().await;
        }
        let turn = registry().turn().await?;
        registry().tidy();
        let found = read(&names).await?;
        match self.existing(&found)? {
            Some(array) => self.start(&array, found, own, turn).await?,
            None => self.format(&spec, &names, &own.unwrap_or(settings.engine), turn).await?,
        }
        Ok(self.name)
    }

    fn spec(&self) -> Spec {
        let cores = spdk::thread::cores().len().min(MAX_LANES) as u32;
        Spec {
            name: self.name.clone(),
            level: self.raid_level.unwrap_or_default(),
            strip_size_kb: self.strip_size_kb.unwrap_or(64),
            journal: self.journal.unwrap_or_default(),
            lanes: self.lanes.unwrap_or(cores),
            one_device: self.one_device,
            shape: None,
        }
    }

    /// Checks what can be checked with no I/O, and returns the bdevs' own names.
    fn names(&self, spec: &Spec) -> Result<Vec<String>, Refusal> {
        // The number of members matters only if it comes to formatting.
        spec.check(*spec.level.members().start())?;
        let count = self.base_bdevs.len();
        if count > MAX_DEVICES || (count == 0 && self.uuid.is_none()) {
            spec.check(count)?;
        }
        let mut names = Vec::<String>::new();
        for given in &self.base_bdevs {
            if given.is_empty() {
                refuse!(Invalid, "base_bdevs has an empty name. Give the name of each bdev.");
            }
            let name = bdev::find(given).map_or_else(|| given.clone(), |info| info.name);
            if names.contains(&name) {
                refuse!(Invalid, "base_bdevs has {name:?} twice. Name each bdev once.");
            }
            names.push(name);
        }
        Ok(names)
    }

    /// The array that this call is to start, or `None` if it is to make a new one.
    fn existing(&self, found: &[Device]) -> Result<Option<Rc<Array>>, Refusal> {
        let name = &self.name;
        let held: Vec<_> = found.iter().filter_map(Device::array).collect();
        if let Some(uuid) = self.uuid {
            let known = registry().by_uuid(uuid);
            let on_disk = held.iter().find(|(own, _)| *own == uuid).map(|(_, name)| *name);
            return match on_disk.or(known.as_ref().map(|array| array.name.as_str())) {
                Some(actual) => self.enter(uuid, actual).map(Some),
                None => refuse!(
                    Incomplete,
                    "none of {:?} holds the array {uuid}, and a call with a uuid never formats. \
                     Attach its members; or, to make a new array, leave uuid out.",
                    self.base_bdevs
                ),
            };
        }
        // Some may hold an earlier array of the same name. Those that most of them hold is meant.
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
            [uuid, ..] => self.enter(uuid, name).map(Some),
        }
    }

    fn enter(&self, uuid: Uuid, actual_name: &str) -> Result<Rc<Array>, Refusal> {
        if actual_name != self.name {
            refuse!(Invalid, "the array {uuid} is called {actual_name:?}. Give that as the name.");
        }
        Ok(registry().enter(uuid, actual_name))
    }

    /// Records the named devices, but for those that an array has a better right to.
    fn record(array: &Array, found: Vec<Device>) {
        for device in found {
            let elsewhere = device.array().is_some_and(|(uuid, _)| uuid != array.uuid);
            let judged = array.device(&device.name).is_some_and(|known| known.objection.is_some());
            if array.member(&device.name).is_some() || (judged && array.run().is_some()) {
                continue;
            }
            if elsewhere || registry().holder(&device.name).is_some() {
                // Its own array keeps it; ours only shows it as foreign.
                array.forget(&device.name);
                array.devices.borrow_mut().push(device);
            } else {
                array.record(device);
            }
        }
    }

    async fn start(
        &self,
        array: &Rc<Array>,
        found: Vec<Device>,
        own: Option<Options>,
        turn: Turn,
    ) -> Result<(), Refusal> {
        // Starting degraded for want of a member that is right here would be a surprise.
        for device in found.iter().filter(|device| device.is_of(array.uuid)) {
            member::check_unclaimed(&member::find(&device.name)?)?;
        }
        Self::record(array, found);
        let options = own.unwrap_or_else(|| array.options());
        if array.run().is_some() && options != array.options() {
            let message = "it is already running, so the options in this call are not applied";
            log(Severity::Warning, &self.name, message);
        }
        assembly::start(array, &Assembly::default(), &options, turn).await?;
        let status = super::status::of(array);
        if self.raid_level.is_some_and(|level| level != status.raid_level)
            || self.journal.is_some_and(|journal| journal != status.journal)
            || self.strip_size_kb.is_some_and(|size| size != status.strip_size_kb)
        {
            let message = "it already exists, and keeps its own level, strip size and journal mode";
            log(Severity::Notice, &self.name, message);
        }
        Ok(())
    }

    /// `defer`: says which array to start and how, and leaves it to start when its bdevs appear.
    async fn declare(&self, names: Vec<String>, own: Option<Options>) -> Result<(), Refusal> {
        let Some(uuid) = self.uuid else {
            refuse!(Invalid, "defer only starts an array that exists. Give its uuid too.");
        };
        let turn = registry().turn().await?;
        let found = read(&names).await?;
        let array = self.enter(
            uuid,
            &registry().by_uuid(uuid).map_or(self.name.clone(), |array| array.name.clone()),
        )?;
        if array.is_active() {
            return Ok(());
        }
        let absent = |name: &String| found.iter().all(|device| device.name != *name);
        array.awaited.replace(Some(names.into_iter().filter(absent).collect()));
        array.options.replace(own);
        array.declared.set(true);
        array.deleted.set(false);
        Self::record(&array, found);
        drop(turn);
        assembly::consider(&array).await;
        Ok(())
    }

    async fn format(
        &self,
        spec: &Spec,
        names: &[String],
        options: &Options,
        turn: Turn,
    ) -> Result<(), Refusal> {
        let name = &self.name;
        spec.check(names.len())?;
        if options.read_only {
            refuse!(Invalid, "{name:?} would be new, but read_only is set. Turn that option off.");
        }
        let arrays = registry().arrays();
        if let Some(other) = arrays.iter().find(|array| array.name == *name && array.is_listed()) {
            refuse!(
                InUse,
                "there is already an array {name:?} ({}), on other bdevs. Use another name, or \
                 stop that one with bdev_csraid_delete.",
                other.uuid
            );
        }
        assembly::check_name(name, None)?;
        for name in names {
            stack::check_member(&member::find(name)?, options)?;
        }
        let mut devices = Vec::new();
        for name in names {
            devices.push(take(name, &turn).await?);
        }
        for device in &devices {
            check_still_there(device)?;
            // The first reading was made without a claim, and may have met a passing error.
            if device.array().is_some_and(|(_, own)| own == name) {
                refuse!(
                    InUse,
                    "{:?} holds {name:?} after all. Call again to start it.",
                    device.name
                );
            }
        }
        if self.force {
            check_forceable(&devices)?;
        }
        let members = candidates(&devices);
        let control = Control::create(spec, &members, self.force, options, &run::environment()?)?;
        let array = registry().enter(control.array().uuid(), name);
        for device in devices {
            array.record(device);
        }
        let used: Vec<_> = members.iter().map(|member| member.id).collect();
        let launched = Run::launch(&array, control, &used, options, &turn);
        drop(turn);
        let result = async { launched?.started().await }.await;
        match result {
            Ok(()) => array.reread().await,
            Err(_) => array.stop().await,
        }
        result
    }
}

/// `force` may be left in a configuration too, so it must not destroy what may be this very array,
/// unrecognised because a later version wrote it or because reads are failing.
fn check_forceable(devices: &[Device]) -> Result<(), Refusal> {
    for Device { name, contents, .. } in devices {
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

/// Reads those of the bdevs that exist, without claiming them.
async fn read(names: &[String]) -> Result<Vec<Device>, Refusal> {
    let mut probes = Vec::new();
    for info in names.iter().filter_map(|name| bdev::find(name)) {
        probes.push((Member::open(&info)?.probe(), info.name));
    }
    let mut found = Vec::new();
    for (probe, name) in probes {
        found.push(Device::new(&name, probe.await, None));
    }
    Ok(found)
}
