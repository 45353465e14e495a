//! Whether a member is up to date, stale or diverged, by its superblock and the array's.
//!
//! Each change of membership is a *view*, written twice: first to all members, and then again as
//! *settled*. Nothing is served under a view that has not settled. So a member was written apart
//! from the array exactly if its settled view is not one of the array's own.

use crate::format::superblock::{DiskState, FORKS, Superblock, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Freshness {
    /// It has the state that the array records for it, and has missed nothing.
    Current(DiskState),
    /// The array lists it as in use, but it has been put back to an earlier state.
    RolledBack,
    /// The array dropped it, for this reason.
    Dropped(DiskState),
    /// The array has forgotten it: it was replaced, detached or taken out.
    Former,
    /// It has been written under a view that the array never had.
    Diverged,
}

/// `member` and `array` are superblocks of the same array.
pub fn freshness(member: &Superblock, array: &Superblock) -> Freshness {
    let oldest = array.history.last().map_or(0, |view| view.epoch);
    let ancestor = if member.settled.epoch >= oldest {
        array.history.contains(&member.settled)
    } else {
        crossed!(ViewHistory);
        !parted_at_a_fork(member, array)
    };
    match array.record(member.member).map(|record| record.state) {
        _ if !ancestor => Freshness::Diverged,
        None => Freshness::Former,
        Some(state) if state.is_out() => Freshness::Dropped(state),
        Some(DiskState::Spare) => Freshness::Current(DiskState::Spare),
        Some(_) if member.epoch() < array.settled.epoch => Freshness::RolledBack,
        Some(state) => Freshness::Current(state),
    }
}

/// For a member older than every view that the array remembers. An array can split only at a fork,
/// which is a start that was forced or left out enough members to run on their own. So the member
/// has diverged if, up to its own epoch, its latest fork is not the array's.
fn parted_at_a_fork(member: &Superblock, array: &Superblock) -> bool {
    let ran_under = |fork: &&View| fork.epoch <= member.settled.epoch;
    let ours = array.forks.iter().find(ran_under);
    if ours.is_none() && array.forks.len() == FORKS {
        crossed!(ForkHistory);
        // Too old for the forks too. Had it run apart, it would have dropped all who ran here.
        return !member.in_sync().any(|theirs| array.in_sync().any(|it| it.uuid == theirs.uuid));
    }
    ours != member.forks.iter().find(ran_under)
}
