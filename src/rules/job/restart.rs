//! `restart` outside a rollout. The job is left as it is until its dependencies allow a start, so a restart that fails
//! takes nothing down.

use std::time::{Duration, Instant};

use super::dependencies::{DependencyState, Renewal};
use super::gate::Obstacle;
use super::{Effect, Lifecycle, LogLevel, Phase, Reason, RolloutFailure};
use crate::api::Conclusion;
use crate::config::blocks::trigger::{Condition, Dependency};
use crate::vocabulary::event::Name;

/// How long a restart waits for a dependency, unless that is a task whose process is running.
const PATIENCE: Duration = Duration::from_secs(30);

/// A restart that waits for the dependencies that are being run again.
pub(super) struct PendingRestart {
    awaited: Vec<Name>,
    until: Instant,
}

impl Lifecycle {
    /// Refuses a restart that a dependency rules out. After the first run only a failed task does, such as a migration,
    /// and not even that if it ran for a deploy, since the release that runs does not need it.
    pub(super) fn admit_restart(&self) -> Result<(), String> {
        for (needed, tracked) in self.gate.dependencies(&self.spec) {
            if let DependencyState::Hopeless(end) = tracked.state
                && (!self.gate.has_opened() || (needed.condition == Condition::ExitSuccess && !end.was_for_deploy))
            {
                let lack = Obstacle::of_dependency(needed, end).lack();
                return Err(format!("{lack}; only `start` overrides that, after `stop` if the job runs"));
            }
        }
        Ok(())
    }

    pub(super) fn ask_for_restart(&mut self, now: Instant) -> Result<(), String> {
        self.admit_restart()?;
        let until = now + PATIENCE;
        self.restart.get_or_insert_with(|| Box::new(PendingRestart { awaited: Vec::new(), until }));
        Ok(())
    }

    pub fn is_restart_pending(&self) -> bool {
        self.restart.is_some()
    }

    /// A job that has never run waits at its gate instead. In maintenance checks are paused, so no health is awaited.
    fn renewed(&self) -> impl Iterator<Item = (&Dependency, Renewal)> {
        let all = self.gate.dependencies(&self.spec).map(|(needed, tracked)| (needed, tracked.renewal));
        let can_come = |needed: &Dependency| !(self.maintenance && needed.condition == Condition::Healthy);
        all.filter(move |(needed, renewal)| renewal.is_under_way() && self.gate.has_opened() && can_come(needed))
    }

    /// A task's process that runs is limited only by its own `timeout`, since a migration may rightly take long.
    pub(super) fn restart_deadline(&self) -> Option<Instant> {
        let until = self.restart.as_ref()?.until;
        self.renewed().any(|(_, renewal)| renewal == Renewal::Ahead).then_some(until)
    }

    pub(super) fn restart_wait(&self) -> Option<String> {
        let awaited = self.restart.as_ref().map(|restart| &restart.awaited).filter(|awaited| !awaited.is_empty())?;
        Some(format!("its restart waits for `{}`", awaited.join("`, `")))
    }

    /// Begins the pending restart, gives it up, or lets it wait on.
    pub(super) fn advance_restart(&mut self, now: Instant) {
        let is_late = self.restart_deadline().is_some_and(|until| until <= now);
        let Some(mut restart) = self.restart.take() else { return };
        let failed = self
            .gate
            .dependencies(&self.spec)
            .find(|(needed, tracked)| tracked.renewal == Renewal::Failed && restart.awaited.contains(&needed.source));
        let late = self.renewed().find(|(_, renewal)| is_late && *renewal == Renewal::Ahead);
        let failure = match (failed, late) {
            (Some((needed, _)), _) => Some(RolloutFailure::of_ended_dependency(needed)),
            (None, Some((needed, _))) => Some(RolloutFailure::of_late_dependency(needed, PATIENCE)),
            (None, None) => None,
        };
        if let Some(failure) = failure {
            let reason = format!("{}, so it was not restarted", failure.reason);
            self.note(LogLevel::Warning, reason.clone());
            return self.effects.push(Effect::RestartGivenUp(RolloutFailure { reason, ..failure }));
        }
        restart.awaited = self.renewed().map(|(needed, _)| needed.source.clone()).collect();
        match self.phase {
            _ if !restart.awaited.is_empty() => self.restart = Some(restart),
            Phase::Active => self.stop(Reason::Restart, now),
            Phase::Stopping(step, Reason::ByHand | Reason::Restart) => {
                self.enter(Phase::Stopping(step, Reason::Restart), now)
            }
            Phase::Stopping(..) => self.restart = Some(restart),
            Phase::New | Phase::Waiting | Phase::Stopped(_) => self.start_by_hand(now),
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
