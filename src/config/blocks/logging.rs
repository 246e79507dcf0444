//! The top-level `logging` block.

use schemars::JsonSchema;
use serde::Deserialize;

use super::values::Scalar;
use crate::config::document::Place;
use crate::logs::{Destination, Format, Level, LogSettings, Rotation};

pub(in crate::config) const FILE_MODE: u32 = 0o644;

/// The supervisor's log, which holds the jobs' lines.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "Logging")]
pub(in crate::config) struct RawLogging {
    /// DEBUG, INFO (the default), WARN, ERROR, FATAL or PANIC. Jobs' lines are at INFO.
    level: String,
    /// "default", "text", "json", "pretty" or "plain".
    format: String,
    /// "stdout" (the default), "stderr", or a file, which SIGUSR1 reopens.
    output: String,
    /// Rotates the file when it reaches this size, such as "10MB".
    #[schemars(with = "Option<Scalar>")]
    max_size: Option<String>,
    /// How many rotated files are kept. The default is 3.
    max_files: Option<u8>,
    /// With "json", a job's line that is a JSON object is merged into the record.
    merge_json: bool,
    /// Listens at /dev/log, and logs each message under the job that sent it.
    syslog: bool,
    /// With a file in `output`, also writes the log to stdout.
    copy_to_stdout: bool,
}

impl RawLogging {
    pub fn lower(self, place: Place<'_>) -> LogSettings {
        let level = match self.level.to_ascii_uppercase().as_str() {
            "DEBUG" | "TRACE" => Ok(Level::Debug),
            "INFO" | "" => Ok(Level::Info),
            "WARN" | "WARNING" => Ok(Level::Warn),
            "ERROR" => Ok(Level::Error),
            "FATAL" | "PANIC" => Ok(Level::Fatal),
            _ => Err(format!("`{}` is not one of DEBUG, INFO, WARN, ERROR, FATAL, PANIC", self.level)),
        };
        let format = match self.format.to_ascii_lowercase().as_str() {
            "default" | "" => Ok(Format::Default),
            "text" => Ok(Format::Text),
            "json" => Ok(Format::Json),
            "pretty" => Ok(Format::Pretty),
            "plain" => Ok(Format::Plain),
            _ => Err(format!("`{}` is not one of default, text, json, pretty, plain", self.format)),
        };
        let size = self.max_size.as_deref().and_then(|typed| place.key("maxSize").check(parse_size(typed)));
        let rotation = size.map(|size| Rotation { size, files: self.max_files.unwrap_or(3) });
        let destination = match self.output.to_ascii_lowercase().as_str() {
            "stdout" | "/dev/stdout" | "" => Destination::Stdout,
            "stderr" | "/dev/stderr" => Destination::Stderr,
            _ => Destination::File { path: self.output.into(), rotation, mode: FILE_MODE },
        };
        if rotation.is_some() && !matches!(destination, Destination::File { .. }) {
            place.key("maxSize").error("only a file can be rotated; name one in `output`");
        }
        if self.max_files.is_some() && !place.key("maxSize").exists() {
            place.key("maxFiles").warn(|| "`maxFiles` has no effect without `maxSize`".to_owned());
        }
        let merges_json = self.merge_json && format == Ok(Format::Json);
        if self.merge_json && !merges_json {
            place.key("mergeJson").warn(|| "`mergeJson` has no effect without `format: \"json\"`".to_owned());
        }
        LogSettings {
            merges_json,
            has_syslog: self.syslog,
            is_copied: self.copy_to_stdout,
            level: place.key("level").check(level).unwrap_or_default(),
            format: place.key("format").check(format).unwrap_or_default(),
            destination,
            ..LogSettings::default()
        }
    }
}

pub(in crate::config) fn parse_size(typed: &str) -> Result<u64, String> {
    let (number, unit) = typed.split_at(typed.find(|c: char| c.is_alphabetic()).unwrap_or(typed.len()));
    let scale = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => 1.0,
        "k" | "kb" | "kib" => 1024.0,
        "m" | "mb" | "mib" => 1024.0 * 1024.0,
        "g" | "gb" | "gib" => 1024.0 * 1024.0 * 1024.0,
        _ => f64::NAN,
    };
    let bytes = number.trim().parse::<f64>().ok().map(|number| number * scale).filter(|bytes| *bytes >= 1.0);
    bytes.map(|bytes| bytes as u64).ok_or_else(|| format!("expected a size such as \"10MB\", found {typed:?}"))
}
