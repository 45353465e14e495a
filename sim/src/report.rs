//! What a run reports: violations, counts, and a trace on request. All of it is per thread.

use std::cell::{Cell, RefCell};
use std::fmt;

/// What kind of promise was broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Breach {
    /// A read returned data that it must not.
    WrongData,
    /// A request failed, or a block was lost, within the fault budget.
    Loss,
    /// The array would not start, failed, or dropped a sound member.
    Availability,
    /// The recovery report or the status says what is not so.
    Report,
    /// Parity, a checksum or a copy of metadata is wrong on the members.
    Members,
    /// The engine broke its contract with the driver.
    Contract,
    /// A head acted when another had the array, or a member was left unfenced.
    Ownership,
    /// Something never finished.
    Stuck,
    Panic,
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub breach: Breach,
    pub message: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.breach, self.message)
    }
}

pub type Checked<T = ()> = Result<T, Violation>;

macro_rules! violation {
    ($breach:ident, $($message:tt)+) => {
        $crate::Violation { breach: $crate::Breach::$breach, message: format!($($message)+) }
    };
}

macro_rules! require {
    ($holds:expr, $breach:ident, $($message:tt)+) => {{
        let holds: bool = $holds;
        if !holds {
            return Err($crate::report::violation!($breach, $($message)+));
        }
    }};
}

macro_rules! trace {
    ($($message:tt)+) => {
        if $crate::report::tracing() {
            println!($($message)+);
        }
    };
}
pub(crate) use {require, trace, violation};

macro_rules! counts {
    ($($group:literal: [$($name:ident $text:literal),+ $(,)?]),+ $(,)?) => {
        /// Something that the simulator did or saw.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Count { $($($name),+),+ }

        impl Count {
            /// Each count, with its group and its description.
            pub const ALL: &[(Count, &str, &str)] = &[$($((Count::$name, $group, $text)),+),+];
        }
    };
}

/// The group whose sum is the number of crash states. A state is counted once, and only after the
/// engine has recovered from it and every block has been read and checked.
pub const CRASH_STATES: &str = "crash states";

counts! {
    "crash states": [
        Enumerated "enumerated: a subset of the unflushed blocks, and a set of lost members",
        Sampled "sampled, where a crash point had too many subsets",
        Torn "with blocks torn between sectors",
        ProcessCrash "process crash that keeps the caches",
        CutAgain "a second cut, after a recovery had been read",
        CutRecovery "a cut during recovery",
        SeededCut "power cut in a long history",
        SeededCrash "process crash in a long history",
    ],
    "of those": [
        Raid5 "raid5", Raid6 "raid6", Raid1 "raid1", Single "single",
        Ordered "journal ordered", Full "journal full",
        Version1 "format version 1", SharedLanes "a lane had several shards",
        Degraded "started with a member out",
        DuringRebuild "a rebuild, replacement or catch-up was under way",
        DuringScrub "a scrub was under way",
        DuringReshape "a reshape was", DuringImport "an import was",
    ],
    "other checks": [
        Histories "histories",
        Requests "host requests checked",
        Commands "member commands",
        DurableWrites "member writes that were durable with no flush",
        RawChecks "checks of parity, checksums and copies on the raw members",
        RebuiltChecks "checks of a member's raw blocks as its rebuild or catch-up ends",
        IncrementalChecks "catch-ups that copied no unchanged page",
        CheckpointPoints "points in checkpoints at which a member left or the power failed",
        HugeHistories "histories on arrays of terabytes",
        Reshapes "histories of a reshape", Imports "histories of an import",
        ReshapesInLong "reshapes in long histories",
        RefusedReshapes "reshapes refused for want of room, with nothing written",
        CutCreation "cut creations that were run again",
        ReadOnlyStarts "read-only starts that wrote nothing",
        RefusedStarts "starts refused past the budget",
        ExcusedErrors "requests that failed past the budget",
        ListedTorn "blocks listed as torn, as ordered mode allows",
        ListedLost "blocks listed as lost, as ordered mode allows",
        WholePoints "crash points, with a set of lost members, whose every subset was checked",
        SampledPoints "crash points, with a set of lost members, whose subsets were sampled",
        MutantsAccepted "forged metadata blocks that their parser accepted",
        MutantsRejected "forged metadata blocks that their parser rejected",
        Fuzzed "starts from forged metadata",
    ],
    "faults": [
        Rot "rot", Unreadable "unreadable block", Misread "misdirected read",
        LostWrite "lost write", MisdirectedWrite "misdirected write",
        FailedWrite "failed write", FailedFlush "failed flush", Aborted "aborted command",
        QueueFull "command refused for want of memory", NoMemory "start without enough memory",
        Vanished "member removed", Dead "member that fails every command", Hung "member that hangs",
        Returned "member that returns stale", Outage "more members out than parity covers",
        Reconnected "member that lost its cache and reconnected",
        NoSpace "write that found no space",
        Scribbled "host buffer changed in flight",
        Slowed "member that is slow", ClockStep "step of the wall clock",
    ],
    "two heads": [
        TwoHeads "histories", Tenures "starts that came to use the members",
        Paused "pause of a head", Partition "partition", LateCommand "late command",
        Reopenings "beginning or end of a reshape",
        TakeOvers "take-over", Conflict "command refused by a reservation",
        Spoiled "histories in which a late write landed on a member with no reservation",
    ],
    "block faults by place": [
        InSuperblock "superblock", InRoot "root", InRing "journal record",
        InPayload "journal payload", InIndex "index", InChecksums "checksum block",
        InLog "checksum log", InData "data or parity",
    ],
}

thread_local! {
    static TRACING: Cell<bool> = const { Cell::new(false) };
    static COUNTS: RefCell<[u64; Count::ALL.len()]> = const { RefCell::new([0; Count::ALL.len()]) };
}

/// Prints every command, request, fault and event from now on.
pub fn set_tracing(on: bool) {
    TRACING.set(on);
}

pub(crate) fn tracing() -> bool {
    TRACING.get()
}

pub(crate) fn count(what: Count) {
    COUNTS.with_borrow_mut(|counts| counts[what as usize] += 1);
}

/// How often it has happened on this thread.
pub fn counted(what: Count) -> u64 {
    COUNTS.with_borrow(|counts| counts[what as usize])
}

/// Crash states checked on this thread.
pub fn crash_states() -> u64 {
    let states = Count::ALL.iter().filter(|count| count.1 == CRASH_STATES);
    states.map(|count| counted(count.0)).sum()
}
