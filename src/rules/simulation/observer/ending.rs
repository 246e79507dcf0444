//! What is checked when jobs stop for good, and when the supervisor exits.

use std::collections::BTreeSet;

use crate::api::Stage;
use crate::config::blocks::job::{Essential, JobSpec};
use crate::config::blocks::restart::{Limit, RestartMode, RestartPolicy};
use crate::rules::simulation::invariants::Invariant::*;
use crate::rules::simulation::world::{ModelJob, World};
use crate::system::process::Exit;
use crate::vocabulary::event::{EventKind, Name};

/// The names of the jobs that `spec` depends on, directly or not.
pub(super) fn needs_of<'a>(spec: &'a JobSpec, all: &[&'a JobSpec]) -> BTreeSet<&'a Name> {
    let (mut found, mut ahead) = (BTreeSet::new(), vec![spec]);
    while let Some(spec) = ahead.pop() {
        for needed in spec.depends_on.iter().filter(|needed| found.insert(&needed.source)) {
            ahead.extend(all.iter().filter(|other| other.name == needed.source));
        }
    }
    found
}

impl ModelJob {
    /// Whether it has no process that the order of stopping waits for. A run that an event has triggered may be part of
    /// the shutdown or reload: if it is a hook's, began after the job was closed, or follows an essential job's end.
    fn is_out_of_the_way(&self, has_essential_end: bool) -> bool {
        let (spec, closed_at) = (self.spec(), self.seen.closed_at);
        self.seen.processes().all(|(_, process)| {
            let is_late = closed_at.is_some_and(|at| process.asked_at >= at);
            spec.trigger.topic().is_some() && (spec.is_hook() || is_late || has_essential_end)
        })
    }
}

impl World {
    /// Called when a job that a shutdown or a reload has closed emits `stopping`.
    pub(super) fn observe_stop_order(&self, position: usize) {
        let (stopping, is_shutdown) = (&self.jobs[position], self.supervision.is_shutting_down());
        // A shutdown can begin after a reload has already let the job go.
        if stopping.seen.is_hurried || is_shutdown != stopping.lifecycle().is_shutting_down() {
            return;
        }
        let (name, all) = (&stopping.spec().name, Vec::from_iter(self.in_force().map(|(_, job)| job.spec())));
        let priority = |name: &Name| {
            self.seen.at_shutdown.iter().find(|spec| spec.name == *name).map_or(&[][..], |spec| &spec.priority)
        };
        let rank = needs_of(stopping.spec(), &all).into_iter().chain([name]).map(priority).max();
        let leaving = self.in_force().map(|(_, job)| job).filter(|job| is_shutdown || job.seen.closed_at.is_some());
        for job in leaving.filter(|job| !job.is_out_of_the_way(self.seen.has_essential_end)) {
            let details = || format!("{name} stops before {}", job.spec().name);
            self.judge.require(DependantsStopFirst, !needs_of(job.spec(), &all).contains(name), details);
            let is_higher = !priority(name).is_empty() && Some(priority(&job.spec().name)) > rank;
            self.judge.require(HigherPriorityStopsFirst, !is_higher, details);
        }
    }

    /// Called when a reload drops the job, and when the supervisor exits.
    pub(in crate::rules::simulation) fn observe_end(&self, job: &ModelJob) {
        let left = [
            ("a process", !job.processes.living.is_empty()),
            ("`stopping` without `stopped`", job.seen.is_stopping),
            ("an entry in the catalog", job.is_listed()),
            ("a timer", job.lifecycle().deadline().is_some()),
        ];
        for (what, is_left) in left {
            self.judge.require(NothingIsLeft, !is_left, || format!("{} has left {what}", job.spec().name));
        }
        self.judge.require(HookRuns, !job.seen.owes_run, || job.spec().name.to_string());
    }

    /// Called when a shutdown begins. It must have been asked for, or an essential job has ended, or no work is left.
    pub(in crate::rules::simulation) fn observe_shutdown(&mut self, reload_waits: bool) {
        self.seen.at_shutdown = self.supervision.jobs().map(|(_, spec)| spec.clone()).collect();
        let has_ended =
            |job: &ModelJob| !job.seen.times_of(EventKind::Stopped).is_empty() || job.seen.spawns.is_empty();
        let has_essential_end = self.in_force().any(|(_, job)| job.spec().essential != Essential::No && has_ended(job));
        self.seen.has_essential_end = has_essential_end;
        if self.was_asked || has_essential_end {
            return;
        }
        let has_work = |job: &ModelJob| {
            let is_backing_off = job.current().any(|instance| instance.stage() == Stage::Retrying);
            let is_busy = job.seen.processes().next().is_some() || job.lifecycle().is_rolling();
            is_busy || is_backing_off || job.seen.owes_run || job.seen.is_held
        };
        let busy = Vec::from_iter(self.in_force().filter(|(_, job)| has_work(job)).map(|(_, job)| &job.spec().name));
        self.judge
            .require(ShutdownHasACause, busy.is_empty() && !reload_waits, || format!("{busy:?} or a reload has work"));
    }

    pub(in crate::rules::simulation) fn observe_exit(&self, code: u8) {
        let mut codes = vec![0, 1];
        for (_, job) in self.in_force() {
            self.observe_end(job);
            let (spec, seen) = (job.spec(), &job.seen);
            let exits = || job.current().filter_map(|instance| seen.instances.get(&instance.id)?.last_exit.as_ref());
            if spec.essential != Essential::No || seen.was_ever_rerun {
                codes.extend(job.seen.instances.values().flat_map(|instance| &instance.codes));
            }
            // Hooks are exempt, because one that has not run in this shutdown does not affect the exit code.
            let is_before_job =
                self.jobs.iter().flat_map(|job| &job.spec().deploy).any(|deploy| deploy.before.contains(&spec.name));
            let is_exempt = seen.was_ever_rerun || is_before_job || seen.is_held || seen.starts_anew || spec.is_hook();
            let failure =
                exits().find(|exit| matches!(exit, Exit::Code(1..128)) && !spec.success_codes.contains(&exit.code()));
            let is_right = code != 0 || spec.essential != Essential::Always || is_exempt || failure.is_none();
            self.judge.require(FailureSetsTheExitCode, is_right, || format!("{} had {failure:?}", spec.name));
        }
        self.judge.require(ExitCodeIsAnEssentialJobs, codes.contains(&code), || format!("the code is {code}"));
    }

    /// For a schedule in which no command and no reload has given a job a fresh budget.
    pub(in crate::rules::simulation) fn observe_budget(&self, job: &ModelJob) {
        let (spec, spawns) = (job.spec(), &job.seen.spawns);
        let replicas = spec.replicas as usize;
        // Failed starts have a budget of their own, and so has the rollout that replaces an instance for its memory.
        if spec.start.is_some() || !job.seen.rollouts.is_empty() {
            return;
        }
        let is_within = match &spec.restart_policy(spec.checks.iter()) {
            RestartPolicy::Count(Limit::AtMost(limit)) if !spec.trigger.repeats() || spec.trigger.is_scheduled() => {
                spawns.len() <= replicas * (1 + *limit as usize)
            }
            // Any span of one `interval` overlaps at most two of the intervals in which the policy counts attempts.
            RestartPolicy::Paced(pacing) if pacing.mode == RestartMode::Fail && !spec.trigger.repeats() => {
                let Limit::AtMost(attempts) = pacing.attempts else { return };
                let most = replicas * (2 * attempts as usize + 1);
                spawns.windows(most + 1).all(|span| span[most] - span[0] >= pacing.interval.as_millis())
            }
            RestartPolicy::Count(_) | RestartPolicy::Paced(_) => true,
        };
        let ends_once = job.seen.times_of(EventKind::Stopped).len() <= 1 || spec.trigger.repeats();
        self.judge.require(RestartsKeepTheirBudget, is_within && ends_once, || {
            format!("{} started at {spawns:?}", spec.name)
        });
    }
}
