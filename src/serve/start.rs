//! `csraid serve`, from the checks to the last line of output.
//!
//! Nothing is created or written until every array's members have been probed, so bad input changes
//! nothing on disk. SPDK's reactors have the main thread; a second one drives them through the RPC
//! socket.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, bail};

use super::client::Client;
use super::config::Config;
use super::disk::Unusable;
use super::file_io::FileIo;
use super::idle::{self, Idle};
use super::inventory::{AttachState, Entry, MemberInfo, inventory};
use super::kernel::Kernel;
use super::member::Member;
use super::monitor::Monitor;
use super::moved::Tracker;
use super::names::{Bindings, bindings};
use super::roster::{self, Change, Roster};
use super::sources::Sources;
use super::supervise::{self, Exporter, MemberMonitor};
use super::{app, arrays, local, member, moved, plan, preflight, rpc, say, shell, socket, vhost};

pub fn run(file: &Path, config: &Config) -> Result<()> {
    let (saved, mut config) = (Roster::load(file)?, config.clone());
    let (changes, dormant) = saved.clone().apply(&mut config);
    let records = moved::load(file);
    let vacated = moved::relocate(&mut config, &records, &dormant);
    let config = &config;
    let cores = preflight::cores(&config.cores)?;
    let memory = preflight::memory(config, cores.len());
    let socket = socket::for_server(config.socket.clone());
    let socket = member::absolute_path(&socket).map_err(anyhow::Error::msg)?;
    preflight::check_paths(config)?;
    config.keys().try_for_each(preflight::check_keys)?;
    Kernel::default().check_huge_pages(config, memory)?;
    *bindings() = Bindings::new(config);
    fill_inventory(file, config, &changes, vacated)?;
    inventory().saved = saved;
    inventory().dormant = dormant;
    config.exports().try_for_each(preflight::check_port)?;
    config.metrics.map(preflight::listen_for_metrics).transpose()?;
    preflight::check_program(&config.on_event)?;
    config.arrays.iter().try_for_each(vhost::check)?;
    socket::check(&socket)?;
    let devices = local::prepare(
        config,
        &shell::command(std::env::args_os().map(|it| it.to_string_lossy().into_owned())),
    )?;
    let mut socket_folder = socket::prepare(&socket)?;

    let settings = app::Settings {
        socket: &socket,
        cores: &cores,
        memory,
        huge_pages: config.huge_pages,
        boot: plan::boot_config(config, cores.len()),
    };
    let client = Client::new(socket.clone());
    let monitor = Monitor::start(config, &socket)?;
    if devices.iter().any(Option::is_some) {
        local::join_the_io_path()?;
    }
    vhost::name_sockets_from_the_root();
    rpc::register_all();
    if config.idle == Idle::Sleep {
        idle::allow_sleep(&cores).context("cannot let the cores sleep; set `idle: poll`")?;
    }
    app::run(&settings, || {
        idle::wake_for_rpcs(&socket);
        let mut exporter = Exporter::new(config, &client, devices);
        let sources = Sources::new(config, &client);
        let mut members = MemberMonitor::new(&client, Tracker::new(config, records), sources);
        start(config, &changes, &client, &mut exporter, &mut members)?;
        monitor.ready();
        supervise::run(members, &mut exporter);
        Ok(())
    })?;
    socket_folder.keep();
    monitor.stopped();
    say("stopped");
    Ok(())
}

/// Lists every member in the inventory, and locks the files and devices that exist.
fn fill_inventory(
    file: &Path,
    config: &Config,
    changes: &Roster,
    vacated: Vec<Change>,
) -> Result<()> {
    let mut inventory = inventory();
    inventory.config = std::path::absolute(file)?.to_string_lossy().into_owned().into();
    inventory.huge_pages = config.huge_pages;
    inventory.files = config.file_access(FileIo::Auto);
    inventory.has_other_heads = config.exports().any(|export| export.failover);
    for change in &changes.left {
        say(format_args!(
            "{}: {} has left it, and is not attached",
            change.array, change.member.source
        ));
        let info = MemberInfo::new(&change.array, change.member.clone(), true);
        inventory.entries.push(Entry::new(info, AttachState::Left));
    }
    let is_configured = |member: &Member| {
        !changes.added.iter().any(|change| change.member.source.same_address(&member.source))
    };
    for Change { array, member } in vacated {
        let info = MemberInfo::new(&array, member.clone(), is_configured(&member));
        let mut entry = Entry::new(info, AttachState::Left);
        (entry.has_left, entry.is_vacated) = (false, true);
        inventory.entries.push(entry);
    }
    for array in &config.arrays {
        inventory.arrays.push(array.name.clone());
        for member in array.devices().cloned() {
            let configured = is_configured(&member);
            let info = MemberInfo::new(&array.name, member, configured);
            let mut entry = Entry::new(info, AttachState::Pending(Instant::now()));
            if let Err(Unusable::Misconfigured(why)) = entry.take_lock(config.read_only()) {
                bail!(why);
            }
            inventory.entries.push(entry);
        }
    }
    Ok(())
}

fn start(
    config: &Config,
    changes: &Roster,
    client: &Client,
    exporter: &mut Exporter<'_>,
    members: &mut MemberMonitor<'_>,
) -> Result<()> {
    // Turn `auto_assemble` off until every array has been probed. Otherwise the module would start
    // an array, which writes to it, as soon as its members were attached.
    let mut options = plan::options(config);
    let auto_assemble = options.params.get("auto_assemble").cloned().unwrap_or(true.into());
    options.params["auto_assemble"] = false.into();
    client.send(&options).context("`options`")?;
    prepare_exports(config, client)?;

    let Some(probed) = arrays::probe_all(config, client)? else { return Ok(()) };
    if let Some(new) = probed.iter().filter_map(|it| it.new_name()).find(|it| changes.changes(it)) {
        bail!(
            "no member holds the array \"{new}\", whose members or name have been changed before; to create \
             it anew from the YAML, delete {}",
            roster::path_beside(&inventory().config).display()
        );
    }
    arrays::start_all(config, client, &probed, &mut members.sources)?;
    options.params["auto_assemble"] = auto_assemble;
    client.send(&options)?;

    exporter.poll()?;
    members.take_notes()?;
    app::notify("READY=1");
    say(format_args!("ready; see `{}`", client.commands().line("status", &[], &[])));
    Ok(())
}

/// Creates the keys, transports and subsystems. Namespaces and listeners wait until the array runs,
/// because a host that reconnected to a subsystem with no namespace would drop its disk.
fn prepare_exports(config: &Config, client: &Client) -> Result<()> {
    client.send(&plan::manage_exports(config))?;
    for call in plan::keys(config.keys()) {
        client
            .send(&call)
            .with_context(|| format!("cannot load the key {}", call.params["path"]))?;
    }
    for call in plan::transports(config) {
        let advice = match call.params["trtype"].as_str() {
            Some("rdma") => "it needs an SPDK configured with --with-rdma, and an RDMA device",
            _ => "give the target more `memory`",
        };
        client.send(&call).with_context(|| {
            format!("cannot start the {} transport; {advice}", call.params["trtype"])
        })?;
    }
    for (array, export) in config.arrays.iter().filter_map(|it| Some((it, it.export.as_ref()?))) {
        for call in plan::subsystem(array, export) {
            client.send(&call).with_context(|| match call.params.get("host") {
                Some(host) => format!("cannot admit the host {host}; check its keys"),
                None => format!("cannot create the subsystem {}", export.nqn),
            })?;
        }
    }
    Ok(())
}
