//! One emulated drive: a medium, its power, and the rules that make it misbehave.

use std::io;
use std::ops::Range;

use fastrand::Rng;
use serde::Serialize;

use crate::medium::Medium;
use crate::rule::{BLOCK, Fault, Op, Rule};

/// An unmap writes junk through the cache. To bound that, the rest of a longer one is ignored.
const UNMAP_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Done,
    Failed,
    MediaError,
    Hung,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Counters {
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub unmaps: u64,
    pub resets: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// Commands that a rule affected.
    pub injected: u64,
    /// Commands that hang now.
    pub hung: u64,
}

pub struct Disk {
    pub name: String,
    pub bytes: u64,
    pub medium: Medium,
    /// If false, a write is durable as it completes.
    pub write_cache: bool,
    pub powered: bool,
    /// A reset is waiting for the hung commands to be aborted.
    pub resetting: bool,
    pub rules: Vec<Rule>,
    pub counters: Counters,
    /// How many times the rules have been cleared. Each time releases the hung commands.
    pub clear_count: u64,
    pub rng: Rng,
}

impl Disk {
    /// Carries out a command. `data` is as long as `bytes` for a read or write, otherwise empty.
    pub fn execute(&mut self, op: Op, bytes: Range<u64>, data: &mut [u8]) -> Outcome {
        if !self.powered {
            return Outcome::Failed;
        }
        self.count(op, data.len() as u64);
        let matched = self.rules.iter_mut().find_map(|rule| {
            let part = rule.try_match(op, &bytes)?;
            Some((rule.clone(), part))
        });
        self.counters.injected += u64::from(matched.is_some());
        let result = match matched {
            None => self.perform(op, bytes, data),
            Some((rule, part)) => match rule.fault {
                Fault::Fail => return Outcome::Failed,
                Fault::Hang => return Outcome::Hung,
                Fault::Unreadable => return Outcome::MediaError,
                Fault::Drop if op == Op::Flush => Ok(()),
                _ => self.perform_with_fault(op, bytes, data, &rule, part),
            },
        };
        result.map_or(Outcome::Failed, |()| Outcome::Done)
    }

    pub fn is_slow(&self) -> bool {
        self.rules.iter().any(|rule| rule.fault == Fault::Slow)
    }

    pub fn clear_rules(&mut self) {
        self.rules.clear();
        self.clear_count += 1;
    }

    fn count(&mut self, op: Op, bytes: u64) {
        let counters = &mut self.counters;
        match op {
            Op::Read => {
                counters.reads += 1;
                counters.bytes_read += bytes;
            }
            Op::Write => {
                counters.writes += 1;
                counters.bytes_written += bytes;
            }
            Op::Flush => counters.flushes += 1,
            Op::Unmap => counters.unmaps += 1,
        }
    }

    fn perform(&mut self, op: Op, bytes: Range<u64>, data: &mut [u8]) -> io::Result<()> {
        if bytes.end > self.bytes {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        match op {
            Op::Read => return self.medium.read(bytes.start, data),
            Op::Flush => return self.medium.flush(),
            Op::Write => {
                self.medium.write(bytes.start, data)?;
                let rules = std::mem::take(&mut self.rules).into_iter();
                self.rules = rules.flat_map(|rule| rule.after_write(&bytes)).collect();
            }
            Op::Unmap => {
                // Junk, to catch a caller that counts on unmapped blocks reading as zeros.
                let junk = vec![0xde; (bytes.end - bytes.start).min(UNMAP_BYTES) as usize];
                self.medium.write(bytes.start, &junk)?;
            }
        }
        if self.write_cache { Ok(()) } else { self.medium.flush() }
    }

    /// Applies the rule's fault to `part` of a read or write, and performs the rest normally.
    fn perform_with_fault(
        &mut self,
        op: Op,
        bytes: Range<u64>,
        data: &mut [u8],
        rule: &Rule,
        part: Range<u64>,
    ) -> io::Result<()> {
        let (before, rest) = data.split_at_mut((part.start - bytes.start) as usize);
        let (inside, after) = rest.split_at_mut((part.end - part.start) as usize);
        self.perform(op, bytes.start..part.start, before)?;
        self.perform(op, part.end..bytes.end, after)?;
        match (rule.fault, op) {
            (Fault::Misdirect, _) => self.perform(
                op,
                rule.misdirected_offset(part.start)..rule.misdirected_offset(part.end),
                inside,
            ),
            (Fault::Corrupt, Op::Read) => {
                self.perform(op, part, inside).map(|()| self.flip_bits(inside))
            }
            (Fault::Corrupt, _) => {
                self.flip_bits(inside);
                self.perform(op, part, inside)
            }
            _ => Ok(()),
        }
    }

    /// Flips one bit in each block.
    fn flip_bits(&mut self, data: &mut [u8]) {
        for block in data.chunks_mut(BLOCK as usize) {
            block[self.rng.usize(..block.len())] ^= 1 << self.rng.u8(..8);
        }
    }

    /// Bit rot: flips one bit in each of these blocks, in the file itself.
    pub fn rot(&mut self, blocks: Range<u64>) -> io::Result<()> {
        let mut data = [0; BLOCK as usize];
        for offset in blocks.map(|block| block * BLOCK) {
            self.medium.read(offset, &mut data)?;
            self.flip_bits(&mut data);
            self.medium.overwrite(offset, &data)?;
        }
        Ok(())
    }
}
