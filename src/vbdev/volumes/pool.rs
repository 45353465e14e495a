//! One array's volumes: its store, and a bdev for each volume in that.
//!
//! The bdevs outlive a store that is spoiled, or whose array's engine has stopped. Whoever next needs
//! the store loads it again, and meanwhile the volumes' I/O waits.
//!
//! Invariants:
//! - The store is loaded, changed and unloaded only by the holder of the turn.
//! - While a store is loaded the array is pinned, so it serves only the engine that it was read from.
//! - A map that is not paused agrees with the last commit. Only the holder of the turn resumes one.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{Micros, Refusal, RefusalKind, Severity, Uuid};
use spdk::bdev::Descriptor;
use spdk::clock;
use spdk::relay::{Done, Relay};
use spdk::task::{oneshot, until};
use spdk::vbdev::{Properties, Vbdev};

use super::load::Site;
use super::store::{Entry, Store};
use super::turns::{Turn, Turns};
use crate::history::{Event, Gravity};
use crate::vbdev::global::registry;
use crate::vbdev::io::cluster_map::ClusterMap;
use crate::vbdev::io::host_reservations::Ledger;
use crate::vbdev::io::thin::{Keeper, Thin, ThinId};
use crate::vbdev::io::volume::Volume;
use crate::vbdev::log::log;
use crate::volume_list::{VolumeInfo, VolumeList};

/// The pause after a load has failed. Each I/O would otherwise try another.
const RETRY: Micros = 1_000_000;

/// A write that waits for a cluster.
pub struct Want {
    pub volume: Uuid,
    pub cluster: u64,
    pub keeps: bool,
    pub answer: oneshot::Sender<Done>,
}

pub struct Pool {
    pub uuid: Uuid,
    pub array: Arc<Volume>,
    pub descriptor: Arc<Descriptor>,
    pub relay: Relay,
    pub turns: Turns,
    pub wants: RefCell<VecDeque<Want>>,
    /// No growth is tried before this.
    pub grow_after: Cell<Micros>,
    keeper: &'static Keeper,
    store: RefCell<Option<Rc<Store>>>,
    bdevs: RefCell<BTreeMap<Uuid, Vbdev<Thin>>>,
    /// When the last load failed, and why.
    failure: RefCell<Option<(Micros, Refusal)>>,
    /// How bad the space was at the last event about it.
    shortage: Cell<Gravity>,
    is_closing: Cell<bool>,
}

/// Returns once the volume has no I/O in flight. More waits for the turn.
pub async fn pause(thin: &Thin, _: &Turn<'_>) {
    thin.map.set_paused(true);
    until(|| thin.map.is_drained()).await;
}

impl Pool {
    pub fn new(
        uuid: Uuid,
        array: Arc<Volume>,
        descriptor: Arc<Descriptor>,
        relay: Relay,
        keeper: &'static Keeper,
    ) -> Self {
        let (turns, wants, grow_after, store, bdevs, failure, is_closing) = Default::default();
        let shortage = Cell::new(Gravity::Info);
        Self {
            uuid,
            array,
            descriptor,
            relay,
            turns,
            wants,
            grow_after,
            keeper,
            store,
            bdevs,
            failure,
            shortage,
            is_closing,
        }
    }

    pub fn name(&self) -> String {
        self.descriptor.name_and_size().0
    }

    pub fn bdev(&self, volume: Uuid) -> Option<Vbdev<Thin>> {
        self.bdevs.borrow().get(&volume).cloned()
    }

    pub fn thin(&self, volume: Uuid) -> Option<Arc<Thin>> {
        self.bdev(volume).map(|bdev| bdev.shared_backend())
    }

    /// The store, if it can be believed.
    pub fn current(&self) -> Option<Rc<Store>> {
        self.store.borrow().clone().filter(|it| !it.is_spoiled() && !self.array.is_pin_broken())
    }

    /// The store, loaded if need be. `may_make` one if the array is blank.
    pub async fn load(&self, turn: &Turn<'_>, may_make: bool) -> Result<Rc<Store>, Refusal> {
        if let Some(store) = self.current() {
            return Ok(store);
        }
        self.unload(turn).await;
        registry().wait_out_reopenings().await;
        let engine = registry().by_uuid(self.uuid).and_then(|array| array.serving_engine());
        let Some(engine) = engine.filter(|_| self.array.is_serving() && !self.is_closing.get())
        else {
            refuse!(Incomplete, "it is not running. See its status.");
        };
        if let Some((_, refusal)) =
            self.failure.borrow().as_ref().filter(|it| clock::now() < it.0 + RETRY)
        {
            return Err(refusal.clone());
        }
        self.array.set_pinned(true);
        let (status, (name, bytes)) = (engine.status(), self.descriptor.name_and_size());
        drop(engine);
        let to_import = status.import.as_ref().map_or(0, |it| it.total - it.done);
        let written_blocks = (may_make && !status.read_only)
            .then_some(status.used_blocks + status.lost_blocks + to_import);
        let site = Site {
            relay: self.relay.clone(),
            bytes,
            block_size: self.array.block_size as u32,
            written_blocks,
        };
        let opened = Store::open(&site, &name, status.read_only).await.map(Rc::new);
        self.failure.replace(opened.as_ref().err().map(|refusal| (clock::now(), refusal.clone())));
        let store = opened.inspect_err(|_| self.array.set_pinned(false))?;
        if store.damaged > 0 {
            let message =
                format!("SPDK cannot open {} of its volumes; the rest are served", store.damaged);
            log(Severity::Error, &name, &message);
        }
        self.store.replace(Some(store.clone()));
        for entry in store.find(|_| true) {
            self.thin(entry.uuid)
                .inspect(|thin| thin.reservations.resume(entry.facts.reservations));
        }
        self.follow(&store);
        Ok(store)
    }

    async fn unload(&self, turn: &Turn<'_>) {
        let Some(store) = self.store.take() else { return };
        let volumes: Vec<_> = self.bdevs.borrow().values().map(Vbdev::shared_backend).collect();
        volumes.iter().for_each(|thin| thin.map.set_paused(true));
        for thin in volumes {
            pause(&thin, turn).await;
            thin.map.reset(thin.map.clusters());
        }
        store.blobs.unload().await;
        self.array.set_pinned(false);
    }

    /// Brings the bdevs into line with a store that has no change under way.
    pub fn follow(&self, store: &Store) {
        let is_gone = |uuid: &Uuid, _: &mut _| store.entry(*uuid).is_none();
        let gone: Vec<_> = self.bdevs.borrow_mut().extract_if(.., is_gone).collect();
        gone.iter().for_each(|(_, bdev)| bdev.unregister());
        let blocks_in_a_cluster = store.layout().cluster_bytes / self.array.block_size as u64;
        for entry in store.find(|_| !self.is_closing.get()) {
            let clusters = store.blobs.clusters(entry.blob).0;
            let done = match self.bdev(entry.uuid) {
                Some(bdev) if bdev.backend().map.clusters() == clusters => Ok(()),
                Some(bdev) => {
                    bdev.backend().map.reset(clusters);
                    bdev.resize(clusters * blocks_in_a_cluster)
                }
                None => self.register(store, &entry, clusters),
            };
            if let Err(error) = done {
                log(
                    Severity::Error,
                    &self.name(),
                    &format!("cannot set up the bdev of {:?}: {error}", entry.name),
                );
            }
        }
        self.watch_space();
    }

    fn register(&self, store: &Store, entry: &Entry, clusters: u64) -> std::io::Result<()> {
        let (cluster_bytes, block_size) =
            (store.layout().cluster_bytes, self.array.block_size as u64);
        let properties = Properties {
            name: &entry.uuid.to_string(),
            uuid: entry.uuid.into_bytes(),
            block_size: block_size as u32,
            blocks: clusters * (cluster_bytes / block_size),
            optimal_write_size: (cluster_bytes / block_size) as u32,
        };
        let thin = Thin {
            id: ThinId { array: self.uuid, volume: entry.uuid },
            name: entry.name.clone(),
            is_snapshot: entry.is_snapshot,
            cluster_shift: cluster_bytes.ilog2(),
            map: ClusterMap::new(clusters),
            reservations: Ledger::new(entry.facts.reservations.clone()),
            array: self.array.clone(),
            descriptor: self.descriptor.clone(),
            keeper: self.keeper,
        };
        let bdev = Vbdev::register(&properties, Arc::new(thin))?;
        self.bdevs.borrow_mut().insert(entry.uuid, bdev);
        Ok(())
    }

    /// The totals alone.
    fn space(&self) -> VolumeList {
        let mut list =
            VolumeList { array: self.name(), array_uuid: self.uuid, ..VolumeList::default() };
        match self.current() {
            Some(store) => {
                let ((all, free), size) = (store.blobs.space(), store.layout().cluster_bytes);
                (list.size_bytes, list.free_bytes, list.cluster_bytes) =
                    (all * size, free * size, size);
                list.out_of_space = !store.has_room(store.reserve(0));
            }
            None => {
                let failure = self.failure.borrow().as_ref().map(|it| it.1.message.clone());
                list.reason = failure.or(Some("its volumes are loaded again once it runs.".into()));
            }
        }
        list
    }

    pub fn list(&self) -> VolumeList {
        let mut list = self.space();
        let Some(store) = self.current() else { return list };
        let entries = store.entries.borrow();
        let names: BTreeMap<_, _> = entries.values().map(|it| (it.blob, &it.name)).collect();
        let describe = |entry: &Entry| {
            let thin = self.thin(entry.uuid)?;
            Some(VolumeInfo {
                name: entry.name.clone(),
                uuid: entry.uuid,
                nsid: entry.facts.nsid,
                size_bytes: thin.map.clusters() * list.cluster_bytes,
                used_bytes: store.blobs.clusters(entry.blob).1 * list.cluster_bytes,
                snapshot: entry.is_snapshot,
                parent: entry.parent.and_then(|it| names.get(&it).copied().cloned()),
                namespace_outdated: thin.reservations.is_outdated(),
            })
        };
        list.volumes = entries.values().filter_map(describe).collect();
        list.volumes.sort_by_key(|it| it.nsid);
        list
    }

    /// Records an event when space has run low or out. It must recover well before there is another.
    pub fn watch_space(&self) {
        let space = self.space();
        let (name, free, before) = (&space.array, space.free_bytes >> 20, self.shortage.get());
        let (gravity, kind, what) = if space.out_of_space {
            (
                Gravity::Critical,
                "volumes_full",
                "has no space for its volumes, so writes to new places fail".into(),
            )
        } else if space.free_bytes > space.size_bytes / 8 {
            return self.shortage.set(Gravity::Info);
        } else if before == Gravity::Info && self.list().is_low() {
            (Gravity::Warning, "volumes_low", format!("has {free} MiB left for its volumes"))
        } else {
            return self.shortage.set(if space.free_bytes > space.size_bytes / 100 {
                before.min(Gravity::Warning)
            } else {
                before
            });
        };
        if self.shortage.replace(gravity) < gravity {
            let what = format!("{what}. Delete a volume or a snapshot, or grow the array");
            log(Severity::Warning, name, &format!("it {what}"));
            registry().history.borrow_mut().record(Event::new(
                name,
                kind,
                gravity,
                format!("{name} {what}"),
            ));
        }
    }

    pub fn check_open(&self) -> Result<(), Refusal> {
        let stopping = || Refusal::new(RefusalKind::Incomplete, "it is stopping.".to_owned());
        if self.is_closing.get() { Err(stopping()) } else { Ok(()) }
    }

    /// The store serves the bdevs until their users have let go.
    pub async fn close(&self) {
        self.is_closing.set(true);
        let bdevs: Vec<_> = self.bdevs.borrow().values().cloned().collect();
        bdevs.iter().for_each(Vbdev::unregister);
        until(|| !bdevs.iter().any(Vbdev::is_registered)).await;
        let turn = self.turns.take().await;
        if let Some(store) = self.current().filter(|_| !self.array.is_read_only()) {
            store.settle().await;
        }
        self.unload(&turn).await;
    }
}
