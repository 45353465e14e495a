//! The jobs that a lane has taken from its mailbox and not yet answered.

use std::collections::VecDeque;
use std::rc::Rc;

use super::State;
use super::admit::Cursor;
use crate::RequestError;
use crate::array::{Job, JobKind};
use crate::checksums::Frame;
use crate::runtime::{Halt, Task};

pub struct Work {
    pub job: Job,
    /// The next row to change.
    pub cursor: Cursor,
    /// The page that it is waiting for or working through, pinned.
    pub frame: Option<Frame>,
    /// Transactions that hold some of it, and one more while it is queued.
    pub parts: u32,
    pub result: Result<(), RequestError>,
}

pub struct Jobs {
    slots: Vec<Option<Work>>,
    spare: Vec<u32>,
    capacity: usize,
    pub writes: Vec<u32>,
    pub reads: VecDeque<u32>,
    fetches: Vec<u32>,
}

impl Jobs {
    pub fn new(capacity: usize) -> Self {
        Self {
            slots: Vec::with_capacity(capacity),
            spare: Vec::with_capacity(capacity),
            capacity,
            writes: Vec::with_capacity(capacity),
            reads: VecDeque::with_capacity(capacity),
            fetches: Vec::with_capacity(capacity),
        }
    }

    fn len(&self) -> usize {
        self.slots.len() - self.spare.len()
    }

    fn has_room(&self) -> bool {
        self.len() < self.capacity
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&mut self, id: u32) -> &mut Work {
        self.slots[id as usize].as_mut().expect("a job is kept until its last part is released")
    }

    /// Ends one part of a job, and answers the job if that was the last.
    pub fn release(&mut self, id: u32) {
        if let Some(work) = self.slots[id as usize].take_if(|work| {
            work.parts -= 1;
            work.parts == 0
        }) {
            work.job.answer(work.result);
            self.spare.push(id);
        }
    }

    pub fn fail_all(&mut self) {
        self.slots.drain(..).flatten().for_each(|work| work.job.answer(Err(RequestError::Failed)));
        self.spare.clear();
    }
}

impl State {
    pub(super) fn take_jobs(&self) {
        while self.jobs.borrow().has_room()
            && let Some(job) = self.post().mailbox.pop()
        {
            self.take_job(job);
        }
    }

    /// The lane's own jobs come straight here. In the mailbox they could be stuck for good, behind
    /// jobs that wait for a frame which their sender has pinned.
    pub(super) fn take_job(&self, job: Job) {
        let mut jobs = self.jobs.borrow_mut();
        let id = jobs.spare.pop().unwrap_or_else(|| {
            jobs.slots.push(None);
            jobs.slots.len() as u32 - 1
        });
        let mut cursor = Cursor::default();
        match job.kind {
            JobKind::Fetch => jobs.fetches.push(id),
            JobKind::Read => jobs.reads.push_back(id),
            JobKind::Write | JobKind::Zero | JobKind::Unmap | JobKind::Mend => {
                cursor = Cursor::start(self.layout(), self.number, &job);
                jobs.writes.push(id);
                self.may_admit.set(true);
            }
        }
        jobs.slots[id as usize] = Some(Work { job, cursor, frame: None, parts: 1, result: Ok(()) });
        self.runtime.nudge();
    }

    fn answer_fetches(&self) -> bool {
        let jobs = &mut *self.jobs.borrow_mut();
        let mut fetches = std::mem::take(&mut jobs.fetches);
        let before = fetches.len();
        fetches.retain(|&id| {
            let work = jobs.get(id);
            let (page, _) = self.layout().page_of(self.layout().place(work.job.first).0);
            work.frame = work.frame.or_else(|| self.pin(page));
            let Some(frame) = work.frame.filter(|&frame| self.is_loaded(frame).is_some()) else {
                return true;
            };
            // If the page is unreadable, or is evicted at once, the port finds out and asks for
            // the careful read.
            self.unpin(frame);
            jobs.release(id);
            false
        });
        jobs.fetches = fetches;
        jobs.fetches.len() < before
    }
}

/// Answers each fetch once its page has been loaded.
pub(super) async fn serve_fetches(task: Task, lane: Rc<State>) -> Result<(), Halt> {
    loop {
        task.until(|| lane.answer_fetches()).await?;
    }
}
