//! Proof that the checker can fail: each bug is planted in turn, and the ordinary histories must
//! catch it. An assertion in the engine does not count, since a real bug might have none.

use csraid_engine::testing::{Bug, plant};
use csraid_sim::campaign::migration::{is_enumerated, is_import};
use csraid_sim::campaign::{Kind, Trial};
use csraid_sim::{Breach, Violation};

use super::*;

/// Trials at one level before a bug counts as missed.
const MOST_TRIALS: usize = 300;
/// A bug spoils many states of a history or none, so it pays to skim many histories.
const STRIDE: u64 = 20;

/// The levels at which a bug makes a difference.
fn levels(bug: Bug) -> &'static [Level] {
    match bug {
        Bug::NoPartialParity | Bug::UnverifiedReadModifyWrite => PARITY,
        Bug::NoParityFlush | Bug::OneDurableMemberSkipsAllFlushes => REDUNDANT,
        Bug::NoDataLoggedWhenDegraded | Bug::UnloggedParityBesideCommit => PARITY,
        Bug::CommitBesideUnloggedData | Bug::MarginsUnverified => REDUNDANT,
        // It shows only past the budget, where `answers` looks for it.
        Bug::AnswerBeforeCommit => &[],
        // And these, where `full_members` does.
        Bug::RefusedCommitForgotten | Bug::ReplacementKeepsRefusedBlock => &[],
        Bug::RefusedBlockKeptInParity => PARITY,
        // These lose nothing while another member has them. `reservations` takes those away.
        Bug::ReservationsNotSpread | Bug::ReservationsNotGiven => &[],
        // These take a run of events that is rare by chance. `slow_members` and `clock` plant them.
        Bug::NoFallbackToSlowMember | Bug::AsideMemberMissesNothing => &[],
        Bug::AbandonedBufferReused | Bug::FutureDateBelieved => &[],
        // And `reconnections` these.
        Bug::FlushAcrossReconnection | Bug::RebuildAcrossReconnection => &[],
        // They take a fault that passes, so `inline` plants them.
        Bug::InlineLeftUnderRollback | Bug::InlineSettledUnflushed => &[],
        _ if is_of_inline_blocks(bug) => &[Level::Single],
        // Any one member's roots will do.
        Bug::NoSwitchFlush => &[Level::Single],
        // To ownership, a level is only how many members a head must hold. With several members,
        // this bug would have to win the same race at each.
        Bug::BeatUncheckedAfterClaim => &[Level::Single],
        Bug::OneMemberIsQuorum => &[Level::Raid5],
        _ if takes_two_heads(bug) => &[Level::Raid1],
        // The mover knows nothing of levels.
        _ if takes_a_move(bug) => &[Level::Raid5],
        _ => ALL,
    }
}

/// Where to look first, to keep the test short: in one story, or else in long histories.
fn story(bug: Bug) -> Option<&'static str> {
    match bug {
        Bug::NoPayloadFlush | Bug::NoRecordFlush | Bug::NoDataFlush | Bug::NoParityFlush => {
            Some("writes")
        }
        Bug::OneDurableMemberSkipsAllFlushes => Some("writes"),
        Bug::NoPartialParity | Bug::CommitBesideUnloggedData => Some("parts of rows"),
        Bug::UnloggedParityBesideCommit => Some("whole rows"),
        Bug::RefusedBlockKeptInParity => Some("no space for part of a row"),
        Bug::RenameAnsweredEarly => Some("rename"),
        Bug::NoNodeFlush => Some("checkpoint and stop"),
        Bug::NoSuperblockFlush | Bug::NoMembershipBarrier => Some("a member drops out"),
        Bug::NoDataLoggedWhenDegraded => Some("degraded writes"),
        Bug::CatchUpMissesDirtyPages => Some("catch-up"),
        Bug::NoLogFlush | Bug::NoRootFlush | Bug::LeadRootFirst => Some("deltas in several shards"),
        Bug::LogTailPastLiveDeltas => Some("merge"),
        Bug::StaleDeltasReplayed | Bug::DeadDeltasLogged => Some("superseded deltas"),
        Bug::LogNotRebuilt | Bug::CatchUpMissesDeltas => Some("catch-up of a log"),
        Bug::LogChainIgnored => Some("a log block written twice"),
        Bug::DiscardLeavesJournal | Bug::DiscardUnmapsEarly => Some("index discard"),
        Bug::OldJournalKeptAfterRedeal => Some("re-deal"),
        Bug::NoReservationFlush => Some("reservations"),
        Bug::HostBufferNotCopied => Some("buffers that change"),
        Bug::MarginsUnverified => Some("sectors of a bad block"),
        Bug::InlineUnverified | Bug::InlineAddressIgnored => Some("inline writes over damage"),
        Bug::InlineLeftUnderDiscard => Some("a large discard of inline blocks"),
        _ if is_of_inline_blocks(bug) => Some("every change of an inline block"),
        _ => None,
    }
}

fn is_of_inline_blocks(bug: Bug) -> bool {
    (Bug::InlineLookalikeStored as u32..=Bug::InlineLeftUnderRollback as u32)
        .contains(&(bug as u32))
}

fn takes_two_heads(bug: Bug) -> bool {
    (Bug::SentWithoutLease as u32..=Bug::ReservationNotRetaken as u32).contains(&(bug as u32))
}

fn takes_a_move(bug: Bug) -> bool {
    (Bug::MoveWithoutFence as u32..=Bug::AnySourceTaken as u32).contains(&(bug as u32))
}

/// The first trial at that level that the checker fails.
fn first_failure(bug: Bug, level: Level) -> Option<(Trial, Violation)> {
    let kind = match story(bug) {
        Some(_) => Kind::Short,
        None if takes_two_heads(bug) => Kind::Heads,
        None if takes_a_move(bug) => Kind::Move,
        None => Kind::Long,
    };
    let takes_an_import = bug as u32 >= Bug::UnreadableMovedAsZeros as u32;
    let apt = |trial: &Trial| {
        let is_apt_move = is_import(*trial) == takes_an_import
            && is_enumerated(*trial) == (bug == Bug::NoSwitchFlush);
        (kind != Kind::Move || is_apt_move)
            && trial.flavour().0 == level
            && story(bug).is_none_or(|name| name == trial.story().name)
    };
    // On one member, a flush for one step often covers the next, so few states show a missing one.
    // Its histories have few states in all, so every one is checked.
    let stride = if level == Level::Single && kind != Kind::Move { 1 } else { STRIDE };
    (0..)
        .map(|seed| Trial { stride, ..Trial::new(kind, seed) })
        .filter(apt)
        .take(MOST_TRIALS)
        .find_map(|mut trial| {
            let violation =
                trial.run().err().filter(|violation| violation.breach != Breach::Panic)?;
            Some((trial, violation))
        })
}

#[test]
fn every_planted_bug_is_caught_at_every_level_and_replays() {
    let mut missed = Vec::new();
    for &bug in Bug::ALL {
        for &level in levels(bug) {
            plant(Some(bug));
            let Some((trial, violation)) = first_failure(bug, level) else {
                println!("{bug:?} at {level}: missed");
                missed.push((bug, level));
                continue;
            };
            println!("{bug:?} at {level}: {trial}: {violation}");
            let replay = || trial.to_string().parse::<Trial>().unwrap().run();
            assert_eq!(replay().unwrap_err().message, violation.message);
            plant(None);
            assert!(replay().is_ok(), "{trial} fails without the bug too");
        }
    }
    assert_eq!(missed, []);
}
