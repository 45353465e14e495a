//! One start of an array's engine, from its control's making to its last event.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::time::Duration;

use csraid_engine::{
    self as engine, BLOCK_SIZE, Control, DeviceId, Driven, Environment, Event, MAX_DEVICES,
    MemberState, Options, Order, Refusal, RefusalKind, Severity, Status,
};
use spdk::poller::Poller;
use spdk::task::{oneshot, until};
use spdk::vbdev::{Properties, Vbdev};

use super::array::{Array, Device, Trouble};
use super::driver::{Driver, Part, Table};
use super::member::Member;
use super::memory::Dma;
use super::registry::{Turn, registry};
use super::volume::Volume;
use super::workers::LaneHandle;
use super::{assembly, log};

const CONTROL_PERIOD: Duration = Duration::from_micros(500);

impl Part for Control {
    fn engine(&mut self) -> &mut impl Driven {
        self
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Starting,
    Serving,
    Stopping,
    Stopped,
}

pub struct Run {
    control: Rc<Driver<Control>>,
    pub engine: Arc<engine::Array>,
    table: Arc<Table>,
    phase: Cell<Phase>,
    failure: RefCell<Option<Refusal>>,
    lanes: RefCell<Vec<LaneHandle>>,
    poller: Cell<Option<Poller>>,
    /// A bit for each device id that the engine has not released, and the last id given out.
    ids: Cell<(u64, u8)>,
    /// The last member under each id. One that has left may still have commands that hang.
    members: RefCell<BTreeMap<DeviceId, Weak<Member>>>,
    last_ticket: Cell<u64>,
    answers: RefCell<BTreeMap<u64, oneshot::Sender<Result<(), Refusal>>>>,
}

pub fn environment() -> Result<Environment, Refusal> {
    let mut bytes = [0; 16];
    if let Err(error) = File::open("/dev/urandom").and_then(|mut file| file.read_exact(&mut bytes))
    {
        refuse!(Failed, "cannot read /dev/urandom: {error}. Make it available to this process.");
    }
    Ok(Environment { memory: Arc::new(Dma), entropy: u128::from_le_bytes(bytes) })
}

impl Run {
    /// Starts driving `control`. `used` are the places, in the array's list, of its devices.
    pub fn launch(
        array: &Rc<Array>,
        control: Control,
        used: &[DeviceId],
        options: &Options,
        _: &Turn,
    ) -> Result<Rc<Self>, Refusal> {
        let engine = control.array().clone();
        let threads = registry().workers.assign(engine.lanes())?;
        let table = Arc::new(Table::new(threads[0]));
        let mut members = BTreeMap::new();
        for &id in used {
            let device = &mut array.devices.borrow_mut()[usize::from(id.0)];
            device.id = Some(id);
            table.set(id, device.member.clone());
            members.extend(device.member.as_ref().map(|member| (id, Arc::downgrade(member))));
        }
        let start = |(index, &thread)| LaneHandle::start(thread, &engine, index, &table);
        let run = Rc::new(Self {
            lanes: RefCell::new(threads.iter().enumerate().map(start).collect()),
            control: Driver::new(control, &table),
            engine,
            table,
            phase: Cell::new(Phase::Starting),
            failure: RefCell::default(),
            poller: Cell::default(),
            ids: Cell::new((used.iter().fold(0, |bits, id| bits | 1 << id.0), 0)),
            members: RefCell::new(members),
            last_ticket: Cell::default(),
            answers: RefCell::default(),
        });
        let polled = (run.clone(), array.clone());
        let poll = move || polled.0.poll(&polled.1);
        run.poller.set(Some(Poller::new(c"csraid_control", CONTROL_PERIOD, poll)));
        array.run.replace(Some(run.clone()));
        array.options.replace(Some(options.clone()));
        array.deleted.set(false);
        array.trouble.take();
        Ok(run)
    }

    pub fn is_serving(&self) -> bool {
        self.phase.get() == Phase::Serving
    }

    /// Returns once the bdev is registered, or the engine has stopped.
    pub async fn started(&self) -> Result<(), Refusal> {
        until(|| matches!(self.phase.get(), Phase::Serving | Phase::Stopped)).await;
        if self.is_serving() { Ok(()) } else { Err(self.why_stopped()) }
    }

    fn why_stopped(&self) -> Refusal {
        self.failure.borrow().clone().unwrap_or_else(|| {
            let message = format!(
                "{:?} was stopped meanwhile. Start it with bdev_csraid_assemble, and try again.",
                self.engine.name()
            );
            Refusal::new(RefusalKind::Failed, message)
        })
    }

    pub fn stop(&self) {
        if matches!(self.phase.get(), Phase::Starting | Phase::Serving) {
            self.phase.set(Phase::Stopping);
            self.control.part().stop();
        }
    }

    pub fn status(&self) -> Status {
        self.control.part().status()
    }

    /// Gives an order at once. The result need not be awaited.
    pub fn order(
        self: &Rc<Self>,
        order: Order,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (sender, answer) = oneshot::channel();
        if matches!(self.phase.get(), Phase::Starting | Phase::Serving) {
            let ticket = self.last_ticket.get() + 1;
            self.last_ticket.set(ticket);
            self.answers.borrow_mut().insert(ticket, sender);
            self.control.part().order(ticket, order);
        }
        let run = self.clone();
        async move { answer.await.unwrap_or_else(|_| Err(run.why_stopped())) }
    }

    /// Makes a member reachable from every part of the engine, under an id that has rested longest.
    pub fn attach(&self, member: &Arc<Member>) -> Result<DeviceId, Refusal> {
        let (taken, last) = self.ids.get();
        let mut ids = (1..=MAX_DEVICES as u8).map(|step| (last + step) % MAX_DEVICES as u8);
        let Some(id) = ids.find(|id| taken & 1 << id == 0) else {
            refuse!(InUse, "an array holds {MAX_DEVICES} devices at most. Remove a spare first.");
        };
        self.ids.set((taken | 1 << id, id));
        self.table.set(DeviceId(id), Some(member.clone()));
        self.members.borrow_mut().insert(DeviceId(id), Arc::downgrade(member));
        Ok(DeviceId(id))
    }

    /// Takes back a device that the engine has refused or released, and returns its name.
    pub fn detach(&self, array: &Array, id: DeviceId) -> Option<String> {
        let (taken, last) = self.ids.get();
        self.ids.set((taken & !(1 << id.0), last));
        self.table.set(id, None);
        let mut devices = array.devices.borrow_mut();
        let device = devices.iter_mut().find(|device| device.id == Some(id))?;
        device.id = None;
        device.member.take()?.retire();
        Some(device.name.clone())
    }

    /// The device was hot-removed. Its id stays taken until the engine releases it.
    pub fn removed(&self, id: DeviceId) {
        self.table.set(id, None);
        self.control.part().removed(id);
    }

    fn poll(self: &Rc<Self>, array: &Rc<Array>) -> bool {
        let mut worked = self.control.poll();
        loop {
            let Some(event) = self.control.part().next_event() else { return worked };
            self.apply(array, event);
            worked = true;
        }
    }

    fn apply(self: &Rc<Self>, array: &Rc<Array>, event: Event) {
        match event {
            Event::Started if self.phase.get() == Phase::Starting && !array.deleted.get() => {
                match self.serve(array) {
                    Ok(()) => {
                        self.phase.set(Phase::Serving);
                        array.schedule.failures.set(0);
                        array.awaited.take();
                    }
                    Err(refusal) => {
                        self.failure.replace(Some(refusal));
                        self.stop();
                    }
                }
            }
            Event::Started => self.stop(),
            Event::Failed(refusal) => {
                log(Severity::Error, &array.name, &refusal.message);
                self.failure.replace(Some(refusal));
                self.phase.set(Phase::Stopping);
            }
            Event::Stopped => {
                self.phase.set(Phase::Stopping);
                self.poller.take();
                registry().spawn(self.clone().dismantle(array.clone()));
            }
            Event::Answer { ticket, result } => {
                if let Some(sender) = self.answers.borrow_mut().remove(&ticket) {
                    _ = sender.send(result);
                }
            }
            Event::Released(id) => {
                if let Some(name) = self.detach(array, id) {
                    let reason = "the array has let it go".into();
                    array.update(&name, |device| {
                        device.objection = Some((MemberState::Failed, reason))
                    });
                }
            }
            Event::Reset(id) => {
                if let Some(member) = self.members.borrow().get(&id).and_then(Weak::upgrade) {
                    member.reset(self.table.helper);
                }
            }
            Event::Grown { blocks } => self.resize(array, blocks),
            Event::Log { severity, message } => log(severity, &array.name, &message),
        }
    }

    /// Puts this engine behind the array's bdev, which is registered if need be.
    fn serve(&self, array: &Array) -> Result<(), Refusal> {
        let engine = (self.engine.clone(), self.table.clone());
        if let Some(volume) = &*array.volume.borrow() {
            volume.backend().serve(Some(engine));
            self.resize(array, self.engine.blocks());
            array.has_late_members.set(true);
            return Ok(());
        }
        let properties = Properties {
            name: &array.name,
            uuid: array.uuid.into_bytes(),
            block_size: BLOCK_SIZE as u32,
            blocks: self.engine.blocks(),
            optimal_write_size: self.engine.stripe_blocks() as u32,
        };
        match Vbdev::register(&properties, Arc::new(Volume::new(array.uuid, engine))) {
            Ok(volume) => array.volume.replace(Some(volume)),
            Err(error) => refuse!(
                InUse,
                "cannot register the bdev {:?}: {error}. Delete the bdev that has its name or its \
                 UUID, then call bdev_csraid_assemble.",
                array.name
            ),
        };
        Ok(())
    }

    fn resize(&self, array: &Array, blocks: u64) {
        if let Some(Err(error)) = array.volume.borrow().as_ref().map(|volume| volume.resize(blocks))
        {
            let message = format!("cannot resize its bdev to {blocks} blocks: {error}");
            log(Severity::Error, &array.name, &message);
        }
    }

    async fn dismantle(self: Rc<Self>, array: Rc<Array>) {
        if let Some(volume) = &*array.volume.borrow() {
            volume.backend().serve(None);
        }
        for lane in self.lanes.take() {
            lane.stop().await;
        }
        array.last_status.replace(Some(self.status()));
        // Whoever still holds this run must not hold its members.
        (0..MAX_DEVICES as u8).for_each(|id| self.table.set(DeviceId(id), None));
        self.control.follow_table();
        array.devices.borrow_mut().iter_mut().for_each(|device: &mut Device| device.id = None);
        self.answers.take();
        self.phase.set(Phase::Stopped);
        array.run.take();
        if let Some(refusal) = self.failure.borrow().clone() {
            assembly::retry_later(&array, &refusal);
            array.trouble.replace(Some(Trouble::Failed(refusal)));
        }
    }
}
