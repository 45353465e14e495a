//! Typed access to the tree. Every complaint points at the node that caused it.

use super::text::UNREADABLE;
use super::tree::{Node, NodeId, Value};
use crate::serve::words::nearest;

#[derive(Debug)]
pub struct Complaint {
    pub at: NodeId,
    pub message: String,
}

pub type Read<T> = Result<T, Complaint>;

impl Node {
    pub fn complaint(&self, message: impl Into<String>) -> Complaint {
        Complaint { at: self.id, message: message.into() }
    }

    /// The text of a scalar. `what` names it in a complaint.
    pub fn text(&self, what: &str) -> Read<&str> {
        let Value::Text(text) = &self.value else {
            return Err(self.complaint(format!("{what} takes one value, not {}", self.kind())));
        };
        let fault = if text.contains(UNREADABLE) {
            "holds a character that is not UTF-8 text; save the file as UTF-8"
        } else if text.contains(char::is_control) {
            "holds a tab, line break or other control character; remove it"
        } else if text.starts_with(['“', '‘', '„', '«']) {
            "is in typographic quotes; use straight ones (\")"
        } else if text.is_empty() {
            "is empty; give it a value"
        } else {
            return Ok(text);
        };
        Err(self.complaint(format!("{what} {fault}")))
    }

    pub fn parse<T>(&self, what: &str, parser: impl FnOnce(&str) -> Result<T, String>) -> Read<T> {
        parser(self.text(what)?).map_err(|why| self.complaint(format!("{what}: {why}")))
    }

    fn kind(&self) -> &'static str {
        match self.value {
            Value::Empty => "nothing",
            Value::Text(_) => "a single value",
            Value::List(_) => "a list",
            Value::Map(_) => "keys",
        }
    }
}

/// The entries of a map whose keys are all known, and each given once.
pub struct Fields<'a> {
    pub node: &'a Node,
    what: &'a str,
    entries: Vec<(&'a str, &'a Node)>,
}

impl<'a> Fields<'a> {
    pub fn of(node: &'a Node, what: &'a str, keys: &[&str]) -> Read<Self> {
        let Value::Map(written) = &node.value else {
            let (kind, keys) = (node.kind(), keys.join(", "));
            return Err(node.complaint(format!(
                "{what} is made of `key: value` pairs, but this is {kind}; its keys are {keys}"
            )));
        };
        let mut fields = Self { node, what, entries: Vec::new() };
        let mut merged = Vec::new();
        for (key, value) in written {
            let name = key.text("a key")?;
            if name == "<<" {
                match &value.value {
                    Value::List(maps) => merged.extend(maps),
                    _ => merged.push(value),
                }
            } else if !keys.contains(&name) {
                return Err(key.complaint(unknown_key(name, what, keys)));
            } else if fields.get(name).is_some() {
                return Err(key.complaint(format!("`{name}` is given twice; keep one")));
            } else if matches!(value.value, Value::Empty) {
                return Err(key.complaint(format!("`{name}` has no value; give one or remove it")));
            } else {
                fields.entries.push((name, value));
            }
        }
        // `get` finds the first entry, so written keys win over merged ones.
        for map in merged {
            fields.entries.extend(Self::of(map, what, keys)?.entries);
        }
        Ok(fields)
    }

    pub fn get(&self, key: &str) -> Option<&'a Node> {
        self.entries.iter().find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    pub fn missing(&self, key: &str) -> Complaint {
        self.node.complaint(format!("{} needs `{key}`", self.what))
    }

    /// A complaint about the value of `key`, or about the map if it has none.
    pub fn complaint(&self, key: &str, message: impl Into<String>) -> Complaint {
        self.get(key).unwrap_or(self.node).complaint(message)
    }

    pub fn parse<T>(
        &self,
        key: &str,
        parser: impl FnOnce(&str) -> Result<T, String>,
    ) -> Read<Option<T>> {
        self.get(key).map(|node| node.parse(&format!("`{key}`"), parser)).transpose()
    }

    pub fn list(&self, key: &str) -> Read<&'a [Node]> {
        match self.get(key) {
            None => Ok(&[]),
            Some(Node { value: Value::List(items), .. }) => Ok(items),
            Some(other) => Err(other
                .complaint(format!("`{key}` is a list: start each of its entries with \"- \""))),
        }
    }
}

fn unknown_key(name: &str, what: &str, keys: &[&str]) -> String {
    // Names that mdadm, zpool and SPDK's RPCs use for the same things.
    const ELSEWHERE: [(&str, &str); 9] = [
        ("chunk", "strip"),
        ("chunk_size", "strip"),
        ("raid_level", "level"),
        ("base_bdevs", "members"),
        ("devices", "members"),
        ("disks", "members"),
        ("path", "file"),
        ("port", "listen"),
        ("psk", "tls_key"),
    ];
    let known = ELSEWHERE.iter().find(|pair| pair.0 == name && keys.contains(&pair.1));
    let advice = match known.map(|pair| pair.1).or_else(|| nearest(name, keys.iter().copied())) {
        _ if name.contains(':') => "put a space after the colon".into(),
        Some(key) => format!("did you mean `{key}`?"),
        None => format!("check its indentation. The keys here are {}", keys.join(", ")),
    };
    format!("unknown key `{}` in {what}; {advice}", name.chars().take(64).collect::<String>())
}
