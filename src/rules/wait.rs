//! When `pilotlight wait` returns, and with what.

use std::sync::Arc;

use super::broker::{Channel, Notice, Replay};
use crate::vocabulary::event::{Event, EventKind, Name};

pub(crate) struct Waiter {
    kind: EventKind,
    /// One instance's `exitSuccess` is not yet the job's. This is whether all have succeeded, or need not.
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

    /// The event comes first, so that one which holds wins over the end of its source.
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
