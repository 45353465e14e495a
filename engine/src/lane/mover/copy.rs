//! Copying the blocks of one step to the new layout, several pieces at once.
//!
//! Zeros stay unwritten, and a block that cannot be read becomes a lost one. Only unwritten blocks are
//! filled, since in an import a host may have written the others.

use std::ops::Range;
use std::rc::Rc;

use super::calls::{Call, CallResult, Side};
use super::parts::{Parts, Pieces};
use super::source;
use crate::RequestError;
use crate::array::{JobKind, OrFailed};
use crate::buffer::{HostMemory, Window};
use crate::runtime::Task;

/// Copies `blocks`. Returns how many had to be read, unless one could not be written.
pub async fn all(task: &Task, mover: &Parts, blocks: Range<u64>) -> OrFailed<Option<u64>> {
    mover.pieces.update(|it| *it = Pieces { left: blocks, ..Pieces::default() });
    let ended = |it: &Pieces| {
        (it.under_way == 0 && it.left.is_empty()).then(|| (!it.has_failed).then_some(it.copied))
    };
    task.until_some(|| mover.pieces.read(ended)).await
}

/// One of the tasks that do that.
pub async fn run(task: Task, mover: Rc<Parts>, number: usize) -> OrFailed {
    let window = mover.copy_windows.get(number);
    loop {
        task.until(|| mover.pieces.read(|it| !it.left.is_empty())).await?;
        let piece = mover.pieces.update(|Pieces { left, under_way, .. }| {
            let end = (left.start + window.len() as u64).min(left.end);
            *under_way += 1;
            std::mem::replace(&mut left.start, end)..end
        });
        let (mut result, mut copied) = (Ok(()), 0);
        if !is_empty(&task, &mover, piece.clone()).await? {
            copied = piece.end - piece.start;
            result = copy(&task, &mover, piece, window).await?;
        }
        mover.pieces.update(|it| {
            (it.under_way, it.copied) = (it.under_way - 1, it.copied + copied);
            if result.is_err() {
                (it.has_failed, it.left) = (true, 0..0);
            }
        });
    }
}

/// Whether the former layout is known to hold none of these blocks. A source is never known to.
pub async fn is_empty(task: &Task, mover: &Parts, blocks: Range<u64>) -> OrFailed<bool> {
    let check = Call::job(Side::Former, JobKind::CheckEmpty, blocks, HostMemory::NONE);
    Ok(mover.array.former.is_some() && mover.calls.run(task, check).await?.is_ok())
}

/// Copies no more blocks than `window` holds.
pub async fn copy(
    task: &Task,
    mover: &Parts,
    blocks: Range<u64>,
    window: Window<'_>,
) -> OrFailed<CallResult> {
    let unreadable = match mover.array.former {
        Some(_) => read_former(task, mover, blocks.clone(), window).await?,
        None => Some(source::read(task, &mover.array, blocks.clone(), window).await?),
    };
    let Some(unreadable) = unreadable else { return Ok(Err(RequestError::Failed)) };
    let kind_of = |block: u64| {
        if unreadable.binary_search(&block).is_ok() {
            reached!(MovedAsLost);
            return (!planted!(UnreadableMovedAsZeros)).then_some(JobKind::Lose);
        }
        let fill = if planted!(ImportOverwritesHost) { JobKind::Write } else { JobKind::Fill };
        (!window.is_zero((block - blocks.start) as usize)).then_some(fill)
    };
    let whole = Call::job(Side::New, JobKind::Fill, blocks.clone(), window.memory());
    for (run, kind) in runs(blocks.clone(), kind_of) {
        if let Some(kind) = kind {
            let memory = whole.part(run.clone()).memory;
            mover.calls.start(task, Call::job(Side::New, kind, run, memory)).await?;
        }
    }
    mover.calls.finish(task).await
}

/// Returns the blocks that are past repair, or `None` if it is better tried again.
async fn read_former(
    task: &Task,
    mover: &Parts,
    blocks: Range<u64>,
    window: Window<'_>,
) -> OrFailed<Option<Vec<u64>>> {
    let (whole, mut unreadable) =
        (Call::read(Side::Former, blocks.clone(), window.memory()), Vec::new());
    if mover.calls.run(task, whole.clone()).await?.is_ok() {
        return Ok(Some(unreadable));
    }
    for block in blocks {
        match mover.calls.run(task, whole.part(block..block + 1)).await? {
            Ok(()) => {}
            // Or `on_unrecoverable` has just asked that all be left as it is.
            Err(RequestError::Media) if !mover.array.refuses_writes() => unreadable.push(block),
            Err(_) => return Ok(None),
        }
    }
    Ok(Some(unreadable))
}

/// Cuts `blocks` into the longest runs that have one `key`.
pub fn runs<K: PartialEq>(
    blocks: Range<u64>,
    key: impl Fn(u64) -> K,
) -> impl Iterator<Item = (Range<u64>, K)> {
    let mut keyed = blocks.map(move |block| (block, key(block))).peekable();
    std::iter::from_fn(move || {
        let (start, key) = keyed.next()?;
        let more = std::iter::from_fn(|| keyed.next_if(|(_, next)| *next == key)).count();
        Some((start..start + 1 + more as u64, key))
    })
}
