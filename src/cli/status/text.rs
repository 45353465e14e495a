//! An array's status for a person.

use anstyle::Style;
use csraid_engine::{
    BlockRange, ChecksumMemory, ErrorCounts, Fencing, Level, MemberState, Owner, RecoveryReport,
    Reservations, ScrubReport, ScrubState, Status,
};

use super::advice::{self, Advice};
use super::{DEGRADED, HEALTHY, Snapshot, hit_ratio};
use crate::cli::progress::bar;
use crate::cli::table::{self, BAD, BOLD, GOOD, PLAIN, WARNING, paint};
use crate::cli::volume;
use crate::serve::display::{self, count};
use crate::serve::is_running;

/// Runs of blocks beyond these are left to `--json`.
const RANGES_SHOWN: usize = 8;

pub fn render(snapshot: &Snapshot) -> String {
    let mut pages: Vec<_> = snapshot.arrays.iter().map(|array| page(snapshot, array)).collect();
    for name in &snapshot.absent_arrays {
        let mut lines = vec![format!("{}: {}", paint(BOLD, name), paint(BAD, "not running"))];
        lines.extend(paragraphs(advice::for_absent_array(snapshot, name)));
        pages.push(lines.join("\n"));
    }
    if pages.is_empty() {
        return "This target has no arrays.".into();
    }
    pages.join("\n\n")
}

fn page(snapshot: &Snapshot, array: &Status) -> String {
    let style = match snapshot.health_of(array) {
        HEALTHY => GOOD,
        DEGRADED => WARNING,
        _ => BAD,
    };
    let mut state = display::variant(array.state);
    let has_slow = array.base_bdevs_list.iter().any(|member| member.slow);
    for (applies, note) in [
        (array.read_only, ", read-only"),
        (has_slow, ", slow member"),
        (array.lost_blocks > 0, ", data lost"),
    ] {
        state += if applies { note } else { "" };
    }
    let mut lines = vec![format!("{}: {}", paint(BOLD, &array.name), paint(style, &state))];
    for (label, fact) in summary_lines(snapshot, array) {
        lines.push(format!("  {label:<9} {fact}"));
    }
    lines.push(String::new());
    lines.extend(members(array).iter().map(|line| format!("  {line}")));
    lines.extend(paragraphs(advice::for_array(snapshot, array)));
    lines.join("\n")
}

fn paragraphs(all: Vec<Advice>) -> Vec<String> {
    let mut lines = Vec::new();
    for Advice { text, command } in all {
        lines.push(String::new());
        lines.extend(table::wrap(&text).iter().map(|line| format!("  {line}")));
        lines.extend(command.map(|command| format!("    {}", paint(BOLD, &command))));
    }
    lines
}

fn reservations(Reservations { kind, holder, registrants }: &Reservations) -> Option<String> {
    let registered = format!("{} registered", count(registrants.len() as u64, "host"));
    let access = if kind % 2 == 1 { "writes" } else { "reads and writes" };
    Some(match (kind, holder) {
        _ if registrants.is_empty() => return None,
        (0, _) => format!("no; {registered}"),
        (1 | 2, Some(holder)) => format!("{access} by host {holder} alone; {registered}"),
        _ => format!("{access} by registered hosts alone; {registered}"),
    })
}

fn summary_lines(snapshot: &Snapshot, array: &Status) -> Vec<(&'static str, String)> {
    let bytes = |blocks: u64| display::blocks(array, blocks);
    let ago = |time: u64| format!("{} ago", display::duration(snapshot.now.saturating_sub(time)));
    let left = snapshot.seconds_left.get(&array.uuid).copied();
    let layout = format!(
        "{}, {} KiB strips, {} journal, {}{}",
        array.raid_level,
        array.strip_size_kb,
        display::variant(array.journal),
        count(array.lanes.into(), "lane"),
        if array.host_block_size == 512 { ", 512-byte blocks" } else { "" }
    );
    let mut lines = vec![("layout", layout), ("uuid", array.uuid.to_string())];
    // Zero is for an array of which no member has been read.
    if array.format_version > 0 {
        lines.push((
            "format",
            format!("version {}, {}", array.format_version, display::checksums(array)),
        ));
    }
    lines.extend(array.owner.as_ref().map(|it| ("owner", owner(it))));
    if !is_running(array) {
        lines.push(("size", bytes(array.num_blocks)));
        return lines;
    }
    let share = array.used_blocks as f64 * 100.0 / array.num_blocks.max(1) as f64;
    let (size, used) = (bytes(array.num_blocks), bytes(array.used_blocks));
    lines.push(("size", format!("{size}, {used} used ({share:.0}%)")));
    lines.extend(snapshot.volumes_of(array).map(|it| ("volumes", volume::summary(it))));
    for whole in
        snapshot.offer_of(array).iter().flat_map(|it| &it.disks).filter(|it| it.volume.is_none())
    {
        let paths = [("local", &whole.local), ("vhost", &whole.vhost)].into_iter();
        lines.extend(paths.filter_map(|(label, path)| {
            Some((label, display::printable(path.as_ref()?.to_str()?)))
        }));
    }
    lines.push(("survives", survives(array)));
    lines.extend(array.checksum_memory.as_ref().map(|it| ("checksums", checksum_memory(it))));
    lines.extend(reservations(&array.reservations).map(|it| ("reserved", it)));
    lines.extend(array.rebuild.map(|progress| ("rebuild", bar(progress, left))));
    for (label, migration) in [("reshape", &array.reshape), ("import", &array.import)] {
        let Some(it) = migration else { continue };
        let state = match (it.paused, array.rebuild) {
            (true, _) => "paused ",
            (_, Some(_)) => "after the rebuild ",
            _ => "",
        };
        lines.push((
            label,
            format!("{state}{}", bar(it.progress(), left.filter(|_| state.is_empty()))),
        ));
        lines.push(("", format!("from {}", display::printable(&it.from))));
    }
    if let Some(import) = &array.import {
        let rest = bytes(import.total.saturating_sub(import.done));
        lines.push(("", paint(WARNING, &format!("{rest} is still unprotected"))));
    }

    let scrub = &array.scrub;
    if scrub.state != ScrubState::Idle {
        let left = left.filter(|_| array.rebuild.is_none() && array.import.is_none());
        let progress = bar(scrub.progress.unwrap_or_default(), left);
        lines.push(("scrub", format!("{} {progress}", display::variant(scrub.state))));
        lines.extend(scrub.current.map(|found| ("", format!("so far {}", scrub_result(&found)))));
    }
    lines.push(match scrub.last {
        Some(last) => ("scrubbed", format!("{}: {}", ago(last.finished_at), scrub_result(&last))),
        None => ("scrubbed", "never".into()),
    });
    if let Some(report) = &array.last_recovery {
        lines.push(("recovery", format!("{}, in {} ms", ago(report.at), report.duration_ms)));
        lines.extend(recovery(report).into_iter().map(|line| ("", line)));
    }
    if array.lost_blocks > 0 {
        lines.push(("lost", paint(BAD, &count(array.lost_blocks, "block"))));
        lines.extend(
            ranges(&array.lost_ranges, array.block_size).into_iter().map(|line| ("", line)),
        );
    }
    lines
}

fn owner(Owner { host, pid, fencing, local, .. }: &Owner) -> String {
    let process = if *local { "this target".to_owned() } else { format!("process {pid}") };
    let fencing = match fencing {
        Fencing::Lease => "a lease only",
        Fencing::Reservations => "a lease and NVMe reservations",
        Fencing::Locks => "locks",
    };
    format!("{} ({process}), fenced by {fencing}", display::printable(host))
}

/// A smaller index is not worth a word.
const NOTABLE_INDEX_BYTES: u64 = 64 << 20;

fn checksum_memory(memory: &ChecksumMemory) -> String {
    let (used, limit) = (display::size(memory.used_bytes), display::size(memory.limit_bytes));
    let hits = hit_ratio(memory).map(|ratio| format!(", hit rate {:.1}%", ratio * 100.0));
    let index = (memory.index_bytes >= NOTABLE_INDEX_BYTES)
        .then(|| format!("; the index takes up to {}", display::size(memory.index_bytes)));
    format!("{used} of {limit} in memory{}{}", hits.unwrap_or_default(), index.unwrap_or_default())
}

fn survives(array: &Status) -> String {
    match (array.redundancy, array.one_device) {
        (0, _) if array.raid_level == Level::Single => {
            "nothing: damage is detected, not repaired".into()
        }
        (0, _) => paint(BAD, "no further loss"),
        (_, true) => paint(WARNING, "bad blocks, but NOT the loss of its one drive"),
        (members, false) => format!("the loss of {}", count(members.into(), "member")),
    }
}

pub fn scrub_result(report: &ScrubReport) -> String {
    format!(
        "{} checked, {} repaired, {} past repair",
        count(report.checked_blocks, "block"),
        report.repaired_blocks,
        report.unrecoverable_blocks
    )
}

fn recovery(report: &RecoveryReport) -> Vec<String> {
    let replayed = count(report.replayed_transactions, "transaction");
    let mut lines =
        vec![format!("{replayed} replayed, {} interrupted", report.interrupted_transactions)];
    if report.interrupted_transactions > 0 {
        lines.push(format!(
            "blocks in flight: {} new, {} old, {} torn, {} lost",
            report.rolled_forward_blocks,
            report.rolled_back_blocks,
            report.torn_blocks,
            report.lost_blocks
        ));
    }
    let torn = ranges(&report.torn_ranges, csraid_engine::BLOCK_SIZE as u32);
    lines.extend(torn.into_iter().map(|range| format!("torn: {range}")));
    lines
}

fn ranges(all: &[BlockRange], block_size: u32) -> Vec<String> {
    let range = |&BlockRange { first_block: first, blocks }: &BlockRange| {
        let (from, to) =
            (first * u64::from(block_size), (first + blocks) * u64::from(block_size) - 1);
        match blocks {
            1 => format!("block {first} (bytes {from}-{to})"),
            _ => format!("blocks {first}-{} (bytes {from}-{to})", first + blocks - 1),
        }
    };
    let mut lines: Vec<_> = all.iter().take(RANGES_SHOWN).map(range).collect();
    if all.len() > RANGES_SHOWN {
        lines.push(format!("and {} more, which --json lists", all.len() - RANGES_SHOWN));
    }
    lines
}

pub fn member_style(state: MemberState) -> Style {
    match state {
        MemberState::Online => GOOD,
        MemberState::Spare => PLAIN,
        MemberState::Rebuilding => WARNING,
        _ => BAD,
    }
}

fn members(array: &Status) -> Vec<String> {
    let rows = array.base_bdevs_list.iter().map(|member| {
        let ErrorCounts { checksum_errors, read_errors, write_errors, repaired_blocks } =
            member.counts;
        let mut row = vec![
            (PLAIN, member.slot.map_or("-".into(), |slot| slot.to_string())),
            (PLAIN, member.name.clone()),
            match display::variant(member.state) {
                state if member.slow => (WARNING, format!("{state}, slow")),
                state => (member_style(member.state), state),
            },
        ];
        for number in [checksum_errors, read_errors, write_errors, repaired_blocks] {
            row.push((if number == 0 { PLAIN } else { WARNING }, number.to_string()));
        }
        row
    });
    let headings = ["SLOT", "MEMBER", "STATE", "CHECKSUM", "READ", "WRITE", "REPAIRED"];
    table::lines(&headings, 3, rows.collect())
}
