//! Lowers a Procfile to the values of a version 3 file.

use std::path::Path;

use serde_json::{Value, json};

use crate::config::document::{ConfigError, Diagnostic, Rendering, Severity};
use crate::system::process::{self, Environment};
use crate::system::text::{NOT_UTF8, Text};

const RELEASE: &str = "release";
const FIRST_PORT: u32 = 5000;
const PORT_STEP: u32 = 100;

pub(in crate::config) fn lower(path: &Path, text: &Text, environment: &Environment) -> Result<Value, ConfigError> {
    let label = path.display().to_string();
    let processes = parse(&label, text)?;
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let folder = std::path::absolute(folder).unwrap_or_else(|_| folder.to_owned());
    let env_file = Some(folder.join(".env")).filter(|file| file.exists());

    let mut environment = environment.clone();
    if let Some(file) = &env_file {
        process::dotenv::read(file, &mut environment).map_err(|cause| Diagnostic::error(&label, cause))?;
    }
    let first_port = match environment.get("PORT").map(|port| port.to_string_lossy()).filter(|port| !port.is_empty()) {
        Some(port) => port
            .parse::<u16>()
            .map_err(|_| Diagnostic::error(&label, format!("PORT is {port:?}, which is not a port")))?
            .into(),
        None => FIRST_PORT,
    };

    let has_release = processes.iter().any(|(name, _)| name == RELEASE);
    let mut ports = (first_port..).step_by(PORT_STEP as usize);
    let jobs = processes.into_iter().map(|(name, line)| {
        let mut job = json!({"name": name, "shell": line, "profile": true, "workdir": folder.to_string_lossy(), "envFile": env_file.as_deref().map(Path::to_string_lossy)});
        if name == RELEASE {
            job["essential"] = "onFailure".into();
            return job;
        }
        job["essential"] = true.into();
        job["env"] = json!({"PORT": ports.next()});
        if has_release {
            job["dependsOn"] = json!({RELEASE: "exitSuccess"});
        }
        job
    });
    Ok(json!({"jobs": jobs.collect::<Vec<_>>()}))
}

fn parse(label: &str, text: &Text) -> Result<Vec<(String, String)>, ConfigError> {
    let file = Rendering::plain(label, text.with_unix_line_ends().into());
    let (mut processes, mut errors) = (Vec::new(), Vec::new());
    let mut names = std::collections::HashSet::new();
    let mut offset = 0;
    for line in file.output().split_inclusive('\n') {
        let start = offset;
        offset += line.len();
        let line = line.trim();
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
        let problem = match line.split_once(':').map(|(name, command)| (name.trim(), command.trim())) {
            _ if text.is_damaged_in(line) => NOT_UTF8,
            Some((name, "")) if is_name(name) => "the command is missing",
            Some((_, command)) if command.contains('\u{a0}') => {
                "the command holds a no-break space, which the shell does not take for a space"
            }
            Some((name, command)) if is_name(name) && names.insert(name) => {
                processes.push((name.to_owned(), command.to_owned()));
                continue;
            }
            Some((name, _)) if is_name(name) => "an earlier line has the same name",
            _ => "expected `name: command`",
        };
        if errors.len() < crate::vocabulary::limits::DIAGNOSTICS {
            errors.push(file.diagnose(Severity::Error, Some(start), problem.to_owned()));
        }
    }
    if processes.is_empty() && errors.is_empty() {
        errors.push(Diagnostic::error(label, "the Procfile names no process"));
    }
    if errors.is_empty() { Ok(processes) } else { Err(ConfigError::new(errors)) }
}
