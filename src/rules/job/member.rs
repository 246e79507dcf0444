//! Connects a job's `Lifecycle` to the bus and the supervisor: its subscriptions, what it publishes, and its tokens.

use std::sync::Arc;
use std::time::Instant;

use super::{Cause, Closing, Effect, Input, Instruction, Lifecycle, Rerun, Wait, Wiring};
use crate::config::blocks::job::JobSpec;
use crate::config::blocks::trigger::{Topic, Trigger};
use crate::rules::broker::{BusMessage, Channel, Notice, Published, Replay, Subscriber, Subscription};
use crate::vocabulary::event::{Event, EventKind, GLOBAL, Name};
use crate::vocabulary::status::{JobStatus, Outlook};
use crate::vocabulary::tokens::{Activity, Busy, Hold, Post};

/// Identifies a job uniquely. A job that a reload replaces has a different key from its successor of the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct JobKey(pub u64);

/// What a job is made from.
pub(crate) struct NewJob {
    pub key: JobKey,
    pub spec: Arc<JobSpec>,
    pub wiring: Wiring,
    /// When the job that this one replaces last finished a run for the same trigger.
    pub answered_at: Option<Instant>,
}

pub(crate) enum JobMessage {
    /// The token's activity stays busy until everything that follows from the input has been handled.
    Input(Input, Option<Busy>),
    Notice(Notice),
    /// Stop for good.
    Close(Box<Close>),
    /// The runs triggered by a `stopping` event are over. The number is `Member::stops` at the time of that event.
    HooksDone(u32),
    Rerun(Box<Rerun>, Busy),
}

impl From<Input> for JobMessage {
    fn from(input: Input) -> Self {
        Self::Input(input, None)
    }
}

pub(crate) struct Close {
    pub closing: Closing,
    /// The activity that the job keeps busy from now on.
    pub activity: Activity,
    pub busy: Busy,
    /// Dropped once the job has stopped, which allows the jobs that it depends on to stop.
    pub until_stopped: Option<Hold>,
}

/// What the supervisor keeps of a job.
#[derive(Clone, Debug)]
pub(crate) struct Summary {
    pub outlook: Outlook,
    /// The job as the configuration defines it. Scaling by hand does not change this.
    pub definition: Arc<JobSpec>,
    /// The definition that a rollout is bringing in, or was bringing in when the job was closed.
    pub incoming: Option<Arc<JobSpec>>,
    /// The job cannot start until its `before` jobs have succeeded in a deploy.
    pub is_unprepared: bool,
}

impl Summary {
    pub fn has_definitions_of(&self, other: &Self) -> bool {
        let addresses = |summary: &Self| (Arc::as_ptr(&summary.definition), summary.incoming.as_ref().map(Arc::as_ptr));
        addresses(self) == addresses(other)
    }
}

/// What the job's actor must do.
pub(crate) enum JobAction {
    Perform(Effect),
    Bus(BusMessage),
    Report(JobKey, Summary, Busy),
    /// Pass the request on to the job that it names.
    Rerun(Box<Rerun>),
}

pub(crate) struct Member {
    key: JobKey,
    lifecycle: Lifecycle,
    post: Post<JobMessage>,
    activity: Activity,
    /// Kept while the supervisor must keep running for this job.
    busy: Option<Busy>,
    /// The holds of the `stopping` events that triggered this job. The stopping jobs wait until these are dropped.
    trigger_holds: Vec<Hold>,
    until_stopped: Option<Hold>,
    /// Open requests from other jobs' deploys to run this job.
    reruns: Vec<Rerun>,
    /// The job is triggered by `shutdown`, and has been closed for the shutdown but has not received that event yet.
    awaits_shutdown_event: bool,
    /// Counts `stopping` events, so that a late `HooksDone` for an earlier stop is ignored.
    stops: u32,
    /// What the bus and the supervisor were last told.
    published: (JobStatus, Summary),
}

impl Member {
    /// Returns the job and the messages to send to the bus for it. The job does nothing until it gets `Input::Begin`.
    pub fn new(
        NewJob { key, spec, wiring, answered_at }: NewJob,
        activity: &Activity,
        post: Post<JobMessage>,
        subscriber: impl FnOnce() -> Arc<dyn Subscriber>,
        seed: u64,
        now: Instant,
    ) -> (Self, Vec<BusMessage>) {
        let (channels, mut messages) = (channels_of(&spec, answered_at), Vec::new());
        if !channels.is_empty() {
            let busy = Some(activity.busy());
            messages.push(BusMessage::Subscribe(Subscription { id: key.0, subscriber: subscriber(), channels, busy }));
        }
        // Tell the bus about a further job of the same name at once. Otherwise the bus could take the end of the first
        // job for the end of all jobs of that name.
        if spec.ordinal > 0 {
            messages.push(BusMessage::Status(spec.name.clone(), spec.ordinal, JobStatus::default(), activity.busy()));
        }
        let lifecycle = Lifecycle::new(spec, wiring, seed, now);
        let member = Self {
            key,
            published: (JobStatus::default(), lifecycle.summary(Outlook::MayRun)),
            lifecycle,
            post,
            activity: activity.clone(),
            busy: Some(activity.busy()),
            trigger_holds: Vec::new(),
            until_stopped: None,
            reruns: Vec::new(),
            awaits_shutdown_event: false,
            stops: 0,
        };
        (member, messages)
    }

    pub fn lifecycle(&self) -> &Lifecycle {
        &self.lifecycle
    }

    /// The status as it was last published.
    pub fn status(&self) -> &JobStatus {
        &self.published.0
    }

    pub fn step(&mut self, message: JobMessage, now: Instant) -> Vec<JobAction> {
        let mut offered_hold = None;
        let (input, cause) = match message {
            JobMessage::Input(input, busy) => (input, busy),
            JobMessage::Notice(Notice::Event(Published { event, at, from_hook, hold, busy })) => {
                self.awaits_shutdown_event &= event.kind != EventKind::Shutdown;
                offered_hold = hold;
                (Input::Event(Cause::Event { event, at, from_hook }), busy)
            }
            JobMessage::Notice(Notice::Status(source, status, busy)) => (Input::SourceStatus(source, status), busy),
            JobMessage::HooksDone(stop) if stop == self.stops => (Input::Released(Wait::Hooks), None),
            JobMessage::Rerun(mut rerun, busy) => {
                rerun.spec = self.lifecycle.as_deployed(&rerun.spec);
                self.reruns.push(*rerun);
                (Input::Settle, Some(busy))
            }
            // `Removed` is ignored, because a later reload may bring the source back.
            JobMessage::Notice(Notice::Removed) | JobMessage::HooksDone(_) => return Vec::new(),
            JobMessage::Close(close) => {
                let Close { closing, activity, busy, until_stopped } = *close;
                let is_shutdown = |topic: &Topic| topic.kind == EventKind::Shutdown && &*topic.source == GLOBAL;
                self.awaits_shutdown_event =
                    closing.is_shutdown && self.lifecycle.spec().trigger.topic().is_some_and(is_shutdown);
                (self.activity, self.until_stopped) = (activity, until_stopped);
                (Input::Close(closing), Some(busy))
            }
        };
        // Publish even an unchanged status in two cases. After `Rewire`, because the bus forgets all jobs of a name
        // when a reload replaces one of them. After a reload's `Close`, because the reload must learn whether the job
        // is held before it goes on.
        let must_publish = matches!(input, Input::Rewire { .. } | Input::Close(Closing { is_shutdown: false, .. }));

        if matches!(input, Input::Command(Instruction::Stop)) {
            self.reruns.iter_mut().for_each(Rerun::refuse_unless_granted);
        }
        let (mut actions, mut effects) = (Vec::new(), self.lifecycle.step(input, now));
        self.follow_reruns(&mut effects, now);
        for effect in effects {
            match &effect {
                Effect::RunAgain(spec, ticket) => {
                    let (post, number) = (self.post.clone(), **ticket);
                    let tell = Arc::new(move |news| post(Input::Rerun(number, news).into()));
                    actions.push(JobAction::Rerun(Box::new(Rerun::new(spec.clone(), ticket, tell))));
                }
                Effect::TookTrigger => self.trigger_holds.extend(offered_hold.take()),
                Effect::Emit(kind, detail) => {
                    let published = self.publish(*kind, detail, now);
                    actions.extend([JobAction::Perform(effect), JobAction::Bus(BusMessage::Publish(published))]);
                }
                _ => actions.push(JobAction::Perform(effect)),
            }
        }
        // Passing the token on lets a reload wait until a change has spread along every chain of jobs.
        let cause = cause.filter(|_| !self.lifecycle.is_closing()).unwrap_or_else(|| self.activity.busy());
        self.publish_changes(must_publish, &cause, &mut actions);
        self.release_tokens();
        actions
    }

    /// Tells the deploys how their `reruns` stand, and begins the oldest one that may begin.
    fn follow_reruns(&mut self, effects: &mut Vec<Effect>, now: Instant) {
        for rerun in &mut self.reruns {
            for effect in effects.iter() {
                if let Effect::RunOver(result) = effect {
                    rerun.end_if_granted(result);
                }
            }
            rerun.follow(&self.lifecycle);
        }
        let is_promised = self.reruns.iter().any(|rerun| rerun.is_open() && rerun.is_granted());
        if let Some(next) = self.reruns.iter().find(|rerun| !is_promised && rerun.may_begin(&self.lifecycle)) {
            let spec = next.spec.clone();
            effects.extend(self.lifecycle.step(Input::RunFor(spec.clone()), now));
            for rerun in &mut self.reruns {
                rerun.grant_if_for(&spec);
                rerun.follow(&self.lifecycle);
            }
        }
        self.reruns.retain(Rerun::is_open);
    }

    fn publish(&mut self, kind: EventKind, detail: &str, now: Instant) -> Published {
        let hold = (kind == EventKind::Stopping).then(|| {
            self.stops = self.stops.wrapping_add(1);
            let (post, stop) = (self.post.clone(), self.stops);
            Hold::new(move || post(JobMessage::HooksDone(stop)))
        });
        let event = Event::new(self.lifecycle.spec().name.clone(), kind, detail);
        Published { hold, from_hook: self.lifecycle.is_spared(), ..Published::new(event, now, self.activity.busy()) }
    }

    fn publish_changes(&mut self, must_publish: bool, busy: &Busy, actions: &mut Vec<JobAction>) {
        let (status, spec) = (self.lifecycle.status(), self.lifecycle.spec());
        let summary = self.lifecycle.summary(status.outlook);
        let (old_status, old_summary) = std::mem::replace(&mut self.published, (status, summary.clone()));
        if status != old_status || must_publish {
            actions.push(JobAction::Bus(BusMessage::Status(spec.name.clone(), spec.ordinal, status, busy.clone())));
        }
        let state = |summary: &Summary| (summary.outlook, summary.is_unprepared);
        if state(&summary) != state(&old_summary) || !summary.has_definitions_of(&old_summary) || must_publish {
            actions.push(JobAction::Report(self.key, summary, busy.clone()));
        }
    }

    fn release_tokens(&mut self) {
        let is_alive = self.lifecycle.keeps_alive();
        self.busy = is_alive.then(|| self.activity.busy());
        if !self.lifecycle.is_working() {
            self.trigger_holds.clear();
        }
        if !is_alive && !self.awaits_shutdown_event {
            self.until_stopped = None;
        }
    }
}

fn channels_of(spec: &JobSpec, answered_at: Option<Instant>) -> Vec<(Name, Channel, Replay)> {
    let of_trigger = spec.trigger.topic().map(|Topic { source, kind }| {
        let replay = match kind {
            _ if !matches!(spec.trigger, Trigger::Once(_)) => Replay::Nothing,
            // These events describe a moment and not a state, so a job that subscribes later has missed them.
            EventKind::Stopping | EventKind::ExitMaintenance => Replay::Nothing,
            // These events act as dependencies, so they are replayed even if the job's predecessor has run for them.
            EventKind::Started | EventKind::Healthy | EventKind::ExitSuccess | EventKind::Stopped => {
                Replay::Reached(None)
            }
            _ => Replay::Reached(answered_at),
        };
        (source.clone(), Channel::Event(*kind), replay)
    });
    // The event is subscribed to before the statuses. Otherwise the status of a source that has ended could block the
    // job before its trigger is replayed.
    of_trigger
        .into_iter()
        .chain(spec.sources().map(|source| (source.clone(), Channel::Status, Replay::Nothing)))
        .collect()
}
