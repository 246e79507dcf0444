//! Reads the keys of a section: expands them, converts them, and collects what is wrong.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashSet};

use super::expand::{Expansion, expand};
use super::ini::{Ini, Section, Setting};
use crate::config::document::{Diagnostic, Severity};
use crate::system::process::Environment;
use crate::system::text::suggestion;
use crate::vocabulary::limits;

pub(super) struct Findings<'a> {
    pub ini: &'a Ini,
    pub environment: &'a Environment,
    found: RefCell<Vec<Diagnostic>>,
    /// The keys that already have a finding, so that it is not repeated for each process of a section.
    paths: RefCell<HashSet<String>>,
    errors: Cell<usize>,
    /// The total size of the values expanded so far.
    bytes: Cell<usize>,
}

impl<'a> Findings<'a> {
    pub fn new(ini: &'a Ini, environment: &'a Environment) -> Self {
        let (found, paths, errors, bytes) = Default::default();
        Self { ini, environment, found, paths, errors, bytes }
    }

    pub fn has_errors(&self) -> bool {
        self.errors.get() > 0
    }

    /// The errors, and the warnings.
    pub fn finish(self) -> (Vec<Diagnostic>, Vec<Diagnostic>) {
        self.found.take().into_iter().partition(|finding| finding.severity == Severity::Error)
    }

    pub fn reader(&'a self, section: &'a Section) -> SectionReader<'a> {
        SectionReader { findings: self, section, names: Vec::new(), variables: BTreeMap::new(), flags: &[] }
    }
}

#[derive(Clone)]
pub(super) struct SectionReader<'a> {
    findings: &'a Findings<'a>,
    pub section: &'a Section,
    /// What `%(…)s` may name besides variables.
    pub names: Vec<(&'static str, String)>,
    /// Variables for `%(ENV_…)s`, which override the supervisor's environment.
    pub variables: BTreeMap<String, String>,
    /// Values from the command line, which win over the file's.
    pub flags: &'a [(&'static str, String)],
}

impl SectionReader<'_> {
    fn setting(&self, key: &str) -> Option<&Setting> {
        self.section.settings.get(key).or_else(|| self.findings.ini.section("DEFAULT")?.settings.get(key))
    }

    pub fn raw(&self, key: &str) -> Option<&str> {
        self.setting(key).map(|setting| &*setting.value)
    }

    fn report(&self, severity: Severity, key: &str, message: String) {
        let Findings { ini, found, paths, errors, .. } = self.findings;
        let path = format!("[{}] {key}", self.section.name).trim_end().to_owned();
        let count = if severity == Severity::Error { errors.get() } else { found.borrow().len() - errors.get() };
        if count < limits::DIAGNOSTICS && paths.borrow_mut().insert(format!("{severity:?} {path}")) {
            errors.set(errors.get() + usize::from(severity == Severity::Error));
            let spot = self.setting(key).map_or(self.section.spot, |setting| setting.spot);
            found.borrow_mut().push(Diagnostic { path, ..ini.diagnose(severity, spot, message) });
        }
    }

    /// An empty key stands for the section.
    pub fn error(&self, key: &str, message: impl Into<String>) {
        self.report(Severity::Error, key, message.into());
    }

    pub fn warn(&self, key: &str, message: impl Into<String>) {
        self.report(Severity::Warning, key, message.into());
    }

    pub fn warn_of_unknown_keys(&self, known: &[&str]) {
        let mut keys: Vec<&String> =
            self.section.settings.keys().filter(|key| !known.contains(&key.as_str())).collect();
        crate::system::sort::by(&mut keys, Ord::cmp);
        for key in keys.into_iter().take(limits::DIAGNOSTICS) {
            self.warn(
                key,
                format!("unknown key `{key}`, which has no effect{}", suggestion(key, known.iter().copied())),
            );
        }
    }

    fn look_up(&self, name: &str) -> Result<Expansion, String> {
        if let Some(variable) = name.strip_prefix("ENV_") {
            let inherited = || Some(self.findings.environment.get(variable)?.to_string_lossy().into_owned());
            let value = self.variables.get(variable).cloned().or_else(inherited);
            return value.map(Expansion::Text).ok_or_else(|| format!("the environment variable {variable} is not set"));
        }
        match self.names.iter().find(|(known, _)| *known == name) {
            Some(("process_num" | "numprocs", digits)) => super::values::integer(digits).map(Expansion::Number),
            Some((_, value)) => Ok(Expansion::Text(value.clone())),
            None => {
                let known: String = self.names.iter().map(|(name, _)| format!("{name}, ")).collect();
                Err(format!("`{name}` cannot be expanded here; the names are {known}here, and ENV_ before a variable"))
            }
        }
    }

    /// Reports at `key` if the text cannot be expanded.
    pub fn expand(&self, key: &str, text: &str) -> Option<String> {
        let bytes = &self.findings.bytes;
        let expanded = expand(text, &|name| self.look_up(name)).and_then(|expanded| {
            bytes.set(bytes.get().saturating_add(expanded.len()));
            let most = 4 * limits::FILE_BYTES;
            if bytes.get() > most {
                Err(format!("the values exceed the limit of {} MiB", most >> 20))
            } else {
                Ok(expanded)
            }
        });
        expanded.map_err(|why| self.error(key, why)).ok()
    }

    pub fn text(&self, key: &str) -> Option<String> {
        let flag = self.flags.iter().rfind(|(name, _)| *name == key).map(|(_, value)| value.clone());
        flag.or_else(|| self.expand(key, self.raw(key)?))
    }

    pub fn get<T>(&self, key: &str, convert: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        convert(&self.text(key)?).map_err(|why| self.error(key, why)).ok()
    }

    /// A path, in which `~/` is the home folder.
    pub fn path(&self, key: &str) -> Option<String> {
        let (path, home) = (self.text(key)?, self.findings.environment.get("HOME"));
        Some(
            path.strip_prefix("~/").zip(home).map_or(path.clone(), |(rest, home)| format!("{}/{rest}", home.display())),
        )
    }
}
