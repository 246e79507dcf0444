//! What other actors ask of the reaper.

use std::sync::Arc;
use std::time::{Duration, Instant};

use actix::{Context, Handler, Message, Recipient};
use nix::sys::signal::{SIGCONT, killpg};
use nix::unistd::Pid;

use super::sweep::Sweep;
use super::{Order, Owner, Processes, Reaper, Run, RunId, RunNews, Setting};
use crate::actors::job::News;
use crate::actors::tokens::Busy;
use crate::process::{Exit, Signal, descendants};

/// A group that is still there this long after its stop signal gets SIGCONT. Only a leader's
/// suspension is reported to us, and a job that stops promptly should see no stray signal.
const WAKE_AFTER: Duration = Duration::from_millis(500);

#[derive(Message)]
#[rtype(result = "()")]
pub(in crate::actors) enum Request {
    Spawn(RunId, Box<Order>, Owner),
    /// Drops the run if it has not been started yet.
    CallOff(RunId),
    SignalGroup(RunId, Signal),
    SignalLeader(RunId, i32),
    /// From a rebuilt job: repeats what it may have missed of this run.
    Adopt(RunId, Recipient<RunNews>),
    Configure(Arc<Setting>),
    /// Signals every descendant, and keeps the token until none is left.
    Sweep(Signal, Busy),
    /// Keeps the token until every start has ended or is stuck, so that our exit leaves no newborn behind.
    Settle(Busy),
}

impl Handler<Request> for Reaper {
    type Result = ();

    fn handle(&mut self, request: Request, ctx: &mut Context<Self>) {
        self.state.obey(request);
        self.work(ctx);
    }
}

impl Processes {
    pub(super) fn obey(&mut self, request: Request) {
        match request {
            Request::Spawn(id, order, owner) => self.starts.push(id, *order, owner),
            Request::CallOff(id) => self.starts.call_off(id),
            Request::SignalGroup(id, signal) => {
                let Some(run) = self.runs.get_mut(&id) else { return self.starts.defer(id, request) };
                descendants::send(Pid::from_raw(-run.pid.as_raw()), signal.number());
                // A stopped process would not see the signal.
                if std::mem::take(&mut run.suspended) || run.exit.is_some() {
                    let _ = killpg(run.pid, SIGCONT);
                } else if signal != Signal::SIGKILL {
                    self.to_wake.push_back((Instant::now() + WAKE_AFTER, id));
                }
            }
            Request::SignalLeader(id, signal) => match self.runs.get(&id) {
                Some(Run { pid, exit: None, .. }) => _ = descendants::send(*pid, signal),
                Some(_) => {}
                None => self.starts.defer(id, request),
            },
            Request::Adopt(id, job) => match self.runs.get(&id) {
                Some(Run { exit: Some(exit), .. }) => {
                    job.do_send(RunNews(id, News::Exited { exit: exit.clone(), group_remains: true }))
                }
                Some(run) => job.do_send(RunNews(id, News::Spawned { pid: run.pid.as_raw() })),
                None if self.starts.has(id) => {}
                None => {
                    job.do_send(RunNews(id, News::Exited { exit: Exit::Cancelled, group_remains: false }));
                    job.do_send(RunNews(id, News::Cleared));
                }
            },
            Request::Configure(setting) => self.starts.setting = setting,
            Request::Sweep(signal, busy) => {
                let killing = self.sweep.as_ref().is_some_and(Sweep::is_killing);
                self.settling = Some(busy.clone());
                self.sweep = Some(Sweep::new(if killing { Signal::SIGKILL } else { signal }, busy));
            }
            Request::Settle(busy) => self.settling = Some(busy),
        }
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
