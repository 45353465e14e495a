//! Making a row whole again after its data step has partly been refused.
//!
//! The row goes back to what it was if its old blocks are all in place or in memory. Otherwise only
//! the refused blocks do, and it gets parity for that mix. This comes before the commit and leaves the
//! payloads alone, so a cut meanwhile is recovered like any other in the data step.

use super::transaction::Transaction;
use crate::Op;
use crate::array::{BlockEvent, OrFailed};
use crate::buffer::{self, MAX_TERMS, Terms};
use crate::format::entry::Entry;
use crate::lane::checksums::entries;
use crate::lane::inline::{self, Inlining};
use crate::lane::parts::Parts;
use crate::runtime::{Step, Task};
use crate::units::{Columns, Slots};

/// Has a row committed with its old entries.
pub fn undo(lane: &Parts, txn: &mut Transaction, index: usize) {
    let row = &mut txn.rows[index];
    (row.undone, row.unsent) = (true, Columns::EMPTY);
    let new = &mut txn.entries[index * lane.layout().row_words..];
    new.iter_mut()
        .zip(entries::words_of_row(lane, row.frame, row.within))
        .for_each(|(to, old)| *to = old);
}

pub async fn row(
    task: &Task,
    lane: &Parts,
    txn: &mut Transaction,
    index: usize,
    refused: Columns,
) -> OrFailed {
    let (layout, members, row) = (lane.layout(), &lane.array.members, txn.rows[index]);
    if row.inlining != Inlining::None {
        return inline_row(task, lane, txn, index).await;
    }
    let (blocks, buffer) = (&txn.blocks[index * layout.width..], &mut txn.row_buffer);
    buffer.begin(lane, row.frame, row.change.row, 1, BlockEvent::ChecksumError);
    // Blocks whose old contents no longer matter or are still in place, and the others.
    let (mut still_old, mut overwritten) = (Columns::EMPTY, Columns::EMPTY);
    // The members that were seen to hold an old block, and their columns.
    let mut holders = Vec::new();
    let being_built = |column| Some((members.route(row.rotation.slot(column)).rebuilding?, column));
    let joining: Vec<_> = row.sent(layout).iter().filter_map(being_built).collect();
    for column in row.sent(layout).iter() {
        let Some(device) = members.route(row.rotation.slot(column)).in_sync else { continue };
        let (old, buf) = (buffer.entry(0, column), buffer.buf(0, column));
        if !old.is_valid() {
            still_old |= Columns::of(column) & refused;
        } else if refused.contains(column)
            && task.read(device, row.home, buf).await?
            && buf.read(|block| lane.checks().fits(row.change.row, old, block))
        {
            still_old.insert(column);
            holders.push((device, column));
        } else {
            overwritten.insert(column);
        }
    }
    if still_old.is_empty() {
        return Ok(());
    }
    // A row that was repaired first may have had its old blocks in the buffer, so they are checked.
    let is_at_hand = |column: usize| {
        row.reads(layout, row.method).contains(column)
            && blocks[column].old.entry(lane.checks()) == buffer.entry(0, column)
    };
    if !overwritten.iter().all(is_at_hand) {
        return keep_what_landed(task, lane, txn, index, still_old & layout.data_columns()).await;
    }
    for column in overwritten.iter() {
        reached!(OldBlockPutBack);
        task.push_slot(Op::Write, row.rotation.slot(column), row.home, blocks[column].old);
    }
    // A replacement has taken the new block. If it is done by then, the repair may lack the old.
    for (holder, column) in holders.into_iter().filter(|_| !planted!(ReplacementKeepsRefusedBlock))
    {
        let devices = members.route(row.rotation.slot(column)).devices();
        for replacement in devices.filter(|&device| device != holder) {
            task.push(Op::Write, replacement, row.home, buffer.buf(0, column));
        }
    }
    task.make_durable(Step::Other).await?;
    // A member that is being rebuilt did take the new data, and the rebuild may be past this row.
    buffer.repair(task, lane, Slots::ALL).await?;
    // The repair passes over one that has become a member since the row was begun.
    for (device, column) in joining {
        if members.is_in_sync(device)
            && buffer.good(0).contains(column)
            && !planted!(ReplacementKeepsRefusedBlock)
        {
            task.push(Op::Write, device, row.home, buffer.buf(0, column));
        }
    }
    task.flush(Step::Other, members.writable()).await;
    undo(lane, txn, index);
    Ok(())
}

/// An overwrite or an erasure is right under the old entry, whether or not it has landed.
async fn inline_row(task: &Task, lane: &Parts, txn: &mut Transaction, index: usize) -> OrFailed {
    let (layout, row) = (lane.layout(), txn.rows[index]);
    let old = entries::entry(lane, row.frame, row.within, 0);
    if row.inlining == Inlining::Change {
        // It may be the flush that failed, and then a read would show what a cut can still undo.
        if !planted!(InlineSettledUnflushed) {
            task.write_metadata(Step::Data, lane.array.members.writable(), || {}).await?;
        }
        let both = [old, layout.entry(&txn.entries, index)];
        let entry =
            inline::settle(task, lane, row.change.row, both, txn.row_buffer.spare()).await?;
        if entry != old {
            layout.set_entry(&mut txn.entries, index, entry);
            return Ok(());
        }
    }
    undo(lane, txn, index);
    Ok(())
}

/// Takes the data columns `back` out of the write. The row buffer has their old blocks.
async fn keep_what_landed(
    task: &Task,
    lane: &Parts,
    txn: &mut Transaction,
    index: usize,
    back: Columns,
) -> OrFailed {
    let (layout, row, buffer) = (lane.layout(), &mut txn.rows[index], &txn.row_buffer);
    let blocks = &txn.blocks[index * layout.width..][..layout.width];
    let entries = &mut txn.entries[index * layout.row_words..][..layout.row_words];
    reached!(RefusedBlockLeftOut);
    if !layout.is_mirror() && !back.is_empty() && !planted!(RefusedBlockKeptInParity) {
        let mut terms = Terms::new();
        terms.extend((layout.parity_columns() | back).iter().map(|it| (it, blocks[it].new)));
        terms.extend((back & row.valid).iter().map(|it| (it, buffer.buf(0, it))));
        let out = [layout.data, layout.width - 1].map(|column| buffer.buf(0, column));
        let out = &out[..layout.parities];
        let sums = buffer::combine(layout.code, &terms, out, &mut [0; MAX_TERMS]);
        (row.written, row.change.changed) = (row.written - back, row.change.changed - back);
        back.iter().for_each(|column| layout.set_entry(entries, column, buffer.entry(0, column)));
        for ((column, &buf), sum) in (layout.data..).zip(out).zip(sums) {
            blocks[column].new.copy_from(buf);
            let entry = row.has_parity().then(|| buf.entry_given(lane.checks(), sum));
            layout.set_entry(entries, column, entry.unwrap_or(Entry::UNWRITTEN));
        }
        // A replacement that is being built has taken the new block.
        for column in (back & row.valid).iter() {
            task.push_slot(Op::Write, row.rotation.slot(column), row.home, buffer.buf(0, column));
        }
    }
    // This parity has no payload, so it cannot go beside the commit.
    row.unsent = Columns::EMPTY;
    // A mirror keeps the write, so the copy that refused it must have it after all.
    let again = layout.parity_columns() | back.when(layout.is_mirror());
    for column in again.when(row.has_parity()).iter() {
        task.push_slot(Op::Write, row.rotation.slot(column), row.home, blocks[column].new);
    }
    task.make_durable(Step::Other).await.map(drop)
}
