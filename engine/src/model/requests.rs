//! A port serves reads while its lane writes, or while the membership changes.

use super::rig::{Host, Rig};
use super::{check, race};
use crate::RequestKind::{Read, Unmap, Write};
use crate::fixtures::member;
use crate::format::superblock::DiskState;
use crate::{DeviceId, Driven, Level};

/// What a read's buffer holds beforehand.
const JUNK: u8 = 0xee;

/// The device that holds a host's block.
fn device_of(rig: &Rig, block: u64) -> DeviceId {
    DeviceId(rig.array.locate(block)[0].0 as u8)
}

/// A stale entry would pass its check in both cases: "unwritten" gives zeros with no read, and a
/// member may keep what was unmapped.
#[test]
fn a_host_that_has_its_answer_reads_what_it_wrote() {
    for (kind, block, expected) in [(Write, 1, 2), (Unmap, 0, 0)] {
        check(move || {
            let mut rig = Rig::start(Level::Single, 1);
            let mut host = Host::new(&rig.array, 1);
            rig.write(&mut host, 0, 1);
            let change = host.submit(kind, block, 2);
            let read_if_answered = || {
                host.port.poll(1);
                host.result(change)?.unwrap();
                let read = host.submit(Read, block, JUNK);
                rig.disks.step(&mut host.port);
                Some(read)
            };
            let ((), read) = race(|| rig.disks.settle(&mut [&mut rig.lane]), read_if_answered);
            rig.settle(&mut host);
            assert_eq!(host.result(change), Some(Ok(())));
            assert_eq!(read.map_or(expected, |read| host.byte_read(read)), expected);
        });
    }
}

#[test]
fn a_read_that_races_a_write_gets_the_old_block_or_the_new() {
    check(|| {
        let mut rig = Rig::start(Level::Single, 1);
        let mut host = Host::new(&rig.array, 2);
        rig.write(&mut host, 0, 1);
        host.submit(Write, 0, 2);
        let read = || {
            let read = host.submit(Read, 0, JUNK);
            rig.disks.step(&mut host.port);
            read
        };
        let ((), read) = race(|| rig.disks.settle(&mut [&mut rig.lane]), read);
        rig.settle(&mut host);
        assert!(matches!(host.byte_read(read), 1 | 2));
        assert!(!rig.array.members.have_counts_moved(), "the member was blamed");
    });
}

#[test]
fn a_read_is_right_while_its_member_is_dropped() {
    for (level, members) in [(Level::Raid5, 3), (Level::Raid1, 2)] {
        check(move || {
            let mut rig = Rig::start(level, members);
            let mut host = Host::new(&rig.array, 1);
            rig.write(&mut host, 0, 1);
            // A mirror's first read goes to its second copy.
            let device = if level == Level::Raid1 { DeviceId(1) } else { device_of(&rig, 0) };
            let (_, read) = race(
                || rig.array.members.try_drop(device, DiskState::Absent),
                || host.submit(Read, 0, JUNK),
            );
            rig.settle(&mut host);
            assert_eq!(host.byte_read(read), 1);
        });
    }
}

/// The port may choose two columns to read, and then find that neither has a member.
#[test]
fn a_read_is_right_while_all_its_rows_data_members_are_dropped() {
    check(|| {
        let mut rig = Rig::start(Level::Raid6, 4);
        let mut host = Host::new(&rig.array, 1);
        rig.write(&mut host, 0, 1);
        let [own, other] = [0, rig.array.stripe_blocks() / 2].map(|block| device_of(&rig, block));
        let drop_both = || [own, other].map(|it| rig.array.members.try_drop(it, DiskState::Absent));
        let (dropped, read) = race(drop_both, || host.submit(Read, 0, JUNK));
        rig.settle(&mut host);
        assert_eq!((dropped, host.byte_read(read)), ([true; 2], 1));
    });
}

/// The row's other data is missing too, and unwritten, so one parity is read and seems enough.
#[test]
fn a_degraded_read_is_right_while_its_member_comes_back() {
    check(|| {
        let mut rig = Rig::start(Level::Raid6, 4);
        let mut host = Host::new(&rig.array, 1);
        rig.write(&mut host, 0, 1);
        let members = &rig.array.members;
        let [own, other] = [0, rig.array.stripe_blocks() / 2].map(|block| device_of(&rig, block));
        assert!([own, other].iter().all(|&device| members.try_drop(device, DiskState::Absent)));
        let come_back = || {
            members.change(|table, _| {
                table.members.retain(|it| it.record.slot.is_none_or(|slot| slot.0 != own.0));
                table.members.push(member(own.0, Some(own.0), DiskState::InSync));
            });
        };
        let ((), read) = race(come_back, || host.submit(Read, 0, JUNK));
        rig.settle(&mut host);
        assert_eq!(host.byte_read(read), 1);
    });
}
