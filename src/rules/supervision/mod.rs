//! The rules between jobs: which run under a configuration, how a reload and a shutdown go, and the exit.

mod exit;
mod plan;
mod reload;
mod roster;
mod shutdown;
mod stop_order;
mod window;
mod wiring;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use exit::INTERNAL_ERROR;
pub(crate) use plan::{STATE_DIR_STAYS, Scope};

use super::broker::{BusMessage, Published};
use super::job::{Input, Instruction, JobKey, JobMessage, NewJob, Rerun, Summary};
use crate::api::Difference;
use crate::config::Config;
use crate::config::blocks::job::JobSpec;
use crate::system::process::Signal;
use crate::vocabulary::event::{Event, EventKind, GLOBAL, Name};
use crate::vocabulary::tokens::{Activity, Busy, Post};
use exit::ExitCause;
use plan::Plan;
use reload::Reloading;
use roster::Roster;
use shutdown::Shutdown;
use stop_order::StopOrder;

pub(crate) enum SupervisionInput {
    /// Runs the first configuration.
    Start,
    /// A deadline may have passed, or an activity may have run out of work.
    Poll,
    /// A job's summary has changed.
    Report(JobKey, Summary, Busy),
    /// A job that others wait for has stopped, in the closing of this number.
    Stopped(JobKey, u64),
    /// A job has given up on one of its processes, as this line says.
    Abandoned(String),
    /// A deploy needs another job to run.
    Rerun(Box<Rerun>),
    Maintenance(bool),
    /// Only while `is_steady`.
    Reload(Arc<Config>, Scope),
    /// By a signal, or by the embedding program. With the signal that a wrapped command gets.
    ShutDown(Option<Signal>),
    /// A shutdown is to wait for nothing more.
    Kill,
    /// A vital actor has spent its budget.
    Broken,
    /// The log is written out.
    Flushed,
}

/// What the supervisor's actor must do. It keeps each token until that work is done.
pub(crate) enum SupervisionEffect {
    Job(JobKey, JobMessage),
    Bus(BusMessage),
    /// Put the configuration in force: make these jobs, and drop those that are no longer in `jobs`.
    Install(Vec<NewJob>, Scope),
    /// Give the job this deploy, with the token, and keep the result for the reload's answer.
    Deploy(JobKey, Name, Instruction, Busy),
    /// What `jobs` or `definitions` gives has changed.
    Redefined,
    Maintenance(bool),
    /// Let the extensions finish that the coming configuration does not keep.
    RetireExtensions(Busy),
    /// Wait for no extension any longer.
    DropExtensions,
    Reloaded(Difference),
    /// With its cause, for the log.
    ShutdownBegun(String),
    /// Let all extensions finish within this time, and wait for the deregistrations.
    FinishExtensions(Duration, Busy),
    /// Signal the processes that belong to no job, and wait until they are gone.
    Sweep(Signal, Busy),
    /// Close the control socket, and wait for its last answers.
    FinishAnswers(Busy),
    /// Some processes have outlasted SIGKILL.
    LeaveProcesses,
    /// Answer with `Flushed`.
    Flush,
    Exit(u8),
}

enum Mode {
    /// Before `Start`.
    New,
    Running,
    Reloading(Box<Reloading>),
    ShuttingDown(Shutdown),
}

pub(crate) struct Supervision {
    config: Arc<Config>,
    roster: Roster,
    mode: Mode,
    post: Post<SupervisionInput>,
    /// Every live job and every message on its way counts here, so quiet means that nothing can happen any more.
    work: Activity,
    /// The same for the step of a reload.
    reload_work: Activity,
    /// Set while jobs are being closed.
    stop_order: Option<StopOrder>,
    /// Whether checks come from folders, which can bring some at any time.
    has_check_folders: bool,
    /// Kept while the configuration gives us work besides jobs.
    own_work: Option<Busy>,
    maintenance: bool,
    effects: Vec<SupervisionEffect>,
}

impl Supervision {
    pub fn new(config: Arc<Config>, has_check_folders: bool, post: Post<SupervisionInput>) -> Self {
        let activity = || {
            let post = post.clone();
            Activity::new(move || post(SupervisionInput::Poll))
        };
        Self {
            config,
            roster: Roster::default(),
            mode: Mode::New,
            work: activity(),
            reload_work: activity(),
            post,
            stop_order: None,
            has_check_folders,
            own_work: None,
            maintenance: false,
            effects: Vec::new(),
        }
    }

    pub fn step(&mut self, input: SupervisionInput, now: Instant) -> Vec<SupervisionEffect> {
        match input {
            SupervisionInput::Start => self.start(),
            SupervisionInput::Poll => self.poll(now),
            SupervisionInput::Report(key, summary, _busy) => self.note_summary(key, summary, now),
            SupervisionInput::Stopped(key, closing) => self.note_stopped(key, closing),
            SupervisionInput::Abandoned(failure) => self.note_failure(failure),
            SupervisionInput::Rerun(rerun) => {
                if let Some(job) = self.roster.iter().find(|job| job.spec().name == rerun.spec.name) {
                    self.effects.push(SupervisionEffect::Job(job.key, JobMessage::Rerun(rerun, self.work.busy())));
                }
            }
            SupervisionInput::Maintenance(on) => self.set_maintenance(on, now),
            SupervisionInput::Reload(config, scope) => self.begin_reload(config, scope, now),
            SupervisionInput::ShutDown(signal) => self.shut_down(ExitCause::Asked(signal), now),
            SupervisionInput::Kill => self.kill_everything(now),
            SupervisionInput::Broken => self.shut_down(ExitCause::Broken, now),
            SupervisionInput::Flushed => self.exit(),
        }
        std::mem::take(&mut self.effects)
    }

    /// When `Poll` is next due.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.mode {
            Mode::New | Mode::Running => None,
            Mode::Reloading(reloading) => reloading.deadline(),
            Mode::ShuttingDown(shutdown) => shutdown.deadline(),
        }
    }

    #[cfg(test)]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// What keeps the supervisor from exiting while it is busy.
    pub fn work(&self) -> &Activity {
        &self.work
    }

    /// The jobs with their definitions, in the order of the file.
    pub fn jobs(&self) -> impl Iterator<Item = (JobKey, &Arc<JobSpec>)> {
        self.roster.iter().map(|job| (job.key, job.spec()))
    }

    /// Those of the jobs, and those that rollouts are taking them to.
    pub fn definitions(&self) -> impl Iterator<Item = &Arc<JobSpec>> {
        self.roster.iter().flat_map(|job| [job.spec()].into_iter().chain(&job.summary.incoming))
    }

    /// What a reload to this configuration would change.
    pub fn difference_to(&self, next: &Config) -> Difference {
        Plan::new(&self.roster, &self.config, next, Scope::Changes).difference
    }

    pub fn is_started(&self) -> bool {
        !matches!(self.mode, Mode::New)
    }

    /// Whether neither a reload nor a shutdown is under way.
    pub fn is_steady(&self) -> bool {
        matches!(self.mode, Mode::Running)
    }

    pub fn is_shutting_down(&self) -> bool {
        matches!(self.mode, Mode::ShuttingDown(_))
    }

    pub fn was_asked_to_stop(&self) -> bool {
        matches!(&self.mode, Mode::ShuttingDown(shutdown) if shutdown.was_asked)
    }

    pub fn in_maintenance(&self) -> bool {
        self.maintenance
    }

    fn poll(&mut self, now: Instant) {
        match &self.mode {
            Mode::Running if self.work.is_quiet() => self.shut_down(exit::when_nothing_is_left(&self.roster), now),
            Mode::New | Mode::Running => {}
            Mode::Reloading(_) => self.poll_reload(now),
            Mode::ShuttingDown(_) => self.poll_shutdown(now),
        }
    }

    fn note_summary(&mut self, key: JobKey, summary: Summary, now: Instant) {
        let Some(job) = self.roster.get_mut(key) else { return };
        if !job.summary.has_definitions_of(&summary) {
            self.effects.push(SupervisionEffect::Redefined);
        }
        job.update(summary);
        let is_final = match &self.mode {
            Mode::Reloading(reloading) => !reloading.may_revive(job),
            Mode::New | Mode::Running | Mode::ShuttingDown(_) => true,
        };
        if let Some(cause) = exit::when_job_ends(job).filter(|_| is_final) {
            self.shut_down(cause, now);
        }
    }

    fn set_maintenance(&mut self, on: bool, now: Instant) {
        if self.is_shutting_down() || std::mem::replace(&mut self.maintenance, on) == on {
            return;
        }
        self.tell_all(|_| true, &Input::Maintenance(on));
        self.effects.push(SupervisionEffect::Maintenance(on));
        self.announce(if on { EventKind::EnterMaintenance } else { EventKind::ExitMaintenance }, now);
    }

    fn tell_all(&mut self, chosen: impl Fn(JobKey) -> bool, input: &Input) {
        let keys = self.roster.iter().map(|job| job.key).filter(|key| chosen(*key));
        self.effects.extend(keys.map(|key| SupervisionEffect::Job(key, input.clone().into())));
    }

    fn announce(&mut self, kind: EventKind, now: Instant) {
        let published = Published::new(Event::new(GLOBAL, kind, ""), now, self.work.busy());
        self.effects.push(SupervisionEffect::Bus(BusMessage::Publish(published)));
    }
}
