//! One instance of a job, which runs one process at a time, and the steps by which that process is stopped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::budget::Budget;
use super::{Closing, Effect, InstanceId, LastExit, LogLevel, StopStages, Timer, Wiring};
use crate::config::blocks::check::CheckSpec;
use crate::config::blocks::deploy::Traffic;
use crate::config::blocks::job::JobSpec;
use crate::system::process::{Reach, Refused, Signal};
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::health::Outcome;

/// The longest wait for SIGKILL to work. A process in uninterruptible sleep can outlast it.
const AFTER_KILL: Duration = Duration::from_secs(5);
pub(crate) const AFTER_KILL_AT_SHUTDOWN: Duration = Duration::from_secs(1);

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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum InstanceState {
    Idle,
    /// The spawn has been asked for.
    Starting,
    Running,
    /// Waiting for the catalog to deregister the instance.
    Leaving {
        until: Instant,
    },
    /// Waiting out `shutdownDelay`, and for open connections to end.
    Draining {
        pause_until: Instant,
        connections_until: Instant,
    },
    /// Waiting for the leader, and then for the rest of its group, to be gone.
    Ending {
        deadline: Instant,
        killed: bool,
        leader_gone: bool,
    },
    BackingOff {
        until: Instant,
    },
}

/// Why the supervisor stops a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    Asked,
    /// Like every variant but `Asked`, this counts as a failed run.
    Unhealthy,
    Timeout,
    BootTimeout,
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

#[derive(Clone, Debug)]
pub(crate) struct JobInstance {
    pub id: InstanceId,
    /// The instance's number among the job's replicas, from 0.
    pub index: u32,
    pub spec: Arc<JobSpec>,
    pub role: Role,
    pub state: InstanceState,
    pub pid: Option<i32>,
    /// When the current or latest process started.
    pub since: Option<Instant>,
    pub starts: u64,
    pub restarts: u64,
    pub checks: Vec<InstanceCheck>,
    /// Under `deploy`: this process has accepted a connection and passed its checks.
    pub ready: bool,
    /// A check has passed or warned. Reset when the instance is asked to stop, and when maintenance begins or ends.
    pub has_passed: bool,
    pub last_exit: Option<Box<LastExit>>,
    /// The latest run ended in `exitSuccess`. A start by hand resets this.
    pub(super) has_succeeded: bool,
    /// The process has failed, and the restart policy allows no restart. The next start resets this.
    pub(super) gave_up: bool,
    /// A rollout with `surge: 0` has stopped the instance to make room. It starts again if its successor fails.
    pub(super) has_made_room: bool,
    /// The `health` check is also probed between runs. Set from the first run until the job stops.
    pub(super) keeps_health: bool,
    /// The later boot deadline that the process has asked for with `News::NeedsTime`. It can extend `bootTimeout`.
    pub(super) may_boot_until: Option<Instant>,
    pub(super) listening: bool,
    /// The ports on which the instance's processes were seen to listen while its assigned port was closed.
    pub(super) other_ports: Box<[u16]>,
    pub(super) was_healthy: bool,
    pub(super) has_connections: bool,
    pub(super) stop: Option<Stop>,
    /// Whether the stop begins by waiting for the catalog to deregister the instance.
    awaits_catalog: bool,
    pub(super) budget: Budget,
    /// When to restart the instance. The restart also waits until the old process group is gone.
    pub(super) restart_at: Option<Instant>,
    pub(super) stages: StopStages,
    /// Set while a shutdown or a reload is closing the job.
    closing: Option<Closing>,
    /// The signal by which its main process is suspended.
    pub suspended: Option<Signal>,
    /// Why its latest stop signal or SIGKILL was not delivered.
    pub refused: Option<Refused>,
}

impl InstanceState {
    /// The state between the leader's exit and `lose_leader` or `clear`. `Ending` is kept, so its deadline still holds.
    pub(super) fn once_ended(self) -> Self {
        if matches!(self, Self::Ending { .. }) { self } else { Self::Idle }
    }
}

impl InstanceCheck {
    pub(super) fn new(spec: Arc<CheckSpec>) -> Self {
        Self { spec, outcome: None, beats: 0, failures: 0 }
    }
}

impl JobInstance {
    pub(super) fn new(id: InstanceId, index: u32, spec: Arc<JobSpec>, role: Role, attached: &[Arc<CheckSpec>]) -> Self {
        Self {
            id,
            index,
            role,
            state: InstanceState::Idle,
            pid: None,
            since: None,
            starts: 0,
            restarts: 0,
            checks: spec.checks.iter().chain(attached).cloned().map(InstanceCheck::new).collect(),
            ready: false,
            has_passed: false,
            last_exit: None,
            has_succeeded: false,
            gave_up: false,
            has_made_room: false,
            keeps_health: false,
            may_boot_until: None,
            listening: false,
            other_ports: Box::default(),
            was_healthy: false,
            has_connections: false,
            stop: None,
            awaits_catalog: false,
            budget: Budget::default(),
            restart_at: None,
            stages: StopStages::default(),
            closing: None,
            suspended: None,
            refused: None,
            spec,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.state == InstanceState::Idle
    }

    /// The time since its latest start.
    pub(super) fn age(&self, now: Instant) -> Duration {
        self.since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }

    pub fn is_running(&self) -> bool {
        self.state == InstanceState::Running
    }

    /// Whether the instance should be in the catalog, leaving the job's phase aside. An instance whose process has
    /// ended by itself stays listed, as critical.
    pub(super) fn deserves_listing(&self) -> bool {
        let is_being_stopped = matches!(self.stop, Some(Stop::Asked | Stop::Unhealthy | Stop::BootTimeout));
        let has_earned_it = self.has_passed || (self.ready && self.checks.is_empty());
        self.spec.service.as_ref().is_some_and(|service| has_earned_it || service.initial_status.is_some())
            && !is_being_stopped
    }

    /// Whether the instance has been replaced but not yet signalled, so that it could take the traffic again.
    pub(super) fn can_be_recalled(&self) -> bool {
        match self.state {
            InstanceState::Running => self.role == Role::Standby,
            InstanceState::Leaving { .. } | InstanceState::Draining { .. } => {
                (self.role == Role::Retiring || self.has_made_room) && self.stop == Some(Stop::Asked)
            }
            _ => false,
        }
    }

    pub(super) fn recall(&mut self, in_maintenance: bool) {
        (self.role, self.state, self.stop) = (Role::Current, InstanceState::Running, None);
        (self.awaits_catalog, self.has_made_room, self.has_passed) = (false, false, self.ready && !in_maintenance);
        self.has_connections = self.listening && self.spec.traffic().is_some_and(Traffic::is_proxied);
    }

    /// The stop signal to send, which can depend on the signal that began the shutdown.
    pub(super) fn stop_signal(&self) -> Signal {
        self.spec.stop_signal(self.closing.and_then(|closing| closing.signal))
    }

    pub(super) fn is_still_to_be_killed(&self) -> bool {
        matches!(self.state, InstanceState::Ending { killed: false, .. })
            || (self.pid.is_some() && !matches!(self.state, InstanceState::Ending { .. }))
    }

    fn timeout_at(&self) -> Option<Instant> {
        Some(self.since? + self.spec.timeout.filter(|_| self.pid.is_some())?)
    }

    fn boot_deadline(&self) -> Option<Instant> {
        Some(self.since? + self.spec.deploy.as_ref().filter(|_| !self.ready)?.boot_timeout)
            .max(self.may_boot_until.filter(|_| !self.ready && self.spec.deploy.is_some()))
    }

    /// Its next deadline.
    pub(super) fn timer(&self) -> Option<(Timer, Instant)> {
        let of_boot = || self.boot_deadline().map(|at| (Timer::BootTimedOut, at));
        match self.state {
            InstanceState::Idle => None,
            InstanceState::Starting => of_boot().filter(|_| self.stop.is_none()),
            InstanceState::Running => self
                .timeout_at()
                .map(|at| (Timer::RunTimedOut, at))
                .into_iter()
                .chain(of_boot())
                .min_by_key(|(_, at)| *at),
            InstanceState::BackingOff { until } => Some((Timer::RestartDue, until)),
            InstanceState::Leaving { until } => Some((Timer::WithdrawalTimedOut, until)),
            InstanceState::Draining { pause_until, connections_until } if self.has_connections => {
                Some((Timer::DrainOver, pause_until.max(connections_until)))
            }
            InstanceState::Draining { pause_until, .. } => Some((Timer::DrainOver, pause_until)),
            InstanceState::Ending { deadline, killed: false, .. } => Some((Timer::StopTimedOut, deadline)),
            // Signalling the process was refused. Wait until someone else ends it, rather than start a second one.
            InstanceState::Ending { killed: true, .. } if self.refused.is_some() && self.closing.is_none() => None,
            InstanceState::Ending { deadline, killed: true, .. } => Some((Timer::KillTimedOut, deadline)),
        }
    }

    pub(super) fn is_due(&self, timer: Timer, now: Instant) -> bool {
        self.timer().is_some_and(|(next, at)| next == timer && at <= now)
    }

    /// Stores the stage times and the `Closing` that the instance's next stop will use.
    pub(super) fn plan_stop(&mut self, wiring: &Wiring, closing: Option<Closing>) {
        self.stages = StopStages::of(&self.spec, wiring, closing.is_some_and(|closing| closing.is_shutdown));
        self.closing = closing;
    }

    pub(super) fn start(&mut self, now: Instant, effects: &mut Vec<Effect>) {
        self.starts += 1;
        self.since = Some(now);
        (self.stop, self.restart_at, self.ready, self.has_connections) = (None, None, false, false);
        (self.awaits_catalog, self.gave_up, self.other_ports) = (false, false, Box::default());
        self.listening = matches!(self.spec.traffic(), Some(Traffic::Socket(_)));
        self.may_boot_until = None;
        for check in &mut self.checks {
            check.failures = 0;
            check.outcome.take_if(|_| !(self.keeps_health && check.spec.is_health()));
        }
        if self.spec.command.is_some() {
            self.state = InstanceState::Starting;
            effects.push(Effect::Spawn(self.id));
        } else {
            self.state = InstanceState::Running;
        }
    }

    pub(super) fn call_off_restart(&mut self) {
        self.restart_at = None;
        if matches!(self.state, InstanceState::BackingOff { .. }) {
            self.state = InstanceState::Idle;
        }
    }

    /// Begins an orderly stop. `await_catalog` makes even an unlisted instance wait for the
    /// deregistrations under way.
    pub(super) fn ask_to_stop(&mut self, stop: Stop, await_catalog: bool, now: Instant, effects: &mut Vec<Effect>) {
        if stop == Stop::Asked {
            self.call_off_restart();
            self.keeps_health = false;
        }
        self.awaits_catalog |= await_catalog || (self.deserves_listing() && self.role != Role::Candidate);
        self.has_passed = false;
        match self.state {
            InstanceState::Starting => {
                self.stop = Some(stop);
                effects.push(Effect::CallOff(self.id));
            }
            InstanceState::Running => {
                self.stop = Some(stop);
                self.leave(now, effects);
            }
            InstanceState::Idle
            | InstanceState::BackingOff { .. }
            | InstanceState::Leaving { .. }
            | InstanceState::Draining { .. }
            | InstanceState::Ending { .. } => {}
        }
    }

    /// The first step of a running process's stop.
    pub(super) fn leave(&mut self, now: Instant, effects: &mut Vec<Effect>) {
        if self.awaits_catalog {
            self.state = InstanceState::Leaving { until: now + self.stages.withdrawal };
            effects.push(Effect::AwaitWithdrawal(self.id));
        } else {
            self.drain(now, effects);
        }
    }

    pub(super) fn drain(&mut self, now: Instant, effects: &mut Vec<Effect>) {
        let drain = if self.stop == Some(Stop::Asked) { self.stages.drain } else { Duration::ZERO };
        let pause = match (self.role, self.spec.traffic()) {
            (Role::Candidate, _) => Duration::ZERO,
            // The supervisor cannot see clients that connect through the catalog, so it waits out the whole `drain`.
            (Role::Retiring, Some(Traffic::Catalog)) if self.ready => self.stages.delay.max(drain),
            (Role::Current | Role::Standby | Role::Retiring, _) => self.stages.delay,
        };
        self.state = InstanceState::Draining { pause_until: now + pause, connections_until: now + drain };
        self.signal_if_drained(now, effects);
    }

    /// Sends the stop signal once `shutdownDelay` has passed and either the connections have ended or `drain` is over.
    pub(super) fn signal_if_drained(&mut self, now: Instant, effects: &mut Vec<Effect>) {
        if !self.is_due(Timer::DrainOver, now) {
            return;
        }
        if self.has_connections && self.stop == Some(Stop::Asked) && !self.stages.drain.is_zero() {
            let time = show_duration(self.stages.drain);
            let text = format!("traffic is still open after the `drain` of {time}, so the stop goes on");
            effects.push(Effect::Note(LogLevel::Notice, text));
        }
        let reach = if self.spec.stop.whole_group { Reach::Group } else { Reach::Leader };
        self.signal(self.stop_signal(), reach, now, effects)
    }

    pub(super) fn kill_after_stop_timeout(&mut self, now: Instant, effects: &mut Vec<Effect>) {
        let is_leader_gone = matches!(self.state, InstanceState::Ending { leader_gone: true, .. });
        let who = if is_leader_gone { "a process of its group is " } else { "" };
        let time = show_duration(self.stages.kill);
        let text =
            format!("{who}still running {time} after its stop signal, so it is killed; `killTimeout` sets that time");
        if self.refused.is_none() {
            effects.push(Effect::Note(LogLevel::Warning, text));
        }
        self.signal(Signal::SIGKILL, Reach::Group, now, effects);
    }

    pub(super) fn kill(&mut self, stop: Stop, now: Instant, effects: &mut Vec<Effect>) {
        if stop == Stop::Asked {
            self.call_off_restart();
            self.keeps_health = false;
        }
        match self.state {
            // There is no pid yet. The process is killed once its start is reported.
            InstanceState::Starting => self.ask_to_stop(stop, false, now, effects),
            InstanceState::Running
            | InstanceState::Leaving { .. }
            | InstanceState::Draining { .. }
            | InstanceState::Ending { killed: false, .. } => {
                self.stop.get_or_insert(stop);
                self.signal(Signal::SIGKILL, Reach::Group, now, effects);
            }
            InstanceState::Idle | InstanceState::BackingOff { .. } | InstanceState::Ending { killed: true, .. } => {}
        }
    }

    fn signal(&mut self, signal: Signal, reach: Reach, now: Instant, effects: &mut Vec<Effect>) {
        if self.spec.command.is_none() {
            self.state = InstanceState::Idle;
            return;
        }
        let leader_gone = matches!(self.state, InstanceState::Ending { leader_gone: true, .. });
        let (signal, reach, wait) = match self.closing {
            _ if signal != Signal::SIGKILL && !self.stages.kill.is_zero() => (signal, reach, self.stages.kill),
            Some(Closing { is_shutdown: true, .. }) => (Signal::SIGKILL, Reach::Group, AFTER_KILL_AT_SHUTDOWN),
            Some(_) | None => (Signal::SIGKILL, Reach::Group, AFTER_KILL),
        };
        self.state = InstanceState::Ending { deadline: now + wait, killed: signal == Signal::SIGKILL, leader_gone };
        effects.push(Effect::Signal(self.id, signal, reach));
    }

    /// Handles the leader's exit while its group lives on. The group gets SIGTERM, unless the instance is already
    /// `Ending`, in which case the existing deadline applies.
    pub(super) fn lose_leader(&mut self, now: Instant, effects: &mut Vec<Effect>) {
        match self.state {
            InstanceState::Ending { deadline, killed, .. } => {
                self.state = InstanceState::Ending { deadline, killed, leader_gone: true };
            }
            InstanceState::Idle
            | InstanceState::Starting
            | InstanceState::Running
            | InstanceState::Leaving { .. }
            | InstanceState::Draining { .. }
            | InstanceState::BackingOff { .. } => {
                self.state = InstanceState::Ending { deadline: now, killed: false, leader_gone: true };
                self.signal(Signal::SIGTERM, Reach::Group, now, effects);
            }
        }
    }

    /// Called once no process of the run is left. The instance backs off if a restart is planned, or else goes idle.
    pub(super) fn clear(&mut self) {
        self.refused = None;
        self.state = self.restart_at.take().map_or(InstanceState::Idle, |until| InstanceState::BackingOff { until });
    }
}
