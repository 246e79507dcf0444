//! The `deploy` block: how a job is replaced without downtime.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::Deserialize;

use super::values::{Scalar, Span};
use crate::config::document::Place;
use crate::proxy::{ClientPolicy, ProxyProtocol};
use crate::vocabulary::event::Name;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DeploySpec {
    pub traffic: Traffic,
    pub proxy_protocol: Option<ProxyProtocol>,
    pub boot_timeout: Duration,
    pub retries: u32,
    pub drain: Duration,
    /// The jobs that run again before each deploy.
    pub before: Vec<Name>,
    pub proving: Duration,
    /// `None` replaces the whole set at once.
    pub surge: Option<u32>,
    /// The fixed port of a server that cannot take its port from `$PORT`.
    pub port: Option<u16>,
    pub clients: ClientPolicy,
}

/// How connections reach the instances.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Traffic {
    /// We accept at this address and pass each connection on.
    Proxy(SocketAddr),
    /// We accept at this address and pass each HTTP request on.
    Http(SocketAddr),
    /// Instances inherit a listener on this address.
    Socket(SocketAddr),
    /// Clients find each instance in the catalog.
    Catalog,
}

impl Traffic {
    pub fn listen(self) -> Option<SocketAddr> {
        match self {
            Self::Proxy(address) | Self::Http(address) | Self::Socket(address) => Some(address),
            Self::Catalog => None,
        }
    }

    /// Whether traffic passes through the supervisor, which then knows when an instance has no connections left.
    pub fn is_proxied(self) -> bool {
        matches!(self, Self::Proxy(_) | Self::Http(_))
    }
}

/// Who accepts the connections.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "DeployMode")]
enum DeployMode {
    /// The supervisor, which passes each HTTP request to a ready instance.
    Http,
    /// The supervisor, which passes each TCP connection to a ready instance.
    Proxy,
    /// The instances, which inherit the listener as descriptor 3.
    Socket,
}

/// Replaces the job's instances only once new ones are ready.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "Deploy")]
pub(in crate::config) struct RawDeploy {
    /// The public address, such as "0.0.0.0:8080". Without it each instance is a service in the catalog.
    #[schemars(with = "Option<Scalar>")]
    listen: Option<String>,
    /// Who accepts connections at `listen`. The default is "proxy".
    mode: Option<DeployMode>,
    /// Sends a PROXY protocol header before each connection: "v1" (or true) or "v2".
    #[schemars(with = "Option<Scalar>")]
    proxy_protocol: Option<String>,
    /// How long an instance may take to become ready. The default is "60s".
    boot_timeout: Span,
    /// How often `restart` and `scale` retry a failed boot. The default is 20.
    retries: Option<u32>,
    /// How long what is open to an old instance may go on. The default is "30s" in the mode "http", or else "5s".
    drain: Span,
    /// Jobs that run again before each deploy, in this order. The new instances start only if all succeed.
    before: Vec<String>,
    /// How long old instances stay after the switch, to take the traffic back if a new one fails.
    proving: Span,
    /// The most extra processes in a rollout. With 0, each instance stops before its successor starts.
    surge: Option<u32>,
    /// The port of a server that cannot take one from `$PORT`. It implies `surge: 0`.
    port: Option<u16>,
    /// In the mode "http": the addresses or networks whose `X-Forwarded-` fields are passed on.
    trusted_proxies: Vec<String>,
    /// In the mode "http": how long a client may take for a request's head, or stall a body. The default is "60s".
    client_timeout: Span,
}

impl RawDeploy {
    pub fn lower(self, place: Place<'_>) -> DeploySpec {
        let listen = self.listen.as_deref().and_then(|typed| place.key("listen").check(parse_listen(typed)));
        if self.mode.is_some() && self.listen.is_none() {
            place.key("listen").error("`mode` needs `listen`");
        }
        let traffic = match (listen, self.mode) {
            (None, _) => Traffic::Catalog,
            (Some(address), Some(DeployMode::Http)) => Traffic::Http(address),
            (Some(address), Some(DeployMode::Socket)) => Traffic::Socket(address),
            (Some(address), Some(DeployMode::Proxy) | None) => Traffic::Proxy(address),
        };
        let protocol_place = place.key("proxyProtocol");
        let proxy_protocol = match self.proxy_protocol.map(|typed| typed.to_ascii_lowercase()).as_deref() {
            None | Some("false" | "") => None,
            Some(_) if !matches!(traffic, Traffic::Proxy(_)) => {
                protocol_place.check(Err("this needs `mode: \"proxy\"`"))
            }
            Some("true" | "v1" | "1") => Some(ProxyProtocol::V1),
            Some("v2" | "2") => Some(ProxyProtocol::V2),
            Some(other) => {
                protocol_place.check(Err(format!("expected \"v1\", \"v2\", true or false, found {other:?}")))
            }
        };
        let is_http = matches!(traffic, Traffic::Http(_));
        for key in ["trustedProxies", "clientTimeout"].map(|key| place.key(key)) {
            if key.exists() && !is_http {
                key.error("this needs `mode: \"http\"`");
            }
        }
        let networks = self.trusted_proxies.iter().zip(place.key("trustedProxies").items());
        let clients = ClientPolicy {
            trusted: networks.filter_map(|(typed, place)| place.check(parse_network(typed))).collect(),
            timeout: self.client_timeout.period(place.key("clientTimeout")).unwrap_or(Duration::from_secs(60)),
        };
        let spec = DeploySpec {
            traffic,
            proxy_protocol,
            boot_timeout: self.boot_timeout.period(place.key("bootTimeout")).unwrap_or(Duration::from_secs(60)),
            retries: self.retries.unwrap_or(20),
            drain: self.drain.0.unwrap_or(Duration::from_secs(if is_http { 30 } else { 5 })),
            before: self.before.into_iter().map(Name::from).collect(),
            proving: self.proving.0.unwrap_or_default(),
            surge: self.surge.or(self.port.map(|_| 0)),
            port: self.port,
            clients,
        };
        check_fixed_port(&spec, place.key("port"));
        spec
    }
}

fn check_fixed_port(spec: &DeploySpec, place: Place<'_>) {
    match (spec.port, spec.traffic) {
        (None, _) => {}
        (Some(0), _) => place.error("expected a port from 1 to 65535"),
        (Some(_), _) if spec.surge != Some(0) => {
            place.error("two instances cannot share a fixed port, so `surge` must be 0 or left out")
        }
        (Some(_), Traffic::Socket(_)) => place.error("instances inherit the listener in this mode, and need no port"),
        (Some(port), traffic) if traffic.listen().is_some_and(|public| public.port() == port) => {
            place.error("the supervisor has that port for `listen`; give the server or `listen` another")
        }
        (Some(_), _) => {}
    }
}

fn parse_network(typed: &str) -> Result<IpNet, String> {
    let network = typed.parse().ok().or_else(|| typed.parse::<IpAddr>().ok().map(IpNet::from));
    network.ok_or_else(|| format!("expected an address or a network such as \"10.0.0.0/8\", found {typed:?}"))
}

fn parse_listen(typed: &str) -> Result<SocketAddr, String> {
    let on = |ip: Ipv4Addr, port: &str| Some(SocketAddr::from((ip, port.parse().ok()?)));
    let address = match typed.strip_prefix("localhost:") {
        Some(port) => on(Ipv4Addr::LOCALHOST, port),
        None => typed.parse().ok().or_else(|| on(Ipv4Addr::UNSPECIFIED, typed.trim_start_matches(':'))),
    };
    let sound = address.filter(|address| address.port() != 0);
    sound.ok_or_else(|| format!("expected an address such as \"0.0.0.0:8080\" or \"[::]:8080\", found {typed:?}"))
}
