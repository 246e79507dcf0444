//! The subscribers of one channel.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Notice;

pub(crate) trait Subscriber: Send + Sync {
    /// Must not block.
    fn deliver(&self, notice: &Notice);

    fn is_gone(&self) -> bool;
}

/// Keyed by subscription id, so jobs are notified in the order of the configuration and subscribing twice is harmless.
#[derive(Default)]
pub(super) struct Subscribers(BTreeMap<u64, Arc<dyn Subscriber>>);

impl Subscribers {
    pub fn add(&mut self, id: u64, subscriber: Arc<dyn Subscriber>) {
        if self.0.len().is_power_of_two() {
            self.prune();
        }
        self.0.insert(id, subscriber);
    }

    /// Removes the subscribers that are gone, and returns whether any is left.
    pub fn prune(&mut self) -> bool {
        self.0.retain(|_, subscriber| !subscriber.is_gone());
        !self.0.is_empty()
    }

    pub fn deliver(&self, notice: &Notice) {
        for subscriber in self.0.values() {
            subscriber.deliver(notice);
        }
    }
}
