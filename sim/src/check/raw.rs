//! Checks the members themselves, from the roots down: every copy of every live metadata block,
//! every checksum against the oracle's data, and parity against the checker's own arithmetic.
//! A page's checksums are those on the members, with its live deltas applied.
//!
//! It holds only while the journal is empty: after a clean stop.
//! Members that are not trusted are passed over, and so are blocks with a known flaw
//! unless a scrub should have healed them.

use std::collections::BTreeSet;
use std::rc::Rc;

use csraid_engine::{BLOCK_SIZE, Block};

use crate::check::arithmetic::{block_checksum, syndrome};
use crate::check::inline::{self, INLINE};
use crate::check::layout::{Dealing, Layout, Node, is_sealed, superblock_places, u64_at};
use crate::check::log::{self, LogBounds};
use crate::media::{Content, Flaw, Shared};
use crate::report::{Checked, Count, count, require, violation};
use crate::world::Scene;

const UNWRITTEN: u32 = 0;
const LOST: u32 = 1;
/// Where the entries of a node begin, and those of a root.
pub const NODE_ENTRIES: usize = 16;
pub const ROOT_ENTRIES: usize = 776;

fn entry_of(layout: &Layout, mut checksum: Vec<u32>) -> Vec<u32> {
    let states = if layout.inline { 3 } else { 2 };
    checksum[0] += if checksum[0] < states { states } else { 0 };
    checksum
}

/// A node that the newest root leads to.
#[derive(Clone, Copy, Debug)]
pub struct LiveNode {
    pub node: Node,
    pub side: u64,
    pub crc: u32,
}

struct Walk<'a> {
    scene: &'a Scene,
    layout: &'a Layout,

    healed: bool,
    live: Vec<LiveNode>,
    checked_rows: BTreeSet<u64>,
    valid: u64,
    lost: u64,
}

pub(crate) fn check_members(scene: &Scene, healed: bool) -> Checked<Vec<LiveNode>> {
    let (layout, array) = (&**scene.layout(), scene.uuid());
    let mut walk = Walk {
        scene,
        layout,
        healed,
        live: Vec::new(),
        checked_rows: BTreeSet::new(),
        valid: 0,
        lost: 0,
    };
    check_version(scene)?;
    for shard in 0..layout.shards {
        walk.shard(shard)?;
    }
    for block in scene.oracle.touched() {
        if !walk.checked_rows.contains(&layout.locate(block).0) {
            walk.data(block, &[UNWRITTEN])?;
        }
    }
    for drive in scene.trusted().filter(|_| healed) {
        let disk = &scene.drives[drive].disk;
        for at in superblock_places(disk) {
            let copy = walk.read(drive, at)?;
            let intact = copy.is_some_and(|copy| is_sealed(&copy.bytes, b"CSRS", array, at));
            require!(intact, Members, "d{drive} has a bad superblock at {at}");
        }
    }
    count(Count::RawChecks);
    Ok(walk.live)
}

/// What the newest superblock of any trusted member says.
pub(crate) fn dealing(scene: &Scene) -> Option<Dealing> {
    let each = scene.trusted().filter_map(|d| Dealing::read(&scene.drives[d].disk, scene.uuid()));
    each.max_by_key(|dealing| dealing.revision)
}

/// A version 1 array must hold nothing that a reader of version 1 would overlook.
fn check_version(scene: &Scene) -> Checked {
    let found = dealing(scene).ok_or_else(|| violation!(Members, "no member has a superblock"))?;
    let shards = scene.layout().shards;
    let possible = match found.version {
        1 => (found.lanes, found.follows_cores, found.lanes_since) == (0, false, 0),
        2 => (1..=shards).contains(&found.lanes),
        _ => false,
    };
    require!(possible, Members, "with {shards} shards, the superblock has {found:?}");
    for shard in (0..shards).filter(|_| found.version == 1) {
        let unused = LogBounds::of(&root_of(scene, shard)?.bytes) == LogBounds::default();
        require!(unused, Members, "shard {shard} has a log in version 1");
    }
    Ok(())
}

pub(crate) fn newest_root(scene: &Scene, shard: u64) -> Option<Shared> {
    let first = scene.layout().roots(shard);
    let disks = scene.trusted().map(|drive| &scene.drives[drive].disk);
    let mut copies: Vec<_> =
        disks.flat_map(|disk| (first..first + 4).map(|at| disk.get(at).data)).collect();
    copies.sort_by_key(|copy| (u64_at(&copy.bytes, 8), u64_at(&copy.bytes, 16)));
    copies
        .into_iter()
        .rfind(|copy| scene.layout().name(&copy.bytes, b"CSRR", scene.uuid(), shard).is_some())
}

pub(crate) fn root_of(scene: &Scene, shard: u64) -> Checked<Shared> {
    newest_root(scene, shard).ok_or_else(|| violation!(Members, "shard {shard} has no root"))
}

/// Every node that a shard's newest root leads to, with a good copy of it from some trusted member.
pub(crate) fn live_nodes(scene: &Scene, shard: u64) -> Checked<Vec<(LiveNode, Shared)>> {
    let root = root_of(scene, shard)?;
    let (layout, mut found) = (scene.layout(), Vec::new());
    let (fanout, size) = (layout.fanout, 8 + layout.rest());
    let top = Node { lane: shard, level: layout.top_level(), number: 0 };
    let mut pending: Vec<_> = children(&root.bytes[ROOT_ENTRIES..][..3072], size, top).collect();
    while let Some((live, name)) = pending.pop() {
        let (node, good) = (live.node, good_copy(scene, live, &name)?);
        if let Some(level) = node.level.checked_sub(1) {
            let first = Node { lane: shard, level, number: node.number * fanout };
            let references = &good.bytes[NODE_ENTRIES..][..fanout as usize * size];
            pending.extend(children(references, size, first));
        }
        found.push((live, good));
    }
    Ok(found)
}

/// The written nodes among `references`, with their digests. The first is to the node `first`.
fn children(
    references: &[u8],
    size: usize,
    first: Node,
) -> impl Iterator<Item = (LiveNode, Vec<u8>)> {
    (first.number..).zip(references.chunks_exact(size)).filter_map(move |(number, bytes)| {
        let (node, reference) =
            (Node { number, ..first }, u64::from_le_bytes(*bytes.first_chunk()?));
        let live = LiveNode { node, side: reference >> 33 & 1, crc: reference as u32 };
        (reference >> 32 & 1 == 1).then(|| (live, [&bytes[..4], &bytes[8..]].concat()))
    })
}

/// What the trusted members hold at each (slot, block).
pub(crate) fn copies_at(scene: &Scene, places: &[(u32, u64)]) -> impl Iterator<Item = Shared> {
    places.iter().flat_map(|&(slot, at)| {
        let holders = scene.drives.iter().filter(move |drive| drive.trusted == Some(slot));
        holders.map(move |drive| drive.disk.get(at).data)
    })
}

fn good_copy(scene: &Scene, LiveNode { node, side, .. }: LiveNode, name: &[u8]) -> Checked<Shared> {
    let magic = if node.level == 0 { b"CSRC" } else { b"CSRI" };
    let places = scene.layout().node_places(node, side);
    let good = copies_at(scene, &places).find(|copy| {
        let found = scene.layout().name(&copy.bytes, magic, scene.uuid(), node.position());
        found.as_deref() == Some(name)
    });
    good.ok_or_else(|| violation!(Members, "{node:?} has no good copy"))
}

impl Walk<'_> {
    /// `None` for a block that is known to be flawed.
    fn read(&self, drive: usize, at: u64) -> Checked<Option<Shared>> {
        let stored = self.scene.drives[drive].disk.get(at);
        let unhealed = self.healed && stored.flaw == Some(Flaw::Unreadable);
        require!(!unhealed, Members, "block {at} of d{drive} is live and still unreadable");
        Ok((self.healed || stored.flaw.is_none()).then_some(stored.data))
    }

    /// Requires `expected` at `at` on the trusted members in `slot`.
    fn expect(&self, slot: u32, at: u64, expected: &Block, what: impl Fn() -> String) -> Checked {
        for drive in self.scene.trusted().filter(|&d| self.scene.drives[d].trusted == Some(slot)) {
            // A read that strays to a block with the right contents hides rot from any scrub.
            let disk = &self.scene.drives[drive].disk;
            let hidden = matches!(disk.get(at).flaw, Some(Flaw::Misread(other)) if disk.get(other).data.bytes == *expected);
            let right =
                hidden || self.read(drive, at)?.is_none_or(|found| found.bytes == *expected);
            require!(right, Members, "{} is wrong at block {at} of d{drive}", what());
        }
        Ok(())
    }

    fn shard(&mut self, shard: u64) -> Checked {
        let root = root_of(self.scene, shard)?;
        for drive in self.scene.trusted() {
            let mut copies = 0;
            for at in (self.layout.roots(shard)..).take(4) {
                copies +=
                    u32::from(self.read(drive, at)?.is_none_or(|copy| copy.bytes == root.bytes));
            }
            require!(copies >= 2, Members, "d{drive} has {copies} copies of shard {shard}'s root");
        }
        (self.valid, self.lost) = (0, 0);
        for (live, good) in live_nodes(self.scene, shard)? {
            for (slot, at) in self.layout.node_places(live.node, live.side) {
                self.expect(slot, at, &good.bytes, || format!("the copy of {:?}", live.node))?;
            }
            self.live.push(live);
        }
        for block in log::live_blocks(self.scene, shard)? {
            for &(slot, at) in &block.copies {
                self.expect(slot, at, &block.good.bytes, || {
                    format!("the copy of block {} of shard {shard}'s log", block.sequence)
                })?;
            }
        }
        for (number, page) in log::pages(self.scene, shard)? {
            self.page(Node { lane: shard, level: 0, number }, &page.entries)?;
        }
        let (counted, told) =
            ((self.valid, self.lost), (u64_at(&root.bytes, 80), u64_at(&root.bytes, 88)));
        require!(
            counted == told,
            Members,
            "shard {shard} has {counted:?} used and lost, not {told:?}"
        );
        Ok(())
    }

    fn page(&mut self, node: Node, entries: &[u32]) -> Checked {
        let rows = entries.chunks(self.layout.row_entries() as usize * self.layout.entry_words());
        for (row, entries) in (self.layout.first_row(node)..).zip(rows) {
            // Most rows of a real page were never written.
            if entries.iter().any(|&entry| entry != UNWRITTEN) {
                self.row(row, entries)?;
                self.checked_rows.insert(row);
            }
        }
        Ok(())
    }

    /// The data that a block's entry stands for, by the oracle. `None` counts as zeros in parity.
    fn data(&mut self, block: u64, entry: &[u32]) -> Checked<Option<Shared>> {
        let is_whole = entry[0] > LOST || entry[1..].iter().all(|&word| word == 0);
        require!(is_whole, Members, "block {block} has part of a checksum: {entry:?}");
        let mut candidates = self.scene.oracle.candidates(block).into_iter();
        if self.layout.inline {
            self.inline_block(block, entry[0])?;
        }
        match entry[0] {
            INLINE if self.layout.inline => {
                self.valid += 1;
                Ok(None)
            }
            UNWRITTEN => {
                let zeros = Content::zeros();
                let is_moved_zero =
                    |data: &Shared| self.scene.has_moved && data.bytes == zeros.bytes;
                let right =
                    candidates.any(|data| Rc::ptr_eq(&data, &zeros) || is_moved_zero(&data));
                require!(right, Members, "block {block} was written, but its entry says not");
                Ok(None)
            }
            LOST => {
                self.lost += 1;
                let allowed = self.scene.oracle.may_fail(block, self.scene.tick);
                require!(allowed, Members, "block {block} is marked lost, within the budget");
                Ok(None)
            }
            _ => {
                self.valid += 1;
                let data = candidates.find(|data| {
                    entry_of(self.layout, data.checksum_by(self.layout.checksum)) == entry
                });
                require!(
                    data.is_some(),
                    Members,
                    "the checksum of block {block} fits nothing that it may hold"
                );
                Ok(data)
            }
        }
    }

    /// A read may serve an inline block whatever its entry is, so it must be the right data.
    fn inline_block(&self, block: u64, state: u32) -> Checked {
        let Scene { oracle, tick, .. } = self.scene;
        for drive in self.scene.trusted() {
            let stored = self.scene.drives[drive].disk.get(self.layout.home(block));
            let Some(found) = inline::contents(self.scene, block, &stored.data.bytes) else {
                let is_excused = state != INLINE || oracle.may_fail(block, *tick);
                require!(is_excused, Members, "block {block} is not inline, as its entry says");
                continue;
            };
            // A recovery that cannot read a block calls it lost, whatever it holds.
            let is_known =
                matches!(state, INLINE | LOST) || (state == UNWRITTEN && found == [0; BLOCK_SIZE]);
            require!(is_known, Members, "block {block} is inline, and its entry says otherwise");
            let is_right = oracle.candidates(block).iter().any(|data| data.bytes == found);
            require!(is_right, Members, "the inline block {block} holds nothing that it may");
        }
        Ok(())
    }

    fn row(&mut self, row: u64, entries: &[u32]) -> Checked {
        let (layout, home) = (self.layout, self.layout.home(row));
        let entries = entries.chunks(layout.entry_words());
        let mut columns = Vec::with_capacity(entries.len());
        for (column, entry) in (0..layout.data_columns.into()).zip(entries.clone()) {
            let block = layout.host_block(row, column);
            let data = self.data(block, entry)?;
            // A block past repair stays as it is, scrub or no scrub.
            if let Some(data) =
                data.as_ref().filter(|_| !self.scene.oracle.may_fail(block, self.scene.tick))
            {
                let stored =
                    if layout.inline { inline::plain_form(&data.bytes) } else { data.bytes };
                for copy in if layout.is_mirror() { 0..layout.width } else { column..column + 1 } {
                    self.expect(layout.slot(row, copy), home, &stored, || {
                        format!("host block {block}")
                    })?;
                }
            }
            columns.push(data);
        }
        if columns.iter().all(Option::is_none) {
            return Ok(());
        }
        let past_repair = layout
            .row_of(layout.host_block(row, 0))
            .any(|(_, b)| self.scene.oracle.may_fail(b, self.scene.tick));
        let columns: Vec<_> =
            columns.iter().map(|data| data.as_ref().map(|data| &data.bytes)).collect();
        for (column, entry) in entries.enumerate().skip(columns.len()) {
            let parity = syndrome(&columns, column > columns.len());
            let right = entry == entry_of(layout, block_checksum(layout.checksum, &parity));
            require!(
                right,
                Members,
                "row {row} has the wrong checksum for column {column}, its parity"
            );
            if !past_repair {
                self.expect(layout.slot(row, column as u64), home, &parity, || {
                    format!("the parity of row {row}")
                })?;
            }
        }
        Ok(())
    }
}
