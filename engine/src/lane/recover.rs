//! The writing half of a start: finishing what a crash interrupted.
//!
//! This can be cut too, at any point, so it goes in an order that a later start can repeat:
//!
//! 1. What the scan relied on may be on one member only. Write it to all, with a root that
//!    discards every record after it.
//! 2. Apply the commits, and send home the payloads that may not have got there.
//! 3. Decide each interrupted row. Log and commit the outcome, and only then write it in place.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Acquire;

use super::State;
use super::resolve::{Evidence, Outcome, resolve};
use super::scan::Found;
use crate::buffer::Pool;
use crate::checksums::Frame;
use crate::format::node::Entry;
use crate::format::record::{self, Item, Payload, PayloadArea, RowChange, Stage};
use crate::runtime::{Halt, Step, Task};
use crate::units::{MemberBlock, Page, Row, has};
use crate::{Block, BlockRange, DeviceId, Op, RecoveryReport};

/// Pages that a start reads in order to list their lost blocks.
const LISTED_PAGES: usize = 256;

struct Recovery<'a> {
    task: &'a Task,
    lane: &'a State,
    pool: &'a Pool,
    frames: BTreeMap<Page, Frame>,
    report: RecoveryReport,
    /// The blocks that a recovery left torn or lost, and that nothing has changed since.
    damaged: BTreeMap<u64, Entry>,
}

/// A block for one column of a row, bound for `at`.
type Write = (Row, usize, MemberBlock, Box<Block>);

pub(super) async fn run(
    task: &Task,
    lane: &State,
    pool: &Pool,
    found: Found,
) -> Result<RecoveryReport, Halt> {
    if lane.is_writable() {
        if let Some((batch, items)) = found.tip.as_ref().filter(|(it, _)| it.blocks() <= pool.len())
        {
            lane.encode_batch(batch, items, pool);
            task.store(Step::Other, 0, || {
                lane.push_batch(task, batch, pool, lane.array.writable())
            })
            .await?;
        }
        let mut root = lane.root.borrow().clone();
        root.generation = lane.array.generation.load(Acquire);
        root.tip = lane.journal.borrow().tip;
        lane.store_root(task, &root, pool.get(0)).await?;
        *lane.root.borrow_mut() = root;
    }

    let report = RecoveryReport {
        replayed_transactions: found.commits.len() as u64,
        interrupted_transactions: found.interrupted.len() as u64,
        ..RecoveryReport::default()
    };
    let mut recovery =
        Recovery { task, lane, pool, frames: BTreeMap::new(), report, damaged: BTreeMap::new() };
    recovery.load_pages(&found.pages).await?;
    found.commits.iter().for_each(|commit| recovery.apply(commit));
    if !planted!(NoPayloadReplay) {
        recovery.replay_payloads(&found).await?;
    }
    for ready in &found.interrupted {
        recovery.settle(ready).await?;
    }
    recovery.frames.values().for_each(|&frame| lane.unpin(frame));
    list_lost_blocks(task, lane).await?;
    lane.checkpoints.last_write.set(lane.runtime.now());
    let mut report = recovery.report;
    for (first_block, entry) in recovery.damaged {
        let (count, ranges) = match entry {
            Entry::LOST => (&mut report.lost_blocks, &mut report.lost_ranges),
            _ => (&mut report.torn_blocks, &mut report.torn_ranges),
        };
        *count += 1;
        ranges.push(BlockRange { first_block, blocks: 1 });
    }
    Ok(report)
}

async fn list_lost_blocks(task: &Task, lane: &State) -> Result<(), Halt> {
    let numbers: Vec<_> = lane
        .index
        .borrow()
        .written_pages(0)
        .filter(|(_, it)| it.has_lost())
        .take(LISTED_PAGES)
        .collect();
    for (number, _) in numbers {
        // Pages that need rewriting stay pinned until the array serves, and could take every frame.
        let Some(frame) = lane.pin(lane.layout().lane_page(lane.number, number)) else { break };
        if task.until_some(|| lane.is_loaded(frame)).await? {
            lane.list_lost(frame);
        }
        lane.unpin(frame);
    }
    Ok(())
}

impl Recovery<'_> {
    async fn load_pages(&mut self, pages: &BTreeSet<Page>) -> Result<(), Halt> {
        let lane = self.lane;
        for &page in pages {
            self.frames.insert(page, lane.pin(page).expect("the cache was sized for the journal"));
        }
        for &frame in self.frames.values() {
            if !self.task.until_some(|| lane.is_loaded(frame)).await? {
                lane.write_off(frame);
            }
        }
        Ok(())
    }

    fn entries(&self, row: Row) -> Vec<Entry> {
        let (page, within) = self.lane.layout().page_of(row);
        self.lane.entries(self.frames[&page], within).collect()
    }

    fn apply(&mut self, commit: &Item) {
        let layout = self.lane.layout();
        reached!(CommitReplayed);
        for (change, entries) in commit.rows(layout) {
            self.lane.publish(self.frames[&layout.page_of(change.row).0], change.row, 0, entries);
            // In recovery's own commits, `changed` names the damage. So it is reported even if
            // the start that found it was cut.
            for (column, &entry) in entries.iter().enumerate().take(layout.data) {
                let (block, named) =
                    (layout.host_block(change.row, column).0, has(change.changed, column));
                if named && commit.area == layout.transactions() {
                    self.damaged.insert(block, entry);
                } else if named || self.damaged.get(&block) != Some(&entry) {
                    self.damaged.remove(&block);
                }
            }
        }
    }

    /// Reads blocks, each from the device given for it. Those that cannot be read are `None`.
    async fn read(
        &self,
        places: &[(Option<DeviceId>, MemberBlock)],
    ) -> Result<Vec<Option<Box<Block>>>, Halt> {
        let (task, mut blocks) = (self.task, Vec::new());
        for places in places.chunks(self.pool.len()) {
            let reads =
                places.iter().enumerate().map(|(i, &(device, at))| (device, at, self.pool.get(i)));
            for (device, at, buf) in reads.clone() {
                device.into_iter().for_each(|device| task.push(Op::Read, device, at, buf));
            }
            task.finish().await;
            let failed = task.failed_devices();
            for (device, at, buf) in reads {
                let read = match device {
                    Some(device) => {
                        failed & device.bit() == 0 || task.read(device, at, buf).await?
                    }
                    None => false,
                };
                blocks.push(read.then(|| buf.to_heap()));
            }
        }
        Ok(blocks)
    }

    /// Reads payloads, from a member that is being built if there is no other.
    async fn read_payloads(&self, payloads: &[Payload]) -> Result<Vec<Option<Box<Block>>>, Halt> {
        let place = |payload: &Payload| {
            let route = self.lane.array.route(payload.slot);
            (route.source.or(route.target), payload.at)
        };
        self.read(&payloads.iter().map(place).collect::<Vec<_>>()).await
    }

    async fn write(&self, writes: &[Write]) -> Result<(), Halt> {
        for writes in writes.chunks(self.pool.len()) {
            for (index, (row, column, at, block)) in writes.iter().enumerate() {
                let buf = self.pool.get(index);
                buf.write(|to| *to = **block);
                self.task.push_slot(
                    Op::Write,
                    self.lane.layout().rotation(*row).slot(*column),
                    *at,
                    buf,
                );
            }
            let kept = self.task.durable(Step::Other).await?;
            self.task.check_kept(kept, self.pool.get(0)).await?;
        }
        Ok(())
    }

    /// Writes blocks in place or, on a read-only start, keeps them for reads to find.
    async fn write_home(&self, writes: Vec<Write>) -> Result<(), Halt> {
        if self.lane.is_writable() {
            return self.write(&writes).await;
        }
        let blocks = writes.into_iter().map(|(row, column, _, block)| ((row, column), block));
        self.lane.overlay.borrow_mut().extend(blocks);
        Ok(())
    }

    /// An area is reused only once its blocks are durable at home, so only its last commit can
    /// still need it. A payload counts only if it matches the row's present entry.
    async fn replay_payloads(&self, found: &Found) -> Result<(), Halt> {
        let layout = self.lane.layout();
        let interrupted: BTreeSet<Row> =
            found.interrupted.iter().flat_map(|item| &item.rows).map(|change| change.row).collect();
        let last: BTreeMap<usize, &Item> = found.commits.iter().map(|it| (it.area, it)).collect();
        for commit in last.values() {
            let mut area = PayloadArea::new(layout, self.lane.number, commit.area);
            let (mut rows, mut payloads) = (Vec::new(), Vec::new());
            for change in &commit.rows {
                for payload in area.place(layout, change, layout.rotation(change.row)) {
                    if !payload.partial && !interrupted.contains(&change.row) {
                        rows.push(change.row);
                        payloads.push(payload);
                    }
                }
            }
            let blocks = self.read_payloads(&payloads).await?;
            let current = |((row, payload), block): ((Row, &Payload), Option<Box<Block>>)| {
                let entry = self.entries(row)[layout.entry_of(payload.column)];
                let block =
                    block.filter(|block| Entry::of(crate::buffer::checksum(block)) == entry)?;
                reached!(PayloadReplayed);
                Some((row, payload.column, layout.home(row), block))
            };
            self.write_home(
                rows.into_iter().zip(&payloads).zip(blocks).filter_map(current).collect(),
            )
            .await?;
        }
        Ok(())
    }

    async fn evidence(
        &self,
        change: &RowChange,
        new: &[Entry],
        payloads: &[Payload],
    ) -> Result<Evidence, Halt> {
        let (array, layout) = (&self.lane.array, self.lane.layout());
        let (rotation, at) = (layout.rotation(change.row), layout.home(change.row));
        let routes: Vec<_> =
            (0..layout.width).map(|column| array.route(rotation.slot(column))).collect();
        let sources = routes.iter().map(|route| (route.source, at));
        let places: Vec<_> = sources.chain(routes.iter().map(|route| (route.target, at))).collect();
        let mut home = self.read(&places).await?;
        let built = home.split_off(layout.width).into_iter().enumerate();
        let mut evidence = Evidence {
            change: *change,
            old: self.entries(change.row),
            new: new.to_vec(),
            home,
            others: built.filter_map(|(column, block)| Some((column, block?))).collect(),
            partials: Vec::new(),
            keep_torn: !array.forced,
        };
        for (payload, block) in payloads.iter().zip(self.read_payloads(payloads).await?) {
            let list = if payload.partial { &mut evidence.partials } else { &mut evidence.others };
            list.extend(block.map(|block| (payload.column, block)));
        }
        Ok(evidence)
    }

    async fn decide(
        &self,
        change: &RowChange,
        new: &[Entry],
        payloads: &[Payload],
    ) -> Result<Outcome, Halt> {
        let layout = self.lane.layout();
        let mut first = self.evidence(change, new, payloads).await?;
        let outcome = resolve(layout, &first);
        if outcome.damaged == 0 {
            return Ok(outcome);
        }
        // Damage is final, so it is not taken on one look. What the two disagree on was misread,
        // and cannot be kept as found.
        let mut second = self.evidence(change, new, payloads).await?;
        for (column, home) in second.home.iter_mut().enumerate() {
            if *home != first.home[column] {
                let both = home.take().into_iter().chain(first.home[column].take());
                second.others.extend(both.map(|block| (column, block)));
            }
        }
        second.others.append(&mut first.others);
        Ok(resolve(layout, &second))
    }

    /// Decides and commits the rows of a ready item that has no commit.
    async fn settle(&mut self, ready: &Item) -> Result<(), Halt> {
        let (lane, layout) = (self.lane, self.lane.layout());
        let mut commit = Item {
            stage: Stage::Commit,
            transaction: ready.transaction,
            area: layout.transactions(),
            rows: Vec::new(),
            entries: Vec::new(),
        };
        let mut old_area = PayloadArea::new(layout, lane.number, ready.area);
        let mut new_area = PayloadArea::new(layout, lane.number, commit.area);
        let mut writes = Vec::new();
        for (change, new) in ready.rows(layout) {
            let (row, rotation) = (change.row, layout.rotation(change.row));
            let payloads: Vec<_> = old_area.place(layout, change, rotation).collect();
            let outcome = self.decide(change, new, &payloads).await?;
            self.report.rolled_forward_blocks += u64::from(outcome.forward.count_ones());
            self.report.rolled_back_blocks += u64::from(outcome.back.count_ones());
            let logged = outcome.blocks.iter().fold(0, |set, (column, _)| set | 1 << column);
            let change = RowChange { row, changed: outcome.damaged, logged, partial: false };
            let payloads = new_area.place(layout, &change, rotation);
            writes.extend(
                payloads
                    .zip(outcome.blocks)
                    .map(|(to, (column, block))| (row, column, to.at, block)),
            );
            if (0..layout.data)
                .any(|it| has(outcome.damaged, it) && outcome.entries[it] == Entry::LOST)
            {
                lane.array.met_unrecoverable();
            }
            commit.rows.push(change);
            commit.entries.extend(outcome.entries);
        }
        if lane.is_writable() {
            self.write(&writes).await?;
            let ticket = lane.append(commit.transaction, |out| {
                record::put_item(
                    out,
                    commit.stage,
                    commit.transaction,
                    commit.area,
                    commit.rows.len(),
                );
                commit
                    .rows(layout)
                    .for_each(|(change, entries)| record::put_row(out, change, entries));
            });
            lane.journaled(self.task, ticket).await?;
        }
        writes.iter_mut().for_each(|(row, _, at, _)| *at = layout.home(*row));
        self.write_home(writes).await?;
        self.apply(&commit);
        Ok(())
    }
}
