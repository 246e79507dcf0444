//! What a rollout waits for before it touches an instance: its `before` jobs, and its dependencies.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Poll;
use std::time::Instant;

use super::{RolloutKind, RolloutStage};
use crate::api::Conclusion;
use crate::config::blocks::job::JobSpec;
use crate::rules::job::renewal::{RenewalWait, Renewer};
use crate::rules::job::{Culprit, Effect, Lifecycle, RerunNews, RolloutFailure};
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::Name;
use crate::vocabulary::tokens::serial;

/// The `before` job that has been asked to run, and those that follow it.
pub(super) struct BeforeJobs {
    name: Name,
    later: VecDeque<Arc<JobSpec>>,
    /// Identifies the request, so that news of an earlier one is ignored.
    ticket: Arc<u64>,
    progress: BeforeProgress,
    /// Why the job is not running, if it has said so.
    why: Option<String>,
}

/// A job has `bootTimeout` to begin, and as long again for all its restarts to begin. A process that runs is limited
/// only by the job's own `timeout`, since a migration may rightly take long.
#[derive(Clone, Copy)]
enum BeforeProgress {
    Awaited { until: Instant },
    Running { retries_until: Option<Instant> },
    Retrying { until: Instant },
}

impl BeforeJobs {
    pub fn deadline(&self) -> Option<Instant> {
        match self.progress {
            BeforeProgress::Awaited { until } | BeforeProgress::Retrying { until } => Some(until),
            BeforeProgress::Running { .. } => None,
        }
    }

    pub fn describe(&self) -> String {
        match &self.why {
            Some(why) => format!("waiting for `{}` to begin: {why}", self.name),
            None => format!("running `{}` first", self.name),
        }
    }

    fn failure(&self, status: Conclusion, what: &str, why: Option<&str>) -> RolloutFailure {
        let why = why.map(|why| format!(": {why}")).unwrap_or_default();
        let reason = format!("`{}` of `deploy.before` {what}{why}", self.name);
        RolloutFailure { status, reason, culprit: Some(Culprit::Rerun(self.name.clone())) }
    }
}

impl Lifecycle {
    /// Asks for a run of the first of `jobs`, or moves to the rollout's next stage if `jobs` is empty.
    pub(super) fn run_before(&mut self, mut jobs: VecDeque<Arc<JobSpec>>, now: Instant) {
        let Some(rollout) = &mut self.rollout else { return };
        let limit = rollout.to.boot_timeout();
        match jobs.pop_front() {
            Some(spec) => {
                let (name, ticket, progress) =
                    (spec.name.clone(), Arc::new(serial()), BeforeProgress::Awaited { until: now + limit });
                self.effects.push(Effect::RunAgain(spec, ticket.clone()));
                rollout.stage = RolloutStage::Before(BeforeJobs { name, later: jobs, ticket, progress, why: None });
            }
            None if rollout.kind == RolloutKind::Scale => self.begin_batch(now),
            None if rollout.to_come.is_empty() => rollout.stage = RolloutStage::Clearing,
            None => {
                let renewer = if rollout.kind == RolloutKind::Deploy { Renewer::Deploy } else { Renewer::Rollout };
                rollout.stage = RolloutStage::Dependencies(RenewalWait::new(renewer, limit, now));
            }
        }
    }

    pub(in crate::rules::job) fn follow_before(&mut self, ticket: u64, news: RerunNews, now: Instant) {
        use BeforeProgress::{Awaited, Retrying, Running};
        let Some(rollout) = &mut self.rollout else { return };
        let boot_timeout = rollout.to.boot_timeout();
        let RolloutStage::Before(before) = &mut rollout.stage else { return };
        match (news, before.progress) {
            _ if *before.ticket != ticket => {}
            (RerunNews::Waits(why), Awaited { .. } | Retrying { .. }) => before.why = why,
            (RerunNews::Waits(why), Running { retries_until }) => {
                (before.progress, before.why) = (Retrying { until: retries_until.unwrap_or(now + boot_timeout) }, why);
            }
            (RerunNews::Runs, Awaited { .. }) => {
                (before.progress, before.why) = (Running { retries_until: None }, None)
            }
            (RerunNews::Runs, Retrying { until }) => {
                (before.progress, before.why) = (Running { retries_until: Some(until) }, None);
            }
            (RerunNews::Runs, Running { .. }) => {}
            (RerunNews::Ended(Ok(())), _) => {
                let later = std::mem::take(&mut before.later);
                self.run_before(later, now);
            }
            (RerunNews::Ended(Err(why)), _) => {
                let failure = before.failure(Conclusion::Error, "did not succeed", Some(&why));
                self.give_up_rollout(failure, now);
            }
        }
    }

    /// Gives the rollout up if its `before` job has not begun in time. Returns whether it has done so.
    pub(super) fn give_up_on_late_job(&mut self, now: Instant) -> bool {
        let Some(rollout) = &self.rollout else { return false };
        let RolloutStage::Before(before) = &rollout.stage else { return false };
        let what = match before.progress {
            BeforeProgress::Awaited { until } if until <= now => "did not begin within",
            BeforeProgress::Retrying { until } if until <= now => "was still restarting after",
            BeforeProgress::Awaited { .. } | BeforeProgress::Retrying { .. } | BeforeProgress::Running { .. } => {
                return false;
            }
        };
        let what = format!("{what} the `bootTimeout` of {}", show_duration(rollout.to.boot_timeout()));
        let is_awaited = matches!(before.progress, BeforeProgress::Awaited { .. });
        let why = before.why.as_deref().or(is_awaited.then_some("its last run has not ended, or its start hangs"));
        self.give_up_rollout(before.failure(Conclusion::TimedOut, &what, why), now);
        true
    }

    /// Returns whether the wait for dependencies is over, because they are met or the rollout has failed.
    pub(super) fn follow_dependencies(&mut self, now: Instant) -> bool {
        let Some(rollout) = &mut self.rollout else { return false };
        let RolloutStage::Dependencies(wait) = &mut rollout.stage else { return false };
        let Poll::Ready(result) = wait.follow(&mut self.gate.renewals(&self.spec, self.maintenance), now) else {
            return false;
        };
        match result {
            Ok(()) => self.begin_batch(now),
            Err(failure) => self.give_up_rollout(failure, now),
        }
        true
    }
}
