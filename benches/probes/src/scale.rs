//! What uniformly random 4 KiB I/O costs the members of a large 4+1 array. These are counts.

use crate::full::Geometry;
use crate::members::Kind;
use crate::rig::{Io, Rig};
use csraid_engine::RequestKind::{Read, Write};
use csraid_engine::{BLOCK_SIZE, Options, RequestKind};
use serde_json::{Value, json};

/// Requests between two looks at the counts.
const STRETCH: u64 = 10_000;
/// Where laps are short, a figure still takes in this many requests, and so many checkpoints.
const FEWEST: u64 = 300_000;

/// An array's capacity and its checksum memory, in bytes.
#[derive(Clone, Copy)]
pub struct Size {
    pub capacity: u64,
    pub memory: u64,
}

impl Size {
    pub fn options(self) -> Options {
        Options { checksum_cache_blocks: self.memory as usize / BLOCK_SIZE, ..Options::default() }
    }
}

/// A host that picks single blocks from the whole array.
pub struct Host {
    random: fastrand::Rng,
    blocks: u64,
}

impl Host {
    pub fn new(rig: &Rig) -> Self {
        Self { random: fastrand::Rng::with_seed(1), blocks: rig.blocks() }
    }

    pub fn requests(&mut self, kind: RequestKind, count: u64) -> impl Iterator<Item = Io> {
        (0..count).map(move |_| (kind, self.random.u64(..self.blocks), 1))
    }

    /// Writes `fewest` blocks or more, until the members have been given `laps` times as many pages
    /// as the array has. Clears the rig's traffic first, and returns the number of writes.
    pub fn write_laps(&mut self, rig: &mut Rig, laps: f64, fewest: u64) -> u64 {
        let pages = laps * Geometry::of(&rig.members).lap_blocks() as f64;
        rig.take_traffic();
        let mut writes = 0;
        while writes < fewest || (rig.members.traffic.written.of(Kind::Page) as f64) < pages {
            assert!(writes < 4 * self.blocks.max(fewest), "pages are never merged");
            rig.run(self.requests(Write, STRETCH));
            writes += STRETCH;
        }
        writes
    }
}

/// Bytes written for each of the host's, in the third lap of the merge.
pub fn bytes_per_byte(mut rig: Rig) -> Value {
    let mut host = Host::new(&rig);
    host.write_laps(&mut rig, 2.0, 0);
    let writes = host.write_laps(&mut rig, 1.0, FEWEST);
    let written = rig.take_traffic().written;
    let share = |blocks| blocks as f64 / writes as f64;
    json!({
        "writes": writes,
        "total": share(written.total()),
        "records": share(written.of(Kind::Record)),
        "log": share(written.of(Kind::Log)),
        "pages": share(written.of(Kind::Page)),
        "index": share(written.of(Kind::Index) + written.of(Kind::Root)),
    })
}

/// Member reads for each of the host's, on a full array, once each page has been asked for about
/// five times. Some writes come first, so that there are changed entries as well.
pub fn reads_per_read(size: Size) -> Value {
    let mut rig = Rig::full(size.capacity, &size.options());
    let mut host = Host::new(&rig);
    let pages = Geometry::of(&rig.members).pages();
    rig.run(host.requests(Write, pages / 2));
    rig.run(host.requests(Read, pages * 9 / 2));
    rig.take_traffic();
    rig.run(host.requests(Read, FEWEST));
    json!({ "reads": FEWEST, "total": rig.take_traffic().reads as f64 / FEWEST as f64 })
}
