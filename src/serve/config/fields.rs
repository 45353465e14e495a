//! Typed access to a YAML map. Every error points at the node that caused it.

use super::node::{Node, NodeError, NodeResult, Value};
use super::suggest::unknown_key;

/// The entries of a map whose keys are all known, and each given once.
pub struct Fields<'a> {
    pub node: &'a Node,
    what: &'a str,
    entries: Vec<(&'a str, &'a Node)>,
}

impl<'a> Fields<'a> {
    pub fn of(node: &'a Node, what: &'a str, keys: &[&str]) -> NodeResult<Self> {
        let Value::Map(written) = &node.value else {
            let (kind, keys) = (node.kind(), keys.join(", "));
            return Err(node.error(format!(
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
                return Err(key.error(unknown_key(name, what, keys)));
            } else if fields.get(name).is_some() {
                return Err(key.error(format!("`{name}` is given twice; keep one")));
            } else if matches!(value.value, Value::Empty) {
                return Err(key.error(format!("`{name}` has no value; give one or remove it")));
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

    pub fn missing(&self, key: &str) -> NodeError {
        self.node.error(format!("{} needs `{key}`", self.what))
    }

    /// An error about the value of `key`, or about the map if it has none.
    pub fn error(&self, key: &str, message: impl Into<String>) -> NodeError {
        self.get(key).unwrap_or(self.node).error(message)
    }

    pub fn parse<T>(
        &self,
        key: &str,
        parser: impl FnOnce(&str) -> Result<T, String>,
    ) -> NodeResult<Option<T>> {
        self.get(key).map(|node| node.parse(&format!("`{key}`"), parser)).transpose()
    }

    pub fn list(&self, key: &str) -> NodeResult<&'a [Node]> {
        match self.get(key) {
            None => Ok(&[]),
            Some(Node { value: Value::List(items), .. }) => Ok(items),
            Some(other) => {
                Err(other
                    .error(format!("`{key}` is a list: start each of its entries with \"- \"")))
            }
        }
    }
}
