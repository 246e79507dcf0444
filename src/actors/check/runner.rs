//! Lets a probe run commands, through the reaper.

use std::ffi::OsString;
use std::sync::Arc;

use actix::Addr;
use futures_util::future::LocalBoxFuture;
use tokio::sync::oneshot;

use super::Subject;
use crate::actors::reaper::{OutputTarget, Owner, Reaper, ReaperRequest, RunId, SpawnRequest};
use crate::config::blocks::job::JobSpec;
use crate::logs::{Logger, Route, Speaker};
use crate::probe::{Capture, HealthOutput, Runner};
use crate::system::process::{Exit, Reach, Signal};

pub(super) struct ThroughReaper {
    reaper: Addr<Reaper>,
    logger: Logger,
    job: Option<Arc<JobSpec>>,
    variables: Vec<(&'static str, String)>,
}

impl ThroughReaper {
    pub fn new(reaper: Addr<Reaper>, logger: Logger, subject: &Subject) -> Self {
        let instance = subject.job.as_ref().map(|_| ("PILOTLIGHT_INSTANCE", subject.index.to_string()));
        let port = subject.port.map(|port| ("PORT", port.to_string()));
        Self { reaper, logger, job: subject.job.clone(), variables: instance.into_iter().chain(port).collect() }
    }
}

/// Kills the probe's command if the future that waits for it is dropped.
struct KillOnDrop(Option<(Addr<Reaper>, RunId)>);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        if let Some((reaper, run)) = self.0.take() {
            reaper.do_send(ReaperRequest::CallOff(run));
            reaper.do_send(ReaperRequest::Stop {
                run,
                signal: Signal::SIGKILL,
                reach: Reach::Group,
                is_shutdown: false,
            });
        }
    }
}

impl Runner for ThroughReaper {
    fn run(&self, argv: Vec<OsString>, capture: Capture) -> LocalBoxFuture<'static, Exit> {
        let speaker = || Speaker::Check(format!("check.{}", self.job.as_ref().map_or("", |job| &job.name)).into());
        let mut withheld = None;
        let sink = match capture {
            Capture::Health(HealthOutput::Logged) => OutputTarget::Log(speaker(), Route::Log),
            Capture::Health(HealthOutput::Quiet) => {
                OutputTarget::Withheld(speaker(), withheld.insert(self.logger.withhold()).clone())
            }
            Capture::Health(HealthOutput::Raw) => OutputTarget::Inherit,
            Capture::Pipe(end) => OutputTarget::Pipe(end),
        };
        let (job, variables) = (self.job.clone(), self.variables.clone());
        let request = SpawnRequest {
            fingerprints: None,
            argv,
            job,
            is_check: true,
            variables,
            stdin: None,
            stdout: sink.clone(),
            stderr: Some(sink),
            is_terminal: false,
            listener: None,
            foreground: false,
        };
        let (run, (done, exit)) = (RunId::new(), oneshot::channel());
        self.reaper.do_send(ReaperRequest::Spawn(run, Box::new(request), Owner::Probe(done)));
        let mut guard = KillOnDrop(Some((self.reaper.clone(), run)));
        Box::pin(async move {
            let exit = exit.await.unwrap_or(Exit::Cancelled);
            guard.0 = None;
            drop(guard);
            if let (Some(withheld), Exit::Code(0)) = (withheld, &exit) {
                withheld.dismiss();
            }
            exit
        })
    }
}
