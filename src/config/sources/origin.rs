//! Where a configuration comes from.

use std::ffi::OsString;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;

use serde_json::Value;

#[derive(Clone, Debug)]
pub(crate) enum Origin {
    File(PathBuf),
    Inline(String),
    Procfile(PathBuf),
    /// Values built in code.
    Values(Value),
    /// No file: only a command.
    Nothing,
}

impl Origin {
    /// Understands the value of `-config`: a path, a `file://` address or the configuration itself.
    pub fn from_flag(value: OsString) -> Self {
        match value.to_str() {
            Some(text) if text.trim_start().starts_with('{') => Self::Inline(text.to_owned()),
            Some(text) => Self::File(text.strip_prefix("file://").unwrap_or(text).into()),
            None => Self::File(value.into()),
        }
    }

    /// The name by which commands identify the supervisor that runs this configuration: the file's absolute path, or a
    /// hash of inline text, which may hold secrets. Symlinks are not resolved, since they may change while it runs.
    pub fn name(&self) -> Option<String> {
        match self {
            Self::File(path) | Self::Procfile(path) => {
                Some(std::path::absolute(path).unwrap_or_else(|_| path.clone()).to_string_lossy().into_owned())
            }
            Self::Inline(text) => {
                let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(text.trim());
                Some(format!("inline configuration {hash:016x}"))
            }
            Self::Values(_) | Self::Nothing => None,
        }
    }

    pub fn label(&self) -> String {
        match self {
            Self::File(path) | Self::Procfile(path) => path.display().to_string(),
            Self::Inline(_) | Self::Values(_) => "configuration".to_owned(),
            Self::Nothing => "command line".to_owned(),
        }
    }
}
