//! A node of the parsed YAML, and errors that point at one.

use super::text::UNREADABLE;

#[derive(Clone, Debug)]
pub struct Node {
    pub id: NodeId,
    pub value: Value,
}

/// The node's number in document order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(pub usize);

#[derive(Clone, Debug)]
pub enum Value {
    Empty,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

/// `Config::parse` turns the node into a line number.
#[derive(Debug)]
pub struct NodeError {
    pub at: NodeId,
    pub message: String,
}

pub type NodeResult<T> = Result<T, NodeError>;

impl Node {
    pub fn error(&self, message: impl Into<String>) -> NodeError {
        NodeError { at: self.id, message: message.into() }
    }

    /// The text of a scalar. `what` names it in an error.
    pub fn text(&self, what: &str) -> NodeResult<&str> {
        let Value::Text(text) = &self.value else {
            return Err(self.error(format!("{what} takes one value, not {}", self.kind())));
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
        Err(self.error(format!("{what} {fault}")))
    }

    pub fn parse<T>(
        &self,
        what: &str,
        parser: impl FnOnce(&str) -> Result<T, String>,
    ) -> NodeResult<T> {
        parser(self.text(what)?).map_err(|why| self.error(format!("{what}: {why}")))
    }

    pub fn kind(&self) -> &'static str {
        match self.value {
            Value::Empty => "nothing",
            Value::Text(_) => "a single value",
            Value::List(_) => "a list",
            Value::Map(_) => "keys",
        }
    }
}
