//! Faults that strike a drive, as opposed to a command. None of these asks the budget: the caller
//! does, or means to go past it.

use std::rc::Rc;

use csraid_engine::{DeviceId, IoError, Op};

use super::{Link, World};
use crate::check::layout::Region;
use crate::media::{Content, Flaw, SECTOR};
use crate::report::{Count, count, trace};

impl World {
    /// Changes a block at rest: one bit, one sector, or all of it.
    pub fn rot(&mut self, drive: usize, block: u64) {
        trace!("== d{drive} block {block} rots ({:?})", self.scene.region(drive, block));
        count(Count::Rot);
        let (rng, how) = (&mut self.rng, self.scene.tick % 4);
        self.scene.drives[drive].disk.damage(block, Flaw::Wrong, |data| match how {
            0 => data.with_bit_flipped(rng),
            1 => data.edited(|bytes| {
                let at = rng.usize(..8) * SECTOR;
                rng.fill(&mut bytes[at..at + SECTOR]);
            }),
            2 if data.bytes != Content::zeros().bytes => Content::zeros(),
            _ => Content::noise(rng),
        });
        self.note_flaw(drive, block);
    }

    /// Reads of the block fail until it is rewritten.
    pub fn make_unreadable(&mut self, drive: usize, block: u64) {
        trace!("== d{drive} block {block} is unreadable ({:?})", self.scene.region(drive, block));
        count(Count::Unreadable);
        self.scene.drives[drive].disk.damage(block, Flaw::Unreadable, Rc::clone);
        self.note_flaw(drive, block);
    }

    /// Reads of the block often return a neighbour, until it is rewritten.
    pub fn misdirect_reads(&mut self, drive: usize, block: u64) {
        let other = self.neighbour(drive, block);
        trace!("== reads of d{drive} block {block} may return block {other}");
        count(Count::Misread);
        self.scene.drives[drive].disk.damage(block, Flaw::Misread(other), Rc::clone);
        self.note_flaw(drive, block);
    }

    /// Every block of a drive that is for that purpose, as far as hosts reach.
    pub fn blocks_in(&self, drive: usize, region: Region) -> Vec<u64> {
        let blocks = self.scene.drives[drive].disk.blocks;
        let used = self.scene.layout().place(self.span() - 1).1 + 1;
        let all = (0..used).chain([blocks - 2, blocks - 1]);
        all.filter(|&block| self.scene.region(drive, block) == region).collect()
    }

    /// The trusted drive that holds a host block (on a mirror, its first copy), and where.
    pub fn home_of(&self, block: u64) -> (usize, u64) {
        let (slot, at) = self.scene.layout().place(block);
        let drive = self.scene.drives.iter().position(|drive| drive.trusted == Some(slot));
        (drive.expect("the block's member is in"), at)
    }

    /// Breaks the link to a drive, in one of the three ways.
    pub fn break_link(&mut self, drive: usize, link: Link) {
        trace!("== d{drive} is now {link:?}");
        self.harm_drive(drive);
        match link {
            Link::Gone => count(Count::Vanished),
            Link::Dead => count(Count::Dead),
            Link::Hung => count(Count::Hung),
            Link::Up => panic!("that is no way to break a link"),
        }
        if link == Link::Gone {
            self.unplug(drive);
        }
        self.scene.drives[drive].link = link;
    }

    /// Hot-removes a drive. It loses power, and the control hears of it a little later.
    fn unplug(&mut self, drive: usize) {
        let flights = self.machine.as_ref().map_or(0, |machine| machine.flights.len());
        for at in 0..flights {
            let flight = self.machine().flights[at];
            // A protected drive never acknowledges a write that it goes on to lose.
            let unsafe_yet =
                self.scene.config.options.power_loss_protected && flight.op == Op::Write;
            if flight.drive == drive && (flight.result.is_none() || unsafe_yet) {
                if flight.result.is_none() {
                    self.land_partly(&flight);
                }
                self.machine().flights[at].result = Some(Err(IoError::Gone));
            }
        }
        if let Some(machine) = &mut self.machine {
            for (id, wire) in (0..).map(DeviceId).zip(&mut machine.wires) {
                if wire.take_if(|wired| *wired == drive).is_some() {
                    machine.removals.push(id);
                }
            }
            machine.stir();
        }
        self.scene.drives[drive].disk.cut_at_random(&mut self.rng);
    }

    /// Pulls a drive whose link is broken, and pushes it back in.
    pub fn replug(&mut self, drive: usize) {
        trace!("== d{drive} is plugged in again");
        count(Count::Returned);
        self.unplug(drive);
        self.scene.drives[drive].link = Link::Up;
    }
}
