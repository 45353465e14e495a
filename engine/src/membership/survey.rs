//! Whether a set of devices may start as an array, and with which of them.

use uuid::Uuid;

use super::{Freshness, describe, freshness, member_status, redundancy, with_creation_finished};
use crate::format::layout::Layout;
use crate::format::superblock::{DiskState, MemberRecord, Superblock};
use crate::units::Slots;
use crate::{
    Assembly, Candidate, DeviceId, MemberState, MemberStatus, Refusal, RefusalKind, Status,
};

/// What assembling some devices would come to.
#[derive(Clone, Debug)]
pub struct Survey {
    /// State `Assembling`, with every recorded member and every candidate, explained.
    pub status: Status,
    /// `Ok` lists the risks taken, in words; it is empty unless forced, or the absent members
    /// are enough to have run on their own.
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
struct Exclusion(MemberState, String);

/// Judges `candidates` as members of the array `uuid`. `None` if none of them is one.
pub fn survey(uuid: Uuid, candidates: &[Candidate], how: &Assembly) -> Option<Survey> {
    plan(uuid, &with_creation_finished(uuid, candidates), how).map(|plan| plan.survey)
}

pub fn plan<'a>(uuid: Uuid, candidates: &'a [Candidate], how: &Assembly) -> Option<Plan<'a>> {
    let present =
        |device: &'a Candidate| Some(Present { device, own: &device.label_of(uuid)?.superblock });
    let present: Vec<_> = candidates.iter().filter_map(present).collect();
    let preferred = present.iter().find(|it| Some(&it.device.name) == how.prefer.as_ref()).copied();
    let freshest = freshest(&present, preferred)?;
    let mut superblock = freshest.own.clone();
    let layout = Layout::new(superblock.geometry);
    let mut exclusions: Vec<_> =
        present.iter().map(|it| exclusion(*it, freshest.own, &present, preferred)).collect();

    let up_to_date = filled(&superblock, &present, &exclusions).len();
    let recorded = count_contenders(&superblock, &present, up_to_date);
    // Even a majority of a mirror may be stale, since one copy is enough to run on.
    let forks = recorded - up_to_date >= layout.data
        || may_have_missed_reshape(&superblock, filled(&superblock, &present, &exclusions));
    let mut risks = Vec::new();
    if how.force {
        risks = take_stale(&mut superblock, &present, &mut exclusions);
    }
    let usable = filled(&superblock, &present, &exclusions);
    let unmet = superblock.needs().find(|&(slots, needed)| (usable & slots).len() < needed);
    let used = present.iter().zip(&exclusions).filter(|(_, exclusion)| exclusion.is_none());
    let devices: Vec<_> = used.map(|(it, _)| (it.own.member, it.device)).collect();
    let status = explain(&superblock, candidates, &present, &exclusions);

    let name = &superblock.name;
    let rival = rival(freshest.own, &present);
    let refusal = |kind, message: String| Err(Refusal::new(kind, message));
    let clones = present.iter().find(|it| {
        preferred.is_none_or(|chosen| chosen.own.member != it.own.member)
            && has_equal_clone(**it, &present)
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
                freshest.device.name, rival.device.name
            ),
        )
    } else if let Some(copy) = clones {
        refusal(
            RefusalKind::Damaged,
            format!(
                "{:?} and another device are copies of the same member of {name:?}; detach or wipe \
                 the copy, or assemble with prefer set to the original",
                copy.device.name
            ),
        )
    } else if let Some((slots, needed)) = unmet {
        let which =
            if slots == Slots::ALL { "" } else { " of those that it had before its reshape," };
        let stale = exclusions.iter().flatten().any(|it| it.0 == MemberState::Stale) && !how.force;
        let or_force = if stale { ", or assemble with force to use the stale ones" } else { "" };
        refusal(
            RefusalKind::Incomplete,
            format!(
                "{name:?} needs {needed} up-to-date members{which} and has {}; not usable: {}; \
                 attach the missing members{or_force}",
                (usable & slots).len(),
                absent()
            ),
        )
    } else if forks && !(how.asked || how.force) {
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
    let complete = up_to_date == superblock.slots.len()
        && superblock
            .members
            .iter()
            .filter(|it| it.state == DiskState::Rebuilding)
            .all(|building| devices.iter().any(|(uuid, _)| *uuid == building.uuid));
    let used = devices.iter().map(|(_, device)| device.id).collect();
    Some(Plan { survey: Survey { status, verdict, complete, used }, superblock, devices, forks })
}

/// Whether members of the former layout that are absent could run on their own, having never heard of a
/// reshape whose beginning was cut short.
fn may_have_missed_reshape(array: &Superblock, present: Slots) -> bool {
    let has_just_begun = array.forks.first().is_some_and(|it| it.epoch > array.settled.epoch);
    let mut former = array.needs().skip(1);
    has_just_begun
        && former.any(|(slots, needed)| ((array.slots & slots) - present).len() >= needed)
}

/// The member whose superblock the array starts from: the newest, in the preferred half if one was
/// named, and never in a half that an operator decided against.
fn freshest<'a>(present: &[Present<'a>], preferred: Option<Present<'a>>) -> Option<Present<'a>> {
    let eligible = |it: &&Present| match preferred {
        Some(chosen) => freshness(chosen.own, it.own) != Freshness::Diverged,
        None => !present.iter().any(|other| overrules(other.own, it.own)),
    };
    let newest = present.iter().filter(eligible).max_by_key(|it| it.own.recency());
    newest.or(present.first()).copied()
}

fn overrules(winner: &Superblock, loser: &Superblock) -> bool {
    winner.overruled == loser.settled.id && freshness(loser, winner) == Freshness::Diverged
}

/// A member of a diverged half, if enough of that half is present to hold all the data too.
fn rival<'a>(array: &Superblock, present: &[Present<'a>]) -> Option<Present<'a>> {
    let whole = |side: &Superblock| {
        let follows = |it: &&Present| {
            freshness(it.own, side) == Freshness::Current(DiskState::InSync)
                && freshness(it.own, array) == Freshness::Diverged
        };
        present.iter().filter(follows).count() >= Layout::new(side.geometry).data
    };
    let rivals = present.iter().filter(|it| freshness(it.own, array) == Freshness::Diverged);
    rivals
        .filter(|it| !overrules(array, it.own) && whole(it.own))
        .max_by_key(|it| it.own.recency())
        .copied()
}

fn clones<'a>(of: Present<'a>, present: &[Present<'a>]) -> impl Iterator<Item = Present<'a>> {
    present
        .iter()
        .copied()
        .filter(move |it| it.own.member == of.own.member && !std::ptr::eq(it.device, of.device))
}

/// Whether another device claims to be this member, and nothing says which is the newer.
fn has_equal_clone(member: Present, present: &[Present]) -> bool {
    let recency = member.own.recency();
    clones(member, present).map(|copy| copy.own.recency()).max() == Some(recency)
}

fn exclusion(
    member: Present,
    array: &Superblock,
    present: &[Present],
    preferred: Option<Present>,
) -> Option<Exclusion> {
    let exclude = |state, reason: String| Some(Exclusion(state, reason));
    let own = freshness(member.own, array);
    // A reshape changes the geometry, but only with a new view.
    let is_other_layout =
        member.own.geometry != array.geometry && member.own.history[0] == array.history[0];
    if own == Freshness::Diverged || is_other_layout {
        return exclude(MemberState::Diverged, "it was written apart from the others".to_owned());
    }
    let chosen =
        |it: Present| preferred.is_some_and(|chosen| std::ptr::eq(chosen.device, it.device));
    let better = |copy: &Present| {
        let newer = copy.own.recency() >= member.own.recency()
            && freshness(copy.own, array) != Freshness::Diverged;
        chosen(*copy) || (newer && !chosen(member))
    };
    if let Some(copy) = clones(member, present).find(better) {
        return exclude(
            MemberState::Cloned,
            format!("it has the same identity as {:?}", copy.device.name),
        );
    }
    let needed = array.member_blocks();
    if member.device.blocks() < needed {
        let (has, needs) = (member.device.bytes, needed * crate::BLOCK_SIZE as u64);
        return exclude(
            MemberState::Truncated,
            format!("it has {has} bytes, and the array uses {needs}"),
        );
    }
    let stale = match own {
        Freshness::Current(_) | Freshness::Diverged => return None,
        Freshness::RolledBack => "it is an old copy of the member".to_owned(),
        Freshness::Dropped(DiskState::Absent) => "the array ran without it".to_owned(),
        Freshness::Dropped(why) => format!("it {}, and the array ran on without it", why.cause()),
        Freshness::Former => "it is no longer a member".to_owned(),
    };
    exclude(MemberState::Stale, stale)
}

/// How many members may hold the newest data. Those in sync always count. So does an absent one
/// that was being rebuilt, if the absent members are enough to have run on their own: its rebuild
/// may have finished, and it may hold newer data than the member that it replaced.
fn count_contenders(array: &Superblock, present: &[Present], up_to_date: usize) -> usize {
    let in_sync = array.in_sync().count();
    let away = |record: &&MemberRecord| {
        record.state == DiskState::Rebuilding
            && !present.iter().any(|it| it.own.member == record.uuid)
    };
    let all = in_sync + array.members.iter().filter(away).count();
    if all - up_to_date >= Layout::new(array.geometry).data { all } else { in_sync }
}

/// The slots that have a member in sync.
fn filled(array: &Superblock, present: &[Present], exclusions: &[Option<Exclusion>]) -> Slots {
    let used = present.iter().zip(exclusions).filter(|(_, exclusion)| exclusion.is_none());
    used.filter_map(|(it, _)| array.in_sync().find(|record| record.uuid == it.own.member)?.slot)
        .collect()
}

/// Puts members that are stale or half built into empty slots until there are enough, the freshest
/// first and half-built ones last. Returns the risks.
fn take_stale(
    array: &mut Superblock,
    present: &[Present],
    exclusions: &mut [Option<Exclusion>],
) -> Vec<String> {
    let mut order: Vec<_> = (0..present.len()).collect();
    let worth = |own: &Superblock| (own.was_in_sync(), own.recency());
    order.sort_by_key(|&index| std::cmp::Reverse(worth(present[index].own)));
    let mut risks = Vec::new();
    for index in order {
        let Present { device, own } = present[index];
        let Some(record) = own.record(own.member).filter(|it| it.slot.is_some()) else { continue };
        let filled = filled(array, present, exclusions);
        let is_wanted = |(slots, needed): (Slots, usize)| {
            (filled & slots).len() < needed
                && record.slot.is_some_and(|it| (slots - filled).contains(it))
        };
        let replaced = |it: &MemberRecord| {
            it.uuid == own.member || (it.slot == record.slot && it.state != DiskState::Rebuilding)
        };
        let has_room =
            array.members.len() < array.most_records() || array.members.iter().any(replaced);
        if !array.needs().any(is_wanted)
            || own.geometry != array.geometry
            || !has_room
            || !matches!(exclusions[index], None | Some(Exclusion(MemberState::Stale, _)))
        {
            continue;
        }
        array.members.retain(|it| !replaced(it));
        array.members.push(MemberRecord { state: DiskState::InSync, ..record.clone() });
        array.slots |= record.slot.into_iter().collect();
        exclusions[index] = None;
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
    exclusions: &[Option<Exclusion>],
) -> Status {
    let mut lines = Vec::new();
    for record in &array.members {
        if !present.iter().any(|it| it.own.member == record.uuid) {
            let state = if record.state.is_out() { record.state } else { DiskState::Absent };
            lines.push(member_status(&MemberRecord { state, ..record.clone() }));
        }
    }
    for (Present { device, own }, exclusion) in present.iter().zip(exclusions) {
        let mut line = array.record(own.member).map(member_status).unwrap_or_default();
        (line.name, line.uuid) = (device.name.clone(), own.member);
        if let Some(Exclusion(state, reason)) = exclusion.clone() {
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
    Status {
        redundancy: redundancy(array, &lines),
        base_bdevs_list: lines,
        ..describe(array, array.slots)
    }
}
