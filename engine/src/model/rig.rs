//! A whole array for the models: a real control, lane and ports, over members in memory.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::array::Array;
use crate::{
    BLOCK_SIZE, Block, Command, Control, DeviceId, Driven, Event, IoVec, Lane, Level, Op, Options,
    Port, Request, RequestError, RequestKind, fixtures,
};

/// Members that never fail. loom does not see them, so they order nothing between threads.
#[derive(Default)]
pub struct Disks(RefCell<BTreeMap<(DeviceId, u64), Box<Block>>>);

impl Disks {
    /// Polls `part` once, and carries out its commands. Returns whether anything happened.
    pub fn step(&self, part: &mut dyn Driven) -> bool {
        let (worked, mut tokens) = (part.poll(1), Vec::new());
        part.issue(&mut |command| {
            self.transfer(command);
            tokens.push(command.token);
            true
        });
        tokens.iter().for_each(|&token| part.complete(token, Ok(())));
        worked || !tokens.is_empty()
    }

    /// Steps `parts` until none has anything to do.
    pub fn settle(&self, parts: &mut [&mut dyn Driven]) {
        while parts.iter_mut().map(|part| self.step(*part)).filter(|&worked| worked).count() > 0 {}
    }

    fn transfer(&self, command: &Command<'_>) {
        let mut disks = self.0.borrow_mut();
        let starts = command.vectors.iter().flat_map(|vector| {
            (0..vector.len).step_by(BLOCK_SIZE).map(|offset| vector.base.wrapping_add(offset))
        });
        for (offset, start) in (command.offset..).step_by(BLOCK_SIZE).zip(starts) {
            let stored =
                disks.entry((command.device, offset)).or_insert_with(|| [0; BLOCK_SIZE].into());
            // SAFETY: a command's memory is live and left alone until it completes, and every
            // vector here is of whole blocks.
            let memory = unsafe { &mut *start.cast::<Block>() };
            if command.op == Op::Read { *memory = **stored } else { **stored = *memory }
        }
    }
}

/// A port, and the memory of its requests. Each is of one block, and is tagged with its number.
pub struct Host {
    pub port: Port,
    /// By tag.
    vectors: Vec<*mut IoVec>,
    results: BTreeMap<u64, Result<(), RequestError>>,
}

impl Host {
    pub fn new(array: &Arc<Array>, depth: usize) -> Self {
        let port = Port::new(array, depth).unwrap();
        Self { port, vectors: Vec::new(), results: BTreeMap::new() }
    }

    /// Submits a request whose memory is filled with `byte`, and returns its tag.
    pub fn submit(&mut self, kind: RequestKind, first_block: u64, byte: u8) -> u64 {
        let base = Box::into_raw(Box::new([byte; BLOCK_SIZE])).cast();
        let vectors = Box::into_raw(Box::new(IoVec { base, len: BLOCK_SIZE }));
        let tag = self.vectors.len() as u64;
        self.vectors.push(vectors);
        let request = Request { tag, kind, first_block, blocks: 1, vectors, vector_count: 1 };
        // SAFETY: the vector and its block stay until the host is dropped.
        unsafe { self.port.submit(request) }.unwrap();
        tag
    }

    /// A request's result, if it has finished. None may finish twice.
    pub fn result(&mut self, tag: u64) -> Option<Result<(), RequestError>> {
        while let Some((tag, result)) = self.port.next_finished() {
            assert_eq!(self.results.insert(tag, result), None, "request {tag} finished twice");
        }
        self.results.get(&tag).copied()
    }

    /// The byte that fills the block of a read, which must have succeeded.
    pub fn byte_read(&mut self, tag: u64) -> u8 {
        assert_eq!(self.result(tag), Some(Ok(())));
        // SAFETY: `submit` made both, and the engine has finished with them.
        let block = unsafe { *(*self.vectors[tag as usize]).base.cast::<Block>() };
        assert!(block == [block[0]; BLOCK_SIZE], "a block of mixed bytes");
        block[0]
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        for &vector in &self.vectors {
            // SAFETY: `submit` made both boxes, and nothing is driven once a test drops its hosts.
            drop(unsafe { Box::from_raw(Box::from_raw(vector).base.cast::<Block>()) });
        }
    }
}

pub struct Rig {
    pub array: Arc<Array>,
    pub disks: Disks,
    pub control: Control,
    pub lane: Lane,
}

impl Rig {
    /// Creates an array of `fixtures`, and drives it until it serves.
    pub fn start(level: Level, members: u8) -> Self {
        // Each run makes the cache afresh, and loom's atomics are slow to make.
        let options = Options { checksum_cache_blocks: 2, ..Options::default() };
        let control = fixtures::control_with(level, members, &options);
        let array = control.array().clone();
        let mut rig = Self { lane: Lane::new(&array, 0), array, disks: Disks::default(), control };
        rig.disks.settle(&mut [&mut rig.control, &mut rig.lane]);
        assert_eq!(rig.events(), [Event::Started]);
        rig
    }

    /// Drives everything from this one thread, until nothing is left to do.
    pub fn settle(&mut self, host: &mut Host) {
        self.disks.settle(&mut [&mut host.port, &mut self.lane, &mut self.control]);
    }

    pub fn write(&mut self, host: &mut Host, block: u64, byte: u8) {
        let tag = host.submit(RequestKind::Write, block, byte);
        self.settle(host);
        assert_eq!(host.result(tag), Some(Ok(())));
    }

    /// The events since the last call, without log lines.
    pub fn events(&mut self) -> Vec<Event> {
        let events = std::iter::from_fn(|| self.control.next_event());
        events.filter(|event| !matches!(event, Event::Log { .. })).collect()
    }
}
