//! A finding about a configuration, and how it is shown.

use std::fmt;

use regex_lite::{Captures, Regex};

use crate::vocabulary::limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Severity {
    Error,
    Warning,
    /// An error to `validate`, but only a warning when the supervisor runs, since the jobs can still run.
    Hazard,
}

#[derive(Clone, Debug)]
pub(crate) struct Diagnostic {
    pub severity: Severity,
    pub message: String,
    pub file: String,
    /// The key's path, such as `jobs[0].port`; empty where there is none.
    pub path: String,
    pub excerpt: Option<Box<Excerpt>>,
}

/// The offending line.
#[derive(Clone, Debug)]
pub(crate) struct Excerpt {
    line: usize,
    column: usize,
    text: String,
    caret: usize,
}

impl Excerpt {
    /// Characters shown on either side of the spot, since generated files are often one line.
    const REACH: usize = 90;

    pub fn new(source: &str, offset: usize) -> Self {
        let (before, after) = source.split_at(source.floor_char_boundary(offset));
        let start = before.rfind(['\n', '\r']).map_or(0, |end| end + 1);
        let end = before.len() + after.find(['\n', '\r']).unwrap_or(after.len());
        let column = before[start..].chars().count();
        let skipped = column.saturating_sub(Self::REACH);
        let line = mask_secrets(&source[start..end]);
        let shown = line.chars().skip(skipped).take(2 * Self::REACH);
        let breaks = |end| before.bytes().filter(|byte| *byte == end).count();
        Self {
            line: 1 + breaks(b'\n').max(breaks(b'\r')),
            column: column + 1,
            text: shown.map(|c| if c.is_control() { ' ' } else { c }).collect(),
            caret: column - skipped,
        }
    }
}

/// Masks tokens and passwords with `*`, since errors end up in logs. The value of a misspelt `token` key is masked too,
/// since that is exactly the line that an error would quote.
fn mask_secrets(line: &str) -> String {
    let Ok(pattern) =
        Regex::new(r#"(?i)((?:tok\w{1,4}|\bt[oken]{3,5}|authorization)["']?\s*[:=]?\s*\[?\s*["'“‘])([^"'”’]*)"#)
    else {
        return String::new();
    };
    if let Some((key, secret)) = line.split_once('=').filter(|(key, _)| key.trim() == "password") {
        return format!("{key}={}", "*".repeat(secret.chars().count()));
    }
    let Ok(password) = Regex::new(r#"(://[^/@:"'\s]*:)([^/@"'\s]*)@"#) else { return String::new() };
    let line =
        &password.replace_all(line, |found: &Captures<'_>| format!("{}{}@", &found[1], "*".repeat(found[2].len())));
    let mask = |found: &Captures<'_>| match &found[2] {
        template if template.starts_with("{{") => found[0].to_owned(),
        secret => format!("{}{}", &found[1], "*".repeat(secret.chars().count())),
    };
    pattern.replace_all(line, mask).into_owned()
}

impl Diagnostic {
    /// An error that concerns a file as a whole.
    pub fn error(file: impl Into<String>, message: impl Into<String>) -> Self {
        Self {
            severity: Severity::Error,
            message: message.into(),
            file: file.into(),
            path: String::new(),
            excerpt: None,
        }
    }

    /// A warning that concerns a file as a whole.
    pub fn warning(file: impl Into<String>, message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(file, message) }
    }

    pub(super) fn position(&self) -> Option<(usize, usize)> {
        self.excerpt.as_ref().map(|excerpt| (excerpt.line, excerpt.column))
    }

    /// The place and the cause on one line, for a log.
    pub fn summary(&self) -> String {
        let position = self.position().map_or_else(String::new, |(line, column)| format!(":{line}:{column}"));
        let path = if self.path.is_empty() { String::new() } else { format!("{}: ", self.path) };
        format!("{}{position}: {path}{}", self.file, self.message)
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let severity = match self.severity {
            Severity::Error => "error",
            Severity::Warning | Severity::Hazard => "warning",
        };
        write!(f, "{severity}: {}", self.summary())?;
        let Some(excerpt) = &self.excerpt else {
            return Ok(());
        };
        write!(f, "\n{:>5} | {}\n{:>5} | {:>caret$}", excerpt.line, excerpt.text, "", "^", caret = excerpt.caret + 1)
    }
}

/// Everything that is wrong with a configuration. Its text names each place and cause.
#[derive(Clone, Debug)]
pub struct ConfigError(Vec<Diagnostic>);

impl ConfigError {
    pub(crate) fn new(errors: Vec<Diagnostic>) -> Self {
        Self(errors)
    }

    pub(crate) fn diagnostics(&self) -> &[Diagnostic] {
        &self.0
    }
}

impl From<Diagnostic> for ConfigError {
    fn from(error: Diagnostic) -> Self {
        Self(vec![error])
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let errors: Vec<String> = self.0.iter().map(Diagnostic::to_string).collect();
        f.write_str(&errors.join("\n"))?;
        if errors.len() >= limits::DIAGNOSTICS {
            write!(f, "\nonly the first {} errors are shown", limits::DIAGNOSTICS)?;
        }
        Ok(())
    }
}

impl std::error::Error for ConfigError {}
