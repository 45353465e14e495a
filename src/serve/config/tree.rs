//! A YAML document as a bounded tree of text, in which every node can name its line.
//!
//! Scalars keep their spelling: YAML would read a file called `1.10` as the number 1.1. serde_yaml
//! gives a position only with an error, so nodes are numbered in the order of one walk, and a
//! node's line is found by walking again and failing there.

use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::ConfigError;
use super::node::{Node, NodeId, Value};
use super::text::{MAX_DEPTH, MAX_FILE_BYTES, too_deep};

/// Counted with aliases expanded, which bounds an alias bomb. A real file has a few thousand.
const MAX_NODES: usize = 50_000;

/// The first walk finds the scalars that YAML takes for numbers or booleans. The second reads those
/// as text.
pub fn parse(text: &str) -> Result<Node, ConfigError> {
    let first = Walk::default();
    first.run(text).map_err(|error| explain(text, &error))?;
    let second = Walk { as_text: first.typed.take(), ..Walk::default() };
    second.run(text).map_err(|error| explain(text, &error))
}

pub fn line_of(text: &str, node: NodeId) -> Option<usize> {
    let error = Walk { fail_at: Some(node), ..Walk::default() }.run(text).err()?;
    // The parser marks the very start of a file as no position at all.
    Some(error.location().map_or(1, |place| place.line()))
}

fn explain(text: &str, error: &serde_yaml::Error) -> ConfigError {
    let line = error.location().map(|place| place.line());
    let said = error.to_string();
    for ours in [too_deep(), too_large(), TAGGED.into(), SECOND_DOCUMENT.into()] {
        if said.contains(&ours) {
            return ConfigError::new(line, ours);
        }
    }
    if said.contains("repetition limit") {
        return ConfigError::new(line, too_large());
    }
    let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or("");
    let hint = if source.contains('\t') {
        "indent with spaces, not tabs"
    } else if source.starts_with("```") {
        "remove the ``` lines"
    } else if source.contains("]:") {
        "put quotes round an IPv6 address"
    } else if said.contains("escape") {
        "put text with a backslash in single quotes"
    } else {
        "check the indentation and the brackets, and put quotes round a value with punctuation"
    };
    ConfigError::new(line, format!("this is not valid YAML ({said}); {hint}"))
}

const TAGGED: &str = "a word that starts with ! is a YAML tag; put quotes round it";
const SECOND_DOCUMENT: &str =
    "a second YAML document starts here; remove the --- and list every array under one `arrays`";

fn too_large() -> String {
    format!(
        "with its aliases expanded, the file has over {MAX_NODES} values or 1 MiB of text; \
         write the values out, or remove the repeated aliases"
    )
}

#[derive(Default)]
struct Walk {
    /// Scalars to read as they are spelt.
    as_text: HashSet<NodeId>,
    fail_at: Option<NodeId>,
    /// Scalars that YAML took for numbers or booleans.
    typed: RefCell<HashSet<NodeId>>,
    nodes: Cell<usize>,
    bytes: Cell<usize>,
}

impl Walk {
    fn run(&self, text: &str) -> Result<Node, serde_yaml::Error> {
        let mut root = Node { id: NodeId(0), value: Value::Empty };
        // Empty documents, as a stray `---` makes, are passed over.
        for document in serde_yaml::Deserializer::from_str(text) {
            let is_extra_document = !matches!(root.value, Value::Empty);
            let node = Seed { walk: self, depth: 0, is_extra_document }.deserialize(document)?;
            if !is_extra_document {
                root = node;
            }
        }
        Ok(root)
    }
}

#[derive(Clone, Copy)]
struct Seed<'a> {
    walk: &'a Walk,
    depth: usize,
    /// The file has had a document already, so any value here is an error.
    is_extra_document: bool,
}

impl Seed<'_> {
    fn enter<E: de::Error>(self, bytes: usize) -> Result<NodeId, E> {
        let id = NodeId(self.walk.nodes.replace(self.walk.nodes.get() + 1));
        self.walk.bytes.set(self.walk.bytes.get() + bytes);
        if self.walk.fail_at == Some(id) {
            Err(E::custom("here"))
        } else if self.is_extra_document {
            Err(E::custom(SECOND_DOCUMENT))
        } else if self.depth > MAX_DEPTH {
            Err(E::custom(too_deep()))
        } else if id.0 > MAX_NODES || self.walk.bytes.get() > MAX_FILE_BYTES {
            Err(E::custom(too_large()))
        } else {
            Ok(id)
        }
    }

    fn typed<E: de::Error>(self) -> Result<Node, E> {
        let id = self.enter(0)?;
        self.walk.typed.borrow_mut().insert(id);
        Ok(Node { id, value: Value::Text(String::new()) })
    }

    fn child(self) -> Self {
        Self { depth: self.depth + 1, ..self }
    }
}

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = Node;

    fn deserialize<D: de::Deserializer<'de>>(self, input: D) -> Result<Node, D::Error> {
        if self.walk.as_text.contains(&NodeId(self.walk.nodes.get())) {
            input.deserialize_str(self)
        } else {
            input.deserialize_any(self)
        }
    }
}

macro_rules! typed_scalars {
    ($($visit:ident $kind:ty),*) => {$(
        fn $visit<E: de::Error>(self, _: $kind) -> Result<Node, E> {
            self.typed()
        }
    )*};
}

impl<'de> Visitor<'de> for Seed<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    typed_scalars!(
        visit_bool bool, visit_i64 i64, visit_u64 u64, visit_i128 i128, visit_u128 u128,
        visit_f64 f64
    );

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        Ok(Node { id: self.enter(text.len())?, value: Value::Text(text.into()) })
    }

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        Ok(Node { id: Self { is_extra_document: false, ..self }.enter(0)?, value: Value::Empty })
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let id = self.enter(0)?;
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(self.child())? {
            items.push(item);
        }
        Ok(Node { id, value: Value::List(items) })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let id = self.enter(0)?;
        let mut entries = Vec::new();
        while let Some(entry) = map.next_entry_seed(self.child(), self.child())? {
            entries.push(entry);
        }
        Ok(Node { id, value: Value::Map(entries) })
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, _: A) -> Result<Node, A::Error> {
        Err(de::Error::custom(TAGGED))
    }
}
