//! From the results of checks to the health of an instance and of its job.

use std::sync::Arc;
use std::time::Instant;

use super::instance::PortState;
use super::{Effect, InstanceCheck, InstanceId, JobInstance, Lifecycle, LogLevel, Role, Stop};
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
        self.latches.keeps_health() && check.is_health()
    }

    pub fn is_probed_by(&self, check: &CheckSpec) -> bool {
        self.is_running() || self.probes_between_runs(check)
    }

    /// The worst status of the instance's checks. `None` while it is not probed, or while all results so far pass but
    /// some are missing.
    pub fn health(&self) -> Option<Status> {
        if !(self.is_running() || self.latches.keeps_health()) || !self.is_checked() {
            return None;
        }
        let statuses = || self.checks.iter().filter(|check| self.is_probed_by(&check.spec)).map(InstanceCheck::status);
        let complete = statuses().all(|status| status.is_some()) && (self.is_listening() || self.spec.deploy.is_none());
        let worst = statuses().flatten().max().unwrap_or(Status::Passing);
        Some(worst).filter(|worst| complete || *worst != Status::Passing)
    }

    /// What keeps an instance from being healthy, if anything does.
    pub fn unhealthy_reason(&self) -> Option<String> {
        if self.is_starting() {
            return Some("its program has not been executed yet".to_owned());
        }
        if let Some(signal) = self.suspended_by() {
            return Some(format!("suspended by {signal}"));
        }
        if let Some(PortState::Closed(others)) =
            self.spec.deploy.as_ref().and(self.process()).map(|process| &process.port)
        {
            let others: Vec<String> = others.iter().map(u16::to_string).collect();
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
        self.role == Role::Current && self.is_running() && self.is_ready() && !self.checks.iter().any(is_broken)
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
        if instance.health() == Some(Status::Passing) || (status != Status::Critical && instance.spec.deploy.is_none())
        {
            instance.latches.passed();
        }
        self.judge(position);
        if spec.restart.is_some_and(|restart| restart.limit > 0 && failures >= restart.limit)
            && self.spec.command.is_some()
            && self.instances[position].is_running()
        {
            let instance = &self.instances[position];
            if spec.is_memory()
                && instance.spec.deploy.is_some()
                && instance.role == Role::Current
                && instance.is_ready()
            {
                let why =
                    self.about(position, format!("replacing it, because check {check} has failed {failures} in a row"));
                return self.replace_instance(instance.index, why, now);
            }
            let text =
                self.about(position, format!("stopping it, because check {check} has failed {failures} in a row"));
            self.note(LogLevel::Warning, text);
            let (instance, mut context) = self.lend(position, now);
            instance.ask_to_stop(Stop::Unhealthy, &mut context);
        }
    }

    pub(super) fn lose_check(&mut self, id: InstanceId, check: &str) {
        let Some(position) = self.position(id) else { return };
        for state in self.instances[position].checks.iter_mut().filter(|state| &*state.spec.id == check) {
            state.outcome = Some(Outcome::critical(GIVEN_UP));
        }
        self.judge(position);
    }

    /// Notes which instances are ready. Whatever makes an instance healthy counts: a check's result, its port, or the
    /// removal of a check.
    pub(super) fn follow_health(&mut self) {
        for instance in &mut self.instances {
            let is_healthy = instance.health() == Some(Status::Passing);
            if is_healthy {
                instance.latches.turned_healthy();
            }
            if is_healthy && instance.is_running() && !instance.is_ready() && !self.maintenance {
                instance.latches.passed();
            }
            // Checks are paused in maintenance, so a restarted server would get no traffic if its port were not enough.
            let is_ready = is_healthy || (self.maintenance && instance.is_running() && instance.is_listening());
            // A candidate that turns unhealthy while it waits for the others comes under `bootTimeout` again.
            let stays_ready = instance.role != Role::Candidate;
            if let Some(process) = instance.process_mut() {
                process.is_ready = is_ready || (process.is_ready && stays_ready);
            }
        }
    }

    /// The job becomes healthy once every instance has been healthy, and stays healthy while any instance is.
    pub(super) fn health(&self) -> Option<Status> {
        let best = self.current().filter_map(JobInstance::health).min();
        best.filter(|best| *best != Status::Passing || self.all_were_healthy())
    }

    pub(super) fn all_were_healthy(&self) -> bool {
        self.current().all(|instance| instance.latches.was_healthy())
    }

    /// Emits `healthy` or `unhealthy` for a result of one of this instance's checks.
    fn judge(&mut self, position: usize) {
        self.follow_health();
        let instance = &self.instances[position];
        match (instance.health().filter(|_| instance.role == Role::Current), self.health()) {
            (Some(Status::Passing), Some(Status::Passing)) => self.emit(EventKind::Healthy, ""),
            (Some(_), Some(Status::Warning | Status::Critical)) => self.emit_unhealthy(position),
            (None, _) | (_, None) | (Some(Status::Warning | Status::Critical), Some(Status::Passing)) => {}
        }
    }

    fn emit_unhealthy(&mut self, position: usize) {
        let judged = self.instances[position].checks.iter().filter(|check| check.outcome.is_some());
        let detail = judged.max_by_key(|check| check.status()).map(InstanceCheck::summary).unwrap_or_default();
        self.emit(EventKind::Unhealthy, self.about(position, detail));
    }

    /// Emits the event for a change of health that no check's result has brought, as after `scale` or a switch.
    pub(super) fn announce_health(&mut self, before: Option<Status>) {
        let last_said = self.effects.iter().rev().find_map(|effect| match effect {
            Effect::Emit(kind @ (EventKind::Healthy | EventKind::Unhealthy), _) => Some(*kind == EventKind::Healthy),
            _ => None,
        });
        let is_passing = |status| status == Status::Passing;
        let (said, health) = (last_said.or(before.map(is_passing)), self.health());
        match health.map(is_passing) {
            Some(true) if said != Some(true) => self.emit(EventKind::Healthy, ""),
            Some(false) if said != Some(false) => {
                let is_cause = |instance: &JobInstance| instance.role == Role::Current && instance.health() == health;
                if let Some(position) = self.instances.iter().position(is_cause) {
                    self.emit_unhealthy(position);
                }
            }
            Some(_) | None => {}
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
            instance.latches.maintenance_switched();
        }
        if on && self.is_replacing_instances() {
            self.call_off_rollout("maintenance has begun", now);
        }
    }
}
