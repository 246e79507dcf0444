//! A cursor into a document, for decoding a block and for saying what is wrong there.

use serde::de::DeserializeOwned;

use super::node::{Node, Value};
use super::{Document, Severity, decode, same_key};
use crate::system::text::nearest;

/// How much of a value a warning shows.
const SHOWN_BYTES: usize = 80;

#[derive(Clone, Copy)]
pub(crate) enum Leaf<'a> {
    Bool(bool),
    Number(f64),
    Text(&'a str),
}

/// A value in a document, or the spot where a key is missing.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    document: &'a Document,
    node: &'a Node,
    missing: Option<&'static str>,
}

impl<'a> Place<'a> {
    pub(super) fn new(document: &'a Document, node: &'a Node) -> Self {
        Self { document, node, missing: None }
    }

    pub fn key(self, name: &'static str) -> Self {
        let found = self.present().and_then(|node| node.entries().iter().rfind(|(key, _)| same_key(key, name)));
        match found {
            Some((_, node)) => Self { node, ..self },
            None => Self { missing: self.missing.or(Some(name)), ..self },
        }
    }

    pub fn root(self) -> Self {
        self.document.root()
    }

    fn present(self) -> Option<&'a Node> {
        self.missing.is_none().then_some(self.node)
    }

    /// Whether the file gives a value other than null here, valid or not.
    pub fn exists(self) -> bool {
        self.present().is_some_and(|node| !matches!(node.value, Value::Null))
    }

    /// The places of the items that decoding has kept, in their order.
    pub fn items(self) -> impl Iterator<Item = Self> {
        let items = self.present().map_or(&[][..], Node::items);
        items.iter().filter(|node| !node.set_aside.get()).map(move |node| Self { node, ..self })
    }

    /// The keys, as typed, and the places of a free-form map.
    pub fn entries(self) -> impl Iterator<Item = (&'a str, Self)> {
        let entries = self.present().map_or(&[][..], Node::entries);
        let kept = entries.iter().filter(|(_, node)| !node.set_aside.get());
        kept.map(move |(key, node)| (&**key, Self { node, ..self }))
    }

    /// The place of one key of a free-form map, or this place if it has none.
    pub fn entry(self, key: &str) -> Self {
        self.entries().find(|(typed, _)| *typed == key).map_or(self, |(_, place)| place)
    }

    pub fn is_object(self) -> bool {
        self.present().is_some_and(|node| matches!(node.value, Value::Map(_)))
    }

    pub fn to_json(self) -> serde_json::Value {
        self.present().map_or(serde_json::Value::Null, Node::to_json)
    }

    /// Decodes leniently. Values that do not fit are reported and left out, so that one pass
    /// finds every error.
    pub fn decode<T: DeserializeOwned>(self) -> Option<T> {
        self.decode_with(&[])
    }

    /// As `decode`, but each `(struct name, key)` of `extra_keys` is allowed in that struct instead of being an error.
    pub fn decode_with<T: DeserializeOwned>(self, extra_keys: &[(&str, &'static str)]) -> Option<T> {
        decode::decode(self.document, self.present()?, extra_keys)
    }

    /// Reports an error, unless decoding has already reported this value.
    pub fn error(self, message: impl Into<String>) {
        if !self.node.set_aside.get() && !self.is_misspelt() {
            self.document.record(Severity::Error, self.node, self.missing, message.into());
        }
    }

    /// Whether the missing key is there under a wrong spelling, which has been reported.
    fn is_misspelt(self) -> bool {
        let mut rejected = self.node.entries().iter().filter(|(_, node)| node.set_aside.get());
        self.missing
            .is_some_and(|key| self.document.has_errors() && rejected.any(|(typed, _)| nearest(typed, [key]).is_some()))
    }

    /// As `error`, for a message that is costly to make.
    pub fn error_with(self, message: impl FnOnce() -> String) {
        if !self.document.is_full(Severity::Error) {
            self.error(message());
        }
    }

    /// Reports a warning. `message` is not called once the limit on warnings has been reached.
    pub fn warn(self, message: impl FnOnce() -> String) {
        if !self.document.is_full(Severity::Warning) {
            self.document.record(Severity::Warning, self.node, self.missing, message());
        }
    }

    /// As `warn`, and appends the value, since a log shows no excerpt and the value may come from a template. Use this
    /// only where the value cannot be a secret.
    pub fn warn_of_value(self, message: impl FnOnce() -> String) {
        self.warn(|| message() + &self.found());
    }

    /// Such as ` (found "0x50")`. It is empty for a list or a block.
    fn found(self) -> String {
        match self.leaf() {
            Some(Leaf::Text(text)) => format!(" (found {:?})", &text[..text.floor_char_boundary(SHOWN_BYTES)]),
            Some(Leaf::Number(number)) => format!(" (found {})", self.spelling_of(number)),
            Some(Leaf::Bool(flag)) => format!(" (found {flag})"),
            None => String::new(),
        }
    }

    fn spelling_of(self, number: f64) -> String {
        let is_it = |spelling: &&str| json5::from_str::<f64>(spelling).is_ok_and(|parsed| parsed == number);
        self.spelling().filter(is_it).map_or_else(|| number.to_string(), str::to_owned)
    }

    /// Reports a `Severity::Hazard`: a setting that does not keep the jobs from running, but can never work.
    pub fn hazard(self, message: impl Into<String>) {
        self.document.record(Severity::Hazard, self.node, self.missing, message.into());
    }

    /// Makes decoding skip the value, as if it were not there.
    pub fn set_aside(self) {
        if let Some(node) = self.present() {
            node.set_aside.set(true);
        }
    }

    pub fn is_set_aside(self) -> bool {
        self.node.set_aside.get()
    }

    /// Makes decoding read `text` in place of the value.
    pub fn amend(self, text: impl Into<String>) {
        self.document.amendments.borrow_mut().insert(self.node, text.into());
    }

    /// The value as it is written, if it is a number that follows a key.
    pub fn spelling(self) -> Option<&'a str> {
        let node = self.present().filter(|node| matches!(node.value, Value::Int(_) | Value::Float(_)))?;
        let (rendering, offset) = self.document.locate(node);
        let (_, value) = rendering.output().get(offset?..)?.split_once(':')?;
        value.trim_start().split(|c: char| !c.is_ascii_alphanumeric() && !"+-.".contains(c)).next()
    }

    /// The value, if it is a string, a number or a boolean.
    pub fn leaf(self) -> Option<Leaf<'a>> {
        Some(match &self.present()?.value {
            Value::Bool(flag) => Leaf::Bool(*flag),
            Value::Int(number) => Leaf::Number(*number as f64),
            Value::Float(number) => Leaf::Number(*number),
            Value::Text(text) => Leaf::Text(text),
            Value::Null | Value::List(_) | Value::Map(_) => return None,
        })
    }

    /// Gives the value, or reports the error here.
    pub fn check<T>(self, result: Result<T, impl Into<String>>) -> Option<T> {
        result.map_err(|message| self.error(message)).ok()
    }
}
