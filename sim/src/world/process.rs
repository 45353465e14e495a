//! A running engine, from its start to its stop or crash.
//!
//! Its control, lanes and ports are its *parts*, and are numbered in that order.

use std::sync::Arc;

use csraid_engine::{
    Control, DeviceId, Driven, IoError, IoVec, Lane, Micros, Op, Port, Refusal, Token,
};

use super::devices::DeviceMap;
use crate::check::oracle::Tick;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Starting,
    Serving,
    Stopping,
    Stopped,
}

/// A member command that has been accepted and not yet completed.
#[derive(Clone, Copy)]
pub(super) struct MemberIo {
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
    /// It cannot succeed before this time.
    pub due: Micros,
    /// Known once it has been carried out.
    pub result: Option<Result<(), IoError>>,
}

pub(super) struct Process {
    pub ports: Vec<Port>,
    pub lanes: Vec<Lane>,
    pub control: Control,
    pub phase: Phase,
    pub failure: Option<Refusal>,
    pub read_only: bool,
    /// It is stopping only to be opened again.
    pub reopens: bool,
    /// Too few members were left at some time since the start, so any request may fail.
    pub had_outage: bool,
    pub devices: DeviceMap,
    pub commands: Vec<MemberIo>,

    pub answers: Vec<(u64, Result<(), Refusal>)>,
    /// Transfer memory that was in use before this start.
    pub memory_before: usize,
}

impl Process {
    pub fn new(control: Control, read_only: bool, drives: &[usize], memory_before: usize) -> Self {
        let array: &Arc<_> = control.array();
        Self {
            ports: Vec::new(),
            lanes: (0..array.lanes()).map(|lane| Lane::new(array, lane)).collect(),
            control,
            phase: Phase::Starting,
            failure: None,
            read_only,
            reopens: false,
            had_outage: false,
            devices: DeviceMap::new(drives),
            commands: Vec::new(),

            answers: Vec::new(),
            memory_before,
        }
    }

    pub fn parts(&self) -> usize {
        1 + self.lanes.len() + self.ports.len()
    }

    pub fn port_part(&self, port: usize) -> usize {
        1 + self.lanes.len() + port
    }

    pub fn part(&mut self, part: usize) -> &mut dyn Driven {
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
}
