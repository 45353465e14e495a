//! A running engine: its control, its lanes and the members that they can reach.
//!
//! An array gets a new one for each start. Tasks may hold one after it has been torn down, and ask
//! their array whether it is still the current one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::Read;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::{Duration, UNIX_EPOCH};

use csraid_engine::{
    Control, DeviceId, Driven, Environment, Event, MAX_DEVICES, Options, Order, Refusal,
    RefusalKind, ReservationCommand, ReservationError, Source, Status,
};
use spdk::activity::{self, Activity};
use spdk::clock;
use spdk::poller::Poller;
use spdk::task::{self, oneshot};
use spdk::thread::Thread;

use super::device_ids::{self, DeviceIds};
use super::durability::Durability;
use crate::vbdev::io::driver::{Driver, Part};
use crate::vbdev::io::member::Member;
use crate::vbdev::io::member_table::MemberTable;
use crate::vbdev::io::memory::Dma;
use crate::vbdev::io::reservation;
use crate::vbdev::io::volume::Backing;
use crate::vbdev::io::workers::LaneHandle;

const CONTROL_PERIOD: Duration = Duration::from_micros(500);

impl Part for Control {
    fn engine(&mut self) -> &mut impl Driven {
        self
    }

    /// It times its probes of the members, more finely than its period would allow.
    fn after_completion(control: &Rc<Driver<Self>>) {
        poll_control(control);
    }
}

fn poll_control(control: &Rc<Driver<Control>>) -> bool {
    let worked = control.poll();
    if worked {
        // Lanes learn of a new phase or order only by polling.
        activity::note(Activity::News);
    }
    control.note_if_waiting(Activity::Housekeeping);
    worked
}

/// Whether an engine is to serve, or only to recover the array for the next one. After a crash the
/// journals must be replayed by as many lanes as wrote them, whatever the cores are now.
#[derive(Clone, Default)]
pub enum Role {
    #[default]
    Serve,
    /// It is stopped as soon as it has started, and the array is opened again.
    Recover,
    /// It runs with no bdev for as long as an order takes, and whoever gave that stops it.
    Order,
    /// Recovery has been tried, and gave this engine, or none.
    Replaced(Option<Rc<Engine>>),
}

pub struct Engine {
    control: Rc<Driver<Control>>,
    /// What the control, the lanes and the ports share.
    pub shared: Arc<csraid_engine::Array>,
    table: Arc<MemberTable>,
    durability: Durability,
    role: RefCell<Role>,
    /// Why it stopped or is stopping, unless it was simply asked to.
    failure: RefCell<Option<Refusal>>,
    lanes: RefCell<Vec<LaneHandle>>,
    poller: Cell<Option<Poller>>,
    ids: RefCell<DeviceIds>,
    /// The latest member under each id. One that has left the table may still need a reset.
    resettable: RefCell<BTreeMap<DeviceId, Weak<Member>>>,
    /// The id of the volume that it imports.
    source: Cell<Option<DeviceId>>,
    last_ticket: Cell<u64>,
    /// Who waits for the answer to each order, by its ticket.
    unanswered: RefCell<BTreeMap<u64, oneshot::Sender<Result<(), Refusal>>>>,
}

/// The memory and the random seed that a new control needs.
pub fn environment() -> Result<Environment, Refusal> {
    let mut bytes = [0; 16];
    if let Err(error) = File::open("/dev/urandom").and_then(|mut file| file.read_exact(&mut bytes))
    {
        refuse!(Failed, "cannot read /dev/urandom: {error}. Make it available to this process.");
    }
    Ok(Environment { memory: Arc::new(Dma), entropy: u128::from_le_bytes(bytes) })
}

impl Engine {
    /// Starts a lane on each of `threads`. The control waits for [`Self::start_polling`].
    pub fn new(
        mut control: Control,
        members: Vec<(DeviceId, Option<Arc<Member>>)>,
        threads: &[Thread],
    ) -> Rc<Self> {
        let shared = control.array().clone();
        let table = Arc::new(MemberTable::new(threads[0]));
        let ids = DeviceIds::new(members.iter().map(|(id, _)| *id));
        let (mut resettable, durability) = (BTreeMap::new(), Durability::default());
        for (id, member) in members {
            resettable.extend(member.as_ref().map(|member| (id, Arc::downgrade(member))));
            member.iter().for_each(|member| durability.attach(&shared, id, member));
            control.set_guard(id, member.as_ref().map(|it| it.guard).unwrap_or_default());
            table.set(id, member);
        }
        let start = |(index, &thread)| LaneHandle::start(thread, &shared, index, &table);
        Rc::new(Self {
            lanes: RefCell::new(threads.iter().enumerate().map(start).collect()),
            control: Driver::new(control, &table),
            shared,
            table,
            durability,
            role: RefCell::default(),
            failure: RefCell::default(),
            poller: Cell::default(),
            ids: RefCell::new(ids),
            resettable: RefCell::new(resettable),
            source: Cell::default(),
            last_ticket: Cell::default(),
            unanswered: RefCell::default(),
        })
    }

    /// Polls the control, and passes on its events, until [`Self::stop_polling`].
    pub fn start_polling(self: &Rc<Self>, on_event: impl Fn(&Rc<Self>, Event) + 'static) {
        let engine = self.clone();
        let poll = move || {
            let wall = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
            engine.control.part().set_wall_clock(clock::now(), wall);
            let mut worked = poll_control(&engine.control);
            loop {
                let Some(event) = engine.control.part().next_event() else { return worked };
                on_event(&engine, event);
                worked = true;
            }
        };
        self.poller.set(Some(Poller::new(c"csraid_control", CONTROL_PERIOD, poll)));
    }

    pub fn stop_polling(&self) {
        self.poller.take();
    }

    /// What the array's bdev needs in order to serve from this engine.
    pub fn backing(&self) -> Backing {
        let read_only = self.status().read_only;
        Backing { array: self.shared.clone(), members: self.table.clone(), read_only }
    }

    pub fn status(&self) -> Status {
        self.control.part().status()
    }

    /// Applies those of `options` that can change while it runs.
    pub fn tune(&self, options: &Options) {
        self.control.part().tune(options);
    }

    /// Queues an order at once, whether or not the answer is awaited.
    ///
    /// The engine must be its array's live or serving one, with no `await` since that was checked.
    pub fn order(
        self: &Rc<Self>,
        order: Order,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (sender, answer) = oneshot::channel();
        let ticket = self.last_ticket.get() + 1;
        self.last_ticket.set(ticket);
        self.unanswered.borrow_mut().insert(ticket, sender);
        self.control.part().order(ticket, order);
        let engine = self.clone();
        async move { answer.await.unwrap_or_else(|_| Err(engine.why_stopped())) }
    }

    /// Passes the result of an order to whoever gave it.
    pub fn answer(&self, ticket: u64, result: Result<(), Refusal>) {
        if let Some(sender) = self.unanswered.borrow_mut().remove(&ticket) {
            _ = sender.send(result);
        }
    }

    /// Gives a member an id, and makes it reachable from every part of the engine.
    pub fn attach(&self, member: &Arc<Member>) -> Result<DeviceId, Refusal> {
        let Some(id) = self.ids.borrow_mut().allocate() else {
            refuse!(InUse, "an array holds {MAX_DEVICES} devices at most. Remove a spare first.");
        };
        self.durability.attach(&self.shared, id, member);
        self.control.part().set_guard(id, member.guard);
        self.table.set(id, Some(member.clone()));
        self.resettable.borrow_mut().insert(id, Arc::downgrade(member));
        Ok(id)
    }

    /// Gives it the volume to import, before its first poll. With no id to spare, it misses that.
    pub fn attach_source(&self, source: &Arc<Member>, bytes: u64) {
        let Some(id) = self.ids.borrow_mut().allocate() else { return };
        self.control.part().set_source(&Source { id, name: source.name.clone(), bytes });
        self.table.set(id, Some(source.clone()));
        self.resettable.borrow_mut().insert(id, Arc::downgrade(source));
        self.source.set(Some(id));
    }

    /// Lets go of its source, if that is the bdev which has been hot-removed. Reads of it then fail.
    pub fn lose_source(&self, bdev: &str) {
        let Some(id) = self.source.get() else { return };
        if let Some(source) = self.table.snapshot()[usize::from(id.0)].take_if(|it| it.name == bdev)
        {
            source.mark_gone();
            self.table.set(id, None);
        }
    }

    /// Undoes [`Self::attach`], for a device that the control has refused or released.
    pub fn detach(&self, id: DeviceId) {
        self.ids.borrow_mut().free(id);
        self.source.update(|source| source.filter(|&it| it != id));
        self.durability.detach(id);
        self.table.set(id, None);
    }

    /// Tells the control of a hot-remove. The id stays in use until the control releases it.
    pub fn hot_remove(&self, id: DeviceId) {
        self.table.set(id, None);
        self.control.part().removed(id);
    }

    /// Resets a member that has left a command unanswered for too long.
    pub fn reset_member(&self, id: DeviceId) {
        if let Some(member) = self.resettable.borrow().get(&id).and_then(Weak::upgrade) {
            member.reset(self.table.helper);
        }
    }

    /// Sends a member a reservation command, and gives the control its result.
    pub fn reserve(self: &Rc<Self>, ticket: u64, id: DeviceId, command: ReservationCommand) {
        let (engine, member) =
            (Rc::downgrade(self), self.table.snapshot()[usize::from(id.0)].clone());
        task::spawn(async move {
            let result = match member {
                Some(member) => reservation::perform(member, command).await,
                None => Err(ReservationError::Failed),
            };
            if let Some(engine) = engine.upgrade() {
                engine.control.part().reservation_ended(ticket, result);
            }
        });
    }

    /// Has the start not wait for another head.
    pub fn take_over(&self) {
        self.control.part().take_over();
    }

    pub fn role(&self) -> Role {
        self.role.borrow().clone()
    }

    pub fn set_role(&self, role: Role) {
        self.role.replace(role);
    }

    pub fn only_recovers(&self) -> bool {
        matches!(self.role(), Role::Recover)
    }

    /// Whether it is never to have a bdev.
    pub fn is_hidden(&self) -> bool {
        matches!(self.role(), Role::Recover | Role::Order)
    }

    pub fn set_failure(&self, failure: Refusal) {
        self.failure.replace(Some(failure));
    }

    pub fn failure(&self) -> Option<Refusal> {
        self.failure.borrow().clone()
    }

    /// The error for a task that was waiting on this engine when it stopped.
    pub fn why_stopped(&self) -> Refusal {
        self.failure().unwrap_or_else(|| {
            let what = match self.shared.is_reopening() {
                true => "was changing its layout just then. Try again",
                false => "was stopped meanwhile. Start it with bdev_csraid_assemble, and try again",
            };
            let message = format!("{:?} {what}.", self.shared.name());
            Refusal::new(RefusalKind::Failed, message)
        })
    }

    /// Asks for a clean stop. [`Event::Stopped`] follows.
    pub fn request_stop(&self) {
        self.control.part().stop();
    }

    /// After [`Event::Stopped`]: ends the lanes, drops the members and fails any unanswered order.
    /// Returns the final status.
    pub async fn tear_down(&self) -> Status {
        for lane in self.lanes.take() {
            lane.stop().await;
        }
        let status = self.status();
        // A task that still holds this engine must not keep the members claimed through it.
        for id in device_ids::all() {
            self.durability.detach(id);
            self.table.set(id, None);
        }
        self.control.update_links();
        self.unanswered.take();
        status
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Engine").field(&self.shared.name()).finish()
    }
}
