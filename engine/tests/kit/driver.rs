//! Driving one part of the engine from one thread, and a clock that counts turns.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread;

use csraid_engine::{Command, DeviceId, Driven, IoVec, Micros, Op, Token};
use fastrand::Rng;

use super::disks::Disks;

/// What the engine is told that a tick takes.
const TICK: Micros = 100;
/// A run that takes this many ticks is stuck. A sound one takes a few thousand.
const MOST_TICKS: u64 = 300_000;

/// What the threads share, from one start of an array to its stop.
pub struct World<'a> {
    pub disks: &'a Disks,
    /// Requests that have finished.
    pub finished: AtomicU64,
    /// The control is about to be told to stop, so requests may fail.
    pub stopping: AtomicBool,
    pub stopped: AtomicBool,
    panicked: AtomicBool,
    ticks: AtomicU64,
    /// For each driver, the tick in which it last took a turn.
    turns: Mutex<Vec<Arc<AtomicU64>>>,
}

impl<'a> World<'a> {
    pub fn new(disks: &'a Disks) -> Self {
        Self {
            disks,
            finished: 0.into(),
            stopping: false.into(),
            stopped: false.into(),
            panicked: false.into(),
            ticks: 1.into(),
            turns: Mutex::default(),
        }
    }

    /// The clock waits for the driver from now on, even if its thread has yet to start.
    pub fn driver(&'a self, random: Rng) -> Driver<'a> {
        let last_turn = Arc::new(AtomicU64::new(0));
        self.turns.lock().unwrap().push(last_turn.clone());
        Driver { world: self, random, last_turn, accepted: Vec::new() }
    }

    /// The clock ticks once every driver has had a turn, so a busy machine cannot make it run out.
    fn tick(&self) -> u64 {
        let ticks = self.ticks.load(SeqCst);
        if let Ok(turns) = self.turns.try_lock()
            && turns.iter().all(|turn| turn.load(SeqCst) >= ticks)
        {
            self.ticks.fetch_max(ticks + 1, SeqCst);
        }
        ticks
    }
}

/// A command that has been accepted. Like a real driver, this keeps only a pointer to the vectors.
struct Accepted {
    token: Token,
    device: DeviceId,
    op: Op,
    range: (u64, u64),
    vectors: *const [IoVec],
}

// SAFETY: a driver goes to its thread before its first turn, when it holds no command.
unsafe impl Send for Accepted {}

pub struct Driver<'a> {
    pub world: &'a World<'a>,
    pub random: Rng,
    last_turn: Arc<AtomicU64>,
    accepted: Vec<Accepted>,
}

impl Driver<'_> {
    /// Polls `part`, takes most of its commands, and completes some, in any order.
    pub fn turn(&mut self, part: &mut dyn Driven) {
        #[cfg(feature = "testing")]
        csraid_engine::testing::audit_wakeups(false);
        assert!(!self.world.panicked.load(SeqCst), "another thread has failed");
        let ticks = self.world.tick();
        assert!(ticks < MOST_TICKS, "the array is stuck");
        self.last_turn.store(ticks, SeqCst);
        let worked = part.poll(ticks * TICK);
        part.issue(&mut |&Command { token, device, op, offset, len, vectors }| {
            let accepts = self.random.u8(..16) != 0;
            let command = Accepted { token, device, op, range: (offset, len), vectors };
            self.accepted.extend(accepts.then_some(command));
            accepts
        });
        if !worked && self.is_idle() {
            thread::yield_now();
        }
        for _ in 0..self.random.usize(..=self.accepted.len()) {
            let Accepted { token, device, op, range, vectors } =
                self.accepted.swap_remove(self.random.usize(..self.accepted.len()));
            // SAFETY: the engine keeps the vectors and their memory until the command completes.
            let result = unsafe { self.world.disks.transfer(device, op, range, &*vectors) };
            part.complete(token, result);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.accepted.is_empty()
    }
}

impl Drop for Driver<'_> {
    fn drop(&mut self) {
        self.last_turn.store(u64::MAX, SeqCst);
        self.world.panicked.fetch_or(thread::panicking(), SeqCst);
    }
}
