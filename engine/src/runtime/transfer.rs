//! Reading and durably writing members, and what follows when one fails.
//!
//! The rule for a member that fails a write: drop it if the array can do without it; otherwise
//! keep it while it still answers; otherwise fail the array, recording nothing.

use super::{Halt, Task};
use crate::array::{Array, Mishap};
use crate::buffer::Buf;
use crate::format::superblock::Standing;
use crate::units::{Devices, MemberBlock, Slot};
use crate::{DeviceId, IoError, Op};

/// Times that metadata is written before a member that cannot be dropped fails the array.
const STORE_ATTEMPTS: usize = 3;

/// What a round of writes is for. They all end in a flush; this tells apart the planted bugs
/// that leave one out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Payload,
    Record,
    Data,
    Parity,
    Nodes,
    Root,
    Superblock,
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
            Self::Root => planted!(NoRootFlush),
            Self::Superblock => planted!(NoSuperblockFlush),
            Self::Other => false,
        }
    }
}

impl Task {
    /// Waits until `condition` holds, or the array fails.
    pub async fn until(&self, mut condition: impl FnMut() -> bool) -> Result<(), Halt> {
        self.until_some(|| condition().then_some(())).await
    }

    /// Waits until `condition` gives something, or the array fails.
    pub async fn until_some<T>(&self, mut condition: impl FnMut() -> Option<T>) -> Result<T, Halt> {
        let array = self.array();
        self.wait_for(|| if array.has_failed() { Some(Err(Halt)) } else { condition().map(Ok) })
            .await
    }

    /// Queues a block for everything that fills `slot`: its member, and one being built for it.
    pub fn push_slot(&self, op: Op, slot: Slot, at: MemberBlock, buf: Buf) {
        let route = self.array().route(slot);
        if let Some(device) = route.source {
            self.push(op, device, at, buf);
        }
        if let Some(device) = route.target {
            self.push(op, device, at, buf);
        }
    }

    /// Whether the last round failed for this block, by its own command or by the flush.
    pub fn failed_at(&self, device: DeviceId, at: MemberBlock) -> bool {
        self.failures(|failures| {
            failures.iter().map(|failure| failure.command).any(|command| {
                let covers = (command.at..command.at.plus(command.blocks as usize)).contains(&at);
                command.device == device && (covers || command.op == Op::Flush)
            })
        })
    }

    pub fn failed_devices(&self) -> Devices {
        self.failures(|all| all.iter().fold(0, |set, failure| set | failure.command.device.bit()))
    }

    /// Reads one block. On an error, counts it and finds out whether the member still answers.
    pub async fn read(&self, device: DeviceId, at: MemberBlock, buf: Buf) -> Result<bool, Halt> {
        self.push(Op::Read, device, at, buf);
        self.finish().await;
        let array = self.array();
        match self.failures(|failures| failures.first().map(|failure| failure.error)) {
            None => return Ok(true),
            Some(IoError::Gone) => array.lose(device, Standing::Absent),
            Some(_) => {
                array.count(device, Mishap::ReadError, at);
                if !self.answers(device, buf).await {
                    array.lose(device, Standing::Unreadable);
                }
            }
        }
        if array.has_failed() { Err(Halt) } else { Ok(false) }
    }

    /// Whether any of a few well-known blocks can be read. This is what tells a bad sector from
    /// a member that is gone, so that an outage is never taken for lost data.
    async fn answers(&self, device: DeviceId, scratch: Buf) -> bool {
        let layout = &self.array().layout;
        for at in [MemberBlock(0), layout.roots(0), layout.payload_area(0, 0)] {
            self.push(Op::Read, device, at, scratch);
            self.finish().await;
            if self.failed_devices() == 0 {
                return true;
            }
        }
        false
    }

    /// Waits for the queued writes, then flushes their devices and `also`. Drops the members that
    /// fail, where it can. Returns those that failed and are kept.
    pub async fn flush(&self, step: Step, also: Devices) -> Devices {
        self.finish().await;
        let array = self.array();
        let kept = self.blame(0);
        let devices = (self.take_written() | also) & array.reachable();
        if devices == 0 || array.options.power_loss_protected || !step.flushes() {
            return kept;
        }
        let blamed = self.failures(<[_]>::len);
        self.push_flushes(devices);
        self.drain().await;
        (kept | self.blame(blamed)) & array.reachable()
    }

    /// Waits for the queued writes, with no flush, and drops the members that fail.
    pub async fn finish_writes(&self) {
        self.finish().await;
        self.take_written();
        self.blame(0);
    }

    fn blame(&self, from: usize) -> Devices {
        let array = self.array();
        self.failures(|failures| {
            let mut kept = 0;
            for failure in failures[from..].iter().filter(|it| it.command.op != Op::Unmap) {
                let device = failure.command.device;
                if failure.error == IoError::Gone {
                    array.lose(device, Standing::Absent);
                    continue;
                }
                array.count(device, Mishap::WriteError, failure.command.at);
                if !array.drop_member(device, Standing::WriteFailed) {
                    reached!(MemberKept);
                    kept |= device.bit();
                }
            }
            kept
        })
    }

    /// Makes the queued writes durable, along with the failure of any member that missed them.
    /// Returns the members that failed and are kept; `failed_at` says where.
    pub async fn durable(&self, step: Step) -> Result<Devices, Halt> {
        let kept = self.flush(step, 0).await;
        self.membership_recorded().await?;
        Ok(kept)
    }

    /// Waits until every change of membership so far is durable.
    pub async fn membership_recorded(&self) -> Result<(), Halt> {
        let array = self.array();
        let changes = array.changes();
        self.until(|| array.recorded() >= changes || planted!(NoMembershipBarrier)).await
    }

    /// Fails the array if one of `kept` does not answer at all.
    pub async fn check_kept(&self, kept: Devices, scratch: Buf) -> Result<(), Halt> {
        for device in DeviceId::each(kept) {
            if !self.answers(device, scratch).await {
                self.array().lose(device, Standing::Unreadable);
            }
        }
        self.membership_recorded().await
    }

    /// Durably writes metadata, which `push` queues copies of on two members or more wherever
    /// there are two. So one member may fail; if more do, or the only one, it is tried again.
    /// Returns the member that failed, if any.
    pub async fn store(&self, step: Step, also: Devices, push: impl Fn()) -> Result<Devices, Halt> {
        let mut kept = 0;
        for _ in 0..STORE_ATTEMPTS {
            push();
            kept = self.flush(step, also).await;
            self.membership_recorded().await?;
            if kept.count_ones() < self.array().sources().count_ones().min(2) {
                return Ok(kept);
            }
        }
        Err(self.array().fail_for_writes(kept))
    }
}

impl Array {
    /// Fails the array because `devices`, which it cannot do without, take no metadata.
    pub(crate) fn fail_for_writes(&self, devices: Devices) -> Halt {
        let names: Vec<_> = DeviceId::each(devices).map(|id| self.name_of(id)).collect();
        self.fail_with(format!(
            "{} cannot be written, and the array has no redundancy left; it starts again once \
             that is mended, or can be assembled read-only",
            names.join(" and ")
        ))
    }
}
