//! Writing blocks that carry their own checksums: see `format::inline` for their forms.
//!
//! A port serves an intact inline block without looking for its entry. So:
//!
//! Invariant: an intact inline block in a row is that row's present data. Once the row is unlocked,
//! its entry says that it is inline; or the entry is unwritten and the block is all zeros; or the
//! entry says that it is lost.
//!
//! The member writes a block whole or not at all, so no row needs a payload:
//!
//! | old entry | new entry | goes to the member | a cut leaves |
//! | --- | --- | --- | --- |
//! | inline | inline | the block alone | either block, under the same entry |
//! | inline | plain | ready, the block, commit | a row for `settle` |
//! | any other | inline | the same, also for a first write | the same |
//! | inline | unwritten | inline zeros, commit | the old block or zeros |
//!
//! A lost write over an inline block leaves it in place, and nothing tells that from no write at all.

use super::checksums::entries;
use super::parts::Parts;
use crate::Op;
use crate::array::OrFailed;
use crate::buffer::{Buf, Pool};
use crate::cache::Frame;
use crate::format::entry::Entry;
use crate::format::inline;
use crate::runtime::{Step, Task};
use crate::units::{Row, Slot};

/// The slot of the only member.
const SLOT: Slot = Slot(0);
/// Times that a block is read before it counts as neither old nor new.
const READINGS: usize = 2;

/// What a write does about inline blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Inlining {
    #[default]
    None,
    /// One goes over another, so the entry stays as it is.
    Overwrite,
    /// The row begins or ceases to hold one.
    Change,
    /// One is put out of the way of an unmap or a zeroing.
    Erase,
}

/// Turns a host's block into what is to be stored over a block whose entry is `old`.
pub fn prepare_write(lane: &Parts, row: Row, old: Entry, block: Buf) -> (Entry, Inlining) {
    let new = block.write(|block| inline::store(lane.checks(), row, block));
    let inlining = match [old, new].map(|entry| entry == Entry::INLINE) {
        [false, true] if !old.is_valid() && planted!(InlineWithoutReady) => Inlining::None,
        [false, true] if old.is_valid() && planted!(InlineOverPlainUnrecorded) => {
            Inlining::Overwrite
        }
        [true, true] => {
            reached!(InlineOverwritten);
            Inlining::Overwrite
        }
        [false, false] => Inlining::None,
        _ => Inlining::Change,
    };
    (new, inlining)
}

/// Finds the entry for a row whose write may or may not have landed. The member has been flushed
/// since. It may write the row, but only ever with what the row would read as in any case.
pub async fn settle(
    task: &Task,
    lane: &Parts,
    row: Row,
    [old, new]: [Entry; 2],
    buf: Buf,
) -> OrFailed<Entry> {
    reached!(InlineSettled);
    let (at, member) = (lane.layout().home(row), lane.array.members.route(SLOT).in_sync);
    let (mut found, mut was_read) = (None, false);
    for device in std::iter::repeat_n(member, READINGS).flatten() {
        if found.is_none() && task.read(device, at, buf).await? {
            let fits =
                |it: &Entry| it.is_valid() && buf.read(|block| lane.checks().fits(row, *it, block));
            (found, was_read) = ([new, old].into_iter().find(fits), true);
        }
    }
    if ![old, new].contains(&Entry::INLINE) {
        return Ok(found.unwrap_or(Entry::LOST));
    }
    // If an inline block turns up under a lost entry after all, it is served, and an unmap erases it.
    let entry = found.unwrap_or(if old.is_valid() { Entry::LOST } else { old });
    if inline::may_be_inline(entry)
        || !lane.array.is_writable()
        || planted!(InlineLeftUnderRollback)
    {
        return Ok(entry);
    }
    // The reading may have been at fault, so any other entry is made true.
    if found.is_none() {
        buf.write(|block| block.fill(0));
    }
    task.push_slot(Op::Write, SLOT, at, buf);
    let is_written = finish_writes(task, buf).await?;
    Ok(if is_written || was_read { entry } else { Entry::LOST })
}

/// Puts the inline blocks of some fenced pages out of the way, before those are emptied. Returns
/// false if the member has refused that.
pub async fn erase_pages(
    task: &Task,
    lane: &Parts,
    frames: &[Frame],
    pool: &Pool,
) -> OrFailed<bool> {
    let (layout, mut used) = (lane.layout(), 0);
    for &frame in frames {
        if lane.frames.is_readable(frame) == Some(false) {
            entries::mark_page_lost(lane, frame);
        }
        let first = layout.first_row(lane.cache().page(frame));
        for within in 0..layout.page_rows as usize {
            let (row, old) = (first.plus(within), entries::entry(lane, frame, within, 0));
            if !inline::may_be_inline(old) {
                continue;
            }
            pool.get(used).write(|block| inline::make_erased(lane.checks(), row, old, block));
            task.push_slot(Op::Write, SLOT, layout.home(row), pool.get(used));
            used = (used + 1) % pool.len();
            if used == 0 && !finish_writes(task, pool.get(0)).await? {
                return Ok(false);
            }
        }
        if used == 0 {
            task.yield_now().await?;
        }
    }
    finish_writes(task, pool.get(0)).await
}

/// Makes the queued writes durable, and returns whether the member took them all.
async fn finish_writes(task: &Task, scratch: Buf) -> OrFailed<bool> {
    let refusing = task.try_make_durable(Step::Data).await?;
    task.require_answers(refusing, scratch).await?;
    Ok(refusing.is_empty())
}
