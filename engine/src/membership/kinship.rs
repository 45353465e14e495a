//! How one member's superblock stands to the array's.
//!
//! Each change of membership is a *view*, written twice: first to all members, and then again as
//! *settled*. Nothing is served under a view that has not settled. So a member was written apart
//! from the array exactly if its settled view is not one of the array's own.

use crate::format::superblock::{FORKS, Standing, Superblock, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kinship {
    /// It has the standing that the array records for it, and has missed nothing.
    Current(Standing),
    /// The array lists it as in use, but it has been put back to an earlier state.
    RolledBack,
    /// The array dropped it, for this reason.
    Dropped(Standing),
    /// The array has forgotten it: it was replaced, detached or taken out.
    Former,
    /// It has been written under a view that the array never had.
    Diverged,
}

/// `member` and `array` are superblocks of the same array.
pub fn kinship(member: &Superblock, array: &Superblock) -> Kinship {
    let oldest = array.history.last().map_or(0, |view| view.epoch);
    let ancestor = if member.settled.epoch >= oldest {
        array.history.contains(&member.settled)
    } else {
        !parted_at_a_fork(member, array)
    };
    match array.record(member.member).map(|record| record.standing) {
        _ if !ancestor => Kinship::Diverged,
        None => Kinship::Former,
        Some(standing) if standing.is_out() => Kinship::Dropped(standing),
        Some(Standing::Spare) => Kinship::Current(Standing::Spare),
        Some(_) if member.epoch() < array.settled.epoch => Kinship::RolledBack,
        Some(standing) => Kinship::Current(standing),
    }
}

/// For a member too old for the views to tell. Two sides can part only at a fork: either the
/// member's side made one that the array never did, or it ran on past one that the array made.
fn parted_at_a_fork(member: &Superblock, array: &Superblock) -> bool {
    let ran_under = |fork: &&View| fork.epoch <= member.settled.epoch;
    let ours = array.forks.iter().find(ran_under);
    if ours.is_none() && array.forks.len() == FORKS {
        // Too old for the forks too. Had it run apart, it would have dropped all who ran here.
        return !member.in_sync().any(|theirs| array.in_sync().any(|it| it.uuid == theirs.uuid));
    }
    ours != member.forks.iter().find(ran_under)
}

impl Superblock {
    /// Whether, by its own account, this member held everything when it was last written.
    pub fn was_in_sync(&self) -> bool {
        self.record(self.member).is_some_and(|record| record.standing == Standing::InSync)
    }
}
