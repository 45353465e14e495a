//! The owners of a lane's state, gathered so that a flow can be handed them all.
//!
//! There is no logic here. Each part keeps its fields to itself.

use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use super::background::pass::Passes;
use super::checksums::frames::Frames;
use super::checksums::schedule::Checkpoints;
use super::checksums::shards::Shards;
use super::context::Context;
use super::jobs::Jobs;
use super::locks::RowLocks;
use super::recovery::overlay::Overlay;
use super::repair::bad_blocks::BadBlocks;
use super::write::journal::Journal;
use crate::array::Array;
use crate::runtime::Scheduler;

pub struct Parts {
    context: Context,
    pub jobs: Jobs,
    pub locks: RowLocks,
    pub journal: Journal,
    pub shards: Rc<Shards>,
    pub frames: Frames,
    pub checkpoints: Checkpoints,
    pub bad_blocks: BadBlocks,
    pub passes: Passes,
    pub overlay: Overlay,
}

impl Parts {
    pub fn new(array: &Arc<Array>, number: usize, scheduler: &Scheduler) -> Self {
        let (context, layout) = (Context { array: array.clone(), number }, &array.layout);
        let shards = Rc::new(Shards::new(&context, scheduler));
        let locked_rows = (layout.transactions() + 2) * layout.transaction_rows();
        Self {
            jobs: Jobs::new(context.shared().mailbox.capacity(), scheduler),
            locks: RowLocks::new(locked_rows, scheduler),
            journal: Journal::new(&context, scheduler),
            frames: Frames::new(&context, &shards, scheduler),
            checkpoints: Checkpoints::new(layout.lanes as usize, scheduler),
            bad_blocks: BadBlocks::new(&context),
            passes: Passes::new(&context, &shards, scheduler),
            overlay: Overlay::default(),
            shards,
            context,
        }
    }

    /// The parts of a lane of `array` as a scan of a new array leaves them, and their scheduler.
    #[cfg(test)]
    pub fn for_test(array: &Arc<Array>, frames: usize) -> (Self, Scheduler) {
        let scheduler = Scheduler::default();
        let parts = Self::new(array, 0, &scheduler);
        parts.shards.iter().for_each(|shard| assert!(shard.index.allocate()));
        parts.frames.allocate(frames).unwrap();
        (parts, scheduler)
    }
}

impl Deref for Parts {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}
