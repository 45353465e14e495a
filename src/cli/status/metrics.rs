//! Status in Prometheus's text format.

use std::fmt::Write;

use csraid_engine::{ArrayState, ErrorCounts, MemberStatus, Progress, ScrubState, Status};
use spdk_bdev_csraid::volume_list::VolumeList;

use super::{FAILED, Snapshot, hit_ratio};
use crate::serve::display::{printable_lines, variant};

pub type Labels = Vec<(&'static str, String)>;
type Reading = fn(&Status) -> Option<f64>;

fn bytes(array: &Status, blocks: u64) -> Option<f64> {
    Some(blocks as f64 * f64::from(array.block_size))
}

fn ratio(progress: Progress) -> f64 {
    progress.done as f64 / progress.total.max(1) as f64
}

const READINGS: &[(&str, &str, Reading)] = &[
    ("size_bytes", "Capacity.", |a| bytes(a, a.num_blocks)),
    ("used_bytes", "Capacity that holds written data.", |a| bytes(a, a.used_blocks)),
    ("redundancy", "How many more members can be lost.", |a| Some(a.redundancy.into())),
    ("read_only", "Whether writes are refused.", |a| Some(a.read_only.into())),
    ("out_of_space", "Whether a member has no space for writes.", |a| Some(a.out_of_space.into())),
    ("lost_blocks", "Blocks that are past repair.", |a| Some(a.lost_blocks as f64)),
    ("journal_used_ratio", "How full the journal is.", |a| {
        Some(ratio(Progress { done: a.journal_used_blocks, total: a.journal_blocks }))
    }),
    ("rebuild_progress_ratio", "How far the rebuild has come.", |a| a.rebuild.map(ratio)),
    ("reshape_progress_ratio", "How far the reshape has come.", |a| {
        Some(ratio(a.reshape.as_ref()?.progress()))
    }),
    ("import_progress_ratio", "How far the import has come.", |a| {
        Some(ratio(a.import.as_ref()?.progress()))
    }),
    ("unprotected_bytes", "What an import has yet to copy.", |a| {
        a.import.as_ref().and_then(|it| bytes(a, it.total.saturating_sub(it.done)))
    }),
    ("scrub_running", "Whether a scrub is running.", |a| {
        Some((a.scrub.state == ScrubState::Running).into())
    }),
    ("scrub_progress_ratio", "How far the scrub has come.", |a| a.scrub.progress.map(ratio)),
    ("last_scrub_timestamp_seconds", "When the last scrub ended.", |a| {
        Some(a.scrub.last?.finished_at as f64)
    }),
    ("last_scrub_repaired_blocks", "Blocks that it repaired.", |a| {
        Some(a.scrub.last?.repaired_blocks as f64)
    }),
    ("last_scrub_unrecoverable_blocks", "Blocks that it found past repair.", |a| {
        Some(a.scrub.last?.unrecoverable_blocks as f64)
    }),
    ("last_recovery_timestamp_seconds", "When the array last recovered from a crash.", |a| {
        Some(a.last_recovery.as_ref()?.at as f64)
    }),
    ("format_version", "The version of the on-disk format.", |a| {
        (a.format_version > 0).then_some(a.format_version.into())
    }),
    ("lanes", "How many cores can write at once.", |a| Some(a.lanes.into())),
    ("checksum_memory_limit_bytes", "The most memory that checksums may take.", |a| {
        Some(a.checksum_memory.as_ref()?.limit_bytes as f64)
    }),
    ("checksum_memory_used_bytes", "The memory that they have taken.", |a| {
        Some(a.checksum_memory.as_ref()?.used_bytes as f64)
    }),
    ("checksum_memory_wanted_bytes", "The memory that would hold them all.", |a| {
        Some(a.checksum_memory.as_ref()?.wanted_bytes as f64)
    }),
    ("checksum_memory_hits_total", "Host reads that found their checksums in memory.", |a| {
        Some(a.checksum_memory.as_ref()?.hits as f64)
    }),
    ("checksum_memory_misses_total", "Host reads that had to load them.", |a| {
        Some(a.checksum_memory.as_ref()?.misses as f64)
    }),
    ("checksum_memory_hit_ratio", "The share of hits since the array started.", |a| {
        hit_ratio(a.checksum_memory.as_ref()?)
    }),
];

type VolumeReading = fn(&VolumeList) -> u64;

const VOLUME_READINGS: &[(&str, &str, VolumeReading)] = &[
    ("size_bytes", "What the array's volumes can take, all together.", |it| it.size_bytes),
    ("free_bytes", "What is left of that.", |it| it.free_bytes),
    ("out_of_space", "Whether writes to new places fail.", |it| it.out_of_space.into()),
];

type Count = fn(&ErrorCounts) -> u64;

const COUNTERS: &[(&str, &str, Count)] = &[
    ("checksum_errors_total", "Blocks that failed their checksum.", |c| c.checksum_errors),
    ("read_errors_total", "Reads that failed.", |c| c.read_errors),
    ("write_errors_total", "Writes and flushes that failed.", |c| c.write_errors),
    ("repaired_blocks_total", "Blocks that were rebuilt and rewritten.", |c| c.repaired_blocks),
];

const STATES: [ArrayState; 5] = [
    ArrayState::Online,
    ArrayState::Degraded,
    ArrayState::Rebuilding,
    ArrayState::Assembling,
    ArrayState::Failed,
];

/// Names can repeat, among arrays and among members, and a series must not.
pub fn array_labels(array: &Status) -> Labels {
    vec![("array", array.name.clone()), ("uuid", array.uuid.to_string())]
}

pub fn member_labels(array: &Status, member: &MemberStatus) -> Labels {
    let slot = member.slot.map(|slot| slot.to_string()).unwrap_or_default();
    [array_labels(array), vec![("member", member.name.clone()), ("slot", slot)]].concat()
}

/// What goes between the braces.
pub fn label_text(labels: &Labels) -> String {
    let pairs = labels.iter().map(|(label, text)| {
        // The format has an escape for a line's end, and for no other control character.
        let text =
            printable_lines(text).replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
        format!("{label}=\"{text}\"")
    });
    pairs.collect::<Vec<_>>().join(",")
}

pub fn render(snapshot: &Snapshot) -> String {
    let of = |array: &Status, more: Labels| [array_labels(array), more].concat();
    let arrays = || snapshot.arrays.iter();
    let members = || {
        arrays().flat_map(|array| {
            array.base_bdevs_list.iter().map(move |member| (member_labels(array, member), member))
        })
    };
    let mut page = String::new();

    let absent_arrays =
        snapshot.absent_arrays.iter().map(|name| (vec![("array", name.clone())], FAILED.into()));
    let healths = arrays()
        .map(|array| (of(array, vec![]), snapshot.health_of(array).into()))
        .chain(absent_arrays);
    let help = "0 healthy, 1 degraded, rebuilding or out of space, 2 not running or data lost.";
    family(&mut page, "array_health", help, healths);
    let about = |array: &Status| {
        let more = vec![
            ("level", array.raid_level.to_string()),
            ("one_device", array.one_device.to_string()),
        ];
        (of(array, more), 1.0)
    };
    family(&mut page, "array_info", "The array's layout.", arrays().map(about));
    let states = arrays().flat_map(|array| {
        STATES.map(|state| {
            (of(array, vec![("state", variant(state))]), (array.state == state).into())
        })
    });
    family(&mut page, "array_state", "1 for the state that the array is in.", states);
    for (name, help, reading) in READINGS {
        let samples = arrays().filter_map(|array| Some((of(array, vec![]), reading(array)?)));
        family(&mut page, &format!("array_{name}"), help, samples);
    }
    for (name, help, reading) in VOLUME_READINGS {
        let loaded = |array| snapshot.volumes_of(array).filter(|it| it.reason.is_none());
        let samples =
            arrays().filter_map(|array| Some((of(array, vec![]), reading(loaded(array)?) as f64)));
        family(&mut page, &format!("volumes_{name}"), help, samples);
    }

    let states =
        members().map(|(labels, m)| ([labels, vec![("state", variant(m.state))]].concat(), 1.0));
    family(&mut page, "member_state", "1 for the state that the member is in.", states);
    let slow = members().map(|(labels, member)| (labels, member.slow.into()));
    family(&mut page, "member_slow", "Whether it is far slower than its peers.", slow);
    for (name, help, count) in COUNTERS {
        let samples = members().map(|(labels, member)| (labels, count(&member.counts) as f64));
        family(&mut page, &format!("member_{name}"), help, samples);
    }
    page
}

pub fn family(
    page: &mut String,
    name: &str,
    help: &str,
    samples: impl Iterator<Item = (Labels, f64)>,
) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let mut written = Vec::new();
    for (labels, value) in samples {
        let pairs = label_text(&labels);
        if written.is_empty() {
            let _ = writeln!(page, "# HELP csraid_{name} {help}\n# TYPE csraid_{name} {kind}");
        }
        if !written.contains(&pairs) {
            let _ = writeln!(page, "csraid_{name}{{{pairs}}} {value}");
            written.push(pairs);
        }
    }
}
