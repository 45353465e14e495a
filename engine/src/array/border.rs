//! Where a migration's mark stands, for every thread that sends a host's request to one side of it.
//!
//! Invariants:
//! - A request that goes where blocks *were* holds a pass until it ends. The mover drains the passes
//!   before it copies blocks, and again before their former place is given up.
//! - No pass is given for a change to fenced blocks. The mark passes blocks only while they are
//!   fenced, and only once that is durable. So no write is ever made to a copy that is left behind.

use std::ops::Range;

use super::announce::{Announced, Announcer};
use super::mailbox::Mailbox;
use crate::format::migration::{Course, Migration, Position};
use crate::sync::atomic::AtomicBool;
use crate::sync::atomic::Ordering::{Acquire, Release};
use crate::sync::{Mutex, lock};

/// Hosts' requests that can wait for the mover at once.
const MAILBOX_JOBS: usize = 256;

/// Counts a request as open, in one of two periods that take turns.
#[derive(Clone, Copy, Debug)]
pub struct Pass(bool);

/// Where a request's blocks are.
pub enum Crossing {
    Moved,
    /// These of them have not moved, and stay put until the pass is given back.
    Unmoved(Range<u64>, Pass),
    Fenced,
}

/// What the mover and the control tell each other.
#[derive(Clone, PartialEq)]
pub struct Exchange {
    /// The position that the superblocks have, and the one that they should.
    pub recorded: Position,
    pub wanted: Position,
    pub paused: bool,
    /// Nothing is left where it was.
    pub finished: bool,
}

struct State {
    unmoved: Range<u64>,
    fence: Range<u64>,
    period: bool,
    passes: [usize; 2],
}

pub struct Border {
    pub course: Course,
    /// For requests that a port cannot simply send to one side.
    pub mailbox: Mailbox,
    pub exchange: Announced<Exchange>,
    state: Mutex<State>,
    is_gone: AtomicBool,
    announcer: Announcer,
}

fn common(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

impl Border {
    pub(super) fn new(migration: &Migration, course: Course, announcer: &Announcer) -> Self {
        let Migration { position, paused, .. } = migration.clone();
        let unmoved = course.rest(position.moved);
        let (recorded, wanted) = (position.clone(), position);
        let exchange = Exchange { recorded, wanted, paused, finished: false };
        Self {
            course,
            mailbox: Mailbox::new(MAILBOX_JOBS),
            exchange: Announced::new(exchange, announcer),
            is_gone: AtomicBool::new(unmoved.is_empty()),
            state: Mutex::new(State { unmoved, fence: 0..0, period: false, passes: [0; 2] }),
            announcer: announcer.clone(),
        }
    }

    pub fn cross(&self, blocks: &Range<u64>, changes: bool) -> Crossing {
        if self.is_gone.load(Acquire) {
            return Crossing::Moved;
        }
        let state = &mut *lock(&self.state);
        let unmoved = common(blocks, &state.unmoved);
        if unmoved.is_empty() {
            return Crossing::Moved;
        }
        if changes && !common(blocks, &state.fence).is_empty() && !planted!(MoveWithoutFence) {
            reached!(WriteMetMove);
            return Crossing::Fenced;
        }
        state.passes[usize::from(state.period)] += 1;
        Crossing::Unmoved(unmoved, Pass(state.period))
    }

    pub fn give_back(&self, Pass(period): Pass) {
        let state = &mut *lock(&self.state);
        state.passes[usize::from(period)] -= 1;
        if period != state.period && state.passes[usize::from(period)] == 0 {
            self.announcer.announce();
        }
    }

    /// The blocks that have not moved. It shrinks at any time.
    pub fn unmoved(&self) -> Range<u64> {
        lock(&self.state).unmoved.clone()
    }

    // For the mover.

    pub fn set_fence(&self, blocks: Range<u64>) {
        lock(&self.state).fence = blocks;
        self.announcer.announce();
    }

    pub fn set_mark(&self, moved: u64) {
        let unmoved = self.course.rest(moved);
        self.is_gone.store(unmoved.is_empty(), Release);
        lock(&self.state).unmoved = unmoved;
        self.announcer.announce();
    }

    /// Passes from now on are not waited for.
    pub fn begin_drain(&self) {
        invariant!(self.is_drained(), "one drain runs at a time");
        lock(&self.state).period ^= true;
    }

    pub fn is_drained(&self) -> bool {
        let state = lock(&self.state);
        state.passes[usize::from(!state.period)] == 0
    }
}
