//! One array as the module knows it, whether or not it runs: its state and its devices.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{
    Assembly, DeviceId, MemberState, MemberStatus, Micros, Name, Options, RecoveryReport, Refusal,
    Status, Survey, Uuid, Watch, survey,
};
use spdk::bdev;
use spdk::task::until;
use spdk::vbdev::Vbdev;

use super::device::{Device, candidates};
use super::engine::{Engine, Role};
use super::state::{LastError, State, Transition};
use crate::vbdev::identity::MODULE;
use crate::vbdev::io::member::Member;
use crate::vbdev::io::volume::Volume;

pub type Bdev = Vbdev<Volume>;

pub struct Array {
    pub uuid: Uuid,
    /// Only the registry changes it. It is that of its bdev, if it has one.
    pub name: Name,
    /// Only [`Self::transition`] changes it. Queries return copies, so it is never left borrowed.
    state: RefCell<State<Rc<Engine>, Bdev>>,
    pub devices: RefCell<Vec<Device>>,
    /// The options that it was started or declared with. They hold until it is deleted.
    pub options: RefCell<Option<Options>>,
    /// The bdevs that a deferred create named, and that have not appeared yet.
    pub awaited: RefCell<Option<Vec<String>>>,
    /// It took a member after its bdev was registered, which matters to `save_config`.
    pub has_late_members: Cell<bool>,
    /// What its last engine reported at the end.
    pub last_status: RefCell<Option<Status>>,
    /// The report of an engine that only recovered. The next one finds its counts on the members,
    /// but not its ranges.
    pub recovery: RefCell<Option<RecoveryReport>>,
    /// What scans have seen of its holder, since it last ran here. `None` before the first.
    pub watch: RefCell<Option<Watch>>,
    /// The bdev that a create named as its source. Otherwise the superblocks name it.
    pub source: RefCell<Option<String>>,
    /// While a reshape changes its engine: the status that the old one had.
    pub reopening: RefCell<Option<Status>>,
    pub retry: Retry,
}

/// When an array that has no engine next tries to start.
#[derive(Default)]
pub struct Retry {
    pub due: Cell<Option<Micros>>,
    /// A task is waiting for `due`.
    pub has_timer: Cell<bool>,
    /// How many members were readable when last counted.
    pub members_present: Cell<usize>,
    /// When that number last changed. `assemble_wait_ms` counts from then.
    pub present_since: Cell<Micros>,
    /// Engines that have failed since one last started. Each doubles the pause, up to a limit.
    pub failures: Cell<u32>,
}

impl Array {
    pub fn new(uuid: Uuid, name: &str) -> Self {
        Self {
            uuid,
            name: Name::new(name),
            state: RefCell::new(State::NEW),
            devices: RefCell::default(),
            options: RefCell::default(),
            awaited: RefCell::default(),
            has_late_members: Cell::default(),
            last_status: RefCell::default(),
            recovery: RefCell::default(),
            watch: RefCell::default(),
            source: RefCell::default(),
            reopening: RefCell::default(),
            retry: Retry::default(),
        }
    }

    pub fn has_name_or_uuid(&self, name: &str) -> bool {
        *self.name == *name || name.parse() == Ok(self.uuid)
    }

    // The life cycle. `State` explains the queries that it shares a name with.

    /// Panics if the present state does not allow it.
    #[track_caller]
    pub fn transition(&self, transition: Transition<Rc<Engine>, Bdev>) {
        let state = self.state.borrow().clone();
        match state.next(transition) {
            Ok(next) => self.state.replace(next),
            Err(bug) => panic!("{:?}: {bug}", self.name),
        };
    }

    pub fn engine(&self) -> Option<Rc<Engine>> {
        self.state.borrow().engine().cloned()
    }

    pub fn live_engine(&self) -> Option<Rc<Engine>> {
        self.state.borrow().live_engine().cloned()
    }

    pub fn serving_engine(&self) -> Option<Rc<Engine>> {
        self.state.borrow().serving_engine().cloned()
    }

    pub fn bdev(&self) -> Option<Bdev> {
        self.state.borrow().bdev().cloned()
    }

    pub fn last_error(&self) -> Option<LastError> {
        self.state.borrow().last_error().cloned()
    }

    pub fn is_starting(&self) -> bool {
        self.state.borrow().is_starting()
    }

    pub fn is_active(&self) -> bool {
        self.state.borrow().is_active()
    }

    pub fn is_deleted(&self) -> bool {
        self.state.borrow().is_deleted()
    }

    pub fn is_requested(&self) -> bool {
        self.state.borrow().is_requested()
    }

    /// Whether `bdev_csraid_get_bdevs` shows it.
    pub fn is_listed(&self) -> bool {
        self.is_active() || !self.is_deleted()
    }

    /// Whether `engine` is still its engine, and has not been torn down.
    pub fn has_engine(&self, engine: &Rc<Engine>) -> bool {
        self.engine().is_some_and(|own| Rc::ptr_eq(&own, engine))
    }

    pub fn is_served_by(&self, engine: &Rc<Engine>) -> bool {
        self.serving_engine().is_some_and(|own| Rc::ptr_eq(&own, engine))
    }

    /// Waits until `engine` serves, or else has been torn down. If it only recovers, or a reshape
    /// ends it, this goes on to wait for the one that replaces it. Returns the one that serves.
    pub async fn wait_for_start(&self, engine: &Rc<Engine>) -> Result<Rc<Engine>, Refusal> {
        let mut engine = engine.clone();
        loop {
            until(|| !engine.only_recovers()).await;
            until(|| self.is_served_by(&engine) || !self.has_engine(&engine)).await;
            match engine.role() {
                Role::Replaced(Some(next)) => engine = next,
                _ if self.is_served_by(&engine) => return Ok(engine),
                _ if engine.shared.is_reopening() => {
                    until(|| !self.is_reopening()).await;
                    engine = self.engine().ok_or_else(|| engine.why_stopped())?;
                }
                _ => return Err(engine.why_stopped()),
            }
        }
    }

    /// Waits out an engine that is starting or winding down. One that has just failed must be gone
    /// before the next is made.
    pub async fn wait_until_settled(&self) {
        if let Some(engine) = self.engine() {
            _ = self.wait_for_start(&engine).await;
        }
    }

    pub fn is_reopening(&self) -> bool {
        self.reopening.borrow().is_some()
    }

    /// Has hosts' requests fail until another engine serves.
    pub fn stop_serving(&self) {
        self.reopening.take();
        self.bdev().inspect(|bdev| bdev.backend().set_backing(None));
    }

    // Its devices.

    /// It has no device left, and nobody is waiting for it, so it can be forgotten.
    pub fn is_empty(&self) -> bool {
        let counts = |device: &Device| device.belongs_to(self.uuid) || device.claim.is_some();
        !self.is_active() && !self.is_requested() && !self.devices.borrow().iter().any(counts)
    }

    /// Asks the engine what the devices would assemble into. `None` if none has its superblock.
    pub fn survey(&self, how: &Assembly) -> Option<Survey> {
        survey(self.uuid, &candidates(&self.devices.borrow()), how)
    }

    pub fn require_survey(&self, how: &Assembly) -> Result<Survey, Refusal> {
        let Some(survey) = self.survey(how) else {
            refuse!(
                Incomplete,
                "no member of {:?} can be read. Attach them, and try again.",
                self.name
            );
        };
        Ok(survey)
    }

    pub fn device(&self, name: &str) -> Option<Device> {
        self.devices.borrow().iter().find(|device| device.name == name).cloned()
    }

    /// This array's claim on the bdev of that name.
    pub fn claim_on(&self, name: &str) -> Option<Arc<Member>> {
        self.devices.borrow().iter().find(|device| device.name == name)?.claim.clone()
    }

    /// Changes the device of that name, if the array still has it.
    pub fn update_device(&self, name: &str, change: impl FnOnce(&mut Device)) {
        if let Some(device) =
            self.devices.borrow_mut().iter_mut().find(|device| device.name == name)
        {
            change(device);
        }
    }

    pub fn forget_device(&self, name: &str) {
        self.devices.borrow_mut().retain(|device| device.name != name);
    }

    /// Forgets unclaimed devices that no longer exist, or that another module has claimed, as a
    /// passthru or a split does. SPDK tells us of neither, since we do not have them open.
    pub fn forget_vanished_devices(&self) {
        let is_free = |name: &str| {
            bdev::find(name).is_some_and(|info| info.owner.is_none_or(|owner| owner == MODULE))
        };
        self.devices.borrow_mut().retain(|device| device.claim.is_some() || is_free(&device.name));
    }

    /// Takes a device back from `engine`, which has refused or released it, and drops the claim.
    /// Returns its name, unless it was hot-removed first.
    pub fn detach_device(&self, engine: &Engine, id: DeviceId) -> Option<String> {
        engine.detach(id);
        let mut devices = self.devices.borrow_mut();
        let device = devices.iter_mut().find(|device| device.id == Some(id))?;
        device.id = None;
        device.claim.take()?.mark_gone();
        Some(device.name.clone())
    }
}

/// Whether a member has yet to appear. One that is present but stale is not waited for, since it
/// catches up after the start.
pub fn expects_more_members(survey: &Survey) -> bool {
    let is_absent =
        |member: &MemberStatus| member.slot.is_some() && member.state == MemberState::Missing;
    !survey.complete && survey.status.base_bdevs_list.iter().any(is_absent)
}
