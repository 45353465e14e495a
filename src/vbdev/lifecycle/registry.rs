//! Everything that the module knows: its arrays, its settings and its threads.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{Assembly, Options, Refusal, Survey, Uuid};
use spdk::bdev::{self, Info};
use spdk::task::{self, until};

use super::array::Array;
use super::device::Device;
use super::names;
use super::settings::Settings;
use crate::history::History;
use crate::vbdev::io::callbacks::Callbacks;
use crate::vbdev::io::member::Member;
use crate::vbdev::io::workers::Workers;

/// There is one, and it lives for ever. A function that may leave a task or a poller behind takes
/// it as `&'static`.
pub struct Registry {
    arrays: RefCell<Vec<Rc<Array>>>,
    settings: RefCell<Settings>,
    /// The arrays that fail over. `None` until `bdev_csraid_manage_exports` is called.
    pub failover: RefCell<Option<Vec<String>>>,
    pub workers: Workers,
    pub history: RefCell<History>,
    pub callbacks: &'static Callbacks,
    /// A [`ConfigLock`] exists.
    locked: Cell<bool>,
    shutting_down: Cell<bool>,
    /// Tasks from [`Self::spawn`] that have not ended.
    tasks: Cell<usize>,
}

/// The configuration lock, which a task holds while it claims devices or starts an array. There is
/// one for the whole module, because a device can pass from one array to another.
///
/// It may be held across probes and claims, which have time limits. It must not be held while
/// waiting for an engine, or for a bdev to be unregistered: SPDK makes that wait for every
/// examination, and examinations wait for this lock.
pub struct ConfigLock<'a>(&'a Cell<bool>);

impl Drop for ConfigLock<'_> {
    fn drop(&mut self) {
        self.0.set(false);
    }
}

impl Registry {
    pub fn new(callbacks: &'static Callbacks) -> Self {
        Self {
            arrays: RefCell::default(),
            settings: RefCell::default(),
            failover: RefCell::default(),
            workers: Workers::default(),
            history: RefCell::default(),
            callbacks,
            locked: Cell::default(),
            shutting_down: Cell::default(),
            tasks: Cell::default(),
        }
    }

    /// Takes the configuration lock. It is refused once shutdown has begun.
    pub async fn lock(&self) -> Result<ConfigLock<'_>, Refusal> {
        self.wait_until_unlocked().await;
        if self.shutting_down.get() {
            refuse!(Failed, "the application is stopping. Try again once it has restarted.");
        }
        self.locked.set(true);
        Ok(ConfigLock(&self.locked))
    }

    /// Until its next `await`, the caller is then as good as the lock's holder, even in shutdown.
    pub async fn wait_until_unlocked(&self) {
        until(|| !self.locked.get()).await;
    }

    /// Waits while a reshape changes the engine of any array, which takes about as long as a start.
    pub async fn wait_out_reopenings(&self) {
        until(|| !self.arrays.borrow().iter().any(|array| array.is_reopening())).await;
    }

    /// Runs a task that shutdown waits for.
    pub fn spawn(&'static self, work: impl Future<Output = ()> + 'static) {
        self.tasks.set(self.tasks.get() + 1);
        task::spawn(async move {
            work.await;
            self.tasks.set(self.tasks.get() - 1);
        });
    }

    pub fn settings(&self) -> Settings {
        self.settings.borrow().clone()
    }

    pub fn set_settings(&self, settings: Settings) {
        self.settings.replace(settings);
    }

    /// The array's own options, or else the module's.
    pub fn options_for(&self, array: &Array) -> Options {
        array.options.borrow().clone().unwrap_or_else(|| self.settings().engine)
    }

    pub fn fails_over(&self, array: &Array) -> bool {
        self.failover.borrow().iter().flatten().any(|name| array.has_name_or_uuid(name))
    }

    /// Whether the array should start by itself as soon as it can.
    pub fn should_assemble(&self, array: &Array) -> bool {
        !array.is_deleted()
            && !self.is_shutting_down()
            && (array.is_requested() || self.settings().auto_assemble)
    }

    /// A copy of the list, which may be kept across an `await`.
    pub fn arrays(&self) -> Vec<Rc<Array>> {
        self.arrays.borrow().clone()
    }

    pub fn by_uuid(&self, uuid: Uuid) -> Option<Rc<Array>> {
        self.arrays.borrow().iter().find(|array| array.uuid == uuid).cloned()
    }

    pub fn get_or_insert(&self, uuid: Uuid, name: &str) -> Rc<Array> {
        self.by_uuid(uuid).unwrap_or_else(|| {
            let array = Rc::new(Array::new(uuid, name));
            self.arrays.borrow_mut().push(array.clone());
            array
        })
    }

    /// Forgets devices that have gone, and then arrays of which nothing is left. Those that are not
    /// active take the name that their members have.
    pub fn prune(&self) {
        self.arrays().iter().for_each(|array| array.forget_vanished_devices());
        self.arrays.borrow_mut().retain(|array| !array.is_empty());
        for array in self.arrays().iter().filter(|array| !array.is_active()) {
            if let Some(survey) = array.survey(&Assembly::default()) {
                self.follow_name(array, &survey);
            }
        }
    }

    /// The array that an operator means by a name or UUID. Of several with one name, an active one
    /// comes first, and a deleted one last.
    pub fn resolve(&self, name: &str) -> Result<Rc<Array>, Refusal> {
        self.prune();
        let mut arrays = self.arrays();
        arrays.retain(|array| array.has_name_or_uuid(name));
        let rank = |array: &Array| (array.is_active(), !array.is_deleted());
        let best = arrays.iter().map(|array| rank(array)).max();
        arrays.retain(|array| Some(rank(array)) == best);
        match &*arrays {
            [array] => Ok(array.clone()),
            [] => refuse!(
                Incomplete,
                "there is no array {name:?}. bdev_csraid_get_bdevs lists those whose members \
                 have been seen; attach its members first."
            ),
            several => {
                let uuids: Vec<_> = several.iter().map(|array| array.uuid.to_string()).collect();
                refuse!(
                    Invalid,
                    "several arrays are called {name:?}. Give a UUID as the name: {}.",
                    uuids.join(", ")
                )
            }
        }
    }

    /// Refuses a name that a bdev has, or that an array is about to give to one.
    pub fn check_name_is_free(&self, name: &str) -> Result<(), Refusal> {
        let is_reserved =
            self.arrays().iter().any(|array| *array.name == *name && array.is_active());
        if is_reserved || bdev::find(name).is_some() {
            refuse!(InUse, "there is already a bdev {name:?}. Delete it, or use another name.");
        }
        Ok(())
    }

    /// Any bdev has the name already. If the array fails over, it goes on doing so.
    pub fn set_name(&self, array: &Array, name: &str) {
        if self.active_namesake(array).is_none() {
            let failover = &mut *self.failover.borrow_mut();
            for listed in failover.iter_mut().flatten().filter(|it| **it == *array.name) {
                *listed = array.uuid.to_string();
            }
        }
        array.name.set(name);
    }

    /// Gives an array that has no engine the name that `survey` would start it under.
    pub fn follow_name(&self, array: &Array, survey: &Survey) {
        names::from_members(array, survey).inspect(|name| self.set_name(array, name));
    }

    /// Another array of this one's name, which has a bdev or is about to.
    pub fn active_namesake(&self, array: &Array) -> Option<Uuid> {
        let is_one = |it: &&Rc<Array>| *it.name == *array.name && it.uuid != array.uuid;
        self.arrays.borrow().iter().filter(is_one).find(|it| it.is_active()).map(|it| it.uuid)
    }

    /// The array that has claimed this bdev.
    pub fn claimant(&self, bdev: &str) -> Option<Rc<Array>> {
        self.arrays.borrow().iter().find(|array| array.claim_on(bdev).is_some()).cloned()
    }

    /// Lists a device under `array`, and under no other.
    pub fn assign_device(&self, array: &Array, device: Device) {
        for array in self.arrays() {
            array.forget_device(&device.name);
        }
        array.devices.borrow_mut().push(device);
    }

    /// Opens a base bdev for reading.
    pub fn open_bdev(&self, info: &Info) -> Result<Arc<Member>, Refusal> {
        Member::open(info, self.callbacks.base_bdev_event)
    }

    /// Opens a base bdev as its only writer.
    pub async fn claim_bdev(&self, name: &str) -> Result<Arc<Member>, Refusal> {
        Member::claim(name, self.callbacks.base_bdev_event).await
    }

    pub fn is_shutting_down(&self) -> bool {
        self.shutting_down.get()
    }

    /// Lets nothing more start, and waits for a start that is under way to launch its engine.
    pub async fn begin_shutdown(&self) {
        self.shutting_down.set(true);
        self.wait_until_unlocked().await;
    }

    /// Waits for the remaining tasks, and ends the worker threads. Every bdev is gone by now.
    pub async fn end_shutdown(&self) {
        until(|| self.tasks.get() == 0).await;
        self.arrays.take();
        self.workers.exit();
    }
}
