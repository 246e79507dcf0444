//! Replaces a job's instances: a whole new set boots, and only then does the old one leave.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Effect, JobInstance, Lifecycle, LogLevel, Phase, Role, RolloutFailure};
use crate::api::Conclusion;
use crate::config::job::JobSpec;
use crate::config::values::show_duration;
use crate::event::EventKind;
use crate::health::Status;
use crate::rules::pacing::doubled;

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RolloutKind {
    /// A new definition, which is given up at its first failure.
    Deploy,
    Restart,
    Scale,
}

pub(super) struct Rollout {
    kind: RolloutKind,
    spec: Arc<JobSpec>,
    stage: Stage,
    /// Where a job that was not running goes back to if the new set fails.
    resume: Option<Phase>,
}

enum Stage {
    Booting,
    /// The losing set is stopping: the old one after a switch, the new one after a failure.
    Clearing(Result<(), RolloutFailure>),
}

impl Lifecycle {
    pub fn is_rolling(&self) -> bool {
        self.rollout.is_some()
    }

    /// Whether a new set is starting beside the one that has the traffic.
    pub fn is_booting(&self) -> bool {
        self.rollout.as_ref().is_some_and(|rollout| matches!(rollout.stage, Stage::Booting))
    }

    /// The new definition that a rollout under way brings.
    pub(super) fn incoming(&self) -> Option<&Arc<JobSpec>> {
        self.rollout.as_ref().filter(|rollout| rollout.kind == RolloutKind::Deploy).map(|rollout| &rollout.spec)
    }

    pub(super) fn begin_rollout(
        &mut self,
        kind: RolloutKind,
        spec: Arc<JobSpec>,
        now: Instant,
    ) -> Result<(), &'static str> {
        if self.maintenance && !(spec.checks.is_empty() && self.attached.is_empty()) {
            return Err("checks are paused for maintenance, so no new instance could become ready");
        }
        for index in 0..spec.replicas {
            self.add_instance(&spec, index, Role::Candidate);
            self.start_instance(self.instances.len() - 1, now);
        }
        let resume = Some(std::mem::replace(&mut self.phase, Phase::Active)).filter(|phase| *phase != Phase::Active);
        self.rollout = Some(Box::new(Rollout { kind, spec, stage: Stage::Booting, resume }));
        Ok(())
    }

    pub(super) fn advance_rollout(&mut self, now: Instant) {
        let mut all_ready = true;
        for instance in self.instances.iter_mut().filter(|instance| instance.role == Role::Candidate) {
            // One that turns unhealthy while it waits for the others is bound by `bootTimeout` again.
            instance.ready = instance.health() == Some(Status::Passing);
            all_ready &= instance.ready;
        }
        if self.is_booting() && all_ready {
            self.switch(now);
        }
        let cleared = |rollout: &mut Box<Rollout>| matches!(rollout.stage, Stage::Clearing(_));
        let Some(rollout) = self.rollout.take_if(cleared) else { return };
        self.instances.retain(|instance| instance.role == Role::Current || !instance.is_idle());
        match rollout.stage {
            Stage::Clearing(result) if self.instances.iter().all(|instance| instance.role == Role::Current) => {
                if let (Some(phase), Err(_), Phase::Active) = (rollout.resume, &result, self.phase) {
                    self.phase = phase;
                }
                if result.is_ok() && rollout.kind == RolloutKind::Deploy {
                    self.definition = rollout.spec;
                }
                self.effects.push(Effect::RolloutEnded(result));
            }
            Stage::Booting | Stage::Clearing(_) => self.rollout = Some(rollout),
        }
    }

    fn switch(&mut self, now: Instant) {
        let Some(rollout) = &mut self.rollout else { return };
        rollout.stage = Stage::Clearing(Ok(()));
        self.spec = rollout.spec.clone();
        let verb = match rollout.kind {
            RolloutKind::Deploy => "deploy",
            RolloutKind::Restart => "restart",
            RolloutKind::Scale => "scale",
        };
        for instance in &mut self.instances {
            instance.role = if instance.role == Role::Candidate { Role::Current } else { Role::Retiring };
        }
        self.all_were_healthy = true;
        self.stop_instances(|instance: &JobInstance| instance.role == Role::Retiring, now);
        self.emit(EventKind::Deployed, format!("{verb}: {0} of {0} instances ready", self.spec.replicas));
        self.emit(EventKind::Healthy, "");
    }

    /// An instance is being stopped because it has missed its `bootTimeout`.
    pub(super) fn missed_boot_timeout(&mut self, position: usize, now: Instant) {
        let instance = &self.instances[position];
        let (Some(deploy), lacking) = (&instance.spec.deploy, instance.unhealthy_reason().unwrap_or_default()) else {
            return;
        };
        let reason =
            self.about(position, format!("not ready within {}: {lacking}", show_duration(deploy.boot_timeout)));
        match instance.role {
            Role::Candidate => self.fail_boot(position, Conclusion::TimedOut, reason, now),
            Role::Current | Role::Retiring => self.note(LogLevel::Warning, reason),
        }
    }

    pub(super) fn fail_boot(&mut self, position: usize, status: Conclusion, reason: String, now: Instant) {
        let Some(rollout) = self.rollout.as_ref().filter(|rollout| matches!(rollout.stage, Stage::Booting)) else {
            return;
        };
        let instance = &mut self.instances[position];
        let retries = instance
            .spec
            .deploy
            .as_ref()
            .filter(|_| rollout.kind != RolloutKind::Deploy)
            .map_or(0, |deploy| deploy.retries);
        if instance.restarts < retries.into() {
            let pause = doubled(FIRST_RETRY, instance.restarts as u32, LONGEST_RETRY);
            instance.restart_at = Some(now + pause);
            self.note(
                LogLevel::Warning,
                format!("a new instance failed to boot ({reason}); trying again in {}", show_duration(pause)),
            );
        } else {
            let reason = if retries > 0 {
                format!("{reason}, at the last of {} attempts", instance.restarts + 1)
            } else {
                reason
            };
            let failure = RolloutFailure { status, reason, pid: instance.pid };
            self.give_up_rollout(failure, now);
        }
    }

    pub(super) fn abandon_rollout(&mut self, reason: &str, now: Instant) {
        if self.is_booting() {
            self.give_up_rollout(
                RolloutFailure { status: Conclusion::Aborted, reason: reason.to_owned(), pid: None },
                now,
            );
        }
    }

    fn give_up_rollout(&mut self, failure: RolloutFailure, now: Instant) {
        let detail = format!("{}: {}", failure.status, failure.reason);
        self.note(LogLevel::Error, format!("the new instances are given up: {detail}"));
        self.emit(EventKind::DeployFailed, detail);
        if let Some(rollout) = &mut self.rollout {
            rollout.stage = Stage::Clearing(Err(failure));
        }
        self.stop_instances(|instance: &JobInstance| instance.role == Role::Candidate, now);
    }
}
