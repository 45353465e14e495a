//! `check` and `config`, which read a YAML file and change nothing.

use std::ops::Range;
use std::path::Path;

use anyhow::{Result, bail};
use serde::Serialize;

use super::{show, show_json};
use crate::serve::config::{Array, Config, Cores};
use crate::serve::disk::{self, Disk, Unusable};
use crate::serve::kernel::Kernel;
use crate::serve::member::{Member, Source};
use crate::serve::probe::{self, Action, Probe};
use crate::serve::roster::Roster;
use crate::serve::{MIB, attach, local, moved, plan, preflight, shell, warn};

#[derive(Serialize)]
struct Summary {
    name: String,
    raid_level: csraid_engine::Level,
    strip_size_kb: u32,
    base_bdevs: Vec<String>,
    spares: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    import: Option<String>,
    /// "create", "start", or "unknown" if that depends on members that cannot be read from here.
    action: &'static str,
    connect: Vec<String>,
    #[serde(skip)]
    nearby: Vec<String>,
}

fn core_count(config: &Config) -> usize {
    match &config.cores {
        Cores::Count(count) => *count,
        Cores::List(cores) => cores.len(),
    }
}

/// What is wrong with the file, or with members that can be read, is an error. What this machine
/// lacks is a warning, since the file may be meant for another. No network is touched.
pub fn check(file: &Path, json: bool) -> Result<()> {
    let config = load(file)?;
    preflight::check_paths(&config)?;
    let memory = preflight::memory(&config, core_count(&config));
    let mut needs = vec![preflight::cores(&config.cores).map(drop)];
    needs.extend(config.keys().map(preflight::check_keys));
    needs.push(Kernel::default().check_huge_pages(&config, memory));
    if config.arrays.iter().any(|array| array.local.is_some()) {
        needs.push(local::check(&shell::command(["csraid", "serve", &file.to_string_lossy()])));
    }
    let mut warnings: Vec<_> =
        needs.into_iter().filter_map(Result::err).map(|e| format!("{e:#}")).collect();
    let arrays = config.arrays.iter().map(|array| summarise(array, &config, &mut warnings));
    let arrays = arrays.collect::<Result<Vec<_>>>()?;
    if json {
        return show_json(&serde_json::json!({"arrays": arrays, "warnings": warnings}));
    }
    for warning in warnings {
        warn(format_args!("warning: {warning}"));
    }
    for Summary {
        name,
        raid_level,
        strip_size_kb,
        base_bdevs,
        spares,
        import,
        action,
        connect,
        nearby,
    } in arrays
    {
        let action = if action == "unknown" { "create or start" } else { action };
        show(format_args!(
            "{name}: would {action} a {raid_level} array with {strip_size_kb} KiB strips"
        ));
        for (label, list) in
            [("members", base_bdevs), ("spares", spares), ("import", Vec::from_iter(import))]
        {
            if !list.is_empty() {
                show(format_args!("  {label}: {}", list.join(", ")));
            }
        }
        for line in connect.into_iter().chain(nearby) {
            show(format_args!("  {line}"));
        }
    }
    show(format_args!("{} is valid.", file.display()));
    Ok(())
}

fn summarise(array: &Array, config: &Config, warnings: &mut Vec<String>) -> Result<Summary> {
    let (mut found, mut absent, mut unprobed) = (Vec::new(), Vec::new(), false);
    for member in array.devices() {
        match probe_member(member) {
            Ok(probes) => {
                unprobed |= probes.is_empty();
                found.extend(probes.into_iter().map(|probe| (member, probe)));
            }
            Err(why) if matches!(member.source, Source::File { .. }) => {
                absent.push(why.to_string());
                found.push((member, Probe::Absent(why.to_string())));
            }
            Err(why) => {
                unprobed = true;
                if !warnings.iter().any(|warning| warning.contains(&why.to_string())) {
                    warnings.push(why.to_string());
                }
            }
        }
    }
    let missing_source = array.import.as_ref().and_then(|it| probe_member(it).err());
    let action = match probe::create_or_assemble(array, &config.arrays, &found) {
        Ok(Action::Assemble(_)) => {
            warnings.append(&mut absent);
            "start"
        }
        _ if unprobed => "unknown",
        Ok(Action::Create) => {
            warnings.extend(missing_source.map(|why| format!("`import`: {why}")));
            "create"
        }
        Err(error) => return Err(error),
    };
    Ok(Summary {
        name: array.name.clone(),
        raid_level: array.level,
        strip_size_kb: array.strip_size_kb,
        base_bdevs: array.base_bdevs(),
        spares: array.spares.iter().map(Member::bdev).collect(),
        import: array.import.as_ref().map(Member::bdev),
        action,
        connect: array.export.iter().flat_map(plan::connect_lines).collect(),
        nearby: plan::nearby_lines(array, true),
    })
}

/// Reads what each of a member's bdevs would hold. Empty for NVMe, which only SPDK can read.
fn probe_member(member: &Member) -> Result<Vec<Probe>, Unusable> {
    if !matches!(member.source, Source::Nvmeof(_)) {
        attach::check_reachable(&member.source)?;
    }
    let Some(path) = member.source.path() else { return Ok(Vec::new()) };
    let disk = Disk::open(path)?;
    let count = member.columns.map_or(1, |columns| columns.count.into());
    let width = match member.columns.and_then(|columns| columns.size_mb) {
        Some(mb) => mb * MIB,
        None => disk.bytes / count / 512 * 512,
    };
    if width * count > disk.bytes {
        return Err(Unusable::Absent(format!("{} is smaller than its `size`", member.source)));
    }
    let probe = |part: Range<u64>| Probe::new(disk.contents(&part), part.end - part.start);
    let mut found: Vec<_> = disk::column_ranges(count, width).map(probe).collect();
    if count > 1 {
        found.extend(Some(probe(0..disk.bytes)).filter(Probe::is_foreign));
    }
    Ok(found)
}

/// The YAML file, with the members as `csraid serve` would find them.
fn load(file: &Path) -> Result<Config> {
    let mut config = Config::load(file)?;
    let (_, dormant) = Roster::load(file)?.apply(&mut config);
    moved::relocate(&mut config, &moved::load(file), &dormant);
    Ok(config)
}

pub fn config(file: &Path) -> Result<()> {
    let mut config = load(file)?;
    for array in &mut config.arrays {
        array.uuid = array.known_uuid();
        array.name = array.renamed.take().map_or(array.name.clone(), |renamed| renamed.name);
    }
    if config.arrays.iter().any(|array| array.volumes) {
        bail!("`volumes` needs `csraid serve`, which exports each volume as it comes and goes");
    }
    show_json(&plan::full_config(&config, core_count(&config)))?;
    if config.arrays.iter().any(|array| array.local.is_some() || array.vhost.is_some()) {
        warn("note: `local` and `vhost` need `csraid serve`, and are left out");
    }
    if config.devices().any(|member| member.size_to_create().is_some()) {
        warn(
            "note: SPDK does not create member files; make them with truncate, or serve the YAML once",
        );
    }
    if config.arrays.iter().any(|array| array.import.is_some()) {
        warn(
            "note: SPDK stops at a source that is gone; take `import` out once it has been copied",
        );
    }
    if config.arrays.iter().any(|array| !array.spares.is_empty()) {
        warn(
            "note: spares are attached but not added; `csraid add --spare` each once, and the array remembers",
        );
    }
    Ok(())
}
