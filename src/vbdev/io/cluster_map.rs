//! Where a thin volume's clusters are on its array, as far as hosts have asked.
//!
//! Invariants:
//! - A place is entered here only once it is durable.
//! - I/O to a place holds a ticket. So once the map is paused and drained, none is in flight.

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// The array's clusters are numbered below this.
pub const MAX_CLUSTERS: u64 = 1 << 31;

const UNKNOWN: u32 = 0;
/// The array's first clusters are metadata, so no volume has this one.
const HOLE: u32 = 1;
const OWN: u32 = MAX_CLUSTERS as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// It reads as zeros.
    Hole,
    /// In this cluster of the array, which is a snapshot's.
    Shared(u32),
    Own(u32),
}

pub struct ClusterMap {
    state: RwLock<State>,
    tickets: Arc<()>,
}

struct State {
    /// Pages of it that are never written take no memory.
    entries: Vec<u32>,
    is_paused: bool,
}

impl ClusterMap {
    pub fn new(clusters: u64) -> Self {
        let state = State { entries: vec![UNKNOWN; clusters as usize], is_paused: false };
        Self { state: RwLock::new(state), tickets: Arc::default() }
    }

    #[inline]
    fn read(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn clusters(&self) -> u64 {
        self.read().entries.len() as u64
    }

    /// A cluster's place and a ticket, unless it is unknown or the map is paused.
    #[inline]
    pub fn enter(&self, cluster: u64) -> Option<(Place, Arc<()>)> {
        let state = self.read();
        let place = match *state.entries.get(cluster as usize).filter(|_| !state.is_paused)? {
            UNKNOWN => return None,
            HOLE => Place::Hole,
            entry @ ..OWN => Place::Shared(entry),
            entry => Place::Own(entry - OWN),
        };
        Some((place, self.tickets.clone()))
    }

    pub fn is_known(&self, cluster: u64) -> bool {
        self.read().entries[cluster as usize] != UNKNOWN
    }

    pub fn set(&self, cluster: u64, place: Place) {
        self.write().entries[cluster as usize] = match place {
            Place::Hole => HOLE,
            Place::Shared(at) => at,
            Place::Own(at) => at + OWN,
        };
    }

    pub fn is_paused(&self) -> bool {
        self.read().is_paused
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.write().is_paused = is_paused;
    }

    pub fn is_drained(&self) -> bool {
        Arc::strong_count(&self.tickets) == 1
    }

    /// Forgets every place, and takes a new size.
    pub fn reset(&self, clusters: u64) {
        assert!(self.is_paused() && self.is_drained(), "I/O may be using the old places");
        self.write().entries = vec![UNKNOWN; clusters as usize];
    }
}
