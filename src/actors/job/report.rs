//! What operators are told of a job: its status, and the progress of their commands.

use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::lifecycle::{Command, Instance, Phase, Reason, Role, RolloutFailure, State, Step, show_wait};
use super::{JobState, Slot};
use crate::api::{self, Conclusion, Health, InstanceView, JobView, Progress, Release, Stage};
use crate::config::trigger::Trigger;

use crate::logs::Selection;
use crate::task::detach;

/// The longest that the log's thread gets to read a failed instance's last words.
const LAST_WORDS: Duration = Duration::from_secs(2);
const LAST_LINES: usize = 20;

/// A command that waits for its result.
pub(super) struct Errand {
    goal: Goal,
    progress: mpsc::UnboundedSender<Progress>,
}

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    Started,
    Stopped,
    /// The end of the rollout if there is one, and otherwise of all starting and retiring.
    Replaced,
}

impl JobState {
    pub(super) fn take_errand(&mut self, command: &Command, progress: mpsc::UnboundedSender<Progress>) {
        let goal = match command {
            Command::Stop => Goal::Stopped,
            Command::Start => Goal::Started,
            Command::Restart if self.lifecycle.spec().deploy.is_none() || self.lifecycle.phase() != Phase::Active => {
                Goal::Started
            }
            Command::Restart | Command::Scale(_) | Command::Deploy(_) => Goal::Replaced,
        };
        if self.errands.is_empty() {
            self.lifecycle
                .instances()
                .iter()
                .zip(&mut self.slots)
                .for_each(|(instance, slot)| (slot.release, slot.stage) = (Release::Old, Some(stage(instance))));
        }
        self.errands.retain(|errand| !errand.progress.is_closed());
        self.errands.push(Errand { goal, progress });
    }

    pub(super) fn refuse_latest_errand(&mut self, why: String) {
        self.errands.pop().inspect(|errand| _ = errand.progress.send(Progress::result(Conclusion::Refused, why)));
    }

    pub(super) fn end_rollout(&mut self, result: Result<(), RolloutFailure>) {
        let (logger, spec) = (self.links.logger.clone(), self.lifecycle.spec().clone());
        let waiting: Vec<Errand> = self.errands.extract_if(.., |errand| errand.goal == Goal::Replaced).collect();
        detach(async move {
            let result = match result {
                Ok(()) => Progress::result(Conclusion::Ok, format!("{} of {0} new instances serve", spec.replicas)),
                Err(RolloutFailure { status, reason, pid }) => {
                    let mut last = 0;
                    if pid.is_some() {
                        let _ = tokio::time::timeout(LAST_WORDS, logger.catch_up()).await;
                        last = LAST_LINES;
                    }
                    let (lines, _) = logger.tail(&Selection { names: vec![spec.name.clone()], pid, after: None, last });
                    Progress::Result {
                        status,
                        message: reason,
                        logs: lines.into_iter().map(|line| line.text).collect(),
                    }
                }
            };
            waiting.iter().for_each(|errand| _ = errand.progress.send(result.clone()));
        });
    }

    pub(super) fn report_gone(&self, slot: &Slot) {
        tell(&self.errands, slot, Stage::Stopped);
    }

    /// Tells the waiting commands of each instance that has moved on, and ends those that are done.
    pub(super) fn report_progress(&mut self) {
        if self.errands.is_empty() {
            return;
        }
        // In the step of a switch, the new set is ready before the old one drains.
        let (old, new): (Vec<_>, Vec<_>) = self
            .lifecycle
            .instances()
            .iter()
            .zip(&mut self.slots)
            .partition(|(instance, _)| instance.role == Role::Retiring);
        for (instance, slot) in new.into_iter().chain(old) {
            let stage = stage(instance);
            if slot.stage.replace(stage) != Some(stage) {
                if instance.role == Role::Retiring {
                    slot.release = Release::Old;
                }
                if !(self.lifecycle.is_booting() && instance.role == Role::Current) {
                    tell(&self.errands, slot, stage);
                }
            }
        }
        for errand in std::mem::take(&mut self.errands) {
            match self.result_of(errand.goal) {
                Some(result) => _ = errand.progress.send(result),
                None => self.errands.push(errand),
            }
        }
    }

    fn result_of(&self, goal: Goal) -> Option<Progress> {
        let (lifecycle, phase) = (&self.lifecycle, self.lifecycle.phase());
        let instances = || lifecycle.instances().iter();
        let booting = |instance: &Instance| {
            instance.state == State::Starting
                || (instance.is_running() && instance.spec.deploy.is_some() && !instance.ready)
        };
        let is_overruled = lifecycle.is_closing()
            || matches!(phase, Phase::Stopping(_, Reason::ByHand) | Phase::Stopped(Reason::ByHand));
        let done = |message: String| Some(Progress::result(Conclusion::Ok, message));
        if let Some(refused) = instances().find_map(|instance| instance.refused) {
            return Some(Progress::result(Conclusion::Error, refused.to_string()));
        }
        match goal {
            Goal::Stopped if matches!(phase, Phase::Stopping(..)) => None,
            Goal::Stopped => done("stopped".to_owned()),
            Goal::Started | Goal::Replaced
                if matches!(phase, Phase::Stopping(_, Reason::Restart)) || instances().any(booting) =>
            {
                None
            }
            Goal::Replaced if lifecycle.is_rolling() || instances().any(|instance| instance.role == Role::Retiring) => {
                None
            }
            Goal::Replaced if phase != Phase::Active => {
                done("it is not running, and will start as it is now defined".to_owned())
            }
            Goal::Replaced if instances().any(Instance::is_running) => done(format!(
                "{} of {} instances run",
                instances().filter(|instance| instance.is_running()).count(),
                lifecycle.spec().replicas
            )),
            Goal::Started | Goal::Replaced => {
                match (instances().find(|instance| instance.is_running()), lifecycle.last_exit()) {
                    (Some(running), _) => {
                        done(running.pid.map_or_else(|| "running".to_owned(), |pid| format!("running as pid {pid}")))
                    }
                    (None, Some(last)) if !is_overruled => {
                        Some(Progress::result(Conclusion::Error, last.exit.to_string()))
                    }
                    (None, _) => Some(Progress::result(Conclusion::Aborted, "the job is being stopped")),
                }
            }
        }
    }

    pub(super) fn describe(&self, now: Instant) -> JobView {
        let lifecycle = &self.lifecycle;
        let health = |status| {
            if lifecycle.in_maintenance() && lifecycle.standing().checked {
                Health::Maintenance
            } else {
                Health::of(status)
            }
        };
        let view = |(instance, slot): (&Instance, &Slot)| InstanceView {
            index: instance.index,
            release: match instance.role {
                Role::Current => Release::Current,
                Role::Candidate => Release::New,
                Role::Retiring => Release::Old,
            },
            state: instance_state(instance),
            health: health(instance.health()),
            pid: instance.pid,
            port: slot.port.filter(|_| instance.pid.is_some()),
            restarts: instance.restarts,
            suspended: instance.suspended.is_some(),
            uptime_seconds: instance
                .since
                .filter(|_| instance.pid.is_some() || instance.is_running())
                .map(|since| now.saturating_duration_since(since).as_secs()),
        };
        let instances: Vec<InstanceView> = lifecycle.instances().iter().zip(&self.slots).map(view).collect();
        let first = instances
            .iter()
            .filter(|instance| instance.uptime_seconds.is_some())
            .min_by_key(|instance| instance.release != Release::Current);
        let (state, reason) = self.state_and_reason(now);
        JobView {
            name: lifecycle.spec().name.to_string(),
            state,
            health: health(lifecycle.standing().health),
            pid: first.and_then(|instance| instance.pid),
            restarts: instances.iter().map(|instance| instance.restarts).sum(),
            uptime_seconds: first.and_then(|instance| instance.uptime_seconds),
            memory_bytes: None,
            exit_code: lifecycle.last_exit().map(|last| last.exit.code()),
            reason,
            instances,
            checks: Vec::new(),
            events: Vec::new(),
            logs: Vec::new(),
        }
    }

    /// The state machine does not know the wall clock, by which a cron schedule goes.
    fn describe_wait(&self, now: Instant) -> String {
        let wait = self.lifecycle.describe_wait(now);
        let Trigger::Cron(schedule) = &self.lifecycle.spec().trigger else { return wait };
        schedule.next_after(jiff::Timestamp::now()).map_or(wait.clone(), |next| format!("{wait}, next at {next}"))
    }

    fn state_and_reason(&self, now: Instant) -> (api::JobState, String) {
        use api::JobState::{Backoff, Failed, Finished, Running, Starting, Stopped, Stopping, Waiting};
        let lifecycle = &self.lifecycle;
        let last = lifecycle.last_exit().map(|last| last.description.clone()).unwrap_or_default();
        let failed = lifecycle.last_exit().is_some_and(|last| !last.success);
        let instances = || lifecycle.instances().iter();
        let back_off = instances()
            .filter_map(|instance| if let State::BackingOff { until } = instance.state { Some(until) } else { None })
            .min();
        let ending = || match instances().find_map(|instance| instance.refused) {
            Some(refused) => (Stopping, refused.to_string()),
            None => (Stopping, "waiting for its processes to end".to_owned()),
        };
        match lifecycle.phase() {
            Phase::New | Phase::Waiting if failed => {
                (Waiting, format!("{}; last run: {last}", self.describe_wait(now)))
            }
            Phase::New | Phase::Waiting => (Waiting, self.describe_wait(now)),
            Phase::Active if lifecycle.is_rolling() => (Running, "a rollout is under way".to_owned()),
            Phase::Active => match (instances().filter(|instance| instance.is_running()).count(), back_off) {
                (0, Some(until)) => (Backoff, format!("restarting in {} after {last}", show_wait(until, now))),
                (0, None) if instances().any(|instance| instance.state == State::Starting) => (Starting, String::new()),
                (0, None) => ending(),
                (running, _) if running < lifecycle.instances().len() => {
                    (Running, format!("{running} of {} instances run; {last}", lifecycle.instances().len()))
                }
                _ => {
                    let lack = instances()
                        .enumerate()
                        .filter(|(_, instance)| !lifecycle.in_maintenance() || instance.suspended.is_some())
                        .find_map(|(position, instance)| Some(lifecycle.about(position, instance.lack()?)));
                    (Running, lack.unwrap_or_default())
                }
            },
            Phase::Stopping(Step::Dependents, _) => (Stopping, "waiting for the jobs that depend on it".to_owned()),
            Phase::Stopping(Step::Hooks { .. }, _) => {
                (Stopping, "waiting for the jobs that `stopping` triggered".to_owned())
            }
            Phase::Stopping(Step::Instances, _) => ending(),
            Phase::Stopped(Reason::ByHand | Reason::Restart) => (Stopped, "stopped by hand".to_owned()),
            Phase::Stopped(Reason::Closed) => (Stopped, last),
            Phase::Stopped(Reason::NeverTriggered) => (Failed, format!("timed out {}", lifecycle.describe_wait(now))),
            Phase::Stopped(Reason::Finished) if !failed => (Finished, last),
            Phase::Stopped(Reason::Finished | Reason::GaveUp) => (Failed, last),
        }
    }
}

fn tell(errands: &[Errand], slot: &Slot, stage: Stage) {
    for errand in errands.iter().filter(|errand| errand.goal == Goal::Replaced) {
        let _ = errand.progress.send(Progress::Instance {
            release: slot.release,
            index: slot.index,
            port: slot.port,
            stage,
        });
    }
}

fn instance_state(instance: &Instance) -> api::JobState {
    match instance.state {
        State::Idle => api::JobState::Stopped,
        State::Starting => api::JobState::Starting,
        State::Running => api::JobState::Running,
        State::Leaving { .. } | State::Draining { .. } | State::Ending { .. } => api::JobState::Stopping,
        State::BackingOff { .. } => api::JobState::Backoff,
    }
}

fn stage(instance: &Instance) -> Stage {
    match instance.state {
        State::Running if instance.ready || instance.spec.deploy.is_none() => Stage::Ready,
        State::Starting | State::Running => Stage::Starting,
        State::Leaving { .. } | State::Draining { .. } => Stage::Draining,
        State::Ending { .. } => Stage::Stopping,
        State::BackingOff { .. } => Stage::Retrying,
        State::Idle => Stage::Stopped,
    }
}
