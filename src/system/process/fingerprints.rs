//! Tells whether the files from which a process got its variables have changed since it started.

use std::hash::{DefaultHasher, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::preparation::read_value;
use super::{Settings, dotenv};
use crate::system::accounts::Identity;

/// A hash of what one start read from each `envFile`, and then from each `envFromFile`. It is `None` for a file that is
/// missing.
pub(super) type FileHashes = Vec<Option<u64>>;

pub(super) fn hash(content: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(content);
    hasher.finish()
}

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

    /// Reads the files again, and so may block.
    pub fn changed_files(&self) -> Vec<PathBuf> {
        let settings = &*self.settings;
        let user = settings.user.as_deref().and_then(|user| Identity::resolve(user).ok());
        let mut at_start = self.at_start.get().into_iter().flatten();
        let mut changed = Vec::new();
        let mut compare = |path: &Path, read: &dyn Fn(&Path) -> Option<u64>| {
            let path = settings.within_workdir(path);
            // A FIFO is not even opened, since that would disturb its writer.
            let is_special = path.metadata().is_ok_and(|file| !file.is_file());
            if at_start.next().is_some_and(|before| !is_special && *before != read(&path)) {
                changed.push(path);
            }
        };
        for file in &settings.env_files {
            compare(&file.path, &|path| Some(hash(dotenv::load(path, user.as_ref()).ok()?.content.as_bytes())));
        }
        for (_, path) in &settings.env_from_files {
            compare(path, &|path| Some(hash(read_value(path, user.as_ref()).ok()?.as_bytes())));
        }
        changed
    }
}
