//! Values that many blocks share.

mod command;
mod duration;
mod shell_line;

use std::borrow::Cow;

use std::fmt;
use std::marker::PhantomData;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Deserialize, Deserializer, Visitor};

pub(crate) use command::Argv;
pub(in crate::config) use command::RawCommand;
pub(in crate::config) use duration::Span;
pub(crate) use duration::parse_duration;

use crate::config::document::TEXT_OR;

use crate::system::process::Signal;

/// A value with a short form, which is any scalar, and a full one.
#[derive(Clone, Debug, JsonSchema)]
#[schemars(untagged, inline)]
pub(in crate::config) enum TextOr<T> {
    Text(#[schemars(with = "Scalar")] String),
    Full(T),
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for TextOr<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
            type Value = TextOr<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string, a list or an object")
            }

            fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
                Ok(TextOr::Text(text.to_owned()))
            }

            fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<Self::Value, D::Error> {
                T::deserialize(inner).map(TextOr::Full)
            }
        }

        deserializer.deserialize_newtype_struct(TEXT_OR, Either(PhantomData))
    }
}

/// The schema of a string field that may also be written as a number or a boolean.
pub(in crate::config) struct Scalar;

impl JsonSchema for Scalar {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Scalar".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": ["string", "number", "boolean"]})
    }
}

/// A signal's name, such as "TERM", "SIGQUIT" or "RTMIN+3", or its number.
#[derive(Clone, Copy, Debug, serde::Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "Scalar", !try_from)]
pub(in crate::config) struct SignalName(pub Signal);

impl TryFrom<String> for SignalName {
    type Error = String;

    fn try_from(typed: String) -> Result<Self, String> {
        typed.parse().map(Self)
    }
}

/// A file mode or mask in octal digits.
pub(crate) fn parse_mode(typed: &str, highest: u32) -> Result<u32, String> {
    let mask = u32::from_str_radix(typed.trim().trim_start_matches("0o"), 8).ok().filter(|mask| *mask <= highest);
    mask.ok_or_else(|| format!("expected octal digits such as \"027\", found {typed:?}"))
}

/// ContainerPilot's rule for the names of services, which keeps them usable in DNS.
pub(in crate::config) fn check_service_name(name: &str) -> Result<(), String> {
    let tail_is_sound = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if !(name.len() >= 2 && name.starts_with(|c: char| c.is_ascii_lowercase()) && tail_is_sound) {
        return Err(format!(
            "{name:?} cannot name a service: begin with a lower-case letter, and go on with at least \
             one letter, digit or `-`"
        ));
    }
    Ok(())
}

/// true, false, or a word for either. Empty is true, so that an unset variable changes nothing.
#[derive(Clone, Copy, Debug, serde::Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "Scalar", !try_from)]
pub(in crate::config) struct Switch(pub bool);

impl Default for Switch {
    fn default() -> Self {
        Self(true)
    }
}

impl TryFrom<String> for Switch {
    type Error = String;

    fn try_from(typed: String) -> Result<Self, String> {
        match typed.trim().to_ascii_lowercase().as_str() {
            "" | "true" | "1" | "yes" | "on" => Ok(Self(true)),
            "false" | "0" | "no" | "off" => Ok(Self(false)),
            _ => Err(format!("expected true, 1, yes or on, or else false, 0, no or off; found {typed:?}")),
        }
    }
}
