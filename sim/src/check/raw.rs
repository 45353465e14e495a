//! Checks the members themselves, from the roots down: every copy of every live metadata block,
//! every checksum against the oracle's data, and parity against the checker's own arithmetic.
//!
//! It holds only while the journal is empty: after a clean stop.
//! Members that are not trusted are passed over, and so are blocks with a known flaw
//! unless a scrub should have healed them.

use std::rc::Rc;

use csraid_engine::{Block, Uuid};

use crate::check::arithmetic::{data_checksum, syndrome};
use crate::check::layout::{Layout, Node, is_sealed, superblock_places, u32_at, u64_at};
use crate::media::{Flaw, Shared};
use crate::report::{Checked, Count, count, require, violation};
use crate::world::Scene;

const UNWRITTEN: u32 = 0;
const LOST: u32 = 1;
/// Where the entries of a node begin, and those of a root.
pub const NODE_ENTRIES: usize = 16;
pub const ROOT_ENTRIES: usize = 776;

fn entry_of(checksum: u32) -> u32 {
    if checksum <= LOST { checksum + 2 } else { checksum }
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
    array: Uuid,
    healed: bool,
    live: Vec<LiveNode>,
    valid: u64,
    lost: u64,
}

pub(crate) fn check_members(scene: &Scene, healed: bool) -> Checked<Vec<LiveNode>> {
    let (layout, array) = (&**scene.layout(), scene.uuid());
    let mut walk = Walk { scene, layout, array, healed, live: Vec::new(), valid: 0, lost: 0 };
    for lane in 0..layout.lanes {
        walk.lane(lane)?;
    }
    for block in scene.oracle.touched() {
        let row = layout.locate(block).0 / layout.page_rows * layout.page_rows;
        let covers = |live: &LiveNode| live.node.level == 0 && layout.first_row(live.node) == row;
        if !walk.live.iter().any(covers) {
            walk.data(block, UNWRITTEN)?;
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

pub(crate) fn newest_root(scene: &Scene, lane: u64) -> Option<Shared> {
    let first = scene.layout().roots(lane);
    let disks = scene.trusted().map(|drive| &scene.drives[drive].disk);
    let mut copies: Vec<_> =
        disks.flat_map(|disk| (first..first + 4).map(|at| disk.get(at).data)).collect();
    copies.sort_by_key(|copy| (u64_at(&copy.bytes, 8), u64_at(&copy.bytes, 16)));
    copies.into_iter().rfind(|copy| is_sealed(&copy.bytes, b"CSRR", scene.uuid(), lane))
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

    fn lane(&mut self, lane: u64) -> Checked {
        let root = self.scene.newest_root(lane);
        let root = root.ok_or_else(|| violation!(Members, "lane {lane} has no root"))?;
        for drive in self.scene.trusted() {
            let mut copies = 0;
            for at in (self.layout.roots(lane)..).take(4) {
                copies +=
                    u32::from(self.read(drive, at)?.is_none_or(|copy| copy.bytes == root.bytes));
            }
            require!(copies >= 2, Members, "d{drive} has {copies} copies of lane {lane}'s root");
        }
        (self.valid, self.lost) = (0, 0);
        self.children(&root.bytes[ROOT_ENTRIES..][..384 * 8], Node { lane, level: 2, number: 0 })?;
        let (counted, told) =
            ((self.valid, self.lost), (u64_at(&root.bytes, 80), u64_at(&root.bytes, 88)));
        require!(
            counted == told,
            Members,
            "lane {lane} has {counted:?} used and lost, not {told:?}"
        );
        Ok(())
    }

    /// Follows references, of which the first is to the node `first`.
    fn children(&mut self, references: &[u8], first: Node) -> Checked {
        for (number, reference) in (first.number..).zip(references.as_chunks().0) {
            let reference = u64::from_le_bytes(*reference);
            if reference >> 32 & 1 == 1 {
                let node = Node { number, ..first };
                self.node(LiveNode { node, side: reference >> 33 & 1, crc: reference as u32 })?;
            }
        }
        Ok(())
    }

    fn node(&mut self, live: LiveNode) -> Checked {
        let (node, scene) = (live.node, self.scene);
        let places = self.layout.node_places(node, live.side);
        let magic = if node.level == 0 { b"CSRC" } else { b"CSRI" };
        let mut copies = places.iter().flat_map(|&(slot, at)| {
            let holders = scene.drives.iter().filter(move |drive| drive.trusted == Some(slot));
            holders.map(move |drive| drive.disk.get(at).data)
        });
        let good = copies.find(|copy| {
            u32_at(&copy.bytes, 0) == live.crc
                && is_sealed(&copy.bytes, magic, self.array, node.position())
        });
        let good = good.ok_or_else(|| violation!(Members, "{node:?} has no good copy"))?;
        for (slot, at) in places {
            self.expect(slot, at, &good.bytes, || format!("the copy of {node:?}"))?;
        }
        self.live.push(live);
        if let Some(level) = node.level.checked_sub(1) {
            let references = &good.bytes[NODE_ENTRIES..][..self.layout.fanout as usize * 8];
            return self.children(
                references,
                Node { level, number: node.number * self.layout.fanout, ..node },
            );
        }
        let rows =
            good.bytes[NODE_ENTRIES..].as_chunks().0.chunks(self.layout.row_entries() as usize);
        for (row, entries) in
            (self.layout.first_row(node)..).zip(rows).take(self.layout.page_rows as usize)
        {
            self.row(
                row,
                &entries.iter().map(|entry| u32::from_le_bytes(*entry)).collect::<Vec<_>>(),
            )?;
        }
        Ok(())
    }

    /// The data that a block's entry stands for, by the oracle. `None` counts as zeros in parity.
    fn data(&mut self, block: u64, entry: u32) -> Checked<Option<Shared>> {
        let mut candidates = self.scene.oracle.candidates(block).into_iter();
        match entry {
            UNWRITTEN => {
                let zeros = crate::media::Content::zeros();
                let right = candidates.any(|data| Rc::ptr_eq(&data, &zeros));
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
                let data = candidates.find(|data| entry_of(data.checksum()) == entry);
                require!(
                    data.is_some(),
                    Members,
                    "the checksum of block {block} fits nothing that it may hold"
                );
                Ok(data)
            }
        }
    }

    fn row(&mut self, row: u64, entries: &[u32]) -> Checked {
        let (layout, home) = (self.layout, self.layout.home(row));
        let mut columns = Vec::with_capacity(entries.len());
        for (column, &entry) in (0..layout.data_columns.into()).zip(entries) {
            let block = layout.host_block(row, column);
            let data = self.data(block, entry)?;
            // A block past repair stays as it is, scrub or no scrub.
            if let Some(data) =
                data.as_ref().filter(|_| !self.scene.oracle.may_fail(block, self.scene.tick))
            {
                for copy in if layout.is_mirror() { 0..layout.width } else { column..column + 1 } {
                    self.expect(layout.slot(row, copy), home, &data.bytes, || {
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
        for (column, &entry) in entries.iter().enumerate().skip(columns.len()) {
            let parity = syndrome(&columns, column > columns.len());
            let right = entry == entry_of(data_checksum(&parity));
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
