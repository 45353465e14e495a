//! Moving the mark from one end of the array to the other.
//!
//! | step | does | a cut after it leaves |
//! | --- | --- | --- |
//! | claim | records that the new layout has the room for the next blocks, having staged what lay there | the blocks where they were |
//! | copy | fences them off from writers, and copies them | the same, and leftovers in the new layout |
//! | mark | records that they have moved, and lifts the fence | the blocks in the new layout |
//! | release | empties their pages in the former layout, and then records that it has let go of them | the same |
//!
//! An import has only the middle two. A reshape claims far ahead, and releases seldom, whenever the two
//! layouts are far enough apart for that. Where the former layout holds nothing, all three distances
//! *jump* at once.

use std::ops::Range;
use std::rc::Rc;

use super::calls::{Call, Side};
use super::parts::Parts;
use super::{copy, staging};
use crate::array::{JobKind, OrFailed, Phase};
use crate::buffer::HostMemory;
use crate::format::layout::Layout;
use crate::format::migration::space::Space;
use crate::format::migration::{Course, Position};
use crate::runtime::Task;
use crate::{BLOCK_SIZE, Micros, Severity};

/// The rows that a step copies. Each costs a write of the superblocks, and writers to its blocks wait.
const FEWEST_ROWS: u64 = 256;
const MOST_ROWS: u64 = 4096;
/// While hosts are active, steps are sized to take about this long.
const STEP_TIME: Micros = 10_000;
const HOSTS_ACTIVE_FOR: Micros = 100_000;
/// Under `background_max_mb_per_sec` there are at least this many a second, as far as that goes.
const STEPS_PER_SECOND: u64 = 8;
/// The former layout lets go of what has moved at least once in this many of the longest steps.
const RELEASE_STEPS: u64 = 16;
/// The pause after a step that a member refused.
const RETRY: Micros = 1_000_000;

pub async fn run(task: Task, mover: Rc<Parts>) -> OrFailed {
    let (array, is_stopping) = (&mover.array, || mover.array.phase() >= Phase::Stopping);
    task.until(|| array.phase() >= Phase::Serving).await?;
    if array.is_writable() {
        Walk::new(&task, &mover).run().await?;
    }
    task.until(|| is_stopping() && mover.jobs.is_empty()).await?;
    mover.jobs.close();
    Ok(())
}

struct Walk<'a> {
    task: &'a Task,
    mover: &'a Parts,
    course: Course,
    /// `None` in an import.
    space: Option<&'a Space>,
    at: Position,
    /// The distances that the next step copies, and that any does at least and at most.
    size: u64,
    sizes: [u64; 2],
    /// The blocks that the last step read.
    copied: u64,
    /// The former layout's logs are empty. They lie all over the members.
    is_settled: bool,
    /// The new layout may hold blocks beyond the mark, which hosts may have changed since.
    has_leftovers: bool,
}

impl<'a> Walk<'a> {
    fn new(task: &'a Task, mover: &'a Parts) -> Self {
        let (array, layout) = (&mover.array, &mover.array.layout);
        let (course, at) =
            (array.border().course, array.border().exchange.read(|it| it.recorded.clone()));
        let stripes = match layout.geometry.alignment {
            1 => [1, 2],
            _ => [FEWEST_ROWS, MOST_ROWS].map(|rows| rows / layout.strip),
        };
        let sizes = stripes.map(|stripes| stripes * course.unit);
        let space = array.former.as_ref().and_then(|it| Some(&it.detour.as_ref()?.space));
        let (is_settled, has_leftovers) = (false, true);
        Self {
            task,
            mover,
            course,
            space,
            at,
            size: sizes[0],
            sizes,
            copied: 0,
            is_settled,
            has_leftovers,
        }
    }

    async fn run(&mut self) -> OrFailed {
        let (task, Parts { array, throttle, at_fence, .. }) = (self.task, self.mover);
        let (border, is_stopping) = (array.border(), || array.phase() >= Phase::Stopping);
        let last = |at: &Position| if array.former.is_some() { at.released } else { at.moved };
        while last(&self.at) < self.course.length() {
            // A rebuild goes first, since it gives the array its redundancy back.
            let may_run = || {
                !border.exchange.read(|it| it.paused)
                    && array.directives.read(|it| it.rebuilds.is_empty())
                    && !array.refuses_writes()
                    && at_fence.get() == 0
            };
            let place = throttle.queue();
            let turn = || match is_stopping() {
                true => Some(None),
                false => may_run().then(|| throttle.try_begin(place, false)).flatten().map(Some),
            };
            let Some(turn) = task.until_some(turn).await? else { return Ok(()) };
            let began = task.now();
            self.copied = 0;
            let is_done = match self.space {
                Some(space) => self.reshape(space).await?,
                None => self.copy_to(self.next_end()).await?,
            };
            border.set_fence(0..0);
            throttle.end(turn);
            self.fit_steps(task.now() - began);
            if !is_done {
                reached!(MoveRetried);
                let again = task.now() + RETRY;
                task.until(|| task.has_come(again) || is_stopping()).await?;
            }
        }
        self.drain().await?;
        border.exchange.update(|it| it.finished = true);
        Ok(())
    }

    /// Sizes the next step by how long the last took.
    fn fit_steps(&mut self, took: Micros) {
        let (Parts { array, throttle, .. }, [least, most]) = (self.mover, self.sizes);
        let (data, now) = (array.layout.data as u64, self.task.now());
        throttle.set_turn_bytes(self.copied / data * BLOCK_SIZE as u64);
        let has_hosts = array.ports.last_request().is_some_and(|it| now < it + HOSTS_ACTIVE_FOR);
        let size = match took {
            _ if !has_hosts || 2 * took < STEP_TIME => 2 * self.size,
            _ if took > 2 * STEP_TIME => self.size / 2,
            _ => self.size,
        };
        let limit = match u64::from(array.tuning().background_max_mb_per_sec) {
            0 => most,
            rate => (rate << 20) / STEPS_PER_SECOND / BLOCK_SIZE as u64 * data,
        };
        self.size = size.min(limit).clamp(least, most).next_multiple_of(self.course.unit);
    }

    fn next_end(&self) -> u64 {
        (self.at.moved + self.size).min(self.course.length())
    }

    /// Half way from the mark to `end`, in whole units.
    fn nearer(&self, end: u64) -> u64 {
        self.at.moved + (end - self.at.moved) / self.course.unit / 2 * self.course.unit
    }

    /// Twice as far.
    fn farther(&self, end: u64) -> u64 {
        (2 * end - self.at.moved).min(self.course.length())
    }

    async fn call(
        &self,
        side: Side,
        kind: JobKind,
        blocks: std::ops::Range<u64>,
    ) -> OrFailed<bool> {
        let call = Call::job(side, kind, blocks, HostMemory::NONE);
        Ok(self.mover.calls.run(self.task, call).await?.is_ok())
    }

    async fn go(&mut self, to: Position) -> OrFailed<bool> {
        let is_there = staging::go(self.task, self.mover, &self.at, &to).await?;
        if is_there {
            self.at = to;
        }
        Ok(is_there)
    }

    /// Waits for the requests that have gone to where blocks were.
    async fn drain(&self) -> OrFailed {
        let border = self.mover.array.border();
        border.begin_drain();
        self.task.until(|| border.is_drained() || planted!(MoveWithoutDrain)).await
    }

    async fn fence(&self, end: u64) -> OrFailed {
        self.mover.array.border().set_fence(self.course.blocks(self.at.moved..end));
        self.drain().await
    }

    // Each of these returns false if it must be tried again.

    async fn copy_to(&mut self, end: u64) -> OrFailed<bool> {
        self.fence(end).await?;
        let blocks = self.course.blocks(self.at.moved..end);
        let Some(copied) = copy::all(self.task, self.mover, blocks).await? else {
            return Ok(false);
        };
        self.copied = copied;
        self.go(Position { moved: end, ..self.at.clone() }).await
    }

    async fn reshape(&mut self, space: &Space) -> OrFailed<bool> {
        self.is_settled = self.is_settled || self.settle(space).await?;
        if self.has_leftovers && !planted!(LeftoversKept) {
            let (start, end) = (self.at.moved, self.at.claimed.min(self.at.moved + self.sizes[1]));
            self.has_leftovers =
                !self.call(Side::New, JobKind::Zero, self.course.blocks(start..end)).await?;
        }
        if !self.is_settled || (self.has_leftovers && !planted!(LeftoversKept)) {
            return Ok(false);
        }
        let (Position { moved, released, .. }, mut end) = (self.at.clone(), self.next_end());
        let is_cramped = !space.in_the_way(&self.at, end, released).is_empty();
        let is_due =
            moved == self.course.length() || moved - released >= RELEASE_STEPS * self.sizes[1];
        if released < moved && (is_cramped || is_due) {
            return self.release(space, moved).await;
        }
        if let Some(has_jumped) = self.jump(space).await? {
            return Ok(has_jumped);
        }
        if end > self.at.claimed {
            let Some(claim) = self.claim(space, end) else { return Ok(false) };
            if claim != self.at && !self.go(claim).await? {
                return Ok(false);
            }
            end = end.min(self.at.claimed);
        }
        self.has_leftovers = !self.copy_to(end).await?;
        Ok(!self.has_leftovers)
    }

    /// The position that has claimed as much up to `end` as it can, and more if that costs nothing.
    fn claim(&self, space: &Space, mut end: u64) -> Option<Position> {
        let Position { moved, claimed, released, .. } = self.at;
        let cost = |end| space.in_the_way(&self.at, end, released).len();
        while end < self.course.length() && cost(self.farther(end)) == cost(end) {
            end = self.farther(end);
        }
        while end > claimed {
            if let Some(claim) = space.step(&self.at, [moved, end, released]) {
                return Some(claim);
            }
            end = self.nearer(end);
        }
        if claimed == moved {
            // Its plan had room for every step, so only a forged superblock leads here.
            let message = || "the reshape has no room to go on; copy the data elsewhere".to_owned();
            self.mover.array.events.log_ratelimited(Severity::Error, message);
        }
        (claimed > moved).then(|| self.at.clone())
    }

    /// Passes over blocks that were never written, if there are more of them than steps are good for.
    async fn jump(&mut self, space: &Space) -> OrFailed<Option<bool>> {
        let (task, mover, start) = (self.task, self.mover, self.at.moved);
        let least = (start + 2 * self.sizes[1]).min(self.course.length());
        let (mut end, mut next) = (start, least);
        while next > end && copy::is_empty(task, mover, self.course.blocks(end..next)).await? {
            (end, next) = (next, self.farther(next));
        }
        let reach = |end: u64| space.step(&self.at, [end, end.max(self.at.claimed), end]);
        while end >= least && reach(end).is_none() {
            end = self.nearer(end);
        }
        if end < least {
            return Ok(None);
        }
        self.fence(end).await?;
        let blocks = self.course.blocks(start..end);
        if !copy::is_empty(task, mover, blocks).await? && !planted!(JumpUnchecked) {
            mover.array.border().set_fence(0..0);
            return Ok(None);
        }
        reached!(MoveJumped);
        self.release(space, end).await.map(Some)
    }

    /// Has the former layout let go of all up to `end`, which has moved or is fenced and empty.
    async fn release(&mut self, space: &Space, end: u64) -> OrFailed<bool> {
        let (was, now) = (space.live_bands(self.at.released), space.live_bands(end));
        let gone =
            if now.is_empty() { [was, 0..0] } else { [was.start..now.start, now.end..was.end] };
        let band = space.old.band_rows * space.old.data as u64;
        self.drain().await?;
        for bands in gone.into_iter().filter(|it| !it.is_empty() && !planted!(ReleasedPagesKept)) {
            let blocks = bands.start * band..bands.end * band;
            if !self.call(Side::Former, JobKind::Release, blocks).await?
                || !self.settle(space).await?
            {
                return Ok(false);
            }
        }
        let to = space.step(&self.at, [end, end.max(self.at.claimed), end]);
        self.go(to.expect("a release stages nothing, and a jump has been tried")).await
    }

    async fn settle(&self, space: &Space) -> OrFailed<bool> {
        self.call(Side::Former, JobKind::Settle, every_shard(&space.old)).await
    }
}

/// Blocks for a job that must reach every lane.
fn every_shard(layout: &Layout) -> Range<u64> {
    0..layout.shards * layout.band_rows * layout.data as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_settling_covers_one_band_of_each_shard() {
        let layout = &crate::fixtures::production_array(1 << 40, 1 << 26).layout;
        assert_eq!(layout.bands_touched(every_shard(layout)), 0..16);
    }
}
