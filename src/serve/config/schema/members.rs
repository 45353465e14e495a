//! `members`, `spares`, `one_device` and `import`.

use std::collections::HashMap;
use std::path::Path;

use csraid_engine::Level;
use serde_json::Value as Json;

use super::keys::{self, KEYS};
use crate::serve::config::fields::Fields;
use crate::serve::config::node::{Node, NodeResult, Value};
use crate::serve::config::{Array, values};
use crate::serve::member::{self, Columns, Keys, Member, Source};
use crate::serve::{MIB, display};

const SOURCES: &[&str] = &["file", "device", "pcie", "nvmeof"];
const MEMBER: &[&str] = &["name", "size", "sector", "namespace", "host_nqn"];

/// Reads the members of all the arrays, so that it can refuse one that is listed twice.
pub struct MemberReader<'a> {
    folder: &'a Path,
    /// Every member and spare so far.
    seen: Vec<(&'a Node, Source)>,
}

impl<'a> MemberReader<'a> {
    pub fn new(folder: &'a Path) -> Self {
        Self { folder, seen: Vec::new() }
    }

    pub fn list(&mut self, nodes: &'a [Node]) -> NodeResult<Vec<Member>> {
        nodes
            .iter()
            .map(|node| self.member(&fields_of(node, "member", "a member")?, false))
            .collect()
    }

    pub fn source(&mut self, node: &'a Node) -> NodeResult<Member> {
        let fields = fields_of(node, "source", "`import`")?;
        if fields.get("size").is_some() {
            return Err(fields.error("size", "a source is never created; remove `size`"));
        }
        self.member(&fields, false)
    }

    pub fn one_device(&mut self, node: &'a Node, level: Level) -> NodeResult<Member> {
        let keys = [SOURCES, MEMBER, KEYS, &["columns"]].concat();
        let fields = Fields::of(node, "`one_device`", &keys)?;
        let usual = match level {
            Level::Raid5 => 5,
            Level::Raid6 => 6,
            Level::Raid1 => 2,
            Level::Single => {
                return Err(node.error("`single` has no columns; list it under `members`"));
            }
        };
        let count = fields.parse("columns", |text| values::number(text, 1..=32))?.unwrap_or(usual);
        check_width(level, count as usize, "column").map_err(|why| fields.error("columns", why))?;
        let size = fields.parse("size", values::size)?;
        let least = count * values::MIN_MEMBER_BYTES;
        if size.is_some_and(|size| size < least) {
            let least = display::size(least);
            return Err(fields.error("size", format!("{count} columns need {least} or more")));
        }
        let columns = Columns { count: count as u32, size_mb: size.map(|size| size / count / MIB) };
        Ok(Member { columns: Some(columns), ..self.member(&fields, true)? })
    }

    fn member(&mut self, fields: &Fields<'a>, has_columns: bool) -> NodeResult<Member> {
        let kinds: Vec<_> = SOURCES.iter().filter_map(|k| Some((*k, fields.get(k)?))).collect();
        let [(kind, place)] = kinds[..] else {
            let kinds = SOURCES.join(", ");
            return Err(fields.node.error(format!("a member needs exactly one of {kinds}")));
        };
        let applies = |key: &str| match key {
            "name" => true,
            "size" => kind == "file" || has_columns,
            "sector" => kind == "file",
            "namespace" => kind == "pcie" || kind == "nvmeof",
            _ => kind == "nvmeof",
        };
        if let Some(key) =
            MEMBER.iter().chain(KEYS).find(|k| fields.get(k).is_some() && !applies(k))
        {
            return Err(fields.error(key, format!("`{key}` does not go with `{kind}`; remove it")));
        }
        let what = format!("`{kind}`");
        let namespace =
            fields.parse("namespace", |text| values::number(text, 1..=u64::from(u32::MAX - 1)))?;
        let namespace = namespace.unwrap_or(1) as u32;
        let source = match kind {
            "file" => Source::File {
                path: place.parse(&what, |text| values::path(self.folder, text))?,
                size: fields.parse("size", values::member_size)?,
                sector: fields.parse("sector", values::sector)?.unwrap_or(member::FILE_SECTOR),
            },
            "device" => {
                Source::Device { path: place.parse(&what, |text| values::path(self.folder, text))? }
            }
            "pcie" => Source::Pcie { address: place.parse(&what, values::pci_address)?, namespace },
            _ => {
                let remote = place.parse(&what, values::remote)?;
                let host_nqn = fields.parse("host_nqn", values::nqn)?;
                let keys = keys::read(fields, self.folder, remote.transport)?;
                if keys != Keys::default() && host_nqn.is_none() {
                    return Err(place.error("keys belong to a host: add `host_nqn`"));
                }
                Source::Nvmeof(member::Remote { namespace, host_nqn, keys, ..remote })
            }
        };
        if self.seen.iter().any(|(_, other)| other.same_address(&source)) {
            return Err(place.error(format!(
                "{source} is listed twice; each member needs a file or drive of its own"
            )));
        }
        self.seen.push((fields.node, source.clone()));
        let name = fields.parse("name", member::name)?.unwrap_or_default();
        Ok(Member { name, source, columns: None })
    }

    /// Gives each member with no `name` the shortest one that no other member or array could have.
    /// `arrays` must hold all the members that were read, in the same order.
    pub fn assign_names(&self, arrays: &mut [Array]) -> NodeResult<()> {
        let mut taken: Vec<String> = arrays.iter().map(|array| array.name.clone()).collect();
        let mut members: Vec<_> = (arrays.iter_mut())
            .flat_map(|a| a.members.iter_mut().chain(&mut a.spares).chain(&mut a.import))
            .collect();
        let mut wanted: HashMap<String, usize> = HashMap::new();
        let choices = |member: &Member| match member.name.as_str() {
            "" => member.source.candidate_names(),
            name => vec![name.into()],
        };
        for name in members.iter().flat_map(|member| choices(member)).chain(taken.iter().cloned()) {
            *wanted.entry(name).or_default() += 1;
        }
        for (member, (node, _)) in members.iter_mut().zip(&self.seen) {
            let names = choices(member);
            let free = names.iter().find(|name| wanted[*name] == 1).or(names.last());
            member.name = free.cloned().unwrap_or_default();
            let mut names = member.bdevs();
            names.extend([member.name.clone(), member.bdev()]);
            if let Some(name) = names.iter().find(|name| taken.contains(name)) {
                return Err(node.error(format!(
                    "the name \"{name}\" is already that of an array or member; set another `name`"
                )));
            }
            taken.extend(names);
        }
        Ok(())
    }
}

fn fields_of<'a>(node: &'a Node, noun: &str, what: &'static str) -> NodeResult<Fields<'a>> {
    if let Value::Text(text) = &node.value {
        let example = values::member_kind(text);
        return Err(node.error(format!(
            "say what kind of {noun} this is, as in {{ {example}: {} }}",
            Json::from(text.as_str())
        )));
    }
    Fields::of(node, what, &[SOURCES, MEMBER, KEYS].concat())
}

/// Checks the number of members, or of columns, against the level.
pub fn check_width(level: Level, given: usize, noun: &str) -> Result<(), String> {
    let range = level.members();
    if range.contains(&given) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    let needed =
        if least == most { format!("1 {noun}") } else { format!("{least} to {most} {noun}s") };
    let instead = match given {
        1 => ", or use `level: single`",
        2 => ", or use `level: raid1`",
        3..=32 => ", or use `level: raid5`",
        _ => "",
    };
    let change = if given < least { "add more" } else { "remove some" };
    Err(format!("{level} takes {needed}, not {given}; {change}{instead}"))
}
