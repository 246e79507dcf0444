//! What is recorded and checked around each step of a job.

use std::sync::Arc;
use std::time::Duration;

use super::DELIVERY;
use super::ending::needs_of;
use super::truth::is_due_at_startup;
use crate::api::Progress;
use crate::config::blocks::job::JobSpec;
use crate::config::blocks::trigger::{Condition, Trigger};
use crate::rules::broker::Notice;
use crate::rules::job::{
    Cause, Effect, Input, InstanceId, Instruction, JobAction, JobInstance, JobMessage, Phase, RolloutFailure,
};
use crate::rules::simulation::invariants::Invariant::*;
use crate::rules::simulation::observations::{SeenProcess, SeenResult};
use crate::rules::simulation::world::{ModelJob, World};
use crate::system::process::Signal;
use crate::vocabulary::event::{Event, EventKind, Name};

/// What `observe_step` must know of the time before the step.
pub(in crate::rules::simulation) struct BeforeStep {
    command: Option<Instruction>,
    serves_during_boot: bool,
    was_waiting: bool,
    /// No instance ran, or was about to restart.
    was_idle: bool,
    /// The event that began the latest run.
    cause: Option<Arc<Event>>,
}

impl ModelJob {
    fn serves(&self) -> bool {
        self.lifecycle().instances().iter().any(JobInstance::takes_traffic)
    }

    fn cause(&self) -> Option<Arc<Event>> {
        if let Some(Cause::Event { event, .. }) = self.lifecycle().cause() { Some(event.clone()) } else { None }
    }
}

impl World {
    pub(in crate::rules::simulation) fn observe_message(
        &mut self,
        position: usize,
        message: &JobMessage,
    ) -> BeforeStep {
        self.note_conditions(position);
        let ModelJob { member, seen, .. } = &mut self.jobs[position];
        let (lifecycle, spec, mut command) = (member.lifecycle(), member.lifecycle().spec(), None);
        let instance = |id: &InstanceId| lifecycle.instances().iter().find(|instance| instance.id == *id);
        match message {
            JobMessage::Input(Input::Begin { is_held }, _) if !seen.has_begun && seen.closed_at.is_none() => {
                let is_right = seen.begins_held.is_none_or(|wanted| wanted == *is_held);
                self.judge.require(ReloadKeepsTheHold, is_right, || format!("{} is held: {is_held}", spec.name));
                (seen.has_begun, seen.is_held) = (true, *is_held);
                seen.is_due = !is_held && (seen.is_due || is_due_at_startup(spec));
            }
            JobMessage::Input(Input::Command(given), _) => command = Some(given.clone()),
            JobMessage::Input(Input::Hurry | Input::Kill, _) => {
                (seen.is_hurried, seen.owes_run, self.was_hurried) = (true, false, true)
            }
            JobMessage::Input(Input::Maintenance(on), _) => {
                (seen.in_maintenance, seen.has_had_maintenance) = (*on, seen.has_had_maintenance || *on);
            }
            JobMessage::Input(Input::Attach(checks), _) => {
                for removed in seen.attached.iter().filter(|check| !checks.contains(check)) {
                    seen.instances.values_mut().for_each(|instance| _ = instance.verdicts.remove(&removed.id));
                }
                seen.attached = checks.clone();
            }
            // The job's actor lets a check probe only at these times, so any other verdict has come too late.
            JobMessage::Input(Input::Checked { instance: id, check, outcome, .. }, _) if !seen.in_maintenance => {
                let is_probed = |one: &&JobInstance| {
                    one.checks.iter().any(|own| own.spec.id == *check && one.is_probed_by(&own.spec))
                };
                if let Some(instance) = instance(id).filter(is_probed) {
                    seen.of_instance(instance).verdicts.insert(check.clone(), outcome.status);
                }
            }
            JobMessage::Input(Input::Process(id, news), _) => {
                if let Some(asked_at) = instance(id).and_then(|instance| seen.note_news(instance, news, self.now)) {
                    self.seen.last_good_run.insert(spec.name.clone(), asked_at);
                }
            }
            JobMessage::Close(_) => _ = seen.closed_at.get_or_insert(self.now),
            JobMessage::Rerun(..) => (seen.may_be_rerun, seen.was_ever_rerun) = (true, true),
            JobMessage::Notice(Notice::Event(_)) if !seen.is_held => {
                seen.is_due |= spec.trigger.repeats() || !seen.is_past_gate;
                // A repeating hook with no other conditions must run for each event, unless it is hurried or new.
                let is_plain = spec.depends_on.is_empty() && spec.trigger_timeout.is_none() && spec.restart.is_none();
                let is_hook = spec.is_hook() && spec.trigger.repeats() && spec.command.is_some();
                seen.owes_run |= is_hook && is_plain && seen.has_begun && !seen.is_hurried;
            }
            _ => {}
        }
        if !lifecycle.is_rolling() {
            seen.before_rollout = Some(spec.clone());
        }
        let job = &self.jobs[position];
        BeforeStep {
            command,
            was_waiting: job.lifecycle().phase() == Phase::Waiting,
            was_idle: job.lifecycle().instances().iter().all(JobInstance::is_idle),
            serves_during_boot: job.serves() && job.lifecycle().is_booting(),
            cause: job.cause(),
        }
    }

    pub(in crate::rules::simulation) fn note_conditions(&mut self, position: usize) {
        let job = &mut self.jobs[position];
        job.note_passes();
        let last_held = self.seen.last_held.entry(job.spec().name.clone()).or_default();
        for condition in [Condition::Attempted, Condition::Started, Condition::Healthy, Condition::ExitSuccess] {
            if job.meets(condition) != Some(false) {
                last_held[usize::from(condition.strength())] = Some(self.now);
            }
        }
    }

    pub(in crate::rules::simulation) fn observe_step(
        &mut self,
        position: usize,
        before: BeforeStep,
        actions: &[JobAction],
    ) {
        let effects = || {
            actions
                .iter()
                .filter_map(|action| if let JobAction::Perform(effect) = action { Some(effect) } else { None })
        };
        if let Some(command) = before.command.filter(|_| !effects().any(|effect| matches!(effect, Effect::Refused(_))))
        {
            self.note_command(position, command, before.was_waiting);
        }
        self.observe_restart(position, effects().any(|effect| matches!(effect, Effect::RestartGivenUp(_))));
        let is_new_run = before.was_idle && effects().any(|effect| matches!(effect, Effect::Spawn(_)));
        if is_new_run {
            self.observe_rerun(position);
        }
        for effect in effects() {
            self.observe_effect(position, effect);
        }
        self.note_conditions(position);
        self.observe_event_runs(position, before.cause);
        let job = &mut self.jobs[position];
        let waits = job.lifecycle().rollout_wait().is_some_and(|wait| wait.starts_with("waiting for"));
        job.seen.waits_since = job.seen.waits_since.or(Some(self.now)).filter(|_| waits);

        let job = &self.jobs[position];
        let (name, status) = (&job.spec().name, job.member.status());
        let is_right = job.is_healthy().is_none_or(|is_healthy| is_healthy == status.is_healthy());
        self.judge.require(HealthFollowsTheVerdicts, is_right, || format!("{name} has {status:?}"));
        let is_right = job.has_succeeded().is_none_or(|has_succeeded| has_succeeded == status.succeeded);
        self.judge.require(SuccessFollowsTheExits, is_right, || format!("{name} has {status:?}"));
        if before.serves_during_boot && effects().any(|effect| matches!(effect, Effect::Emit(EventKind::Deployed, _))) {
            self.judge.require(SwitchKeepsTheTraffic, job.serves(), || name.to_string());
        }
    }

    fn note_command(&mut self, position: usize, command: Instruction, was_waiting: bool) {
        let ModelJob { member, seen, .. } = &mut self.jobs[position];
        let spec = member.lifecycle().spec();
        match command {
            Instruction::Stop => {
                (seen.is_held, seen.may_be_rerun, seen.has_started) = (true, false, false);
                (seen.is_due, seen.owes_run, seen.awaits_restart) = (false, false, false);
            }
            Instruction::Start => {
                seen.is_past_gate = true;
                seen.start_anew();
            }
            Instruction::Restart => seen.awaits_restart |= !was_waiting && !member.lifecycle().is_rolling(),
            Instruction::Scale(_) => seen.was_scaled = true,
            Instruction::Deploy(config) => {
                let next = config.jobs.iter().find(|next| next.name == spec.name);
                let before = next.iter().flat_map(|next| &next.deploy).flat_map(|deploy| deploy.before.clone());
                // One that depends on the job is left out unless that runs.
                let all = Vec::from_iter(config.jobs.iter().map(|job| &**job));
                let needs_it =
                    |name: &Name| all.iter().any(|job| job.name == *name && needs_of(job, &all).contains(&spec.name));
                let runs = seen.processes().next().is_some() && !seen.is_stopping;
                seen.deploy = Some((self.now, before.filter(|name| runs || !needs_it(name)).collect()));
                seen.is_unprepared &= member.lifecycle().is_rolling();
            }
            Instruction::Rollback => seen.is_unprepared = false,
            Instruction::Cancel => {}
        }
    }

    /// Called with the answer to each command that has waited for a rollout, or could have.
    pub(in crate::rules::simulation) fn observe_answer(&mut self, position: usize, answer: &Progress) {
        let Some((given, before)) = self.jobs[position].seen.deploy.take().filter(|_| answer.is_success()) else {
            return;
        };
        for name in before {
            let has_run = self.seen.last_good_run.get(&name).is_some_and(|at| *at >= given);
            self.judge.require(DeployRunsItsBeforeJobs, has_run, || name.to_string());
        }
    }

    fn observe_event_runs(&mut self, position: usize, earlier_cause: Option<Arc<Event>>) {
        use EventKind::{ExitSuccess, Healthy, Started, Stopped};
        let job = &mut self.jobs[position];
        let Some(event) = job.cause() else { return };
        let is_answered = job.seen.answered.iter().any(|earlier| Arc::ptr_eq(earlier, &event));
        if earlier_cause.is_none_or(|earlier| !Arc::ptr_eq(&earlier, &event)) {
            let is_dependency = matches!(event.kind, Started | Healthy | ExitSuccess | Stopped)
                && matches!(job.spec().trigger, Trigger::Once(_));
            self.judge.require(OneRunForOneEvent, is_dependency || !is_answered, || {
                format!("{} on {event:?}", job.spec().name)
            });
        }
        if job.member.status().outlook.ending().is_some_and(|ending| ending.code.is_some()) && !is_answered {
            job.seen.answered.push(event);
        }
    }

    fn observe_effect(&mut self, position: usize, effect: &Effect) {
        let millis = self.millis();
        match effect {
            Effect::Spawn(id) => {
                self.observe_start(position);
                self.observe_spawn(position, *id);
            }
            Effect::CallOff(id) => _ = self.note_signal(position, *id),
            Effect::Signal(id, signal, _) => {
                let waited = self.note_signal(position, *id);
                let job = &mut self.jobs[position];
                job.seen.signals.push((millis, signal.number()));
                if let (Some(waited), Some(seen), Signal::SIGKILL) = (waited, job.seen.instances.get(id), *signal) {
                    let time = seen.spec.stop.kill_timeout.unwrap_or(self.supervision.config().stop_timeout);
                    let is_right = waited >= time || seen.spec.timeout.is_some();
                    self.judge.require(KillWaitsItsTime, is_right, || format!("{} after {waited:?}", seen.spec.name));
                }
            }
            Effect::Emit(kind, detail) => self.observe_event(position, *kind, detail),
            Effect::RolloutEnded(result) => self.observe_rollout_end(position, result.clone().map(drop)),
            Effect::Refused(why) => self.jobs[position].seen.refusals.push(why.clone()),
            _ => {}
        }
    }

    /// Returns the time since the process was first told to stop.
    fn note_signal(&mut self, position: usize, id: InstanceId) -> Option<Duration> {
        let process = self.jobs[position].seen.instances.get_mut(&id)?.process.as_mut()?;
        Some(self.now - *process.signalled_at.get_or_insert(self.now))
    }

    /// A restart has begun once the job no longer says that it waits. No task that it depends on may be running then.
    fn observe_restart(&mut self, position: usize, is_given_up: bool) {
        let job = &mut self.jobs[position];
        job.seen.awaits_restart &= !is_given_up;
        if !job.seen.awaits_restart || job.lifecycle().is_restart_pending() {
            return;
        }
        job.seen.awaits_restart = false;
        let is_gated = !job.seen.is_past_gate || job.seen.starts_anew;
        job.seen.start_anew();
        let spec = self.jobs[position].spec();
        for needed in spec.depends_on.iter().filter(|needed| needed.condition == Condition::ExitSuccess && !is_gated) {
            let runs = self.named(&needed.source).filter(|source| !source.seen.is_held).is_some_and(|source| {
                let running = source.current().filter(|instance| instance.is_running());
                let mut starts = running
                    .filter_map(|instance| source.seen.instances.get(&instance.id)?.process.as_ref()?.started_at);
                starts.any(|at| self.now - at > DELIVERY)
            });
            self.judge.require(RestartWaitsForItsTasks, !runs, || format!("{} needs {needed:?}", spec.name));
        }
    }

    /// Called when a job that was idle starts. A run that no trigger and no operator has begun is for a deploy.
    fn observe_rerun(&self, position: usize) {
        let job = &self.jobs[position];
        if job.seen.may_be_rerun
            && !job.seen.starts_anew
            && matches!(job.lifecycle().cause(), Some(Cause::Hand))
            && job.spec().deploy.is_none()
        {
            self.require_dependencies(job.spec());
        }
    }

    fn require_dependencies(&self, spec: &JobSpec) {
        for needed in &spec.depends_on {
            let last_held = self
                .seen
                .last_held
                .get(&needed.source)
                .and_then(|times| times[usize::from(needed.condition.strength())]);
            let may_hold =
                self.named(&needed.source).is_some_and(|source| source.meets(needed.condition) != Some(false));
            let holds = may_hold || last_held.is_some_and(|at| self.now - at < DELIVERY);
            self.judge.require(DependenciesGateTheStart, holds, || format!("{} needs {needed:?}", spec.name));
        }
    }

    /// Called for each start, also of a job without a command.
    fn observe_start(&mut self, position: usize) {
        let (spec, seen) = (self.jobs[position].lifecycle().spec().clone(), &self.jobs[position].seen);
        let name = || spec.name.to_string();
        self.judge.require(NoStartWhileStopping, !seen.is_stopping, name);
        self.judge.require(HeldJobDoesNotStart, !seen.is_held || seen.may_be_rerun, name);
        if !seen.is_past_gate {
            self.require_dependencies(&spec);
            self.judge.require(ReplacedJobWaitsForItsBeforeJobs, !seen.is_unprepared, name);
        }
        let seen = &mut self.jobs[position].seen;
        // A task that only `autostart` has kept back is no longer held once it has run for a deploy.
        seen.is_held &= spec.autostart || spec.trigger.repeats();
        if std::mem::take(&mut seen.starts_anew) || seen.may_be_rerun {
            seen.has_started = false;
            seen.doubt_results();
        }
        (seen.is_past_gate, seen.is_due, seen.owes_run) = (true, false, false);
    }

    fn observe_spawn(&mut self, position: usize, id: InstanceId) {
        let millis = self.millis();
        let ModelJob { member, seen, .. } = &mut self.jobs[position];
        let Some(instance) = member.lifecycle().instances().iter().find(|instance| instance.id == id) else { return };
        let (spec, index) = (&instance.spec, instance.index);
        // The old definition's surge applies to a rollout too.
        let specs = || seen.processes().map(|(other, _)| &other.spec).chain([spec]).chain(&seen.before_rollout);
        let surge = specs()
            .map(|spec| spec.deploy.as_ref().map_or(Some(0), |deploy| deploy.surge))
            .try_fold(0, |most, surge| Some(surge?.max(most)));
        let may_share = surge != Some(0) && member.lifecycle().is_rolling();
        let is_unique = may_share || seen.processes().all(|(other, _)| other.index != index);
        self.judge.require(NumberIsUnique, is_unique, || format!("{} has two of instance {index}", spec.name));
        if let (Some(surge), true) = (surge, may_share) {
            let (most, alive) =
                (specs().map(|spec| spec.replicas).max().unwrap() + surge, seen.processes().count() + 1);
            self.judge.require(SurgeIsKept, alive <= most as usize, || format!("{} has {alive} processes", spec.name));
        }

        seen.spawns.push(millis);
        let seen = seen.of_instance(instance);
        seen.process = Some(SeenProcess {
            asked_at: self.now,
            started_at: None,
            has_leader: true,
            is_listening: false,
            signalled_at: None,
        });
        seen.verdicts
            .retain(|id, _| spec.checks.iter().any(|check| check.id == *id && instance.probes_between_runs(check)));
        seen.result.take_if(|result| matches!(result, SeenResult::Bad | SeenResult::NotStarted));
        (seen.spec, seen.has_passed_since_spawn) = (spec.clone(), false);
    }

    fn observe_event(&mut self, position: usize, kind: EventKind, detail: &str) {
        match kind {
            EventKind::Stopping if detail == "shutdown" || detail == "reload" => self.observe_stop_order(position),
            EventKind::Started if self.jobs[position].spec().command.is_none() => self.observe_start(position),
            _ => {}
        }
        let (millis, job) = (self.millis(), &mut self.jobs[position]);
        let name = job.spec().name.clone();
        job.seen.events.push((millis, kind));
        match kind {
            // A hook that has failed, because its check used up its restarts, no longer has to run.
            EventKind::Failed => job.seen.owes_run = false,
            EventKind::TimerExpired => job.seen.is_due = false,
            EventKind::Stopping | EventKind::Stopped => {
                let was_stopping = std::mem::replace(&mut job.seen.is_stopping, kind == EventKind::Stopping);
                self.judge.require(StopEventsAlternate, was_stopping != job.seen.is_stopping, || name.to_string());
                let is_clear = job.seen.is_stopping || job.seen.processes().next().is_none();
                self.judge.require(StoppedMeansGone, is_clear, || name.to_string());
                job.seen.is_due |= detail == "restart requested" && !job.seen.is_held;
                if job.seen.starts_anew {
                    job.seen.doubt_results();
                }
            }
            EventKind::Deployed => {
                let (min_uptime, newest) = (job.spec().min_uptime(), job.current().last());
                let began =
                    newest.and_then(|instance| job.seen.instances.get(&instance.id)?.process.as_ref()?.started_at);
                let has_proved = detail.starts_with("scale") || began.is_none_or(|at| self.now - at >= min_uptime);
                self.judge.require(RolloutProvesMinUptime, has_proved, || name.to_string());
            }
            _ => {}
        }
    }

    fn observe_rollout_end(&mut self, position: usize, result: Result<(), RolloutFailure>) {
        let job = &mut self.jobs[position];
        job.seen.rollouts.push(result.clone());
        job.seen.is_unprepared &= result.is_err();
        let (spec, instances) = (job.lifecycle().spec(), job.lifecycle().instances());
        let is_undone = result.is_ok() || job.seen.before_rollout.as_ref() == Some(spec);
        self.judge.require(FailedRolloutIsUndone, is_undone, || spec.name.to_string());
        // If the old definition could not be put back either, some instances keep the new one.
        let is_stuck = job
            .seen
            .rollouts
            .iter()
            .any(|result| result.as_ref().is_err_and(|failure| failure.reason.contains("either")));
        if job.seen.processes().next().is_some() && !job.seen.is_stopping && job.seen.closed_at.is_none() && !is_stuck {
            let mut indexes: Vec<u32> = instances.iter().map(|instance| instance.index).collect();
            indexes.sort_unstable();
            let is_one_set =
                indexes.into_iter().eq(0..spec.replicas) && instances.iter().all(|instance| instance.spec == *spec);
            self.judge.require(RolloutLeavesOneSet, is_one_set, || spec.name.to_string());
        }
    }
}
