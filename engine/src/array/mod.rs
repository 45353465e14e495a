//! What all threads share about one array.
//!
//! The I/O paths read atomics only. The locks are for errors, orders and status.

mod announce;
mod events;
mod gate;
mod lane_shared;
mod lateness;
mod lifecycle;
mod mailbox;
mod member_table;
mod members;
mod pacer;
mod ports;
mod reconnections;
mod space;
mod tuning;

use std::sync::Arc;

use uuid::Uuid;

pub use self::announce::Announced;
use self::announce::Announcer;
use self::events::Events;
pub use self::gate::FOR_EVER;
use self::gate::Gate;
pub use self::lane_shared::{Badness, Directives, LaneShared, Milestones, Rebuild};
use self::lateness::Lateness;
pub use self::lateness::{Access, LateCommands, PerDevice};
use self::lifecycle::Lifecycle;
pub use self::lifecycle::{ArrayFailed, OrFailed, Phase};
pub use self::mailbox::{Inbox, Job, JobKind, Mailbox, Margins};
pub use self::member_table::{Member, MemberTable, Slowness};
pub use self::members::{BlockEvent, Route};
use self::members::{DropRules, Members};
use self::pacer::Pacer;
use self::ports::Ports;
pub use self::ports::{CommandGauge, HostActivity};
pub use self::reconnections::Mark;
use self::reconnections::Reconnections;
use self::space::Space;
pub use self::tuning::Tuning;
use crate::format::entry::Checks;
use crate::format::layout::Layout;
use crate::format::superblock::{Superblock, SuperblockState};
use crate::sync::atomic::Ordering::{Acquire, Release};
use crate::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use crate::units::HostBlock;
use crate::{
    BLOCK_SIZE, DeviceId, JournalMode, MAX_DEVICES, Memory, Micros, Name, OnUnrecoverable, Options,
    Refusal, RefusalKind, Severity,
};

/// A running array, as its control, lanes and ports all see it.
pub struct Array {
    // Fixed at the start.
    uuid: Uuid,
    pub(crate) layout: Layout,
    pub(crate) checks: Checks,
    pub(crate) journal: JournalMode,
    /// As at the start. What can change since is in `tuning`.
    pub(crate) options: Options,
    pub(crate) memory: Arc<dyn Memory>,
    pub(crate) creating: bool,
    pub(crate) forced: bool,
    /// Records from a generation before this one belong to another dealing of the shards.
    pub(crate) lanes_since: u64,
    wanted_lanes: usize,
    host_block_size: usize,
    // Parts that each own their state.
    pub(crate) lifecycle: Arc<Lifecycle>,
    pub(crate) gate: Gate,
    pub(crate) members: Members,
    pub(crate) events: Arc<Events>,
    pub(crate) directives: Announced<Directives>,
    pub(crate) shared_lanes: Box<[LaneShared]>,
    pub(crate) ports: Ports,
    pub(crate) space: Space,
    pub(crate) reconnections: Reconnections,
    pub(crate) lateness: Lateness,
    pub(crate) pacer: Pacer,
    tuning: Announced<Tuning>,
    pub(crate) announcer: Announcer,
    // Values that change seldom, and that nothing waits on.
    pub(crate) name: Name,
    format_version: AtomicU32,
    generation: AtomicU64,
    rows: AtomicU64,
    read_only: AtomicBool,
}

impl Array {
    pub(crate) fn new(
        superblock: &Superblock,
        table: MemberTable,
        options: &Options,
        memory: &Arc<dyn Memory>,
        forced: bool,
        wanted_lanes: u32,
    ) -> Arc<Self> {
        let layout = superblock.layout();
        let creating = superblock.state == SuperblockState::Creating;
        let announcer = Announcer::default();
        let (lifecycle, events) = (Arc::new(Lifecycle::new(&announcer)), Arc::default());
        let rules = DropRules {
            width: layout.width,
            needed: layout.data,
            creating,
            max_checksum_errors: options.max_checksum_errors,
        };
        let Superblock { rows, scrub_id, scrub_state, .. } = *superblock;
        let directives = Directives { rows, rebuilds: Vec::new(), scrub_id, scrub_state };
        Arc::new(Self {
            uuid: superblock.array,
            name: Name::new(&superblock.name),
            checks: superblock.checks(),
            journal: superblock.journal,
            options: options.clone(),
            memory: memory.clone(),
            creating,
            forced,
            lanes_since: superblock.lanes_since,
            wanted_lanes: wanted_lanes as usize,
            host_block_size: superblock.host_block_size(),
            format_version: AtomicU32::new(superblock.version),
            members: Members::new(table, rules, &lifecycle, &events, &announcer),
            directives: Announced::new(directives, &announcer),
            shared_lanes: (0..layout.lanes).map(|_| LaneShared::new(&layout, &announcer)).collect(),
            gate: Gate::default(),
            ports: Ports::default(),
            space: Space::new(&events, &announcer),
            reconnections: Reconnections::default(),
            lateness: Lateness::default(),
            pacer: Pacer::default(),
            tuning: Announced::new(Tuning::of(options), &announcer),
            layout,
            lifecycle,
            events,
            announcer,
            generation: AtomicU64::new(0),
            rows: AtomicU64::new(rows),
            read_only: AtomicBool::new(options.read_only),
        })
    }

    pub fn uuid(&self) -> Uuid {
        self.uuid
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn lanes(&self) -> usize {
        self.shared_lanes.len()
    }

    /// The lanes that it would have had, if this start had found it clean.
    pub fn wanted_lanes(&self) -> usize {
        self.wanted_lanes
    }

    /// Whether the format on every member allows checksum logs.
    pub(crate) fn has_logs(&self) -> bool {
        self.format_version.load(Acquire) >= 2
    }

    pub(crate) fn set_format_version(&self, version: u32) {
        self.format_version.store(version, Release);
    }

    pub fn blocks(&self) -> u64 {
        self.rows() * self.layout.data as u64
    }

    /// The bytes that a [`Request`](crate::Request) counts in. All else counts in [`BLOCK_SIZE`].
    pub fn host_block_size(&self) -> usize {
        self.host_block_size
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
            .filter(|&slot| self.members.wanted_slots().contains(slot))
            .map(|slot| (slot.0.into(), layout.home(row).0 * BLOCK_SIZE as u64))
            .collect()
    }

    /// Says whether each write to `device` is durable once it has completed, as with `O_DSYNC`. If
    /// so, no flush follows its writes. It is still flushed after an unmap, at a start and at a
    /// checkpoint. By default no device is taken to be so.
    ///
    /// A driver that uses this calls it for every id that it hands out: before the first poll, or
    /// before the order that brings the device. The engine forgets it when the device is released.
    pub fn set_durable_writes(&self, device: DeviceId, durable: bool) {
        // An order that brings any other id is refused.
        if usize::from(device.0) < MAX_DEVICES {
            self.members.set_durable_writes(device, durable);
        }
    }

    /// Says that some device's link can be made again under its commands. From now on, writes are
    /// kept until they are flushed, in case they must be sent again. Call it before the first poll,
    /// or before the order that brings such a device.
    pub fn expect_reconnections(&self) {
        self.reconnections.expect();
    }

    /// A device's link has been made again, so it may have lost what was not flushed. Call it
    /// before any command can succeed on the new link, from any thread.
    pub fn note_reconnection(&self, device: DeviceId) {
        if usize::from(device.0) < MAX_DEVICES && !self.options.power_loss_protected {
            self.reconnections.note(device);
            self.announcer.announce();
        }
    }

    /// Whether a write that has just failed did so because a member has no space left.
    pub fn is_short_of_space(&self, now: Micros) -> bool {
        self.space.is_short(now) && !self.lifecycle.has_failed()
    }

    /// Whether it has failed, or has been told to stop. No request that fails then says anything
    /// about its blocks, and another start may serve it.
    pub fn is_down(&self) -> bool {
        self.lifecycle.has_failed() || self.phase() > Phase::Serving
    }

    /// Whether no other head can have started it, as of this moment.
    pub fn is_held(&self) -> bool {
        self.gate.is_open()
    }

    pub(crate) fn tuning(&self) -> Tuning {
        self.tuning.read(|tuning| *tuning)
    }

    pub(crate) fn tune(&self, options: &Options) {
        self.tuning.update(|tuning| *tuning = Tuning::of(options));
    }

    pub(crate) fn rows(&self) -> u64 {
        self.rows.load(Acquire)
    }

    pub(crate) fn set_rows(&self, rows: u64) {
        self.rows.store(rows, Release);
    }

    /// Names this start of the array, in its roots and records: it is the membership epoch that
    /// the start made durable. Until then it is the highest epoch found on any member.
    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    pub(crate) fn set_generation(&self, epoch: u64) {
        self.generation.store(epoch, Release);
    }

    pub(crate) fn phase(&self) -> Phase {
        self.lifecycle.phase()
    }

    /// Fails the array, for want of memory or of working devices.
    pub(crate) fn fail(&self, message: String) -> ArrayFailed {
        self.lifecycle.fail(Refusal::new(RefusalKind::Failed, message))
    }

    /// Fails the array, and answers no host, because another head has it or is taking it.
    pub(crate) fn lose(&self, message: String) -> ArrayFailed {
        reached!(Deposed);
        let failed = self.lifecycle.fail(Refusal::new(RefusalKind::Held, message));
        self.gate.open_until(0);
        failed
    }

    /// Another host has reserved the device. If that is a member, the array fails before any flow
    /// hears of it, since a flow would drop the member and go on.
    #[cold]
    pub(crate) fn met_conflict(&self, device: DeviceId) {
        let is_member = self.members.table().on(device).is_some();
        if is_member && !planted!(ConflictDropsMember) {
            let name = self.members.name_of(device);
            self.lose(format!(
                "another head has taken it over, and has reserved its member {name}"
            ));
        }
    }

    /// Whether the engine may write to the members at all.
    pub(crate) fn is_writable(&self) -> bool {
        !self.options.read_only
    }

    /// Whether hosts' writes are refused. Repairs go on if only `on_unrecoverable` caused that.
    pub(crate) fn refuses_writes(&self) -> bool {
        self.read_only.load(Acquire)
    }

    /// Applies `on_unrecoverable`.
    pub(crate) fn met_unrecoverable(&self) {
        if self.options.on_unrecoverable == OnUnrecoverable::ReadOnly
            && !self.read_only.swap(true, Release)
        {
            let message = "is now read-only, as on_unrecoverable asks".to_owned();
            self.events.log(Severity::Error, message);
        }
    }

    /// Whether every lane has come that far.
    pub(crate) fn all_lanes(&self, reached: impl Fn(&Milestones) -> bool) -> bool {
        self.shared_lanes.iter().all(|lane| lane.milestones.read(&reached))
    }
}
