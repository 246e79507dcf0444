//! Follows one service in the catalog, and emits when its passing instances change.

use std::rc::Rc;
use std::time::{Duration, Instant};

use actix::{Actor, ActorFutureExt, Addr, AsyncContext, Context, Handler, Message, MessageResult, fut};

use super::alarm::{Alarm, Timed};
use super::links::Links;
use super::tree::{Child, Importance, Kept, mailbox};
use crate::api::WatchView;
use crate::catalog::{Catalog, CatalogError, Instance, LastingFault};
use crate::config::watch::WatchSpec;
use crate::event::{Event, EventKind};
use crate::rules::pacing::{QueryPacer, Throttle};

const QUERY_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) struct Watch {
    state: Kept<WatchState>,
    alarm: Alarm,
}

struct WatchState {
    spec: WatchSpec,
    links: Rc<Links>,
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
        let throttle = Throttle::new(spec.interval, Instant::now());
        let state = WatchState {
            spec,
            links: links.clone(),
            catalog: links.network().catalog,
            instances: None,
            error: None,
            throttle,
            fault: LastingFault::default(),
        };
        (
            address,
            links.tree.supervise(name, Importance::optional(), mailbox, state, |state, _| Self {
                state,
                alarm: Alarm::default(),
            }),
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
        let detail = format!("{count} passing instance{}", if count == 1 { "" } else { "s" });
        self.state.links.publish(Event::new(self.state.spec.source(), kind, detail));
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
pub(super) struct DescribeWatch;

impl Handler<DescribeWatch> for Watch {
    type Result = MessageResult<DescribeWatch>;

    fn handle(&mut self, _: DescribeWatch, _: &mut Context<Self>) -> Self::Result {
        let WatchState { spec, instances, error, .. } = &*self.state;
        MessageResult(WatchView {
            name: spec.query.service.clone(),
            instances: instances.clone(),
            error: error.clone(),
        })
    }
}
