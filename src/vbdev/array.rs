//! One array as the module knows it, whether or not it runs.
//!
//! | it is | `run` | `volume` | its members are claimed |
//! | --- | --- | --- | --- |
//! | assembling | no | no | if it would start by itself |
//! | starting | yes | no | yes |
//! | serving | yes | yes | yes |
//! | failed in service | no | yes | yes |
//! | deleted | no | no | no |
//!
//! No cell stays borrowed across an `await`.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{
    Assembly, Candidate, Contents, DeviceId, MAX_DEVICES, MemberState, Micros, Options, Refusal,
    Status, Survey, Uuid, survey,
};
use spdk::bdev;
use spdk::task::until;
use spdk::vbdev::Vbdev;

use super::member::{self, MODULE, Member};
use super::registry::{Turn, registry};
use super::run::Run;
use super::volume::Volume;

/// A bdev that holds the array's superblock, or that somebody named as a member.
#[derive(Clone)]
pub struct Device {
    pub name: String,
    pub bytes: u64,
    pub contents: Contents,
    /// Our claim on it.
    pub member: Option<Arc<Member>>,
    /// What the running engine calls it.
    pub id: Option<DeviceId>,
    /// Why the running engine does without it. It is not offered again unasked.
    pub objection: Option<(MemberState, String)>,
}

impl Device {
    pub fn new(
        name: &str,
        (bytes, contents): (u64, Contents),
        member: Option<Arc<Member>>,
    ) -> Self {
        Self { name: name.into(), bytes, contents, member, id: None, objection: None }
    }

    /// The UUID and name of the array whose superblock it holds.
    pub fn array(&self) -> Option<(Uuid, &str)> {
        match &self.contents {
            Contents::Member(label) => Some((label.array_uuid(), label.array_name())),
            _ => None,
        }
    }

    pub fn is_of(&self, uuid: Uuid) -> bool {
        self.array().is_some_and(|(own, _)| own == uuid)
    }

    pub fn candidate(&self, id: DeviceId) -> Candidate {
        Candidate {
            id,
            name: self.name.clone(),
            bytes: self.bytes,
            contents: self.contents.clone(),
        }
    }
}

/// Devices, numbered by their places.
pub fn candidates(devices: &[Device]) -> Vec<Candidate> {
    (0..MAX_DEVICES as u8).zip(devices).map(|(id, device)| device.candidate(DeviceId(id))).collect()
}

/// Why an array is not running, if it was tried.
#[derive(Clone)]
pub enum Trouble {
    /// The module would not start it.
    Refused(Refusal),
    /// Its engine failed.
    Failed(Refusal),
}

/// When an array that is not running is looked at next.
#[derive(Default)]
pub struct Schedule {
    pub due: Cell<Option<Micros>>,
    /// A task is waiting for `due`.
    pub watched: Cell<bool>,
    /// How many members were readable when last counted, and since when.
    pub present: Cell<(usize, Micros)>,
    /// Failures since it last started.
    pub failures: Cell<u32>,
}

#[derive(Default)]
pub struct Array {
    pub uuid: Uuid,
    pub name: String,
    pub devices: RefCell<Vec<Device>>,
    pub run: RefCell<Option<Rc<Run>>>,
    pub volume: RefCell<Option<Vbdev<Volume>>>,
    /// The options that it was started or declared with. They hold until it is deleted.
    pub options: RefCell<Option<Options>>,
    /// The bdevs that a deferred create named, and that have not appeared yet.
    pub awaited: RefCell<Option<Vec<String>>>,
    /// A deferred create asked for it to start.
    pub declared: Cell<bool>,
    /// How many calls of `stop` are under way.
    stopping: Cell<u32>,
    /// It stays stopped, and unlisted, until an operator asks for it.
    pub deleted: Cell<bool>,
    /// It took a member after its bdev was registered.
    pub has_late_members: Cell<bool>,
    pub trouble: RefCell<Option<Trouble>>,
    /// What its last engine reported at the end.
    pub last_status: RefCell<Option<Status>>,
    pub schedule: Schedule,
}

impl Array {
    pub fn new(uuid: Uuid, name: &str) -> Self {
        Self { uuid, name: name.into(), ..Self::default() }
    }

    pub fn answers_to(&self, name: &str) -> bool {
        self.name == name || name.parse() == Ok(self.uuid)
    }

    pub fn run(&self) -> Option<Rc<Run>> {
        self.run.borrow().clone()
    }

    /// It has an engine or a bdev, or is still letting go of them.
    pub fn is_active(&self) -> bool {
        self.run.borrow().is_some() || self.volume.borrow().is_some() || self.stopping.get() > 0
    }

    pub fn is_listed(&self) -> bool {
        self.is_active() || !self.deleted.get()
    }

    pub fn is_empty(&self) -> bool {
        let known = |device: &Device| device.is_of(self.uuid) || device.member.is_some();
        !self.is_active() && !self.declared.get() && !self.devices.borrow().iter().any(known)
    }

    /// Whether it should start as soon as it can.
    pub fn is_wanted(&self) -> bool {
        let asked = self.volume.borrow().is_some() || self.declared.get();
        !self.deleted.get()
            && !registry().is_closing()
            && (asked || registry().settings().auto_assemble)
    }

    pub fn options(&self) -> Options {
        self.options.borrow().clone().unwrap_or_else(|| registry().settings().engine)
    }

    pub fn survey(&self, how: &Assembly) -> Option<Survey> {
        survey(self.uuid, &candidates(&self.devices.borrow()), how)
    }

    pub fn device(&self, name: &str) -> Option<Device> {
        self.devices.borrow().iter().find(|device| device.name == name).cloned()
    }

    /// Our claim on the bdev of that name.
    pub fn member(&self, name: &str) -> Option<Arc<Member>> {
        self.devices.borrow().iter().find(|device| device.name == name)?.member.clone()
    }

    /// Records a device, in place of what any array knew of it.
    pub fn record(&self, device: Device) {
        for array in registry().arrays() {
            array.forget(&device.name);
        }
        self.devices.borrow_mut().push(device);
    }

    pub fn forget(&self, name: &str) {
        self.devices.borrow_mut().retain(|device| device.name != name);
    }

    /// We hear nothing of a bdev that we have not claimed. It may have been deleted since, or have
    /// been taken by a module that presents it anew, as a passthru or a split does.
    pub fn forget_vanished(&self) {
        let free = |name: &str| {
            bdev::find(name).is_some_and(|info| info.owner.is_none_or(|owner| owner == MODULE))
        };
        self.devices.borrow_mut().retain(|device| device.member.is_some() || free(&device.name));
    }

    /// Claims the members of an array that has no engine, and reads every device afresh.
    pub async fn refresh(&self, _: &Turn) {
        self.forget_vanished();
        let devices = self.devices.borrow().clone();
        let mut probes = Vec::new();
        for device in devices {
            let claim = match device.member {
                None if device.is_of(self.uuid) => Member::claim(&device.name).await.ok(),
                member => member,
            };
            let open =
                claim.clone().or_else(|| Member::open(&member::find(&device.name).ok()?).ok());
            let probe = open.map(|open| open.probe());
            // The array holds the claim from now on, so that a hot-remove finds it.
            self.update(&device.name, |device| device.member = claim);
            probes.push((device.name, probe));
        }
        for (name, probe) in probes {
            let Some(probe) = probe else { continue };
            let found = probe.await;
            self.update(&name, |device| {
                *device = Device::new(&name, found, device.member.take());
                // One that does not answer is kept, for when it does.
                if !device.is_of(self.uuid) && !matches!(device.contents, Contents::Unreadable) {
                    device.member = None;
                }
            });
        }
    }

    /// Reads the superblocks that the running engine has written on its members.
    pub async fn reread(&self) {
        let used = |device: &Device| {
            device.id.and(device.member.as_ref()).map(|m| (m.name.clone(), m.probe()))
        };
        let probes: Vec<_> = self.devices.borrow().iter().filter_map(used).collect();
        for (name, probe) in probes {
            if let (_, contents @ Contents::Member(_)) = probe.await {
                self.update(&name, |device| device.contents = contents);
            }
        }
    }

    pub fn update(&self, name: &str, change: impl FnOnce(&mut Device)) {
        if let Some(device) =
            self.devices.borrow_mut().iter_mut().find(|device| device.name == name)
        {
            change(device);
        }
    }

    /// Lets go of the members of an array that is not about to start.
    ///
    /// The parts of one drive are never kept: the whole drive shows the first part's superblock,
    /// and a claim on it would keep it from being split.
    pub fn release_if_unwanted(&self) {
        let one_device = || self.survey(&Assembly::default()).is_some_and(|s| s.status.one_device);
        if !self.is_active() && (!self.is_wanted() || one_device()) {
            self.devices.borrow_mut().iter_mut().for_each(|device| device.member = None);
        }
    }

    /// Stops the engine cleanly and releases the members. Any bdev is already unregistered.
    pub async fn stop(&self) {
        self.stopping.set(self.stopping.get() + 1);
        self.mark_deleted().await;
        if let Some(run) = self.run() {
            run.stop();
        }
        until(|| self.run.borrow().is_none()).await;
        let claimed: Vec<_> = (self.devices.borrow_mut().iter_mut())
            .filter_map(|device| device.member.take().map(|_| device.name.clone()))
            .collect();
        for name in claimed {
            member::released(&name).await;
        }
        self.volume.take();
        self.options.take();
        self.awaited.take();
        self.trouble.take();
        self.last_status.take();
        self.has_late_members.set(false);
        self.declared.set(false);
        self.stopping.set(self.stopping.get() - 1);
    }

    async fn mark_deleted(&self) {
        // A start that is half-way would clear the mark.
        let _turn = registry().turn().await;
        self.deleted.set(true);
    }

    /// `bdev_csraid_delete`.
    pub async fn delete(&self) {
        self.mark_deleted().await;
        if let Some(volume) = &*self.volume.borrow() {
            volume.unregister();
        }
        if self.volume.borrow().is_none() {
            self.stop().await;
        }
        until(|| !self.is_active() || !self.deleted.get()).await;
    }
}
