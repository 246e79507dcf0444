//! When `pilotlight wait` returns, and with what.

use std::sync::Arc;

use super::broker::{Channel, Notice, Replay};
use crate::vocabulary::event::{Event, EventKind, Name};

pub(crate) struct Waiter {
    kind: EventKind,
    /// Whether `heard` may end the wait. One instance's `exitSuccess` ends it only once all instances have succeeded.
    is_confirmed: bool,
    needs_every_instance: bool,
    heard: Option<Arc<Event>>,
}

#[derive(Clone, Debug)]
pub(crate) enum WaitResult {
    Came(Arc<Event>),
    CannotCome,
}

impl Waiter {
    pub fn new(kind: EventKind, is_job: bool) -> Self {
        let needs_every_instance = is_job && kind == EventKind::ExitSuccess;
        Self { kind, is_confirmed: !needs_every_instance, needs_every_instance, heard: None }
    }

    /// The event's channel comes before the status, so that an event which still holds ends the wait with `Came` even
    /// if its source has ended.
    pub fn channels(&self, source: Name) -> Vec<(Name, Channel, Replay)> {
        [Channel::Event(self.kind), Channel::Status].map(|channel| (source.clone(), channel, Replay::Present)).into()
    }

    pub fn hear(&mut self, notice: &Notice) -> Option<WaitResult> {
        let mut is_over = false;
        match notice {
            Notice::Event(published) => self.heard = Some(published.event.clone()),
            Notice::Status(_, status, _) => {
                self.is_confirmed = status.succeeded || !self.needs_every_instance;
                is_over = status.outlook.ending().is_some();
            }
            Notice::Removed => is_over = true,
        }
        self.heard.take_if(|_| self.is_confirmed).map(WaitResult::Came).or(is_over.then_some(WaitResult::CannotCome))
    }
}
