//! Turns Unix signals into messages to the supervisor.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::Pin;
use std::task::{self, Poll};

use actix::{Actor, ActorFuture, AsyncContext, Context, Handler, Message, Recipient};
use tokio::signal::unix::{self, SignalKind};

use super::tree::Kept;
use crate::system::process::{self, Signal};

#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Signalled(pub Signal);

pub(super) struct SignalRouter {
    /// This outlives the actor, so that a signal which comes during a rebuild is not lost.
    pub caught: Kept<Caught>,
    pub supervisor: Recipient<Signalled>,
}

/// A signal that comes again before it has been passed on counts once.
pub(super) struct Caught(BTreeMap<Signal, unix::Signal>);

impl Caught {
    pub fn new(signals: BTreeSet<Signal>) -> Self {
        let mut caught = Self(BTreeMap::new());
        process::startup::cancel_timer();
        caught.add(signals);
        process::startup::unblock_signals();
        caught
    }

    fn add(&mut self, signals: BTreeSet<Signal>) {
        for signal in signals {
            if !self.0.contains_key(&signal) {
                process::dispositions::note_handler(signal.number());
                let arrivals = unix::signal(SignalKind::from_raw(signal.number()))
                    .inspect_err(|error| tracing::warn!("cannot catch {signal}: {error}"));
                self.0.extend(arrivals.map(|arrivals| (signal, arrivals)));
            }
        }
    }
}

/// Passes signals on for as long as the actor lives.
struct Forwarding;

impl ActorFuture<SignalRouter> for Forwarding {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        router: &mut SignalRouter,
        _: &mut Context<SignalRouter>,
        task: &mut task::Context<'_>,
    ) -> Poll<()> {
        for (signal, arrivals) in &mut router.caught.0 {
            while let Poll::Ready(Some(())) = arrivals.poll_recv(task) {
                router.supervisor.do_send(Signalled(*signal));
            }
        }
        Poll::Pending
    }
}

impl Actor for SignalRouter {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        ctx.spawn(Forwarding);
    }
}

/// Catches these signals too.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Catch(pub BTreeSet<Signal>);

impl Handler<Catch> for SignalRouter {
    type Result = ();

    fn handle(&mut self, Catch(signals): Catch, _: &mut Context<Self>) {
        self.caught.add(signals);
    }
}
