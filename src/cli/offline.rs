//! `examine` and `wipe`, which open files and devices themselves.

use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use csraid_engine::{
    Assembly, Candidate, Contents, DeviceId, Label, MAX_DEVICES, MemberState, Status, Uuid, survey,
};
use serde::Serialize;

use super::table::{self, BOLD, PLAIN, paint};
use super::{show, show_json, status};
use crate::serve::config::values::MIN_MEMBER_BYTES;
use crate::serve::disk::{self, Disk};
use crate::serve::words::{self, MIB};

/// A device, or one column of a `one_device` array.
struct Part {
    name: String,
    range: Range<u64>,
    contents: Contents,
}

pub fn columns(count: u64, width: u64) -> impl Iterator<Item = Range<u64>> {
    (0..count).map(move |column| column * width..(column + 1) * width)
}

impl Part {
    fn label(&self) -> Option<&Label> {
        match &self.contents {
            Contents::Member(label) => Some(label),
            _ => None,
        }
    }

    fn candidate(&self, id: usize) -> Candidate {
        let bytes = self.range.end - self.range.start;
        Candidate {
            id: DeviceId(id as u8),
            name: self.name.clone(),
            bytes,
            contents: self.contents.clone(),
        }
    }

    fn description(&self) -> String {
        match &self.contents {
            Contents::Blank => "no array, partition table or known file system".into(),
            Contents::Member(label) => format!("a member of the array \"{}\"", label.array_name()),
            Contents::Other(what) | Contents::Unsupported(what) => what.clone(),
            Contents::Unreadable => "sectors that cannot be read".into(),
        }
    }
}

fn parts(path: &Path, disk: &Disk) -> Vec<Part> {
    let part = |name, range| Part { name, contents: disk.contents(&range), range };
    let whole = part(path.display().to_string(), 0..disk.bytes);
    let Some((count, width)) = find_columns(disk, &whole) else { return vec![whole] };
    columns(count, width)
        .enumerate()
        .map(|(n, range)| part(format!("{}p{n}", whole.name), range))
        .collect()
}

/// The count and width of the columns, if the device starts with those of a `one_device` array.
/// The width is not recorded: it is an equal share of the device, or of a `size` a little smaller.
fn find_columns(disk: &Disk, whole: &Part) -> Option<(u64, u64)> {
    let uuid = whole.label()?.array_uuid();
    let array = survey(uuid, &[whole.candidate(0)], &Assembly::default())?.status;
    let slots = array.base_bdevs_list.iter().filter_map(|member| member.slot).max()?;
    let count = Some(u64::from(slots) + 1).filter(|&count| array.one_device && count > 1)?;
    let share = disk.bytes / count;
    let whole_mib = (MIN_MEMBER_BYTES / MIB..=share / MIB).rev().take(1024).map(|mib| mib * MIB);
    // Only a superblock at the very start of a column proves the width, so look at nothing else.
    let starts_column = |width: &u64| {
        columns(count, *width).skip(1).take(2).any(|part| {
            let head = disk.contents_of_head(&part);
            matches!(head, Contents::Member(label) if label.array_uuid() == uuid)
        })
    };
    let width = [share / 512 * 512, share / 4096 * 4096]
        .into_iter()
        .chain(whole_mib)
        .find(starts_column)?;
    Some((count, width))
}

fn distinct(devices: &[PathBuf]) -> Vec<&Path> {
    let mut seen = std::collections::HashSet::new();
    let first = |path: &&PathBuf| disk::identity(path).is_none_or(|identity| seen.insert(identity));
    devices.iter().filter(first).map(PathBuf::as_path).collect()
}

#[derive(Serialize)]
struct DeviceReport {
    name: String,
    bytes: u64,
    contents: &'static str,
    description: String,
    #[serde(flatten)]
    member: Option<MemberReport>,
}

#[derive(Serialize)]
struct MemberReport {
    array_name: String,
    array_uuid: Uuid,
    member_uuid: Uuid,
    slot: Option<u32>,
    epoch: u64,
    clean: bool,
}

#[derive(Serialize)]
struct ArrayReport {
    /// "unasked", "with assemble", "with assemble --force" or "no".
    starts: &'static str,
    complete: bool,
    /// What stands in the way, and what starting would risk.
    notes: Vec<String>,
    status: Status,
}

fn device_report(part: &Part) -> DeviceReport {
    DeviceReport {
        name: part.name.clone(),
        bytes: part.range.end - part.range.start,
        contents: match part.contents {
            Contents::Blank => "blank",
            Contents::Member(_) => "member",
            Contents::Other(_) => "other",
            Contents::Unsupported(_) => "unsupported",
            Contents::Unreadable => "unreadable",
        },
        description: part.description(),
        member: part.label().map(|label| MemberReport {
            array_name: label.array_name().into(),
            array_uuid: label.array_uuid(),
            member_uuid: label.member_uuid(),
            slot: label.slot(),
            epoch: label.epoch(),
            clean: label.clean(),
        }),
    }
}

fn array_report(uuid: Uuid, parts: &[Part]) -> Option<ArrayReport> {
    let ours = parts.iter().filter(|part| part.label().is_some_and(|l| l.array_uuid() == uuid));
    let candidates: Vec<_> =
        ours.take(MAX_DEVICES).enumerate().map(|(id, p)| p.candidate(id)).collect();
    let attempt =
        |asked, force| survey(uuid, &candidates, &Assembly { asked, force, prefer: None });
    let unasked = attempt(false, false)?;
    let mut notes: Vec<_> = unasked.verdict.iter().flatten().cloned().collect();
    let mut starts = "unasked";
    if let Err(refusal) = unasked.verdict {
        let ways = [("with assemble", false), ("with assemble --force", true)];
        let way = ways
            .into_iter()
            .find_map(|(way, force)| Some((way, attempt(true, force)?.verdict.ok()?)));
        (starts, notes) = way.unwrap_or(("no", Vec::new()));
        notes.insert(0, refusal.message);
    }
    Some(ArrayReport { starts, complete: unasked.complete, notes, status: unasked.status })
}

/// Goes on past a device that cannot be opened, which on a bad day is the usual case.
pub fn examine(devices: &[PathBuf], json: bool) -> Result<()> {
    let (mut found, mut errors) = (Vec::new(), Vec::new());
    for path in distinct(devices) {
        match Disk::open(path) {
            Ok(disk) => found.extend(parts(path, &disk)),
            Err(error) => errors.push(error.to_string()),
        }
    }
    let mut uuids: Vec<_> = found.iter().filter_map(Part::label).map(Label::array_uuid).collect();
    uuids.sort_unstable();
    uuids.dedup();
    let arrays: Vec<_> = uuids.into_iter().filter_map(|uuid| array_report(uuid, &found)).collect();
    let devices: Vec<_> = found.iter().map(device_report).collect();
    if json {
        show_json(&serde_json::json!({"devices": devices, "arrays": arrays}))?;
    } else {
        let mut pages: Vec<_> = arrays.iter().map(|array| array_page(array, &devices)).collect();
        let others = devices.iter().filter(|device| device.member.is_none()).map(|device| {
            let DeviceReport { name, bytes, description, .. } = device;
            words::printable(&format!("{name} ({}) holds {description}.", words::size(*bytes)))
        });
        pages.extend(others.reduce(|page, line| page + "\n" + &line));
        if !pages.is_empty() {
            show(pages.join("\n\n"));
        }
    }
    if !errors.is_empty() {
        bail!(errors.join("\ncsraid: "));
    }
    Ok(())
}

fn array_page(report: &ArrayReport, devices: &[DeviceReport]) -> String {
    let array = &report.status;
    let size = words::size(array.num_blocks.saturating_mul(array.block_size.into()));
    let (level, strip, uuid) = (array.raid_level, array.strip_size_kb, array.uuid);
    let mut lines =
        vec![format!("{}: {level}, {size}, {strip} KiB strips", paint(BOLD, &array.name))];
    lines.extend([format!("uuid {uuid}"), String::new()]);
    let rows = array.base_bdevs_list.iter().map(|member| {
        let device = devices.iter().find(|device| device.name == member.name);
        let label =
            device.and_then(|device| device.member.as_ref()).filter(|l| l.array_uuid == uuid);
        let state = match member.state {
            MemberState::Online => "current".into(),
            MemberState::Missing => "not given".into(),
            other => words::variant(other),
        };
        let stop = label.map_or("", |label| if label.clean { "clean" } else { "unclean" });
        vec![
            (PLAIN, member.slot.map_or("-".into(), |slot| slot.to_string())),
            (PLAIN, member.name.clone()),
            (status::member_style(member.state), state),
            (PLAIN, stop.into()),
            (PLAIN, member.uuid.to_string()),
        ]
    });
    lines.extend(table::lines(
        &["SLOT", "DEVICE", "STATE", "STOP", "MEMBER UUID"],
        5,
        rows.collect(),
    ));
    lines.push(String::new());
    for member in array.base_bdevs_list.iter().filter(|member| member.state != MemberState::Missing)
    {
        lines.extend(
            member.reason.iter().flat_map(|why| table::wrap(&format!("{}: {why}", member.name))),
        );
    }
    lines.push(match (report.starts, report.complete) {
        ("unasked", true) => "These devices would start the array, complete.".into(),
        ("unasked", false) => "These devices would start the array, degraded.".into(),
        ("no", _) => "These devices alone would not start the array.".into(),
        (way, _) => format!(
            "These devices would start the array only {}`.",
            way.replace("with ", "with `csraid ")
        ),
    });
    lines.extend(report.notes.iter().flat_map(|note| table::wrap(note)));
    lines.join("\n  ").replace("  \n", "\n")
}

/// Every device is locked before the question, so that what is erased is what was described.
pub fn wipe(devices: &[PathBuf], yes: bool) -> Result<()> {
    let mut doomed = Vec::new();
    for path in distinct(devices) {
        let disk = Disk::lock(path, true).context("nothing was erased")?;
        let parts = parts(path, &disk);
        doomed.push((path, disk, parts));
    }
    for part in doomed.iter().flat_map(|doomed| &doomed.2) {
        show(words::printable(&format!("{} holds {}.", part.name, part.description())));
    }
    if !yes {
        write!(io::stderr(), "Whatever is there will be lost for good. Type yes to erase: ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if !matches!(answer.trim().to_lowercase().as_str(), "y" | "yes") {
            bail!("nothing was erased; answer yes, or pass --yes");
        }
    }
    for (path, disk, parts) in &doomed {
        let failed = || format!("cannot erase {}", path.display());
        // The first column tells of the others, so it goes last.
        for range in parts.iter().rev().map(|part| &part.range).chain([&(0..disk.bytes)]) {
            disk.wipe(range).with_context(failed)?;
        }
        show(format_args!("{} is blank.", path.display()));
    }
    Ok(())
}
