//! What follows from the record of a job. A fact that the record cannot settle is `None`.

use crate::config::blocks::job::JobSpec;
use crate::config::blocks::trigger::{Condition, Trigger};
use crate::rules::job::JobInstance;
use crate::rules::simulation::observations::SeenResult;
use crate::rules::simulation::world::ModelJob;
use crate::vocabulary::health::Status;

impl ModelJob {
    /// Whether the instance has a pass from every check that probes it, and under `deploy` listens.
    pub(super) fn passes(&self, instance: &JobInstance) -> bool {
        let Some(seen) = self.seen.instances.get(&instance.id) else { return false };
        let checks = || seen.spec.checks.iter().chain(&self.seen.attached).filter(|check| instance.is_probed_by(check));
        let has_passes = checks().all(|check| seen.verdicts.get(&check.id) == Some(&Status::Passing));
        match seen.spec.deploy {
            Some(_) => {
                has_passes && instance.is_running() && seen.process.as_ref().is_some_and(|process| process.is_listening)
            }
            None => has_passes && checks().next().is_some(),
        }
    }

    /// Notes who has been healthy. Called after each step.
    pub(super) fn note_passes(&mut self) {
        let instances = self.member.lifecycle().instances();
        for instance in instances {
            let passes = self.passes(instance);
            let seen = self.seen.of_instance(instance);
            seen.has_passed_since_spawn |= passes;
            seen.has_ever_passed |= passes;
        }
        let is_whole = self.current().all(|instance| self.seen.instances[&instance.id].has_ever_passed);
        self.seen.has_been_whole |= is_whole;
    }

    pub(super) fn is_healthy(&self) -> Option<bool> {
        // A job without a command has no processes in the record, so that cannot tell when its verdicts lapse.
        self.spec().command.as_ref()?;
        let all_have_passed = self
            .current()
            .all(|instance| self.seen.instances.get(&instance.id).is_some_and(|seen| seen.has_passed_since_spawn));
        match self.current().any(|instance| self.passes(instance)) {
            false => Some(false),
            true if all_have_passed => Some(true),
            // In maintenance an instance can take the traffic unchecked.
            true => (!self.seen.has_been_whole && !self.seen.has_had_maintenance).then_some(false),
        }
    }

    pub(super) fn results(&self) -> impl Iterator<Item = Option<SeenResult>> {
        self.current().map(|instance| self.seen.instances.get(&instance.id)?.result)
    }

    pub(super) fn has_succeeded(&self) -> Option<bool> {
        if self.results().any(|result| !matches!(result, Some(SeenResult::Good | SeenResult::Unsure))) {
            return Some(false);
        }
        self.results().all(|result| result == Some(SeenResult::Good)).then_some(true)
    }

    pub(super) fn meets(&self, condition: Condition) -> Option<bool> {
        let has_tried = self.seen.is_past_gate && (!self.seen.is_held || self.seen.may_be_rerun);
        match condition {
            Condition::Started | Condition::Attempted if self.seen.has_started => Some(true),
            Condition::Started | Condition::Attempted => (!has_tried).then_some(false),
            Condition::Healthy => self.is_healthy(),
            Condition::ExitSuccess => self.has_succeeded(),
        }
    }
}

pub(super) fn is_due_at_startup(spec: &JobSpec) -> bool {
    matches!(spec.trigger, Trigger::Startup | Trigger::Interval { immediate: true, .. })
}
