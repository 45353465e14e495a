//! The count of a lane's checkpoints, and the reasons for one that no other part holds.

use std::cell::RefCell;

use crate::Micros;
use crate::format::node::Node;
use crate::runtime::{Scheduler, Signal};

/// A lane checkpoints after this long without a write, and this often during a rebuild or scrub.
const PERIOD: Micros = 2_000_000;

/// Names a checkpoint of this start of the array.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

#[derive(Default)]
struct State {
    begun: Ticket,
    ended: Ticket,
    wanted: Ticket,
    ended_at: Micros,
    last_write: Micros,
    /// The last checkpoint wrote nodes. A root can only vouch for the checkpoints before its own,
    /// so until the next root, a member that left would have to catch up on those nodes too.
    unconfirmed: bool,
    /// Index blocks to write again though nothing under them changed.
    stale_nodes: Vec<Node>,
}

pub struct Checkpoints {
    state: RefCell<State>,
    changed: Signal,
    scheduler: Scheduler,
}

impl Checkpoints {
    pub fn new(scheduler: &Scheduler) -> Self {
        Self {
            state: RefCell::default(),
            changed: scheduler.signal(),
            scheduler: scheduler.clone(),
        }
    }

    fn read<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        self.changed.watch();
        look(&self.state.borrow())
    }

    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        self.changed.notify();
        change(&mut self.state.borrow_mut())
    }

    /// Asks for a checkpoint that begins after this call.
    pub fn request(&self) -> Ticket {
        self.update(|state| {
            state.wanted = Ticket(state.begun.0 + 1);
            state.wanted
        })
    }

    pub fn has_ended(&self, ticket: Ticket) -> bool {
        self.read(|state| state.ended >= ticket)
    }

    pub fn last_if_none_runs(&self) -> Option<Ticket> {
        self.read(|state| (state.begun == state.ended).then_some(state.ended))
    }

    pub fn note_write(&self) {
        self.update(|state| state.last_write = self.scheduler.now());
    }

    /// Has an index block written by the next checkpoint.
    pub fn mark_stale(&self, node: Node) {
        self.update(|state| state.stale_nodes.push(node));
    }

    // For the task that checkpoints.

    pub fn is_requested(&self) -> bool {
        self.read(|state| state.wanted > state.begun)
    }

    pub fn have_writes_paused(&self) -> bool {
        self.read(|state| self.scheduler.has_come(state.last_write + PERIOD))
    }

    pub fn is_last_one_old(&self) -> bool {
        self.read(|state| self.scheduler.has_come(state.ended_at + PERIOD))
    }

    /// Whether a checkpoint has something to write even with no dirty page and an empty journal.
    pub fn has_unsaved(&self) -> bool {
        self.read(|state| state.unconfirmed || !state.stale_nodes.is_empty())
    }

    pub fn begin(&self) {
        self.update(|state| {
            invariant!(state.begun == state.ended, "one checkpoint runs at a time");
            state.begun.0 += 1;
        });
    }

    pub fn take_stale(&self) -> Vec<Node> {
        self.update(|state| std::mem::take(&mut state.stale_nodes))
    }

    pub fn end(&self, wrote_nodes: bool) {
        self.update(|state| {
            (state.ended, state.ended_at) = (state.begun, self.scheduler.now());
            state.unconfirmed = wrote_nodes;
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{holds, woken};

    #[test]
    fn a_request_is_not_met_by_the_checkpoint_that_is_already_running() {
        let scheduler = Scheduler::default();
        let checkpoints = Checkpoints::new(&scheduler);
        checkpoints.begin();
        let ticket = checkpoints.request();
        checkpoints.end(true);
        assert!(checkpoints.is_requested() && checkpoints.has_unsaved());
        checkpoints.begin();
        assert!(!holds(&scheduler, 2, || checkpoints.has_ended(ticket)));
        assert_eq!(checkpoints.last_if_none_runs(), None);
        checkpoints.end(false);
        assert_eq!(woken(&scheduler), [2]);
        assert!(checkpoints.has_ended(ticket) && !checkpoints.is_requested());
        assert!(!checkpoints.has_unsaved());
    }

    #[test]
    fn writes_have_paused_two_seconds_after_the_last() {
        let scheduler = Scheduler::default();
        let checkpoints = Checkpoints::new(&scheduler);
        scheduler.set_time(10);
        checkpoints.note_write();
        scheduler.set_time(2_000_009);
        assert!(!holds(&scheduler, 1, || checkpoints.have_writes_paused()));
        scheduler.set_time(2_000_010);
        assert!(woken(&scheduler) == [1] && checkpoints.have_writes_paused());
    }
}
