//! A job among the others: what it subscribes to, what it publishes, and which tokens it keeps.

use std::sync::Arc;
use std::time::Instant;

use super::{Cause, Closing, Effect, Input, Instruction, Lifecycle, Rerun, Wait, Wiring};
use crate::config::blocks::job::JobSpec;
use crate::config::blocks::trigger::{Topic, Trigger};
use crate::rules::broker::{BusMessage, Channel, Notice, Published, Replay, Subscriber, Subscription};
use crate::vocabulary::event::{Event, EventKind, GLOBAL, Name};
use crate::vocabulary::status::{JobStatus, Outlook};
use crate::vocabulary::tokens::{Activity, Busy, Hold, Post};

/// Tells a job from every other, also from those of its name before and after a reload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct JobKey(pub u64);

/// What a job is made from.
pub(crate) struct NewJob {
    pub key: JobKey,
    pub spec: Arc<JobSpec>,
    pub wiring: Wiring,
    /// When a job that it replaces last finished a run for the same trigger.
    pub answered_at: Option<Instant>,
}

pub(crate) enum JobMessage {
    /// All that follows from the input counts toward the token's activity.
    Input(Input, Option<Busy>),
    Notice(Notice),
    /// Stop for good.
    Close(Box<Close>),
    /// The runs that the `stopping` of this number triggered are over.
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
    /// What the job's remaining work counts toward.
    pub activity: Activity,
    pub busy: Busy,
    /// Kept until the job has stopped. The jobs that it depends on wait for that.
    pub until_stopped: Option<Hold>,
}

/// What the supervisor keeps of a job.
#[derive(Clone, Debug)]
pub(crate) struct Summary {
    pub outlook: Outlook,
    /// As a file defined it. Scaling by hand does not show here.
    pub definition: Arc<JobSpec>,
    /// The definition that a rollout is taking it to, or was when the job was closed.
    pub incoming: Option<Arc<JobSpec>>,
    /// Its latest run was for another job's deploy, which is all that a failure ends.
    pub runs_for_deploy: bool,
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
    /// Pass it to the job that it names.
    Rerun(Box<Rerun>),
}

pub(crate) struct Member {
    key: JobKey,
    lifecycle: Lifecycle,
    post: Post<JobMessage>,
    activity: Activity,
    /// Kept while the supervisor must stay for this job.
    busy: Option<Busy>,
    /// Jobs that are stopping wait on these for the run that they triggered.
    trigger_holds: Vec<Hold>,
    until_stopped: Option<Hold>,
    /// The runs that deploys wait for.
    reruns: Vec<Rerun>,
    /// It is a hook on `shutdown`, and that event is on its way.
    awaits_shutdown_event: bool,
    /// Counts `stopping` events, so that a late answer to one does not pass for the next one's.
    stops: u32,
    /// What the bus and the supervisor were last told.
    published: (JobStatus, Summary),
}

impl Member {
    /// The job, and what the bus must hear of it. It does nothing until it gets `Input::Begin`.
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
        // Otherwise the end of the first job of this name could pass for that of all.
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
            JobMessage::Rerun(rerun, busy) => {
                self.reruns.push(*rerun);
                (Input::Settle, Some(busy))
            }
            // A later reload may bring a source back.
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
        // A reload makes the bus forget all jobs of a name if it replaces one. And it must not go on before it
        // has heard whether a job that it replaces is held.
        let must_publish = matches!(input, Input::Rewire { .. } | Input::Close(Closing { is_shutdown: false, .. }));

        let (mut actions, mut effects) = (Vec::new(), self.lifecycle.step(input, now));
        if let Some(command) = self.follow_reruns() {
            effects.extend(self.lifecycle.step(Input::Command(command), now));
        }
        for effect in effects {
            match &effect {
                Effect::RunAgain(spec, ticket) => {
                    let (post, ticket, busy) = (self.post.clone(), *ticket, self.activity.busy());
                    let answer = move |result| post(JobMessage::Input(Input::RanAgain(ticket, result), Some(busy)));
                    actions.push(JobAction::Rerun(Box::new(Rerun::new(spec.clone(), answer))));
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

    /// Answers the requests whose run is over. Those that wait for the same definition share the next run.
    fn follow_reruns(&mut self) -> Option<Instruction> {
        let mut next: Option<(Arc<JobSpec>, Instruction)> = None;
        for rerun in &mut self.reruns {
            if next.as_ref().is_none_or(|(spec, _)| *spec == rerun.spec) || rerun.has_run {
                next = rerun.follow(&self.lifecycle).map(|command| (rerun.spec.clone(), command)).or(next);
            }
        }
        self.reruns.retain(Rerun::is_open);
        next.map(|(_, command)| command)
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
        let has_changed =
            (summary.outlook, summary.runs_for_deploy) != (old_summary.outlook, old_summary.runs_for_deploy);
        if has_changed || !summary.has_definitions_of(&old_summary) || must_publish {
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
            // These mark a moment, and a job that comes later has missed it.
            EventKind::Stopping | EventKind::ExitMaintenance => Replay::Nothing,
            // These serve as dependencies, which a changed job must find met again.
            EventKind::Started | EventKind::Healthy | EventKind::ExitSuccess | EventKind::Stopped => {
                Replay::Reached(None)
            }
            _ => Replay::Reached(answered_at),
        };
        (source.clone(), Channel::Event(*kind), replay)
    });
    // The event comes first, or the end of its source would block the job.
    of_trigger
        .into_iter()
        .chain(spec.sources().map(|source| (source.clone(), Channel::Status, Replay::Nothing)))
        .collect()
}
