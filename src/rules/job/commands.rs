//! What an operator's commands do to a job.

use std::sync::Arc;
use std::time::Instant;

use super::budget::Budget;
use super::{Cause, Effect, InstanceState, Instruction, Lifecycle, Phase, Purpose, Reason, Role, RolloutKind};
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
                self.enter(Phase::Stopping(step, Reason::Restart), now);
            }
            (_, Phase::Stopping(..)) => return Err("the job is stopping; try again once it has stopped"),
            (Instruction::Start | Instruction::Restart, Phase::Waiting | Phase::Stopped(_)) => {
                self.start_by_hand(Purpose::Own, now)
            }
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
                self.scale(spec, now);
            }
            (Instruction::Deploy(spec, before), _) => return self.deploy(RolloutKind::Deploy, spec, before, now),
            (Instruction::Rollback, _) => {
                let earlier = self.earlier_definition.clone().ok_or("no rollout has changed its definition yet")?;
                return self.deploy(RolloutKind::Rollback, earlier, Vec::new(), now);
            }
            (Instruction::RunFor(_), Phase::Active) => return Err("it is running"),
            (Instruction::RunFor(spec), Phase::Waiting | Phase::Stopped(_)) => {
                if spec != self.definition {
                    self.replace_idle(spec);
                }
                self.start_by_hand(Purpose::Deploy, now);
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
        self.replace_idle(spec);
        Ok(())
    }

    /// Replaces the definition of a job that is not running.
    pub(super) fn replace_idle(&mut self, spec: Arc<JobSpec>) {
        self.instances.clear();
        self.redefine(spec.clone());
        self.spec = spec;
        self.fill_instances();
    }

    /// Keeps the job stopped until it is started by hand, whatever it is doing now.
    pub(super) fn hold(&mut self, now: Instant) {
        self.gate.drop_pending();
        self.gate.cancel_timeout();
        self.abandon_rollout(now);
        match self.phase {
            Phase::Active => self.stop(Reason::ByHand, now),
            Phase::Waiting if self.run.is_some() => self.stop(Reason::ByHand, now),
            Phase::Stopping(step, _) => self.enter(Phase::Stopping(step, Reason::ByHand), now),
            Phase::New | Phase::Waiting | Phase::Stopped(_) => self.enter(Phase::Stopped(Reason::ByHand), now),
        }
    }

    pub(super) fn start_by_hand(&mut self, purpose: Purpose, now: Instant) {
        self.forget_runs();
        self.gate.force(&self.spec);
        self.start_run(Cause::Hand, purpose, now);
    }

    /// Starts the instances that have given up or are backing off.
    fn start_idle_instances(&mut self, now: Instant) {
        for position in 0..self.instances.len() {
            let instance = &mut self.instances[position];
            if instance.role == Role::Current
                && matches!(instance.state, InstanceState::Idle | InstanceState::BackingOff { .. })
            {
                instance.budget = Budget::default();
                instance.latches.started_by_hand();
                self.start_instance(position, now);
            }
        }
    }
}
