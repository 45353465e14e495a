//! Writes that cover only some of a block's sectors.
//!
//! The block is written whole, with its other sectors as they were. They are read and verified under
//! the row's lock, in the same round as what parity needs, so no other write can come between. The
//! data always goes to the payload area: a cut must not cost sectors that nobody was writing, even
//! with a member lost.
//!
//! If the old block is past repair, the write fails as a read would, and the row stays as it is. So
//! that this fails nobody else, such a row belongs to one job.

use super::take_back;
use super::transaction::Transaction;
use crate::format::entry::Entry;
use crate::lane::checksums::entries;
use crate::lane::parts::Parts;
use crate::units::Columns;
use crate::{BLOCK_SIZE, Block, RequestError};

/// Completes a row's new blocks from its old ones. Returns false if one of those failed its check.
#[cold]
pub fn fill_margins(lane: &Parts, txn: &Transaction, index: usize) -> bool {
    let row = &txn.rows[index];
    let old_entries = entries::of_row(lane, row.frame, row.within).enumerate();
    for (column, entry) in old_entries.filter(|&(column, _)| row.patched.contains(column)) {
        let block = &txn.blocks[index * lane.layout().width + column];
        let keep = |old: &Block| {
            for kept in block.margins.bytes() {
                block.new.write(|new| new[kept.clone()].copy_from_slice(&old[kept]));
            }
        };
        if !entry.is_valid() {
            keep(&[0; BLOCK_SIZE]);
        } else if planted!(MarginsUnverified) {
            block.old.read(keep);
        } else if !block
            .old
            .read(|old| lane.checks().with_contents(row.change.row, entry, old, keep))
        {
            return false;
        }
        reached!(SectorsKept);
    }
    true
}

/// Fails the row's job, unless every block that it patches is unwritten or among the `good` ones.
/// Returns whether it did.
#[cold]
pub fn refuse_unless_good(
    lane: &Parts,
    txn: &mut Transaction,
    index: usize,
    good: Columns,
) -> bool {
    let row = &txn.rows[index];
    let is_gone = |&(column, entry): &(usize, Entry)| {
        row.patched.contains(column)
            && (entry == Entry::LOST || (entry.is_valid() && !good.contains(column)))
    };
    let gone = entries::of_row(lane, row.frame, row.within).enumerate().find(is_gone);
    let Some((column, entry)) = gone else { return false };
    if entry.is_valid() {
        lane.bad_blocks.report_unrecoverable(lane.layout().host_block(row.change.row, column));
    }
    let job = txn.blocks[index * lane.layout().width + column].job;
    job.into_iter().for_each(|job| lane.jobs.fail(job, RequestError::Media));
    take_back::undo(lane, txn, index);
    true
}
