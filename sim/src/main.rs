//! The simulator's command line.

use std::process::ExitCode;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use clap::{Args, Parser, Subcommand};
use csraid_engine::testing::{self, Bug, Case};
use csraid_sim::Violation;
use csraid_sim::campaign::{Kind, PASS, Trial};
use csraid_sim::report::{self, CRASH_STATES, Count, counted, crash_states};

/// A trial that takes this long on the real clock is looping inside the engine.
const WATCHDOG: Duration = Duration::from_secs(600);

/// Cuts power and injects faults under the csraid engine, and checks its promises.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Plant this bug in the engine first, to see the checker catch it
    #[arg(long, global = true, value_parser = bug_named)]
    bug: Option<Bug>,
}

#[derive(Subcommand)]
enum Command {
    /// Run histories until enough crash states have been checked
    Run(Run),
    /// Run one history again
    Replay {
        /// As a failure printed it, such as long:7 or short:12/345
        trial: Trial,
        /// Print every command, request, fault and event
        #[arg(long)]
        trace: bool,
    },
}

#[derive(Args)]
struct Run {
    /// Check at least this many crash states
    #[arg(long, default_value_t = 0)]
    states: u64,
    /// Run at least this many rounds. A round is 1 short history, 4 long ones and a move. Every second
    /// has a catch-up history and one of two heads too, and every fourth a huge one and a fuzzed one
    #[arg(long, default_value_t = PASS)]
    rounds: u64,
    /// Each shard runs histories of its own, so shards can run side by side
    #[arg(long, default_value_t = 0)]
    shard: u32,
    /// Run one kind of history alone: short, long, fuzz, huge, catchup, heads or move
    #[arg(long, conflicts_with = "states")]
    only: Option<Kind>,
    /// Go on until this many histories have failed
    #[arg(long, default_value_t = 1)]
    failures: u32,
    /// Fail unless every fault, and every recovery and repair case, was reached
    #[arg(long)]
    coverage: bool,
}

fn bug_named(name: &str) -> Result<Bug, String> {
    let found = Bug::ALL.iter().find(|bug| format!("{bug:?}").eq_ignore_ascii_case(name));
    found.copied().ok_or_else(|| format!("the bugs are {:?}", Bug::ALL))
}

/// The trial under way and when it began, for the watchdog.
static UNDER_WAY: Mutex<Option<(Trial, Instant)>> = Mutex::new(None);

fn replay_command(trial: Trial, bug: Option<Bug>) -> String {
    let bug = bug.map_or(String::new(), |bug| format!(" --bug {bug:?}"));
    format!("cargo run --profile sim -p csraid-sim -- replay {trial}{bug} --trace")
}

fn watch(bug: Option<Bug>) {
    loop {
        std::thread::sleep(Duration::from_secs(5));
        let under_way = *UNDER_WAY.lock().expect("no holder panics");
        if let Some((trial, _)) = under_way.filter(|(_, began)| began.elapsed() > WATCHDOG) {
            println!("VIOLATION Stuck: {trial} never ends\n  {}", replay_command(trial, bug));
            std::process::exit(1);
        }
    }
}

/// Returns whether the trial passed.
fn attempt(mut trial: Trial, bug: Option<Bug>) -> bool {
    *UNDER_WAY.lock().expect("no holder panics") = Some((trial, Instant::now()));
    let outcome: Result<(), Violation> = trial.run();
    if let Err(violation) = &outcome {
        let (level, journal) = trial.flavour();
        println!("VIOLATION ({level}, {journal:?}) {violation}\n  {}", replay_command(trial, bug));
    }
    outcome.is_ok()
}

fn round(number: u64) -> impl Iterator<Item = Trial> {
    let long = (0..4).map(move |i| Trial::new(Kind::Long, 4 * number + i));
    let rarer =
        [(Kind::Heads, 2), (Kind::CatchUp, 2), (Kind::Huge, 4), (Kind::Fuzz, 4)].into_iter();
    let rarer = rarer.filter(move |&(_, every)| number.is_multiple_of(every));
    let rarer = rarer.map(move |(kind, every)| Trial::new(kind, number / every));
    [Kind::Short, Kind::Move]
        .map(|kind| Trial::new(kind, number))
        .into_iter()
        .chain(long)
        .chain(rarer)
}

fn run(how: &Run, bug: Option<Bug>) -> bool {
    let (began, first) = (Instant::now(), u64::from(how.shard) << 24);
    let (mut rounds, mut failures, mut told) = (0, 0, began);
    println!("shard {}: from round {first}", how.shard);
    while failures < how.failures && (crash_states() < how.states || rounds < how.rounds) {
        for trial in
            round(first + rounds).filter(|trial| how.only.is_none_or(|kind| kind == trial.kind))
        {
            failures += u32::from(!attempt(trial, bug));
        }
        rounds += 1;
        if told.elapsed() > Duration::from_secs(60) {
            told = Instant::now();
            println!("{} crash states after {} s", crash_states(), began.elapsed().as_secs());
        }
    }
    let unreached = summarise();
    let (states, seconds) = (crash_states(), began.elapsed().as_secs_f64());
    println!(
        "\n{states} {CRASH_STATES} in {rounds} rounds and {seconds:.0} s, {:.0} a second; {failures} violations",
        states as f64 / seconds
    );
    let uncovered = how.coverage && !unreached.is_empty();
    if uncovered {
        println!("NEVER REACHED: {}", unreached.join("; "));
    }
    failures == 0 && !uncovered
}

/// Prints every count, and returns the names of those that are zero.
fn summarise() -> Vec<String> {
    let own =
        Count::ALL.iter().map(|&(count, group, text)| (group, text.to_owned(), counted(count)));
    let cases = Case::ALL.iter().zip(testing::take_case_counts());
    let cases =
        cases.map(|(case, times)| ("cases reached in the engine", format!("{case:?}"), times));
    let (mut heading, mut unreached) = ("", Vec::new());
    for (group, text, times) in own.chain(cases) {
        if std::mem::replace(&mut heading, group) != group {
            println!("\n{group}");
        }
        println!("{times:>12}  {text}");
        unreached.extend((times == 0).then_some(text));
    }
    unreached
}

fn main() -> ExitCode {
    let Cli { command, bug } = Cli::parse();
    testing::plant(bug);
    std::thread::spawn(move || watch(bug));
    let passed = match command {
        Command::Run(how) => run(&how, bug),
        Command::Replay { trial, trace } => {
            report::set_tracing(trace);
            let passed = attempt(trial, bug);
            if passed {
                println!("{trial}: no violation in {} {CRASH_STATES}", crash_states());
            }
            passed
        }
    };
    ExitCode::from(u8::from(!passed))
}
