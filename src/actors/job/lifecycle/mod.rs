//! A job's rules, as a state machine that does no I/O and takes the time as an argument.
//!
//! [`Lifecycle`] decides for the job as a whole. Its [`Gate`] decides when a run may begin, each
//! [`Instance`] follows one process, and a [`Rollout`] swaps one set of instances for another.

mod budget;
mod commands;
mod gate;
mod health;
mod instance;
mod messages;
mod needs;
mod rollout;
mod runs;
mod stages;
mod stopping;

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod world;

use std::sync::Arc;
use std::time::Instant;

pub(crate) use budget::QUICK_RUN;
pub(crate) use gate::{Cause, show_wait};
pub(crate) use instance::{AFTER_KILL_AT_SHUTDOWN, CheckState, Instance, InstanceId, Role, State};
pub(crate) use messages::*;
pub(crate) use rollout::RolloutKind;
pub(crate) use stages::StopStages;

use crate::config::check::CheckSpec;
use crate::config::job::{Essential, JobSpec, Legacy};
use crate::event::EventKind;
use crate::process::Exit;
use gate::Gate;

use rollout::Rollout;

/// The detail of a `stopping` event that follows the job's own end.
const BY_ITSELF: &str = "finished";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// Startup has not been announced.
    New,
    /// For its trigger or its dependencies, before the first run or between two.
    Waiting,
    /// A run is under way: at least one instance runs or will restart.
    Active,
    Stopping(Step, Reason),
    Stopped(Reason),
}

/// What a stopping job waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    /// The jobs that depend on it.
    Dependents,
    /// The jobs that its `stopping` event triggered.
    Hooks {
        until: Option<Instant>,
    },
    Instances,
}

/// Why a job stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Finished,
    GaveUp,
    NeverTriggered,
    ByHand,
    Restart,
    /// By a shutdown or a reload.
    Closed,
}

/// How much patience a shutdown or a reload has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    Orderly,
    /// After `Input::Hurry`.
    Hurried,
    /// After `Input::Kill`.
    Killed,
}

/// How the job's latest process ended.
#[derive(Clone, Debug)]
pub(crate) struct LastExit {
    pub exit: Exit,
    pub success: bool,
    pub description: String,
    pub at: Instant,
}

pub(crate) struct Lifecycle {
    spec: Arc<JobSpec>,
    wiring: Wiring,
    phase: Phase,
    gate: Gate,
    instances: Vec<Instance>,
    instances_made: u32,
    /// Checks from outside the job that belong to it.
    attached: Vec<Arc<CheckSpec>>,
    rollout: Option<Box<Rollout>>,
    closing: Option<Closing>,
    /// What began the current or latest run.
    cause: Option<Cause>,
    /// The run is a hook of the shutdown, so it may finish, and its events may start other hooks.
    spared: bool,
    /// The latest run began after the job was closed.
    ran_late: bool,
    urgency: Urgency,
    warned_of_daemon: bool,
    gave_up: bool,
    stranded: bool,
    all_were_healthy: bool,
    maintenance: bool,
    last_exit: Option<LastExit>,
    jitter: fastrand::Rng,
    effects: Vec<Effect>,
}

impl Lifecycle {
    pub fn new(spec: Arc<JobSpec>, wiring: Wiring, seed: u64) -> Self {
        let mut job = Self {
            gate: Gate::new(&spec),
            spec: spec.clone(),
            wiring,
            phase: Phase::New,
            instances: Vec::with_capacity(spec.replicas as usize),
            instances_made: 0,
            attached: Vec::new(),
            rollout: None,
            closing: None,
            cause: None,
            spared: false,
            ran_late: false,
            urgency: Urgency::Orderly,
            warned_of_daemon: false,
            gave_up: false,
            stranded: false,
            all_were_healthy: false,
            maintenance: false,
            last_exit: None,
            jitter: fastrand::Rng::with_seed(seed),
            effects: Vec::new(),
        };
        (0..spec.replicas).for_each(|index| job.add_instance(&spec, index, Role::Current));
        job
    }

    /// Applies one input and returns what the actor must do.
    pub fn step(&mut self, input: Input, now: Instant) -> Vec<Effect> {
        match input {
            Input::Begin => self.begin(now),
            Input::BeginStopped => {
                self.begin(now);
                self.command(Command::Stop, now);
            }
            Input::Rewire(wiring) => self.rewire(wiring),
            Input::Event(cause) => self.hear(cause),
            Input::SourceHealth { source, healthy } => self.gate.note_health(&self.spec, &source, healthy),
            Input::SourceEnded(end) => self.gate.note_end(&self.spec, end),
            Input::CronDue if self.takes_triggers() && self.closing.is_none() => self.gate.fire(Cause::Schedule),
            Input::CronDue => {}
            Input::Tick => self.tick(now),
            Input::Process(id, news) => self.follow_process(id, news, now),
            Input::Checked { instance, check, outcome, counts } => self.checked(instance, &check, outcome, counts, now),
            Input::CheckLost { instance, check } => self.lose_check(instance, &check),
            Input::Attach(checks) => self.attach(checks),
            Input::Maintenance(on) => self.set_maintenance(on),
            Input::Released(wait) => self.release(wait, now),
            Input::Close(closing) => self.close(closing, now),
            Input::Hurry => self.hurry(now),
            Input::Kill => self.kill(now),
            Input::Command(command) => self.command(command, now),
        }
        self.settle(now);
        std::mem::take(&mut self.effects)
    }

    /// When `Input::Tick` is next due.
    pub fn deadline(&self) -> Option<Instant> {
        let hooks = if let Phase::Stopping(Step::Hooks { until }, _) = self.phase { until } else { None };
        let instances = self.instances.iter().filter_map(Instance::deadline);
        instances.chain(hooks).chain(self.end_of_hook_run()).chain(self.gate.deadline()).min()
    }

    /// Whether the supervisor must stay for this job. One that waits for another job need not say
    /// so: while that job can still act, it does.
    pub fn keeps_alive(&self) -> bool {
        match self.phase {
            Phase::New | Phase::Active | Phase::Stopping(..) => true,
            Phase::Waiting | Phase::Stopped(_) if self.closing.is_some() => false,
            Phase::Waiting => !self.stranded && (self.wiring.waits_on_outside || self.gate.has_timer(&self.spec)),
            Phase::Stopped(reason) => reason == Reason::ByHand,
        }
    }

    /// Whether a triggered run is under way or still to come.
    pub fn is_working(&self) -> bool {
        self.phase == Phase::Active || (self.phase == Phase::Waiting && self.gate.is_pending())
    }

    pub fn spec(&self) -> &Arc<JobSpec> {
        &self.spec
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn instances(&self) -> &[Instance] {
        &self.instances
    }

    pub fn cause(&self) -> Option<&Cause> {
        self.cause.as_ref()
    }

    pub fn last_exit(&self) -> Option<&LastExit> {
        self.last_exit.as_ref()
    }

    pub fn is_spared(&self) -> bool {
        self.spared
    }

    pub fn is_closing(&self) -> bool {
        self.closing.is_some()
    }

    pub fn awaits_dependents(&self) -> bool {
        self.closing.is_some_and(|closing| closing.after_dependents)
    }

    pub fn in_maintenance(&self) -> bool {
        self.maintenance
    }

    /// What a waiting job waits for, in words.
    pub fn describe_wait(&self, now: Instant) -> String {
        let obstacle = self.gate.obstacle(&self.spec).filter(|_| self.phase == Phase::Waiting);
        obstacle.map_or_else(|| self.gate.describe_wait(&self.spec, now), |obstacle| obstacle.to_string())
    }

    fn emit(&mut self, kind: EventKind, detail: impl Into<String>) {
        self.effects.push(Effect::Emit(kind, detail.into()));
    }

    fn note(&mut self, gravity: Gravity, text: String) {
        self.effects.push(Effect::Note(gravity, text));
    }

    fn begin(&mut self, now: Instant) {
        if self.phase == Phase::New {
            self.phase = Phase::Waiting;
            self.gate.begin(&self.spec, now);
        }
    }

    fn rewire(&mut self, wiring: Wiring) {
        self.wiring = wiring;
        self.plan_stops();
    }

    fn plan_stops(&mut self) {
        for instance in &mut self.instances {
            instance.plan_stop(&self.wiring, self.closing);
        }
    }

    fn takes_triggers(&self) -> bool {
        match self.phase {
            Phase::New | Phase::Waiting | Phase::Active => self.urgency == Urgency::Orderly,
            // A source that was restarted by hand brings back the jobs that had ended with it.
            Phase::Stopped(Reason::Finished) => self.closing.is_none(),
            Phase::Stopping(..) | Phase::Stopped(_) => false,
        }
    }

    fn hear(&mut self, cause: Cause) {
        let Cause::Event { event, from_hook, .. } = &cause else { return };
        self.gate.note_event(&self.spec, event);
        let is_hook = (event.kind.is_farewell() || *from_hook) && self.spec.command.is_some();
        let unwanted = self.spec.legacy == Some(Legacy::PreStop) && event.detail() == BY_ITSELF;
        if self.gate.is_triggered_by(&self.spec, event)
            && self.takes_triggers()
            && (self.closing.is_none() || is_hook)
            && !unwanted
        {
            self.gate.fire_event(&self.spec, cause);
            self.effects.push(Effect::TookTrigger);
        }
    }

    fn tick(&mut self, now: Instant) {
        let wanted = self.takes_triggers();
        if self.gate.tick(&self.spec, now, wanted) && self.phase == Phase::Waiting {
            let wait = self.gate.describe_wait(&self.spec, now);
            self.note(Gravity::Warning, format!("gave up {wait}: `when.timeout` ran out"));
            self.emit(EventKind::TimerExpired, wait);
            self.gate.disarm();
            self.stop(Reason::NeverTriggered, now);
        }
        if matches!(self.phase, Phase::Stopping(Step::Hooks { until: Some(until) }, _) if until <= now) {
            self.note(
                Gravity::Warning,
                "the jobs that its `stopping` event triggered have outlasted `stopTimeout`, so it stops beside them"
                    .to_owned(),
            );
            self.release(Wait::Hooks, now);
        }
        if self.end_of_hook_run().is_some_and(|end| end <= now) {
            self.note(
                Gravity::Warning,
                "the other jobs have had their time to stop, so this hook is stopped; a `timeout` gives it its own"
                    .to_owned(),
            );
            self.stop(Reason::Closed, now);
        }
        self.tick_instances(now);
    }

    /// Moves on for as long as a phase's end has come.
    fn settle(&mut self, now: Instant) {
        loop {
            let before = self.phase;
            self.instances.retain(|instance| instance.role != Role::Retiring || !instance.is_idle());
            self.advance_rollout(now);
            let all_idle = self.rollout.is_none() && self.instances.iter().all(Instance::is_idle);
            match self.phase {
                Phase::Waiting => self.leave_waiting(now),
                Phase::Active if all_idle && self.gave_up => {
                    let last = self.last_exit.as_ref().map(|last| last.description.clone());
                    self.emit(EventKind::Failed, last.unwrap_or_default());
                    self.stop(Reason::GaveUp, now);
                }
                Phase::Active if all_idle => self.phase = Phase::Waiting,
                Phase::Stopping(Step::Instances, reason) if all_idle => self.finish_stop(reason, now),
                Phase::Stopped(Reason::Finished) if self.gate.is_pending() => self.phase = Phase::Waiting,
                Phase::New | Phase::Active | Phase::Stopping(..) | Phase::Stopped(_) => {}
            }
            if self.phase == before {
                return;
            }
        }
    }

    fn leave_waiting(&mut self, now: Instant) {
        if let Some(cause) = self.gate.pass(&self.spec) {
            return self.start_run(cause, now);
        }
        let has_run = self.cause.is_some();
        let is_hook = self.spec.trigger.topic().is_some_and(|topic| topic.kind.is_farewell());
        if has_run && self.gate.is_spent() {
            self.stop(Reason::Finished, now);
        } else if self.closing.is_some() {
            self.gate.drop_pending();
            if has_run && !is_hook {
                self.stop(Reason::Closed, now);
            } else if self.ran_late && self.spec.essential != Essential::No {
                // A hook that could run again has had its last turn, and its code may be ours.
                self.stop(Reason::Finished, now);
            }
        } else if !has_run {
            self.check_stranded();
        }
    }

    /// Reports, once, that what the job waits for can no longer come.
    fn check_stranded(&mut self) {
        // Jobs that wait for this one's timeout must get their event.
        let timeout_matters = self.wiring.timeout_observed && self.gate.has_timer(&self.spec);
        let obstacle = self.gate.obstacle(&self.spec).filter(|_| !timeout_matters);
        if let (Some(obstacle), false) = (&obstacle, self.stranded) {
            let gravity = if obstacle.is_failure { Gravity::Error } else { Gravity::Notice };
            self.note(gravity, obstacle.to_string());
            self.gate.cancel_timeout();
            self.effects.push(Effect::Ended(Ending {
                at: obstacle.at,
                code: None,
                failed: obstacle.is_failure,
                how: How::Stranded,
            }));
        }
        self.stranded = obstacle.is_some();
    }
}
