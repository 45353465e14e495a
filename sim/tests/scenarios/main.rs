//! Directed scenarios. The world checks every request as it does in any history; the tests add
//! what is particular to their situation.

mod answers;
mod assembly;
mod catch_up;
mod checksum_log;
mod clock;
mod counts;
mod field_failures;
mod full_members;
mod inline;
mod lanes;
mod long_checksums;
mod mirrors;
mod operations;
mod planted_bugs;
mod real_sizes;
mod reconnections;
mod reservations;
mod reshapes;
mod slow_members;
mod thresholds;

use std::cell::RefCell;
use std::sync::{Mutex, MutexGuard, PoisonError};

use csraid_engine::testing::{Bug, plant};
use csraid_engine::{Assembly, BlockRange, Format, Level, MemberState, Micros, RequestKind, Role};
use csraid_sim::{Breach, Checked, Config, FLAVOURS, Link, Outcome, World, report};

const ALL: &[Level] = &[Level::Raid5, Level::Raid6, Level::Raid1, Level::Single];
const REDUNDANT: &[Level] = &[Level::Raid5, Level::Raid6, Level::Raid1];
const PARITY: &[Level] = &[Level::Raid5, Level::Raid6];

const VERSION_1: Format = Format::of_version(1);
const FOLLOWING_CORES: Format = Format { lanes_follow_cores: true, ..Format::of_version(2) };

const SECOND: Micros = 1_000_000;
/// Long enough for an idle lane to checkpoint, and to confirm that with a second root.
const IDLE: Micros = 10_000_000;

/// Schedules that each scenario runs under, at each level and in each journal mode. They differ in
/// the format and the size of the cache too.
const SEEDS: u64 = 6;

/// Held by each test that needs most of a gigabyte, so that no two of them run at once.
fn much_memory() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `scenario` on blank drives. `CSRAID_TRACE=1` prints all that happens.
fn on_blank(
    levels: &[Level],
    adjust: impl Fn(&mut Config),
    scenario: impl Fn(&mut World) -> Checked,
) {
    report::set_tracing(std::env::var_os("CSRAID_TRACE").is_some());
    for (level, journal) in FLAVOURS.into_iter().filter(|flavour| levels.contains(&flavour.0)) {
        for seed in 0..SEEDS {
            let mut config = Config::plain(level, journal);
            match seed {
                0 => config.format = VERSION_1,
                // Too little for deltas.
                1 => config.options.checksum_cache_blocks = 4,
                2 | 3 => config.format = FOLLOWING_CORES,
                _ => {}
            }
            adjust(&mut config);
            println!("{config}, seed {seed}");
            if let Err(violation) = scenario(&mut World::new(config, seed)) {
                panic!("{violation}");
            }
        }
    }
}

/// Runs `scenario` on a running array in which every block has been written.
fn on_adjusted(
    levels: &[Level],
    adjust: impl Fn(&mut Config),
    scenario: impl Fn(&mut World) -> Checked,
) {
    on_blank(levels, adjust, |world| {
        granted(world.create(false))?;
        world.fill()?;
        scenario(world)
    });
}

fn on_full(levels: &[Level], scenario: impl Fn(&mut World) -> Checked) {
    on_adjusted(levels, |_| {}, scenario);
}

/// What the checker makes of each run of `scenario` with a bug planted.
fn breaches_with(
    bug: Bug,
    levels: &[Level],
    scenario: impl Fn(&mut World) -> Checked,
) -> Vec<Option<Breach>> {
    let breaches = RefCell::new(Vec::new());
    on_full(levels, |world| {
        plant(Some(bug));
        breaches.borrow_mut().push(scenario(world).err().map(|violation| violation.breach));
        plant(None);
        Ok(())
    });
    breaches.take()
}

#[track_caller]
fn assert_caught(bug: Bug, levels: &[Level], scenario: impl Fn(&mut World) -> Checked) {
    let breaches = breaches_with(bug, levels, scenario);
    assert!(breaches.iter().all(Option::is_some), "{bug:?} is missed: {breaches:?}");
}

#[track_caller]
fn granted(outcome: Outcome) -> Checked {
    outcome?.unwrap();
    Ok(())
}

/// The message of a refusal.
#[track_caller]
fn refused(outcome: Outcome) -> Checked<String> {
    Ok(outcome?.expect_err("it should be refused").message)
}

#[track_caller]
fn assert_mentions(text: &str, words: &[&str]) {
    assert!(words.iter().all(|word| text.contains(word)), "{text:?} should mention {words:?}");
}

#[track_caller]
fn assert_intact(world: &mut World) -> Checked {
    assert_eq!(world.verify()?, [], "these blocks give errors");
    Ok(())
}

fn assemble(world: &mut World, how: Assembly) -> Outcome {
    let options = world.scene.config.options.clone();
    world.assemble(&how, &options)
}

fn asked() -> Assembly {
    Assembly { asked: true, ..Assembly::default() }
}

fn forced() -> Assembly {
    Assembly { force: true, ..asked() }
}

/// How many members the array was created able to lose.
fn redundancy(world: &World) -> usize {
    world.scene.config.members - world.scene.layout().data_columns as usize
}

/// Hot-removes a member, and waits until that is on record.
fn pull(world: &mut World, drive: usize) -> Checked {
    world.break_link(drive, Link::Gone);
    world.run_for(100_000)?;
    assert_eq!(world.member_state(drive), Some(MemberState::Missing));
    Ok(())
}

/// Pulls the last members, until none can be spared.
fn exhaust_redundancy(world: &mut World) -> Checked {
    let members = world.scene.config.members;
    (members - redundancy(world)..members).try_for_each(|drive| pull(world, drive))
}

/// Adds a new drive in place of a missing member.
fn start_rebuild(world: &mut World) -> Checked<usize> {
    let new = world.fresh_drive();
    granted(world.add(new, Role::Auto, false))?;
    Ok(new)
}

/// Waits for the rebuild, then reads everything without d0, so that the new member is needed.
#[track_caller]
fn assert_rebuilt(world: &mut World) -> Checked {
    world.await_rebuild()?;
    pull(world, 0)?;
    assert_intact(world)
}

#[track_caller]
fn write(world: &mut World, first: u64, blocks: u64) -> Checked {
    assert_eq!(world.request(RequestKind::Write, first, blocks)?, Ok(()));
    Ok(())
}

fn restart(world: &mut World) -> Checked {
    world.stop()?;
    world.cut_power();
    world.start().map(drop)
}

fn listed(ranges: &[BlockRange]) -> Vec<u64> {
    let mut blocks: Vec<_> =
        ranges.iter().flat_map(|r| r.first_block..r.first_block + r.blocks).collect();
    blocks.sort();
    blocks
}

/// Every byte of every drive.
fn images(world: &World) -> Vec<Vec<u8>> {
    let image = |disk: &csraid_sim::media::Disk| {
        (0..disk.blocks).flat_map(|block| disk.get(block).data.bytes).collect()
    };
    world.scene.drives.iter().map(|drive| image(&drive.disk)).collect()
}
