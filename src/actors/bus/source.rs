//! What the bus knows of one source: who follows it, and which of its events still hold.

use std::collections::VecDeque;
use std::sync::Arc;

use super::subscribers::Subscribers;
use super::{Channel, Notice};
use crate::actors::job::{SourceEnd, Standing};
use crate::event::{Event, EventKind, Name};
use crate::health::Status;

#[derive(Default)]
pub(super) struct Source {
    pub channels: Vec<(Channel, Subscribers)>,
    pub counts: Vec<(EventKind, u64)>,
    /// The events whose state still holds.
    pub facts: Vec<Arc<Event>>,
    pub recent: VecDeque<Arc<Event>>,
    pub standing: Option<Standing>,
    /// A job reports its standing. That of other sources follows from their events.
    pub is_job: bool,
    pub end: Option<SourceEnd>,
}

impl Source {
    pub fn deliver(&self, channel: Channel, notice: &Notice) {
        self.channels
            .iter()
            .filter(|(followed, _)| *followed == channel)
            .for_each(|(_, subscribers)| subscribers.deliver(notice));
    }

    pub fn holds(&self, kind: EventKind) -> bool {
        self.facts.iter().any(|fact| fact.kind == kind)
    }

    pub fn record(&mut self, event: &Arc<Event>) {
        use EventKind::*;
        let outdated: &[EventKind] = match event.kind {
            Started | Error => &[ExitSuccess, ExitFailed, Stopping, Stopped, Failed, TimerExpired],
            Healthy => &[Unhealthy],
            Unhealthy => &[Healthy],
            ExitSuccess => &[ExitFailed],
            ExitFailed => &[ExitSuccess],
            EnterMaintenance => &[ExitMaintenance],
            ExitMaintenance => &[EnterMaintenance],
            Startup | Shutdown | Quit | Stopping | Stopped | TimerExpired | Failed => &[],
            // These are moments, and leave no state.
            Signal | Changed | Deployed | DeployFailed | Custom(_) => return,
        };
        if event.kind == Started {
            self.end = None;
            self.facts.retain(|fact| fact.kind != Error);
        }
        self.facts.retain(|fact| fact.kind != event.kind && !outdated.contains(&fact.kind));
        self.facts.push(event.clone());
    }

    pub fn stand(&mut self, name: &Name, standing: Standing) {
        let health = standing.health.map(|status| status == Status::Passing);
        self.facts.retain(|fact| match fact.kind {
            EventKind::Healthy => health == Some(true),
            EventKind::Unhealthy => health == Some(false),
            _ => true,
        });
        if self.standing.replace(standing) != Some(standing) {
            self.deliver(Channel::Standing, &Notice::Standing(name.clone(), standing));
        }
    }
}
