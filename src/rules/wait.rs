//! When `pilotlight wait` returns, and with what.

use std::sync::Arc;

use super::broker::{Channel, Notice, Replay};
use crate::vocabulary::event::{Event, EventKind, Name};
use crate::vocabulary::status::JobStatus;

pub(crate) struct Waiter {
    kind: EventKind,
    /// The source's latest status, if the source is a job.
    job: Option<JobStatus>,
    /// An `exitSuccess` that does not end the wait yet, because not every instance has succeeded.
    heard: Option<Arc<Event>>,
}

#[derive(Clone, Debug)]
pub(crate) enum WaitResult {
    Came(Arc<Event>),
    CannotCome,
}

impl Waiter {
    pub fn new(kind: EventKind, is_job: bool) -> Self {
        Self { kind, job: is_job.then(JobStatus::default), heard: None }
    }

    /// The event's channel comes before the status, so that the answer is the event that began the state, where there
    /// was one.
    pub fn channels(&self, source: Name) -> Vec<(Name, Channel, Replay)> {
        [Channel::Event(self.kind), Channel::Status].map(|channel| (source.clone(), channel, Replay::Present)).into()
    }

    pub fn hear(&mut self, notice: &Notice) -> Option<WaitResult> {
        let mut is_over = false;
        match notice {
            Notice::Event(published) => self.heard = Some(published.event.clone()),
            Notice::Status(source, status, _) if self.job.is_some() => {
                (self.job, is_over) = (Some(*status), status.outlook.ending().is_some());
                // A state can begin with no event, as when a job that has never run is stopped.
                if status.holds(self.kind) {
                    self.heard.get_or_insert_with(|| Arc::new(Event::new(source.clone(), self.kind, "")));
                }
            }
            Notice::Status(..) => {}
            Notice::Removed => is_over = true,
        }
        let is_whole = self.kind != EventKind::ExitSuccess || self.job.is_none_or(|status| status.succeeded);
        self.heard.take_if(|_| is_whole).map(WaitResult::Came).or(is_over.then_some(WaitResult::CannotCome))
    }
}
