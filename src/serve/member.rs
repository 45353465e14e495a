//! Where a member's blocks are, and what its bdev is called.

use std::fmt;
use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{disk, display};

/// The sector size of a file's bdev, unless the YAML gives one.
pub const FILE_SECTOR: u32 = 512;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// The name of its file's bdev, or of its NVMe controller.
    pub name: String,
    pub source: Source,
    pub columns: Option<Columns>,
}

/// One device cut into equal parts, each of which is a member of the array.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Columns {
    pub count: u32,
    /// Of each column. `None` divides the whole device equally.
    pub size_mb: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    /// `size` is used only if the file has to be created.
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

    /// Its base bdevs: one for each column, or else the whole device's.
    pub fn bdevs(&self) -> Vec<String> {
        match self.columns {
            Some(columns) => (0..columns.count).map(|n| format!("{}p{n}", self.bdev())).collect(),
            None => vec![self.bdev()],
        }
    }

    /// If this is a file that does not exist and has a `size`, the size to create it with.
    pub fn size_to_create(&self) -> Option<u64> {
        match &self.source {
            Source::File { path, size, .. } if path.symlink_metadata().is_err() => *size,
            _ => None,
        }
    }

    pub fn uses_rdma(&self) -> bool {
        matches!(self.source, Source::Nvmeof(Remote { transport: Transport::Rdma, .. }))
    }
}

impl Source {
    /// `Device` if there is a block device at `path`, and otherwise `File`.
    pub fn from_path(path: PathBuf) -> Self {
        if disk::is_block_device(&path) {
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

    /// Whether both have the same path, PCI address or subsystem. It does not follow links.
    pub fn same_address(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Pcie { address: a, .. }, Self::Pcie { address: b, .. }) => a == b,
            (Self::Nvmeof(a), Self::Nvmeof(b)) => {
                (&a.host, a.port, &a.nqn) == (&b.host, b.port, &b.nqn)
            }
            _ => self.path().is_some() && self.path() == other.path(),
        }
    }

    /// Like `same_address`, but also true of two links to one file or block device.
    pub fn same_device(&self, other: &Self) -> bool {
        let identity = |source: &Self| source.path().and_then(disk::identity);
        self.same_address(other) || identity(self).is_some_and(|ours| Some(ours) == identity(other))
    }

    /// Names that its bdev could have, shortest first: `a.img`, `data/a.img` and so on.
    pub fn candidate_names(&self) -> Vec<String> {
        match self {
            Self::File { path, .. } | Self::Device { path } => {
                let parts: Vec<_> = path.components().collect();
                // SPDK logs the names of bdevs as they are.
                let tail = |from| {
                    display::printable(&parts[from..].iter().collect::<PathBuf>().to_string_lossy())
                };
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
        let pair = |key: &str, text: &str| format!("{key}: {}", display::json(text));
        let key = match self {
            Self::File { .. } => "file",
            Self::Device { .. } => "device",
            Self::Pcie { .. } => "pcie",
            Self::Nvmeof(_) => "nvmeof",
        };
        let mut pairs = vec![pair(key, &self.to_string())];
        match self {
            Self::File { size: Some(size), .. } => {
                pairs.push(format!("size: {}", display::exact_size(*size)));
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

/// Parses the name of an array or a member.
pub fn name(text: &str) -> Result<String, String> {
    match text.trim() {
        name if (1..=63).contains(&name.len()) => Ok(name.into()),
        _ => Err("a name is 1 to 63 bytes long".into()),
    }
}

/// Makes `path` absolute, and checks that it is UTF-8, as SPDK's JSON needs. Links are not
/// resolved: a `/dev/disk/by-id` name is stable across boots, and its target is not.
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
