//! A thin volume's bdev: what happens to a host's I/O.
//!
//! A read or write within one cluster whose place is known goes straight to the array, on its own
//! thread. Any other I/O is a task, which goes cluster by cluster and asks the [`Keeper`] on the app
//! thread for what the map lacks.

use std::ffi::CStr;
use std::sync::Arc;

use csraid_engine::{BLOCK_SIZE, Uuid};
use serde_json::{Value, json};
use spdk::bdev::Descriptor;
use spdk::io::{Io, Kind};
use spdk::nvmf::Verdict;
use spdk::relay::{self, Done, Fault, Relay};
use spdk::task::{self, oneshot};
use spdk::thread::Thread;
use spdk::vbdev::Backend;

use super::cluster_map::{ClusterMap, Place};
use super::host_reservations::Ledger;
use super::volume::{Volume, finish_without_engine};
use crate::vbdev::identity::Volumes;

#[derive(Clone, Copy)]
pub struct ThinId {
    pub array: Uuid,
    pub volume: Uuid,
}

/// What I/O can be waiting for.
pub enum Need {
    /// That the map gives this cluster's place.
    Place(u64),
    /// That the cluster is the volume's own. Unless it `keeps` its contents, they become zeros.
    Own { cluster: u64, keeps: bool },
    /// That these, which have been discarded, are given back if they can be.
    Release(Vec<u64>),
}

/// Whoever has the volumes' metadata. Both are called on the app thread.
pub struct Keeper {
    pub provide: fn(ThinId, Need, oneshot::Sender<Done>),
    pub store_reservations: fn(ThinId, oneshot::Sender<Verdict>),
}

pub struct Thin {
    pub id: ThinId,
    pub name: String,
    pub is_snapshot: bool,
    /// A cluster is 2 to this power, in bytes.
    pub cluster_shift: u32,
    pub map: ClusterMap,
    pub reservations: Ledger,
    pub array: Arc<Volume>,
    pub descriptor: Arc<Descriptor>,
    pub keeper: &'static Keeper,
}

/// How I/O fails for want of a running array.
pub fn fault_while_down(array: &Volume) -> Fault {
    if array.is_for_failover() { Fault::PATH } else { Fault::FAILED }
}

impl Thin {
    /// In bytes.
    #[inline]
    fn range(&self, io: &Io) -> (u64, u64) {
        let ((first, blocks), size) = (io.range(), self.array.block_size as u64);
        (first * size, blocks * size)
    }

    /// A byte's cluster, and its offset in that.
    #[inline]
    fn split(&self, byte: u64) -> (u64, u64) {
        (byte >> self.cluster_shift, byte & ((1 << self.cluster_shift) - 1))
    }

    #[inline]
    fn enter(&self, cluster: u64) -> Option<(Place, Arc<()>)> {
        self.map.enter(cluster).filter(|_| !self.array.is_pin_broken())
    }

    /// Where on the array a read or write can go as it is.
    #[inline]
    fn shortcut(&self, io: &Io) -> Option<(u64, Arc<()>)> {
        let (start, len) = self.range(io);
        let (cluster, within) = self.split(start);
        let kind = io.kind().filter(|_| len > 0 && within + len <= 1 << self.cluster_shift)?;
        match (kind, self.enter(cluster)?) {
            (Kind::Read | Kind::Write, (Place::Own(at), ticket))
            | (Kind::Read, (Place::Shared(at), ticket)) => {
                Some(((u64::from(at) << self.cluster_shift) + within, ticket))
            }
            _ => None,
        }
    }

    async fn ask(&self, need: Need) -> Done {
        let ((sender, answer), provide, id) = (oneshot::channel(), self.keeper.provide, self.id);
        Thread::app().send(move || provide(id, need, sender));
        answer.await.unwrap_or(Err(fault_while_down(&self.array)))
    }

    async fn carry_out(&self, relay: &Relay, mut io: Io) {
        let (kind, (start, len)) = (io.kind(), self.range(&io));
        let (size, mut skip, mut emptied, mut done) =
            (1 << self.cluster_shift, 0, Vec::new(), Ok(()));
        while skip < len && done.is_ok() {
            let (cluster, within) = self.split(start + skip);
            let part = (size - within).min(len - skip);
            let Some((place, ticket)) = self.enter(cluster) else {
                done = self.ask(Need::Place(cluster)).await;
                continue;
            };
            match (kind, place) {
                (Some(Kind::Write), Place::Hole | Place::Shared(_))
                | (Some(Kind::WriteZeroes), Place::Shared(_)) => {
                    drop(ticket);
                    let keeps = kind == Some(Kind::Write) || part < size;
                    done = self.ask(Need::Own { cluster, keeps }).await;
                    continue;
                }
                (Some(Kind::Read), Place::Hole) => relay::read_zeros(&io, skip, part),
                (None, Place::Hole) => done = relay::compare_with_zeros(&io, skip, part),
                // To hide a snapshot's blocks would take space, and a discard is meant to give some.
                (_, Place::Hole) | (Some(Kind::Unmap), Place::Shared(_)) => {}
                (_, Place::Own(at) | Place::Shared(at)) => {
                    (io, done) = relay.part(io, skip, part, u64::from(at) * size + within).await;
                    emptied.extend((kind == Some(Kind::Unmap) && part == size).then_some(cluster));
                }
            }
            skip += part;
        }
        if done.is_ok() && !emptied.is_empty() {
            done = self.ask(Need::Release(emptied)).await;
        }
        // The map may have answered alone, and another head may have changed the volume since. The
        // array holds a read until it knows.
        if !self.array.is_in_charge() {
            done = relay.read(0, self.array.block_size).await.and(done);
        }
        relay::complete(io, done);
    }

    /// Every completed write is durable already.
    async fn flush(&self, io: Io) {
        let done = if self.array.is_serving() { Ok(()) } else { self.ask(Need::Place(0)).await };
        relay::complete(io, done);
    }
}

impl Backend for Thin {
    type Module = Volumes;
    type Channel = (Arc<Self>, Relay);
    const PRODUCT: &CStr = c"csraid Thin Volume";
    const COMPARES: bool = true;
    const PHYSICAL_BLOCK: u32 = BLOCK_SIZE as u32;

    /// Only to refuse them, as the array does.
    fn takes_copies(&self) -> bool {
        self.reservations.may_be_held()
    }

    fn open_channel(self: &Arc<Self>) -> Option<Self::Channel> {
        Some((self.clone(), Relay::open(&self.descriptor)?))
    }

    #[inline]
    fn submit((thin, relay): &Self::Channel, io: Io) {
        let started = match thin.shortcut(&io) {
            // SAFETY: SPDK closes a channel only once its I/O has completed.
            Some((offset, ticket)) => unsafe { relay.forward(io, offset, ticket) },
            None => Err(io),
        };
        let Err(io) = started else { return };
        let (thin, relay) = (thin.clone(), relay.clone());
        match io.kind() {
            Some(Kind::Reset) => finish_without_engine(io, Some(Kind::Reset), None),
            Some(Kind::Flush) => task::spawn(async move { thin.flush(io).await }),
            Some(Kind::Write | Kind::WriteZeroes | Kind::Unmap) if thin.is_snapshot => {
                relay::complete(io, Err(Fault::WRITE_PROTECTED));
            }
            None if io.is_copy() => relay::complete(io, Err(Fault::CONFLICT)),
            None if !io.is_compare() => relay::complete(io, Err(Fault::INVALID)),
            _ => task::spawn(async move { thin.carry_out(&relay, io).await }),
        }
    }

    fn info(&self) -> Value {
        let (base, _) = self.descriptor.name_and_size();
        json!({"name": self.name, "snapshot": self.is_snapshot, "base_bdev": base})
    }

    fn config(&self) -> Vec<Value> {
        Vec::new()
    }

    async fn destruct(&self) {}
}
