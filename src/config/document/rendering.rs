//! A template's output, with a map from its offsets back to the file that the user edits.

use super::diagnostic::{Diagnostic, Excerpt, Severity};
use crate::system::text::Text;

pub(crate) struct Rendering {
    pub(super) file: String,
    pub(super) source: Text,
    /// `None` where the source is no template.
    pub(super) output: Option<String>,
    pub(super) literals: Vec<Literal>,
    pub(super) holes: Vec<Hole>,
    /// The values that contain a backslash, among the variables that the template uses.
    pub(super) with_backslash: Vec<String>,
}

/// A run of the source that went into the output unchanged.
#[derive(Clone, Copy)]
pub(super) struct Literal {
    pub output: usize,
    pub source: usize,
    pub len: usize,
}

/// An action that prints a variable which is not set.
pub(super) struct Hole {
    pub source: usize,
    pub variable: String,
}

impl Rendering {
    pub fn plain(file: &str, source: Text) -> Self {
        Self {
            file: file.to_owned(),
            source,
            output: None,
            literals: Vec::new(),
            holes: Vec::new(),
            with_backslash: Vec::new(),
        }
    }

    pub fn output(&self) -> &str {
        self.output.as_deref().unwrap_or(&self.source.content)
    }

    /// The output offsets at which a value from `with_backslash` was inserted unescaped into a string, where JSON5
    /// reads its backslash as an escape.
    pub(super) fn inserted_backslashes(&self) -> impl Iterator<Item = usize> {
        let ends = self.literals.iter().map(|literal| literal.output + literal.len);
        ends.filter(|end| self.with_backslash.iter().any(|value| self.output()[*end..].starts_with(value))).filter(
            |end| {
                self.output()[..*end].rsplit('\n').next().is_some_and(|line| line.matches(['"', '\'']).count() % 2 == 1)
            },
        )
    }

    pub(super) fn is_damaged(&self) -> bool {
        self.source.damaged
    }

    /// Maps an offset in the output to the source. Output of a `{{ … }}` action maps to the start of that action.
    pub(super) fn source_offset(&self, output: usize) -> usize {
        if self.output.is_none() {
            return output;
        }
        let before = &self.literals[..self.literals.partition_point(|literal| literal.output <= output)];
        before.last().map_or(0, |literal| literal.source + (output - literal.output).min(literal.len))
    }

    /// A finding at an offset of the output.
    pub fn diagnose(&self, severity: Severity, output: Option<usize>, mut message: String) -> Diagnostic {
        if let (Some(output), Severity::Error) = (output, severity) {
            for variable in self.unset_near(output) {
                message.push_str(&format!(" (the environment variable {variable} is not set)"));
            }
        }
        self.diagnose_source(severity, output.map(|output| self.source_offset(output)), message)
    }

    pub(super) fn diagnose_source(&self, severity: Severity, source: Option<usize>, message: String) -> Diagnostic {
        let excerpt = source.map(|offset| Box::new(Excerpt::new(&self.source.content, offset)));
        Diagnostic { severity, excerpt, ..Diagnostic::error(&self.file, message) }
    }

    /// The unset variables that the template prints on the line of the offset `output`, or between a preceding `:` and
    /// that offset, where a value is then missing.
    fn unset_near(&self, output: usize) -> Vec<&str> {
        let (text, source) = (self.output(), &self.source.content);
        let previous = text[..text.floor_char_boundary(output)].trim_end();
        let spot = source.floor_char_boundary(self.source_offset(output));
        let mut start = source[..spot].rfind('\n').unwrap_or(0);
        if previous.ends_with(':') {
            start = start.min(self.source_offset(previous.len() - 1));
        }
        let end = source[spot..].find('\n').map_or(source.len(), |n| spot + n);
        let near = self.holes.iter().filter(|hole| (start..=end).contains(&hole.source));
        let mut variables: Vec<&str> = near.map(|hole| &*hole.variable).take(8).collect();
        variables.sort_unstable();
        variables.dedup();
        variables
    }
}
