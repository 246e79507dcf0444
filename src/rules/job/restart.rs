//! `restart` outside a rollout. The job is left as it is until its dependencies allow a start, so a restart that fails
//! takes nothing down.

use std::task::Poll;
use std::time::{Duration, Instant};

use super::dependencies::{DependencyState, Renewal};
use super::gate::Obstacle;
use super::renewal::{RenewalWait, Renewer};
use super::{Effect, Lifecycle, LogLevel, Phase, Reason, RolloutFailure};
use crate::api::Conclusion;
use crate::config::blocks::trigger::Condition;

/// How long a restart waits for a dependency, unless that is a task whose process is running.
const PATIENCE: Duration = Duration::from_secs(30);

impl Lifecycle {
    /// Refuses a restart that a dependency rules out. After the first run only a failed task does, such as a migration,
    /// and not even that if it ran for a deploy, since the release that runs does not need it.
    pub(super) fn admit_restart(&self) -> Result<(), String> {
        for (needed, tracked) in self.gate.dependencies(&self.spec) {
            if let DependencyState::Hopeless(end) = tracked.state
                && (!self.gate.has_opened() || (needed.condition == Condition::ExitSuccess && !end.was_for_deploy))
            {
                let lack = Obstacle::of_dependency(needed, end).lack;
                return Err(format!("{lack}; only `start` overrides that, after `stop` if the job runs"));
            }
        }
        Ok(())
    }

    pub(super) fn ask_for_restart(&mut self, now: Instant) -> Result<(), String> {
        self.admit_restart()?;
        self.restart.get_or_insert_with(|| Box::new(RenewalWait::new(Renewer::Restart, PATIENCE, now)));
        Ok(())
    }

    /// Lets the restart that is stopping the job serve for one more, unless that one would have to wait. The
    /// job is sure to start once it has stopped, so such a wait could not keep it back.
    pub(super) fn join_restart(&self) -> Result<(), String> {
        self.admit_restart()?;
        let mut renewals = self.gate.renewals(&self.spec, self.maintenance);
        let must_wait = renewals.any(|(_, renewal)| matches!(renewal, Renewal::Ahead | Renewal::Running));
        if must_wait { Err("a restart of this job is under way".to_owned()) } else { Ok(()) }
    }

    pub fn is_restart_pending(&self) -> bool {
        self.restart.is_some()
    }

    pub(super) fn restart_wait(&self) -> Option<String> {
        Some(format!("its restart waits for {}", self.restart.as_ref()?.describe()?))
    }

    /// Begins the pending restart, gives it up, or lets it wait on.
    pub(super) fn advance_restart(&mut self, now: Instant) {
        let Some(mut wait) = self.restart.take() else { return };
        let progress = wait.follow(&mut self.gate.renewals(&self.spec, self.maintenance), now);
        match (progress, self.phase) {
            (Poll::Ready(Err(failure)), _) => {
                let reason = format!("{}, so it was not restarted", failure.reason);
                self.note(LogLevel::Warning, reason.clone());
                self.effects.push(Effect::RestartGivenUp(RolloutFailure { reason, ..failure }));
            }
            (Poll::Ready(Ok(())), Phase::Active) => self.stop(Reason::Restart, now),
            (Poll::Ready(Ok(())), Phase::Stopping(step, Reason::ByHand)) => {
                self.enter(Phase::Stopping(step, Reason::Restart), now)
            }
            (Poll::Ready(Ok(())), Phase::New | Phase::Waiting | Phase::Stopped(_)) => self.start_by_hand(now),
            (Poll::Ready(Ok(())), Phase::Stopping(..)) | (Poll::Pending, _) => self.restart = Some(wait),
        }
    }

    /// Called when a stop overtakes a restart that has not begun.
    pub(super) fn abandon_restart(&mut self) {
        if self.restart.take().is_some() {
            let failure = RolloutFailure {
                status: Conclusion::Aborted,
                reason: "the job is being stopped".to_owned(),
                culprit: None,
            };
            self.effects.push(Effect::RestartGivenUp(failure));
        }
    }
}
