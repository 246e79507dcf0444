//! Events, their kinds, and the names of their sources.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

/// The name of a job, a check or any other source of events.
pub(crate) type Name = Arc<str>;

/// The source of events that concern the whole supervisor.
pub(crate) const GLOBAL: &str = "global";

/// What happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventKind {
    /// The supervisor is ready to start jobs.
    Startup,
    /// The supervisor has begun to shut down.
    Shutdown,
    /// Every job has stopped and the supervisor is about to exit.
    Quit,
    /// Maintenance was switched on.
    EnterMaintenance,
    /// Maintenance was switched off.
    ExitMaintenance,
    /// The supervisor received the signal that the source names.
    Signal,
    /// A job's process was started.
    Started,
    /// A check passed, or a watched service has instances.
    Healthy,
    /// A check failed, or a watched service has no instance left.
    Unhealthy,
    /// A job's process ended with a code that counts as success.
    ExitSuccess,
    /// A job's process failed, was killed or could not start.
    ExitFailed,
    /// A job is about to stop.
    Stopping,
    /// A job has stopped.
    Stopped,
    /// A job's `when.timeout` ran out.
    TimerExpired,
    /// A job's program could not start.
    Error,
    /// A job failed and its policy allows no further restart.
    Failed,
    /// A watched service's instances changed.
    Changed,
    /// Traffic switched to a job's new instances.
    Deployed,
    /// A job's new instances were given up.
    DeployFailed,
    /// An event that an extension declares.
    Custom(&'static str),
}

impl EventKind {
    pub(crate) const OF_SUPERVISOR: [Self; 5] =
        [Self::Startup, Self::Shutdown, Self::Quit, Self::EnterMaintenance, Self::ExitMaintenance];
    pub(crate) const OF_JOB: [Self; 12] = [
        Self::Started,
        Self::Healthy,
        Self::Unhealthy,
        Self::ExitSuccess,
        Self::ExitFailed,
        Self::Stopping,
        Self::Stopped,
        Self::TimerExpired,
        Self::Error,
        Self::Failed,
        Self::Deployed,
        Self::DeployFailed,
    ];
    pub(crate) const OF_WATCH: [Self; 3] = [Self::Changed, Self::Healthy, Self::Unhealthy];
    pub(crate) const OF_HEALTH_COMMAND: [Self; 2] = [Self::ExitSuccess, Self::ExitFailed];
    pub(crate) const OF_CHECK: [Self; 2] = [Self::Healthy, Self::Unhealthy];

    /// The event's name, as configurations spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Startup => "startup",
            Self::Shutdown => "shutdown",
            Self::Quit => "quit",
            Self::EnterMaintenance => "enterMaintenance",
            Self::ExitMaintenance => "exitMaintenance",
            Self::Signal => "signal",
            Self::Started => "started",
            Self::Healthy => "healthy",
            Self::Unhealthy => "unhealthy",
            Self::ExitSuccess => "exitSuccess",
            Self::ExitFailed => "exitFailed",
            Self::Stopping => "stopping",
            Self::Stopped => "stopped",
            Self::TimerExpired => "timerExpired",
            Self::Error => "error",
            Self::Failed => "failed",
            Self::Changed => "changed",
            Self::Deployed => "deployed",
            Self::DeployFailed => "deployFailed",
            Self::Custom(name) => name,
        }
    }

    pub(crate) fn built_in() -> impl Iterator<Item = Self> {
        let rest = [Self::Changed, Self::Signal];
        Self::OF_SUPERVISOR.into_iter().chain(Self::OF_JOB).chain(rest)
    }

    /// The built-in event of this name, or else a custom one.
    pub(crate) fn named(name: &'static str) -> Self {
        Self::parse(name).unwrap_or(Self::Custom(name))
    }

    pub(crate) fn parse(name: &str) -> Option<Self> {
        Self::built_in().find(|kind| kind.name().eq_ignore_ascii_case(name))
    }

    /// Whether this event is part of a stop or a shutdown. A job that it triggers is a hook, and runs as others stop.
    pub(crate) fn is_farewell(self) -> bool {
        matches!(self, Self::Stopping | Self::Stopped | Self::Shutdown | Self::Quit)
    }
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// One occurrence in the life of a job, a watch, a check or the supervisor.
#[derive(Clone, Debug)]
pub struct Event {
    pub(crate) source: Name,
    pub(crate) kind: EventKind,
    pub(crate) detail: Box<str>,
    pub(crate) time: SystemTime,
}

impl Event {
    /// An event that happens now.
    pub fn new(source: impl Into<Arc<str>>, kind: EventKind, detail: impl Into<Box<str>>) -> Self {
        Self { source: source.into(), kind, detail: detail.into(), time: SystemTime::now() }
    }

    /// The name of the event's source: a job's name, `global`, `watch.NAME`, `check.ID`, a signal or an extension.
    pub fn source(&self) -> &str {
        &self.source
    }

    /// What happened.
    pub fn kind(&self) -> EventKind {
        self.kind
    }

    /// A short text for people, such as `exit code 3`. It may be empty.
    pub fn detail(&self) -> &str {
        &self.detail
    }

    /// For `started`: the pid of the process, if the job has a command.
    pub fn pid(&self) -> Option<u32> {
        self.detail.rsplit_once("pid ").filter(|_| self.kind == EventKind::Started)?.1.parse().ok()
    }

    /// When it happened, by the wall clock.
    pub fn time(&self) -> SystemTime {
        self.time
    }
}
