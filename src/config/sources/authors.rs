//! Tracks who can change the configuration's files, since those users can make the supervisor run anything as root.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::config::blocks::job::JobSpec;
use crate::system::accounts::{Identity, JobUser};
use crate::system::safe_path::{Writers, or_current, writers_along};
use crate::system::text::Text;
use crate::vocabulary::limits;

/// How long `survey` waits for the `runParts` folders. One may be on a hung mount, which must delay only its own job.
const PARTS_PATIENCE: Duration = Duration::from_secs(1);

/// The record of who can write to the configuration. Clones share it, so it lasts through every reload.
#[derive(Clone, Default)]
pub(crate) struct Authors(Arc<Mutex<AuthorsState>>);

#[derive(Default)]
struct AuthorsState {
    /// The writers of the files that have been accepted.
    accepted: Vec<Writers>,
    /// The files and folders that have been read since the last `survey`.
    unsurveyed: Vec<PathBuf>,
    /// Each set of users who can change a file, a folder on its path or a searched folder, with one such path.
    exposed: Vec<(Writers, PathBuf)>,
    /// Every user that a job has had.
    job_users: BTreeSet<JobUser>,
    /// The warnings logged so far, so that none is repeated.
    warnings: BTreeSet<String>,
}

impl Authors {
    fn record(&self) -> MutexGuard<'_, AuthorsState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Refuses a file that a job's user can write to, unless that user could already write to a file accepted before
    /// the job ran.
    pub(in crate::config) fn admit(&self, path: &Path, text: Text) -> io::Result<Text> {
        let is_new = |user: &Identity| !self.record().accepted.iter().any(|writers| writers.include(user));
        if let Some(Identity { uid, .. }) = self.job_users_among(&text.writers).into_iter().find(is_new) {
            return Err(io::Error::other(format!(
                "it now belongs to uid {uid} or can be written by it, and a job runs as that user; \
                 if you trust the file, let only root write to it"
            )));
        }
        if !self.record().accepted.contains(&text.writers) {
            self.record().accepted.push(text.writers.clone());
        }
        self.expose(path);
        Ok(text)
    }

    /// Reads a file that the configuration names, or that it finds in a folder.
    pub fn read(&self, path: &Path) -> io::Result<Text> {
        Text::read_regular(path, None).and_then(|text| self.admit(path, text))
    }

    /// Takes note of a file or a folder whose content decides what root runs.
    pub(in crate::config) fn expose(&self, path: &Path) {
        let path = or_current(path).components().collect();
        let unsurveyed = &mut self.record().unsurveyed;
        // Bound the list, since each SIGHUP rereads the check files without a `survey` to empty it.
        if unsurveyed.len() < 2 * limits::INCLUDES {
            unsurveyed.push(path);
        }
    }

    /// Records who can change the paths that have been read, and the `runParts` folders that root runs. This is skipped
    /// unless some job has a `user`.
    pub(in crate::config) fn survey(&self, jobs: &[Arc<JobSpec>]) {
        let paths = std::mem::take(&mut self.record().unsurveyed);
        if jobs.iter().all(|job| job.settings.user.is_none()) {
            return;
        }
        let mut exposures = exposures_of(paths);
        let parts_of_root = |job: &Arc<JobSpec>| {
            let folder = job.settings.within_workdir(job.command.as_ref()?.parts_folder()?);
            job.settings.job_user().is_none_or(|user| user.resolve().is_ok_and(|user| user.uid == 0)).then_some(folder)
        };
        let folders: Vec<PathBuf> = jobs.iter().filter_map(parts_of_root).collect();
        if !folders.is_empty() {
            let with_parts = |folder: &PathBuf| {
                let parts = std::fs::read_dir(folder).into_iter().flatten().flatten().take(limits::INCLUDES);
                std::iter::once(folder.clone()).chain(parts.map(|part| part.path())).collect::<Vec<_>>()
            };
            let look = move || exposures_of(folders.iter().flat_map(with_parts).collect());
            exposures.extend(crate::system::thread::within(PARTS_PATIENCE, "parts", look).unwrap_or_default());
        }
        let exposed = &mut self.record().exposed;
        for (writers, path) in exposures {
            if !exposed.iter().any(|(known, _)| *known == writers) {
                exposed.push((writers, path));
            }
        }
    }

    pub fn job_users_among(&self, writers: &Writers) -> Vec<Identity> {
        let users: Vec<JobUser> = self.record().job_users.iter().filter(|_| !writers.is_empty()).cloned().collect();
        users.iter().filter_map(|user| user.resolve().ok()).filter(|user| writers.include(user)).collect()
    }

    /// Whether any job has had a `user`.
    pub fn has_job_users(&self) -> bool {
        !self.record().job_users.is_empty()
    }

    /// Takes note of the jobs' users, and warns once of each path that one of them can change.
    pub fn add_job_users(&self, users: impl Iterator<Item = JobUser>) {
        let AuthorsState { exposed, job_users, warnings, .. } = &mut *self.record();
        job_users.extend(users);
        for user in job_users.iter().filter(|_| !exposed.is_empty()) {
            let Ok(identity) = user.resolve() else { continue };
            for (_, path) in exposed.iter().filter(|(writers, _)| writers.include(&identity)) {
                let (user, path) = (&user.name, path.display());
                let warning = format!(
                    "a job's user, `{user}`, can write to {path} or to a folder above it, \
                     and so could have anything run as root"
                );
                if warnings.insert(warning.clone()) {
                    tracing::warn!("{warning}");
                }
            }
        }
    }
}

fn exposures_of(paths: Vec<PathBuf>) -> Vec<(Writers, PathBuf)> {
    paths.iter().flat_map(|path| writers_along(path).into_iter().map(|writers| (writers, path.clone()))).collect()
}
