//! Handing out the ids by which an engine knows its devices.

use std::collections::BTreeSet;

use csraid_engine::{DeviceId, MAX_DEVICES};

/// Every id, in order.
pub fn all() -> impl Iterator<Item = DeviceId> + Clone {
    (0..MAX_DEVICES as u8).map(DeviceId)
}

/// The set of ids that an engine is using.
///
/// Ids are handed out round-robin, to put off reusing one: commands for a device that has left may
/// still be queued under its id.
pub struct DeviceIds {
    in_use: BTreeSet<DeviceId>,
    last_allocated: DeviceId,
}

impl DeviceIds {
    pub fn new(in_use: impl IntoIterator<Item = DeviceId>) -> Self {
        Self { in_use: in_use.into_iter().collect(), last_allocated: DeviceId(0) }
    }

    /// `None` if all are in use.
    pub fn allocate(&mut self) -> Option<DeviceId> {
        let after_last = all().cycle().skip(usize::from(self.last_allocated.0) + 1);
        let id = after_last.take(MAX_DEVICES).find(|id| !self.in_use.contains(id))?;
        self.in_use.insert(id);
        self.last_allocated = id;
        Some(id)
    }

    pub fn free(&mut self, id: DeviceId) {
        self.in_use.remove(&id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_freed_id_is_not_the_next_to_be_used() {
        let mut ids = DeviceIds::new([0, 1, 3].map(DeviceId));
        assert_eq!(ids.allocate(), Some(DeviceId(2)));
        ids.free(DeviceId(2));
        assert_eq!(ids.allocate(), Some(DeviceId(4)));
    }

    #[test]
    fn any_one_free_id_is_found_and_then_there_is_none() {
        let mut ids = DeviceIds::new(all());
        for id in [63, 0, 0, 40, 7].map(DeviceId) {
            ids.free(id);
            assert_eq!(ids.allocate(), Some(id));
            assert_eq!(ids.allocate(), None);
        }
    }
}
