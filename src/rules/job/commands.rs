//! What an operator's commands do to a job, and when they are refused.

use std::sync::Arc;
use std::time::Instant;

use super::budget::Budget;
use super::{
    Effect, InstanceId, InstanceState, Instruction, JobRun, Lifecycle, LogLevel, Phase, Reason, Role, RolloutKind,
};
use crate::config::Config;
use crate::config::blocks::job::JobSpec;
use crate::vocabulary::limits;

impl Lifecycle {
    pub(super) fn command(&mut self, command: Instruction, now: Instant) {
        if let Err(why) = self.check(&command).and_then(|()| self.obey(command, now)) {
            self.effects.push(Effect::Refused(why));
        }
    }

    /// The instances that `signal` reaches.
    pub fn signal_targets(&self) -> Result<Vec<InstanceId>, &'static str> {
        let alive = self.instances.iter().filter(|instance| instance.pid().is_some() || instance.is_starting());
        let targets: Vec<InstanceId> = alive.map(|instance| instance.id).collect();
        if targets.is_empty() { Err("it is not running") } else { Ok(targets) }
    }

    /// Refuses what this job cannot do in any state.
    fn check(&self, command: &Instruction) -> Result<(), String> {
        let why = match (command, &self.spec.deploy) {
            (Instruction::Scale(replicas), _) if !(1..=limits::REPLICAS).contains(replicas) => {
                return Err(format!(
                    "expected a number from 1 to the limit of {}; `stop` stops a job",
                    limits::REPLICAS
                ));
            }
            (Instruction::Scale(2..), Some(deploy)) if deploy.port.is_some() => {
                "it has a fixed `deploy.port`, so only one instance can run"
            }
            (Instruction::Rollback, None) => "it has no `deploy` block",
            (Instruction::Deploy(_), None) => {
                "it has no `deploy` block; use `restart`, or `reload` for a new definition"
            }
            _ => return Ok(()),
        };
        Err(why.to_owned())
    }

    fn obey(&mut self, command: Instruction, now: Instant) -> Result<(), String> {
        let rolls = self.spec.deploy.is_some();
        match (command, self.phase) {
            _ if self.closing.is_some() => return Err("the job is being stopped by a shutdown or a reload".into()),
            // A reload deploys a job that it replaces before that begins, so that its `before` jobs run first.
            (
                Instruction::Start
                | Instruction::Stop
                | Instruction::Restart
                | Instruction::Scale(_)
                | Instruction::Cancel
                | Instruction::Rollback,
                Phase::New,
            ) => return Err("the supervisor is still starting".into()),
            (Instruction::Stop, _) => self.hold(now),
            (Instruction::Cancel, _) if self.rollout.is_none() => {
                return Err("no rollout of this job is under way".into());
            }
            (Instruction::Cancel, _) => {
                if !self.call_off_rollout("cancelled by an operator", now) {
                    return Err(
                        "the rollout is only waiting for instances to stop; once it has ended, see `rollback`".into()
                    );
                }
            }
            _ if self.rollout.is_some() => return Err("a rollout of this job is under way".into()),

            (Instruction::Start, Phase::Stopping(step, Reason::ByHand | Reason::Restart)) => {
                self.restart = None;
                self.gate.open();
                self.enter(Phase::Stopping(step, Reason::Restart), now);
            }
            (Instruction::Restart, Phase::Stopping(_, Reason::Restart)) => self.join_restart()?,
            (Instruction::Restart, Phase::Stopping(_, Reason::ByHand)) => self.ask_for_restart(now)?,
            (_, Phase::Stopping(..)) => return Err("the job is stopping; try again once it has stopped".into()),
            (Instruction::Start, Phase::Waiting | Phase::Stopped(_)) => {
                self.restart = None;
                self.gate.open();
                self.start_by_hand(now);
            }
            (Instruction::Start, Phase::Active) => self.start_idle_instances(now),
            (Instruction::Restart, Phase::Waiting) => {}
            (Instruction::Restart, Phase::Active) if rolls => {
                self.admit_restart()?;
                self.begin_rollout(RolloutKind::Restart, self.spec.clone(), Vec::new(), now)?;
            }
            (Instruction::Restart, Phase::Active | Phase::Stopped(_)) => self.ask_for_restart(now)?,
            _ if rolls && self.is_restart_pending() => return Err("a restart of this job is under way".into()),

            (Instruction::Scale(replicas), phase) => {
                let spec = Arc::new(JobSpec { replicas, ..JobSpec::clone(&self.spec) });
                if rolls && phase == Phase::Active {
                    return Ok(self.begin_rollout(RolloutKind::Scale, spec, Vec::new(), now)?);
                }
                self.scale(spec, now);
            }
            (Instruction::Deploy(config), _) => {
                let spec = self.definition_in(&config)?;
                let mut before = config.jobs_before(spec);
                // A job that depends on this one would wait in vain while this one is not running.
                let is_dormant = self.phase.is_dormant();
                for job in before.extract_if(.., |job| is_dormant && config.depends_on(job, &spec.name)) {
                    let text = format!("`{}` of `deploy.before` is left out, since it needs this job to run", job.name);
                    self.note(LogLevel::Warning, text);
                }
                return Ok(self.deploy(RolloutKind::Deploy, self.as_deployed(spec), before, now)?);
            }
            (Instruction::Rollback, _) => {
                let earlier = self.earlier_definition.clone().ok_or("no rollout has changed its definition yet")?;
                return Ok(self.deploy(RolloutKind::Rollback, earlier, Vec::new(), now)?);
            }
        }
        Ok(())
    }

    fn definition_in<'a>(&self, config: &'a Config) -> Result<&'a Arc<JobSpec>, &'static str> {
        match config.jobs.iter().find(|spec| spec.name == self.spec.name && spec.ordinal == self.spec.ordinal) {
            Some(spec) if self.definition.can_roll_to(spec) => Ok(spec),
            Some(_) => Err(
                "its `when`, `dependsOn`, `deploy.listen` or `deploy.mode` has changed, which needs a stop; use `reload`",
            ),
            None => Err("the file no longer has this job; use `reload` to remove it"),
        }
    }

    /// The definition that a deploy gives the job. A deploy neither starts nor stops a job, so it leaves a change of
    /// `autostart` for the next reload to find.
    pub(super) fn as_deployed(&self, spec: &Arc<JobSpec>) -> Arc<JobSpec> {
        let autostart = self.definition.autostart;
        if spec.autostart == autostart { spec.clone() } else { Arc::new(JobSpec { autostart, ..JobSpec::clone(spec) }) }
    }

    fn deploy(
        &mut self,
        kind: RolloutKind,
        spec: Arc<JobSpec>,
        before: Vec<Arc<JobSpec>>,
        now: Instant,
    ) -> Result<(), &'static str> {
        if self.phase.is_dormant() && before.is_empty() {
            self.replace_idle(spec, now);
            return Ok(());
        }
        self.begin_rollout(kind, spec, before, now)
    }

    /// Replaces the definition of a job that is not running.
    pub(super) fn replace_idle(&mut self, spec: Arc<JobSpec>, now: Instant) {
        self.instances.clear();
        self.gate.prepare();
        self.redefine(spec.clone());
        let earlier = std::mem::replace(&mut self.spec, spec);
        self.fill_instances();
        if self.phase == Phase::Waiting
            && self.blocked.is_none()
            && earlier.trigger_timeout != self.spec.trigger_timeout
        {
            self.gate.start_timeout(&self.spec, now);
        }
    }

    /// Keeps the job stopped until it is started by hand, whatever it is doing now.
    pub(super) fn hold(&mut self, now: Instant) {
        self.gate.drop_pending();
        self.gate.cancel_timeout();
        self.abandon_rollout(now);
        self.abandon_restart();
        match self.phase {
            Phase::Active => self.stop(Reason::ByHand, now),
            Phase::Waiting if self.run.is_some() => self.stop(Reason::ByHand, now),
            Phase::Stopping(step, _) => self.enter(Phase::Stopping(step, Reason::ByHand), now),
            Phase::New | Phase::Waiting | Phase::Stopped(_) => self.enter(Phase::Stopped(Reason::ByHand), now),
        }
    }

    /// Makes a job that does not run start anew, as soon as its gate lets it.
    pub(super) fn start_by_hand(&mut self, now: Instant) {
        self.forget_runs();
        self.blocked = None;
        self.gate.fire_by_hand(&self.spec);
        self.gate.start_timeout(&self.spec, now);
        self.enter(Phase::Waiting, now);
    }

    /// Starts the instances that have given up or are backing off.
    fn start_idle_instances(&mut self, now: Instant) {
        self.run.iter_mut().for_each(JobRun::started_by_hand);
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
