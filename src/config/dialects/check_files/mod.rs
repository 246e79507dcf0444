//! Checks from outside the configuration: the files of `--config-dir`, and registrations.

mod service;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use crate::config::Authors;
use crate::config::blocks::check::{CheckSpec, RawCheck, plugin_keys};
use crate::config::blocks::job::JobSpec;
use crate::config::document::{ConfigError, Diagnostic, Document, Place, Rendering};
use crate::config::plugins::Plugins;
use crate::system::safe_path::{Access, Folder};
use crate::system::text::Text;
use crate::vocabulary::event::Name;
use crate::vocabulary::limits;
use service::ServiceBlock;

/// What the files define, and the warnings about them.
#[derive(Default)]
pub(crate) struct CheckFiles {
    pub checks: Vec<Arc<CheckSpec>>,
    /// A job for each `service` block.
    pub services: Vec<JobSpec>,
    pub warnings: Vec<Diagnostic>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct CheckFile {
    check: Vec<RawCheck>,
    checks: Vec<RawCheck>,
    service: Vec<ServiceBlock>,
    services: Vec<ServiceBlock>,
}

/// Lowers the keys `check` and `checks` of `block`, and gives each check with its place.
pub(in crate::config) fn lower_top_level<'a>(
    check: Vec<RawCheck>,
    checks: Vec<RawCheck>,
    block: Place<'a>,
    plugins: &Plugins,
) -> Vec<(Arc<CheckSpec>, Place<'a>)> {
    let places = block.key("check").items().chain(block.key("checks").items());
    let placed = check.into_iter().chain(checks).zip(places);
    placed.filter_map(|(check, place)| Some((Arc::new(check.lower_top_level(place, plugins)?), place))).collect()
}

/// Reads each file, and the `.json` and `.hcl` files of each folder in the order of their names.
pub(in crate::config) fn load(
    paths: &[PathBuf],
    plugins: &Plugins,
    authors: &Authors,
) -> Result<CheckFiles, ConfigError> {
    let (mut loaded, mut errors, mut ids) = (CheckFiles::default(), Vec::new(), HashSet::new());
    for path in paths {
        let label = path.display().to_string();
        authors.expose(path);
        let files =
            list(path).map_err(|error| Diagnostic::error(&label, format!("cannot read the folder: {error}")))?;
        for file in files {
            if ["json5", "yaml", "yml"].iter().any(|end| ends_in(&file, end)) {
                let message = "it is passed over, since only .json and .hcl files are read";
                loaded.warnings.push(Diagnostic::warning(file.display().to_string(), message));
            } else if (ends_in(&file, "json") || ends_in(&file, "hcl")) && !file.is_dir() {
                let added = parse(&file, authors).and_then(|document| loaded.add(&document, &mut ids, plugins));
                errors.extend(added.err().iter().flat_map(ConfigError::diagnostics).cloned());
            }
        }
    }
    errors.truncate(limits::DIAGNOSTICS);
    if errors.is_empty() { Ok(loaded) } else { Err(ConfigError::new(errors)) }
}

impl CheckFiles {
    fn add(&mut self, document: &Document, ids: &mut HashSet<Name>, plugins: &Plugins) -> Result<(), ConfigError> {
        let root = document.root();
        let file: CheckFile = root.decode_with(&plugin_keys(plugins)).unwrap_or_default();
        for (check, place) in lower_top_level(file.check, file.checks, root, plugins) {
            if !ids.insert(check.id.clone()) {
                place.warn(|| format!("an earlier check also has the id `{}`; the last one counts", check.id));
            }
            self.checks.push(check);
        }
        let places = root.key("services").items().chain(root.key("service").items());
        let services = file.services.into_iter().chain(file.service).zip(places);
        self.services.extend(services.map(|(service, place)| service.lower(place, plugins)));
        document.finish(Some(())).map(|((), warnings)| self.warnings.extend(warnings))
    }
}

pub(in crate::config) fn ends_in(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|end| end.eq_ignore_ascii_case(extension))
}

fn list(path: &Path) -> std::io::Result<Vec<PathBuf>> {
    if (ends_in(path, "hcl") || ends_in(path, "json")) && !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    Ok(Folder::open(path, Access::Read)?.list()?.into_iter().map(|name| path.join(name)).collect())
}

fn parse(path: &Path, authors: &Authors) -> Result<Document, ConfigError> {
    let label = path.display().to_string();
    let fail = |message: String| ConfigError::from(Diagnostic::error(&label, message));
    let text = authors.read(path).map_err(|error| fail(format!("cannot read the file: {error}")))?;
    if ends_in(path, "json") {
        return Document::parse(Rendering::plain(&label, text));
    }
    Document::parse_hcl(Rendering::plain(&label, Text { content: text.with_unix_line_ends(), ..text }))
}

/// Validates the body of a registration.
pub(crate) fn parse_registration(body: &serde_json::Value, plugins: &Plugins) -> Result<CheckSpec, ConfigError> {
    let document = Document::from_json("request", body);
    let root = document.root();
    let check: Option<RawCheck> = root.decode_with(&plugin_keys(plugins));
    document.finish(check.and_then(|check| check.lower_top_level(root, plugins))).map(|(check, _)| check)
}
