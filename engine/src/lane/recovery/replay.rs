//! The writing half of a start: finishing what a crash interrupted.
//!
//! This can be cut too, at any point, so it goes in an order that a later start can repeat:
//!
//! 1. The last batch and the roots may be on one member only. Write them to all. The new lead root
//!    discards every record after that batch.
//! 2. Apply the commits to the pages, and write in place the payloads that may not have got there.
//! 3. Decide each interrupted row. Log and commit the outcome, and only then write it in place.

use std::collections::{BTreeMap, BTreeSet};

use super::chain::Found;
use super::evidence::{self, Interrupted};
use super::io::{Io, Write};
use crate::array::OrFailed;
use crate::buffer::Pool;
use crate::format::entry::{Entry, Word};
use crate::format::record::{self, Item, PayloadArea, RowChange, Stage};
use crate::format::root::Root;
use crate::lane::checksums::log_io::{self, Repair};
use crate::lane::checksums::{entries, load, roots};
use crate::lane::parts::Parts;
use crate::lane::write::batches;
use crate::runtime::{Step, Task};
use crate::units::{Columns, Devices, HostBlock, Page, Row};
use crate::{BlockRange, RecoveryReport};

/// Most pages that replay has pinned at once, so that they are read side by side.
const WINDOW_PAGES: usize = 256;
/// Pages that a start reads in order to list their lost blocks.
const LISTED_PAGES: usize = 256;

pub async fn run(task: &Task, lane: &Parts, pool: &Pool, found: Found) -> OrFailed<RecoveryReport> {
    let io = Io { task, lane, pool };
    if lane.array.is_writable() {
        rewrite_head_and_roots(io, &found).await?;
        for shard in lane.shards.iter().filter(|it| found.logs_to_repair.contains(&it.number)) {
            log_io::repair(task, lane, shard, Repair::Scrub, pool).await?;
        }
    }
    let report = RecoveryReport {
        replayed_transactions: found.commits.len() as u64,
        interrupted_transactions: found.interrupted.len() as u64,
        ..RecoveryReport::default()
    };
    let mut replay = Replay { io, report, damaged: BTreeMap::new() };
    replay.apply(&found.commits).await?;
    if !planted!(NoPayloadReplay) {
        replay.write_payloads_in_place(&found).await?;
    }
    for ready in &found.interrupted {
        replay.finish_interrupted(ready).await?;
    }
    let report = replay.end();
    list_lost_blocks(task, lane).await?;
    lane.checkpoints.note_write();
    Ok(report)
}

async fn rewrite_head_and_roots(Io { task, lane, pool }: Io<'_>, found: &Found) -> OrFailed {
    // The pool holds any batch that the engine writes. A longer one is forged.
    if let Some((batch, items)) = found.head.as_ref().filter(|(it, _)| it.blocks() <= pool.len()) {
        batches::encode(lane, batch, items, pool);
        let push = || batches::push(task, lane, batch, pool, lane.array.members.writable());
        task.write_metadata(Step::Other, Devices::EMPTY, push).await?;
    }
    let generation = lane.array.generation();
    let (tail, head) = (lane.journal.tail(), lane.journal.head());
    let renewed = |root: &Root| Root { generation, tail, head, ..root.clone() };
    let all: Vec<_> = lane.shards.iter().map(|shard| shard.roots.durable(renewed)).collect();
    roots::write(task, &lane.array, lane.shards.iter().map(|it| &it.roots).zip(&all), pool).await
}

/// Puts the blocks that were lost before this start on the bad block list.
async fn list_lost_blocks(task: &Task, lane: &Parts) -> OrFailed {
    let mut listed = 0;
    for shard in lane.shards.iter().filter(|it| it.roots.durable(|root| root.lost_blocks > 0)) {
        let mut next = 0;
        while let Some(pages) = shard.index.next_group(next) {
            next = pages.end;
            for number in pages.filter(|&number| shard.index.page(number).has_lost()) {
                if listed == LISTED_PAGES {
                    crossed!(ListedPages);
                    return Ok(());
                }
                listed += 1;
                let page = lane.layout().shard_page(shard.number, number);
                let (frame, readable) = load::pin_and_load(task, lane, page).await?;
                if readable {
                    entries::list_lost(lane, frame);
                }
                lane.frames.unpin(frame);
            }
            task.yield_now().await?;
        }
    }
    Ok(())
}

struct Replay<'a> {
    io: Io<'a>,
    report: RecoveryReport,
    /// The blocks that a recovery left torn or lost, and that nothing has changed since.
    damaged: BTreeMap<HostBlock, Entry>,
}

impl Replay<'_> {
    async fn entries(&self, row: Row) -> OrFailed<Vec<Entry>> {
        let Io { task, lane, .. } = self.io;
        let (page, within) = lane.layout().page_of(row);
        let frame = load::pin_for_change(task, lane, page).await?;
        let entries = entries::of_row(lane, frame, within).collect();
        lane.frames.unpin(frame);
        Ok(entries)
    }

    /// Applies commits a page at a time, oldest first within each. So each page is loaded once, and
    /// they need not all fit in the cache together.
    async fn apply(&mut self, commits: &[Item]) -> OrFailed {
        let (Io { task, lane, .. }, layout) = (self.io, self.io.lane.layout());
        let mut by_page = BTreeMap::<Page, Vec<_>>::new();
        for (index, commit) in commits.iter().enumerate() {
            reached!(CommitReplayed);
            let by_recovery = commit.area == layout.recovery_area();
            for (change, new) in commit.rows(layout) {
                by_page.entry(layout.page_of(change.row).0).or_default().push((
                    change,
                    new,
                    by_recovery,
                ));
            }
            if index % 64 == 63 {
                task.yield_now().await?;
            }
        }
        let pages: Vec<_> = by_page.into_iter().collect();
        for pages in pages.chunks(WINDOW_PAGES.min(lane.frames.batch_size())) {
            let mut frames = Vec::new();
            for &(page, _) in pages {
                frames.push(task.until_some(|| lane.frames.pin(page)).await?);
            }
            for ((page, rows), pinned) in pages.iter().zip(frames) {
                let frame = load::pin_for_change(task, lane, *page).await?;
                for &(change, new, by_recovery) in rows {
                    entries::publish(lane, frame, change.row, Columns::EMPTY, new);
                    self.note_damage(change, new, by_recovery);
                }
                [frame, pinned].into_iter().for_each(|frame| lane.frames.unpin(frame));
            }
            task.yield_now().await?;
        }
        Ok(())
    }

    /// In recovery's own commits, `changed` names the damage. So it is reported even if the start
    /// that found it was cut.
    fn note_damage(&mut self, change: &RowChange, new: &[Word], by_recovery: bool) {
        let layout = self.io.lane.layout();
        for column in 0..layout.data {
            let entry = layout.entry(new, column);
            let (block, named) =
                (layout.host_block(change.row, column), change.changed.contains(column));
            if named && by_recovery {
                self.damaged.insert(block, entry);
            } else if named || self.damaged.get(&block) != Some(&entry) {
                self.damaged.remove(&block);
            }
        }
    }

    /// A commit can be durable before the parity that was written beside it. A payload area is
    /// reused only once its blocks are durable in place, so only its last commit can still need it.
    /// A payload counts only if it matches the row's present entry.
    async fn write_payloads_in_place(&self, found: &Found) -> OrFailed {
        let (lane, layout) = (self.io.lane, self.io.lane.layout());
        let interrupted: BTreeSet<Row> =
            found.interrupted.iter().flat_map(|item| &item.rows).map(|change| change.row).collect();
        let last: BTreeMap<usize, &Item> = found.commits.iter().map(|it| (it.area, it)).collect();
        for commit in last.values() {
            let mut area = PayloadArea::new(lane.number, commit.area);
            let (mut rows, mut payloads) = (Vec::new(), Vec::new());
            for change in &commit.rows {
                for payload in area.place(layout, change, layout.rotation(change.row)) {
                    if !payload.partial && !interrupted.contains(&change.row) {
                        rows.push(change.row);
                        payloads.push(payload);
                    }
                }
            }
            let blocks = self.io.read_payloads(&payloads).await?;
            let mut writes = Vec::new();
            for ((row, payload), block) in rows.into_iter().zip(payloads).zip(blocks) {
                let entry = self.entries(row).await?[layout.entry_of(payload.column)];
                if let Some(block) = block.filter(|block| lane.checks().entry(block) == entry) {
                    reached!(PayloadReplayed);
                    writes.push(Write { row, column: payload.column, at: payload.at, block });
                }
            }
            self.io.write_in_place(writes).await?;
        }
        Ok(())
    }

    /// Decides the rows of a ready item that has no commit, and commits them. The blocks go first
    /// to recovery's own payload area, so a cut here leaves either the same evidence or the outcome.
    async fn finish_interrupted(&mut self, ready: &Item) -> OrFailed {
        let (Io { task, lane, .. }, layout) = (self.io, self.io.lane.layout());
        let (stage, transaction, area) = (Stage::Commit, ready.transaction, layout.recovery_area());
        let mut commit = Item { stage, transaction, area, rows: Vec::new(), entries: Vec::new() };
        let mut old_area = PayloadArea::new(lane.number, ready.area);
        let mut new_area = PayloadArea::new(lane.number, area);
        let mut writes = Vec::new();
        for (change, new) in ready.rows(layout) {
            let (row, rotation) = (change.row, layout.rotation(change.row));
            let payloads = &old_area.place(layout, change, rotation).collect::<Vec<_>>();
            let old = &self.entries(row).await?;
            let new = &(0..layout.row_entries).map(|it| layout.entry(new, it)).collect::<Vec<_>>();
            let interrupted = Interrupted { change, old, new, payloads };
            let outcome = evidence::decide(self.io, interrupted).await?;
            self.report.rolled_forward_blocks += outcome.forward.len() as u64;
            self.report.rolled_back_blocks += outcome.back.len() as u64;
            if outcome.damaged.iter().any(|column| outcome.entries[column] == Entry::LOST) {
                lane.array.met_unrecoverable();
            }
            let logged = outcome.blocks.iter().map(|&(column, _)| column).collect();
            let change = RowChange { row, changed: outcome.damaged, logged, partial: false };
            for (to, (column, block)) in
                new_area.place(layout, &change, rotation).zip(outcome.blocks)
            {
                writes.push(Write { row, column, at: to.at, block });
            }
            commit.rows.push(change);
            let words = outcome.entries.iter().flat_map(|it| &it.words()[..layout.entry_words]);
            commit.entries.extend(words);
        }
        if lane.array.is_writable() {
            self.io.write(&writes).await?;
            let ticket = lane.journal.append(transaction, stage, |out| {
                record::put_item(out, stage, transaction, area, commit.rows(layout));
            });
            task.until(|| lane.journal.is_durable(ticket)).await?;
        }
        self.io.write_in_place(writes).await?;
        self.apply(&[commit]).await
    }

    fn end(self) -> RecoveryReport {
        let mut report = self.report;
        for (HostBlock(first_block), entry) in self.damaged {
            let (count, ranges) = match entry {
                Entry::LOST => (&mut report.lost_blocks, &mut report.lost_ranges),
                _ => (&mut report.torn_blocks, &mut report.torn_ranges),
            };
            *count += 1;
            ranges.push(BlockRange { first_block, blocks: 1 });
        }
        report
    }
}
