//! A job's rules, as a state machine that does no I/O and takes the time as an argument.
//!
//! [`Lifecycle`] decides for the job as a whole. Its [`Gate`] decides when a run may begin, each
//! [`JobInstance`] follows one process, and a [`Rollout`] swaps one set of instances for another.

mod budget;
mod commands;
mod dependencies;
mod gate;
mod goal;
mod health;
mod instance;
mod latches;
mod member;
mod messages;
mod registration;
mod renewal;
mod rerun;
mod restart;
mod rollout;
mod runs;
mod scaling;
mod stages;
mod status;
mod stopping;
mod timers;
mod triggers;
mod view;

use std::sync::Arc;
use std::time::Instant;

pub(crate) use budget::QUICK_RUN;
pub(crate) use goal::Goal;
pub(crate) use instance::{AFTER_KILL_AT_SHUTDOWN, InstanceCheck, JobInstance, Role};
pub(crate) use member::{Close, JobAction, JobKey, JobMessage, Member, NewJob, Summary};
pub(crate) use messages::*;
pub(crate) use registration::steady_check;
pub(crate) use rerun::Rerun;
pub(crate) use stages::StopStages;

use crate::config::blocks::check::CheckSpec;
use crate::config::blocks::job::JobSpec;
use crate::system::process::Exit;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::status::{Ending, Grade, Outlook};
use gate::{Gate, show_wait};
use instance::{InstanceState, StopContext};
use latches::{JobRun, Purpose};
use renewal::RenewalWait;
use rollout::{Rollout, RolloutKind};

/// The detail of the `stopping` event of a job that has ended by itself.
const BY_ITSELF: &str = "finished";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The job has not received `Input::Begin` yet.
    New,
    /// The job waits for its trigger or its dependencies, before the first run or between two runs.
    Waiting,
    /// A run is under way: at least one instance runs or will restart.
    Active,
    Stopping(StopStep, Reason),
    Stopped(Reason),
}

impl Phase {
    /// Why the job is stopping, or has stopped.
    fn reason(self) -> Option<Reason> {
        match self {
            Self::Stopping(_, reason) | Self::Stopped(reason) => Some(reason),
            Self::New | Self::Waiting | Self::Active => None,
        }
    }

    /// Whether a deploy must leave the job as it is, not running: it has not started yet, or was stopped.
    fn is_dormant(self) -> bool {
        !matches!(self, Self::Active | Self::Stopped(Reason::Finished | Reason::GaveUp))
    }
}

/// What a stopping job waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StopStep {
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
    /// The job stays stopped until it is started by hand.
    ByHand,
    Restart,
    /// A shutdown or a reload stops the job.
    Closed,
}

/// Why the supervisor stops a process. Every variant but `Asked` counts as a failed run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stop {
    Asked,
    Unhealthy,
    Timeout,
    BootTimeout,
}

/// How forcefully a shutdown or a reload is stopping jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Urgency {
    Orderly,
    /// After `Input::Hurry`.
    Hurried,
    /// After `Input::Kill`.
    Killed,
}

/// How an instance's latest process ended.
#[derive(Clone, Debug)]
pub(crate) struct LastExit {
    pub exit: Exit,
    pub grade: Grade,
    pub description: String,
    pub at: Instant,
    /// The processes of the run that were still alive after it ended.
    pub survivors: Option<Box<Survivors>>,
}

pub(crate) struct Lifecycle {
    /// The job as the configuration defines it. A rollout changes this only once it has succeeded.
    definition: Arc<JobSpec>,
    /// The previous value of `definition`, which `rollback` returns to.
    earlier_definition: Option<Arc<JobSpec>>,
    /// What the current instances run: the definition, with the number of replicas that `scale` has set.
    spec: Arc<JobSpec>,
    wiring: Wiring,
    /// Only `enter` changes this.
    phase: Phase,
    /// When the job began to wait, or to stop.
    phase_since: Instant,
    gate: Gate,
    /// Set while the job has never run and the gate has an `Obstacle`. It is no longer updated once the job is closing.
    blocked: Option<Ending>,
    instances: Vec<JobInstance>,
    instances_made: u32,
    /// Checks that are defined outside the job and name it in their `service_id`.
    attached: Vec<Arc<CheckSpec>>,
    rollout: Option<Box<Rollout>>,
    /// A restart that has been asked for and has not begun.
    restart: Option<Box<RenewalWait>>,
    closing: Option<Closing>,
    urgency: Urgency,
    run: Option<JobRun>,
    has_warned_of_daemon: bool,
    maintenance: bool,
    jitter: fastrand::Rng,
    effects: Vec<Effect>,
}

impl Lifecycle {
    pub fn new(spec: Arc<JobSpec>, wiring: Wiring, seed: u64, now: Instant) -> Self {
        let mut job = Self {
            definition: spec.clone(),
            earlier_definition: None,
            spec: spec.clone(),
            gate: Gate::new(&spec, wiring.begins_unprepared),
            wiring,
            phase: Phase::New,
            phase_since: now,
            blocked: None,
            instances: Vec::with_capacity(spec.replicas as usize),
            instances_made: 0,
            attached: Vec::new(),
            rollout: None,
            restart: None,
            closing: None,
            urgency: Urgency::Orderly,
            run: None,
            has_warned_of_daemon: false,
            maintenance: false,
            jitter: fastrand::Rng::with_seed(seed),
            effects: Vec::new(),
        };
        for index in 0..spec.replicas {
            job.add_instance(&spec, index, Role::Current);
        }
        job
    }

    /// Applies one input and returns what the actor must do.
    pub fn step(&mut self, input: Input, now: Instant) -> Vec<Effect> {
        let health = self.health();
        match input {
            Input::Begin { is_held } => self.begin(is_held, now),
            Input::Rewire { wiring, waits_again } => self.rewire(wiring, waits_again, now),
            Input::Event(cause) => self.hear(cause),
            Input::SourceStatus(source, status) => self.gate.note_status(&self.spec, &source, &status),
            Input::CronDue if self.takes_triggers() && self.closing.is_none() => self.gate.fire(Cause::Schedule),
            Input::CronDue => {}
            Input::Timer(timer) => self.handle_timer(timer, now),
            Input::Settle => {}
            Input::Process(id, news) => self.follow_process(id, news, now),
            Input::Checked { instance, check, outcome, counts } => self.checked(instance, &check, outcome, counts, now),
            Input::CheckLost { instance, check } => self.lose_check(instance, &check),
            Input::Attach(checks) => self.attach(checks),
            Input::Maintenance(on) => self.set_maintenance(on, now),
            Input::RunFor(spec) => self.run_for_deploy(spec, now),
            Input::Rerun(ticket, news) => self.follow_before(ticket, news, now),
            Input::Released(wait) => self.release(wait, now),
            Input::Close(closing) => self.close(closing, now),
            Input::Hurry => self.hurry(now),
            Input::Kill => self.kill(now),
            Input::Command(command) => self.command(command, now),
        }
        self.settle(now);
        self.announce_health(health);
        std::mem::take(&mut self.effects)
    }

    /// Whether the supervisor must keep running for this job. A job that waits only for another job returns false,
    /// because that other job keeps the supervisor running for as long as it can still act.
    pub fn keeps_alive(&self) -> bool {
        match self.phase {
            Phase::New | Phase::Active | Phase::Stopping(..) => true,
            _ if self.is_rolling() || self.is_restart_pending() => true,
            Phase::Waiting | Phase::Stopped(_) if self.closing.is_some() => false,
            Phase::Waiting => {
                let waits_for_outside = self.wiring.waits_on_outside || self.gate.is_unprepared();
                self.blocked.is_none() && (waits_for_outside || self.gate.has_timer(&self.spec))
            }
            Phase::Stopped(_) => self.is_held(),
        }
    }

    /// Whether a triggered run is under way or still to come.
    pub fn is_working(&self) -> bool {
        self.phase == Phase::Active || (self.gate.is_pending() && self.phase != Phase::Stopped(Reason::NeverTriggered))
    }

    pub fn spec(&self) -> &Arc<JobSpec> {
        &self.spec
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn instances(&self) -> &[JobInstance] {
        &self.instances
    }

    /// What began the current or latest run.
    pub fn cause(&self) -> Option<&Cause> {
        self.run.as_ref().map(JobRun::cause)
    }

    fn purpose(&self) -> Purpose {
        self.run.as_ref().map_or(Purpose::Own, JobRun::purpose)
    }

    fn runs_for_deploy(&self) -> bool {
        self.purpose() != Purpose::Own
    }

    fn is_spared(&self) -> bool {
        self.run.as_ref().is_some_and(JobRun::is_spared)
    }

    fn is_held(&self) -> bool {
        self.phase.reason() == Some(Reason::ByHand)
    }

    pub fn is_closing(&self) -> bool {
        self.closing.is_some()
    }

    pub fn is_shutting_down(&self) -> bool {
        self.closing.is_some_and(|closing| closing.is_shutdown)
    }

    pub fn in_maintenance(&self) -> bool {
        self.maintenance
    }

    fn summary(&self, outlook: Outlook) -> Summary {
        // If a reload has cut a rollout short, the rollout's instances still stop by their own definition, so that
        // definition is reported as `incoming`.
        let mut specs = self.instances.iter().map(|instance| &instance.spec);
        let left = self.closing.and_then(|_| specs.find(|spec| !Arc::ptr_eq(spec, &self.definition)));
        let (definition, incoming) = (self.definition.clone(), self.incoming().or(left).cloned());
        Summary { outlook, definition, incoming, is_unprepared: self.gate.is_unprepared() }
    }

    fn emit(&mut self, kind: EventKind, detail: impl Into<String>) {
        if let Some(run) = &mut self.run {
            run.emitted(kind);
        }
        self.effects.push(Effect::Emit(kind, detail.into()));
    }

    fn note(&mut self, level: LogLevel, text: String) {
        self.effects.push(Effect::Note(level, text));
    }

    /// The instance at this position, with what its stop needs from the job.
    fn lend(&mut self, position: usize, now: Instant) -> (&mut JobInstance, StopContext<'_>) {
        let context = StopContext { wiring: &self.wiring, closing: self.closing, now, effects: &mut self.effects };
        (&mut self.instances[position], context)
    }

    fn enter(&mut self, phase: Phase, now: Instant) {
        let is_stopping = |phase| matches!(phase, Phase::Stopping(..));
        if phase == Phase::Waiting || (is_stopping(phase) && !is_stopping(self.phase)) {
            self.phase_since = now;
        }
        self.phase = phase;
    }

    fn rewire(&mut self, wiring: Wiring, waits_again: bool, now: Instant) {
        self.wiring = wiring;
        // The job may have had no hook when it emitted `stopping`, and one that this reload adds may still hear that.
        if let Phase::Stopping(StopStep::Hooks { until: None }, reason) = self.phase {
            self.await_hooks(reason, now);
        }
        if waits_again && self.phase == Phase::Stopped(Reason::NeverTriggered) {
            self.enter(Phase::Waiting, now);
            self.gate.start_timeout(&self.spec, now);
        }
    }

    /// Takes every phase transition that is possible now, until the phase no longer changes.
    fn settle(&mut self, now: Instant) {
        loop {
            let before = self.phase;
            self.instances.retain(|instance| instance.role != Role::Retiring || !instance.is_idle());
            self.start_queued(now);
            self.follow_health();
            self.advance_rollout(now);
            self.advance_restart(now);
            let all_idle = !self.is_replacing_instances() && self.instances.iter().all(JobInstance::is_idle);
            match self.phase {
                Phase::Waiting if self.is_rolling() && self.blocked.is_some() => self.note_obstacle(now),
                Phase::Waiting if self.is_rolling() => {}
                Phase::Waiting => self.leave_waiting(now),
                Phase::Active if all_idle && self.current().any(|instance| instance.latches.has_given_up()) => {
                    let last = self.last_exit().map(|last| last.description.clone());
                    self.emit(EventKind::Failed, last.unwrap_or_default());
                    self.stop(Reason::GaveUp, now);
                }
                Phase::Active if all_idle && self.purpose() == Purpose::DeployThenHold => {
                    self.stop(Reason::Finished, now)
                }
                Phase::Active if self.only_waits_to_retry() => {
                    self.call_off_restarts();
                    self.end_run(now);
                }
                Phase::Active if all_idle => self.end_run(now),
                Phase::Stopping(StopStep::Instances, reason) if all_idle => self.finish_stop(reason, now),
                Phase::Stopped(reason) if self.returns_from(reason) => self.enter(Phase::Waiting, now),
                Phase::New | Phase::Active | Phase::Stopping(..) | Phase::Stopped(_) => {}
            }
            if self.phase == before {
                return;
            }
        }
    }
}
