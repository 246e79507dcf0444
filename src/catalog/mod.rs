//! Where services are advertised and found.

mod consul;
mod embedded;
mod fault;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) use consul::{Consul, ConsulSpec, KeyQuery, Token};
pub(crate) use embedded::Embedded;
pub(crate) use fault::LastingFault;

use crate::vocabulary::health::Status;
use crate::vocabulary::secret::Secret;

/// A service catalog, such as Consul.
///
/// The supervisor holds what should be registered and calls these methods until the catalog agrees.
/// It retries failures, makes one call at a time for each service, and gives up on a call after
/// five seconds, or after ten minutes for [`instances`](Self::instances).
#[async_trait(?Send)]
pub trait Catalog: 'static {
    /// Adds the service with its checks, or replaces the one with its id.
    async fn register(&self, service: &Service) -> Result<(), CatalogError>;

    /// Records the status of one of the service's checks, which lasts for the check's `ttl`.
    async fn report(&self, service: &Service, check: &ServiceCheck) -> Result<(), CatalogError>;

    /// Removes the service. One that is unknown is no error.
    async fn deregister(&self, service: &Service) -> Result<(), CatalogError>;

    /// The instances whose checks all pass.
    ///
    /// With `after` at 0 it answers at once. Otherwise `after` is the version of an earlier answer,
    /// and it waits until there may be a change.
    async fn instances(&self, query: &Query, after: u64) -> Result<Snapshot, CatalogError>;
}

/// Why a catalog could not do what it was asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CatalogError {
    /// The catalog does not know the service, which will be registered again.
    #[error("the catalog has forgotten the service")]
    Forgotten,
    /// Any other cause, in words for the operator.
    #[error("{0}")]
    Failed(String),
}

/// One instance of a service that runs here.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Service {
    /// Unique among all instances of all services.
    pub id: String,
    /// What clients look for.
    pub name: String,
    /// Where clients connect.
    pub address: IpAddr,
    /// The port there.
    pub port: u16,
    /// Labels that a query can ask for.
    pub tags: Vec<String>,
    /// Free-form metadata.
    pub meta: BTreeMap<String, String>,
    /// Weights for load balancing.
    pub weights: Option<Weights>,
    /// Whether others may change the tags.
    pub enable_tag_override: bool,
    /// The service is passing while all of these are.
    pub checks: Vec<ServiceCheck>,
}

/// A check of a service, as the catalog sees it: a status that lapses unless it is reported again.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServiceCheck {
    /// Unique among all checks of all services.
    pub id: String,
    /// A name for people.
    pub name: String,
    /// A description for people.
    pub notes: String,
    /// How long a report lasts.
    pub ttl: Duration,
    /// The latest status.
    pub status: Status,
    /// The latest output.
    pub output: String,
    /// How long the check may be critical before the catalog removes the service.
    pub deregister_critical_after: Option<Duration>,
    pub(crate) token: Option<Secret>,
    pub(crate) pulse: Pulse,
}

/// When a check's status is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pulse {
    /// Only with the registration.
    Silent,
    /// Once each time the number or the status changes.
    Beat(u64),
    /// When the status or output changes, and again often enough that its TTL never runs out.
    Steady,
}

/// A service's share of traffic in each state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Weights {
    /// The weight while it is passing. The default is 1.
    pub passing: u16,
    /// The weight while it has a warning. The default is 1.
    pub warning: u16,
}

impl Default for Weights {
    fn default() -> Self {
        Self { passing: 1, warning: 1 }
    }
}

/// What a watch looks for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Query {
    /// The service's name.
    pub service: String,
    /// A tag that instances must have.
    pub tag: Option<String>,
    /// The datacenter, where a catalog has several.
    pub datacenter: Option<String>,
}

/// Where one instance of a watched service is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Instance {
    /// An IP address or a host name.
    pub address: String,
    /// The port there.
    pub port: u16,
}

impl Instance {
    /// The instance at this address and port.
    pub fn new(address: impl Into<String>, port: u16) -> Self {
        Self { address: address.into(), port }
    }
}

/// The answer to a query.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// What to pass as `after` to wait for the next change.
    pub version: u64,
    /// The passing instances, sorted and each once.
    pub instances: Vec<Instance>,
}

impl Snapshot {
    /// A snapshot of `instances`, which may come in any order.
    pub fn new(version: u64, instances: impl IntoIterator<Item = Instance>) -> Self {
        let mut instances: Vec<Instance> = instances.into_iter().collect();
        instances.sort_unstable();
        instances.dedup();
        Self { version, instances }
    }
}

impl Service {
    /// A service with no tags, metadata or checks.
    pub fn new(id: impl Into<String>, name: impl Into<String>, address: IpAddr, port: u16) -> Self {
        let (id, name) = (id.into(), name.into());
        Self {
            id,
            name,
            address,
            port,
            tags: Vec::new(),
            meta: BTreeMap::new(),
            weights: None,
            enable_tag_override: false,
            checks: Vec::new(),
        }
    }

    /// Whether every check passes.
    pub fn is_passing(&self) -> bool {
        self.checks.iter().all(|check| check.status == Status::Passing)
    }

    /// Whether the two services would be registered alike. The results of their checks are not compared.
    pub(crate) fn has_definition_of(&self, other: &Self) -> bool {
        fn service(s: &Service) -> impl PartialEq + '_ {
            (&s.name, s.address, s.port, &s.tags, &s.meta, s.weights, s.enable_tag_override)
        }
        fn check(c: &ServiceCheck) -> impl PartialEq + '_ {
            (&c.id, &c.name, &c.notes, c.ttl, c.deregister_critical_after)
        }
        service(self) == service(other) && self.checks.iter().map(check).eq(other.checks.iter().map(check))
    }
}

impl ServiceCheck {
    /// A check whose status is sent again for as long as it holds.
    pub fn new(id: impl Into<String>, ttl: Duration, status: Status) -> Self {
        let id = id.into();
        Self {
            name: id.clone(),
            id,
            notes: String::new(),
            ttl,
            status,
            output: String::new(),
            deregister_critical_after: None,
            token: None,
            pulse: Pulse::Steady,
        }
    }
}
