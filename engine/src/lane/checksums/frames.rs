//! Which pages are in the cache, and which of them may leave.
//!
//! Invariants:
//! - A frame with a pin keeps its page. The lane reads and changes only pinned frames.
//! - Loading, being dirty and being saved each hold a pin. So a dirty page leaves only once it is
//!   durable on the members, and a page that is not here is as the index and its deltas say.
//! - Writes wait while half the frames are dirty or being saved, so readers keep the rest.
//! - Only a loaded page is ever dirty.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use super::schedule::{CHANGED_PAGES, Ticket};
use super::shard::Usage;
use super::shards::Shards;
use crate::BLOCK_SIZE;
use crate::array::OrFailed;
use crate::cache::{Cache, Frame};
use crate::format::entry::Word;
use crate::format::node::PAGE_WORDS;
use crate::lane::context::Context;
use crate::runtime::{Scheduler, Signal};
use crate::sync::atomic::Ordering::Relaxed;
use crate::units::Page;

/// Lately used frames that the clock passes over before it takes any that is not pinned.
const EVICTION_SCAN: usize = 64;
/// How far ahead of the clock's hand the CPU is asked for what an eviction touches.
const EVICTION_LEAD: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Contents {
    #[default]
    Nothing,
    Loading,
    Loaded,
    /// No copy could be read. The frame is given up with its last pin, so the next use retries.
    Unreadable,
}

/// What decides how a page's next change is recorded.
#[derive(Clone, Copy, Default)]
pub struct History {
    /// How many deltas the page has.
    pub deltas: u32,
    /// For [`Checkpoints::note_change`](super::schedule::Checkpoints::note_change).
    pub last_change: Option<Ticket>,
}

#[derive(Clone, Copy, Default)]
struct FrameState {
    pins: u32,
    contents: Contents,
    /// `Some` while it is dirty, with the change since the page was last saved.
    dirty: Option<Usage>,
    history: History,
}

#[derive(Default)]
struct Table {
    /// Those that have been used so far, of `capacity`.
    frames: Vec<FrameState>,
    capacity: usize,
    pinned: usize,
    /// The hand of the clock algorithm, which picks the page to evict.
    hand: usize,
    dirty: Vec<Frame>,
    /// How many frames are being written.
    saving: usize,
    /// Somebody needs a frame, and found them all pinned.
    exhausted: bool,
    to_load: VecDeque<Frame>,
}

impl Table {
    fn frame(&mut self, frame: Frame) -> &mut FrameState {
        &mut self.frames[frame.0 as usize]
    }

    fn pin(&mut self, frame: Frame) {
        self.frame(frame).pins += 1;
        self.pinned += usize::from(self.frame(frame).pins == 1);
    }

    /// A frame that was never used, or else the next that is neither pinned nor lately used. There
    /// must be an unpinned one.
    fn victim(&mut self, cache: &Cache) -> Frame {
        if self.frames.len() < self.capacity {
            self.frames.push(FrameState::default());
            return Frame(self.frames.len() as u32 - 1);
        }
        let mut spared = 0;
        loop {
            let frame = Frame(self.hand as u32);
            self.hand = (self.hand + 1) % self.capacity;
            cache.prefetch_bucket_of(Frame(((self.hand + EVICTION_LEAD) % self.capacity) as u32));
            if self.frame(frame).pins > 0 {
                continue;
            } else if spared == EVICTION_SCAN {
                crossed!(EvictionScan);
            } else if cache.take_recent(frame) {
                spared += 1;
                continue;
            }
            return frame;
        }
    }
}

pub struct Frames {
    context: Context,
    shards: Rc<Shards>,
    table: RefCell<Table>,
    freed: Signal,
    load_wanted: Signal,
    load_ended: Signal,
    /// Something has changed that bears on whether a write-back is needed.
    pressure_changed: Signal,
}

impl Frames {
    pub fn new(context: &Context, shards: &Rc<Shards>, scheduler: &Scheduler) -> Self {
        Self {
            context: context.clone(),
            shards: shards.clone(),
            table: RefCell::default(),
            freed: scheduler.signal(),
            load_wanted: scheduler.signal(),
            load_ended: scheduler.signal(),
            pressure_changed: scheduler.signal(),
        }
    }

    /// Makes the lane's cache. Fails the array if memory runs out.
    pub fn allocate(&self, frames: usize) -> OrFailed {
        let layout = self.context.layout();
        let Some(cache) = Cache::new(frames, layout.page_words()) else {
            let message =
                format!("no memory to cache {frames} checksum blocks; lower checksum_cache_mb");
            return Err(self.context.array.fail(message));
        };
        self.context.shared().cache.get_or_init(|| cache);
        self.table.borrow_mut().capacity = frames;
        let (most_dirty, table) = (self.most_dirty(), &mut *self.table.borrow_mut());
        table.frames.reserve_exact(frames);
        table.dirty.reserve(most_dirty);
        table.to_load.reserve(most_dirty);
        Ok(())
    }

    // Pinning.

    /// Whether all of a page is unwritten, as far as can be told without pinning it. One that is pinned
    /// may be about to get a write that was refused in part, and has had its answer.
    pub fn is_known_unwritten(&self, page: Page) -> bool {
        let (shard, number) = self.shards.of(page);
        // A frame that is being saved is still dirty, or else the index shows it.
        let is_busy = |frame| self.is_dirty(frame) || self.table.borrow_mut().frame(frame).pins > 0;
        !shard.index.page(number).is_written()
            && !shard.has_deltas(number)
            && !self.context.cache().find(page).is_some_and(is_busy)
    }

    fn is_on_members(&self, page: Page) -> bool {
        let (shard, number) = self.shards.of(page);
        shard.index.page(number).is_written()
    }

    /// Pins the frame of `page`, and starts loading it if need be. `None` if no frame is free.
    pub fn pin(&self, page: Page) -> Option<Frame> {
        let (table, cache) = (&mut *self.table.borrow_mut(), self.context.cache());
        if let Some(frame) = cache.find(page) {
            table.pin(frame);
            return Some(frame);
        }
        if table.pinned == table.capacity {
            crossed!(AllFramesPinned);
            if !std::mem::replace(&mut table.exhausted, true) {
                self.pressure_changed.notify();
            }
            self.freed.watch();
            return None;
        }
        let frame = table.victim(cache);
        let bytes = table.frames.len() * BLOCK_SIZE;
        self.context.shared().gauges.frame_bytes.store(bytes as u64, Relaxed);
        invariant!(table.frame(frame).dirty.is_none(), "a dirty page is never evicted");
        if table.frame(frame).contents == Contents::Loaded {
            reached!(PageEvicted);
        }
        cache.assign(frame, page);
        table.pin(frame);
        if self.is_on_members(page) {
            table.frame(frame).contents = Contents::Loading;
            table.pin(frame);
            table.to_load.push_back(frame);
            cache.prefetch(frame, 0);
            self.load_wanted.notify_one();
        } else {
            table.frame(frame).contents = Contents::Loaded;
            table.frame(frame).history = self.open(frame, &mut [Word::UNWRITTEN; PAGE_WORDS]);
        }
        Some(frame)
    }

    /// Adds a pin to a frame that has one.
    pub fn add_pin(&self, frame: Frame) {
        let table = &mut *self.table.borrow_mut();
        invariant!(table.frame(frame).pins > 0, "an unpinned frame may hold any page");
        table.pin(frame);
    }

    pub fn unpin(&self, frame: Frame) {
        let (reserve, table) = (self.batch_size(), &mut *self.table.borrow_mut());
        let state = table.frame(frame);
        state.pins = state.pins.checked_sub(1).expect("each pin is released once");
        if state.pins > 0 {
            return;
        }
        invariant!(
            state.dirty.is_none() && state.contents != Contents::Loading,
            "a page that is dirty or loading stays pinned"
        );
        if state.contents == Contents::Unreadable {
            state.contents = Contents::Nothing;
            self.context.cache().vacate(frame);
        }
        table.pinned -= 1;
        if std::mem::take(&mut table.exhausted) || table.pinned + reserve + 1 == table.capacity {
            self.freed.notify();
        }
    }

    // Loading.

    /// Whether a pinned page could be read. `None` while it is loading.
    pub fn is_readable(&self, frame: Frame) -> Option<bool> {
        let contents = self.table.borrow_mut().frame(frame).contents;
        if contents == Contents::Loading {
            self.load_ended.watch();
            return None;
        }
        Some(contents == Contents::Loaded)
    }

    /// A frame for a loader to `fill` or to `fail_load`, and then to `unpin`.
    pub fn next_to_load(&self) -> Option<Frame> {
        self.load_wanted.watch();
        self.table.borrow_mut().to_load.pop_front()
    }

    /// Gives a loading frame the entries that the members have, and lets readers in.
    pub fn fill(&self, frame: Frame, entries: &mut [Word; PAGE_WORDS]) {
        self.table.borrow_mut().frame(frame).history = self.open(frame, entries);
        self.end_load(frame, Contents::Loaded);
    }

    /// Gives an unreadable frame entries in place of the lost ones and their deltas. The caller must
    /// mark it dirty.
    pub fn replace(&self, frame: Frame, entries: &[Word; PAGE_WORDS]) {
        self.context.cache().open(frame, entries);
        self.end_load(frame, Contents::Loaded);
    }

    /// Fills a frame with `stored` and the page's deltas.
    fn open(&self, frame: Frame, stored: &mut [Word; PAGE_WORDS]) -> History {
        let cache = self.context.cache();
        let (shard, number) = self.shards.of(cache.page(frame));
        let deltas = shard.apply_deltas(number, stored) as u32;
        cache.open(frame, stored);
        History { deltas, last_change: None }
    }

    pub fn fail_load(&self, frame: Frame) {
        self.end_load(frame, Contents::Unreadable);
    }

    fn end_load(&self, frame: Frame, contents: Contents) {
        self.table.borrow_mut().frame(frame).contents = contents;
        self.load_ended.notify();
    }

    // Changing and saving.

    pub fn is_dirty(&self, frame: Frame) -> bool {
        self.table.borrow_mut().frame(frame).dirty.is_some()
    }

    /// Lets `change` see and update the history of a pinned page, and whether it is dirty.
    #[inline]
    pub fn with_history<T>(&self, frame: Frame, change: impl FnOnce(&mut History, bool) -> T) -> T {
        let table = &mut *self.table.borrow_mut();
        let state = table.frame(frame);
        invariant!(
            state.pins > 0 && state.contents == Contents::Loaded,
            "only a pinned, loaded page is changed"
        );
        change(&mut state.history, state.dirty.is_some())
    }

    /// Has a pinned page written by the next write-back, which also passes `change` on to the root.
    pub fn mark_dirty(&self, frame: Frame, change: Usage) {
        let table = &mut *self.table.borrow_mut();
        let state = table.frame(frame);
        invariant!(
            state.pins > 0 && state.contents == Contents::Loaded,
            "only a pinned, loaded page is changed"
        );
        let (was_clean, usage) = (state.dirty.is_none(), state.dirty.get_or_insert_default());
        *usage += change;
        if was_clean {
            state.history.deltas = 0;
            let (shard, number) = self.shards.of(self.context.cache().page(frame));
            shard.page_dirtied(number);
            table.pin(frame);
            table.dirty.push(frame);
            self.pressure_changed.notify();
        }
    }

    fn pressure<T>(&self, look: impl FnOnce(&Table) -> T) -> T {
        self.pressure_changed.watch();
        look(&self.table.borrow())
    }

    /// Dirty pages that start a write-back.
    fn dirty_limit(&self) -> usize {
        self.batch_size().min(CHANGED_PAGES / self.context.layout().lanes as usize)
    }

    /// How many frames one flow may take without crowding out the rest.
    pub fn batch_size(&self) -> usize {
        (self.table.borrow().capacity / 4).max(1)
    }

    /// Whether a page may be pinned ahead of need, and still leave readers their share.
    pub fn has_spare(&self) -> bool {
        let table = self.table.borrow();
        let has_spare = table.pinned + self.batch_size() < table.capacity;
        if !has_spare {
            self.freed.watch();
        }
        has_spare
    }

    /// A bound on the dirty pages under any load, for sizing lists of them.
    pub fn most_dirty(&self) -> usize {
        self.table.borrow().capacity.min(4 * CHANGED_PAGES)
    }

    /// Whether many pages are dirty, or dirty pages hold frames that somebody is waiting for.
    pub fn wants_write_back(&self) -> bool {
        let (dirty, exhausted) = self.pressure(|table| (table.dirty.len(), table.exhausted));
        dirty >= self.dirty_limit() || (exhausted && dirty > 0)
    }

    /// Whether writes must wait for a write-back to end.
    pub fn is_too_dirty(&self) -> bool {
        self.pressure(|table| table.dirty.len() + table.saving) >= 2 * self.dirty_limit()
    }

    /// A write-back begins: moves the dirty frames into the empty `saving`.
    pub fn begin_save(&self, saving: &mut Vec<Frame>) {
        let table = &mut *self.table.borrow_mut();
        invariant!(table.saving == 0 && saving.is_empty(), "one write-back runs at a time");
        std::mem::swap(saving, &mut table.dirty);
        table.saving = saving.len();
        self.pressure_changed.notify();
    }

    /// A page is being copied out, so any later change makes it dirty again. The pin
    /// that it had for being dirty lasts until `end_save`.
    pub fn mark_clean(&self, frame: Frame) -> Usage {
        self.table.borrow_mut().frame(frame).dirty.take().expect("a page is saved once")
    }

    /// The pages are durable: empties `saved`, whose frames may now be evicted.
    pub fn end_save(&self, saved: &mut Vec<Frame>) {
        self.table.borrow_mut().saving = 0;
        saved.drain(..).for_each(|frame| self.unpin(frame));
        self.pressure_changed.notify();
    }
}

#[cfg(test)]
mod tests;
