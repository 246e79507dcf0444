//! Who owns the files that a configuration is read from. Whoever can change them can run anything as root.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::accounts::Identity;
use crate::safe_path::is_foreign;
use crate::text::Text;

/// It is shared by all readings in a supervisor's life.
#[derive(Clone, Default)]
pub(crate) struct Authors(Arc<Mutex<Ownership>>);

#[derive(Default)]
struct Ownership {
    /// The users besides root whose files have been accepted.
    accepted: BTreeSet<u32>,
    /// For each user besides root that owns a file or its folder, one such file. A warning takes it out.
    exposed: BTreeMap<u32, PathBuf>,
    /// Every `user` that a job has had.
    job_users: BTreeSet<String>,
}

impl Authors {
    fn record(&self) -> MutexGuard<'_, Ownership> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Refuses a file of a job's user, unless that user's files were in force before the job ran.
    pub(super) fn admit(&self, path: &Path, text: Text) -> std::io::Result<Text> {
        let owner = text.owner.filter(|uid| is_foreign(*uid));
        if let Some(uid) = owner.filter(|uid| !self.record().accepted.contains(uid) && self.is_job_user(*uid)) {
            let why = format!("it now belongs to uid {uid}, which a job runs as; if you trust it, give it to root");
            return Err(std::io::Error::other(why));
        }
        let folder = std::path::absolute(path).ok().and_then(|path| path.parent()?.metadata().ok());
        let mut record = self.record();
        record.accepted.extend(owner);
        for uid in owner.into_iter().chain(folder.map(|folder| folder.uid()).filter(|uid| is_foreign(*uid))) {
            record.exposed.entry(uid).or_insert_with(|| path.to_owned());
        }
        Ok(text)
    }

    pub fn is_job_user(&self, uid: u32) -> bool {
        self.record().job_users.iter().any(|user| Identity::resolve(user).is_ok_and(|user| user.uid == uid))
    }

    /// Whether any job has had a `user`.
    pub fn has_job_users(&self) -> bool {
        !self.record().job_users.is_empty()
    }

    /// Takes note of the jobs' users, and warns of each new one that can change the configuration.
    pub fn add_job_users(&self, users: &BTreeSet<String>) {
        let record = &mut *self.record();
        for user in users.iter().filter(|user| record.job_users.insert((*user).clone()) && !record.exposed.is_empty()) {
            if let Some(path) = Identity::resolve(user).ok().and_then(|user| record.exposed.get(&user.uid)) {
                let path = path.display();
                tracing::warn!(
                    "a job's user, `{user}`, owns {path} or its folder, and so could have anything run as root"
                );
            }
        }
    }
}
