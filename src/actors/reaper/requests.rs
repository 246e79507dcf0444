//! What other actors ask of the reaper.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Context, Handler, Message, Recipient};
use nix::sys::signal::{SIGCONT, killpg};
use nix::unistd::Pid;
use tokio::sync::oneshot;

use super::sweep::Sweep;
use super::{Owner, Processes, Reaper, Run, RunId, RunNews, SharedEnvironment, SpawnRequest};
use crate::event::Name;
use crate::process::{Exit, Reach, Refused, Signal, descendants};
use crate::rules::job::News;
use crate::tokens::Busy;

/// A group that is still there this long after its stop signal is looked through for suspended members.
pub(super) const WAKE_AFTER: Duration = Duration::from_millis(500);

#[derive(Message)]
#[rtype(result = "()")]
pub(in crate::actors) enum ReaperRequest {
    Spawn(RunId, Box<SpawnRequest>, Owner),
    /// Drops the run if it has not been started yet.
    CallOff(RunId),
    /// A signal that is meant to end the run. A refusal comes back as news.
    Stop(RunId, Signal, Reach),
    /// Any other signal. The sender is used only for a refusal.
    SignalLeader(RunId, Signal, oneshot::Sender<Refused>),
    /// From a rebuilt job: repeats what it may have missed of this run.
    Adopt(RunId, Recipient<RunNews>),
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
            ReaperRequest::Stop(id, signal, reach) => {
                let Some(run) = self.runs.get_mut(&id) else { return self.starts.defer(id, request) };
                run.was_killed |= signal == Signal::SIGKILL;
                let was_signalled = std::mem::replace(&mut run.was_signalled, true);
                if let (Some(job), false, true) = (&run.job, was_signalled, run.exit.is_some() && !run.foreground) {
                    tracing::info!(%job, "it has ended and left processes behind, which are terminated");
                }
                let sent = match if run.spares_group && signal == Signal::SIGKILL { Reach::Leader } else { reach } {
                    Reach::Group => descendants::send_to_group(run.pid, signal),
                    Reach::Leader if run.exit.is_none() => descendants::send(run.pid, signal),
                    Reach::Leader => Ok(()),
                };
                if let Err(refused) = sent {
                    run.tell(id, News::SignalRefused(refused));
                } else if std::mem::take(&mut run.suspended) {
                    // Otherwise it would not see the signal.
                    let _ = killpg(run.pid, SIGCONT);
                } else if signal != Signal::SIGKILL {
                    self.to_wake.push_back((Instant::now() + WAKE_AFTER, id));
                }
            }
            ReaperRequest::SignalLeader(id, signal, on_refusal) => match self.runs.get_mut(&id) {
                Some(Run { pid, job, exit: None, was_killed, .. }) => {
                    *was_killed |= signal == Signal::SIGKILL;
                    signal_leader(*pid, job.as_ref(), signal, on_refusal)
                }
                Some(_) => {}
                None => self.starts.defer(id, ReaperRequest::SignalLeader(id, signal, on_refusal)),
            },
            ReaperRequest::Adopt(id, job) => match self.runs.get(&id) {
                Some(Run { exit: Some(exit), .. }) => {
                    job.do_send(RunNews(id, News::Exited { exit: exit.clone(), group_remains: true }))
                }
                Some(run) => job.do_send(RunNews(id, News::Spawned { pid: run.pid.as_raw() })),
                None if self.starts.has(id) => {}
                None => {
                    job.do_send(RunNews(id, News::Exited { exit: Exit::Cancelled, group_remains: false }));
                    job.do_send(RunNews(id, News::Cleared { daemon: None }));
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
}

pub(super) fn signal_leader(pid: Pid, job: Option<&Name>, signal: Signal, on_refusal: oneshot::Sender<Refused>) {
    if let Err(refused) = descendants::send(pid, signal) {
        tracing::error!(job = %job.map_or("", |job| job), "{refused}");
        let _ = on_refusal.send(refused);
    }
}

/// The run whose process group this is.
#[derive(Message)]
#[rtype(result = "Option<RunId>")]
pub(in crate::actors) struct RunOfGroup(pub Pid);

impl Handler<RunOfGroup> for Reaper {
    type Result = Option<RunId>;

    fn handle(&mut self, RunOfGroup(group): RunOfGroup, _: &mut Context<Self>) -> Option<RunId> {
        self.state.leaders.get(&group).copied().or_else(|| self.state.starts.run_of(group))
    }
}
