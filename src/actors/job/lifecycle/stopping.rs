//! The stop of a whole job: its dependents first, then its hooks, then its instances.

use std::time::Instant;

use super::instance::Stop;
use super::{
    BY_ITSELF, Cause, Closing, Effect, Ending, Gravity, How, Instance, Lifecycle, Phase, Reason, Step, StopStages,
    Urgency, Wait,
};
use crate::config::job::Legacy;
use crate::event::EventKind;

impl Lifecycle {
    pub(super) fn close(&mut self, closing: Closing, now: Instant) {
        self.closing = Some(closing);
        self.plan_stops();
        self.gate.close();
        self.abandon_rollout("the job is being stopped", now);
        let is_hook = |cause: &Cause| match cause {
            Cause::Event { event, at, .. } => {
                event.kind == EventKind::Stopping
                    || self.spec.legacy == Some(Legacy::PostStop)
                    || closing.since.is_some_and(|since| *at >= since)
            }
            Cause::Startup | Cause::Schedule | Cause::Hand => false,
        };
        match self.phase {
            Phase::New => self.phase = Phase::Waiting,
            Phase::Active
                if self.spared || (self.cause.as_ref().is_some_and(is_hook) && self.spec.command.is_some()) =>
            {
                self.spared = true;
                self.instances.iter_mut().for_each(Instance::call_off_restart);
            }
            Phase::Active => self.stop(Reason::Closed, now),
            Phase::Stopping(step, Reason::Restart) => self.phase = Phase::Stopping(step, Reason::Closed),
            Phase::Stopping(_, Reason::ByHand) | Phase::Stopped(Reason::ByHand) => self.effects.push(Effect::WasHeld),
            Phase::Waiting | Phase::Stopping(..) | Phase::Stopped(_) => {}
        }
    }

    /// When a run that a shutdown or a reload has spared is stopped after all. One with a `timeout` has that.
    pub(super) fn end_of_hook_run(&self) -> Option<Instant> {
        let closing =
            self.closing.filter(|_| self.spared && self.phase == Phase::Active && self.spec.timeout.is_none())?;
        let began = self.instances.iter().filter_map(|instance| instance.since).max()?;
        Some(closing.hooks_until.max(began + self.wiring.stop_timeout))
    }

    pub(super) fn hurry(&mut self, now: Instant) {
        self.urgency = self.urgency.max(Urgency::Hurried);
        self.gate.close();
        if self.phase == Phase::Active {
            self.stop(Reason::Closed, now);
        }
        self.release(Wait::Dependents, now);
        self.release(Wait::Hooks, now);
    }

    pub(super) fn kill(&mut self, now: Instant) {
        self.urgency = Urgency::Killed;
        if !self.wiring.stop_timeout.is_zero() && self.instances.iter().any(Instance::is_still_to_be_killed) {
            self.note(Gravity::Warning, "it is killed without waiting for its `killTimeout`".to_owned());
        }
        self.hurry(now);
        for instance in &mut self.instances {
            instance.kill(Stop::Asked, now, &mut self.effects);
        }
    }

    pub(super) fn stop(&mut self, reason: Reason, now: Instant) {
        self.gate.drop_pending();
        self.instances.iter_mut().for_each(Instance::call_off_restart);
        self.phase = Phase::Stopping(Step::Dependents, reason);
        if self.urgency > Urgency::Orderly || !self.closing.is_some_and(|closing| closing.after_dependents) {
            self.release(Wait::Dependents, now);
        }
    }

    pub(super) fn release(&mut self, wait: Wait, now: Instant) {
        match (wait, self.phase) {
            (Wait::Dependents, phase) => {
                self.closing.iter_mut().for_each(|closing| closing.after_dependents = false);
                if let Phase::Stopping(Step::Dependents, reason) = phase {
                    let is_shutdown = self.closing.is_some_and(|closing| closing.is_shutdown);
                    let patience = StopStages::of(&self.spec, &self.wiring, is_shutdown).hooks;
                    self.phase =
                        Phase::Stopping(Step::Hooks { until: patience.map(|patience| now + patience) }, reason);
                    self.emit(EventKind::Stopping, self.describe_reason(reason));
                }
            }
            (Wait::Hooks, Phase::Stopping(Step::Hooks { .. }, reason)) => {
                self.phase = Phase::Stopping(Step::Instances, reason);
                self.stop_instances(|_| true, now);
            }
            (Wait::Hooks, _) => {}
        }
    }

    fn describe_reason(&self, reason: Reason) -> &'static str {
        match reason {
            Reason::Finished | Reason::GaveUp => BY_ITSELF,
            Reason::NeverTriggered => "never triggered",
            Reason::ByHand => "stop requested",
            Reason::Restart => "restart requested",
            Reason::Closed if self.closing.is_some_and(|closing| closing.is_shutdown) => "shutdown",
            Reason::Closed => "reload",
        }
    }

    pub(super) fn finish_stop(&mut self, reason: Reason, now: Instant) {
        let last = self.last_exit.clone();
        self.emit(EventKind::Stopped, last.as_ref().map(|last| last.description.clone()).unwrap_or_default());
        self.phase = Phase::Stopped(reason);
        let how = match reason {
            Reason::ByHand => return,
            Reason::Restart => return self.start_by_hand(now),
            Reason::Finished | Reason::GaveUp | Reason::NeverTriggered => How::ByItself,
            Reason::Closed => How::Closed,
        };
        let failed = reason == Reason::GaveUp || last.as_ref().is_some_and(|last| !last.success);
        let code = last.as_ref().map(|last| last.exit.code().max(u8::from(failed)));
        let at = last.map(|last| last.at).or(self.gate.gave_up_at()).unwrap_or(now);
        self.effects.push(Effect::Ended(Ending { at, code, failed, how }));
    }
}
