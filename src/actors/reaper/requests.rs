//! What other actors ask of the reaper.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Context, Handler, Message};
use nix::sys::signal::{SIGCONT, killpg};
use nix::unistd::{Pid, getpgid};
use tokio::sync::oneshot;

use super::leftovers::Orphans;
use super::sweep::Sweep;
use super::{Owner, Processes, Reaper, Run, RunId, RunNews, SharedEnvironment, SpawnRequest};
use crate::rules::job::News;
use crate::system::process::{Exit, Extent, Reach, Refused, Signal, descendants};
use crate::vocabulary::event::Name;
use crate::vocabulary::tokens::{Busy, Post};

/// A group that still exists this long after its stop signal is searched for suspended members.
pub(super) const WAKE_AFTER: Duration = Duration::from_millis(500);

#[derive(Message)]
#[rtype(result = "()")]
pub(in crate::actors) enum ReaperRequest {
    Spawn(RunId, Box<SpawnRequest>, Owner),
    /// Drops the run if it has not been started yet.
    CallOff(RunId),
    /// A signal that is meant to end the run. If the kernel refuses it, the job gets `News::SignalRefused`.
    Stop {
        run: RunId,
        signal: Signal,
        reach: Reach,
        is_shutdown: bool,
    },
    /// Sends any other signal, to the leader alone. The channel is used only if the kernel refuses the signal.
    SignalLeader(RunId, Signal, oneshot::Sender<Refused>),
    /// Sent by a rebuilt `Job`. The reaper repeats the news of this run that the job may have missed.
    Adopt(RunId, Post<RunNews>),
    Configure(Arc<SharedEnvironment>),
    /// Signals every descendant, and keeps the token until none is left.
    Sweep(Signal, Busy),
    /// Keeps the token until every start has ended or is stuck, so that our exit leaves no half-started process behind.
    Settle(Busy),
}

impl Handler<ReaperRequest> for Reaper {
    type Result = ();

    fn handle(&mut self, request: ReaperRequest, ctx: &mut Context<Self>) {
        self.state.serve(request);
        self.work(ctx);
    }
}

impl Processes {
    pub(super) fn serve(&mut self, request: ReaperRequest) {
        match request {
            ReaperRequest::Spawn(id, spawn, owner) => self.starts.push(id, *spawn, owner),
            ReaperRequest::CallOff(id) => self.starts.call_off(id),
            ReaperRequest::Stop { run, .. } if !self.runs.contains_key(&run) => self.starts.defer(run, request),
            ReaperRequest::Stop { run, signal, reach, is_shutdown } => self.stop(run, signal, reach, is_shutdown),
            ReaperRequest::SignalLeader(id, signal, on_refusal) => match self.runs.get_mut(&id).map(Box::as_mut) {
                Some(Run { pid, job, exit: None, was_killed, .. }) => {
                    *was_killed |= signal == Signal::SIGKILL;
                    signal_leader(*pid, job.as_ref(), signal, on_refusal)
                }
                Some(_) => {}
                None => self.starts.defer(id, ReaperRequest::SignalLeader(id, signal, on_refusal)),
            },
            ReaperRequest::Adopt(id, job) => match self.runs.get(&id).map(Box::as_ref) {
                Some(Run { exit: Some(exit), .. }) => {
                    job(RunNews(id, News::Exited { exit: exit.clone(), group_remains: true }))
                }
                Some(run) => job(RunNews(id, News::Spawned { pid: run.pid.as_raw() })),
                None if self.starts.has(id) => {}
                None => {
                    job(RunNews(id, News::Exited { exit: Exit::Cancelled, group_remains: false }));
                    job(RunNews(id, News::Cleared { leftover: None }));
                }
            },
            ReaperRequest::Configure(shared) => self.starts.shared = shared,
            ReaperRequest::Sweep(signal, busy) => {
                let killing = self.sweep.as_ref().is_some_and(Sweep::is_killing);
                self.until_starts_end = Some(busy.clone());
                self.sweep = Some(Sweep::new(if killing { Signal::SIGKILL } else { signal }, busy));
            }
            ReaperRequest::Settle(busy) => self.until_starts_end = Some(busy),
        }
    }

    fn stop(&mut self, id: RunId, signal: Signal, reach: Reach, is_shutdown: bool) {
        if let Some(leader) = self.runs.get(&id).filter(|run| run.extent == Extent::Descendants).map(|run| run.pid) {
            self.refresh_orphans(leader);
        }
        let Some(run) = self.runs.get_mut(&id) else { return };
        run.was_killed |= signal == Signal::SIGKILL;
        run.is_in_shutdown |= is_shutdown;
        let is_first = !std::mem::replace(&mut run.was_signalled, true);
        let will_report = is_first && !is_shutdown && run.job.is_some() && run.exit.is_none();
        let outside =
            if run.extent == Extent::Descendants || will_report { self.orphans.trace(run) } else { Vec::new() };
        if let Some(job) = run.job.as_ref().filter(|_| is_first && run.exit.is_some() && !run.foreground)
            && (!run.is_group_gone || !outside.is_empty())
        {
            tracing::info!(%job, "it has ended and left processes behind, which are terminated");
        }

        let reach = if run.extent == Extent::Leader && signal == Signal::SIGKILL { Reach::Leader } else { reach };
        let mut sent = match reach {
            Reach::Group if !run.is_group_gone => descendants::send_to_group(run.pid, signal),
            Reach::Leader if run.exit.is_none() => descendants::send(run.pid, signal),
            Reach::Group | Reach::Leader => Ok(()),
        };
        // A leader can move itself to another group of our session.
        if reach == Reach::Group && run.exit.is_none() && getpgid(Some(run.pid)).is_ok_and(|group| group != run.pid) {
            sent = sent.and(descendants::send_and_wake(run.pid, signal));
        }
        if (run.extent, reach) == (Extent::Descendants, Reach::Group) {
            sent = sent.and(Orphans::signal(run, &outside, signal));
        }
        if let Err(refused) = sent {
            run.tell(id, News::SignalRefused(refused));
        } else if std::mem::take(&mut run.suspended) && !run.is_group_gone {
            // A suspended process would not see the signal until it is continued.
            let _ = killpg(run.pid, SIGCONT);
        } else if signal != Signal::SIGKILL {
            self.to_wake.push_back((Instant::now() + WAKE_AFTER, id));
        }
    }
}

pub(super) fn signal_leader(pid: Pid, job: Option<&Name>, signal: Signal, on_refusal: oneshot::Sender<Refused>) {
    if let Err(refused) = descendants::send(pid, signal) {
        tracing::error!(job = %job.map_or("", |job| job), "{refused}");
        let _ = on_refusal.send(refused);
    }
}

/// Asks which run leads this process group.
#[derive(Message)]
#[rtype(result = "Option<RunId>")]
pub(in crate::actors) struct RunOfGroup(pub Pid);

impl Handler<RunOfGroup> for Reaper {
    type Result = Option<RunId>;

    fn handle(&mut self, RunOfGroup(group): RunOfGroup, _: &mut Context<Self>) -> Option<RunId> {
        self.state.leaders.get(&group).copied().or_else(|| self.state.starts.run_of(group))
    }
}
