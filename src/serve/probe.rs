//! Decides, from what its members hold, whether an array in the YAML is created or assembled.
//!
//! An array is created only if every member was read and is blank, or is a file yet to be made.
//! A member that cannot be read may hold the array, so it never counts as blank.

use anyhow::{Result, bail};
use csraid_engine::{Contents, Uuid};
use serde::Deserialize;

use super::config::{Array, values};
use super::member::{Member, Source};
use super::{display, shell};

/// What one bdev holds: the answer of `bdev_csraid_probe`, or `Absent`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(tag = "contents", rename_all = "snake_case")]
pub enum Probe {
    Blank {
        bytes: u64,
    },
    Member {
        array_name: String,
        array_uuid: Uuid,
        #[serde(default)]
        renamed: bool,
    },
    Other {
        description: String,
    },
    Unsupported {
        description: String,
    },
    Unreadable,
    /// There is no bdev to probe, for this reason.
    #[serde(skip)]
    Absent(String),
}

impl Probe {
    pub fn new(contents: Contents, bytes: u64) -> Self {
        match contents {
            Contents::Blank => Self::Blank { bytes },
            Contents::Member(label) => Self::Member {
                array_name: label.array_name().into(),
                array_uuid: label.array_uuid(),
                renamed: label.was_renamed(),
            },
            Contents::Other(description) => Self::Other { description },
            Contents::Unsupported(description) => Self::Unsupported { description },
            Contents::Unreadable => Self::Unreadable,
        }
    }

    /// Whether it is another program's. Of a device that has columns, only that adds to theirs.
    pub fn is_foreign(&self) -> bool {
        matches!(self, Self::Other { .. })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Create,
    Assemble(Uuid),
}

/// `found` has an entry for each bdev of each member and spare. If they hold several arrays of
/// this name, the one on the most bdevs is chosen. `all` has every array of the YAML.
///
/// An array of another name is taken only by its UUID: if it was renamed, or if it needs to be
/// because the YAML has another of that name.
pub fn create_or_assemble(
    array: &Array,
    all: &[Array],
    found: &[(&Member, Probe)],
) -> Result<Action> {
    let name = &array.name;
    let (mut votes, mut misnamed): (Vec<Uuid>, _) = (Vec::new(), None);
    for (member, probe) in found {
        let Probe::Member { array_name, array_uuid, renamed } = probe else { continue };
        let is_pinned = array.uuid == Some(*array_uuid);
        if (array_name == name && (is_pinned || array.uuid.is_none()))
            || (*renamed && array.known_uuid() == Some(*array_uuid))
            || (is_pinned && all.iter().any(|other| other.name == *array_name))
        {
            votes.push(*array_uuid);
        } else if is_pinned {
            misnamed.get_or_insert((&member.source, display::printable(array_name)));
        }
    }
    // One member may have missed the rename.
    if let Some((source, theirs)) = misnamed.filter(|_| votes.is_empty()) {
        bail!("the array on {source} is called \"{theirs}\", not \"{name}\"; correct `name`");
    }
    let votes_for = |uuid: &Uuid| votes.iter().filter(|vote| *vote == uuid).count();
    if let Some(best) = votes.iter().copied().max_by_key(votes_for) {
        if let Some(tied) = votes.iter().find(|v| **v != best && votes_for(v) == votes_for(&best)) {
            bail!(
                "the members hold two arrays called \"{name}\", {best} and {tied}; choose with `uuid`"
            );
        }
        return Ok(Action::Assemble(best));
    }
    if let Some(uuid) = array.uuid {
        if found.iter().any(|(_, probe)| matches!(probe, Probe::Absent(_) | Probe::Unreadable)) {
            return Ok(Action::Assemble(uuid));
        }
        bail!(
            "no member of \"{name}\" holds array {uuid}; correct `uuid`, or remove it to create a new array"
        );
    }
    let mut reasons: Vec<_> =
        found.iter().filter_map(|(member, f)| why_not_usable(member, f, all)).collect();
    reasons.dedup();
    if !reasons.is_empty() {
        bail!(
            "cannot create the array \"{name}\", and no member holds it already:\n  {}",
            reasons.join("\n  ")
        );
    }
    Ok(Action::Create)
}

/// Why a new array cannot be created on this member, or `None` if it can.
fn why_not_usable(member: &Member, probe: &Probe, all: &[Array]) -> Option<String> {
    let source = &member.source;
    let erase = match source.path() {
        Some(path) => format!("`{}`", shell::command(["csraid", "wipe", &path.to_string_lossy()])),
        None => "`csraid wipe`, once the kernel has it as a device".into(),
    };
    Some(match probe {
        Probe::Blank { bytes: values::MIN_MEMBER_BYTES.. } => return None,
        Probe::Blank { bytes } => {
            let each = if member.columns.is_some() { " a column" } else { "" };
            format!(
                "{source} is too small at {}{each}; a member needs 64 MiB or more",
                display::size(*bytes)
            )
        }
        Probe::Member { array_name, array_uuid, renamed }
            if *renamed || all.iter().any(|other| other.name == *array_name) =>
        {
            format!(
                "{source} is a member of the array \"{}\"; to serve that, set `uuid: {array_uuid}`, \
                 or erase it with {erase}",
                display::printable(array_name)
            )
        }
        Probe::Member { array_name, .. } => format!(
            "{source} is a member of the array \"{}\"; use that name, or erase it with {erase}",
            display::printable(array_name)
        ),
        Probe::Other { description } => {
            format!("{source} holds {description}; choose another member, or erase it with {erase}")
        }
        Probe::Unsupported { description } => format!("{source}: {description}"),
        Probe::Unreadable => format!("{source} cannot be read; check or replace it"),
        Probe::Absent(_) if member.size_to_create().is_some() => return None,
        Probe::Absent(why) => match source {
            Source::File { path, size: None, .. } if !path.exists() => {
                format!("{why}; correct the path, or give a `size` to create it with")
            }
            Source::Device { path } if !path.exists() => format!("{why}; correct the path"),
            _ => why.replace('\n', "\n  "),
        },
    })
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::serve::config::Config;

    const BLANK: Probe = Probe::Blank { bytes: 1 << 30 };

    fn of(name: &str, uuid: u128) -> Probe {
        Probe::Member { array_name: name.into(), array_uuid: Uuid::from_u128(uuid), renamed: false }
    }

    fn absent() -> Probe {
        Probe::Absent("it is away".into())
    }

    /// The members are a file that is not there, a device and a remote namespace.
    fn action(uuid: Option<u128>, probes: [Probe; 3]) -> Result<Action, String> {
        let folder = tempfile::tempdir().unwrap();
        let yaml = b"arrays: [{name: t, members: [{file: a, size: 1G}, device: b, \
                     nvmeof: 'tcp://127.0.0.1/nqn.2026-12.io.x:c']}]";
        let mut array = Config::parse(yaml, Path::new(folder.path())).unwrap().arrays.remove(0);
        array.uuid = uuid.map(Uuid::from_u128);
        let found: Vec<_> = array.members.iter().zip(probes).collect();
        create_or_assemble(&array, &[], &found).map_err(|error| error.to_string())
    }

    #[test]
    fn an_array_is_new_only_if_nothing_could_hold_it() {
        assert_eq!(action(None, [absent(), BLANK, BLANK]), Ok(Action::Create));
        let other = Probe::Other { description: "an ext4 file system".into() };
        for (probe, said) in [
            (absent(), "it is away"),
            (Probe::Unreadable, "cannot be read"),
            (other, "holds an ext4"),
            (of("pool", 1), "member of the array \"pool\""),
            (Probe::Blank { bytes: 4096 }, "too small"),
        ] {
            assert!(action(None, [absent(), BLANK, probe]).unwrap_err().contains(said));
        }
    }

    #[test]
    fn one_member_is_proof_that_it_exists() {
        let exists = Ok(Action::Assemble(Uuid::from_u128(1)));
        assert_eq!(action(None, [absent(), BLANK, of("t", 1)]), exists);
        assert_eq!(action(None, [of("t", 1), of("t", 1), of("t", 2)]), exists);
        assert!(action(None, [BLANK, of("t", 1), of("t", 2)]).unwrap_err().contains("`uuid`"));
        assert_eq!(action(Some(1), [of("t", 2), of("t", 2), of("t", 1)]), exists);
    }

    #[test]
    fn another_name_is_followed_only_by_uuid_and_after_a_rename() {
        let array_uuid = Uuid::from_u128(1);
        let renamed = || Probe::Member { array_name: "u".into(), array_uuid, renamed: true };
        let exists = Ok(Action::Assemble(array_uuid));
        assert_eq!(action(Some(1), [renamed(), renamed(), renamed()]), exists);
        assert_eq!(action(Some(1), [of("old", 1), of("t", 1), of("t", 1)]), exists);
        assert!(action(None, [renamed(), BLANK, BLANK]).unwrap_err().contains("set `uuid: 0"));
        assert!(action(Some(2), [renamed(), BLANK, BLANK]).unwrap_err().contains("no member"));
    }

    #[test]
    fn a_uuid_never_creates() {
        assert_eq!(
            action(Some(1), [absent(), BLANK, BLANK]),
            Ok(Action::Assemble(Uuid::from_u128(1)))
        );
        assert!(action(Some(1), [BLANK; 3]).unwrap_err().contains("no member"));
        assert!(
            action(Some(1), [of("u", 1), BLANK, BLANK]).unwrap_err().contains("correct `name`")
        );
    }
}
