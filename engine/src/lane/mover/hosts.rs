//! Hosts' requests that a port could not simply send to one side of the mark.
//!
//! In a reshape, those are the ones that cross the mark, and writes to the blocks that are being copied.
//!
//! In an import nothing is written to the source. Beyond the mark, a block that is unwritten in the array
//! is the source's, and any other is the array's. So there:
//! - A read takes each block from one or the other.
//! - A write of part of a block first copies the block.
//! - A block that is to read as zeros must be written, unless the source has zeros too.

use std::ops::Range;
use std::rc::Rc;

use arrayvec::ArrayVec;

use super::calls::{Call, CallResult, Side};
use super::copy::{self, runs};
use super::parts::{HOST_BLOCKS, Parts};
use super::source;
use crate::array::{Crossing, JobKind, Margins, OrFailed};
use crate::buffer::Window;
use crate::lane::jobs::Taker;
use crate::port::Work;
use crate::runtime::Task;
use crate::{RequestError, Severity};

/// The blocks beyond an import's mark that one request may clear. Each must be read from the source, so
/// more would outlast a host's patience.
const MOST_CLEARED: u64 = 1 << 18;

pub async fn run(task: Task, mover: Rc<Parts>, taker: Taker, number: usize) -> OrFailed {
    let server = Server { task: &task, mover: &mover, window: mover.host_windows.get(number) };
    loop {
        let job = task.until_some(|| mover.jobs.take(taker)).await?;
        let call = match job.kind {
            JobKind::RepairRead(_) => Call::read(Side::New, job.range(), job.memory),
            kind => {
                Call { margins: job.margins, ..Call::job(Side::New, kind, job.range(), job.memory) }
            }
        };
        if let Err(error) = server.serve(&call).await? {
            mover.jobs.fail(job.id, error);
        }
        mover.jobs.release(job.id);
    }
}

struct Server<'a> {
    task: &'a Task,
    mover: &'a Parts,
    window: Window<'a>,
}

impl Server<'_> {
    /// `call` is the request, as it would be if all its blocks had moved.
    async fn serve(&self, call: &Call) -> OrFailed<CallResult> {
        let (Parts { array, .. }, Range { mut start, end }) = (self.mover, call.blocks.clone());
        if array.former.is_some() {
            return self.serve_across(call).await;
        }
        let unmoved = array.border().unmoved();
        if end.min(unmoved.end).saturating_sub(start.max(unmoved.start)) > MOST_CLEARED
            && matches!(call.work, Work::Lanes(JobKind::Zero | JobKind::Unmap))
        {
            let message =
                "a discard of over 1 GiB that has yet to be imported fails; repeat it later";
            array.events.log_ratelimited(Severity::Warning, || message.to_owned());
            return Ok(Err(RequestError::Failed));
        }
        let mut result = Ok(());
        while start < end {
            let unmoved = array.border().unmoved();
            let part_end = match start {
                _ if unmoved.contains(&start) => start + self.window.len() as u64,
                _ if start < unmoved.start => unmoved.start,
                _ => end,
            };
            result = result.and(self.serve_across(&call.part(start..part_end.min(end))).await?);
            start = part_end;
        }
        Ok(result)
    }

    /// Waits for the fence to be lifted, unless that may be waiting for space.
    async fn cross(&self, call: &Call) -> OrFailed<Crossing> {
        let Parts { array, at_fence, .. } = self.mover;
        let cross = || match array.border().cross(&call.blocks, call.work != Work::Read) {
            Crossing::Fenced if !array.space.is_starved() => None,
            crossing => Some(crossing),
        };
        at_fence.update(|waiting| waiting + 1);
        let crossed = self.task.until_some(cross).await;
        at_fence.update(|waiting| waiting - 1);
        crossed
    }

    async fn serve_across(&self, call: &Call) -> OrFailed<CallResult> {
        let (task, Parts { array, calls, .. }) = (self.task, self.mover);
        let (blocks, pass) = match self.cross(call).await? {
            Crossing::Moved => return calls.run(task, call.clone()).await,
            Crossing::Unmoved(blocks, pass) => (blocks, pass),
            Crossing::Fenced => return Ok(Err(RequestError::Failed)),
        };
        let unmoved = call.part(blocks.clone());
        let result = match call.work {
            _ if array.former.is_some() => {
                calls.start(task, Call { side: Side::Former, ..unmoved }).await.map(Ok)?
            }
            Work::Read => self.read_through(&unmoved).await?,
            _ => self.change_over_source(&unmoved).await?,
        };
        for moved in [call.blocks.start..blocks.start, blocks.end..call.blocks.end] {
            if !moved.is_empty() {
                reached!(RequestCrossedMark);
                calls.start(task, call.part(moved)).await?;
            }
        }
        let result = result.and(calls.finish(task).await?);
        array.border().give_back(pass);
        Ok(result)
    }

    /// Whether the array has each of these blocks.
    async fn map(
        &self,
        blocks: Range<u64>,
    ) -> OrFailed<Result<ArrayVec<bool, HOST_BLOCKS>, RequestError>> {
        let count = (blocks.end - blocks.start) as usize;
        let map = Call::job(Side::New, JobKind::Map, blocks, self.window.memory());
        let is_written = |index| self.window.get(index).read(|block| block[0] != 0);
        Ok(self
            .mover
            .calls
            .run(self.task, map)
            .await?
            .map(|()| (0..count).map(is_written).collect()))
    }

    /// It leaves calls open.
    async fn read_through(&self, call: &Call) -> OrFailed<CallResult> {
        let (task, Parts { array, calls, .. }) = (self.task, self.mover);
        let map = match self.map(call.blocks.clone()).await? {
            Ok(map) => map,
            Err(error) => return Ok(Err(error)),
        };
        // The mark does not wait for readers, and a block that it has passed may have been unmapped.
        let unmoved = array.border().unmoved();
        let is_written =
            |block: u64| map[(block - call.blocks.start) as usize] || !unmoved.contains(&block);
        let mut result = Ok(());
        for (run, is_written) in runs(call.blocks.clone(), is_written) {
            let part = call.part(run.clone());
            if is_written {
                calls.start(task, part).await?;
            } else if source::read(task, array, run.clone(), self.window).await?.is_empty() {
                reached!(ReadFromSource);
                for index in 0..run.count() {
                    self.window.get(index).read(|block| part.memory.after(index).scatter(block));
                }
            } else {
                result = Err(RequestError::Media);
            }
        }
        Ok(result)
    }

    /// It leaves calls open.
    async fn change_over_source(&self, call: &Call) -> OrFailed<CallResult> {
        let (task, Parts { array, calls, .. }) = (self.task, self.mover);
        let Range { start, end } = call.blocks;
        let is_partial = |block: u64| call.part(block..block + 1).margins != Margins::NONE;
        for edge in [start, end - 1].into_iter().filter(|&it| is_partial(it)) {
            let copied = match self.map(edge..edge + 1).await? {
                Ok(map) if !map[0] && !planted!(SectorsNotImported) => {
                    copy::copy(task, self.mover, edge..edge + 1, self.window).await?
                }
                other => other.map(drop),
            };
            if copied.is_err() {
                return Ok(copied);
            }
        }
        if call.work == Work::Lanes(JobKind::Write) || planted!(DiscardUncoversSource) {
            return calls.start(task, call.clone()).await.map(Ok);
        }
        let unreadable = source::read(task, array, start..end, self.window).await?;
        let must_be_covered = |block: u64| {
            let is_zero =
                !unreadable.contains(&block) && self.window.is_zero((block - start) as usize);
            !is_zero && !is_partial(block)
        };
        for (run, must_be_covered) in runs(start..end, must_be_covered) {
            let mut part = call.part(run.clone());
            if must_be_covered {
                reached!(SourceCoveredWithZeros);
                let zeros = self.window.after((run.start - start) as usize).memory();
                zeros.zero(run.clone().count());
                part = Call::job(Side::New, JobKind::Write, run, zeros);
            }
            calls.start(task, part).await?;
        }
        Ok(Ok(()))
    }
}
