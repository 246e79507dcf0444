//! The addresses and handles that every actor may use.

use std::cell::RefCell;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use actix::Addr;
use tokio::sync::Semaphore;

use super::board::Board;
use super::bus::{Bus, Publish};
use super::discovery::Discovery;
use super::reaper::Reaper;
use super::supervisor::Supervisor;
use super::telemetry::Telemetry;
use super::tokens::Activity;
use super::tree::Tree;
use crate::catalog::{Catalog, Consul};
use crate::config::interfaces::{Addresses, Interface};
use crate::event::Event;
use crate::logs::Logger;

pub(crate) struct Links {
    pub(crate) supervisor: Addr<Supervisor>,
    pub(crate) tree: Tree,
    pub(crate) bus: Addr<Bus>,
    pub(super) reaper: Addr<Reaper>,
    pub(super) discovery: Addr<Discovery>,
    pub(super) board: Addr<Board>,
    pub(super) telemetry: Addr<Telemetry>,
    pub(super) logger: Logger,
    /// While it is busy, the supervisor has a reason to stay.
    pub(super) activity: Activity,
    pub(super) hostname: String,
    /// One for each connection that the proxies may have open.
    pub(super) proxy_permits: Arc<Semaphore>,
    /// A reload replaces it.
    pub(super) site: RefCell<Site>,
}

/// The catalog, and our place in the network.
#[derive(Clone)]
pub(super) struct Site {
    pub catalog: Rc<dyn Catalog>,
    /// The same catalog, if it is Consul.
    pub consul: Option<Rc<Consul>>,
    pub addresses: Arc<Addresses>,
}

impl Links {
    pub(super) fn publish(&self, event: Event) {
        self.bus.do_send(Publish::new(event, self.activity.busy()));
    }

    pub(super) fn site(&self) -> Site {
        self.site.borrow().clone()
    }

    pub(super) fn address(&self, interfaces: &[Interface]) -> Option<IpAddr> {
        self.site.borrow().addresses.choose(interfaces).ok()
    }
}
