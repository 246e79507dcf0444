//! Lowers a file of supervisord to the values of a version 3 file.

mod daemon;
mod expand;
mod groups;
mod ini;
mod program;
mod reader;
mod values;

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::listeners::EVENT_LISTENERS;
use crate::config::dialects::format::ForeignFile;
use crate::config::document::{ConfigError, Diagnostic};
use crate::config::sources::include::matching;
use crate::system::process::own;
use crate::system::text::Text;
use crate::vocabulary::limits;
use daemon::DaemonSetup;
use ini::Ini;
use program::Common;
use reader::{Findings, SectionReader};

const SECTIONS: [&str; 10] = [
    "supervisord",
    "supervisorctl",
    "include",
    "unix_http_server",
    "inet_http_server",
    "program:",
    "group:",
    "eventlistener:",
    "fcgi-program:",
    "rpcinterface:",
];

/// How supervisord was called. It stays the same at each reload.
#[derive(Clone, Debug)]
pub(super) struct Invocation {
    /// Whether the binary was called as `supervisord`. Only then does it detach.
    pub is_by_name: bool,
    /// Keys of `[supervisord]` from the command line.
    pub flags: Vec<(&'static str, String)>,
    /// The working folder before any change to it.
    pub folder: PathBuf,
    /// The random part of the names of `AUTO` logs.
    pub token: u32,
}

impl Default for Invocation {
    fn default() -> Self {
        Self {
            is_by_name: false,
            flags: Vec::new(),
            folder: std::env::current_dir().unwrap_or_default(),
            token: fastrand::u32(..),
        }
    }
}

pub(super) struct Lowered {
    pub values: Value,
    pub setup: DaemonSetup,
    pub warnings: Vec<Diagnostic>,
}

pub(super) fn recognises(text: &Text) -> bool {
    let lines = || text.content.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty());
    let is_header =
        |line: &str| line.strip_prefix('[').is_some_and(|name| SECTIONS.iter().any(|known| name.starts_with(known)));
    lines().next().is_some_and(|first| !first.starts_with(['{', '/'])) && lines().any(is_header)
}

fn folder_of(path: &Path, invocation: &Invocation) -> PathBuf {
    invocation.folder.join(path).parent().map_or_else(PathBuf::new, |folder| folder.components().collect())
}

/// The file, and then those that it includes.
fn read_all(file: &ForeignFile<'_>, invocation: &Invocation) -> Result<(Ini, Vec<Diagnostic>), ConfigError> {
    let ForeignFile { path, text, authors, environment } = file;
    let (mut ini, folder) = (Ini::default(), folder_of(path, invocation));
    ini.read(&path.display().to_string(), text, &folder.to_string_lossy()).map_err(ConfigError::new)?;
    let (findings, mut included, mut bytes) = (Findings::new(&ini, environment), Vec::new(), 0);
    if let Some(mut reader) = ini.section("include").map(|section| findings.reader(section)) {
        reader.names.push(("host_node_name", own::hostname()));
        if reader.raw("files").is_none() {
            reader.error("", "this section needs `files`");
        }
        let patterns = reader.text("files").unwrap_or_default();
        // supervisord's globs treat `**` as `*`, and an invalid pattern as matching nothing.
        let paths = patterns
            .split_whitespace()
            .flat_map(|pattern| matching(&folder, &pattern.replace("**", "*"), authors).unwrap_or_default());
        for path in paths {
            if included.len() >= limits::INCLUDES || bytes > limits::FILE_BYTES {
                reader.error(
                    "files",
                    format!("more than the limit of {} files or {} MiB", limits::INCLUDES, limits::FILE_BYTES >> 20),
                );
                break;
            }
            match authors.read(&path) {
                Ok(text) => (bytes, ()) = (bytes + text.content.len(), included.push((path, text))),
                Err(error) => {
                    reader.warn("files", format!("cannot read {}, so it is left out: {error}", path.display()))
                }
            }
        }
    }
    let (errors, warnings) = findings.finish();
    if !errors.is_empty() {
        return Err(ConfigError::new(errors));
    }
    for (path, text) in included {
        ini.read(&path.display().to_string(), &text, &folder_of(&path, invocation).to_string_lossy())
            .map_err(ConfigError::new)?;
    }
    Ok((ini, warnings))
}

pub(super) fn lower(file: &ForeignFile<'_>, invocation: &Invocation) -> Result<Lowered, ConfigError> {
    let ForeignFile { path, environment, .. } = file;
    let (mut ini, mut warnings) = read_all(file, invocation)?;
    let is_fragment = ini.section("supervisord").is_none();
    if is_fragment {
        ini.read(&path.display().to_string(), &"[supervisord]".to_owned().into(), "").map_err(ConfigError::new)?;
    }
    let findings = Findings::new(&ini, environment);
    let mut sections: Vec<SectionReader<'_>> = ini.sections.iter().map(|section| findings.reader(section)).collect();
    sections.iter_mut().for_each(|reader| reader.names.push(("host_node_name", own::hostname())));
    let position = sections.iter().position(|reader| reader.section.name == "supervisord").unwrap_or_default();
    let mut main = sections.remove(position);
    main.flags = &invocation.flags;
    let variables = main.text("environment").and_then(|once| main.expand("environment", &once));
    let variables = variables
        .and_then(|typed| values::variables(&typed).map_err(|why| main.error("environment", why)).ok())
        .unwrap_or_default();
    sections.iter_mut().for_each(|reader| reader.variables.clone_from(&variables));

    let (setup, control) = (daemon::setup(&main, environment, invocation), control(&sections, invocation));
    let logs_events = sections.iter().any(groups::prints_output);
    let logging = daemon::logging(&main, is_fragment, logs_events, &setup, invocation);
    let common = Common {
        variables: &variables,
        server_url: control["socket"].as_str().map(|path| format!("unix://{path}")),
        log_folder: &setup.log_folder,
        log_suffix: format!("---{}-{:08x}.log", setup.identifier, invocation.token),
        logs_all: logging["level"] == "DEBUG",
        logs_events,
        descriptor_limit: setup.descriptor_limit(),
    };
    let (jobs, pools) = groups::lower(&sections, &common);
    sections.iter().for_each(warn_of_section);
    let pid_file = main.path("pidfile").or((!is_fragment).then(|| "supervisord.pid".to_owned()));
    let values = json!({
        "stayUp": true,
        "pidFile": pid_file.map(|path| invocation.folder.join(path).to_string_lossy().into_owned()).unwrap_or_default(),
        "logging": logging,
        "control": control,
        "jobs": jobs,
        "extensions": {EVENT_LISTENERS: {"identifier": setup.identifier, "pools": pools}},
    });
    let has_errors = findings.has_errors();
    let (errors, later_warnings) = findings.finish();
    warnings.extend(later_warnings);
    if has_errors { Err(ConfigError::new(errors)) } else { Ok(Lowered { values, setup, warnings }) }
}

/// What a file says of how to reach a supervisor.
#[derive(Default)]
pub(super) struct Contact {
    /// The `file` of `[unix_http_server]`, or else the socket in `url`.
    pub socket: Option<PathBuf>,
    /// The `serverurl` of `[supervisorctl]`.
    pub url: Option<String>,
    /// The port of `[inet_http_server]`.
    pub port: Option<u16>,
}

/// Reads only the keys that `Contact` needs, so other keys may be invalid.
pub(super) fn contact(file: &ForeignFile<'_>) -> Result<Contact, ConfigError> {
    let (ini, _) = read_all(file, &Invocation::default())?;
    let findings = Findings::new(&ini, file.environment);
    let value = |section, key| findings.reader(ini.section(section)?).path(key);
    let url = value("supervisorctl", "serverurl");
    let named = || Some(url.as_ref()?.strip_prefix("unix://")?.to_owned());
    let port = value("inet_http_server", "port").and_then(|address| address.rsplit(':').next()?.trim().parse().ok());
    Ok(Contact { socket: value("unix_http_server", "file").or_else(named).map(Into::into), url, port })
}

fn control(sections: &[SectionReader<'_>], invocation: &Invocation) -> Value {
    let Some(reader) = sections.iter().find(|reader| reader.section.name.starts_with("unix_http_server")) else {
        return json!({});
    };
    reader.warn_of_unknown_keys(&["file", "chmod", "chown", "username", "password"]);
    if reader.raw("file").is_none() {
        reader.error("", "this section needs a `file`");
    }
    let socket: PathBuf = invocation.folder.join(reader.path("file").unwrap_or_default()).components().collect();
    let (mode, owner) = (reader.get("chmod", values::octal).unwrap_or(0o700), reader.text("chown"));
    let mut control = json!({"socket": socket.to_string_lossy(), "mode": format!("{mode:04o}")});
    if reader.raw("username").or(reader.raw("password")).is_some() {
        if mode & 0o022 != 0 || owner.is_some() {
            reader.warn(
                "username",
                "no password is asked for, so only root and the supervisor's user may use the socket",
            );
        }
        control["mode"] = "0700".into();
    } else if let Some(owner) = owner {
        control["owner"] = owner.into();
    }
    control
}

fn warn_of_section(reader: &SectionReader<'_>) {
    match reader.section.name.as_str() {
        name if name.starts_with("inet_http_server") => reader.warn(
            "",
            "no XML-RPC and no web page is served, so this port stays closed; `supervisorctl` uses the socket",
        ),
        name if name.starts_with("fcgi-program:") => {
            reader.warn("", "this program is not run; give it a socket of its own in a [program] section")
        }
        name if name.starts_with("rpcinterface:") && name != "rpcinterface:supervisor" => {
            reader.warn("", "Python code is not run, so this section has no effect")
        }
        name if name == "DEFAULT" || SECTIONS.iter().any(|known| name.starts_with(known)) => {}
        name => reader.warn(
            "",
            format!("unknown section, which has no effect{}", crate::system::text::suggestion(name, SECTIONS)),
        ),
    }
}
