//! The owners of the mover's state, gathered so that a flow can be handed them all.

use std::ops::Range;
use std::sync::Arc;

use super::calls::Calls;
use crate::Refusal;
use crate::array::Array;
use crate::buffer::Windows;
use crate::lane::background::throttle::Throttle;
use crate::lane::jobs::Jobs;
use crate::runtime::{Scheduler, Watched, WatchedState};

/// A piece is whole stripes, and about this many blocks.
const PIECE_BLOCKS: u64 = 256;
/// The pieces that are copied at once come to about this many blocks.
const COPY_BLOCKS: u64 = 2048;
/// Hosts' requests that the mover serves at once: half of them reads, and half writes.
const HOST_TASKS: usize = 32;
/// While a volume is imported, each goes this many blocks at a time.
pub const HOST_BLOCKS: usize = 64;

/// The blocks of the step that is being copied.
#[derive(Default)]
pub struct Pieces {
    /// No task has taken these yet.
    pub left: Range<u64>,
    pub under_way: usize,
    /// Blocks that were read.
    pub copied: u64,
    pub has_failed: bool,
}

pub struct Parts {
    pub array: Arc<Array>,
    pub jobs: Jobs,
    pub calls: Calls,
    pub pieces: WatchedState<Pieces>,
    /// Hosts' writes that wait at the fence. They go before the next step.
    pub at_fence: Watched<u32>,
    pub throttle: Throttle,
    /// They outlast the tasks, which may end with calls still open.
    pub copy_windows: Windows,
    pub host_windows: Windows,
}

impl Parts {
    pub fn new(array: &Arc<Array>, scheduler: &Scheduler) -> Result<Self, Refusal> {
        let stripe = array.layout.stripe_blocks();
        let (piece, pieces, host_tasks, host_blocks) = match array.layout.geometry.alignment {
            // The sizes that tests choose are as small as they can be.
            1 => (stripe, 2, 4, 3),
            _ => {
                let piece = PIECE_BLOCKS.next_multiple_of(stripe);
                (piece, (COPY_BLOCKS / piece).max(2), HOST_TASKS, HOST_BLOCKS)
            }
        };
        let host_blocks = if array.former.is_some() { 1 } else { host_blocks };
        Ok(Self {
            array: array.clone(),
            jobs: Jobs::new(array.border().mailbox.capacity(), scheduler),
            calls: Calls::new(array, scheduler)?,
            pieces: scheduler.watched_state(Pieces::default()),
            at_fence: scheduler.watched(0),
            throttle: Throttle::new(array, 0, scheduler),
            copy_windows: Windows::new(&array.memory, pieces as usize, piece as usize)?,
            host_windows: Windows::new(&array.memory, host_tasks, host_blocks)?,
        })
    }
}
