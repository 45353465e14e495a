//! Judges a recovery report. Promise 4 lets `ordered` mode lose a block or keep it torn, but only
//! if the report lists it, it was in flight, and its row is beyond what parity can roll.
//!
//! A recovery rewrites what it decides on, and may be cut before it reports. So the grounds for an
//! exception are noted as each start begins, and kept until one start has finished.

use csraid_engine::{BlockRange, JournalMode, RecoveryReport, Status};

use crate::check::budget::Slots;
use crate::media::{Flaw, Shared};
use crate::report::{Checked, Count, count, require, violation};
use crate::world::{Drive, Scene};

/// What could justify an exception for a block in flight.
#[derive(Clone, Default)]
pub(crate) struct Grounds {
    /// Its row has more blocks in flight or bad than it has parity.
    unrollable: bool,
    /// Its own place was flawed, or its member died and was not yet out when its write began.
    died: bool,
    /// Nothing tells a torn block from one that is bad while in flight: both are kept as found.
    found: Vec<Shared>,
}

fn blocks_of(ranges: &[BlockRange]) -> impl Iterator<Item = u64> {
    ranges.iter().flat_map(|range| range.first_block..range.first_block + range.blocks)
}

impl Scene {
    /// Adds what is so now to the grounds of every block in flight.
    pub(crate) fn note_grounds(&mut self) {
        let interrupted: Vec<_> = self.oracle.interrupted().collect();
        if interrupted.is_empty() {
            return;
        }
        let (layout, damage) = (self.layout().clone(), self.damage(&[]));
        for &(block, began) in &interrupted {
            let (slot, row) = layout.place(block);
            let in_flight = layout
                .row_of(block)
                .filter(|&(_, other)| interrupted.iter().any(|it| it.0 == other));
            let in_flight: Slots = in_flight.map(|(slot, _)| 1 << slot).sum();
            // Which copy of a mirror stands for the data is the engine's business.
            let certain = match layout.is_mirror() {
                true => damage.good(row).count_ones().saturating_sub(1),
                false => (damage.good(row) & !in_flight).count_ones(),
            };
            let grounds = self.grounds.entry(block).or_default();
            grounds.unrollable |= certain < layout.data_columns;
            grounds.died |= (damage.sound & !damage.good(row)) >> slot & 1 == 1
                || self.drives.iter().any(|it| it.distrusted_at > began && it.slot == Some(slot));
            for Drive { disk, .. } in &self.drives {
                let stored = disk.get(row);
                if let Some(Flaw::Misread(other)) = stored.flaw {
                    grounds.found.push(disk.get(other).data);
                }
                grounds.found.extend(stored.flaw.map(|_| stored.data));
            }
        }
    }

    /// The grounds for an exception, or why there are none.
    fn grounds_for(&self, block: u64) -> Result<&Grounds, &'static str> {
        match self.grounds.get(&block) {
            _ if self.config.journal == JournalMode::Full => Err("the journal mode is full"),
            None => Err("it was not in flight"),
            Some(grounds) if !grounds.unrollable => Err("parity could roll its row either way"),
            Some(grounds) => Ok(grounds),
        }
    }

    pub(crate) fn judge_recovery(&mut self, report: &RecoveryReport) -> Checked {
        // A member may also have failed while the recovery ran.
        self.note_grounds();
        for block in blocks_of(&report.lost_ranges) {
            let objection = match self.grounds_for(block) {
                _ if self.wrecked || self.oracle.may_fail(block, self.tick) => continue,
                Ok(grounds) => (!grounds.died).then_some("no member died with it"),
                Err(objection) => Some(objection),
            };
            if let Some(objection) = objection {
                return Err(violation!(Loss, "recovery lost block {block}, though {objection}"));
            }
            self.oracle.declare_lost(block);
            count(Count::ListedLost);
        }
        for block in blocks_of(&report.torn_ranges) {
            match self.grounds_for(block) {
                Ok(grounds) => self.oracle.declare_torn(block, grounds.found.clone()),
                // A report may repeat what an earlier one said, while that is still so.
                Err(_) if self.oracle.is_torn(block) => continue,
                Err(objection) => {
                    return Err(violation!(
                        WrongData,
                        "recovery kept block {block} torn, though {objection}"
                    ));
                }
            }
            count(Count::ListedTorn);
        }
        Ok(())
    }

    /// The status may call a block lost only where the oracle allows that.
    pub(crate) fn judge_losses(&self, status: &Status) -> Checked {
        for block in blocks_of(&status.lost_ranges) {
            let allowed = self.wrecked || self.oracle.may_fail(block, self.tick);
            require!(allowed, Loss, "the status lists block {block} as lost, within the budget");
        }
        Ok(())
    }
}
