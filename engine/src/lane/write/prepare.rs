//! The first step of a write: new checksums and new parity, in memory.
//!
//! Every old block that goes into parity is checked against its entry, in the same pass. If one
//! fails, that parity is thrown away and the row is read and repaired as a whole. That pass also
//! makes the copy of the host's data.
//!
//! A slow member is read only if there is no other way. A read that hangs is abandoned, and its row
//! is repaired from the other members, so the rest of the transaction does not wait for it.

use arrayvec::ArrayVec;

use super::sectors;
use super::transaction::{BlockWrite, Method, Transaction};
use crate::array::{BlockEvent, OrFailed};
use crate::buffer::{self, Buf, MAX_TERMS, Terms};
use crate::format::entry::{Entry, Word};
use crate::format::inline::{make_erased, may_be_inline};
use crate::lane::checksums::entries;
use crate::lane::inline::{self, Inlining};
use crate::lane::parts::Parts;
use crate::runtime::Task;
use crate::units::{Columns, Slots};
use crate::{JournalMode, MAX_MEMBERS, Op, Severity};

/// A load is light if it would fill one part in this many of a transaction: 4 blocks on real drives.
const LIGHT_LOAD: usize = 32;

pub async fn prepare(task: &Task, lane: &Parts, txn: &mut Transaction) -> OrFailed {
    let layout = lane.layout();
    choose_methods(lane, txn);
    take_buffers_and_read(task, lane, txn);
    let hung = task.finish_or_abandon(&txn.arena, || lane.redundancy()).await;
    if !hung.is_empty() {
        let has_hung = |it| lane.array.members.route(it).devices().any(|it| hung.contains(it));
        txn.stuck = layout.slots().iter().filter(|&slot| has_hung(slot)).collect();
    }

    let failed = task.failed_devices();
    for row in txn.rows.iter_mut().filter(|_| !failed.is_empty()) {
        if failed.iter().any(|device| task.failed_at(device, row.home)) {
            row.method = Method::RepairFirst;
        }
    }
    let journal_data = lane.array.journal == JournalMode::Full
        || (lane.array.members.is_degraded() && !planted!(NoDataLoggedWhenDegraded))
        || txn.rows.iter().any(|row| !row.patched.is_empty())
        || is_load_light(lane, txn);
    // The release that wrote version 1 never met a ready row without a parity payload.
    let may_spare_parity = !journal_data && lane.array.has_logs();
    for index in 0..txn.rows.len() {
        if !txn.rows[index].patched.is_empty()
            && sectors::refuse_unless_good(lane, txn, index, Columns::ALL)
        {
            continue;
        }
        if txn.rows[index].method == Method::RepairFirst || !compute(lane, txn, index, journal_data)
        {
            repair(task, lane, txn, index).await?;
            if txn.rows[index].undone {
                continue;
            }
            let verified = compute(lane, txn, index, journal_data);
            invariant!(verified, "a repaired row verifies");
        }
        let row = &mut txn.rows[index];
        row.unsent = row.rewritten(layout);
        if row.needs_ready()
            && !lane.checks().inline
            && !(may_spare_parity && row.is_all_overwritten(layout))
        {
            row.change.logged = layout.parity_columns() | row.written.when(journal_data);
        }
    }
    task.count_passed_read_errors();
    Ok(())
}

/// Whether a payload of the data is worth it only to save the data step. Hosts that ask so little
/// are waiting for latency, and their records cost more than that payload does.
fn is_load_light(lane: &Parts, txn: &Transaction) -> bool {
    let most = lane.layout().transaction_rows() / LIGHT_LOAD;
    let is_light = lane.jobs.len() <= most
        && txn.rows.iter().map(|row| row.written.len()).sum::<usize>() <= most
        && txn.rows.iter().all(|row| row.written.is_subset(row.valid))
        && lane.has_redundancy();
    if is_light {
        reached!(LightLoad);
    }
    is_light
}

/// Also starts each row's new entries off as the old ones, with the changed columns unwritten.
fn choose_methods(lane: &Parts, txn: &mut Transaction) {
    let layout = lane.layout();
    for (row, new) in txn.rows.iter_mut().zip(txn.entries.chunks_mut(layout.row_words)) {
        layout.with_entry_words(
            #[inline(always)]
            |words| {
                for (place, old) in entries::words_of_row(lane, row.frame, row.within).enumerate() {
                    let (column, is_first) =
                        (place >> words.trailing_zeros(), place & (words - 1) == 0);
                    new[place] =
                        if row.change.changed.contains(column) { Word::UNWRITTEN } else { old };
                    row.valid |= Columns::of(column).when(is_first & old.is_valid());
                }
            },
        );
        row.lost.iter().for_each(|column| new[column * layout.entry_words] = Word::LOST);
        row.valid &= layout.data_columns();
        let kept = row.partly_kept();
        if !kept.is_empty() && !kept.is_subset(row.rotation.columns(txn.readable)) {
            // No method can do without that block, but a repair can do without its member.
            row.method = Method::RepairFirst;
        } else if row.method != Method::RepairFirst {
            let using = |slots| row.cheapest_method(layout, row.rotation.columns(slots));
            let method = using(txn.readable).or_else(|| using(txn.in_sync));
            row.method = method.unwrap_or(Method::RepairFirst);
        }
    }
}

/// Gives every block its buffer, and queues the reads. It goes column by
/// column, so that the blocks bound for one member lie together.
fn take_buffers_and_read(task: &Task, lane: &Parts, txn: &mut Transaction) {
    let layout = lane.layout();
    let (mut filled, mut read) = (layout.parity_columns(), Columns::EMPTY);
    for row in &txn.rows {
        (filled, read) = (filled | row.uncopied, read | row.reads(layout, row.method));
    }
    for column in filled.iter() {
        for index in 0..txn.rows.len() {
            let (row, at) = (&txn.rows[index], index * layout.width + column);
            if column >= layout.data {
                let data = txn.blocks[index * layout.width].new;
                txn.blocks[at].new = if layout.is_mirror() { data } else { txn.take_buf() };
            } else if row.uncopied.contains(column) {
                txn.blocks[at].new = txn.take_buf();
            }
        }
    }
    for column in read.iter() {
        for (index, row) in txn.rows.iter().enumerate() {
            if row.reads(layout, row.method).contains(column) {
                let old = txn.take_buf();
                txn.blocks[index * layout.width + column].old = old;
                // If the member has just gone, the buffer simply fails its check.
                if let Some(device) = lane.array.members.route(row.rotation.slot(column)).in_sync {
                    task.push(Op::Read, device, row.home, old);
                }
            }
        }
    }
}

/// Works out a row's new parity and entries. Returns false if an old block failed its check.
fn compute(lane: &Parts, txn: &mut Transaction, index: usize, journal_data: bool) -> bool {
    let layout = lane.layout();
    if !txn.rows[index].patched.is_empty() && !sectors::fill_margins(lane, txn, index) {
        return false;
    }
    if layout.is_mirror() {
        match lane.checks().inline {
            true => compute_inline(lane, txn, index),
            false => compute_mirror(lane, txn, index),
        }
        return true;
    }
    let row = &txn.rows[index];
    // With one block changing, old and new parity between them cover every state that a cut can
    // leave. With more, only parity that leaves out the changing blocks protects the others.
    let partial = !row.unchanged().is_empty()
        && row.change.changed.len() > 1
        && !(row.valid & row.written).is_empty()
        && !journal_data
        && !planted!(NoPartialParity);
    if partial && row.partials[0] == Buf::NONE {
        for parity in 0..layout.parities {
            txn.rows[index].partials[parity] = txn.take_buf();
        }
    }
    let row = &mut txn.rows[index];
    row.change.partial = partial;
    let blocks = &txn.blocks[index * layout.width..][..layout.width];
    let new_entries = &mut txn.entries[index * layout.row_words..][..layout.row_words];
    if !row.has_parity() {
        new_entries[layout.data * layout.entry_words..].fill(Word::UNWRITTEN);
        return true;
    }

    // By either method, the old blocks add up to the parity of the unchanged columns.
    let mut terms = Terms::new();
    terms.extend(row.terms(layout, row.method).iter().map(|column| (column, blocks[column].old)));
    let (checks, mut sums) = (lane.checks(), [0; MAX_TERMS]);
    let verified = |old: &[(usize, Buf)], sums: &[u32]| {
        let fits = |(&(column, buf), &sum): (&(usize, Buf), &u32)| match layout.entry_words {
            1 => {
                checks.first_word(sum)
                    == lane.cache().word(row.frame, row.within * layout.width + column)
            }
            _ => buf.entry(checks) == entries::entry(lane, row.frame, row.within, column),
        };
        planted!(UnverifiedReadModifyWrite) || old.iter().zip(sums).all(fits)
    };
    let mut unchecked = terms.len();
    if partial {
        let partials = &row.partials[..layout.parities];
        buffer::combine(layout.code, &terms, partials, &mut sums);
        if !verified(&terms, &sums) {
            return false;
        }
        terms.clear();
        terms.extend((layout.data..).zip(partials.iter().copied()));
        unchecked = 0;
    }
    let (first_new, uncopied) = (terms.len(), row.uncopied);
    let mut copies = ArrayVec::<Buf, MAX_MEMBERS>::new();
    for column in row.written.iter() {
        let BlockWrite { host, new, .. } = blocks[column];
        let (from, to) = if uncopied.contains(column) { (host, new) } else { (new, Buf::NONE) };
        terms.push((column, from));
        copies.push(to);
    }
    let out = [blocks[layout.data].new, blocks[layout.width - 1].new];
    let out = &out[..layout.parities];
    let parity_sums = buffer::combine_and_copy(layout.code, &terms, &copies, out, &mut sums);
    if !verified(&terms[..unchecked], &sums) {
        return false;
    }
    if layout.entry_words > 1 {
        // Of the copies, since the host may be changing its own blocks.
        for column in (row.written | layout.parity_columns()).iter() {
            layout.set_entry(new_entries, column, blocks[column].new.entry(checks));
        }
        return true;
    }
    for (&(column, _), &sum) in terms.iter().zip(&sums).skip(first_new) {
        new_entries[column] = checks.first_word(sum);
    }
    for (word, sum) in new_entries[layout.data..].iter_mut().zip(parity_sums) {
        *word = checks.first_word(sum);
    }
    true
}

/// A mirror's "parity" is copies of its one data block, and they all share one entry.
fn compute_mirror(lane: &Parts, txn: &mut Transaction, index: usize) {
    let (row, first) = (&txn.rows[index], index * lane.layout().width);
    if !row.written.is_empty() {
        let BlockWrite { host, new, .. } = txn.blocks[first];
        let entry = match row.uncopied.is_empty() {
            true => new.entry(lane.checks()),
            false => new.entry_given(lane.checks(), new.copy_and_checksum(host)),
        };
        lane.layout().set_entry(&mut txn.entries, index, entry);
    } else if row.has_parity() {
        // A rebuild asked for this row, and the block could be repaired after all.
        let copy = txn.take_buf();
        copy.copy_from(txn.blocks[first].old);
        txn.blocks[first..][..lane.layout().width].iter_mut().for_each(|block| block.new = copy);
    }
}

/// With inline checksums, the new block becomes what is to be stored.
#[inline(never)]
fn compute_inline(lane: &Parts, txn: &mut Transaction, index: usize) {
    let (row, first) = (txn.rows[index], index * lane.layout().width);
    let old = entries::entry(lane, row.frame, row.within, 0);
    if !row.written.is_empty() {
        let BlockWrite { host, new, .. } = txn.blocks[first];
        if !row.uncopied.is_empty() {
            new.copy_from(host);
        }
        let (entry, inlining) = inline::prepare_write(lane, row.change.row, old, new);
        lane.layout().set_entry(&mut txn.entries, index, entry);
        txn.rows[index].inlining = inlining;
    } else if may_be_inline(old) && !planted!(InlineLeftUnderUnmap) {
        let erased = txn.take_buf();
        erased.write(|block| make_erased(lane.checks(), row.change.row, old, block));
        (txn.blocks[first].new, txn.rows[index].inlining) = (erased, Inlining::Erase);
    }
}

/// Reads and repairs a whole row, and takes the old blocks from the result. If parity can be had
/// no other way, the unchanged blocks that are past repair are marked lost.
async fn repair(task: &Task, lane: &Parts, txn: &mut Transaction, index: usize) -> OrFailed {
    let layout = lane.layout();
    let (row, buffer) = (&mut txn.rows[index], &mut txn.row_buffer);
    reached!(WriteMetBadBlock);
    buffer.begin(lane, row.frame, row.change.row, 1, BlockEvent::ChecksumError);
    let passed_over = (txn.in_sync - txn.readable).when(!row.patched.is_empty());
    buffer.set_avoided(buffer.avoided() | txn.stuck | passed_over);
    buffer.repair(task, lane, Slots::ALL.when(row.for_rebuild)).await?;
    let good = buffer.good(0);
    if sectors::refuse_unless_good(lane, txn, index, good) {
        return Ok(());
    }
    let (row, buffer) = (&mut txn.rows[index], &txn.row_buffer);
    // A rebuild asks because the old parity covers a block that nobody has, so it must not be used.
    let usable = if row.for_rebuild { layout.data_columns() } else { Columns::ALL };
    let method = row.cheapest_method(layout, good & usable);
    row.method = method.unwrap_or(Method::ReconstructWrite);
    if method.is_none() {
        let lost = row.unchanged() - good;
        row.change.changed |= lost;
        for column in lost.iter() {
            reached!(WriteMarkedLost);
            layout.set_entry(&mut txn.entries, index * layout.row_entries + column, Entry::LOST);
            txn.blocks[index * layout.width + column].job = None;
            let block = layout.host_block(row.change.row, column).0;
            let message = || format!("block {block} is lost until it is rewritten");
            lane.array.events.log_ratelimited(Severity::Error, message);
        }
        lane.array.met_unrecoverable();
    }
    for column in good.iter() {
        txn.blocks[index * layout.width + column].old = buffer.buf(0, column);
    }
    Ok(())
}
