//! Where a member's blocks are, and what its bdev is called.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::config::values;
use super::words;

/// The sector size of a file's bdev, unless the YAML gives one.
pub const FILE_SECTOR: u32 = 512;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// The name of its aio bdev, or of its NVMe controller.
    pub name: String,
    pub source: Source,
    pub columns: Option<Columns>,
}

/// One device cut into equal parts, each of which is a member of the array.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Columns {
    pub count: u32,
    /// `None` shares out the whole device.
    pub size_mb: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    /// `size` is used only to create it.
    File {
        path: PathBuf,
        size: Option<u64>,
        sector: u32,
    },
    Device {
        path: PathBuf,
    },
    Pcie {
        address: String,
        namespace: u32,
    },
    Nvmeof(Remote),
}

/// A namespace of another NVMe-oF target.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Remote {
    pub transport: Transport,
    pub host: String,
    pub port: u16,
    pub nqn: String,
    pub namespace: u32,
    pub host_nqn: Option<String>,
    pub keys: Keys,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transport {
    #[default]
    Tcp,
    Rdma,
}

/// The files that hold a host's secrets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Keys {
    pub dhchap: Option<PathBuf>,
    pub dhchap_controller: Option<PathBuf>,
    pub tls: Option<PathBuf>,
}

impl Member {
    /// The bdev of the whole device.
    pub fn bdev(&self) -> String {
        match self.source {
            Source::File { .. } | Source::Device { .. } => self.name.clone(),
            Source::Pcie { namespace, .. } | Source::Nvmeof(Remote { namespace, .. }) => {
                format!("{}n{namespace}", self.name)
            }
        }
    }

    /// The bdevs that an array is given.
    pub fn bdevs(&self) -> Vec<String> {
        match self.columns {
            Some(columns) => (0..columns.count).map(|n| format!("{}p{n}", self.bdev())).collect(),
            None => vec![self.bdev()],
        }
    }

    pub fn uses_rdma(&self) -> bool {
        matches!(self.source, Source::Nvmeof(Remote { transport: Transport::Rdma, .. }))
    }
}

impl Source {
    /// The YAML key that a bare word most likely belongs under.
    pub fn guess_key(text: &str) -> &'static str {
        if text.contains("://") {
            "nvmeof"
        } else if values::pci_address(text).is_ok() {
            "pcie"
        } else if text.starts_with("/dev/") && !text.starts_with("/dev/shm/") {
            "device"
        } else {
            "file"
        }
    }

    /// A file or a device, going by what is there.
    pub fn at(path: PathBuf) -> Self {
        if super::disk::is_block_device(&path) {
            Self::Device { path }
        } else {
            Self::File { path, size: None, sector: FILE_SECTOR }
        }
    }

    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::File { path, .. } | Self::Device { path } => Some(path),
            Self::Pcie { .. } | Self::Nvmeof(_) => None,
        }
    }

    /// Whether both name one file, drive or subsystem. Links are caught later, by the locks.
    pub fn same_place(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Pcie { address: a, .. }, Self::Pcie { address: b, .. }) => a == b,
            (Self::Nvmeof(a), Self::Nvmeof(b)) => {
                (&a.host, a.port, &a.nqn) == (&b.host, b.port, &b.nqn)
            }
            _ => self.path().is_some() && self.path() == other.path(),
        }
    }

    /// Names that would suit it, shortest first.
    pub fn names(&self) -> Vec<String> {
        match self {
            Self::File { path, .. } | Self::Device { path } => {
                let parts: Vec<_> = path.components().collect();
                let tail = |from| parts[from..].iter().collect::<PathBuf>().display().to_string();
                (0..parts.len()).rev().map(tail).collect()
            }
            Self::Pcie { address, .. } => vec![address.clone()],
            Self::Nvmeof(remote) => {
                let short = remote.nqn.rsplit(':').next().unwrap_or_default();
                [short, &remote.nqn].map(|nqn| format!("{}/{nqn}", remote.address())).into()
            }
        }
    }

    /// The entry that lists it in the YAML.
    pub fn yaml(&self) -> String {
        // A JSON string is also a YAML one.
        let pair = |key: &str, text: &str| format!("{key}: {}", serde_json::Value::from(text));
        let key = match self {
            Self::File { .. } => "file",
            Self::Device { .. } => "device",
            Self::Pcie { .. } => "pcie",
            Self::Nvmeof(_) => "nvmeof",
        };
        let mut pairs = vec![pair(key, &self.to_string())];
        match self {
            Self::File { size: Some(size), .. } => {
                pairs.push(format!("size: {}", words::exact_size(*size)));
            }
            Self::Pcie { namespace: namespace @ 2.., .. }
            | Self::Nvmeof(Remote { namespace: namespace @ 2.., .. }) => {
                pairs.push(format!("namespace: {namespace}"));
            }
            _ => {}
        }
        if let Self::Nvmeof(remote) = self {
            pairs.extend(remote.host_nqn.iter().map(|nqn| pair("host_nqn", nqn)));
            pairs.extend(remote.keys.files().map(|(key, path)| pair(key, &path.to_string_lossy())));
        }
        format!("{{ {} }}", pairs.join(", "))
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, .. } | Self::Device { path } => path.display().fmt(f),
            Self::Pcie { address, .. } => f.write_str(address),
            Self::Nvmeof(remote) => {
                write!(f, "{}://{}/{}", remote.transport, remote.address(), remote.nqn)
            }
        }
    }
}

impl Remote {
    fn address(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

impl fmt::Display for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tcp => "tcp",
            Self::Rdma => "rdma",
        })
    }
}

impl Keys {
    /// Each file, with its YAML key.
    pub fn files(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        let all = [
            ("dhchap_key", &self.dhchap),
            ("dhchap_controller_key", &self.dhchap_controller),
            ("tls_key", &self.tls),
        ];
        all.into_iter().filter_map(|(key, path)| Some((key, path.as_deref()?)))
    }
}

/// The name of an array or a member.
pub fn name(text: &str) -> Result<String, String> {
    match text.trim() {
        name if (1..=63).contains(&name.len()) => Ok(name.into()),
        _ => Err("a name is 1 to 63 bytes long".into()),
    }
}

/// `path` from the root, in UTF-8 as SPDK's JSON needs. Links are kept: `/dev/disk/by-id` names
/// outlast what they point to.
pub fn absolute_path(path: &Path) -> Result<PathBuf, String> {
    let absolute = std::path::absolute(path).map_err(|error| error.to_string())?;
    if absolute.to_str().is_none() {
        return Err(format!("{} is not UTF-8, which SPDK needs; rename it", absolute.display()));
    }
    if !matches!(absolute.components().next_back(), Some(Component::Normal(_))) {
        return Err(format!("{} is a folder; name a file", absolute.display()));
    }
    Ok(absolute.components().collect())
}
