//! The commands that work on a configuration without running it.

use std::ffi::OsString;
use std::io::Write;

use clap::CommandFactory;
use serde_json::{Value, json};

use super::arguments::{Arguments, Local};
use super::{CliResult, Failure, complain, graph, print, print_bytes, print_json};
use crate::config::dialects::format::Migration;
use crate::config::{ConfigError, Diagnostic, Loader, Origin, Severity, schema};
use crate::system::process::Environment;
use crate::system::safe_path;

pub(super) fn run(command: Local, loader: Loader) -> CliResult {
    let environment = Environment::inherited();
    match command {
        Local::Validate { file, shape } => validate(&with_file(loader, file)?, &environment, shape.json),
        Local::Migrate { file } => migrate(&with_file(loader, file)?, &environment),
        Local::Graph { file, format, shape } => {
            let graph = graph::Graph::of(&with_file(loader, file)?.load(&environment)?);
            if shape.json { print_json(&graph) } else { print(graph.draw(format)) }
        }
        Local::Schema { .. } => print_json(&schema::generate(&loader.plugins)),
        Local::Completions { shell } => {
            let name = std::env::args_os()
                .next()
                .and_then(|path| Some(std::path::Path::new(&path).file_name()?.to_str()?.to_owned()));
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut Arguments::command(),
                name.unwrap_or_else(|| "pilotlight".to_owned()),
                &mut script,
            );
            print(String::from_utf8_lossy(&script))
        }
    }
}

fn with_file(loader: Loader, file: Option<OsString>) -> Result<Loader, Failure> {
    match file.map(Origin::from_flag).unwrap_or(loader.origin) {
        Origin::Nothing if loader.check_folders.is_empty() => {
            Err(Failure::Usage("name a configuration file, or set CONTAINERPILOT".to_owned()))
        }
        origin => Ok(Loader { origin, ..loader }),
    }
}

pub(super) fn template(loader: &Loader, out: Option<&str>) -> CliResult {
    let rendering = loader.render(&Environment::inherited())?;
    safe_path::distrust_everyone();
    match out.filter(|path| !matches!(*path, "" | "-")).map(|path| path.strip_prefix("file://").unwrap_or(path)) {
        Some(path) => safe_path::create(path.as_ref(), nix::fcntl::OFlag::empty())
            .and_then(|mut file| file.write_all(&rendering))
            .map_err(|error| Failure::Error(format!("cannot write {path}: {error}"))),
        None => print_bytes(&rendering),
    }
}

fn validate(loader: &Loader, environment: &Environment, as_json: bool) -> CliResult {
    let loaded = loader.load(environment).and_then(|config| {
        let hazards = config.warnings.iter().filter(|warning| warning.severity == Severity::Hazard);
        let errors: Vec<_> = hazards.map(|hazard| Diagnostic { severity: Severity::Error, ..hazard.clone() }).collect();
        if errors.is_empty() { Ok(config) } else { Err(ConfigError::new(errors)) }
    });
    if as_json {
        let summaries = |findings: &[Diagnostic]| findings.iter().map(Diagnostic::summary).collect::<Vec<_>>();
        let (errors, warnings) =
            loaded.as_ref().map_or_else(|error| (error.diagnostics(), &[][..]), |config| (&[], &config.warnings));
        print_json(&json!({"valid": loaded.is_ok(), "errors": summaries(errors), "warnings": summaries(warnings)}))?;
        return loaded.map(drop).map_err(|_| Failure::Reported);
    }
    let config = loaded?;
    for warning in config.warnings.iter() {
        complain(warning);
    }
    let count = config.jobs.len();
    print(format!("{} is valid: {count} job{}\n", loader.origin.label(), if count == 1 { "" } else { "s" }))
}

fn migrate(loader: &Loader, environment: &Environment) -> CliResult {
    let Migration { mut values, warnings, notes } = loader.migrate(environment)?;
    // The output will be rendered as a template when it is loaded, so any `{{` in its values must be escaped.
    escape_braces(&mut values);
    print_json(&values)?;
    warnings.iter().for_each(complain);
    notes.iter().for_each(|note| complain(format_args!("note: {note}")));
    Ok(())
}

fn escape_braces(value: &mut Value) {
    match value {
        Value::String(text) => *text = text.replace("{{", "{{`{{`}}"),
        Value::Array(items) => items.iter_mut().for_each(escape_braces),
        Value::Object(entries) => entries.values_mut().for_each(escape_braces),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}
