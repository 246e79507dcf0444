//! The log: jobs' lines and our own, formatted and written on a thread of their own.
//!
//! Only that thread can block on the output. When it does, it stops reading the pipes, so jobs block on their writes
//! while supervision carries on.

mod files;
mod format;
mod inbox;
mod lines;
mod merge;
mod output;
mod pump;
mod route;
mod shared;
mod subscriber;
mod syslog;
mod tail;
mod writer;

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock, Weak};

use tokio::sync::oneshot;

pub(crate) use format::{instance_name, printable, use_colour};
pub(crate) use output::Output;
pub(crate) use route::{Route, Routing, Sink, Withheld};
pub(crate) use subscriber::{ASIDE, LIFECYCLE};
pub(crate) use tail::{Selection, TailLine};

use crate::system::process::ChildPid;
use crate::vocabulary::event::Name;
use inbox::{Inbox, LogMessage};
use pump::Pump;
use shared::Shared;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct LogSettings {
    pub level: Level,
    pub format: Format,
    pub destination: Destination,
    /// A log file is also copied to stdout.
    pub is_copied: bool,
    pub merges_json: bool,
    pub has_syslog: bool,
    /// The longest name of a job, for the pretty format's column.
    pub name_width: usize,
    /// How many jobs share the memory for recent lines.
    pub jobs: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Level {
    Debug,
    #[default]
    Info,
    Warn,
    Error,
    Fatal,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Format {
    #[default]
    Default,
    Text,
    Json,
    Pretty,
    Plain,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Destination {
    #[default]
    Stdout,
    Stderr,
    File {
        path: PathBuf,
        rotation: Option<Rotation>,
        /// The mode that the file gets if it has to be created.
        mode: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Rotation {
    pub size: u64,
    pub files: u8,
}

/// Whose lines a pipe carries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Speaker {
    /// The job's name, and the instance's number if the job has replicas.
    Job(Name, Option<u32>),
    /// The check's full name, such as `check.web`.
    Check(Name),
}

impl Speaker {
    fn name(&self) -> &Name {
        match self {
            Self::Job(name, _) | Self::Check(name) => name,
        }
    }

    /// The name of the field that holds the speaker's name in a record.
    fn key(&self) -> &'static str {
        if matches!(self, Self::Job(..)) { "job" } else { "check" }
    }

    fn instance(&self) -> Option<u32> {
        if let Self::Job(_, instance) = self { *instance } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StreamKind {
    Stdout,
    Stderr,
    Syslog,
}

impl StreamKind {
    fn name(self) -> &'static str {
        match self {
            Self::Stdout => "stdout",
            Self::Stderr => "stderr",
            Self::Syslog => "syslog",
        }
    }
}

/// One stream of one process.
#[derive(Clone, Debug)]
pub(crate) struct Voice {
    pub speaker: Speaker,
    pub pid: i32,
    pub stream: StreamKind,
}

/// A handle to the log. Of its methods, only `open` can block.
#[derive(Clone)]
pub(crate) struct Logger(Arc<Shared>);

impl Logger {
    pub fn new(settings: LogSettings, output: Output) -> io::Result<Self> {
        // The inbox starts the thread at its first line, and so needs a weak reference to the `Shared` that owns it.
        let owner = Arc::new(OnceLock::<Weak<Shared>>::new());
        let known = owner.clone();
        let start_thread = move || _ = known.get().and_then(Weak::upgrade).map(|shared| Self(shared).start());
        let inbox = Inbox::new(LogMessage::Reconfigure(settings.clone(), output), Box::new(start_thread))?;
        let shared = Arc::new(Shared::new(inbox)?);
        let _ = owner.set(Arc::downgrade(&shared));
        shared.apply(&settings);
        Ok(Self(shared))
    }

    /// Sends `tracing` events to this log.
    pub fn dispatch(&self) -> tracing::Dispatch {
        tracing::Dispatch::new(subscriber::ToLog(self.0.clone()))
    }

    /// Starts the thread, which otherwise waits for the first line.
    pub fn start(&self) -> io::Result<()> {
        if self.0.started.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        let (shared, log) = (self.0.clone(), self.dispatch());
        let work = move || {
            // An exit wakes this thread several times, and the restart should not wait for it.
            crate::system::thread::wake_without_preempting();
            tracing::dispatcher::with_default(&log, || Pump::new(shared).run())
        };
        crate::system::thread::start("log", Box::new(work))
            .inspect_err(|_| self.0.started.store(false, Ordering::Relaxed))
    }

    /// Logs the lines that arrive on the read end of a pipe, until it closes.
    pub fn attach(&self, pipe: OwnedFd, voice: Voice, sink: Sink) {
        let _ = self.start();
        self.0.attach(pipe, voice, sink);
    }

    /// Opens the route's file, if it has one that is not open yet.
    pub fn open(&self, route: &Route) -> Result<Sink, String> {
        Sink::open(route, &self.0.files, &self.0.inbox)
    }

    /// A place for lines that are logged only if they turn out to matter.
    pub fn withhold(&self) -> Arc<Withheld> {
        Withheld::new(self.0.inbox.clone())
    }

    /// Registers a process that is about to start, so that its syslog messages can be attributed to `speaker`.
    pub fn introduce(&self, child: &Arc<ChildPid>, speaker: impl FnOnce() -> Speaker) {
        self.0.syslog.introduce(child, speaker);
    }

    pub fn reconfigure(&self, settings: LogSettings, output: Output) {
        self.0.apply(&settings);
        self.0.inbox.post(LogMessage::Reconfigure(settings, output));
    }

    /// Sets the rotation and the mode of the jobs' files, also of those that are open.
    pub fn configure_files<'a>(&self, routings: impl Iterator<Item = &'a Routing>) {
        let routes = routings.flat_map(|routing| [&routing.stdout].into_iter().chain(&routing.stderr));
        self.0.files.configure(&mut routes.filter_map(Route::destination));
    }

    pub fn reopen(&self) {
        self.0.files.reopen();
        self.0.inbox.post(LogMessage::Reopen);
    }

    /// The future is done once the lines that are in the pipes now have reached the tails.
    pub fn catch_up(&self) -> impl Future<Output = ()> + use<> {
        let (done, wait) = oneshot::channel();
        self.0.inbox.post(LogMessage::CatchUp(done));
        async { _ = wait.await }
    }

    /// Writes out all that is pending and ends the log's thread. The future is done once all has been written.
    pub fn close(&self) -> impl Future<Output = ()> + use<> {
        let (done, wait) = oneshot::channel();
        if self.0.has_unwritten_lines() || self.0.started.load(Ordering::Relaxed) {
            self.0.inbox.post(LogMessage::Close(done));
            // Where no thread can be made, the caller writes the lines, since they may say why the supervisor ends.
            if !self.0.started.swap(true, Ordering::Relaxed) {
                Pump::new(self.0.clone()).run();
            }
        }
        async { _ = wait.await }
    }

    /// Drops the recent lines of every job that `is_job` rejects. Lines of such a job that are still in a pipe are
    /// dropped by the next call.
    pub fn keep_tails_of(&self, is_job: impl Fn(&str) -> bool) {
        self.0.tails().keep_only(is_job);
    }

    /// Recent lines, and the position after them.
    pub fn tail(&self, selection: &Selection) -> (Vec<TailLine>, u64) {
        self.0.tails().select(selection)
    }
}
