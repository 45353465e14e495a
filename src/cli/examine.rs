//! `csraid examine`: what devices hold, and whether their arrays would start. It needs no target.

use std::path::PathBuf;

use anyhow::{Result, bail};
use csraid_engine::{Assembly, Contents, Label, MAX_DEVICES, MemberState, Status, Uuid, survey};
use serde::Serialize;

use super::offline::{Part, distinct, parts};
use super::table::{self, BOLD, PLAIN, paint};
use super::{show_json, show_painted, status};
use crate::serve::disk::Disk;
use crate::serve::display;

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

/// Asks the engine whether the array would start by itself, with `assemble`, or with `--force`.
fn array_report(uuid: Uuid, parts: &[Part]) -> Option<ArrayReport> {
    let ours =
        parts.iter().filter(|part| part.label().is_some_and(|label| label.array_uuid() == uuid));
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

/// A device that cannot be opened is reported at the end, and does not hide the others.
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
            display::printable(&format!("{name} ({}) holds {description}.", display::size(*bytes)))
        });
        pages.extend(others.reduce(|page, line| page + "\n" + &line));
        if !pages.is_empty() {
            show_painted(&pages.join("\n\n"));
        }
    }
    if !errors.is_empty() {
        bail!(errors.join("\ncsraid: "));
    }
    Ok(())
}

fn array_page(report: &ArrayReport, devices: &[DeviceReport]) -> String {
    let array = &report.status;
    let size = display::blocks(array, array.num_blocks);
    let (level, strip, uuid) = (array.raid_level, array.strip_size_kb, array.uuid);
    let mut lines =
        vec![format!("{}: {level}, {size}, {strip} KiB strips", paint(BOLD, &array.name))];
    lines.extend([format!("uuid {uuid}"), display::checksums(array), String::new()]);
    let rows = array.base_bdevs_list.iter().map(|member| {
        let device = devices.iter().find(|device| device.name == member.name);
        let label = device
            .and_then(|device| device.member.as_ref())
            .filter(|label| label.array_uuid == uuid);
        let state = match member.state {
            MemberState::Online => "current".into(),
            MemberState::Missing => "not given".into(),
            other => display::variant(other),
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
