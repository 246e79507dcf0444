//! What a job's state machine takes in and gives out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Cause, InstanceId};
use crate::api::Conclusion;
use crate::config::check::CheckSpec;
use crate::config::job::JobSpec;
use crate::event::{EventKind, Name};
use crate::health::{Outcome, Status};
use crate::process::{Exit, Reach, Refused, Signal};

#[derive(Clone, Debug)]
pub(crate) enum Input {
    Begin,
    /// In place of `Begin`, for the successor of a job that was stopped by hand.
    BeginStopped,
    Rewire(Wiring),
    /// An event from a source that the job names.
    Event(Cause),
    SourceHealth {
        source: Name,
        healthy: bool,
    },
    SourceEnded(SourceEnd),
    CronDue,
    /// A deadline may have passed.
    Tick,
    Process(InstanceId, News),
    Checked {
        instance: InstanceId,
        check: Name,
        outcome: Outcome,
        /// Whether a failure counts toward `check_restart`.
        counts: bool,
    },
    /// The check's actor has been given up. That is no fault of the process.
    CheckLost {
        instance: InstanceId,
        check: Name,
    },
    /// The whole set of checks from outside the job that belong to it.
    Attach(Vec<Arc<CheckSpec>>),
    Maintenance(bool),
    Released(Wait),
    /// Stop for good: the supervisor is shutting down, or a reload removes the job.
    Close(Closing),
    /// The window for closing has ended: wait for no other job, and run no hook. The stop signal still has its time.
    Hurry,
    /// Send SIGKILL now.
    Kill,
    Command(Command),
}

/// What has become of an instance's process.
#[derive(Clone, Debug)]
pub(crate) enum News {
    Spawned {
        pid: i32,
    },
    /// The leader has ended. `group_remains` says whether `Cleared` is still to come.
    Exited {
        exit: Exit,
        group_remains: bool,
    },
    /// Its group is gone.
    Cleared {
        /// Describes a process that the run has detached from itself.
        daemon: Option<String>,
    },
    Suspended(Signal),
    Resumed,
    SignalRefused(Refused),
    /// Its port accepts connections.
    Listening,
    /// The catalog no longer lists it.
    Withdrawn,
    /// The proxy has no connection to it left.
    Drained,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    Dependents,
    Hooks,
}

#[derive(Clone, Debug)]
pub(crate) enum Command {
    Start,
    Stop,
    Restart,
    Scale(u32),
    Deploy(Arc<JobSpec>),
}

/// What a job must know of the configuration around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Wiring {
    /// The top-level `stopTimeout`.
    pub stop_timeout: Duration,
    /// It waits for something that can come while no job runs, such as a signal or a watch.
    pub waits_on_outside: bool,
    /// Another job waits for an event that this one's `when.timeout` would bring.
    pub timeout_observed: bool,
    /// Set if jobs hook its `stopping`: the longest `timeout` among them, or zero.
    pub longest_stopping_hook: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Closing {
    pub is_shutdown: bool,
    /// Where a job's end caused the shutdown: runs that its last events triggered may finish.
    pub since: Option<Instant>,
    /// `Released(Dependents)` is still to come.
    pub after_dependents: bool,
    /// The signal that has begun the shutdown.
    pub signal: Option<Signal>,
    /// When the other jobs will have had all their time. A hook with no `timeout` may run until then.
    pub hooks_until: Instant,
}

/// A job that others wait for has ended for good.
#[derive(Clone, Debug)]
pub(crate) struct SourceEnd {
    pub source: Name,
    pub at: Instant,
    pub failed: bool,
    pub ran: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Effect {
    Spawn(InstanceId),
    /// Do not spawn it, if that has not happened yet.
    CallOff(InstanceId),
    Signal(InstanceId, Signal, Reach),
    /// Answer with `News::Withdrawn` once the deregistrations under way are done.
    AwaitWithdrawal(InstanceId),
    /// After `stopping`, answer with `Released(Hooks)` once the jobs that it triggered are done.
    Emit(EventKind, String),
    /// The event just heard will lead to a run.
    TookTrigger,
    Note(Gravity, String),
    Ended(Ending),
    /// It has been closed while it was stopped by hand.
    WasHeld,
    /// One of its processes is left running, for this reason.
    Abandoned(String),
    Refused(String),
    RolloutEnded(Result<(), RolloutFailure>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gravity {
    Notice,
    Warning,
    Error,
}

/// The job has ended for good, or can never start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ending {
    pub at: Instant,
    /// `None` if it never ran.
    pub code: Option<u8>,
    pub failed: bool,
    pub how: How,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum How {
    ByItself,
    Closed,
    /// What it waits for can no longer come.
    Stranded,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RolloutFailure {
    pub status: Conclusion,
    pub reason: String,
    /// The process whose last lines may tell why.
    pub pid: Option<i32>,
}

/// The part of a job's state that others may follow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Standing {
    pub running: bool,
    /// Whether it has anything to judge its health by.
    pub checked: bool,
    /// `None` until there is a verdict.
    pub health: Option<Status>,
}
