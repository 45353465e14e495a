//! The YAML file. Reading it touches no member, and every path in the result is absolute.
//!
//! `text` decodes the bytes, and `tree` parses them into `node`s, within limits. `schema` says
//! which keys there are, `fields` checks a map against those, and `values` parses each value.

mod fields;
mod node;
mod schema;
mod suggest;
#[cfg(test)]
mod tests;
mod text;
mod tree;
pub mod values;

use std::fs::File;
use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use csraid_engine::{Checksum, Headroom, JournalMode, Level, Uuid};

use super::file_io::{FileAccess, FileIo};
use super::idle::Idle;
use super::member::{Keys, Member, Source, Transport};
use super::roster::Renamed;

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub socket: Option<PathBuf>,
    pub cores: Cores,
    pub idle: Idle,
    /// Bytes. `None` takes what the arrays need.
    pub memory: Option<u64>,
    pub huge_pages: bool,
    /// `None` is `Auto` in `csraid serve`, and `Aio` in `csraid config`.
    pub file_io: Option<FileIo>,
    /// Hosts are offered NVMe's Copy command.
    pub nvme_copy: bool,
    /// Where metrics are served over HTTP.
    pub metrics: Option<SocketAddr>,
    /// A program and its arguments, or nothing.
    pub on_event: Vec<String>,
    /// The folders in which to look for a member that has moved. `None` is those of the members.
    pub search: Option<Vec<PathBuf>>,
    /// The parameters of `bdev_csraid_set_options`.
    pub options: serde_json::Map<String, serde_json::Value>,
    pub arrays: Vec<Array>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cores {
    Count(usize),
    List(Vec<usize>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    pub name: String,
    /// Only ever start this array; never create one.
    pub uuid: Option<Uuid>,
    /// Not from the YAML, but from the roster beside it.
    pub renamed: Option<Renamed>,
    pub level: Level,
    pub strip_size_kb: u32,
    pub journal: JournalMode,
    pub checksum: Option<Checksum>,
    pub inline_checksums: Option<bool>,
    pub lanes: Option<u32>,
    pub headroom: Option<Headroom>,
    pub block_size: Option<u32>,
    /// For `one_device`, a single member that has columns.
    pub members: Vec<Member>,
    pub spares: Vec<Member>,
    /// The volume that a new array begins with.
    pub import: Option<Member>,
    /// Its thin volumes are exported, and not the whole of it.
    pub volumes: bool,
    /// Over NVMe-oF.
    pub export: Option<Export>,
    pub local: Option<Local>,
    /// A socket, or with `volumes` a folder of them.
    pub vhost: Option<PathBuf>,
}

/// A block device on this machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Local {
    /// A link to it, or with `volumes` a folder of links.
    pub path: PathBuf,
    /// Otherwise the target serves without it on a machine that cannot have one.
    pub is_required: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Export {
    pub nqn: String,
    pub transport: Transport,
    pub listen: SocketAddr,
    /// `None` admits any host.
    pub hosts: Option<Vec<Host>>,
    /// While the array is down, hosts find nobody here and wait. Otherwise their I/O fails.
    pub failover: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Host {
    pub nqn: String,
    pub keys: Keys,
}

/// What is wrong with a file, and what to do about it.
#[derive(Debug, PartialEq)]
pub struct ConfigError {
    line: Option<usize>,
    message: String,
}

impl ConfigError {
    fn new(line: Option<usize>, message: impl Into<String>) -> Self {
        Self { line, message: message.into() }
    }
}

impl Config {
    pub fn load(file: &Path) -> anyhow::Result<Self> {
        let mut bytes = Vec::new();
        File::open(file)
            .and_then(|input| input.take(text::MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read the configuration {}", file.display()))?;
        let absolute = std::path::absolute(file)?;
        let folder = absolute.parent().unwrap_or(&absolute);
        Self::parse(&bytes, folder).map_err(|ConfigError { line, message }| {
            let line = line.map(|line| format!(", line {line}")).unwrap_or_default();
            anyhow!("{}{line}: {message}", file.display())
        })
    }

    /// Relative paths start from `folder`.
    pub fn parse(bytes: &[u8], folder: &Path) -> Result<Self, ConfigError> {
        let text = text::decode(bytes)?;
        schema::read(&tree::parse(&text)?, folder)
            .map_err(|error| ConfigError::new(tree::line_of(&text, error.at), error.message))
    }

    /// Every member and spare.
    pub fn devices(&self) -> impl Iterator<Item = &Member> {
        self.arrays.iter().flat_map(Array::devices)
    }

    /// Those, and every source of an import.
    pub fn devices_and_sources(&self) -> impl Iterator<Item = &Member> {
        self.devices().chain(self.arrays.iter().flat_map(|array| &array.import))
    }

    pub fn exports(&self) -> impl Iterator<Item = &Export> {
        self.arrays.iter().filter_map(|array| array.export.as_ref())
    }

    /// The keys of every host and every NVMe-oF member.
    pub fn keys(&self) -> impl Iterator<Item = &Keys> {
        let remotes = self.devices_and_sources().filter_map(|member| match &member.source {
            Source::Nvmeof(remote) => Some(&remote.keys),
            _ => None,
        });
        self.exports().flat_map(Export::listed_hosts).map(|host| &host.keys).chain(remotes)
    }

    pub fn read_only(&self) -> bool {
        self.is_on("read_only")
    }

    /// `usual` applies if the file has no `file_io`.
    pub fn file_access(&self, usual: FileIo) -> FileAccess {
        FileAccess {
            io: self.file_io.unwrap_or(usual),
            sync_writes: !self.is_on("power_loss_protected"),
            read_only: self.read_only(),
        }
    }

    fn is_on(&self, option: &str) -> bool {
        self.options.get(option).is_some_and(|value| value == true)
    }
}

impl Array {
    pub fn devices(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().chain(&self.spares)
    }

    /// Which array this is, whatever that is called by now.
    pub fn known_uuid(&self) -> Option<Uuid> {
        self.uuid.or(self.renamed.as_ref().map(|it| it.uuid))
    }

    pub fn base_bdevs(&self) -> Vec<String> {
        self.members.iter().flat_map(Member::bdevs).collect()
    }

    pub fn one_device(&self) -> bool {
        self.members.iter().any(|member| member.columns.is_some())
    }

    /// Bytes of host data in a full stripe.
    pub fn stripe_bytes(&self) -> u64 {
        let columns = self.base_bdevs().len() as u64;
        let data = match self.level {
            Level::Raid5 => columns - 1,
            Level::Raid6 => columns - 2,
            Level::Raid1 | Level::Single => 1,
        };
        data * u64::from(self.strip_size_kb) * 1024
    }
}

impl Export {
    pub fn listed_hosts(&self) -> &[Host] {
        self.hosts.as_deref().unwrap_or_default()
    }

    pub fn uses_tls(&self) -> bool {
        self.listed_hosts().iter().any(|host| host.keys.tls.is_some())
    }
}
