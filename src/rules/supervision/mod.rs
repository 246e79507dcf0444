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
pub(crate) use reload::ReloadRefusal;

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
    /// A job that others wait for has stopped. The number is the `StopOrder::number` under which it was closed.
    Stopped(JobKey, u64),
    /// A job has given up waiting for one of its processes to end. The text says why.
    Abandoned(String),
    /// A deploy needs another job to run.
    Rerun(Box<Rerun>),
    Maintenance(bool),
    /// Send this only while `is_steady` is true.
    Reload(Arc<Config>, Scope),
    /// A signal or the embedding program asks for a shutdown. The signal, if any, is passed on to a wrapped command.
    ShutDown(Option<Signal>),
    /// Stop waiting in the shutdown under way, and kill what is left.
    Kill,
    /// A vital actor has failed too often to be rebuilt again.
    Broken,
    /// The log is written out.
    Flushed,
}

/// What the supervisor's actor must do. The actor keeps an effect's `Busy` token until that effect's work is done.
pub(crate) enum SupervisionEffect {
    Job(JobKey, JobMessage),
    Bus(BusMessage),
    /// Put the configuration in force: create these jobs, and drop those that `Supervision::jobs` no longer lists.
    Install(Vec<NewJob>, Scope),
    /// Send the job this deploy command with the token, and keep the result for the reload's answer.
    Deploy(JobKey, Name, Instruction, Busy),
    /// The result of `Supervision::jobs` or `Supervision::definitions` has changed.
    Redefined,
    Maintenance(bool),
    /// Ask the extensions that the next configuration does not keep to finish.
    RetireExtensions(Busy),
    /// Stop waiting for extensions to finish.
    DropExtensions,
    Reloaded(Difference),
    /// A shutdown has begun. The text is its cause, for the log.
    ShutdownBegun(String),
    /// Let all extensions finish within this time, and wait for the deregistrations.
    FinishExtensions(Duration, Busy),
    /// Signal the processes that belong to no job, and wait until they are gone.
    Sweep(Signal, Busy),
    /// Close the control socket, and wait for its last answers.
    FinishAnswers(Busy),
    /// Some processes have outlasted SIGKILL.
    LeaveProcesses,
    /// Write out the log, and answer with `Flushed`.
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
    /// Every live job and every undelivered message holds a token of this, so when it is quiet nothing more can happen.
    work: Activity,
    /// Like `work`, but counts only the work of a reload's current step.
    reload_work: Activity,
    /// Set while jobs are being closed.
    stop_order: Option<StopOrder>,
    /// Whether checks are read from folders, in which case new checks can appear at any time.
    has_check_folders: bool,
    /// Keeps the supervisor running while the configuration gives it work other than jobs, such as telemetry.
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

    /// The activity that keeps the supervisor from exiting while any of its tokens exists.
    pub fn work(&self) -> &Activity {
        &self.work
    }

    /// The jobs with their definitions, in the order of the file.
    pub fn jobs(&self) -> impl Iterator<Item = (JobKey, &Arc<JobSpec>)> {
        self.roster.iter().map(|job| (job.key, job.spec()))
    }

    /// The jobs' current definitions, and the definitions that rollouts are bringing in.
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
