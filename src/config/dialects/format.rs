//! The trait by which a module outside `config` adds another program's file format.

use std::path::PathBuf;

use serde_json::Value;

use crate::config::{Authors, ConfigError, Conventions, Diagnostic};
use crate::system::process::Environment;
use crate::system::text::Text;

/// Another program's file format. Files in such a format are not rendered as templates.
pub(crate) trait FileFormat: Send + Sync {
    /// The program whose format it is. An image may have our binary under that name.
    fn program(&self) -> &'static str;

    /// The file that the program would read if none were named, if it exists.
    fn default_file(&self) -> Option<PathBuf>;

    fn recognises(&self, text: &Text) -> bool;

    fn translate(&self, file: &ForeignFile<'_>) -> Result<Translation, ConfigError>;

    fn migrate(&self, file: &ForeignFile<'_>) -> Result<Migration, ConfigError>;

    /// The path of the control socket. It must be found even where the rest of the file is invalid.
    fn control_socket(&self, file: &ForeignFile<'_>) -> Result<Option<PathBuf>, ConfigError>;
}

pub(crate) struct ForeignFile<'a> {
    pub path: PathBuf,
    pub text: &'a Text,
    /// Further files are read through this, which refuses one that a job's user may have changed.
    pub authors: &'a Authors,
    pub environment: &'a Environment,
}

/// What the supervisor runs for a foreign file.
pub(crate) struct Translation {
    /// As a version 3 file would have them.
    pub values: Value,
    pub conventions: Conventions,
    pub warnings: Vec<Diagnostic>,
}

/// What `pilotlight migrate` prints.
pub(crate) struct Migration {
    /// As a version 3 file would have them.
    pub values: Value,
    pub warnings: Vec<Diagnostic>,
    /// Each note describes one way in which the new file behaves differently from the old.
    pub notes: Vec<String>,
}
