//! Rebuild and scrub: passes over a lane's written pages, behind the hosts' I/O.
//!
//! A director picks the pass, and a few workers each take a page at a time. How far they have
//! come is kept in the root, so the checkpoint that makes their writes durable also records them.
//! A rebuild goes before a scrub, which waits for it.

use std::rc::Rc;
use std::sync::Arc;

use super::State;
use super::window::Window;
use crate::array::{Build, Inbox, Job, JobKind, Mishap, Phase};
use crate::buffer::{HostMemory, Pool};
use crate::checksums::Frame;
use crate::format::node::{LEVELS, Node, NodeRef};
use crate::format::root::{BuildMark, ScrubMark};
use crate::runtime::{Halt, Task};
use crate::units::{Row, Slots, bits, has};
use crate::{BLOCK_SIZE, Micros, Progress, ScrubState};

pub const WORKERS: usize = 3;
/// Hosts count as busy for this long after a request.
const HOST_PATIENCE: Micros = 100_000;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Pass {
    Build(Vec<Build>),
    Scrub(u64),
}

#[derive(Default)]
pub struct Sweep {
    pass: Option<Pass>,
    /// The director has not yet finished with its pass.
    active: bool,
    /// The orders have changed: workers end their pages at full speed, and take no more.
    called_off: bool,
    next: usize,
    working_on: [Option<usize>; WORKERS],
    /// No window begins before this time.
    rest_until: Micros,
    /// Windows under way.
    windows: usize,
    /// Turns asked for, and given. They go in order: the marks cannot pass a worker that starves.
    turns_asked: u64,
    turns_given: u64,
}

impl Sweep {
    pub fn is_active(&self) -> bool {
        self.active
    }
}

impl State {
    /// The pass that the control's orders call for.
    fn wanted_pass(&self) -> Option<Pass> {
        if self.array.phase() != Phase::Serving {
            return None;
        }
        let (orders, report) = (self.array.orders().clone(), self.post().report());
        let builds: Vec<_> =
            orders.builds.into_iter().filter(|it| !report.built.contains(&it.id)).collect();
        if !builds.is_empty() {
            return Some(Pass::Build(builds));
        }
        let done = report.scrub_id == orders.scrub_id && report.scrubbed;
        (orders.scrub_state == ScrubState::Running && !done).then_some(Pass::Scrub(orders.scrub_id))
    }

    /// The slots whose new members lack a node. For a scrub, every slot if the node is written.
    fn lacking(&self, pass: &Pass, reference: NodeRef, number: Option<usize>) -> Slots {
        if !reference.is_written() {
            return 0;
        }
        let Pass::Build(builds) = pass else { return Slots::MAX };
        let root = self.root.borrow();
        let lacks = |build: &&Build| {
            let mark = root.builds[build.slot.index()];
            number.is_none_or(|number| number >= mark.cursor as usize)
                && reference.written_after(mark.since, root.number + 1)
        };
        builds.iter().filter(lacks).fold(0, |set, build| set | build.slot.bit())
    }

    /// Sets up the pass's marks, unless the root has them from before. Returns its first page.
    fn mark_start(&self, pass: &Pass) -> usize {
        let root = &mut *self.root.borrow_mut();
        match pass {
            Pass::Build(builds) => {
                let start = |build: &Build| {
                    let mark = &mut root.builds[build.slot.index()];
                    if mark.id != build.id {
                        let since = build.since.get(self.number).copied().unwrap_or(0);
                        *mark = BuildMark { id: build.id, since, cursor: 0 };
                    } else if mark.cursor > 0 {
                        reached!(RebuildResumed);
                    }
                    mark.cursor as usize
                };
                builds.iter().map(start).min().unwrap_or(0)
            }
            &Pass::Scrub(id) => {
                if root.scrub.id != id {
                    root.scrub = ScrubMark { id, ..ScrubMark::default() };
                } else if root.scrub.cursor > 0 {
                    reached!(ScrubResumed);
                }
                root.scrub.cursor as usize
            }
        }
    }

    /// Moves the marks up to the lowest page that is not done.
    fn mark_progress(&self, pass: &Pass) {
        let sweep = self.sweep.borrow();
        let low = sweep.working_on.iter().flatten().fold(sweep.next, |a, &b| a.min(b)) as u32;
        let root = &mut *self.root.borrow_mut();
        match pass {
            Pass::Build(builds) => builds.iter().for_each(|build| {
                let cursor = &mut root.builds[build.slot.index()].cursor;
                *cursor = low.max(*cursor);
            }),
            Pass::Scrub(_) => root.scrub.cursor = low,
        }
    }

    fn show_progress(&self, pass: &Pass, change: impl FnOnce(&mut Progress)) {
        let report = &mut *self.post().report();
        let progress = match pass {
            Pass::Build(builds) => {
                report.building.clear();
                report.building.extend(builds.iter().map(|build| build.id));
                &mut report.build_progress
            }
            &Pass::Scrub(id) => {
                report.scrubbed &= report.scrub_id == id;
                (report.scrub_id, report.scrub_found) = (id, self.root.borrow().scrub.found);
                &mut report.scrub_progress
            }
        };
        change(progress);
        // Hosts may write new pages ahead of the pass.
        progress.total = progress.total.max(progress.done);
    }

    fn count_pages(&self, pass: &Pass, start: usize) {
        let mut counted = Progress::default();
        for (number, reference) in self.index.borrow().written_pages(0) {
            let wanted = u64::from(self.lacking(pass, reference, None) != 0);
            counted.total += wanted;
            counted.done += if number < start { wanted } else { 0 };
        }
        self.show_progress(pass, |progress| *progress = counted);
    }

    /// Gives a worker the next page that needs it, with the slots that lack it.
    fn take_page(&self, worker: usize) -> Option<(Pass, usize, Slots)> {
        let sweep = &mut *self.sweep.borrow_mut();
        let pass = sweep.pass.as_ref().filter(|_| !sweep.called_off)?;
        let index = self.index.borrow();
        let lacking = |(number, reference)| (number, self.lacking(pass, reference, Some(number)));
        let found = index.written_pages(sweep.next).map(lacking).find(|&(_, slots)| slots != 0);
        let Some((number, slots)) = found else {
            // The director must hear of the end even if no page was found.
            if std::mem::replace(&mut sweep.next, index.len(0)) < index.len(0) {
                self.runtime.nudge();
            }
            return None;
        };
        (sweep.next, sweep.working_on[worker]) = (number + 1, Some(number));
        Some((pass.clone(), number, slots))
    }
}

/// The task that starts and ends passes.
pub(super) async fn direct(task: Task, lane: Rc<State>, scratch: Pool) -> Result<(), Halt> {
    let array = &lane.array;
    task.until(|| array.phase() >= Phase::Serving).await?;
    let scrub = lane.root.borrow().scrub;
    if scrub.id == array.orders().scrub_id && scrub.cursor > 0 {
        lane.count_pages(&Pass::Scrub(scrub.id), scrub.cursor as usize);
    }
    loop {
        let mut version = array.version();
        let Some(pass) = lane.wanted_pass() else {
            task.until(|| array.version() != version).await?;
            continue;
        };
        lane.sweep.borrow_mut().active = true;
        let start = lane.mark_start(&pass);
        // Writes that began before a new member joined have passed it by. Once they have ended
        // and been checkpointed, the index names every page that it can lack.
        let serial = lane.journal.borrow().serial();
        task.until(|| lane.journal.borrow().has_ended_all_before(serial)).await?;
        if !planted!(CatchUpMissesDirtyPages) {
            lane.checkpoint(&task).await?;
        }
        lane.count_pages(&pass, start);
        {
            let sweep = &mut *lane.sweep.borrow_mut();
            (sweep.pass, sweep.next, sweep.called_off) = (Some(pass.clone()), start, false);
        }
        lane.runtime.nudge();
        let ended = || {
            if array.version() != version {
                version = array.version();
                if lane.wanted_pass().as_ref() != Some(&pass) && !lane.sweep.borrow().called_off {
                    lane.sweep.borrow_mut().called_off = true;
                    lane.runtime.nudge();
                }
            }
            let sweep = lane.sweep.borrow();
            let through = sweep.next >= lane.index.borrow().len(0);
            (sweep.working_on == [None; WORKERS] && (through || sweep.called_off))
                .then_some(through)
        };
        let through = task.until_some(ended).await?;
        lane.mark_progress(&pass);
        lane.sweep.borrow_mut().pass = None;
        if through {
            finish(&task, &lane, &pass, &scratch).await?;
        } else {
            lane.checkpoint(&task).await?;
        }
        lane.sweep.borrow_mut().active = false;
        lane.runtime.nudge();
    }
}

/// Sees to the index blocks and roots, makes it all durable, and tells the control.
async fn finish(task: &Task, lane: &State, pass: &Pass, scratch: &Pool) -> Result<(), Halt> {
    let mut mended = 0;
    for level in 1..LEVELS as u8 {
        let count = lane.index.borrow().len(level);
        for node in (0..count).map(|number| Node { lane: lane.number, level, number }) {
            let bad = match pass {
                Pass::Build(_) => lane.lacking(pass, lane.reference(node), None).into(),
                Pass::Scrub(_) => lane.audit_node(task, node, scratch.get(0)).await?,
            };
            if bad != 0 {
                lane.checkpoints.stale_nodes.borrow_mut().push(node);
            }
            mended += bad;
        }
    }
    if let Pass::Scrub(_) = pass {
        mended += lane.audit_roots(task, scratch.get(0)).await?;
        lane.root.borrow_mut().scrub.found.repaired_blocks += mended;
    }
    // Twice, so that both sides of every member's root are written.
    lane.checkpoint(task).await?;
    lane.checkpoint(task).await?;
    lane.show_progress(pass, |progress| progress.done = progress.total);
    let ordered = lane.array.orders().builds.clone();
    let mut report = lane.post().report();
    match pass {
        Pass::Build(builds) => {
            report.built.retain(|id| ordered.iter().any(|build| build.id == *id));
            report.built.extend(builds.iter().map(|build| build.id));
        }
        Pass::Scrub(_) => report.scrubbed = true,
    }
    lane.array.announce();
    Ok(())
}

/// One of the tasks that do a pass's pages.
pub(super) async fn work(
    task: Task,
    lane: Rc<State>,
    worker: usize,
    window: Window,
) -> Result<(), Halt> {
    let mut own = Worker { task, lane, window, inbox: Arc::new(Inbox::new(1)) };
    loop {
        let (pass, number, slots) = own.task.until_some(|| own.lane.take_page(worker)).await?;
        let build = if let Pass::Build(_) = pass { slots } else { 0 };
        own.page(number, build).await?;
        own.lane.sweep.borrow_mut().working_on[worker] = None;
        own.lane.mark_progress(&pass);
        own.lane.show_progress(&pass, |progress| progress.done += 1);
        own.lane.runtime.nudge();
    }
}

struct Worker {
    task: Task,
    lane: Rc<State>,
    window: Window,
    inbox: Arc<Inbox>,
}

impl Worker {
    /// Builds a page for the slots `build`, or scrubs it if there are none.
    async fn page(&mut self, number: usize, build: Slots) -> Result<(), Halt> {
        let lane = self.lane.clone();
        let layout = lane.layout();
        let page = layout.lane_page(lane.number, number);
        let first = layout.first_row(page);
        let rows = layout.page_rows.min(lane.rows.get().saturating_sub(first.0)) as usize;
        let (frame, loaded) = lane.fetch(&self.task, page).await?;
        if build != 0 {
            if !loaded && lane.is_loaded(frame) == Some(false) {
                lane.write_off(frame);
            }
        } else if !loaded {
            let blocks = (0..rows).flat_map(|i| (0..layout.data).map(move |c| (first.plus(i), c)));
            blocks.for_each(|(row, column)| lane.past_repair(layout.host_block(row, column)));
            lane.root.borrow_mut().scrub.found.unrecoverable_blocks += (rows * layout.data) as u64;
            lane.unpin(frame);
            return Ok(());
        } else if !lane.pages.borrow().is_dirty(frame) {
            let node = Node { lane: lane.number, level: 0, number };
            let bad = lane.audit_node(&self.task, node, self.window.spare()).await?;
            lane.root.borrow_mut().scrub.found.repaired_blocks += bad;
            if bad != 0 {
                lane.pages.borrow_mut().soil(frame);
            }
        }
        for start in (0..rows).step_by(self.window.capacity()) {
            let count = self.window.capacity().min(rows - start);
            let entries = lane.cache().entries(frame, start * layout.row_entries);
            if entries.take(count * layout.row_entries).any(|entry| entry.is_valid()) {
                self.rows(frame, first.plus(start), count, build).await?;
            }
        }
        if build != 0 {
            // The checkpoint writes every copy of the page, the new member's among them.
            lane.pages.borrow_mut().soil(frame);
        }
        lane.unpin(frame);
        Ok(())
    }

    async fn rows(
        &mut self,
        frame: Frame,
        first: Row,
        count: usize,
        build: Slots,
    ) -> Result<(), Halt> {
        let began = self.wait_for_turn().await?;
        let unbuilt = self.heal(frame, first, count, build).await?;
        self.end_turn(began);
        // A row that cannot be rebuilt gets new parity without its lost blocks. If the fault
        // passes meanwhile, nothing is lost, and the mending fills the row.
        for row in unbuilt {
            reached!(RebuildMarkedLost);
            self.mend(row).await?;
        }
        Ok(())
    }

    /// Returns the rows in which a new member could not be given its block.
    async fn heal(
        &mut self,
        frame: Frame,
        first: Row,
        count: usize,
        build: Slots,
    ) -> Result<Vec<Row>, Halt> {
        let (task, lane, window) = (&self.task, &*self.lane, &mut self.window);
        let layout = lane.layout();
        lane.lock_rows(task, first, count).await?;
        window.begin(lane, frame, first, count, Mishap::BadBlockFound);
        let repaired = window.heal(task, lane, build).await?;
        let (mut unbuilt, mut unrecoverable) = (Vec::new(), 0);
        for (index, row) in (0..count).map(|index| (index, first.plus(index))) {
            let (wanting, rotation) = (window.wanting(index), layout.rotation(row));
            let lacks = |column| lane.array.route(rotation.slot(column)).target.is_some();
            if bits(wanting & rotation.columns(build)).any(lacks) {
                unbuilt.push(row);
                continue;
            }
            for column in 0..layout.data {
                if has(wanting, column) {
                    lane.past_repair(layout.host_block(row, column));
                    unrecoverable += 1;
                } else if has(window.good(index), column) {
                    lane.unlist(layout.host_block(row, column));
                }
            }
        }
        lane.unlock_rows(first, count);
        if build == 0 {
            let found = &mut lane.root.borrow_mut().scrub.found;
            found.checked_blocks += window.checked_blocks();
            found.repaired_blocks += repaired;
            found.unrecoverable_blocks += unrecoverable;
        }
        Ok(unbuilt)
    }

    async fn mend(&self, row: Row) -> Result<(), Halt> {
        let (first, inbox) = (self.lane.layout().host_block(row, 0), self.inbox.clone());
        let memory = HostMemory::NONE;
        self.lane.take_job(Job { kind: JobKind::Mend, first, blocks: 1, memory, inbox, tag: 0 });
        self.task.until(|| self.inbox.pop().is_some()).await
    }

    fn hosts_are_busy(&self) -> bool {
        let array = &self.lane.array;
        array.options.background_share_percent < 100
            && array.host_seen() != 0
            && !self.lane.runtime.reached(array.host_seen() + HOST_PATIENCE)
    }

    /// While hosts are busy, windows go one at a time with rests between.
    async fn wait_for_turn(&self) -> Result<Micros, Halt> {
        let (lane, runtime) = (&self.lane, &self.lane.runtime);
        let turn = lane.sweep.borrow().turns_asked;
        lane.sweep.borrow_mut().turns_asked += 1;
        let my_turn = || {
            let sweep = lane.sweep.borrow();
            let rested = || {
                runtime.reached(sweep.rest_until) && (sweep.windows == 0 || !self.hosts_are_busy())
            };
            sweep.turns_given == turn && (sweep.called_off || rested())
        };
        self.task.until(my_turn).await?;
        let sweep = &mut *lane.sweep.borrow_mut();
        sweep.windows += 1;
        sweep.turns_given += 1;
        let bytes = (self.window.capacity() * BLOCK_SIZE * lane.array.lanes()) as u64;
        let rate = u64::from(lane.array.options.background_max_mb_per_sec) << 20;
        let pace = (bytes * 1_000_000).checked_div(rate).unwrap_or(0);
        sweep.rest_until = sweep.rest_until.max(runtime.now() + pace);
        Ok(runtime.now())
    }

    fn end_turn(&self, began: Micros) {
        let (now, sweep) = (self.lane.runtime.now(), &mut *self.lane.sweep.borrow_mut());
        sweep.windows -= 1;
        if self.hosts_are_busy() {
            let share = u64::from(self.lane.array.options.background_share_percent.max(1));
            let rest = now.saturating_sub(began) * (100 - share) / share;
            sweep.rest_until = sweep.rest_until.max(now + rest);
        }
        self.lane.runtime.nudge();
    }
}
