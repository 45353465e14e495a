//! Fuzzes superblocks, roots, index blocks, checksum blocks, log blocks and journal records,
//! starting from those of a crashed or stopped array. Each mutant goes to its parser, as it is and
//! with a valid CRC. Some are also put on every member, and the whole engine is started on them.
//!
//! Forged metadata can make the array refuse, fail or return anything. It must not make it panic,
//! hang, touch blocks outside a drive, or take much memory.

use csraid_engine::testing::{Structure, parse, reseal};
use csraid_engine::{
    Assembly, BLOCK_SIZE, Block, Checksum, Contents, DeviceId, Label, Order, Role, ScrubAction,
    ScrubState,
};
use fastrand::Rng;

use super::{Trial, migration};
use crate::check::arithmetic::pad_to_crc;
use crate::check::layout::{Region, seal, u32_at, u64_at};
use crate::check::log::{self, ROOT_LOG};
use crate::config::Config;
use crate::heap;
use crate::media::{Shared, Stored};
use crate::report::{Checked, Count, count, require, trace, violation};
use crate::world::{Leniency, Link, Phase, Scene, World};

const MUTANTS: u32 = 2000;
/// One mutant in this many is started on.
const STARTED: u32 = 20;
/// Where a superblock has that.
const MIGRATION: usize = 648 + 34 * 86;
/// For the heap and for transfer memory each. The arrays need under 4 MiB.
const MOST_MEMORY: usize = 64 << 20;

/// A metadata block that was found on a drive.
struct Sample {
    drive: usize,
    at: u64,
    structure: Structure,
    data: Shared,
}

/// Writes `bytes` at `at`, or adds them to the word there.
#[derive(Debug)]
struct Edit {
    at: usize,
    width: usize,
    value: u64,
    add: bool,
}

pub(super) fn run(trial: Trial) -> Checked {
    let mut rng = Rng::with_seed(trial.seed.rotate_left(32));
    let is_migrating = trial.seed % 3 == 2;
    let mut world = match is_migrating {
        true => migration::begin(trial, &mut rng, false)?,
        false => used_array(trial, &mut rng)?,
    };
    world.run_steps(if is_migrating { rng.u32(..3000) } else { 0 })?;
    // Only a clean start deals the shards out again.
    if rng.u32(..4) == 0 {
        world.stop()?;
    } else {
        world.crash();
    }
    let scene = world.scene.clone();
    let first = scene.trusted().next().expect("some member is left");
    let Contents::Member(label) = scene.candidate(first, DeviceId(0)).contents else {
        return Err(violation!(Members, "d{first} is not seen as a member"));
    };
    let samples = collect(&scene, is_migrating)?;
    for mutant in 0..MUTANTS {
        // By kind first, or the many superblocks would crowd the rest out.
        let magic = b"SRICLJ"[rng.usize(..if is_migrating { 1 } else { 6 })];
        let of_kind: Vec<_> =
            samples.iter().filter(|sample| sample.data.bytes[7] == magic).collect();
        let Some(sample) = rng.choice(of_kind) else { continue };
        let edits: Vec<_> =
            (0..rng.u32(1..4)).map(|_| any_edit(&mut rng, &sample.data.bytes)).collect();
        trace!("== mutant {mutant}: {:?}, {edits:?}", sample.structure);
        heap::reset_peak();
        let mut block = sample.data.bytes;
        edits.iter().for_each(|edit| edit.apply(&mut block));
        let accepted = parse(sample.structure, &label, &block);
        require!(
            !accepted || block == sample.data.bytes,
            Contract,
            "a block with a bad CRC is accepted"
        );
        reseal(sample.structure, &label, &mut block);
        count(if parse(sample.structure, &label, &block) {
            Count::MutantsAccepted
        } else {
            Count::MutantsRejected
        });
        if mutant.is_multiple_of(STARTED) {
            let mut forged = World::resume(scene.clone(), rng.u64(..), world.memory.clone());
            forge(&mut forged.scene, &samples, sample, &edits, &label);
            exercise(&mut forged)?;
        }
        require!(heap::peak() < MOST_MEMORY, Contract, "it took {} bytes of heap", heap::peak());
    }
    Ok(())
}

fn used_array(trial: Trial, rng: &mut Rng) -> Checked<World> {
    let config = Config::smallest(rng, trial.flavour()).with_any_checksum(rng);
    let mut world = World::created(config, rng.u64(..))?;
    world.fill()?;
    for _ in 0..rng.u32(..4) {
        world.run_for(5_000_000)?;
        world.traffic(1)?;
    }
    if let Some(drive) = world.expendable_drive().filter(|_| rng.u32(..3) == 0) {
        world.break_link(drive, Link::Gone);
        let new = world.fresh_drive();
        let _refused = world.add(new, Role::Auto, false)?;
    }
    world.traffic(4)?;
    Ok(world)
}

/// Of a migration, only the superblocks are new.
fn collect(scene: &Scene, is_migrating: bool) -> Checked<Vec<Sample>> {
    let (layout, mut samples) = (scene.layout(), Vec::new());
    // A log block does not say which it is.
    let mut logs = Vec::new();
    for shard in (0..layout.shards).filter(|_| !is_migrating) {
        logs.extend(scene.live_log(shard)?.into_iter().map(|block| (shard as usize, block)));
    }
    for drive in scene.plugged() {
        for at in 0..scene.drives[drive].disk.blocks {
            let data = scene.drives[drive].disk.get(at).data;
            let lane =
                (0..layout.shards).rfind(|&lane| layout.roots(lane) <= at).unwrap_or(0) as usize;
            let position = u64_at(&data.bytes, 8);
            let structure = match &data.bytes[4..8] {
                _ if matches!(scene.region(drive, at), Region::Data | Region::Payload) => continue,
                b"CSRS" => Structure::Superblock { at },
                _ if is_migrating => continue,
                b"CSRR" => Structure::Root { lane },
                b"CSRJ" => Structure::Record { lane, at },
                b"CSRI" | b"CSRC" => Structure::Node {
                    lane: usize::from((position >> 48) as u8),
                    level: (position >> 56) as u8,
                    number: position as u32 as usize,
                },
                b"CSRL" => match logs.iter().find(|(_, live)| live.good.bytes == data.bytes) {
                    Some((shard, live)) => Structure::Log { lane: *shard, sequence: live.sequence },
                    None => continue,
                },
                _ => continue,
            };
            samples.push(Sample { drive, at, structure, data });
        }
    }
    Ok(samples)
}

/// Aims at or near a byte that is in use, with a value that is apt to be on some edge.
fn any_edit(rng: &mut Rng, block: &Block) -> Edit {
    let mut places = std::iter::repeat_with(|| rng.usize(8..BLOCK_SIZE - 24)).take(2000);
    let used = places.find(|&at| block[at] != 0).unwrap_or(8);
    // These are often zero, or too few to be met by chance: the version, the lanes and the log.
    let aim = match (&block[4..8], rng.u32(..8)) {
        (b"CSRS", 0) => 8,
        (b"CSRS", 1) => rng.usize(BLOCK_SIZE - 8..BLOCK_SIZE),
        (b"CSRS", 2..6) if block[MIGRATION] != 0 => MIGRATION + rng.usize(..110),
        (b"CSRR", 0..3) => ROOT_LOG + rng.usize(..36),
        _ => used + rng.usize(..16) * usize::from(rng.bool()),
    };
    let width = 1 << rng.u32(..4);
    let at = aim / width * width;
    let power = 1u64 << rng.usize(..8 * width);
    let values = [0, 1, u64::MAX, power, power - 1, rng.u64(..40), rng.u64(..)];
    Edit { at, width, value: values[rng.usize(..values.len())], add: rng.u32(..4) == 0 }
}

impl Edit {
    fn apply(&self, block: &mut Block) {
        let mut old = [0; 8];
        if self.add {
            old[..self.width].copy_from_slice(&block[self.at..][..self.width]);
        }
        let value = self.value.wrapping_add(u64::from_le_bytes(old));
        block[self.at..][..self.width].copy_from_slice(&value.to_le_bytes()[..self.width]);
    }
}

/// Makes the same edits to every copy of `chosen`, so that none is left to fall back on.
fn forge(scene: &mut Scene, samples: &[Sample], chosen: &Sample, edits: &[Edit], label: &Label) {
    let (array, checksum) = (scene.uuid(), scene.layout().checksum);
    let alone = scene.tick.wrapping_add(edits[0].at as u64).is_multiple_of(4);
    for copy in samples {
        let same = match (copy.structure, chosen.structure) {
            (Structure::Superblock { .. }, Structure::Superblock { .. }) => true,
            _ => copy.data.bytes == chosen.data.bytes,
        };
        if !same || (alone && copy.drive != chosen.drive) {
            continue;
        }
        let data = copy.data.edited(|block| {
            edits.iter().for_each(|edit| edit.apply(block));
            let position = match copy.structure {
                // No edit can keep a long digest as it is.
                structure if checksum != Checksum::Crc32c => {
                    return reseal(structure, label, block);
                }
                Structure::Node { .. } => u64_at(&copy.data.bytes, 8),
                Structure::Log { lane, sequence } => log::position(lane as u64, sequence),
                structure => return reseal(structure, label, block),
            };
            // Another block holds its CRC, so that has to stay as it is.
            let error = seal(block, array, position) ^ u32_at(block, 0);
            let tail = u32_at(block, BLOCK_SIZE - 4) ^ pad_to_crc(error);
            block[BLOCK_SIZE - 4..].copy_from_slice(&tail.to_le_bytes());
            assert_eq!(seal(block, array, position), u32_at(block, 0));
        });
        scene.drives[copy.drive].disk.overwrite(copy.at, Stored::sound(data));
    }
}

fn exercise(world: &mut World) -> Checked {
    (world.leniency, world.in_order) = (Leniency::Anything, true);
    world.memory.limit(Some(MOST_MEMORY));
    let how = Assembly { asked: true, force: world.rng.bool(), prefer: None };
    let config = world.scene.config.clone();
    // The host goes on counting in the blocks that the array was created with.
    let has_own_blocks =
        |it: &World| (it.status().host_block_size == 512) == config.format.small_sectors;
    if world.assemble(&how, &config.options)?.is_ok() && has_own_blocks(world) {
        world.verify()?;
        world.traffic(3)?;
        if world.phase() == Some(Phase::Serving)
            && world.order(Order::Scrub(ScrubAction::Start))?.is_ok()
        {
            world.await_status("the scrub", |status| status.scrub.state != ScrubState::Running)?;
        }
        world.stop()?;
    }
    count(Count::Fuzzed);
    Ok(())
}
