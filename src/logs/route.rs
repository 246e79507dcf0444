//! Where one stream of a process goes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::files::{JobFile, JobFiles};
use super::inbox::{Inbox, LogMessage, Speech, lock};
use super::{Destination, Level, StreamKind, Voice};
use crate::vocabulary::limits;

/// Where a stream goes, as the configuration states it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Route {
    #[default]
    Log,
    Nowhere,
    /// To this destination unchanged, without the log's time stamp and format.
    Direct(Destination),
    /// Both unchanged to this destination, and to the log.
    Copied(Destination),
}

impl Route {
    pub fn destination(&self) -> Option<&Destination> {
        match self {
            Self::Direct(destination) | Self::Copied(destination) => Some(destination),
            Self::Log | Self::Nowhere => None,
        }
    }
}

/// Where a job's two streams go.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Routing {
    pub stdout: Route,
    /// `None` merges stderr into stdout, which keeps the order of their lines.
    pub stderr: Option<Route>,
    pub is_terminal: bool,
}

/// A `Route` whose file, if it has one, has been opened.
#[derive(Clone)]
pub(crate) enum Sink {
    Log,
    Nowhere,
    Console { stream: StreamKind, is_logged: bool },
    File { file: Arc<JobFile>, is_logged: bool },
    Withheld(Arc<Withheld>),
}

impl Sink {
    pub(super) fn open(route: &Route, files: &JobFiles, inbox: &Arc<Inbox>) -> Result<Self, String> {
        let (destination, is_logged) = match route {
            Route::Log => return Ok(Self::Log),
            Route::Nowhere => return Ok(Self::Nowhere),
            Route::Direct(destination) => (destination, false),
            Route::Copied(destination) => (destination, true),
        };
        Ok(match destination {
            Destination::Stdout => Self::Console { stream: StreamKind::Stdout, is_logged },
            Destination::Stderr => Self::Console { stream: StreamKind::Stderr, is_logged },
            Destination::File { path, .. } => Self::File { file: files.open(path, destination, inbox)?, is_logged },
        })
    }
}

/// The lines of a quiet check. They are logged when this is dropped, unless `dismiss` was called.
pub(crate) struct Withheld {
    inbox: Arc<Inbox>,
    lines: Mutex<(Vec<Speech>, usize)>,
    is_dismissed: AtomicBool,
}

impl Withheld {
    pub(super) fn new(inbox: Arc<Inbox>) -> Arc<Self> {
        Arc::new(Self { inbox, lines: Mutex::default(), is_dismissed: AtomicBool::new(false) })
    }

    pub(super) fn keep(&self, voice: &Voice, lines: &[u8]) {
        let (kept, bytes) = &mut *lock(&self.lines);
        if *bytes < limits::LINE_BYTES {
            *bytes += lines.len() + size_of::<Speech>();
            kept.push(Speech { voice: voice.clone(), level: Level::Info, lines: lines.to_vec() });
        }
    }

    pub fn dismiss(&self) {
        self.is_dismissed.store(true, Ordering::Relaxed);
    }
}

impl Drop for Withheld {
    fn drop(&mut self) {
        if !*self.is_dismissed.get_mut() {
            for speech in lock(&self.lines).0.drain(..) {
                self.inbox.post(LogMessage::Speech(speech));
            }
        }
    }
}
