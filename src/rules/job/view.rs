//! A job as `status` shows it.

use std::time::Instant;

use jiff::Timestamp;

use super::{JobInstance, Lifecycle, Phase, Reason, Role, StopStep, show_wait};
use crate::api::{self, Health, InstanceView, JobView, Release};
use crate::config::blocks::trigger::Trigger;
use crate::system::process::Exit;
use crate::vocabulary::status::Grade;

impl Lifecycle {
    /// Builds the job's view, leaving checks and resource usage empty. `clock` is the wall-clock time, which cron
    /// schedules use. `port_of` maps an instance's position to its own port.
    pub fn describe(&self, now: Instant, clock: Timestamp, port_of: impl Fn(usize) -> Option<u16>) -> JobView {
        let health = |status| {
            if self.in_maintenance() && self.status().checked { Health::Maintenance } else { Health::of(status) }
        };
        let view = |(position, instance): (usize, &JobInstance)| InstanceView {
            index: instance.index,
            release: match instance.role {
                Role::Current => Release::Current,
                Role::Candidate => Release::New,
                Role::Standby | Role::Retiring => Release::Old,
            },
            state: instance_state(instance),
            health: health(instance.health()),
            pid: instance.pid(),
            port: port_of(position).filter(|_| instance.pid().is_some()),
            restarts: instance.restarts,
            draining: instance.stage() == api::Stage::Draining,
            open: None,
            memory_bytes: None,
            cpu_percent: None,
            cpu_seconds: None,
            age: instance.age(now),
            suspended: instance.suspended_by().is_some(),
            uptime_seconds: instance
                .since
                .filter(|_| instance.pid().is_some() || instance.is_running())
                .map(|since| now.saturating_duration_since(since).as_secs()),
        };
        let instances: Vec<InstanceView> = self.instances().iter().enumerate().map(view).collect();
        let first = instances
            .iter()
            .filter(|instance| instance.uptime_seconds.is_some())
            .min_by_key(|instance| instance.release != Release::Current);
        let (state, reason) = self.state_and_reason(now, clock);
        let reason = match self.describe_rollout().or_else(|| self.restart_wait()) {
            Some(wait) if reason.is_empty() => wait,
            Some(wait) if state != api::JobState::Stopping => format!("{reason}; {wait}"),
            Some(_) | None => reason,
        };
        JobView {
            name: self.spec().name.to_string(),
            state,
            health: health(self.status().health),
            pid: first.and_then(|instance| instance.pid),
            restarts: instances.iter().map(|instance| instance.restarts).sum(),
            uptime_seconds: first.and_then(|instance| instance.uptime_seconds),
            memory_bytes: None,
            cpu_percent: None,
            cpu_seconds: None,
            exit_code: self.last_exit().map(|last| last.exit.code()),
            reason,
            ended_at: self.last_exit().and_then(|last| clock.checked_sub(now.saturating_duration_since(last.at)).ok()),
            failed_starts: self
                .current()
                .filter(|instance| !has_lasted(instance, now))
                .map(|instance| instance.budget.failed_starts)
                .sum(),
            start_error: self.last_exit().and_then(|last| match &last.exit {
                Exit::NotStarted { cause, .. } => Some(cause.to_string()),
                _ => None,
            }),
            crash_loop: self.phase == Phase::Active && self.current().all(|instance| is_crashing(instance, now)),
            blocked: self.phase == Phase::Waiting && self.blocked.is_some(),
            instances,
            checks: Vec::new(),
            events: Vec::new(),
            logs: Vec::new(),
        }
    }

    fn describe_wait(&self, now: Instant, clock: Timestamp) -> String {
        let obstacle = self.gate.obstacle(&self.spec).filter(|_| self.phase == Phase::Waiting);
        let wait = obstacle.map_or_else(|| self.gate.describe_wait(&self.spec, now), |obstacle| obstacle.to_string());
        let Trigger::Cron(schedule) = &self.spec.trigger else { return wait };
        schedule.next_after(clock).map_or(wait.clone(), |next| format!("{wait}, next at {next}"))
    }

    fn describe_rollout(&self) -> Option<String> {
        let of_instances = || match self.instances.iter().find_map(JobInstance::refused) {
            Some(refused) => refused.to_string(),
            None if self.is_booting() => {
                self.first_lack(Role::Candidate).unwrap_or_else(|| "the new instances are starting".to_owned())
            }
            None => "waiting for instances to stop".to_owned(),
        };
        self.is_rolling()
            .then(|| format!("a rollout is under way: {}", self.rollout_wait().unwrap_or_else(of_instances)))
    }

    /// What keeps the first unhealthy instance of this role from being healthy.
    fn first_lack(&self, role: Role) -> Option<String> {
        let instances = self.instances().iter().enumerate().filter(|(_, instance)| instance.role == role);
        instances
            .filter(|(_, instance)| !self.in_maintenance() || instance.suspended_by().is_some())
            .find_map(|(position, instance)| Some(self.about(position, instance.unhealthy_reason()?)))
    }

    fn state_and_reason(&self, now: Instant, clock: Timestamp) -> (api::JobState, String) {
        use api::JobState::{Backoff, Failed, Finished, Running, Starting, Stopped, Stopping, Waiting};
        let last = self.last_exit().map(|last| last.description.clone()).unwrap_or_default();
        let failed = self.last_exit().is_some_and(|last| last.grade != Grade::Success);
        let instances = || self.instances().iter();
        let back_off = instances().filter_map(JobInstance::backs_off_until).min();
        let ending = || match instances().find_map(JobInstance::refused) {
            Some(refused) => (Stopping, refused.to_string()),
            None => (Stopping, "waiting for its processes to end".to_owned()),
        };
        match self.phase() {
            Phase::New | Phase::Waiting if failed => {
                (Waiting, format!("{}; last run: {last}", self.describe_wait(now, clock)))
            }
            Phase::New | Phase::Waiting => (Waiting, self.describe_wait(now, clock)),
            Phase::Active if self.is_rolling() => (Running, String::new()),
            Phase::Active => match (instances().filter(|instance| instance.is_running()).count(), back_off) {
                (0, Some(until)) => (Backoff, format!("restarting in {} after {last}", show_wait(until, now))),
                (0, None) if instances().any(JobInstance::is_starting) => (Starting, String::new()),
                (0, None) => ending(),
                (_, None) if self.spec.start.is_some() && !instances().any(|instance| has_lasted(instance, now)) => {
                    (Starting, String::new())
                }
                (running, _) if running < self.instances().len() => {
                    (Running, format!("{running} of {} instances run; {last}", self.instances().len()))
                }
                _ => {
                    let ran_out = self.last_exit().is_some_and(|last| matches!(last.exit, Exit::OutOfMemory { .. }));
                    (
                        Running,
                        self.first_lack(Role::Current)
                            .or(ran_out.then(|| format!("last run: {last}")))
                            .unwrap_or_default(),
                    )
                }
            },
            Phase::Stopping(StopStep::Dependents, _) => (Stopping, "waiting for the jobs that depend on it".to_owned()),
            Phase::Stopping(StopStep::Hooks { .. }, _) => {
                (Stopping, "waiting for the jobs that `stopping` triggered".to_owned())
            }
            Phase::Stopping(StopStep::Instances, _) => ending(),
            Phase::Stopped(Reason::ByHand | Reason::Restart) => {
                let why = match !self.spec.autostart && (self.run.is_none() || self.runs_for_deploy()) {
                    true => "`autostart` is false, so it waits for `start`",
                    false => "stopped by hand",
                };
                (
                    Stopped,
                    if failed && self.runs_for_deploy() { format!("{why}; last run: {last}") } else { why.to_owned() },
                )
            }
            Phase::Stopped(Reason::Closed) => (Stopped, last),
            Phase::Stopped(Reason::NeverTriggered) => (Failed, format!("timed out {}", self.describe_wait(now, clock))),
            Phase::Stopped(Reason::Finished) if !self.has_failed() => (Finished, last),
            Phase::Stopped(Reason::Finished | Reason::GaveUp) => (Failed, last),
        }
    }
}

fn has_lasted(instance: &JobInstance, now: Instant) -> bool {
    instance.is_running() && instance.age(now) >= instance.spec.min_uptime()
}

/// Whether the instance is down after a failure, or keeps ending soon after its start.
fn is_crashing(instance: &JobInstance, now: Instant) -> bool {
    let has_failed = instance.last_exit.as_ref().is_some_and(|last| last.grade == Grade::Failure);
    let age = instance.since.filter(|_| instance.pid().is_some()).map(|since| now.saturating_duration_since(since));
    let is_down = instance.latches.has_given_up() || instance.backs_off_until().is_some();
    let age = age.unwrap_or_default();
    (has_failed && (is_down || instance.budget.is_crash_loop(age))) || instance.budget.is_idle_loop(age)
}

fn instance_state(instance: &JobInstance) -> api::JobState {
    match instance.stage() {
        api::Stage::Starting | api::Stage::Ready if instance.is_running() => api::JobState::Running,
        api::Stage::Starting | api::Stage::Ready => api::JobState::Starting,
        api::Stage::Draining | api::Stage::Stopping => api::JobState::Stopping,
        api::Stage::Retrying => api::JobState::Backoff,
        api::Stage::Stopped => api::JobState::Stopped,
    }
}
