//! Switches to another configuration in steps. Each step begins when all the work caused by the one before is done.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use super::plan::{Plan, Scope};
use super::roster::{JobRecord, Roster};
use super::window::Window;
use super::wiring::wirings;
use super::{Mode, Supervision, SupervisionEffect, exit};
use crate::config::Config;
use crate::rules::broker::BusMessage;
use crate::rules::job::{Closing, Input, Instruction, JobKey, JobMessage, NewJob, Wiring};
use crate::vocabulary::event::Name;
use crate::vocabulary::limits;
use crate::vocabulary::status::Outlook;
use crate::vocabulary::tokens::Busy;

pub(super) struct Reloading {
    plan: Plan,
    step: ReloadStep,
    /// The new jobs, each with the input that begins it.
    waiting: Vec<(JobKey, Input)>,
    _busy: Busy,
}

enum ReloadStep {
    /// The jobs that are removed or replaced are stopping. At the deadline they get `Input::Hurry`.
    Stopping { next: Arc<Config>, scope: Scope, deadline: Option<Instant> },
    /// The configuration is installed, and the jobs that stay are learning that some of their sources start anew.
    Rewiring,
    /// The rollouts are beginning, and the resulting statuses are spreading to the jobs that depend on them.
    Deploying,
}

impl Reloading {
    pub fn deadline(&self) -> Option<Instant> {
        match self.step {
            ReloadStep::Stopping { deadline, .. } => deadline,
            ReloadStep::Rewiring | ReloadStep::Deploying => None,
        }
    }

    /// Whether a job that has ended, or is blocked, may run after all once this reload is done.
    pub fn may_revive(&self, job: &JobRecord) -> bool {
        let has_never_run = job.summary.outlook.ending().is_some_and(|ending| ending.code.is_none());
        has_never_run || self.plan.stop.contains(&job.key) || self.plan.roll.contains_key(&job.key)
    }
}

/// Why a request to read the configuration again is not carried out.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ReloadRefusal {
    #[error("{0}")]
    Invalid(String),
    #[error("the supervisor is shutting down")]
    ShuttingDown,
    #[error("more reloads are waiting than the limit of {}", limits::WAITING_RELOADS)]
    Backlog,
    #[error("a reload is under way; try again once it is done")]
    Reloading,
}

impl Supervision {
    /// Whether the file may be read for one more request, while this many wait.
    pub fn admit_reading(&self, waiting: usize) -> Result<(), ReloadRefusal> {
        match waiting {
            _ if self.is_shutting_down() => Err(ReloadRefusal::ShuttingDown),
            limits::WAITING_RELOADS.. => Err(ReloadRefusal::Backlog),
            _ => Ok(()),
        }
    }

    /// Whether a deploy, or a reload of only some jobs, may begin while this many reloads wait. A reload that waits
    /// or is under way would afterwards put in force the older definitions that it has read.
    pub fn admit_part(&self, waiting: usize) -> Result<(), ReloadRefusal> {
        if self.is_steady() && waiting == 0 { Ok(()) } else { Err(ReloadRefusal::Reloading) }
    }

    pub(super) fn start(&mut self) {
        self.mode = Mode::Running;
        let waiting = self.install(self.config.clone(), &Plan::default(), Scope::Everything);
        self.begin_jobs(waiting);
    }

    pub(super) fn begin_reload(&mut self, next: Arc<Config>, scope: Scope, now: Instant) {
        let plan = Plan::new(&self.roster, &self.config, &next, scope);
        let leaves = |key| plan.stop.contains(&key);
        let jobs = self.roster.iter().map(|job| (job.spec().clone(), leaves(job.key)));
        let window = Window::of(jobs, self.config.stop_timeout, false);
        self.effects.push(SupervisionEffect::RetireExtensions(self.reload_work.busy()));
        self.close(leaves, Closing::for_reload(now, now + window.jobs), &self.reload_work.clone());
        let step = ReloadStep::Stopping { next, scope, deadline: Some(now + window.whole) };
        self.mode = Mode::Reloading(Box::new(Reloading { plan, step, waiting: Vec::new(), _busy: self.work.busy() }));
    }

    pub(super) fn note_failure(&mut self, failure: String) {
        if let Mode::Reloading(reloading) = &mut self.mode {
            reloading.plan.difference.failures.push(failure);
        }
    }

    pub(super) fn poll_reload(&mut self, now: Instant) {
        let Mode::Reloading(mut reloading) = std::mem::replace(&mut self.mode, Mode::Running) else { return };
        let is_quiet = self.reload_work.is_quiet();
        // Dropping this token triggers the next `Poll`, even if the step below creates no work of its own.
        let _step = is_quiet.then(|| self.reload_work.busy());
        match &mut reloading.step {
            ReloadStep::Stopping { next, scope, .. } if is_quiet => {
                self.stop_order = None;
                reloading.waiting = self.install(next.clone(), &reloading.plan, *scope);
                reloading.step = ReloadStep::Rewiring;
            }
            ReloadStep::Stopping { deadline, .. } => {
                if deadline.take_if(|deadline| *deadline <= now).is_some() {
                    self.effects.push(SupervisionEffect::DropExtensions);
                    self.tell_all(|key| reloading.plan.stop.contains(&key), &Input::Hurry);
                }
            }
            ReloadStep::Rewiring if is_quiet => {
                let prepared = self.roster.iter().filter(|job| reloading.plan.prepares(job.spec()));
                for (key, name) in reloading.plan.roll.iter().chain(prepared.map(|job| (&job.key, &job.spec().name))) {
                    let deploy = Instruction::Deploy(self.config.clone());
                    self.effects.push(SupervisionEffect::Deploy(*key, name.clone(), deploy, self.reload_work.busy()));
                }
                reloading.step = ReloadStep::Deploying;
            }
            ReloadStep::Deploying if is_quiet => return self.finish_reload(*reloading, now),
            ReloadStep::Rewiring | ReloadStep::Deploying => {}
        }
        self.mode = Mode::Reloading(reloading);
    }

    fn finish_reload(&mut self, reloading: Reloading, now: Instant) {
        self.effects.push(SupervisionEffect::Reloaded(reloading.plan.difference));
        match self.roster.iter().find_map(exit::when_job_ends) {
            Some(cause) => self.shut_down(cause, now),
            None => self.begin_jobs(reloading.waiting),
        }
    }

    fn begin_jobs(&mut self, waiting: Vec<(JobKey, Input)>) {
        for (key, begin) in waiting {
            self.effects.push(SupervisionEffect::Job(key, JobMessage::Input(begin, Some(self.work.busy()))));
        }
        // If there is no job at all, dropping this token triggers the `Poll` that shuts the supervisor down.
        drop(self.work.busy());
    }

    /// Puts the configuration in force, once the plan's jobs have stopped. Gives the new jobs, which have not begun.
    fn install(&mut self, config: Arc<Config>, plan: &Plan, scope: Scope) -> Vec<(JobKey, Input)> {
        let before = std::mem::take(&mut self.roster);
        let (earlier, mut records) = (before.by_identity(), Vec::with_capacity(config.jobs.len()));
        let (mut new_jobs, mut kept, mut waiting) = (Vec::new(), Vec::new(), Vec::new());
        for (spec, wiring) in config.jobs.iter().zip(wirings(&config.jobs, config.stop_timeout)) {
            let predecessor = earlier.get(&(&*spec.name, spec.ordinal)).copied();
            if let Some(job) = predecessor.filter(|job| !plan.stop.contains(&job.key)) {
                kept.push((job.key, wiring));
                records.push(job.clone());
                continue;
            }
            let job = JobRecord::new(spec.clone(), predecessor);
            let is_held =
                match predecessor.filter(|job| scope == Scope::Changes && job.spec().autostart == spec.autostart) {
                    Some(job) if spec.autostart => job.summary.outlook == Outlook::Held,
                    // A job that was started by hand and still runs is started again with its new definition.
                    Some(job) => job.summary.outlook == Outlook::Held || !plan.were_running.contains(&job.key),
                    None => {
                        !spec.autostart
                            || (scope == Scope::Changes
                                && predecessor
                                    .is_some_and(|job| job.spec().autostart && job.summary.outlook == Outlook::Held))
                    }
                };
            waiting.push((job.key, Input::Begin { is_held }));
            let wiring = Wiring {
                begins_for_deploy: plan.before.contains(&spec.name),
                begins_unprepared: plan.prepares(spec),
                ..wiring
            };
            new_jobs.push(NewJob { key: job.key, spec: spec.clone(), wiring, answered_at: job.answered_at });
            records.push(job);
        }

        let gone = before.iter().filter(|job| plan.stop.contains(&job.key)).map(|job| job.spec().name.clone());
        let gone: Vec<Name> = gone.collect();
        let names: HashSet<&Name> = config.jobs.iter().map(|job| &job.name).collect();
        let removed = gone.iter().filter(|name| !names.contains(name)).cloned().collect();
        self.effects.extend([
            SupervisionEffect::Bus(BusMessage::Forget(gone, Some(self.reload_work.busy()))),
            SupervisionEffect::Bus(BusMessage::Remove(removed)),
            SupervisionEffect::Install(new_jobs, scope),
        ]);
        for (key, wiring) in kept {
            let rewire = Input::Rewire { wiring, waits_again: !(waiting.is_empty() && plan.roll.is_empty()) };
            self.effects.push(SupervisionEffect::Job(key, JobMessage::Input(rewire, Some(self.reload_work.busy()))));
        }
        // A held job gets its `Begin` at once, because a shutdown may come before the other new jobs begin.
        for (key, _) in waiting.iter().filter(|(_, begin)| matches!(begin, Input::Begin { is_held: true })) {
            let hold = JobMessage::Input(Input::Begin { is_held: true }, Some(self.reload_work.busy()));
            self.effects.push(SupervisionEffect::Job(*key, hold));
        }
        for (key, _) in waiting.iter().filter(|_| self.maintenance) {
            self.effects.push(SupervisionEffect::Job(*key, Input::Maintenance(true).into()));
        }

        // In a configuration without jobs, checks, watches or extensions are reason enough to keep running.
        let has_other_work = self.has_check_folders
            || !(config.checks.is_empty() && config.watches.is_empty() && config.extensions.is_empty());
        let stays = config.stays_up || config.telemetry.is_some() || (config.jobs.is_empty() && has_other_work);
        (self.own_work, self.roster, self.config) = (stays.then(|| self.work.busy()), Roster::new(records), config);
        waiting
    }
}
