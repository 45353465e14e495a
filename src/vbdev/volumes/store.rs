//! A loaded volume store: the blobstore, and each volume's name, namespace number and reservations.
//!
//! A change is [`Store::begin`], calls that change it in memory, and [`Store::commit`]. Memory has no
//! undo, so a change that fails spoils the store, which must then be loaded again.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io;

use csraid_engine::{Refusal, Reservations, Uuid};
use serde::{Deserialize, Serialize};
use spdk::blob::{self, Blobstore, Id};
use spdk::relay::{Done, Fault};

use super::extents;
use super::layout::Layout;
use super::load::{self, Site, refusal_for};
use super::pages::Pages;
use crate::vbdev::io::cluster_map::Place;
use crate::volume_list::{MAX_VOLUMES, check_name};

/// The attribute of the super blob that has the last namespace number given out.
const LAST_NSID: &str = "csraid.last_nsid";
/// The clusters that one page of a blob's table of extent pages covers, or a few fewer.
const CLUSTERS_FOR_A_TABLE_PAGE: u64 = 512 * 500;

/// What SPDK has no place for. It is in the super blob, since a snapshot's own cannot change.
#[derive(Clone, Serialize, Deserialize)]
pub struct Facts {
    pub nsid: u32,
    pub reservations: Reservations,
}

#[derive(Clone)]
pub struct Entry {
    pub blob: Id,
    pub uuid: Uuid,
    pub name: String,
    pub is_snapshot: bool,
    pub parent: Option<Id>,
    pub facts: Facts,
}

pub struct Store {
    pub blobs: Blobstore<Pages>,
    /// Of the array, that it has.
    pub bytes: Cell<u64>,
    pub entries: RefCell<BTreeMap<Uuid, Entry>>,
    /// Free clusters that the array has yet to be told to discard.
    pub to_discard: RefCell<BTreeSet<u64>>,
    /// Blobs that SPDK cannot open. It passes over them, and forgets what they read from.
    pub damaged: usize,
    super_blob: Id,
    is_spoiled: Cell<bool>,
}

/// SPDK's logical volumes keep text with its NUL.
fn with_nul(text: impl ToString) -> Vec<u8> {
    [text.to_string().as_bytes(), &[0]].concat()
}

fn facts_key(uuid: Uuid) -> String {
    format!("csraid.{uuid}")
}

impl Store {
    /// `name` is for a new store. If `is_read_only`, what loading changes stays in memory.
    pub async fn open(site: &Site, name: &str, is_read_only: bool) -> Result<Self, Refusal> {
        let (blobs, bytes) = load::load(site).await?;
        let damaged = blobs.count_damaged(blobs.pages.in_use()).await;
        let (entries, to_discard, is_spoiled) = Default::default();
        let mut this = Self {
            blobs,
            bytes: bytes.into(),
            entries,
            to_discard,
            damaged,
            super_blob: blob::NO_BLOB,
            is_spoiled,
        };
        let done = match this.read_entries(name).await {
            Ok(()) if is_read_only => Ok(()),
            outcome => this.commit(outcome).await,
        };
        if let Err(fault) = done {
            this.blobs.unload().await;
            return Err(refusal_for(fault));
        }
        if !is_read_only {
            load::mend_label(site, this.layout()).await;
            this.settle().await;
        }
        Ok(this)
    }

    async fn read_entries(&mut self, store_name: &str) -> io::Result<()> {
        self.super_blob = match self.blobs.super_blob().await {
            Some(id) => id,
            None => {
                let (name, uuid) = (with_nul(store_name), with_nul(blob::new_uuid()));
                let id = self.blobs.create(0, &[(c"name", &name), (c"uuid", &uuid)]).await?;
                self.blobs.set_super_blob(id).await.map(|()| id)?
            }
        };
        let mut unnumbered = Vec::new();
        for blob in self.blobs.ids().into_iter().filter(|&it| it != self.super_blob) {
            let Some(uuid) = self.text(blob, "uuid").and_then(|it| it.parse().ok()) else {
                continue;
            };
            let name = self.text(blob, "name").filter(|it| check_name(it).is_ok());
            let name = name.unwrap_or_else(|| Uuid::to_string(&uuid));
            let facts = self.blobs.attribute(self.super_blob, &facts_key(uuid));
            let is_valid = |it: &Facts| self.is_free(it.nsid) && it.reservations.is_valid();
            match facts.and_then(|it| serde_json::from_slice(&it).ok()).filter(is_valid) {
                Some(facts) => self.list(blob, uuid, name, facts),
                // SPDK's own module made it.
                None => unnumbered.push((blob, uuid, name)),
            }
        }
        for (blob, uuid, name) in unnumbered {
            self.number(blob, uuid, name)?;
        }
        self.blobs.sync(self.super_blob).await
    }

    fn text(&self, blob: Id, name: &str) -> Option<String> {
        let value = self.blobs.attribute(blob, name)?;
        String::from_utf8(value.split(|&byte| byte == 0).next()?.to_vec()).ok()
    }

    fn is_free(&self, nsid: u32) -> bool {
        (1..=MAX_VOLUMES).contains(&nsid)
            && self.entries.borrow().values().all(|it| it.facts.nsid != nsid)
    }

    fn list(&self, blob: Id, uuid: Uuid, name: String, facts: Facts) {
        let (is_snapshot, parent) = (self.blobs.is_read_only(blob), self.blobs.parent(blob));
        self.entries
            .borrow_mut()
            .insert(uuid, Entry { blob, uuid, name, is_snapshot, parent, facts });
    }

    /// Numbers go round, so that a host which has missed a deletion is unlikely to meet another volume
    /// under the old one's.
    fn number(&self, blob: Id, uuid: Uuid, name: String) -> io::Result<()> {
        let last =
            self.text(self.super_blob, LAST_NSID).and_then(|it| it.parse().ok()).unwrap_or(0u32);
        let mut numbers =
            (0..MAX_VOLUMES).map(|step| (last % MAX_VOLUMES + step) % MAX_VOLUMES + 1);
        let nsid = numbers.find(|&it| self.is_free(it)).ok_or(io::ErrorKind::QuotaExceeded)?;
        self.blobs.set_attribute(self.super_blob, LAST_NSID, Some(&with_nul(nsid)))?;
        self.list(blob, uuid, name, Facts { nsid, reservations: Reservations::default() });
        self.write_facts(uuid)
    }

    fn write_facts(&self, uuid: Uuid) -> io::Result<()> {
        let facts = self.entry(uuid).map(|it| serde_json::to_vec(&it.facts)).transpose()?;
        self.blobs.set_attribute(self.super_blob, &facts_key(uuid), facts.as_deref())
    }

    pub fn layout(&self) -> Layout {
        self.blobs.pages.layout
    }

    pub fn is_spoiled(&self) -> bool {
        self.is_spoiled.get()
    }

    pub fn entry(&self, uuid: Uuid) -> Option<Entry> {
        self.entries.borrow().get(&uuid).cloned()
    }

    pub fn find(&self, is_wanted: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        self.entries.borrow().values().filter(|it| is_wanted(it)).cloned().collect()
    }

    pub fn place(&self, entry: &Entry, cluster: u64) -> Place {
        let Some(at) = self.blobs.locate(entry.blob, cluster) else { return Place::Hole };
        let is_parents = || entry.parent.and_then(|it| self.blobs.locate(it, cluster)) == Some(at);
        if entry.is_snapshot || is_parents() {
            Place::Shared(at as u32)
        } else {
            Place::Own(at as u32)
        }
    }

    /// The metadata pages that must stay free, were there also a volume of so many clusters. A blob's
    /// new pages are written beside its old ones, and the blobstore hides a failure to find room.
    pub fn reserve(&self, clusters: u64) -> u64 {
        let entries = self.entries.borrow();
        let largest =
            entries.values().map(|it| self.blobs.clusters(it.blob).0).fold(clusters, u64::max);
        let facts =
            entries.values().map(|it| 200 + 80 * it.facts.reservations.registrants.len() as u64);
        2 * (largest / CLUSTERS_FOR_A_TABLE_PAGE + facts.sum::<u64>() / 2048) + 16
    }

    /// Whether one more cluster can be allocated.
    pub fn has_room(&self, reserve: u64) -> bool {
        self.blobs.space().1 > 0 && self.blobs.pages.free() > reserve
    }

    /// If it fails, nothing has changed.
    pub async fn begin(&self) -> Done {
        self.blobs.pages.settle().await
    }

    /// Follows a commit, once its hosts have been answered. If it fails, the next change tries again.
    pub async fn settle(&self) {
        _ = self.blobs.pages.settle().await;
    }

    pub fn spoil(&self) {
        self.is_spoiled.set(true);
    }

    /// `outcome` is that of the calls since [`Self::begin`].
    pub async fn commit(&self, outcome: io::Result<()>) -> Done {
        let done = match (outcome, self.blobs.pages.fault.get()) {
            (Ok(()), None) => self.blobs.pages.commit().await,
            (_, fault) => Err(fault.unwrap_or(Fault::FAILED)),
        };
        done.inspect_err(|_| self.spoil())
    }

    /// A snapshot `from` a volume, a clone `from` a snapshot, or else an empty volume of that size.
    pub async fn add(
        &self,
        uuid: Uuid,
        name: &str,
        clusters: u64,
        from: Option<&Entry>,
    ) -> io::Result<()> {
        let (name_text, uuid_text) = (with_nul(name), with_nul(uuid));
        let attributes = [(c"name", &*name_text), (c"uuid", &*uuid_text)];
        let blob = match from {
            Some(entry) => self.blobs.derive(entry.blob, &attributes).await?,
            None => self.blobs.create(clusters, &attributes).await?,
        };
        self.number(blob, uuid, name.into())?;
        self.after_change().await
    }

    pub async fn remove(&self, entry: &Entry) -> io::Result<()> {
        self.entries.borrow_mut().remove(&entry.uuid);
        self.blobs.take_unmapped();
        let inherited = self.blobs.clusters(entry.blob).0;
        self.blobs.delete(entry.blob).await?;
        for child in self.find(|it| it.parent == Some(entry.blob)) {
            let clusters = self.blobs.clusters(child.blob).0;
            let fitted = extents::fit(&self.blobs.pages, child.blob, inherited, clusters).await;
            fitted.ok_or(io::ErrorKind::InvalidData)?;
        }
        let size = self.layout().cluster_bytes;
        let freed =
            self.blobs.take_unmapped().into_iter().flat_map(|it| it.start / size..it.end / size);
        self.to_discard.borrow_mut().extend(freed);
        self.write_facts(entry.uuid)?;
        self.after_change().await
    }

    pub async fn set_reservations(&self, uuid: Uuid, reservations: Reservations) -> io::Result<()> {
        self.entries.borrow_mut().entry(uuid).and_modify(|it| it.facts.reservations = reservations);
        self.write_facts(uuid)?;
        self.blobs.sync(self.super_blob).await
    }

    async fn after_change(&self) -> io::Result<()> {
        self.entries
            .borrow_mut()
            .values_mut()
            .for_each(|it| it.parent = self.blobs.parent(it.blob));
        self.blobs.sync(self.super_blob).await
    }
}
