//! Creates or assembles the arrays of the YAML file when the target starts.

use std::thread;

use anyhow::{Context, Result, bail};
use csraid_engine::{ArrayState, Status, Uuid};
use serde_json::json;

use super::client::Client;
use super::config::{Array, Config};
use super::created::CreatedPaths;
use super::disk::Unusable;
use super::member::{Member, Source};
use super::names::bindings;
use super::probe::{self, Action, Probe};
use super::sources::Sources;
use super::{app, display, is_running, plan, say, supervise, warn};

pub struct ProbedArray<'a> {
    array: &'a Array,
    action: Action,
    /// What each bdev of each member and spare holds.
    found: Vec<(&'a Member, Probe)>,
}

impl ProbedArray<'_> {
    /// Its name, if it is to be created.
    pub fn new_name(&self) -> Option<&str> {
        (self.action == Action::Create).then_some(&self.array.name)
    }

    /// Its UUID, if any of its members has another name for it than the YAML.
    fn misnamed(&self) -> Option<Uuid> {
        self.found.iter().find_map(|(_, probe)| match probe {
            Probe::Member { array_name, array_uuid, .. } if *array_name != self.array.name => {
                Some(*array_uuid).filter(|uuid| self.action == Action::Assemble(*uuid))
            }
            _ => None,
        })
    }
}

/// Attaches and probes every member, and writes nothing. `None` if a signal interrupted that.
pub fn probe_all<'a>(config: &'a Config, client: &Client) -> Result<Option<Vec<ProbedArray<'a>>>> {
    let mut probed = Vec::new();
    for array in &config.arrays {
        let Some(found) = probe_members(client, array)? else { return Ok(None) };
        let action = probe::create_or_assemble(array, &config.arrays, &found)?;
        if let Action::Assemble(uuid) = action {
            bindings().bind(&array.name, uuid);
        }
        if action == Action::Create && config.read_only() {
            bail!(
                "the array \"{}\" does not exist yet; remove `read_only` to create it",
                array.name
            );
        }
        probed.push(ProbedArray { array, action, found });
    }
    Ok(Some(probed))
}

/// Remote members are attached all at once. Each takes a third of a second, or two seconds if it is
/// down, and after a failover hosts are waiting.
fn probe_members<'a>(
    client: &Client,
    array: &'a Array,
) -> Result<Option<Vec<(&'a Member, Probe)>>> {
    thread::scope(|scope| {
        let begin = |member: &'a Member| {
            let is_remote = matches!(member.source, Source::Nvmeof(_));
            (member, is_remote.then(|| scope.spawn(move || probe_member(client, member))))
        };
        let mut found = Vec::new();
        for (member, begun) in array.devices().map(begin).collect::<Vec<_>>() {
            if app::stopping() {
                return Ok(None);
            }
            let probes = match begun {
                Some(thread) => thread.join().unwrap_or_else(|it| std::panic::resume_unwind(it)),
                None => probe_member(client, member),
            };
            found.extend(probes?.into_iter().map(|probe| (member, probe)));
        }
        Ok(Some(found))
    })
}

pub fn start_all(
    config: &Config,
    client: &Client,
    probed: &[ProbedArray<'_>],
    sources: &mut Sources<'_>,
) -> Result<()> {
    // New arrays go first. Only a creation can still be refused, and a refusal must leave the
    // existing arrays unwritten.
    let new = probed.iter().filter(|probed| probed.action == Action::Create);
    for ProbedArray { array, .. } in new.clone() {
        let attached = array.import.as_ref().map(|source| sources.attach(source)).transpose();
        attached.with_context(|| {
            format!("cannot create the array \"{}\" without its `import`", array.name)
        })?;
    }
    create_all(client, &new.map(|probed| probed.array).collect::<Vec<_>>())?;
    // Of two arrays with one name, the one that is listed under it must have it.
    let (others, named): (Vec<_>, Vec<_>) = probed.iter().partition(|it| it.misnamed().is_some());
    if !others.is_empty() {
        let mut by_uuid = config.clone();
        for (array, probed) in by_uuid.arrays.iter_mut().zip(probed) {
            array.name = probed.misnamed().map_or(array.name.clone(), |uuid| uuid.to_string());
        }
        client.send(&plan::manage_exports(&by_uuid))?;
    }
    for &ProbedArray { array, action, ref found } in named.into_iter().chain(others) {
        if let Action::Assemble(uuid) = action {
            assemble(client, &Array { uuid: Some(uuid), ..array.clone() }, found, sources)?;
        }
        if !config.read_only() {
            add_spares(client, array, found)?;
        }
    }
    Ok(())
}

fn create_all(client: &Client, arrays: &[&Array]) -> Result<()> {
    let mut created = Vec::new();
    for array in arrays {
        created.push(create_files(client, array.devices())?);
    }
    app::log_notices();
    for (array, files) in arrays.iter().zip(&mut created) {
        let cannot = || format!("cannot create the array \"{}\"", array.name);
        client.send(&plan::create(array)).with_context(cannot)?;
        // If a later array is refused, this one is undone by deleting its files. That works only
        // if all its members are new files; deleting some would leave it degraded.
        let is_new_file =
            |member: &Member| files.paths().iter().any(|path| member.source.path() == Some(path));
        if !array.devices().all(is_new_file) {
            files.keep();
        }
    }
    created.iter_mut().for_each(CreatedPaths::keep);
    for array in arrays {
        say(format_args!("{}: created", array.name));
    }
    Ok(())
}

/// Attaches a member if it can be, and reads what each of its bdevs holds.
fn probe_member(client: &Client, member: &Member) -> Result<Vec<Probe>> {
    if let Some(split) = plan::split(member) {
        client.send(&split)?;
    }
    match supervise::lock_and_attach(client, member) {
        Ok(()) => {}
        Err(Unusable::Absent(why)) => return Ok(vec![Probe::Absent(why)]),
        Err(mistake) => return Err(mistake.into()),
    }
    client.wait_for_examine()?;
    let attached = client.bdevs()?;
    let probe = |bdev: String| {
        if !attached.iter().any(|attached| attached.name == bdev) {
            return Probe::Absent(format!("{} is smaller than its `size`", member.source));
        }
        let probed = client.query("bdev_csraid_probe", json!({"base_bdev": bdev}));
        probed.unwrap_or_else(|error| Probe::Absent(format!("{error:#}")))
    };
    let mut found: Vec<_> = member.bdevs().into_iter().map(probe).collect();
    found.extend(member.columns.map(|_| probe(member.bdev())).filter(Probe::is_foreign));
    Ok(found)
}

/// Creates and attaches the members that are files which do not exist yet.
fn create_files<'a>(
    client: &Client,
    members: impl Iterator<Item = &'a Member>,
) -> Result<CreatedPaths> {
    let mut created = CreatedPaths::default();
    for member in members {
        if let (Some(bytes), Some(path)) = (member.size_to_create(), member.source.path()) {
            created.create_file(path, bytes)?;
            supervise::lock_and_attach(client, member)?;
        }
    }
    client.wait_for_examine()?;
    Ok(created)
}

/// Starts an existing array. If that needs `csraid assemble`, the target carries on without it.
fn assemble(
    client: &Client,
    array: &Array,
    found: &[(&Member, Probe)],
    sources: &mut Sources<'_>,
) -> Result<()> {
    let name = &array.name;
    for (_, probe) in found {
        if let Probe::Absent(why) = probe {
            warn(format_args!("{name}: {why}"));
        }
    }
    let known = client.arrays()?.into_iter().find(|known| Some(known.uuid) == array.uuid);
    let Some(known) = known else { return Ok(()) };
    if known.name != *name {
        say(format_args!("{name}: the array is called \"{}\"", display::printable(&known.name)));
    }
    if let Some(source) = array.import.as_ref().filter(|_| known.import.is_some()) {
        sources.attach_again(name, source);
        client.wait_for_examine()?;
    }
    let on_disk = Array {
        name: known.name.clone(),
        level: known.raid_level,
        strip_size_kb: known.strip_size_kb,
        journal: known.journal,
        lanes: None,
        block_size: None,
        ..array.clone()
    };
    if let Some(setting) = changed_setting(array, &known) {
        warn(format_args!("{name}: the array keeps its {setting}; change the YAML to match"));
    }
    // With a `uuid`, `bdev_csraid_create` only assembles. Its error is printed only if the array's
    // status gives no reason, since the exporter prints that.
    let mut create = plan::create(&on_disk);
    // The target comes up while the array waits for another head. But after this machine's own
    // crash it waits too, so that what is ordered after it finds the array, as at any other boot.
    if known.owner.as_ref().is_some_and(|owner| !owner.earlier_boot) {
        create.params["defer"] = true.into();
    }
    let refusal = client.send(&create).err();
    let explained =
        client.arrays()?.iter().any(|now| now.uuid == known.uuid && now.reason.is_some());
    if let Some(refusal) = refusal.filter(|_| !explained) {
        warn(format_args!("{name}: {refusal:#}"));
    }
    Ok(())
}

/// A setting that the YAML gives otherwise than the array has it.
fn changed_setting(array: &Array, known: &Status) -> Option<String> {
    if array.level != known.raid_level {
        Some(format!("`level`, {}", known.raid_level))
    } else if array.strip_size_kb != known.strip_size_kb {
        Some(format!("`strip`, {}KiB", known.strip_size_kb))
    } else if array.journal != known.journal {
        Some(format!("`journal`, {}", json!(known.journal)))
    } else if array.checksum.is_some_and(|checksum| checksum != known.checksum) {
        Some(format!("`checksum`, {}", known.checksum))
    } else if array.inline_checksums.is_some_and(|inline| inline != known.inline_checksums) {
        Some(format!("`inline_checksums`, {}", known.inline_checksums))
    } else if array.block_size.is_some_and(|size| size != known.host_block_size) {
        Some(format!("`block_size`, {}", known.host_block_size))
    } else {
        None
    }
}

/// Gives the array each spare that is still blank.
fn add_spares(client: &Client, array: &Array, found: &[(&Member, Probe)]) -> Result<()> {
    let arrays = client.arrays()?;
    bindings().observe(&arrays);
    let Some(status) = bindings().find(&array.name, &arrays).filter(|it| is_running(it)) else {
        return Ok(());
    };
    for (spare, probe) in found.iter().filter(|(member, _)| array.spares.contains(member)) {
        let add = || -> Result<()> {
            // If the array is degraded, this spare may have become the member that is now missing.
            // So its file is not created again: the real one may come back.
            let mut created = match status.state {
                ArrayState::Online => create_files(client, [*spare].into_iter())?,
                _ => CreatedPaths::default(),
            };
            created.keep();
            if client.has_bdev(&spare.bdev())? {
                let params =
                    json!({"name": status.uuid, "base_bdev": spare.bdev(), "role": "spare"});
                client.call("bdev_csraid_add_base_bdev", params)?;
            }
            Ok(())
        };
        let ours = matches!(probe, Probe::Member { array_uuid, .. } if *array_uuid == status.uuid);
        if !ours && let Err(error) = add() {
            let name = display::printable(&spare.name);
            warn(format_args!("{}: {name} is not a spare: {error:#}", array.name));
        }
    }
    Ok(())
}
