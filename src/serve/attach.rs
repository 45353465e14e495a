//! Gives a member its bdev in a running SPDK application, or says why it cannot have one.

use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;

use super::client::Client;
use super::disk::{Disk, Unusable};
use super::file_io::{FileAccess, FileIo};
use super::kernel::Kernel;
use super::member::{Member, Remote, Source, Transport};
use super::{plan, shell};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The remote target's address, IPv4 if it has both kinds.
fn resolve(remote: &Remote) -> Result<SocketAddr> {
    let unknown = || format!("cannot find the address of {}", remote.host);
    let found = (remote.host.as_str(), remote.port).to_socket_addrs().with_context(unknown)?;
    found.min_by_key(SocketAddr::is_ipv6).with_context(unknown)
}

/// Checks that the file, drive or remote target is there. SPDK would report its absence only as an
/// errno and a line in its log.
pub fn check_reachable(source: &Source) -> Result<(), Unusable> {
    let absent = |why: String| Err(Unusable::Absent(why));
    match source {
        Source::File { path, sector, .. } => match Disk::open(path)?.bytes {
            0 => absent(format!("{source} is empty; delete it, or restore it")),
            bytes if !bytes.is_multiple_of(u64::from(*sector)) => absent(format!(
                "{source} is not a whole number of sectors; round it up with `{}`",
                shell::command(["truncate", "-s", "%4096", &source.to_string()])
            )),
            _ => Ok(()),
        },
        Source::Device { path } => match Disk::open(path)?.bytes {
            0 => absent(format!("{source} has no size: it is unplugged, or has no medium")),
            _ => Ok(()),
        },
        Source::Pcie { address, .. } => Kernel::default().check_pcie(address).or_else(absent),
        Source::Nvmeof(remote) => match resolve(remote) {
            Err(error) => absent(format!("{error:#}")),
            Ok(_) if remote.transport == Transport::Rdma => Ok(()),
            Ok(address) => match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
                Ok(_) => Ok(()),
                Err(error) => absent(format!("cannot reach {source}: {error}; start its target")),
            },
        },
    }
}

/// Creates the member's bdev. Call [`check_reachable`] first, and hold the member's lock.
pub fn attach(client: &Client, member: &Member, files: FileAccess) -> Result<(), Unusable> {
    attach_by(plan::attach, client, member, files)
}

/// The same, by the call that `plan` makes.
pub fn attach_by(
    plan: fn(&Member, FileAccess) -> plan::Call,
    client: &Client,
    member: &Member,
    files: FileAccess,
) -> Result<(), Unusable> {
    let source = &member.source;
    let refused = |error: anyhow::Error| {
        let advice = match source {
            Source::Nvmeof(_) if member.uses_rdma() => {
                "RDMA needs an SPDK configured with --with-rdma"
            }
            Source::Nvmeof(_) => {
                "check the NQN, the keys, and that its target admits this `host_nqn`"
            }
            Source::Pcie { .. } => {
                "the target must run as root, or own the drive's /dev/vfio group"
            }
            _ if files.io == FileIo::Aio => "the target's log says more",
            _ => "put that right, or choose another `file_io`",
        };
        Unusable::Absent(format!("cannot attach {source}: {error:#}; {advice}"))
    };
    // Resolve a host name here. SPDK would do it on its reactor, and stall every array's I/O.
    let mut resolved = member.clone();
    if let Source::Nvmeof(remote) = &mut resolved.source {
        remote.host = resolve(remote).map_err(refused)?.ip().to_string();
    }
    let result = client.send(&plan(&resolved, files)).map_err(refused)?;
    match result {
        Value::Array(bdevs) if !bdevs.contains(&member.bdev().into()) => {
            let _ = client.send(&plan::detach(member));
            let bdevs = Value::Array(bdevs);
            Err(Unusable::Absent(format!("{source} lacks that `namespace`; it offers {bdevs}")))
        }
        _ => Ok(()),
    }
}

/// Loads an NVMe-oF member's keys, unless the application has them.
pub fn load_keys(client: &Client, member: &Member) -> Result<()> {
    let Source::Nvmeof(remote) = &member.source else { return Ok(()) };
    for call in plan::keys([&remote.keys]) {
        let loaded: Vec<Value> = client.query("keyring_get_keys", Value::Null)?;
        if !loaded.iter().any(|key| key["name"] == call.params["name"]) {
            let path = &call.params["path"];
            client.send(&call).with_context(|| {
                format!("the key {path} must be of mode 600, and the target's user's")
            })?;
        }
    }
    Ok(())
}
