//! `JobStatus`, which a job publishes so that other jobs and the supervisor know its state.

use std::time::Instant;

use super::event::EventKind;
use super::health::Status;

/// Derived from a job's state and published on each change. Subscribers keep only the latest value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct JobStatus {
    pub running: bool,
    /// A job without a command counts as running, but has no process whose end could be waited for.
    pub has_command: bool,
    /// Whether the job has a check, or a `deploy` port, to judge its health by.
    pub checked: bool,
    /// `None` until the checks have given enough results to decide.
    pub health: Option<Status>,
    /// The job has been healthy during the current run, even if it is not now.
    pub was_healthy: bool,
    /// A process has started, even if it has ended since. Stopping the job by hand resets this.
    pub started: bool,
    /// Like `started`, but also set when the process could not start.
    pub attempted: bool,
    /// The latest run of every instance was a success.
    pub succeeded: bool,
    /// The job is not about to run: it waits for its schedule, a repeating trigger, or an event of the supervisor.
    pub rests: bool,
    /// Which of the events that tell of an ending, from `exitSuccess` to `stopped`, describe the job now. Use `holds`.
    pub ends: JobEvents,
    pub outlook: Outlook,
}

/// A set of the events that a job can emit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct JobEvents(u16);

impl JobEvents {
    pub fn with(self, kind: EventKind, is_member: bool) -> Self {
        Self(self.0 | if is_member { Self::bit(kind) } else { 0 })
    }

    fn bit(kind: EventKind) -> u16 {
        EventKind::OF_JOB.iter().position(|of_job| *of_job == kind).map_or(0, |position| 1 << position)
    }
}

/// Whether a job will run again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Outlook {
    /// The job runs or may still run. A job that a reload is replacing also has this outlook.
    #[default]
    MayRun,
    /// An operator has stopped the job.
    Held,
    Ended(Ending),
    /// The job has never run, and its trigger or a dependency can no longer be met.
    Blocked(Ending),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ending {
    /// When the job ended, which is usually the time of its last exit.
    pub at: Instant,
    /// The exit code, or `None` if the job never ran.
    pub code: Option<u8>,
    pub grade: Grade,
    /// The job was ended by a shutdown.
    pub was_closed: bool,
    /// Its last run was for another job's deploy, so a failure has ended that deploy and affects nothing that runs.
    pub was_for_deploy: bool,
}

/// How well something ended, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Grade {
    Success,
    /// The process died of the stop signal that the supervisor sent it.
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

    /// Whether the job is in the state that this event announces. `deployed` and `deployFailed` announce none.
    pub fn holds(&self, kind: EventKind) -> bool {
        match kind {
            EventKind::Started => self.running,
            EventKind::Healthy => self.is_healthy(),
            EventKind::Unhealthy => self.health.is_some() && !self.is_healthy(),
            _ => self.ends.0 & JobEvents::bit(kind) != 0,
        }
    }

    /// Merges the statuses of two jobs with one name. Either job can meet a dependency, and the merged status has ended
    /// only when both jobs have.
    pub fn with_namesake(self, other: Self) -> Self {
        let rank = |outlook: &Outlook| match outlook {
            Outlook::Blocked(ending) | Outlook::Ended(ending) => (0, Some((ending.grade, ending.code.is_some()))),
            Outlook::Held => (1, None),
            Outlook::MayRun => (2, None),
        };
        Self {
            running: self.running || other.running,
            has_command: self.has_command || other.has_command,
            checked: self.checked || other.checked,
            health: self.health.into_iter().chain(other.health).min(),
            was_healthy: self.was_healthy || other.was_healthy,
            started: self.started || other.started,
            attempted: self.attempted || other.attempted,
            succeeded: self.succeeded || other.succeeded,
            rests: self.rests && other.rests,
            ends: JobEvents(self.ends.0 | other.ends.0),
            outlook: std::cmp::max_by_key(self.outlook, other.outlook, rank),
        }
    }
}
