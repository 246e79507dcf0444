//! Follows a service's passing instances or some Consul keys, and emits events when they change.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use actix::{Actor, ActorFutureExt, Addr, AsyncContext, Context, Handler, Message, MessageResult, fut};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::alarm::{Alarm, Timed};
use super::links::Links;
use super::network::Network;
use super::tree::{Child, Importance, Kept, mailbox};
use crate::api::WatchView;
use crate::catalog::{CatalogError, Instance, LastingFault};
use crate::config::blocks::watch::{WatchSpec, Watched};
use crate::rules::pacing::{QueryPacer, Throttle};
use crate::vocabulary::event::{Event, EventKind};

const QUERY_TIMEOUT: Duration = Duration::from_secs(600);

pub(super) struct Watch {
    state: Kept<WatchState>,
    alarm: Alarm,
}

struct WatchState {
    spec: WatchSpec,
    links: Rc<Links>,
    network: Network,
    found: Option<Finding>,
    error: Option<String>,
    throttle: Throttle,
    fault: LastingFault,
}

#[derive(PartialEq)]
enum Finding {
    Instances(Vec<Instance>),
    Keys(BTreeMap<String, Vec<u8>>),
}

impl Finding {
    fn count(&self) -> usize {
        match self {
            Self::Instances(instances) => instances.len(),
            Self::Keys(keys) => keys.len(),
        }
    }
}

/// Queries the watched instances or keys. Also returns their version, to pass as `after` in the next query.
async fn look_up(subject: &Watched, network: &Network, after: u64) -> Result<(u64, Finding), CatalogError> {
    match (subject, &network.consul) {
        (Watched::Service(query), _) => {
            let snapshot = network.catalog.instances(query, after).await?;
            Ok((snapshot.version, Finding::Instances(snapshot.instances)))
        }
        (Watched::Keys(query), Some(consul)) => {
            consul.keys(query, after).await.map(|(version, keys)| (version, Finding::Keys(keys)))
        }
        (Watched::Keys(_), None) => Err(CatalogError::Failed("only Consul has keys".to_owned())),
    }
}

impl Watch {
    pub fn start(spec: WatchSpec, links: &Rc<Links>) -> (Addr<Self>, Child) {
        let (address, mailbox) = mailbox();
        let name = format!("watch:{}", spec.name);
        let throttle = Throttle::new(spec.interval, Instant::now());
        let state = WatchState {
            spec,
            links: links.clone(),
            network: links.network(),
            found: None,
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
        let (network, subject) = (self.state.network.clone(), self.state.spec.subject.clone());
        let asking = async move {
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            tokio::time::timeout(QUERY_TIMEOUT, look_up(&subject, &network, after)).await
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
            // A failed query keeps the last finding, and must not be taken for an empty result.
            let after = answer.map_or(0, |(version, found)| {
                watch.observe(found, ctx);
                version
            });
            watch.query(pacer, after, pause, ctx);
        }));
    }

    fn observe(&mut self, found: Finding, ctx: &mut Context<Self>) {
        let is_empty = found.count() == 0;
        let is_news = self.state.found.as_ref().map_or(!is_empty, |earlier| *earlier != found);
        self.state.found = Some(found);
        if is_news {
            self.state.throttle.pending = true;
            self.ring(ctx);
            self.emit(if is_empty { EventKind::Unhealthy } else { EventKind::Healthy });
        }
    }

    fn emit(&self, kind: EventKind) {
        let count = self.state.found.as_ref().map_or(0, Finding::count);
        let noun = if matches!(self.state.found, Some(Finding::Keys(_))) { "key" } else { "passing instance" };
        let detail = format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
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
pub(super) struct DescribeWatch {
    pub with_values: bool,
}

impl Handler<DescribeWatch> for Watch {
    type Result = MessageResult<DescribeWatch>;

    fn handle(&mut self, DescribeWatch { with_values }: DescribeWatch, _: &mut Context<Self>) -> Self::Result {
        let WatchState { spec, found, error, .. } = &*self.state;
        let mut view = WatchView { name: spec.name.clone(), error: error.clone(), ..WatchView::default() };
        if let Watched::Keys(query) = &spec.subject {
            *if query.is_prefix { &mut view.prefix } else { &mut view.key } = Some(query.path.clone());
        }
        match found {
            Some(Finding::Instances(instances)) => view.instances = Some(instances.clone()),
            Some(Finding::Keys(keys)) => {
                let text =
                    |(key, value): (&String, &Vec<u8>)| (key.clone(), String::from_utf8_lossy(value).into_owned());
                view.key_count = Some(keys.len());
                view.keys = with_values.then(|| keys.iter().map(text).collect());
                let binary = keys.iter().filter(|(_, value)| with_values && str::from_utf8(value).is_err());
                view.binary_keys = binary.map(|(key, value)| (key.clone(), BASE64_STANDARD.encode(value))).collect();
            }
            None => {}
        }
        MessageResult(view)
    }
}
