//! Reads the files that `include` names, and theirs in turn.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use crate::config::Authors;
use crate::config::document::{self, ConfigError, Document, Place};
use crate::system::process::Environment;
use crate::vocabulary::limits;

const WILDCARDS: [char; 3] = ['*', '?', '['];

/// The files that a pattern matches, in the order of their names. As in a shell, `*` passes over hidden ones.
pub(crate) fn matching(folder: &Path, pattern: &str, authors: &Authors) -> Result<Vec<PathBuf>, String> {
    // Whoever can add to the folder that is searched can add a match.
    let fixed = Path::new(pattern).iter().take_while(|name| !name.to_string_lossy().contains(WILDCARDS));
    authors.expose(&folder.join(fixed.collect::<PathBuf>()));
    let folder = glob::Pattern::escape(&folder.to_string_lossy());
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    let paths =
        glob::glob_with(&Path::new(&folder).join(pattern).to_string_lossy(), options).map_err(|error| error.msg)?;
    let paths = paths.take(limits::INCLUDES + 1).collect::<Result<Vec<_>, _>>().map_err(|error| error.to_string())?;
    Ok(paths.into_iter().filter(|path| !path.is_dir()).collect())
}

pub(in crate::config) struct Includer<'a> {
    authors: &'a Authors,
    environment: &'a Environment,
    /// The files that are being read, from the outermost.
    open: Vec<PathBuf>,
    done: HashSet<PathBuf>,
    bytes: usize,
}

impl<'a> Includer<'a> {
    pub fn new(authors: &'a Authors, environment: &'a Environment) -> Self {
        Self { authors, environment, open: Vec::new(), done: HashSet::new(), bytes: 0 }
    }

    /// Merges into the document, which is from `path` if it is from a file, all that it includes.
    pub fn complete(&mut self, mut document: Document, path: Option<&Path>) -> Result<Document, ConfigError> {
        if !document.root().key("include").exists() {
            return Ok(document);
        }
        self.open.push(path.and_then(|path| path.canonicalize().ok()).unwrap_or_default());
        let (folder, mut included) = (path.and_then(Path::parent).unwrap_or(Path::new("")), Vec::new());
        for place in document.root().key("include").items() {
            let Some(pattern) = place.decode::<String>().filter(|pattern| !pattern.is_empty()) else { continue };
            let paths = if pattern.contains(WILDCARDS) {
                matching(folder, &pattern, self.authors)
            } else {
                Ok(vec![folder.join(pattern)])
            };
            for path in place.check(paths).unwrap_or_default() {
                included.extend(self.load(&path, place)?);
            }
        }
        self.open.pop();
        document.absorb(included);
        Ok(document)
    }

    /// `None` for a file that is already included or has only comments, or whose error is reported at `place`.
    fn load(&mut self, path: &Path, place: Place<'_>) -> Result<Option<Document>, ConfigError> {
        let (identity, label) = (path.canonicalize().unwrap_or_else(|_| path.to_owned()), path.display().to_string());
        let text = match () {
            () if self.open.contains(&identity) => Err(format!("{label} would include itself, which is a cycle")),
            () if !self.done.insert(identity) => return Ok(None),
            () if self.done.len() > limits::INCLUDES => {
                Err(format!("more files than the limit of {}", limits::INCLUDES))
            }
            () if self.open.len() >= limits::NESTING => {
                Err(format!("nested deeper than the limit of {} files", limits::NESTING))
            }
            () if self.bytes > limits::FILE_BYTES => {
                Err(format!("the files together exceed the limit of {} MiB", limits::FILE_BYTES >> 20))
            }
            () => self.authors.read(path).map_err(|error| format!("cannot read {label}: {error}")),
        };
        let Some(text) = place.check(text) else { return Ok(None) };
        let rendering = document::render(&label, text, self.environment)?;
        self.bytes += rendering.output().len();
        // Skip a file that renders to nothing but comments. Only such text is valid JSON5 after a `null`.
        if json5::from_str::<()>(&format!("null\n{}", rendering.output())).is_ok() {
            return Ok(None);
        }
        let document = Document::parse(rendering)?;
        if !document.root().is_object() {
            document.root().error("an included file is an object, such as `{jobs: […]}`");
        }
        self.complete(document, Some(path)).map(Some)
    }
}
