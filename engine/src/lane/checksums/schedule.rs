//! The count of a lane's checkpoints, and the reasons for one that no other part holds.

use crate::Micros;
use crate::runtime::{Scheduler, WatchedState};

/// A lane checkpoints after this long without a write, and this often during a rebuild or scrub.
const PERIOD: Micros = 2_000_000;

/// Changed pages, over all lanes, that start a checkpoint. Writes wait at twice as many, which
/// bounds what a recovery must load.
pub const CHANGED_PAGES: usize = 8192;

/// Names a checkpoint of this start of the array.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// Which shards a checkpoint writes a root for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// The lead, and those that have something new.
    #[default]
    Changed,
    All,
}

#[derive(Default)]
struct State {
    begun: Ticket,
    ended: Ticket,
    wanted: Ticket,
    scope: Scope,
    ended_at: Micros,
    last_write: Micros,
    /// Pages changed since the last checkpoint began, and those that it is for, until it ends.
    changed_pages: usize,
    saving_pages: usize,
    merging: bool,
    merges_stopped: bool,
}

pub struct Checkpoints {
    state: WatchedState<State>,
    /// This lane's share of `CHANGED_PAGES`.
    page_limit: usize,
    scheduler: Scheduler,
}

impl Checkpoints {
    pub fn new(lanes: usize, scheduler: &Scheduler) -> Self {
        Self {
            state: scheduler.watched_state(State::default()),
            page_limit: CHANGED_PAGES / lanes,
            scheduler: scheduler.clone(),
        }
    }

    /// Asks for a checkpoint that begins after this call.
    pub fn request(&self, scope: Scope) -> Ticket {
        self.state.update(|state| {
            state.scope = state.scope.max(scope);
            state.wanted = Ticket(state.begun.0 + 1);
            state.wanted
        })
    }

    pub fn has_ended(&self, ticket: Ticket) -> bool {
        self.state.read(|state| state.ended >= ticket)
    }

    pub fn last_if_none_runs(&self) -> Option<Ticket> {
        self.state.read(|state| (state.begun == state.ended).then_some(state.ended))
    }

    pub fn note_write(&self) {
        self.state.update(|state| state.last_write = self.scheduler.now());
    }

    /// A page is changing. `last` is what this gave the last time that it did, so that a page
    /// counts once towards each checkpoint.
    #[inline]
    pub fn note_change(&self, last: Option<Ticket>) -> Ticket {
        let begun = self.state.peek().begun;
        if last != Some(begun) {
            self.state.update(|state| state.changed_pages += 1);
        }
        begun
    }

    /// Whether writes must wait for a checkpoint to end.
    pub fn is_overdue(&self) -> bool {
        let overdue =
            self.state.read(|it| it.changed_pages + it.saving_pages >= 2 * self.page_limit);
        if overdue {
            crossed!(TooManyDirtyPages);
        }
        overdue
    }

    pub fn is_merging(&self) -> bool {
        self.state.read(|state| state.merging)
    }

    /// The lane is stopping, and deltas are as safe in the log as in pages.
    pub fn stop_merging(&self) {
        self.state.update(|state| state.merges_stopped = true);
    }

    // For the task that checkpoints.

    pub fn may_merge(&self) -> bool {
        self.state.read(|state| !state.merges_stopped)
    }

    pub fn set_merging(&self, merging: bool) {
        self.state.update(|state| state.merging = merging);
    }

    /// Whether one has been requested, or many pages have changed.
    pub fn is_wanted(&self) -> bool {
        self.state.read(|state| {
            if state.changed_pages >= self.page_limit {
                crossed!(DirtyPages);
            }
            state.wanted > state.begun || state.changed_pages >= self.page_limit
        })
    }

    pub fn have_writes_paused(&self) -> bool {
        self.state.read(|state| self.scheduler.has_come(state.last_write + PERIOD))
    }

    pub fn is_last_one_old(&self) -> bool {
        self.state.read(|state| self.scheduler.has_come(state.ended_at + PERIOD))
    }

    pub fn begin(&self) -> Scope {
        self.state.update(|state| {
            invariant!(state.begun == state.ended, "one checkpoint runs at a time");
            state.begun.0 += 1;
            state.saving_pages = std::mem::take(&mut state.changed_pages);
            std::mem::take(&mut state.scope)
        })
    }

    pub fn end(&self) {
        self.state.update(|state| {
            (state.ended, state.ended_at, state.saving_pages) =
                (state.begun, self.scheduler.now(), 0);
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
        let checkpoints = Checkpoints::new(1, &scheduler);
        checkpoints.begin();
        let ticket = checkpoints.request(Scope::All);
        checkpoints.end();
        assert!(checkpoints.is_wanted());
        assert_eq!(checkpoints.begin(), Scope::All);
        assert!(!holds(&scheduler, 2, || checkpoints.has_ended(ticket)));
        assert_eq!(checkpoints.last_if_none_runs(), None);
        checkpoints.end();
        assert_eq!(woken(&scheduler), [2]);
        assert!(checkpoints.has_ended(ticket) && !checkpoints.is_wanted());
        assert_eq!(checkpoints.begin(), Scope::Changed);
    }

    #[test]
    fn a_page_counts_once_and_writes_wait_at_twice_the_pages_that_start_a_checkpoint() {
        let checkpoints = Checkpoints::new(CHANGED_PAGES / 2, &Scheduler::default());
        let page = checkpoints.note_change(None);
        checkpoints.note_change(Some(page));
        assert!(!checkpoints.is_wanted());
        checkpoints.note_change(None);
        assert!(checkpoints.is_wanted());
        checkpoints.begin();
        [Some(page), None].into_iter().for_each(|last| _ = checkpoints.note_change(last));
        assert!(checkpoints.is_overdue());
        checkpoints.end();
        assert!(!checkpoints.is_overdue());
    }

    #[test]
    fn writes_have_paused_two_seconds_after_the_last() {
        let scheduler = Scheduler::default();
        let checkpoints = Checkpoints::new(1, &scheduler);
        scheduler.set_time(10);
        checkpoints.note_write();
        scheduler.set_time(2_000_009);
        assert!(!holds(&scheduler, 1, || checkpoints.have_writes_paused()));
        scheduler.set_time(2_000_010);
        assert!(woken(&scheduler) == [1] && checkpoints.have_writes_paused());
    }
}
