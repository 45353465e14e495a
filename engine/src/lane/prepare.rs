//! The first step of a write: new checksums and new parity, in memory.
//!
//! Every old block that goes into parity is checked against its entry, in the same pass. If one
//! fails, that parity is thrown away and the row is read and repaired as a whole.

use super::State;
use super::admit::{Method, Plan, Transaction};
use crate::array::Mishap;
use crate::buffer::{self, Buf, MAX_TERMS, Terms};
use crate::format::layout::Layout;
use crate::format::node::Entry;
use crate::runtime::{Halt, Task};
use crate::units::{Columns, Slots, bits, has};
use crate::{JournalMode, Op, Severity};

impl Plan {
    /// The columns whose old blocks `method` needs.
    fn reads(&self, layout: &Layout, method: Method) -> Columns {
        match method {
            Method::Reconstruct => self.bystanders(),
            Method::Modify => self.valid & self.change.changed | layout.parity_columns(),
            Method::Careful => 0,
        }
    }

    /// The method that reads least, of those that can do with the columns `at_hand`.
    fn cheapest(&self, layout: &Layout, at_hand: Columns) -> Option<Method> {
        let methods = [Method::Reconstruct, Method::Modify].into_iter();
        methods
            .filter(|&method| self.reads(layout, method) & !at_hand == 0)
            .filter(|&method| method == Method::Reconstruct || !layout.is_mirror())
            .min_by_key(|&method| self.reads(layout, method).count_ones())
    }
}

pub(super) async fn prepare(task: &Task, lane: &State, txn: &mut Transaction) -> Result<(), Halt> {
    let layout = lane.layout();
    choose_methods(lane, txn);
    stage_buffers(task, lane, txn);
    task.finish().await;

    let failed = task.failed_devices();
    for plan in txn.plans.iter_mut().filter(|_| failed != 0) {
        if crate::DeviceId::each(failed).any(|device| task.failed_at(device, plan.home)) {
            plan.method = Method::Careful;
        }
    }
    let log_data = lane.array.journal == JournalMode::Full
        || (lane.array.is_degraded() && !planted!(NoDataLoggedWhenDegraded));
    for index in 0..txn.plans.len() {
        if txn.plans[index].method == Method::Careful || !compute(lane, txn, index, log_data) {
            repair(task, lane, txn, index).await?;
            let verified = compute(lane, txn, index, log_data);
            assert!(verified || planted!(UnverifiedRepairSource), "a repaired row verifies");
        }
        let plan = &mut txn.plans[index];
        if plan.needs_ready() {
            plan.change.logged = layout.parity_columns() | if log_data { plan.written } else { 0 };
        }
    }
    Ok(())
}

fn choose_methods(lane: &State, txn: &mut Transaction) {
    let layout = lane.layout();
    let rows = txn.plans.iter_mut().zip(txn.entries.chunks_mut(layout.row_entries));
    for (plan, entries) in rows {
        for (column, entry) in lane.entries(plan.frame, plan.within).enumerate() {
            let changed = has(plan.change.changed, column);
            entries[column] = if changed { Entry::UNWRITTEN } else { entry };
            plan.valid |= u32::from(entry.is_valid()) << column;
        }
        plan.valid &= layout.data_columns();
        if plan.method != Method::Careful {
            let present = plan.rotation.columns(txn.sources);
            plan.method = plan.cheapest(layout, present).unwrap_or(Method::Careful);
        }
    }
}

/// Gives every block its buffer, copies the host's data, and queues the reads. It goes column by
/// column, so that the blocks bound for one member lie together.
fn stage_buffers(task: &Task, lane: &State, txn: &mut Transaction) {
    let layout = lane.layout();
    let used = |plan: &Plan| plan.written | plan.reads(layout, plan.method);
    let columns = txn.plans.iter().fold(layout.parity_columns(), |set, plan| set | used(plan));
    for column in bits(columns) {
        for index in 0..txn.plans.len() {
            let (plan, at) = (&txn.plans[index], index * layout.width + column);
            if column >= layout.data {
                let data = txn.places[index * layout.width].new;
                txn.places[at].new = if layout.is_mirror() { data } else { txn.take_buf() };
            } else if has(plan.written, column) && txn.places[at].new == Buf::NONE {
                // The host may change its buffer, and checksum, parity and disk must agree.
                let copy = txn.take_buf();
                copy.write(|block| txn.places[at].host.gather(block));
                txn.places[at].new = copy;
            }
        }
        for (index, plan) in txn.plans.iter().enumerate() {
            if has(plan.reads(layout, plan.method), column) {
                let old = txn.take_buf();
                txn.places[index * layout.width + column].old = old;
                // If the member has just gone, the buffer simply fails its check.
                if let Some(device) = lane.array.route(plan.rotation.slot(column)).source {
                    task.push(Op::Read, device, plan.home, old);
                }
            }
        }
    }
}

/// Works out a row's new parity and entries. Returns false if an old block failed its check.
fn compute(lane: &State, txn: &mut Transaction, index: usize, log_data: bool) -> bool {
    let layout = lane.layout();
    let plan = &txn.plans[index];
    // With one block changing, old and new parity between them cover every state that a cut can
    // leave. With more, only parity that leaves out the changing blocks protects the others.
    let partial = plan.bystanders() != 0
        && plan.change.changed.count_ones() > 1
        && plan.valid & plan.written != 0
        && !log_data
        && !planted!(NoPartialParity);
    if partial && plan.partials[0] == Buf::NONE {
        for parity in 0..layout.parities {
            txn.plans[index].partials[parity] = txn.take_buf();
        }
    }
    let plan = &mut txn.plans[index];
    plan.change.partial = partial;
    let places = &txn.places[index * layout.width..][..layout.width];
    let entries = &mut txn.entries[index * layout.row_entries..][..layout.row_entries];
    if layout.is_mirror() {
        if plan.written != 0 {
            entries[0] = Entry::of(places[0].new.checksum());
        } else if plan.has_parity() {
            // Mended without loss: the copies are made from the repaired block.
            let repaired = places[0].old;
            let copy = txn.take_buf();
            copy.copy_from(repaired);
            txn.places[index * layout.width..][..layout.width]
                .iter_mut()
                .for_each(|it| it.new = copy);
        }
        return true;
    }
    if !plan.has_parity() {
        entries[layout.data..].fill(Entry::UNWRITTEN);
        return true;
    }

    let mut terms = Terms::new();
    terms.extend(bits(plan.reads(layout, plan.method)).map(|column| (column, places[column].old)));
    let mut sums = [0; MAX_TERMS];
    let verified = |old: &[(usize, Buf)], sums: &[u32]| {
        let entry = |column| lane.entries(plan.frame, plan.within).nth(column);
        planted!(UnverifiedReadModifyWrite)
            || old
                .iter()
                .zip(sums)
                .all(|(&(column, _), &sum)| entry(column) == Some(Entry::of(sum)))
    };
    let mut unchecked = terms.len();
    if partial {
        let partials = &plan.partials[..layout.parities];
        buffer::combine(layout.code, &terms, partials, &mut sums);
        if !verified(&terms, &sums) {
            return false;
        }
        terms.clear();
        terms.extend((layout.data..).zip(partials.iter().copied()));
        unchecked = 0;
    }
    let first_new = terms.len();
    terms.extend(bits(plan.written).map(|column| (column, places[column].new)));
    let out = [places[layout.data].new, places[layout.width - 1].new];
    let parity_sums = buffer::combine(layout.code, &terms, &out[..layout.parities], &mut sums);
    if !verified(&terms[..unchecked], &sums) {
        return false;
    }
    for (&(column, _), &sum) in terms.iter().zip(&sums).skip(first_new) {
        entries[column] = Entry::of(sum);
    }
    for (entry, sum) in entries[layout.data..].iter_mut().zip(parity_sums) {
        *entry = Entry::of(sum);
    }
    true
}

/// Reads and repairs a whole row, and points the plan at the result. If parity can be had no
/// other way, the unchanged blocks that are past repair become lost.
async fn repair(
    task: &Task,
    lane: &State,
    txn: &mut Transaction,
    index: usize,
) -> Result<(), Halt> {
    let layout = lane.layout();
    let (plan, window) = (&mut txn.plans[index], &mut txn.window);
    reached!(WriteMetBadBlock);
    window.begin(lane, plan.frame, plan.change.row, 1, Mishap::BadBlock);
    window.heal(task, lane, if plan.mended { Slots::MAX } else { 0 }).await?;
    let good = window.good(0);
    // Mending is for when the old parity is of no use to a new member.
    let usable = if plan.mended { layout.data_columns() } else { Columns::MAX };
    let method = plan.cheapest(layout, good & usable);
    plan.method = method.unwrap_or(Method::Reconstruct);
    if method.is_none() {
        let lost = plan.bystanders() & !good;
        plan.change.changed |= lost;
        for column in bits(lost) {
            reached!(WriteMarkedLost);
            txn.entries[index * layout.row_entries + column] = Entry::LOST;
            txn.places[index * layout.width + column].job = u32::MAX;
            let block = layout.host_block(plan.change.row, column).0;
            lane.array.mention(Severity::Error, || {
                format!("block {block} is lost until it is rewritten")
            });
        }
        lane.array.met_unrecoverable();
    }
    for column in bits(good) {
        txn.places[index * layout.width + column].old = window.buf(0, column);
    }
    Ok(())
}
