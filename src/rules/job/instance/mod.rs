//! One instance of a job, which runs one process at a time.

mod stop;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use stop::AFTER_KILL_AT_SHUTDOWN;
pub(super) use stop::{Countdown, StopContext, StopProgress};

use super::budget::Budget;
use super::latches::InstanceLatches;
use super::{Effect, InstanceId, LastExit, Stop, Timer};
use crate::config::blocks::check::CheckSpec;
use crate::config::blocks::deploy::Traffic;
use crate::config::blocks::job::JobSpec;
use crate::system::process::{Refused, Signal};
use crate::vocabulary::health::Outcome;

#[derive(Debug)]
pub(crate) struct JobInstance {
    pub id: InstanceId,
    /// The instance's number among the job's replicas, from 0.
    pub index: u32,
    pub spec: Arc<JobSpec>,
    pub role: Role,
    pub(super) state: InstanceState,
    /// When the current or latest process started.
    pub since: Option<Instant>,
    pub starts: u64,
    pub restarts: u64,
    pub checks: Vec<InstanceCheck>,
    pub(super) last_exit: Option<Box<LastExit>>,
    pub(super) budget: Budget,
    pub(super) latches: InstanceLatches,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Current,
    /// Part of a rollout's new set, which has no traffic yet.
    Candidate,
    /// Replaced, and kept running in case its successor fails.
    Standby,
    /// The instance is stopping, and is removed once it is idle.
    Retiring,
}

#[derive(Debug)]
pub(super) enum InstanceState {
    Idle,
    /// It starts once the instance that had its number, and was scaled away, is gone.
    Queued,
    BackingOff {
        until: Instant,
    },
    /// From the request for a process to the exit of its leader.
    Live(Process),
    /// The leader has ended, and the rest of its group has been signalled. A restart waits until that is gone.
    Clearing {
        countdown: Countdown,
        restart_at: Option<Instant>,
    },
}

/// What is known of one process. A job with no command has one too, without a pid.
#[derive(Debug)]
pub(super) struct Process {
    /// `None` until the start is reported.
    pub pid: Option<i32>,
    pub stage: ProcessStage,
    pub port: PortState,
    /// It has passed its checks and, under `deploy`, accepted a connection.
    pub is_ready: bool,
    /// The later boot deadline that the process has asked for with `News::NeedsTime`. It can extend `bootTimeout`.
    pub may_boot_until: Option<Instant>,
    pub suspended_by: Option<Signal>,
    /// When to try again, for a process that a rollout is stopping because it did not boot in time.
    restart_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum ProcessStage {
    /// The spawn has been asked for.
    Starting,
    /// The spawn has been called off. If it is reported all the same, the stop begins.
    CalledOff {
        why: Stop,
        awaits_catalog: bool,
    },
    Running,
    Stopping(Stop, StopProgress),
}

/// The port that a `deploy` job gives a process.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum PortState {
    /// It accepts no connection yet. The process was seen to listen on these other ports.
    Closed(Box<[u16]>),
    /// It accepts connections, and the supervisor has none open to it.
    Open,
    /// The proxy may have connections open to it.
    InUse,
}

#[derive(Clone, Debug)]
pub(crate) struct InstanceCheck {
    pub spec: Arc<CheckSpec>,
    /// `None` until the check has given a result in this run.
    pub outcome: Option<Outcome>,
    /// Counts the passes and exits that a `health` check reports to the catalog.
    pub beats: u64,
    pub(super) failures: u32,
}

impl InstanceCheck {
    pub(super) fn new(spec: Arc<CheckSpec>) -> Self {
        Self { spec, outcome: None, beats: 0, failures: 0 }
    }
}

impl PortState {
    pub fn opened_for(spec: &JobSpec) -> Self {
        if spec.traffic().is_some_and(Traffic::is_proxied) { Self::InUse } else { Self::Open }
    }
}

impl Process {
    /// Why the supervisor is stopping it, if it is.
    pub fn stop(&self) -> Option<Stop> {
        match self.stage {
            ProcessStage::CalledOff { why, .. } | ProcessStage::Stopping(why, _) => Some(why),
            ProcessStage::Starting | ProcessStage::Running => None,
        }
    }
}

impl JobInstance {
    pub(super) fn new(id: InstanceId, index: u32, spec: Arc<JobSpec>, role: Role, attached: &[Arc<CheckSpec>]) -> Self {
        Self {
            id,
            index,
            role,
            state: InstanceState::Idle,
            since: None,
            starts: 0,
            restarts: 0,
            checks: spec.checks.iter().chain(attached).cloned().map(InstanceCheck::new).collect(),
            last_exit: None,
            budget: Budget::default(),
            latches: InstanceLatches::default(),
            spec,
        }
    }

    pub(super) fn process(&self) -> Option<&Process> {
        if let InstanceState::Live(process) = &self.state { Some(process) } else { None }
    }

    pub(super) fn process_mut(&mut self) -> Option<&mut Process> {
        if let InstanceState::Live(process) = &mut self.state { Some(process) } else { None }
    }

    pub(super) fn process_stage(&self) -> Option<ProcessStage> {
        self.process().map(|process| process.stage)
    }

    pub fn pid(&self) -> Option<i32> {
        self.process()?.pid
    }

    pub fn is_idle(&self) -> bool {
        matches!(self.state, InstanceState::Idle)
    }

    /// Whether any process of the instance exists, or has been asked for.
    pub fn has_processes(&self) -> bool {
        matches!(self.state, InstanceState::Live(_) | InstanceState::Clearing { .. })
    }

    /// Whether its spawn has been asked for and not reported yet.
    pub fn is_starting(&self) -> bool {
        matches!(self.process_stage(), Some(ProcessStage::Starting | ProcessStage::CalledOff { .. }))
    }

    pub fn is_running(&self) -> bool {
        matches!(self.process_stage(), Some(ProcessStage::Running))
    }

    pub fn is_ready(&self) -> bool {
        self.process().is_some_and(|process| process.is_ready)
    }

    pub(super) fn is_listening(&self) -> bool {
        self.process().is_some_and(|process| !matches!(process.port, PortState::Closed(_)))
    }

    pub(super) fn suspended_by(&self) -> Option<Signal> {
        self.process()?.suspended_by
    }

    /// Why its latest stop signal or SIGKILL was not delivered.
    pub(super) fn refused(&self) -> Option<Refused> {
        self.countdown()?.refused
    }

    pub(super) fn backs_off_until(&self) -> Option<Instant> {
        if let InstanceState::BackingOff { until } = self.state { Some(until) } else { None }
    }

    /// The time since its latest start.
    pub(super) fn age(&self, now: Instant) -> Duration {
        self.since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }

    /// Its next deadline.
    pub(super) fn timer(&self, is_closing: bool) -> Option<(Timer, Instant)> {
        let process = match &self.state {
            InstanceState::Idle | InstanceState::Queued => return None,
            InstanceState::BackingOff { until } => return Some((Timer::RestartDue, *until)),
            InstanceState::Clearing { countdown, .. } => return countdown.timer(is_closing),
            InstanceState::Live(process) => process,
        };
        let since = self.since?;
        let deploy = self.spec.deploy.as_ref().filter(|_| !process.is_ready);
        let of_boot = deploy.map(|deploy| (since + deploy.boot_timeout).max(process.may_boot_until.unwrap_or(since)));
        let of_boot = of_boot.map(|at| (Timer::BootTimedOut, at));
        match process.stage {
            ProcessStage::Starting => of_boot,
            ProcessStage::CalledOff { .. } => None,
            ProcessStage::Running => {
                let of_run = process.pid.and(self.spec.timeout).map(|timeout| (Timer::RunTimedOut, since + timeout));
                of_run.into_iter().chain(of_boot).min_by_key(|(_, at)| *at)
            }
            ProcessStage::Stopping(_, progress) => progress.timer(&process.port, is_closing),
        }
    }

    pub(super) fn start(&mut self, now: Instant, effects: &mut Vec<Effect>) {
        self.starts += 1;
        self.since = Some(now);
        self.latches.process_asked_for();
        for check in &mut self.checks {
            check.failures = 0;
            check.outcome.take_if(|_| !(self.latches.keeps_health() && check.spec.is_health()));
        }
        let inherits_listener = matches!(self.spec.traffic(), Some(Traffic::Socket(_)));
        self.state = InstanceState::Live(Process {
            pid: None,
            stage: if self.spec.command.is_some() { ProcessStage::Starting } else { ProcessStage::Running },
            port: if inherits_listener { PortState::Open } else { PortState::Closed(Box::default()) },
            is_ready: false,
            may_boot_until: None,
            suspended_by: None,
            restart_at: None,
        });
        effects.extend(self.spec.command.is_some().then_some(Effect::Spawn(self.id)));
    }

    /// Sets or calls off the restart that follows once no process of the instance is left.
    pub(super) fn plan_restart(&mut self, at: Option<Instant>) {
        match &mut self.state {
            InstanceState::Live(Process { restart_at, .. }) | InstanceState::Clearing { restart_at, .. } => {
                *restart_at = at;
            }
            InstanceState::Idle | InstanceState::Queued | InstanceState::BackingOff { .. } => {
                self.state = InstanceState::before_restart(at);
            }
        }
    }

    /// Called once no process of the run is left.
    pub(super) fn clear(&mut self) {
        if let InstanceState::Live(Process { restart_at, .. }) | InstanceState::Clearing { restart_at, .. } = self.state
        {
            self.state = InstanceState::before_restart(restart_at);
        }
    }
}

impl InstanceState {
    fn before_restart(at: Option<Instant>) -> Self {
        at.map_or(Self::Idle, |until| Self::BackingOff { until })
    }
}
