//! The stop of a whole job: its dependents first, then its hooks, then its instances.

use std::time::Instant;

use super::{
    BY_ITSELF, Closing, JobInstance, JobRun, Lifecycle, LogLevel, Phase, Purpose, Reason, StopStages, StopStep,
    Urgency, Wait,
};
use crate::vocabulary::event::EventKind;

impl Lifecycle {
    pub(super) fn close(&mut self, closing: Closing, now: Instant) {
        self.closing = Some(closing);
        self.gate.close();
        self.abandon_rollout(now);
        self.abandon_restart();
        if !self.gate.pending().is_some_and(|cause| self.is_part_of_closing(cause, false)) {
            self.gate.drop_pending();
        }
        match self.phase {
            Phase::New => self.enter(Phase::Waiting, now),
            Phase::Active
                if self.is_spared() || self.cause().is_some_and(|cause| self.is_part_of_closing(cause, true)) =>
            {
                self.run.iter_mut().for_each(JobRun::spared);
                self.call_off_restarts();
            }
            Phase::Active => self.stop(Reason::Closed, now),
            Phase::Stopping(step, Reason::Restart) => self.enter(Phase::Stopping(step, Reason::Closed), now),
            Phase::Waiting | Phase::Stopping(..) | Phase::Stopped(_) => {}
        }
    }

    pub(super) fn call_off_restarts(&mut self) {
        for instance in &mut self.instances {
            instance.plan_restart(None);
        }
    }

    /// When to stop a run that a shutdown or a reload has spared. A job with a `timeout` is limited by that instead.
    pub(super) fn end_of_hook_run(&self) -> Option<Instant> {
        let closing =
            self.closing.filter(|_| self.is_spared() && self.phase == Phase::Active && self.spec.timeout.is_none())?;
        let began = self.instances.iter().filter_map(|instance| instance.since).max()?;
        Some(closing.hooks_until.max(began + self.wiring.stop_timeout))
    }

    pub(super) fn hurry(&mut self, now: Instant) {
        self.urgency = self.urgency.max(Urgency::Hurried);
        self.gate.drop_pending();
        if self.phase == Phase::Active {
            self.stop(Reason::Closed, now);
        }
        self.release(Wait::Dependents, now);
        self.release(Wait::Hooks, now);
    }

    pub(super) fn kill(&mut self, now: Instant) {
        self.urgency = Urgency::Killed;
        if !self.wiring.stop_timeout.is_zero() && self.instances.iter().any(JobInstance::is_still_to_be_killed) {
            self.note(LogLevel::Warning, "it is killed without waiting for its `killTimeout`".to_owned());
        }
        self.hurry(now);
        self.stop_instances(|_| true, now);
    }

    pub(super) fn stop(&mut self, reason: Reason, now: Instant) {
        let returns_to_hold = self.purpose() == Purpose::DeployThenHold && reason != Reason::Restart;
        let reason = if returns_to_hold { Reason::ByHand } else { reason };
        self.call_off_restarts();
        self.enter(Phase::Stopping(StopStep::Dependents, reason), now);
        if !self.takes_triggers() {
            self.gate.drop_pending();
        }
        if self.urgency > Urgency::Orderly || !self.closing.is_some_and(|closing| closing.after_dependents) {
            self.release(Wait::Dependents, now);
        }
    }

    pub(super) fn release(&mut self, wait: Wait, now: Instant) {
        match (wait, self.phase) {
            (Wait::Dependents, phase) => {
                if let Some(closing) = &mut self.closing {
                    closing.after_dependents = false;
                }
                if let Phase::Stopping(StopStep::Dependents, reason) = phase {
                    self.await_hooks(reason, now);
                    self.emit(EventKind::Stopping, self.describe_reason(reason));
                }
            }
            (Wait::Hooks, Phase::Stopping(StopStep::Hooks { .. }, reason)) => {
                self.enter(Phase::Stopping(StopStep::Instances, reason), now);
                self.stop_instances(|_| true, now);
            }
            (Wait::Hooks, _) => {}
        }
    }

    pub(super) fn await_hooks(&mut self, reason: Reason, now: Instant) {
        let patience = StopStages::of(&self.spec, &self.wiring, self.is_shutting_down()).hooks;
        self.enter(Phase::Stopping(StopStep::Hooks { until: patience.map(|patience| now + patience) }, reason), now);
    }

    fn describe_reason(&self, reason: Reason) -> &'static str {
        match reason {
            Reason::Finished | Reason::GaveUp => BY_ITSELF,
            Reason::NeverTriggered => "never triggered",
            Reason::ByHand => "stop requested",
            Reason::Restart => "restart requested",
            Reason::Closed if self.is_shutting_down() => "shutdown",
            Reason::Closed => "reload",
        }
    }

    pub(super) fn finish_stop(&mut self, reason: Reason, now: Instant) {
        self.emit(EventKind::Stopped, self.last_exit().map(|last| last.description.clone()).unwrap_or_default());
        self.enter(Phase::Stopped(reason), now);
        if reason == Reason::Restart {
            self.start_by_hand(now);
        }
    }
}
