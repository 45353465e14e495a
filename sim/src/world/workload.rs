//! Patterns of host requests that many histories share.

use csraid_engine::RequestKind;

use super::World;
use crate::report::{Checked, require};

pub(super) fn submit_any(world: &mut World, reads_in_ten: u32) -> Checked {
    let kind = match world.rng.u32(..10) {
        _ if world.rng.u32(..10) < reads_in_ten => RequestKind::Read,
        0 => RequestKind::Unmap,
        1 => RequestKind::WriteZeroes,
        _ => RequestKind::Write,
    };
    let layout = world.scene.layout();
    let (span, stripe) = (world.span(), layout.strip * u64::from(layout.data_columns));
    // Half of all requests crowd into the first stripes, so that they meet.
    let first = world
        .rng
        .u64(..if world.scene.tick.is_multiple_of(2) { span.min(2 * stripe) } else { span });
    let (first, blocks) = match world.rng.u32(..16) {
        0..6 => (first, 1),
        6..12 => (first, world.rng.u64(1..=stripe + 1)),
        12..15 => (first / stripe * stripe, stripe),
        _ => (first, world.rng.u64(1..=3 * stripe)),
    };
    world.submit(kind, first, blocks.min(span - first).min(600)).map(drop)
}

pub(super) fn traffic(world: &mut World, requests: u32) -> Checked {
    for _ in 0..requests {
        world.submit_any(1)?;
        let steps = world.rng.u32(..40);
        world.run_steps(steps)?;
    }
    Ok(())
}

pub(super) fn fill(world: &mut World) -> Checked {
    for first in (0..world.span()).step_by(64) {
        let written = world.request(RequestKind::Write, first, 64.min(world.span() - first))?;
        require!(written.is_ok(), Loss, "filling the array: {written:?}");
    }
    Ok(())
}

pub(super) fn verify(world: &mut World) -> Checked<Vec<u64>> {
    const AT_ONCE: u64 = 32;
    let mut failed = Vec::new();
    for first in (0..world.span()).step_by(AT_ONCE as usize) {
        let blocks = AT_ONCE.min(world.span() - first);
        if world.request(RequestKind::Read, first, blocks)?.is_err() {
            for block in first..first + blocks {
                failed.extend(world.request(RequestKind::Read, block, 1)?.err().map(|_| block));
            }
        }
    }
    Ok(failed)
}
