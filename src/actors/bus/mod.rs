//! Carries each event to its subscribers, and remembers what still holds for those who come later.

mod source;
mod subscribers;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use actix::{Actor, Context, Handler, Message, MessageResult};

pub(crate) use subscribers::Subscriber;

use super::job::{SourceEnd, Standing};
use super::tokens::{Busy, Hold};
use super::tree::Kept;
use crate::event::{Event, EventKind, Name};
use crate::health::Status;
use crate::limits;
use source::Source;
use subscribers::Subscribers;

/// Events kept for each source's `status`.
const RECENT: usize = 8;

/// What a subscriber follows of one source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Event(EventKind),
    AllEvents,
    Standing,
    End,
}

#[derive(Clone, Message)]
#[rtype(result = "()")]
pub(crate) enum Notice {
    Event(Publish),
    Standing(Name, Standing),
    Removed,
    End(SourceEnd, #[expect(dead_code, reason = "it is kept for its drop")] Option<Busy>),
}

#[derive(Default)]
pub(crate) struct BusState {
    sources: HashMap<Name, Source>,
    of_everything: Subscribers,
    history: VecDeque<Arc<Event>>,
    /// How many events have entered the history.
    position: u64,
}

pub(crate) struct Bus(pub Kept<BusState>);

impl Actor for Bus {
    type Context = Context<Self>;
}

/// An event on its way.
#[derive(Clone, Message)]
#[rtype(result = "()")]
pub(crate) struct Publish {
    pub event: Arc<Event>,
    pub at: Instant,
    pub from_hook: bool,
    /// A job that the event triggers keeps this until its run is over.
    pub hold: Option<Hold>,
    pub _busy: Option<Busy>,
}

impl Publish {
    pub fn new(event: Event, busy: impl Into<Option<Busy>>) -> Self {
        Self { event: Arc::new(event), at: Instant::now(), from_hook: false, hold: None, _busy: busy.into() }
    }
}

impl Handler<Publish> for Bus {
    type Result = ();

    fn handle(&mut self, published: Publish, _: &mut Context<Self>) {
        let (state, event) = (&mut *self.0, published.event.clone());
        let source = state.sources.entry(event.source.clone()).or_default();
        match source.counts.iter_mut().find(|(kind, _)| *kind == event.kind) {
            Some((_, count)) => *count += 1,
            None => source.counts.push((event.kind, 1)),
        }
        let is_health = EventKind::OF_CHECK.contains(&event.kind);
        // Every result of a check is an event, and repeats would push all else out of the history.
        if !(is_health && source.holds(event.kind)) {
            for (kept, limit) in [(&mut source.recent, RECENT), (&mut state.history, limits::EVENT_HISTORY)] {
                if kept.len() == limit {
                    kept.pop_front();
                }
                kept.push_back(event.clone());
            }
            state.position += 1;
        }
        source.record(&event);
        if is_health && !source.is_job {
            let health = if event.kind == EventKind::Healthy { Status::Passing } else { Status::Critical };
            source.stand(&event.source, Standing { running: true, checked: true, health: Some(health) });
        }
        let notice = Notice::Event(published);
        source.deliver(Channel::Event(event.kind), &notice);
        source.deliver(Channel::AllEvents, &notice);
        state.of_everything.deliver(&notice);
    }
}

/// A job's standing has changed.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Stand(pub Name, pub Standing);

impl Handler<Stand> for Bus {
    type Result = ();

    fn handle(&mut self, Stand(name, standing): Stand, _: &mut Context<Self>) {
        let source = self.0.sources.entry(name.clone()).or_default();
        source.is_job = true;
        source.stand(&name, standing);
    }
}

/// Every job of a name has ended for good.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct End(pub SourceEnd, pub Busy);

impl Handler<End> for Bus {
    type Result = ();

    fn handle(&mut self, End(end, busy): End, _: &mut Context<Self>) {
        let source = self.0.sources.entry(end.source.clone()).or_default();
        source.end = Some(end.clone());
        source.deliver(Channel::End, &Notice::End(end, Some(busy)));
    }
}

/// What a new subscriber hears of the past.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Replay {
    Nothing,
    /// What holds now: `started` only while a process runs.
    Present,
    /// Also `started` of a process that has ended since, which is enough for a dependency.
    Reached,
}

#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct Subscribe {
    pub id: u64,
    pub subscriber: Arc<dyn Subscriber>,
    /// Empty for every event of every source.
    pub channels: Vec<(Name, Channel, Replay)>,
    pub busy: Option<Busy>,
}

impl Handler<Subscribe> for Bus {
    type Result = ();

    fn handle(&mut self, Subscribe { id, subscriber, channels, busy }: Subscribe, _: &mut Context<Self>) {
        if channels.is_empty() {
            self.0.of_everything.add(id, subscriber.clone());
        }
        for (name, channel, replay) in channels {
            let source = self.0.sources.entry(name.clone()).or_default();
            if !source.channels.iter().any(|(followed, _)| *followed == channel) {
                source.channels.push((channel, Subscribers::default()));
            }
            for (_, subscribers) in source.channels.iter_mut().filter(|(followed, _)| *followed == channel) {
                subscribers.add(id, subscriber.clone());
            }
            let is_running = source.standing.is_some_and(|standing| standing.running);
            let past = match channel {
                _ if replay == Replay::Nothing => None,
                Channel::Event(EventKind::Started) if replay == Replay::Present && !is_running => None,
                Channel::Event(kind) => source.facts.iter().find(|fact| fact.kind == kind).map(|fact| {
                    Notice::Event(Publish {
                        event: fact.clone(),
                        at: Instant::now(),
                        from_hook: false,
                        hold: None,
                        _busy: busy.clone(),
                    })
                }),
                Channel::AllEvents => None,
                Channel::Standing => source.standing.map(|standing| Notice::Standing(name, standing)),
                Channel::End => source.end.clone().map(|end| Notice::End(end, busy.clone())),
            };
            past.inspect(|notice| subscriber.deliver(notice));
        }
    }
}

/// These sources are gone, or begin anew: nothing that they said holds any more.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Forget(pub Vec<Name>);

impl Handler<Forget> for Bus {
    type Result = ();

    fn handle(&mut self, Forget(names): Forget, _: &mut Context<Self>) {
        for name in names {
            let Some(mut source) = self.0.sources.remove(&name) else { continue };
            if source.standing.is_some() {
                source.stand(&name, Standing::default());
            }
            source.channels.retain_mut(|(_, subscribers)| subscribers.prune());
            if !source.channels.is_empty() {
                self.0.sources.insert(name, Source { channels: source.channels, ..Source::default() });
            }
        }
    }
}

/// These jobs have left the configuration, so whoever waits for one of their events need not.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Remove(pub Vec<Name>);

impl Handler<Remove> for Bus {
    type Result = ();

    fn handle(&mut self, Remove(names): Remove, _: &mut Context<Self>) {
        let sources = names.iter().filter_map(|name| self.0.sources.get(name));
        sources.for_each(|source| source.deliver(Channel::End, &Notice::Removed));
    }
}

/// The events after a position in the history, and the position after them.
#[derive(Message)]
#[rtype(result = "(Vec<Arc<Event>>, u64)")]
pub(super) struct History {
    pub after: u64,
}

impl Handler<History> for Bus {
    type Result = MessageResult<History>;

    fn handle(&mut self, History { after }: History, _: &mut Context<Self>) -> Self::Result {
        let BusState { history, position, .. } = &*self.0;
        let seen = history.len().saturating_sub(position.saturating_sub(after) as usize);
        MessageResult((history.range(seen..).cloned().collect(), *position))
    }
}

/// The latest events of one source.
#[derive(Message)]
#[rtype(result = "Vec<Arc<Event>>")]
pub(super) struct Recent(pub Name);

impl Handler<Recent> for Bus {
    type Result = Vec<Arc<Event>>;

    fn handle(&mut self, Recent(name): Recent, _: &mut Context<Self>) -> Self::Result {
        self.0.sources.get(&name).into_iter().flat_map(|source| source.recent.iter().cloned()).collect()
    }
}

/// How often each source has emitted each event.
#[derive(Message)]
#[rtype(result = "Vec<(Name, EventKind, u64)>")]
pub(super) struct Counts;

impl Handler<Counts> for Bus {
    type Result = Vec<(Name, EventKind, u64)>;

    fn handle(&mut self, _: Counts, _: &mut Context<Self>) -> Self::Result {
        let sources = self.0.sources.iter();
        sources
            .flat_map(|(name, source)| source.counts.iter().map(|(kind, count)| (name.clone(), *kind, *count)))
            .collect()
    }
}
