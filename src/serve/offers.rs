//! What a target offers to hosts: the disks that an array comes to, and where each can be had.

use std::path::{Path, PathBuf};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use csraid_engine::{Status, Uuid};
use serde::{Deserialize, Serialize};
use spdk_bdev_csraid::volume_list::VolumeInfo;

use super::app;

/// Under a client's time-out.
const PATIENCE: Duration = Duration::from_secs(20);

/// A whole array, or one of its volumes.
pub struct Disk {
    pub volume: Option<String>,
    pub bdev: String,
    pub uuid: Uuid,
    pub nsid: u32,
    pub bytes: u64,
    pub block_size: u32,
    pub read_only: bool,
    pub is_outdated: bool,
}

impl Disk {
    pub fn whole(array: &Status) -> Self {
        Self {
            volume: None,
            // An alias of it, which no rename can give to another array.
            bdev: array.uuid.to_string(),
            uuid: array.uuid,
            nsid: 1,
            bytes: array.num_blocks * u64::from(array.block_size),
            block_size: array.host_block_size,
            read_only: array.read_only,
            is_outdated: array.namespace_outdated,
        }
    }

    pub fn volume(array: &Status, volume: VolumeInfo) -> Self {
        Self {
            volume: Some(volume.name),
            bdev: volume.uuid.to_string(),
            uuid: volume.uuid,
            nsid: volume.nsid,
            bytes: volume.size_bytes,
            block_size: array.host_block_size,
            read_only: array.read_only || volume.snapshot,
            is_outdated: volume.namespace_outdated,
        }
    }

    /// An array is at the path itself. For volumes that is a folder.
    pub fn path_in(&self, path: &Path, ending: &str) -> PathBuf {
        self.volume
            .as_ref()
            .map_or_else(|| path.into(), |name| path.join(format!("{name}{ending}")))
    }
}

/// One array of `csraid_target_get_exports`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Offer {
    pub array: String,
    /// `None` while the target has no such array.
    #[serde(default)]
    pub uuid: Option<Uuid>,
    /// It runs, and hosts can have its disks in a way that the YAML asks for.
    pub served: bool,
    /// The YAML asks for the whole array as a namespace.
    pub whole_over_nvme: bool,
    pub disks: Vec<Access>,
    /// What could not be done. It is tried again each second.
    pub problems: Vec<String>,
}

/// The ways to a disk on this machine.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Access {
    pub volume: Option<String>,
    pub local: Option<PathBuf>,
    pub vhost: Option<PathBuf>,
    /// Connections to that socket.
    pub guests: usize,
}

/// Rounds of the exporter, and what the last came to.
struct Board {
    begun: u64,
    ended: u64,
    offers: Vec<Offer>,
}

static ROUND_ENDED: Condvar = Condvar::new();

fn board() -> MutexGuard<'static, Board> {
    static BOARD: Mutex<Board> = Mutex::new(Board { begun: 0, ended: 0, offers: Vec::new() });
    BOARD.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn begin_round() {
    board().begun += 1;
}

pub fn end_round(offers: Vec<Offer>) {
    let board = &mut *board();
    (board.ended, board.offers) = (board.begun, offers);
    ROUND_ENDED.notify_all();
}

/// With `refresh`, as of a round that begins after this call.
pub fn all(refresh: bool) -> Vec<Offer> {
    let board = board();
    let last = board.begun;
    if refresh {
        app::wake();
    }
    let waited = ROUND_ENDED
        .wait_timeout_while(board, PATIENCE, |it| refresh && it.ended <= last && !app::stopping());
    waited.unwrap_or_else(PoisonError::into_inner).0.offers.clone()
}
