//! The actor of one job. It feeds its state machine and carries out what that decides.

mod advert;
mod handlers;
mod launch;
mod lifecycle;
mod report;
mod schedule;
mod slots;
mod traffic;

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, Addr, Context};

pub(super) use handlers::{Close, Describe, Obey, SendSignal};
pub(crate) use lifecycle::{
    AFTER_KILL_AT_SHUTDOWN, Closing, Command, Ending, How, Input, News, QUICK_RUN, SourceEnd, Standing, StopStages,
    Urgency, Wiring,
};

use super::Links;
use super::alarm::{Alarm, Timed};
use super::bus::{Channel, Notice, Publish, Replay, Stand, Subscribe};
use super::discovery;
use super::reaper::{Request, RunId, RunNews};
use super::supervisor::{JobAbandoned, JobEnded, JobWasHeld};
use super::tokens::{Activity, Busy, Hold, serial};
use super::tree::{Child, Kept, Need, mailbox};
use crate::catalog::Service;
use crate::config::job::JobSpec;
use crate::config::trigger::{Condition, Trigger};
use crate::event::{Event, EventKind};
use crate::health::Status;
use crate::logs::LIFECYCLE;
use crate::task::Task;
use handlers::{HooksDone, Listening};
use lifecycle::{Effect, Gravity, Lifecycle, State};
use report::Errand;
use slots::Slot;
use traffic::Front;

pub(crate) struct Job {
    state: Kept<JobState>,
    alarm: Alarm,
}

/// All that a rebuilt actor needs to carry on where the last one stopped.
struct JobState {
    key: u64,
    lifecycle: Lifecycle,
    /// Decided, and not yet carried out.
    effects: VecDeque<(Effect, Instant)>,
    /// One for each of the lifecycle's instances, in the same order.
    slots: Vec<Slot>,
    links: Rc<Links>,
    address: Addr<Job>,
    activity: Activity,
    busy: Option<Busy>,
    /// The hold that came with the event being handled.
    offered_hold: Option<Hold>,
    /// Jobs that are stopping wait on these for the run that they triggered.
    trigger_holds: Vec<Hold>,
    /// The jobs that this one depends on wait on these before they stop.
    dependency_holds: Vec<Hold>,
    awaits_shutdown_event: bool,
    /// Counts `stopping` events, so that a late answer to one does not pass for the next one's.
    stops: u32,
    standing: Standing,
    front: Option<Front>,
    adverts: Vec<Service>,
    errands: Vec<Errand>,
    _cron: Option<Task>,
    incarnations: u32,
}

impl Job {
    /// Creates the actor and its subscriptions. It does nothing until it gets `Input::Begin`.
    pub(super) fn start(spec: Arc<JobSpec>, wiring: Wiring, links: &Rc<Links>) -> (u64, Addr<Self>, Child) {
        let (key, (address, mailbox)) = (serial(), mailbox::<Self>());
        let channels = channels_of(&spec);
        if !channels.is_empty() {
            let subscriber = Arc::new(address.clone().recipient::<Notice>());
            links.bus.do_send(Subscribe { id: key, subscriber, channels, busy: Some(links.activity.busy()) });
        }
        let name = format!("job:{}", spec.name);
        let state = JobState {
            key,
            _cron: schedule::follow(&spec.trigger, &address),
            lifecycle: Lifecycle::new(spec, wiring, fastrand::u64(..)),
            effects: VecDeque::new(),
            slots: Vec::new(),
            links: links.clone(),
            address: address.clone(),
            activity: links.activity.clone(),
            busy: Some(links.activity.busy()),
            offered_hold: None,
            trigger_holds: Vec::new(),
            dependency_holds: Vec::new(),
            awaits_shutdown_event: false,
            stops: 0,
            standing: Standing::default(),
            front: None,
            adverts: Vec::new(),
            errands: Vec::new(),
            incarnations: 0,
        };
        let child =
            links.tree.supervise(name, Need::Vital, mailbox, state, |state, _| Self { state, alarm: Alarm::default() });
        (key, address, child)
    }

    fn advance(&mut self, input: Input, ctx: &mut Context<Self>) {
        self.state.advance(input, Instant::now());
        self.set_alarm(self.state.lifecycle.deadline(), ctx);
    }

    fn advance_run(&mut self, run: RunId, input: impl FnOnce(&mut Slot) -> Input, ctx: &mut Context<Self>) {
        if let Some(slot) = self.state.slots.iter_mut().find(|slot| slot.run == run) {
            let input = input(slot);
            self.advance(input, ctx);
        }
    }
}

fn channels_of(spec: &JobSpec) -> Vec<(crate::event::Name, Channel, Replay)> {
    let mut channels = Vec::new();
    for dependency in &spec.depends_on {
        let followed: &[Channel] = match dependency.condition {
            Condition::Started => &[Channel::Event(EventKind::Started)],
            Condition::Attempted => &[Channel::Event(EventKind::Started), Channel::Event(EventKind::Error)],
            Condition::ExitSuccess => &[Channel::Event(EventKind::ExitSuccess)],
            Condition::Healthy => &[Channel::Standing],
        };
        channels.extend(followed.iter().map(|channel| (dependency.source.clone(), *channel, Replay::Reached)));
    }
    if let Some(topic) = spec.trigger.topic() {
        let replay = if matches!(spec.trigger, Trigger::Once(_)) { Replay::Reached } else { Replay::Nothing };
        channels.push((topic.source.clone(), Channel::Event(topic.kind), replay));
    }
    channels.extend(spec.sources().map(|source| (source.clone(), Channel::End, Replay::Reached)));
    channels
}

impl JobState {
    fn advance(&mut self, input: Input, now: Instant) {
        let effects = self.lifecycle.step(input, now);
        self.effects.extend(effects.into_iter().map(|effect| (effect, now)));
        self.sync_slots();
        self.sync_routes();
        self.sync_adverts();
        while let Some((effect, at)) = self.effects.pop_front() {
            self.carry_out(effect, at);
        }
        self.effects.shrink_to_fit();
        self.report_progress();

        let standing = self.lifecycle.standing();
        if std::mem::replace(&mut self.standing, standing) != standing {
            self.links.bus.do_send(Stand(self.lifecycle.spec().name.clone(), standing));
        }
        self.release_tokens();
    }

    fn release_tokens(&mut self) {
        let alive = self.lifecycle.keeps_alive();
        self.busy = alive.then(|| self.activity.busy());
        self.offered_hold = None;
        if !self.lifecycle.is_working() {
            self.trigger_holds.clear();
        }
        if !(alive || self.awaits_shutdown_event || self.lifecycle.awaits_dependents()) {
            self.dependency_holds.clear();
        }
    }

    fn carry_out(&mut self, effect: Effect, at: Instant) {
        let job = self.lifecycle.spec().name.clone();
        let run_of =
            |id| self.slots.binary_search_by_key(&id, |slot| slot.id).ok().map(|position| self.slots[position].run);
        match effect {
            Effect::Spawn(id) => self.launch(id),
            Effect::CallOff(id) => {
                run_of(id).into_iter().for_each(|run| self.links.reaper.do_send(Request::CallOff(run)))
            }
            Effect::Signal(id, signal, reach) => {
                run_of(id).into_iter().for_each(|run| self.links.reaper.do_send(Request::Stop(run, signal, reach)))
            }
            Effect::AwaitWithdrawal(id) => run_of(id).into_iter().for_each(|run| {
                self.links.discovery.do_send(discovery::Request::AwaitWithdrawals(Hold::new(
                    &self.address,
                    RunNews(run, News::Withdrawn),
                )));
            }),
            Effect::Emit(kind, detail) => self.emit(kind, detail, at),
            Effect::TookTrigger => self.trigger_holds.extend(self.offered_hold.take()),
            Effect::Note(Gravity::Notice, text) => tracing::info!(%job, "{text}"),
            Effect::Note(Gravity::Warning, text) => tracing::warn!(%job, "{text}"),
            Effect::Note(Gravity::Error, text) => tracing::error!(%job, "{text}"),
            Effect::Ended(ending) => {
                let (ordinal, busy) = (self.lifecycle.spec().ordinal, self.activity.busy());
                self.links.supervisor.do_send(JobEnded { key: self.key, name: job, ordinal, ending, busy })
            }
            Effect::WasHeld => self.links.supervisor.do_send(JobWasHeld(self.key)),
            Effect::Abandoned(why) => {
                tracing::error!(%job, "{why}");
                self.links.supervisor.do_send(JobAbandoned(format!("{job}: {why}")));
            }
            Effect::Refused(why) => self.refuse_latest_errand(why),
            Effect::RolloutEnded(result) => self.end_rollout(result),
        }
    }

    fn emit(&mut self, kind: EventKind, detail: String, at: Instant) {
        let job = self.lifecycle.spec().name.clone();
        let said_already = matches!(
            kind,
            EventKind::Unhealthy
                | EventKind::Error
                | EventKind::DeployFailed
                | EventKind::TimerExpired
                | EventKind::Failed
        ) || (kind == EventKind::ExitFailed && !self.lifecycle.is_closing())
            || (kind == EventKind::Started && self.lifecycle.spec().command.is_some())
            || (kind == EventKind::Healthy && self.standing.health == Some(Status::Passing));
        if !said_already {
            tracing::debug!(target: LIFECYCLE, %job, "{kind}{}{detail}", if detail.is_empty() { "" } else { ": " });
        }
        let hold = (kind == EventKind::Stopping).then(|| {
            self.stops = self.stops.wrapping_add(1);
            Hold::new(&self.address, HooksDone(self.stops))
        });
        let published = Publish::new(Event::new(job, kind, detail), self.activity.busy());
        self.links.bus.do_send(Publish { at, hold, from_hook: self.lifecycle.is_spared(), ..published });
    }
}

impl Actor for Job {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.state.incarnations += 1;
        if self.state.incarnations == 1 {
            return;
        }
        // The message that was being handled is lost, and may have been news of a process.
        self.advance(Input::Tick, ctx);
        let state = &*self.state;
        for (instance, slot) in state.lifecycle.instances().iter().zip(&state.slots) {
            if instance.spec.command.is_some() && !matches!(instance.state, State::Idle | State::BackingOff { .. }) {
                state.links.reaper.do_send(Request::Adopt(slot.run, state.address.clone().recipient()));
            }
        }
    }
}

impl Timed for Job {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    fn ring(&mut self, ctx: &mut Context<Self>) {
        self.advance(Input::Tick, ctx);
    }
}

impl Drop for JobState {
    fn drop(&mut self) {
        self.adverts
            .drain(..)
            .for_each(|service| self.links.discovery.do_send(discovery::Request::Withdraw(service.id)));
    }
}
