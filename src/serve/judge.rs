//! Whether an entry of the YAML means a new array or one that exists.
//!
//! An array is new only when every member has been seen to be blank, or is a file yet to be made.
//! A member that cannot be seen may hold the array, so it never counts as blank.

use anyhow::{Result, bail};
use csraid_engine::{Contents, Uuid};
use serde::Deserialize;

use super::config::{Array, Config, values};
use super::disk;
use super::member::{Member, Source};
use super::words;

/// What one bdev holds. The first five are as `bdev_csraid_probe` answers.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(tag = "contents", rename_all = "snake_case")]
pub enum Finding {
    Blank {
        bytes: u64,
    },
    Member {
        array_name: String,
        array_uuid: Uuid,
    },
    Other {
        description: String,
    },
    Unsupported {
        description: String,
    },
    Unreadable,
    #[serde(skip)]
    Absent(String),
}

impl Finding {
    pub fn new(contents: Contents, bytes: u64) -> Self {
        match contents {
            Contents::Blank => Self::Blank { bytes },
            Contents::Member(label) => Self::Member {
                array_name: label.array_name().into(),
                array_uuid: label.array_uuid(),
            },
            Contents::Other(description) => Self::Other { description },
            Contents::Unsupported(description) => Self::Unsupported { description },
            Contents::Unreadable => Self::Unreadable,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    New,
    Exists(Uuid),
}

/// The size to create a member's file with, if it is a file that is not there.
pub fn file_to_make(member: &Member) -> Option<u64> {
    match &member.source {
        Source::File { path, size, .. } if path.symlink_metadata().is_err() => *size,
        _ => None,
    }
}

/// `found` has each of the array's members and spares, once for each of its bdevs.
pub fn judge(array: &Array, found: &[(&Member, Finding)]) -> Result<Verdict> {
    let name = &array.name;
    let mut votes: Vec<Uuid> = Vec::new();
    for (member, finding) in found {
        let Finding::Member { array_name, array_uuid } = finding else { continue };
        if array.uuid == Some(*array_uuid) && array_name != name {
            let theirs = words::printable(array_name);
            bail!(
                "the array on {} is called \"{theirs}\", not \"{name}\"; correct `name`",
                member.source
            );
        }
        if array_name == name && array.uuid.is_none_or(|uuid| uuid == *array_uuid) {
            votes.push(*array_uuid);
        }
    }
    let support = |uuid: &Uuid| votes.iter().filter(|vote| *vote == uuid).count();
    if let Some(best) = votes.iter().copied().max_by_key(support) {
        if let Some(rival) = votes.iter().find(|v| **v != best && support(v) == support(&best)) {
            bail!(
                "the members hold two arrays called \"{name}\", {best} and {rival}; choose with `uuid`"
            );
        }
        return Ok(Verdict::Exists(best));
    }
    if let Some(uuid) = array.uuid {
        if found
            .iter()
            .any(|(_, finding)| matches!(finding, Finding::Absent(_) | Finding::Unreadable))
        {
            return Ok(Verdict::Exists(uuid));
        }
        bail!(
            "no member of \"{name}\" holds array {uuid}; correct `uuid`, or remove it to create a new array"
        );
    }
    let mut obstacles: Vec<_> =
        found.iter().filter_map(|(member, f)| obstacle(member, f)).collect();
    obstacles.dedup();
    if !obstacles.is_empty() {
        bail!(
            "cannot create the array \"{name}\", and no member holds it already:\n  {}",
            obstacles.join("\n  ")
        );
    }
    Ok(Verdict::New)
}

/// Why a new array cannot have this member.
fn obstacle(member: &Member, finding: &Finding) -> Option<String> {
    let source = &member.source;
    let erase = match source.path() {
        Some(path) => format!("`{}`", words::command(["csraid", "wipe", &path.to_string_lossy()])),
        None => "`csraid wipe`, once the kernel has it as a device".into(),
    };
    Some(match finding {
        Finding::Blank { bytes: values::MIN_MEMBER_BYTES.. } => return None,
        Finding::Blank { bytes } => {
            let each = if member.columns.is_some() { " a column" } else { "" };
            format!(
                "{source} is too small at {}{each}; a member needs 64 MiB or more",
                words::size(*bytes)
            )
        }
        Finding::Member { array_name, .. } => format!(
            "{source} is a member of the array \"{}\"; use that name, or erase it with {erase}",
            words::printable(array_name)
        ),
        Finding::Other { description } => {
            format!("{source} holds {description}; choose another member, or erase it with {erase}")
        }
        Finding::Unsupported { description } => format!("{source}: {description}"),
        Finding::Unreadable => format!("{source} cannot be read; check or replace it"),
        Finding::Absent(_) if file_to_make(member).is_some() => return None,
        Finding::Absent(why) => match source {
            Source::File { path, size: None, .. } if !path.exists() => {
                format!("{why}; correct the path, or give a `size` to create it with")
            }
            Source::Device { path } if !path.exists() => format!("{why}; correct the path"),
            _ => why.replace('\n', "\n  "),
        },
    })
}

/// Refuses two paths to one file, and a path of the wrong kind.
pub fn check_paths(config: &Config) -> Result<()> {
    let mut seen = Vec::new();
    for member in config.devices() {
        let Some(path) = member.source.path() else { continue };
        let shown = path.display();
        match member.source {
            Source::File { .. } if disk::is_block_device(path) => {
                bail!("{shown} is a block device; list it as `device`, not `file`")
            }
            Source::Device { .. } if path.is_file() => {
                bail!("{shown} is a plain file; list it as `file`, not `device`")
            }
            _ => {}
        }
        let Some(identity) = disk::identity(path) else { continue };
        if let Some((_, other)) = seen.iter().find(|(other, _)| *other == identity) {
            bail!("{other} and {shown} are the same file or device; each member needs its own");
        }
        seen.push((identity, shown));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    const BLANK: Finding = Finding::Blank { bytes: 1 << 30 };

    fn of(name: &str, uuid: u128) -> Finding {
        Finding::Member { array_name: name.into(), array_uuid: Uuid::from_u128(uuid) }
    }

    fn absent() -> Finding {
        Finding::Absent("it is away".into())
    }

    /// The members are a file that is not there, a device and a remote namespace.
    fn verdict(uuid: Option<u128>, findings: [Finding; 3]) -> Result<Verdict, String> {
        let folder = tempfile::tempdir().unwrap();
        let yaml = b"arrays: [{name: t, members: [{file: a, size: 1G}, device: b, \
                     nvmeof: 'tcp://127.0.0.1/nqn.2026-12.io.x:c']}]";
        let mut array = Config::parse(yaml, Path::new(folder.path())).unwrap().arrays.remove(0);
        array.uuid = uuid.map(Uuid::from_u128);
        let found: Vec<_> = array.members.iter().zip(findings).collect();
        judge(&array, &found).map_err(|error| error.to_string())
    }

    #[test]
    fn an_array_is_new_only_if_nothing_could_hold_it() {
        assert_eq!(verdict(None, [absent(), BLANK, BLANK]), Ok(Verdict::New));
        let other = Finding::Other { description: "an ext4 file system".into() };
        for (finding, said) in [
            (absent(), "it is away"),
            (Finding::Unreadable, "cannot be read"),
            (other, "holds an ext4"),
            (of("pool", 1), "member of the array \"pool\""),
            (Finding::Blank { bytes: 4096 }, "too small"),
        ] {
            assert!(verdict(None, [absent(), BLANK, finding]).unwrap_err().contains(said));
        }
    }

    #[test]
    fn one_member_is_proof_that_it_exists() {
        let exists = Ok(Verdict::Exists(Uuid::from_u128(1)));
        assert_eq!(verdict(None, [absent(), BLANK, of("t", 1)]), exists);
        assert_eq!(verdict(None, [of("t", 1), of("t", 1), of("t", 2)]), exists);
        assert!(verdict(None, [BLANK, of("t", 1), of("t", 2)]).unwrap_err().contains("`uuid`"));
        assert_eq!(verdict(Some(1), [of("t", 2), of("t", 2), of("t", 1)]), exists);
    }

    #[test]
    fn a_uuid_never_creates() {
        assert_eq!(
            verdict(Some(1), [absent(), BLANK, BLANK]),
            Ok(Verdict::Exists(Uuid::from_u128(1)))
        );
        assert!(verdict(Some(1), [BLANK; 3]).unwrap_err().contains("no member"));
        assert!(
            verdict(Some(1), [of("u", 1), BLANK, BLANK]).unwrap_err().contains("correct `name`")
        );
    }
}
