//! A host that sends requests through a port, and judges every read.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{ptr, slice, thread};

use csraid_engine::{Array, BLOCK_SIZE, IoVec, Port, Request, RequestError, RequestKind};
use fastrand::Rng;

use super::driver::Driver;

/// The blocks that hosts use: few enough that they meet, and many more than the cache covers.
pub const BLOCKS: u64 = 192;
const DEPTH: usize = 12;
const LONGEST: u64 = 10;

/// The contents of a block. The stamp 0 stands for zeros.
fn contents(block: u64, stamp: u64) -> Vec<u8> {
    if stamp == 0 {
        return vec![0; BLOCK_SIZE];
    }
    // Of an odd length, so that a shift within the block shows.
    let unit = [&block.to_le_bytes()[..5], &stamp.to_le_bytes()].concat();
    let mut bytes = unit.repeat(BLOCK_SIZE.div_ceil(unit.len()));
    bytes.truncate(BLOCK_SIZE);
    bytes
}

/// Every write that was sent to one block. Only one is in flight at a time.
#[derive(Clone)]
struct History {
    stamps: Vec<u64>,
    /// The last of them that succeeded.
    completed: usize,
    writing: bool,
}

/// What each block may hold. All hosts share it.
pub struct Expected(Mutex<Vec<History>>);

impl Expected {
    pub fn new() -> Self {
        let unwritten = History { stamps: vec![0], completed: 0, writing: false };
        Self(Mutex::new(vec![unwritten; BLOCKS as usize]))
    }

    fn lock(&self) -> MutexGuard<'_, Vec<History>> {
        self.0.lock().unwrap()
    }
}

/// A request's memory. The list of vectors, and each vector, is an allocation of its exact size.
struct Buffer(Vec<IoVec>);

impl Buffer {
    fn new(mut bytes: &[u8], random: &mut Rng) -> Self {
        let (style, mut vectors) = (random.u8(..8), Vec::new());
        while !bytes.is_empty() {
            let len = match style {
                0 | 1 => bytes.len(),
                2 | 3 => BLOCK_SIZE,
                // More vectors for one block than a command takes.
                4 if vectors.len() < 40 => random.usize(..200),
                _ => random.usize(1..3 * BLOCK_SIZE),
            };
            let piece: Box<[u8]> = bytes.split_off(..len.min(bytes.len())).unwrap().into();
            vectors.push(IoVec { len: piece.len(), base: Box::into_raw(piece).cast() });
        }
        vectors.shrink_to_fit();
        Self(vectors)
    }

    /// Only for a request that has finished.
    fn into_bytes(self) -> Vec<u8> {
        // SAFETY: each vector is a live allocation of that length, and the engine is done with it.
        let bytes = |vector: &IoVec| unsafe { slice::from_raw_parts(vector.base, vector.len) };
        self.0.iter().map(bytes).collect::<Vec<_>>().concat()
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if thread::panicking() {
            // A lane may still be using it, and a crash there would hide the first failure.
            return std::mem::forget(std::mem::take(&mut self.0));
        }
        for vector in &self.0 {
            // SAFETY: this is the box that `new` gave up, and its request has finished.
            drop(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(vector.base, vector.len)) });
        }
    }
}

struct InFlight {
    kind: RequestKind,
    blocks: Range<u64>,
    buffer: Buffer,
    /// For each block, its last completed write when this was submitted.
    oldest: Vec<usize>,
}

pub struct Host<'a> {
    port: Port,
    driver: Driver<'a>,
    expected: &'a Expected,
    /// By tag.
    in_flight: HashMap<u64, InFlight>,
    next_tag: u64,
}

impl<'a> Host<'a> {
    pub fn new(array: &Arc<Array>, driver: Driver<'a>, expected: &'a Expected) -> Self {
        let port = Port::new(array, DEPTH).unwrap();
        Self { port, driver, expected, in_flight: HashMap::new(), next_tag: 0 }
    }

    /// Keeps the port full of random requests until the array has stopped.
    pub fn work(mut self) {
        use RequestKind::{Read, Unmap, Write, WriteZeroes};
        while !self.driver.world.stopped.load(SeqCst) {
            for _ in self.in_flight.len()..DEPTH {
                let random = &mut self.driver.random;
                let kinds = [Read, Read, Read, Read, Write, Write, Write, WriteZeroes, Unmap];
                let (kind, first) = (random.choice(kinds).unwrap(), random.u64(..BLOCKS));
                let end = BLOCKS.min(first + random.u64(1..=LONGEST));
                self.submit(kind, first..end);
            }
            self.turn();
        }
        self.drain();
    }

    pub fn read_every_block(mut self) {
        for block in 0..BLOCKS {
            while self.in_flight.len() == DEPTH {
                self.turn();
            }
            self.submit(RequestKind::Read, block..block + 1);
        }
        self.drain();
    }

    fn drain(&mut self) {
        while !self.in_flight.is_empty() {
            self.turn();
        }
        assert!(self.port.is_idle() && self.driver.is_idle());
    }

    /// A write that would overlap another becomes a read, which then races that one.
    fn submit(&mut self, kind: RequestKind, blocks: Range<u64>) {
        let mut expected = self.expected.lock();
        let histories = &mut expected[blocks.start as usize..blocks.end as usize];
        let kind = if histories.iter().any(|it| it.writing) { RequestKind::Read } else { kind };
        let oldest = histories.iter().map(|it| it.completed).collect();
        let stamp = if kind == RequestKind::Write { self.driver.random.u64(1..) } else { 0 };
        for history in histories.iter_mut().filter(|_| kind != RequestKind::Read) {
            history.stamps.push(stamp);
            history.writing = true;
        }
        drop(expected);

        let (first_block, count) = (blocks.start, blocks.end - blocks.start);
        let bytes = match kind {
            RequestKind::Read => vec![0xee; count as usize * BLOCK_SIZE],
            RequestKind::Write => {
                blocks.clone().map(|block| contents(block, stamp)).collect::<Vec<_>>().concat()
            }
            RequestKind::WriteZeroes | RequestKind::Unmap => Vec::new(),
        };
        let buffer = Buffer::new(&bytes, &mut self.driver.random);
        let (tag, vectors, vector_count) = (self.next_tag, buffer.0.as_ptr(), buffer.0.len());
        self.next_tag += 1;
        self.in_flight.insert(tag, InFlight { kind, blocks, buffer, oldest });
        let request = Request { tag, kind, first_block, blocks: count, vectors, vector_count };
        // SAFETY: `in_flight` keeps the buffer until the request finishes.
        unsafe { self.port.submit(request) }.unwrap();
    }

    fn turn(&mut self) {
        self.driver.turn(&mut self.port);
        while let Some((tag, result)) = self.port.next_finished() {
            let request = self.in_flight.remove(&tag).expect("a request finishes once");
            self.judge(request, result);
            self.driver.world.finished.fetch_add(1, SeqCst);
        }
    }

    fn judge(&self, request: InFlight, result: Result<(), RequestError>) {
        let InFlight { kind, blocks, buffer, oldest } = request;
        let bytes = buffer.into_bytes();
        let excused =
            result == Err(RequestError::Failed) && self.driver.world.stopping.load(SeqCst);
        assert!(result.is_ok() || excused, "{kind:?} of {blocks:?} gave {result:?}");
        let mut expected = self.expected.lock();
        for (index, block) in blocks.enumerate() {
            let history = &mut expected[block as usize];
            if kind != RequestKind::Read {
                history.writing = false;
                if result.is_ok() {
                    history.completed = history.stamps.len() - 1;
                }
            } else if result.is_ok() {
                let found = &bytes[index * BLOCK_SIZE..][..BLOCK_SIZE];
                let allowed = &history.stamps[oldest[index]..];
                assert!(
                    allowed.iter().any(|&stamp| contents(block, stamp) == found),
                    "block {block} begins {:x?}, and should have a stamp of {allowed:x?}",
                    &found[..13]
                );
            }
        }
    }
}
