//! What a job's state machine takes in and gives out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::api::Conclusion;
use crate::config::Config;
use crate::config::blocks::check::CheckSpec;
use crate::config::blocks::job::JobSpec;
use crate::system::process::{Exit, Reach, Refused, Signal};
use crate::vocabulary::event::{Event, EventKind, Name};
use crate::vocabulary::health::Outcome;
use crate::vocabulary::status::JobStatus;

#[derive(Clone, Debug)]
pub(crate) enum Input {
    /// Starts the job's life. With `is_held` it begins stopped, as when `autostart` is false or the job that it
    /// replaces was stopped by hand.
    Begin {
        is_held: bool,
    },
    /// A reload has kept the job. `waits_again` is set if the reload starts or rolls out other jobs; a job whose
    /// `when.timeout` has run out then goes back to waiting.
    Rewire {
        wiring: Wiring,
        waits_again: bool,
    },
    /// An event from the source of the job's trigger.
    Event(Cause),
    /// The latest status of a source that the job names.
    SourceStatus(Name, JobStatus),
    CronDue,
    Timer(Timer),
    /// Changes nothing by itself, and only lets the job take the transitions that are already possible.
    Settle,
    Process(InstanceId, News),
    Checked {
        instance: InstanceId,
        check: Name,
        outcome: Outcome,
        /// Whether a failure counts toward `check_restart`.
        counts: bool,
    },
    /// The check's actor has failed too often to be rebuilt. This does not count against the instance's process.
    CheckLost {
        instance: InstanceId,
        check: Name,
    },
    /// Replaces the set of checks that are defined outside the job and belong to it.
    Attach(Vec<Arc<CheckSpec>>),
    Maintenance(bool),
    Released(Wait),
    /// Stop for good: the supervisor is shutting down, or a reload removes the job.
    Close(Closing),
    /// The shutdown or reload is out of time: stop without waiting for dependents or hooks, and start no further run.
    /// Processes still get their full time between the stop signal and SIGKILL.
    Hurry,
    /// Send SIGKILL now.
    Kill,
    Command(Instruction),
    /// Take this definition and run, because another job's `deploy.before` names this job.
    RunFor(Arc<JobSpec>),
    /// News of the `Effect::RunAgain` with this ticket.
    Rerun(u64, RerunNews),
}

/// How far a run that `deploy.before` has asked for has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum RerunNews {
    /// It has not begun, or is between two attempts. The text says why, unless a process of the job is starting or
    /// an earlier run has still to end.
    Waits(Option<String>),
    Runs,
    Ended(Result<(), String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct InstanceId(pub u32);

/// What began a run.
#[derive(Clone, Debug)]
pub(crate) enum Cause {
    Startup,
    Schedule,
    Hand,
    /// `from_hook` is set if the event comes from a run that a shutdown or a reload allows to finish.
    Event {
        event: Arc<Event>,
        at: Instant,
        from_hook: bool,
    },
}

/// A deadline that has passed. Timers that are due together are handled in the order of these variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Timer {
    /// `when.interval`.
    IntervalDue,
    /// `when.timeout`.
    TriggerTimedOut,
    /// The job's own `stopTimeout`, which limits its wait for the hooks that its `stopping` event triggered.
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
    /// `deploy.proving`, or a rollout's wait for a `before` job or its dependencies.
    RolloutDue,
    /// The wait of a `restart` for the dependencies that are being run again.
    RenewalTimedOut,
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
    /// The process has asked for this much more time to become ready, or to stop.
    NeedsTime(Duration),
    /// The instance's port accepts connections.
    Listening,
    /// The instance's port accepts no connection, but its processes listen on these other ports.
    ListensOn(Vec<u16>),
    /// The catalog no longer lists the instance.
    Withdrawn,
    /// The proxy has no connection to the instance left.
    Drained,
}

/// Processes that are still alive after their run has ended, described for the log.
#[derive(Clone, Debug)]
pub(crate) enum Leftover {
    /// The main process ended at once and by itself, so the program is taken to have daemonized.
    Daemon(String),
    /// The run was stopped, or has failed.
    Survivors(Survivors),
}

#[derive(Clone, Debug)]
pub(crate) struct Survivors {
    pub names: String,
    /// Whether the processes are known to belong to the run. If not, they began during the run and may be any job's.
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
    /// Roll out the job, and run its `deploy.before` jobs, as this configuration defines them.
    Deploy(Arc<Config>),
    Cancel,
    Rollback,
}

/// What a job must know of the configuration around it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Wiring {
    /// The top-level `stopTimeout`.
    pub stop_timeout: Duration,
    /// The job waits for something that can happen while no job runs, such as a signal or a watch's event.
    pub waits_on_outside: bool,
    /// Another job waits for an event that this job would emit if its `when.timeout` ran out.
    pub timeout_observed: bool,
    /// The reload that made this job also deploys one that names it in `before`, so its first run is for that deploy.
    pub begins_for_deploy: bool,
    /// The reload that made this job has stopped its predecessor, and runs its `before` jobs first.
    pub begins_unprepared: bool,
    /// The longest `timeout` of the jobs that this job's `stopping` triggers: zero if none of them has a `timeout`, and
    /// `None` if there are no such jobs.
    pub longest_stopping_hook: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Closing {
    pub is_shutdown: bool,
    pub began: Instant,
    /// When the essential job ended, if that caused the shutdown. Runs triggered between then and `began` may finish.
    pub since: Option<Instant>,
    /// `Released(Dependents)` is still to come.
    pub after_dependents: bool,
    /// The signal that has begun the shutdown.
    pub signal: Option<Signal>,
    /// When the time that the other jobs have to stop runs out. A hook with no `timeout` may run until then.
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
    /// Cancel the instance's spawn, unless it has already happened.
    CallOff(InstanceId),
    Signal(InstanceId, Signal, Reach),
    /// Answer with `News::Withdrawn` once the deregistrations under way are done.
    AwaitWithdrawal(InstanceId),
    /// Publish the event. For `stopping`, answer with `Released(Hooks)` once the jobs that it triggered are done.
    Emit(EventKind, String),
    /// The `Input::Event` of this step will lead to a run.
    TookTrigger,
    /// A run has ended in this way, and the next begins in the same step.
    RunOver(Result<(), String>),
    Note(LogLevel, String),
    /// The job has given up waiting for one of its processes to end. The text says why.
    Abandoned(String),
    Refused(String),
    /// Ask the job with this definition to run, and pass its news on as `Input::Rerun` with the same ticket. The
    /// request lapses when the rollout drops the ticket.
    RunAgain(Arc<JobSpec>, Arc<u64>),
    /// The rollout is over. `Ok` holds a summary for the operator.
    RolloutEnded(Result<String, RolloutFailure>),
    /// A `restart` that waited for dependencies will not happen.
    RestartGivenUp(RolloutFailure),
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

/// The job or process whose last log lines may explain why a rollout failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Culprit {
    /// A job of `deploy.before`, in the run that the rollout asked for.
    Rerun(Name),
    /// One of this job's own processes, by its pid.
    Process(i32),
    Job(Name),
}
