//! Which events and schedules start a job, and how a job leaves `Phase::Waiting`.

use std::time::Instant;

use super::{BY_ITSELF, Cause, Effect, JobInstance, Lifecycle, LogLevel, Phase, Purpose, Reason, Urgency};
use crate::config::blocks::job::Essential;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::status::{Ending, Grade};

impl Lifecycle {
    pub(super) fn begin(&mut self, is_held: bool, now: Instant) {
        if self.phase == Phase::New {
            self.enter(Phase::Waiting, now);
            self.gate.begin(&self.spec, now);
            if is_held {
                self.hold(now);
            }
        }
    }

    pub(super) fn takes_triggers(&self) -> bool {
        let may_return = match self.phase {
            Phase::New | Phase::Waiting => true,
            Phase::Active => self.purpose() != Purpose::DeployThenHold,
            Phase::Stopping(_, reason) | Phase::Stopped(reason) => match reason {
                // A trigger that comes after `when.timeout` is kept, in case a reload lets the job wait again.
                Reason::Finished | Reason::Restart | Reason::NeverTriggered => true,
                Reason::Closed => self.spec.is_hook(),
                Reason::GaveUp | Reason::ByHand => false,
            },
        };
        may_return && self.urgency == Urgency::Orderly
    }

    /// Whether a stopped job goes back to waiting, because a trigger is pending or its source may send another.
    pub(super) fn returns_from(&self, reason: Reason) -> bool {
        match reason {
            Reason::Finished => self.gate.is_pending() || !(self.gate.is_spent() || self.is_closing()),
            Reason::Closed => self.gate.is_pending(),
            Reason::GaveUp | Reason::NeverTriggered | Reason::ByHand | Reason::Restart => false,
        }
    }

    /// Whether a run with this cause is part of the shutdown or reload under way, and so may go on.
    ///
    /// A run that `stopped` triggered and that has already begun does not count, because many configurations use
    /// `stopped` to start one server after another job.
    pub(super) fn is_part_of_closing(&self, cause: &Cause, has_begun: bool) -> bool {
        let (Some(closing), Cause::Event { event, at, from_hook }) = (self.closing, cause) else { return false };
        let follows_the_end = closing.since.is_some_and(|since| (since..closing.began).contains(at));
        let is_farewell = match has_begun {
            true => event.kind == EventKind::Stopping || self.spec.hook.always_finishes,
            false => event.kind.is_farewell() || *from_hook,
        };
        self.spec.command.is_some() && (is_farewell || follows_the_end)
    }

    pub(super) fn hear(&mut self, cause: Cause) {
        let Cause::Event { event, .. } = &cause else { return };
        let is_unwanted = self.spec.hook.ignores_own_end && event.detail() == BY_ITSELF;
        if self.gate.is_triggered_by(&self.spec, event)
            && self.takes_triggers()
            && (!self.is_closing() || self.is_part_of_closing(&cause, false))
            && !is_unwanted
        {
            self.gate.fire_event(&self.spec, cause);
            self.effects.push(Effect::TookTrigger);
        }
    }

    pub(super) fn interval_due(&mut self, now: Instant) {
        self.gate.advance_interval(&self.spec, now);
        if self.takes_triggers() {
            self.gate.fire(Cause::Schedule);
        }
    }

    pub(super) fn trigger_timed_out(&mut self, now: Instant) {
        self.gate.cancel_timeout();
        if self.phase == Phase::Waiting && (self.is_rolling() || self.gate.is_unprepared()) {
            // Its `before` jobs keep it from starting, and `when.timeout` is not meant for them.
            self.gate.start_timeout(&self.spec, now);
        } else if self.phase == Phase::Waiting {
            let wait = self.gate.describe_wait(&self.spec, now);
            self.note(LogLevel::Warning, format!("gave up {wait}: `when.timeout` ran out"));
            self.emit(EventKind::TimerExpired, wait);
            self.stop(Reason::NeverTriggered, now);
        }
    }

    /// Whether a trigger is pending while the job only waits for a retry under the default policy of `check_restart`.
    /// The trigger then replaces the retry, so that adding a check does not slow a schedule down.
    pub(super) fn only_waits_to_retry(&self) -> bool {
        self.spec.restart.is_none()
            && self.gate.is_pending()
            && self.rollout.is_none()
            && !self.instances.iter().any(JobInstance::has_processes)
    }

    pub(super) fn leave_waiting(&mut self, now: Instant) {
        if let Some(cause) = self.gate.pass(&self.spec) {
            let is_for_deploy = self.wiring.begins_for_deploy && matches!(cause, Cause::Startup);
            return self.start_run(cause, if is_for_deploy { Purpose::Deploy } else { Purpose::Own }, now);
        }
        let has_run = self.run.is_some();
        if has_run && self.gate.is_spent() {
            self.stop(Reason::Finished, now);
        } else if self.is_closing() {
            self.gate.drop_pending();
            // A blocked essential job is not stopped, because the exit code depends on its staying blocked.
            let stops_unstarted = self.spec.stop.even_if_unstarted
                && self.is_shutting_down()
                && (self.blocked.is_none() || self.spec.essential == Essential::No);
            if (has_run || stops_unstarted) && !self.spec.is_hook() {
                self.stop(Reason::Closed, now);
            } else if self.is_spared() && self.spec.essential != Essential::No {
                // An essential hook with a repeating trigger may not be triggered again. Stop it now, so that it has an
                // ending and its exit code can become the supervisor's.
                self.stop(Reason::Finished, now);
            }
        } else if !has_run {
            self.note_obstacle(now);
        }
    }

    /// Updates `blocked` from the gate's obstacle, and logs the obstacle when the job first becomes blocked.
    pub(super) fn note_obstacle(&mut self, now: Instant) {
        // If other jobs wait for this job's `when.timeout` to run out, it is not blocked, so that they get their event.
        let timeout_matters = self.wiring.timeout_observed && self.spec.trigger_timeout.is_some();
        let obstacle = self.gate.obstacle(&self.spec).filter(|_| !timeout_matters);
        match (&obstacle, self.blocked) {
            (Some(obstacle), None) => {
                let level = if obstacle.result.grade == Grade::Failure { LogLevel::Error } else { LogLevel::Notice };
                self.note(level, obstacle.to_string());
                self.gate.cancel_timeout();
            }
            (None, Some(_)) => self.gate.start_timeout(&self.spec, now),
            (Some(_), Some(_)) | (None, None) => {}
        }
        self.blocked =
            obstacle.map(|obstacle| Ending { at: obstacle.result.at.max(self.phase_since), ..obstacle.result });
    }
}
