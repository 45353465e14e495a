//! Checking a creation or an assembly. A refusal from here has touched nothing.

use std::cell::Cell;

use uuid::Uuid;

use super::{Control, new_uuid, next_random};
use crate::array::{Array, Member, Roster};
use crate::format::geometry::{Geometry, MIN_MEMBER_BYTES};
use crate::format::layout::Layout;
use crate::format::superblock::{FORKS, Life, MemberRecord, Standing, Superblock, View};
use crate::units::{Slot, first_bits};
use crate::{
    Assembly, Candidate, Contents, Environment, ErrorCounts, MAX_DEVICES, Options, Refusal,
    RefusalKind, ScrubState, Severity, Spec, membership,
};

fn invalid<T>(message: String) -> Result<T, Refusal> {
    Err(Refusal::new(RefusalKind::Invalid, message))
}

fn check_distinct(devices: &[Candidate]) -> Result<(), Refusal> {
    for (index, device) in devices.iter().enumerate() {
        if usize::from(device.id.0) >= MAX_DEVICES {
            return invalid(format!("an array can be offered {MAX_DEVICES} devices at most"));
        }
        if devices[..index].iter().any(|other| other.id == device.id || other.name == device.name) {
            return invalid(format!("{:?} is named twice; list each member once", device.name));
        }
    }
    Ok(())
}

/// Refuses a device that holds something.
pub(super) fn check_blank(device: &Candidate) -> Result<(), Refusal> {
    if matches!(device.contents, Contents::Blank) {
        return Ok(());
    }
    let message = format!(
        "{:?} holds {}; check that it is the device you mean, then wipe it or use force",
        device.name,
        device.contents.describe()
    );
    Err(Refusal::new(RefusalKind::InUse, message))
}

impl Member {
    /// A member that is new to the array, on `device`.
    pub(super) fn fresh(
        uuid: Uuid,
        device: &Candidate,
        slot: Option<Slot>,
        standing: Standing,
    ) -> Self {
        let (counts, name) = (ErrorCounts::default(), device.name.clone());
        let record = MemberRecord { uuid, slot, standing, build: 0, counts, name };
        Self { device: Some(device.id), blocks: device.blocks(), ..Self::new(record) }
    }
}

impl Control {
    /// Formats `members`, in slot order. Refuses any that is not `Blank`, unless `force`.
    pub fn create(
        spec: &Spec,
        members: &[Candidate],
        force: bool,
        options: &Options,
        environment: &Environment,
    ) -> Result<Self, Refusal> {
        spec.check(members.len())?;
        check_distinct(members)?;
        if options.read_only {
            return invalid(format!(
                "{:?} cannot be created read-only; unset read_only",
                spec.name
            ));
        }
        let Some(smallest) = members.iter().min_by_key(|member| member.bytes) else {
            return invalid("an array needs members".to_owned());
        };
        let geometry = Geometry::choose(spec, members.len(), smallest.blocks());
        if !geometry.is_valid() {
            return invalid(format!("the shape {:?} is not possible", geometry.shape));
        }
        let rows = Layout::new(geometry).rows_on(smallest.blocks());
        if rows == 0 || (spec.shape.is_none() && smallest.bytes < MIN_MEMBER_BYTES) {
            return invalid(format!(
                "{:?} has {} bytes, and a member needs 64 MiB or more; use a larger one",
                smallest.name, smallest.bytes
            ));
        }
        members.iter().filter(|_| !force).try_for_each(check_blank)?;

        let random = Cell::new(environment.entropy);
        let view = View { epoch: 1, id: next_random(&random) };
        let member = |(slot, device)| {
            Member::fresh(new_uuid(&random), device, Some(Slot(slot as u8)), Standing::InSync)
        };
        let slots = first_bits(members.len());
        let members = members.iter().enumerate().map(member).collect();
        let superblock = Superblock {
            array: new_uuid(&random),
            member: Uuid::nil(),
            name: spec.name.clone(),
            life: Life::Creating,
            geometry,
            journal: spec.journal,
            one_device: spec.one_device,
            compat: 0,
            read_only_compat: 0,
            rows,
            slots,
            revision: 0,
            history: vec![view],
            forks: Vec::new(),
            settled: view,
            overruled: 0,
            scrub_state: ScrubState::Idle,
            scrub_id: 0,
            scrub_clock: 0,
            last_scrub: None,
            last_recovery: None,
            members: Vec::new(),
        };
        let roster = Roster { members, slots, guests: 0, counts_moved: false };
        let array = Array::new(&superblock, roster, options, &environment.memory, false);
        Self::new(array, superblock, random)
    }

    /// Starts what `survey` allows, on the devices that it lists as used.
    pub fn open(
        uuid: Uuid,
        candidates: &[Candidate],
        how: &Assembly,
        options: &Options,
        environment: &Environment,
    ) -> Result<Self, Refusal> {
        check_distinct(candidates)?;
        let candidates = &*membership::with_creation_finished(uuid, candidates);
        let Some(plan) = membership::plan(uuid, candidates, how) else {
            let message = format!("none of the devices is a member of {uuid}; attach its members");
            return Err(Refusal::new(RefusalKind::Incomplete, message));
        };
        let risks = plan.survey.verdict?;
        let mut superblock = plan.superblock;
        if superblock.read_only_compat != 0 && !options.read_only {
            let message = format!(
                "{:?} has unknown feature flags {:#x}; use a newer csraid, or assemble it read-only",
                superblock.name, superblock.read_only_compat
            );
            return Err(Refusal::new(RefusalKind::Damaged, message));
        }
        let random = Cell::new(environment.entropy);
        if plan.forks || how.force {
            let fork = View { epoch: superblock.epoch() + 1, id: next_random(&random) };
            superblock.forks.insert(0, fork);
            superblock.forks.truncate(FORKS);
        }
        let labels = || plan.devices.iter().filter_map(|(_, device)| device.label_of(uuid));
        let clean = labels().all(|label| label.clean());
        if superblock.life != Life::Created {
            superblock.life = if clean { Life::Stopped } else { Life::Running };
        }
        // An interrupted update may have left a higher number on a member than the speaker has.
        let all = candidates.iter().filter_map(|device| device.label_of(uuid));
        superblock.revision = all.clone().map(|it| it.superblock.revision).max().unwrap_or(0);
        let highest_epoch = all.map(|label| label.epoch()).max().unwrap_or(0);

        // When most members lose power, the first to fail is dropped in a view that never settles.
        // It is no more to blame than the rest, so it may catch up like one that was absent.
        // Any superblock since the settled view that has it in use shows as much.
        let all = candidates.iter().filter_map(|device| device.label_of(uuid));
        let settled = superblock.settled.epoch;
        for witness in all.filter(|label| label.epoch() >= settled) {
            for record in &mut superblock.members {
                let was_in_use =
                    witness.superblock.record(record.uuid).is_some_and(|it| !it.standing.is_out());
                let blamed = [Standing::WriteFailed, Standing::TimedOut, Standing::Unreadable];
                if was_in_use && blamed.contains(&record.standing) {
                    record.standing = Standing::Absent;
                }
            }
        }

        let member = |record: &MemberRecord| {
            let mut member = Member::new(record.clone());
            if let Some((_, device)) = plan.devices.iter().find(|(it, _)| *it == record.uuid)
                && let Some(label) = device.label_of(uuid)
            {
                (member.device, member.blocks) = (Some(device.id), device.blocks());
                (member.side, member.record.name) = (!label.side, device.name.clone());
                // The start rewrites them. After a crash they may be merely torn.
                let mended = if clean && !options.read_only { label.bad_copies } else { 0 };
                member.record.counts.checksum_errors += mended;
                member.record.counts.repaired_blocks += mended;
            }
            member
        };
        let members = superblock.members.iter().map(member).collect();
        let mut roster =
            Roster { members, slots: superblock.slots, guests: 0, counts_moved: false };
        let mut absent = Vec::new();
        while let Some(index) =
            roster.members.iter().position(|it| it.device.is_none() && !it.record.standing.is_out())
        {
            absent.push(roster.members[index].record.name.clone());
            roster.retire(index, Standing::Absent);
        }

        let forced = how.force;
        let array = Array::new(&superblock, roster, options, &environment.memory, forced);
        array.generation.store(highest_epoch, std::sync::atomic::Ordering::Release);
        absent
            .iter()
            .for_each(|name| array.tell(Severity::Warning, format!("starting without {name:?}")));
        risks.into_iter().for_each(|risk| array.tell(Severity::Warning, risk));
        Self::new(array, superblock, random)
    }
}
