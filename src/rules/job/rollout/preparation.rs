//! What a rollout waits for before it touches an instance: its `before` jobs, and its dependencies.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::{RolloutKind, RolloutStage};
use crate::api::Conclusion;
use crate::config::blocks::job::JobSpec;
use crate::config::blocks::trigger::Condition;
use crate::rules::job::dependencies::Renewal;
use crate::rules::job::{Culprit, Effect, Lifecycle, RolloutFailure};
use crate::vocabulary::duration::show_duration;
use crate::vocabulary::event::Name;
use crate::vocabulary::tokens::serial;

impl Lifecycle {
    /// Asks for a run of the first of `jobs`, or moves to the rollout's next stage if `jobs` is empty.
    pub(super) fn run_before(&mut self, jobs: VecDeque<Arc<JobSpec>>, now: Instant) {
        let Some(rollout) = &mut self.rollout else { return };
        match jobs.front().cloned() {
            Some(spec) => {
                let ticket = serial();
                rollout.stage = RolloutStage::Before { jobs, ticket };
                self.effects.push(Effect::RunAgain(spec, ticket));
            }
            None if rollout.kind == RolloutKind::Scale => self.begin_batch(now),
            None if rollout.to_come.is_empty() => rollout.stage = RolloutStage::Clearing,
            None => rollout.stage = RolloutStage::Dependencies { awaited: Vec::new(), until: None },
        }
    }

    pub(in crate::rules::job) fn ran_again(&mut self, answered: u64, result: Result<(), String>, now: Instant) {
        let Some(RolloutStage::Before { jobs, ticket }) = self.rollout.as_mut().map(|rollout| &mut rollout.stage)
        else {
            return;
        };
        let Some(job) = jobs.pop_front_if(|_| *ticket == answered) else { return };
        let jobs = std::mem::take(jobs);
        match result {
            Ok(()) => self.run_before(jobs, now),
            Err(why) => {
                let reason = format!("`{}` of `deploy.before` did not succeed: {why}", job.name);
                let culprit = Some(Culprit::Rerun(job.name.clone()));
                self.give_up_rollout(RolloutFailure { status: Conclusion::Error, reason, culprit }, now);
            }
        }
    }

    /// Returns whether the wait for dependencies is over, because they are met or the rollout has failed.
    pub(super) fn follow_dependencies(&mut self, now: Instant) -> bool {
        let Some(rollout) = &mut self.rollout else { return false };
        let RolloutStage::Dependencies { awaited, until } = &mut rollout.stage else { return false };
        let (mut still, mut all_boot, mut failed) = (Vec::<Name>::new(), true, None);
        for (dependency, renewal) in self.gate.renewals(&self.spec) {
            // A failed `exitSuccess` dependency, such as a migration, fails a deploy even if it failed long ago.
            let is_needed = awaited.contains(&dependency.source)
                || (rollout.kind == RolloutKind::Deploy && dependency.condition == Condition::ExitSuccess);
            match renewal {
                Renewal::Ahead | Renewal::Booting => {
                    all_boot &= renewal == Renewal::Booting;
                    still.push(dependency.source.clone());
                }
                Renewal::Failed if is_needed => failed = Some(dependency),
                Renewal::Failed | Renewal::None => {}
            }
        }
        let limit = rollout.to.deploy.as_ref().map(|deploy| deploy.boot_timeout).unwrap_or_default();
        *until = all_boot.then(|| until.unwrap_or(now + limit));
        let is_late = until.is_some_and(|until| until <= now);
        *awaited = still;
        let failure = match (failed, awaited.first()) {
            (Some(needed), _) => {
                let (source, condition) = (&needed.source, needed.condition.name());
                RolloutFailure::of_job(
                    source.clone(),
                    format!("it depends on `{source}`, which ended without `{condition}`"),
                )
            }
            (None, Some(late)) if is_late => {
                let reason = format!("it depends on `{late}`, which was not healthy within {}", show_duration(limit));
                RolloutFailure { status: Conclusion::TimedOut, ..RolloutFailure::of_job(late.clone(), reason) }
            }
            (None, Some(_)) => return false,
            (None, None) => {
                self.begin_batch(now);
                return true;
            }
        };
        self.give_up_rollout(failure, now);
        true
    }
}
