//! Keeps the metrics that others submit, and serves the telemetry port where one is configured.

mod exposition;
mod family;
mod proxy;
mod values;

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use actix::{Actor, Addr, Context, Handler, Message, MessageResult, Recipient};
use prometheus::proto::{MetricFamily, MetricType};
use tokio::net::TcpListener;

use super::discovery;
use super::messages::{CountRequest, ExtensionNews, ListExtensions, RecordValues};
use super::services::Services;
use super::tree::Kept;
use crate::api::ExtensionView;
use crate::catalog::{Service, ServiceCheck};
use crate::config::blocks::telemetry::TelemetrySpec;
use crate::net::server::Connections;
use crate::proxy::bind_listener;
use crate::system::task::Task;
use crate::system::text::suggestion;
use crate::vocabulary::health::Status;
use family::family;
use values::Declared;

const SERVICE: &str = "containerpilot";
const TTL: Duration = Duration::from_secs(15);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Telemetry(pub Kept<TelemetryState>);

pub(crate) struct TelemetryState {
    services: Rc<Services>,
    /// This actor's own address, through which `/metrics` asks for the metrics kept here.
    families: Recipient<Families>,
    declared: Vec<Declared>,
    requests: BTreeMap<(u16, &'static str), u64>,
    extensions: HashMap<String, ExtensionView>,
    /// The tasks that accept on the port.
    accepting: Vec<Task>,
    service: Option<Service>,
    listed: bool,
}

impl Actor for Telemetry {
    type Context = Context<Self>;
}

/// Listens at the advertised address as ContainerPilot does, and on loopback too where that is free.
pub(crate) fn bind(address: IpAddr, port: u16) -> Result<Vec<std::net::TcpListener>, String> {
    let everywhere = if address.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
    let main = match bind_listener((address, port).into()) {
        // A static address may belong to a NAT in front of us. It cannot be bound, so listen on all addresses.
        Err(error) if matches!(error.kind(), io::ErrorKind::AddrNotAvailable | io::ErrorKind::InvalidInput) => {
            bind_listener((everywhere, port).into())
        }
        bound => bound,
    };
    let main =
        main.map_err(|error| format!("telemetry.port: cannot listen on {}: {error}", SocketAddr::new(address, port)))?;
    Ok([main].into_iter().chain(bind_listener((Ipv4Addr::LOCALHOST, port).into())).collect())
}

impl TelemetryState {
    pub fn new(services: &Rc<Services>, address: &Addr<Telemetry>) -> Self {
        Self {
            families: address.clone().recipient(),
            services: services.clone(),
            declared: Vec::new(),
            requests: BTreeMap::new(),
            extensions: HashMap::new(),
            accepting: Vec::new(),
            service: None,
            listed: true,
        }
    }

    fn serve(&mut self, listeners: Vec<std::net::TcpListener>) {
        let connections = Rc::new(RefCell::new(Connections::default()));
        let accept = |listener: TcpListener| {
            let (services, families, connections) = (self.services.clone(), self.families.clone(), connections.clone());
            Task::spawn(async move {
                loop {
                    let Ok((connection, _)) = listener.accept().await else {
                        tokio::time::sleep(ACCEPT_RETRY).await;
                        continue;
                    };
                    let (services, families) = (services.clone(), families.clone());
                    let room = connections.borrow_mut().serve(connection, move |request| {
                        exposition::answer(services.clone(), families.clone(), request)
                    });
                    room.await;
                }
            })
        };
        let listeners = listeners
            .into_iter()
            .filter_map(|listener| listener.set_nonblocking(true).and_then(|()| TcpListener::from_std(listener)).ok());
        self.accepting = listeners.map(accept).collect();
    }

    fn describe_service(&self, spec: &TelemetrySpec) -> Option<Service> {
        let mut service = Service::new(
            format!("{SERVICE}-{}", self.services.hostname),
            SERVICE,
            self.services.address(&spec.interfaces)?,
            spec.port,
        );
        service.tags = spec.tags.iter().cloned().chain([env!("CARGO_PKG_VERSION").to_owned()]).collect();
        let check = ServiceCheck::new(format!("service:{}", service.id), TTL, Status::Passing);
        service.checks =
            vec![ServiceCheck { name: format!("Service '{SERVICE}' check"), output: "ok".to_owned(), ..check }];
        Some(service)
    }

    fn announce(&self, service: Option<&Service>, listed: bool) {
        if let Some(service) = service.cloned() {
            self.services.discovery.do_send(if listed {
                discovery::DiscoveryRequest::Advertise(service.into())
            } else {
                discovery::DiscoveryRequest::Withdraw(service.id)
            });
        }
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum TelemetryRequest {
    Configure(Option<TelemetrySpec>),
    /// Replaces the port's listeners.
    Serve(Vec<std::net::TcpListener>),
    /// Whether the catalog should list our service.
    List(bool),
}

impl Handler<TelemetryRequest> for Telemetry {
    type Result = ();

    fn handle(&mut self, request: TelemetryRequest, _: &mut Context<Self>) {
        let state = &mut *self.0;
        match request {
            TelemetryRequest::Configure(spec) => {
                let service = spec.as_ref().and_then(|spec| state.describe_service(spec));
                state.announce(service.as_ref().or(state.service.as_ref()), service.is_some() && state.listed);
                state.service = service;
                let mut earlier: HashMap<String, Declared> =
                    state.declared.drain(..).map(|metric| (metric.spec.name.clone(), metric)).collect();
                let metrics = spec.into_iter().flat_map(|spec| spec.metrics);
                state.declared = metrics
                    .map(|spec| {
                        earlier
                            .remove(&spec.name)
                            .filter(|kept| kept.spec == spec)
                            .unwrap_or_else(|| Declared::new(spec))
                    })
                    .collect();
            }
            TelemetryRequest::Serve(listeners) => state.serve(listeners),
            TelemetryRequest::List(listed) => {
                state.listed = listed;
                state.announce(state.service.as_ref(), listed);
            }
        }
    }
}

impl Handler<CountRequest> for Telemetry {
    type Result = ();

    fn handle(&mut self, CountRequest { code, route }: CountRequest, _: &mut Context<Self>) {
        *self.0.requests.entry((code, route)).or_default() += 1;
    }
}

impl Handler<RecordValues> for Telemetry {
    type Result = Vec<String>;

    fn handle(&mut self, RecordValues(values): RecordValues, _: &mut Context<Self>) -> Vec<String> {
        let (declared, now) = (&mut self.0.declared, Instant::now());
        let mut problems = Vec::new();
        for (name, value) in values {
            let result =
                match declared.iter_mut().find(|metric| metric.spec.name == name || metric.spec.legacy_name == name) {
                    Some(metric) => metric.record(value, now).map_err(|why| format!("`{name}`: {why}")),
                    None if problems.len() >= crate::vocabulary::limits::DIAGNOSTICS => continue,
                    None => Err(format!(
                        "`telemetry.metrics` has no metric `{name}`{}",
                        suggestion(&name, declared.iter().map(|metric| &*metric.spec.name))
                    )),
                };
            problems.extend(result.err());
        }
        problems
    }
}

impl Handler<ExtensionNews> for Telemetry {
    type Result = ();

    fn handle(&mut self, news: ExtensionNews, _: &mut Context<Self>) {
        let extensions = &mut self.0.extensions;
        match news {
            ExtensionNews::Status(name, text) => extensions.entry(name.to_string()).or_default().status = text,
            ExtensionNews::Metric(name, metric, value) => {
                _ = extensions.entry(name.to_string()).or_default().metrics.insert(metric.to_owned(), Some(value))
            }
            ExtensionNews::Gone(name) => _ = extensions.remove(&*name),
        }
    }
}

impl Handler<ListExtensions> for Telemetry {
    type Result = MessageResult<ListExtensions>;

    fn handle(&mut self, _: ListExtensions, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.0.extensions.clone())
    }
}

/// The metrics that are kept here.
#[derive(Message)]
#[rtype(result = "Vec<MetricFamily>")]
struct Families;

impl Handler<Families> for Telemetry {
    type Result = Vec<MetricFamily>;

    fn handle(&mut self, _: Families, _: &mut Context<Self>) -> Self::Result {
        let (state, now) = (&*self.0, Instant::now());
        let requests = state.requests.iter().map(|((code, route), count)| {
            (vec![("code", code.to_string()), ("path", (*route).to_owned())], *count as f64)
        });
        let reported = state.extensions.iter().flat_map(|(extension, view)| {
            view.metrics.iter().filter_map(|(name, value)| {
                Some((vec![("extension", extension.clone()), ("name", name.clone())], (*value)?))
            })
        });
        let own = [
            family(
                "containerpilot_control_http_requests",
                "Requests to the control socket, by status and route.",
                MetricType::COUNTER,
                requests,
            ),
            family("pilotlight_extension_value", "Values that extensions report.", MetricType::GAUGE, reported),
        ];
        state.declared.iter().map(|metric| metric.family(now)).chain(own).collect()
    }
}
