//! What `add`, `replace`, `remove` and `rename` have changed, kept in a file beside the YAML.
//!
//! It says only where to look for members. Their superblocks decide what each one is.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use csraid_engine::{Contents, Uuid};
use serde::{Deserialize, Serialize};

use super::config::{Array, Config};
use super::disk::Disk;
use super::member::{Member, Source};
use super::{sidecar, warn};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Roster {
    /// Devices that the YAML does not list.
    pub added: Vec<Change>,
    /// Devices that it lists, and that have left their array.
    pub left: Vec<Change>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub renamed: Vec<Renamed>,
}

/// The YAML's `array` is this one, which is called `name`, or was about to be.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Renamed {
    pub array: String,
    pub name: String,
    pub uuid: Uuid,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Change {
    pub array: String,
    pub member: Member,
}

pub fn path_beside(yaml: &Path) -> PathBuf {
    yaml.with_added_extension("members")
}

/// Whether a file or device holds a member of `array` now, if that can be told.
fn holds(source: &Source, array: &Array) -> Option<bool> {
    let disk = Disk::open(source.path()?).ok()?;
    match disk.contents(&(0..disk.bytes)) {
        Contents::Member(label) => {
            Some(label.array_name() == array.name || Some(label.array_uuid()) == array.known_uuid())
        }
        Contents::Unreadable | Contents::Unsupported(_) => None,
        Contents::Blank | Contents::Other(_) => Some(false),
    }
}

impl Roster {
    pub const EMPTY: Self = Self { added: Vec::new(), left: Vec::new(), renamed: Vec::new() };

    pub fn load(yaml: &Path) -> Result<Self> {
        let path = path_beside(yaml);
        let found = sidecar::load(&path).map(|found| found.unwrap_or(Self::EMPTY));
        found.with_context(|| {
            format!(
                "cannot read {}, which lists changes of members; list the right ones in the YAML, \
                 and delete it",
                path.display()
            )
        })
    }

    /// Makes `config` list the members as they were last. Returns the changes that it made, and
    /// those that it passed over but a later start may need. One that the YAML has by now is in neither.
    ///
    /// Paths such as /dev/sdb change hands at a boot, so an added one is passed over while it holds
    /// something else. Another head may have taken back what left under this one.
    pub fn apply(mut self, config: &mut Config) -> (Self, Self) {
        let (mut applied, mut dormant) = (Self::EMPTY, Self::EMPTY);
        (applied.renamed, dormant.renamed) = self.apply_renames(config);
        for change in self.left {
            let Some(array) = config.arrays.iter_mut().find(|it| it.name == change.array) else {
                dormant.left.push(change);
                continue;
            };
            if array.export.as_ref().is_some_and(|export| export.failover) {
                continue;
            }
            for list in [&mut array.members, &mut array.spares] {
                let listed =
                    list.extract_if(.., |it| it.source.same_address(&change.member.source));
                applied.left.extend(listed.map(|member| Change { member, ..change.clone() }));
            }
        }
        for mut change in self.added {
            let Change { array: name, member } = &mut change;
            if config.devices().any(|listed| listed.source.same_address(&member.source)) {
                continue;
            }
            let is_free = |name: &String| {
                let left = applied.left.iter().map(|it| &it.member);
                config.devices().chain(left).all(|other| other.name != *name)
            };
            let mut names =
                [member.name.clone()].into_iter().chain(member.source.candidate_names());
            let is_listed = config.devices().any(|it| it.source.same_device(&member.source));
            let free = names.find(is_free).filter(|_| !is_listed);
            match (free, config.arrays.iter_mut().find(|it| it.name == *name)) {
                (Some(_), Some(array)) if holds(&member.source, array) == Some(false) => {
                    warn(format_args!("{name}: {} no longer holds a member of it", member.source));
                    dormant.added.push(change);
                }
                (Some(free), Some(array)) => {
                    member.name = free;
                    if let Source::File { size, .. } = &mut member.source {
                        *size = None;
                    }
                    array.members.push(member.clone());
                    applied.added.push(change);
                }
                _ => dormant.added.push(change),
            }
        }
        (applied, dormant)
    }

    /// Once the YAML has an array's new name, its changes of members go by that.
    fn apply_renames(&mut self, config: &mut Config) -> (Vec<Renamed>, Vec<Renamed>) {
        let (all, mut applied, mut dormant) = (std::mem::take(&mut self.renamed), vec![], vec![]);
        let lists = |name: &str| config.arrays.iter().any(|array| array.name == name);
        // The new name may instead be the one that another array has given up.
        let is_given_up =
            |it: &Renamed| lists(&it.array) && all.iter().any(|other| other.array == it.name);
        let (done, open): (Vec<_>, Vec<_>) =
            all.iter().cloned().partition(|it| lists(&it.name) && !is_given_up(it));
        for change in self.added.iter_mut().chain(&mut self.left) {
            if let Some(renamed) = done.iter().find(|it| it.array == change.array) {
                change.array.clone_from(&renamed.name);
            }
        }
        for renamed in open {
            match config.arrays.iter_mut().find(|array| array.name == renamed.array) {
                Some(array) if array.uuid.is_none_or(|uuid| uuid == renamed.uuid) => {
                    array.renamed = Some(renamed.clone());
                    applied.push(renamed);
                }
                Some(_) => {}
                None => dormant.push(renamed),
            }
        }
        (applied, dormant)
    }

    pub fn changes(&self, array: &str) -> bool {
        self.added.iter().chain(&self.left).any(|change| change.array == array)
            || self.renamed.iter().any(|renamed| renamed.array == array)
    }

    /// With no changes there is no file.
    pub fn save(&self, yaml: &Path) -> io::Result<()> {
        sidecar::save(&path_beside(yaml), Some(self).filter(|it| **it != Self::EMPTY))
    }
}
