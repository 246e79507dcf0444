//! The tree of values that JSON5 text becomes.

use std::cell::Cell;
use std::fmt::{self, Write};

use json5::ErrorCode;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::vocabulary::limits;

#[derive(Debug)]
pub(super) struct Node {
    /// The offset in the rendering of the node's key, or else of the first string inside the node.
    offset: Option<u32>,
    /// Makes decoding skip this node, because it has been reported or is to be ignored.
    pub set_aside: Cell<bool>,
    pub value: Value,
}

#[derive(Debug)]
pub(super) enum Value {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(Box<str>),
    List(Box<[Node]>),
    Map(Box<[(Box<str>, Node)]>),
}

#[derive(Debug)]
pub(super) struct SyntaxError {
    pub offset: usize,
    pub message: String,
}

impl Node {
    pub fn new(offset: Option<usize>, value: Value) -> Self {
        Self { offset: offset.and_then(|offset| offset.try_into().ok()), set_aside: Cell::new(false), value }
    }

    pub fn parse(text: &str) -> Result<Self, SyntaxError> {
        let explain = |error| SyntaxError::new(&error, text);
        let seed = Seed { text, depth: 0, count: &Cell::new(0) };
        let mut parser = json5::Deserializer::from_str(text);
        let root = seed.deserialize(&mut parser).map_err(explain)?;
        // Only `from_str` checks what follows the value. The first pass has bounded the depth.
        json5::from_str::<de::IgnoredAny>(text).map_err(explain)?;
        Ok(root)
    }

    pub fn from_json(json: &serde_json::Value) -> Self {
        use serde_json::Value as Json;
        let value = match json {
            Json::Null => Value::Null,
            Json::Bool(flag) => Value::Bool(*flag),
            Json::Number(n) => n.as_i64().map_or_else(|| Value::Float(n.as_f64().unwrap_or(f64::NAN)), Value::Int),
            Json::String(text) => Value::Text(text.as_str().into()),
            Json::Array(items) => Value::List(items.iter().map(Self::from_json).collect()),
            Json::Object(map) => Value::Map(map.iter().map(|(k, v)| (k.as_str().into(), Self::from_json(v))).collect()),
        };
        Self::new(None, value)
    }

    pub fn to_json(&self) -> serde_json::Value {
        match &self.value {
            Value::Null => serde_json::Value::Null,
            Value::Bool(flag) => (*flag).into(),
            Value::Int(n) => (*n).into(),
            Value::Float(n) => (*n).into(),
            Value::Text(text) => (**text).into(),
            Value::List(items) => items.iter().map(Self::to_json).collect(),
            Value::Map(entries) => entries.iter().map(|(key, node)| (&**key, node.to_json())).collect(),
        }
    }

    pub fn offset(&self) -> Option<usize> {
        self.offset.map(|offset| offset as usize)
    }

    /// Adds `by` to the offsets of this node and its descendants, as if another file's text came before theirs.
    pub fn shift(&mut self, by: usize) {
        self.offset = (self.offset().unwrap_or(0) + by).try_into().ok();
        match &mut self.value {
            Value::List(items) => items.iter_mut().for_each(|node| node.shift(by)),
            Value::Map(entries) => entries.iter_mut().for_each(|(_, node)| node.shift(by)),
            _ => {}
        }
    }

    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn entries(&self) -> &[(Box<str>, Node)] {
        match &self.value {
            Value::Map(entries) => entries,
            _ => &[],
        }
    }

    /// The node as a list, where one value stands for a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.value {
            Value::List(items) => items,
            Value::Null => &[],
            Value::Map(entries) if entries.is_empty() => &[],
            _ => std::slice::from_ref(self),
        }
    }

    /// Calls `each` for every node below this one, with its key if it has one.
    pub fn visit<'a>(&'a self, each: &mut impl FnMut(Option<&'a str>, &'a Node)) {
        let items = if let Value::List(items) = &self.value { &**items } else { &[] };
        let keyed = self.entries().iter().map(|(key, node)| (Some(&**key), node));
        for (key, node) in keyed.chain(items.iter().map(|node| (None, node))) {
            each(key, node);
            node.visit(each);
        }
    }

    /// The path from here to `target`, such as `jobs[2].when.once`.
    pub fn path_to(&self, target: &Node, missing_key: Option<&str>) -> String {
        let mut path = String::new();
        self.extend_path(target, &mut path);
        if let Some(key) = missing_key {
            let _ = write!(path, ".{key}");
        }
        path.trim_start_matches('.').to_owned()
    }

    fn extend_path(&self, target: &Node, path: &mut String) -> bool {
        let step = match &self.value {
            _ if std::ptr::eq(self, target) => return true,
            Value::List(items) => {
                items.iter().position(|node| node.extend_path(target, path)).map(|i| format!("[{i}]"))
            }
            Value::Map(entries) => {
                entries.iter().find(|(_, node)| node.extend_path(target, path)).map(|(key, _)| format!(".{key}"))
            }
            _ => None,
        };
        step.inspect(|step| path.insert_str(0, step)).is_some()
    }
}

#[derive(Clone, Copy)]
struct Seed<'a> {
    text: &'a str,
    depth: usize,
    count: &'a Cell<usize>,
}

impl Seed<'_> {
    fn deeper<E: de::Error>(self) -> Result<Self, E> {
        if self.depth >= limits::NESTING {
            return Err(E::custom(format!("nested deeper than the limit of {} levels", limits::NESTING)));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }
}

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Node, D::Error> {
        self.count.set(self.count.get() + 1);
        if self.count.get() > limits::VALUES {
            return Err(de::Error::custom(format!("more values than the limit of {}", limits::VALUES)));
        }
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Seed<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::new(None, Value::Null))
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Node, E> {
        Ok(Node::new(None, Value::Bool(flag)))
    }

    fn visit_i64<E>(self, n: i64) -> Result<Node, E> {
        Ok(Node::new(None, Value::Int(n)))
    }

    fn visit_u64<E: de::Error>(self, n: u64) -> Result<Node, E> {
        self.visit_i128(n.into())
    }

    fn visit_i128<E>(self, n: i128) -> Result<Node, E> {
        Ok(Node::new(None, i64::try_from(n).map_or(Value::Float(n as f64), Value::Int)))
    }

    fn visit_u128<E: de::Error>(self, n: u128) -> Result<Node, E> {
        self.visit_f64(n as f64)
    }

    fn visit_f64<E>(self, n: f64) -> Result<Node, E> {
        Ok(Node::new(None, Value::Float(n)))
    }

    fn visit_str<E>(self, text: &str) -> Result<Node, E> {
        // The parser lends text without escapes straight from its input, which gives the position.
        let offset = text.as_ptr().addr().checked_sub(self.text.as_ptr().addr());
        let offset = offset.filter(|offset| *offset <= self.text.len());
        Ok(Node::new(offset, Value::Text(text.into())))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let inner = self.deeper()?;
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(inner)? {
            items.push(item);
        }
        Ok(Node::new(items.iter().find_map(Node::offset), Value::List(items.into())))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let inner = self.deeper()?;
        let mut entries = Vec::new();
        while let Some(key) = map.next_key_seed(inner)? {
            let mut node = map.next_value_seed(inner)?;
            node.offset = key.offset.or(node.offset);
            if let (Value::List(items), Some(offset)) = (&mut node.value, node.offset) {
                for item in items.iter_mut() {
                    let _ = item.offset.get_or_insert(offset);
                }
            }
            entries.push((key.text().unwrap_or_default().into(), node));
        }
        Ok(Node::new(entries.iter().find_map(|(_, node)| node.offset()), Value::Map(entries.into())))
    }
}

impl SyntaxError {
    /// The message for a character that an editor has probably introduced: a curly quote, or a byte that is not UTF-8.
    pub fn of_editor(found: char) -> Option<String> {
        match found {
            '“' | '”' | '‘' | '’' | '„' | '«' | '»' => {
                Some(format!("{found} is a curly quote, as word processors make them; type a straight one"))
            }
            '\u{fffd}' => Some(crate::system::text::NOT_UTF8.to_owned()),
            _ => None,
        }
    }

    fn new(error: &json5::Error, text: &str) -> Self {
        let ended_early = matches!(
            error.code(),
            Some(ErrorCode::EofParsingArray | ErrorCode::EofParsingObject | ErrorCode::EofParsingValue)
        );
        let position = error.position().filter(|_| !ended_early);
        let offset = position.map_or(text.trim_end().len(), |position| offset_of(position, text));
        let described = error.to_string();
        let cause = described.rsplit_once(" at line ").map_or(&*described, |(cause, _)| cause);
        let message = match text[offset..].chars().next() {
            _ if text.trim().is_empty() => "the file is empty; the smallest configuration is `{}`".to_owned(),
            _ if ended_early => "the file ends too early: a `}` or `]` is missing".to_owned(),
            Some('#') => format!("{cause}; a comment begins with `//`"),
            Some(found) if let Some(message) = Self::of_editor(found) => message,
            Some(found) if error.code().is_some() => format!("{cause}, found `{}`", found.escape_debug()),
            _ => cause.to_owned(),
        };
        Self { offset, message }
    }
}

fn offset_of(position: json5::Position, text: &str) -> usize {
    let (mut line, mut column) = (0, 0);
    for (offset, character) in text.char_indices() {
        if (line, column) >= (position.line, position.column) {
            return offset;
        }
        match character {
            '\r' if text[offset + 1..].starts_with('\n') => {}
            '\n' | '\r' | '\u{2028}' | '\u{2029}' => (line, column) = (line + 1, 0),
            _ => column += 1,
        }
    }
    text.len()
}
