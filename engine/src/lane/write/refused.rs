//! When a member refuses a write and stays in: it has no space, or the array has no redundancy left
//! to drop it with.
//!
//! The hosts whose rows it refused get an error. Each row is committed as what its members really
//! hold, with parity to match, so that the blocks which nobody was writing keep their protection.
//! There is one function for each step of `steps`.

use super::take_back;
use super::transaction::{RowWrite, Transaction};
use crate::RequestError;
use crate::array::OrFailed;
use crate::lane::parts::Parts;
use crate::runtime::{Step, Task};
use crate::units::{Columns, Devices};

/// Times that blocks which are already committed are written before the array fails.
const COMMIT_ATTEMPTS: usize = 3;

/// Without its payload, a cut while a row's data is written could lose blocks. So the rows that
/// count on one fail untouched, but for those that a rebuild is waiting on.
pub async fn payload(task: &Task, lane: &Parts, txn: &mut Transaction, by: Devices) -> OrFailed {
    task.require_answers(by, txn.row_buffer.spare()).await?;
    for index in 0..txn.rows.len() {
        if txn.rows[index].needs_ready() && !txn.rows[index].for_rebuild {
            fail_jobs(lane, txn, index);
            take_back::undo(lane, txn, index);
        }
    }
    Ok(())
}

/// The ready record is waiting for space. Nothing has gone in place, so nothing will.
pub fn ready(lane: &Parts, txn: &mut Transaction) {
    for index in 0..txn.rows.len() {
        if !txn.rows[index].for_rebuild {
            take_back::undo(lane, txn, index);
        }
    }
    give_up(lane, txn);
}

pub async fn data(task: &Task, lane: &Parts, txn: &mut Transaction, by: Devices) -> OrFailed {
    let refused = refused_columns(task, lane, txn, by, |row| row.sent(lane.layout()));
    refused.iter().for_each(|&(index, _)| fail_jobs(lane, txn, index));
    give_up_if_full(task, lane, txn);
    task.require_answers(by, txn.row_buffer.spare()).await?;
    for (index, columns) in refused {
        take_back::row(task, lane, txn, index, columns).await?;
    }
    Ok(())
}

/// The commit may be durable already, so these blocks must land: without them a row may be past
/// repair. If they will not, the array stops, and they stay in the payload area for the next start.
pub async fn commit(
    task: &Task,
    lane: &Parts,
    txn: &mut Transaction,
    mut by: Devices,
    push: impl Fn(&Transaction),
) -> OrFailed {
    give_up_if_full(task, lane, txn);
    let mut refused = Vec::new();
    for _ in 1..COMMIT_ATTEMPTS {
        task.require_answers(by, txn.row_buffer.spare()).await?;
        push(txn);
        by = task.make_durable(Step::Parity).await?;
        if by.is_empty() || planted!(RefusedCommitForgotten) {
            return Ok(());
        }
        refused = refused_columns(task, lane, txn, by, |row| row.unsent);
    }
    // A row that a rebuild asked for has no block left that its parity alone holds.
    if refused.iter().any(|&(index, _)| !txn.rows[index].for_rebuild) {
        return Err(lane.array.members.fail_for_writes(by));
    }
    refused.into_iter().for_each(|(index, _)| fail_jobs(lane, txn, index));
    task.require_answers(by, txn.row_buffer.spare()).await
}

/// Fails all its hosts, and answers them now, since it may have long to wait for space. Its rows
/// stay locked, so a later write cannot be overtaken. No command may be using a host's memory.
pub fn give_up(lane: &Parts, txn: &mut Transaction) {
    (0..txn.rows.len()).for_each(|index| fail_jobs(lane, txn, index));
    // A rebuild takes its answer to mean that the row is done.
    if !txn.rows.iter().any(|row| row.for_rebuild) {
        txn.answer(lane);
    }
}

/// What follows a refusal for want of space may be parked in its turn.
fn give_up_if_full(task: &Task, lane: &Parts, txn: &mut Transaction) {
    if task.found_no_space() && !txn.borrows {
        give_up(lane, txn);
    }
}

/// The rows in which one of these members failed the task's last round, and its columns there.
fn refused_columns(
    task: &Task,
    lane: &Parts,
    txn: &Transaction,
    by: Devices,
    written: impl Fn(&RowWrite) -> Columns,
) -> Vec<(usize, Columns)> {
    let rows = txn.rows.iter().map(|row| {
        let refused = |&column: &usize| {
            let member = lane.array.members.route(row.rotation.slot(column)).in_sync;
            member.is_some_and(|it| by.contains(it) && task.failed_at(it, row.home))
        };
        written(row).iter().filter(refused).collect::<Columns>()
    });
    rows.enumerate().filter(|(_, columns)| !columns.is_empty()).collect()
}

fn fail_jobs(lane: &Parts, txn: &mut Transaction, index: usize) {
    txn.was_refused = true;
    let (blocks, is_answered) = (&txn.blocks[index * lane.layout().width..], txn.jobs.is_empty());
    for column in txn.rows[index].change.changed.when(!is_answered).iter() {
        blocks[column].job.into_iter().for_each(|job| lane.jobs.fail(job, RequestError::Failed));
    }
}
