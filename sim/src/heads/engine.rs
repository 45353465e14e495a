//! One start of the array on one head, driven as the module drives it, with a host on its port.

use std::collections::BTreeMap;

use csraid_engine::{
    BLOCK_SIZE, Candidate, Control, DeviceId, Driven, Event, Guard, IoError, IoVec, Lane,
    MAX_DEVICES, MemberState, Micros, Op, Order, Port, Refusal, RequestKind, Role,
};

use super::network::{self, Message, Stage, Work};
use super::referee::{BLOCKS, Request};
use super::{Site, node};
use crate::report::{Checked, Count, count, require, trace};

/// Blocks from this one on are only read. That needs no member, so a head that is cut off can answer.
const UNWRITTEN: u64 = BLOCKS as u64 - 3;
/// The ticket of an order that brings a device.
const ADDING: u64 = 0;
/// Every node is said to be NVMe, so the engine finds out which have reservations.
pub const GUARD: Guard = Guard { locks: 0, reservations: true };

/// One thing that a head's threads do. It may be paused between any two.
#[derive(Clone, Copy)]
pub enum Action {
    Poll(usize),
    Issue(usize),
    Receive,
    Collect,
}

pub struct Engine {
    pub id: u64,
    side: usize,
    host: u64,
    port: Option<Port>,
    lanes: Vec<Lane>,
    pub control: Control,
    /// The node of each id that has been handed out, until it is released.
    devices: Vec<Option<usize>>,
    /// By tag.
    requests: BTreeMap<u64, (Request, Box<IoVec>)>,
    /// The device that an order is bringing.
    offered: Option<DeviceId>,
    pub is_abrupt: bool,
    /// The epoch that each node had when the start was planned.
    pub epochs: Vec<(usize, u64)>,
    /// A member has told it of another head's reservation.
    is_fenced: bool,
    pub failure: Option<Refusal>,
    has_stopped: bool,
}

pub fn candidate(site: &Site, node: usize, id: usize) -> Candidate {
    let (id, contents) = (DeviceId(id as u8), site.nodes[node].probe());
    Candidate { id, name: format!("n{node}"), bytes: node::BYTES, contents }
}

impl Engine {
    /// Each of `used` is the number of its node.
    pub fn new(
        site: &mut Site,
        side: usize,
        host: u64,
        mut control: Control,
        used: &[DeviceId],
    ) -> Self {
        used.iter().for_each(|&device| control.set_guard(device, GUARD));
        let (array, nodes) = (control.array().clone(), 0..site.nodes.len());
        Self {
            id: site.rng.u64(..),
            side,
            host,
            port: None,
            lanes: (0..array.lanes()).map(|lane| Lane::new(&array, lane)).collect(),
            control,
            devices: nodes
                .map(|node| used.contains(&DeviceId(node as u8)).then_some(node))
                .collect(),
            requests: BTreeMap::new(),
            offered: None,
            is_abrupt: false,
            epochs: Vec::new(),
            is_fenced: false,
            failure: None,
            has_stopped: false,
        }
    }

    pub fn is_serving(&self) -> bool {
        self.port.is_some() && self.failure.is_none() && !self.has_stopped
    }

    pub fn is_idle(&self) -> bool {
        self.requests.is_empty()
    }

    pub fn is_over(&self) -> bool {
        self.has_stopped && self.is_idle()
    }

    pub fn uses(&self, node: usize) -> bool {
        self.devices.contains(&Some(node))
    }

    pub fn actions(&self) -> Vec<Action> {
        let parts = 0..1 + self.lanes.len() + usize::from(self.port.is_some());
        let each = parts.flat_map(|part| [Action::Poll(part), Action::Issue(part)]);
        each.chain([Action::Receive, Action::Collect]).collect()
    }

    fn part(&mut self, part: usize) -> &mut dyn Driven {
        match (part.checked_sub(1), &mut self.port) {
            (None, _) => &mut self.control,
            (Some(lane), Some(port)) if lane == self.lanes.len() => port,
            (Some(lane), _) => &mut self.lanes[lane],
        }
    }

    /// Returns whether it came to anything. `now` is by the clock that polls go by.
    pub fn act(&mut self, site: &mut Site, action: Action, now: Micros) -> Checked<bool> {
        match action {
            Action::Poll(part) => Ok(self.part(part).poll(now)),
            Action::Issue(part) => self.issue(site, part),
            Action::Receive => Ok(self.receive(site)),
            Action::Collect => self.collect(site),
        }
    }

    fn send(&self, site: &mut Site, device: DeviceId, work: Work, data: Vec<u8>) -> Checked {
        let (side, host, start, found) =
            (self.side, self.host, self.id, self.devices[usize::from(device.0)]);
        let (node, stage, due, is_unfenced) = (found.unwrap_or(0), Stage::Sent, 0, false);
        let mut message =
            Message { side, host, start, device, node, work, data, stage, due, is_unfenced };
        if found.is_none() {
            message.cancel(IoError::Gone);
            site.network.messages.push(message);
            return Ok(());
        }
        let is_write = matches!(message.work, Work::Io { op: Op::Write, .. });
        require!(!(self.is_fenced && is_write), Ownership, "head{side} writes on after a conflict");
        let had_begun = site.referee.tenure(start).is_some();
        site.referee.note_sending(&message, self.is_abrupt)?;
        if !had_begun && site.referee.tenure(start).is_some() && !site.referee.is_spoiled {
            for &(node, epoch) in self.epochs.iter().filter(|it| self.uses(it.0)) {
                let now = node::epoch(&site.nodes[node].probe());
                require!(
                    now == epoch,
                    Ownership,
                    "head{side} starts from n{node}'s old superblock"
                );
            }
        }
        network::send(site, message);
        Ok(())
    }

    fn issue(&mut self, site: &mut Site, part: usize) -> Checked<bool> {
        let mut commands = Vec::new();
        self.part(part).issue(&mut |command| {
            let (token, op, vectors) = (command.token, command.op, command.vectors.to_vec());
            let [first, blocks] = [command.offset, command.len].map(|it| it / BLOCK_SIZE as u64);
            // SAFETY: the engine keeps the memory until the command completes.
            let bytes = |it: &IoVec| unsafe { std::slice::from_raw_parts(it.base, it.len) };
            let data: Vec<_> = vectors.iter().filter(|_| op == Op::Write).map(bytes).collect();
            commands.push((
                command.device,
                data.concat(),
                Work::Io { part, token, op, first, blocks, vectors },
            ));
            true
        });
        let worked = !commands.is_empty();
        commands
            .into_iter()
            .try_for_each(|(device, data, work)| self.send(site, device, work, data))?;
        Ok(worked)
    }

    fn receive(&mut self, site: &mut Site) -> bool {
        let (now, links) = (site.now, &site.network.links[self.side]);
        let has_come = |it: &mut Message| {
            let passes = it.due == 0 || (it.due <= now && links[it.node].cut_until <= now);
            it.start == self.id && it.has_ended() && passes
        };
        let messages: Vec<_> = site.network.messages.extract_if(.., has_come).collect();
        let worked = !messages.is_empty();
        for Message { work, stage, data, node, device, .. } in messages {
            match (work, stage) {
                (Work::Reservation { ticket, .. }, Stage::Answered(answer)) => {
                    self.control.reservation_ended(ticket, answer);
                }
                (Work::Io { part, token, op, vectors, .. }, Stage::Ended(result)) => {
                    let mut rest = &data[..];
                    for vector in vectors.iter().filter(|_| op == Op::Read && result.is_ok()) {
                        let piece = rest.split_off(..vector.len).expect("it read that much");
                        // SAFETY: the engine keeps the memory until it has the result.
                        unsafe {
                            vector.base.copy_from_nonoverlapping(piece.as_ptr(), piece.len())
                        };
                    }
                    self.is_fenced |=
                        result == Err(IoError::Conflict) && self.relies_on(node, device);
                    self.part(part).complete(token, result);
                }
                _ => unreachable!("each kind of work has its kind of end"),
            }
        }
        worked
    }

    fn relies_on(&self, node: usize, device: DeviceId) -> bool {
        let status = self.control.status();
        let mut members = status.base_bdevs_list.iter();
        status.owner.is_some_and(|owner| owner.local)
            && self.devices[usize::from(device.0)].is_some()
            && members.any(|it| it.name == format!("n{node}") && it.state == MemberState::Online)
    }

    fn collect(&mut self, site: &mut Site) -> Checked<bool> {
        let mut worked = false;
        while let Some((tag, result)) = self.port.as_mut().and_then(Port::next_finished) {
            let (request, _) = self.requests.remove(&tag).expect("it was submitted");
            site.referee.note_answer(self.id, &request, result)?;
            worked = true;
        }
        while let Some(event) = self.control.next_event() {
            if !matches!(event, Event::Reservation { .. }) {
                trace!("{} head{}: {event:?}", site.now, self.side);
            }
            match event {
                Event::Started => self.port = Port::new(self.control.array(), BLOCKS).ok(),
                Event::Failed(refusal) => self.failure = Some(refusal),
                Event::Stopped => self.has_stopped = true,
                Event::Answer { ticket: ADDING, result } => {
                    let refused = self.offered.take().filter(|_| result.is_err());
                    refused.iter().for_each(|device| self.devices[usize::from(device.0)] = None);
                }
                Event::Released(device) => self.devices[usize::from(device.0)] = None,
                Event::Reset(device) => self.cancel(site, device, IoError::Aborted),
                Event::Reservation { ticket, device, command } => {
                    self.send(site, device, Work::Reservation { ticket, command }, Vec::new())?;
                }
                Event::Reopening => count(Count::Reopenings),
                Event::Answer { .. } | Event::Grown { .. } | Event::Log { .. } => {}
            }
            worked = true;
        }
        Ok(worked)
    }

    fn cancel(&self, site: &mut Site, device: DeviceId, error: IoError) {
        let own = site
            .network
            .messages
            .iter_mut()
            .filter(|it| (it.start, it.device) == (self.id, device));
        own.for_each(|message| message.cancel(error));
    }

    /// The driver has given up its connection to a node.
    pub fn hot_remove(&mut self, site: &mut Site, node: usize) {
        if let Some(id) = self.devices.iter().position(|&it| it == Some(node)) {
            self.devices[id] = None;
            self.cancel(site, DeviceId(id as u8), IoError::Gone);
            self.control.removed(DeviceId(id as u8));
        }
    }

    /// Gives the array a member that it is running without, as an operator would.
    pub fn add_a_member(&mut self, site: &Site) {
        let is_out =
            |&node: &usize| !self.uses(node) && site.network.is_up(self.side, node, site.now);
        let id = self.devices.len();
        let is_free = self.offered.is_none() && id < MAX_DEVICES;
        if let Some(node) = (0..site.nodes.len()).find(is_out).filter(|_| is_free) {
            let device = candidate(site, node, id);
            self.devices.push(Some(node));
            self.offered = Some(device.id);
            self.control.set_guard(device.id, GUARD);
            self.control.order(ADDING, Order::Add { device, role: Role::Auto, force: false });
        }
    }

    /// One that may be refused.
    pub fn order(&mut self, order: Order) {
        self.control.order(ADDING + 1, order);
    }

    /// Unless a request for that block is in flight.
    pub fn submit(&mut self, site: &mut Site, block: usize, is_write: bool) {
        let tag = (block % BLOCKS) as u64;
        let has_room = !self.requests.contains_key(&tag);
        let Some(port) = self.port.as_mut().filter(|_| has_room) else { return };
        let mut request = site.referee.request(tag as usize, is_write && tag < UNWRITTEN);
        let vector = Box::new(IoVec { base: request.data.as_mut_ptr(), len: BLOCK_SIZE });
        let kind = if request.is_write { RequestKind::Write } else { RequestKind::Read };
        // Neighbours share a row, and the last few lie in other shards.
        let first_block = if tag < 18 { tag } else { (tag - 17) * 1500 };
        let blocks = (BLOCK_SIZE / self.control.array().host_block_size()) as u64;
        let (first_block, vectors) = (first_block * blocks, &raw const *vector);
        self.requests.insert(tag, (request, vector));
        let request =
            csraid_engine::Request { tag, kind, first_block, blocks, vectors, vector_count: 1 };
        // SAFETY: `requests` keeps the vector and its block until the request has finished.
        unsafe { port.submit(request) }.expect("it has room");
    }
}
