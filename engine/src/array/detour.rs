//! Where the commands of a reshape's former layout really go.
//!
//! Its lanes and ports work with the addresses that it always had, and each command is translated as
//! it is sent. `format::migration::space` says which chunks are live, and which are staged.
//!
//! Invariants:
//! - A chunk is *frozen* while it is staged or given up. No lane sends a command for it, and each says
//!   when it has none in flight. Ports go on reading it: a block that matches its entry is right,
//!   wherever it came from.
//! - Nothing is written to a chunk that is not live, and nothing is unmapped.

use std::ops::Range;

use super::announce::Announcer;
use crate::Op;
use crate::format::migration::Position;
use crate::format::migration::chunks::Chunks;
use crate::format::migration::space::Space;
use crate::sync::{Mutex, lock};
use crate::units::MemberBlock;

/// What becomes of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    To(MemberBlock),
    /// It must be asked about again.
    Wait,
    /// It counts as done.
    Dropped,
    /// Its blocks no longer lie together. Only a port's read can be so long.
    Split,
}

struct State {
    position: Position,
    live: Chunks,
    frozen: Chunks,
    /// The lanes that may have commands in flight for those, one bit each.
    unsure: u32,
}

pub struct Detour {
    pub space: Space,
    state: Mutex<State>,
    announcer: Announcer,
}

impl Detour {
    pub(super) fn new(space: Space, position: Position, announcer: &Announcer) -> Self {
        let live = space.live(position.released);
        let state = State { position, live, frozen: Chunks::default(), unsure: 0 };
        Self { space, state: Mutex::new(state), announcer: announcer.clone() }
    }

    pub fn way(&self, op: Op, at: MemberBlock, blocks: u32, is_port: bool) -> Way {
        if op == Op::Unmap {
            return Way::Dropped;
        } else if op == Op::Flush || at.0 < self.space.old.zones_start() {
            return Way::To(at);
        }
        let (state, shift) = (lock(&self.state), self.space.shift);
        let (first, last) = (at.0 >> shift, (at.0 + u64::from(blocks) - 1) >> shift);
        invariant!(is_port || first == last, "a lane's commands end where chunks do");
        let place = |chunk| {
            let mut staged = self.space.staged(&state.position);
            staged.find(|&(own, _)| own == chunk).map_or(chunk, |(_, place)| place)
        };
        let start = place(first);
        if !is_port && state.frozen.contains(first) && !planted!(StagingWithoutFreeze) {
            reached!(CommandMetStaging);
            Way::Wait
        } else if op == Op::Write && !state.live.contains(first) {
            Way::Dropped
        } else if (first + 1..=last).any(|chunk| place(chunk) != start + (chunk - first)) {
            Way::Split
        } else {
            Way::To(MemberBlock((start << shift) + (at.0 - (first << shift))))
        }
    }

    /// Those that have not been released.
    pub fn live_bands(&self) -> Range<u64> {
        self.space.live_bands(lock(&self.state).position.released)
    }

    /// At each poll of a lane. `has_in_flight` tells whether it has a command at a block so chosen.
    pub fn check_in(
        &self,
        lane: usize,
        has_in_flight: impl FnOnce(&dyn Fn(MemberBlock) -> bool) -> bool,
    ) -> bool {
        let state = &mut *lock(&self.state);
        let is_sure = state.unsure >> lane & 1 == 1
            && !has_in_flight(&|at| state.frozen.contains(at.0 >> self.space.shift));
        if is_sure {
            state.unsure &= !(1 << lane);
            self.announcer.announce();
        }
        is_sure
    }

    // For the mover.

    pub fn freeze(&self, chunks: Chunks) {
        let state = &mut *lock(&self.state);
        state.unsure = if chunks.is_empty() { 0 } else { (1 << self.space.old.lanes) - 1 };
        state.frozen = chunks;
    }

    pub fn is_still(&self) -> bool {
        lock(&self.state).unsure == 0
    }

    /// Lets commands go on, as `position` has it.
    pub fn thaw(&self, position: &Position) {
        let (position, live) = (position.clone(), self.space.live(position.released));
        *lock(&self.state) = State { position, live, frozen: Chunks::default(), unsure: 0 };
    }
}
