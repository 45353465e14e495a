//! The keys of the YAML file, their defaults, and the rules between them.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use csraid_engine::{JournalMode, Level, Uuid};
use serde_json::{Map, Value as Json};

use super::fields::{Fields, Read};
use super::tree::{Node, Value};
use super::{Array, Config, Cores, Export, Host, values};
use crate::serve::member::{self, Columns, Keys, Member, Source, Transport};
use crate::serve::words::{self, MIB};

const MAX_ARRAYS: usize = 64;
const MAX_SPARES: usize = 16;
const MAX_HOSTS: usize = 1024;

const TOP: &[&str] = &["arrays", "socket", "cores", "memory", "huge_pages", "options"];
const ARRAY: &[&str] = &[
    "name",
    "level",
    "strip",
    "journal",
    "lanes",
    "uuid",
    "members",
    "spares",
    "one_device",
    "export",
];
const SOURCES: &[&str] = &["file", "device", "pcie", "nvmeof"];
const MEMBER: &[&str] = &["name", "size", "sector", "namespace", "host_nqn"];
const KEYS: &[&str] = &["dhchap_key", "dhchap_controller_key", "tls_key"];
const EXPORT: &[&str] = &["nqn", "listen", "transport", "hosts"];

enum Setting {
    Switch,
    Number(u64, u64),
    Word(&'static [(&'static str, &'static str)]),
}

const U32: u64 = u32::MAX as u64;
const DAY: u64 = 86_400;
const OPTIONS: &[(&str, Setting)] = &[
    ("checksum_cache_mb", Setting::Number(1, 1 << 20)),
    ("stable_buffers", Setting::Switch),
    ("power_loss_protected", Setting::Switch),
    ("on_unrecoverable", Setting::Word(&[("continue", "continue"), ("read_only", "read_only")])),
    ("read_only", Setting::Switch),
    ("member_timeout_ms", Setting::Number(0, DAY * 1000)),
    ("max_checksum_errors", Setting::Number(0, U32)),
    ("background_share_percent", Setting::Number(1, 100)),
    ("background_max_mb_per_sec", Setting::Number(0, U32)),
    ("scrub_interval_secs", Setting::Number(0, 3650 * DAY)),
    ("auto_assemble", Setting::Switch),
    ("assemble_wait_ms", Setting::Number(0, DAY * 1000)),
];

pub fn read(root: &Node, folder: &Path) -> Read<Config> {
    if let Value::Empty = root.value {
        return Err(root.complaint("the file is empty; list the arrays under `arrays`"));
    }
    let top = Fields::of(root, "the file", TOP)?;
    let mut reader = Reader { folder, members: Vec::new() };
    let nodes = top.list("arrays")?;
    if nodes.is_empty() || nodes.len() > MAX_ARRAYS {
        return Err(
            top.complaint("arrays", format!("list 1 to {MAX_ARRAYS} arrays under `arrays`"))
        );
    }
    let mut arrays = Vec::new();
    for node in nodes {
        arrays.push(reader.array(node, &arrays)?);
    }
    name_members(&mut arrays, &reader.members)?;

    let devices = || arrays.iter().flat_map(Array::devices);
    let pcie = devices().any(|member| matches!(member.source, Source::Pcie { .. }));
    let rdma = devices().any(Member::uses_rdma)
        || arrays.iter().flat_map(|array| &array.export).any(|e| e.transport == Transport::Rdma);
    let huge_pages = top.parse("huge_pages", values::boolean)?.unwrap_or(pcie || rdma);
    if pcie && !huge_pages {
        return Err(top.complaint("huge_pages", "PCIe members need huge pages; remove this line"));
    }
    Ok(Config {
        socket: top.parse("socket", |text| reader.path(text))?,
        cores: top.get("cores").map_or(Ok(Cores::Count(1)), cores)?,
        memory: top.parse("memory", values::memory)?,
        huge_pages,
        options: top.get("options").map_or(Ok(Map::new()), options)?,
        arrays,
    })
}

fn cores(node: &Node) -> Read<Cores> {
    let Value::List(items) = &node.value else { return node.parse("`cores`", values::cores) };
    let items = items.iter().map(|item| item.text("a core")).collect::<Read<Vec<_>>>()?;
    values::cores(&format!("[{}]", items.join(",")))
        .map_err(|why| node.complaint(format!("`cores`: {why}")))
}

fn options(node: &Node) -> Read<Map<String, Json>> {
    let keys: Vec<_> = OPTIONS.iter().map(|option| option.0).collect();
    let fields = Fields::of(node, "`options`", &keys)?;
    let mut options = Map::new();
    for (key, setting) in OPTIONS {
        let value = fields.parse(key, |text| match *setting {
            Setting::Switch => values::boolean(text).map(Json::from),
            Setting::Number(least, most) => values::number(text, least..=most).map(Json::from),
            Setting::Word(words) => values::choice(text, words).map(Json::from),
        })?;
        options.extend(value.map(|value| (key.to_string(), value)));
    }
    Ok(options)
}

/// Gives each member that has no `name` one that no other member has. `read` has them in order.
fn name_members(arrays: &mut [Array], read: &[(&Node, Source)]) -> Read<()> {
    let mut taken: Vec<String> = arrays.iter().map(|array| array.name.clone()).collect();
    let mut members: Vec<_> =
        arrays.iter_mut().flat_map(|a| a.members.iter_mut().chain(&mut a.spares)).collect();
    let mut wanted: std::collections::HashMap<String, usize> = Default::default();
    let choices = |member: &Member| match member.name.as_str() {
        "" => member.source.names(),
        name => vec![name.into()],
    };
    for name in members.iter().flat_map(|member| choices(member)).chain(taken.iter().cloned()) {
        *wanted.entry(name).or_default() += 1;
    }
    for (member, (node, _)) in members.iter_mut().zip(read) {
        let names = choices(member);
        let free = names.iter().find(|name| wanted[*name] == 1).or(names.last());
        member.name = free.cloned().unwrap_or_default();
        let mut names = member.bdevs();
        names.extend([member.name.clone(), member.bdev()]);
        if let Some(name) = names.iter().find(|name| taken.contains(name)) {
            return Err(node.complaint(format!(
                "the name \"{name}\" is already that of an array or member; set another `name`"
            )));
        }
        taken.extend(names);
    }
    Ok(())
}

struct Reader<'a> {
    folder: &'a Path,
    /// Every member and spare so far.
    members: Vec<(&'a Node, Source)>,
}

impl<'a> Reader<'a> {
    fn path(&self, text: &str) -> Result<PathBuf, String> {
        if text.starts_with("~/") || text.starts_with('$') {
            return Err(format!("\"{text}\" is not expanded here; write the path out"));
        }
        member::absolute_path(&self.folder.join(text))
    }

    fn array(&mut self, node: &'a Node, earlier: &[Array]) -> Read<Array> {
        let fields = Fields::of(node, "an array", ARRAY)?;
        let name = fields.parse("name", member::name)?.ok_or_else(|| fields.missing("name"))?;
        let uuid = fields.parse("uuid", |text| {
            Uuid::try_parse(text.trim())
                .map_err(|_| format!("\"{text}\" is not a UUID; `csraid examine` prints it"))
        })?;
        if earlier.iter().any(|other| other.name == name) {
            return Err(fields.complaint("name", format!("two arrays are called \"{name}\"")));
        }
        if uuid.is_some() && earlier.iter().any(|other| other.uuid == uuid) {
            return Err(fields.complaint("uuid", "two arrays have this `uuid`; correct one"));
        }
        let level = fields.parse("level", values::level)?.unwrap_or_default();
        let members = match (fields.get("one_device"), fields.get("members")) {
            (Some(device), None) => vec![self.one_device(device, level)?],
            (None, Some(list)) => {
                let nodes = fields.list("members")?;
                check_width(level, nodes.len(), "member").map_err(|why| list.complaint(why))?;
                self.member_list(nodes)?
            }
            (None, None) => return Err(fields.missing("members")),
            (Some(device), Some(_)) => {
                return Err(device.complaint("give `members` or `one_device`, not both"));
            }
        };
        let spares = fields.list("spares")?;
        if spares.len() > MAX_SPARES {
            return Err(fields.complaint("spares", format!("list {MAX_SPARES} spares at most")));
        }
        let journals = [("ordered", JournalMode::Ordered), ("full", JournalMode::Full)];
        Ok(Array {
            uuid,
            level,
            strip_size_kb: fields.parse("strip", values::strip)?.unwrap_or(64),
            journal: fields.parse("journal", |t| values::choice(t, &journals))?.unwrap_or_default(),
            lanes: fields.parse("lanes", |text| values::number(text, 1..=16))?.map(|n| n as u32),
            members,
            spares: self.member_list(spares)?,
            export: fields
                .get("export")
                .map(|node| self.export(node, &name, earlier))
                .transpose()?,
            name,
        })
    }

    fn member_list(&mut self, nodes: &'a [Node]) -> Read<Vec<Member>> {
        let keys = [SOURCES, MEMBER, KEYS].concat();
        let read = |node: &'a Node| {
            if let Value::Text(text) = &node.value {
                let example = member::Source::guess_key(text);
                return Err(node.complaint(format!(
                    "say what kind of member this is, as in {{ {example}: {} }}",
                    Json::from(text.as_str())
                )));
            }
            self.member(&Fields::of(node, "a member", &keys)?, false)
        };
        nodes.iter().map(read).collect()
    }

    fn one_device(&mut self, node: &'a Node, level: Level) -> Read<Member> {
        let keys = [SOURCES, MEMBER, KEYS, &["columns"]].concat();
        let fields = Fields::of(node, "`one_device`", &keys)?;
        let usual = match level {
            Level::Raid5 => 5,
            Level::Raid6 => 6,
            Level::Raid1 => 2,
            Level::Single => {
                return Err(node.complaint("`single` has no columns; list it under `members`"));
            }
        };
        let count = fields.parse("columns", |text| values::number(text, 1..=32))?.unwrap_or(usual);
        check_width(level, count as usize, "column")
            .map_err(|why| fields.complaint("columns", why))?;
        let size = fields.parse("size", values::size)?;
        let least = count * values::MIN_MEMBER_BYTES;
        if size.is_some_and(|size| size < least) {
            let least = words::size(least);
            return Err(fields.complaint("size", format!("{count} columns need {least} or more")));
        }
        let columns = Columns { count: count as u32, size_mb: size.map(|size| size / count / MIB) };
        Ok(Member { columns: Some(columns), ..self.member(&fields, true)? })
    }

    fn member(&mut self, fields: &Fields<'a>, has_columns: bool) -> Read<Member> {
        let kinds: Vec<_> = SOURCES.iter().filter_map(|k| Some((*k, fields.get(k)?))).collect();
        let [(kind, place)] = kinds[..] else {
            let kinds = SOURCES.join(", ");
            return Err(fields.node.complaint(format!("a member needs exactly one of {kinds}")));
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
            return Err(
                fields.complaint(key, format!("`{key}` does not go with `{kind}`; remove it"))
            );
        }
        let what = format!("`{kind}`");
        let namespace = fields.parse("namespace", |text| values::number(text, 1..=U32 - 1))?;
        let namespace = namespace.unwrap_or(1) as u32;
        let source = match kind {
            "file" => Source::File {
                path: place.parse(&what, |text| self.path(text))?,
                size: fields.parse("size", values::member_size)?,
                sector: fields.parse("sector", sector)?.unwrap_or(member::FILE_SECTOR),
            },
            "device" => Source::Device { path: place.parse(&what, |text| self.path(text))? },
            "pcie" => Source::Pcie { address: place.parse(&what, values::pci_address)?, namespace },
            _ => {
                let remote = place.parse(&what, values::remote)?;
                let host_nqn = fields.parse("host_nqn", values::nqn)?;
                let keys = self.keys(fields, remote.transport)?;
                if keys != Keys::default() && host_nqn.is_none() {
                    return Err(place.complaint("keys belong to a host: add `host_nqn`"));
                }
                Source::Nvmeof(member::Remote { namespace, host_nqn, keys, ..remote })
            }
        };
        if self.members.iter().any(|(_, other)| other.same_place(&source)) {
            return Err(place.complaint(format!(
                "{source} is listed twice; each member needs a file or drive of its own"
            )));
        }
        self.members.push((fields.node, source.clone()));
        let name = fields.parse("name", member::name)?.unwrap_or_default();
        Ok(Member { name, source, columns: None })
    }

    fn keys(&self, fields: &Fields<'_>, transport: Transport) -> Read<Keys> {
        let file = |key| {
            fields.parse(key, |text| {
                if text.starts_with("DHHC-1:") || text.starts_with("NVMeTLSkey-") {
                    return Err("put the key in a file of mode 600, and give its path here".into());
                }
                self.path(text)
            })
        };
        let keys = Keys {
            dhchap: file("dhchap_key")?,
            dhchap_controller: file("dhchap_controller_key")?,
            tls: file("tls_key")?,
        };
        if keys.dhchap_controller.is_some() && keys.dhchap.is_none() {
            let message = "`dhchap_controller_key` needs `dhchap_key` beside it";
            return Err(fields.complaint("dhchap_controller_key", message));
        }
        if keys.tls.is_some() && transport != Transport::Tcp {
            return Err(fields.complaint("tls_key", "TLS is for the tcp transport only"));
        }
        Ok(keys)
    }

    fn export(&self, node: &Node, array: &str, earlier: &[Array]) -> Read<Export> {
        let fields = Fields::of(node, "`export`", EXPORT)?;
        let transport = fields.parse("transport", values::transport)?.unwrap_or_default();
        let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, values::NVME_PORT));
        let listen = fields.parse("listen", values::listen)?.unwrap_or(loopback);
        let nqn = fields.parse("nqn", values::nqn)?;
        // Linux passes an NQN in a list of options, which a comma would cut short.
        let nqn = nqn
            .unwrap_or_else(|| format!("nqn.2026-12.io.csraid:{}", array.replace([' ', ','], "-")));
        let hosts = match fields.get("hosts") {
            Some(hosts) => self.hosts(hosts, transport)?,
            None if listen.ip().is_loopback() => None,
            None => {
                return Err(fields.complaint(
                    "listen",
                    format!(
                        "other machines can reach {listen}, so say who may connect: list their \
                         NQNs under `hosts`, or write `hosts: any`"
                    ),
                ));
            }
        };
        let export = Export { nqn, transport, listen, hosts };
        for other in earlier.iter().filter_map(|array| array.export.as_ref()) {
            if other.nqn == export.nqn {
                return Err(fields.complaint("nqn", "two arrays have this `nqn`; change one"));
            }
            let (ours, theirs) = (listen.ip(), other.listen.ip());
            let clash = if ours == theirs {
                other.uses_tls() != export.uses_tls()
            } else {
                ours.is_unspecified() || theirs.is_unspecified()
            };
            if clash && other.transport == transport && other.listen.port() == listen.port() {
                let message = "arrays that share a port must agree on its address and on TLS; \
                               give this one another port";
                return Err(fields.complaint("listen", message));
            }
        }
        Ok(export)
    }

    fn hosts(&self, node: &Node, transport: Transport) -> Read<Option<Vec<Host>>> {
        let items = match &node.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(node),
        };
        let any = |item: &Node| item.text("").is_ok_and(|text| text.eq_ignore_ascii_case("any"));
        if matches!(items, [only] if any(only)) {
            return Ok(None);
        }
        if items.is_empty() || items.len() > MAX_HOSTS {
            return Err(
                node.complaint(format!("list 1 to {MAX_HOSTS} hosts, or write `hosts: any`"))
            );
        }
        let mut hosts: Vec<Host> = Vec::new();
        for item in items {
            let host = if let Value::Text(_) = item.value {
                Host { nqn: item.parse("`hosts`", values::nqn)?, keys: Keys::default() }
            } else {
                let fields = Fields::of(item, "a host", &[&["nqn"], KEYS].concat())?;
                let nqn = fields.parse("nqn", values::nqn)?.ok_or_else(|| fields.missing("nqn"))?;
                Host { nqn, keys: self.keys(&fields, transport)? }
            };
            if hosts.iter().any(|other| other.nqn == host.nqn) {
                return Err(item.complaint("this host is listed twice; keep one"));
            }
            if hosts.iter().any(|other| other.keys.tls.is_some() != host.keys.tls.is_some()) {
                return Err(
                    item.complaint("TLS covers the whole port: give every host a `tls_key`")
                );
            }
            hosts.push(host);
        }
        Ok(Some(hosts))
    }
}

fn sector(text: &str) -> Result<u32, String> {
    match values::size(text)? {
        bytes @ (512 | 4096) => Ok(bytes as u32),
        _ => Err(format!("\"{text}\" is neither 512 nor 4096")),
    }
}

fn check_width(level: Level, given: usize, noun: &str) -> Result<(), String> {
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
