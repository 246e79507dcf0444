//! What an operator's commands do to a job.

use std::sync::Arc;
use std::time::Instant;

use super::budget::Budget;
use super::{Cause, Effect, InstanceState, Instruction, JobInstance, Lifecycle, Phase, Reason, Role, RolloutKind};
use crate::config::job::JobSpec;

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
            _ if self.rollout.is_some() => return Err("a rollout of this job is under way"),

            (Instruction::Start | Instruction::Restart, Phase::Stopping(step, Reason::ByHand | Reason::Restart)) => {
                (self.phase, self.is_held) = (Phase::Stopping(step, Reason::Restart), false);
            }
            (_, Phase::Stopping(..)) => return Err("the job is stopping; try again once it has stopped"),
            (Instruction::Start | Instruction::Restart, Phase::Waiting | Phase::Stopped(_)) => self.start_by_hand(now),
            (Instruction::Start, Phase::Active) => self.start_idle_instances(now),
            (Instruction::Restart, Phase::Active) if rolls => {
                return self.begin_rollout(RolloutKind::Restart, self.spec.clone(), now);
            }
            (Instruction::Restart, Phase::Active) => self.stop(Reason::Restart, now),

            (Instruction::Scale(replicas), phase) => {
                let spec = Arc::new(JobSpec { replicas, ..JobSpec::clone(&self.spec) });
                if rolls && phase == Phase::Active {
                    return self.begin_rollout(RolloutKind::Scale, spec, now);
                }
                self.resize(spec, now);
            }
            (Instruction::Deploy(spec), Phase::Active | Phase::Stopped(Reason::Finished | Reason::GaveUp)) => {
                return self.begin_rollout(RolloutKind::Deploy, spec, now);
            }
            // It has no traffic to keep, and must not start before its time.
            (Instruction::Deploy(spec), Phase::Waiting | Phase::Stopped(_)) => {
                self.instances.clear();
                self.definition = spec.clone();
                self.resize(spec, now);
            }
        }
        Ok(())
    }

    /// Keeps the job stopped until it is started by hand, whatever it is doing now.
    pub(super) fn hold(&mut self, now: Instant) {
        self.is_held = true;
        self.gate.drop_pending();
        self.gate.cancel_timeout();
        self.abandon_rollout("the job is being stopped", now);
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
