//! What an operator's commands do to a job.

use std::sync::Arc;
use std::time::Instant;

use super::budget::Budget;
use super::{Cause, Command, Effect, Instance, Lifecycle, Phase, Reason, Role, RolloutKind, State};
use crate::config::job::JobSpec;

impl Lifecycle {
    pub(super) fn command(&mut self, command: Command, now: Instant) {
        if let Err(why) = self.obey(command, now) {
            self.effects.push(Effect::Refused(why.to_owned()));
        }
    }

    fn obey(&mut self, command: Command, now: Instant) -> Result<(), &'static str> {
        let rolls = self.spec.deploy.is_some();
        match (command, self.phase) {
            _ if self.closing.is_some() => return Err("the job is being stopped by a shutdown or a reload"),
            (_, Phase::New) => return Err("the supervisor is still starting"),
            (Command::Stop, Phase::Active) => {
                self.abandon_rollout("the job is being stopped", now);
                self.stop(Reason::ByHand, now);
            }
            (Command::Stop, Phase::Waiting) => {
                self.gate.drop_pending();
                self.gate.cancel_timeout();
                if self.cause.is_some() {
                    self.stop(Reason::ByHand, now)
                } else {
                    self.phase = Phase::Stopped(Reason::ByHand)
                }
            }
            (Command::Stop, Phase::Stopping(step, Reason::Restart)) => {
                self.phase = Phase::Stopping(step, Reason::ByHand)
            }
            (Command::Stop, Phase::Stopping(..) | Phase::Stopped(_)) => {}
            _ if self.rollout.is_some() => return Err("a rollout of this job is under way"),

            (Command::Start | Command::Restart, Phase::Stopping(step, Reason::ByHand | Reason::Restart)) => {
                self.phase = Phase::Stopping(step, Reason::Restart);
            }
            (_, Phase::Stopping(..)) => return Err("the job is stopping; try again once it has stopped"),
            (Command::Start | Command::Restart, Phase::Waiting | Phase::Stopped(_)) => self.start_by_hand(now),
            (Command::Start, Phase::Active) => self.start_idle_instances(now),
            (Command::Restart, Phase::Active) if rolls => {
                return self.begin_rollout(RolloutKind::Restart, self.spec.clone(), now);
            }
            (Command::Restart, Phase::Active) => self.stop(Reason::Restart, now),

            (Command::Scale(replicas), phase) => {
                let spec = Arc::new(JobSpec { replicas, ..JobSpec::clone(&self.spec) });
                if rolls && phase == Phase::Active {
                    return self.begin_rollout(RolloutKind::Scale, spec, now);
                }
                self.resize(spec, now);
            }
            (Command::Deploy(spec), Phase::Active | Phase::Stopped(Reason::Finished | Reason::GaveUp)) => {
                return self.begin_rollout(RolloutKind::Deploy, spec, now);
            }
            // It has no traffic to keep, and must not start before its time.
            (Command::Deploy(spec), Phase::Waiting | Phase::Stopped(_)) => {
                self.instances.clear();
                self.resize(spec, now);
            }
        }
        Ok(())
    }

    pub(super) fn start_by_hand(&mut self, now: Instant) {
        self.gate.force(&self.spec);
        self.instances.iter_mut().for_each(|instance| instance.budget = Budget::default());
        self.start_run(Cause::Hand, now);
    }

    /// Starts the instances that have given up or are backing off.
    fn start_idle_instances(&mut self, now: Instant) {
        self.gave_up = false;
        for position in 0..self.instances.len() {
            let instance = &mut self.instances[position];
            if instance.role == Role::Current && matches!(instance.state, State::Idle | State::BackingOff { .. }) {
                instance.budget = Budget::default();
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
        self.stop_instances(|instance: &Instance| instance.role == Role::Retiring, now);
        for index in present..spec.replicas {
            self.add_instance(&spec, index, Role::Current);
            if self.phase == Phase::Active {
                self.start_instance(self.instances.len() - 1, now);
            }
        }
        self.spec = spec;
    }
}
