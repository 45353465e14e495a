//! The jobs that a lane has taken from its mailbox and not yet answered.
//!
//! A job is queued by kind for the flow that does it, and that flow then holds a reference to it.
//! A write that spreads over several transactions has one more for each. The job is answered when
//! the last is released.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ops::Range;

use crate::RequestError;
use crate::array::{Inbox, Job, JobKind, Mailbox, Margins};
use crate::buffer::HostMemory;
use crate::runtime::{Scheduler, Signal};
use crate::units::HostBlock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JobId(u32);

/// A reference to a job, with what the job asks.
#[derive(Clone, Copy)]
pub struct Taken {
    pub id: JobId,
    pub kind: JobKind,
    pub first: HostBlock,
    pub blocks: u64,
    pub margins: Margins,
    pub memory: HostMemory,
}

impl Taken {
    pub fn range(&self) -> Range<u64> {
        self.first.0..self.first.0 + self.blocks
    }
}

/// The flows that take jobs.
#[derive(Clone, Copy)]
pub enum Taker {
    Writes,
    PageLoads,
    RepairReads,
    Surveys,
}

struct Held {
    job: Job,
    references: u32,
    result: Result<(), RequestError>,
}

struct Table {
    /// By id.
    held: Vec<Option<Held>>,
    spare_ids: Vec<JobId>,
    /// By taker, oldest first.
    queues: [VecDeque<Taken>; 4],
    closed: bool,
}

impl Table {
    fn len(&self) -> usize {
        self.held.len() - self.spare_ids.len()
    }

    fn get(&mut self, id: JobId) -> &mut Held {
        self.held[id.0 as usize].as_mut().expect("a job is kept until its last reference goes")
    }
}

pub struct Jobs {
    table: RefCell<Table>,
    capacity: usize,
    /// By taker.
    queued: [Signal; 4],
    answered: Signal,
}

impl Jobs {
    pub fn new(capacity: usize, scheduler: &Scheduler) -> Self {
        let table = Table {
            held: Vec::with_capacity(capacity),
            spare_ids: Vec::with_capacity(capacity),
            queues: std::array::from_fn(|_| VecDeque::with_capacity(capacity)),
            closed: false,
        };
        let queued = std::array::from_fn(|_| scheduler.signal());
        Self { table: RefCell::new(table), capacity, queued, answered: scheduler.signal() }
    }

    /// Takes as many jobs from the mailbox as there is room for.
    pub fn receive(&self, mailbox: &Mailbox) {
        while self.has_room()
            && let Some(job) = mailbox.take()
        {
            self.add(job);
        }
    }

    fn has_room(&self) -> bool {
        let table = self.table.borrow();
        if table.len() >= self.capacity {
            crossed!(LaneJobs);
        }
        table.len() < self.capacity && !table.closed
    }

    /// Takes a job, room or no room. The lane's own jobs come this way: in the mailbox they could
    /// be stuck for good, behind jobs that wait for a frame which their sender has pinned.
    pub fn add(&self, job: Job) {
        let table = &mut *self.table.borrow_mut();
        let id = table.spare_ids.pop().unwrap_or_else(|| {
            table.held.push(None);
            JobId(table.held.len() as u32 - 1)
        });
        let Job { kind, first, blocks, margins, memory, .. } = job;
        let taker = match kind {
            JobKind::Write | JobKind::Zero | JobKind::Unmap | JobKind::RewriteParity => {
                Taker::Writes
            }
            JobKind::Fill | JobKind::Lose | JobKind::Release => Taker::Writes,
            JobKind::CheckEmpty | JobKind::Map | JobKind::Settle => Taker::Surveys,
            JobKind::LoadPage => Taker::PageLoads,
            JobKind::RepairRead(_) => Taker::RepairReads,
        };
        table.held[id.0 as usize] = Some(Held { job, references: 1, result: Ok(()) });
        table.queues[taker as usize].push_back(Taken { id, kind, first, blocks, margins, memory });
        self.queued[taker as usize].notify();
    }

    /// The oldest job for `taker`, who must `release` it.
    pub fn take(&self, taker: Taker) -> Option<Taken> {
        self.queued[taker as usize].watch();
        self.table.borrow_mut().queues[taker as usize].pop_front()
    }

    pub fn add_reference(&self, id: JobId) {
        self.table.borrow_mut().get(id).references += 1;
    }

    /// Has the job answered with an error, when the time comes.
    pub fn fail(&self, id: JobId, error: RequestError) {
        self.table.borrow_mut().get(id).result = Err(error);
    }

    /// Gives up a reference, and answers the job if that was the last.
    pub fn release(&self, id: JobId) {
        let table = &mut *self.table.borrow_mut();
        table.get(id).references -= 1;
        if let Some(held) = table.held[id.0 as usize].take_if(|held| held.references == 0) {
            held.job.answer(held.result);
            table.spare_ids.push(id);
            self.answered.notify();
        }
    }

    pub fn len(&self) -> usize {
        self.table.borrow().len()
    }

    pub fn is_empty(&self) -> bool {
        self.answered.watch();
        self.len() == 0
    }

    /// The answer to a job that the lane gave itself, if it has come.
    pub fn answer_in(&self, inbox: &Inbox) -> Option<Result<(), RequestError>> {
        self.answered.watch();
        inbox.pop().map(|(_, result)| result)
    }

    /// Leaves further jobs in the mailbox.
    pub fn close(&self) {
        self.table.borrow_mut().closed = true;
    }

    /// Fails every job. No flow may be running.
    pub fn fail_all(&self) {
        let table = &mut *self.table.borrow_mut();
        table.held.drain(..).flatten().for_each(|held| held.job.answer(Err(RequestError::Failed)));
        table.spare_ids.clear();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::Level;
    use crate::fixtures::{array, holds, job, woken};

    #[test]
    fn a_job_wakes_only_its_taker_and_is_answered_with_its_last_reference() {
        let (scheduler, inbox) = (Scheduler::default(), Arc::new(Inbox::new(4)));
        let jobs = Jobs::new(4, &scheduler);
        assert!(!holds(&scheduler, 1, || jobs.take(Taker::Writes).is_some()));
        assert!(!holds(&scheduler, 2, || jobs.take(Taker::RepairReads).is_some()));
        jobs.add(job(JobKind::Unmap, 9, 1, &inbox));
        assert_eq!(woken(&scheduler), [1]);
        let id = jobs.take(Taker::Writes).unwrap().id;
        jobs.add_reference(id);
        jobs.fail(id, RequestError::Media);
        jobs.release(id);
        assert!(!holds(&scheduler, 3, || jobs.is_empty()) && inbox.pop().is_none());
        jobs.release(id);
        assert_eq!(woken(&scheduler), [3]);
        assert_eq!(inbox.pop(), Some((9, Err(RequestError::Media))));
    }

    #[test]
    fn jobs_stay_in_the_mailbox_while_the_lane_is_full_or_closed() {
        let (array, inbox) = (array(Level::Single, 1), Arc::new(Inbox::new(4)));
        let (jobs, mailbox) = (Jobs::new(2, &Scheduler::default()), &array.shared_lanes[0].mailbox);
        (0..4).for_each(|n| assert!(mailbox.post(job(JobKind::Zero, n, 1, &inbox)).is_ok()));
        let received = || {
            jobs.receive(mailbox);
            std::iter::from_fn(|| jobs.take(Taker::Writes)).collect::<Vec<_>>()
        };
        let [first, second] = received()[..] else { panic!("two fit") };
        jobs.release(first.id);
        assert_eq!(received().len(), 1);
        jobs.release(second.id);
        jobs.close();
        assert_eq!(received().len(), 0);
        jobs.fail_all();
        mailbox.fail_all();
        let answers: Vec<_> = std::iter::from_fn(|| inbox.pop()).collect();
        let failed = Err(RequestError::Failed);
        assert_eq!(answers, [(0, Ok(())), (1, Ok(())), (2, failed), (3, failed)]);
    }
}
