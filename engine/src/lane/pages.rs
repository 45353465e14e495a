//! Which pages are in the cache, and which of them may leave.
//!
//! A frame with a pin stays. Loading, being dirty and being saved each count as a pin, so a
//! changed page leaves only once a durable root names its new contents.

use std::collections::VecDeque;
use std::iter::repeat;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use super::State;
use crate::Severity;
use crate::buffer::Pool;
use crate::checksums::Frame;
use crate::format::node::{self, Entry, Node};
use crate::runtime::{Halt, Task};
use crate::units::{Columns, HostBlock, Page, Row, has};

/// Damaged blocks that a lane can list. Lost blocks are counted beyond it.
const LISTED_BLOCKS: usize = 1 << 16;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Contents {
    #[default]
    Nothing,
    Loading,
    Loaded,
    /// No copy could be read. The frame is given up with its last pin, so the next use retries.
    Unreadable,
}

/// A change in the numbers of valid and of lost data blocks.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub used: i32,
    pub lost: i32,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    pins: u32,
    contents: Contents,
    dirty: bool,
    /// Since the page was last saved.
    tally: Tally,
}

#[derive(Default)]
pub struct Pages {
    slots: Vec<Slot>,
    pinned: usize,
    hand: usize,
    pub dirty: Vec<Frame>,
    /// Frames that the checkpoint under way is writing.
    pub saving: usize,
    /// Somebody has found every frame pinned.
    pub starved: bool,
    to_load: VecDeque<Frame>,
    idle_loaders: Vec<usize>,
    any_damage: bool,
}

impl Pages {
    pub fn set_frames(&mut self, frames: usize) {
        self.slots = vec![Slot::default(); frames];
        self.dirty.reserve(frames);
        self.to_load.reserve(frames);
    }

    fn slot(&mut self, frame: Frame) -> &mut Slot {
        &mut self.slots[frame.0 as usize]
    }

    /// Adds a pin.
    pub fn hold(&mut self, frame: Frame) {
        self.slot(frame).pins += 1;
        self.pinned += usize::from(self.slot(frame).pins == 1);
    }

    pub fn is_dirty(&self, frame: Frame) -> bool {
        self.slots[frame.0 as usize].dirty
    }

    /// Has the page written again by the next checkpoint.
    pub fn soil(&mut self, frame: Frame) {
        if !std::mem::replace(&mut self.slot(frame).dirty, true) {
            self.hold(frame);
            self.dirty.push(frame);
        }
    }

    /// The page is being copied out. Its pin for being dirty becomes the checkpoint's.
    pub fn clean(&mut self, frame: Frame) -> Tally {
        self.slot(frame).dirty = false;
        std::mem::take(&mut self.slot(frame).tally)
    }
}

impl State {
    /// Pins the frame of `page`, and starts loading it if need be. `None` if no frame is free.
    pub(super) fn pin(&self, page: Page) -> Option<Frame> {
        let (pages, cache) = (&mut *self.pages.borrow_mut(), self.cache());
        if let Some(frame) = cache.find(page) {
            pages.hold(frame);
            return Some(frame);
        }
        if pages.pinned == pages.slots.len() {
            if !std::mem::replace(&mut pages.starved, true) {
                self.runtime.nudge();
            }
            return None;
        }
        let frame = loop {
            let frame = Frame(pages.hand as u32);
            pages.hand = (pages.hand + 1) % pages.slots.len();
            if pages.slot(frame).pins == 0 && !cache.take_recent(frame) {
                break frame;
            }
        };
        if pages.slot(frame).contents == Contents::Loaded {
            reached!(PageEvicted);
        }
        cache.assign(frame, page);
        pages.hold(frame);
        if self.is_written(page) {
            pages.slot(frame).contents = Contents::Loading;
            pages.hold(frame);
            pages.to_load.push_back(frame);
            if let Some(loader) = pages.idle_loaders.pop() {
                self.runtime.wake(loader);
            }
        } else {
            pages.slot(frame).contents = Contents::Loaded;
            cache.open(frame, repeat(Entry::UNWRITTEN));
        }
        Some(frame)
    }

    /// Whether a checkpoint has ever written the page.
    pub(super) fn is_written(&self, page: Page) -> bool {
        self.index.borrow().get(0, self.layout().page_number(page)).is_written()
    }

    pub(super) fn unpin(&self, frame: Frame) {
        let pages = &mut *self.pages.borrow_mut();
        let slot = pages.slot(frame);
        slot.pins -= 1;
        if slot.pins > 0 {
            return;
        }
        if slot.contents == Contents::Unreadable {
            slot.contents = Contents::Nothing;
            self.cache().vacate(frame);
        }
        pages.pinned -= 1;
        if std::mem::take(&mut pages.starved) {
            self.may_admit.set(true);
            self.runtime.nudge();
        }
    }

    /// `None` while a pinned frame is loading; then whether that worked.
    pub(super) fn is_loaded(&self, frame: Frame) -> Option<bool> {
        let contents = self.pages.borrow_mut().slot(frame).contents;
        (contents != Contents::Loading).then_some(contents == Contents::Loaded)
    }

    /// Pins a page and waits for it. Also returns whether it could be read.
    pub(super) async fn fetch(&self, task: &Task, page: Page) -> Result<(Frame, bool), Halt> {
        let frame = task.until_some(|| self.pin(page)).await?;
        Ok((frame, task.until_some(|| self.is_loaded(frame)).await?))
    }

    /// Gives up on an unreadable page, so that its rows can be written again. Nothing in them can
    /// be verified any more, so all of it is lost.
    pub(super) fn write_off(&self, frame: Frame) {
        let (layout, cache) = (self.layout(), self.cache());
        let first = layout.first_row(cache.page(frame));
        let rows = layout.page_rows.min(self.rows.get() - first.0) as usize;
        let lost =
            |index| index / layout.row_entries < rows && index % layout.row_entries < layout.data;
        cache.open(frame, (0..).map(|i| if lost(i) { Entry::LOST } else { Entry::UNWRITTEN }));
        self.pages.borrow_mut().slot(frame).contents = Contents::Loaded;
        self.tally(frame, Tally { used: 0, lost: (rows * layout.data) as i32 });
        self.list_lost(frame);
        let block = layout.host_block(first, 0).0;
        let message = format!(
            "the checksums of {rows} rows from block {block} on are lost, and so are those rows"
        );
        self.array.mention(Severity::Error, || message);
        self.array.met_unrecoverable();
    }

    /// The entries of a row, which is `within` its pinned page.
    pub(super) fn entries(&self, frame: Frame, within: usize) -> impl Iterator<Item = Entry> {
        let count = self.layout().row_entries;
        self.cache().entries(frame, within * count).take(count)
    }

    /// Gives a row its new entries, for every reader to see. `changed` are data columns that
    /// were rewritten, even if with the same contents.
    pub(super) fn publish(&self, frame: Frame, row: Row, changed: Columns, entries: &[Entry]) {
        let layout = self.layout();
        let within = (row.0 - layout.first_row(self.cache().page(frame)).0) as usize;
        let any_damage = self.pages.borrow().any_damage;
        let mut tally = Tally::default();
        let pairs = self.entries(frame, within).zip(entries).take(layout.data);
        for (column, (old, &new)) in pairs.enumerate() {
            tally.used += i32::from(new.is_valid()) - i32::from(old.is_valid());
            tally.lost += i32::from(new == Entry::LOST) - i32::from(old == Entry::LOST);
            if new == Entry::LOST {
                self.list_damaged(layout.host_block(row, column), true);
            } else if any_damage && (has(changed, column) || old != new) {
                self.unlist(layout.host_block(row, column));
            }
        }
        self.cache().store(frame, within * layout.row_entries, entries.iter().copied());
        self.tally(frame, tally);
    }

    fn tally(&self, frame: Frame, change: Tally) {
        let mut pages = self.pages.borrow_mut();
        pages.soil(frame);
        let tally = &mut pages.slot(frame).tally;
        tally.used += change.used;
        tally.lost += change.lost;
        let gauges = &self.post().gauges.0;
        for (gauge, by) in [(&gauges.used_blocks, change.used), (&gauges.lost_blocks, change.lost)]
        {
            gauge.store(gauge.load(Relaxed).saturating_add_signed(by.into()), Relaxed);
        }
    }

    /// Lists a block that reads as an error. `lost` if its entry says so.
    pub(super) fn list_damaged(&self, block: HostBlock, lost: bool) {
        self.pages.borrow_mut().any_damage = true;
        let damaged = &mut self.post().report().damaged;
        if damaged.len() < LISTED_BLOCKS || damaged.contains_key(&block) {
            damaged.insert(block, lost);
        }
    }

    /// The block reads again.
    pub(super) fn unlist(&self, block: HostBlock) {
        let mut pages = self.pages.borrow_mut();
        if pages.any_damage {
            let damaged = &mut self.post().report().damaged;
            damaged.remove(&block);
            pages.any_damage = !damaged.is_empty();
        }
    }

    /// Lists the lost blocks of a page.
    pub(super) fn list_lost(&self, frame: Frame) {
        let layout = self.layout();
        let first = layout.first_row(self.cache().page(frame));
        for (index, entry) in self.cache().entries(frame, 0).enumerate() {
            let (row, column) = (index / layout.row_entries, index % layout.row_entries);
            if entry == Entry::LOST && column < layout.data {
                self.list_damaged(layout.host_block(first.plus(row), column), true);
            }
        }
    }
}

/// One of the tasks that read pages, each with one block of `pool`.
pub(super) async fn load(
    task: Task,
    lane: Rc<State>,
    pool: Rc<Pool>,
    index: usize,
) -> Result<(), Halt> {
    let buf = pool.get(index);
    loop {
        let frame = task
            .sleep_for(|| {
                let mut pages = lane.pages.borrow_mut();
                let frame = pages.to_load.pop_front();
                // Only `pin` wakes an idle loader, and it takes it off this list first.
                if frame.is_none() {
                    pages.idle_loaders.push(task.id);
                }
                frame
            })
            .await;
        let number = lane.layout().page_number(lane.cache().page(frame));
        let found =
            lane.read_node(&task, Node { lane: lane.number, level: 0, number }, buf).await?;
        let mut pages = lane.pages.borrow_mut();
        pages.slot(frame).contents = match found {
            Some(needs_rewrite) => {
                buf.read(|block| lane.cache().open(frame, node::page_entries(block)));
                if needs_rewrite {
                    pages.soil(frame);
                }
                Contents::Loaded
            }
            None => {
                reached!(PageUnreadable);
                Contents::Unreadable
            }
        };
        drop(pages);
        lane.unpin(frame);
        lane.may_admit.set(true);
        lane.runtime.nudge();
    }
}
