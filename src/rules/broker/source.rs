//! What the broker knows of one source: who follows it, its latest status, and which of its events still hold.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::subscribers::Subscribers;
use super::{Channel, Notice, Published, Replay};
use crate::vocabulary::event::{Event, EventKind, Name};
use crate::vocabulary::health::Status;
use crate::vocabulary::status::JobStatus;
use crate::vocabulary::tokens::Busy;

#[derive(Default)]
pub(super) struct Source {
    channels: Vec<(Channel, Subscribers)>,
    pub counts: Vec<(EventKind, u64)>,
    /// The latest event of each kind, with its time. Whether one of a job still holds is told by the job's status. Any
    /// other source has no status to tell that, so an event of its own is kept only until another outdates it.
    latest: Vec<(Arc<Event>, Instant)>,
    pub recent: VecDeque<Arc<Event>>,
    /// The status of each job of this name, by ordinal. A source that is not a job has a single status, derived from
    /// its `healthy` and `unhealthy` events.
    statuses: Vec<JobStatus>,
    is_job: bool,
}

/// Leaves no spare room, since there are thousands of these lists and most have one or two items.
pub(super) fn push_exact<T>(list: &mut Vec<T>, item: T) {
    list.reserve_exact(1);
    list.push(item);
}

impl Source {
    pub fn subscribers(&mut self, channel: Channel) -> &mut Subscribers {
        let position = self.channels.iter().position(|(followed, _)| *followed == channel).unwrap_or_else(|| {
            push_exact(&mut self.channels, (channel, Subscribers::default()));
            self.channels.len() - 1
        });
        &mut self.channels[position].1
    }

    pub fn deliver(&self, channel: Channel, notice: &Notice) {
        if let Some((_, subscribers)) = self.channels.iter().find(|(followed, _)| *followed == channel) {
            subscribers.deliver(notice);
        }
    }

    pub fn holds(&self, kind: EventKind) -> bool {
        self.latest.iter().any(|(event, _)| event.kind == kind)
            && self.job_status(kind).is_none_or(|status| status.holds(kind))
    }

    /// The status that tells whether an event of this kind holds, if the event is a job's.
    fn job_status(&self, kind: EventKind) -> Option<JobStatus> {
        self.status().filter(|_| self.is_job && EventKind::OF_JOB.contains(&kind))
    }

    fn status(&self) -> Option<JobStatus> {
        self.statuses.iter().copied().reduce(JobStatus::with_namesake)
    }

    /// What a new subscriber of the channel is told at once.
    pub fn past(&self, name: Name, channel: Channel, replay: Replay, busy: Option<Busy>) -> Option<Notice> {
        let kind = match channel {
            Channel::Status => return Some(Notice::Status(name, self.status()?, busy)),
            Channel::AllEvents => return None,
            Channel::Event(kind) => kind,
        };
        let (event, at) = self.latest.iter().find(|(event, _)| event.kind == kind)?.clone();
        let is_wanted = match replay {
            Replay::Nothing => false,
            Replay::Present => self.holds(kind),
            Replay::Reached(after) => {
                let has_started =
                    kind == EventKind::Started && self.job_status(kind).is_some_and(|status| status.started);
                (has_started || self.holds(kind)) && after.is_none_or(|after| at > after)
            }
        };
        is_wanted.then_some(Notice::Event(Published { event, at, from_hook: false, hold: None, busy }))
    }

    pub fn record(&mut self, Published { event, at, busy, .. }: &Published) {
        use EventKind::*;
        let outdated: &[EventKind] = match event.kind {
            Started | Error => &[Error, ExitSuccess, ExitFailed, Stopping, Stopped, Failed, TimerExpired],
            Healthy => &[Unhealthy],
            Unhealthy => &[Healthy],
            ExitSuccess => &[ExitFailed],
            ExitFailed => &[ExitSuccess],
            EnterMaintenance => &[ExitMaintenance],
            ExitMaintenance => &[EnterMaintenance],
            Startup | Shutdown | Quit | Stopping | Stopped | TimerExpired | Failed => &[],
            // These events describe no lasting state, so they are never replayed.
            Signal | Changed | Deployed | DeployFailed | Custom(_) => return,
        };
        let outdated = if self.job_status(event.kind).is_some() { &[] } else { outdated };
        self.latest.retain(|(earlier, _)| earlier.kind != event.kind && !outdated.contains(&earlier.kind));
        push_exact(&mut self.latest, (event.clone(), *at));
        if EventKind::OF_CHECK.contains(&event.kind) && !self.is_job {
            let health = Some(if event.kind == Healthy { Status::Passing } else { Status::Critical });
            let status = JobStatus { running: true, checked: true, health, was_healthy: true, ..JobStatus::default() };
            self.set_status(&event.source, 0, status, busy.clone());
        }
    }

    pub fn set_job_status(&mut self, name: &Name, ordinal: u32, status: JobStatus, busy: Busy) {
        self.is_job = true;
        self.set_status(name, ordinal as usize, status, Some(busy));
    }

    fn set_status(&mut self, name: &Name, ordinal: usize, status: JobStatus, busy: Option<Busy>) {
        let before = self.status();
        if self.statuses.len() <= ordinal {
            self.statuses.reserve_exact(ordinal + 1 - self.statuses.len());
            self.statuses.resize(ordinal + 1, JobStatus::default());
        }
        self.statuses[ordinal] = status;
        let status = self.status().unwrap_or(status);
        if before != Some(status) {
            self.deliver(Channel::Status, &Notice::Status(name.clone(), status, busy));
        }
    }

    /// Discards the source's events and status. Returns a source with only its subscribers, or `None` if it has none.
    pub fn forget(mut self, name: &Name, busy: Option<Busy>) -> Option<Self> {
        if !self.statuses.is_empty() {
            self.deliver(Channel::Status, &Notice::Status(name.clone(), JobStatus::default(), busy));
        }
        self.channels.retain_mut(|(_, subscribers)| subscribers.prune());
        (!self.channels.is_empty()).then(|| Self { channels: self.channels, ..Self::default() })
    }
}
