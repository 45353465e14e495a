//! All that the module knows. It belongs to the app thread.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use csraid_engine::{Refusal, Uuid};
use spdk::task::{self, until};
use spdk::thread::AppLocal;

use super::array::Array;
use super::settings::Settings;
use super::workers::Workers;

#[derive(Default)]
pub struct Registry {
    arrays: RefCell<Vec<Rc<Array>>>,
    settings: RefCell<Settings>,
    pub workers: Workers,
    locked: Cell<bool>,
    closing: Cell<bool>,
    tasks: Cell<usize>,
}

pub fn registry() -> &'static Registry {
    static REGISTRY: AppLocal<Registry> = AppLocal::new();
    REGISTRY.get()
}

/// The right to claim devices and start arrays.
///
/// It is held across probes and claims, which have time limits, and never while waiting for an
/// engine or for a bdev to be unregistered. The latter waits for every examination, and those
/// wait for this.
pub struct Turn(());

impl Drop for Turn {
    fn drop(&mut self) {
        registry().locked.set(false);
    }
}

impl Registry {
    pub async fn turn(&self) -> Result<Turn, Refusal> {
        until(|| !self.locked.get()).await;
        if self.closing.get() {
            refuse!(Failed, "the application is stopping. Try again once it has restarted.");
        }
        self.locked.set(true);
        Ok(Turn(()))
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

    pub fn arrays(&self) -> Vec<Rc<Array>> {
        self.arrays.borrow().clone()
    }

    pub fn by_uuid(&self, uuid: Uuid) -> Option<Rc<Array>> {
        self.arrays.borrow().iter().find(|array| array.uuid == uuid).cloned()
    }

    /// The array with this UUID, which is recorded if it is new.
    pub fn enter(&self, uuid: Uuid, name: &str) -> Rc<Array> {
        self.by_uuid(uuid).unwrap_or_else(|| {
            let array = Rc::new(Array::new(uuid, name));
            self.arrays.borrow_mut().push(array.clone());
            array
        })
    }

    /// Forgets devices that have gone, and then arrays of which nothing is left.
    pub fn tidy(&self) {
        self.arrays().iter().for_each(|array| array.forget_vanished());
        self.arrays.borrow_mut().retain(|array| !array.is_empty());
    }

    /// The array that an operator means by a name or UUID.
    pub fn named(&self, name: &str) -> Result<Rc<Array>, Refusal> {
        self.tidy();
        let mut arrays = self.arrays();
        arrays.retain(|array| array.answers_to(name));
        let rank = |array: &Array| (array.is_active(), !array.deleted.get());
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

    /// The array that has claimed this bdev.
    pub fn holder(&self, bdev: &str) -> Option<Rc<Array>> {
        self.arrays.borrow().iter().find(|array| array.member(bdev).is_some()).cloned()
    }

    pub fn is_closing(&self) -> bool {
        self.closing.get()
    }

    /// Lets nothing more start, and returns the arrays that there are.
    pub async fn close(&self) -> Vec<Rc<Array>> {
        self.closing.set(true);
        until(|| !self.locked.get()).await;
        self.arrays()
    }

    pub async fn finish(&self) {
        until(|| self.tasks.get() == 0).await;
        self.arrays.take();
        self.workers.exit();
    }
}
