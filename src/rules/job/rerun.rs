//! A run that another job's deploy asks for through `deploy.before`, from the request to its answer.

use std::sync::Arc;

use super::{Instruction, Lifecycle, Phase};
use crate::config::blocks::job::JobSpec;

type OnResult = Box<dyn FnOnce(Result<(), String>) + Send>;

/// A request to run a job. If it is dropped unanswered, the deploy is told that the job does not exist.
pub(crate) struct Rerun {
    pub spec: Arc<JobSpec>,
    answer: Option<OnResult>,
    /// The run whose result will answer this request is under way, or certain to come.
    pub(super) has_run: bool,
}

impl Rerun {
    pub fn new(spec: Arc<JobSpec>, answer: impl FnOnce(Result<(), String>) + Send + 'static) -> Self {
        Self { spec, answer: Some(Box::new(answer)), has_run: false }
    }

    fn end(&mut self, result: Result<(), String>) {
        if let Some(answer) = self.answer.take() {
            answer(result);
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.answer.is_some()
    }

    /// Answers the request if its run is over. Returns the command that starts the run once the job is free to run.
    pub(super) fn follow(&mut self, job: &Lifecycle) -> Option<Instruction> {
        let is_first_run_ahead = job.run.is_none() && !job.is_held() && job.blocked.is_none() && job.gate.is_pending();
        let is_busy = matches!(job.phase, Phase::New | Phase::Active | Phase::Stopping(..));
        if job.is_closing() {
            self.end(Err("it is being stopped by a shutdown or a reload".to_owned()));
        } else if self.has_run {
            if !is_busy && !is_first_run_ahead {
                let why = job.last_exit().map_or("it did not run", |last| &last.description);
                let why = if job.is_held() { "it was stopped by hand" } else { why };
                self.end(if job.status().succeeded { Ok(()) } else { Err(why.to_owned()) });
            }
        } else if !job.definition.starts_like(&self.spec) {
            self.end(Err("its `when` or `dependsOn` has changed, which needs `reload`".to_owned()));
        } else if job.definition == self.spec && (is_first_run_ahead || job.is_new_and_starts_by_itself()) {
            // The job is about to run this definition anyway, as after a reload, so that run answers the request.
            self.has_run = true;
        } else if !is_busy {
            self.has_run = true;
            return Some(Instruction::RunFor(self.spec.clone()));
        }
        None
    }
}

impl Drop for Rerun {
    fn drop(&mut self) {
        self.end(Err("no such job is running, so it needs `reload`".to_owned()));
    }
}

impl Lifecycle {
    fn is_new_and_starts_by_itself(&self) -> bool {
        self.phase == Phase::New && self.spec.trigger == crate::config::blocks::trigger::Trigger::Startup
    }
}
