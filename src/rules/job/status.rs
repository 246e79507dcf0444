//! The status that a job derives from its state.

use super::latches::Attempt;
use super::{JobInstance, JobRun, LastExit, Lifecycle, Phase, Reason, StopStep};
use crate::vocabulary::event::{EventKind, GLOBAL};
use crate::vocabulary::status::{Ending, Grade, JobEvents, JobStatus, Outlook};

impl Lifecycle {
    pub fn status(&self) -> JobStatus {
        let attempt = self.run.as_ref().and_then(JobRun::attempt).filter(|_| !self.is_held());
        let follows_supervisor = self.spec.trigger.topic().is_some_and(|topic| &*topic.source == GLOBAL);
        JobStatus {
            running: self.current().any(JobInstance::is_running),
            has_command: self.spec.command.is_some(),
            checked: self.current().next().is_some_and(JobInstance::is_checked),
            health: self.health(),
            was_healthy: self.phase == Phase::Active && self.all_were_healthy(),
            started: attempt == Some(Attempt::Started),
            attempted: attempt.is_some(),
            succeeded: self.has_succeeded(),
            rests: self.phase == Phase::Waiting
                && (self.spec.trigger.repeats() || follows_supervisor)
                && !self.gate.is_pending(),
            ends: self.ends(),
            outlook: self.outlook(),
        }
    }

    pub(super) fn has_succeeded(&self) -> bool {
        self.current().all(|instance| instance.latches.has_succeeded())
    }

    /// Whether the job has ended, or is ending, in a way that `status` shows as `failed`.
    pub(super) fn has_failed(&self) -> bool {
        match self.phase.reason() {
            Some(Reason::GaveUp | Reason::NeverTriggered) => true,
            Some(Reason::Finished) => self.last_exit().is_some_and(|last| last.grade != Grade::Success),
            Some(Reason::ByHand | Reason::Restart | Reason::Closed) | None => false,
        }
    }

    fn ends(&self) -> JobEvents {
        let ended =
            || self.current().filter(|instance| instance.latches.result().is_some() && instance.process().is_none());
        let failures = || {
            let exits = ended().filter(|instance| !instance.latches.has_succeeded());
            exits.filter_map(|instance| instance.last_exit.as_deref()).filter(|last| last.grade != Grade::Success)
        };
        let is_over = self.current().all(|instance| instance.process().is_none());
        JobEvents::default()
            .with(EventKind::ExitSuccess, is_over && self.has_succeeded())
            .with(EventKind::ExitFailed, failures().next().is_some())
            .with(EventKind::Error, failures().any(|last| !last.exit.ran()))
            .with(
                EventKind::Stopping,
                self.phase.reason().is_some() && !matches!(self.phase, Phase::Stopping(StopStep::Dependents, _)),
            )
            .with(EventKind::Stopped, matches!(self.phase, Phase::Stopped(_)))
            .with(EventKind::Failed, self.has_failed())
            .with(EventKind::TimerExpired, self.phase.reason() == Some(Reason::NeverTriggered))
    }

    fn outlook(&self) -> Outlook {
        match self.phase {
            _ if self.is_held() => Outlook::Held,
            _ if self.closing.is_some_and(|closing| !closing.is_shutdown) => Outlook::MayRun,
            Phase::Waiting => self.blocked.map_or(Outlook::MayRun, Outlook::Blocked),
            Phase::Stopped(reason) => Outlook::Ended(self.ending(reason)),
            Phase::New | Phase::Active | Phase::Stopping(..) => Outlook::MayRun,
        }
    }

    fn ending(&self, reason: Reason) -> Ending {
        let last = self.last_exit();
        let grade =
            if reason == Reason::GaveUp { Grade::Failure } else { last.map_or(Grade::Success, |last| last.grade) };
        // A job with a repeating trigger ends when no trigger is left, which may be long after its last exit.
        let ends_with_exit = reason == Reason::GaveUp || !self.spec.trigger.repeats();
        let exits = self.current().filter_map(|instance| instance.last_exit.as_ref()).filter(|_| ends_with_exit);
        Ending {
            at: exits.map(|exit| exit.at).max().unwrap_or(self.phase_since),
            code: last.map(|last| last.exit.code().max(u8::from(grade != Grade::Success))),
            grade,
            was_closed: reason == Reason::Closed,
            was_for_deploy: self.runs_for_deploy(),
        }
    }

    /// The exit to report for the job: the latest one, unless an instance that is not running again has ended worse.
    pub fn last_exit(&self) -> Option<&LastExit> {
        let exits = self.current().filter_map(|instance| Some((instance, instance.last_exit.as_deref()?)));
        let weight = |(instance, last): &(&JobInstance, &LastExit)| {
            (if instance.is_running() { Grade::Success } else { last.grade }, instance.latches.has_given_up(), last.at)
        };
        exits.max_by_key(weight).map(|(_, last)| last)
    }
}
