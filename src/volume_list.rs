//! An array's thin volumes, as `bdev_csraid_volume_list` returns them.

use csraid_engine::Uuid;
use serde::{Deserialize, Serialize};

/// The most volumes and snapshots of one array, and the highest namespace number.
pub const MAX_VOLUMES: u32 = 1024;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct VolumeList {
    pub array: String,
    pub array_uuid: Uuid,
    /// What volumes can take, all together.
    pub size_bytes: u64,
    pub free_bytes: u64,
    /// They take it in units of this.
    pub cluster_bytes: u64,
    /// A write to a new place would fail.
    pub out_of_space: bool,
    /// Why they are not being served.
    pub reason: Option<String>,
    /// By namespace number.
    pub volumes: Vec<VolumeInfo>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VolumeInfo {
    pub name: String,
    /// Also the name of its bdev.
    pub uuid: Uuid,
    pub nsid: u32,
    pub size_bytes: u64,
    /// Not counting what it reads from its parent.
    pub used_bytes: u64,
    pub snapshot: bool,
    /// The snapshot that it reads where it has not been written.
    pub parent: Option<String>,
    /// Another head has changed its reservations. It serves nothing until it is exported anew.
    pub namespace_outdated: bool,
}

impl VolumeList {
    /// Whether under a tenth of the space is left, and the volumes could take more than that.
    pub fn is_low(&self) -> bool {
        let writable = self.volumes.iter().filter(|it| !it.snapshot);
        let may_take: u64 = writable.map(|it| it.size_bytes.saturating_sub(it.used_bytes)).sum();
        self.free_bytes < (self.size_bytes / 10).min(may_take)
    }
}

/// A volume's name becomes that of a file, for its local device and its vhost socket.
pub fn check_name(name: &str) -> Result<(), String> {
    let why = if !(1..=63).contains(&name.len()) {
        "is 1 to 63 bytes long"
    } else if name.contains(|it: char| it == '/' || it.is_control()) {
        "has no slash and no control character"
    } else if name.starts_with('.') {
        "does not begin with a dot"
    } else {
        return Ok(());
    };
    Err(format!("{name:?} will not do: a volume's name {why}. Choose another."))
}
