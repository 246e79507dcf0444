//! Who can change the files that a configuration is read from, and so can have anything run as root.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::job::JobSpec;
use crate::accounts::{Identity, JobUser};
use crate::limits;
use crate::safe_path::{Writers, writers_along};
use crate::text::Text;

/// It is shared by all readings in a supervisor's life.
#[derive(Clone, Default)]
pub(crate) struct Authors(Arc<Mutex<Record>>);

#[derive(Default)]
struct Record {
    /// The writers of the files that have been accepted.
    accepted: BTreeSet<Writers>,
    /// The files and folders that have been read, and that `survey` has not come to yet.
    unsurveyed: BTreeSet<PathBuf>,
    /// Those who can change a file, a folder on its path or a folder that is searched, each with one such path.
    exposed: BTreeMap<Writers, PathBuf>,
    /// Every user that a job has had, with the paths that it has been warned of.
    job_users: BTreeMap<JobUser, BTreeSet<PathBuf>>,
}

impl Authors {
    fn record(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Refuses a file that a job's user can write to, unless such a file was in force before the job ran.
    pub(super) fn admit(&self, path: &Path, text: Text) -> io::Result<Text> {
        let is_new = |user: &Identity| !self.record().accepted.iter().any(|writers| writers.include(user));
        if let Some(Identity { uid, .. }) = self.job_users_among(&text.writers).into_iter().find(is_new) {
            return Err(io::Error::other(format!(
                "it now belongs to uid {uid} or can be written by it, and a job runs as that user; \
                 if you trust the file, let only root write to it"
            )));
        }
        self.record().accepted.insert(text.writers.clone());
        self.expose(path);
        Ok(text)
    }

    /// Reads a file that the configuration names, or that it finds in a folder.
    pub(super) fn read(&self, path: &Path) -> io::Result<Text> {
        Text::read_regular(path, None).and_then(|text| self.admit(path, text))
    }

    /// Takes note of a file or a folder whose content decides what root runs.
    pub(super) fn expose(&self, path: &Path) {
        let path = if path.as_os_str().is_empty() { ".".into() } else { path.components().collect() };
        self.record().unsurveyed.insert(path);
    }

    /// Finds out who can change what has been read, and the `runParts` that root runs. That matters only where a
    /// job has a user.
    pub(super) fn survey(&self, jobs: &[Arc<JobSpec>]) {
        let mut paths = std::mem::take(&mut self.record().unsurveyed);
        if jobs.iter().all(|job| job.settings.user.is_none()) {
            return;
        }
        for job in jobs {
            let is_root = || job.settings.job_user().is_none_or(|user| user.resolve().is_ok_and(|user| user.uid == 0));
            if let Some(folder) = job.command.as_ref().and_then(|command| command.parts_folder()).filter(|_| is_root())
            {
                let folder = job.settings.within_workdir(folder);
                let parts = std::fs::read_dir(&folder).into_iter().flatten().flatten().take(limits::INCLUDES);
                paths.extend(parts.map(|part| part.path()).chain([folder]));
            }
        }
        for path in paths {
            for writers in writers_along(&path) {
                self.record().exposed.entry(writers).or_insert_with(|| path.clone());
            }
        }
    }

    pub fn job_users_among(&self, writers: &Writers) -> Vec<Identity> {
        let users: Vec<JobUser> = self.record().job_users.keys().filter(|_| !writers.is_empty()).cloned().collect();
        users.iter().filter_map(|user| user.resolve().ok()).filter(|user| writers.include(user)).collect()
    }

    /// Whether any job has had a `user`.
    pub fn has_job_users(&self) -> bool {
        !self.record().job_users.is_empty()
    }

    /// Takes note of the jobs' users, and warns once of each path that one of them can change.
    pub fn add_job_users(&self, users: BTreeSet<JobUser>) {
        let Record { exposed, job_users, .. } = &mut *self.record();
        for user in users {
            let warned = job_users.entry(user.clone()).or_default();
            let Some(identity) = (!exposed.is_empty()).then(|| user.resolve().ok()).flatten() else { continue };
            for (_, path) in exposed.iter().filter(|(writers, _)| writers.include(&identity)) {
                if warned.insert(path.clone()) {
                    let (user, path) = (&user.name, path.display());
                    tracing::warn!(
                        "a job's user, `{user}`, can write to {path} or to a folder above it, \
                         and so could have anything run as root"
                    );
                }
            }
        }
    }
}
