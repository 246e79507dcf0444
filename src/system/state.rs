//! The state folder: checks registered at run time, and the statuses of TTL checks.
//!
//! Each record is a JSON file of its own, so damage costs one record. docs/checks.md has the format.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::Mutex;

use super::safe_path::{Access, Folder, Writers};
use super::text::Text;
use crate::vocabulary::health::Status;

/// The default of `stateDir`.
pub(crate) const STATE_DIR: &str = "/var/lib/pilotlight";
const VERSION: u64 = 1;
/// The longest that a caller waits for the disk.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) trait Record: Serialize + DeserializeOwned + Send + 'static {
    const FOLDER: &str;

    fn id(&self) -> &str;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredCheck {
    pub id: String,
    /// The body of the registration.
    pub definition: Value,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredStatus {
    pub id: String,
    pub status: Status,
    pub output: String,
    pub expires: Timestamp,
}

impl Record for StoredCheck {
    const FOLDER: &str = "checks";

    fn id(&self) -> &str {
        &self.id
    }
}

impl Record for StoredStatus {
    const FOLDER: &str = "statuses";

    fn id(&self) -> &str {
        &self.id
    }
}

#[derive(Serialize)]
struct Versioned<'a, R> {
    version: u64,
    #[serde(flatten)]
    record: &'a R,
}

#[derive(Clone)]
pub(crate) struct Store {
    folder: PathBuf,
    /// The lock makes changes run one at a time, in order. Its value is whether the last change failed, so that a
    /// lasting fault is logged once.
    turn: Arc<Mutex<bool>>,
    /// Whether it is known that there was no folder when the store was made.
    was_absent: bool,
}

impl Store {
    pub fn new(folder: PathBuf) -> Self {
        // Most images have no state folder, and starting a thread to find that out would slow every start.
        let was_absent = folder == Path::new(STATE_DIR) && !is_listed(&folder);
        Self { folder, turn: Arc::default(), was_absent }
    }

    /// The file is named by a hash of the id, since an id may hold any character and be too long for a file name.
    fn path<R: Record>(&self, id: &str) -> PathBuf {
        let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, id.as_bytes());
        let name: String = digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        self.folder.join(R::FOLDER).join(name + ".json")
    }

    /// Reads the records of one kind that an earlier run has left, each with the writers of its file, and sets damaged
    /// files aside.
    pub fn load<R: Record>(&self) -> Vec<(R, Writers)> {
        let folder = self.folder.join(R::FOLDER);
        if self.was_absent {
            return Vec::new();
        }
        let path = folder.clone();
        super::thread::within(PATIENCE, "state", move || Self::read_all(&path)).unwrap_or_else(|| {
            tracing::warn!("stateDir: cannot read {}: the disk does not answer", folder.display());
            Vec::new()
        })
    }

    fn read_all<R: Record>(folder: &Path) -> Vec<(R, Writers)> {
        let entries = Folder::open(folder, Access::Read).and_then(|folder| folder.list()).inspect_err(|error| {
            if !matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) {
                tracing::warn!("stateDir: cannot read {}: {error}", folder.display());
            }
        });
        let paths = entries.into_iter().flatten().map(|name| folder.join(name));
        paths.filter(|path| path.extension().is_some_and(|end| end == "json")).filter_map(|path| read(&path)).collect()
    }

    /// The future is done once the record is on the disk, or the write has failed and a warning has been logged.
    pub fn save<R: Record>(&self, record: &R) -> impl Future<Output = ()> + use<R> {
        let (path, bytes) = (self.path::<R>(record.id()), serde_json::to_vec(&Versioned { version: VERSION, record }));
        self.change(move || write(&path, &bytes?))
    }

    pub fn remove<R: Record>(&self, id: &str) -> impl Future<Output = ()> + use<R> {
        let path = self.path::<R>(id);
        self.change(move || match remove(&path) {
            Err(_) if !path.exists() => Ok(()),
            result => result,
        })
    }

    fn change<Work: FnOnce() -> io::Result<()> + Send + 'static>(
        &self,
        work: Work,
    ) -> impl Future<Output = ()> + use<Work> {
        let Self { folder, turn, .. } = self.clone();
        async move {
            let warn = move |cause: &dyn std::fmt::Display| {
                tracing::warn!(
                    "stateDir: cannot write to {}: {cause}; checks work, but will not survive a restart",
                    folder.display()
                );
            };
            let report = warn.clone();
            let change = async {
                let mut failing = turn.lock_owned().await;
                let work = move || {
                    let result = work();
                    if let (Err(error), false) = (&result, *failing) {
                        report(error);
                    }
                    *failing = result.is_err();
                };
                super::thread::run("state", work).await
            };
            match tokio::time::timeout(PATIENCE, change).await {
                Ok(Ok(())) => {}
                Ok(Err(error)) => warn(&error),
                Err(_) => warn(&"the disk does not answer"),
            }
        }
    }
}

fn read<R: Record>(path: &Path) -> Option<(R, Writers)> {
    let text = Text::read_regular(path, None)
        .inspect_err(|error| tracing::warn!("stateDir: cannot read {}: {error}", path.display()));
    if text
        .as_ref()
        .is_err_and(|error| error.raw_os_error().is_some() || error.kind() == io::ErrorKind::PermissionDenied)
    {
        return None;
    }
    let writers = text.as_ref().map(|text| text.writers.clone()).unwrap_or_default();
    let value: Value = text.ok().and_then(|text| serde_json::from_str(&text.content).ok()).unwrap_or_default();
    match (value["version"].as_u64(), R::deserialize(&value)) {
        (Some(VERSION), Ok(record)) => return Some((record, writers)),
        (Some(newer), _) if newer > VERSION => {
            tracing::warn!("stateDir: {} is from a newer release, and is left as it is", path.display())
        }
        _ => {
            let numbered = (1..).map(|number| {
                path.with_extension(if number == 1 { "damaged".to_owned() } else { format!("damaged{number}") })
            });
            let aside = numbered.take(1000).find(|aside| !aside.exists())?;
            match Folder::holding(path)
                .and_then(|(folder, name)| folder.rename(name, aside.file_name().unwrap_or(name)))
            {
                Ok(()) => tracing::warn!("stateDir: a damaged file was set aside as {}", aside.display()),
                Err(error) => {
                    tracing::warn!("stateDir: {} is damaged, and cannot be set aside: {error}", path.display())
                }
            }
        }
    }
    None
}

/// A crash at any point leaves either the old record or the new one.
fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let (folder, name) = (Folder::create(path.parent().unwrap_or(path), 0o700)?, path.file_name().unwrap_or_default());
    let draft = Path::new(name).with_extension("draft").into_os_string();
    let _ = folder.remove(&draft);
    let mut file = folder.create_file(&draft, 0o600)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    folder.rename(&draft, name)?;
    folder.sync()
}

fn remove(path: &Path) -> io::Result<()> {
    let (folder, name) = Folder::holding(path)?;
    folder.remove(name)?;
    folder.sync()
}

/// Whether the parent folder lists this folder. Unlike `stat`, that cannot hang on a file system that is mounted there.
fn is_listed(folder: &Path) -> bool {
    let mut entries = folder.parent().and_then(|parent| parent.read_dir().ok()).into_iter().flatten().flatten();
    entries.any(|entry| Some(&*entry.file_name()) == folder.file_name())
}
