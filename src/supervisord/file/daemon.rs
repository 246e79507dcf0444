//! The `[supervisord]` section: the supervisor's own log and process.

use std::ffi::OsString;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::Invocation;
use super::reader::SectionReader;
use super::values::{self, boolean, integer};
use crate::config::ProcessSetup;
use crate::system::process::daemon::{self, Detaching};
use crate::system::process::{Environment, own};
use crate::system::safe_path::{Access, Folder};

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
#[derive(Debug)]
pub(in crate::supervisord) struct DaemonSetup {
    pub user: Option<String>,
    pub descriptors: u64,
    /// Whether the process goes into the background. As in supervisord, `folder` and `umask` apply only if it does.
    pub detaches: bool,
    pub folder: Option<PathBuf>,
    pub umask: u32,
    pub log_folder: PathBuf,
    pub identifier: String,
    /// Whether the `AUTO` logs of earlier runs are removed.
    pub cleans_up: bool,
}

impl DaemonSetup {
    /// The jobs' `nofile`, where `minfds` is above the limit that they would inherit.
    pub(super) fn descriptor_limit(&self) -> Option<String> {
        let inherited = own::raise_descriptor_limit();
        (self.descriptors > inherited.soft)
            .then(|| format!("{}:{}", self.descriptors, self.descriptors.max(inherited.hard)))
    }

    fn remove_old_logs(&self) {
        let Ok(folder) = Folder::open(&self.log_folder, Access::Write) else { return };
        let mark = format!("---{}-", self.identifier);
        let is_old_log =
            |name: &&OsString| name.to_string_lossy().split_once(&mark).is_some_and(|(_, rest)| rest.contains(".log"));
        folder.list().iter().flatten().filter(is_old_log).for_each(|name| _ = folder.remove(name));
    }
}

impl ProcessSetup for DaemonSetup {
    fn apply(&self) -> Result<Option<Detaching>, String> {
        daemon::require_descriptors(self.descriptors).map_err(|why| format!("minfds: {why}"))?;
        self.user.as_deref().map(daemon::become_user).transpose().map_err(|why| format!("user: {why}"))?;
        if self.cleans_up {
            self.remove_old_logs();
        }
        if !self.detaches {
            return Ok(None);
        }
        if let Some(folder) = &self.folder {
            std::env::set_current_dir(folder)
                .map_err(|error| format!("directory: cannot enter {}: {error}", folder.display()))?;
        }
        nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(self.umask));
        Detaching::begin().map(Some).map_err(|error| format!("cannot detach: {error}"))
    }
}

pub(super) fn setup(main: &SectionReader<'_>, environment: &Environment, invocation: &Invocation) -> DaemonSetup {
    main.warn_of_unknown_keys(&KEYS);
    if main.get("strip_ansi", boolean) == Some(true) {
        main.warn("strip_ansi", "output is written unchanged, with its colours");
    }
    let temporary =
        || ["TMPDIR", "TEMP", "TMP"].iter().find_map(|name| environment.get(name)).unwrap_or("/tmp".as_ref()).into();
    DaemonSetup {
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
    setup: &DaemonSetup,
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
