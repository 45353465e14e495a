//! Which pages are in the cache, and which of them may leave.
//!
//! Invariants:
//! - A frame with a pin keeps its page. The lane reads and changes only pinned frames.
//! - Loading, being dirty and being saved each hold a pin. So a changed page leaves only once a
//!   durable root names its new contents, and a page that is not here is as the index says.
//! - Only a loaded page is ever dirty.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::iter::repeat;
use std::rc::Rc;

use super::index::Index;
use crate::array::OrFailed;
use crate::cache::{Cache, Frame};
use crate::format::node::Entry;
use crate::lane::context::Context;
use crate::runtime::{Scheduler, Signal};
use crate::units::Page;

/// Dirty pages, over all lanes, that start a checkpoint. Writes wait at twice as many, which
/// bounds what a recovery must load.
const DIRTY_PAGES: usize = 8192;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Contents {
    #[default]
    Nothing,
    Loading,
    Loaded,
    /// No copy could be read. The frame is given up with its last pin, so the next use retries.
    Unreadable,
}

/// A change in the numbers of used and of lost data blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub used: i32,
    pub lost: i32,
}

#[derive(Clone, Copy, Default)]
struct FrameState {
    pins: u32,
    contents: Contents,
    /// `Some` while it is dirty, with the change since the page was last saved.
    dirty: Option<Usage>,
}

#[derive(Default)]
struct Table {
    frames: Vec<FrameState>,
    pinned: usize,
    /// The hand of the clock algorithm, which picks the page to evict.
    hand: usize,
    dirty: Vec<Frame>,
    /// How many frames the checkpoint under way is writing.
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

    /// The next frame that is neither pinned nor lately used. There must be an unpinned one.
    fn victim(&mut self, cache: &Cache) -> Frame {
        loop {
            let frame = Frame(self.hand as u32);
            self.hand = (self.hand + 1) % self.frames.len();
            if self.frame(frame).pins == 0 && !cache.take_recent(frame) {
                return frame;
            }
        }
    }
}

pub struct Frames {
    context: Context,
    index: Rc<Index>,
    table: RefCell<Table>,
    freed: Signal,
    load_wanted: Signal,
    load_ended: Signal,
    /// Something has changed that bears on whether a checkpoint is needed.
    pressure_changed: Signal,
}

impl Frames {
    pub fn new(context: &Context, index: &Rc<Index>, scheduler: &Scheduler) -> Self {
        Self {
            context: context.clone(),
            index: index.clone(),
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
        let Some(cache) = Cache::new(frames, layout.page_rows as usize * layout.row_entries) else {
            let message =
                format!("no memory to cache {frames} checksum blocks; lower checksum_cache_mb");
            return Err(self.context.array.fail(message));
        };
        self.context.shared().cache.get_or_init(|| cache);
        let table = &mut *self.table.borrow_mut();
        table.frames = vec![FrameState::default(); frames];
        table.dirty.reserve(frames);
        table.to_load.reserve(frames);
        Ok(())
    }

    // Pinning.

    /// Whether all of a page is unwritten, as far as can be told without pinning it.
    pub fn is_known_unwritten(&self, page: Page) -> bool {
        !self.is_on_members(page) && self.context.cache().find(page).is_none()
    }

    fn is_on_members(&self, page: Page) -> bool {
        self.index.get(self.index.node_of(page)).is_written()
    }

    /// Pins the frame of `page`, and starts loading it if need be. `None` if no frame is free.
    pub fn pin(&self, page: Page) -> Option<Frame> {
        let (table, cache) = (&mut *self.table.borrow_mut(), self.context.cache());
        if let Some(frame) = cache.find(page) {
            table.pin(frame);
            return Some(frame);
        }
        if table.pinned == table.frames.len() {
            crossed!(AllFramesPinned);
            if !std::mem::replace(&mut table.exhausted, true) {
                self.pressure_changed.notify();
            }
            self.freed.watch();
            return None;
        }
        let frame = table.victim(cache);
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
            self.load_wanted.notify_one();
        } else {
            table.frame(frame).contents = Contents::Loaded;
            cache.open(frame, repeat(Entry::UNWRITTEN));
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
        let table = &mut *self.table.borrow_mut();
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
        if std::mem::take(&mut table.exhausted) {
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

    /// Gives a frame that is loading or unreadable its entries, and lets readers in.
    pub fn fill(&self, frame: Frame, entries: impl Iterator<Item = Entry>) {
        self.context.cache().open(frame, entries);
        self.end_load(frame, Contents::Loaded);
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

    /// Has a pinned page written by the next checkpoint, which also takes `change` into the root.
    pub fn mark_dirty(&self, frame: Frame, change: Usage) {
        let table = &mut *self.table.borrow_mut();
        let state = table.frame(frame);
        invariant!(
            state.pins > 0 && state.contents == Contents::Loaded,
            "only a pinned, loaded page is changed"
        );
        let (was_clean, usage) = (state.dirty.is_none(), state.dirty.get_or_insert_default());
        usage.used += change.used;
        usage.lost += change.lost;
        if was_clean {
            table.pin(frame);
            table.dirty.push(frame);
            self.pressure_changed.notify();
        }
    }

    fn pressure<T>(&self, look: impl FnOnce(&Table) -> T) -> T {
        self.pressure_changed.watch();
        look(&self.table.borrow())
    }

    fn dirty_limit(&self) -> usize {
        (self.table.borrow().frames.len() / 2).min(DIRTY_PAGES / self.context.array.lanes()).max(1)
    }

    pub fn has_dirty(&self) -> bool {
        self.pressure(|table| !table.dirty.is_empty())
    }

    /// Whether many pages are dirty, or dirty pages hold frames that somebody is waiting for.
    pub fn wants_checkpoint(&self) -> bool {
        let (dirty, exhausted) = self.pressure(|table| (table.dirty.len(), table.exhausted));
        if dirty >= DIRTY_PAGES / self.context.array.lanes() {
            crossed!(DirtyPages);
        }
        dirty >= self.dirty_limit() || (exhausted && dirty > 0)
    }

    /// Whether writes must wait for a checkpoint to end.
    pub fn is_too_dirty(&self) -> bool {
        let unsaved = self.pressure(|table| table.dirty.len() + table.saving);
        if unsaved >= 2 * (DIRTY_PAGES / self.context.array.lanes()) {
            crossed!(TooManyDirtyPages);
        }
        unsaved >= 2 * self.dirty_limit()
    }

    /// A checkpoint begins: moves the dirty frames into the empty `saving`.
    pub fn begin_save(&self, saving: &mut Vec<Frame>) {
        let table = &mut *self.table.borrow_mut();
        invariant!(table.saving == 0 && saving.is_empty(), "one checkpoint runs at a time");
        std::mem::swap(saving, &mut table.dirty);
        table.saving = saving.len();
        self.pressure_changed.notify();
    }

    /// The checkpoint is copying a page out, so any later change makes it dirty again. The pin
    /// that it had for being dirty lasts until `end_save`.
    pub fn mark_clean(&self, frame: Frame) -> Usage {
        self.table.borrow_mut().frame(frame).dirty.take().expect("a page is saved once")
    }

    /// The checkpoint's root is durable: empties `saved`, whose frames may now be evicted.
    pub fn end_save(&self, saved: &mut Vec<Frame>) {
        self.table.borrow_mut().saving = 0;
        saved.drain(..).for_each(|frame| self.unpin(frame));
        self.pressure_changed.notify();
    }
}

#[cfg(test)]
mod tests;
