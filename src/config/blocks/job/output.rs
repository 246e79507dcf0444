//! A job's `logging` block and its `tty`: where its two streams go.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::OutputMode;
use crate::config::blocks::logging::{FILE_MODE, parse_size};
use crate::config::blocks::values::{Scalar, TextOr, parse_mode};
use crate::config::document::Place;
use crate::logs::{Destination, Rotation, Route, Routing};
use crate::system::process::own;

/// What becomes of a job's output.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "JobLogging")]
pub(super) struct RawJobLogging {
    /// Hands the process the supervisor's own stdout and stderr instead of logging its lines.
    raw: bool,
    /// Where its lines go unstamped: a file, "stdout", "stderr" or "none". "log" is the default.
    output: Option<TextOr<RawTarget>>,
    /// The same for its stderr. The default is `output`.
    error_output: Option<TextOr<RawTarget>>,
    /// Rotates its files when they reach this size, such as "10MB".
    #[schemars(with = "Option<Scalar>")]
    max_size: Option<String>,
    /// How many rotated files are kept. The default is 3.
    max_files: Option<u8>,
}

/// A place for one stream, with settings of its own.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "LogTarget")]
struct RawTarget {
    /// A file, "stdout" or "stderr".
    path: String,
    /// In place of the job's.
    #[schemars(with = "Option<Scalar>")]
    max_size: Option<String>,
    /// In place of the job's.
    max_files: Option<u8>,
    /// Also sends the lines to the supervisor's log.
    copy_to_log: bool,
    /// The mode of a new file, in octal digits. The default is "0644".
    #[schemars(with = "Option<Scalar>")]
    mode: Option<String>,
}

impl RawJobLogging {
    pub fn lower(self, is_terminal: bool, job: Place<'_>) -> OutputMode {
        let place = job.key("logging");
        let size_at = |typed: Option<String>, place: Place<'_>| place.key("maxSize").check(parse_size(&typed?));
        let usual_size = size_at(self.max_size, place);
        let route = |target: TextOr<RawTarget>, place: Place<'_>| {
            let target = match target {
                TextOr::Text(path) => RawTarget { path, ..RawTarget::default() },
                TextOr::Full(target) => target,
            };
            let files = target.max_files.or(self.max_files).unwrap_or(3);
            let rotation = size_at(target.max_size, place).or(usual_size).map(|size| Rotation { size, files });
            let mode =
                target.mode.and_then(|typed| place.key("mode").check(parse_mode(&typed, 0o777))).unwrap_or(FILE_MODE);
            let destination = match target.path.to_ascii_lowercase().as_str() {
                "" | "log" => return Route::Log,
                "none" | "/dev/null" => return if target.copy_to_log { Route::Log } else { Route::Nowhere },
                "stdout" | "/dev/stdout" | "/dev/fd/1" | "/proc/self/fd/1" => Destination::Stdout,
                "stderr" | "/dev/stderr" | "/dev/fd/2" | "/proc/self/fd/2" => Destination::Stderr,
                "/proc/1/fd/1" if own::is_init() => Destination::Stdout,
                "/proc/1/fd/2" if own::is_init() => Destination::Stderr,
                _ => Destination::File { path: target.path.into(), rotation, mode },
            };
            if target.copy_to_log { Route::Copied(destination) } else { Route::Direct(destination) }
        };
        let stdout = self.output.map(|target| route(target, place.key("output"))).unwrap_or_default();
        let stderr = self.error_output.map_or_else(|| stdout.clone(), |target| route(target, place.key("errorOutput")));

        let is_file = |route: &Route| {
            matches!(route, Route::Direct(Destination::File { .. }) | Route::Copied(Destination::File { .. }))
        };
        if (usual_size.is_some() || self.max_files.is_some()) && !is_file(&stdout) && !is_file(&stderr) {
            place.warn(|| "only a file can be rotated; name one in `output`".to_owned());
        }
        let is_usual = (&stdout, &stderr, is_terminal) == (&Route::Log, &Route::Log, false);
        if self.raw && !is_usual {
            place.key("raw").error("`raw` cannot go with `output`, `errorOutput` or `tty`");
        }
        let stderr = Some(stderr).filter(|stderr| *stderr != stdout || *stderr == Route::Log);
        match (self.raw, is_usual) {
            (true, _) => OutputMode::Raw,
            (false, true) => OutputMode::Logged,
            (false, false) => OutputMode::Routed(Arc::new(Routing { stdout, stderr, is_terminal })),
        }
    }
}
