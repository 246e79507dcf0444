//! A `service` block of a check file. It becomes a job with no command, which is checked and advertised.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::catalog::Weights;
use crate::config::blocks::check::{CheckKind, CheckRole, CheckSpec, ProbeSpec, RawCheck};
use crate::config::blocks::interfaces::Interface;
use crate::config::blocks::job::{JobSpec, ServiceSpec};
use crate::config::document::Place;
use crate::config::plugins::Plugins;
use crate::vocabulary::secret::Secret;

/// A service with no check gets one that always passes, and that renews its status in the catalog this often.
const RENEWAL: Duration = Duration::from_secs(10);

#[derive(Default, Deserialize)]
#[serde(default)]
pub(in crate::config) struct ServiceBlock {
    id: String,
    name: String,
    tags: Vec<String>,
    address: String,
    port: u16,
    meta: BTreeMap<String, String>,
    /// A list, since HCL does not tell a block from a list of blocks. The last one counts.
    weights: Vec<Weights>,
    enable_tag_override: bool,
    token: String,
    check: Vec<RawCheck>,
    checks: Vec<RawCheck>,
    kind: Option<IgnoredAny>,
    proxy: Option<IgnoredAny>,
    connect: Option<IgnoredAny>,
    socket_path: Option<IgnoredAny>,
    tagged_addresses: Option<IgnoredAny>,
    locality: Option<IgnoredAny>,
}

impl ServiceBlock {
    pub fn lower(self, place: Place<'_>, plugins: &Plugins) -> JobSpec {
        let refused = [
            ("kind", self.kind),
            ("proxy", self.proxy),
            ("connect", self.connect),
            ("socket_path", self.socket_path),
            ("tagged_addresses", self.tagged_addresses),
            ("locality", self.locality),
        ];
        for (key, _) in refused.into_iter().filter(|(_, value)| value.is_some()) {
            place
                .key(key)
                .error(format!("`{key}` is not supported; give this service's file to the Consul agent itself"));
        }
        if self.name.trim().is_empty() {
            place.key("name").error("a service needs a `name`");
        }
        let address = Some(self.address).filter(|address| !address.is_empty()).and_then(|address| {
            place
                .key("address")
                .check(address.parse().map_err(|_| "expected an IP address; without one, ours is taken"))
        });
        let id = if self.id.is_empty() { &self.name } else { &self.id };

        let (count, port) = (self.checks.len() + self.check.len(), self.port.to_string());
        let places = place.key("checks").items().chain(place.key("check").items());
        let lower = |(index, (check, place)): (usize, (RawCheck, _))| {
            let generated = if count == 1 { format!("service:{id}") } else { format!("service:{id}:{}", index + 1) };
            check.lower_in_job(generated, Some(&port), place, plugins)
        };
        let mut checks: Vec<CheckSpec> =
            self.checks.into_iter().chain(self.check).zip(places).enumerate().filter_map(lower).collect();
        if checks.is_empty() {
            let kind = CheckKind::Polled { probe: ProbeSpec::Alive, interval: RENEWAL, timeout: RENEWAL };
            checks.push(CheckSpec::new(&format!("service:{id}"), CheckRole::OfJob, kind));
        }
        let with_token =
            |check: CheckSpec| Arc::new(CheckSpec { token: Secret::new(&self.token).or(check.token), ..check });
        let service = ServiceSpec {
            name: self.name.as_str().into(),
            port: Some(self.port),
            tags: self.tags,
            interfaces: address.map(Interface::Static).into_iter().collect(),
            initial_status: None,
            enable_tag_override: self.enable_tag_override,
            deregister_critical_after: None,
            meta: self.meta,
            weights: self.weights.last().copied(),
        };
        JobSpec {
            checks: checks.into_iter().map(with_token).collect(),
            service: Some(service.into()),
            ..JobSpec::new(id, None)
        }
    }
}
