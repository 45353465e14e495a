//! What must hold between the heads. It knows nothing of leases, but only who did what when.
//!
//! A start *begins* with its first command that is not for the lease, nor a read of a superblock.
//! From then on:
//!
//! 1. No earlier start changes a member or tells a host of success. After a take-over it may, until
//!    it has had a chance to notice.
//! 2. No write of an earlier start lands on a member that has reservations and that this one has
//!    written. On another member one may, and the array then counts as *spoiled*.
//! 3. Unless it is spoiled, every read returns the last write that any head completed, or a later one.

use std::collections::BTreeMap;

use csraid_engine::{BLOCK_SIZE, Block, Op, RequestError};

use super::network::{Message, Work};
use crate::report::{Checked, Count, count, require, trace};

/// Hosts use this many blocks.
pub const BLOCKS: usize = 24;

#[derive(Default)]
pub struct Referee {
    /// The starts that have begun, in that order. A *tenure* is a place in it, counted from 1.
    begun: Vec<u64>,
    /// The tenures before this one were taken over, and could not be expected to notice in time.
    excused_below: usize,
    /// Another start has read the superblocks since the tenures before this one began.
    checked_below: usize,
    /// By head: the last of its starts whose beat has landed.
    beating: [Option<u64>; 2],
    /// By node: the last tenure that wrote to it.
    writers: BTreeMap<usize, usize>,
    pub is_spoiled: bool,
    /// By block: the versions that were last submitted, and last completed.
    submitted: [u64; BLOCKS],
    completed: [u64; BLOCKS],
    /// Requests that have succeeded.
    pub successes: u64,
}

/// A host's request for one block.
pub struct Request {
    pub block: usize,
    pub is_write: bool,
    /// What it writes, or the least that it may read.
    version: u64,
    pub data: Box<Block>,
}

fn contents(block: usize, version: u64) -> Box<Block> {
    let mut data = Box::new([0; BLOCK_SIZE]);
    let word = version * (1 + ((block as u64) << 32));
    data.as_chunks_mut().0.fill(word.to_le_bytes());
    data
}

impl Referee {
    pub fn tenure(&self, start: u64) -> Option<usize> {
        self.begun.iter().position(|&it| it == start).map(|at| at + 1)
    }

    fn check_alone(&self, start: u64, what: &str) -> Checked<bool> {
        let (tenure, last) = (self.tenure(start).unwrap_or(0), self.begun.len());
        let is_allowed = tenure == last || tenure < self.excused_below;
        require!(is_allowed, Ownership, "tenure {tenure} {what} after tenure {last} had begun");
        Ok(tenure == last)
    }

    /// `is_abrupt`: its start is a take-over, and the last holder may be unable to notice that.
    pub fn note_sending(&mut self, message: &Message, is_abrupt: bool) -> Checked {
        if message.is_for_lease() {
            // Such a start may yet fail. It has fenced the holder out, and the next need not wait.
            let is_beat = matches!(message.work, Work::Io { op: Op::Write, first: 3, .. });
            if is_abrupt && is_beat && self.tenure(message.start).is_none() {
                self.excused_below = self.begun.len() + 1;
            }
            return Ok(());
        }
        let is_read = matches!(message.work, Work::Io { op: Op::Read, .. });
        if self.tenure(message.start).is_none() && message.is_for_superblock() && is_read {
            // It has yet to find out whether the array is still its own.
            self.checked_below = self.begun.len() + 1;
        } else if self.tenure(message.start).is_none() {
            // It may be taking over a start that has the lease, and has yet to use it.
            let other = self.beating[1 - message.side].filter(|_| is_abrupt);
            self.begun.extend(other.filter(|&start| self.tenure(start).is_none()));
            self.begun.push(message.start);
            trace!("== head{} begins tenure {}", message.side, self.begun.len());
            count(Count::Tenures);
            self.excused_below = if is_abrupt { self.begun.len() } else { self.excused_below };
        }
        if !is_read {
            self.check_alone(message.start, "sent a write or flush")?;
        }
        Ok(())
    }

    pub fn note_landing(&mut self, message: &Message) -> Checked {
        if matches!(message.work, Work::Io { first: 3, .. }) {
            self.beating[message.side] = Some(message.start);
        }
        let Some(tenure) = self.tenure(message.start).filter(|_| !message.is_for_lease()) else {
            return Ok(());
        };
        let writer = self.writers.entry(message.node).or_default();
        *writer = tenure.max(*writer);
        let is_late = tenure < self.begun.len()
            || (message.is_for_superblock() && tenure < self.checked_below);
        if message.is_unfenced && is_late {
            if !std::mem::replace(&mut self.is_spoiled, true) {
                trace!("== that write was late, and nothing fenced it");
                count(Count::Spoiled);
            }
        } else {
            let node = message.node;
            require!(
                tenure == *writer,
                Ownership,
                "tenure {tenure} wrote n{node} after tenure {writer}"
            );
        }
        Ok(())
    }

    pub fn request(&mut self, block: usize, is_write: bool) -> Request {
        self.submitted[block] += u64::from(is_write);
        let version = if is_write { self.submitted[block] } else { self.completed[block] };
        let data = if is_write { contents(block, version) } else { Box::new([0xee; BLOCK_SIZE]) };
        Request { block, is_write, version, data }
    }

    pub fn note_answer(
        &mut self,
        start: u64,
        request: &Request,
        result: Result<(), RequestError>,
    ) -> Checked {
        let &Request { block, is_write, version, ref data } = request;
        if result == Err(RequestError::Failed) {
            return Ok(());
        }
        let is_last = self.check_alone(start, "answered a host")?;
        self.successes += u64::from(result.is_ok());
        count(Count::Requests);
        if is_write && result.is_ok() {
            self.completed[block] = version.max(self.completed[block]);
        } else if is_last && !self.is_spoiled {
            let mut allowed = version..=self.submitted[block];
            match result {
                Ok(()) => {
                    let is_allowed = allowed.any(|version| *data == contents(block, version));
                    require!(is_allowed, WrongData, "block {block} lacks version {version}");
                }
                // A block in flight may be lost with its member.
                Err(error) => require!(allowed.count() > 1, Loss, "block {block}: {error:?}"),
            }
        }
        Ok(())
    }
}
