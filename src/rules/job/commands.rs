//! What an operator's commands do to a job.

use std::sync::Arc;
use std::time::Instant;

use super::budget::Budget;
use super::{Cause, Effect, InstanceState, Instruction, JobInstance, Lifecycle, Phase, Reason, Role, RolloutKind};
use crate::config::blocks::job::JobSpec;

impl Lifecycle {
    pub(super) fn command(&mut self, command: Instruction, now: Instant) {
        if let Err(why) = self.obey(command, now) {
            self.effects.push(Effect::Refused(why.to_owned()));
        }
    }

    fn obey(&mut self, command: Instruction, now: Instant) -> Result<(), &'static str> {
        let rolls = self.spec.deploy.is_some();
        match (command, self.phase) {
            _ if self.closing.is_some() => return Err("the job is being stopped by a shutdown or a reload"),
            (_, Phase::New) => return Err("the supervisor is still starting"),
            (Instruction::Stop, _) => self.hold(now),
            (Instruction::Cancel, _) if self.rollout.is_none() => return Err("no rollout of this job is under way"),
            (Instruction::Cancel, _) => {
                if !self.call_off_rollout("cancelled by an operator", now) {
                    return Err("the rollout is only waiting for instances to stop; once it has ended, see `rollback`");
                }
            }
            _ if self.rollout.is_some() => return Err("a rollout of this job is under way"),

            (Instruction::Start | Instruction::Restart, Phase::Stopping(step, Reason::ByHand | Reason::Restart)) => {
                (self.phase, self.is_held) = (Phase::Stopping(step, Reason::Restart), false);
            }
            (_, Phase::Stopping(..)) => return Err("the job is stopping; try again once it has stopped"),
            (Instruction::Start | Instruction::Restart, Phase::Waiting | Phase::Stopped(_)) => self.start_by_hand(now),
            (Instruction::Start, Phase::Active) => self.start_idle_instances(now),
            (Instruction::Restart, Phase::Active) if rolls => {
                return self.begin_rollout(RolloutKind::Restart, self.spec.clone(), Vec::new(), now);
            }
            (Instruction::Restart, Phase::Active) => self.stop(Reason::Restart, now),

            (Instruction::Scale(2..), _) if self.spec.deploy.as_ref().is_some_and(|deploy| deploy.port.is_some()) => {
                return Err("it has a fixed `deploy.port`, so only one instance can run");
            }
            (Instruction::Scale(replicas), phase) => {
                let spec = Arc::new(JobSpec { replicas, ..JobSpec::clone(&self.spec) });
                if rolls && phase == Phase::Active {
                    return self.begin_rollout(RolloutKind::Scale, spec, Vec::new(), now);
                }
                self.resize(spec, now);
            }
            (Instruction::Deploy(spec, before), _) => return self.deploy(RolloutKind::Deploy, spec, before, now),
            (Instruction::Rollback, _) => {
                let earlier = self.earlier_definition.clone().ok_or("no rollout has changed its definition yet")?;
                return self.deploy(RolloutKind::Rollback, earlier, Vec::new(), now);
            }
            (Instruction::RunFor(_), Phase::Active) => return Err("it is running"),
            (Instruction::RunFor(spec), Phase::Waiting | Phase::Stopped(_)) => {
                if spec != self.definition {
                    self.replace_idle(spec, now);
                }
                self.start_by_hand(now);
                self.runs_for_deploy = true;
            }
        }
        Ok(())
    }

    fn deploy(
        &mut self,
        kind: RolloutKind,
        spec: Arc<JobSpec>,
        before: Vec<Arc<JobSpec>>,
        now: Instant,
    ) -> Result<(), &'static str> {
        let has_run = matches!(self.phase, Phase::Active | Phase::Stopped(Reason::Finished | Reason::GaveUp));
        if has_run || (self.phase == Phase::Waiting && !before.is_empty()) {
            return self.begin_rollout(kind, spec, before, now);
        }
        // No rollout is needed: the job has no traffic to keep, and a deploy must not start it early.
        self.replace_idle(spec, now);
        Ok(())
    }

    /// Replaces the definition of a job that is not running.
    pub(super) fn replace_idle(&mut self, spec: Arc<JobSpec>, now: Instant) {
        self.instances.clear();
        self.redefine(spec.clone());
        self.resize(spec, now);
    }

    /// Keeps the job stopped until it is started by hand, whatever it is doing now.
    pub(super) fn hold(&mut self, now: Instant) {
        self.is_held = true;
        self.gate.drop_pending();
        self.gate.cancel_timeout();
        self.abandon_rollout(now);
        match self.phase {
            Phase::Active => self.stop(Reason::ByHand, now),
            Phase::Waiting if self.cause.is_some() => self.stop(Reason::ByHand, now),
            Phase::Stopping(step, _) => self.phase = Phase::Stopping(step, Reason::ByHand),
            Phase::New | Phase::Waiting | Phase::Stopped(_) => self.phase = Phase::Stopped(Reason::ByHand),
        }
    }

    pub(super) fn start_by_hand(&mut self, now: Instant) {
        (self.is_held, self.has_started, self.has_attempted) = (false, false, false);
        self.gate.force(&self.spec);
        for instance in &mut self.instances {
            (instance.budget, instance.has_succeeded) = (Budget::default(), false);
        }
        self.start_run(Cause::Hand, now);
    }

    /// Starts the instances that have given up or are backing off.
    fn start_idle_instances(&mut self, now: Instant) {
        for position in 0..self.instances.len() {
            let instance = &mut self.instances[position];
            if instance.role == Role::Current
                && matches!(instance.state, InstanceState::Idle | InstanceState::BackingOff { .. })
            {
                (instance.budget, instance.has_succeeded) = (Budget::default(), false);
                self.start_instance(position, now);
            }
        }
    }

    /// Adds or retires instances, and leaves the others as they are.
    fn resize(&mut self, spec: Arc<JobSpec>, now: Instant) {
        if self.phase != Phase::Active && !self.instances.is_empty() {
            self.restore_instances();
        }
        let present = self.current().count() as u32;
        for instance in self.instances.iter_mut().filter(|instance| instance.role == Role::Current) {
            instance.spec = spec.clone();
            if instance.index >= spec.replicas {
                instance.role = Role::Retiring;
            }
        }
        self.stop_instances(|instance: &JobInstance| instance.role == Role::Retiring, now);
        for index in present..spec.replicas {
            self.add_instance(&spec, index, Role::Current);
            if self.phase == Phase::Active {
                self.start_instance(self.instances.len() - 1, now);
            }
        }
        self.spec = spec;
    }
}
