//! From the results of checks to the health of an instance and of its job.

use std::sync::Arc;
use std::time::Instant;

use super::instance::Stop;
use super::{InstanceCheck, InstanceId, InstanceState, JobInstance, Lifecycle, LogLevel, Role};
use crate::config::blocks::check::CheckSpec;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::{GIVEN_UP, Outcome, Status};

impl InstanceCheck {
    pub fn status(&self) -> Option<Status> {
        self.outcome.as_ref().map(Outcome::status)
    }

    pub fn summary(&self) -> String {
        self.outcome.as_ref().map_or_else(
            || format!("check {} has no result yet", self.spec.id),
            |outcome| outcome.summary(&self.spec.id),
        )
    }
}

impl JobInstance {
    pub(super) fn is_checked(&self) -> bool {
        self.spec.is_checked(self.checks.len() > self.spec.checks.len())
    }

    pub fn probes_between_runs(&self, check: &CheckSpec) -> bool {
        self.keeps_health && check.is_health()
    }

    pub fn is_probed_by(&self, check: &CheckSpec) -> bool {
        self.is_running() || self.probes_between_runs(check)
    }

    /// The worst status of the instance's checks. `None` while it is not probed, or while all results so far pass but
    /// some are missing.
    pub fn health(&self) -> Option<Status> {
        if !(self.is_running() || self.keeps_health) || !self.is_checked() {
            return None;
        }
        let statuses = || self.checks.iter().filter(|check| self.is_probed_by(&check.spec)).map(InstanceCheck::status);
        let complete = statuses().all(|status| status.is_some()) && (self.listening || self.spec.deploy.is_none());
        let worst = statuses().flatten().max().unwrap_or(Status::Passing);
        Some(worst).filter(|worst| complete || *worst != Status::Passing)
    }

    /// What keeps an instance from being healthy, if anything does.
    pub fn unhealthy_reason(&self) -> Option<String> {
        if self.state == InstanceState::Starting {
            return Some("its program has not been executed yet".to_owned());
        }
        if let Some(signal) = self.suspended {
            return Some(format!("suspended by {signal}"));
        }
        if self.spec.deploy.is_some() && !self.listening {
            let others: Vec<String> = self.other_ports.iter().map(u16::to_string).collect();
            return Some(match others.is_empty() {
                true => "its port accepts no connection".to_owned(),
                false => format!(
                    "its port accepts no connection, but it listens on {}; give it `$PORT`, or set `deploy.port`",
                    others.join(" and ")
                ),
            });
        }
        let failing = self.checks.iter().filter(|check| check.status() != Some(Status::Passing));
        failing.min_by_key(|check| check.outcome.is_none()).map(InstanceCheck::summary)
    }

    /// Whether the proxy may give the instance new connections.
    pub fn takes_traffic(&self) -> bool {
        // An instance that fails only a memory check still works, so it serves until it is replaced.
        let is_broken = |check: &InstanceCheck| check.status() == Some(Status::Critical) && !check.spec.is_memory();
        self.role == Role::Current && self.is_running() && self.ready && !self.checks.iter().any(is_broken)
    }
}

impl Lifecycle {
    pub(super) fn current(&self) -> impl Iterator<Item = &JobInstance> {
        self.instances.iter().filter(|instance| instance.role == Role::Current)
    }

    pub(super) fn checked(&mut self, id: InstanceId, check: &str, outcome: Outcome, counts: bool, now: Instant) {
        let Some(position) = self.position(id).filter(|_| !self.maintenance) else { return };
        let instance = &mut self.instances[position];
        let is_probed =
            instance.checks.iter().any(|state| &*state.spec.id == check && instance.is_probed_by(&state.spec));
        let running_since = instance.since.filter(|_| is_probed);
        let (Some(since), Some(state)) =
            (running_since, instance.checks.iter_mut().find(|state| &*state.spec.id == check))
        else {
            return;
        };
        let (status, spec) = (outcome.status, state.spec.clone());
        let is_news = state.outcome.replace(outcome).is_none_or(|earlier| earlier.status != status);
        state.beats += u64::from(status == Status::Passing);
        let tolerated = status == Status::Passing
            || (status == Status::Warning && spec.restart.is_some_and(|restart| restart.ignore_warnings));
        state.failures =
            if tolerated || now < since + spec.grace() { 0 } else { state.failures.saturating_add(counts.into()) };
        let failures = state.failures;

        if is_news && status != Status::Passing {
            let summary = state.summary();
            self.note(LogLevel::Warning, self.about(position, summary));
        }
        let instance = &mut self.instances[position];
        instance.has_passed |= status != Status::Critical && instance.spec.deploy.is_none();
        self.judge(position);
        if spec.restart.is_some_and(|restart| restart.limit > 0 && failures >= restart.limit)
            && self.spec.command.is_some()
            && self.instances[position].is_running()
        {
            let instance = &self.instances[position];
            if spec.is_memory() && instance.spec.deploy.is_some() && instance.role == Role::Current && instance.ready {
                let why =
                    self.about(position, format!("replacing it, because check {check} has failed {failures} in a row"));
                return self.replace_instance(instance.index, why, now);
            }
            let text =
                self.about(position, format!("stopping it, because check {check} has failed {failures} in a row"));
            self.note(LogLevel::Warning, text);
            self.instances[position].ask_to_stop(Stop::Unhealthy, false, now, &mut self.effects);
        }
    }

    pub(super) fn lose_check(&mut self, id: InstanceId, check: &str) {
        let Some(position) = self.position(id) else { return };
        for state in self.instances[position].checks.iter_mut().filter(|state| &*state.spec.id == check) {
            state.outcome = Some(Outcome::critical(GIVEN_UP));
        }
        self.judge(position);
    }

    /// An instance under `deploy` can become healthy by its port alone.
    pub(super) fn judge_readiness(&mut self, position: usize) {
        self.serve_unchecked();
        if self.instances[position].health() == Some(Status::Passing) {
            self.judge(position);
        }
    }

    /// In maintenance, marks listening instances as ready. Checks are paused then, so a restarted server would
    /// otherwise get no traffic.
    fn serve_unchecked(&mut self) {
        if self.maintenance {
            for instance in self.instances.iter_mut().filter(|instance| instance.role == Role::Current) {
                instance.ready |= instance.is_running() && instance.listening;
            }
        }
    }

    /// Updates the job's health after the health of one instance may have changed, and emits `healthy` or `unhealthy`.
    pub(super) fn judge(&mut self, position: usize) {
        let instance = &mut self.instances[position];
        let health = instance.health();
        if health == Some(Status::Passing) {
            (instance.was_healthy, instance.ready, instance.has_passed) = (true, true, !self.maintenance);
        }
        if instance.role != Role::Current {
            return;
        }
        self.all_were_healthy = self.all_were_healthy || self.current().all(|instance| instance.was_healthy);
        match (health, self.health()) {
            (Some(Status::Passing), Some(Status::Passing)) => self.emit(EventKind::Healthy, ""),
            (Some(_), Some(Status::Warning | Status::Critical)) => {
                let worst = self.instances[position]
                    .checks
                    .iter()
                    .filter(|check| check.outcome.is_some())
                    .max_by_key(|check| check.status());
                let detail = worst.map(InstanceCheck::summary).unwrap_or_default();
                self.emit(EventKind::Unhealthy, self.about(position, detail));
            }
            (None, _) | (_, None) | (Some(Status::Warning | Status::Critical), Some(Status::Passing)) => {}
        }
    }

    pub(super) fn attach(&mut self, checks: Vec<Arc<CheckSpec>>) {
        self.attached = checks;
        for instance in &mut self.instances {
            let earlier = std::mem::take(&mut instance.checks);
            let state_of = |spec: &Arc<CheckSpec>| {
                earlier
                    .iter()
                    .find(|state| state.spec == *spec)
                    .cloned()
                    .unwrap_or_else(|| InstanceCheck::new(spec.clone()))
            };
            instance.checks = instance.spec.checks.iter().chain(&self.attached).map(state_of).collect();
        }
    }

    /// After maintenance, a service is listed again when a check next passes, or at once if it has an `initial_status`.
    pub(super) fn set_maintenance(&mut self, on: bool, now: Instant) {
        if std::mem::replace(&mut self.maintenance, on) == on {
            return;
        }
        for instance in &mut self.instances {
            instance.has_passed = false;
        }
        if on {
            self.call_off_rollout("maintenance has begun", now);
        }
        self.serve_unchecked();
    }
}
