//! Which drive each of a running engine's device ids stands for.

use csraid_engine::{DeviceId, MAX_DEVICES};

pub(super) struct DeviceMap {
    drives: [Option<usize>; MAX_DEVICES],
    /// Ids are handed out in rotation, so that a stale id seldom names another drive.
    next: usize,
    /// Hot-removals that the control has yet to hear of.
    pub removals: Vec<DeviceId>,
}

impl DeviceMap {
    /// Gives `drives` the first ids, in order.
    pub fn new(drives: &[usize]) -> Self {
        let next = drives.len();
        Self {
            drives: std::array::from_fn(|id| drives.get(id).copied()),
            next,
            removals: Vec::new(),
        }
    }

    pub fn drive(&self, device: DeviceId) -> Option<usize> {
        self.drives[usize::from(device.0)]
    }

    pub fn device(&self, drive: usize) -> Option<DeviceId> {
        self.drives.iter().position(|&it| it == Some(drive)).map(|id| DeviceId(id as u8))
    }

    pub fn attach(&mut self, drive: usize) -> DeviceId {
        let free = (self.next..).map(|id| id % MAX_DEVICES).find(|&id| self.drives[id].is_none());
        let id = free.expect("there are fewer drives than ids");
        (self.drives[id], self.next) = (Some(drive), id + 1);
        DeviceId(id as u8)
    }

    pub fn detach(&mut self, device: DeviceId) {
        self.drives[usize::from(device.0)] = None;
    }

    /// Detaches every drive that `keep` rejects.
    pub fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        self.drives.iter_mut().for_each(|drive| *drive = drive.filter(|&drive| keep(drive)));
    }

    /// Detaches a drive at once, and queues the news for the control.
    pub fn hot_remove(&mut self, drive: usize) {
        while let Some(device) = self.device(drive) {
            self.detach(device);
            self.removals.push(device);
        }
    }
}
