//! What happens on a write.
//!
//! | step | goes to the members | a cut after it leaves |
//! | --- | --- | --- |
//! | prepare | nothing | the old rows |
//! | ready | new checksums in a record; parity, and maybe data, in the payload area | rows that recovery can roll either way |
//! | data | the data, in place | the same |
//! | commit | the commit record, and beside it the parity, in place | the new rows |
//!
//! Each step is durable before the next begins. Parity can go home beside the commit because by
//! then all the new data is durable, so the old parity protects nothing any more.

use std::rc::Rc;

use super::State;
use super::admit::{Plan, Transaction};
use super::journal::Ticket;
use super::prepare::prepare;
use crate::array::Mishap;
use crate::buffer::Buf;
use crate::format::node::Entry;
use crate::format::record::{self, PayloadArea, Stage};
use crate::runtime::{Halt, Step, Task};
use crate::units::{Columns, Devices, Slots, bits, has};
use crate::{Op, RequestError};

/// The task that runs one of a lane's transactions, over and over.
pub(super) async fn run(task: Task, lane: Rc<State>, mut txn: Transaction) -> Result<(), Halt> {
    loop {
        task.until(|| lane.admit(&mut txn, task.id)).await?;
        lane.journal.borrow_mut().begin(txn.number);
        lane.preparing.set(lane.preparing.get() + 1);
        lane.journal.borrow_mut().reading += 1;
        prepare(&task, &lane, &mut txn).await?;
        lane.journal.borrow_mut().reading -= 1;
        ready(&task, &lane, &mut txn).await?;
        lane.preparing.set(lane.preparing.get() - 1);
        lane.may_admit.set(true);
        lane.runtime.nudge();
        data(&task, &lane, &mut txn).await?;
        commit(&task, &lane, &txn).await?;
        complete(&lane, &txn);
        discard(&task, &lane, &txn).await?;
        release(&lane, &mut txn);
    }
}

async fn ready(task: &Task, lane: &State, txn: &mut Transaction) -> Result<(), Halt> {
    if !txn.plans.iter().any(Plan::needs_ready) {
        return Ok(());
    }
    let layout = lane.layout();
    let mut area = PayloadArea::new(layout, lane.number, txn.number);
    for (plan, places) in txn.plans.iter().zip(txn.places.chunks(layout.width)) {
        for payload in area.place(layout, &plan.change, plan.rotation) {
            let buf = match payload.partial {
                true => plan.partials[payload.column - layout.data],
                false => places[payload.column].new,
            };
            task.push_slot(Op::Write, payload.slot, payload.at, buf);
        }
    }
    if planted!(DataBeforeReady) {
        push_home(task, lane, txn, |plan| plan.written);
    }
    let ticket = append(lane, txn, Stage::Ready, Plan::needs_ready);
    let kept = task.durable(Step::Payload).await?;
    if kept != 0 {
        check_kept(task, txn, kept).await?;
        give_up_unprotected(lane, txn);
    }
    lane.journaled(task, ticket).await
}

async fn data(task: &Task, lane: &State, txn: &mut Transaction) -> Result<(), Halt> {
    let parity = lane.layout().parity_columns();
    let fresh = |plan: &Plan| plan.has_parity() && !plan.needs_ready();
    push_home(task, lane, txn, |plan| match plan.undone {
        true => 0,
        false => plan.written | if fresh(plan) { parity } else { 0 },
    });
    let kept = task.durable(Step::Data).await?;
    if kept != 0 {
        let refused: Vec<_> =
            txn.plans.iter().map(|plan| fail_jobs(task, lane, txn, plan, kept)).collect();
        check_kept(task, txn, kept).await?;
        for index in (0..refused.len()).filter(|&index| refused[index]) {
            undo_if_untouched(task, lane, txn, index).await?;
        }
    }
    Ok(())
}

async fn commit(task: &Task, lane: &State, txn: &Transaction) -> Result<(), Halt> {
    let parity = lane.layout().parity_columns();
    push_home(task, lane, txn, |plan| if plan.needs_ready() && !plan.undone { parity } else { 0 });
    let ticket = append(lane, txn, Stage::Commit, |_| true);
    let kept = task.durable(Step::Parity).await?;
    if kept != 0 {
        for plan in txn.plans.iter().filter(|plan| plan.needs_ready()) {
            fail_jobs(task, lane, txn, plan, kept);
        }
        check_kept(task, txn, kept).await?;
    }
    lane.journaled(task, ticket).await
}

/// Shows the new entries to every reader, and only then answers the hosts.
fn complete(lane: &State, txn: &Transaction) {
    for (plan, entries) in txn.plans.iter().zip(txn.entries.chunks(lane.layout().row_entries)) {
        let changed = if plan.undone { 0 } else { plan.change.changed };
        lane.publish(plan.frame, plan.change.row, changed, entries);
    }
    let mut jobs = lane.jobs.borrow_mut();
    txn.jobs.iter().for_each(|&id| jobs.release(id));
}

/// Passes unmaps down. The rows stay locked until that is durable, or a late unmap could land on
/// the next write.
async fn discard(task: &Task, lane: &State, txn: &Transaction) -> Result<(), Halt> {
    let parity = lane.layout().parity_columns();
    let mut any = false;
    for plan in txn.plans.iter().filter(|plan| plan.discarded != 0 && !plan.undone) {
        any = true;
        for column in bits(plan.discarded | if plan.has_parity() { 0 } else { parity }) {
            task.push_slot(Op::Unmap, plan.rotation.slot(column), plan.home, Buf::NONE);
        }
    }
    if any {
        task.durable(Step::Other).await?;
    }
    Ok(())
}

fn release(lane: &State, txn: &mut Transaction) {
    lane.unlock(txn.plans.iter().map(|plan| plan.change.row));
    txn.plans.iter().for_each(|plan| lane.unpin(plan.frame));
    lane.journal.borrow_mut().end(txn.number);
    lane.checkpoints.last_write.set(lane.runtime.now());
    txn.clear();
}

/// Queues the new blocks of the chosen columns, in place.
fn push_home(task: &Task, lane: &State, txn: &Transaction, columns: impl Fn(&Plan) -> Columns) {
    for (plan, places) in txn.plans.iter().zip(txn.places.chunks(lane.layout().width)) {
        for column in bits(columns(plan)) {
            task.push_slot(Op::Write, plan.rotation.slot(column), plan.home, places[column].new);
        }
    }
}

fn append(lane: &State, txn: &Transaction, stage: Stage, listed: impl Fn(&Plan) -> bool) -> Ticket {
    let entries = txn.entries.chunks(lane.layout().row_entries);
    let rows = txn.plans.iter().zip(entries).filter(|(plan, _)| listed(plan));
    lane.journal.borrow_mut().has_ready |= stage == Stage::Ready;
    lane.append(txn.number, |out| {
        record::put_item(out, stage, txn.number, txn.number, rows.clone().count());
        rows.for_each(|(plan, entries)| record::put_row(out, &plan.change, entries));
    })
}

// What follows runs only when a member fails a write and the array cannot do without it.

async fn check_kept(task: &Task, txn: &Transaction, kept: Devices) -> Result<(), Halt> {
    if kept == 0 { Ok(()) } else { task.check_kept(kept, txn.window.spare()).await }
}

/// Fails the jobs of a row if one of its blocks was refused. Returns whether it was.
fn fail_jobs(task: &Task, lane: &State, txn: &Transaction, plan: &Plan, kept: Devices) -> bool {
    let refused = crate::DeviceId::each(kept).any(|device| task.failed_at(device, plan.home));
    let index = txn.plans.iter().position(|other| other.change.row == plan.change.row);
    index.filter(|_| refused).into_iter().for_each(|index| fail_row(lane, txn, index));
    refused
}

fn fail_row(lane: &State, txn: &Transaction, index: usize) {
    let (places, mut jobs) = (&txn.places[index * lane.layout().width..], lane.jobs.borrow_mut());
    for job in bits(txn.plans[index].change.changed).map(|column| places[column].job) {
        if job != u32::MAX {
            jobs.get(job).result = Err(RequestError::Failed);
        }
    }
}

/// Has a row committed as it was.
fn undo(lane: &State, txn: &mut Transaction, index: usize) {
    let plan = &mut txn.plans[index];
    plan.undone = true;
    let entries = &mut txn.entries[index * lane.layout().row_entries..];
    entries.iter_mut().zip(lane.entries(plan.frame, plan.within)).for_each(|(to, old)| *to = old);
}

/// A payload was refused, so a cut while the data is written could lose blocks. The rows that
/// count on one fail untouched, but for those that a rebuild is waiting to have mended.
fn give_up_unprotected(lane: &State, txn: &mut Transaction) {
    for index in 0..txn.plans.len() {
        if txn.plans[index].needs_ready() && !txn.plans[index].mended {
            fail_row(lane, txn, index);
            undo(lane, txn, index);
        }
    }
}

/// If none of a row's old blocks was touched after all, commits the row as it was. Its old parity
/// then still stands in for the missing member, which the new parity could not.
async fn undo_if_untouched(
    task: &Task,
    lane: &State,
    txn: &mut Transaction,
    index: usize,
) -> Result<(), Halt> {
    let (layout, plan, buf) = (lane.layout(), txn.plans[index], txn.window.spare());
    let old: Vec<Entry> = lane.entries(plan.frame, plan.within).collect();
    for column in (0..layout.data).filter(|&column| has(plan.written & plan.valid, column)) {
        if let Some(device) = lane.array.route(plan.rotation.slot(column)).source
            && !(task.read(device, plan.home, buf).await?
                && Entry::of(buf.checksum()) == old[column])
        {
            return Ok(());
        }
    }
    // A member that is being built took the new data, and its pass may be past this row.
    txn.window.begin(lane, plan.frame, plan.change.row, 1, Mishap::BadBlock);
    txn.window.heal(task, lane, Slots::MAX).await?;
    task.flush(Step::Other, lane.array.writable()).await;
    undo(lane, txn, index);
    Ok(())
}
