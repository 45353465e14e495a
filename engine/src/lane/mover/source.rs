//! Reading the volume that is being imported.
//!
//! A block counts as unreadable only if it fails twice, and the source answers after each time. If it
//! does not answer, the array fails, and starts again when it is back. So an outage loses nothing.

use std::ops::Range;

use crate::array::{Array, OrFailed};
use crate::buffer::Window;
use crate::runtime::Task;
use crate::{Refusal, RefusalKind, Severity, Source};

const ATTEMPTS: usize = 2;
/// How many blocks, spread over the source, are tried to see whether it answers.
const SIGNS_OF_LIFE: u64 = 8;

/// Reads `blocks` into `window`, from its start. Returns those that are unreadable, in order.
pub async fn read(
    task: &Task,
    array: &Array,
    blocks: Range<u64>,
    window: Window<'_>,
) -> OrFailed<Vec<u64>> {
    let Some(source) = array.members.source() else {
        return Err(array.fail("it has no source".into()));
    };
    let buf = |block: u64| window.get((block - blocks.start) as usize);
    let mut unreadable = Vec::new();
    if task.read_source(&source, blocks.clone(), buf).await? {
        return Ok(unreadable);
    }
    'blocks: for block in blocks.clone() {
        for _ in 0..ATTEMPTS {
            if task.read_source(&source, block..block + 1, buf).await? {
                continue 'blocks;
            }
            require_answer(task, array, &source, window.after((block - blocks.start) as usize))
                .await?;
        }
        let message = || format!("block {block} of the source {:?} cannot be read", source.name);
        array.events.log_ratelimited(Severity::Error, message);
        unreadable.push(block);
    }
    Ok(unreadable)
}

async fn require_answer(
    task: &Task,
    array: &Array,
    source: &Source,
    scratch: Window<'_>,
) -> OrFailed {
    for block in (0..SIGNS_OF_LIFE).map(|it| source.blocks() * it / SIGNS_OF_LIFE) {
        if task.read_source(source, block..block + 1, |_| scratch.get(0)).await?
            || planted!(SourceOutageLosesBlocks)
        {
            return Ok(());
        }
    }
    let message = format!(
        "the source {:?} of its import can no longer be read; nothing is lost if it comes back, and \
         the array then starts again",
        source.name
    );
    Err(array.lifecycle.fail(Refusal::new(RefusalKind::Incomplete, message)))
}
