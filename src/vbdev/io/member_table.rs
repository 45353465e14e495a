//! Which base bdev each device id stands for, shared between all the threads of one engine.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use csraid_engine::{DeviceId, MAX_DEVICES};
use spdk::thread::Thread;

use super::member::Member;

/// The app thread writes it. Each driver keeps a copy, and takes the lock only to renew that.
pub struct MemberTable {
    members: Mutex<[Option<Arc<Member>>; MAX_DEVICES]>,
    version: AtomicU64,
    /// One of the module's own threads. No host submits there, so its cache of `bdev_io`s is free
    /// for resets and commands even when hosts have drained the shared pool.
    pub helper: Thread,
}

impl MemberTable {
    pub fn new(helper: Thread) -> Self {
        let members = Mutex::new([const { None }; MAX_DEVICES]);
        Self { members, version: AtomicU64::new(1), helper }
    }

    pub fn set(&self, id: DeviceId, member: Option<Arc<Member>>) {
        self.members.lock().unwrap_or_else(PoisonError::into_inner)[usize::from(id.0)] = member;
        self.version.fetch_add(1, Ordering::Release);
    }

    /// Starts at 1 and rises with each change, so one load tells whether a copy is out of date.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn snapshot(&self) -> [Option<Arc<Member>>; MAX_DEVICES] {
        self.members.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
