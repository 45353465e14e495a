//! Hooks for the simulator: bugs to plant, and counts of the rare cases reached.
//!
//! Without the `testing` feature, `planted!` is the constant `false` and `reached!` is nothing.

macro_rules! planted {
    ($bug:ident) => {{
        #[cfg(feature = "testing")]
        let planted = $crate::testing::is_planted($crate::testing::Bug::$bug);
        #[cfg(not(feature = "testing"))]
        let planted = false;
        planted
    }};
}

macro_rules! reached {
    ($case:ident) => {{
        #[cfg(feature = "testing")]
        $crate::testing::count($crate::testing::Case::$case);
        // Or branches that differ only in their case would look alike to the linter.
        #[cfg(not(feature = "testing"))]
        let _ = stringify!($case);
    }};
}

// Cargo would hand the feature to a release build of the whole workspace, simulator and all.
#[cfg(all(feature = "testing", not(debug_assertions)))]
compile_error!("planted bugs stay out of release builds: build the simulator with --profile sim");

#[cfg(feature = "testing")]
pub use hooks::*;

#[cfg(feature = "testing")]
mod hooks {
    use std::cell::{Cell, RefCell};

    pub use crate::format::fuzz::{Structure, parse, reseal};

    macro_rules! listed {
        ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident,)* }) => {
            $(#[$doc])*
            #[derive(Clone, Copy, Debug, PartialEq, Eq)]
            pub enum $name { $($(#[$about])* $variant,)* }

            impl $name {
                pub const ALL: &[Self] = &[$(Self::$variant,)*];
            }
        };
    }

    listed! {
        /// A protocol bug that can be planted.
        Bug {
            NoPayloadFlush,
            NoRecordFlush,
            NoDataFlush,
            NoParityFlush,
            NoNodeFlush,
            NoRootFlush,
            NoSuperblockFlush,
            NoPartialParity,
            NoDataLoggedWhenDegraded,
            DataBeforeReady,
            UnverifiedReadModifyWrite,
            UnverifiedRepairSource,
            PlainCrc32c,
            /// Any well-formed checksum block passes, whatever the index says.
            IndexIgnored,
            /// Writes do not wait for a member's failure to be durable.
            NoMembershipBarrier,
            /// A checkpoint drops ready records that have no commit yet.
            CheckpointPastReady,
            NoPayloadReplay,
            HostBufferNotCopied,
            /// A catch-up overlooks changes that are not yet checkpointed.
            CatchUpMissesDirtyPages,
        }
    }

    listed! {
        /// A recovery or repair case.
        Case {
            CommitReplayed,
            PayloadReplayed,
            IncompleteBatchDiscarded,
            JournalGap,
            RolledForward,
            RolledBack,
            SolvedFromOldParity,
            SolvedFromNewParity,
            SolvedFromPartialParity,
            SolvedFromSectorMix,
            TornKeptAsFound,
            LostInRecovery,
            DataRepaired,
            ParityRepaired,
            ReadErrorRepaired,
            TwoColumnsSolved,
            DegradedRead,
            ReadRacedWrite,
            PastRepair,
            WriteMetBadBlock,
            WriteMarkedLost,
            NodeCopyBad,
            PageUnreadable,
            PageEvicted,
            JournalFull,
            JournalWrapped,
            MemberDropped,
            MemberKept,
            MemberTimedOut,
            RebuildResumed,
            RebuildMarkedLost,
            CaughtUp,
            ScrubResumed,
        }
    }

    thread_local! {
        static PLANTED: Cell<Option<Bug>> = const { Cell::new(None) };
        static COUNTS: RefCell<[u64; Case::ALL.len()]> = const { RefCell::new([0; Case::ALL.len()]) };
    }

    /// Plants a bug, or none, in every array that this OS thread drives.
    pub fn plant(bug: Option<Bug>) {
        PLANTED.set(bug);
    }

    /// How often this OS thread reached each case, in the order of [`Case::ALL`]. Resets them.
    pub fn take_case_counts() -> Vec<u64> {
        COUNTS.replace([0; Case::ALL.len()]).to_vec()
    }

    pub(crate) fn is_planted(bug: Bug) -> bool {
        PLANTED.get() == Some(bug)
    }

    pub(crate) fn count(case: Case) {
        COUNTS.with_borrow_mut(|counts| counts[case as usize] += 1);
    }
}
