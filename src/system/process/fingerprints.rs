//! Tells whether the files from which a process got its variables have changed since it started.

use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use super::preparation::{FileHashes, add_variables};
use super::{Environment, Settings};

/// What one process got from its `envFile` and `envFromFile`.
pub(crate) struct Fingerprints {
    settings: Arc<Settings>,
    at_start: OnceLock<FileHashes>,
}

impl Fingerprints {
    /// `None` if the settings name no such file.
    pub fn of(settings: &Arc<Settings>) -> Option<Arc<Self>> {
        settings.has_env_files().then(|| Arc::new(Self { settings: settings.clone(), at_start: OnceLock::new() }))
    }

    pub(super) fn record(&self, hashes: FileHashes) {
        let _ = self.at_start.set(hashes);
    }

    /// Reads the files as a start in this environment would, and so may block. An error says why that start would fail.
    pub fn changed_files(&self, environment: &Environment) -> Result<Vec<PathBuf>, String> {
        let settings = &*self.settings;
        let of_values = settings.env_from_files.iter().map(|(_, path)| path);
        let paths = settings.env_files.iter().map(|file| &file.path).chain(of_values);
        let paths = Vec::from_iter(paths.map(|path| settings.within_workdir(path)));
        // Reading a FIFO would take away what is meant for the next start.
        let has_fifo = paths.iter().any(|path| path.metadata().is_ok_and(|file| file.file_type().is_fifo()));
        let Some(at_start) = self.at_start.get().filter(|_| !has_fifo) else { return Ok(Vec::new()) };
        let user = settings.job_user().map(|user| user.resolve()).transpose()?;
        let now = add_variables(settings, user.as_ref(), &mut environment.clone())?;
        let files = paths.into_iter().zip(now).zip(at_start);
        Ok(files.filter(|((_, now), before)| now != *before).map(|((path, _), _)| path).collect())
    }
}
