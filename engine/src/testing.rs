//! Hooks for the simulator: bugs to plant, and counts of the rare cases and the limits reached.
//!
//! Without the `testing` feature, `planted!` is the constant `false`, `reached!` and `crossed!` are
//! nothing, and `invariant!` is `assert!`.

/// Asserts, in release builds too, something that only a bug in the engine can make false: never a
/// device's behaviour, nor anything read from one. It is off while a bug is planted, because the
/// simulator's checker must catch those unaided.
macro_rules! invariant {
    ($holds:expr, $($message:tt)+) => {{
        #[cfg(feature = "testing")]
        let excused = $crate::testing::is_any_planted();
        #[cfg(not(feature = "testing"))]
        let excused = false;
        assert!($holds || excused, $($message)+);
    }};
}

macro_rules! planted {
    ($bug:ident) => {{
        #[cfg(feature = "testing")]
        let planted = $crate::testing::is_planted($crate::testing::Bug::$bug);
        #[cfg(not(feature = "testing"))]
        let planted = false;
        planted
    }};
}

/// Marks a rare branch, so that the simulator can count how often it gets there.
macro_rules! reached {
    ($case:ident) => {{
        #[cfg(feature = "testing")]
        $crate::testing::count($crate::testing::Case::$case);
        // Or branches that differ only in their case would look alike to the linter.
        #[cfg(not(feature = "testing"))]
        let _ = stringify!($case);
    }};
}

/// Marks the branch that a limit or threshold leads to.
macro_rules! crossed {
    ($threshold:ident) => {{
        #[cfg(feature = "testing")]
        $crate::testing::note_crossed($crate::testing::Threshold::$threshold);
        #[cfg(not(feature = "testing"))]
        let _ = stringify!($threshold);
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
            OneDurableMemberSkipsAllFlushes,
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
            NoReservationFlush,
            /// A start serves the newest reservations, and does not write them to every member.
            ReservationsNotSpread,
            /// A rebuilt member is promoted without the reservations.
            ReservationsNotGiven,
            /// A rename is answered before the members have it.
            RenameAnsweredEarly,
            NoLogFlush,
            /// A start applies deltas that a later version of their page has overtaken.
            StaleDeltasReplayed,
            /// Deltas still go to the log after their page has turned dirty.
            DeadDeltasLogged,
            LogTailPastLiveDeltas,
            /// Any well-formed log block passes, whatever the next one says.
            LogChainIgnored,
            LogNotRebuilt,
            CatchUpMissesDeltas,
            /// The root that frees the journal does not wait for the other shards' roots.
            LeadRootFirst,
            /// A page that is written twice between two roots changes sides twice.
            PageRewrittenOnLiveSide,
            /// Pages are emptied while the journal still holds commits of their rows.
            DiscardLeavesJournal,
            /// Members are unmapped before the emptied pages are durable.
            DiscardUnmapsEarly,
            OldJournalKeptAfterRedeal,
            /// Data with no payload goes in place beside its commit.
            CommitBesideUnloggedData,
            /// Parity with no payload does.
            UnloggedParityBesideCommit,
            /// Hosts are answered once the ready record and the data are durable.
            AnswerBeforeCommit,
            /// A transaction ends though a member has refused blocks that went beside its commit.
            RefusedCommitForgotten,
            /// A row is committed with a block that its member had no space for.
            RefusedBlockKeptInParity,
            /// A replacement that is done as a refused write is taken back keeps that write.
            ReplacementKeepsRefusedBlock,
            /// A slow member is not read even when redundancy cannot give its block.
            NoFallbackToSlowMember,
            /// A member that was set aside comes back without what it missed.
            AsideMemberMissesNothing,
            /// A transaction's buffers are used again while a read that it gave up is still out.
            AbandonedBufferReused,
            /// A stored date is believed even if it is in the future.
            FutureDateBelieved,
            /// The sectors that a write keeps are taken from the member unchecked.
            MarginsUnverified,
            // Inline checksums.
            /// A host's block that has an inline block's magic is stored as it is.
            InlineLookalikeStored,
            InlineAddressIgnored,
            InlineUnverified,
            /// A block's first write is inline, and goes in place with no ready record.
            InlineWithoutReady,
            /// An inline block goes over a plain one with no record at all.
            InlineOverPlainUnrecorded,
            /// A transaction makes an inline block unwritten, and leaves it in place.
            InlineLeftUnderUnmap,
            /// So does a large discard.
            InlineLeftUnderDiscard,
            /// A row that is rolled back keeps an inline block that could not be read just then.
            InlineLeftUnderRollback,
            /// A refused write is settled by a block that may be only in the member's cache.
            InlineSettledUnflushed,
            // Reshape and import.
            /// Hosts write to blocks while they are copied.
            MoveWithoutFence,
            /// The mover does not wait for requests that are at the blocks' former place.
            MoveWithoutDrain,
            MarkUsedBeforeDurable,
            /// What a cut left of a step in the new layout stays there.
            LeftoversKept,
            /// The mark jumps over blocks that were empty before they were fenced.
            JumpUnchecked,
            ReleasedPagesKept,
            ReshapeKeepsLogs,
            StagingWithoutFreeze,
            NoStagingFlush,
            NoSwitchFlush,
            UnreadableMovedAsZeros,
            ImportOverwritesHost,
            DiscardUncoversSource,
            /// Part of a block is written without the source's other sectors.
            SectorsNotImported,
            SourceOutageLosesBlocks,
            AnySourceTaken,
            // Ownership.
            SentWithoutLease,
            AnsweredWithoutLease,
            BeatUncheckedAfterClaim,
            ClaimUncheckedAfterBeat,
            /// A renewal is good from when it ended, and not from when its beat was sent.
            GrantCountedFromAnswer,
            /// A renewal is good for as long as another head waits.
            NoMarginForDrift,
            /// A head uses the members as soon as it has claimed them from a silent one.
            NoSettling,
            OneMemberIsQuorum,
            /// A lease that has time left is used after a pause.
            PauseUnnoticed,
            /// A holder on the same machine is never waited for.
            PausedHolderIsDead,
            SuperblocksNotReadAgain,
            ConflictDropsMember,
            JoinerNotReserved,
            InheritedReservationReleased,
            ReservationNotRetaken,
            /// A flush counts though its member has reconnected since the writes.
            FlushAcrossReconnection,
            /// So does the flush that saves a rebuild's progress.
            RebuildAcrossReconnection,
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
            SectorsKept,
            InlineOverwritten,
            InlineReadWithoutPage,
            InlineErased,
            InlineSettled,
            LookalikeEscaped,
            NodeCopyBad,
            PageUnreadable,
            PageEvicted,
            LightLoad,
            JournalFull,
            JournalWrapped,
            MemberDropped,
            MemberKept,
            WriteParked,
            OldBlockPutBack,
            RefusedBlockLeftOut,
            MemberTimedOut,
            RebuildResumed,
            RebuildMarkedLost,
            CaughtUp,
            ScrubResumed,
            DeltaLogged,
            DeltaReplayed,
            StaleDeltaSkipped,
            PageMerged,
            PageWrittenTwice,
            LogWrapped,
            LogGrown,
            LogCopyRepaired,
            LogBlockRebuilt,
            PageEmptied,
            PageDiscarded,
            LanesRedealt,
            Upgraded,
            Reshaped,
            Imported,
            ChunkStaged,
            CommandMetStaging,
            WriteMetMove,
            RequestCrossedMark,
            MoveJumped,
            MoveRetried,
            MovedAsLost,
            ReadFromSource,
            SourceCoveredWithZeros,
            SuspectCleared,
            SlowMemberNeeded,
            SlowMemberReplaced,
            MemberSetAside,
            MemberTakenBack,
            SilenceWaitedOut,
            ClaimLost,
            MemberReclaimed,
            RenewedByReading,
            LeaseLapsed,
            ReservationRetaken,
            Deposed,
            WrittenAgain,
        }
    }

    listed! {
        /// A size, count or time at which the engine does something else. The simulator's
        /// `thresholds` scenarios cross each one, at its production value.
        Threshold {
            // Commands.
            MergedBlocks,
            MergedVectors,
            CommandsInFlight,
            MetadataAttempts,
            // Ports.
            PortPieces,
            PieceBlocks,
            PieceVectors,
            BlockVectors,
            DegradedScratch,
            HitStreak,
            BytesPerPoll,
            MailboxJobs,
            // Writes.
            LaneJobs,
            TransactionRows,
            TransactionBuffers,
            SkippedPages,
            DiscardBatch,
            RingFull,
            RecordRotation,
            // Checkpoints and the cache.
            RingHalfFull,
            DirtyPages,
            TooManyDirtyPages,
            AllFramesPinned,
            IdleCheckpoint,
            BackgroundCheckpoint,
            CheckpointBuffers,
            PacedBlocks,
            EvictionScan,
            // The checksum log.
            PageDeltas,
            DeltaTableFull,
            DeltaTableHigh,
            LogHigh,
            LogFull,
            LogBuffer,
            // Recovery.
            RecoveryFrames,
            ListedPages,
            // Background work and status.
            HostsBusy,
            PassScan,
            BackgroundRate,
            BackgroundFloor,
            ClockStep,
            // Slow members.
            SlowMember,
            SlowMemberRecovered,
            ReadAbandoned,
            TransactionStalled,
            ThreadPaused,
            // Membership.
            RowsPerLane,
            MemberRecords,
            ViewHistory,
            ForkHistory,
            ErrorCountsPeriod,
            ErrorHour,
        }
    }

    thread_local! {
        static CROSSED: Cell<u64> = const { Cell::new(0) };
        static AUDITS_WAKEUPS: Cell<bool> = const { Cell::new(true) };
        static ALIGNS_SHAPES: Cell<bool> = const { Cell::new(false) };
        static CONDITIONS_MET: Cell<u64> = const { Cell::new(0) };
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

    /// The thresholds that this OS thread has crossed since the last call.
    pub fn take_crossed() -> Vec<Threshold> {
        let crossed = CROSSED.take();
        Threshold::ALL.iter().copied().filter(|&it| crossed >> it as u32 & 1 == 1).collect()
    }

    /// Whether idle executors on this OS thread look for tasks that should have been woken. It is
    /// on by default, and gives false alarms if other threads drive parts of the same array.
    pub fn audit_wakeups(on: bool) {
        AUDITS_WAKEUPS.set(on);
    }

    /// Has arrays that this thread creates with a shape aligned as real ones are. That gives their
    /// members the blocks between the superblocks and the roots.
    pub fn align_shapes(on: bool) {
        ALIGNS_SHAPES.set(on);
    }

    pub(crate) fn aligns_shapes() -> bool {
        ALIGNS_SHAPES.get()
    }

    pub(crate) fn audits_wakeups() -> bool {
        AUDITS_WAKEUPS.get()
    }

    pub(crate) fn count_condition_met() {
        CONDITIONS_MET.set(CONDITIONS_MET.get() + 1);
    }

    pub(crate) fn conditions_met() -> u64 {
        CONDITIONS_MET.get()
    }

    pub(crate) fn note_crossed(threshold: Threshold) {
        CROSSED.set(CROSSED.get() | 1 << threshold as u32);
    }

    pub(crate) fn is_any_planted() -> bool {
        PLANTED.get().is_some()
    }

    pub(crate) fn is_planted(bug: Bug) -> bool {
        PLANTED.get() == Some(bug)
    }

    pub(crate) fn count(case: Case) {
        COUNTS.with_borrow_mut(|counts| counts[case as usize] += 1);
    }
}
