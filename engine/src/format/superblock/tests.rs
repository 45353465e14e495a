use super::bytes::{MEMBER_NAME_BYTES, seal};
use super::*;
use crate::format::geometry::MAX_NAME_BYTES;
use crate::format::stored_crc;
use crate::{BLOCK_SIZE, Level, Spec};

const AT: MemberBlock = MemberBlock(1);

/// As large as a superblock gets.
fn fullest() -> Superblock {
    let (name, journal) = ("n".repeat(MAX_NAME_BYTES), JournalMode::Full);
    let spec = Spec {
        name,
        level: Level::Raid6,
        strip_size_kb: 64,
        journal,
        lanes: 4,
        one_device: true,
        shape: None,
    };
    let member = |index: usize| MemberRecord {
        uuid: Uuid::from_u128(index as u128 + 1),
        slot: (index < 32).then_some(Slot(index as u8)),
        state: if index < 32 { DiskState::InSync } else { DiskState::Spare },
        rebuild_id: 9,
        counts: ErrorCounts {
            checksum_errors: 1,
            read_errors: 2,
            write_errors: 3,
            repaired_blocks: 1 << 40,
        },
        name: "m".repeat(MEMBER_NAME_BYTES),
    };
    Superblock {
        array: Uuid::from_u128(77),
        member: Uuid::from_u128(3),
        geometry: Geometry::choose(&spec, 32, 1 << 20, crate::Format::of_version(1)),
        version: 1,
        migration: None,
        lanes: 4,
        lanes_follow_cores: false,
        lanes_since: 0,
        name: spec.name,
        state: SuperblockState::Active,
        journal,
        one_device: true,
        compat: 5,
        read_only_compat: 6,
        rows: 4096,
        slots: Slots::ALL,
        revision: 99,
        history: (0..HISTORY as u64).map(|back| View { epoch: 40 - back, id: back + 7 }).collect(),
        forks: (1..=FORKS as u64).map(|back| View { epoch: 30 - back, id: back }).collect(),
        settled: View { epoch: 39, id: 8 },
        overruled: 4,
        scrub_state: ScrubState::Paused,
        scrub_id: 3,
        scrub_clock: 12,
        last_scrub: Some(ScrubReport {
            finished_at: 1,
            checked_blocks: 2,
            repaired_blocks: 3,
            unrecoverable_blocks: 4,
        }),
        last_recovery: Some(RecoveryReport {
            at: 21,
            duration_ms: 22,
            replayed_transactions: 23,
            interrupted_transactions: 24,
            rolled_forward_blocks: 25,
            rolled_back_blocks: 26,
            torn_blocks: 27,
            lost_blocks: 28,
            ..RecoveryReport::default()
        }),
        members: (0..MAX_RECORDS).map(member).collect(),
    }
}

fn encoded(superblock: &Superblock) -> Block {
    let mut block = [0; BLOCK_SIZE];
    superblock.encode(AT, &mut block);
    block
}

#[test]
fn the_fullest_superblock_fits_and_reads_back_only_where_it_was_put() {
    let block = encoded(&fullest());
    assert_eq!(Superblock::decode(AT, &block), Ok(fullest()));
    assert_eq!(Superblock::decode(MemberBlock(0), &block), Err(Rejection::Damaged));
}

#[test]
fn its_bytes_are_those_of_format_version_1() {
    assert_eq!(stored_crc(&encoded(&fullest())), 0x6237_bc07);
}

#[test]
fn version_2_keeps_its_own_number_of_lanes_but_never_more_than_it_has_shards() {
    let with = |lanes| Superblock {
        version: 2,
        lanes,
        lanes_follow_cores: true,
        lanes_since: 38,
        ..fullest()
    };
    let read_back = |lanes| Superblock::decode(AT, &encoded(&with(lanes)));
    assert_eq!(read_back(3), Ok(with(3)));
    assert_eq!([0, 5].map(read_back), [Err(Rejection::Damaged), Err(Rejection::Damaged)]);
}

#[test]
fn an_error_count_stops_at_what_its_field_holds() {
    let mut superblock = fullest();
    superblock.members[0].counts.read_errors = 1 << 48;
    let found = Superblock::decode(AT, &encoded(&superblock)).unwrap();
    assert_eq!(found.members[0].counts.read_errors, (1 << 48) - 1);
}

#[test]
fn a_long_member_name_is_cut_between_characters() {
    let mut superblock = fullest();
    superblock.members[0].name = "é".repeat(30);
    let found = Superblock::decode(AT, &encoded(&superblock)).unwrap();
    assert_eq!(found.members[0].name, "é".repeat(17));
}

#[test]
fn a_newer_format_is_named_and_not_called_damage() {
    for (at, value, words) in [
        (8, 3, "format version 3"),
        (20, 4, "unknown feature flags 0x4"),
        (42, 9, "unknown checksum type 9"),
    ] {
        let mut block = encoded(&fullest());
        block[at] = value;
        let crc = seal(&block, AT).crc(&block);
        block[..4].copy_from_slice(&crc.to_le_bytes());
        assert_eq!(Superblock::decode(AT, &block), Err(Rejection::Unsupported(words.into())));
    }
}
