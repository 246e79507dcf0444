//! What a job's state machine takes in and gives out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::api::Conclusion;
use crate::config::blocks::check::CheckSpec;
use crate::config::blocks::job::JobSpec;
use crate::system::process::{Exit, Reach, Refused, Signal};
use crate::vocabulary::event::{Event, EventKind, Name};
use crate::vocabulary::health::Outcome;
use crate::vocabulary::status::JobStatus;

#[derive(Clone, Debug)]
pub(crate) enum Input {
    /// `is_held` is for the successor of a job that was stopped by hand.
    Begin {
        is_held: bool,
    },
    /// A reload has kept the job. If it `waits_again`, others begin anew, so a `when.timeout` that ran out is void.
    Rewire {
        wiring: Wiring,
        waits_again: bool,
    },
    /// An event from the source of its trigger.
    Event(Cause),
    /// The latest status of a source that the job names.
    SourceStatus(Name, JobStatus),
    CronDue,
    Timer(Timer),
    /// Brings no news, and only takes the steps that are already possible.
    Settle,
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
    Command(Instruction),
    /// The answer to the `Effect::RunAgain` with this ticket.
    RanAgain(u64, Result<(), String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct InstanceId(pub u32);

/// What began a run.
#[derive(Clone, Debug)]
pub(crate) enum Cause {
    Startup,
    Schedule,
    Hand,
    /// `from_hook` marks the events of a run that a shutdown has spared.
    Event {
        event: Arc<Event>,
        at: Instant,
        from_hook: bool,
    },
}

/// A deadline that has passed. Those that are due together are handled in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// `when.interval`.
    IntervalDue,
    /// `when.timeout`.
    TriggerTimedOut,
    /// The job's own `stopTimeout`, for which it waits for the hooks on its `stopping`.
    HooksTimedOut,
    /// The job is a hook with no `timeout`, and the shutdown or reload has no more time for it.
    HookRunTimedOut,
    /// `timeout`.
    RunTimedOut,
    /// `deploy.bootTimeout`.
    BootTimedOut,
    /// The delay that the restart policy has set. A restart with no delay follows its exit in the same step.
    RestartDue,
    /// The wait for the catalog to drop an instance that is stopping.
    WithdrawalTimedOut,
    /// `shutdownDelay` and `deploy.drain`, after which the stop signal is sent.
    DrainOver,
    /// The time from the stop signal to SIGKILL: `killTimeout`, or else the top-level `stopTimeout`.
    StopTimedOut,
    /// The wait for SIGKILL to work.
    KillTimedOut,
    /// `deploy.proving`, or a rollout's wait for its dependencies.
    RolloutDue,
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
    /// All that counts as part of the run is gone.
    Cleared {
        leftover: Option<Leftover>,
    },
    Suspended(Signal),
    Resumed,
    SignalRefused(Refused),
    /// It has asked for this much more time to become ready, or to stop.
    NeedsTime(Duration),
    /// Its port accepts connections.
    Listening,
    /// Its port accepts none, and its processes listen on these.
    ListensOn(Vec<u16>),
    /// The catalog no longer lists it.
    Withdrawn,
    /// The proxy has no connection to it left.
    Drained,
}

/// Processes of a run that live on after it, in words.
#[derive(Clone, Debug)]
pub(crate) enum Leftover {
    /// The run ended at once and by itself, so its program has detached.
    Daemon(String),
    /// The run was stopped, or has failed.
    Survivors(Survivors),
}

#[derive(Clone, Debug)]
pub(crate) struct Survivors {
    pub names: String,
    /// Otherwise they began during the run, and nothing tells whose they are.
    pub are_certain: bool,
}

impl std::fmt::Display for Survivors {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{} left processes running ({})", if self.are_certain { "has" } else { "may have" }, self.names)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wait {
    Dependents,
    Hooks,
}

/// An operator's command, once all that it needs has been looked up.
#[derive(Clone, Debug)]
pub(crate) enum Instruction {
    Start,
    Stop,
    Restart,
    Scale(u32),
    /// With the jobs of its `deploy.before`, as the same file has them.
    Deploy(Arc<JobSpec>, Vec<Arc<JobSpec>>),
    Cancel,
    Rollback,
    /// Take this definition and start, for another job's deploy.
    RunFor(Arc<JobSpec>),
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
    pub began: Instant,
    /// Where a job's end caused the shutdown: runs that its last events triggered may finish.
    pub since: Option<Instant>,
    /// `Released(Dependents)` is still to come.
    pub after_dependents: bool,
    /// The signal that has begun the shutdown.
    pub signal: Option<Signal>,
    /// When the other jobs will have had all their time. A hook with no `timeout` may run until then.
    pub hooks_until: Instant,
}

impl Closing {
    pub fn for_reload(began: Instant, hooks_until: Instant) -> Self {
        Self { is_shutdown: false, began, since: None, after_dependents: false, signal: None, hooks_until }
    }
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
    Note(LogLevel, String),
    /// One of its processes is left running, for this reason.
    Abandoned(String),
    Refused(String),
    /// Have the job of this definition run, and answer with `Input::RanAgain` and the ticket.
    RunAgain(Arc<JobSpec>, u64),
    /// With what it has achieved, in words.
    RolloutEnded(Result<String, RolloutFailure>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogLevel {
    Notice,
    Warning,
    Error,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RolloutFailure {
    pub status: Conclusion,
    pub reason: String,
    pub culprit: Option<Culprit>,
}

/// Whose last lines may tell why a rollout failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Culprit {
    /// A job, in the run that the rollout has asked for.
    Rerun(Name),
    /// One of the job's own.
    Process(i32),
    Job(Name),
}
