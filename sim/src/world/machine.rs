//! The running engine, and the scheduler that stands in for its threads and its devices.
//!
//! One step is one poll of one part, or the transfer or the completion of one command. Steps come
//! in any order, and some parts and drives are starved on purpose. The clock jumps only when
//! nothing can run, so only a drive that hangs can time out.

use std::sync::Arc;

use csraid_engine::{
    BLOCK_SIZE, Command, Control, DeviceId, Driven, Event, IoError, IoVec, Lane, MAX_DEVICES,
    Micros, Op, Port, Refusal, Token,
};

use super::host::Pending;
use super::{Link, World};
use crate::check::oracle::Tick;
use crate::report::{Checked, Count, count, require, trace, violation};

/// Whatever is awaited for this long, or for this many steps, never comes.
const PATIENCE: Micros = 600_000_000;
const MOST_STEPS: u32 = 5_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Starting,
    Serving,
    Stopping,
    Stopped,
}

/// A command that has been accepted and not yet completed.
#[derive(Clone, Copy)]
pub(super) struct Flight {
    pub part: usize,
    pub token: Token,
    pub device: DeviceId,
    pub drive: usize,
    pub op: Op,
    pub block: u64,
    pub blocks: u64,
    pub vectors: *const [IoVec],
    /// When it was issued, which also names it.
    pub issued: Tick,
    /// Known once it has been carried out.
    pub result: Option<Result<(), IoError>>,
}

pub(super) struct Machine {
    pub ports: Vec<Port>,
    pub lanes: Vec<Lane>,
    pub control: Control,
    pub phase: Phase,
    pub failure: Option<Refusal>,
    pub read_only: bool,
    /// Too few members were left at some time since the start, so any request may fail.
    pub troubled: bool,
    /// The drive behind each device id.
    pub wires: [Option<usize>; MAX_DEVICES],
    pub next_wire: usize,
    /// Hot-removals that the control has yet to hear of.
    pub removals: Vec<DeviceId>,
    pub flights: Vec<Flight>,
    pub requests: Vec<Pending>,
    pub answers: Vec<(u64, Result<(), Refusal>)>,
    /// Transfer memory that was in use before this start.
    pub others_memory: usize,
    /// The parts that have found nothing to do since anything last happened.
    quiet: u64,
    nap: Micros,
}

impl Machine {
    pub fn new(control: Control, read_only: bool, drives: &[usize], others_memory: usize) -> Self {
        let array: &Arc<_> = control.array();
        Self {
            ports: Vec::new(),
            lanes: (0..array.lanes()).map(|lane| Lane::new(array, lane)).collect(),
            control,
            phase: Phase::Starting,
            failure: None,
            read_only,
            troubled: false,
            wires: std::array::from_fn(|id| drives.get(id).copied()),
            next_wire: drives.len(),
            removals: Vec::new(),
            flights: Vec::new(),
            requests: Vec::new(),
            answers: Vec::new(),
            others_memory,
            quiet: 0,
            nap: 0,
        }
    }

    /// The control is part 0; then come the lanes, then the ports.
    fn parts(&self) -> usize {
        1 + self.lanes.len() + self.ports.len()
    }

    pub fn port_part(&self, port: usize) -> usize {
        1 + self.lanes.len() + port
    }

    fn part(&mut self, part: usize) -> &mut dyn Driven {
        match part.checked_sub(1) {
            None => &mut self.control,
            Some(lane) if lane < self.lanes.len() => &mut self.lanes[lane],
            Some(after) => &mut self.ports[after - self.lanes.len()],
        }
    }

    pub fn part_name(&self, part: usize) -> String {
        match part.checked_sub(1) {
            None => "control".into(),
            Some(lane) if lane < self.lanes.len() => format!("lane{lane}"),
            Some(after) => format!("port{}", after - self.lanes.len()),
        }
    }

    /// Something happened that any part may have to act on.
    pub fn stir(&mut self) {
        self.quiet = 0;
    }
}

impl World {
    pub(super) fn machine(&mut self) -> &mut Machine {
        self.machine.as_mut().expect("the array is running")
    }

    /// Steps until `done`.
    pub fn run_until(&mut self, what: &str, mut done: impl FnMut(&mut Self) -> bool) -> Checked {
        let deadline = self.scene.now + PATIENCE;
        for _ in 0..MOST_STEPS {
            if done(self) {
                return Ok(());
            }
            if !self.step()? {
                require!(self.scene.now < deadline, Stuck, "waited ten minutes for {what}");
                let machine = self.machine();
                machine.nap = (machine.nap * 2).clamp(500, 1_000_000);
                let nap = machine.nap;
                self.pass_time(nap);
            }
        }
        Err(violation!(Stuck, "the engine stays busy, and {what} never comes"))
    }

    /// Has the control seldom scheduled for a while, so that the lanes run ahead of the superblocks.
    pub fn starve_control(&mut self) {
        self.starved.0 = 0;
    }

    /// Runs for that long by the simulated clock.
    pub fn run_for(&mut self, micros: Micros) -> Checked {
        let end = self.scene.now + micros;
        self.run_until("time to pass", |world| world.scene.now >= end)
    }

    pub(super) fn pass_time(&mut self, micros: Micros) {
        self.scene.now += micros;
        self.machine().stir();
    }

    /// Does one thing. Returns false if there is nothing to do but wait.
    pub fn step(&mut self) -> Checked<bool> {
        if self.hurried {
            return self.sweep();
        }
        self.scene.now += 1;
        let machine = self.machine.as_mut().expect("the array is running");
        if self.rng.u32(..256) == 0 {
            self.starved = (self.rng.usize(..machine.parts() * 2), self.rng.usize(..12));
        }
        let (parts, flights) = (machine.parts(), machine.flights.len());
        let choices = parts + flights + machine.removals.len();
        let first = self.rng.usize(..choices);
        let merciful = self.rng.u32(..32) == 0;
        let mut chosen = None;
        for choice in (first..choices).chain(0..first) {
            let (ready, starved) = match machine.flights.get(choice.wrapping_sub(parts)) {
                Some(flight) => (
                    flight.result.is_some() || self.scene.drives[flight.drive].link != Link::Hung,
                    flight.drive == self.starved.1 || flight.part == self.starved.0,
                ),
                None if choice < parts => {
                    (machine.quiet >> choice & 1 == 0, choice == self.starved.0)
                }
                None => (true, true),
            };
            if ready {
                chosen = Some(choice);
                if merciful || !starved {
                    break;
                }
            }
        }
        match chosen {
            None => return Ok(false),
            Some(part) if part < parts => self.poll(part)?,
            Some(flight) if flight < parts + flights => self.advance(flight - parts)?,
            Some(removal) => {
                let device = machine.removals.swap_remove(removal - parts - flights);
                machine.control.removed(device);
                machine.stir();
            }
        }
        Ok(true)
    }

    /// A hurried step: every part is polled, and every command carried out, in order.
    fn sweep(&mut self) -> Checked<bool> {
        self.scene.now += 10;
        let parts = self.machine().parts();
        while let Some(device) = self.machine().removals.pop() {
            self.machine().control.removed(device);
        }
        for part in 0..parts {
            self.poll(part)?;
        }
        let mut flights = std::mem::take(&mut self.landing);
        std::mem::swap(&mut flights, &mut self.machine().flights);
        for mut flight in flights.drain(..) {
            if flight.result.is_none() && self.scene.drives[flight.drive].link == Link::Hung {
                self.machine().flights.push(flight);
                continue;
            }
            flight.result = flight.result.or_else(|| Some(self.transfer(&flight)));
            self.complete(&flight)?;
        }
        self.landing = flights;
        Ok(self.machine().quiet.count_ones() as usize != parts)
    }

    fn poll(&mut self, part: usize) -> Checked {
        let now = self.scene.now;
        let machine = self.machine();
        if machine.phase == Phase::Stopped && part <= machine.lanes.len() {
            machine.quiet |= 1 << part;
            return Ok(());
        }
        let worked = machine.part(part).poll(now);
        let offered = self.issue(part)?;
        let machine = self.machine();
        if worked || offered {
            machine.quiet = 0;
        } else {
            machine.quiet |= 1 << part;
        }
        self.collect(part, worked)
    }

    /// Takes the commands that a part offers. Returns whether it offered any.
    pub(super) fn issue(&mut self, part: usize) -> Checked<bool> {
        let machine = self.machine.as_mut().expect("the array is running");
        let mut flights = std::mem::take(&mut machine.flights);
        let (already, mut offered) = (flights.len(), false);
        let (rng, scarce) = (&mut self.rng, self.hazards.queue_full);
        machine.part(part).issue(&mut |command: &Command<'_>| {
            offered = true;
            if scarce > 0 && rng.u32(..1000) < scarce {
                count(Count::QueueFull);
                return false;
            }
            let whole = (command.offset | command.len).is_multiple_of(BLOCK_SIZE as u64);
            flights.push(Flight {
                part,
                token: command.token,
                device: command.device,
                drive: 0,
                op: command.op,
                block: if whole { command.offset / BLOCK_SIZE as u64 } else { u64::MAX },
                blocks: command.len / BLOCK_SIZE as u64,
                vectors: command.vectors,
                issued: 0,
                result: None,
            });
            true
        });
        machine.flights = flights;
        for at in already..machine.flights.len() {
            self.admit(at)?;
        }
        Ok(offered)
    }

    /// Checks a new command against the driver's contract, and sends it to its drive.
    fn admit(&mut self, at: usize) -> Checked {
        count(Count::Commands);
        let issued = self.scene.next_tick();
        let machine = self.machine.as_mut().expect("the array is running");
        let Flight { part, token, device, op, block, blocks, .. } = machine.flights[at];
        let taken = machine.flights[..at].iter().any(|f| (f.part, f.token) == (part, token));
        let valid = !taken && (token.0 as usize) < machine.part(part).tokens();
        require!(valid, Contract, "{} misuses {token:?}", machine.part_name(part));
        let changes = matches!(op, Op::Write | Op::Unmap);
        require!(!(changes && machine.read_only), Contract, "{op:?} on a read-only array");
        machine.nap = 0;
        let flight = &mut machine.flights[at];
        flight.issued = issued;
        let Some(drive) = machine.wires[usize::from(device.0)] else {
            flight.result = Some(Err(IoError::Gone));
            return Ok(());
        };
        flight.drive = drive;
        let inside = block.saturating_add(blocks) <= self.scene.drives[drive].disk.blocks;
        require!(
            inside,
            Contract,
            "{op:?} of {blocks} at {block} is unaligned or outside d{drive}"
        );
        // A crash point must hold every write that might have landed.
        if changes && self.recording.is_some() && self.scene.drives[drive].link == Link::Up {
            let flight = *flight;
            self.machine().flights[at].result = Some(self.transfer(&flight));
        }
        Ok(())
    }

    /// Carries a command out, or completes it.
    fn advance(&mut self, at: usize) -> Checked {
        let flight = self.machine().flights[at];
        if flight.result.is_none() {
            self.machine().flights[at].result = Some(self.transfer(&flight));
            if self.rng.bool() {
                return Ok(());
            }
        }
        let flight = self.machine().flights.swap_remove(at);
        self.complete(&flight)
    }

    fn complete(&mut self, flight: &Flight) -> Checked {
        let result = flight.result.expect("it has been carried out");
        if result.is_ok() && matches!(flight.op, Op::Write | Op::Unmap) {
            let now = self.scene.next_tick();
            self.scene.drives[flight.drive].disk.note_completed(flight.issued, now);
            if self.scene.config.options.power_loss_protected {
                self.mark_crash_point();
                self.scene.drives[flight.drive].disk.flush(now);
            }
        }
        let machine = self.machine();
        machine.part(flight.part).complete(flight.token, result);
        machine.stir();
        self.collect(flight.part, false)
    }

    /// Takes a part's events or finished requests.
    pub(super) fn collect(&mut self, part: usize, worked: bool) -> Checked {
        if let Some(port) = part.checked_sub(self.machine().port_part(0)) {
            while let Some((tag, result)) = self.machine().ports[port].next_finished() {
                self.finish(tag, result)?;
            }
        } else if part == 0 {
            let mut news = worked;
            while let Some(event) = self.machine().control.next_event() {
                trace!("event {event:?}");
                self.handle(event)?;
                news = true;
            }
            if news && self.watching && !self.machine().ports.is_empty() {
                self.look()?;
            }
        }
        Ok(())
    }

    fn handle(&mut self, event: Event) -> Checked {
        let lenient = self.anything_may_fail();
        let machine = self.machine.as_mut().expect("the array is running");
        require!(machine.phase != Phase::Stopped, Contract, "{event:?} after Stopped");
        machine.stir();
        match event {
            Event::Started if machine.phase == Phase::Starting => machine.phase = Phase::Serving,
            Event::Started => require!(machine.ports.is_empty(), Contract, "Started twice"),
            Event::Failed(refusal) => {
                let starting = machine.phase == Phase::Starting;
                require!(starting || lenient, Availability, "the array failed: {refusal}");
                (machine.phase, machine.failure) = (Phase::Stopping, Some(refusal));
            }
            Event::Stopped => {
                let busy = machine.flights.iter().any(|flight| flight.part <= machine.lanes.len());
                require!(!busy, Contract, "Stopped with a command outstanding");
                require!(machine.phase == Phase::Stopping, Contract, "Stopped for no reason");
                machine.phase = Phase::Stopped;
            }
            Event::Answer { ticket, result } => machine.answers.push((ticket, result)),
            Event::Released(device) => machine.wires[usize::from(device.0)] = None,
            Event::Reset(device) => {
                for flight in machine.flights.iter_mut().filter(|flight| flight.device == device) {
                    flight.result.get_or_insert(Err(IoError::Aborted));
                }
            }
            Event::Grown { blocks } => {
                require!(blocks >= self.scene.blocks, Report, "the array shrank to {blocks}");
                self.scene.blocks = blocks;
            }
            Event::Log { message, .. } => self.log.push(message),
        }
        Ok(())
    }
}
