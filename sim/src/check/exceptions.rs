//! Judges a recovery report. Promise 4 lets `ordered` mode lose a block or keep it torn, but only
//! if the report lists it, it was in flight, and its row is beyond what parity can roll.

use csraid_engine::{BlockRange, JournalMode, RecoveryReport, Status};

use crate::check::budget::{Damage, Slots};
use crate::media::Flaw;
use crate::report::{Checked, Count, count, require, violation};
use crate::world::{Drive, Scene};

fn blocks_of(ranges: &[BlockRange]) -> impl Iterator<Item = u64> {
    ranges.iter().flat_map(|range| range.first_block..range.first_block + range.blocks)
}

impl Scene {
    /// Why an exception cannot apply to `block`, if it cannot.
    fn objection(&self, block: u64, damage: &Damage) -> Option<&'static str> {
        let layout = self.layout();
        let row = layout.place(block).1;
        let in_flight = layout.row_of(block).filter(|&(_, b)| self.oracle.interrupted(b).is_some());
        let in_flight: Slots = in_flight.map(|(slot, _)| 1 << slot).sum();
        // Which copy of a mirror stands for the data is the engine's business.
        let certain = match layout.data_columns {
            1 => damage.good(row).count_ones().saturating_sub(1),
            _ => (damage.good(row) & !in_flight).count_ones(),
        };
        if self.config.journal == JournalMode::Full {
            Some("the journal mode is full")
        } else if self.oracle.interrupted(block).is_none() {
            Some("it was not in flight")
        } else if certain >= layout.data_columns {
            Some("parity could roll its row either way")
        } else {
            None
        }
    }

    /// Whether the block's own place was flawed, or its member died after its write had begun.
    fn died_with_the_cut(&self, block: u64, damage: &Damage) -> bool {
        let (slot, row) = self.layout().place(block);
        let began = self.oracle.interrupted(block).unwrap_or(u64::MAX);
        let died =
            self.drives.iter().any(|drive| drive.distrusted_at > began && drive.slot == Some(slot));
        died || (damage.sound & !damage.good(row)) >> slot & 1 == 1
    }

    /// `before` is the scene as the recovery found it.
    pub(crate) fn judge_recovery(&mut self, before: &Scene, report: &RecoveryReport) -> Checked {
        let mut damage = before.damage(&[]);
// A member may also have failed while the recovery ran.
damage.sound &= self.damage(&[]).sound;
        let excused = |block| self.wrecked || self.oracle.may_fail(block, self.tick);
        let mut lost = Vec::new();
        for block in blocks_of(&report.lost_ranges).filter(|&block| !excused(block)) {
            let alive =
                (!self.died_with_the_cut(block, &damage)).then_some("no member died with it");
            if let Some(objection) = self.objection(block, &damage).or(alive) {
                return Err(violation!(Loss, "recovery lost block {block}, though {objection}"));
            }
            lost.push(block);
        }
        for block in blocks_of(&report.torn_ranges) {
            if let Some(objection) = self.objection(block, &damage) {
                // A report may repeat what an earlier one said, while that is still so.
                let repeated = self.oracle.is_torn(block);
                require!(
                    repeated,
                    WrongData,
                    "recovery kept block {block} torn, though {objection}"
                );
                continue;
            }
            // Nothing tells a torn block from one that went bad in flight: both are kept as found.
            let row = self.layout().place(block).1;
            let spoilt = before.drives.iter().filter(|drive| drive.disk.flawed().any(|b| b == row));
            let found = spoilt.flat_map(|Drive { disk, .. }| match disk.get(row).flaw {
                Some(Flaw::Misread(other)) => vec![disk.get(row).data, disk.get(other).data],
                _ => vec![disk.get(row).data],
            });
            self.oracle.declare_torn(block, found.collect());
            count(Count::ListedTorn);
        }
        for block in lost {
            self.oracle.declare_lost(block);
            count(Count::ListedLost);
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
