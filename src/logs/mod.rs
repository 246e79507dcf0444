//! The log: jobs' lines and our own, formatted and written on a thread of their own.
//!
//! That thread is the only one that can block on the output. It then stops reading, so jobs block
//! on their pipes, while supervision carries on.

mod files;
mod format;
mod inbox;
mod lines;
mod merge;
mod output;
mod pump;
mod route;
mod subscriber;
mod syslog;
mod tail;
mod writer;

use std::io;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::oneshot;

pub(crate) use format::{instance_name, printable, use_colour};
pub(crate) use output::Output;
pub(crate) use route::{Route, Routing, Sink, StreamKind, Withheld};
pub(crate) use subscriber::{ASIDE, LIFECYCLE};
pub(crate) use tail::{Selection, TailLine};

use crate::system::process::ChildPid;
use crate::vocabulary::event::Name;
use inbox::{LogMessage, Shared};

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
        /// For a file that has to be made.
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
    /// With the number of the instance, where it has replicas.
    Job(Name, Option<u32>),
    /// Under its full name, such as `check.web`.
    Check(Name),
}

impl Speaker {
    fn name(&self) -> &Name {
        match self {
            Self::Job(name, _) | Self::Check(name) => name,
        }
    }

    /// The field that names it in a record.
    fn key(&self) -> &'static str {
        if matches!(self, Self::Job(..)) { "job" } else { "check" }
    }

    fn instance(&self) -> Option<u32> {
        if let Self::Job(_, instance) = self { *instance } else { None }
    }
}

/// One stream of one process.
#[derive(Clone, Debug)]
pub(crate) struct Voice {
    pub speaker: Speaker,
    pub pid: i32,
    pub stream: StreamKind,
}

/// A handle to the log. None of its methods blocks, but for `open`.
#[derive(Clone)]
pub(crate) struct Logger(Arc<Shared>);

impl Logger {
    pub fn new(settings: LogSettings, output: Output) -> io::Result<Self> {
        Shared::new(settings, output).map(Self)
    }

    /// Sends `tracing` events to this log.
    pub fn dispatch(&self) -> tracing::Dispatch {
        tracing::Dispatch::new(subscriber::ToLog(self.0.clone()))
    }

    /// Starts the thread, which otherwise waits for the first line.
    pub fn start(&self) -> io::Result<()> {
        self.0.start()
    }

    /// Logs the lines that arrive on the read end of a pipe, until it closes.
    pub fn attach(&self, pipe: OwnedFd, voice: Voice, sink: Sink) {
        self.0.attach(pipe, voice, sink);
    }

    /// Opens the route's file, if it has one that is not open yet.
    pub fn open(&self, route: &Route) -> Result<Sink, String> {
        Sink::open(route, &self.0)
    }

    /// A place for lines that are logged only if they turn out to matter.
    pub fn withhold(&self) -> Arc<Withheld> {
        Withheld::new(self.0.clone())
    }

    /// Says whose process is about to start, so that its messages to syslog can be told from others.
    pub fn introduce(&self, child: &Arc<ChildPid>, speaker: impl FnOnce() -> Speaker) {
        self.0.syslog.introduce(child, speaker);
    }

    pub fn reconfigure(&self, settings: LogSettings, output: Output) {
        self.0.apply(&settings);
        self.0.post(LogMessage::Reconfigure(settings, output));
    }

    pub fn reopen(&self) {
        self.0.files.reopen();
        self.0.post(LogMessage::Reopen);
    }

    /// The future is done once the lines that are in the pipes now have reached the tails.
    pub fn catch_up(&self) -> impl Future<Output = ()> + use<> {
        let (done, wait) = oneshot::channel();
        self.0.post(LogMessage::CatchUp(done));
        async { _ = wait.await }
    }

    /// Writes out all that is pending and ends the thread. The future is done when that is.
    pub fn close(&self) -> impl Future<Output = ()> + use<> {
        let (done, wait) = oneshot::channel();
        self.0.close(done);
        async { _ = wait.await }
    }

    /// Drops the recent lines of all other jobs. Lines that were still in a pipe go at the next call.
    pub fn keep_tails_of(&self, is_job: impl Fn(&str) -> bool) {
        self.0.tails().keep_only(is_job);
    }

    /// Recent lines, and the position after them.
    pub fn tail(&self, selection: &Selection) -> (Vec<TailLine>, u64) {
        self.0.tails().select(selection)
    }
}
