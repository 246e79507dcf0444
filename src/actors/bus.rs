//! The actor that wraps `Broker`, which delivers events and statuses to their subscribers.

use std::sync::Arc;

use actix::{Actor, Context, Handler, Message, MessageResult, Recipient};

use super::tree::Kept;
use crate::rules::broker::{Broker, BusMessage, Notice, Subscriber};
use crate::vocabulary::event::{Event, EventKind, Name};

pub(crate) struct Bus(pub Kept<Broker>);

impl Actor for Bus {
    type Context = Context<Self>;
}

impl Message for BusMessage {
    type Result = ();
}

impl Message for Notice {
    type Result = ();
}

impl Subscriber for Recipient<Notice> {
    fn deliver(&self, notice: &Notice) {
        self.do_send(notice.clone());
    }

    fn is_gone(&self) -> bool {
        !self.connected()
    }
}

impl Handler<BusMessage> for Bus {
    type Result = ();

    fn handle(&mut self, message: BusMessage, _: &mut Context<Self>) {
        self.0.step(message);
    }
}

/// Asks for the events that follow position `after` in the history, and for the position to ask from next time.
#[derive(Message)]
#[rtype(result = "(Vec<Arc<Event>>, u64)")]
pub(super) struct History {
    pub after: u64,
}

impl Handler<History> for Bus {
    type Result = MessageResult<History>;

    fn handle(&mut self, History { after }: History, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.0.history(after))
    }
}

/// The latest events of one source.
#[derive(Message)]
#[rtype(result = "Vec<Arc<Event>>")]
pub(super) struct Recent(pub Name);

impl Handler<Recent> for Bus {
    type Result = Vec<Arc<Event>>;

    fn handle(&mut self, Recent(name): Recent, _: &mut Context<Self>) -> Self::Result {
        self.0.recent(&name)
    }
}

/// How often each source has emitted each event.
#[derive(Message)]
#[rtype(result = "Vec<(Name, EventKind, u64)>")]
pub(super) struct Counts;

impl Handler<Counts> for Bus {
    type Result = Vec<(Name, EventKind, u64)>;

    fn handle(&mut self, _: Counts, _: &mut Context<Self>) -> Self::Result {
        self.0.counts()
    }
}
