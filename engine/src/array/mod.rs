//! What all threads share about one array.
//!
//! The hot paths read atomics only. The mutexes are for errors, orders and status.

mod members;
mod notices;
mod post;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use uuid::Uuid;

pub use self::members::{Member, Mishap, Roster};
pub use self::notices::Notices;
pub use self::post::{Build, Inbox, Job, JobKind, LanePost, Orders};
use crate::format::layout::Layout;
use crate::format::superblock::{Life, Superblock};
use crate::runtime::Halt;
use crate::units::{Devices, HostBlock, Slot, Slots};
use crate::{
    BLOCK_SIZE, DeviceId, JournalMode, MAX_MEMBERS, Memory, Micros, OnUnrecoverable, Options,
    Refusal, RefusalKind, Severity,
};

/// The life of an array in memory. It only moves forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// Lanes read their roots, indexes and journals. Nothing is written.
    Scanning,
    /// The membership is durable, and lanes finish what a crash interrupted.
    Recovering,
    Serving,
    /// Lanes finish their requests and checkpoint.
    Stopping,
    /// No lane answers any more.
    Stopped,
}

/// The devices that fill a slot.
#[derive(Clone, Copy, Debug, Default)]
pub struct Route {
    /// Up to date: read and written.
    pub source: Option<DeviceId>,
    /// Being built: written only.
    pub target: Option<DeviceId>,
}

/// Keeps a value that one core writes often away from those that all cores read.
#[derive(Default)]
#[repr(align(128))]
pub struct Apart<T>(pub T);

/// The commands that one port has in flight.
pub type PortGauge = Apart<AtomicUsize>;

/// A running array, as its control, lanes and ports all see it.
pub struct Array {
    uuid: Uuid,
    name: String,
    pub(crate) layout: Layout,
    pub(crate) journal: JournalMode,
    pub(crate) options: Options,
    pub(crate) memory: Arc<dyn Memory>,
    pub(crate) creating: bool,
    pub(crate) forced: bool,
    pub(crate) posts: Box<[LanePost]>,
    /// The epoch that this start made durable.
    pub(crate) generation: AtomicU64,
    rows: AtomicU64,
    phase: AtomicU8,
    failed: AtomicBool,
    read_only: AtomicBool,
    /// Rises whenever something that a task may be waiting for changes.
    version: AtomicU64,
    /// Each slot's source and target, as device id plus one in the low and high byte.
    routes: [AtomicU16; MAX_MEMBERS],
    sources: AtomicU32,
    wanted_slots: AtomicU32,
    reachable: AtomicU64,
    /// Changes of membership made, and how many of those are durable.
    changes: AtomicU64,
    recorded: AtomicU64,
    host_seen: Apart<AtomicU64>,
    roster: Mutex<Roster>,
    orders: Mutex<Orders>,
    notices: Mutex<Notices>,
    ports: Mutex<Vec<Weak<PortGauge>>>,
}

/// A panic aborts the process, so only a test can see a poisoned lock.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Array {
    pub(crate) fn new(
        superblock: &Superblock,
        roster: Roster,
        options: &Options,
        memory: &Arc<dyn Memory>,
        forced: bool,
    ) -> Arc<Self> {
        let layout = Layout::new(superblock.geometry);
        let array = Self {
            uuid: superblock.array,
            name: superblock.name.clone(),
            journal: superblock.journal,
            options: options.clone(),
            memory: memory.clone(),
            creating: superblock.life == Life::Creating,
            forced,
            posts: (0..layout.lanes).map(|_| LanePost::new(&layout)).collect(),
            layout,
            generation: AtomicU64::new(0),
            rows: superblock.rows.into(),
            phase: AtomicU8::new(Phase::Scanning as u8),
            failed: false.into(),
            read_only: options.read_only.into(),
            version: AtomicU64::new(0),
            routes: Default::default(),
            sources: AtomicU32::new(0),
            wanted_slots: AtomicU32::new(0),
            reachable: AtomicU64::new(0),
            changes: AtomicU64::new(0),
            recorded: AtomicU64::new(0),
            host_seen: Apart::default(),
            roster: Mutex::new(roster),
            orders: Mutex::new(Orders::new(superblock)),
            notices: Mutex::default(),
            ports: Mutex::default(),
        };
        array.publish(&array.roster());
        Arc::new(array)
    }

    pub fn uuid(&self) -> Uuid {
        self.uuid
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn lanes(&self) -> usize {
        self.posts.len()
    }

    pub fn blocks(&self) -> u64 {
        self.rows() * self.layout.data as u64
    }

    /// Data blocks in a full stripe.
    pub fn stripe_blocks(&self) -> u64 {
        self.layout.stripe_blocks()
    }

    /// The slot and byte offset of a host block, then those of its row's parity or copies.
    pub fn locate(&self, block: u64) -> Vec<(u32, u64)> {
        if block >= self.blocks() {
            return Vec::new();
        }
        let layout = &self.layout;
        let (row, column) = layout.place(HostBlock(block));
        let columns = std::iter::once(column).chain(layout.data..layout.width);
        columns
            .map(|column| layout.rotation(row).slot(column))
            .filter(|slot| self.wanted_slots.load(Acquire) & slot.bit() != 0)
            .map(|slot| (slot.0.into(), layout.home(row).0 * BLOCK_SIZE as u64))
            .collect()
    }

    pub(crate) fn rows(&self) -> u64 {
        self.rows.load(Acquire)
    }

    pub(crate) fn set_rows(&self, rows: u64) {
        self.rows.store(rows, Release);
    }

    pub(crate) fn phase(&self) -> Phase {
        use Phase::*;
        [Scanning, Recovering, Serving, Stopping, Stopped][usize::from(self.phase.load(Acquire))]
    }

    pub(crate) fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, Release);
        self.announce();
    }

    pub(crate) fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// Has every task, on every thread, test its condition again.
    pub(crate) fn announce(&self) {
        self.version.fetch_add(1, Release);
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.failed.load(Acquire)
    }

    /// Stops all I/O, as a crash would. The first cause is the one reported.
    pub(crate) fn fail(&self, cause: Refusal) -> Halt {
        self.notices().failure.get_or_insert(cause);
        self.failed.store(true, Release);
        self.announce();
        Halt
    }

    pub(crate) fn fail_with(&self, message: String) -> Halt {
        self.fail(Refusal::new(RefusalKind::Failed, message))
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.read_only.load(Acquire)
    }

    /// Applies `on_unrecoverable`.
    pub(crate) fn met_unrecoverable(&self) {
        if self.options.on_unrecoverable == OnUnrecoverable::ReadOnly
            && !self.read_only.swap(true, Release)
        {
            self.tell(Severity::Error, "is now read-only, as on_unrecoverable asks".to_owned());
        }
    }

    pub(crate) fn route(&self, slot: Slot) -> Route {
        let [source, target] = self.routes[slot.index()].load(Acquire).to_le_bytes();
        Route {
            source: source.checked_sub(1).map(DeviceId),
            target: target.checked_sub(1).map(DeviceId),
        }
    }

    /// The slots that can be read.
    pub(crate) fn sources(&self) -> Slots {
        self.sources.load(Acquire)
    }

    /// Every device that takes writes.
    pub(crate) fn writable(&self) -> Devices {
        let routes = (0..self.layout.width).map(|slot| self.route(Slot(slot as u8)));
        routes.flat_map(|route| [route.source, route.target]).flatten().fold(0, |s, d| s | d.bit())
    }

    pub(crate) fn is_degraded(&self) -> bool {
        self.wanted_slots.load(Acquire) & !self.sources() != 0
    }

    /// The devices that commands may go to.
    pub(crate) fn reachable(&self) -> Devices {
        if self.has_failed() { 0 } else { self.reachable.load(Acquire) }
    }

    pub(crate) fn is_reachable(&self, device: DeviceId) -> bool {
        self.reachable() & device.bit() != 0
    }

    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(Acquire)
    }

    pub(crate) fn recorded(&self) -> u64 {
        self.recorded.load(Acquire)
    }

    pub(crate) fn set_recorded(&self, changes: u64) {
        self.recorded.store(changes, Release);
        self.announce();
    }

    /// Notes that a host is doing I/O. It writes once a millisecond at most, so that the cores
    /// do not fight over the line.
    pub(crate) fn note_host(&self, now: Micros) {
        if now.saturating_sub(self.host_seen()) > 1000 {
            self.host_seen.0.store(now, Relaxed);
        }
    }

    pub(crate) fn host_seen(&self) -> Micros {
        self.host_seen.0.load(Relaxed)
    }

    pub(crate) fn new_port_gauge(&self) -> Arc<PortGauge> {
        let (gauge, mut ports) = (Arc::default(), lock(&self.ports));
        ports.retain(|port| port.strong_count() > 0);
        ports.push(Arc::downgrade(&gauge));
        gauge
    }

    /// Whether no port has a command in flight.
    pub(crate) fn ports_are_quiet(&self) -> bool {
        lock(&self.ports).iter().filter_map(Weak::upgrade).all(|port| port.0.load(Relaxed) == 0)
    }

    pub(crate) fn orders(&self) -> MutexGuard<'_, Orders> {
        lock(&self.orders)
    }
}
