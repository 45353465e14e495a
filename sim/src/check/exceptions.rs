//! Checks a recovery report. Promise 4 lets `ordered` mode lose a block or keep it torn, but only
//! if the report lists it, it was in flight, and its row is beyond what parity can roll.
//!
//! A recovery rewrites what it decides on, and may be cut before it reports. So the evidence for an
//! exception is noted as each start begins, and kept until one start has finished.

use std::collections::BTreeMap;

use csraid_engine::{BlockRange, JournalMode, RecoveryReport, Status};

use crate::check::budget::{self, Slots};
use crate::media::{Flaw, Shared};
use crate::report::{Checked, Count, count, require, violation};
use crate::world::{Drive, Scene};

/// What could justify an exception for a block in flight.
#[derive(Clone, Default)]
pub(crate) struct Evidence {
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

/// Adds the present faults to the evidence for every block in flight.
pub(crate) fn note_evidence(scene: &mut Scene) {
    let interrupted: BTreeMap<_, _> = scene.oracle.interrupted().collect();
    if interrupted.is_empty() {
        return;
    }
    let (layouts, damage) = (scene.layouts(), budget::damage(scene, &[]));
    for ((&block, &began), (layout, slots)) in
        interrupted.iter().flat_map(|it| std::iter::repeat(it).zip(&layouts))
    {
        let (slot, row) = layout.place(block);
        let good = damage.good(row) & slots;
        let in_flight = layout.row_of(block).filter(|(_, other)| interrupted.contains_key(other));
        let in_flight: Slots = in_flight.map(|(slot, _)| 1 << slot).sum();
        // Which copy of a mirror stands for the data is the engine's business.
        let certain = match layout.is_mirror() {
            true => good.count_ones().saturating_sub(1),
            false => (good & !in_flight).count_ones(),
        };
        let evidence = scene.evidence.entry(block).or_default();
        evidence.unrollable |= certain < layout.data_columns;
        evidence.died |= (damage.sound & !good) >> slot & 1 == 1
            || scene.drives.iter().any(|it| it.distrusted_at > began && it.slot == Some(slot));
        for Drive { disk, is_tainted, .. } in &scene.drives {
            // In a reshape, the block may have been staged anywhere, and its flaw with it.
            let places = if *is_tainted { 0..disk.blocks } else { row..row + 1 };
            for stored in places.map(|at| disk.get(at)) {
                if let Some(Flaw::Misread(other)) = stored.flaw {
                    evidence.found.push(disk.get(other).data);
                }
                evidence
                    .found
                    .extend((*is_tainted || stored.flaw.is_some()).then_some(stored.data));
            }
        }
    }
}

/// A read of block `at` has strayed to `data`, or a write of `data` has strayed to it. The start may
/// itself have just written that.
pub(crate) fn note_stray(scene: &mut Scene, at: u64, data: &Shared) {
    let Some((_, layout)) = &scene.array else { return };
    for (_, evidence) in scene.evidence.iter_mut().filter(|it| layout.place(*it.0).1 == at) {
        evidence.found.push(data.clone());
    }
}

/// The evidence for an exception, or why there can be none.
fn evidence_for(scene: &Scene, block: u64) -> Result<&Evidence, &'static str> {
    match scene.evidence.get(&block) {
        _ if scene.config.journal == JournalMode::Full => Err("the journal mode is full"),
        None => Err("it was not in flight"),
        Some(evidence) if !evidence.unrollable => Err("parity could roll its row either way"),
        Some(evidence) => Ok(evidence),
    }
}

pub(crate) fn check_recovery(scene: &mut Scene, report: &RecoveryReport) -> Checked {
    // A member may also have failed while the recovery ran.
    note_evidence(scene);
    for block in blocks_of(&report.lost_ranges) {
        let objection = match evidence_for(scene, block) {
            _ if scene.wrecked || scene.oracle.may_fail(block, scene.tick) => continue,
            Ok(evidence) => (!evidence.died).then_some("no member died with it"),
            Err(objection) => Some(objection),
        };
        if let Some(objection) = objection {
            return Err(violation!(Loss, "recovery lost block {block}, though {objection}"));
        }
        scene.oracle.declare_lost(block);
        count(Count::ListedLost);
    }
    for block in blocks_of(&report.torn_ranges) {
        match evidence_for(scene, block) {
            Ok(evidence) => scene.oracle.declare_torn(block, evidence.found.clone()),
            // A report may repeat what an earlier one said, while that is still so.
            Err(_) if scene.oracle.is_torn(block) => continue,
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
pub(crate) fn check_losses(scene: &Scene, status: &Status) -> Checked {
    for block in blocks_of(&status.lost_ranges) {
        let allowed = scene.wrecked || scene.oracle.may_fail(block, scene.tick);
        require!(allowed, Loss, "the status lists block {block} as lost, within the budget");
    }
    Ok(())
}
