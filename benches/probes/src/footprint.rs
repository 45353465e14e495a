//! What the engine costs in memory and allocations. These are counts, not times.

use crate::heap::counted;
use crate::rig::{Io, Rig};
use csraid_engine::RequestKind::{Read, Unmap, Write, WriteZeroes};
use csraid_engine::{BLOCK_SIZE, Level, Options, RequestKind};
use serde_json::{Value, json};

const MIB: u64 = 1 << 20;
const TIB: u64 = 1 << 40;
const MIB_BLOCKS: u64 = MIB / BLOCK_SIZE as u64;

/// `count` requests, each for the first block of one of the first `mebibytes` MiB.
fn scattered(kind: RequestKind, mebibytes: u64, count: u64, seed: u64) -> impl Iterator<Item = Io> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(move |_| (kind, random.u64(..mebibytes) * MIB_BLOCKS, 1))
}

/// The most memory that a 4+1 array takes, with the default cache, while it is written all over.
pub fn memory() -> Value {
    let options = Options::default();
    let peak = |tebibytes: u64| {
        let account = counted(|| {
            let mut rig = Rig::new(Level::Raid5, 5, tebibytes * TIB / 4, &options);
            rig.run(scattered(Write, rig.blocks() / MIB_BLOCKS, 40_000, 3));
            rig.settle();
        });
        account.peak_bytes
    };
    json!({
        "cache": options.checksum_cache_blocks * BLOCK_SIZE,
        "at_1_tib": peak(1),
        "at_10_tib": peak(10),
    })
}

/// Requests of every kind and size, with a cache so small that misses and checkpoints are constant.
/// Returns how many there were, and how many allocations they caused.
fn count_allocations(level: Level, members: u8, degraded: bool, count: u64) -> (u64, u64) {
    const SPAN: u64 = 8192;
    let options = Options { checksum_cache_blocks: 4, ..Options::default() };
    let mut rig = Rig::new(level, members, 256 * MIB, &options);
    rig.run((0..SPAN).step_by(64).map(|first| (Write, first, 64)));
    if degraded {
        rig.remove_member();
    }
    let mut random = fastrand::Rng::with_seed(4);
    let requests = (0..count).map(|_| {
        let kind = [Read, Read, Read, Write, Write, Write, WriteZeroes, Unmap][random.usize(..8)];
        let blocks = [1, 1, 1, 2, 17, 64][random.usize(..6)];
        // Reads expect their stamps, so only the span after theirs is ever cleared.
        let cleared = kind != Read && (kind != Write || random.bool());
        (kind, random.u64(..SPAN / blocks) * blocks + if cleared { SPAN } else { 0 }, blocks)
    });
    (count, counted(|| rig.run(requests)).allocations)
}

const ARRAYS: [(Level, u8, bool); 7] = [
    (Level::Raid5, 5, false),
    (Level::Raid5, 5, true),
    (Level::Raid6, 6, false),
    (Level::Raid6, 6, true),
    (Level::Raid1, 2, false),
    (Level::Raid1, 2, true),
    (Level::Single, 1, false),
];

pub fn allocations() -> Value {
    let counts =
        ARRAYS.map(|(level, members, lost)| count_allocations(level, members, lost, 10_000));
    json!({
        "requests": counts.iter().map(|count| count.0).sum::<u64>(),
        "allocations": counts.iter().map(|count| count.1).sum::<u64>(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allocator_counts() {
        let account = counted(|| drop(std::hint::black_box(vec![1u8; 1000])));
        assert_eq!((account.allocations, account.peak_bytes), (1, 1000));
    }

    #[test]
    fn host_io_allocates_nothing() {
        for (level, members, degraded) in ARRAYS {
            let (_, allocations) = count_allocations(level, members, degraded, 400);
            assert_eq!(allocations, 0, "{level}, degraded: {degraded}");
        }
    }
}
