//! Checking a creation or an assembly, and setting the array up in memory. A refusal from here has
//! touched nothing.

use std::sync::Arc;

use uuid::Uuid;

use super::migration::import;
use super::order_queue::refuse;
use super::random::Random;
use crate::array::{Array, Member, MemberTable};
use crate::format::geometry::{Geometry, MIN_MEMBER_BYTES};
use crate::format::layout::Layout;
use crate::format::superblock::{
    DiskState, FORKS, MemberRecord, SMALL_SECTORS, Superblock, SuperblockState, View,
};
use crate::units::{Devices, Slot, Slots};
use crate::{
    Assembly, Candidate, Checksum, Contents, Environment, FORMAT_VERSION, Format, Label, Level,
    MAX_DEVICES, Options, Refusal, RefusalKind, ScrubState, Severity, Source, Spec, membership,
};

/// What a control is made from.
pub struct Setup {
    pub array: Arc<Array>,
    pub superblock: Superblock,
    pub random: Random,
    /// The devices of a creation that hold something else.
    pub foreign: Devices,
}

fn invalid<T>(message: String) -> Result<T, Refusal> {
    refuse(RefusalKind::Invalid, message)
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
pub fn check_blank(device: &Candidate) -> Result<(), Refusal> {
    if matches!(device.contents, Contents::Blank) {
        return Ok(());
    }
    let message = format!(
        "{:?} holds {}; check that it is the device you mean, then wipe it or use force",
        device.name,
        device.contents.describe()
    );
    refuse(RefusalKind::InUse, message)
}

pub fn create(
    spec: &Spec,
    members: &[Candidate],
    force: bool,
    options: &Options,
    environment: &Environment,
    (format, source): (Format, Option<&Source>),
) -> Result<Setup, Refusal> {
    spec.check(members.len())?;
    let Format { version, lanes_follow_cores, small_sectors, headroom, checksum, inline_checksums } =
        format;
    if !(1..=FORMAT_VERSION).contains(&version)
        || (version == 1 && (lanes_follow_cores || small_sectors || inline_checksums))
    {
        return invalid(format!("{format:?} is not a format that an array can have"));
    }
    if version == 1 && checksum != Checksum::Crc32c {
        return invalid(format!("format version 1 cannot have {checksum}; use crc32c"));
    }
    if inline_checksums && spec.level != Level::Single {
        return invalid(format!(
            "inline_checksums is for the level single only, and {:?} is {}; leave it out",
            spec.name, spec.level
        ));
    }
    check_distinct(members)?;
    if options.read_only {
        return invalid(format!("{:?} cannot be created read-only; unset read_only", spec.name));
    }
    let Some(smallest) = members.iter().min_by_key(|member| member.bytes) else {
        return invalid("an array needs members".to_owned());
    };
    let geometry = Geometry::choose(spec, members.len(), smallest.blocks(), format);
    geometry.check()?;
    let rows = Layout::new(geometry).rows_on(headroom.usable(smallest.blocks()));
    if rows == 0 || (spec.shape.is_none() && smallest.bytes < MIN_MEMBER_BYTES) {
        return invalid(format!(
            "{:?} has {} bytes, and a member needs 64 MiB or more; use a larger one",
            smallest.name, smallest.bytes
        ));
    }
    if version == 1 && source.is_some() {
        return invalid("an array of format version 1 cannot import a volume".to_owned());
    }
    let blocks = rows * Layout::new(geometry).data as u64;
    let migration = source.map(|it| import::plan(it, members, blocks).map(Box::new)).transpose()?;
    members.iter().filter(|_| !force).try_for_each(check_blank)?;

    let random = Random::new(environment.entropy);
    let view = View { epoch: 1, id: random.id() };
    let slots = Slots::below(members.len());
    let member = |(slot, device): (Slot, _)| {
        Member::on_device(random.uuid(), device, Some(slot), DiskState::InSync)
    };
    let table = MemberTable::new(slots.iter().zip(members).map(member).collect(), slots);
    let lanes = if version == 1 { geometry.shards } else { spec.lanes.min(geometry.shards) };
    let superblock = Superblock {
        version,
        lanes,
        lanes_follow_cores,
        lanes_since: 0,
        array: random.uuid(),
        member: Uuid::nil(),
        name: spec.name.clone(),
        state: SuperblockState::Creating,
        geometry,
        journal: spec.journal,
        one_device: spec.one_device,
        compat: headroom.flags() | if small_sectors { SMALL_SECTORS } else { 0 },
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
        migration,
    };
    let array = Array::new(&superblock, table, options, &environment.memory, false, lanes);
    let mut foreign = Devices::EMPTY;
    members.iter().filter(|it| it.is_foreign()).for_each(|it| foreign.insert(it.id));
    Ok(Setup { array, superblock, random, foreign })
}

pub fn open(
    uuid: Uuid,
    candidates: &[Candidate],
    how: &Assembly,
    options: &Options,
    environment: &Environment,
    cores: Option<u32>,
) -> Result<Setup, Refusal> {
    check_distinct(candidates)?;
    let candidates = &*membership::with_creation_finished(uuid, candidates);
    let Some(plan) = membership::plan(uuid, candidates, how) else {
        let message = format!("none of the devices is a member of {uuid}; attach its members");
        return refuse(RefusalKind::Incomplete, message);
    };
    let risks = plan.survey.verdict?;
    let mut superblock = plan.superblock;
    if superblock.read_only_compat != 0 && !options.read_only {
        let message = format!(
            "{:?} has unknown feature flags {:#x}; use a newer csraid, or assemble it read-only",
            superblock.name, superblock.read_only_compat
        );
        return refuse(RefusalKind::Damaged, message);
    }
    let random = Random::new(environment.entropy);
    if plan.forks || how.force {
        superblock.forks.insert(0, View { epoch: superblock.epoch() + 1, id: random.id() });
        superblock.forks.truncate(FORKS);
    }
    let clean = plan.devices.iter().filter_map(|(_, it)| it.label_of(uuid)).all(Label::clean);
    if superblock.state != SuperblockState::Created {
        superblock.state = if clean { SuperblockState::Clean } else { SuperblockState::Active };
    }
    // An interrupted update may have left higher numbers on a member that is not the freshest.
    let labels = candidates.iter().filter_map(|device| device.label_of(uuid));
    superblock.revision = labels.clone().map(|it| it.superblock.revision).max().unwrap_or(0);
    let highest_epoch = labels.clone().map(Label::epoch).max().unwrap_or(0);
    forgive_unsettled_failures(&mut superblock, labels);

    let cores = cores.filter(|_| {
        superblock.lanes_follow_cores && !options.read_only && superblock.former().is_none()
    });
    let wanted_lanes = cores.map_or(superblock.lanes, |it| it.clamp(1, superblock.geometry.shards));
    // A clean stop leaves every journal empty, and every shard whole in its own root.
    if wanted_lanes != superblock.lanes && superblock.state == SuperblockState::Clean && !how.force
    {
        reached!(LanesRedealt);
        (superblock.lanes, superblock.lanes_since) = (wanted_lanes, highest_epoch + 1);
    }

    let member = |record: &MemberRecord| {
        let mut member = Member::new(record.clone());
        if let Some((_, device)) = plan.devices.iter().find(|(it, _)| *it == record.uuid)
            && let Some(label) = device.label_of(uuid)
        {
            (member.device, member.blocks) = (Some(device.id), device.blocks());
            (member.side, member.record.name) = (!label.side, device.name.clone());
            // The start rewrites its bad superblocks. After a crash they may be merely torn.
            let repaired = if clean && !options.read_only { label.bad_copies } else { 0 };
            member.record.counts.checksum_errors += repaired;
            member.record.counts.repaired_blocks += repaired;
        }
        member
    };
    let mut table =
        MemberTable::new(superblock.members.iter().map(member).collect(), superblock.slots);
    let mut warnings = Vec::new();
    let is_absent = |it: &Member| it.device.is_none() && !it.record.state.is_out();
    while let Some(index) = table.members.iter().position(is_absent) {
        warnings.push(format!("starting without {:?}", table.members[index].record.name));
        table.take_out(index, DiskState::Absent);
    }

    let wanted_lanes = superblock.former().map_or(wanted_lanes, |former| former.lanes);
    let array =
        Array::new(&superblock, table, options, &environment.memory, how.force, wanted_lanes);
    array.set_generation(highest_epoch);
    warnings.into_iter().chain(risks).for_each(|it| array.events.log(Severity::Warning, it));
    Ok(Setup { array, superblock, random, foreign: Devices::EMPTY })
}

/// When most members lose power together, the first to fail a command is dropped, in a view that
/// never settles. It is no more to blame than the rest, so it may catch up like one that was absent.
/// The sign of that is a superblock, no older than the settled view, that has it in use.
fn forgive_unsettled_failures<'a>(array: &mut Superblock, labels: impl Iterator<Item = &'a Label>) {
    let failures = [DiskState::WriteFailed, DiskState::TimedOut, DiskState::Unreadable];
    for label in labels.filter(|label| label.epoch() >= array.settled.epoch) {
        for record in array.members.iter_mut().filter(|it| failures.contains(&it.state)) {
            if label.superblock.record(record.uuid).is_some_and(|it| !it.state.is_out()) {
                record.state = DiskState::Absent;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::candidate;

    #[test]
    fn one_device_past_the_limit_is_refused() {
        let devices: Vec<_> = (0..=MAX_DEVICES as u8).map(candidate).collect();
        assert!(check_distinct(&devices[..MAX_DEVICES]).is_ok());
        assert!(check_distinct(&devices).unwrap_err().message.contains("devices at most"));
    }
}
