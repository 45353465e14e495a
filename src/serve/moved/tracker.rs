//! Notes the media of the members that are in use, and looks for those that go missing.

use std::time::{Duration, Instant};

use csraid_engine::{MemberState, Status};

use super::{Record, Survey, folders, path_beside};
use crate::serve::config::Config;
use crate::serve::inventory::{AttachState, Entry, Inventory, MemberInfo, inventory};
use crate::serve::member::{Member, Source};
use crate::serve::{is_active, is_running, sidecar, warn};

/// The pause between two searches, unless the folders are so large that they would take a 50th of the time.
const SEARCH_PAUSE: Duration = Duration::from_secs(1);

pub struct Tracker<'a> {
    config: &'a Config,
    records: Vec<Record>,
    saved: Vec<Record>,
    /// Set while the file cannot be written, so as to warn once.
    has_warned: bool,
    next_search: Instant,
}

fn is_attached(entry: &Entry) -> bool {
    matches!(entry.state, AttachState::Attached(_))
}

/// The array whose entry `member` still is.
fn lister<'a>(inventory: &'a Inventory, member: &Member) -> Option<&'a String> {
    let entries = inventory.entries.iter().filter(|entry| !entry.has_left);
    let entries = entries.map(|entry| (&entry.info.array, &entry.info.member));
    let mut all = entries.chain(inventory.dormant.added.iter().map(|it| (&it.array, &it.member)));
    all.find(|it| it.1.source.same_address(&member.source)).map(|it| it.0)
}

impl<'a> Tracker<'a> {
    pub fn new(config: &'a Config, records: Vec<Record>) -> Self {
        let (saved, next_search) = (records.clone(), Instant::now());
        Self { config, records, saved, has_warned: false, next_search }
    }

    /// `arrays` have their names in the YAML.
    pub fn take_notes(&mut self, arrays: &[Status]) {
        let inventory = inventory();
        let runs = |array: &&Status| is_running(array) && inventory.arrays.contains(&array.name);
        for array in arrays.iter().filter(runs) {
            self.forget_former_members(&inventory, array, arrays);
            for entry in inventory.entries.iter().filter(|it| is_attached(it) && !it.has_left) {
                self.note(&inventory, array, entry);
            }
        }
        let (path, read_only) = (path_beside(&inventory.config), inventory.files.read_only);
        drop(inventory);
        if self.records == self.saved || read_only {
            return;
        }
        match sidecar::save(&path, Some(&self.records).filter(|it| !it.is_empty())) {
            Ok(()) => (self.saved, self.has_warned) = (self.records.clone(), false),
            Err(error) if !std::mem::replace(&mut self.has_warned, true) => warn(format_args!(
                "cannot write {}: {error}; after a restart, members are found only at their paths",
                path.display()
            )),
            Err(_) => {}
        }
    }

    fn note(&mut self, inventory: &Inventory, array: &Status, entry: &Entry) {
        let (bdevs, mut members) = (entry.info.member.bdevs(), array.base_bdevs_list.iter());
        let Some(member) = members.find(|it| is_active(it) && it.name == bdevs[0]) else { return };
        let Some(disk) = &entry.lock else { return };
        let old = self.records.iter().position(|record| record.member == member.uuid);
        let Some(medium) = disk.medium.clone() else {
            return drop(old.map(|old| self.records.remove(old)));
        };
        let listed = old.map(|old| &self.records[old].listed);
        let listed = listed.filter(|it| !it.source.same_address(&entry.info.member.source));
        let listed = listed.filter(|it| lister(inventory, it).is_some());
        let record = Record {
            listed: listed.unwrap_or(&entry.info.member).clone(),
            array: array.uuid,
            member: member.uuid,
            is_spare: member.slot.is_none(),
            medium,
        };
        match old {
            Some(old) => self.records[old] = record,
            None => self.records.push(record),
        }
    }

    fn forget_former_members(&mut self, inventory: &Inventory, array: &Status, all: &[Status]) {
        self.records.retain(|record| {
            let is_listed_here = lister(inventory, &record.listed) == Some(&array.name);
            if record.array != array.uuid {
                // Its entry has gone to a new array.
                return !is_listed_here || all.iter().any(|it| it.uuid == record.array);
            }
            let Some(member) = array.base_bdevs_list.iter().find(|it| it.uuid == record.member)
            else {
                // An array forgets a spare that is away.
                return record.is_spare && is_listed_here;
            };
            let is_it = |entry: &&Entry| entry.info.member.name == member.name;
            is_active(member) || !inventory.entries.iter().filter(is_it).any(|it| it.has_left)
        });
    }

    /// Gives the inventory each missing member that is at a path of which it does not know. Returns
    /// those that it has added.
    pub fn search(&mut self, arrays: &[Status]) -> Vec<Member> {
        let began = Instant::now();
        let wanted: Vec<_> = {
            let inventory = inventory();
            let wanted = |record| Some((record, array_that_misses(&inventory, record, arrays)?));
            self.records.iter().filter_map(wanted).collect()
        };
        if wanted.is_empty() || began < self.next_search {
            return Vec::new();
        }
        let places = folders(self.config, &self.records);
        let survey = Survey::of(&places, &wanted.iter().map(|it| it.0).collect::<Vec<_>>());
        self.next_search = began + SEARCH_PAUSE.max(50 * began.elapsed());
        let take =
            |(record, array): (&Record, String)| adopt(record, &array, survey.find(record)?.0);
        wanted.into_iter().filter_map(take).collect()
    }
}

/// The name of the array that could use the member, if that is not attached.
fn array_that_misses(inventory: &Inventory, record: &Record, arrays: &[Status]) -> Option<String> {
    let medium = |entry: &Entry| entry.lock.as_ref().and_then(|disk| disk.medium.clone());
    if inventory.entries.iter().any(|entry| medium(entry).as_ref() == Some(&record.medium)) {
        return None;
    }
    // One that nothing lists was taken out of the YAML on purpose.
    let name = lister(inventory, &record.listed)?;
    let Some(array) = arrays.iter().find(|array| array.uuid == record.array) else {
        // None of its members is here, unless the entry stands for another array by now.
        return arrays.iter().all(|array| array.name != *name).then(|| name.clone());
    };
    let member = array.base_bdevs_list.iter().find(|member| member.uuid == record.member);
    let is_missing = member.map_or(record.is_spare, |it| it.state == MemberState::Missing);
    (is_missing && inventory.arrays.contains(&array.name)).then(|| array.name.clone())
}

fn adopt(record: &Record, array: &str, source: Source) -> Option<Member> {
    let mut inventory = inventory();
    // What it knows, it attaches or has let go by its own rules.
    if inventory.entries.iter().any(|entry| entry.info.member.source.same_device(&source)) {
        return None;
    }
    let mut taken = inventory.arrays.clone();
    taken.extend(inventory.entries.iter().map(|entry| entry.info.member.name.clone()));
    let was_its_path = |entry: &&mut Entry| {
        !is_attached(entry)
            && entry.last_medium.as_ref().map_or_else(
                || entry.info.member.source.same_address(&record.listed.source),
                |medium| *medium == record.medium,
            )
    };
    let mut vacated: Vec<_> = inventory.entries.iter_mut().filter(was_its_path).collect();
    vacated.iter_mut().for_each(|entry| entry.is_vacated = true);
    let mut members = vacated.into_iter().map(|entry| &mut entry.info.member);
    let left_behind = members.find(|old| old.name == record.listed.name);
    warn(format_args!("{array}: the member that was at {} is at {source}", record.listed.source));
    let member = record.moved_to(source, left_behind, &taken)?;
    // As one of the YAML's, so that the roster does not keep a path that may change again.
    let info = MemberInfo::new(array, member.clone(), true);
    inventory.entries.push(Entry::new(info, AttachState::Pending(Instant::now())));
    Some(member)
}
