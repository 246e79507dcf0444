//! The addresses and handles that every actor may use.

use std::cell::RefCell;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use actix::{Addr, Recipient};
use tokio::sync::Semaphore;

use super::attachments::Attachments;
use super::bus::Bus;
use super::discovery::Discovery;
use super::messages::{CheckNews, RecordValues};
use super::network::{Network, SharedNetwork};
use super::reaper::Reaper;
use super::tree::Tree;
use crate::config::Config;
use crate::config::blocks::interfaces::Interface;
use crate::logs::Logger;
use crate::rules::broker::{BusMessage, Published};
use crate::rules::supervision::SupervisionInput;
use crate::vocabulary::event::Event;
use crate::vocabulary::tokens::Activity;

pub(crate) struct Links {
    pub(crate) supervisor: Recipient<SupervisionInput>,
    pub(crate) tree: Tree,
    pub(crate) bus: Addr<Bus>,
    pub(super) reaper: Addr<Reaper>,
    pub(super) discovery: Addr<Discovery>,
    pub(super) check_news: Recipient<CheckNews>,
    pub(super) metrics: Recipient<RecordValues>,
    pub(super) logger: Logger,
    /// The supervisor does not exit on its own while any `Busy` token of this activity exists.
    pub(super) activity: Activity,
    pub(super) hostname: String,
    /// One permit for each connection that the proxies may have open.
    pub(super) proxy_permits: Arc<Semaphore>,
    pub(super) network: SharedNetwork,
    pub(super) attachments: Attachments,
    /// The configuration in force.
    pub(super) config: RefCell<Arc<Config>>,
}

impl Links {
    pub(super) fn publish(&self, event: Event) {
        self.bus.do_send(BusMessage::Publish(Published::new(event, Instant::now(), self.activity.busy())));
    }

    pub(super) fn network(&self) -> Network {
        self.network.borrow().clone()
    }

    pub(super) fn address(&self, interfaces: &[Interface]) -> Option<IpAddr> {
        self.network.borrow().addresses.choose(interfaces).ok()
    }
}
