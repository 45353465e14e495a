//! What all threads share about one array.
//!
//! The I/O paths read atomics only. The locks are for errors, orders and status.

mod announce;
mod border;
mod detour;
mod events;
mod gate;
mod lane_shared;
mod lateness;
mod lifecycle;
mod mailbox;
mod member_table;
mod member_view;
mod members;
mod pacer;
mod ports;
mod reconnections;
mod space;
#[cfg(test)]
mod tests;
mod tuning;

use std::ops::Range;
use std::sync::Arc;

use uuid::Uuid;

pub use self::announce::Announced;
use self::announce::Announcer;
use self::border::Border;
pub use self::border::{Crossing, Pass};
pub use self::detour::{Detour, Way};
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
use self::member_view::MemberView;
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
use crate::format::migration::space::Space as ChunkSpace;
use crate::format::migration::{Former, Migration};
use crate::format::superblock::{Superblock, SuperblockState};
use crate::sync::atomic::Ordering::{Acquire, Release};
use crate::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use crate::units::HostBlock;
use crate::{
    BLOCK_SIZE, DeviceId, JournalMode, MAX_DEVICES, Memory, Micros, Name, OnUnrecoverable, Op,
    Options, Refusal, RefusalKind, Severity,
};

/// What seals the roots of a reshape's former layout, so that none passes for one of the new.
pub(crate) fn former_checks(own: &Checks) -> Checks {
    Checks { array: Uuid::from_u128(!own.array.as_u128()), ..*own }
}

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
    /// In a reshape, this is the new layout, and that is the one that it leaves.
    pub(crate) former: Option<Arc<Array>>,
    // Parts that each own their state. Those in an `Arc` are the same for both layouts.
    /// If it was started with a reshape or an import under way.
    pub(crate) border: Option<Border>,
    /// If this is a former layout.
    pub(crate) detour: Option<Detour>,
    pub(crate) lifecycle: Arc<Lifecycle>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) members: MemberView,
    pub(crate) events: Arc<Events>,
    pub(crate) directives: Announced<Directives>,
    pub(crate) shared_lanes: Box<[LaneShared]>,
    pub(crate) ports: Arc<Ports>,
    pub(crate) space: Arc<Space>,
    pub(crate) reconnections: Arc<Reconnections>,
    pub(crate) lateness: Arc<Lateness>,
    pub(crate) pacer: Arc<Pacer>,
    tuning: Announced<Tuning>,
    pub(crate) announcer: Announcer,
    // Values that change seldom, and that nothing waits on.
    pub(crate) name: Name,
    format_version: AtomicU32,
    generation: Arc<AtomicU64>,
    rows: AtomicU64,
    read_only: Arc<AtomicBool>,
    is_reopening: AtomicBool,
}

impl Array {
    pub(crate) fn new(
        superblock: &Superblock,
        mut table: MemberTable,
        options: &Options,
        memory: &Arc<dyn Memory>,
        forced: bool,
        wanted_lanes: u32,
    ) -> Arc<Self> {
        let layout = superblock.layout();
        let creating = superblock.state == SuperblockState::Creating;
        let announcer = Announcer::default();
        let (lifecycle, events) = (Arc::new(Lifecycle::new(&announcer)), Arc::default());
        lifecycle.set_mover_running(superblock.migration.is_some());
        let rules = DropRules {
            width: layout.width,
            needed: layout.data,
            creating,
            max_checksum_errors: options.max_checksum_errors,
        };
        let mut options = options.clone();
        if superblock.former().is_some() {
            table.also_needed = superblock.needs().collect();
            options.checksum_cache_blocks /= 2;
        }
        let members = Arc::new(Members::new(table, rules, &lifecycle, &events, &announcer));
        let Superblock { rows, scrub_id, scrub_state, .. } = *superblock;
        let directives = Directives { rows, rebuilds: Vec::new(), scrub_id, scrub_state };
        let migration = superblock.migration.as_deref();
        let mut array = Self {
            uuid: superblock.array,
            name: Name::new(&superblock.name),
            checks: superblock.checks(),
            journal: superblock.journal,
            memory: memory.clone(),
            creating,
            forced,
            lanes_since: superblock.lanes_since,
            wanted_lanes: wanted_lanes as usize,
            host_block_size: superblock.host_block_size(),
            format_version: AtomicU32::new(superblock.version),
            former: None,
            border: migration.map(|it| Border::new(it, it.course(&layout), &announcer)),
            detour: None,
            members: MemberView::new(&members, &layout, superblock),
            directives: Announced::new(directives, &announcer),
            shared_lanes: LaneShared::for_each_lane(&layout, &announcer),
            gate: Arc::default(),
            ports: Arc::default(),
            space: Arc::new(Space::new(&events, &announcer)),
            reconnections: Arc::default(),
            lateness: Arc::default(),
            pacer: Arc::default(),
            tuning: Announced::new(Tuning::of(&options), &announcer),
            layout,
            lifecycle,
            events,
            announcer,
            generation: Arc::default(),
            rows: AtomicU64::new(rows),
            read_only: Arc::new(AtomicBool::new(options.read_only)),
            is_reopening: AtomicBool::new(false),
            options,
        };
        array.former =
            migration.and_then(|it| Some(Arc::new(array.as_it_was(it, it.former()?, superblock))));
        Arc::new(array)
    }

    /// The former layout of a reshape, as an array of its own that shares all but the layout.
    fn as_it_was(&self, migration: &Migration, former: &Former, superblock: &Superblock) -> Self {
        let (space, announcer) =
            (ChunkSpace::new(migration, former, superblock.geometry), &self.announcer);
        let layout = space.old.clone();
        let rows = migration.blocks / layout.data as u64;
        let directives = Directives { rows, ..self.directives.read(Directives::clone) };
        Self {
            name: Name::new(&self.name),
            options: self.options.clone(),
            memory: self.memory.clone(),
            format_version: AtomicU32::new(superblock.version),
            former: None,
            border: None,
            checks: Checks { checksum: former.geometry.checksum, ..self.checks },
            detour: Some(Detour::new(space, migration.position.clone(), announcer)),
            members: self.members.for_layout(&layout, former.slots()),
            directives: Announced::new(directives, announcer),
            shared_lanes: LaneShared::for_each_lane(&layout, announcer),
            gate: self.gate.clone(),
            ports: self.ports.clone(),
            space: self.space.clone(),
            reconnections: self.reconnections.clone(),
            lateness: self.lateness.clone(),
            pacer: self.pacer.clone(),
            tuning: Announced::new(self.tuning(), announcer),
            layout,
            lifecycle: self.lifecycle.clone(),
            events: self.events.clone(),
            announcer: announcer.clone(),
            generation: self.generation.clone(),
            rows: AtomicU64::new(rows),
            read_only: self.read_only.clone(),
            is_reopening: AtomicBool::new(false),
            ..*self
        }
    }

    pub fn uuid(&self) -> Uuid {
        self.uuid
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// How many a driver makes. A reshape has some for each layout, and it or an import one more.
    pub fn lanes(&self) -> usize {
        self.every_lane().count() + usize::from(self.border.is_some())
    }

    /// The lanes that it would have had, if this start had found it clean.
    pub fn wanted_lanes(&self) -> usize {
        self.lanes() - self.shared_lanes.len() + self.wanted_lanes
    }

    /// Itself, and the layout that a reshape is leaving.
    pub(crate) fn layouts(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(self.former.as_deref())
    }

    /// Those of both layouts.
    pub(crate) fn every_lane(&self) -> impl Iterator<Item = &LaneShared> {
        self.layouts().flat_map(|it| &it.shared_lanes)
    }

    /// For what exists only in a migration.
    pub(crate) fn border(&self) -> &Border {
        self.border.as_ref().expect("the array is migrating")
    }

    /// The mailbox of the lane with this number, or else the mover's.
    pub(crate) fn mailbox(&self, lane: usize) -> &Mailbox {
        self.shared_lanes.get(lane).map_or_else(|| &self.border().mailbox, |it| &it.mailbox)
    }

    /// Whether it is either layout of a reshape. Logs lie all over the members, so those have none.
    pub(crate) fn is_in_reshape(&self) -> bool {
        self.former.is_some() || self.detour.is_some()
    }

    /// In a reshape, the bands that hold hosts' blocks in this layout.
    pub(crate) fn live_bands(&self) -> Option<Range<u64>> {
        if let Some(detour) = &self.detour {
            return Some(detour.live_bands());
        }
        let border = self.former.as_ref().map(|_| self.border())?;
        let moved = border.course.blocks(0..border.exchange.read(|it| it.recorded.moved));
        Some(self.layout.bands_touched(moved))
    }

    /// What its roots are sealed with.
    pub(crate) fn root_checks(&self) -> Checks {
        if self.detour.is_some() { former_checks(&self.checks) } else { self.checks }
    }

    /// Whether the format on every member allows checksum logs.
    pub(crate) fn has_logs(&self) -> bool {
        self.format_version.load(Acquire) >= 2
    }

    pub(crate) fn set_format_version(&self, version: u32) {
        self.format_version.store(version, Release);
    }

    pub fn blocks(&self) -> u64 {
        let own = self.former.as_deref().unwrap_or(self);
        own.rows() * own.layout.data as u64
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
        if let Some(former) = &self.former
            && self.border().unmoved().contains(&block)
        {
            return former.locate(block);
        }
        let layout = &self.layout;
        let (row, column) = layout.place(HostBlock(block));
        let home = match self.detour.as_ref().map(|it| it.way(Op::Read, layout.home(row), 1, true))
        {
            Some(Way::To(staged)) => staged,
            _ => layout.home(row),
        };
        let columns = std::iter::once(column).chain(layout.data..layout.width);
        columns
            .map(|column| layout.rotation(row).slot(column))
            .filter(|&slot| self.members.wanted_slots().contains(slot))
            .map(|slot| (slot.0.into(), home.0 * BLOCK_SIZE as u64))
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

    /// Whether it has stopped serving only to be opened again: see [`Event::Reopening`](crate::Event).
    pub fn is_reopening(&self) -> bool {
        self.is_reopening.load(Acquire) && !self.lifecycle.has_failed()
    }

    pub(crate) fn set_reopening(&self) {
        self.is_reopening.store(true, Release);
    }

    /// Whether no other head can have started it, as of this moment.
    pub fn is_held(&self) -> bool {
        self.gate.is_open()
    }

    pub(crate) fn tuning(&self) -> Tuning {
        self.tuning.read(|tuning| *tuning)
    }

    pub(crate) fn tune(&self, options: &Options) {
        self.layouts().for_each(|it| it.tuning.update(|tuning| *tuning = Tuning::of(options)));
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
        self.every_lane().all(|lane| lane.milestones.read(&reached))
    }

    /// Whether every lane has stopped, the mover too.
    pub(crate) fn have_lanes_stopped(&self) -> bool {
        self.all_lanes(|lane| lane.stopped) && self.lifecycle.has_mover_stopped()
    }
}
