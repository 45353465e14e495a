//! `csraid serve`, from the checks to the last line of output.
//!
//! Nothing is created or written until every array has been judged, so bad input changes nothing
//! on disk. SPDK's reactors have the main thread; a second one drives them through the RPC socket.

use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use csraid_engine::{ArrayState, Status};
use serde_json::json;

use super::client::Client;
use super::config::{Array, Config};
use super::disk::{Made, Unusable};
use super::judge::{self, Finding, Verdict};
use super::machine::{self, Kernel};
use super::member::{self, Member};
use super::roster::{Entry, Listing, Presence, roster};
use super::supervise::{self, Supervisor};
use super::{app, is_running, plan, rpc, say, socket, warn, words};

pub fn run(file: &Path, config: &Config) -> Result<()> {
    let cores = machine::cores(&config.cores)?;
    let memory = machine::memory(config, cores.len());
    let socket = socket::for_server(config.socket.clone());
    let socket = member::absolute_path(&socket).map_err(anyhow::Error::msg)?;
    judge::check_paths(config)?;
    config.keys().try_for_each(machine::check_keys)?;
    Kernel::default().check_huge_pages(config, memory)?;
    enrol(file, config)?;
    config.exports().try_for_each(machine::check_port)?;
    socket::check(&socket)?;
    let mut socket_folder = socket::prepare(&socket)?;

    let settings = app::Settings {
        socket: &socket,
        cores: &cores,
        memory,
        huge_pages: config.huge_pages,
        boot: plan::boot(config, cores.len()),
    };
    let client = Client::new(socket.clone());
    rpc::register_all();
    app::run(&settings, || {
        let mut supervisor = Supervisor::new(config, &client);
        start(config, &client, &mut supervisor)?;
        supervisor.run();
        Ok(())
    })?;
    socket_folder.keep();
    say("stopped");
    Ok(())
}

/// Lists every member in the roster, and locks those that are there.
fn enrol(file: &Path, config: &Config) -> Result<()> {
    let mut roster = roster();
    roster.config = std::path::absolute(file)?.to_string_lossy().into_owned().into();
    roster.huge_pages = config.huge_pages;
    roster.read_only = config.read_only();
    for array in &config.arrays {
        roster.arrays.push(array.name.clone());
        for member in array.devices().cloned() {
            let listing = Listing::new(&array.name, member, true);
            let mut entry =
                Entry { listing, presence: Presence::Wanted(Instant::now()), lock: None };
            if let Err(Unusable::Mistake(why)) = entry.take_lock(config.read_only()) {
                bail!(why);
            }
            roster.entries.push(entry);
        }
    }
    Ok(())
}

fn start(config: &Config, client: &Client, supervisor: &mut Supervisor<'_>) -> Result<()> {
    // The module would start whatever it finds, and starting an array writes to it.
    let mut options = plan::options(config);
    let auto_assemble = options.params.get("auto_assemble").cloned().unwrap_or(true.into());
    options.params["auto_assemble"] = false.into();
    client.make(&options).context("`options`")?;
    prepare_exports(config, client)?;

    let mut judged = Vec::new();
    for array in &config.arrays {
        let mut found = Vec::new();
        for member in array.devices() {
            if app::stopping() {
                return Ok(());
            }
            found.extend(look_at(client, member)?.into_iter().map(|finding| (member, finding)));
        }
        let verdict = judge::judge(array, &found)?;
        if verdict == Verdict::New && config.read_only() {
            bail!(
                "the array \"{}\" does not exist yet; remove `read_only` to create it",
                array.name
            );
        }
        judged.push((array, verdict, found));
    }
    let mut made: Vec<Made> = Vec::new();
    for (array, ..) in judged.iter().filter(|judged| judged.1 == Verdict::New) {
        made.push(make_files(client, array.devices())?);
    }

    app::log_notices();
    // New arrays go first: only they can still be refused.
    let new = judged.iter().filter(|judged| judged.1 == Verdict::New);
    for ((array, ..), files) in new.zip(&mut made) {
        let cannot = || format!("cannot create the array \"{}\"", array.name);
        client.make(&plan::create(array)).with_context(cannot)?;
        // Should a later array be refused, only one that is all new files can be taken back.
        if !array
            .devices()
            .all(|member| files.paths().iter().any(|path| member.source.path() == Some(path)))
        {
            files.keep();
        }
    }
    made.iter_mut().for_each(Made::keep);
    for (array, ..) in judged.iter().filter(|judged| judged.1 == Verdict::New) {
        say(format_args!("{}: created", array.name));
    }
    for (array, verdict, found) in &judged {
        if let Verdict::Exists(uuid) = verdict {
            open(client, &Array { uuid: Some(*uuid), ..(*array).clone() }, found)?;
        }
        if !config.read_only() {
            add_spares(client, array, found)?;
        }
    }
    options.params["auto_assemble"] = auto_assemble;
    client.make(&options)?;

    supervisor.export_and_announce()?;
    app::notify("READY=1");
    say(format_args!("ready; see `{}`", client.commands().line("status", &[], &[])));
    Ok(())
}

/// All but the namespaces and the listeners. A host that reconnected to a subsystem with no
/// namespace would drop its disk, so those wait for the array.
fn prepare_exports(config: &Config, client: &Client) -> Result<()> {
    for call in plan::keys(config.keys()) {
        client
            .make(&call)
            .with_context(|| format!("cannot load the key {}", call.params["path"]))?;
    }
    for call in plan::transports(config) {
        let advice = match call.params["trtype"].as_str() {
            Some("rdma") => "it needs an SPDK configured with --with-rdma, and an RDMA device",
            _ => "give the target more `memory`",
        };
        client.make(&call).with_context(|| {
            format!("cannot start the {} transport; {advice}", call.params["trtype"])
        })?;
    }
    for export in config.exports() {
        for call in plan::subsystem(export) {
            client.make(&call).with_context(|| match call.params.get("host") {
                Some(host) => format!("cannot admit the host {host}; check its keys"),
                None => format!("cannot create the subsystem {}", export.nqn),
            })?;
        }
    }
    Ok(())
}

/// Attaches a member if it can be, and reads what each of its bdevs holds.
fn look_at(client: &Client, member: &Member) -> Result<Vec<Finding>> {
    if let Some(split) = plan::split(member) {
        client.make(&split)?;
    }
    match supervise::bring_in(client, member) {
        Ok(()) => {}
        Err(Unusable::Absent(why)) => return Ok(vec![Finding::Absent(why)]),
        Err(mistake) => return Err(mistake.into()),
    }
    client.order("bdev_wait_for_examine", json!({}))?;
    let attached = client.bdevs()?;
    let probe = |bdev: String| {
        if !attached.iter().any(|attached| attached.name == bdev) {
            return Finding::Absent(format!("{} is smaller than its `size`", member.source));
        }
        let probed = client.ask("bdev_csraid_probe", json!({"base_bdev": bdev}));
        probed.unwrap_or_else(|error| Finding::Absent(format!("{error:#}")))
    };
    Ok(member.bdevs().into_iter().map(probe).collect())
}

fn make_files<'a>(client: &Client, members: impl Iterator<Item = &'a Member>) -> Result<Made> {
    let mut made = Made::default();
    for member in members {
        if let (Some(bytes), Some(path)) = (judge::file_to_make(member), member.source.path()) {
            made.file(path, bytes)?;
            supervise::bring_in(client, member)?;
        }
    }
    client.order("bdev_wait_for_examine", json!({}))?;
    Ok(made)
}

/// Starts an array that exists. If it cannot start unasked, the target carries on without it.
fn open(client: &Client, array: &Array, found: &[(&Member, Finding)]) -> Result<()> {
    let name = &array.name;
    for (_, finding) in found {
        if let Finding::Absent(why) = finding {
            warn(format_args!("{name}: {why}"));
        }
    }
    let known = client.arrays()?.into_iter().find(|known| Some(known.uuid) == array.uuid);
    let Some(known) = known else { return Ok(()) };
    let on_disk = Array {
        level: known.raid_level,
        strip_size_kb: known.strip_size_kb,
        journal: known.journal,
        lanes: None,
        ..array.clone()
    };
    if let Some(difference) = difference(array, &known) {
        warn(format_args!("{name}: the array keeps its {difference}; change the YAML to match"));
    }
    // With a `uuid`, this never formats. The array's own state says why it did not start.
    let refusal = client.make(&plan::create(&on_disk)).err();
    let explained =
        client.arrays()?.iter().any(|now| now.uuid == known.uuid && now.reason.is_some());
    if let Some(refusal) = refusal.filter(|_| !explained) {
        warn(format_args!("{name}: {refusal:#}"));
    }
    Ok(())
}

/// A setting that was fixed at creation, and that the YAML now gives otherwise.
fn difference(array: &Array, known: &Status) -> Option<String> {
    if array.level != known.raid_level {
        Some(format!("`level`, {}", known.raid_level))
    } else if array.strip_size_kb != known.strip_size_kb {
        Some(format!("`strip`, {}KiB", known.strip_size_kb))
    } else if array.journal != known.journal {
        Some(format!("`journal`, {}", json!(known.journal)))
    } else {
        None
    }
}

/// Gives the array each spare that is still blank.
fn add_spares(client: &Client, array: &Array, found: &[(&Member, Finding)]) -> Result<()> {
    let arrays = client.arrays()?;
    let Some(status) = arrays.iter().find(|a| a.name == array.name && is_running(a)) else {
        return Ok(());
    };
    for (spare, finding) in found.iter().filter(|(member, _)| array.spares.contains(member)) {
        let add = || -> Result<()> {
            // In a degraded array, a spare's missing file may be a member that it had become.
            let mut made = match status.state {
                ArrayState::Online => make_files(client, [*spare].into_iter())?,
                _ => Made::default(),
            };
            made.keep();
            if client.bdevs()?.iter().any(|bdev| bdev.name == spare.bdev()) {
                let params =
                    json!({"name": array.name, "base_bdev": spare.bdev(), "role": "spare"});
                client.order("bdev_csraid_add_base_bdev", params)?;
            }
            Ok(())
        };
        let ours =
            matches!(finding, Finding::Member { array_uuid, .. } if *array_uuid == status.uuid);
        if !ours && let Err(error) = add() {
            let name = words::printable(&spare.name);
            warn(format_args!("{}: {name} is not a spare: {error:#}", array.name));
        }
    }
    Ok(())
}
