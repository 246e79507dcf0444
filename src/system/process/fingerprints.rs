//! Tells whether the files from which a process got its variables have changed since it started.

use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use nix::fcntl::OFlag;

use super::Settings;
use crate::system::accounts::Identity;
use crate::system::safe_path;
use crate::system::text::read_within_limit;

/// A hash of each `envFile` and `envFromFile` of one process. The methods read files, so they may block.
pub(crate) struct Fingerprints {
    settings: Arc<Settings>,
    at_start: OnceLock<Vec<Option<u64>>>,
}

impl Fingerprints {
    /// `None` if the settings name no such file.
    pub fn of(settings: &Arc<Settings>) -> Option<Arc<Self>> {
        settings.has_env_files().then(|| Arc::new(Self { settings: settings.clone(), at_start: OnceLock::new() }))
    }

    /// Call this just before the process starts.
    pub fn record(&self) {
        let _ = self.at_start.set(self.hashes());
    }

    pub fn changed_files(&self) -> Vec<PathBuf> {
        let Some(at_start) = self.at_start.get() else { return Vec::new() };
        let files = self.paths().zip(self.hashes()).zip(at_start);
        files.filter(|((_, now), before)| now != *before).map(|((path, _), _)| path).collect()
    }

    fn paths(&self) -> impl Iterator<Item = PathBuf> {
        let of_values = self.settings.env_from_files.iter().map(|(_, path)| path);
        let all = self.settings.env_files.iter().map(|file| &file.path).chain(of_values);
        all.map(|path| self.settings.within_workdir(path))
    }

    fn hashes(&self) -> Vec<Option<u64>> {
        let user = self.settings.user.as_deref().and_then(|user| Identity::resolve(user).ok());
        self.paths().map(|path| hash(&path, user.as_ref())).collect()
    }
}

/// `None` if the file cannot be read. A FIFO is not even opened, since that would disturb its writer.
fn hash(path: &Path, user: Option<&Identity>) -> Option<u64> {
    let file = path.is_file().then(|| safe_path::read(path, OFlag::O_NONBLOCK, user))?.ok()?;
    let mut hasher = DefaultHasher::new();
    hasher.write(&read_within_limit(file).ok()?);
    Some(hasher.finish())
}
