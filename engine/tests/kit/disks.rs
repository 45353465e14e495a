//! Members in memory, which any thread can use.

use std::sync::{Mutex, MutexGuard};

use csraid_engine::{Candidate, DeviceId, IoError, IoVec, Op, identify, probe_ranges};

const BYTES: usize = 4 << 20;

/// By device. `None` once it has been pulled.
pub struct Disks(Vec<Mutex<Option<Vec<u8>>>>);

impl Disks {
    pub fn new(count: u8) -> Self {
        Self((0..count).map(|_| Mutex::new(Some(vec![0; BYTES]))).collect())
    }

    fn disk(&self, device: DeviceId) -> MutexGuard<'_, Option<Vec<u8>>> {
        self.0[usize::from(device.0)].lock().unwrap()
    }

    pub fn candidate(&self, id: DeviceId) -> Candidate {
        let (disk, bytes) = (self.disk(id), BYTES as u64);
        let read = |(offset, len)| Some(disk.as_ref()?[offset as usize..][..len].to_vec());
        let reads: Vec<_> = probe_ranges(bytes).into_iter().map(read).collect();
        Candidate { id, name: format!("m{}", id.0), bytes, contents: identify(bytes, &reads) }
    }

    /// Those that have not been pulled.
    pub fn present(&self) -> Vec<Candidate> {
        let ids = (0..self.0.len() as u8).map(DeviceId);
        ids.filter(|&id| self.disk(id).is_some()).map(|id| self.candidate(id)).collect()
    }

    pub fn pull(&self, device: DeviceId) {
        *self.disk(device) = None;
    }

    pub fn spoil(&self, device: DeviceId, offset: u64) {
        let mut disk = self.disk(device);
        let byte = &mut disk.as_mut().unwrap()[offset as usize];
        *byte = byte.wrapping_add(1);
    }

    /// # Safety
    /// The vectors' memory must be live.
    pub unsafe fn transfer(
        &self,
        device: DeviceId,
        op: Op,
        (offset, len): (u64, u64),
        vectors: &[IoVec],
    ) -> Result<(), IoError> {
        let mut disk = self.disk(device);
        let mut rest = &mut disk.as_mut().ok_or(IoError::Gone)?[offset as usize..][..len as usize];
        if op == Op::Unmap {
            rest.fill(0xdd);
            return Ok(());
        }
        for vector in vectors {
            let stored = rest.split_off_mut(..vector.len).unwrap().as_mut_ptr();
            let (from, to) =
                if op == Op::Read { (stored, vector.base) } else { (vector.base, stored) };
            // SAFETY: the caller vouches for the vector, and the disk's part is as long.
            unsafe { to.copy_from_nonoverlapping(from, vector.len) };
        }
        assert!(rest.is_empty(), "a command's vectors are as long as it is");
        Ok(())
    }
}
