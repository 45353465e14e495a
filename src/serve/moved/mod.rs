//! Finds a member whose path has changed: a drive that was renumbered, or a file that was renamed.
//!
//! A superblock cannot tell a member from a backup of it, and the array would write to what it
//! took. So the target notes each member's [`medium`] while it is in use. Only that very file or
//! drive is ever read as a candidate, and it is taken only if it still holds that member.
//!
//! | file | job |
//! | --- | --- |
//! | this one | what is noted, and the search |
//! | `medium` | what tells a file or drive from its copies |
//! | `at_start` | putting what is found into the configuration |
//! | `tracker` | taking notes and searching while the target runs |

mod at_start;
pub mod medium;
mod tracker;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use csraid_engine::{Contents, Label, Uuid};
use serde::{Deserialize, Serialize};

pub use self::at_start::relocate;
pub use self::tracker::Tracker;
use super::config::Config;
use super::disk::{self, Disk};
use super::member::{Member, Source};
use super::{sidecar, warn};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// The entry of the YAML or the roster that it came in by. Its drive may be anywhere by now.
    listed: Member,
    array: Uuid,
    member: Uuid,
    is_spare: bool,
    medium: String,
}

fn path_beside(yaml: &Path) -> PathBuf {
    yaml.with_added_extension("identities")
}

/// Without them members are found only at their paths, so a damaged file stops nothing.
pub fn load(yaml: &Path) -> Vec<Record> {
    let path = path_beside(yaml);
    let unreadable = |error| warn(format_args!("{} is ignored: {error}", path.display()));
    sidecar::load(&path).map_err(unreadable).ok().flatten().unwrap_or_default()
}

/// The YAML's `search`, or else every folder that a member is listed in.
fn folders(config: &Config, records: &[Record]) -> BTreeSet<PathBuf> {
    let members = config.devices().chain(records.iter().map(|record| &record.listed));
    let usual = members.filter_map(|member| Some(member.source.path()?.parent()?.into()));
    config.search.as_ref().map_or_else(|| usual.collect(), |given| given.iter().cloned().collect())
}

fn label_at(path: &Path) -> Option<Box<Label>> {
    let disk = Disk::open(path).ok()?;
    match disk.contents(&(0..disk.bytes)) {
        Contents::Member(label) => Some(label),
        _ => None,
    }
}

/// The paths in some folders, by their media.
struct Survey(BTreeMap<String, Vec<PathBuf>>);

impl Survey {
    fn of(folders: &BTreeSet<PathBuf>, wanted: &[&Record]) -> Self {
        let mut found: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for entry in folders.iter().filter_map(|it| fs::read_dir(it).ok()).flatten().flatten() {
            let is_wanted = |medium: &String| wanted.iter().any(|it| it.medium == *medium);
            // SPDK takes only paths that are UTF-8.
            let path = Some(entry.path()).filter(|path| path.to_str().is_some());
            if let Some((medium, path)) =
                path.as_deref().and_then(medium::at).filter(is_wanted).zip(path)
            {
                found.entry(medium).or_default().push(path);
            }
        }
        Self(found)
    }

    /// Where the member is. If two drives claim its serial number, neither can be trusted.
    fn find(&self, record: &Record) -> Option<(Source, Box<Label>)> {
        let paths = self.0.get(&record.medium)?;
        let path = paths.iter().min()?;
        if paths.iter().any(|other| disk::identity(other) != disk::identity(path)) {
            return None;
        }
        let label = label_at(path).filter(|label| record.is_of(label))?;
        let source = match record.listed.source {
            Source::File { sector, .. } => Source::File { path: path.clone(), size: None, sector },
            _ => Source::Device { path: path.clone() },
        };
        Some((source, label))
    }
}

impl Record {
    fn is_of(&self, label: &Label) -> bool {
        label.array_uuid() == self.array
            && (label.member_uuid() == self.member || self.listed.columns.is_some())
    }

    /// The member at its new place. A name that the operator chose goes with it, and `left_behind`
    /// gets another. One that came from the old path would mislead whoever pulls a drive by it.
    fn moved_to(
        &self,
        source: Source,
        left_behind: Option<&mut Member>,
        taken: &[String],
    ) -> Option<Member> {
        let free = |source: &Source| {
            source.candidate_names().into_iter().find(|name| !taken.contains(name))
        };
        let own = &self.listed.name;
        let is_chosen = !self.listed.source.candidate_names().contains(own);
        let name = match left_behind.filter(|old| is_chosen && old.name == *own) {
            Some(old) => {
                let other = free(&old.source)?;
                std::mem::replace(&mut old.name, other)
            }
            None if is_chosen && !taken.contains(own) => own.clone(),
            None => free(&source)?,
        };
        Some(Member { name, source, columns: self.listed.columns })
    }
}
