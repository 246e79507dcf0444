//! The actor of one job. It feeds its state machine and carries out what that decides.

mod handlers;
mod launch;
mod report;
mod schedule;
mod slots;
mod traffic;

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, Addr, Context};

pub(super) use handlers::{DescribeJob, DescribeProxy, ListFingerprints, RunCommand, SendSignal};

use super::alarm::{Alarm, Timed};
use super::discovery::DiscoveryRequest;
use super::links::Links;
use super::reaper::{ReaperRequest, RunId, RunNews};
use super::tree::{Child, Importance, Kept, mailbox};
use crate::catalog::Service;
use crate::logs::LIFECYCLE;
use crate::rules::broker::{Notice, Subscriber};
use crate::rules::job::{
    Effect, Goal, Input, InstanceId, JobAction, JobMessage, Lifecycle, LogLevel, Member, NewJob, News, Phase, Reason,
};
use crate::rules::supervision::SupervisionInput;
use crate::system::task::Task;
use crate::vocabulary::event::EventKind;
use crate::vocabulary::tokens::{Hold, Post};
use report::PendingCommand;
use slots::Slot;
use traffic::PublicPort;

/// Shared, since each clone of an `Addr` allocates, and there may be thousands of jobs.
pub(crate) type JobAddress = Arc<Addr<Job>>;

pub(crate) struct Job {
    state: Kept<JobState>,
    alarm: Alarm,
}

/// All that a rebuilt actor needs to carry on where the last one stopped.
struct JobState {
    member: Member,
    /// The actions that `member` has returned and that have not been carried out yet.
    actions: VecDeque<JobAction>,
    /// One for each of the lifecycle's instances, in the same order.
    slots: Vec<Slot>,
    links: Rc<Links>,
    address: JobAddress,
    public_port: Option<PublicPort>,
    /// The registrations that were last sent to `Discovery`.
    registrations: Vec<Service>,
    pending: Vec<PendingCommand>,
    _cron: Option<Task>,
    incarnations: u32,
}

impl Job {
    /// Creates the actor and its subscriptions. It does nothing until it gets `Input::Begin`.
    pub(super) fn start(job: NewJob, links: &Rc<Links>) -> (JobAddress, Child) {
        let (address, mailbox) = mailbox::<Self>();
        let address = Arc::new(address);
        let (name, _cron, own) =
            (format!("job:{}", job.spec.name), schedule::follow(&job.spec.trigger, &address), address.clone());
        let subscriber = || Arc::new(Addr::clone(&address).recipient::<Notice>()) as Arc<dyn Subscriber>;
        let post = Arc::new(move |message| own.do_send::<JobMessage>(message));
        let (member, messages) = Member::new(job, &links.activity, post, subscriber, fastrand::u64(..), Instant::now());
        for message in messages {
            links.bus.do_send(message);
        }
        let state = JobState {
            member,
            actions: VecDeque::new(),
            slots: Vec::new(),
            links: links.clone(),
            address: address.clone(),
            public_port: None,
            registrations: Vec::new(),
            pending: Vec::new(),
            _cron,
            incarnations: 0,
        };
        let build = |state, _: &mut _| Self { state, alarm: Alarm::default() };
        (address, links.tree.supervise(name, Importance::Vital, mailbox, state, build))
    }

    fn advance(&mut self, message: impl Into<JobMessage>, ctx: &mut Context<Self>) {
        self.state.advance(message.into());
        self.set_alarm(self.state.lifecycle().deadline(), ctx);
    }

    fn advance_run(&mut self, run: RunId, input: impl FnOnce(&mut Slot) -> Input, ctx: &mut Context<Self>) {
        if let Some(slot) = self.state.slots.iter_mut().find(|slot| slot.run == run) {
            let input = input(slot);
            self.advance(input, ctx);
        }
    }
}

impl JobState {
    fn lifecycle(&self) -> &Lifecycle {
        self.member.lifecycle()
    }

    fn advance(&mut self, message: JobMessage) {
        let was_healthy = self.member.status().is_healthy();
        // A reload may have replaced the discovery actor.
        let repeats_registrations = matches!(message, JobMessage::Input(Input::Rewire { .. }, _));
        self.actions.extend(self.member.step(message, Instant::now()));
        self.sync_slots();
        self.sync_routes();
        self.sync_registrations(repeats_registrations);
        while let Some(action) = self.actions.pop_front() {
            match action {
                JobAction::Perform(effect) => self.perform(effect, was_healthy),
                JobAction::Bus(message) => self.links.bus.do_send(message),
                JobAction::Rerun(rerun) => self.links.supervisor.do_send(SupervisionInput::Rerun(rerun)),
                JobAction::Report(key, summary, busy) => {
                    self.links.supervisor.do_send(SupervisionInput::Report(key, summary, busy))
                }
            }
        }
        self.actions.shrink_to_fit();
        self.report_progress();
    }

    fn post_for_reaper(&self) -> Post<RunNews> {
        let job = self.address.clone();
        Arc::new(move |news| job.do_send(news))
    }

    /// Sends the request that `make` gives for the instance's latest run.
    fn ask_reaper(&self, id: InstanceId, make: impl FnOnce(RunId) -> ReaperRequest) {
        if let Some(slot) = self.slot(id) {
            self.links.reaper.do_send(make(slot.run));
        }
    }

    fn slot(&self, id: InstanceId) -> Option<&Slot> {
        self.slots.get(self.slots.binary_search_by_key(&id, |slot| slot.id).ok()?)
    }

    fn perform(&mut self, effect: Effect, was_healthy: bool) {
        let job = self.lifecycle().spec().name.clone();
        match effect {
            Effect::Spawn(id) => self.launch(id),
            Effect::CallOff(id) => self.ask_reaper(id, ReaperRequest::CallOff),
            Effect::Signal(id, signal, reach) => {
                let is_shutdown = self.lifecycle().is_shutting_down();
                self.ask_reaper(id, |run| ReaperRequest::Stop { run, signal, reach, is_shutdown })
            }
            Effect::AwaitWithdrawal(id) => {
                if let Some(slot) = self.slot(id) {
                    let withdrawn = news_on_drop(&self.address, slot.run, News::Withdrawn);
                    self.links.discovery.do_send(DiscoveryRequest::AwaitWithdrawals(withdrawn));
                }
            }
            Effect::Emit(kind, detail) => self.log_event(kind, &detail, was_healthy),
            // `Member::step` handles these itself.
            Effect::TookTrigger | Effect::RunOver(_) | Effect::RunAgain(..) => {}
            Effect::Note(LogLevel::Notice, text) => tracing::info!(%job, "{text}"),
            Effect::Note(LogLevel::Warning, text) => tracing::warn!(%job, "{text}"),
            Effect::Note(LogLevel::Error, text) => tracing::error!(%job, "{text}"),
            Effect::Abandoned(why) => {
                tracing::error!(%job, "{why}");
                self.links.supervisor.do_send(SupervisionInput::Abandoned(format!("{job}: {why}")));
            }
            Effect::Refused(why) => self.refuse_latest(why),
            Effect::RolloutEnded(result) => self.end_commands(Goal::follows_rollout, result),
            Effect::RestartGivenUp(failure) => self.end_commands(Goal::follows_restart, Err(failure)),
        }
    }

    fn log_event(&self, kind: EventKind, detail: &str, was_healthy: bool) {
        use EventKind::{DeployFailed, Error, ExitFailed, Failed, Healthy, Started, TimerExpired, Unhealthy};
        let spec = self.lifecycle().spec();
        let is_said_already = match kind {
            Unhealthy | Error | DeployFailed | TimerExpired | Failed => true,
            ExitFailed => !self.lifecycle().is_closing(),
            Started => spec.command.is_some(),
            Healthy => was_healthy,
            _ => false,
        };
        let has_ended_by_itself = matches!(
            self.lifecycle().phase(),
            Phase::Stopping(_, Reason::Finished | Reason::GaveUp) | Phase::Stopped(Reason::Finished | Reason::GaveUp)
        );
        if has_ended_by_itself && matches!(kind, EventKind::Stopping | EventKind::Stopped) {
            // The job's exit is logged already, so the pretty format can leave these events out.
            tracing::debug!(job = %spec.name, "{kind}{}{detail}", if detail.is_empty() { "" } else { ": " });
        } else if !is_said_already {
            tracing::debug!(target: LIFECYCLE, job = %spec.name, "{kind}{}{detail}", if detail.is_empty() { "" } else { ": " });
        }
    }

    /// Sends the changed registrations to `Discovery`, or all of them if `repeats` is set. New ones go before
    /// withdrawals, so that the catalog lists a new instance before the old one leaves.
    fn sync_registrations(&mut self, repeats: bool) {
        let service = self.lifecycle().spec().service.as_ref();
        let wanted =
            service.and_then(|service| self.links.address(&service.interfaces)).map_or_else(Vec::new, |address| {
                self.lifecycle().registrations(&self.links.hostname, address, |position| self.slots[position].port)
            });
        for (position, service) in wanted.iter().enumerate() {
            if repeats || self.registrations.get(position) != Some(service) {
                self.links.discovery.do_send(DiscoveryRequest::Advertise(Box::new(service.clone())));
            }
        }
        let earlier = std::mem::replace(&mut self.registrations, wanted);
        if !earlier.iter().map(|service| &service.id).eq(self.registrations.iter().map(|service| &service.id)) {
            for gone in earlier.into_iter().filter(|old| !self.registrations.iter().any(|service| service.id == old.id))
            {
                self.links.discovery.do_send(DiscoveryRequest::Withdraw(gone.id));
            }
        }
    }
}

/// Returns a `Hold` that sends `news` about `run` to the job when it is dropped.
fn news_on_drop(job: &JobAddress, run: RunId, news: News) -> Hold {
    let job = job.clone();
    Hold::new(move || job.do_send(RunNews(run, news.clone())))
}

impl Actor for Job {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.state.incarnations += 1;
        if self.state.incarnations == 1 {
            return;
        }
        // The actor has been rebuilt. The message that it was handling is lost and may have been a `RunNews`, so ask
        // the reaper to repeat the state of each run.
        self.advance(Input::Settle, ctx);
        let state = &*self.state;
        for (instance, slot) in state.member.lifecycle().instances().iter().zip(&state.slots) {
            if instance.spec.command.is_some() && instance.has_processes() {
                state.links.reaper.do_send(ReaperRequest::Adopt(slot.run, state.post_for_reaper()));
            }
        }
    }
}

impl Timed for Job {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    /// Sends the due timers through the mailbox, so that messages already waiting there, such as an exit, are handled
    /// first. Handling a timer sets the alarm again.
    fn ring(&mut self, ctx: &mut Context<Self>) {
        let due = self.state.lifecycle().due_timers(Instant::now());
        if due.is_empty() {
            self.set_alarm(self.state.lifecycle().deadline(), ctx);
        }
        for timer in due {
            self.state.address.do_send(JobMessage::from(Input::Timer(timer)));
        }
    }
}

impl Drop for JobState {
    fn drop(&mut self) {
        for service in self.registrations.drain(..) {
            self.links.discovery.do_send(DiscoveryRequest::Withdraw(service.id));
        }
    }
}
