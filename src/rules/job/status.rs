//! The status that a job derives from its state.

use super::{JobInstance, LastExit, Lifecycle, Phase, Reason};
use crate::vocabulary::health::Status;
use crate::vocabulary::status::{Ending, Grade, JobStatus, Outlook};

impl Lifecycle {
    pub fn status(&self) -> JobStatus {
        JobStatus {
            running: self.current().any(JobInstance::is_running),
            checked: self.current().next().is_some_and(JobInstance::is_checked),
            health: self.health(),
            was_healthy: self.all_were_healthy && self.phase == Phase::Active,
            started: self.has_started && !self.is_held,
            attempted: self.has_attempted && !self.is_held,
            succeeded: self.current().all(|instance| instance.has_succeeded),
            outlook: self.outlook(),
        }
    }

    /// The job becomes healthy once every instance has been healthy, and stays healthy while any instance is.
    pub(super) fn health(&self) -> Option<Status> {
        let best = self.current().filter_map(JobInstance::health).min();
        best.filter(|best| self.all_were_healthy || *best != Status::Passing)
    }

    fn outlook(&self) -> Outlook {
        match self.phase {
            _ if self.is_held => Outlook::Held,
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
        }
    }

    /// The exit to report for the job: the latest one, unless an instance that is not running again has ended worse.
    pub fn last_exit(&self) -> Option<&LastExit> {
        let exits = self.current().filter_map(|instance| Some((instance, instance.last_exit.as_deref()?)));
        let weight = |(instance, last): &(&JobInstance, &LastExit)| {
            (if instance.is_running() { Grade::Success } else { last.grade }, instance.gave_up, last.at)
        };
        exits.max_by_key(weight).map(|(_, last)| last)
    }
}
