//! The messages that a job's actor takes.

use std::sync::Arc;
use std::time::Instant;

use actix::{Context, Handler, Message, MessageResult};
use tokio::sync::{mpsc, oneshot};

use super::traffic::Listening;
use super::{Job, Slot};
use crate::actors::messages::Verdict;
use crate::actors::reaper::{ReaperRequest, RunNews};
use crate::api::{JobView, Progress};
use crate::proxy::Statistics;
use crate::rules::broker::Notice;
use crate::rules::job::{Input, Instruction, JobMessage, News};
use crate::system::process::{Fingerprints, Refused, Signal};
use crate::vocabulary::tokens::Busy;

impl Message for JobMessage {
    type Result = ();
}

impl Handler<JobMessage> for Job {
    type Result = ();

    fn handle(&mut self, message: JobMessage, ctx: &mut Context<Self>) {
        self.advance(message, ctx);
    }
}

impl Handler<Notice> for Job {
    type Result = ();

    fn handle(&mut self, notice: Notice, ctx: &mut Context<Self>) {
        self.advance(JobMessage::Notice(notice), ctx);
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
        if let Some(instance) = self.state.slots.iter().find(|slot| slot.is_checked_in(run)).map(|slot| slot.id) {
            self.advance(Input::Checked { instance, check, outcome, counts }, ctx);
        }
    }
}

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

/// An operator's command. The last message on `progress` is its result.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct RunCommand {
    pub command: Instruction,
    pub progress: mpsc::UnboundedSender<Progress>,
    pub busy: Busy,
}

impl Handler<RunCommand> for Job {
    type Result = ();

    fn handle(&mut self, RunCommand { command, progress, busy }: RunCommand, ctx: &mut Context<Self>) {
        self.state.add_pending(&command, progress);
        self.advance(JobMessage::Input(Input::Command(command), Some(busy)), ctx);
    }
}

/// Sends a signal to each instance's main process. The answer has one channel per process, which receives `Refused` if
/// the kernel refuses the signal, and otherwise just closes.
#[derive(Message)]
#[rtype(result = "Result<Vec<oneshot::Receiver<Refused>>, &'static str>")]
pub(crate) struct SendSignal(pub Signal);

impl Handler<SendSignal> for Job {
    type Result = MessageResult<SendSignal>;

    fn handle(&mut self, SendSignal(signal): SendSignal, _: &mut Context<Self>) -> Self::Result {
        let send = |id| {
            let (on_refusal, refusal) = oneshot::channel();
            self.state.ask_reaper(id, |run| ReaperRequest::SignalLeader(run, signal, on_refusal));
            refusal
        };
        MessageResult(self.state.lifecycle().signal_targets().map(|targets| targets.into_iter().map(send).collect()))
    }
}

/// The job as `status` shows it, without its checks and memory.
#[derive(Message)]
#[rtype(result = "JobView")]
pub(crate) struct DescribeJob;

impl Handler<DescribeJob> for Job {
    type Result = MessageResult<DescribeJob>;

    fn handle(&mut self, _: DescribeJob, _: &mut Context<Self>) -> Self::Result {
        let port_of = |position| self.state.slots.get(position).and_then(|slot: &Slot| slot.port);
        let mut view = self.state.lifecycle().describe(Instant::now(), jiff::Timestamp::now(), port_of);
        for (instance, slot) in view.instances.iter_mut().zip(&self.state.slots) {
            instance.open = slot.open_traffic().filter(|_| instance.draining);
        }
        MessageResult(view)
    }
}

/// What the job's proxy has counted since its port opened.
#[derive(Message)]
#[rtype(result = "Option<Statistics>")]
pub(crate) struct DescribeProxy;

impl Handler<DescribeProxy> for Job {
    type Result = Option<Statistics>;

    fn handle(&mut self, _: DescribeProxy, _: &mut Context<Self>) -> Self::Result {
        self.state.proxy_statistics()
    }
}

/// The fingerprints of the env files that the running instances started with.
#[derive(Message)]
#[rtype(result = "Vec<Arc<Fingerprints>>")]
pub(crate) struct ListFingerprints;

impl Handler<ListFingerprints> for Job {
    type Result = Vec<Arc<Fingerprints>>;

    fn handle(&mut self, _: ListFingerprints, _: &mut Context<Self>) -> Self::Result {
        let instances = self.state.lifecycle().instances().iter().zip(&self.state.slots);
        let running = instances.filter(|(instance, _)| instance.is_running());
        running.filter_map(|(_, slot)| slot.extras.as_ref()?.fingerprints.clone()).collect()
    }
}
