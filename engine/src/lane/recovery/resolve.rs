//! Deciding what a row holds after a cut between its ready item and its commit. No I/O here.
//!
//! The row has up to three versions that satisfy the parity equations: the old one, the new one,
//! and the unchanged blocks alone with their partial parity. Every block found is kept under its
//! column and checksum. A block that one version can reconstruct may be what another was missing, so
//! they are tried in turn until none gives anything new. Then each changed block rolls forward if its
//! new contents are known, and otherwise back.

use std::collections::BTreeMap;

use crate::format::entry::{Checks, Entry};
use crate::format::layout::Layout;
use crate::format::record::RowChange;
use crate::parity::Term;
use crate::units::Columns;
use crate::{BLOCK_SIZE, Block};

/// The least that a member writes whole.
const SECTOR: usize = 512;

/// What the members hold of a row.
pub struct Evidence {
    pub change: RowChange,
    pub old: Vec<Entry>,
    pub new: Vec<Entry>,
    /// By column: the block in place, where a member in sync could read it.
    pub home: Vec<Option<Box<Block>>>,
    /// Payloads, and blocks from members that are being rebuilt.
    pub others: Vec<(usize, Box<Block>)>,
    /// The parity of the unchanged columns, if the transaction logged that.
    pub partials: Vec<(usize, Box<Block>)>,
    /// A block that is neither old nor new may be kept as a torn one.
    pub keep_torn: bool,
}

/// What the row is to hold.
#[derive(Default)]
pub struct Outcome {
    pub entries: Vec<Entry>,
    /// Blocks to write, by rising column.
    pub blocks: Vec<(usize, Box<Block>)>,
    /// Changed columns that hold their new block, and their old one.
    pub forward: Columns,
    pub back: Columns,
    /// Columns that are kept torn, or are lost.
    pub damaged: Columns,
}

struct KnownBlocks<'a> {
    layout: &'a Layout,
    checks: &'a Checks,
    blocks: BTreeMap<(usize, Entry), Box<Block>>,
}

impl KnownBlocks<'_> {
    fn add(&mut self, column: usize, block: &Block) -> Entry {
        let entry = self.checks.entry(block);
        self.blocks
            .entry((self.layout.entry_of(column), entry))
            .or_insert_with(|| Box::new(*block));
        entry
    }

    fn get(&self, column: usize, entry: Entry) -> Option<&Block> {
        self.blocks.get(&(column, entry)).map(|block| &**block)
    }

    /// The data columns of `version` that are not known.
    fn unknown(&self, version: &[Entry]) -> Vec<usize> {
        let missing = |&c: &usize| version[c].is_valid() && self.get(c, version[c]).is_none();
        (0..self.layout.data).filter(missing).collect()
    }

    fn terms(&self, version: &[Entry], columns: impl Iterator<Item = usize>) -> Vec<Term<'_>> {
        let term = |column| Some(Term { column, block: self.get(column, version[column])? });
        columns.filter_map(term).collect()
    }

    /// What the `wanted` columns come to under each choice of the version's parities. Unchecked.
    fn solutions(&self, version: &[Entry], wanted: &[usize]) -> Vec<Vec<Box<Block>>> {
        let layout = self.layout;
        let choices =
            (1..1u32 << layout.parities).filter(|it| it.count_ones() as usize == wanted.len());
        let solve = |choice: u32| {
            let mut known = self.terms(version, Columns::from_bits(choice << layout.data).iter());
            if known.len() < wanted.len() {
                return None;
            }
            known.extend(self.terms(version, 0..layout.data));
            let mut blocks = vec![Box::new([0; BLOCK_SIZE]); wanted.len()];
            let mut out: Vec<&mut Block> = blocks.iter_mut().map(|block| &mut **block).collect();
            layout.code.solve(&known, wanted, &mut out, &mut [0; 2][..wanted.len()]);
            Some(blocks)
        };
        choices.filter_map(solve).collect()
    }

    /// Solves what it can of `version`. Returns whether that gave anything new.
    fn complete(&mut self, version: &[Entry]) -> bool {
        let wanted = self.unknown(version);
        for solution in self.solutions(version, &wanted) {
            for (&column, block) in wanted.iter().zip(solution) {
                if self.checks.entry(&block) == version[column] {
                    self.add(column, &block);
                }
            }
        }
        self.unknown(version).len() < wanted.len()
    }

    /// When the one changed block is torn, each of its sectors agrees with the old parity or with
    /// the new. So each sector of a missing block is one of two, and its checksum picks the mix.
    fn try_sector_mixes(&mut self, evidence: &Evidence) -> bool {
        let mut changed = evidence.change.changed.iter();
        let (Some(column), None) = (changed.next(), changed.next()) else { return false };
        let Some(torn) = &evidence.home[column] else { return false };
        let entry = self.add(column, torn);
        let [old, new] = [&evidence.old, &evidence.new].map(|version| {
            let mut version = version.clone();
            version[column] = entry;
            version
        });
        let wanted = self.unknown(&old);
        let (olds, news) = (self.solutions(&old, &wanted), self.solutions(&new, &wanted));
        for (as_old, as_new) in olds.iter().flat_map(|a| news.iter().map(move |b| (a, b))) {
            for ((&column, a), b) in wanted.iter().zip(as_old).zip(as_new) {
                let mut mix = a.clone();
                // In Gray code order, each mix differs from the last in one sector.
                for step in 1..=1u32 << (BLOCK_SIZE / SECTOR) {
                    if self.checks.entry(&mix) == old[column] {
                        self.add(column, &mix);
                        break;
                    }
                    let sector = step.trailing_zeros() as usize % (BLOCK_SIZE / SECTOR);
                    let from = if (step ^ step >> 1) >> sector & 1 == 1 { b } else { a };
                    let bytes = sector * SECTOR..(sector + 1) * SECTOR;
                    mix[bytes.clone()].copy_from_slice(&from[bytes]);
                }
            }
        }
        self.unknown(&old).len() < wanted.len()
    }
}

/// Collects every block that the evidence holds or implies.
fn gather<'a>(layout: &'a Layout, checks: &'a Checks, evidence: &Evidence) -> KnownBlocks<'a> {
    let mut known = KnownBlocks { layout, checks, blocks: BTreeMap::new() };
    let home = evidence.home.iter().enumerate().filter_map(|(c, it)| Some((c, it.as_ref()?)));
    for (column, block) in home.chain(evidence.others.iter().map(|(c, block)| (*c, block))) {
        known.add(column, block);
    }
    if layout.is_mirror() {
        return known;
    }
    let mut partial = evidence.old.clone();
    for column in (evidence.change.changed | layout.parity_columns()).iter() {
        partial[column] = Entry::UNWRITTEN;
    }
    for (column, block) in &evidence.partials {
        partial[*column] = known.add(*column, block);
    }
    loop {
        if known.complete(&evidence.new) {
            reached!(SolvedFromNewParity);
        } else if known.complete(&evidence.old) {
            reached!(SolvedFromOldParity);
        } else if known.complete(&partial) {
            reached!(SolvedFromPartialParity);
        } else if known.try_sector_mixes(evidence) {
            reached!(SolvedFromSectorMix);
        } else {
            return known;
        }
    }
}

pub fn resolve(layout: &Layout, checks: &Checks, evidence: &Evidence) -> Outcome {
    let mut known = gather(layout, checks, evidence);
    let mut outcome = Outcome::default();
    for column in 0..layout.data {
        let (old, new) = (evidence.old[column], evidence.new[column]);
        let is_known = |entry: Entry| !entry.is_valid() || known.get(column, entry).is_some();
        let changed = evidence.change.changed.contains(column);
        let torn = evidence.home[column].as_ref().filter(|_| evidence.keep_torn);
        let entry = if changed && new != Entry::LOST && is_known(new) {
            reached!(RolledForward);
            outcome.forward.insert(column);
            new
        } else if is_known(old) {
            if changed {
                outcome.back.insert(column);
                reached!(RolledBack);
            }
            old
        } else if let Some(torn) = torn
            && changed
            && !evidence.change.logged.contains(column)
            && new.is_valid()
        {
            reached!(TornKeptAsFound);
            outcome.damaged.insert(column);
            known.add(column, torn)
        } else {
            reached!(LostInRecovery);
            outcome.damaged.insert(column);
            Entry::LOST
        };
        outcome.entries.push(entry);
        // A changed block is written even if it is in place: a member being rebuilt may lack it.
        if let Some(block) = known.get(column, entry)
            && (changed || evidence.home[column].as_deref() != Some(block))
        {
            outcome.blocks.push((column, Box::new(*block)));
        }
    }

    let data = known.terms(&outcome.entries, 0..layout.data);
    if data.is_empty() {
        outcome.entries.resize(layout.row_entries, Entry::UNWRITTEN);
    } else if layout.is_mirror() {
        outcome.blocks.extend((1..layout.width).map(|column| (column, Box::new(*data[0].block))));
    } else {
        let mut parity = vec![Box::new([0; BLOCK_SIZE]); layout.parities];
        let mut out: Vec<&mut Block> = parity.iter_mut().map(|block| &mut **block).collect();
        layout.code.combine(
            &data,
            &mut out,
            &mut vec![0; data.len()],
            &mut [0; 2][..layout.parities],
        );
        outcome.entries.extend(parity.iter().map(|block| checks.entry(block)));
        outcome.blocks.extend((layout.data..).zip(parity));
    }
    outcome
}
