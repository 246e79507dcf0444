//! The jobs' own log files. Each is written by its own thread, so a file that hangs holds up only the jobs that use it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use super::inbox::{Inbox, LogMessage, lock};
use super::lines::Batch;
use super::{Destination, Output, Rotation, Voice};

/// Once this many bytes are queued, the pipes that feed the file are no longer read.
const FULL: usize = 256 * 1024;
/// The pipes of runs that have ended are still read past `FULL`. Once this many bytes are queued, lines are dropped.
const OVERFULL: usize = 8 * 1024 * 1024;
/// How long a file's thread waits for more lines before it exits, so that a quiet file has no thread.
const LINGER: Duration = Duration::from_millis(200);

/// For each path, the rotation and the mode that the configuration in force gives it.
type FileSettings = HashMap<PathBuf, (Option<Rotation>, u32)>;

#[derive(Default)]
pub(super) struct JobFiles {
    open: Mutex<HashMap<PathBuf, Weak<JobFile>>>,
    settings: Arc<Mutex<FileSettings>>,
}

pub(crate) struct JobFile {
    path: PathBuf,
    inbox: Arc<Inbox>,
    /// Looked up at each write, since a file can stay open through a reload.
    settings: Arc<Mutex<FileSettings>>,
    output: Mutex<Output>,
    queue: Mutex<FileQueue>,
    changed: Condvar,
}

#[derive(Default)]
struct FileQueue {
    batch: Batch,
    must_reopen: bool,
    /// The tokens of the pipes that wait for room.
    paused: Vec<u64>,
    has_dropped: bool,
    has_thread: bool,
    is_writing: bool,
}

impl FileQueue {
    fn has_work(&self) -> bool {
        self.must_reopen || !self.batch.bytes.is_empty()
    }
}

impl JobFiles {
    /// Of the streams that name one path, the first with a rotation decides.
    pub fn configure(&self, destinations: &mut dyn Iterator<Item = &Destination>) {
        let mut settings = FileSettings::new();
        for destination in destinations {
            if let Destination::File { path, rotation, mode } = destination {
                let (chosen, _) = settings.entry(path.clone()).or_insert((None, *mode));
                *chosen = chosen.or(*rotation);
            }
        }
        *lock(&self.settings) = settings;
    }

    /// Streams that name one path share its file, so that they rotate it together.
    pub fn open(&self, path: &Path, destination: &Destination, inbox: &Arc<Inbox>) -> Result<Arc<JobFile>, String> {
        let known = lock(&self.open).get(path).and_then(Weak::upgrade);
        if let Some(file) = known {
            // The file may have been moved away since the last run.
            file.reopen();
            return Ok(file);
        }
        let output = Output::open(destination)?.into();
        let (queue, changed) = Default::default();
        let fresh = Arc::new(JobFile {
            path: path.to_owned(),
            inbox: inbox.clone(),
            settings: self.settings.clone(),
            output,
            queue,
            changed,
        });
        let mut files = lock(&self.open);
        let entry = files.entry(path.to_owned()).or_default();
        let file = entry.upgrade().unwrap_or(fresh);
        *entry = Arc::downgrade(&file);
        Ok(file)
    }

    fn all(&self) -> Vec<Arc<JobFile>> {
        let mut files = lock(&self.open);
        files.retain(|_, file| file.strong_count() > 0);
        files.values().filter_map(Weak::upgrade).collect()
    }

    pub fn reopen(&self) {
        self.all().iter().for_each(JobFile::reopen);
    }

    /// Waits until all that is queued has been written, or the time is up.
    pub fn flush(&self, patience: Duration) {
        let deadline = Instant::now() + patience;
        for file in self.all() {
            let left = deadline.saturating_duration_since(Instant::now());
            let is_busy = |queue: &mut FileQueue| queue.has_thread && (queue.is_writing || queue.has_work());
            drop(file.changed.wait_timeout_while(lock(&file.queue), left, is_busy));
        }
    }
}

impl JobFile {
    fn reopen(self: &Arc<Self>) {
        let mut queue = lock(&self.queue);
        queue.must_reopen = true;
        self.wake(&mut queue);
    }

    pub(super) fn add(self: &Arc<Self>, voice: &Voice, lines: &[u8], follows_part: bool) {
        let mut queue = lock(&self.queue);
        if queue.batch.bytes.len() < OVERFULL {
            queue.batch.add_unchanged(voice, lines, follows_part);
        } else if !std::mem::replace(&mut queue.has_dropped, true) {
            tracing::warn!("{} is not taking its lines, so some are dropped", self.path.display());
        }
        self.wake(&mut queue);
    }

    /// Whether the queue is full, so that the pipe with this token must not be read. If so, the log's thread gets
    /// `LogMessage::Resume` when there is room again.
    pub(super) fn makes_wait(&self, token: u64) -> bool {
        let mut queue = lock(&self.queue);
        let is_full = queue.has_thread && queue.batch.bytes.len() >= FULL;
        if is_full && !queue.paused.contains(&token) {
            queue.paused.push(token);
        }
        is_full
    }

    fn wake(self: &Arc<Self>, queue: &mut FileQueue) {
        if queue.has_thread {
            return self.changed.notify_all();
        }
        let file = self.clone();
        // Where no thread can be made, the next line tries again.
        queue.has_thread = crate::system::thread::start("log file", Box::new(move || file.work())).is_ok();
    }

    fn work(&self) {
        loop {
            let waited = self.changed.wait_timeout_while(lock(&self.queue), LINGER, |queue| !queue.has_work());
            let (mut queue, _) = waited.unwrap_or_else(PoisonError::into_inner);
            if !queue.has_work() {
                queue.has_thread = false;
                return;
            }
            let (bytes, paused) = (std::mem::take(&mut queue.batch.bytes), std::mem::take(&mut queue.paused));
            let must_reopen = std::mem::take(&mut queue.must_reopen);
            (queue.is_writing, queue.has_dropped) = (true, false);
            drop(queue);
            if !paused.is_empty() {
                self.inbox.post(LogMessage::Resume(paused));
            }
            let mut output = lock(&self.output);
            if let Some(&(rotation, mode)) = lock(&self.settings).get(&self.path) {
                output.configure(rotation, mode);
            }
            if must_reopen {
                output.reopen();
            }
            output.write(&bytes);
            lock(&self.queue).is_writing = false;
            self.changed.notify_all();
        }
    }
}
