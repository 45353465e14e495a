//! The state of a lane's rebuild or scrub: which pages need it, and how far it has come.
//!
//! Invariants:
//! - Every page below a mark's cursor is done. Workers finish out of order, so the cursor follows
//!   the slowest.
//! - Each checkpoint copies the marks when it begins, and flushes every member before it writes
//!   them in its root. So a durable mark never claims work that is not durable.
//! - A member lacks a node if it was written after the checkpoint `since` in the member's mark. For
//!   a full rebuild that is zero, and so every written node.

use std::cell::RefCell;
use std::rc::Rc;

use crate::array::Rebuild;
use crate::format::node::NodeRef;
use crate::format::root::{Marks, RebuildMark, ScrubMark};
use crate::lane::checksums::index::Index;
use crate::lane::context::Context;
use crate::runtime::{Scheduler, Signal};
use crate::units::Slots;
use crate::{Progress, ScrubReport};

pub const WORKERS: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pass {
    /// One pass serves every member that is being rebuilt.
    Rebuild(Vec<Rebuild>),
    Scrub(u64),
}

/// What a worker is to do with a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// For the new members of these slots.
    Rebuild(Slots),
    Scrub,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Finished,
    Cancelled,
}

#[derive(Default)]
struct State {
    marks: Marks,
    /// From `begin` to `end`.
    pass: Option<Pass>,
    /// Workers may take pages.
    open: bool,
    /// The control wants something else: workers end their pages at full speed, and take no more.
    cancelled: bool,
    /// The first page that has not been looked at.
    next: usize,
    working_on: [Option<usize>; WORKERS],
}

impl State {
    fn pass(&self) -> &Pass {
        self.pass.as_ref().expect("a pass has begun")
    }

    /// Moves the marks up to the lowest page that is not done.
    fn move_marks(&mut self) {
        let done = self.working_on.iter().flatten().fold(self.next, |a, &b| a.min(b)) as u32;
        match &self.pass {
            Some(Pass::Rebuild(rebuilds)) => rebuilds.iter().for_each(|rebuild| {
                let cursor = &mut self.marks.rebuilds[rebuild.slot.index()].cursor;
                *cursor = done.max(*cursor);
            }),
            Some(Pass::Scrub(_)) => self.marks.scrub.cursor = done,
            None => {}
        }
    }
}

/// What `pass` has to do for a node, if anything. With a page's number, the members whose marks are
/// past that page are left out. `durable` is the number of the last checkpoint.
fn work_for(
    pass: &Pass,
    marks: &Marks,
    (page, reference): (Option<usize>, NodeRef),
    durable: u64,
) -> Option<Work> {
    let Pass::Rebuild(rebuilds) = pass else {
        return reference.is_written().then_some(Work::Scrub);
    };
    let lacks = |rebuild: &&Rebuild| {
        let mark = marks.rebuilds[rebuild.slot.index()];
        page.is_none_or(|page| page >= mark.cursor as usize)
            && reference.written_after(mark.since, durable + 1)
    };
    let slots: Slots = rebuilds.iter().filter(lacks).map(|rebuild| rebuild.slot).collect();
    (!slots.is_empty()).then_some(Work::Rebuild(slots))
}

pub struct Passes {
    context: Context,
    index: Rc<Index>,
    state: RefCell<State>,
    changed: Signal,
}

impl Passes {
    pub fn new(context: &Context, index: &Rc<Index>, scheduler: &Scheduler) -> Self {
        let (context, index) = (context.clone(), index.clone());
        Self { context, index, state: RefCell::default(), changed: scheduler.signal() }
    }

    fn read<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        self.changed.watch();
        look(&self.state.borrow())
    }

    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        self.changed.notify();
        change(&mut self.state.borrow_mut())
    }

    /// Goes on from the marks of the root that a scan has found.
    pub fn resume(&self, marks: Marks) {
        self.update(|state| state.marks = marks);
    }

    pub fn marks(&self) -> Marks {
        self.read(|state| state.marks)
    }

    pub fn is_active(&self) -> bool {
        self.read(|state| state.pass.is_some())
    }

    // For the coordinator, in the order in which it calls them.

    /// Sets up the pass's marks, unless they are there from before.
    pub fn begin(&self, pass: Pass) {
        self.update(|state| {
            state.next = match &pass {
                Pass::Rebuild(rebuilds) => {
                    let cursors = rebuilds.iter().map(|it| self.mark_rebuild(&mut state.marks, it));
                    cursors.min().unwrap_or(0) as usize
                }
                &Pass::Scrub(id) => {
                    if state.marks.scrub.id != id {
                        state.marks.scrub = ScrubMark { id, ..ScrubMark::default() };
                    } else if state.marks.scrub.cursor > 0 {
                        reached!(ScrubResumed);
                    }
                    state.marks.scrub.cursor as usize
                }
            };
            (state.pass, state.cancelled) = (Some(pass), false);
        });
    }

    /// Returns the rebuild's first page.
    fn mark_rebuild(&self, marks: &mut Marks, rebuild: &Rebuild) -> u32 {
        let mark = &mut marks.rebuilds[rebuild.slot.index()];
        if mark.id != rebuild.id {
            let since = rebuild.since.get(self.context.number).copied().unwrap_or(0);
            *mark = RebuildMark { id: rebuild.id, since, cursor: 0 };
        } else if mark.cursor > 0 {
            reached!(RebuildResumed);
        }
        mark.cursor
    }

    /// Lets the workers start.
    pub fn open(&self, durable: u64) {
        self.read(|state| self.count_pages(state.pass(), state.next, durable));
        self.update(|state| state.open = true);
    }

    /// Shows how many pages a pass has, and how many of them lie before the page `next`.
    pub fn count_pages(&self, pass: &Pass, next: usize, durable: u64) {
        let (marks, mut counted) = (self.marks(), Progress::default());
        for (page, reference) in self.index.written_pages(0) {
            if work_for(pass, &marks, (None, reference), durable).is_some() {
                counted.total += 1;
                counted.done += u64::from(page < next);
            }
        }
        self.show_progress(pass, |progress| *progress = counted);
    }

    fn show_progress(&self, pass: &Pass, change: impl FnOnce(&mut Progress)) {
        let status = &mut *self.context.shared().status();
        let progress = match pass {
            Pass::Rebuild(rebuilds) => {
                status.rebuilds.clear();
                status.rebuilds.extend(rebuilds.iter().map(|rebuild| rebuild.id));
                &mut status.rebuild_progress
            }
            &Pass::Scrub(id) => {
                (status.scrub_id, status.scrub_found) = (id, self.read(|it| it.marks.scrub.found));
                &mut status.scrub_progress
            }
        };
        change(progress);
        // Hosts may write new pages ahead of the pass.
        progress.total = progress.total.max(progress.done);
    }

    pub fn cancel(&self) {
        if !self.is_cancelled() {
            self.update(|state| state.cancelled = true);
        }
    }

    /// Once the workers have nothing left to do, keeps them from taking more and says why.
    pub fn try_close(&self) -> Option<Outcome> {
        let outcome = self.read(|state| match state.next >= self.index.len(0) {
            _ if state.working_on != [None; WORKERS] => None,
            true => Some(Outcome::Finished),
            false => state.cancelled.then_some(Outcome::Cancelled),
        })?;
        self.update(|state| {
            state.open = false;
            state.move_marks();
        });
        Some(outcome)
    }

    /// What the pass has to do for an index block, if anything.
    pub fn work_for_index_block(&self, reference: NodeRef, durable: u64) -> Option<Work> {
        self.read(|state| work_for(state.pass(), &state.marks, (None, reference), durable))
    }

    pub fn show_finished(&self) {
        self.read(|state| self.show_progress(state.pass(), |it| it.done = it.total));
    }

    pub fn end(&self) {
        self.update(|state| state.pass = None);
    }

    // For the workers.

    /// Gives a worker the next page that needs anything.
    pub fn take_page(&self, worker: usize, durable: u64) -> Option<(usize, Work)> {
        let end = self.index.len(0);
        if !self.read(|state| state.open && !state.cancelled && state.next < end) {
            return None;
        }
        self.update(|state| {
            let found = self.index.written_pages(state.next).find_map(|(page, reference)| {
                Some((
                    page,
                    work_for(state.pass(), &state.marks, (Some(page), reference), durable)?,
                ))
            });
            state.working_on[worker] = found.map(|(page, _)| page);
            state.next = found.map_or(end, |(page, _)| page + 1);
            found
        })
    }

    pub fn is_cancelled(&self) -> bool {
        self.read(|state| state.cancelled)
    }

    pub fn record_scrub(&self, add: impl FnOnce(&mut ScrubReport)) {
        // Nothing waits on these counts.
        add(&mut self.state.borrow_mut().marks.scrub.found);
    }

    pub fn page_done(&self, worker: usize) {
        self.update(|state| {
            state.working_on[worker] = None;
            state.move_marks();
        });
        self.read(|state| self.show_progress(state.pass(), |progress| progress.done += 1));
    }
}

#[cfg(test)]
mod tests;
