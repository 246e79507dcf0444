//! A lenient serde deserializer over the tree of values.
//!
//! Keys match whatever their case and underscores, scalars convert into one another, and one value
//! stands for a list of one. After an error the offending node is set aside and decoding begins
//! again, which lets plain `#[derive(Deserialize)]` types report many errors at once.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;

use serde::de::value::{MapAccessDeserializer, StrDeserializer};
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::node::{Node, Value};
use super::{Document, Severity, same_key};
use crate::system::text::nearest;

/// The name of a newtype that receives a scalar as text and a list or object as itself.
pub(crate) const TEXT_OR: &str = "$TextOr";

/// Keys of other supervisors and of Compose, each with the equivalent key that an error suggests.
const FOREIGN_KEYS: [(&str, &str); 24] = [
    ("command", "exec"),
    ("cmd", "exec"),
    ("entrypoint", "exec"),
    ("ExecStart", "exec"),
    ("autorestart", "restarts"),
    ("RestartSec", "restart"),
    ("directory", "workdir"),
    ("working_dir", "workdir"),
    ("WorkingDirectory", "workdir"),
    ("After", "dependsOn"),
    ("Requires", "dependsOn"),
    ("numprocs", "replicas"),
    ("scale", "replicas"),
    ("environment", "env"),
    ("EnvironmentFile", "envFile"),
    ("healthcheck", "health"),
    ("stopwaitsecs", "killTimeout"),
    ("stop_grace_period", "killTimeout"),
    ("TimeoutStopSec", "killTimeout"),
    ("KillSignal", "stopSignal"),
    ("stopasgroup", "stopGroup"),
    ("exitcodes", "successCodes"),
    ("stdout_logfile", "logging"),
    ("RuntimeDirectory", "dirs"),
];

pub(super) fn decode<T: DeserializeOwned>(
    document: &Document,
    node: &Node,
    extra_keys: &[(&str, &'static str)],
) -> Option<T> {
    while !node.set_aside.get() && !document.is_full(Severity::Error) {
        let decoder = Decoder { document, node, extra_keys, in_list_of_one: false };
        match decoder.run(std::marker::PhantomData::<T>) {
            Ok(value) => return Some(value),
            Err(DecodeError::Reported) => {}
            Err(unplaced) => _ = decoder.report(unplaced),
        }
    }
    None
}

#[derive(Debug)]
enum DecodeError {
    Invalid(String),
    Missing(&'static str),
    Reported,
}

impl fmt::Display for DecodeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invalid(message) => f.write_str(message),
            Self::Missing(key) => write!(f, "`{key}` is missing"),
            Self::Reported => f.write_str("invalid value"),
        }
    }
}

impl std::error::Error for DecodeError {}

impl de::Error for DecodeError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::Invalid(message.to_string())
    }

    fn missing_field(key: &'static str) -> Self {
        Self::Missing(key)
    }

    fn unknown_variant(typed: &str, known: &'static [&'static str]) -> Self {
        Self::Invalid(format!("`{typed}` is not one of {}", known.join(", ")))
    }
}

#[derive(Clone, Copy)]
struct Decoder<'a> {
    document: &'a Document,
    node: &'a Node,
    extra_keys: &'a [(&'a str, &'static str)],
    /// Keeps a recursive list type from wrapping one value without end.
    in_list_of_one: bool,
}

impl<'a> Decoder<'a> {
    fn at(self, node: &'a Node) -> Self {
        Self { node, in_list_of_one: std::ptr::eq(node, self.node), ..self }
    }

    // Inlined, this would be repeated for every key of a struct, and not only for every type.
    #[inline(never)]
    fn run<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, DecodeError> {
        seed.deserialize(self).map_err(|failure| self.report(failure))
    }

    fn report(self, failure: DecodeError) -> DecodeError {
        let place = self.document.place(self.node);
        match &failure {
            DecodeError::Reported => return failure,
            DecodeError::Missing(key) => place.key(key).error(failure.to_string()),
            DecodeError::Invalid(message) => place.error(message),
        }
        self.node.set_aside.set(true);
        DecodeError::Reported
    }

    /// The entries of the struct `name` that have a value. Unknown keys are reported.
    fn fields(self, name: &str, fields: &'static [&'static str]) -> Result<Entries<'a>, DecodeError> {
        let extra = || self.extra_keys.iter().filter(|(owner, _)| *owner == name).map(|(_, key)| *key);
        let mut entries = self.entries(|typed, node| {
            // A plugin's key wins over a field of the same name, so that adding a built-in key cannot break a plugin.
            let is_extra = extra().any(|key| same_key(key, typed));
            let field = fields.iter().copied().find(|field| same_key(field, typed) && !is_extra);
            if field.is_none() && !is_extra {
                self.reject_key(typed, node, &fields.iter().copied().chain(extra()).collect::<Vec<_>>());
            }
            field
        })?;
        entries.remaining.retain(|(_, node)| !matches!(node.value, Value::Null));
        Ok(entries)
    }

    fn scalar(self) -> Option<Cow<'a, str>> {
        match &self.node.value {
            _ if let Some(amended) = self.document.amended(self.node) => Some(amended.into()),
            Value::Text(text) => Some(Cow::Borrowed(text)),
            Value::Bool(flag) => Some(flag.to_string().into()),
            Value::Int(n) => Some(n.to_string().into()),
            Value::Float(n) => Some(n.to_string().into()),
            Value::Null | Value::List(_) | Value::Map(_) => None,
        }
    }

    fn mismatch(self, expected: &str) -> DecodeError {
        let found = match &self.node.value {
            Value::Null => "null".into(),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "an object".into(),
            Value::Text(text) => format!("{:?}", &text[..text.floor_char_boundary(80)]).into(),
            _ => self.scalar().unwrap_or_default(),
        };
        DecodeError::Invalid(format!("expected {expected}, found {found}"))
    }

    fn integer(self, min: i128, max: i128) -> Result<i128, DecodeError> {
        let parsed = match self.node.value {
            Value::Bool(flag) => Some(flag.into()),
            _ => self.scalar().and_then(|text| text.trim().parse().ok()),
        };
        parsed.filter(|n| (min..=max).contains(n)).ok_or_else(|| match max {
            ..=65535 => self.mismatch(&format!("a whole number from {min} to {max}")),
            _ if min == 0 => self.mismatch("a whole number, zero or more"),
            _ => self.mismatch("a whole number"),
        })
    }

    /// The entries to decode, under the keys that `rename` returns. Of a repeated key, only the last entry is kept.
    fn entries(self, mut rename: impl FnMut(&'a str, &'a Node) -> Option<&'a str>) -> Result<Entries<'a>, DecodeError> {
        let Value::Map(all) = &self.node.value else {
            let mut keys = Vec::new();
            self.document.root.visit(&mut |key, node| keys.extend(key.filter(|_| std::ptr::eq(node, self.node))));
            let is_dependencies = keys.iter().any(|key| same_key(key, "dependsOn"));
            return Err(self.mismatch(if is_dependencies {
                "an object, as in `dependsOn: {db: \"healthy\"}`"
            } else {
                "an object"
            }));
        };
        let mut seen = HashSet::new();
        let mut remaining = Vec::with_capacity(all.len());
        for (typed, node) in all.iter().rev().filter(|(_, node)| !node.set_aside.get()) {
            match rename(typed, node) {
                Some(key) if seen.insert(key) => remaining.push((key, node)),
                Some(_) => {
                    self.document.place(node).warn(|| format!("`{typed}` is given again below; the last one counts"));
                    node.set_aside.set(true);
                }
                None => {}
            }
        }
        Ok(Entries { decoder: self, remaining, next_value: self.node })
    }

    fn reject_key(self, typed: &str, node: &Node, known: &[&'static str]) {
        let ours = FOREIGN_KEYS.iter().find(|(theirs, ours)| same_key(theirs, typed) && known.contains(ours));
        let hint = match ours.map(|(_, ours)| *ours).or_else(|| nearest(typed, known.iter().copied())) {
            Some(key) => format!("did you mean `{key}`?"),
            None if known.is_empty() => "this block takes no keys".to_owned(),
            None => format!("the keys here are {}", known.join(", ")),
        };
        self.document.place(node).error(format!("unknown key `{typed}`; {hint}"));
        node.set_aside.set(true);
    }
}

macro_rules! integers {
    ($($method:ident $visit:ident $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
            visitor.$visit(self.integer(<$type>::MIN.into(), <$type>::MAX.into())? as $type)
        }
    )*};
}

macro_rules! same_as {
    ($target:ident: $($method:ident),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Decoder<'_> {
    type Error = DecodeError;

    integers!(
        deserialize_u8 visit_u8 u8, deserialize_u16 visit_u16 u16, deserialize_u32 visit_u32 u32,
        deserialize_u64 visit_u64 u64, deserialize_i8 visit_i8 i8, deserialize_i16 visit_i16 i16,
        deserialize_i32 visit_i32 i32, deserialize_i64 visit_i64 i64
    );
    same_as!(deserialize_f64: deserialize_f32);
    same_as!(deserialize_str: deserialize_string, deserialize_char, deserialize_identifier);
    same_as!(deserialize_any: deserialize_bytes, deserialize_byte_buf, deserialize_unit);

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
        match &self.node.value {
            Value::Null => visitor.visit_unit(),
            Value::Bool(flag) => visitor.visit_bool(*flag),
            Value::Int(n) => visitor.visit_i64(*n),
            Value::Float(n) => visitor.visit_f64(*n),
            Value::Text(text) => visitor.visit_str(text),
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
        match self.scalar().map(|text| text.trim().to_ascii_lowercase()).as_deref() {
            Some("true" | "t" | "1") => visitor.visit_bool(true),
            Some("false" | "f" | "0" | "") => visitor.visit_bool(false),
            _ => Err(self.mismatch("true or false")),
        }
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
        let number = self.scalar().and_then(|text| text.trim().parse().ok());
        visitor.visit_f64(number.ok_or_else(|| self.mismatch("a number"))?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
        let text = self.scalar().ok_or_else(|| self.mismatch("a string"))?;
        if text.contains('\0') {
            return Err(self.mismatch("a string without a NUL character"));
        }
        visitor.visit_str(&text)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
        match self.node.value {
            Value::Null => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, DecodeError> {
        self.deserialize_struct(name, &[], de::IgnoredAny)?;
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, DecodeError> {
        if name == TEXT_OR && self.scalar().is_some() {
            return self.deserialize_str(visitor);
        }
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
        if self.in_list_of_one {
            return Err(self.mismatch("a list"));
        }
        visitor.visit_seq(Items { decoder: self, remaining: self.node.items().iter() })
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, DecodeError> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value, DecodeError> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, DecodeError> {
        visitor.visit_map(self.entries(|typed, _| Some(typed))?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, DecodeError> {
        visitor.visit_map(self.fields(name, fields)?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, DecodeError> {
        let spelled = |typed| variants.iter().copied().find(|variant| same_key(variant, typed));
        match self.scalar() {
            Some(typed) => {
                let variant = variants.iter().copied().find(|variant| same_key(variant, &typed));
                visitor.visit_enum(StrDeserializer::new(variant.unwrap_or(&typed)))
            }
            None if self.node.entries().is_empty() => Err(self.mismatch(&format!("one of {}", variants.join(", ")))),
            None => {
                let entries = self.entries(|typed, _| spelled(typed).or(Some(typed)))?;
                visitor.visit_enum(MapAccessDeserializer::new(entries))
            }
        }
    }
}

struct Items<'a> {
    decoder: Decoder<'a>,
    remaining: std::slice::Iter<'a, Node>,
}

impl<'de> SeqAccess<'de> for Items<'_> {
    type Error = DecodeError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, DecodeError> {
        let next = self.remaining.find(|node| !node.set_aside.get());
        next.map(|node| self.decoder.at(node).run(seed)).transpose()
    }
}

struct Entries<'a> {
    decoder: Decoder<'a>,
    /// In reverse order.
    remaining: Vec<(&'a str, &'a Node)>,
    next_value: &'a Node,
}

impl<'de> MapAccess<'de> for Entries<'_> {
    type Error = DecodeError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, DecodeError> {
        let Some((key, node)) = self.remaining.pop() else {
            return Ok(None);
        };
        self.next_value = node;
        let key = seed.deserialize(StrDeserializer::new(key));
        key.map(Some).map_err(|failure| self.decoder.at(node).report(failure))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, DecodeError> {
        self.decoder.at(self.next_value).run(seed)
    }
}
