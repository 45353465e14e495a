//! Every emulated drive, and their power supply.
//!
//! One lock covers them all, and a command runs wholly under it. So a cut falls at one instant
//! for every drive, on every core.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard};

use fastrand::Rng;

use crate::disk::{Disk, Outcome};
use crate::medium::CutReport;
use crate::rule::Op;

/// Never reused, so that a command for a deleted drive cannot reach a new one of that name.
pub type DiskId = u64;

/// A power cut that is scheduled.
pub struct Cut {
    pub disks: Vec<DiskId>,
    pub seed: u64,
    /// How many more writes, flushes and unmaps those drives carry out before the cut.
    pub after_commands: u64,
}

pub struct Rack {
    pub disks: BTreeMap<DiskId, Disk>,
    /// What the last cut did to each drive.
    pub last_cuts: BTreeMap<DiskId, CutReport>,
    armed: Option<Cut>,
    next_id: DiskId,
}

pub fn rack() -> MutexGuard<'static, Rack> {
    static RACK: Mutex<Rack> = Mutex::new(Rack {
        disks: BTreeMap::new(),
        last_cuts: BTreeMap::new(),
        armed: None,
        next_id: 0,
    });
    RACK.lock().expect("a panic aborts, so nothing poisons the lock")
}

impl Rack {
    pub fn insert(&mut self, disk: Disk) -> DiskId {
        self.next_id += 1;
        self.disks.insert(self.next_id, disk);
        self.next_id
    }

    /// Pulls a drive out, which loses its cache.
    pub fn remove(&mut self, id: DiskId) {
        self.disks.remove(&id);
        self.last_cuts.remove(&id);
    }

    pub fn find(&mut self, name: &str) -> Result<(DiskId, &mut Disk), String> {
        let found = self.disks.iter_mut().find(|(_, disk)| disk.name == name);
        found
            .map(|(id, disk)| (*id, disk))
            .ok_or_else(|| format!("{name:?} is no fault bdev: bdev_fault_get_bdevs lists them"))
    }

    /// Replaces any cut that is still to come.
    pub fn arm(&mut self, cut: Cut) -> io::Result<()> {
        self.armed = Some(cut);
        self.cut_if_due()
    }

    fn cut_if_due(&mut self) -> io::Result<()> {
        let Some(cut) = self.armed.take_if(|cut| cut.after_commands == 0) else { return Ok(()) };
        let mut rng = Rng::with_seed(cut.seed);
        for id in cut.disks {
            if let Some(disk) = self.disks.get_mut(&id).filter(|disk| disk.powered) {
                disk.powered = false;
                self.last_cuts.insert(id, disk.medium.cut_power(&mut rng)?);
            }
        }
        Ok(())
    }

    pub fn execute(&mut self, id: DiskId, op: Op, bytes: Range<u64>, data: &mut [u8]) -> Outcome {
        let Some(disk) = self.disks.get_mut(&id) else { return Outcome::Failed };
        let outcome = disk.execute(op, bytes, data);
        // A cut after a read leaves the same state as one before it.
        if op != Op::Read
            && let Some(cut) = self.armed.as_mut().filter(|cut| cut.disks.contains(&id))
        {
            cut.after_commands -= 1;
            if self.cut_if_due().is_err() {
                return Outcome::Failed;
            }
        }
        outcome
    }
}
