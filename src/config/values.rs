//! Values that many blocks share: durations, commands, signals, secrets and shorthands.

use std::borrow::Cow;
use std::ffi::OsString;
use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use nix::sys::signal::Signal;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer, Visitor};

use super::document::{Place, TEXT_OR};
use crate::limits;
use crate::text::suggestion;

/// Parses Go's duration syntax, or a bare number of seconds.
pub(crate) fn parse_duration(typed: &str) -> Result<Duration, String> {
    let invalid = || format!("{typed:?} is not a duration; write one like \"500ms\", \"1.5s\" or \"2h45m\"");
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let text = typed.trim();
    let negative = text.starts_with('-');
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
    let bare = rest.chars().all(is_numeric);
    let mut nanos: u128 = 0;
    loop {
        let (number, after) = rest.split_at(rest.find(|c| !is_numeric(c)).unwrap_or(rest.len()));
        let (unit, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
        let scale = match unit {
            "ns" => 1,
            "us" | "µs" | "μs" => 1_000,
            "ms" => 1_000_000,
            "s" => 1_000_000_000,
            "" if bare => 1_000_000_000,
            "m" => 60_000_000_000,
            "h" => 3_600_000_000_000,
            _ => return Err(invalid()),
        };
        nanos = nanos.saturating_add(scaled(number, scale).ok_or_else(invalid)?);
        rest = after;
        if rest.is_empty() {
            break;
        }
    }
    match u64::try_from(nanos).map(Duration::from_nanos) {
        Ok(duration) if negative && !duration.is_zero() => Err(format!("{typed:?} is negative")),
        Ok(duration) if duration <= limits::DURATION => Ok(duration),
        _ => Err(format!("{typed:?} is longer than the limit of 300 years")),
    }
}

fn scaled(decimal: &str, scale: u128) -> Option<u128> {
    let (whole, fraction) = decimal.split_once('.').unwrap_or((decimal, ""));
    if (whole.is_empty() && fraction.is_empty()) || fraction.contains('.') {
        return None;
    }
    let value =
        |digits: &str| digits.bytes().fold(0u128, |n, d| n.saturating_mul(10).saturating_add((d - b'0').into()));
    let fraction = &fraction[..fraction.len().min(18)];
    let part = value(fraction) * scale / 10u128.pow(fraction.len() as u32);
    Some(value(whole).saturating_mul(scale).saturating_add(part))
}

/// A duration as people read it, to the millisecond.
pub(crate) fn show_duration(duration: Duration) -> impl fmt::Display {
    let rounded = Duration::new(duration.as_secs(), duration.subsec_millis() * 1_000_000);
    humantime_serde::re::humantime::format_duration(rounded)
}

/// A duration that may be left out. An empty string, as an unset variable leaves, is no duration.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Span(pub Option<Duration>);

impl Span {
    /// The duration, unless it is zero.
    pub fn nonzero(self) -> Option<Duration> {
        self.0.filter(|duration| !duration.is_zero())
    }

    /// The duration, which is an error below a millisecond.
    pub fn period(self, place: Place<'_>) -> Option<Duration> {
        let duration = self.0?;
        if duration < Duration::from_millis(1) {
            place.error("must be at least 1ms");
        }
        Some(duration)
    }

    /// As `period`, and an error if it is left out.
    pub fn required(self, place: Place<'_>, why: &str) -> Option<Duration> {
        if self.0.is_none() {
            place.error(why);
        }
        self.period(place)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match String::deserialize(deserializer)?.trim() {
            "" => Ok(Self(None)),
            text => parse_duration(text).map(|duration| Self(Some(duration))).map_err(de::Error::custom),
        }
    }
}

impl JsonSchema for Span {
    fn schema_name() -> Cow<'static, str> {
        "Duration".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "A duration such as \"500ms\", \"1.5s\" or \"2h45m\", or a number of seconds.",
            "type": ["string", "number"],
        })
    }
}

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

/// A program and its arguments. It is never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Argv(Box<[OsString]>);

pub(super) type RawCommand = TextOr<Vec<String>>;

impl Argv {
    pub fn new(words: impl IntoIterator<Item = impl Into<OsString>>) -> Option<Self> {
        let words: Box<[OsString]> = words.into_iter().map(Into::into).collect();
        words.first().is_some_and(|program| !program.is_empty()).then_some(Self(words))
    }

    pub fn shell(shell: &str, script: &str) -> Self {
        Self([shell, "-c", script].map(OsString::from).into())
    }

    pub fn words(&self) -> &[OsString] {
        &self.0
    }

    /// Lowers the pair of keys `exec` and `shell` of the block at `place`.
    pub(super) fn from_keys(exec: Option<RawCommand>, shell: Option<String>, place: Place<'_>) -> Option<Self> {
        match (exec, shell) {
            (None, None) => None,
            (Some(exec), None) => Self::from_exec(exec, place.key("exec")),
            (None, Some(script)) if !script.trim().is_empty() => Some(Self::shell("/bin/sh", &script)),
            (None, Some(_)) => place.key("shell").check(Err("the command is empty")),
            (Some(_), Some(_)) => place.key("shell").check(Err("give `exec` or `shell`, not both")),
        }
    }

    pub(super) fn from_exec(exec: RawCommand, place: Place<'_>) -> Option<Self> {
        let argv = match exec {
            TextOr::Full(words) => Self::new(words),
            TextOr::Text(line) => {
                warn_of_shell_syntax(&line, place);
                Self::new(line.trim().split(' '))
            }
        };
        if argv.iter().flat_map(Self::words).any(|word| word.to_string_lossy().trim().contains('\u{a0}')) {
            place.warn(|| "this holds a no-break space, which does not separate words".to_owned());
        }
        place.check(argv.ok_or("the command is empty"))
    }
}

fn warn_of_shell_syntax(line: &str, place: Place<'_>) {
    // `$PORT` is ours to replace, under `deploy`.
    let line = substitute_port(line, 0);
    if let Some(found) = line.chars().find(|c| "|&;<>`$\"'“”‘’".contains(*c)) {
        place.warn(|| {
            format!(
                "`{found}` looks like shell syntax, but the command is only split at spaces; \
                 use `shell: \"…\"` to run it through /bin/sh, or give a list of arguments"
            )
        });
    }
}

/// Replaces `$PORT` and `${PORT}`, and leaves names such as `$PORTAL` alone.
pub(crate) fn substitute_port(text: &str, port: u16) -> String {
    let port = port.to_string();
    let text = text.replace("${PORT}", &port);
    let mut parts = text.split("$PORT");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |done, part| {
        let longer_name = part.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_');
        done + if longer_name { "$PORT" } else { &port } + part
    })
}

/// Parses a signal's name, with or without `SIG` and in any case, or its number.
pub(crate) fn parse_signal(typed: &str) -> Result<Signal, String> {
    let upper = typed.trim().to_ascii_uppercase();
    let name = format!("SIG{}", upper.strip_prefix("SIG").unwrap_or(&upper));
    let by_number = || Signal::try_from(upper.parse::<i32>().ok()?).ok();
    let unknown = || format!("`{typed}` is not a signal{}", suggestion(&name, Signal::iterator().map(Signal::as_str)));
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
    fn durations_follow_go_and_bare_numbers_are_seconds() {
        let cases = [
            ("5", 5_000_000),
            ("0", 0),
            ("1.5", 1_500_000),
            (".5s", 500_000),
            ("1.s", 1_000_000),
            ("+5s", 5_000_000),
            ("1µs", 1),
            ("1μs", 1),
            ("2h45m", 9_900_000_000),
            ("1.0001h", 3_600_360_000),
        ];
        for (text, micros) in cases {
            assert_eq!(parse_duration(text), Ok(Duration::from_micros(micros)), "{text}");
        }
        for text in ["", "s", ".s", "5x", "1h5", "-1s", "1..2s", "5 s", "9999999999999999999999999999999999999999h"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn only_the_whole_name_port_is_replaced() {
        assert_eq!(substitute_port(":$PORT/${PORT}x $PORTAL", 80), ":80/80x $PORTAL");
    }

    #[test]
    fn signals_are_known_by_name_and_number() {
        for typed in ["QUIT", "sigquit", "3"] {
            assert_eq!(parse_signal(typed), Ok(Signal::SIGQUIT));
        }
        assert!(parse_signal("TREM").unwrap_err().contains("SIGTERM"));
    }
}
