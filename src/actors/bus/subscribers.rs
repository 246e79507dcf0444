//! Who can follow a source, and how each is told.

use std::collections::BTreeMap;
use std::sync::Arc;

use actix::Recipient;
use tokio::sync::mpsc;

use super::Notice;
use crate::event::Event;

pub(crate) trait Subscriber: Send + Sync {
    fn deliver(&self, notice: &Notice);

    fn is_gone(&self) -> bool;
}

impl Subscriber for Recipient<Notice> {
    fn deliver(&self, notice: &Notice) {
        self.do_send(notice.clone());
    }

    fn is_gone(&self) -> bool {
        !self.connected()
    }
}

impl Subscriber for Recipient<Event> {
    fn deliver(&self, notice: &Notice) {
        if let Notice::Event(published) = notice {
            self.do_send(Event::clone(&published.event));
        }
    }

    fn is_gone(&self) -> bool {
        !self.connected()
    }
}

/// For one who needs only the first event. `None` says that the source has ended.
impl Subscriber for mpsc::Sender<Option<Arc<Event>>> {
    fn deliver(&self, notice: &Notice) {
        match notice {
            Notice::Event(published) => _ = self.try_send(Some(published.event.clone())),
            Notice::End(..) | Notice::Removed => _ = self.try_send(None),
            Notice::Standing(..) => {}
        }
    }

    fn is_gone(&self) -> bool {
        self.is_closed()
    }
}

/// By their ids, which gives the order of the file and makes subscribing twice harmless.
#[derive(Default)]
pub(super) struct Subscribers(BTreeMap<u64, Arc<dyn Subscriber>>);

impl Subscribers {
    pub fn add(&mut self, id: u64, subscriber: Arc<dyn Subscriber>) {
        if self.0.len().is_power_of_two() {
            self.prune();
        }
        self.0.insert(id, subscriber);
    }

    /// Forgets those that are gone, and returns whether any is left.
    pub fn prune(&mut self) -> bool {
        self.0.retain(|_, subscriber| !subscriber.is_gone());
        !self.0.is_empty()
    }

    pub fn deliver(&self, notice: &Notice) {
        self.0.values().for_each(|subscriber| subscriber.deliver(notice));
    }
}
