//! Replaces a job's instances in batches. Each batch boots, takes the traffic and runs for `deploy.proving`, and then
//! the instances that it replaces are stopped.

mod failure;
mod preparation;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::renewal::RenewalWait;
use super::{Effect, InstanceId, JobInstance, Lifecycle, LogLevel, Phase, Role, RolloutFailure};
use crate::config::blocks::job::JobSpec;
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::Status;
use preparation::BeforeJobs;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RolloutKind {
    Deploy,
    Rollback,
    Restart,
    Scale,
}

impl RolloutKind {
    fn name(self) -> &'static str {
        match self {
            Self::Deploy => "deploy",
            Self::Rollback => "rollback",
            Self::Restart => "restart",
            Self::Scale => "scale",
        }
    }

    /// Whether the rollout changes the job's definition. Such a rollout is given up at its first failure.
    fn redefines(self) -> bool {
        matches!(self, Self::Deploy | Self::Rollback)
    }
}

pub(super) struct Rollout {
    kind: RolloutKind,
    /// What the instances ran before.
    from: Arc<JobSpec>,
    to: Arc<JobSpec>,
    stage: RolloutStage,
    /// The instance indexes that later batches will fill.
    to_come: VecDeque<u32>,
    /// The instance indexes of the current batch.
    batch: Vec<u32>,
    /// Instances with this id or a higher one were created by the rollout.
    first_new: InstanceId,
    /// With `surge: 0`, the instance that was stopped to make room for the batch. It starts again if the batch fails.
    vacated: Option<InstanceId>,
    /// Set once the rollout is given up. Any further batches then put the old definition back.
    failure: Option<RolloutFailure>,
    /// The job's phase when the rollout began. A job that had ended returns to that if the new instances fail.
    began_in: Phase,
}

enum RolloutStage {
    Before(BeforeJobs),
    Dependencies(RenewalWait),
    /// With no surge, the batch's old instance is stopping to make room.
    Vacating,
    Booting,
    /// The batch has the traffic, and the instances that it replaces stand by.
    Proving {
        until: Instant,
    },
    /// The replaced or failed instances are stopping. The next batch begins when they are gone.
    Clearing,
}

impl Rollout {
    /// The definition that the next batch starts: the new one, or the old one after a failure.
    fn target(&self) -> &Arc<JobSpec> {
        if self.failure.is_some() { &self.from } else { &self.to }
    }

    /// Whether the new definition has all the traffic, and only old instances are left to stop.
    fn is_complete(&self) -> bool {
        self.failure.is_none() && self.to_come.is_empty() && matches!(self.stage, RolloutStage::Clearing)
    }

    /// The most instances that may boot together, or `None` for no limit.
    fn surge(&self) -> Option<u32> {
        let of = |spec: &JobSpec| spec.deploy.as_ref().and_then(|deploy| deploy.surge);
        // The old definition's `surge: 0` applies too, because its processes may hold a port or a lock.
        let surge = if of(&self.from) == Some(0) { Some(0) } else { of(&self.to) };
        surge.filter(|_| self.kind != RolloutKind::Scale)
    }

    /// How long the batch must last before it counts as good. A process that ends within `minUptime` has failed to start.
    fn proving(&self) -> Duration {
        match &self.to.deploy {
            _ if self.failure.is_some() || self.batch.is_empty() => Duration::ZERO,
            Some(deploy) if self.kind != RolloutKind::Scale => deploy.proving.max(self.to.min_uptime()),
            Some(_) | None => self.to.min_uptime(),
        }
    }

    /// In the stages that have none, each instance has its own.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.stage {
            RolloutStage::Before(before) => before.deadline(),
            RolloutStage::Dependencies(wait) => wait.deadline(),
            RolloutStage::Proving { until } => Some(*until),
            RolloutStage::Vacating | RolloutStage::Booting | RolloutStage::Clearing => None,
        }
    }
}

impl Lifecycle {
    pub fn is_rolling(&self) -> bool {
        self.rollout.is_some()
    }

    /// Whether a rollout is under way that does more than run the `before` jobs.
    pub(super) fn is_replacing_instances(&self) -> bool {
        self.rollout.as_ref().is_some_and(|rollout| !rollout.began_in.is_dormant())
    }

    /// Whether a new set is starting beside the one that has the traffic.
    pub fn is_booting(&self) -> bool {
        self.rollout.as_ref().is_some_and(|rollout| matches!(rollout.stage, RolloutStage::Booting))
    }

    /// Whether an instance has been stopped, or is stopping, to make room for a successor that is not ready yet.
    pub fn awaits_successor(&self) -> bool {
        self.current().any(|instance| Some(instance.id) == self.vacated())
    }

    pub(super) fn vacated(&self) -> Option<InstanceId> {
        self.rollout.as_ref()?.vacated
    }

    /// The new definition that a rollout under way brings.
    pub(super) fn incoming(&self) -> Option<&Arc<JobSpec>> {
        self.rollout.as_ref().filter(|rollout| rollout.kind.redefines()).map(|rollout| &rollout.to)
    }

    /// What the rollout waits for, where the state of its instances does not show that.
    pub fn rollout_wait(&self) -> Option<String> {
        let rollout = self.rollout.as_deref()?;
        match &rollout.stage {
            RolloutStage::Before(before) => Some(before.describe()),
            RolloutStage::Dependencies(wait) => Some(format!("waiting for {}", wait.describe()?)),
            RolloutStage::Proving { .. } => {
                Some(format!("the new instances are proving themselves for {}", show_duration(rollout.proving())))
            }
            _ if rollout.failure.is_none() || (rollout.batch.is_empty() && rollout.to_come.is_empty()) => None,
            _ => Some("putting the old definition back".to_owned()),
        }
    }

    /// For a dormant job only the `before` jobs run, because a rollout must not start it.
    pub(super) fn begin_rollout(
        &mut self,
        kind: RolloutKind,
        to: Arc<JobSpec>,
        before: Vec<Arc<JobSpec>>,
        now: Instant,
    ) -> Result<(), &'static str> {
        let (began_in, is_dormant) = (self.phase, self.phase.is_dormant());
        let first = match kind {
            _ if is_dormant => to.replicas,
            RolloutKind::Scale => self.spec.replicas,
            _ => 0,
        };
        if self.maintenance && first < to.replicas && !(to.checks.is_empty() && self.attached.is_empty()) {
            return Err("checks are paused for maintenance, so no new instance could become ready");
        }
        self.note(LogLevel::Notice, format!("{} begins, to {}", kind.name(), count_instances(to.replicas)));
        if !is_dormant {
            self.enter(Phase::Active, now);
        }
        self.rollout = Some(Box::new(Rollout {
            kind,
            from: self.spec.clone(),
            to_come: (first..to.replicas).collect(),
            to,
            stage: RolloutStage::Clearing,
            batch: Vec::new(),
            first_new: InstanceId(self.instances_made),
            vacated: None,
            failure: None,
            began_in,
        }));
        self.run_before(before.into(), now);
        Ok(())
    }

    /// Replaces one instance by a rollout. If no rollout can begin now, the instance keeps serving, and the next
    /// failure of its check tries again.
    pub(super) fn replace_instance(&mut self, index: u32, why: String, now: Instant) {
        if self.rollout.is_some() || self.phase != Phase::Active || self.is_closing() {
            return;
        }
        self.note(LogLevel::Warning, why);
        if let (Ok(()), Some(rollout)) =
            (self.begin_rollout(RolloutKind::Restart, self.spec.clone(), Vec::new(), now), &mut self.rollout)
        {
            rollout.to_come = [index].into();
        }
    }

    /// Advances the rollout as far as it can go now.
    pub(super) fn advance_rollout(&mut self, now: Instant) {
        while self.step_rollout(now) {}
    }

    fn step_rollout(&mut self, now: Instant) -> bool {
        self.watch_switched_instances(now);
        let Some(rollout) = &self.rollout else { return false };
        match rollout.stage {
            RolloutStage::Before(_) => return self.give_up_on_late_job(now),
            RolloutStage::Dependencies(_) => return self.follow_dependencies(now),
            RolloutStage::Vacating if self.batch_of_old().all(JobInstance::is_idle) => self.boot_batch(now),
            RolloutStage::Proving { until } if until <= now => self.dismiss_old(now),
            RolloutStage::Vacating | RolloutStage::Proving { .. } => return false,
            RolloutStage::Booting => return self.switch_if_ready(now),
            RolloutStage::Clearing => {
                let (is_last, vacated) = (rollout.to_come.is_empty(), rollout.vacated);
                self.instances.retain(|instance| instance.role == Role::Current || !instance.is_idle());
                let is_leaving = |instance: &JobInstance| Some(instance.id) == vacated && !instance.is_idle();
                if self.instances.iter().any(|instance| instance.role != Role::Current || is_leaving(instance)) {
                    return false;
                }
                self.restart_vacated(now);
                if is_last { self.end_rollout(now) } else { self.begin_batch(now) }
            }
        }
        true
    }

    /// The current instances that the batch under way replaces.
    fn batch_of_old(&self) -> impl Iterator<Item = &JobInstance> {
        self.current().filter(|instance| self.rollout.iter().any(|rollout| rollout.batch.contains(&instance.index)))
    }

    fn begin_batch(&mut self, now: Instant) {
        let Some(rollout) = &mut self.rollout else { return };
        let (surge, left) = (rollout.surge(), rollout.to_come.len());
        rollout.batch = rollout.to_come.drain(..surge.map_or(left, |surge| left.min(surge.max(1) as usize))).collect();
        if surge == Some(0) {
            rollout.stage = RolloutStage::Vacating;
            let batch = rollout.batch.clone();
            let old = self.instances.iter().find(|instance| batch.contains(&instance.index) && !instance.is_idle());
            rollout.vacated = old.map(|instance| instance.id);
            self.stop_instances(|instance| batch.contains(&instance.index), now);
        } else {
            self.boot_batch(now);
        }
    }

    fn boot_batch(&mut self, now: Instant) {
        let Some(rollout) = &mut self.rollout else { return };
        rollout.stage = RolloutStage::Booting;
        let target = rollout.target().clone();
        for index in rollout.batch.clone() {
            self.add_instance(&target, index, Role::Candidate);
            self.start_instance(self.instances.len() - 1, now);
        }
    }

    fn switch_if_ready(&mut self, now: Instant) -> bool {
        let mut candidates = self.instances.iter().filter(|instance| instance.role == Role::Candidate);
        let all_ready = candidates.all(JobInstance::is_ready);
        if all_ready {
            self.switch(now);
        }
        all_ready
    }

    /// Gives the traffic to the batch. The last batch also displaces any instances beyond the new number of replicas.
    fn switch(&mut self, now: Instant) {
        let Some(rollout) = &mut self.rollout else { return };
        let (target, proving, is_last) = (rollout.target().clone(), rollout.proving(), rollout.to_come.is_empty());
        for instance in &mut self.instances {
            let is_displaced =
                rollout.batch.contains(&instance.index) || (is_last && instance.index >= target.replicas);
            match instance.role {
                Role::Candidate => {
                    instance.role = Role::Current;
                    // In maintenance it is ready by its port alone, and the job must not lose its health for that.
                    instance.latches.turned_healthy();
                }
                Role::Current if is_displaced && instance.is_running() => instance.role = Role::Standby,
                Role::Current if is_displaced => instance.role = Role::Retiring,
                Role::Current if rollout.kind == RolloutKind::Scale => instance.spec = target.clone(),
                Role::Current | Role::Standby | Role::Retiring => {}
            }
        }
        rollout.stage = RolloutStage::Proving { until: now + proving };
        let (switched, kind) = (rollout.batch.len() as u32, rollout.kind.name());
        let which = if rollout.failure.is_some() { "of the old definition" } else { "of the new set" };
        self.spec = target;
        self.stop_instances(|instance| instance.role == Role::Retiring, now);
        if switched > 0 {
            self.note(LogLevel::Notice, format!("{kind}: traffic switches to {} {which}", count_instances(switched)));
        }
    }

    fn dismiss_old(&mut self, now: Instant) {
        let Some(rollout) = &mut self.rollout else { return };
        rollout.stage = RolloutStage::Clearing;
        rollout.batch.clear();
        let (is_complete, kind) = (rollout.is_complete(), rollout.kind.name());
        for instance in self.instances.iter_mut().filter(|instance| instance.role == Role::Standby) {
            instance.role = Role::Retiring;
        }
        self.stop_instances(|instance| instance.role == Role::Retiring, now);
        if is_complete {
            self.emit(EventKind::Deployed, format!("{kind}: {0} of {0} instances ready", self.spec.replicas));
            if self.health() == Some(Status::Passing) {
                self.emit(EventKind::Healthy, "");
            }
        }
    }

    fn end_rollout(&mut self, now: Instant) {
        let Some(rollout) = self.rollout.take() else { return };
        let Rollout { kind, to, failure, began_in, first_new, .. } = *rollout;
        let is_dormant = began_in.is_dormant();
        if failure.is_none() {
            self.note(LogLevel::Notice, format!("{} is done", kind.name()));
            if is_dormant {
                self.replace_idle(to, now);
            } else if kind.redefines() {
                self.redefine(to);
            }
        } else if matches!(began_in, Phase::Stopped(_))
            && !is_dormant
            && self.phase == Phase::Active
            && self.instances.iter().all(|instance| instance.is_idle() && instance.id < first_new)
        {
            self.enter(began_in, now);
        }
        let achieved = match kind {
            _ if is_dormant => "it is not running, and will start as it is now defined".to_owned(),
            RolloutKind::Scale => format!("{} of {0} instances serve", self.spec.replicas),
            _ => format!("{} of {0} new instances serve", self.spec.replicas),
        };
        self.effects.push(Effect::RolloutEnded(failure.map_or(Ok(achieved), Err)));
    }

    /// Replaces the job's definition, and keeps the previous one for `rollback`.
    pub(super) fn redefine(&mut self, definition: Arc<JobSpec>) {
        let earlier = std::mem::replace(&mut self.definition, definition);
        if earlier != self.definition {
            self.earlier_definition = Some(earlier);
        }
    }
}

fn count_instances(count: u32) -> String {
    format!("{count} instance{}", if count == 1 { "" } else { "s" })
}
