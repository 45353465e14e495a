use csraid_engine::MemberState::{self, *};
use csraid_engine::{
    ArrayState, BlockRange, ChecksumMemory, Level, MemberStatus, Progress, Status,
};

use super::*;

fn array(raid_level: Level, state: ArrayState, members: &[MemberState]) -> Status {
    let member = |(slot, &state): (usize, &MemberState)| MemberStatus {
        slot: (state != Spare).then_some(slot as u32),
        name: format!("disk {slot}"),
        state,
        ..MemberStatus::default()
    };
    Status {
        name: "tank".into(),
        raid_level,
        state,
        block_size: 4096,
        num_blocks: 1 << 18,
        redundancy: (state == ArrayState::Online).into(),
        base_bdevs_list: members.iter().enumerate().map(member).collect(),
        ..Status::default()
    }
}

fn snapshot(array: Status) -> Snapshot {
    Snapshot { arrays: vec![array], ..Snapshot::default() }
}

fn commands(array: Status) -> Vec<String> {
    let snapshot = snapshot(array);
    advice::for_array(&snapshot, &snapshot.arrays[0])
        .into_iter()
        .filter_map(|said| said.command)
        .collect()
}

fn plain(array: Status) -> String {
    anstream::adapter::strip_str(&text::render(&snapshot(array))).to_string()
}

#[test]
fn the_exit_status_is_the_worst_news() {
    use ArrayState::*;
    let of = |state| array(Level::Raid5, state, &[]);
    let all = [Online, Degraded, Rebuilding, Assembling, Failed];
    assert_eq!(all.map(|state| health(&of(state))), [0, 1, 1, 2, 2]);
    assert_eq!(health(&Status { lost_blocks: 1, ..of(Online) }), 2);
    assert_eq!(
        Snapshot { arrays: vec![of(Online), of(Degraded)], ..Snapshot::default() }.health(),
        1
    );
    assert_eq!(Snapshot { absent_arrays: vec!["pool".into()], ..snapshot(of(Online)) }.health(), 2);
    assert_eq!(Snapshot::default().health(), 2);
}

#[test]
fn a_running_array_is_told_its_next_step() {
    let degraded =
        |third| commands(array(Level::Raid5, ArrayState::Degraded, &[Online, Online, third]));
    assert_eq!(degraded(Missing), ["csraid add tank NEW --wait"]);
    assert_eq!(degraded(Failed), ["csraid add tank 'disk 2' --wait"]);
    assert_eq!(degraded(Diverged), ["csraid add tank 'disk 2' --force --wait"]);
    let healthy = array(Level::Raid5, ArrayState::Online, &[Online, Online, Online, Spare]);
    assert_eq!(commands(healthy.clone()), [""; 0]);
    assert_eq!(commands(Status { growable_to_blocks: 1 << 19, ..healthy }), ["csraid grow tank"]);
}

#[test]
fn a_slow_member_is_named_with_what_can_be_done() {
    let with_slow = |state, members: &[MemberState]| {
        let mut array = array(Level::Raid5, state, members);
        array.base_bdevs_list[2].slow = true;
        array
    };
    let replace = "csraid replace tank 'disk 2' NEW --wait";
    let tune = "csraid tune tank --on-slow-member set_aside";
    let serving = with_slow(ArrayState::Online, &[Online; 3]);
    assert_eq!(commands(serving.clone()), [replace, tune]);
    assert_eq!(commands(with_slow(ArrayState::Online, &[Online, Online, Online, Spare])), [tune]);
    let aside = with_slow(ArrayState::Degraded, &[Online, Online, Stale]);
    assert_eq!(commands(aside.clone()), [replace]);
    assert!(plain(aside).contains("It is set aside"));

    let page = plain(serving.clone());
    for said in ["tank: online, slow member", "online, slow  ", "disk 2 is far slower"] {
        assert!(page.contains(said), "{page}");
    }
    let metrics = metrics::render(&snapshot(serving));
    let lines = metrics.lines().filter(|line| line.starts_with("csraid_member_slow{"));
    assert_eq!(lines.map(|line| line.ends_with(" 1")).collect::<Vec<_>>(), [false, false, true]);
}

#[test]
fn force_is_offered_only_where_nothing_else_would_do() {
    let waiting = |level, members| commands(array(level, ArrayState::Assembling, members));
    assert_eq!(waiting(Level::Raid1, &[Online, Missing]), ["csraid assemble tank"]);
    assert_eq!(
        waiting(Level::Raid5, &[Online, Stale, Missing]),
        ["csraid assemble tank --force --read-only"]
    );
    assert_eq!(waiting(Level::Raid5, &[Online, Missing, Missing]), [""; 0]);
    assert_eq!(
        waiting(Level::Raid1, &[Online, Diverged]),
        ["csraid assemble tank --prefer 'disk 0'", "csraid assemble tank --prefer 'disk 1'"]
    );
}

#[test]
fn losses_are_given_in_the_hosts_addresses() {
    let page = plain(Status {
        lost_blocks: 3,
        lost_ranges: vec![
            BlockRange { first_block: 1, blocks: 1 },
            BlockRange { first_block: 10, blocks: 2 },
        ],
        rebuild: Some(Progress { done: 1, total: 2 }),
        ..array(Level::Raid5, ArrayState::Rebuilding, &[Online, Online, Rebuilding])
    });
    for said in [
        "rebuilding, data lost",
        "block 1 (bytes 4096-8191)",
        "blocks 10-11 (bytes 40960-49151)",
        "50%",
    ] {
        assert!(page.contains(said), "{page}");
    }
}

#[test]
fn one_device_never_claims_to_survive_a_drive() {
    let page =
        plain(Status { one_device: true, ..array(Level::Raid5, ArrayState::Online, &[Online; 3]) });
    assert!(page.contains("NOT the loss of its one drive") && !page.contains("loss of 1 member"));
}

#[test]
fn an_old_layout_is_told_what_it_can_and_cannot_have() {
    let with = |format_version, max_lanes| Status {
        format_version,
        max_lanes,
        ..array(Level::Raid5, ArrayState::Online, &[Online; 3])
    };
    assert_eq!(commands(with(1, 1)), ["csraid upgrade tank"]);
    assert_eq!(commands(Status { read_only: true, ..with(1, 1) }).len(), 1);
    assert!(plain(with(1, 1)).contains("format    version 1"));
    assert_eq!(commands(with(2, 1)), ["csraid reshape tank"]);
    assert!(layout_limits(&with(2, 1)).unwrap().contains("1 core at most"));
    assert_eq!([with(1, 1), with(2, 16)].map(|array| layout_limits(&array)), [None, None]);
    // Members of 64 MiB never have more than four.
    assert_eq!(layout_limits(&Status { num_blocks: 2 << 14, ..with(2, 4) }), None);
}

#[test]
fn checksum_memory_is_short_only_if_more_would_help() {
    let with = |limit_mib: u64, hits, misses| Status {
        checksum_memory: Some(ChecksumMemory {
            index_bytes: 0,
            limit_bytes: limit_mib << 20,
            used_bytes: 1 << 20,
            wanted_bytes: 100 << 20,
            hits,
            misses,
        }),
        ..array(Level::Raid5, ArrayState::Online, &[Online; 3])
    };
    let page = plain(with(4, 1000, 3000));
    for said in ["1 MiB of 4 MiB in memory, hit rate 25.0%", "is short", "75%", " 100`"] {
        assert!(page.replace("\n ", "").contains(said), "{page}");
    }
    // Unread, still filling, mostly hit, and as large as it can use.
    for content in [with(4, 0, 0), with(4, 0, 1024), with(4, 27_000, 3000), with(100, 0, 1 << 20)] {
        assert!(!plain(content).contains("is short"));
    }
    let metrics = metrics::render(&snapshot(with(4, 1000, 3000)));
    let value = |name: &str| {
        let name = format!("csraid_array_checksum_memory_{name}{{");
        metrics.lines().find(|line| line.starts_with(&name)).unwrap().rsplit(' ').next().unwrap()
    };
    assert_eq!(
        ["limit_bytes", "misses_total", "hit_ratio"].map(value),
        ["4194304", "3000", "0.25"]
    );
}

#[test]
fn names_stay_text() {
    let mut array = array(Level::Single, ArrayState::Online, &[Online]);
    array.base_bdevs_list[0].name = "a\"b\\c\n\x1b[2J".into();
    array.base_bdevs_list[0].counts.read_errors = 7;
    let snapshot = snapshot(array);
    assert!(!text::render(&snapshot).contains("\x1b[2J"));
    let metrics = metrics::render(&snapshot);
    let line =
        metrics.lines().find(|line| line.starts_with("csraid_member_read_errors_total")).unwrap();
    assert!(line.ends_with(r#"member="a\"b\\c\n\\u{1b}[2J",slot="0"} 7"#), "{line}");
    assert!(metrics.contains("# TYPE csraid_member_read_errors_total counter\n"));
}
