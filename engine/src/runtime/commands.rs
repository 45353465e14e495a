//! The member commands of one executor's tasks: whose each is, and how it ended.
//!
//! A task queues any number of commands and then waits for them all. That is a *round*.
//!
//! Flushes are shared. One that is already in flight may have missed a task's writes, so the task
//! joins the device's next flush, and a device has one in flight at most.
//!
//! Where members can reconnect, a write is *kept* from its completion until its task has flushed, so
//! that it can be sent again.
//!
//! A task may *abandon* a round of reads. They count as failed, but they still run, so their memory
//! is kept until they end.

use std::rc::Rc;

use super::parking::Parking;
use super::queue::{Header, Queue, Withheld};
use super::read_errors::ReadErrors;
use super::signal::Scheduler;
use crate::array::{Array, Mark};
use crate::buffer::{Buf, Pool};
use crate::units::{Devices, MemberBlock};
use crate::{Command, DeviceId, IoError, IoVec, MAX_DEVICES, Micros, Op, Token};

/// Only tasks numbered below this may flush.
const FLUSHING_TASKS: usize = u64::BITS as usize;
/// Marks the owner of a read that has been abandoned.
const ABANDONED: u32 = 1 << 31;

/// A command that failed.
#[derive(Clone, Copy, Debug)]
pub struct Failure {
    pub command: Header,
    pub error: IoError,
}

/// The devices that a task has changed since it last flushed.
#[derive(Clone, Copy, Default)]
pub struct Unflushed {
    pub written: Devices,
    pub unmapped: Devices,
    /// From before the first of the writes.
    pub mark: Mark,
}

fn flush_of(device: DeviceId) -> Header {
    Header { owner: 0, device, op: Op::Flush, at: MemberBlock(0), blocks: 0 }
}

/// One task's present or last round.
#[derive(Default)]
struct Round {
    outstanding: u32,
    unflushed: Unflushed,
    kept_writes: Vec<Withheld>,
    failures: Vec<Failure>,
    /// Of earlier rounds too.
    read_errors: ReadErrors,
    /// A write that finds no space fails, and is not parked.
    is_refusable: bool,
    /// Reads of earlier rounds that are still out, and their memory.
    abandoned: u32,
    kept: Option<Rc<Pool>>,
}

/// Who waits for what. Apart from the queue, so that the queue can report to it.
struct Waiters {
    /// By task.
    rounds: Vec<Round>,
    flushes_wanted: Devices,
    flushes_in_flight: Devices,
    /// For each device, the tasks that wait for its next flush and for the one in flight.
    next_flush: [u64; MAX_DEVICES],
    current_flush: [u64; MAX_DEVICES],
    scheduler: Scheduler,
}

impl Waiters {
    fn ended(&mut self, command: Header, result: Result<(), IoError>) {
        if command.owner & ABANDONED != 0 {
            return self.abandoned_read_ended((command.owner - ABANDONED) as usize);
        }
        if command.op != Op::Flush {
            return self.tell(command.owner as usize, command, result);
        }
        self.flushes_in_flight.remove(command.device);
        let mut tasks = self.current_flush[usize::from(command.device.0)];
        while tasks != 0 {
            self.tell(tasks.trailing_zeros() as usize, command, result);
            tasks &= tasks - 1;
        }
    }

    #[cold]
    fn abandoned_read_ended(&mut self, task: usize) {
        let round = &mut self.rounds[task];
        round.abandoned -= 1;
        if round.abandoned == 0 {
            round.kept = None;
            self.scheduler.wake(task);
        }
    }

    fn tell(&mut self, task: usize, command: Header, result: Result<(), IoError>) {
        let round = &mut self.rounds[task];
        if let Err(error) = result {
            round.failures.push(Failure { command, error });
            if (command.op, error) == (Op::Read, IoError::Failed) {
                let Header { device, at, blocks, .. } = command;
                round.read_errors.add(device, at..at.plus(blocks as usize));
            }
        }
        round.outstanding -= 1;
        if round.outstanding == 0 {
            self.scheduler.wake(task);
        }
    }
}

pub struct Commands {
    queue: Queue,
    waiters: Waiters,
    parking: Parking,
    /// As of this poll.
    mark: Mark,
    keeps_writes: bool,
}

impl Commands {
    pub fn new(queue: Queue, scheduler: &Scheduler) -> Self {
        let waiters = Waiters {
            rounds: Vec::new(),
            flushes_wanted: Devices::EMPTY,
            flushes_in_flight: Devices::EMPTY,
            next_flush: [0; MAX_DEVICES],
            current_flush: [0; MAX_DEVICES],
            scheduler: scheduler.clone(),
        };
        let (parking, mark, keeps_writes) = Default::default();
        Self { queue, waiters, parking, mark, keeps_writes }
    }

    pub fn add_task(&mut self) {
        self.waiters.rounds.push(Round::default());
    }

    /// Queues a run of blocks for the task `header.owner`. `header` is that of the first.
    #[inline]
    pub fn push(&mut self, header: Header, bufs: impl Iterator<Item = Buf>) {
        let commands = self.queue.push_run(header, bufs);
        if commands > 0 {
            self.begin_round(header.owner as usize);
            let round = &mut self.waiters.rounds[header.owner as usize];
            round.outstanding += commands;
            match header.op {
                Op::Write => {
                    if round.unflushed.written.is_empty() {
                        round.unflushed.mark = self.mark;
                    }
                    round.unflushed.written.insert(header.device);
                }
                Op::Unmap => round.unflushed.unmapped.insert(header.device),
                Op::Read | Op::Flush => {}
            }
        }
    }

    /// Queues a read of less than a block, which nothing may follow.
    pub fn push_short(&mut self, header: Header, vector: IoVec) {
        self.queue.push(header).push(vector);
        self.begin_round(header.owner as usize);
        self.waiters.rounds[header.owner as usize].outstanding += 1;
    }

    pub fn has_in_flight(&self, chosen: &dyn Fn(MemberBlock) -> bool) -> bool {
        self.queue.has_in_flight(chosen)
    }

    /// Forgets the last round's failures, unless a round is under way.
    pub fn begin_round(&mut self, task: usize) {
        let round = &mut self.waiters.rounds[task];
        if round.outstanding == 0 {
            round.failures.clear();
        }
    }

    /// Adds the next flush of each of `devices` to the task's last round.
    pub fn join_flushes(&mut self, task: usize, devices: Devices) {
        assert!(task < FLUSHING_TASKS);
        let waiters = &mut self.waiters;
        waiters.flushes_wanted |= devices;
        devices.iter().for_each(|device| waiters.next_flush[usize::from(device.0)] |= 1 << task);
        waiters.rounds[task].outstanding += devices.len() as u32;
    }

    /// Queues the flushes that are wanted, for devices that have none in flight.
    pub fn start_flushes(&mut self) {
        let waiters = &mut self.waiters;
        let due = waiters.flushes_wanted - waiters.flushes_in_flight;
        waiters.flushes_wanted -= due;
        waiters.flushes_in_flight |= due;
        for device in due.iter() {
            let index = usize::from(device.0);
            waiters.current_flush[index] = std::mem::take(&mut waiters.next_flush[index]);
            self.queue.push(flush_of(device));
        }
    }

    pub fn set_refusable(&mut self, task: usize, is_refusable: bool) {
        self.waiters.rounds[task].is_refusable = is_refusable;
    }

    pub fn take_unflushed(&mut self, task: usize) -> Unflushed {
        std::mem::take(&mut self.waiters.rounds[task].unflushed)
    }

    /// Adds the task's kept writes to `devices` to its last round. Returns false if none are kept.
    pub fn write_again(&mut self, task: usize, devices: Devices) -> bool {
        let Round { kept_writes, outstanding, .. } = &mut self.waiters.rounds[task];
        kept_writes.retain(|&write| {
            let goes_again = devices.contains(self.queue.header(write).device);
            if goes_again {
                self.queue.resend(write);
                *outstanding += 1;
            }
            !goes_again
        });
        self.keeps_writes
    }

    /// Adds a failed flush of each of `devices` to the task's last round.
    pub fn fail_flushes(&mut self, task: usize, devices: Devices) {
        let failure = |device| Failure { command: flush_of(device), error: IoError::Failed };
        self.waiters.rounds[task].failures.extend(devices.iter().map(failure));
    }

    pub fn release_kept_writes(&mut self, task: usize) {
        for write in self.waiters.rounds[task].kept_writes.drain(..) {
            self.queue.abandon(write);
        }
    }

    pub fn is_round_over(&self, task: usize) -> bool {
        self.waiters.rounds[task].outstanding == 0
    }

    pub fn outstanding(&self, task: usize) -> u32 {
        self.waiters.rounds[task].outstanding
    }

    /// The devices that a task's round of reads is waiting for.
    pub fn awaited(&mut self, task: usize) -> Devices {
        let mut devices = Devices::EMPTY;
        self.queue.for_each_header(|it| {
            devices |= Devices::of(it.device).when(it.op == Op::Read && it.owner as usize == task);
        });
        devices
    }

    /// Ends a task's round of reads into `memory`. Those that are still out count as failed.
    pub fn abandon(&mut self, task: usize, memory: &Rc<Pool>) {
        let round = &mut self.waiters.rounds[task];
        self.queue.for_each_header(|command| {
            if command.op == Op::Read && command.owner as usize == task {
                round.failures.push(Failure { command: *command, error: IoError::Aborted });
                (round.outstanding, round.abandoned) = (round.outstanding - 1, round.abandoned + 1);
                command.owner |= ABANDONED;
            }
        });
        invariant!(round.outstanding == 0, "only a round of reads is abandoned");
        round.kept = Some(memory.clone());
    }

    pub fn has_abandoned_reads(&self, task: usize) -> bool {
        self.waiters.rounds[task].abandoned > 0
    }

    pub fn failures(&self, task: usize) -> &[Failure] {
        &self.waiters.rounds[task].failures
    }

    pub fn read_errors(&mut self, task: usize) -> &mut ReadErrors {
        &mut self.waiters.rounds[task].read_errors
    }

    /// Whether no command is queued or in flight.
    pub fn is_quiet(&self) -> bool {
        self.waiters.rounds.iter().all(|round| round.outstanding == 0 && round.abandoned == 0)
    }

    pub fn check_timeouts(&mut self, array: &Array, now: Micros) {
        self.mark = array.reconnections.mark();
        self.queue.check_timeouts(array, now);
        if self.parking.is_in_use() {
            let fail = |command| self.waiters.ended(command, Err(IoError::Failed));
            self.parking.poll(array, &mut self.queue, now, fail);
        }
    }

    pub fn issue(&mut self, array: &Array, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        self.keeps_writes = array.reconnections.are_possible();
        let unsent = |header, command, result| {
            self.parking.forget(command);
            self.waiters.ended(header, result);
        };
        self.queue.issue(array, accept, unsent);
    }

    pub fn device_of(&self, token: Token) -> DeviceId {
        self.queue.header(self.queue.under(token)).device
    }

    pub fn complete(&mut self, token: Token, mut result: Result<(), IoError>) {
        let command = self.queue.under(token);
        if result == Err(IoError::NoSpace) {
            let Header { op, owner, .. } = self.queue.header(command);
            if op != Op::Write {
                result = Err(IoError::Failed);
            } else if !self.waiters.rounds[owner as usize].is_refusable {
                return self.parking.add(self.queue.withhold(token));
            }
        }
        let ended = if self.keeps_writes && result.is_ok() {
            Some(self.keep_if_write(token))
        } else {
            self.queue.complete(token, result)
        };
        if let Some(header) = ended {
            self.parking.forget(command);
            self.waiters.ended(header, result);
        }
    }

    fn keep_if_write(&mut self, token: Token) -> Header {
        let command = self.queue.withhold(token);
        let header = self.queue.header(command);
        if header.op != Op::Write {
            return self.queue.abandon(command);
        }
        self.waiters.rounds[header.owner as usize].kept_writes.push(command);
        header
    }

    pub fn tokens(&self) -> usize {
        self.queue.tokens()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Level;
    use crate::fixtures::{array, woken};

    #[test]
    fn tasks_share_a_flush_but_never_one_that_was_sent_before_they_asked() {
        let (array, scheduler) = (array(Level::Raid5, 3), Scheduler::default());
        let mut commands = Commands::new(Queue::new(4, 4), &scheduler);
        (0..3).for_each(|_| commands.add_task());
        let device = Devices::of(DeviceId(1));
        let send = |commands: &mut Commands| {
            let mut tokens = Vec::new();
            commands.start_flushes();
            commands.issue(&array, &mut |command| {
                tokens.push(command.token);
                true
            });
            tokens
        };
        commands.join_flushes(0, device);
        let [first] = send(&mut commands)[..] else { panic!("one flush") };
        commands.join_flushes(1, device);
        commands.join_flushes(2, device);
        assert_eq!(send(&mut commands), []);
        commands.complete(first, Ok(()));
        assert_eq!(woken(&scheduler), [0]);
        let [second] = send(&mut commands)[..] else { panic!("one flush") };
        commands.complete(second, Err(IoError::Failed));
        assert_eq!(woken(&scheduler), [1, 2]);
        assert_eq!([0, 1, 2].map(|task| commands.failures(task).len()), [0, 1, 1]);
        assert!(commands.is_quiet());
    }
}
