//! Rebuilding or scrubbing one page after another.
//!
//! The two are the same work: read the rows whole, verify them, and repair what is bad. A rebuild
//! also writes the new member's blocks, and a scrub also checks every copy of the page itself.

use std::rc::Rc;
use std::sync::Arc;

use super::pass::Work;
use super::throttle::Throttle;
use crate::array::{BlockEvent, Inbox, Job, JobKind, Margins, OrFailed};
use crate::buffer::HostMemory;
use crate::cache::Frame;
use crate::lane::checksums::shard::Usage;
use crate::lane::checksums::{copies, entries, load};
use crate::lane::parts::Parts;
use crate::lane::repair::row_buffer::RowBuffer;
use crate::runtime::Task;
use crate::units::{Page, Row, Slots};

pub async fn run(
    task: Task,
    lane: Rc<Parts>,
    number: usize,
    buffer: RowBuffer,
    throttle: Rc<Throttle>,
) -> OrFailed {
    let inbox = Arc::new(Inbox::new(1));
    let mut worker = Worker { task: &task, lane: &lane, buffer, throttle: &throttle, inbox };
    loop {
        let next = || lane.passes.take_page(number);
        let (page, work) = task.until_some(next).await?;
        let (frame, readable) = load::pin_and_load(&task, &lane, page).await?;
        if work == Work::Scrub {
            let holds = readable.then(|| entries::usage_of(&lane, frame));
            lane.shards.of(page).0.counts.check_page(holds);
        }
        match work {
            Work::Rebuild(slots) => worker.rebuild_page(page, frame, slots).await?,
            Work::Scrub if readable => worker.scrub_page(page, frame).await?,
            Work::Scrub => worker.report_unreadable(page),
        }
        lane.frames.unpin(frame);
        lane.passes.page_done(number);
    }
}

struct Worker<'a> {
    task: &'a Task,
    lane: &'a Parts,
    buffer: RowBuffer,
    throttle: &'a Throttle,
    inbox: Arc<Inbox>,
}

impl Worker<'_> {
    async fn rebuild_page(&mut self, page: Page, frame: Frame, slots: Slots) -> OrFailed {
        if self.lane.frames.is_readable(frame) == Some(false) {
            entries::mark_page_lost(self.lane, frame);
        }
        self.repair_page(page, frame, slots).await?;
        // A write-back writes every copy of the page, the new member's among them.
        self.lane.frames.mark_dirty(frame, Usage::default());
        Ok(())
    }

    async fn scrub_page(&mut self, page: Page, frame: Frame) -> OrFailed {
        let lane = self.lane;
        if !lane.frames.is_dirty(frame) {
            let (shard, number) = lane.shards.of(page);
            let node = shard.index.node(0, number);
            let bad = copies::scrub_node(self.task, lane, shard, node, self.buffer.spare()).await?;
            lane.passes.record_scrub(|found| found.repaired_blocks += bad);
            if bad != 0 {
                lane.frames.mark_dirty(frame, Usage::default());
            }
        }
        self.repair_page(page, frame, Slots::EMPTY).await
    }

    /// With no copy of their page, none of these blocks can be verified.
    fn report_unreadable(&self, page: Page) {
        let (lane, layout) = (self.lane, self.lane.layout());
        let rows = layout.rows_in(page, lane.shards.rows());
        for row in (0..rows).map(|index| layout.first_row(page).plus(index)) {
            let blocks = (0..layout.data).map(|column| layout.host_block(row, column));
            blocks.for_each(|block| lane.bad_blocks.report_unrecoverable(block));
        }
        lane.passes.record_scrub(|found| found.unrecoverable_blocks += (rows * layout.data) as u64);
    }

    /// Goes through a page's written rows, a turn at a time. `rebuild` is empty for a scrub.
    async fn repair_page(&mut self, page: Page, frame: Frame, rebuild: Slots) -> OrFailed {
        let (lane, layout, throttle) = (self.lane, self.lane.layout(), self.throttle);
        let rows = layout.rows_in(page, lane.shards.rows());
        for start in (0..rows).step_by(self.buffer.capacity()) {
            let count = self.buffer.capacity().min(rows - start);
            let mut states = (start..start + count).flat_map(|it| entries::states(lane, frame, it));
            if !states.any(|state| state.is_valid()) {
                continue;
            }
            let place = throttle.queue();
            let turn = || throttle.try_begin(place, lane.passes.is_cancelled());
            let turn = self.task.until_some(turn).await?;
            let first = layout.first_row(page).plus(start);
            let unfilled = self.repair_rows(frame, first, count, rebuild).await?;
            throttle.end(turn);
            for row in unfilled {
                self.rewrite_parity(row).await?;
            }
        }
        Ok(())
    }

    /// Returns the rows in which a new member could not be given its block.
    async fn repair_rows(
        &mut self,
        frame: Frame,
        first: Row,
        count: usize,
        rebuild: Slots,
    ) -> OrFailed<Vec<Row>> {
        let (task, lane, buffer) = (self.task, self.lane, &mut self.buffer);
        let (layout, members) = (lane.layout(), &lane.array.members);
        lane.locks.lock(task, first, count).await?;
        buffer.begin(lane, frame, first, count, BlockEvent::LatentChecksumError);
        if rebuild.is_empty() {
            // A scrub checks slow members like any other.
            buffer.set_avoided(Slots::EMPTY);
        }
        let repaired = buffer.repair(task, lane, rebuild).await?;
        task.count_passed_read_errors();
        let (mut unfilled, mut unrecoverable) = (Vec::new(), 0);
        for (index, row) in buffer.rows().enumerate() {
            let (missing, rotation) = (buffer.missing(index), layout.rotation(row));
            let is_awaited = |column| members.route(rotation.slot(column)).rebuilding.is_some();
            if (missing & rotation.columns(rebuild)).iter().any(is_awaited) {
                unfilled.push(row);
                continue;
            }
            for column in 0..layout.data {
                if missing.contains(column) {
                    lane.bad_blocks.report_unrecoverable(layout.host_block(row, column));
                    unrecoverable += 1;
                } else if buffer.good(index).contains(column) {
                    lane.bad_blocks.remove(layout.host_block(row, column));
                }
            }
        }
        lane.locks.unlock(task.id, buffer.rows());
        if rebuild.is_empty() {
            lane.passes.record_scrub(|found| {
                found.checked_blocks += buffer.checked_blocks();
                found.repaired_blocks += repaired;
                found.unrecoverable_blocks += unrecoverable;
            });
        }
        Ok(unfilled)
    }

    /// A row that cannot be rebuilt gets new parity without its bad blocks, which are marked lost.
    /// That is a write like any other, so it goes through a transaction. If the fault passes
    /// meanwhile, nothing is lost, and the transaction fills the row.
    async fn rewrite_parity(&self, row: Row) -> OrFailed {
        reached!(RebuildMarkedLost);
        let (jobs, inbox) = (&self.lane.jobs, self.inbox.clone());
        let (first, memory) = (self.lane.layout().host_block(row, 0), HostMemory::NONE);
        let (kind, margins) = (JobKind::RewriteParity, Margins::NONE);
        jobs.add(Job { kind, first, blocks: 1, margins, memory, inbox, tag: 0 });
        self.task.until(|| jobs.answer_in(&self.inbox).is_some()).await
    }
}
