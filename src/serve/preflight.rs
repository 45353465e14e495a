//! What is worked out and checked before SPDK starts: cores, memory, paths, ports and keys.
//!
//! No check changes anything, and each error says what to do. `csraid check` runs most of them too.

use std::env;
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, anyhow, bail};

use super::config::{Config, Cores, Export, values};
use super::member::{Keys, Source, Transport};
use super::{KIB, MIB, disk, local, os, shell};

/// The cores for SPDK's reactors.
pub fn cores(wanted: &Cores) -> Result<Vec<usize>> {
    choose_cores(wanted, &os::allowed_cores(values::MAX_CORE as usize))
}

/// A count takes the highest-numbered cores, because SPDK's own tools take the lowest by default.
fn choose_cores(wanted: &Cores, allowed: &[usize]) -> Result<Vec<usize>> {
    match wanted {
        Cores::Count(count) if *count <= allowed.len() => {
            Ok(allowed[allowed.len() - count..].into())
        }
        Cores::List(list) if list.iter().all(|core| allowed.contains(core)) => Ok(list.clone()),
        _ => bail!("`cores` asks for cores that this process cannot use; it has {allowed:?}"),
    }
}

/// Bytes for SPDK's heap: its own pools, and each array's buffers. Checksums are not kept there,
/// but in the process's own heap.
pub fn memory(config: &Config, cores: usize) -> u64 {
    let arrays = config.arrays.iter().map(|array| {
        let lanes = array.lanes.map_or(cores.min(16) as u64, u64::from);
        64 + 128 * lanes + 16 * cores as u64 + if array.volumes { 32 } else { 0 }
    });
    let has_local = config.arrays.iter().any(|array| array.local.is_some());
    let local = if has_local { local::MEMORY_BYTES as u64 } else { 0 };
    config.memory.unwrap_or((512 + 64 * cores as u64 + arrays.sum::<u64>()) * MIB + local)
}

/// Refuses two paths to one file, a `file` that is a block device, and a `device` that is a file.
pub fn check_paths(config: &Config) -> Result<()> {
    let mut seen = Vec::new();
    for member in config.devices_and_sources() {
        let Some(path) = member.source.path() else { continue };
        let shown = path.display();
        match member.source {
            Source::File { .. } if disk::is_block_device(path) => {
                bail!("{shown} is a block device; list it as `device`, not `file`")
            }
            Source::Device { .. } if path.is_file() => {
                bail!("{shown} is a plain file; list it as `file`, not `device`")
            }
            _ => {}
        }
        let Some(identity) = disk::identity(path) else { continue };
        if let Some((_, other)) = seen.iter().find(|(other, _)| *other == identity) {
            bail!("{other} and {shown} are the same file or device; each member needs its own");
        }
        seen.push((identity, shown));
    }
    Ok(())
}

pub fn listen_for_metrics(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| {
        anyhow!(
            "cannot serve metrics on {address}: {error}. Free that address, or change `metrics`"
        )
    })
}

/// An operator who has mistyped the program would otherwise learn of it when a drive dies.
pub fn check_program(on_event: &[String]) -> Result<()> {
    let Some(program) = on_event.first() else { return Ok(()) };
    let search = env::var_os("PATH").filter(|_| !program.contains('/')).unwrap_or_default();
    if !env::split_paths(&search).any(|folder| os::is_executable(&folder.join(program))) {
        bail!("`on_event`: {program} is not a program that can be run; check its path and mode");
    }
    Ok(())
}

/// Refuses an address that SPDK could not listen on, by binding it for a moment.
pub fn check_port(export: &Export) -> Result<()> {
    let Export { listen, transport: Transport::Tcp, .. } = export else { return Ok(()) };
    let Err(error) = TcpListener::bind(listen) else { return Ok(()) };
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => format!(
            "the port is in use. Stop what listens there (`ss -ltnp sport = {}` names it), or \
             change `listen`",
            listen.port()
        ),
        ErrorKind::AddrNotAvailable => {
            "this machine has no such address. Set `listen` to one that `ip address` shows".into()
        }
        ErrorKind::PermissionDenied => "only root may. Set `listen` to a port above 1023".into(),
        _ => format!("{error}. Change `listen`"),
    };
    bail!("cannot listen on {listen}: {remedy}")
}

/// Checks the key files' mode, owner and format. SPDK itself would not until a host connects.
pub fn check_keys(keys: &Keys) -> Result<()> {
    for (key, path) in keys.files() {
        let shown = shell::quote(&path.to_string_lossy()).into_owned();
        let unreadable = || format!("cannot read the `{key}` file {shown}");
        let found = fs::metadata(path).with_context(unreadable)?;
        if !found.is_file() {
            bail!("{}: it is not a file", unreadable());
        }
        if found.mode() & 0o077 != 0 {
            bail!("other users can read the `{key}` file; run: chmod 600 {shown}");
        }
        if found.uid() != os::user() {
            bail!(
                "SPDK takes only keys that its user owns; run: sudo chown {} {shown}",
                os::user()
            );
        }
        let mut secret = Vec::new();
        File::open(path)
            .and_then(|file| file.take(KIB).read_to_end(&mut secret))
            .with_context(unreadable)?;
        let (prefix, tool) = match key {
            "tls_key" => ("NVMeTLSkey-1:", "gen-tls-key"),
            _ => ("DHHC-1:", "gen-dhchap-key"),
        };
        if !secret.starts_with(prefix.as_bytes()) || !secret.trim_ascii_end().ends_with(b":") {
            bail!("{shown} does not hold a key like {prefix}01:...:; make one with `nvme {tool}`");
        }
        let length = secret.trim_ascii_end().len();
        if key == "tls_key" && length != secret.len() {
            bail!("SPDK takes no line end after a TLS key; run: truncate -s {length} {shown}");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cores_come_from_those_allowed() {
        assert_eq!(choose_cores(&Cores::Count(2), &[2, 4, 6]).unwrap(), [4, 6]);
        assert!(choose_cores(&Cores::Count(4), &[2, 4, 6]).is_err());
        assert!(choose_cores(&Cores::List(vec![0]), &[2, 4, 6]).is_err());
    }
}
