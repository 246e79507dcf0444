//! What a job remembers of its past, because its present state does not show it. All else is derived after each step.
//!
//! The fields are private, and each method is named for what has happened. So this file shows all that sets a latch
//! and all that clears it.

use super::{Cause, Stop};
use crate::vocabulary::event::EventKind;

/// What outlasts one process of an instance.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct InstanceLatches {
    /// Set when a process ends by itself, or in a shutdown. A failure is cleared by the next start. A success is cleared
    /// only by a start by hand, so a job that runs repeatedly keeps it during its next run.
    result: Option<RunResult>,
    admission: Admission,
    /// Set when the instance is healthy, and cleared when a run of the job begins, unless `keeps_health` is set.
    was_healthy: bool,
    /// Its `health` check is probed between runs too. Set when a process of such a job has started, and cleared when
    /// the instance is asked to stop.
    keeps_health: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RunResult {
    Succeeded,
    Failed,
    /// The restart policy wanted another start, and allows none. This can follow an exit with code 0.
    GaveUp,
}

/// Whether the instance has earned its place in the catalog.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Admission {
    /// At first, after a withdrawn instance starts again, and when maintenance begins or ends.
    #[default]
    Unproven,
    /// Its checks have let it in. It stays in, as critical, if its process ends by itself.
    Earned,
    /// It has been told to stop, for any cause but its `timeout`.
    Withdrawn,
}

impl InstanceLatches {
    /// For an instance that `scale` adds: it takes back nothing that all the others have reached.
    pub fn joining(others: &mut dyn Iterator<Item = &Self>) -> Self {
        let all = others.copied().reduce(|all, one| Self {
            result: all.result.filter(|_| one.has_succeeded()),
            was_healthy: all.was_healthy && one.was_healthy,
            ..all
        });
        let all = all.unwrap_or_default();
        Self { result: all.result.filter(|_| all.has_succeeded()), was_healthy: all.was_healthy, ..Self::default() }
    }

    pub fn started_by_hand(&mut self) {
        self.result = None;
    }

    pub fn run_begun(&mut self) {
        self.was_healthy &= self.keeps_health;
    }

    pub fn process_asked_for(&mut self) {
        self.result.take_if(|result| *result != RunResult::Succeeded);
        if self.admission == Admission::Withdrawn {
            self.admission = Admission::Unproven;
        }
    }

    pub fn process_started(&mut self, keeps_health: bool) {
        self.keeps_health = keeps_health;
    }

    pub fn process_ended(&mut self, result: RunResult) {
        self.result = Some(result);
    }

    pub fn turned_healthy(&mut self) {
        self.was_healthy = true;
    }

    pub fn passed(&mut self) {
        if self.admission == Admission::Unproven {
            self.admission = Admission::Earned;
        }
    }

    pub fn maintenance_switched(&mut self) {
        if self.admission == Admission::Earned {
            self.admission = Admission::Unproven;
        }
    }

    pub fn stop_begun(&mut self, why: Stop) {
        self.keeps_health &= why != Stop::Asked;
        if why != Stop::Timeout {
            self.admission = Admission::Withdrawn;
        }
    }

    /// A rollout has failed, and has taken back the instance's stop.
    pub fn recalled(&mut self, is_proven: bool) {
        self.admission = if is_proven { Admission::Earned } else { Admission::Unproven };
    }

    pub fn result(&self) -> Option<RunResult> {
        self.result
    }

    pub fn has_succeeded(&self) -> bool {
        self.result == Some(RunResult::Succeeded)
    }

    pub fn has_given_up(&self) -> bool {
        self.result == Some(RunResult::GaveUp)
    }

    pub fn admission(&self) -> Admission {
        self.admission
    }

    pub fn was_healthy(&self) -> bool {
        self.was_healthy
    }

    pub fn keeps_health(&self) -> bool {
        self.keeps_health
    }
}

/// A job's current or latest run. The job has none before its first, and forgets it when it is started by hand.
pub(super) struct JobRun {
    cause: Cause,
    /// Set by the first `started` or `error`, and handed on to each later run.
    attempt: Option<Attempt>,
    /// The run is part of a shutdown or a reload, so it may finish, and its events may start hooks. Set when it begins,
    /// or when the job is closed, and never cleared.
    is_spared: bool,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Attempt {
    NotStarted,
    Started,
}

/// Who wants a run. This is set when the run begins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Own,
    /// Another job's `deploy.before` has asked for it, so its failure fails that deploy.
    Deploy,
    /// As `Deploy`, for a job that was stopped by hand and returns to that. A start by hand turns this into `Deploy`.
    DeployThenHold,
}

impl JobRun {
    pub fn after(earlier: Option<Self>, cause: Cause, purpose: Purpose, is_closing: bool) -> Self {
        Self { cause, attempt: earlier.and_then(|run| run.attempt), is_spared: is_closing, purpose }
    }

    pub fn emitted(&mut self, kind: EventKind) {
        let attempt = [(EventKind::Error, Attempt::NotStarted), (EventKind::Started, Attempt::Started)];
        self.attempt = self.attempt.max(attempt.iter().find(|(sign, _)| *sign == kind).map(|(_, attempt)| *attempt));
    }

    pub fn spared(&mut self) {
        self.is_spared = true;
    }

    pub fn started_by_hand(&mut self) {
        if self.purpose == Purpose::DeployThenHold {
            self.purpose = Purpose::Deploy;
        }
    }

    pub fn cause(&self) -> &Cause {
        &self.cause
    }

    pub fn attempt(&self) -> Option<Attempt> {
        self.attempt
    }

    pub fn is_spared(&self) -> bool {
        self.is_spared
    }

    pub fn purpose(&self) -> Purpose {
        self.purpose
    }
}
