//! What operators do to volumes, and hosts to their reservations. Each is one transaction.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use csraid_engine::{Micros, Refusal, Severity, Uuid};
use spdk::task::{until, within};
use spdk::{blob, clock};

use super::clusters::discard_freed;
use super::load::refusal_for;
use super::pool::{Pool, pause};
use super::store::{Entry, Store};
use super::turns::Turn;
use crate::vbdev::log::log;
use crate::volume_list::{MAX_VOLUMES, VolumeInfo, check_name};

/// Each cluster of each volume and snapshot takes up to 20 bytes of memory, written or not.
const MAX_CLUSTERS_OF_ONE: u64 = 1 << 25;
const MAX_CLUSTERS_OF_ALL: u64 = 1 << 29;
/// For a deleted volume's users to let go of it.
const PATIENCE: Duration = Duration::from_secs(10);

/// Each failure has the store loaded again.
const GROWTH_RETRY: Micros = 60_000_000;

/// A transaction that has begun.
struct Change<'a> {
    pool: &'a Pool,
    store: Rc<Store>,
    turn: Turn<'a>,
}

impl<'a> Change<'a> {
    async fn begin(pool: &'a Pool) -> Result<Self, Refusal> {
        let turn = pool.turns.take().await;
        pool.check_open()?;
        let store = pool.load(&turn, false).await?;
        if pool.array.is_read_only() {
            refuse!(InUse, "the array is read-only.");
        }
        store.begin().await.map_err(refusal_for)?;
        Ok(Self { pool, store, turn })
    }

    fn named(&self, name: &str) -> Result<Entry, Refusal> {
        match self.store.find(|it| it.name == name).pop() {
            Some(entry) => Ok(entry),
            None => refuse!(
                Incomplete,
                "it has no volume called {name:?}. `csraid volume list` shows them."
            ),
        }
    }

    fn clusters(&self, bytes: u64) -> Result<u64, Refusal> {
        let size = self.store.layout().cluster_bytes;
        match bytes.div_ceil(size) {
            clusters @ 1..=MAX_CLUSTERS_OF_ONE => Ok(clusters),
            _ => refuse!(
                Invalid,
                "its volumes have 1 byte to {} TiB. Give such a size.",
                (MAX_CLUSTERS_OF_ONE * size) >> 40
            ),
        }
    }

    /// For a volume that is to have so many clusters, `added` of them new.
    fn check_room(&self, clusters: u64, added: u64) -> Result<(), Refusal> {
        let store = &self.store;
        let sum: u64 =
            store.entries.borrow().values().map(|it| store.blobs.clusters(it.blob).0).sum();
        if sum + added > MAX_CLUSTERS_OF_ALL {
            let most = (MAX_CLUSTERS_OF_ALL * store.layout().cluster_bytes) >> 40;
            refuse!(
                Invalid,
                "the sizes of its volumes and snapshots may add up to {most} TiB. Delete one first."
            );
        }
        if store.blobs.pages.free() <= store.reserve(clusters) {
            refuse!(
                Failed,
                "it has no space for more metadata. Delete a volume or a snapshot first."
            );
        }
        Ok(())
    }

    /// Holds the volume's I/O back until the change is over, and has it look its places up again.
    async fn hold(&self, entry: &Entry) {
        if let Some(thin) = self.pool.thin(entry.uuid) {
            pause(&thin, &self.turn).await;
            thin.map.reset(thin.map.clusters());
        }
    }

    async fn end(self, outcome: io::Result<()>) -> Result<(), Refusal> {
        self.store.commit(outcome).await.map_err(refusal_for)?;
        self.pool.follow(&self.store);
        self.store.settle().await;
        Ok(())
    }
}

fn describe(pool: &Pool, uuid: Uuid) -> Result<VolumeInfo, Refusal> {
    match pool.list().volumes.into_iter().find(|it| it.uuid == uuid) {
        Some(info) => Ok(info),
        None => refuse!(
            Failed,
            "the change is made, but the volume is not being served. See the target's log."
        ),
    }
}

/// What a new volume starts from.
pub enum Origin<'a> {
    Empty { bytes: u64 },
    SnapshotOf(&'a str),
    CloneOf(&'a str),
}

pub async fn add(pool: &Pool, name: &str, origin: Origin<'_>) -> Result<VolumeInfo, Refusal> {
    if let Err(why) = check_name(name) {
        refuse!(Invalid, "{why}");
    }
    let change = Change::begin(pool).await?;
    if change.named(name).is_ok() {
        refuse!(InUse, "it has a volume called {name:?} already. Choose another name.");
    }
    if change.store.entries.borrow().len() >= MAX_VOLUMES as usize {
        refuse!(
            Invalid,
            "it has {MAX_VOLUMES} volumes and snapshots, which is the most. Delete one first."
        );
    }
    let (source, clusters) = match origin {
        Origin::Empty { bytes } => (None, change.clusters(bytes)?),
        Origin::SnapshotOf(source) | Origin::CloneOf(source) => {
            let entry = change.named(source)?;
            match (origin, entry.is_snapshot) {
                (Origin::SnapshotOf(_), true) => refuse!(
                    Invalid,
                    "{source:?} is a snapshot, and never changes. Clone it for a copy."
                ),
                (Origin::CloneOf(_), false) => {
                    refuse!(Invalid, "{source:?} is not a snapshot. Take one, and clone that.")
                }
                _ => {}
            }
            let clusters = change.store.blobs.clusters(entry.blob).0;
            (Some(entry), clusters)
        }
    };
    change.check_room(clusters, clusters)?;
    if let Some(volume) = source.as_ref().filter(|it| !it.is_snapshot) {
        change.hold(volume).await;
    }
    let uuid = blob::new_uuid();
    let outcome = change.store.add(uuid, name, clusters, source.as_ref()).await;
    change.end(outcome).await?;
    describe(pool, uuid)
}

pub async fn resize(pool: &Pool, name: &str, bytes: u64) -> Result<VolumeInfo, Refusal> {
    let change = Change::begin(pool).await?;
    let (entry, clusters) = (change.named(name)?, change.clusters(bytes)?);
    let before = change.store.blobs.clusters(entry.blob).0;
    if entry.is_snapshot {
        refuse!(
            Invalid,
            "{name:?} is a snapshot, and never changes. Clone it, and resize the clone."
        );
    } else if clusters < before {
        let size = (before * change.store.layout().cluster_bytes) >> 20;
        refuse!(
            Invalid,
            "{name:?} has {size} MiB, and to shrink it would lose data. Give a larger size."
        );
    }
    change.check_room(clusters, clusters - before)?;
    change.hold(&entry).await;
    let outcome = change.store.blobs.resize(entry.blob, clusters).await;
    change.end(outcome).await?;
    describe(pool, entry.uuid)
}

pub async fn delete(pool: &Pool, name: &str) -> Result<(), Refusal> {
    let change = Change::begin(pool).await?;
    let entry = change.named(name)?;
    if entry.is_snapshot && change.store.damaged > 0 {
        refuse!(
            InUse,
            "it has a volume that SPDK cannot open, which may read from {name:?}. Copy the others to a new array."
        );
    }
    let children_of = |parent: &Entry| change.store.find(|it| it.parent == Some(parent.blob));
    if let [first, second, ..] = &*children_of(&entry) {
        let (first, second) = (&first.name, &second.name);
        refuse!(
            InUse,
            "both {first:?} and {second:?} read from {name:?}. It can be deleted once only one does."
        );
    }
    let mut affected = vec![entry.clone()];
    while let Some(next) = affected.pop() {
        change.hold(&next).await;
        affected.extend(children_of(&next));
    }
    let bdev = pool.bdev(entry.uuid);
    let outcome = change.store.remove(&entry).await;
    change.end(outcome).await?;
    discard_freed(pool).await;
    within(PATIENCE, until(|| bdev.as_ref().is_none_or(|it| !it.is_registered()))).await;
    Ok(())
}

/// Takes the space that the array has gained, if it has gained any.
pub async fn grow(pool: &Pool) {
    let larger = |store: &Store| {
        Some(store.layout().usable(pool.descriptor.name_and_size().1))
            .filter(|&it| it > store.bytes.get())
    };
    let is_due = clock::now() >= pool.grow_after.get() && !pool.array.is_read_only();
    if pool.current().filter(|_| is_due).and_then(|it| larger(&it)).is_none() {
        return;
    }
    let attempt = async {
        let change = Change::begin(pool).await?;
        let Some(bytes) = larger(&change.store) else { return Ok(()) };
        let outcome = change.store.blobs.grow(bytes).await;
        change.store.bytes.set(bytes);
        change.end(outcome).await
    };
    if let Err(refusal) = attempt.await {
        pool.grow_after.set(clock::now() + GROWTH_RETRY);
        log(
            Severity::Warning,
            &pool.name(),
            &format!("its volumes cannot have the new space yet: {refusal}"),
        );
    }
}

/// Makes the reservations that the target has for a volume durable.
pub async fn store_reservations(pool: &Pool, volume: Uuid) -> Result<(), Refusal> {
    let change = Change::begin(pool).await?;
    let Some(thin) = pool.thin(volume).filter(|it| !it.reservations.is_outdated()) else {
        refuse!(Incomplete, "the volume is gone, or another head has changed its reservations.");
    };
    let (wanted, number) = thin.reservations.begin_write();
    let before = change.store.entry(volume).map_or(0, |it| it.facts.reservations.registrants.len());
    if wanted.registrants.len() > before {
        change.check_room(0, 0)?;
    }
    let outcome = change.store.set_reservations(volume, wanted.clone()).await;
    change.store.commit(outcome).await.map_err(refusal_for)?;
    thin.reservations.end_write(wanted, number);
    change.store.settle().await;
    Ok(())
}
