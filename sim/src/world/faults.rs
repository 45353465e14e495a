//! Faults that strike a drive, as opposed to a command. Only the random ones consult the
//! budget: for the others, the caller has done so or means to exceed it.

use std::rc::Rc;

use csraid_engine::{BLOCK_SIZE, Checksum, IoError, Op};

use super::{Link, World, transfer};
use crate::check::arithmetic::spoil_past_crc;
use crate::check::budget::{self, DamageLevel, Harm};
use crate::check::layout::Region;
use crate::media::{Content, Flaw, SECTOR};
use crate::report::{Count, count, trace};

pub(super) fn affords(world: &World, more: &[Harm]) -> bool {
    let level = world.scene.damage_level(more);
    let sound = budget::damage(&world.scene, more).sound;
    let outage =
        world.scene.layouts().iter().any(|it| (sound & it.1).count_ones() < it.0.data_columns);
    // An outage is staged on purpose, with an end to it, and never stumbled into.
    level <= world.hazards.reach && !outage
}

pub(super) fn expendable_drive(world: &mut World) -> Option<usize> {
    let drives = world.scene.trusted().filter(|&drive| world.affords(&[Harm::Drive(drive)]));
    world.rng.choice(drives.collect::<Vec<_>>())
}

pub(super) fn corrupt_random_block(world: &mut World, region: Region) {
    let Some(drive) = world.rng.choice(world.scene.trusted().collect::<Vec<_>>()) else { return };
    let Some(block) = world.rng.choice(world.blocks_in(drive, region)) else { return };
    corrupt(world, drive, block);
}

pub(super) fn corrupt_live_log(world: &mut World) {
    let shard = world.rng.u64(..world.scene.layout().shards);
    let blocks = world.scene.live_log(shard).unwrap_or_default();
    let copies: Vec<_> = blocks.into_iter().flat_map(|block| block.copies).collect();
    let held = copies.into_iter().filter_map(|(slot, at)| {
        Some((world.scene.drives.iter().position(|drive| drive.trusted == Some(slot))?, at))
    });
    if let Some((drive, block)) = world.rng.choice(held.collect::<Vec<_>>()) {
        corrupt(world, drive, block);
    }
}

fn corrupt(world: &mut World, drive: usize, block: u64) {
    if world.affords(&[Harm::Block(drive, block)]) {
        world.mark_crash_point();
        match world.rng.u32(..4) {
            0 => world.make_unreadable(drive, block),
            1 => world.misdirect_reads(drive, block),
            _ => world.rot(drive, block),
        }
    }
}

pub(super) fn rot(world: &mut World, drive: usize, block: u64) {
    trace!("== d{drive} block {block} rots ({:?})", world.scene.region(drive, block));
    count(Count::Rot);
    let has_long_checksum = world.scene.layout().checksum != Checksum::Crc32c
        && world.scene.reshaping.iter().all(|it| it.layouts[0].0.checksum != Checksum::Crc32c)
        && !matches!(world.scene.region(drive, block), Region::Superblock | Region::Reservations);
    let (rng, how) = (&mut world.rng, world.scene.tick % if has_long_checksum { 6 } else { 4 });
    world.scene.drives[drive].disk.damage(block, Flaw::Wrong, |data| match how {
        0 => data.with_bit_flipped(rng),
        1 => data.edited(|bytes| {
            let at = rng.usize(..8) * SECTOR;
            rng.fill(&mut bytes[at..at + SECTOR]);
        }),
        2 if data.bytes != Content::zeros().bytes => Content::zeros(),
        4.. => data.edited(|bytes| spoil_past_crc(bytes, rng.usize(..BLOCK_SIZE - 256))),
        _ => Content::noise(rng),
    });
    note_flaw(world, drive, block);
}

pub(super) fn rot_past_crc(world: &mut World, drive: usize, block: u64, from: usize) {
    let disk = &mut world.scene.drives[drive].disk;
    disk.damage(block, Flaw::Wrong, |data| data.edited(|bytes| spoil_past_crc(bytes, from)));
    note_flaw(world, drive, block);
}

pub(super) fn make_unreadable(world: &mut World, drive: usize, block: u64) {
    trace!("== d{drive} block {block} is unreadable ({:?})", world.scene.region(drive, block));
    count(Count::Unreadable);
    world.scene.drives[drive].disk.damage(block, Flaw::Unreadable, Rc::clone);
    note_flaw(world, drive, block);
}

pub(super) fn misdirect_reads(world: &mut World, drive: usize, block: u64) {
    let other = neighbour(world, drive, block);
    trace!("== reads of d{drive} block {block} may return block {other}");
    count(Count::Misread);
    world.scene.drives[drive].disk.damage(block, Flaw::Misread(other), Rc::clone);
    note_flaw(world, drive, block);
}

pub(super) fn blocks_in(world: &World, drive: usize, region: Region) -> Vec<u64> {
    let blocks = world.scene.drives[drive].disk.blocks;
    let used = world.scene.layout().place(world.span() - 1).1 + 1;
    let all = (0..used).chain([blocks - 2, blocks - 1]);
    all.filter(|&block| world.scene.region(drive, block) == region).collect()
}

pub(super) fn home_of(world: &World, block: u64) -> (usize, u64) {
    let (slot, at) = world.scene.layout().place(block);
    let drive = world.scene.drives.iter().position(|drive| drive.trusted == Some(slot));
    (drive.expect("the block's member is in"), at)
}

pub(super) fn break_link(world: &mut World, drive: usize, link: Link) {
    trace!("== d{drive} is now {link:?}");
    write_off_drive(world, drive);
    match link {
        Link::Gone => count(Count::Vanished),
        Link::Dead => count(Count::Dead),
        Link::Hung => count(Count::Hung),
        Link::Up => panic!("that is no way to break a link"),
    }
    if link == Link::Gone {
        unplug(world, drive);
    }
    world.scene.drives[drive].link = link;
}

/// Hot-removes a drive. It loses power, and the control hears of it a little later.
fn unplug(world: &mut World, drive: usize) {
    let commands = world.process.as_ref().map_or(0, |process| process.commands.len());
    for at in 0..commands {
        let io = world.process().commands[at];
        // Such a drive never acknowledges a write that it goes on to lose.
        let config = &world.scene.config;
        let durable = config.options.power_loss_protected || config.has_durable_writes(drive);
        let unsafe_yet = durable && io.op == Op::Write;
        if io.drive == drive && (io.result.is_none() || unsafe_yet) {
            if io.result.is_none() {
                transfer::land_partly(world, &io);
            }
            world.process().commands[at].result = Some(Err(IoError::Gone));
        }
    }
    if let Some(process) = &mut world.process {
        process.devices.hot_remove(drive);
        world.scheduler.wake_all();
    }
    world.scene.drives[drive].disk.cut_at_random(&mut world.rng);
}

pub(super) fn reconnect(world: &mut World, drive: usize) {
    let config = &world.scene.config;
    let is_volatile = !config.options.power_loss_protected && !config.has_durable_writes(drive);
    let Some(process) = world.process.as_mut().filter(|_| is_volatile) else { return };
    let Some(device) = process.devices.device(drive) else { return };
    trace!("== d{drive} loses its cache, and reconnects");
    count(Count::Reconnected);
    world.scene.drives[drive].disk.cut_at_random(&mut world.rng);
    process.control.array().note_reconnection(device);
    world.scheduler.wake_all();
}

pub(super) fn replug(world: &mut World, drive: usize) {
    trace!("== d{drive} is plugged in again");
    count(Count::Returned);
    unplug(world, drive);
    world.scene.drives[drive].link = Link::Up;
}

/// Stops counting a drive towards the budget, just before it fails or is removed.
pub(super) fn write_off_drive(world: &mut World, drive: usize) {
    world.mark_crash_point();
    world.scene.distrust(drive);
    world.polls_status = true;
    if let Some(process) = &mut world.process {
        process.had_outage |= world.scene.damage_level(&[]) >= DamageLevel::Outage;
        world.scheduler.wake_all();
    }
}

/// Another block of the drive, more often than not a near one, which holds the same kind.
pub(super) fn neighbour(world: &mut World, drive: usize, block: u64) -> u64 {
    let blocks = world.scene.drives[drive].disk.blocks;
    let distance = if world.rng.bool() { world.rng.u64(1..4) } else { world.rng.u64(1..blocks) };
    (block + if world.rng.bool() { distance } else { blocks - distance }) % blocks
}

/// Counts a flaw that has just been put on a disk, and updates the budget.
pub(super) fn note_flaw(world: &mut World, drive: usize, block: u64) {
    match world.scene.region(drive, block) {
        Region::Superblock => count(Count::InSuperblock),
        Region::Root => count(Count::InRoot),
        Region::Ring => count(Count::InRing),
        Region::Payload => count(Count::InPayload),
        Region::Index => count(Count::InIndex),
        Region::Checksums => count(Count::InChecksums),
        Region::Log => count(Count::InLog),
        Region::Data => count(Count::InData),
        Region::Reservations | Region::Unused => {}
    }
    world.scene.drives[drive].had_fault = true;
    budget::reassess(&mut world.scene);
}
