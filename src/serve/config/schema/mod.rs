//! The keys of the YAML file, their defaults, and the rules between them.

mod export;
mod keys;
mod members;
mod options;

use std::path::{Path, PathBuf};

use csraid_engine::{JournalMode, Level, Uuid};
use serde_json::Map;

use self::members::{MemberReader, check_width};
use super::fields::Fields;
use super::node::{Node, NodeResult, Value};
use super::{Array, Config, Cores, values};
use crate::serve::file_io::FileIo;
use crate::serve::idle::Idle;
use crate::serve::member::{self, Member, Source, Transport};

const MAX_ARRAYS: usize = 64;
const MAX_SPARES: usize = 16;
const MAX_WORDS: usize = 64;

const TOP: &[&str] = &[
    "arrays",
    "socket",
    "cores",
    "idle",
    "memory",
    "huge_pages",
    "file_io",
    "nvme_copy",
    "metrics",
    "on_event",
    "search",
    "options",
];
const ARRAY: &[&str] = &[
    "name",
    "level",
    "strip",
    "journal",
    "checksum",
    "inline_checksums",
    "block_size",
    "lanes",
    "headroom_percent",
    "uuid",
    "members",
    "spares",
    "one_device",
    "import",
    "volumes",
    "export",
];

/// Relative paths start from `folder`.
pub fn read(root: &Node, folder: &Path) -> NodeResult<Config> {
    if let Value::Empty = root.value {
        return Err(root.error("the file is empty; list the arrays under `arrays`"));
    }
    let top = Fields::of(root, "the file", TOP)?;
    let mut members = MemberReader::new(folder);
    let nodes = top.list("arrays")?;
    if nodes.is_empty() || nodes.len() > MAX_ARRAYS {
        return Err(top.error("arrays", format!("list 1 to {MAX_ARRAYS} arrays under `arrays`")));
    }
    let mut arrays = Vec::new();
    for node in nodes {
        arrays.push(array(node, folder, &mut members, &arrays)?);
    }
    members.assign_names(&mut arrays)?;

    let devices = || arrays.iter().flat_map(|array| array.devices().chain(&array.import));
    let pcie = devices().any(|member| matches!(member.source, Source::Pcie { .. }));
    let rdma = devices().any(Member::uses_rdma)
        || arrays.iter().flat_map(|array| &array.export).any(|e| e.transport == Transport::Rdma);
    let huge_pages = top.parse("huge_pages", values::boolean)?.unwrap_or(pcie || rdma);
    if pcie && !huge_pages {
        return Err(top.error("huge_pages", "PCIe members need huge pages; remove this line"));
    }
    Ok(Config {
        socket: top.parse("socket", |text| values::path(folder, text))?,
        cores: top.get("cores").map_or(Ok(Cores::Count(1)), cores)?,
        idle: top.parse("idle", |text| values::choice(text, Idle::CHOICES))?.unwrap_or_default(),
        memory: top.parse("memory", values::memory)?,
        huge_pages,
        file_io: top.parse("file_io", |text| values::choice(text, FileIo::CHOICES))?,
        nvme_copy: top.parse("nvme_copy", values::boolean)?.unwrap_or(true),
        metrics: top.parse("metrics", values::metrics)?,
        on_event: top.get("on_event").map_or(Ok(Vec::new()), |node| program(node, folder))?,
        search: top.get("search").map(|_| folders(&top, folder)).transpose()?,
        options: top.get("options").map_or(Ok(Map::new()), options::read)?,
        arrays,
    })
}

fn folders(top: &Fields<'_>, base: &Path) -> NodeResult<Vec<PathBuf>> {
    let folder = |text: &str| match text.trim_end_matches('/') {
        "." => Ok(base.into()),
        _ => values::path(base, text),
    };
    top.list("search")?.iter().map(|node| node.parse("`search`", folder)).collect()
}

/// A program with a slash in its name is a path, like any other in the file.
fn program(node: &Node, folder: &Path) -> NodeResult<Vec<String>> {
    let words = match &node.value {
        Value::List(words) if (1..=MAX_WORDS).contains(&words.len()) => &words[..],
        Value::Text(text) if !text.contains(' ') => std::slice::from_ref(node),
        _ => {
            return Err(node.error(format!(
                "`on_event` is a list of a program and its arguments, {MAX_WORDS} words at most, \
                 and no shell reads it; write it like [/usr/local/bin/page, --urgent]"
            )));
        }
    };
    let program = words[0].parse("`on_event`", |text| match text.contains('/') {
        true => values::path(folder, text).map(|path| path.display().to_string()),
        false => Ok(text.to_owned()),
    });
    let arguments = words[1..].iter().map(|it| it.text("an argument").map(str::to_owned));
    [program].into_iter().chain(arguments).collect()
}

fn cores(node: &Node) -> NodeResult<Cores> {
    let Value::List(items) = &node.value else { return node.parse("`cores`", values::cores) };
    let items = items.iter().map(|item| item.text("a core")).collect::<NodeResult<Vec<_>>>()?;
    values::cores(&format!("[{}]", items.join(",")))
        .map_err(|why| node.error(format!("`cores`: {why}")))
}

fn array<'a>(
    node: &'a Node,
    folder: &Path,
    reader: &mut MemberReader<'a>,
    earlier: &[Array],
) -> NodeResult<Array> {
    let fields = Fields::of(node, "an array", ARRAY)?;
    let name = fields.parse("name", member::name)?.ok_or_else(|| fields.missing("name"))?;
    let uuid = fields.parse("uuid", |text| {
        Uuid::try_parse(text.trim())
            .map_err(|_| format!("\"{text}\" is not a UUID; `csraid examine` prints it"))
    })?;
    if earlier.iter().any(|other| other.name == name) {
        let message = format!(
            "two arrays are called \"{name}\"; if both exist, list one under another name, with \
             its `uuid`, and then use `csraid rename`"
        );
        return Err(fields.error("name", message));
    }
    if uuid.is_some() && earlier.iter().any(|other| other.uuid == uuid) {
        return Err(fields.error("uuid", "two arrays have this `uuid`; correct one"));
    }
    let level = fields.parse("level", values::level)?.unwrap_or_default();
    let members = match (fields.get("one_device"), fields.get("members")) {
        (Some(device), None) => vec![reader.one_device(device, level)?],
        (None, Some(list)) => {
            let nodes = fields.list("members")?;
            check_width(level, nodes.len(), "member").map_err(|why| list.error(why))?;
            reader.list(nodes)?
        }
        (None, None) => return Err(fields.missing("members")),
        (Some(device), Some(_)) => {
            return Err(device.error("give `members` or `one_device`, not both"));
        }
    };
    let spares = fields.list("spares")?;
    if spares.len() > MAX_SPARES {
        return Err(fields.error("spares", format!("list {MAX_SPARES} spares at most")));
    }
    let inline_checksums = fields.parse("inline_checksums", values::boolean)?;
    if inline_checksums == Some(true) && (level != Level::Single || !spares.is_empty()) {
        let why = "`inline_checksums` needs `level: single`, and no `spares`";
        return Err(fields.error("inline_checksums", why));
    }
    let journals = [("ordered", JournalMode::Ordered), ("full", JournalMode::Full)];
    let exports =
        fields.get("export").map(|node| export::read(node, folder, &name, &members, earlier));
    let exports = exports.transpose()?.unwrap_or_default();
    Ok(Array {
        uuid,
        renamed: None,
        level,
        strip_size_kb: fields.parse("strip", values::strip)?.unwrap_or(64),
        journal: fields.parse("journal", |t| values::choice(t, &journals))?.unwrap_or_default(),
        checksum: fields.parse("checksum", values::checksum)?,
        inline_checksums,
        lanes: fields.parse("lanes", |text| values::number(text, 1..=16))?.map(|n| n as u32),
        block_size: fields.parse("block_size", values::sector)?,
        headroom: fields.parse("headroom_percent", values::headroom)?,
        spares: reader.list(spares)?,
        import: fields.get("import").map(|node| reader.source(node)).transpose()?,
        volumes: fields.parse("volumes", values::boolean)?.unwrap_or(false),
        export: exports.nvme,
        local: exports.local,
        vhost: exports.vhost,
        members,
        name,
    })
}
