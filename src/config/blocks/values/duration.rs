//! Durations as they are typed.

use std::borrow::Cow;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserialize, Deserializer};

use crate::config::document::Place;
use crate::vocabulary::limits;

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

/// An optional duration. An empty string, which an unset template variable leaves, counts as absent.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::config) struct Span(pub Option<Duration>);

impl Span {
    /// The duration, unless it is zero.
    pub fn nonzero(self) -> Option<Duration> {
        self.0.filter(|duration| !duration.is_zero())
    }

    /// Returns the duration, and reports an error if it is below a millisecond.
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
}
