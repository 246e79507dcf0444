//! The `deploy` block: how a job is replaced without downtime.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::document::Place;
use super::values::{Scalar, Span};
use crate::proxy::ProxyProtocol;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DeploySpec {
    pub traffic: Traffic,
    pub proxy_protocol: Option<ProxyProtocol>,
    pub boot_timeout: Duration,
    pub retries: u32,
    pub drain: Duration,
}

/// How connections reach the instances.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Traffic {
    /// We accept at this address and pass each connection on.
    Proxy(SocketAddr),
    /// Instances inherit a listener on this address.
    Socket(SocketAddr),
    /// Clients find each instance in the catalog.
    Catalog,
}

impl Traffic {
    pub fn listen(self) -> Option<SocketAddr> {
        match self {
            Self::Proxy(address) | Self::Socket(address) => Some(address),
            Self::Catalog => None,
        }
    }
}

/// Who accepts the connections.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "DeployMode")]
enum DeployMode {
    /// The supervisor, which passes each one to a ready instance.
    Proxy,
    /// The instances, which inherit the listener as descriptor 3.
    Socket,
}

/// Replaces the job's instances only once new ones are ready.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "Deploy")]
pub(super) struct RawDeploy {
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
    /// How long open connections to an old instance may go on. The default is "5s".
    drain: Span,
}

impl RawDeploy {
    pub fn lower(self, place: Place<'_>) -> DeploySpec {
        let listen = self.listen.as_deref().and_then(|typed| place.key("listen").check(parse_listen(typed)));
        if self.mode.is_some() && self.listen.is_none() {
            place.key("listen").error("`mode` needs `listen`");
        }
        let traffic = match (listen, self.mode) {
            (None, _) => Traffic::Catalog,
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
        DeploySpec {
            traffic,
            proxy_protocol,
            boot_timeout: self.boot_timeout.period(place.key("bootTimeout")).unwrap_or(Duration::from_secs(60)),
            retries: self.retries.unwrap_or(20),
            drain: self.drain.0.unwrap_or(Duration::from_secs(5)),
        }
    }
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
