//! Carries out member commands, with the faults that can strike one on its way.

use csraid_engine::{BLOCK_SIZE, Block, IoError, IoVec, Op};

use super::process::MemberIo;
use super::{Drive, Link, World, faults, shortage};
use crate::check::budget::{self, DamageLevel, Harm};
use crate::check::layout::Region;
use crate::check::{exceptions, inline};
use crate::media::{Content, Flaw, Shared, Stored};
use crate::report::{Count, count, trace, tracing};

/// How often commands go wrong, in parts per thousand, and how far that may go.
#[derive(Clone, Copy, Debug)]
pub struct Hazards {
    pub queue_full: u32,
    pub aborted: u32,
    /// Lost and misdirected writes.
    pub silent: u32,
    /// Failed writes and flushes.
    pub failed: u32,
    /// No random fault takes things past this.
    pub reach: DamageLevel,
}

impl Hazards {
    pub const NONE: Self =
        Self { queue_full: 0, aborted: 0, silent: 0, failed: 0, reach: DamageLevel::Within };
}

/// Walks a command's memory a block at a time.
struct Cursor<'a> {
    vectors: &'a [IoVec],
    used: usize,
}

impl Cursor<'_> {
    /// Calls `piece` with each run of the next block, and where in the block that run begins.
    fn next_block(&mut self, mut piece: impl FnMut(&mut [u8], usize)) {
        let mut at = 0;
        while at < BLOCK_SIZE {
            let vector = self.vectors.first().expect("a command's vectors cover its length");
            let length = (vector.len - self.used).min(BLOCK_SIZE - at);
            // SAFETY: the engine keeps this memory in place until the command completes, and
            // nothing else runs meanwhile.
            piece(
                unsafe { std::slice::from_raw_parts_mut(vector.base.add(self.used), length) },
                at,
            );
            (at, self.used) = (at + length, self.used + length);
            if self.used == vector.len {
                (self.vectors, self.used) = (&self.vectors[1..], 0);
            }
        }
    }

    fn put(&mut self, block: &Block) {
        self.next_block(|run, at| run.copy_from_slice(&block[at..][..run.len()]));
    }

    fn take(&mut self) -> Shared {
        let mut taken: Option<Shared> = None;
        self.next_block(|run, at| {
            taken = Some(match run.first_chunk() {
                Some(whole) => Content::copy(whole),
                None => (taken.take().unwrap_or_else(Content::zeros))
                    .edited(|bytes| bytes[at..][..run.len()].copy_from_slice(run)),
            });
        });
        taken.expect("a block has at least one run")
    }
}

/// Draws whether a fault of that frequency happens now.
fn strikes(world: &mut World, per_thousand: u32) -> bool {
    per_thousand > 0 && world.rng.u32(..1000) < per_thousand
}

pub(super) fn execute(world: &mut World, io: &MemberIo) -> Result<(), IoError> {
    // SAFETY: the engine keeps a command's vectors in place until it completes.
    let cursor = Cursor { vectors: unsafe { &*io.vectors }, used: 0 };
    let result = if world.scene.drives[io.drive].link == Link::Dead {
        Err(IoError::Failed)
    } else if strikes(world, world.hazards.aborted) {
        count(Count::Aborted);
        land_partly(world, io);
        Err(IoError::Aborted)
    } else {
        match io.op {
            Op::Read => read(world, io, cursor),
            Op::Write => write(world, io, cursor),
            Op::Flush => flush(world, io),
            Op::Unmap => {
                let disk = &mut world.scene.drives[io.drive].disk;
                for block in io.block..io.block + io.blocks {
                    disk.write(io.issued, block, Stored::sound(Content::junk(world.rng.u64(..))));
                }
                Ok(())
            }
        }
    };
    if tracing() {
        trace_command(world, io, result);
    }
    result
}

fn trace_command(world: &mut World, io: &MemberIo, result: Result<(), IoError>) {
    let &MemberIo { part, drive, op, block, blocks, .. } = io;
    let (who, scene) = (world.process().part_name(part), &world.scene);
    let place = match &scene.array {
        _ if op == Op::Flush => String::new(),
        None => format!(" {block}+{blocks}"),
        Some((_, layout)) => {
            let Drive { slot, disk, .. } = &scene.drives[drive];
            format!(" {block}+{blocks} {}", layout.describe(slot.unwrap_or(0), block, disk.blocks))
        }
    };
    let failed = result.err().map_or(String::new(), |error| format!(" -> {error:?}"));
    trace!("  {who} d{drive} {op:?}{place}{failed}");
}

fn read(world: &mut World, io: &MemberIo, mut cursor: Cursor<'_>) -> Result<(), IoError> {
    if let Some(at) = world.failing.iter().position(|&planned| planned == (io.drive, Op::Read)) {
        world.failing.swap_remove(at);
        world.scene.drives[io.drive].had_fault = true;
        return Err(IoError::Failed);
    }
    for block in io.block..io.block + io.blocks {
        let disk = &world.scene.drives[io.drive].disk;
        let stored = disk.get(block);
        match stored.flaw {
            Some(Flaw::Unreadable) => return Err(IoError::Failed),
            Some(Flaw::Misread(other)) if world.rng.bool() => {
                let data = disk.get(other).data;
                cursor.put(&data.bytes);
                exceptions::note_stray(&mut world.scene, block, &data);
            }
            _ => cursor.put(&stored.data.bytes),
        }
    }
    Ok(())
}

/// Lets some blocks of a write that will never succeed reach the cache.
pub(super) fn land_partly(world: &mut World, io: &MemberIo) {
    if io.op != Op::Write {
        return;
    }
    // SAFETY: the engine keeps a command's vectors in place until it completes.
    let mut cursor = Cursor { vectors: unsafe { &*io.vectors }, used: 0 };
    let now = world.scene.next_tick();
    let disk = &mut world.scene.drives[io.drive].disk;
    for block in io.block..io.block + io.blocks {
        let data = cursor.take();
        if world.rng.bool() {
            disk.write(io.issued, block, Stored::sound(data));
        }
    }
    disk.note_completed(io.issued, now);
}

/// Whether this write or flush is to fail. The budget then stops counting on the drive.
fn fails(world: &mut World, io: &MemberIo) -> bool {
    let drive = io.drive;
    let planned = world.failing.iter().position(|&planned| planned == (drive, io.op));
    let refused = io.op == Op::Write
        && world.refusing.is_some_and(|it| it == (drive, world.scene.region(drive, io.block)));
    let fails = refused
        || planned.map(|at| world.failing.swap_remove(at)).is_some()
        || (strikes(world, world.hazards.failed) && world.affords(&[Harm::Drive(drive)]));
    if fails {
        faults::write_off_drive(world, drive);
    }
    fails
}

fn write(world: &mut World, io: &MemberIo, mut cursor: Cursor<'_>) -> Result<(), IoError> {
    let drive = io.drive;
    if fails(world, io) {
        count(Count::FailedWrite);
        if world.rng.bool() {
            land_partly(world, io);
        }
        // With no redundancy left the member stays in, and these rows are then a block short.
        for block in io.block..io.block + io.blocks {
            if world.process().had_outage && world.scene.region(drive, block) == Region::Data {
                world.scene.drives[drive].disk.damage(block, Flaw::Wrong, Shared::clone);
                budget::reassess(&mut world.scene);
            }
        }
        return Err(IoError::Failed);
    }
    for block in io.block..io.block + io.blocks {
        if !shortage::takes_space(world, drive, block) {
            count(Count::NoSpace);
            let now = world.scene.next_tick();
            world.scene.drives[drive].disk.note_completed(io.issued, now);
            return Err(IoError::NoSpace);
        }
        let data = cursor.take();
        let planned = world.losing.iter().position(|&planned| planned == (drive, block));
        let fate = match planned.map(|at| world.losing.swap_remove(at)) {
            Some(_) => Some(None),
            None if strikes(world, world.hazards.silent) => stray_write(world, drive, block),
            None => None,
        };
        let Some(elsewhere) = fate else {
            world.scene.drives[drive].disk.write(io.issued, block, Stored::sound(data));
            continue;
        };
        trace!("== the write of d{drive} block {block} goes to {elsewhere:?}");
        count(if elsewhere.is_some() { Count::MisdirectedWrite } else { Count::LostWrite });
        let disk = &mut world.scene.drives[drive].disk;
        let old = disk.get(block);
        disk.write(io.issued, block, Stored { flaw: old.flaw.or(Some(Flaw::Wrong)), ..old });
        if let Some(other) = elsewhere {
            disk.write(io.issued, other, Stored { data: data.clone(), flaw: Some(Flaw::Wrong) });
            exceptions::note_stray(&mut world.scene, other, &data);
        }
        faults::note_flaw(world, drive, block);
    }
    Ok(())
}

/// Picks where a write goes in place of `block`, if the budget allows: elsewhere or nowhere.
fn stray_write(world: &mut World, drive: usize, block: u64) -> Option<Option<u64>> {
    // A write that is lost over an inline block cannot be caught, and no promise covers it.
    let is_inline = |stored: Stored| inline::has_magic(&stored.data.bytes);
    if is_inline(world.scene.drives[drive].disk.get(block)) {
        return None;
    }
    let elsewhere = world.rng.bool().then(|| faults::neighbour(world, drive, block));
    let harms = [block, elsewhere.unwrap_or(block)].map(|block| Harm::Block(drive, block));
    (world.scene.drives[drive].trusted.is_some() && world.affords(&harms)).then_some(elsewhere)
}

fn flush(world: &mut World, io: &MemberIo) -> Result<(), IoError> {
    if let Some(at) = world.reconnecting.iter().position(|planned| planned.0 == io.drive) {
        match world.reconnecting[at].1.checked_sub(1) {
            Some(left) => world.reconnecting[at].1 = left,
            None => {
                world.reconnecting.remove(at);
                world.reconnect(io.drive);
            }
        }
    }
    if fails(world, io) {
        count(Count::FailedFlush);
        return Err(IoError::Failed);
    }
    if world.scene.drives[io.drive].disk.unflushed() > 0 {
        world.mark_crash_point();
        world.scene.drives[io.drive].disk.flush(io.issued);
    }
    Ok(())
}
