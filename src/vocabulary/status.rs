//! The one value in which a job tells everyone else how it stands.

use std::time::Instant;

use super::health::Status;

/// A job derives it from its own state and publishes it on each change. Others keep only the latest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct JobStatus {
    pub running: bool,
    /// Whether it has anything to judge its health by.
    pub checked: bool,
    /// `None` until there is a verdict.
    pub health: Option<Status>,
    /// It has been healthy in the run that is under way, whatever it is now.
    pub was_healthy: bool,
    /// A process has started, even if it has ended since. A stop by hand takes that back.
    pub started: bool,
    /// Likewise, but a failure to start counts too.
    pub attempted: bool,
    /// The latest run of every instance was a success.
    pub succeeded: bool,
    pub outlook: Outlook,
}

/// Whether a job will run again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Outlook {
    /// It runs, or may yet. So does a job that a reload is replacing.
    #[default]
    MayRun,
    /// An operator has stopped it.
    Held,
    Ended(Ending),
    /// It has never run, and what it waits for can no longer come.
    Blocked(Ending),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ending {
    /// Of the exit that led to it.
    pub at: Instant,
    /// `None` if it never ran.
    pub code: Option<u8>,
    pub grade: Grade,
    /// A shutdown has ended it.
    pub was_closed: bool,
}

/// How well something ended, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Grade {
    Success,
    /// It died of the stop signal that it was sent.
    Interrupted,
    Failure,
}

impl Outlook {
    pub fn ending(self) -> Option<Ending> {
        match self {
            Self::Ended(ending) | Self::Blocked(ending) => Some(ending),
            Self::MayRun | Self::Held => None,
        }
    }
}

impl JobStatus {
    pub fn is_healthy(&self) -> bool {
        self.health == Some(Status::Passing)
    }

    /// The status of a name that two jobs share: either can meet a dependency, and it has ended once both have.
    pub fn with_namesake(self, other: Self) -> Self {
        let rank = |outlook: &Outlook| match outlook {
            Outlook::Blocked(ending) | Outlook::Ended(ending) => (0, Some((ending.grade, ending.code.is_some()))),
            Outlook::Held => (1, None),
            Outlook::MayRun => (2, None),
        };
        Self {
            running: self.running || other.running,
            checked: self.checked || other.checked,
            health: self.health.into_iter().chain(other.health).min(),
            was_healthy: self.was_healthy || other.was_healthy,
            started: self.started || other.started,
            attempted: self.attempted || other.attempted,
            succeeded: self.succeeded || other.succeeded,
            outlook: std::cmp::max_by_key(self.outlook, other.outlook, rank),
        }
    }
}
