//! The `[supervisord]` section: the supervisor's own log and process.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::Invocation;
use super::reader::SectionReader;
use super::values::{self, boolean, integer};
use crate::system::process::{Environment, own};

const KEYS: [&str; 17] = [
    "logfile",
    "logfile_maxbytes",
    "logfile_backups",
    "loglevel",
    "pidfile",
    "umask",
    "nodaemon",
    "silent",
    "minfds",
    "minprocs",
    "nocleanup",
    "childlogdir",
    "user",
    "directory",
    "strip_ansi",
    "environment",
    "identifier",
];

/// What is done to the supervisor's own process, once, before it runs.
#[derive(Clone, Debug)]
pub(crate) struct ProcessSetup {
    pub user: Option<String>,
    pub descriptors: u64,
    /// As in supervisord, `folder` and `umask` count only then.
    pub detaches: bool,
    pub folder: Option<PathBuf>,
    pub umask: u32,
    pub log_folder: PathBuf,
    pub identifier: String,
    /// Whether the `AUTO` logs of earlier runs are removed.
    pub cleans_up: bool,
}

impl ProcessSetup {
    /// The jobs' `nofile`, where `minfds` is above the limit that they would inherit.
    pub(super) fn descriptor_limit(&self) -> Option<String> {
        let inherited = own::raise_descriptor_limit();
        (self.descriptors > inherited.soft)
            .then(|| format!("{}:{}", self.descriptors, self.descriptors.max(inherited.hard)))
    }
}

pub(super) fn setup(main: &SectionReader<'_>, environment: &Environment, invocation: &Invocation) -> ProcessSetup {
    main.warn_of_unknown_keys(&KEYS);
    if main.get("strip_ansi", boolean) == Some(true) {
        main.warn("strip_ansi", "output is written unchanged, with its colours");
    }
    let temporary =
        || ["TMPDIR", "TEMP", "TMP"].iter().find_map(|name| environment.get(name)).unwrap_or("/tmp".as_ref()).into();
    ProcessSetup {
        user: main.text("user").filter(|user| !user.is_empty()),
        descriptors: main.get("minfds", integer).and_then(|count| count.try_into().ok()).unwrap_or(0),
        detaches: main.get("nodaemon", boolean) != Some(true) && invocation.is_by_name,
        folder: main.path("directory").map(|folder| invocation.folder.join(folder)),
        umask: main.get("umask", values::octal).unwrap_or(0o022),
        log_folder: main.path("childlogdir").map_or_else(temporary, |folder| invocation.folder.join(folder)),
        identifier: main.text("identifier").unwrap_or("supervisor".to_owned()),
        cleans_up: main.get("nocleanup", boolean) != Some(true),
    }
}

/// `prints_output` says that the jobs' lines must reach stdout by way of this log.
pub(super) fn logging(
    main: &SectionReader<'_>,
    is_fragment: bool,
    prints_output: bool,
    setup: &ProcessSetup,
    invocation: &Invocation,
) -> Value {
    let level = |typed: &str| match typed.to_ascii_lowercase().as_str() {
        "debug" | "trace" | "blather" => Ok("DEBUG"),
        "info" => Ok("INFO"),
        "warn" | "error" | "critical" if prints_output => Ok("INFO"),
        "warn" => Ok("WARN"),
        "error" => Ok("ERROR"),
        "critical" => Ok("FATAL"),
        _ => Err(format!("`{typed}` is not one of critical, error, warn, info, debug, trace, blather")),
    };
    let mut logging = json!({"level": main.get("loglevel", level).unwrap_or("INFO")});
    let is_shown = (main.get("silent", boolean) != Some(true) || prints_output) && (!setup.detaches || own::is_init());
    let rotation = super::program::rotation(main, "logfile");
    match main.path("logfile").as_deref().unwrap_or(if is_fragment { "/dev/stdout" } else { "supervisord.log" }) {
        "/dev/stdout" | "/dev/fd/1" | "/proc/self/fd/1" | "/proc/1/fd/1" | "syslog" => {}
        "/dev/null" if is_shown => {}
        "/dev/stderr" | "/dev/fd/2" | "/proc/self/fd/2" | "/proc/1/fd/2" => logging["output"] = "stderr".into(),
        path => {
            logging["output"] = invocation.folder.join(path).to_string_lossy().into();
            logging["copyToStdout"] = is_shown.into();
            if let Some((size, files)) = rotation {
                (logging["maxSize"], logging["maxFiles"]) = (size.into(), files.into());
            }
        }
    }
    logging
}
