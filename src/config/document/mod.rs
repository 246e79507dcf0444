//! A parsed file that remembers where each value stood, and collects what is wrong with it.

mod decode;
mod diagnostic;
mod escapes;
mod hcl;
mod merge;
mod node;
mod place;
mod rendering;
pub(crate) mod stray_bytes;
mod template;

use std::cell::RefCell;
use std::collections::BTreeMap;

pub(super) use decode::TEXT_OR;
pub use diagnostic::ConfigError;
pub(crate) use diagnostic::{Diagnostic, Severity};
pub(crate) use place::{Leaf, Place};
pub(crate) use rendering::Rendering;
pub(super) use template::render;
pub(crate) use template::{Lookups, render_with};

use node::{Node, SyntaxError};

use crate::system::text::NOT_UTF8;
use crate::vocabulary::limits;

/// A tree of values, the text it came from, and the findings so far.
pub(crate) struct Document {
    rendering: Rendering,
    /// The renderings of the files merged into this one, each with the amount by which its nodes' offsets were shifted.
    included: Vec<(usize, Rendering)>,
    root: Node,
    errors: RefCell<Vec<Diagnostic>>,
    warnings: RefCell<Vec<Diagnostic>>,
    /// Texts that are decoded in place of some nodes' values, keyed by the node's address.
    amendments: RefCell<BTreeMap<*const Node, String>>,
}

impl Document {
    /// Parses JSON5, of which JSON is a part.
    pub fn parse(rendering: Rendering) -> Result<Self, ConfigError> {
        let document = Self::parse_with(rendering, Node::parse)?;
        let lost =
            escapes::lost_backslashes(document.rendering.output()).chain(document.rendering.inserted_backslashes());
        let (mut lost, mut lines) =
            (lost.take(limits::DIAGNOSTICS / 2).collect::<Vec<_>>(), std::collections::HashSet::new());
        lost.retain(|offset| lines.insert(document.rendering.output()[..*offset].rfind('\n')));
        let message = "JSON5 drops this backslash; write two for one, and pass a variable through `quote`";
        let warn = |offset| document.rendering.diagnose(Severity::Warning, Some(offset), message.to_owned());
        document.warnings.borrow_mut().extend(lost.into_iter().map(warn));
        Ok(document)
    }

    /// The text must have Unix line ends.
    pub fn parse_hcl(rendering: Rendering) -> Result<Self, ConfigError> {
        Self::parse_with(rendering, hcl::parse)
    }

    fn parse_with(rendering: Rendering, parse: fn(&str) -> Result<Node, SyntaxError>) -> Result<Self, ConfigError> {
        let root = parse(rendering.output())
            .map_err(|error| rendering.diagnose(Severity::Error, Some(error.offset), error.message))?;
        let document = Self::new(rendering, root);
        if document.rendering.is_damaged() {
            // Only keys and strings are checked. Invalid UTF-8 in a comment is harmless, and ContainerPilot accepts it.
            document.root.visit(&mut |key, node| {
                if [key, node.text()].into_iter().flatten().any(|text| text.contains('\u{fffd}')) {
                    document.place(node).error(NOT_UTF8);
                }
            });
        }
        Ok(document)
    }

    /// Wraps values that have no text of their own: findings then give the path alone.
    pub fn from_json(label: &str, value: &serde_json::Value) -> Self {
        Self::new(Rendering::plain(label, String::new().into()), Node::from_json(value))
    }

    fn new(rendering: Rendering, root: Node) -> Self {
        Self {
            rendering,
            included: Vec::new(),
            root,
            errors: RefCell::default(),
            warnings: RefCell::default(),
            amendments: RefCell::default(),
        }
    }

    /// The text that a node is from, and its offset there.
    fn locate(&self, node: &Node) -> (&Rendering, Option<usize>) {
        let later = self.included.partition_point(|(start, _)| Some(*start) <= node.offset());
        let (start, rendering) =
            self.included[..later].last().map_or((0, &self.rendering), |(start, text)| (*start, text));
        (rendering, node.offset().map(|offset| offset - start))
    }

    fn amended(&self, node: &Node) -> Option<String> {
        self.amendments.borrow().get(&std::ptr::from_ref(node)).cloned()
    }

    pub fn root(&self) -> Place<'_> {
        self.place(&self.root)
    }

    fn place<'a>(&'a self, node: &'a Node) -> Place<'a> {
        Place::new(self, node)
    }

    fn findings(&self, severity: Severity) -> &RefCell<Vec<Diagnostic>> {
        match severity {
            Severity::Error => &self.errors,
            Severity::Warning | Severity::Hazard => &self.warnings,
        }
    }

    fn has_errors(&self) -> bool {
        !self.errors.borrow().is_empty()
    }

    fn is_full(&self, severity: Severity) -> bool {
        self.findings(severity).borrow().len() >= limits::DIAGNOSTICS
    }

    fn record(&self, severity: Severity, node: &Node, missing: Option<&str>, message: String) {
        if self.is_full(severity) {
            return;
        }
        let (rendering, offset) = self.locate(node);
        let mut diagnostic = rendering.diagnose(severity, offset, message);
        diagnostic.path = self.root.path_to(node, missing);
        self.findings(severity).borrow_mut().push(diagnostic);
    }

    /// Gives `value` with the warnings, or every error in the order of the file.
    pub fn finish<T>(&self, value: Option<T>) -> Result<(T, Vec<Diagnostic>), ConfigError> {
        let [errors, warnings] = [&self.errors, &self.warnings].map(|findings| {
            let mut findings = findings.take();
            crate::system::sort::by_key(&mut findings, Diagnostic::position);
            findings
        });
        match value {
            Some(value) if errors.is_empty() => Ok((value, warnings)),
            _ => Err(ConfigError::new(errors)),
        }
    }
}

/// Whether two spellings name one key: letter case and underscores do not count.
pub(super) fn same_key(a: &str, b: &str) -> bool {
    fn letters(key: &str) -> impl Iterator<Item = u8> {
        key.bytes().filter(|byte| *byte != b'_').map(|byte| byte.to_ascii_lowercase())
    }
    letters(a).eq(letters(b))
}
