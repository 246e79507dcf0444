//! How a rollout fails, and how the old definition gets the traffic back.

use std::time::{Duration, Instant};

use super::{RolloutKind, RolloutStage};
use crate::api::Conclusion;
use crate::rules::job::{Culprit, InstanceId, JobInstance, Lifecycle, LogLevel, Phase, Role, RolloutFailure};
use crate::rules::pacing::doubled;
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::Status;

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

impl RolloutFailure {
    fn of_process(pid: Option<i32>, status: Conclusion, reason: String) -> Self {
        Self { status, reason, culprit: pid.map(Culprit::Process) }
    }
}

impl Lifecycle {
    /// Handles an instance that has missed its `bootTimeout` and is being stopped.
    pub(in crate::rules::job) fn missed_boot_timeout(&mut self, position: usize, now: Instant) {
        let instance = &self.instances[position];
        let (Some(deploy), lacking) = (&instance.spec.deploy, instance.unhealthy_reason().unwrap_or_default()) else {
            return;
        };
        let reason =
            self.about(position, format!("not ready within {}: {lacking}", show_duration(deploy.boot_timeout)));
        match instance.role {
            Role::Candidate => self.fail_boot(position, instance.pid(), Conclusion::TimedOut, reason, now),
            Role::Current | Role::Standby | Role::Retiring => self.note(LogLevel::Warning, reason),
        }
    }

    pub(in crate::rules::job) fn fail_boot(
        &mut self,
        position: usize,
        pid: Option<i32>,
        status: Conclusion,
        reason: String,
        now: Instant,
    ) {
        let Some(rollout) = self.rollout.as_ref().filter(|_| self.is_booting()) else { return };
        let instance = &mut self.instances[position];
        let deploy = instance.spec.deploy.as_ref().filter(|_| !rollout.kind.redefines());
        let retries = deploy.map_or(0, |deploy| deploy.retries);
        if instance.restarts < retries.into() {
            let pause = doubled(FIRST_RETRY, instance.restarts as u32, LONGEST_RETRY);
            instance.plan_restart(Some(now + pause));
            let text = format!("a new instance failed to boot ({reason}); trying again in {}", show_duration(pause));
            return self.note(LogLevel::Warning, text);
        }
        let attempts = instance.restarts + 1;
        let reason = if retries > 0 { format!("{reason}, at the last of {attempts} attempts") } else { reason };
        let failure = RolloutFailure::of_process(pid, status, reason);
        self.give_up_rollout(failure, now);
    }

    /// Whether the instance has taken the traffic in a rollout still under way, so that its failure fails the rollout.
    fn is_on_trial(&self, instance: &JobInstance) -> bool {
        let rollout = self.rollout.as_ref().filter(|rollout| rollout.failure.is_none());
        let is_new = rollout.is_some_and(|rollout| instance.id >= rollout.first_new);
        is_new && instance.role == Role::Current && self.phase == Phase::Active && !self.is_closing()
    }

    /// Gives the rollout up if the instance, whose process has ended without being asked to, `is_on_trial`.
    pub(in crate::rules::job) fn fail_trial(
        &mut self,
        position: usize,
        pid: Option<i32>,
        description: &str,
        now: Instant,
    ) {
        let instance = &self.instances[position];
        if self.is_on_trial(instance) {
            let reason = format!("{description}, after it had taken the traffic");
            self.give_up_rollout(RolloutFailure::of_process(pid, Conclusion::Crashed, reason), now);
        }
    }

    /// Gives the rollout up if an instance on trial is critical while an old instance could serve in its place.
    pub(super) fn watch_switched_instances(&mut self, now: Instant) {
        let Some(first_new) = self.rollout.as_ref().map(|rollout| rollout.first_new) else { return };
        let is_sick = |instance: &JobInstance| {
            let has_critical = instance.checks.iter().any(|check| check.status() == Some(Status::Critical));
            self.is_on_trial(instance) && has_critical && instance.pid().is_some()
        };
        let could_serve =
            |old: &JobInstance| old.id < first_new && (old.is_running() || can_be_recalled(old, self.vacated()));
        if let Some(position) = self.instances.iter().position(is_sick)
            && self.instances.iter().any(could_serve)
        {
            let sick = &self.instances[position];
            let why = sick.unhealthy_reason().unwrap_or_default();
            let reason = self.about(position, format!("critical after it had taken the traffic: {why}"));
            self.give_up_rollout(RolloutFailure::of_process(sick.pid(), Conclusion::Crashed, reason), now);
        }
    }

    /// Gives up a rollout that has not finished switching. Returns whether there was one.
    pub(in crate::rules::job) fn call_off_rollout(&mut self, reason: &str, now: Instant) -> bool {
        let is_open = self.rollout.as_ref().is_some_and(|rollout| rollout.failure.is_none() && !rollout.is_complete());
        if is_open {
            let failure = RolloutFailure { status: Conclusion::Aborted, reason: reason.to_owned(), culprit: None };
            self.give_up_rollout(failure, now);
        }
        is_open
    }

    /// Ends a rollout because the job is stopping. No old instance is restarted; the next run uses the old definition.
    pub(in crate::rules::job) fn abandon_rollout(&mut self, now: Instant) {
        self.call_off_rollout("the job is being stopped", now);
        if let Some(rollout) = &mut self.rollout {
            rollout.to_come.clear();
        }
        if self.rollout.as_ref().is_some_and(|rollout| rollout.failure.is_some()) {
            self.drop_batch(now);
        }
    }

    pub(super) fn give_up_rollout(&mut self, mut failure: RolloutFailure, now: Instant) {
        let Some(rollout) = &mut self.rollout else { return };
        if let Some(first) = &mut rollout.failure {
            let second = format!("the old definition could not be put back either ({})", failure.reason);
            first.reason += &format!("; {second}, so some instances keep the new one until the job is restarted");
            rollout.to_come.clear();
            self.note(LogLevel::Error, second);
        } else {
            if self.gate.is_unprepared() && self.closing.is_none() {
                failure.reason += "; the job stays down until a `deploy` or a `reload` succeeds, or until `start`";
            }
            let detail = format!("{}: {}", failure.status, failure.reason);
            rollout.failure = Some(failure);
            self.spec = rollout.from.clone();
            self.note(LogLevel::Error, format!("the new instances are given up: {detail}"));
            self.emit(EventKind::DeployFailed, detail);
            self.recall_old();
        }
        self.drop_batch(now);
    }

    /// Ends the current batch, and stops every instance whose role is not `Current`.
    fn drop_batch(&mut self, now: Instant) {
        let Some(rollout) = &mut self.rollout else { return };
        rollout.stage = RolloutStage::Clearing;
        rollout.batch.clear();
        for instance in self.instances.iter_mut().filter(|instance| instance.role == Role::Standby) {
            instance.role = Role::Retiring;
        }
        self.stop_instances(|instance| instance.role != Role::Current, now);
    }

    /// Gives the traffic back to the old instances that have not been signalled. Queues in `to_come` the indexes that
    /// still need an instance of the old definition.
    fn recall_old(&mut self) {
        let Some(rollout) = &mut self.rollout else { return };
        let (first_new, from, vacated) = (rollout.first_new, rollout.from.clone(), rollout.vacated);
        let mut recalled = Vec::new();
        for old in self.instances.iter_mut().filter(|old| old.id < first_new && can_be_recalled(old, vacated)) {
            old.recall(self.maintenance);
            recalled.push(old.index);
            rollout.vacated.take_if(|id| *id == old.id);
        }
        let mut is_settled = vec![false; from.replicas as usize];
        for instance in self.instances.iter_mut().filter(|instance| instance.role == Role::Current) {
            let is_new = instance.id >= first_new;
            if is_new && (recalled.contains(&instance.index) || instance.index >= from.replicas) {
                instance.role = Role::Retiring;
            } else if let Some(settled) = is_settled.get_mut(instance.index as usize) {
                *settled = !is_new || !rollout.kind.redefines();
                if rollout.kind == RolloutKind::Scale {
                    instance.spec = from.clone();
                }
            }
        }
        rollout.to_come = (0..from.replicas).filter(|index| !is_settled[*index as usize]).collect();
    }

    /// Starts the instance that made room for a batch which then failed.
    pub(super) fn restart_vacated(&mut self, now: Instant) {
        let vacated = self.rollout.as_mut().and_then(|rollout| rollout.vacated.take());
        if let Some(position) = vacated.and_then(|id| self.position(id))
            && self.phase == Phase::Active
            && !self.is_closing()
        {
            self.start_instance(position, now);
        }
    }
}

/// Whether the instance has been replaced but not yet signalled, so that it could take the traffic again.
fn can_be_recalled(instance: &JobInstance, vacated: Option<InstanceId>) -> bool {
    match instance.role {
        Role::Standby => instance.is_running(),
        Role::Retiring => instance.is_only_asked_to_stop(),
        Role::Current => instance.is_only_asked_to_stop() && vacated == Some(instance.id),
        Role::Candidate => false,
    }
}
