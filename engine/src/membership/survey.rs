//! Whether a set of devices may start as an array, and with which of them.

use uuid::Uuid;

use super::{Kinship, describe, kinship, member_status, with_creation_finished};
use crate::format::layout::Layout;
use crate::format::superblock::{MemberRecord, Standing, Superblock};
use crate::{
    Assembly, Candidate, DeviceId, MemberState, MemberStatus, Refusal, RefusalKind, Status,
};

/// What assembling some devices would come to.
#[derive(Clone, Debug)]
pub struct Survey {
    /// State `Assembling`, with every recorded member and every candidate, explained.
    pub status: Status,
    /// `Ok` lists the risks taken, in words; it is empty unless forced or short of a majority.
    pub verdict: Result<Vec<String>, Refusal>,
    /// Every slot has an up-to-date device, so there is nothing to wait for.
    pub complete: bool,
    /// The candidates that `Control::open` would use. Offer the array's other members to it with
    /// `Order::Returned` once it has started.
    pub used: Vec<DeviceId>,
}

/// A survey, with the superblock that the array would start from.
pub struct Plan<'a> {
    pub survey: Survey,
    pub superblock: Superblock,
    /// The devices to use, by member.
    pub devices: Vec<(Uuid, &'a Candidate)>,
    /// The members that are left out could run, or may have run, on their own.
    pub forks: bool,
}

/// A candidate that is a member of the array in question.
#[derive(Clone, Copy)]
struct Present<'a> {
    device: &'a Candidate,
    own: &'a Superblock,
}

/// Why a member that is present is not used.
#[derive(Clone)]
struct Objection(MemberState, String);

/// Judges `candidates` as members of the array `uuid`. `None` if none of them is one.
pub fn survey(uuid: Uuid, candidates: &[Candidate], how: &Assembly) -> Option<Survey> {
    plan(uuid, &with_creation_finished(uuid, candidates), how).map(|plan| plan.survey)
}

pub fn plan<'a>(uuid: Uuid, candidates: &'a [Candidate], how: &Assembly) -> Option<Plan<'a>> {
    let present =
        |device: &'a Candidate| Some(Present { device, own: &device.label_of(uuid)?.superblock });
    let present: Vec<_> = candidates.iter().filter_map(present).collect();
    let preferred = present.iter().find(|it| Some(&it.device.name) == how.prefer.as_ref()).copied();
    let speaker = speaker(&present, preferred)?;
    let mut superblock = speaker.own.clone();
    let layout = Layout::new(superblock.geometry);
    let mut objections: Vec<_> =
        present.iter().map(|it| objection(*it, speaker.own, &present, preferred)).collect();

    let up_to_date = count_in_sync(&superblock, &present, &objections);
    let recorded = count_voters(&superblock, &present, up_to_date);
    let mut risks = Vec::new();
    if how.force {
        risks = take_stale(
            &mut superblock,
            &present,
            &mut objections,
            layout.data.saturating_sub(up_to_date),
        );
    }
    let usable = up_to_date + risks.len();
    let used = present.iter().zip(&objections).filter(|(_, objection)| objection.is_none());
    let devices: Vec<_> = used.map(|(it, _)| (it.own.member, it.device)).collect();
    let status = explain(&superblock, candidates, &present, &objections);

    let name = &superblock.name;
    let rival = rival(speaker.own, &present);
    let refusal = |kind, message: String| Err(Refusal::new(kind, message));
    let twins = present.iter().find(|it| {
        preferred.is_none_or(|chosen| chosen.own.member != it.own.member)
            && has_equal_twin(**it, &present)
    });
    let absent = || {
        let out = status
            .base_bdevs_list
            .iter()
            .filter(|it| it.slot.is_some() && it.state != MemberState::Online);
        let lines = out.map(|it| {
            format!("{:?} ({})", it.name, it.reason.as_deref().unwrap_or("it is not yet rebuilt"))
        });
        lines.collect::<Vec<_>>().join(", ")
    };
    let mut verdict = if let (Some(prefer), None) = (&how.prefer, preferred) {
        refusal(
            RefusalKind::Invalid,
            format!("{prefer:?} is not a member of {name:?} that is present; prefer one that is"),
        )
    } else if let (Some(rival), None) = (rival, preferred) {
        refusal(
            RefusalKind::Damaged,
            format!(
                "{:?} and {:?} are halves of {name:?} that were written apart, and neither is touched; \
                 assemble it with prefer set to the one whose data you want to keep",
                speaker.device.name, rival.device.name
            ),
        )
    } else if let Some(twin) = twins {
        refusal(
            RefusalKind::Damaged,
            format!(
                "{:?} and another device are copies of the same member of {name:?}; detach or wipe \
                 the copy, or assemble with prefer set to the original",
                twin.device.name
            ),
        )
    } else if usable < layout.data {
        let stale = objections.iter().flatten().any(|it| it.0 == MemberState::Stale) && !how.force;
        let or_force = if stale { ", or assemble with force to use the stale ones" } else { "" };
        refusal(
            RefusalKind::Incomplete,
            format!(
                "{name:?} needs {} up-to-date members and has {usable}; not usable: {}; attach the \
                 missing members{or_force}",
                layout.data,
                absent()
            ),
        )
    } else if 2 * up_to_date <= recorded && !(how.asked || how.force) {
        refusal(
            RefusalKind::Incomplete,
            format!(
                "{name:?} has only {up_to_date} of the {recorded} members that it last ran with, and \
                 the others may hold newer data; not usable: {}; attach them, or assemble it to start \
                 without them",
                absent()
            ),
        )
    } else {
        Ok(risks)
    };
    let forks = recorded - up_to_date >= layout.data;
    if let Ok(risks) = &mut verdict {
        if forks {
            risks.push(
                "if the absent members ran without these, the writes that they took are not here"
                    .to_owned(),
            );
        }
        if let Some(rival) = rival {
            superblock.overruled = rival.own.settled.id;
            risks.push(format!(
                "what was written only to the half with {:?} is left out",
                rival.device.name
            ));
        }
    }

    let status = Status { reason: verdict.as_ref().err().map(Refusal::to_string), ..status };
    let complete = up_to_date == superblock.slots.count_ones() as usize
        && superblock
            .members
            .iter()
            .filter(|it| it.standing == Standing::Building)
            .all(|building| devices.iter().any(|(uuid, _)| *uuid == building.uuid));
    let used = devices.iter().map(|(_, device)| device.id).collect();
    Some(Plan { survey: Survey { status, verdict, complete, used }, superblock, devices, forks })
}

/// The member whose superblock speaks for the array: the newest, on the preferred side if any,
/// and never on a side that an operator decided against.
fn speaker<'a>(present: &[Present<'a>], preferred: Option<Present<'a>>) -> Option<Present<'a>> {
    let eligible = |it: &&Present| match preferred {
        Some(chosen) => kinship(chosen.own, it.own) != Kinship::Diverged,
        None => !present.iter().any(|other| overrules(other.own, it.own)),
    };
    let newest = present.iter().filter(eligible).max_by_key(|it| it.own.age());
    newest.or(present.first()).copied()
}

fn overrules(winner: &Superblock, loser: &Superblock) -> bool {
    winner.overruled == loser.settled.id && kinship(loser, winner) == Kinship::Diverged
}

/// A member of another side that has enough members here to hold all the data too.
fn rival<'a>(array: &Superblock, present: &[Present<'a>]) -> Option<Present<'a>> {
    let data = Layout::new(array.geometry).data;
    let whole = |side: &Superblock| {
        let follows = |it: &&Present| {
            kinship(it.own, side) == Kinship::Current(Standing::InSync)
                && kinship(it.own, array) == Kinship::Diverged
        };
        present.iter().filter(follows).count() >= data
    };
    let rivals = present.iter().filter(|it| kinship(it.own, array) == Kinship::Diverged);
    rivals
        .filter(|it| !overrules(array, it.own) && whole(it.own))
        .max_by_key(|it| it.own.age())
        .copied()
}

fn twins<'a>(of: Present<'a>, present: &[Present<'a>]) -> impl Iterator<Item = Present<'a>> {
    present
        .iter()
        .copied()
        .filter(move |it| it.own.member == of.own.member && !std::ptr::eq(it.device, of.device))
}

/// Whether another device claims to be this member, and nothing says which is the newer.
fn has_equal_twin(member: Present, present: &[Present]) -> bool {
    let age = member.own.age();
    twins(member, present).map(|twin| twin.own.age()).max() == Some(age)
}

fn objection(
    member: Present,
    array: &Superblock,
    present: &[Present],
    preferred: Option<Present>,
) -> Option<Objection> {
    let object = |state, reason: String| Some(Objection(state, reason));
    let kin = kinship(member.own, array);
    if kin == Kinship::Diverged || member.own.geometry != array.geometry {
        return object(MemberState::Diverged, "it was written apart from the others".to_owned());
    }
    let chosen =
        |it: Present| preferred.is_some_and(|chosen| std::ptr::eq(chosen.device, it.device));
    let better = |twin: &Present| {
        let newer =
            twin.own.age() >= member.own.age() && kinship(twin.own, array) != Kinship::Diverged;
        chosen(*twin) || (newer && !chosen(member))
    };
    if let Some(twin) = twins(member, present).find(better) {
        return object(
            MemberState::Cloned,
            format!("it has the same identity as {:?}", twin.device.name),
        );
    }
    let needed = Layout::new(array.geometry).member_blocks_for(array.rows);
    if member.device.blocks() < needed {
        let (has, needs) = (member.device.bytes, needed * crate::BLOCK_SIZE as u64);
        return object(
            MemberState::Truncated,
            format!("it has {has} bytes, and the array uses {needs}"),
        );
    }
    let stale = match kin {
        Kinship::Current(_) | Kinship::Diverged => return None,
        Kinship::RolledBack => "it is an old copy of the member".to_owned(),
        Kinship::Dropped(Standing::Absent) => "the array ran without it".to_owned(),
        Kinship::Dropped(why) => format!("it {}, and the array ran on without it", why.cause()),
        Kinship::Former => "it is no longer a member".to_owned(),
    };
    object(MemberState::Stale, stale)
}

/// The members that a majority is counted among. One that was being built has a vote if it is
/// absent and could since have run without those that are here, as a finished replacement does.
fn count_voters(array: &Superblock, present: &[Present], up_to_date: usize) -> usize {
    let in_sync = array.in_sync().count();
    let away = |record: &&MemberRecord| {
        record.standing == Standing::Building
            && !present.iter().any(|it| it.own.member == record.uuid)
    };
    let all = in_sync + array.members.iter().filter(away).count();
    if all - up_to_date >= Layout::new(array.geometry).data { all } else { in_sync }
}

fn count_in_sync(
    array: &Superblock,
    present: &[Present],
    objections: &[Option<Objection>],
) -> usize {
    let used = present.iter().zip(objections).filter(|(_, objection)| objection.is_none());
    used.filter(|(it, _)| array.in_sync().any(|record| record.uuid == it.own.member)).count()
}

/// Puts up to `count` members that are stale or half built into empty slots, the freshest first
/// and half-built ones last. Returns the risks.
fn take_stale(
    array: &mut Superblock,
    present: &[Present],
    objections: &mut [Option<Objection>],
    count: usize,
) -> Vec<String> {
    let mut order: Vec<_> = (0..present.len()).collect();
    let worth = |own: &Superblock| (own.was_in_sync(), own.age());
    order.sort_by_key(|&index| std::cmp::Reverse(worth(present[index].own)));
    let mut risks = Vec::new();
    for index in order {
        let Present { device, own } = present[index];
        let Some(record) = own.record(own.member).filter(|it| it.slot.is_some()) else { continue };
        let filled = present.iter().zip(&*objections).any(|(it, objection)| {
            objection.is_none()
                && array.in_sync().any(|r| r.uuid == it.own.member && r.slot == record.slot)
        });
        if risks.len() == count
            || filled
            || !matches!(objections[index], None | Some(Objection(MemberState::Stale, _)))
        {
            continue;
        }
        array.members.retain(|it| {
            it.uuid != own.member && (it.slot != record.slot || it.standing == Standing::Building)
        });
        array.members.push(MemberRecord { standing: Standing::InSync, ..record.clone() });
        array.slots |= record.slot.map_or(0, |slot| slot.bit());
        objections[index] = None;
        risks.push(format!(
            "{:?} has missed writes: those blocks, and the ones rebuilt from them, read as errors \
             until they are rewritten; scrub to list them",
            device.name
        ));
    }
    risks
}

/// A line for every recorded member, and for every other candidate.
fn explain(
    array: &Superblock,
    candidates: &[Candidate],
    present: &[Present],
    objections: &[Option<Objection>],
) -> Status {
    let mut lines = Vec::new();
    for record in &array.members {
        if !present.iter().any(|it| it.own.member == record.uuid) {
            let standing =
                if record.standing.is_out() { record.standing } else { Standing::Absent };
            lines.push(member_status(&MemberRecord { standing, ..record.clone() }));
        }
    }
    for (Present { device, own }, objection) in present.iter().zip(objections) {
        let mut line = array.record(own.member).map(member_status).unwrap_or_default();
        (line.name, line.uuid) = (device.name.clone(), own.member);
        if let Some(Objection(state, reason)) = objection.clone() {
            (line.state, line.reason) = (state, Some(reason));
        }
        lines.push(line);
    }
    for device in candidates.iter().filter(|device| device.label_of(array.array).is_none()) {
        lines.push(MemberStatus {
            name: device.name.clone(),
            state: MemberState::Foreign,
            reason: Some(format!("it holds {}", device.contents.describe())),
            ..MemberStatus::default()
        });
    }
    lines.sort_by_key(|line| line.slot.unwrap_or(u32::MAX));
    let online = lines.iter().filter(|line| line.state == MemberState::Online).count();
    Status {
        redundancy: online.saturating_sub(Layout::new(array.geometry).data) as u32,
        base_bdevs_list: lines,
        ..describe(array, array.slots)
    }
}
