//! Follows one service in the catalog, and emits when its passing instances change.

use std::rc::Rc;
use std::time::{Duration, Instant};

use actix::{Actor, ActorFutureExt, Addr, AsyncContext, Context, Handler, Message, MessageResult, fut};

use super::Links;
use super::alarm::{Alarm, Timed};

use super::extension::Host;
use super::pacing::QueryPacer;
use super::tree::{Child, Kept, Need, mailbox};
use crate::api::WatchView;
use crate::catalog::{Catalog, CatalogError, Instance, LastingFault};
use crate::config::watch::WatchSpec;
use crate::event::EventKind;

const QUERY_TIMEOUT: Duration = Duration::from_secs(600);

/// Lets `changed` through at most once in each interval, and loses no last change.
struct Throttle {
    interval: Duration,
    open_at: Instant,
    pending: bool,
}

impl Throttle {
    fn new(interval: Duration, now: Instant) -> Self {
        Self { interval, open_at: now + interval, pending: false }
    }

    /// Whether to emit now.
    fn pass(&mut self, now: Instant) -> bool {
        let passes = self.pending && self.open_at <= now;
        if passes {
            *self = Self::new(self.interval, now);
        }
        passes
    }

    fn deadline(&self) -> Option<Instant> {
        self.pending.then_some(self.open_at)
    }
}

pub(super) struct Watch {
    state: Kept<WatchState>,
    alarm: Alarm,
}

struct WatchState {
    spec: WatchSpec,
    host: Host,
    catalog: Rc<dyn Catalog>,
    instances: Option<Vec<Instance>>,
    error: Option<String>,
    throttle: Throttle,
    fault: LastingFault,
}

impl Watch {
    pub fn start(spec: WatchSpec, links: &Rc<Links>) -> (Addr<Self>, Child) {
        let (address, mailbox) = mailbox();
        let name = format!("watch:{}", spec.query.service);
        let (host, throttle) = (Host::of_built_in(spec.source(), links), Throttle::new(spec.interval, Instant::now()));
        let state = WatchState {
            spec,
            host,
            catalog: links.site().catalog,
            instances: None,
            error: None,
            throttle,
            fault: LastingFault::default(),
        };
        (
            address,
            links
                .tree
                .supervise(name, Need::optional(), mailbox, state, |state, _| Self { state, alarm: Alarm::default() }),
        )
    }

    fn query(&mut self, mut pacer: QueryPacer, after: u64, pause: Duration, ctx: &mut Context<Self>) {
        let (catalog, query) = (self.state.catalog.clone(), self.state.spec.query.clone());
        let asking = async move {
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            tokio::time::timeout(QUERY_TIMEOUT, catalog.instances(&query, after)).await
        };
        ctx.spawn(fut::wrap_future(asking).map(move |answer, watch: &mut Self, ctx| {
            let answer = match answer {
                Ok(answer) => answer,
                // Nothing has changed for a long time, or the catalog has lost our query.
                Err(_) if after > 0 => return watch.query(pacer, 0, Duration::ZERO, ctx),
                Err(_) => Err(CatalogError::Failed("the catalog gave no answer".to_owned())),
            };
            let state = &mut *watch.state;
            state.fault.note(&state.spec.source(), answer.as_ref().map(drop));
            state.error = answer.as_ref().err().map(CatalogError::to_string);
            let pause = pacer.pause(answer.is_ok(), Instant::now());
            // A failed query is not an empty set.
            let after = answer.map_or(0, |snapshot| {
                watch.observe(snapshot.instances, ctx);
                snapshot.version
            });
            watch.query(pacer, after, pause, ctx);
        }));
    }

    fn observe(&mut self, instances: Vec<Instance>, ctx: &mut Context<Self>) {
        let is_empty = instances.is_empty();
        let earlier = self.state.instances.replace(instances).unwrap_or_default();
        if self.state.instances.as_ref() != Some(&earlier) {
            self.state.throttle.pending = true;
            self.ring(ctx);
            self.emit(if is_empty { EventKind::Unhealthy } else { EventKind::Healthy });
        }
    }

    fn emit(&self, kind: EventKind) {
        let count = self.state.instances.as_ref().map_or(0, Vec::len);
        self.state.host.emit(kind.name(), format!("{count} passing instance{}", if count == 1 { "" } else { "s" }));
    }
}

impl Actor for Watch {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.query(QueryPacer::new(Instant::now()), 0, Duration::ZERO, ctx);
        self.ring(ctx);
    }
}

impl Timed for Watch {
    fn alarm(&mut self) -> &mut Alarm {
        &mut self.alarm
    }

    fn ring(&mut self, ctx: &mut Context<Self>) {
        if self.state.throttle.pass(Instant::now()) {
            self.emit(EventKind::Changed);
        }
        self.set_alarm(self.state.throttle.deadline(), ctx);
    }
}

#[derive(Message)]
#[rtype(result = "WatchView")]
pub(super) struct Describe;

impl Handler<Describe> for Watch {
    type Result = MessageResult<Describe>;

    fn handle(&mut self, _: Describe, _: &mut Context<Self>) -> Self::Result {
        let WatchState { spec, instances, error, .. } = &*self.state;
        MessageResult(WatchView {
            name: spec.query.service.clone(),
            instances: instances.clone(),
            error: error.clone(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_pass_once_an_interval_and_the_last_is_kept() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut throttle = Throttle::new(Duration::from_secs(10), start);
        let mut change = |seconds| {
            throttle.pending = true;
            (throttle.pass(at(seconds)), throttle.deadline())
        };
        assert_eq!(change(1), (false, Some(at(10))));
        assert_eq!(change(10), (true, None));
        assert_eq!(change(12), (false, Some(at(20))));
        assert_eq!(change(45), (true, None));
    }
}
