//! Unmapping or zeroing whole pages through the index, with no journal and no parity.
//!
//! It goes a batch of pages at a time, and only writes to the rows of that batch wait for it:
//!
//! 1. Fence the rows off, and wait for whoever has some of them locked. Erase any inline blocks.
//! 2. Checkpoint, so that the journal holds no commit of those rows. Replay would bring it back.
//! 3. Empty the pages, and checkpoint. Each page is now all old or all unwritten, after any cut.
//! 4. Unmap the members and flush them, or a late unmap could land on the next write. Lift the fence.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use crate::RequestError;
use crate::array::{JobKind, OrFailed};
use crate::buffer::Pool;
use crate::cache::Frame;
use crate::format::layout::Layout;
use crate::lane::checksums::schedule::Scope;
use crate::lane::checksums::{checkpoint, entries};
use crate::lane::inline;
use crate::lane::jobs::{JobId, Taken};
use crate::lane::parts::Parts;
use crate::runtime::{Scheduler, Signal, Step, Task};
use crate::units::Page;

/// Most pages in a batch.
const BATCH_PAGES: usize = 256;
/// Pages that are passed over as unwritten, or are emptied, before the thread does something else.
const SKIPPED_PAGES: usize = 4096;
const EMPTIED_PAGES: usize = 32;
/// A batch costs two checkpoints, so fewer rows than this many transactions hold go the usual way.
const MIN_TRANSACTIONS: u64 = 4;

/// The bands that a job covers whole, if it is one to do here. They include other lanes' bands.
pub fn bands_of(layout: &Layout, job: &Taken) -> Option<Range<u64>> {
    if !matches!(job.kind, JobKind::Zero | JobKind::Unmap | JobKind::Release) {
        return None;
    }
    let band_blocks = layout.band_rows * layout.data as u64;
    let first = job.first.0 + u64::from(job.margins.before > 0);
    let end = job.first.0 + job.blocks - u64::from(job.margins.after > 0);
    let bands = first.div_ceil(band_blocks)..end / band_blocks;
    let rows_per_lane = bands.end.saturating_sub(bands.start) * layout.band_rows / layout.lanes;
    let is_large = rows_per_lane >= MIN_TRANSACTIONS * layout.transaction_rows() as u64;
    (is_large || job.kind == JobKind::Release).then_some(bands)
}

/// A reference to a job, and the pages that it has left.
struct Discard {
    job: Taken,
    pages: Range<u64>,
}

/// The discards that wait. They take turns, a batch each.
pub struct Discards {
    queue: RefCell<VecDeque<Discard>>,
    queued: Signal,
    /// The job whose batch is under way, unless it has been failed meanwhile.
    current: Cell<Option<JobId>>,
}

impl Discards {
    pub fn new(capacity: usize, scheduler: &Scheduler) -> Self {
        let queue = RefCell::new(VecDeque::with_capacity(capacity));
        Self { queue, queued: scheduler.signal(), current: Cell::new(None) }
    }

    /// Takes over a reference to the job.
    pub fn add(&self, layout: &Layout, job: Taken, bands: Range<u64>) {
        self.push(Discard {
            job,
            pages: bands.start * layout.band_pages..bands.end * layout.band_pages,
        });
    }

    fn push(&self, discard: Discard) {
        self.queue.borrow_mut().push_back(discard);
        self.queued.notify();
    }

    fn take(&self) -> Option<Discard> {
        self.queued.watch();
        self.queue.borrow_mut().pop_front().inspect(|it| self.current.set(Some(it.job.id)))
    }

    /// A batch whose fence is up goes on, since no later write can get ahead of it.
    pub fn fail_all(&self, lane: &Parts) {
        let queue = &mut *self.queue.borrow_mut();
        for id in queue.drain(..).map(|discard| discard.job.id).chain(self.current.take()) {
            lane.jobs.fail(id, RequestError::Failed);
            lane.jobs.release(id);
        }
    }
}

/// The task that does them. With inline checksums, it has a pool for the blocks that erase those.
pub async fn run(
    task: Task,
    lane: Rc<Parts>,
    discards: Rc<Discards>,
    erased: Option<Pool>,
) -> OrFailed {
    let mut frames = Vec::with_capacity(BATCH_PAGES);
    loop {
        let mut discard = task.until_some(|| discards.take()).await?;
        pin_batch(&task, &lane, &mut discard.pages, &mut frames).await?;
        for &frame in &frames {
            task.until_some(|| lane.frames.is_readable(frame)).await?;
        }
        if !frames.is_empty() && discards.current.get().is_some() {
            fence(&task, &lane, &frames).await?;
            let is_erased = match erased.as_ref().filter(|_| !planted!(InlineLeftUnderDiscard)) {
                Some(pool) => inline::erase_pages(&task, &lane, &frames, pool).await?,
                None => true,
            };
            if is_erased {
                empty(&task, &lane, &frames, discard.job.kind == JobKind::Unmap).await?;
            } else if let Some(job) = discards.current.take() {
                lane.jobs.fail(job, RequestError::Failed);
                lane.jobs.release(job);
            }
            lane.locks.lift_fence();
        }
        frames.drain(..).for_each(|frame| lane.frames.unpin(frame));
        if discards.current.take().is_none() {
            // It has had its answer.
        } else if discard.pages.is_empty() {
            lane.jobs.release(discard.job.id);
        } else {
            discards.push(discard);
            task.yield_now().await?;
        }
    }
}

/// Pins the lane's next pages that hold anything. Nothing after this needs a frame, so whoever waits
/// at the fence with a page pinned cannot hold the batch up.
async fn pin_batch(
    task: &Task,
    lane: &Parts,
    pages: &mut Range<u64>,
    frames: &mut Vec<Frame>,
) -> OrFailed {
    let (layout, most) = (lane.layout(), BATCH_PAGES.min(lane.frames.batch_size()));
    for _ in 0..SKIPPED_PAGES {
        let band = layout.next_band_of(lane.number, pages.start / layout.band_pages);
        pages.start = pages.start.max(band * layout.band_pages);
        let Some(page) = pages.clone().next().map(Page) else { return Ok(()) };
        if !lane.frames.is_known_unwritten(page) {
            let frame = match frames.len() {
                0 => Some(task.until_some(|| lane.frames.pin(page)).await?),
                pinned if pinned < most => lane.frames.pin(page),
                _ => None,
            };
            let Some(frame) = frame else {
                crossed!(DiscardBatch);
                return Ok(());
            };
            frames.push(frame);
        }
        pages.start += 1;
    }
    crossed!(SkippedPages);
    Ok(())
}

async fn fence(task: &Task, lane: &Parts, frames: &[Frame]) -> OrFailed {
    let layout = lane.layout();
    let first_row = |frame| layout.first_row(lane.cache().page(frame));
    let end = first_row(frames[frames.len() - 1]).plus(layout.page_rows as usize);
    lane.locks.fence(first_row(frames[0])..end);
    task.until(|| lane.locks.is_fence_clear()).await
}

async fn empty(task: &Task, lane: &Parts, frames: &[Frame], unmap: bool) -> OrFailed {
    let now = lane.journal.now();
    task.until(|| lane.journal.have_all_ended(now) || planted!(DiscardLeavesJournal)).await?;
    if lane.journal.can_advance_tail() && !planted!(DiscardLeavesJournal) {
        checkpoint::now(task, lane, Scope::Changed).await?;
    }

    for frames in frames.chunks(EMPTIED_PAGES) {
        frames.iter().for_each(|&frame| entries::empty_page(lane, frame));
        task.yield_now().await?;
    }
    if unmap && planted!(DiscardUnmapsEarly) {
        unmap_members(task, lane, frames).await?;
    }
    checkpoint::now(task, lane, Scope::Changed).await?;
    if unmap {
        unmap_members(task, lane, frames).await?;
    }
    Ok(())
}

async fn unmap_members(task: &Task, lane: &Parts, frames: &[Frame]) -> OrFailed {
    let layout = lane.layout();
    for device in lane.array.members.writable().iter() {
        for &frame in frames {
            let at = layout.home(layout.first_row(lane.cache().page(frame)));
            task.push_unmap(device, at, layout.page_rows as usize);
        }
    }
    task.make_durable(Step::Other).await.map(drop)
}
