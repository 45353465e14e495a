//! A configuration as SPDK RPCs. `csraid serve` sends them, and `csraid config` prints them.

use std::path::Path;

use csraid_engine::Headroom;
use serde::Serialize;
use serde_json::{Value, json};
use spdk_bdev_csraid::volume_list::MAX_VOLUMES;

use super::config::{Array, Config, Export};
use super::file_io::{FileAccess, FileIo};
use super::member::{FILE_SECTOR, Keys, Member, Source, Transport};
use super::{KIB, MIB, display, os, shell};

/// How long I/O to an NVMe-oF member waits for a reconnect. Then its bdev is removed, so the array
/// marks it missing, not failed, and it can catch up later.
const RECONNECT_SECONDS: u32 = 2;

/// Linux makes a queue for each of a host's CPUs, as far as it is offered them.
const IO_QUEUES: u32 = 256;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Call {
    pub method: &'static str,
    #[serde(skip_serializing_if = "Value::is_null")]
    pub params: Value,
}

/// Parameters that are null are left out.
fn call(method: &'static str, mut params: Value) -> Call {
    if let Some(params) = params.as_object_mut() {
        params.retain(|_, value| !value.is_null());
    }
    Call { method, params }
}

/// What must be set before SPDK's subsystems start, as a JSON configuration.
pub fn boot_config(config: &Config, cores: usize) -> Value {
    subsystems([("iobuf", vec![iobuf_options(config, cores)]), ("bdev", vec![nvme_options()])])
}

/// The whole of `config`, for any SPDK application that has the module.
pub fn full_config(config: &Config, cores: usize) -> Value {
    let mut bdev = vec![nvme_options()];
    if !config.options.is_empty() {
        bdev.push(options(config));
    }
    if config.exports().next().is_some() {
        // Failover needs `csraid serve`, which withdraws the listener of an array that is down.
        bdev.push(call("bdev_csraid_manage_exports", json!({})));
    }
    for member in config.devices() {
        bdev.push(attach(member, config.file_access(FileIo::Aio)));
        bdev.extend(split(member));
    }
    for source in config.arrays.iter().flat_map(|array| &array.import) {
        bdev.push(attach_source(source, config.file_access(FileIo::Aio)));
    }
    let mut nvmf = transports(config);
    for array in &config.arrays {
        bdev.push(create(array));
        let Some(export) = &array.export else { continue };
        nvmf.extend(subsystem(array, export));
        nvmf.extend([namespace(export, &array.name, 1), listener(export)]);
    }
    bdev.push(call("bdev_wait_for_examine", Value::Null));
    subsystems([
        ("keyring", keys(config.keys())),
        ("iobuf", vec![iobuf_options(config, cores)]),
        ("bdev", bdev),
        ("nvmf", nvmf),
    ])
}

fn subsystems<const N: usize>(all: [(&str, Vec<Call>); N]) -> Value {
    let used = all.into_iter().filter(|(_, calls)| !calls.is_empty());
    let list: Vec<_> =
        used.map(|(name, calls)| json!({"subsystem": name, "config": calls})).collect();
    json!({ "subsystems": list })
}

/// SPDK's default pool sizes, plus room for the cache that each further core and transport keeps.
fn iobuf_options(config: &Config, cores: usize) -> Call {
    let users = cores * transports(config).len().max(1) - 1;
    let (small, large) = (8192 + 512 * users, 1024 + 128 * users);
    call("iobuf_set_options", json!({"small_pool_count": small, "large_pool_count": large}))
}

/// Without `enable_flush`, SPDK's NVMe driver completes a flush that it never sent.
fn nvme_options() -> Call {
    call("bdev_nvme_set_options", json!({"enable_flush": true}))
}

pub fn options(config: &Config) -> Call {
    call("bdev_csraid_set_options", config.options.clone().into())
}

pub fn manage_exports(config: &Config) -> Call {
    let fails_over = |array: &&Array| array.export.as_ref().is_some_and(|export| export.failover);
    let names: Vec<_> = config.arrays.iter().filter(fails_over).map(|array| &array.name).collect();
    call("bdev_csraid_manage_exports", json!({"failover": names}))
}

/// A key's name in the keyring is its path, so a file that is listed twice is loaded once.
pub fn keys<'a>(all: impl IntoIterator<Item = &'a Keys>) -> Vec<Call> {
    let mut paths: Vec<&Path> = all.into_iter().flat_map(Keys::files).map(|file| file.1).collect();
    paths.sort_unstable();
    paths.dedup();
    let add = |path| call("keyring_file_add_key", json!({"name": path, "path": path}));
    paths.into_iter().map(add).collect()
}

fn attach_file(member: &Member, path: &Path, files: FileAccess) -> Call {
    // Equal columns are counted in sectors, so another sector size would move them. Otherwise the
    // bdev may choose a larger one than the default, if direct I/O needs that.
    let has_equal_columns = member.columns.is_some_and(|columns| columns.size_mb.is_none());
    let block_size = match member.source {
        Source::File { sector, .. } if sector != FILE_SECTOR || has_equal_columns => Some(sector),
        _ => None,
    };
    call(
        "bdev_csraid_file_create",
        json!({
            "name": member.name,
            "filename": path,
            "block_size": block_size,
            "io": files.io,
            "sync_writes": files.sync_writes,
            "readonly": readonly(path, files),
        }),
    )
}

/// A member that can be written is opened for that, since `read_only` can be turned off later.
fn readonly(path: &Path, files: FileAccess) -> Option<bool> {
    let is_protected = || os::writable(path).is_err() || os::is_read_only_device(path);
    (files.read_only && is_protected()).then_some(true)
}

fn attach_aio(name: &str, path: &Path, sector: Option<u32>, files: FileAccess) -> Call {
    call(
        "bdev_aio_create",
        json!({
            "name": name,
            "filename": path,
            "block_size": sector,
            "fallocate": true,
            "readonly": readonly(path, files),
        }),
    )
}

pub fn attach(member: &Member, files: FileAccess) -> Call {
    let name = &member.name;
    match &member.source {
        Source::File { path, .. } | Source::Device { path } if files.io != FileIo::Aio => {
            attach_file(member, path, files)
        }
        Source::File { path, sector, .. } => attach_aio(name, path, Some(*sector), files),
        Source::Device { path } => attach_aio(name, path, None, files),
        Source::Pcie { address, .. } => call(
            "bdev_nvme_attach_controller",
            json!({"name": name, "trtype": "pcie", "traddr": address}),
        ),
        Source::Nvmeof(remote) => {
            let mut params = fabric_address(remote.transport, &remote.host, remote.port);
            let rest = json!({
                "name": name,
                "subnqn": remote.nqn,
                "hostnqn": remote.host_nqn,
                "dhchap_key": remote.keys.dhchap,
                "dhchap_ctrlr_key": remote.keys.dhchap_controller,
                "psk": remote.keys.tls,
                "ctrlr_loss_timeout_sec": RECONNECT_SECONDS,
                "reconnect_delay_sec": 1,
                // The default of half a second includes DH-CHAP, and a busy target takes longer.
                "fabrics_connect_timeout_us": 10_000_000,
            });
            for (key, value) in rest.as_object().into_iter().flatten() {
                params[key] = value.clone();
            }
            call("bdev_nvme_attach_controller", params)
        }
    }
}

/// A file or device is opened for reading only.
pub fn attach_source(source: &Member, files: FileAccess) -> Call {
    let mut call = attach(source, files);
    if source.source.path().is_some() {
        call.params["readonly"] = true.into();
    }
    call
}

/// `csraid serve` takes `bdev_aio_delete` for either kind of bdev that a file may have.
pub fn detach(member: &Member) -> Call {
    let method = match member.source.path() {
        Some(_) => "bdev_aio_delete",
        None => "bdev_nvme_detach_controller",
    };
    call(method, json!({"name": member.name}))
}

fn fabric_address(transport: Transport, host: &str, port: u16) -> Value {
    json!({
        "trtype": transport,
        "adrfam": if host.contains(':') { "ipv6" } else { "ipv4" },
        "traddr": host,
        "trsvcid": port.to_string(),
    })
}

/// SPDK remembers a split, and applies it whenever the device appears.
pub fn split(member: &Member) -> Option<Call> {
    let columns = member.columns?;
    Some(call(
        "bdev_split_create",
        json!({
            "base_bdev": member.bdev(),
            "split_count": columns.count,
            "split_size_mb": columns.size_mb,
        }),
    ))
}

pub fn create(array: &Array) -> Call {
    call(
        "bdev_csraid_create",
        json!({
            "name": array.name,
            "base_bdevs": array.base_bdevs(),
            "raid_level": array.level,
            "strip_size_kb": array.strip_size_kb,
            "journal": array.journal,
            "checksum": array.checksum,
            "inline_checksums": array.inline_checksums,
            "import": array.import.as_ref().map(Member::bdev),
            "uuid": array.uuid,
            "lanes": array.lanes,
            "block_size": array.block_size,
            "headroom_percent": array.headroom.map(Headroom::percent),
            "one_device": array.one_device().then_some(true),
        }),
    )
}

/// Hosts cut their I/O at `max_io_size`, and SPDK's default would halve a full-stripe write.
/// 2 MiB is the most that its transports take.
pub fn transports(config: &Config) -> Vec<Call> {
    let widest = config.arrays.iter().map(Array::stripe_bytes).max().unwrap_or(0);
    let max_io_size = widest.next_power_of_two().clamp(MIB, 2 * MIB);
    let create = |transport| {
        let params = json!({
            "trtype": transport,
            "max_io_size": max_io_size,
            "io_unit_size": 128 * KIB,
            "max_io_qpairs_per_ctrlr": IO_QUEUES,
            // SPDK does not check a Copy against reservations, so a fenced host could write by it.
            "masked_oncs": (!config.nvme_copy).then_some(["nvmcpys"]),
        });
        call("nvmf_create_transport", params)
    };
    let used = |transport: &Transport| config.exports().any(|e| e.transport == *transport);
    [Transport::Tcp, Transport::Rdma].into_iter().filter(used).map(create).collect()
}

/// The subsystem and its hosts. Nobody can reach it until it has a listener.
pub fn subsystem(array: &Array, export: &Export) -> Vec<Call> {
    let create = json!({
        "nqn": export.nqn,
        // Linux builds /dev/disk/by-id names from these, so they must never change.
        "serial_number": format!("CSRAID{:08X}", crc32c::crc32c(export.nqn.as_bytes())),
        "model_number": "csraid",
        "allow_any_host": export.hosts.is_none(),
        "max_namespaces": array.volumes.then_some(MAX_VOLUMES),
    });
    let hosts = export.listed_hosts().iter().map(|host| {
        let params = json!({
            "nqn": export.nqn,
            "host": host.nqn,
            "dhchap_key": host.keys.dhchap,
            "dhchap_ctrlr_key": host.keys.dhchap_controller,
            "psk": host.keys.tls,
        });
        call("nvmf_subsystem_add_host", params)
    });
    [call("nvmf_create_subsystem", create)].into_iter().chain(hosts).collect()
}

/// The namespace takes its UUID and NGUID from the bdev, which has the array's or the volume's.
pub fn namespace(export: &Export, bdev: &str, nsid: u32) -> Call {
    let namespace = json!({"bdev_name": bdev, "nsid": nsid});
    call("nvmf_subsystem_add_ns", json!({"nqn": export.nqn, "namespace": namespace}))
}

pub fn listener(export: &Export) -> Call {
    call(
        "nvmf_subsystem_add_listener",
        json!({
            "nqn": export.nqn,
            "listen_address": fabric_address(export.transport, &export.listen.ip().to_string(), export.listen.port()),
            "secure_channel": export.uses_tls().then_some(true),
        }),
    )
}

pub fn remove_namespace(export: &Export, nsid: u32) -> Call {
    call("nvmf_subsystem_remove_ns", json!({"nqn": export.nqn, "nsid": nsid}))
}

/// The `nvme connect` command for each host. Secrets are read from their files, never printed.
pub fn connect_lines(export: &Export) -> Vec<String> {
    let address = match export.listen.ip() {
        any if any.is_unspecified() => "ADDRESS".into(),
        address => address.to_string(),
    };
    let (transport, port) = (export.transport, export.listen.port());
    let nqn = shell::quote(&export.nqn);
    let mut base = format!("nvme connect -t {transport} -a {address} -s {port} -n {nqn}");
    if export.failover {
        // Linux would wait 10 s between attempts, and fail the I/O after 10 minutes.
        base += " --reconnect-delay=1 --ctrl-loss-tmo=-1";
    }
    let Some(hosts) = &export.hosts else { return vec![base] };
    let lines = hosts.iter().map(|host| {
        let mut line = format!("{base} -q {}", shell::quote(&host.nqn));
        for (key, file) in host.keys.files() {
            let flag = match key {
                "dhchap_key" => "--dhchap-secret",
                "dhchap_controller_key" => "--dhchap-ctrl-secret",
                _ => "--tls --tls-key",
            };
            line += &format!(" {flag} \"$(cat {})\"", shell::quote(&file.to_string_lossy()));
        }
        line
    });
    lines.collect()
}

/// Where its disks are for this machine's kernel, if it `has_local`, and for QEMU.
pub fn nearby_lines(array: &Array, has_local: bool) -> Vec<String> {
    let line = |whom: &str, path: &Path, ending: &str| match array.volumes {
        true => format!("{whom} each volume is {}/NAME{ending}", path.display()),
        false => format!("{whom} it is {}", path.display()),
    };
    let local =
        array.local.iter().filter(|_| has_local).map(|it| line("on this machine", &it.path, ""));
    let vhost = array.vhost.iter().map(|path| line("for QEMU's vhost-user-blk", path, ".sock"));
    local.chain(vhost).map(|line| display::printable(&line)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(array: &str) -> Config {
        Config::parse(format!("arrays: [{{name: t, {array}}}]").as_bytes(), Path::new("/c"))
            .unwrap()
    }

    #[test]
    fn a_full_stripe_fits_one_host_command() {
        for (strip, expected) in [("64K", MIB), ("512K", 2 * MIB), ("1M", 2 * MIB)] {
            let config = config(&format!("strip: {strip}, one_device: {{file: a}}, export: {{}}"));
            assert_eq!(transports(&config)[0].params["max_io_size"], expected);
        }
    }

    #[test]
    fn flushes_are_enabled_before_any_controller_attaches() {
        let full_config = full_config(&config("level: single, members: [pcie: '5e:00.0']"), 1);
        let bdev = &full_config["subsystems"][1]["config"];
        assert_eq!(bdev[0]["params"], json!({"enable_flush": true}));
        assert_eq!(bdev[1]["method"], "bdev_nvme_attach_controller");
        assert_eq!(bdev[2]["params"]["base_bdevs"], json!(["0000:5e:00.0n1"]));
    }

    #[test]
    fn rdma_is_passed_through() {
        let config = config("one_device: {file: a}, export: {transport: RDMA, listen: '[::1]:9'}");
        let export = config.exports().next().unwrap();
        assert_eq!(transports(&config)[0].params["trtype"], "rdma");
        assert_eq!(
            listener(export).params["listen_address"],
            json!({"trtype": "rdma", "adrfam": "ipv6", "traddr": "::1", "trsvcid": "9"})
        );
        assert_eq!(
            connect_lines(export),
            ["nvme connect -t rdma -a ::1 -s 9 -n nqn.2026-12.io.csraid:t"]
        );
    }
}
