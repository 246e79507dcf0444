//! Tells a job, with the end of a quick run, whether that run has left a daemon behind.

use std::time::Duration;

use actix::Recipient;
use nix::unistd::Pid;

use super::{Processes, Run, RunId, RunNews};
use crate::process::{Exit, detached};
use crate::rules::job::{News, QUICK_RUN};
use crate::task::detach;

/// The longest that a restart waits for a daemon to be identified.
const IDENTIFY: Duration = Duration::from_millis(200);

impl Run {
    /// Whether it ended as the parent of a daemon does: at once, and by itself.
    pub(super) fn may_have_detached(&self, exit: &Exit) -> bool {
        matches!(exit, Exit::Code(_)) && !self.was_signalled && self.since.elapsed() < QUICK_RUN
    }
}

impl Processes {
    pub(super) fn suspects(&self, leader: Pid) -> Vec<Pid> {
        detached::suspects(leader, |pid| self.leaders.contains_key(&pid) || self.starts.run_of(pid).is_some())
    }
}

/// Reports that the run's group is gone, once the suspects have been looked into.
pub(super) fn report_cleared(job: Recipient<RunNews>, id: RunId, leader: Pid, suspects: Vec<Pid>) {
    if suspects.is_empty() {
        return job.do_send(RunNews(id, News::Cleared { daemon: None }));
    }
    let identifying = crate::thread::run("daemon", move || detached::identify(leader, &suspects));
    detach(async move {
        let daemon = tokio::time::timeout(IDENTIFY, identifying).await.ok().and_then(Result::ok).flatten();
        job.do_send(RunNews(id, News::Cleared { daemon }));
    });
}
