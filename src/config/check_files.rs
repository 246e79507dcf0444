//! Checks from outside the configuration: the files of `--config-dir`, and registrations.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

use super::Authors;
use super::check::{CheckSpec, RawCheck};
use super::document::{ConfigError, Diagnostic, Document, Place, Rendering};
use super::plugins::Plugins;
use crate::limits;
use crate::safe_path::{Access, Folder};
use crate::text::Text;

/// Sound checks, and the warnings about them.
pub(crate) type Loaded = (Vec<Arc<CheckSpec>>, Vec<Diagnostic>);

#[derive(Default, Deserialize)]
#[serde(default)]
struct CheckFile {
    check: Vec<RawCheck>,
    checks: Vec<RawCheck>,
}

/// Lowers the keys `check` and `checks` of `block`, and gives each check with its place.
pub(super) fn lower_top_level<'a>(
    check: Vec<RawCheck>,
    checks: Vec<RawCheck>,
    block: Place<'a>,
    plugins: &Plugins,
) -> Vec<(Arc<CheckSpec>, Place<'a>)> {
    let places = block.key("check").items().chain(block.key("checks").items());
    let placed = check.into_iter().chain(checks).zip(places);
    placed.filter_map(|(check, place)| Some((Arc::new(check.lower_top_level(place, plugins)?), place))).collect()
}

/// Reads the `.json` and `.hcl` files of each folder, in the order of their names.
pub(super) fn load_folders(folders: &[PathBuf], plugins: &Plugins, authors: &Authors) -> Result<Loaded, ConfigError> {
    let (mut checks, mut warnings, mut errors) = (Vec::<Arc<CheckSpec>>::new(), Vec::new(), Vec::new());
    let mut ids = std::collections::HashSet::new();
    for folder in folders {
        let unreadable =
            |error| Diagnostic::error(folder.display().to_string(), format!("cannot read the folder: {error}"));
        for path in list(folder).map_err(unreadable)? {
            let loaded = parse(&path, authors).and_then(|document| {
                let root = document.root();
                let file: Option<CheckFile> = root.decode_with(&plugins.check_keys());
                let found =
                    file.map(|file| lower_top_level(file.check, file.checks, root, plugins)).unwrap_or_default();
                for (check, place) in found.iter().filter(|(check, _)| !ids.insert(check.id.clone())) {
                    place.warn(|| format!("an earlier check also has the id `{}`; the last one counts", check.id));
                }
                document.finish(Some(found.into_iter().map(|(check, _)| check).collect::<Vec<_>>()))
            });
            match loaded {
                Ok((found, noticed)) => {
                    checks.extend(found);
                    warnings.extend(noticed);
                }
                Err(error) => errors.extend_from_slice(error.diagnostics()),
            }
        }
    }
    errors.truncate(limits::DIAGNOSTICS);
    if errors.is_empty() { Ok((checks, warnings)) } else { Err(ConfigError::new(errors)) }
}

fn ends_in(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|end| end.eq_ignore_ascii_case(extension))
}

fn list(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let paths = Folder::open(folder, Access::Read)?.list()?.into_iter().map(|name| folder.join(name));
    Ok(paths.filter(|path| (ends_in(path, "json") || ends_in(path, "hcl")) && !path.is_dir()).collect())
}

fn parse(path: &Path, authors: &Authors) -> Result<Document, ConfigError> {
    let label = path.display().to_string();
    let fail = |message: String| ConfigError::from(Diagnostic::error(&label, message));
    let text = Text::read_regular(path, None)
        .and_then(|text| authors.admit(path, text))
        .map_err(|error| fail(format!("cannot read the file: {error}")))?;
    if ends_in(path, "json") {
        return Document::parse(Rendering::plain(&label, text));
    }
    Document::parse_hcl(Rendering::plain(&label, Text { content: text.with_unix_line_ends(), ..text }))
}

/// Validates the body of a registration.
pub(crate) fn parse_registration(body: &serde_json::Value, plugins: &Plugins) -> Result<CheckSpec, ConfigError> {
    let document = Document::from_json("request", body);
    let root = document.root();
    let check: Option<RawCheck> = root.decode_with(&plugins.check_keys());
    document.finish(check.and_then(|check| check.lower_top_level(root, plugins))).map(|(check, _)| check)
}
