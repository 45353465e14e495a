//! What happens on a write.
//!
//! A port has posted the request as a job. `admit` gathers rows from such jobs into a transaction,
//! and locks them. Then:
//!
//! | step | goes to the members | a cut after it leaves |
//! | --- | --- | --- |
//! | prepare | nothing | the old rows |
//! | ready | new checksums in a record; parity, and maybe data, in the payload area | rows that recovery can roll either way |
//! | data | the data, in place | the same |
//! | commit | the commit record, and beside it the parity, in place | the new rows |
//!
//! Each step is durable before the next begins. Records are written by another task, in `batches`.
//!
//! A block may go in place beside the commit only if it is in the payload area, from where recovery
//! can send it home. So parity with no payload goes with the data, and if all the data has a payload,
//! the data step is left out. A row that held no data skips ready. An inline block that goes over
//! another skips the commit too: see `lane::inline`.
//!
//! Only then are the hosts answered, since the commit is all that shows a lost write of the data for
//! what it is. Any unmaps are passed to the members, and the rows are unlocked.

use std::rc::Rc;

use super::admit::Admission;
use super::journal::Ticket;
use super::prepare::prepare;
use super::refused;
use super::transaction::{RowWrite, Transaction};
use crate::Op;
use crate::array::OrFailed;
use crate::buffer::Buf;
use crate::format::record::{self, PayloadArea, Stage};
use crate::lane::checksums::entries;
use crate::lane::parts::Parts;
use crate::runtime::{Step, Task};
use crate::units::Columns;

/// The task that runs one of a lane's transactions, over and over.
pub async fn run(
    task: Task,
    lane: Rc<Parts>,
    admission: Rc<Admission>,
    mut txn: Transaction,
) -> OrFailed {
    loop {
        task.until(|| admission.gather(&lane, task.id, &mut txn)).await?;
        lane.journal.begin(txn.number);
        prepare(&task, &lane, &mut txn).await?;
        lane.journal.prepared(txn.number);
        ready(&task, &lane, &mut txn).await?;
        lane.journal.writing_in_place(txn.number);
        if !can_skip_data_step(&lane, &txn) {
            data(&task, &lane, &mut txn).await?;
        }
        if planted!(AnswerBeforeCommit) {
            txn.answer(&lane);
        }
        commit(&task, &lane, &mut txn).await?;
        publish(&lane, &mut txn);
        note_room(&lane, &txn);
        txn.answer(&lane);
        discard(&task, &lane, &txn).await?;
        unlock_and_end(&task, &lane, &mut txn);
    }
}

async fn ready(task: &Task, lane: &Parts, txn: &mut Transaction) -> OrFailed {
    if !txn.rows.iter().any(RowWrite::needs_ready) {
        return Ok(());
    }
    let layout = lane.layout();
    let mut area = PayloadArea::new(lane.number, txn.number);
    let rows = txn.rows.iter().zip(txn.blocks.chunks(layout.width));
    for (row, blocks) in rows.filter(|(row, _)| !row.change.logged.is_empty()) {
        for payload in area.place(layout, &row.change, row.rotation) {
            let buf = match payload.partial {
                true => row.partials[payload.column - layout.data],
                false => blocks[payload.column].new,
            };
            task.push_slot(Op::Write, payload.slot, payload.at, buf);
        }
    }
    if planted!(DataBeforeReady) {
        push_in_place(task, lane, txn, |row| row.written);
    }
    let ticket = append(lane, txn, Stage::Ready, RowWrite::needs_ready);
    let failed_but_required = task.try_make_durable(Step::Payload).await?;
    if !failed_but_required.is_empty() {
        refused::payload(task, lane, txn, failed_but_required).await?;
    }
    if !is_durable_before_starving(task, lane, ticket).await? {
        refused::ready(lane, txn);
        if txn.rows.iter().all(|row| row.undone) {
            publish(lane, txn);
        }
        task.until(|| lane.journal.is_durable(ticket)).await?;
    }
    Ok(())
}

async fn is_durable_before_starving(task: &Task, lane: &Parts, ticket: Ticket) -> OrFailed<bool> {
    let outcome = || match lane.journal.is_durable(ticket) {
        true => Some(true),
        false => lane.array.space.is_starved().then_some(false),
    };
    task.until_some(outcome).await
}

/// A write that a member refuses can be undone only before its commit. So the step stays if that is
/// likely to matter: with no redundancy left, and for a block's first write, which may find no space.
fn can_skip_data_step(lane: &Parts, txn: &Transaction) -> bool {
    let is_logged = |row: &RowWrite| {
        (row.unsent.is_subset(row.change.logged) && row.written.is_subset(row.valid))
            || (planted!(CommitBesideUnloggedData) && row.needs_ready())
    };
    lane.has_redundancy() && txn.rows.iter().all(is_logged)
}

async fn data(task: &Task, lane: &Parts, txn: &mut Transaction) -> OrFailed {
    let (layout, has_redundancy) = (lane.layout(), lane.has_redundancy());
    let later = |row: &RowWrite| {
        // With no redundancy left, parity too must be known to have landed before the commit. It can
        // go now if the payloads leave no need for the old parity.
        let is_all_logged = layout.is_mirror() || row.written.is_subset(row.change.logged);
        let goes_now = !has_redundancy && is_all_logged && !row.for_rebuild;
        let logged =
            if planted!(UnloggedParityBesideCommit) { Columns::ALL } else { row.change.logged };
        layout.parity_columns().when(!goes_now) & logged
    };
    push_in_place(task, lane, txn, |row| row.unsent - later(row));
    txn.rows.iter_mut().for_each(|row| row.unsent &= later(row));
    let failed_but_required = task.try_make_durable(Step::Data).await?;
    if !failed_but_required.is_empty() {
        refused::data(task, lane, txn, failed_but_required).await?;
    }
    Ok(())
}

async fn commit(task: &Task, lane: &Parts, txn: &mut Transaction) -> OrFailed {
    if !txn.rows.iter().any(RowWrite::needs_commit) {
        return Ok(());
    }
    let push = |txn: &Transaction| push_in_place(task, lane, txn, |row| row.unsent);
    push(txn);
    let ticket = append(lane, txn, Stage::Commit, RowWrite::needs_commit);
    let failed_but_required = task.try_make_durable(Step::Parity).await?;
    if !failed_but_required.is_empty() {
        refused::commit(task, lane, txn, failed_but_required, push).await?;
    }
    if !is_durable_before_starving(task, lane, ticket).await? {
        // The rows are whole in place, and their readers must not wait for space.
        publish(lane, txn);
        refused::give_up(lane, txn);
        task.until(|| lane.journal.is_durable(ticket)).await?;
    }
    Ok(())
}

/// A block's first write takes space, so if those all land, the members have some.
fn note_room(lane: &Parts, txn: &Transaction) {
    let space = &lane.array.space;
    if !space.full().is_empty()
        && !txn.was_refused
        && txn.rows.iter().any(|row| !row.undone && !row.written.is_subset(row.valid))
    {
        space.note_room();
    }
}

/// Shows the new entries to every reader, and unpins their pages. A transaction that must wait for
/// space does this early, so that it keeps no frame from readers.
fn publish(lane: &Parts, txn: &mut Transaction) {
    if std::mem::replace(&mut txn.is_published, true) {
        return;
    }
    let rewritten = |row: &RowWrite| row.change.changed.when(!row.undone);
    let row_words = lane.layout().row_words;
    debug_assert!(txn.rows.iter().all(|row| lane.locks.is_locked(row.change.row)));
    for run in txn.runs(|row| (rewritten(row), row.needs_commit())) {
        if !txn.rows[run.start].needs_commit() {
            for row in txn.rows[run].iter().filter(|row| !row.undone) {
                lane.bad_blocks.remove(lane.layout().host_block(row.change.row, 0));
            }
            continue;
        }
        let (first, new) = (&txn.rows[run.start], &txn.entries[..run.end * row_words]);
        let new = &new[run.start * row_words..];
        entries::publish(lane, first.frame, first.change.row, rewritten(first), new);
    }
    txn.rows.iter().filter(|row| !row.follows).for_each(|row| lane.frames.unpin(row.frame));
}

/// Passes unmaps down. The rows stay locked until that is durable, or a late unmap could land on
/// the next write.
async fn discard(task: &Task, lane: &Parts, txn: &Transaction) -> OrFailed {
    let parity = lane.layout().parity_columns();
    let mut any = false;
    for row in txn.rows.iter().filter(|row| !row.discarded.is_empty() && !row.undone) {
        any = true;
        for column in (row.discarded | parity.when(!row.has_parity())).iter() {
            task.push_slot(Op::Unmap, row.rotation.slot(column), row.home, Buf::NONE);
        }
    }
    if any {
        task.make_durable(Step::Other).await?;
    }
    Ok(())
}

fn unlock_and_end(task: &Task, lane: &Parts, txn: &mut Transaction) {
    lane.locks.unlock(task.id, txn.rows.iter().map(|row| row.change.row));
    lane.journal.end(txn.number);
    lane.checkpoints.note_write();
    txn.clear();
}

/// Queues the new blocks of the chosen columns, to go over the old ones.
fn push_in_place(
    task: &Task,
    lane: &Parts,
    txn: &Transaction,
    columns: impl Fn(&RowWrite) -> Columns,
) {
    let width = lane.layout().width;
    for run in txn.runs(&columns) {
        let (first, blocks) =
            (&txn.rows[run.start], &txn.blocks[run.start * width..run.end * width]);
        for column in columns(first).iter() {
            let bufs = blocks[column..].iter().step_by(width).map(|block| block.new);
            for device in lane.array.members.route(first.rotation.slot(column)).devices() {
                task.push_run(Op::Write, device, first.home, bufs.clone());
            }
        }
    }
}

/// Journals the `listed` rows, each with its new entries.
fn append(
    lane: &Parts,
    txn: &Transaction,
    stage: Stage,
    listed: impl Fn(&RowWrite) -> bool,
) -> Ticket {
    let rows = txn.rows.iter().zip(txn.entries.chunks(lane.layout().row_words));
    let rows = rows.filter(|(row, _)| listed(row)).map(|(row, entries)| (&row.change, entries));
    let area = txn.number;
    let item = |out: &mut Vec<u8>| record::put_item(out, stage, txn.number, area, rows);
    lane.journal.append(txn.number, stage, item)
}
