//! The two ends of an import: knowing the source again at each start, and letting it go.
//!
//! A source is known by its size and by samples. They take in its first mebibyte, where file systems
//! and partition tables keep their identity and the time of their last use.

use std::ops::Range;

use crate::array::{Array, OrFailed};
use crate::buffer::Pool;
use crate::control::order_queue::refuse;
use crate::control::parts::Parts;
use crate::format::migration::{Migration, Origin, Position, SAMPLES, Volume};
use crate::runtime::Task;
use crate::{
    BLOCK_SIZE, Candidate, MAX_DEVICES, Refusal, RefusalKind, SECTOR_SIZE, Severity, Source,
};

const SAMPLE_BLOCKS: u64 = 16;
/// So many samples lie end to end from the start. The others are spread over the rest.
const HEAD_SAMPLES: u64 = 16;

/// The import of `source` into a new array of `blocks` blocks on `members`. Its samples are to come.
pub fn plan(source: &Source, members: &[Candidate], blocks: u64) -> Result<Migration, Refusal> {
    let Source { id, name, bytes } = source.clone();
    let message = if usize::from(id.0) >= MAX_DEVICES
        || members.iter().any(|member| member.id == id || member.name == name)
    {
        format!("{name:?} cannot be both a member and the source of an import; use other members")
    } else if bytes == 0 || !bytes.is_multiple_of(SECTOR_SIZE as u64) {
        format!(
            "the source {name:?} has {bytes} bytes; it must be one or more whole sectors of 512"
        )
    } else if source.blocks() > blocks {
        let room = blocks * BLOCK_SIZE as u64;
        format!(
            "the source {name:?} has {bytes} bytes, and the array would hold {room}; use larger \
             members, or more"
        )
    } else {
        let origin = Origin::Volume(Volume { name, bytes, samples: [0; SAMPLES] });
        let position = Position::START;
        return Ok(Migration { blocks: source.blocks(), paused: false, position, origin });
    };
    refuse(RefusalKind::Invalid, message)
}

/// The blocks of a sample, in a source that has `blocks`.
fn sample(number: usize, blocks: u64) -> Range<u64> {
    let (number, head) = (number as u64, HEAD_SAMPLES * SAMPLE_BLOCKS);
    let start = match number.checked_sub(HEAD_SAMPLES) {
        None => number * SAMPLE_BLOCKS,
        Some(later) => {
            let last = blocks.saturating_sub(SAMPLE_BLOCKS).max(head);
            head + (last - head) * later / (SAMPLES as u64 - HEAD_SAMPLES - 1)
        }
    };
    start.min(blocks)..(start + SAMPLE_BLOCKS).min(blocks)
}

async fn take_samples(task: &Task, array: &Array, source: &Source) -> OrFailed<[u32; SAMPLES]> {
    let pool =
        Pool::new(&array.memory, SAMPLE_BLOCKS as usize).map_err(|it| array.lifecycle.fail(it))?;
    let mut samples = [0; SAMPLES];
    for (number, sum) in samples.iter_mut().enumerate() {
        let blocks = sample(number, source.blocks());
        let buf = |block: u64| pool.get((block - blocks.start) as usize);
        if !blocks.is_empty() && task.read_source(source, blocks.clone(), buf).await? {
            // Not plain CRC32C, which ext4's superblock keeps the same through every change.
            let add = |sum, block| {
                crc32c::crc32c_append(sum, &buf(block).read(crate::simd::checksum).to_le_bytes())
            };
            *sum = blocks.clone().fold(0, add).max(1);
        }
    }
    Ok(samples)
}

/// At a creation, takes the source's samples. At a start, fails unless the source is the same.
pub async fn check_source(task: &Task, control: &Parts) -> OrFailed {
    let Parts { array, superblocks, .. } = control;
    let volume = superblocks.read(|it| it.migration.as_ref()?.volume().cloned());
    let Some(volume) = volume.filter(|_| !array.border().unmoved().is_empty()) else {
        return Ok(());
    };
    let fail = |kind, problem: String| {
        let message = format!("it has not finished importing {:?}, and {problem}", volume.name);
        Err(array.lifecycle.fail(Refusal::new(kind, message)))
    };
    let Some(source @ Source { name, bytes, .. }) = &array.members.source() else {
        return fail(RefusalKind::Incomplete, "that source is missing; attach it".to_owned());
    };
    let is_another = |why: &str| {
        let problem = format!("{name:?} is not that volume as it was: {why}; attach the original");
        fail(RefusalKind::Damaged, problem)
    };
    if *bytes != volume.bytes {
        return is_another(&format!("it has {bytes} bytes, and not {}", volume.bytes));
    }
    let samples = take_samples(task, array, source).await?;
    let expected = if array.creating { &samples } else { &volume.samples };
    let mut compared =
        samples.iter().zip(expected).filter(|(a, b)| **a != 0 && **b != 0).peekable();
    if compared.peek().is_none() {
        return fail(RefusalKind::Incomplete, format!("{name:?} cannot be read; check it"));
    }
    if compared.any(|(found, expected)| found != expected) && !planted!(AnySourceTaken) {
        return is_another("its contents differ");
    }
    if array.creating {
        let origin = Origin::Volume(Volume { samples, ..volume });
        superblocks.update(|it| it.migration.as_mut().map(|it| it.origin = origin));
    }
    Ok(())
}

/// The mover has copied every block.
pub async fn finish(task: &Task, control: &Parts) -> OrFailed {
    let Parts { array, superblocks, .. } = control;
    let migration = superblocks.update(|it| it.migration.take());
    // As a new view, which goes to both sides: no member in sync asks for the source after this.
    array.members.change(|_, _| {});
    superblocks.write(task).await?;
    array.members.set_source(None);
    reached!(Imported);
    let name = migration.as_ref().and_then(|it| it.volume()).map_or("", |it| &it.name);
    array.events.log(Severity::Notice, format!("import finished: {name:?} is no longer needed"));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn samples_cover_the_head_and_the_last_block_and_stay_inside() {
        for blocks in [1, 17, 256, 257, 300, 5000, 1 << 40] {
            let samples: Vec<_> = (0..SAMPLES).map(|number| sample(number, blocks)).collect();
            let is_covered = |block| samples.iter().any(|it| it.contains(&block));
            assert!((0..blocks.min(256)).chain([blocks - 1]).all(is_covered), "{blocks}");
            assert!(samples.iter().all(|it| it.end <= blocks), "{blocks}");
        }
    }
}
