//! Delivers events and statuses to subscribers, and keeps those that still hold to replay them to later subscribers.

mod source;
mod subscribers;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

pub(crate) use subscribers::Subscriber;

use crate::vocabulary::event::{Event, EventKind, Name};
use crate::vocabulary::limits;
use crate::vocabulary::status::JobStatus;
use crate::vocabulary::tokens::{Busy, Hold};
use source::{Source, push_exact};
use subscribers::Subscribers;

/// How many of each source's latest events are kept for `pilotlight status`.
const RECENT: usize = 8;

/// What a subscriber follows of one source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Event(EventKind),
    AllEvents,
    Status,
}

/// Which past event is replayed to a new subscriber. A `Channel::Status` subscriber always gets the latest status.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replay {
    Nothing,
    /// Replay the event if it still holds. `started` holds only while a process runs.
    Present,
    /// Like `Present`, but `started` is replayed even if the process has ended since. If a time is given, only an event
    /// that came after that time is replayed.
    Reached(Option<Instant>),
}

/// An event with the tokens that travel with it to its subscribers.
#[derive(Clone)]
pub(crate) struct Published {
    pub event: Arc<Event>,
    pub at: Instant,
    /// The event comes from a run that a shutdown or a reload allows to finish.
    pub from_hook: bool,
    /// A job that the event triggers keeps this until its run is over.
    pub hold: Option<Hold>,
    pub busy: Option<Busy>,
}

impl Published {
    pub fn new(event: Event, at: Instant, busy: Busy) -> Self {
        Self { event: Arc::new(event), at, from_hook: false, hold: None, busy: Some(busy) }
    }
}

/// What a subscriber is told.
#[derive(Clone)]
pub(crate) enum Notice {
    Event(Published),
    Status(Name, JobStatus, Option<Busy>),
    /// The job has left the configuration.
    Removed,
}

pub(crate) struct Subscription {
    pub id: u64,
    pub subscriber: Arc<dyn Subscriber>,
    /// Empty for every event of every source.
    pub channels: Vec<(Name, Channel, Replay)>,
    pub busy: Option<Busy>,
}

pub(crate) enum BusMessage {
    Publish(Published),
    /// A job's name, its ordinal among the jobs of that name, and its new status.
    Status(Name, u32, JobStatus, Busy),
    Subscribe(Subscription),
    /// These sources were removed or replaced, so their past events and statuses are discarded.
    Forget(Vec<Name>, Option<Busy>),
    /// These jobs have left the configuration. Their status subscribers get `Notice::Removed`, and can stop waiting.
    Remove(Vec<Name>),
}

#[derive(Default)]
pub(crate) struct Broker {
    /// Boxed, since up to half of the table's places are empty.
    sources: HashMap<Name, Box<Source>>,
    of_everything: Subscribers,
    history: VecDeque<Arc<Event>>,
    /// How many events have entered the history.
    position: u64,
}

impl Broker {
    pub fn step(&mut self, message: BusMessage) {
        match message {
            BusMessage::Publish(published) => self.publish(published),
            BusMessage::Status(name, ordinal, status, busy) => {
                self.sources.entry(name.clone()).or_default().set_job_status(&name, ordinal, status, busy)
            }
            BusMessage::Subscribe(subscription) => self.subscribe(subscription),
            BusMessage::Forget(names, busy) => {
                for name in names {
                    let kept = self.sources.remove(&name).and_then(|source| source.forget(&name, busy.clone()));
                    self.sources.extend(kept.map(|source| (name, Box::new(source))));
                }
            }
            BusMessage::Remove(names) => {
                for source in names.iter().filter_map(|name| self.sources.get(name)) {
                    source.deliver(Channel::Status, &Notice::Removed);
                }
            }
        }
    }

    fn publish(&mut self, published: Published) {
        let event = published.event.clone();
        let source = self.sources.entry(event.source.clone()).or_default();
        match source.counts.iter_mut().find(|(kind, _)| *kind == event.kind) {
            Some((_, count)) => *count += 1,
            None => push_exact(&mut source.counts, (event.kind, 1)),
        }
        // Every result of a check is an event, and repeats would push all else out of the history.
        if !(EventKind::OF_CHECK.contains(&event.kind) && source.holds(event.kind)) {
            for (kept, limit) in [(&mut source.recent, RECENT), (&mut self.history, limits::EVENT_HISTORY)] {
                if kept.len() == limit {
                    kept.pop_front();
                }
                kept.push_back(event.clone());
            }
            self.position += 1;
        }
        source.record(&published);
        let notice = Notice::Event(published);
        source.deliver(Channel::Event(event.kind), &notice);
        source.deliver(Channel::AllEvents, &notice);
        self.of_everything.deliver(&notice);
    }

    fn subscribe(&mut self, Subscription { id, subscriber, channels, busy }: Subscription) {
        if channels.is_empty() {
            self.of_everything.add(id, subscriber.clone());
        }
        for (name, channel, replay) in channels {
            let source = self.sources.entry(name.clone()).or_default();
            source.subscribers(channel).add(id, subscriber.clone());
            if let Some(notice) = source.past(name, channel, replay, busy.clone()) {
                subscriber.deliver(&notice);
            }
        }
    }

    /// Returns the events after position `after` in the history, and the position to pass in the next call.
    pub fn history(&self, after: u64) -> (Vec<Arc<Event>>, u64) {
        let seen = self.history.len().saturating_sub(self.position.saturating_sub(after) as usize);
        (self.history.range(seen..).cloned().collect(), self.position)
    }

    /// The latest events of one source.
    pub fn recent(&self, source: &str) -> Vec<Arc<Event>> {
        self.sources.get(source).into_iter().flat_map(|source| source.recent.iter().cloned()).collect()
    }

    /// How often each source has emitted each event.
    pub fn counts(&self) -> Vec<(Name, EventKind, u64)> {
        let sources = self.sources.iter();
        sources
            .flat_map(|(name, source)| source.counts.iter().map(|(kind, count)| (name.clone(), *kind, *count)))
            .collect()
    }
}
