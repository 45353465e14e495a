//! A drive as an SPDK bdev.
//!
//! Commands wait a random number of polls, and run in random order, which exposes a caller that
//! flushes without waiting for its writes. A command takes effect as it completes.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::{Value, json};
use spdk::io::{Io, Kind, Status};
use spdk::poller::Poller;
use spdk::vbdev::Backend;

use crate::FaultModule;
use crate::disk::Outcome;
use crate::rack::{DiskId, Rack, rack};
use crate::rule::Op;
use crate::shortage;

pub struct FaultBdev {
    pub id: DiskId,
    pub sector_size: u64,
}

/// How late a slow drive's commands are.
const SLOW: Duration = Duration::from_millis(50);

pub struct Channel {
    queue: Rc<Queue>,
    _poller: Poller,
}

struct Queue {
    bdev: Arc<FaultBdev>,
    commands: RefCell<Vec<Command>>,
    rng: RefCell<Rng>,
}

struct Command {
    io: Io,
    /// Set while it hangs, to the drive's `clear_count` at the time. It resumes when that changes.
    hung_at: Option<u64>,
    /// It is left alone until then.
    due: Option<Instant>,
}

impl Backend for FaultBdev {
    type Module = FaultModule;
    type Channel = Channel;
    const PRODUCT: &CStr = c"Fault-injecting disk";

    fn open_channel(self: &Arc<Self>) -> Option<Channel> {
        if shortage::refuses_channel() {
            return None;
        }
        let rng = RefCell::new(rack().disks.get_mut(&self.id)?.rng.fork());
        let queue = Rc::new(Queue { bdev: self.clone(), commands: RefCell::default(), rng });
        let polled = queue.clone();
        let _poller = Poller::new(c"fault", Duration::ZERO, move || polled.poll());
        Some(Channel { queue, _poller })
    }

    fn submit(channel: &Channel, io: Io) {
        if io.kind() == Some(Kind::Reset)
            && let Some(disk) = rack().disks.get_mut(&channel.queue.bdev.id)
        {
            disk.counters.resets += 1;
            disk.resetting = true;
        }
        let is_slow = rack().disks.get(&channel.queue.bdev.id).is_some_and(|it| it.is_slow());
        let due = is_slow.then(|| Instant::now() + SLOW);
        channel.queue.commands.borrow_mut().push(Command { io, hung_at: None, due });
    }

    fn info(&self) -> Value {
        json!({})
    }

    fn config(&self) -> Vec<Value> {
        Vec::new()
    }

    async fn destruct(&self) {
        rack().remove(self.id);
    }
}

impl Queue {
    fn poll(&self) -> bool {
        // Take them out of the cell, since completing one may submit another.
        let mut commands = self.commands.take();
        sleep_when_idle(
            commands.iter().all(|command| command.hung_at.is_some() || command.due.is_some()),
        );
        if commands.is_empty() {
            return false;
        }
        self.rng.borrow_mut().shuffle(&mut commands);
        for mut command in commands {
            command.due.take_if(|due| *due <= Instant::now());
            let due = command.due.is_none() && self.rng.borrow_mut().u8(..3) == 0;
            let status = due.then(|| self.attempt(&mut command, &mut rack())).flatten();
            match status {
                Some(status) => command.io.complete(status),
                None => self.commands.borrow_mut().push(command),
            }
        }
        true
    }

    /// `None` if the command must go on waiting.
    fn attempt(&self, command: &mut Command, rack: &mut Rack) -> Option<Status> {
        let Some(disk) = rack.disks.get_mut(&self.bdev.id) else { return Some(Status::Failed) };
        if let Some(clear_count) = command.hung_at {
            if clear_count == disk.clear_count && disk.powered && !disk.resetting {
                return None;
            }
            disk.counters.hung -= 1;
            command.hung_at = None;
        }
        let kind = command.io.kind();
        if kind == Some(Kind::Reset) {
            disk.resetting = disk.counters.hung > 0;
            return (!disk.resetting).then_some(Status::Success);
        }
        if disk.resetting {
            return Some(Status::Aborted);
        }

        let (first, sectors) = command.io.range();
        let bytes = first * self.bdev.sector_size..(first + sectors) * self.bdev.sector_size;
        let (op, bytes) = match kind? {
            Kind::Read => (Op::Read, bytes),
            Kind::Write | Kind::WriteZeroes => (Op::Write, bytes),
            Kind::Unmap => (Op::Unmap, bytes),
            Kind::Flush | Kind::Reset => (Op::Flush, 0..0),
        };
        let mut data =
            vec![0; if op == Op::Unmap { 0 } else { (bytes.end - bytes.start) as usize }];
        if kind == Some(Kind::Write) {
            copy(&command.io, &mut data, Op::Write);
        }
        match rack.execute(self.bdev.id, op, bytes, &mut data) {
            Outcome::Done => {
                if op == Op::Read {
                    copy(&command.io, &mut data, Op::Read);
                }
                Some(Status::Success)
            }
            Outcome::Failed => Some(Status::Failed),
            Outcome::MediaError => Some(Status::MediaError),
            Outcome::Hung => {
                let disk = rack.disks.get_mut(&self.bdev.id)?;
                disk.counters.hung += 1;
                command.hung_at = Some(disk.clear_count);
                None
            }
        }
    }
}

/// Tests share few CPUs between reactors, hosts and other tests. A reactor that spins while it
/// waits for one of those takes the time that they need, so it sleeps a little instead.
fn sleep_when_idle(idle: bool) {
    thread_local!(static IDLE_POLLS: Cell<u32> = const { Cell::new(0) });
    IDLE_POLLS.set(if idle { IDLE_POLLS.get() + 1 } else { 0 });
    if IDLE_POLLS.get() == 100 {
        IDLE_POLLS.set(0);
        std::thread::sleep(Duration::from_micros(200));
    }
}

/// Copies `data` to a read's vectors, or fills it from a write's.
fn copy(io: &Io, mut data: &mut [u8], op: Op) {
    let (vectors, count) = io.vectors();
    // SAFETY: a pending read or write has that many vectors.
    for vector in unsafe { std::slice::from_raw_parts(vectors, count) } {
        let (piece, rest) = data.split_at_mut(vector.iov_len.min(data.len()));
        let (ours, theirs) = (piece.as_mut_ptr(), vector.iov_base.cast::<u8>());
        let (from, to) = if op == Op::Read { (ours, theirs) } else { (theirs, ours) };
        // SAFETY: both have the piece's length, and `data` is our own allocation.
        unsafe { to.copy_from_nonoverlapping(from, piece.len()) };
        data = rest;
    }
}
