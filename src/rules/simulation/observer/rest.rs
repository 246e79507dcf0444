//! What is checked when no message is on its way: that jobs make progress, and that `status`, `wait`, `health` and the
//! catalog agree with the record.

use std::sync::{Arc, Mutex};

use super::DELIVERY;
use crate::api::{Health, JobState, JobView};
use crate::config::blocks::restart::{Limit, RestartPolicy};
use crate::rules::broker::{BusMessage, Notice, Subscriber, Subscription};
use crate::rules::health;
use crate::rules::simulation::invariants::Invariant::*;
use crate::rules::simulation::observations::SeenResult;
use crate::rules::simulation::world::{ModelJob, World};
use crate::rules::wait::{WaitResult, Waiter};
use crate::vocabulary::event::EventKind;
use crate::vocabulary::tokens::serial;

/// A `wait` that is given up as soon as it has been asked.
struct WaitProbe(Mutex<(Option<Waiter>, Option<WaitResult>)>);

impl Subscriber for WaitProbe {
    fn deliver(&self, notice: &Notice) {
        let (waiter, result) = &mut *self.0.lock().unwrap();
        *result = result.take().or_else(|| waiter.as_mut()?.hear(notice));
    }

    fn is_gone(&self) -> bool {
        self.0.lock().unwrap().0.is_none()
    }
}

fn has_stopped(view: &JobView) -> bool {
    matches!(view.state, JobState::Stopped | JobState::Finished | JobState::Failed)
}

impl World {
    /// These checks take most of the simulation's time, so a random schedule looks at one job each time.
    pub(in crate::rules::simulation) fn observe_rest(&mut self) {
        let mut positions: Vec<usize> = self.in_force().map(|(position, _)| position).collect();
        if let Some(rng) = &mut self.scheduler {
            positions = rng.choice(positions).filter(|_| rng.bool()).into_iter().collect();
        }
        for position in positions.into_iter().filter(|_| self.exit_code.is_none()).collect::<Vec<_>>() {
            let mut view = self.jobs[position].view(self);
            self.fault.iter().for_each(|fault| fault.falsify(&mut view));
            self.observe_progress(&self.jobs[position], &view);
            self.observe_status(&self.jobs[position], &view);
            self.observe_waits(position, &view);
        }
    }

    /// What `wait` answers at once: `Some(false)` if it fails, and `None` if it would wait.
    pub(in crate::rules::simulation) fn wait(&mut self, source: &str, kind: EventKind) -> Option<bool> {
        let waiter = Waiter::new(kind, true);
        let channels = waiter.channels(source.into());
        let probe = Arc::new(WaitProbe(Mutex::new((Some(waiter), None))));
        let subscriber = probe.clone();
        self.broker.step(BusMessage::Subscribe(Subscription { id: serial(), subscriber, channels, busy: None }));
        std::mem::take(&mut *probe.0.lock().unwrap()).1.map(|result| matches!(result, WaitResult::Came(_)))
    }

    fn observe_progress(&self, job: &ModelJob, view: &JobView) {
        let (spec, seen, details) = (job.spec(), &job.seen, || format!("{view:?}"));
        if !seen.has_begun || seen.closed_at.is_some() {
            return;
        }
        let is_rolling = job.lifecycle().is_rolling();
        let mut needs = spec.depends_on.iter();
        let all_hold = needs.all(|needed| {
            self.named(&needed.source).is_some_and(|source| source.meets(needed.condition) == Some(true))
        });
        self.judge.require(
            DueJobStarts,
            !(seen.is_due && all_hold && !seen.is_unprepared && view.state == JobState::Waiting && !is_rolling),
            details,
        );

        let is_running_for_deploy =
            seen.may_be_rerun && matches!(view.state, JobState::Starting | JobState::Running | JobState::Backoff);
        let is_stopped = matches!(view.state, JobState::Stopping | JobState::Stopped);
        self.judge.require(HeldJobShowsStopped, !seen.is_held || is_stopped || is_running_for_deploy, details);

        let has_limit = seen.was_ever_rerun
            || spec.restart.as_ref().is_some_and(|policy| *policy != RestartPolicy::Count(Limit::Unlimited));
        let has_ended = matches!(view.state, JobState::Finished | JobState::Failed);
        self.judge.require(ScheduleGoesOn, !spec.trigger.is_scheduled() || has_limit || !has_ended, details);

        let is_in_time = seen.waits_since.is_none_or(|since| self.now - since <= spec.boot_timeout() + DELIVERY);
        self.judge.require(RolloutWaitEnds, is_in_time, details);

        let shows_reason = view.reason.split_once("a rollout is under way: ").is_some_and(|(_, why)| !why.is_empty());
        self.judge.require(
            RolloutShowsItsReason,
            !is_rolling || shows_reason || view.state == JobState::Stopping,
            details,
        );
    }

    fn observe_status(&self, job: &ModelJob, view: &JobView) {
        let (spec, details) = (job.spec(), || format!("{view:?}"));
        let has_command = spec.command.is_some();
        let (has_any, is_up) =
            (job.seen.processes().next().is_some(), job.seen.processes().any(|(_, process)| process.is_up()));
        let fits_state = match view.state {
            JobState::Waiting | JobState::Stopped | JobState::Finished | JobState::Failed => !has_any,
            JobState::Running => is_up || job.lifecycle().is_rolling() || !has_command,
            JobState::Starting => has_any || !has_command,
            JobState::Backoff | JobState::Stopping => true,
        };
        self.judge.require(StatusShowsTheProcesses, fits_state && view.pid.is_some() == is_up, details);

        // The record takes from the job which checks probe between runs, so that is held to the definition here.
        let is_right = job.current().all(|instance| {
            let is_probed = instance.checks.iter().any(|check| instance.probes_between_runs(&check.spec));
            let has_run =
                job.seen.instances.get(&instance.id).is_some_and(|seen| seen.result == Some(SeenResult::Good));
            let is_between_runs = spec.keeps_health()
                && view.state == JobState::Waiting
                && has_run
                && job.seen.times_of(EventKind::Stopped).is_empty();
            if is_probed { spec.keeps_health() && !has_stopped(view) } else { !is_between_runs }
        });
        self.judge.require(HealthIsProbedBetweenRuns, is_right, details);

        let in_maintenance = job.seen.in_maintenance;
        let passes = health::problems(&[(spec, view.clone())], &[], in_maintenance, false).is_empty();
        let may_rest = (view.state == JobState::Waiting && spec.trigger.repeats())
            || (!spec.autostart && view.state == JobState::Stopped);
        let is_well =
            !spec.is_checked(false) || may_rest || !has_command || job.current().all(|instance| job.passes(instance));
        self.judge.require(HealthCommandAgrees, !passes || is_well, details);

        // While a rollout is undone, an instance can still be of a release that has no service. After maintenance, an
        // instance is listed again only at its next pass.
        let is_due = view.state == JobState::Running
            && has_command
            && spec.service.is_some()
            && !job.seen.has_had_maintenance
            && job
                .current()
                .any(|instance| instance.is_running() && instance.spec.service.is_some() && job.passes(instance));
        let is_right = if job.is_listed() { !has_stopped(view) && !in_maintenance } else { !is_due };
        self.judge.require(CatalogFollowsTheJob, is_right, details);
    }

    /// Whether the state that the event announces holds, by `status` and the record.
    fn expects(job: &ModelJob, view: &JobView, kind: EventKind) -> Option<bool> {
        let is_cut_short = job.seen.closed_at.is_some() && !job.seen.rollouts.is_empty();
        let unless_stopping = |holds: bool| (holds || view.state != JobState::Stopping).then_some(holds);
        let by_results = |failures: &[SeenResult]| {
            let mut ended = job.current().filter_map(|instance| job.seen.instances.get(&instance.id));
            let has_failed = ended.any(|seen| seen.result.is_some_and(|result| failures.contains(&result)));
            (has_failed || !job.results().any(|result| result == Some(SeenResult::Unsure))).then_some(has_failed)
        };
        match kind {
            EventKind::Started if view.state == JobState::Running && !job.lifecycle().is_rolling() => Some(true),
            EventKind::Started if job.spec().command.is_none() => has_stopped(view).then_some(false),
            EventKind::Started => {
                let may_run =
                    job.seen.processes().any(|(_, process)| process.is_up() && process.signalled_at.is_none());
                // A start that was called off too late can be recalled by a rollout.
                (!may_run && job.seen.rollouts.is_empty() && !job.lifecycle().is_rolling()).then_some(false)
            }
            EventKind::Healthy | EventKind::Unhealthy if view.health == Health::Maintenance => None,
            EventKind::Healthy => Some(view.health == Health::Healthy),
            EventKind::Unhealthy => Some(view.health == Health::Unhealthy),
            // A job that is closed while a rollout has stopped its process finishes with that exit, which is no success.
            EventKind::ExitSuccess if view.state == JobState::Finished && view.exit_code.is_some() && !is_cut_short => {
                job.has_succeeded().or(Some(true))
            }
            EventKind::ExitSuccess if job.seen.processes().any(|(_, process)| process.has_leader) => {
                job.has_succeeded().filter(|has| !has)
            }
            EventKind::ExitSuccess => job.has_succeeded(),
            EventKind::ExitFailed => by_results(&[SeenResult::Bad, SeenResult::NotStarted]),
            EventKind::Error => by_results(&[SeenResult::NotStarted]),
            EventKind::Stopping => Some(has_stopped(view) || job.seen.is_stopping),
            EventKind::Stopped => Some(has_stopped(view)),
            EventKind::Failed => unless_stopping(view.state == JobState::Failed),
            EventKind::TimerExpired => unless_stopping(view.reason.starts_with("timed out")),
            _ => Some(false),
        }
    }

    fn observe_waits(&mut self, position: usize, view: &JobView) {
        for kind in EventKind::OF_JOB {
            let (answer, job) = (self.wait(&view.name, kind), &self.jobs[position]);
            let (has_come, details) = (answer == Some(true), || format!("`wait {kind}` gives {answer:?} on {view:?}"));
            let is_both = kind == EventKind::ExitSuccess && has_come && view.state == JobState::Failed;
            self.judge.require(NotFailedAndSucceeded, !is_both, details);
            self.judge.require(
                WaitAgreesWithStatus,
                Self::expects(job, view, kind).is_none_or(|holds| holds == has_come),
                details,
            );
            let is_over = matches!(view.state, JobState::Finished | JobState::Failed) || view.blocked;
            let is_right = has_come || job.seen.closed_at.is_some() || answer.is_some() == is_over;
            self.judge.require(WaitFailsOnlyAtTheEnd, is_right, details);
        }
    }
}
