//! Carries out member commands, with the faults that can strike one on its way.

use csraid_engine::{BLOCK_SIZE, Block, IoError, IoVec, Op};

use super::machine::Flight;
use super::{Drive, Link, World};
use crate::check::budget::{Harm, Standing};
use crate::check::layout::Region;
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
    pub reach: Standing,
}

impl Hazards {
    pub const NONE: Self =
        Self { queue_full: 0, aborted: 0, silent: 0, failed: 0, reach: Standing::Within };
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

impl World {
    fn strikes(&mut self, per_thousand: u32) -> bool {
        per_thousand > 0 && self.rng.u32(..1000) < per_thousand
    }

    /// Whether random faults may go that far.
    pub fn affords(&self, more: &[Harm]) -> bool {
        let standing = self.scene.standing(more);
        let outage = self.scene.damage(more).sound.count_ones() < self.scene.layout().data_columns;
        // An outage is staged on purpose, with an end to it, and never stumbled into.
        standing <= self.hazards.reach && !outage
    }

    pub(super) fn transfer(&mut self, flight: &Flight) -> Result<(), IoError> {
        // SAFETY: the engine keeps a command's vectors in place until it completes.
        let cursor = Cursor { vectors: unsafe { &*flight.vectors }, used: 0 };
        let result = if self.scene.drives[flight.drive].link == Link::Dead {
            Err(IoError::Failed)
        } else if self.strikes(self.hazards.aborted) {
            count(Count::Aborted);
            self.land_partly(flight);
            Err(IoError::Aborted)
        } else {
            match flight.op {
                Op::Read => self.read(flight, cursor),
                Op::Write => self.write(flight, cursor),
                Op::Flush => self.flush(flight),
                Op::Unmap => {
                    let disk = &mut self.scene.drives[flight.drive].disk;
                    for block in flight.block..flight.block + flight.blocks {
                        disk.write(
                            flight.issued,
                            block,
                            Stored::sound(Content::junk(self.rng.u64(..))),
                        );
                    }
                    Ok(())
                }
            }
        };
        if tracing() {
            self.trace_command(flight, result);
        }
        result
    }

    fn trace_command(&mut self, flight: &Flight, result: Result<(), IoError>) {
        let &Flight { part, drive, op, block, blocks, .. } = flight;
        let (who, scene) = (self.machine().part_name(part), &self.scene);
        let place = match &scene.array {
            _ if op == Op::Flush => String::new(),
            None => format!(" {block}+{blocks}"),
            Some((_, layout)) => {
                let Drive { slot, disk, .. } = &scene.drives[drive];
                format!(
                    " {block}+{blocks} {}",
                    layout.describe(slot.unwrap_or(0), block, disk.blocks)
                )
            }
        };
        let failed = result.err().map_or(String::new(), |error| format!(" -> {error:?}"));
        trace!("  {who} d{drive} {op:?}{place}{failed}");
    }

    fn read(&mut self, flight: &Flight, mut cursor: Cursor<'_>) -> Result<(), IoError> {
        let disk = &self.scene.drives[flight.drive].disk;
        for block in flight.block..flight.block + flight.blocks {
            let stored = disk.get(block);
            match stored.flaw {
                Some(Flaw::Unreadable) => return Err(IoError::Failed),
                Some(Flaw::Misread(other)) if self.rng.bool() => {
                    cursor.put(&disk.get(other).data.bytes)
                }
                _ => cursor.put(&stored.data.bytes),
            }
        }
        Ok(())
    }

    /// Lets some blocks of a write that will never succeed reach the cache.
    pub(super) fn land_partly(&mut self, flight: &Flight) {
        if flight.op != Op::Write {
            return;
        }
        // SAFETY: the engine keeps a command's vectors in place until it completes.
        let mut cursor = Cursor { vectors: unsafe { &*flight.vectors }, used: 0 };
        let now = self.scene.next_tick();
        let disk = &mut self.scene.drives[flight.drive].disk;
        for block in flight.block..flight.block + flight.blocks {
            let data = cursor.take();
            if self.rng.bool() {
                disk.write(flight.issued, block, Stored::sound(data));
            }
        }
        disk.note_completed(flight.issued, now);
    }

    /// Whether this write or flush is to fail. The drive is then out of the count.
    fn fails(&mut self, flight: &Flight) -> bool {
        let drive = flight.drive;
        let planned = self.failing.iter().position(|&planned| planned == (drive, flight.op));
        let refused = flight.op == Op::Write
            && self
                .refusing
                .is_some_and(|it| it == (drive, self.scene.region(drive, flight.block)));
        let fails = refused
            || planned.map(|at| self.failing.swap_remove(at)).is_some()
            || (self.strikes(self.hazards.failed) && self.affords(&[Harm::Drive(drive)]));
        if fails {
            self.harm_drive(drive);
        }
        fails
    }

    fn write(&mut self, flight: &Flight, mut cursor: Cursor<'_>) -> Result<(), IoError> {
        let drive = flight.drive;
        if self.fails(flight) {
            count(Count::FailedWrite);
            if self.rng.bool() {
                self.land_partly(flight);
            }
            // With no redundancy left the member stays in, and these rows are then a block short.
            for block in flight.block..flight.block + flight.blocks {
                if self.machine().troubled && self.scene.region(drive, block) == Region::Data {
                    self.scene.drives[drive].disk.damage(block, Flaw::Wrong, Shared::clone);
                    self.scene.reassess();
                }
            }
            return Err(IoError::Failed);
        }
        for block in flight.block..flight.block + flight.blocks {
            let data = cursor.take();
            let planned = self.losing.iter().position(|&planned| planned == (drive, block));
            let fate = match planned.map(|at| self.losing.swap_remove(at)) {
                Some(_) => Some(None),
                None if self.strikes(self.hazards.silent) => self.silent_fate(drive, block),
                None => None,
            };
            let Some(elsewhere) = fate else {
                self.scene.drives[drive].disk.write(flight.issued, block, Stored::sound(data));
                continue;
            };
            trace!("== the write of d{drive} block {block} goes to {elsewhere:?}");
            count(if elsewhere.is_some() { Count::MisdirectedWrite } else { Count::LostWrite });
            let disk = &mut self.scene.drives[drive].disk;
            let old = disk.get(block);
            disk.write(
                flight.issued,
                block,
                Stored { flaw: old.flaw.or(Some(Flaw::Wrong)), ..old },
            );
            if let Some(other) = elsewhere {
                disk.write(flight.issued, other, Stored { data, flaw: Some(Flaw::Wrong) });
            }
            self.note_flaw(drive, block);
        }
        Ok(())
    }

    /// Picks where a write goes in place of `block`, if the budget allows: elsewhere or nowhere.
    fn silent_fate(&mut self, drive: usize, block: u64) -> Option<Option<u64>> {
        let elsewhere = self.rng.bool().then(|| self.neighbour(drive, block));
        let harms = [block, elsewhere.unwrap_or(block)].map(|block| Harm::Block(drive, block));
        (self.scene.drives[drive].trusted.is_some() && self.affords(&harms)).then_some(elsewhere)
    }

    /// Another block of the drive, more often than not a near one, which holds the same kind.
    pub(super) fn neighbour(&mut self, drive: usize, block: u64) -> u64 {
        let blocks = self.scene.drives[drive].disk.blocks;
        let distance = if self.rng.bool() { self.rng.u64(1..4) } else { self.rng.u64(1..blocks) };
        (block + if self.rng.bool() { distance } else { blocks - distance }) % blocks
    }

    fn flush(&mut self, flight: &Flight) -> Result<(), IoError> {
        if self.fails(flight) {
            count(Count::FailedFlush);
            return Err(IoError::Failed);
        }
        if self.scene.drives[flight.drive].disk.unflushed() > 0 {
            self.mark_crash_point();
            self.scene.drives[flight.drive].disk.flush(flight.issued);
        }
        Ok(())
    }

    /// Books a flaw that has just been put on a disk.
    pub(super) fn note_flaw(&mut self, drive: usize, block: u64) {
        match self.scene.region(drive, block) {
            Region::Superblock => count(Count::InSuperblock),
            Region::Root => count(Count::InRoot),
            Region::Ring => count(Count::InRing),
            Region::Payload => count(Count::InPayload),
            Region::Index => count(Count::InIndex),
            Region::Checksums => count(Count::InChecksums),
            Region::Data => count(Count::InData),
            Region::Unused => {}
        }
        self.scene.drives[drive].blamed = true;
        self.scene.reassess();
    }
}
