//! One shard of the checksums: what has changed in it since its last root, and when to merge.
//!
//! Invariants:
//! - A page's present entries are its frame's if that is dirty. Otherwise they are those that the
//!   index leads to, with the table's deltas applied.
//! - A root's counts are those of the pages that it leads to, with its log applied.
//! - Deltas are stamped with the next checkpoint to begin, which logs them. Pages are stamped with the
//!   next to end, whose root names them.

use std::cell::Ref;

use super::budget::deltas_per_write;
use super::chains::Capacity;
use super::counts::Counts;
use super::deltas::{Deltas, LogPoint};
use super::index::Index;
use super::log::Log;
use super::roots::Roots;
use super::schedule::CHANGED_PAGES;
use crate::Micros;
use crate::format::digest::Digest;
use crate::format::entry::Word;
use crate::format::log::{Delta, LogBlock, LogBounds, MOST_DELTAS};
use crate::format::node::{Node, NodeRef};
use crate::format::root::Root;
use crate::lane::context::Context;
use crate::runtime::{Scheduler, WatchedState};

/// On real drives, a log with fewer places would be merged more often than pages are written without.
const MIN_LOG_PLACES: u64 = 8;
/// A delta is merged before it is this many checkpoints old: see `NodeRef::takes_deltas_of`.
const OLDEST_DELTA: u64 = 1 << 27;
/// After a page could not be read, merges pause for this long. Changes then make their pages dirty.
const MERGE_RETRY: Micros = 10_000_000;

/// A change in the numbers of used and of lost data blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub used: i64,
    pub lost: i64,
}

impl std::ops::Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        // A root can claim any count.
        Self {
            used: self.used.saturating_add(other.used),
            lost: self.lost.saturating_add(other.lost),
        }
    }
}

impl std::ops::Sub for Usage {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            used: self.used.saturating_sub(other.used),
            lost: self.lost.saturating_sub(other.lost),
        }
    }
}

impl std::ops::AddAssign for Usage {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// How badly a shard needs pages merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pressure {
    Low,
    /// Worth merging along with another shard's pages.
    Rising,
    High,
}

struct State {
    deltas: Deltas,
    log: Log,
    /// The number of the next checkpoint to begin.
    next_checkpoint: u64,
    /// Of the deltas since the last one began, and of all else that the next root will count.
    delta_usage: Usage,
    saved_usage: Usage,
    /// Something has changed since the last checkpoint began.
    changed: bool,
    /// The last checkpoint wrote more than a root. A root can only vouch for the checkpoints before
    /// its own, so until the next root, a member that left would have to catch up on that too.
    unconfirmed: bool,
    /// Index blocks to write again though nothing under them changed.
    stale_nodes: Vec<Node>,
    /// The log is damaged just before this block, so all that is older must be merged.
    merge_before: u64,
    merge_resumes: Micros,
}

impl State {
    /// The tail that a checkpoint begun now would give the log.
    fn possible_tail(&self) -> u64 {
        if planted!(LogTailPastLiveDeltas) {
            return self.log.bounds().head;
        }
        let head = self.log.head_with(0);
        self.deltas.oldest().map_or(head, |oldest| oldest.sequence.min(head))
    }
}

pub struct Shard {
    pub number: usize,
    pub index: Index,
    pub roots: Roots,
    pub counts: Counts,
    context: Context,
    state: WatchedState<State>,
    scheduler: Scheduler,
}

impl Shard {
    pub fn new(context: &Context, number: usize, scheduler: &Scheduler) -> Self {
        let layout = context.layout();
        let pages = layout.shard_pages(number, context.array.rows());
        let checksum = layout.geometry.checksum;
        let index = Index::new(number, pages, layout.geometry.shape.fanout as usize, checksum);
        let state = State {
            deltas: Deltas::new(pages),
            log: Log::new(checksum),
            next_checkpoint: 1,
            delta_usage: Usage::default(),
            saved_usage: Usage::default(),
            changed: false,
            unconfirmed: false,
            stale_nodes: Vec::new(),
            merge_before: 0,
            merge_resumes: 0,
        };
        Self {
            number,
            roots: Roots::new(number, index.top_bytes()),
            index,
            counts: Counts::new(scheduler),
            context: context.clone(),
            state: scheduler.watched_state(state),
            scheduler: scheduler.clone(),
        }
    }

    // For a start.

    /// Lets the table take that much. Returns false if memory ran out.
    pub fn allow_deltas(&self, capacity: Capacity) -> bool {
        let layout = self.context.layout();
        let between_checkpoints = CHANGED_PAGES * deltas_per_write(layout) / layout.shards as usize;
        self.state.update(|state| {
            state.log.set_buffer(2 * between_checkpoints.min(capacity.deltas));
            state.deltas.reserve(capacity)
        })
    }

    /// Goes on from the root that a scan has found.
    pub fn resume(&self, root: &Root) {
        self.index.set_children(None, &root.top);
        self.roots.adopt(root);
        let [used, lost] = [root.used_blocks, root.lost_blocks].map(|it| it as i64);
        self.counts.add(0, Usage { used, lost });
        self.state.update(|state| {
            state.next_checkpoint = root.number + 1;
            state.log.resume(root.log);
        });
    }

    /// Takes in a block of the log. They must come newest first, after the index. Returns how many of
    /// its deltas still apply.
    pub fn replay(&self, sequence: u64, block: &LogBlock<'_>) -> usize {
        // Which do is as good as random, so they are picked out with no branch.
        let (mut live, mut count, pages) = ([0u8; MOST_DELTAS], 0, self.index.pages());
        for (place, delta) in block.deltas.iter().enumerate().rev() {
            let is_live = NodeRef(pages[delta.page()]).takes_deltas_of(block.checkpoint);
            live[count] = place as u8;
            count += usize::from(is_live || planted!(StaleDeltasReplayed));
        }
        drop(pages);
        if count < block.deltas.len() {
            reached!(StaleDeltaSkipped);
        }
        let at = LogPoint { sequence, checkpoint: block.checkpoint };
        let live = live[..count].iter().map(|&place| &block.deltas[usize::from(place)]);
        if count > 0 {
            reached!(DeltaReplayed);
        }
        self.index.note_used(live.clone().map(Delta::page));
        self.state.update(|state| state.deltas.replay(live, at));
        count
    }

    /// Lets the log use the room that the array has for it, as soon as it can.
    pub fn grow_log(&self) {
        let (array, layout) = (&self.context.array, self.context.layout());
        let places = layout.log_places(self.number, array.rows());
        let least = if layout.geometry.alignment == 1 { 1 } else { MIN_LOG_PLACES };
        if array.has_logs() && !array.is_in_reshape() && places >= least {
            self.state.update(|state| state.log.grow(places));
        }
    }

    pub fn grow(&self, rows: u64) {
        let pages = self.context.layout().shard_pages(self.number, rows);
        self.index.grow(pages);
        self.state.update(|state| state.deltas.grow(pages));
    }

    // For changing and loading pages.

    /// Records changes to a page that is not dirty, if the table and the log have room.
    pub fn try_add_deltas(&self, deltas: &[Delta], usage: Usage) -> bool {
        let (state, page) = (&mut *self.state.change_quietly(), deltas[0].page());
        if (self.context.array.is_in_reshape() && !planted!(ReshapeKeepsLogs))
            || !state.log.has_room(deltas.len())
            || !self.index.page(page).takes_deltas_of(state.next_checkpoint)
        {
            return false;
        }
        if !state.deltas.has_room(deltas.len()) {
            crossed!(DeltaTableFull);
            return false;
        }
        let at =
            LogPoint { sequence: state.log.next_sequence(), checkpoint: state.next_checkpoint };
        for delta in deltas {
            state.deltas.add(delta, at);
            state.log.push(*delta);
        }
        self.index.note_used([page]);
        state.delta_usage += usage;
        state.changed = true;
        self.state.notify();
        true
    }

    /// A page has turned dirty, so its frame holds its deltas now.
    pub fn page_dirtied(&self, page: usize) {
        self.index.note_used([page]);
        self.state.update(|state| {
            if state.deltas.move_to_frame(page, state.next_checkpoint)
                && !planted!(DeadDeltasLogged)
            {
                state.log.drop_unlogged(page);
            }
            state.changed = true;
        });
    }

    /// A dirty page is being written: with this digest and whether it holds a lost entry, or not at all
    /// because it is empty.
    pub fn page_saved(&self, page: usize, written: Option<(Digest, bool)>, usage: Usage) {
        let checkpoint = self.roots.checkpoint() + 1;
        self.index.save_page(page, |old| match written {
            Some((digest, has_lost)) => old.rewritten(digest.first(), checkpoint, has_lost),
            None => old.emptied(checkpoint),
        });
        self.index.set_rest(self.index.node(0, page), &written.unwrap_or_default().0);
        self.state.update(|state| {
            state.deltas.page_saved(page);
            state.saved_usage += usage;
        });
    }

    /// Has the next root's counts corrected by this much.
    pub fn correct_counts(&self, by: Usage) {
        self.state.update(|state| {
            state.saved_usage += by;
            state.changed = true;
        });
    }

    /// Starts what loading a page will ask on its way into the CPU's cache.
    pub fn prefetch(&self, page: usize) {
        self.index.prefetch(page);
        self.state.peek().deltas.prefetch(page);
    }

    pub fn has_deltas(&self, page: usize) -> bool {
        self.state.peek().deltas.has_changes(page)
    }

    /// Brings entries that were read from the members up to date. Returns how many deltas that took.
    pub fn apply_deltas(&self, page: usize, entries: &mut [Word]) -> usize {
        self.state.peek().deltas.apply(page, entries)
    }

    /// Whether a page holds anything that a member with checkpoint `since` may lack. With zero for
    /// that, it is whether the page holds anything at all.
    pub fn page_changed_after(&self, page: usize, since: u64) -> bool {
        let state = self.state.peek();
        let overlooked = since != 0 && planted!(CatchUpMissesDeltas);
        self.index.page(page).written_after(since, self.roots.checkpoint() + 1)
            || (!overlooked && state.deltas.changed_after(page, since, state.next_checkpoint))
    }

    /// Has an index block written by the next checkpoint.
    pub fn mark_stale(&self, node: Node) {
        self.state.update(|state| {
            state.stale_nodes.push(node);
            state.changed = true;
        });
    }

    // For merging.

    pub fn pressure(&self) -> Pressure {
        self.state.read(|state| {
            let log = state.log.bounds();
            if state.deltas.is_empty() || !self.scheduler.has_come(state.merge_resumes) {
                return Pressure::Low;
            }
            if self.context.array.is_in_reshape() && !planted!(ReshapeKeepsLogs) {
                return Pressure::High;
            }
            if state.deltas.is_nearly_full(32) {
                crossed!(DeltaTableHigh);
                return Pressure::High;
            }
            if let Some(oldest) = state.deltas.oldest() {
                if 4 * state.log.head_with(0).saturating_sub(oldest.sequence) > 3 * log.capacity {
                    crossed!(LogHigh);
                    return Pressure::High;
                }
                let age = state.next_checkpoint.saturating_sub(oldest.checkpoint);
                if oldest.sequence < state.merge_before || age >= OLDEST_DELTA {
                    return Pressure::High;
                }
            }
            if state.deltas.is_nearly_full(24) { Pressure::Rising } else { Pressure::Low }
        })
    }

    pub fn is_table_empty(&self) -> bool {
        self.state.read(|state| state.deltas.is_empty())
    }

    /// Whether the table is about to refuse deltas. One that a start has overfilled does not count,
    /// since writes could wait long for that to end.
    pub fn is_table_full(&self) -> bool {
        self.state
            .read(|state| state.deltas.is_nearly_full(128) && !state.deltas.is_past_capacity())
    }

    /// Offers `take` the next page to merge, if there is one, and goes past it if it is taken.
    pub fn offer_merge(&self, take: impl FnOnce(usize) -> bool) -> bool {
        let page = self.state.change_quietly().deltas.next_to_merge();
        let taken = page.is_some_and(take);
        if taken {
            self.state.change_quietly().deltas.advance_merge();
        }
        taken
    }

    /// The pages that were taken are dirty now, unless one could not be read.
    pub fn end_merges(&self, failed: bool) {
        self.state.update(|state| {
            state.deltas.end_merges(failed);
            if failed {
                state.merge_resumes = self.scheduler.now() + MERGE_RETRY;
            }
        });
    }

    /// No copy of this log block is good, so the log must be rid of it.
    pub fn merge_past(&self, sequence: u64) {
        self.state.update(|state| state.merge_before = state.merge_before.max(sequence + 1));
    }

    /// Whether the log still reaches back past a bad block, and merging can yet rid it of that.
    pub fn is_mending_log(&self) -> bool {
        self.state.read(|state| {
            state.log.bounds().tail < state.merge_before
                && self.scheduler.has_come(state.merge_resumes)
        })
    }

    // For checkpoints.

    /// Whether a checkpoint has anything to write for this shard.
    pub fn has_unsaved(&self) -> bool {
        self.state
            .read(|it| it.changed || it.unconfirmed || it.possible_tail() != it.log.bounds().tail)
    }

    /// Whether deltas will soon be refused unless a checkpoint logs them, or frees some of the log.
    pub fn wants_checkpoint(&self) -> bool {
        self.state.read(|state| {
            if state.log.is_buffer_half_full() {
                crossed!(LogBuffer);
                return true;
            }
            let LogBounds { capacity, tail, .. } = state.log.bounds();
            let is_nearly_full = 8 * (state.log.head_with(1) - tail) > 7 * capacity;
            (is_nearly_full || tail < state.merge_before)
                && state.possible_tail() > tail.max(state.merge_before.saturating_sub(1))
        })
    }

    /// Takes every change so far for a checkpoint, and starts `root` off as the one to end it.
    pub fn begin_checkpoint(&self, root: &mut Root) {
        self.grow_log();
        self.roots.durable(|durable| root.copy_from(durable));
        (root.complete, root.number) = (root.number, root.number + 1);
        self.state.update(|state| {
            invariant!(
                root.number == state.next_checkpoint,
                "deltas are stamped with their checkpoint"
            );
            state.next_checkpoint += 1;
            root.log = LogBounds { tail: state.possible_tail(), ..state.log.bounds() };
            state.log.freeze();
            state.saved_usage += std::mem::take(&mut state.delta_usage);
            state.changed = false;
        });
    }

    pub fn log(&self) -> Ref<'_, Log> {
        Ref::map(self.state.peek(), |state| &state.log)
    }

    /// See [`Log::hold`].
    pub fn hold_log_block(&self, sequence: Option<u64>) -> Option<u64> {
        self.state.update(|state| state.log.hold(sequence))
    }

    pub fn take_stale(&self) -> Vec<Node> {
        self.state.update(|state| std::mem::take(&mut state.stale_nodes))
    }

    /// The checkpoint has written its pages and index blocks: puts what they come to in its root.
    pub fn complete_root(&self, root: &mut Root) {
        self.log().check(root.log);
        let usage = self.state.update(|state| std::mem::take(&mut state.saved_usage));
        root.used_blocks = root.used_blocks.saturating_add_signed(usage.used);
        root.lost_blocks = root.lost_blocks.saturating_add_signed(usage.lost);
        root.top.resize(self.index.top_bytes(), 0);
        self.index.put_children(None, &mut root.top);
    }

    /// `root` is durable.
    pub fn end_checkpoint(&self, root: &Root, wrote_nodes: bool) {
        self.state.update(|state| {
            state.unconfirmed = wrote_nodes || root.log.head != state.log.bounds().head;
            state.log.end_checkpoint(root.log);
        });
    }

    pub fn table_bytes(&self) -> usize {
        self.state.peek().deltas.bytes()
    }
}

#[cfg(test)]
mod tests;
