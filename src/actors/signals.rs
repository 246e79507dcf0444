//! Turns Unix signals into messages to the supervisor.

use std::collections::BTreeSet;

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message, fut};
use futures_util::stream::{self, SelectAll, StreamExt};
use tokio::signal::unix::{SignalKind, signal};

use super::supervisor::{Signalled, Supervisor};
use super::tree::Kept;
use crate::process;

pub(super) struct SignalRouter {
    pub caught: Kept<BTreeSet<i32>>,
    pub supervisor: Addr<Supervisor>,
}

impl SignalRouter {
    fn catch(&self, numbers: impl Iterator<Item = i32>, ctx: &mut Context<Self>) {
        let arrivals = |number| {
            let mut arrivals = signal(SignalKind::from_raw(number))
                .inspect_err(|error| tracing::warn!("cannot catch signal {number}: {error}"))
                .ok()?;
            Some(stream::poll_fn(move |cx| arrivals.poll_recv(cx).map(|arrival| arrival.map(|()| number))))
        };
        let mut all: SelectAll<_> = numbers.filter_map(arrivals).collect();
        let supervisor = self.supervisor.clone();
        ctx.spawn(fut::wrap_future(async move {
            // Waiting for each to be handled makes the signals of a storm merge.
            while let Some(number) = all.next().await {
                let _ = supervisor.send(Signalled(number)).await;
            }
        }));
    }
}

impl Actor for SignalRouter {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.catch(self.caught.iter().copied(), ctx);
        process::own::unblock_signals();
    }
}

/// Catches these signals too.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Catch(pub BTreeSet<i32>);

impl Handler<Catch> for SignalRouter {
    type Result = ();

    fn handle(&mut self, Catch(mut numbers): Catch, ctx: &mut Context<Self>) {
        numbers.retain(|number| self.caught.insert(*number));
        self.catch(numbers.into_iter(), ctx);
    }
}
