//! The messages that a job's actor takes.

use std::net::SocketAddr;
use std::time::Instant;

use actix::{Addr, Context, Handler, Message, MessageResult};
use tokio::sync::{mpsc, oneshot};

use super::lifecycle::{Cause, State, Wait};
use super::{Closing, Command, Input, Job, News, Slot};
use crate::actors::bus::{Notice, Publish};
use crate::actors::check::Verdict;
use crate::actors::reaper::{Request, RunId, RunNews};
use crate::actors::tokens::{Activity, Busy, Hold};
use crate::api::{JobView, Progress};
use crate::event::EventKind;
use crate::health::Status;
use crate::process::{Refused, Signal};

impl Message for Input {
    type Result = ();
}

impl Handler<Input> for Job {
    type Result = ();

    fn handle(&mut self, input: Input, ctx: &mut Context<Self>) {
        self.advance(input, ctx);
    }
}

impl Handler<Notice> for Job {
    type Result = ();

    fn handle(&mut self, notice: Notice, ctx: &mut Context<Self>) {
        // The notice lives to the end, since its token keeps the supervisor until ours is taken.
        let input = match &notice {
            Notice::Event(Publish { event, at, from_hook, hold, .. }) => {
                self.state.offered_hold.clone_from(hold);
                self.state.awaits_shutdown_event &= event.kind != EventKind::Shutdown;
                Input::Event(Cause::Event { event: event.clone(), at: *at, from_hook: *from_hook })
            }
            Notice::Standing(source, standing) => {
                Input::SourceHealth { source: source.clone(), healthy: standing.health == Some(Status::Passing) }
            }
            Notice::End(end, _) => Input::SourceEnded(end.clone()),
            // A later reload may bring the source back.
            Notice::Removed => return,
        };
        self.advance(input, ctx);
    }
}

impl Handler<RunNews> for Job {
    type Result = ();

    fn handle(&mut self, RunNews(run, news): RunNews, ctx: &mut Context<Self>) {
        if let News::Exited { exit, .. } = &news {
            self.state.look_into_exit(run, exit);
        }
        self.advance_run(run, |slot| Input::Process(slot.id, news), ctx);
    }
}

impl Handler<Verdict> for Job {
    type Result = ();

    fn handle(&mut self, Verdict { run, check, outcome, counts }: Verdict, ctx: &mut Context<Self>) {
        self.advance_run(run, |slot| Input::Checked { instance: slot.id, check, outcome, counts }, ctx);
    }
}

/// An instance's port has accepted a connection at this address.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Listening(pub RunId, pub SocketAddr);

impl Handler<Listening> for Job {
    type Result = ();

    fn handle(&mut self, Listening(run, address): Listening, ctx: &mut Context<Self>) {
        let note_address = |slot: &mut Slot| {
            slot.note_listening(address);
            Input::Process(slot.id, News::Listening)
        };
        self.advance_run(run, note_address, ctx);
    }
}

#[derive(Clone, Message)]
#[rtype(result = "()")]
pub(super) struct HooksDone(pub u32);

impl Handler<HooksDone> for Job {
    type Result = ();

    fn handle(&mut self, HooksDone(stop): HooksDone, ctx: &mut Context<Self>) {
        if stop == self.state.stops {
            self.advance(Input::Released(Wait::Hooks), ctx);
        }
    }
}

/// Stop for good.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Close {
    pub closing: Closing,
    /// What the job's remaining work counts toward.
    pub activity: Activity,
    pub _busy: Busy,
    pub dependency_holds: Vec<Hold>,
}

impl Close {
    /// The hold that the dependents of a job keep until they have stopped.
    pub fn hold_for(job: &Addr<Job>) -> Hold {
        Hold::new(job, Input::Released(Wait::Dependents))
    }
}

impl Handler<Close> for Job {
    type Result = ();

    fn handle(&mut self, close: Close, ctx: &mut Context<Self>) {
        let state = &mut *self.state;
        state.activity = close.activity.clone();
        state.dependency_holds.extend(close.dependency_holds.iter().cloned());
        let on_shutdown = state
            .lifecycle
            .spec()
            .trigger
            .topic()
            .is_some_and(|topic| topic.kind == EventKind::Shutdown && &*topic.source == crate::event::GLOBAL);
        state.awaits_shutdown_event = on_shutdown && close.closing.is_shutdown;
        self.advance(Input::Close(close.closing), ctx);
    }
}

/// An operator's command. Its last progress is its result.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Obey(pub Command, pub mpsc::UnboundedSender<Progress>);

impl Handler<Obey> for Job {
    type Result = ();

    fn handle(&mut self, Obey(command, progress): Obey, ctx: &mut Context<Self>) {
        self.state.take_errand(&command, progress);
        self.advance(Input::Command(command), ctx);
    }
}

/// Sends a signal to each instance's main process. The answer has a channel for each, which closes
/// unless the signal is refused.
#[derive(Message)]
#[rtype(result = "Vec<oneshot::Receiver<Refused>>")]
pub(crate) struct SendSignal(pub Signal);

impl Handler<SendSignal> for Job {
    type Result = MessageResult<SendSignal>;

    fn handle(&mut self, SendSignal(signal): SendSignal, _: &mut Context<Self>) -> Self::Result {
        let state = &*self.state;
        let instances = state.lifecycle.instances().iter().zip(&state.slots);
        let alive = instances.filter(|(instance, _)| instance.pid.is_some() || instance.state == State::Starting);
        let send = |(_, slot): (_, &Slot)| {
            let (on_refusal, refusal) = oneshot::channel();
            state.links.reaper.do_send(Request::SignalLeader(slot.run, signal, on_refusal));
            refusal
        };
        MessageResult(alive.map(send).collect())
    }
}

/// The job as `status` shows it, without its checks and memory.
#[derive(Message)]
#[rtype(result = "JobView")]
pub(crate) struct Describe;

impl Handler<Describe> for Job {
    type Result = MessageResult<Describe>;

    fn handle(&mut self, _: Describe, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.state.describe(Instant::now()))
    }
}
