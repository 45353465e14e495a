//! Puts the members that have moved into the configuration, before anything is locked or created.
//!
//! A path that holds a member always counts first. So a member that was restored from a copy, or
//! whose drives have only changed places, is served as the YAML says.

use super::{Record, Survey, folders, label_at, medium};
use crate::serve::config::{Array, Config};
use crate::serve::member::Member;
use crate::serve::roster::{Change, Roster};
use crate::serve::warn;

/// Returns the entries that it has taken out, whose drives are elsewhere now. Their paths may lead to
/// somebody else's. `dormant` has the added members that are not at their paths.
pub fn relocate(config: &mut Config, records: &[Record], dormant: &Roster) -> Vec<Change> {
    let owned: Vec<_> =
        records.iter().filter_map(|it| Some((it, owner(config, dormant, it)?))).collect();
    let media: Vec<_> = config.devices().map(medium_of).collect();
    let is_listed = |record: &Record| media.iter().flatten().any(|it| *it == record.medium);
    let mut lost: Vec<_> = owned.iter().filter(|(record, _)| !is_listed(record)).collect();
    if lost.is_empty() {
        return Vec::new();
    }
    let label = |member: &Member| Some((member.source.clone(), label_at(member.source.path()?)?));
    let labels: Vec<_> = config.devices().filter_map(label).collect();
    lost.retain(|(record, _)| !labels.iter().any(|(_, label)| record.is_of(label)));
    let wanted: Vec<_> = lost.iter().map(|it| it.0).collect();
    let survey = Survey::of(&folders(config, records), &wanted);
    let find = |&&(record, owner): &&(_, usize)| {
        let ((source, label), array) = (survey.find(record)?, &config.arrays[owner]);
        let is_its =
            array.known_uuid().map_or(label.array_name() == array.name, |it| it == record.array);
        is_its.then_some((record, owner, source))
    };
    let found: Vec<_> = lost.iter().filter_map(find).collect();
    if found.is_empty() {
        return Vec::new();
    }

    let mut taken: Vec<_> = config.devices().map(|it| it.name.clone()).collect();
    taken.extend(config.arrays.iter().map(|it| it.name.clone()));
    let holds_a_member = |member: &Member| {
        let is_known = |uuid| records.iter().any(|record| record.array == uuid);
        labels.iter().any(|(at, label)| *at == member.source && is_known(label.array_uuid()))
    };
    let mut vacated = Vec::new();
    for &(record, owner) in &owned {
        if is_listed(record) || found.iter().any(|it| it.0 == record) {
            let array = &mut config.arrays[owner];
            let is_vacant =
                |it: &Member| it.source.same_address(&record.listed.source) && !holds_a_member(it);
            let member = take(array, is_vacant);
            vacated.extend(member.map(|member| Change { array: array.name.clone(), member }));
        }
    }
    for &(record, owner) in &owned {
        // A renumbering can push one array's drive to a path of the next.
        let is_it = |member: &Member| medium_of(member).is_some_and(|it| it == record.medium);
        let mut others = config.arrays.iter_mut().enumerate().filter(|(index, _)| *index != owner);
        let stray = others.find_map(|(_, other)| take(other, is_it));
        config.arrays[owner].members.extend(stray);
    }
    for (record, owner, source) in found {
        let (array, old) = (&mut config.arrays[owner], &record.listed.source);
        warn(format_args!("{}: the member that was at {old} is at {source}", array.name));
        let mut entries = vacated.iter_mut().map(|change| &mut change.member);
        let member =
            record.moved_to(source, entries.find(|it| it.source.same_address(old)), &taken);
        taken.extend(
            member.iter().chain(vacated.iter().map(|it| &it.member)).map(|it| it.name.clone()),
        );
        array.members.extend(member);
    }
    vacated
}

fn medium_of(member: &Member) -> Option<String> {
    medium::at(member.source.path()?)
}

/// Which of the arrays lists it. One that none does was taken out of the YAML on purpose.
fn owner(config: &Config, dormant: &Roster, record: &Record) -> Option<usize> {
    let is_it = |member: &Member| member.source.same_address(&record.listed.source);
    config.arrays.iter().position(|array| {
        array.devices().any(is_it)
            || dormant.added.iter().any(|it| it.array == array.name && is_it(&it.member))
    })
}

fn take(array: &mut Array, is_it: impl Fn(&Member) -> bool) -> Option<Member> {
    let mut lists = [&mut array.members, &mut array.spares].into_iter();
    lists.find_map(|list| Some(list.remove(list.iter().position(&is_it)?)))
}
