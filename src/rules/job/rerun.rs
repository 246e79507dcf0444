//! A run that another job's deploy asks for through `deploy.before`, from the request to its end.

use std::sync::{Arc, Weak};
use std::time::Instant;

use super::dependencies::{DependencyState, Renewal};
use super::gate::Obstacle;
use super::{Cause, JobInstance, Lifecycle, Phase, Purpose, RerunNews};
use crate::config::blocks::job::JobSpec;
use crate::config::blocks::trigger::Trigger;
use crate::vocabulary::tokens::Post;

const STOPPED_BY_HAND: &str = "it was stopped by hand";

/// A request to run a job. If it is dropped before its end, the deploy is told that the job does not exist.
pub(crate) struct Rerun {
    pub spec: Arc<JobSpec>,
    /// Gone once the rollout no longer waits for the run.
    ticket: Weak<u64>,
    tell: Post<RerunNews>,
    told: RerunNews,
    /// The run whose result will answer this request is under way, or certain to come.
    is_granted: bool,
}

impl Rerun {
    pub fn new(spec: Arc<JobSpec>, ticket: &Arc<u64>, tell: Post<RerunNews>) -> Self {
        Self { spec, ticket: Arc::downgrade(ticket), tell, told: RerunNews::Waits(None), is_granted: false }
    }

    pub(super) fn is_open(&self) -> bool {
        self.ticket.strong_count() > 0 && !matches!(self.told, RerunNews::Ended(_))
    }

    pub(super) fn is_granted(&self) -> bool {
        self.is_granted
    }

    /// Whether `Input::RunFor` may give the job this request's definition now.
    pub(super) fn may_begin(&self, job: &Lifecycle) -> bool {
        let is_free = job.is_first_run_ahead() || (!job.is_busy() && job.unmet_for_rerun() == Ok(None));
        self.is_open() && is_free
    }

    /// Called when the job has been given `Input::RunFor`. Requests for the same definition share one run.
    pub(super) fn grant_if_for(&mut self, spec: &JobSpec) {
        self.is_granted |= *self.spec == *spec;
    }

    /// Called when the job is stopped by hand. A run that has begun answers for itself, once it has stopped.
    pub(super) fn refuse_unless_granted(&mut self) {
        if !self.is_granted {
            self.say(RerunNews::Ended(Err(STOPPED_BY_HAND.to_owned())));
        }
    }

    pub(super) fn end_if_granted(&mut self, result: &Result<(), String>) {
        if self.is_granted {
            self.say(RerunNews::Ended(result.clone()));
        }
    }

    /// Tells the deploy what has changed.
    pub(super) fn follow(&mut self, job: &Lifecycle) {
        // A job that is about to run this definition anyway, as after a reload, answers the request with that run.
        let starts_by_itself = job.phase == Phase::New && job.spec.trigger == Trigger::Startup;
        self.is_granted |= (starts_by_itself || job.is_first_run_ahead()) && job.definition == self.spec;
        let news = if job.is_closing() {
            RerunNews::Ended(Err("it is being stopped by a shutdown or a reload".to_owned()))
        } else if self.is_granted {
            job.news_of_run()
        } else if !job.definition.starts_like(&self.spec) {
            RerunNews::Ended(Err("its `when` or `dependsOn` has changed, which needs `reload`".to_owned()))
        } else if job.is_busy() {
            RerunNews::Waits(None)
        } else {
            job.unmet_for_rerun().map_or_else(|lack| RerunNews::Ended(Err(lack)), RerunNews::Waits)
        };
        self.say(news);
    }

    fn say(&mut self, news: RerunNews) {
        if self.is_open() && news != self.told {
            self.told = news.clone();
            (self.tell)(news);
        }
    }
}

impl Drop for Rerun {
    fn drop(&mut self) {
        self.say(RerunNews::Ended(Err("no such job is running, so it needs `reload`".to_owned())));
    }
}

impl Lifecycle {
    pub(super) fn run_for_deploy(&mut self, spec: Arc<JobSpec>, now: Instant) {
        if spec != self.definition {
            self.replace_idle(spec, now);
        }
        if self.is_first_run_ahead() {
            return;
        }
        // A task with `autostart` off that has never run ends as finished or failed. It has no trigger left to keep back.
        let stays_held = self.is_held() && (self.spec.autostart || self.run.is_some() || self.spec.trigger.repeats());
        self.forget_runs();
        self.gate.pass_for_deploy(&self.spec);
        self.start_run(Cause::Hand, if stays_held { Purpose::DeployThenHold } else { Purpose::Deploy }, now);
    }

    fn is_busy(&self) -> bool {
        matches!(self.phase, Phase::New | Phase::Active | Phase::Stopping(..))
            || self.is_rolling()
            || self.is_restart_pending()
    }

    /// Whether the job's trigger has fired, and its first run waits only for dependencies that can still be met.
    fn is_first_run_ahead(&self) -> bool {
        self.phase == Phase::Waiting && self.run.is_none() && self.blocked.is_none() && self.gate.is_pending()
    }

    /// Names a dependency that does not hold now or is being run again, and fails if one never will hold. Unlike a job's
    /// own later runs, a run for a deploy needs all of them.
    fn unmet_for_rerun(&self) -> Result<Option<String>, String> {
        let mut unmet = None;
        for (needed, tracked) in self.gate.dependencies(&self.spec) {
            match tracked.state {
                DependencyState::Hopeless(end) => return Err(Obstacle::of_dependency(needed, end).lack),
                DependencyState::Met if tracked.renewal == Renewal::None => {}
                DependencyState::Met | DependencyState::Awaited => unmet = unmet.or(Some(needed)),
            }
        }
        Ok(unmet.map(|needed| format!("it waits for {} {}", needed.source, needed.condition.name())))
    }

    fn news_of_run(&self) -> RerunNews {
        let last = self.last_exit().map(|last| &last.description);
        let is_to_start =
            |instance: &JobInstance| instance.is_starting() || !(instance.is_idle() || instance.has_processes());
        match self.phase {
            Phase::New => RerunNews::Waits(None),
            Phase::Active if self.current().any(is_to_start) => {
                let has_restarted = self.current().any(|instance| instance.backs_off_until().is_some());
                RerunNews::Waits(last.filter(|_| has_restarted).map(|last| format!("it restarts after {last}")))
            }
            Phase::Active | Phase::Stopping(..) => RerunNews::Runs,
            Phase::Waiting if self.is_first_run_ahead() => RerunNews::Waits(self.unmet_for_rerun().unwrap_or_default()),
            Phase::Waiting | Phase::Stopped(_) => RerunNews::Ended(self.result_of_run()),
        }
    }

    /// How the latest run has ended. Call this only while none is under way.
    pub(super) fn result_of_run(&self) -> Result<(), String> {
        let has_ended_unasked = self.current().any(|instance| instance.latches.result().is_some());
        match (self.last_exit(), self.gate.obstacle(&self.spec)) {
            _ if self.has_succeeded() => Ok(()),
            (Some(last), _) if has_ended_unasked => Err(last.description.clone()),
            _ if self.is_held() => Err(STOPPED_BY_HAND.to_owned()),
            (_, Some(obstacle)) => Err(obstacle.lack),
            (_, None) => Err("it did not run".to_owned()),
        }
    }
}
