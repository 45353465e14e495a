//! `check` and `config`, which read a YAML file and change nothing.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use super::{offline, show, show_json};
use crate::serve::config::{Array, Config, Cores};
use crate::serve::disk::{Disk, Unusable};
use crate::serve::judge::{self, Finding, Verdict};
use crate::serve::machine::{self, Kernel};
use crate::serve::member::{Member, Source};
use crate::serve::{attach, plan, warn, words};

#[derive(Serialize)]
struct Summary {
    name: String,
    raid_level: csraid_engine::Level,
    strip_size_kb: u32,
    base_bdevs: Vec<String>,
    spares: Vec<String>,
    /// "create", "start", or "unknown" if that depends on members that cannot be read from here.
    action: &'static str,
    connect: Vec<String>,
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
    let config = Config::load(file)?;
    judge::check_paths(&config)?;
    let memory = machine::memory(&config, core_count(&config));
    let mut needs = vec![machine::cores(&config.cores).map(drop)];
    needs.extend(config.keys().map(machine::check_keys));
    needs.push(Kernel::default().check_huge_pages(&config, memory));
    let mut warnings: Vec<_> =
        needs.into_iter().filter_map(Result::err).map(|e| format!("{e:#}")).collect();
    let arrays = config.arrays.iter().map(|array| summarise(array, &mut warnings));
    let arrays = arrays.collect::<Result<Vec<_>>>()?;
    if json {
        return show_json(&serde_json::json!({"arrays": arrays, "warnings": warnings}));
    }
    for warning in warnings {
        warn(format_args!("warning: {warning}"));
    }
    for Summary { name, raid_level, strip_size_kb, base_bdevs, spares, action, connect } in arrays {
        let action = if action == "unknown" { "create or start" } else { action };
        show(format_args!(
            "{name}: would {action} a {raid_level} array with {strip_size_kb} KiB strips"
        ));
        for (label, list) in [("members", base_bdevs), ("spares", spares)] {
            if !list.is_empty() {
                show(format_args!("  {label}: {}", list.join(", ")));
            }
        }
        for line in connect {
            show(format_args!("  {line}"));
        }
    }
    show(format_args!("{} is valid.", file.display()));
    Ok(())
}

fn summarise(array: &Array, warnings: &mut Vec<String>) -> Result<Summary> {
    let (mut found, mut absent, mut unseen) = (Vec::new(), Vec::new(), false);
    for member in array.devices() {
        match look_at(member) {
            Ok(findings) => {
                unseen |= findings.is_empty();
                found.extend(findings.into_iter().map(|finding| (member, finding)));
            }
            Err(why) if matches!(member.source, Source::File { .. }) => {
                absent.push(why.to_string());
                found.push((member, Finding::Absent(why.to_string())));
            }
            Err(why) => {
                unseen = true;
                if !warnings.iter().any(|warning| warning.contains(&why.to_string())) {
                    warnings.push(why.to_string());
                }
            }
        }
    }
    let action = match judge::judge(array, &found) {
        Ok(Verdict::Exists(_)) => {
            warnings.append(&mut absent);
            "start"
        }
        _ if unseen => "unknown",
        Ok(Verdict::New) => "create",
        Err(error) => return Err(error),
    };
    Ok(Summary {
        name: array.name.clone(),
        raid_level: array.level,
        strip_size_kb: array.strip_size_kb,
        base_bdevs: array.base_bdevs(),
        spares: array.spares.iter().map(Member::bdev).collect(),
        action,
        connect: array.export.iter().flat_map(plan::connect_lines).collect(),
    })
}

/// Nothing, for a member that only SPDK can read.
fn look_at(member: &Member) -> Result<Vec<Finding>, Unusable> {
    if !matches!(member.source, Source::Nvmeof(_)) {
        attach::reach(&member.source)?;
    }
    let Some(path) = member.source.path() else { return Ok(Vec::new()) };
    let disk = Disk::open(path)?;
    let count = member.columns.map_or(1, |columns| columns.count.into());
    let width = match member.columns.and_then(|columns| columns.size_mb) {
        Some(mb) => mb * words::MIB,
        None => disk.bytes / count / 512 * 512,
    };
    if width * count > disk.bytes {
        return Err(Unusable::Absent(format!("{} is smaller than its `size`", member.source)));
    }
    Ok(offline::columns(count, width)
        .map(|part| Finding::new(disk.contents(&part), width))
        .collect())
}

pub fn config(file: &Path) -> Result<()> {
    let config = Config::load(file)?;
    show_json(&plan::whole(&config, core_count(&config)))?;
    if config.devices().any(|member| judge::file_to_make(member).is_some()) {
        warn(
            "note: SPDK does not create member files; make them with truncate, or serve the YAML once",
        );
    }
    if config.arrays.iter().any(|array| !array.spares.is_empty()) {
        warn(
            "note: spares are attached but not added; `csraid add --spare` each once, and the array remembers",
        );
    }
    Ok(())
}
