//! Values that many blocks share.

mod command;
mod duration;

use std::borrow::Cow;

use std::fmt;
use std::marker::PhantomData;

use nix::sys::signal::Signal;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Deserialize, Deserializer, Visitor};

pub(super) use command::RawCommand;
pub(crate) use command::{Argv, substitute_port};
pub(super) use duration::Span;
pub(crate) use duration::{parse_duration, show_duration};

use super::document::TEXT_OR;

use crate::text::suggestion;

/// A value with a short form, which is any scalar, and a full one.
#[derive(Clone, Debug, JsonSchema)]
#[schemars(untagged, inline)]
pub(super) enum TextOr<T> {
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

/// Stands in the schema for a string that is as often typed as a number or a boolean.
pub(super) struct Scalar;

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

/// Parses a signal's name, with or without `SIG` and in any case, or its number.
pub(crate) fn parse_signal(typed: &str) -> Result<Signal, String> {
    let upper = typed.trim().to_ascii_uppercase();
    let name = format!("SIG{}", upper.strip_prefix("SIG").unwrap_or(&upper));
    let by_number = || Signal::try_from(upper.parse::<i32>().ok()?).ok();
    let unknown = || match upper.parse::<i32>().is_ok() || name.starts_with("SIGRTM") {
        true => format!("`{typed}` is not a signal from 1 to 31; real-time signals are not supported"),
        false => format!("`{typed}` is not a signal{}", suggestion(&name, Signal::iterator().map(Signal::as_str))),
    };
    name.parse().ok().or_else(by_number).ok_or_else(unknown)
}

/// A signal's name, such as "TERM" or "SIGQUIT", or its number.
#[derive(Clone, Copy, Debug, serde::Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(with = "Scalar", !try_from)]
pub(super) struct SignalName(pub Signal);

impl TryFrom<String> for SignalName {
    type Error = String;

    fn try_from(typed: String) -> Result<Self, String> {
        parse_signal(&typed).map(Self)
    }
}

/// A token, which no formatting reveals.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(Box<str>);

impl Secret {
    pub fn new(token: &str) -> Option<Self> {
        Some(token.trim()).filter(|token| !token.is_empty()).map(|token| Self(token.into()))
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(…)")
    }
}

/// ContainerPilot's rule for the names of services, which keeps them usable in DNS.
pub(super) fn check_service_name(name: &str) -> Result<(), String> {
    let tail_is_sound = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    if !(name.len() >= 2 && name.starts_with(|c: char| c.is_ascii_lowercase()) && tail_is_sound) {
        return Err(format!(
            "{name:?} cannot name a service: begin with a lower-case letter, and go on with at least \
             one letter, digit or `-`"
        ));
    }
    Ok(())
}

/// The `logging` block of a job or of its `health`.
#[derive(Debug, Default, serde::Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "OutputLogging")]
pub(super) struct RawOutput {
    /// Hands the process our own stdout and stderr instead of logging its lines.
    pub raw: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signals_are_known_by_name_and_number() {
        for typed in ["QUIT", "sigquit", "3"] {
            assert_eq!(parse_signal(typed), Ok(Signal::SIGQUIT));
        }
        assert!(parse_signal("TREM").unwrap_err().contains("SIGTERM"));
    }
}
