//! What a flow can do: wait, read members and write them durably, and what follows when one fails.
//!
//! A member that fails a write is dropped if the array can do without it. Otherwise it is *failed
//! but required*: it stays in while it still answers, and the caller deals with the blocks that it
//! refused. If it does not answer at all, the array fails, with nothing recorded.
//!
//! A flush counts only if its member has not reconnected since the writes. If it has, they are sent
//! again. So a flow leaves its buffers alone from a write until that is flushed.
//!
//! A write that finds no space is parked until it fits, unless its flow has said that it can cope.

use std::cell::RefCell;
use std::future::poll_fn;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use super::commands::{Commands, Unflushed};
use super::queue::Header;
use super::signal::Scheduler;
use crate::array::{Array, BlockEvent, Mark, OrFailed};
use crate::buffer::{Buf, Pool};
use crate::format::superblock::DiskState;
use crate::units::{Devices, MemberBlock, Slot};
use crate::{BLOCK_SIZE, DeviceId, IoError, IoVec, Micros, Op, Source};

/// Times that metadata is written before a member that cannot be dropped fails the array.
const METADATA_ATTEMPTS: usize = 3;

/// Times that writes are sent to a member that keeps reconnecting, before its flush counts as failed.
const WRITE_ATTEMPTS: usize = 8;

/// Reads are abandoned once they have taken this many times as long as the rest of their round. That
/// is known by looks at doubling times, so the soonest is after 100 ms.
const STRAGGLER_FACTOR: Micros = 8;
const FIRST_LOOK: Micros = 12_500;

/// What a round of writes is for. Every round is made durable, whatever this says. It only lets
/// the simulator plant a bug that leaves out one kind of flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Payload,
    Record,
    Data,
    Parity,
    Nodes,
    Log,
    Root,
    Superblock,
    Staging,
    Switch,
    Other,
}

impl Step {
    fn flushes(self) -> bool {
        !match self {
            Self::Payload => planted!(NoPayloadFlush),
            Self::Record => planted!(NoRecordFlush),
            Self::Data => planted!(NoDataFlush),
            Self::Parity => planted!(NoParityFlush),
            Self::Nodes => planted!(NoNodeFlush),
            Self::Log => planted!(NoLogFlush),
            Self::Root => planted!(NoRootFlush),
            Self::Superblock => planted!(NoSuperblockFlush),
            Self::Staging => planted!(NoStagingFlush),
            Self::Switch => planted!(NoSwitchFlush),
            Self::Other => false,
        }
    }
}

/// A flow's handle on its executor.
pub struct Task {
    pub id: usize,
    array: Arc<Array>,
    scheduler: Scheduler,
    commands: Rc<RefCell<Commands>>,
}

impl Task {
    pub(super) fn new(
        id: usize,
        array: &Arc<Array>,
        scheduler: &Scheduler,
        commands: &Rc<RefCell<Commands>>,
    ) -> Self {
        Self { id, array: array.clone(), scheduler: scheduler.clone(), commands: commands.clone() }
    }

    pub fn now(&self) -> Micros {
        self.scheduler.now()
    }

    /// Whether `time` has come. A condition that asks is tested again when it does.
    pub fn has_come(&self, time: Micros) -> bool {
        self.scheduler.has_come(time)
    }

    /// Waits until `condition` holds. It is tested again whenever something that it asked changes.
    pub async fn until(&self, mut condition: impl FnMut() -> bool) -> OrFailed {
        self.until_some(|| condition().then_some(())).await
    }

    /// Waits until `condition` gives something.
    pub async fn until_some<T>(&self, mut condition: impl FnMut() -> Option<T>) -> OrFailed<T> {
        let mut test = || match self.array.lifecycle.check() {
            Ok(()) => condition().map(Ok),
            Err(failed) => Some(Err(failed)),
        };
        let result =
            poll_fn(|_| self.scheduler.test(self.id, &mut test).map_or(Poll::Pending, Poll::Ready))
                .await;
        #[cfg(feature = "testing")]
        crate::testing::count_condition_met();
        result
    }

    /// Lets the thread do something else. Any loop that grows with the array calls this now and then.
    pub async fn yield_now(&self) -> OrFailed {
        let later = self.now() + 1;
        self.until(|| self.has_come(later)).await
    }

    pub fn push_unmap(&self, device: DeviceId, at: MemberBlock, blocks: usize) {
        let header =
            Header { owner: self.id as u32, device, op: Op::Unmap, at, blocks: blocks as u32 };
        self.commands.borrow_mut().push(header, std::iter::once(Buf::NONE));
    }

    /// Queues one block. Nothing goes out until the task waits.
    pub fn push(&self, op: Op, device: DeviceId, at: MemberBlock, buf: Buf) {
        self.push_run(op, device, at, std::iter::once(buf));
    }

    /// Queues the blocks from `at` on, one for each of `bufs`.
    #[inline]
    pub fn push_run(
        &self,
        op: Op,
        device: DeviceId,
        at: MemberBlock,
        bufs: impl Iterator<Item = Buf>,
    ) {
        let header = Header { owner: self.id as u32, device, op, at, blocks: 1 };
        self.commands.borrow_mut().push(header, bufs);
    }

    /// Queues a block for everything that fills `slot`: its member, and one being rebuilt for it.
    pub fn push_slot(&self, op: Op, slot: Slot, at: MemberBlock, buf: Buf) {
        let route = self.array.members.route(slot);
        if let Some(device) = route.in_sync {
            self.push(op, device, at, buf);
        }
        if let Some(device) = route.rebuilding {
            self.push(op, device, at, buf);
        }
    }

    /// Waits for everything queued. `failed_at` and `failed_devices` then tell how it went.
    pub async fn finish(&self) {
        self.commands.borrow_mut().begin_round(self.id);
        self.end_of_round().await;
    }

    /// As `finish`, for reads into `memory`. But it gives up on reads that are far behind the rest,
    /// if they are of no more than `spare()` members, and returns those members. The reads count as
    /// failed, and their blocks must not be used again until they end, which wakes the task.
    pub async fn finish_or_abandon(&self, memory: &Rc<Pool>, spare: impl Fn() -> usize) -> Devices {
        self.commands.borrow_mut().begin_round(self.id);
        let (mut waited, mut last_progress, mut left) = (0, 0, u32::MAX);
        loop {
            // Counted from now, so that a pause of the whole thread passes for one look.
            let wait = FIRST_LOOK.max(waited);
            let look = self.now().saturating_add(wait);
            let outstanding = poll_fn(|_| match self.commands.borrow().outstanding(self.id) {
                1.. if self.now() < look => {
                    self.scheduler.wake_by(self.id, look);
                    Poll::Pending
                }
                outstanding => Poll::Ready(outstanding),
            })
            .await;
            waited += wait;
            if outstanding == 0 {
                return Devices::EMPTY;
            } else if std::mem::replace(&mut left, outstanding) != outstanding {
                last_progress = waited;
            } else if waited >= STRAGGLER_FACTOR * last_progress {
                let commands = &mut *self.commands.borrow_mut();
                let awaited = commands.awaited(self.id);
                if awaited.len() <= spare() {
                    crossed!(ReadAbandoned);
                    commands.abandon(self.id, memory);
                    return awaited;
                }
            }
        }
    }

    pub async fn abandoned_reads_ended(&self) {
        let are_out = || self.commands.borrow().has_abandoned_reads(self.id);
        poll_fn(|_| if are_out() { Poll::Pending } else { Poll::Ready(()) }).await;
    }

    async fn end_of_round(&self) {
        let is_over = || self.commands.borrow().is_round_over(self.id);
        poll_fn(|_| if is_over() { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    /// Whether the last round failed for this block, by its own command or by the flush.
    pub fn failed_at(&self, device: DeviceId, at: MemberBlock) -> bool {
        let commands = self.commands.borrow();
        commands.failures(self.id).iter().map(|failure| failure.command).any(|command| {
            let covers = (command.at..command.at.plus(command.blocks as usize)).contains(&at);
            command.device == device && (covers || command.op == Op::Flush)
        })
    }

    pub fn failed_devices(&self) -> Devices {
        self.commands.borrow().failures(self.id).iter().map(|it| it.command.device).collect()
    }

    /// Reads one block, and returns whether that worked. On an error, counts it and finds out
    /// whether the member still answers.
    pub async fn read(&self, device: DeviceId, at: MemberBlock, buf: Buf) -> OrFailed<bool> {
        self.read_block(device, at, buf).await;
        let members = &self.array.members;
        let error = self.commands.borrow().failures(self.id).first().map(|failure| failure.error);
        match error {
            None => return Ok(true),
            Some(IoError::Gone) => members.drop_or_fail(device, DiskState::Absent),
            Some(_) => {
                members.count(device, BlockEvent::ReadError, at);
                self.drop_unless_it_answers(device, buf).await;
            }
        }
        self.array.lifecycle.check().map(|()| false)
    }

    /// If it fails, the caller answers for that, and for earlier failures that covered the block.
    async fn read_block(&self, device: DeviceId, at: MemberBlock, buf: Buf) {
        self.push(Op::Read, device, at, buf);
        self.finish().await;
        if !self.failed_devices().is_empty() {
            self.commands.borrow_mut().read_errors(self.id).explain(device, at);
        }
    }

    /// Reads blocks of an import's source, each into `buf` of its number. Returns whether that worked.
    pub async fn read_source(
        &self,
        source: &Source,
        blocks: Range<u64>,
        buf: impl Fn(u64) -> Buf,
    ) -> OrFailed<bool> {
        let (device, whole) = (source.id, blocks.end.min(source.bytes / BLOCK_SIZE as u64));
        self.push_run(Op::Read, device, MemberBlock(blocks.start), (blocks.start..whole).map(&buf));
        if whole < blocks.end {
            buf(whole).write(|block| block.fill(0));
            let vector = IoVec { len: source.bytes as usize % BLOCK_SIZE, ..buf(whole).vector() };
            let (owner, at) = (self.id as u32, MemberBlock(whole));
            let header = Header { owner, device, op: Op::Read, at, blocks: 1 };
            self.commands.borrow_mut().push_short(header, vector);
        }
        self.finish().await;
        // They are of no member, so this only forgets them.
        self.count_passed_read_errors();
        let error = self.commands.borrow().failures(self.id).first().map(|failure| failure.error);
        if error == Some(IoError::Gone) {
            self.array.members.drop_or_fail(device, DiskState::Absent);
        }
        self.array.lifecycle.check().map(|()| error.is_none())
    }

    /// Takes on a read that failed elsewhere, and that this task is to try again.
    pub fn inherit_read_error(&self, device: DeviceId, at: MemberBlock, blocks: usize) {
        self.commands.borrow_mut().read_errors(self.id).add(device, at..at.plus(blocks));
    }

    /// Counts the failed reads in which `read` has found no bad block. A flow calls it once it has
    /// tried again all that it means to.
    pub fn count_passed_read_errors(&self) {
        let members = &self.array.members;
        while let Some((device, at)) = self.commands.borrow_mut().read_errors(self.id).take_one() {
            // Any other may be a new device, with the id of the one that failed.
            if members.is_in_sync(device) {
                members.count(device, BlockEvent::ReadError, at);
            }
        }
    }

    /// Tries a few well-known blocks of a member. This is what tells a bad sector from a member
    /// that is gone, so that an outage is never taken for lost data.
    async fn drop_unless_it_answers(&self, device: DeviceId, scratch: Buf) {
        let layout = &self.array.layout;
        for at in [MemberBlock(0), layout.roots(0), layout.payload(0, 0, 0)] {
            self.read_block(device, at, scratch).await;
            if self.failed_devices().is_empty() {
                return;
            }
        }
        self.array.members.drop_or_fail(device, DiskState::Unreadable);
    }

    /// Waits for the queued writes, then flushes their devices and `also`. Drops the members that
    /// fail, where it can. Returns those that are failed but required.
    ///
    /// A device whose completed writes are durable is flushed only for an unmap, or as one of `also`.
    pub async fn flush(&self, step: Step, also: Devices) -> Devices {
        self.finish().await;
        let members = &self.array.members;
        let failed_but_required = self.drop_failed_members(0);
        let Unflushed { written, unmapped, mark } =
            self.commands.borrow_mut().take_unflushed(self.id);
        let mut durable = members.with_durable_writes();
        if planted!(OneDurableMemberSkipsAllFlushes) && !durable.is_empty() {
            durable = written;
        }
        let devices = ((written - durable) | unmapped | also) & members.reachable();
        if devices.is_empty() || self.array.options.power_loss_protected || !step.flushes() {
            self.forget_writes();
            return failed_but_required;
        }
        let handled = self.commands.borrow().failures(self.id).len();
        self.commands.borrow_mut().join_flushes(self.id, devices);
        self.end_of_round().await;
        if self.array.reconnections.mark() != mark && !planted!(FlushAcrossReconnection) {
            self.write_again_if_reconnected(written - durable, mark).await;
        }
        self.forget_writes();
        (failed_but_required | self.drop_failed_members(handled)) & members.reachable()
    }

    /// Goes on with the last round until each of `devices` has taken its writes and its flush on one
    /// link, or has failed.
    async fn write_again_if_reconnected(&self, mut devices: Devices, mut mark: Mark) {
        let Array { members, reconnections, .. } = &*self.array;
        for attempt in 1..=WRITE_ATTEMPTS {
            let next_mark = reconnections.mark();
            devices = devices & reconnections.since(mark) & members.reachable();
            if devices.is_empty() {
                return;
            }
            if attempt == WRITE_ATTEMPTS
                || !self.commands.borrow_mut().write_again(self.id, devices)
            {
                return self.commands.borrow_mut().fail_flushes(self.id, devices);
            }
            reached!(WrittenAgain);
            mark = next_mark;
            self.end_of_round().await;
            self.commands.borrow_mut().join_flushes(self.id, devices & members.reachable());
            self.end_of_round().await;
        }
    }

    /// The task's completed writes need no flush, or no more of them.
    fn forget_writes(&self) {
        let commands = &mut *self.commands.borrow_mut();
        commands.take_unflushed(self.id);
        commands.release_kept_writes(self.id);
    }

    /// Waits for the queued writes, with no flush, and drops the members that fail.
    pub async fn finish_writes(&self) {
        self.finish().await;
        self.forget_writes();
        self.drop_failed_members(0);
    }

    /// Acts on the round's failures, but for the first `handled`. Returns the members that are
    /// failed but required.
    fn drop_failed_members(&self, handled: usize) -> Devices {
        let (members, commands) = (&self.array.members, self.commands.borrow());
        let mut failed_but_required = Devices::EMPTY;
        for failure in &commands.failures(self.id)[handled..] {
            let Header { device, op, at, .. } = failure.command;
            if op == Op::Unmap {
                // It is only a hint.
            } else if failure.error == IoError::Conflict && self.array.lifecycle.has_failed() {
                // That is no fault of the member's, and the flow stops at its next wait.
            } else if failure.error == IoError::Gone {
                members.drop_or_fail(device, DiskState::Absent);
            } else if failure.error == IoError::NoSpace && members.is_in_sync(device) {
                self.array.space.note_refusal(members, device, self.now());
                failed_but_required.insert(device);
            } else {
                members.count(device, BlockEvent::WriteError, at);
                if !members.try_drop(device, DiskState::WriteFailed) {
                    reached!(MemberKept);
                    failed_but_required.insert(device);
                }
            }
        }
        failed_but_required
    }

    /// Makes the queued writes durable, along with the failure of any member that missed them.
    /// Returns the members that are failed but required; `failed_at` says where they failed.
    pub async fn make_durable(&self, step: Step) -> OrFailed<Devices> {
        let failed_but_required = self.flush(step, Devices::EMPTY).await;
        self.membership_recorded().await?;
        Ok(failed_but_required)
    }

    /// The same, but a member with no space for a write is returned too, and not waited for.
    pub async fn try_make_durable(&self, step: Step) -> OrFailed<Devices> {
        self.commands.borrow_mut().set_refusable(self.id, true);
        let refusing = self.make_durable(step).await;
        self.commands.borrow_mut().set_refusable(self.id, false);
        refusing
    }

    /// As `flush`, for writes that nothing depends on. If there is no space for them, that is all.
    pub async fn flush_if_they_fit(&self) {
        self.commands.borrow_mut().set_refusable(self.id, true);
        self.finish().await;
        self.commands.borrow_mut().set_refusable(self.id, false);
        if self.found_no_space() {
            self.forget_writes();
        } else {
            self.drop_failed_members(0);
            self.flush(Step::Other, Devices::EMPTY).await;
        }
    }

    /// Waits for the queued writes, and neither waits for space nor holds a failure against anybody.
    pub async fn finish_regardless(&self) {
        self.commands.borrow_mut().set_refusable(self.id, true);
        self.finish().await;
        self.commands.borrow_mut().set_refusable(self.id, false);
        self.forget_writes();
    }

    /// Flushes a device in the same way, which is safe only once nothing else relies on its cache.
    pub async fn flush_regardless(&self, device: DeviceId) {
        let devices = Devices::of(device) - self.array.members.with_durable_writes();
        if !self.array.options.power_loss_protected {
            self.commands.borrow_mut().join_flushes(self.id, devices);
            self.end_of_round().await;
        }
    }

    /// Whether a write of the last round was refused for want of space.
    pub fn found_no_space(&self) -> bool {
        self.commands.borrow().failures(self.id).iter().any(|it| it.error == IoError::NoSpace)
    }

    /// Waits until every change of membership so far is in the superblocks.
    pub async fn membership_recorded(&self) -> OrFailed {
        let members = &self.array.members;
        let changes = members.changes();
        self.until(|| members.recorded() >= changes || planted!(NoMembershipBarrier)).await
    }

    /// Fails the array if one of these members does not answer at all.
    pub async fn require_answers(&self, failed_but_required: Devices, scratch: Buf) -> OrFailed {
        for device in failed_but_required.iter() {
            self.drop_unless_it_answers(device, scratch).await;
        }
        self.membership_recorded().await
    }

    /// Durably writes metadata, and flushes `also` with it. `push` queues copies on two members or
    /// more wherever there are two, so one member may fail. If more do, or the only one, it is all
    /// tried again. Returns the member that is failed but required, if any.
    pub async fn write_metadata(
        &self,
        step: Step,
        also: Devices,
        push: impl Fn(),
    ) -> OrFailed<Devices> {
        let members = &self.array.members;
        let mut failed_but_required = Devices::EMPTY;
        for _ in 0..METADATA_ATTEMPTS {
            push();
            failed_but_required = self.flush(step, also).await;
            self.membership_recorded().await?;
            if failed_but_required.len() < members.in_sync_slots().len().min(2) {
                return Ok(failed_but_required);
            }
        }
        crossed!(MetadataAttempts);
        Err(members.fail_for_writes(failed_but_required))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Level;
    use crate::buffer::Pool;
    use crate::fixtures::array;
    use crate::runtime::Executor;
    use crate::runtime::queue::Queue;

    /// The devices that are flushed when a task sends `op` to all three, and then flushes `also`.
    fn flushed(array: &Arc<Array>, op: Op, also: Devices) -> Vec<u8> {
        let mut executor = Executor::new(array, Queue::new(8, 8));
        let pool = Pool::new(&array.memory, 1).unwrap();
        executor.spawn(|task| async move {
            for device in (0..3).map(DeviceId) {
                match op {
                    Op::Unmap => task.push_unmap(device, MemberBlock(9), 1),
                    _ => task.push(op, device, MemberBlock(9), pool.get(0)),
                }
            }
            task.flush(Step::Other, also).await
        });
        let mut sent = Vec::new();
        while executor.poll(1) {
            let from = sent.len();
            executor.issue(&mut |command| {
                sent.push((command.token, command.op, command.device.0));
                true
            });
            sent[from..].iter().for_each(|it| executor.complete(it.0, Ok(())));
        }
        assert!(executor.is_finished());
        sent.iter().filter(|it| it.1 == Op::Flush).map(|it| it.2).collect()
    }

    #[test]
    fn a_durable_member_is_spared_only_the_flush_that_follows_writes() {
        let array = array(Level::Raid5, 3);
        array.set_durable_writes(DeviceId(1), true);
        assert_eq!(flushed(&array, Op::Write, Devices::EMPTY), [0, 2]);
        assert_eq!(flushed(&array, Op::Unmap, Devices::EMPTY), [0, 1, 2]);
        assert_eq!(flushed(&array, Op::Write, Devices::of(DeviceId(1))), [0, 1, 2]);
        array.set_durable_writes(DeviceId(1), false);
        assert_eq!(flushed(&array, Op::Write, Devices::EMPTY), [0, 1, 2]);
    }
}
