//! Thin volumes, snapshots and clones on an array. On disk they are SPDK's logical volumes, and its
//! blobstore keeps track of their clusters. Their I/O is in `io/thin.rs`.
//!
//! | file | its job |
//! | --- | --- |
//! | this file | the list of pools, and what SPDK and the volumes' bdevs call |
//! | [`admin`], [`clusters`] | what operators ask for; what I/O needs |
//! | [`pool`], [`turns`] | one array's store and bdevs; who may change them |
//! | [`store`], [`load`] | the volumes in a loaded store; finding or making one |
//! | [`pages`], [`log`], [`layout`] | the metadata, changed in transactions; their record; where it all is |
//! | [`extents`] | mending what SPDK leaves when it deletes a snapshot |

pub mod admin;
mod clusters;
mod extents;
mod layout;
mod load;
mod log;
mod pages;
mod pool;
mod store;
mod turns;

use std::cell::RefCell;
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{Refusal, Severity, Uuid};
use serde_json::Value;
use spdk::bdev::{Descriptor, Event};
use spdk::module::{Handle, Module};
use spdk::nvmf::Verdict;
use spdk::relay::{Done, Relay};
use spdk::task::{self, oneshot};
use spdk::thread::AppLocal;

pub use self::pool::Pool;
use self::pool::Want;
use super::identity::Volumes;
use super::io::thin::{Keeper, Need, ThinId};
use super::lifecycle::registry::Registry;
use super::lifecycle::status;

static KEEPER: Keeper = Keeper { provide, store_reservations };

fn pools() -> &'static RefCell<Vec<Rc<Pool>>> {
    static POOLS: AppLocal<RefCell<Vec<Rc<Pool>>>> = AppLocal::new();
    POOLS.get()
}

pub fn all() -> Vec<Rc<Pool>> {
    pools().borrow().clone()
}

pub fn of_array(uuid: Uuid) -> Option<Rc<Pool>> {
    all().into_iter().find(|pool| pool.uuid == uuid)
}

/// Serves the array's volumes, and makes a store for them if it is blank. It may be called again.
pub async fn open(registry: &Registry, name: &str) -> Result<Rc<Pool>, Refusal> {
    let (array, _) = status::require_serving(registry, name)?;
    let (known, bdev) =
        (of_array(array.uuid), array.bdev().filter(|_| !registry.is_shutting_down()));
    let pool = match (&known, bdev) {
        (Some(pool), _) => pool.clone(),
        (None, None) => refuse!(Incomplete, "it is not running. See its status."),
        (None, Some(bdev)) => {
            let claim = |it: Descriptor| it.claim(Handle::of::<Volumes>()).map(|()| Arc::new(it));
            let Ok(descriptor) =
                Descriptor::open(&array.uuid.to_string(), on_event).and_then(claim)
            else {
                refuse!(
                    InUse,
                    "something else writes to its bdev, such as an export or SPDK's lvol module. End that first."
                );
            };
            let Some(relay) = Relay::open(&descriptor) else {
                refuse!(Failed, "there is no memory for a channel to it. Give the target more.");
            };
            let pool =
                Rc::new(Pool::new(array.uuid, bdev.shared_backend(), descriptor, relay, &KEEPER));
            pools().borrow_mut().push(pool.clone());
            pool
        }
    };
    admin::grow(&pool).await;
    if pool.current().is_none() {
        let loaded = pool.load(&pool.turns.take().await, known.is_none()).await;
        if loaded.is_err() && known.is_none() {
            close(&pool).await;
        }
        loaded?;
    }
    pool.check_open().map(|()| pool)
}

async fn close(pool: &Rc<Pool>) {
    pool.close().await;
    pools().borrow_mut().retain(|it| !Rc::ptr_eq(it, pool));
}

fn on_event(bdev: &str, event: Event) {
    let Some(pool) = all().into_iter().find(|pool| pool.name() == bdev) else { return };
    task::spawn(async move {
        match event {
            Event::Removed => close(&pool).await,
            Event::Resized => admin::grow(&pool).await,
        }
    });
}

fn provide(ThinId { array, volume }: ThinId, need: Need, answer: oneshot::Sender<Done>) {
    let Some(pool) = of_array(array) else { return };
    task::spawn(async move {
        match need {
            Need::Place(cluster) => _ = answer.send(clusters::place(&pool, volume, cluster).await),
            Need::Own { cluster, keeps } => {
                clusters::own(&pool, Want { volume, cluster, keeps, answer }).await
            }
            Need::Release(all) => _ = answer.send(clusters::release(&pool, volume, all).await),
        }
    });
}

fn store_reservations(ThinId { array, volume }: ThinId, answer: oneshot::Sender<Verdict>) {
    let Some(pool) = of_array(array) else { return };
    task::spawn(async move {
        let is_down = || {
            !pool.array.is_serving()
                || pool.thin(volume).is_some_and(|it| it.reservations.is_outdated())
        };
        _ = answer.send(match admin::store_reservations(&pool, volume).await {
            Ok(()) => Verdict::Send,
            Err(_) if pool.array.is_for_failover() && is_down() => Verdict::Withhold,
            Err(refusal) => {
                super::log::log(
                    Severity::Warning,
                    &pool.name(),
                    &format!("a host's reservation command fails: {refusal}"),
                );
                Verdict::Fail
            }
        });
    });
}

impl Module for Volumes {
    const NAME: &CStr = c"csraid_volume";

    async fn examine(_: String) {}

    fn config() -> Vec<Value> {
        Vec::new()
    }

    /// SPDK must then find no claim on an array.
    async fn begin_shutdown() {
        for pool in all() {
            let claim = Arc::downgrade(&pool.descriptor);
            close(&pool).await;
            drop(pool);
            task::until(|| claim.strong_count() == 0).await;
        }
    }

    async fn end_shutdown() {}
}
