//! The control: what writes an array's superblocks and takes its orders.
//!
//! It has two main tasks. `lifecycle` starts the array, carries out orders one at a time, and stops it.
//! `superblock_io` writes the superblocks, so that recording a member's failure never waits for an
//! order. As in a lane, `parts` lists the owners of the state that they share.
//!
//! | file | job |
//! | --- | --- |
//! | `setup` | check a creation or an assembly, and set the array up in memory |
//! | `startup` | take it from there to serving |
//! | `orders`, `order_queue` | what operators ask; what has been asked and not yet done |
//! | `superblocks`, `wipe` | the superblock in memory; zero what a new member held before |
//! | `join`, `rebuild`, `scrub`, `grow` | take a device in; start and end each of those |
//! | `migration` | begin, record and end a reshape or an import |
//! | `upgrade`, `rename` | move it to the current format; give it another name |
//! | `reservations` | keep hosts' reservations on the members |
//! | `slow` | find slow members, with tasks of its own |
//! | `calendar` | keep the stored dates right when the wall clock is not |
//! | `status` | say how it is |

mod calendar;
mod grow;
mod join;
mod lifecycle;
mod migration;
mod order_queue;
mod orders;
mod parts;
mod random;
mod rebuild;
mod rename;
mod reservations;
mod scrub;
mod setup;
mod slow;
mod startup;
mod status;
mod superblock_io;
mod superblocks;
mod upgrade;
mod wipe;

use std::rc::Rc;
use std::sync::Arc;

use uuid::Uuid;

use self::parts::Parts;
use self::setup::Setup;
use self::slow::probes::{self, Probes};
use crate::array::{Access, Array, Phase};
use crate::buffer::Pool;
use crate::format::superblock::DiskState;
use crate::ownership::{self, Ownership};
use crate::runtime::Executor;
use crate::runtime::queue::Queue;
use crate::{
    Assembly, Candidate, Command, DeviceId, Driven, Environment, Event, Format, Guard, IoError,
    MAX_DEVICES, Micros, Options, Order, Refusal, RefusalKind, Registrants, ReservationError,
    Source, Spec, Status, Tenancy, Token,
};

/// Member commands that the control has in flight at most. The lease's have the tokens above these.
const TOKENS: usize = 512;

/// Superblocks, membership and orders. There is one for each array.
pub struct Control {
    executor: Executor,
    parts: Rc<Parts>,
    ownership: Option<Ownership>,
    failure_reported: bool,
}

impl Control {
    /// Formats `members`, in slot order. Refuses any that is not `Blank`, unless `force`.
    pub fn create(
        spec: &Spec,
        members: &[Candidate],
        force: bool,
        options: &Options,
        environment: &Environment,
    ) -> Result<Self, Refusal> {
        Self::create_as(spec, members, force, options, environment, Format::default())
    }

    /// The same, with a choice of format.
    pub fn create_as(
        spec: &Spec,
        members: &[Candidate],
        force: bool,
        options: &Options,
        environment: &Environment,
        format: Format,
    ) -> Result<Self, Refusal> {
        Self::new(setup::create(spec, members, force, options, environment, (format, None))?)
    }

    /// The same, for an array that begins with the contents of `source`, and copies them as it runs.
    pub fn create_importing(
        spec: &Spec,
        members: &[Candidate],
        force: bool,
        options: &Options,
        environment: &Environment,
        (format, source): (Format, &Source),
    ) -> Result<Self, Refusal> {
        let mut control = Self::new(setup::create(
            spec,
            members,
            force,
            options,
            environment,
            (format, Some(source)),
        )?)?;
        control.set_source(source);
        Ok(control)
    }

    /// Gives an array that has not finished its import the source, before the first poll. Its id is no
    /// member's. Returns whether it was taken; if so, it is `Released` at the end of the import.
    pub fn set_source(&mut self, source: &Source) -> bool {
        let is_importing = self
            .parts
            .superblocks
            .read(|it| it.migration.as_ref().is_some_and(|it| it.volume().is_some()));
        let members = &self.parts.array.members;
        let is_taken = is_importing
            && usize::from(source.id.0) < MAX_DEVICES
            && !members.reachable().contains(source.id);
        if is_taken {
            members.set_source(Some(source.clone()));
        }
        is_taken
    }

    /// Starts what `survey` allows, on the devices that it lists as used.
    pub fn open(
        uuid: Uuid,
        candidates: &[Candidate],
        how: &Assembly,
        options: &Options,
        environment: &Environment,
    ) -> Result<Self, Refusal> {
        Self::new(setup::open(uuid, candidates, how, options, environment, None)?)
    }

    /// The same, and an array whose lanes follow the cores gets a lane for each, as far as it has
    /// shards. That takes empty journals, so after a crash it keeps the lanes that it had.
    pub fn open_on(
        uuid: Uuid,
        candidates: &[Candidate],
        how: &Assembly,
        options: &Options,
        environment: &Environment,
        cores: u32,
    ) -> Result<Self, Refusal> {
        Self::new(setup::open(uuid, candidates, how, options, environment, Some(cores))?)
    }

    fn new(Setup { array, superblock, random, foreign }: Setup) -> Result<Self, Refusal> {
        let width = array.layout.width;
        let superblocks = Pool::new(&array.memory, 2 * width + 2)?;
        let scratch = Pool::new(&array.memory, 2)?;
        let mut executor = Executor::new(&array, Queue::new(2 * width, TOKENS).unreported());
        let parts = Rc::new(Parts::new(array, superblock, random, foreign, executor.scheduler()));
        executor.spawn(|task| lifecycle::run(task, parts.clone(), scratch));
        executor.spawn(|task| superblock_io::run(task, parts.clone(), superblocks));
        Self::spawn_monitor(&mut executor, &parts)?;
        if parts.array.border.is_some() {
            executor.spawn(|task| migration::record(task, parts.clone()));
        }
        Ok(Self { executor, parts, ownership: None, failure_reported: false })
    }

    fn spawn_monitor(executor: &mut Executor, parts: &Rc<Parts>) -> Result<(), Refusal> {
        let (array, width) = (&parts.array, parts.array.layout.width);
        let pool = Rc::new(Pool::new(&array.memory, Probes::blocks(width))?);
        pool.get(pool.len() - 1).write(|zeros| zeros.fill(0));
        let probes = Rc::new(Probes::new(width, executor.scheduler()));
        executor.spawn(|task| slow::monitor::run(task, parts.clone(), probes.clone()));
        // Writes first, since only the lower tasks may flush.
        for access in [Access::Write, Access::Read] {
            for slot in array.layout.slots().iter() {
                let (array, probes, pool) = (array.clone(), probes.clone(), pool.clone());
                executor.spawn(|task| probes::run(task, array, probes, pool, (slot, access)));
            }
        }
        Ok(())
    }

    /// Has the array held by this head alone, from its start to its stop. Call it once, before the
    /// first poll of any part. Without it, keeping other heads off the devices is up to the driver.
    pub fn hold(&mut self, tenancy: Tenancy<'_>) -> Result<(), Refusal> {
        let Parts { array, superblocks, random, tenure, .. } = &*self.parts;
        let in_sync = superblocks.read(|it| it.in_sync().count());
        let ownership = Ownership::new(array, tenancy, random.id(), in_sync)?;
        assert!(tenure.set(ownership.tenure.clone()).is_ok(), "an array is held once");
        self.ownership = Some(ownership);
        Ok(())
    }

    /// Says what else keeps other heads off `device`. Call it after [`Self::hold`], for every id
    /// that is handed out: before the first poll, or before the order that brings the device.
    pub fn set_guard(&mut self, device: DeviceId, guard: Guard) {
        self.ownership.iter().for_each(|it| it.tenure.set_guard(device, guard));
    }

    /// Has the start not wait for another head, or wait no longer.
    pub fn take_over(&mut self) {
        self.ownership.iter().for_each(|it| it.tenure.progress.update(|it| it.take_over = true));
    }

    /// Takes the result of an [`Event::Reservation`].
    pub fn reservation_ended(
        &mut self,
        ticket: u64,
        result: Result<Registrants, ReservationError>,
    ) {
        if let Some(ownership) = &self.ownership {
            ownership.tenure.exchange.answer(ticket, result);
        }
    }

    pub fn array(&self) -> &Arc<Array> {
        &self.parts.array
    }

    pub fn status(&self) -> Status {
        status::of(&self.parts)
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.array().events.take()
    }

    /// Orders are carried out one at a time, once the array has started.
    pub fn order(&mut self, ticket: u64, order: Order) {
        self.parts.orders.push(ticket, order);
        if self.array().phase() == Phase::Stopped {
            self.refuse_orders();
        }
    }

    /// Takes on those of `options` that can change while the array runs: the three `background_`
    /// ones, `scrub_interval_secs` and `on_slow_member`.
    pub fn tune(&mut self, options: &Options) {
        self.array().tune(options);
    }

    /// Says what the wall clock shows at the time `now` of the clock that polls go by. Until then
    /// they are taken to agree. Only stored dates and the scrub schedule depend on it.
    pub fn set_wall_clock(&mut self, now: Micros, wall: Micros) {
        let Parts { array, calendar, superblocks, .. } = &*self.parts;
        if calendar.set_wall_clock(now, wall) {
            superblocks.update(|superblock| calendar.date(superblock));
            // The next start will have the new clock. A start or a stop writes them anyway.
            if array.phase() == Phase::Serving {
                superblocks.request();
            }
        }
    }

    /// The device was hot-removed.
    pub fn removed(&mut self, device: DeviceId) {
        let array = self.array();
        array.members.set_joining(device, false);
        if array.phase() != Phase::Stopped {
            array.members.drop_or_fail(device, DiskState::Absent);
        }
    }

    /// Stops cleanly; `Event::Stopped` follows. Requests that arrive later fail.
    pub fn stop(&mut self) {
        self.array().space.stop_waiting();
        self.parts.orders.request_stop();
        self.ownership.iter().for_each(|it| it.tenure.progress.update(|it| it.stop = true));
    }

    fn refuse_orders(&self) {
        for ticket in self.parts.orders.take_unanswered() {
            let message = format!("{:?} is not running; assemble it first", self.array().name());
            let result = Err(Refusal::new(RefusalKind::Failed, message));
            self.array().events.emit(Event::Answer { ticket, result });
        }
    }
}

impl Driven for Control {
    fn poll(&mut self, now: Micros) -> bool {
        let array = &self.parts.array;
        if array.phase() == Phase::Stopped {
            return false;
        }
        array.events.tick(now);
        self.parts.has_lateness.set(array.lateness.has_news());
        let mut worked = self.ownership.as_mut().is_some_and(Ownership::poll);
        worked |= self.executor.poll(now);
        // Asked first, so that a failure on another thread cannot end the array unreported.
        let finished = self.executor.is_finished();
        if array.lifecycle.has_failed() && !std::mem::replace(&mut self.failure_reported, true) {
            array
                .lifecycle
                .failure()
                .into_iter()
                .for_each(|it| array.events.emit(Event::Failed(it)));
            worked = true;
        }
        // A port's read of a member that hangs ends only by a reset, which the driver makes on an
        // event from here. So the control outlasts the ports' commands.
        let lanes_stopped = finished && array.have_lanes_stopped();
        if lanes_stopped {
            array.members.close();
        }
        let is_lease_quiet = || self.ownership.as_ref().is_none_or(|it| it.executor.is_quiet());
        if lanes_stopped && array.ports.are_quiet() && is_lease_quiet() {
            self.executor.clear();
            self.ownership.iter_mut().for_each(|it| it.executor.clear());
            self.refuse_orders();
            array.lifecycle.enter(Phase::Stopped);
            array.events.emit(Event::Stopped);
            worked = true;
        }
        worked
    }

    fn issue(&mut self, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        if let Some(ownership) = &mut self.ownership {
            let above = |token: Token| Token(token.0 + TOKENS as u32);
            ownership.executor.issue(&mut |it| accept(&Command { token: above(it.token), ..*it }));
        }
        self.executor.issue(accept);
    }

    fn complete(&mut self, token: Token, result: Result<(), IoError>) {
        match token.0.checked_sub(TOKENS as u32).zip(self.ownership.as_mut()) {
            Some((own, ownership)) => ownership.complete(Token(own), result),
            None => self.executor.complete(token, result),
        }
    }

    fn tokens(&self) -> usize {
        TOKENS + ownership::TOKENS
    }
}
