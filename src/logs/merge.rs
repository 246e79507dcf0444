//! Merges a job's line that is a JSON object with the log's own fields, such as `job` and `pid`, into one record.

use std::collections::BTreeMap;
use std::io::Write;

use jiff::Timestamp;
use serde_json::Value;
use serde_json::value::RawValue;

use super::Voice;

/// Writes nothing and returns false unless the line is a JSON object. `fields` is the end of the record: the log's own
/// fields, from their leading comma on.
pub(super) fn write_merged(
    out: &mut Vec<u8>,
    line: &[u8],
    time: Timestamp,
    level: &str,
    voice: &Voice,
    fields: &str,
) -> bool {
    // Values keep their spelling, since a number may be too long for a float.
    let parse = || serde_json::from_slice::<BTreeMap<String, &RawValue>>(line).ok();
    let Some(mut own) = line.trim_ascii_start().starts_with(b"{").then(parse).flatten() else { return false };
    let usual = [("time", format!("\"{time:.9}\"")), ("level", format!("\"{level}\"")), ("msg", "\"\"".to_owned())];
    for ((key, value), separator) in usual.iter().zip(["{", ",", ","]) {
        let _ = write!(out, "{separator}\"{key}\":{}", own.remove(*key).map_or(value.as_str(), RawValue::get));
    }
    let is_ours = |key: &str| {
        ["job", "pid", "stream", voice.speaker.key()].contains(&key)
            || (key == "instance" && voice.speaker.instance().is_some())
    };
    for (key, value) in own.into_iter().filter(|(key, _)| !is_ours(key)) {
        let _ = write!(out, ",{}:{value}", Value::from(key));
    }
    out.extend_from_slice(fields.as_bytes());
    true
}
