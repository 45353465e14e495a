//! Histories to run, and the ways to run them. A trial is named by its kind and a seed, and the
//! same name always does the same thing.

mod catch_up;
mod enumerate;
mod fuzz;
mod huge;
pub mod migration;
mod seeded;
mod stories;
mod tally;
mod timing;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::str::FromStr;

use csraid_engine::{JournalMode, Level};

use crate::config::FLAVOURS;
use crate::report::{Checked, Count, count, violation};
use crate::world::Outcome;

use stories::STORIES;
pub use stories::Story;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A few operations, with every crash state enumerated.
    Short,
    /// Hundreds of operations, faults and crashes, at random.
    Long,
    /// Metadata with nonsense in it and a valid CRC.
    Fuzz,
    /// Every kind of operation once, on a sparse array of terabytes.
    Huge,
    /// A member leaves at each point of some checkpoints, returns, and is checked.
    CatchUp,
    /// Two heads contend for the array.
    Heads,
    /// A reshape or an import.
    Move,
}

const LEVELS: u64 = FLAVOURS.len() as u64 / 2;
/// Short histories in one pass: every story at every level.
pub const PASS: u64 = LEVELS * STORIES.len() as u64;

const KINDS: [(Kind, &str); 7] = [
    (Kind::Short, "short"),
    (Kind::Long, "long"),
    (Kind::Fuzz, "fuzz"),
    (Kind::Huge, "huge"),
    (Kind::CatchUp, "catchup"),
    (Kind::Heads, "heads"),
    (Kind::Move, "move"),
];

/// Written `short:12`, or `short:12/345` for one crash state of that history alone. In
/// `catchup:12/345`, the last number is a point in its checkpoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trial {
    pub kind: Kind,
    pub seed: u64,
    pub state: Option<u64>,
    /// A short or catch-up history checks one state in this many. Above 1 it only samples.
    pub stride: u64,
}

impl Trial {
    pub fn new(kind: Kind, seed: u64) -> Self {
        Self { kind, seed, state: None, stride: 1 }
    }

    /// Consecutive seeds take the levels and journal modes in turn.
    pub fn flavour(self) -> (Level, JournalMode) {
        FLAVOURS[(self.seed % FLAVOURS.len() as u64) as usize]
    }

    /// What a short history is about. Each story is run at every level before the next.
    pub fn story(self) -> &'static Story {
        &STORIES[(self.seed / LEVELS % STORIES.len() as u64) as usize]
    }

    /// On a violation, `self` is narrowed to the crash state that showed it.
    pub fn run(&mut self) -> Checked {
        count(Count::Histories);
        let outcome = catch_unwind(AssertUnwindSafe(|| match self.kind {
            Kind::Short => enumerate::run(self),
            Kind::Long => seeded::run(*self),
            Kind::Fuzz => fuzz::run(*self),
            Kind::Huge => huge::run(*self),
            Kind::CatchUp => catch_up::run(self),
            Kind::Heads => crate::heads::episodes::run(*self),
            Kind::Move => migration::run(self),
        }));
        outcome.unwrap_or_else(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            Err(violation!(
                Panic,
                "{}",
                text.or(panic.downcast_ref().copied()).unwrap_or("a panic")
            ))
        })
    }
}

/// A refusal of this order or start is a violation.
fn granted(outcome: Outcome) -> Checked {
    outcome?.map_err(|refusal| violation!(Availability, "refused: {refusal}"))
}

impl fmt::Display for Trial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", KINDS[self.kind as usize].1, self.seed)?;
        self.state.map_or(Ok(()), |state| write!(f, "/{state}"))
    }
}

impl FromStr for Kind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = KINDS.iter().find(|kind| kind.1 == text);
        found
            .map(|kind| kind.0)
            .ok_or_else(|| "the kinds are short, long, fuzz, huge, catchup, heads and move".into())
    }
}

impl FromStr for Trial {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let form = || "write it as a failure printed it, such as long:7 or short:12/345".to_owned();
        let (kind, numbers) = text.split_once(':').ok_or_else(form)?;
        let (seed, state) = numbers.split_once('/').map_or((numbers, None), |(a, b)| (a, Some(b)));
        let number = |text: &str| text.parse::<u64>().map_err(|_| form());
        let trial = Self {
            kind: kind.parse()?,
            seed: number(seed)?,
            state: state.map(number).transpose()?,
            stride: 1,
        };
        if trial.state.is_some() && !matches!(trial.kind, Kind::Short | Kind::CatchUp | Kind::Move)
        {
            Err(form())
        } else {
            Ok(trial)
        }
    }
}
