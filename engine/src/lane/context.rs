//! Which lane of which array a part belongs to.

use std::sync::Arc;

use crate::array::{Array, LaneShared};
use crate::cache::Cache;
use crate::format::entry::Checks;
use crate::format::layout::Layout;

#[derive(Clone)]
pub struct Context {
    pub array: Arc<Array>,
    pub number: usize,
}

impl Context {
    pub fn layout(&self) -> &Layout {
        &self.array.layout
    }

    pub fn checks(&self) -> &Checks {
        &self.array.checks
    }

    pub fn shared(&self) -> &LaneShared {
        &self.array.shared_lanes[self.number]
    }

    /// How many more members the array could lose.
    pub fn redundancy(&self) -> usize {
        self.array.members.redundancy()
    }

    /// Whether the array could lose another member.
    pub fn has_redundancy(&self) -> bool {
        self.redundancy() > 0
    }

    pub fn cache(&self) -> &Cache {
        self.shared().cache.get().expect("the scan made the cache")
    }
}
