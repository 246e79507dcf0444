//! What is read from Consul: instances, keys, and the health of nodes.
//!
//! Other clients can register what we never would, so each field may be null or absent, and a bad entry is skipped.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::Value;

use super::{Consul, QueryResult};
use crate::catalog::{CatalogError, Instance, KeyQuery, Query, Snapshot};
use crate::net::escape;
use crate::vocabulary::health::{Outcome, Status};
use crate::vocabulary::secret::Secret;

/// Lets any Consul server answer an alias check's query, unless it has not heard from the leader for 15 s.
const STALE: &str = "stale=&max_stale=15s";

/// A list in an answer. Go writes null for an empty list, and for an entry that is a nil pointer.
type NullableList<T> = Option<Vec<Option<T>>>;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct HealthEntry {
    node: Option<Located>,
    service: Option<Located>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Located {
    address: Value,
    port: Value,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct NodeCheck {
    name: Option<String>,
    status: Option<String>,
    output: Option<String>,
    #[serde(rename = "ServiceID")]
    service_id: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Pair {
    key: String,
    value: Option<String>,
}

impl HealthEntry {
    fn instance(self) -> Option<Instance> {
        let service = self.service?;
        let address =
            |located: &Located| located.address.as_str().filter(|address| !address.is_empty()).map(str::to_owned);
        let port = if service.port.is_null() { 0 } else { service.port.as_u64()?.try_into().ok()? };
        Some(Instance::new(address(&service).or_else(|| address(&self.node?)).unwrap_or_default(), port))
    }
}

impl NodeCheck {
    /// As in Consul, any status but `critical` and `warning` counts as passing.
    fn status(&self) -> Status {
        match self.status.as_deref() {
            Some("critical") => Status::Critical,
            Some("warning") => Status::Warning,
            Some(_) | None => Status::Passing,
        }
    }

    fn service(&self) -> Option<&str> {
        self.service_id.as_deref().filter(|id| !id.is_empty())
    }
}

impl Consul {
    fn warn_once(&self, warning: String) {
        if self.warned.borrow_mut().insert(warning.clone()) {
            tracing::warn!("{warning}");
        }
    }

    pub(super) async fn passing_instances(&self, query: &Query, after: u64) -> Result<Snapshot, CatalogError> {
        let (service, mut path) = (&query.service, format!("/v1/health/service/{}?passing=1", escape(&query.service)));
        for (key, value) in [("tag", &query.tag), ("dc", &query.datacenter)] {
            path.extend(value.iter().map(|value| format!("&{key}={}", escape(value))));
        }
        let QueryResult { index, filtered, value } = self.query::<NullableList<HealthEntry>>(path, after, None).await?;
        if filtered {
            self.warn_once(format!(
                "the ACL token hides instances of `{service}`: a watch needs `service:read` and `node:read`"
            ));
        }
        let instances: Vec<Option<Instance>> = value.into_iter().flatten().map(|entry| entry?.instance()).collect();
        if instances.contains(&None) {
            self.warn_once(format!("an instance of `{service}` has no valid port, and is left out"));
        }
        Ok(Snapshot::new(index, instances.into_iter().flatten()))
    }

    /// The keys with their values, and the index for the next query.
    pub async fn keys(&self, query: &KeyQuery, after: u64) -> Result<(u64, BTreeMap<String, Vec<u8>>), CatalogError> {
        let segments: Vec<String> = query.path.split('/').map(|segment| escape(segment).to_string()).collect();
        let mut path = format!("/v1/kv/{}?{}", segments.join("/"), if query.is_prefix { "recurse=" } else { "" });
        path.extend(query.datacenter.iter().map(|name| format!("&dc={}", escape(name))));
        let QueryResult { index, filtered, value } = self.query::<NullableList<Pair>>(path, after, None).await?;
        if filtered {
            self.warn_once(format!("the ACL token hides keys under `{}`: a watch needs `key:read`", query.path));
        }
        let decode = |pair: Pair| Some((pair.key, BASE64_STANDARD.decode(pair.value.unwrap_or_default()).ok()?));
        Ok((index, value.into_iter().flatten().flatten().filter_map(decode).collect()))
    }

    /// The health of a node, and of one service on it, for an alias check.
    pub async fn node_health(
        &self,
        node: &str,
        service: Option<&str>,
        token: Option<&Secret>,
        after: u64,
    ) -> Result<(u64, Outcome), CatalogError> {
        let path = format!("/v1/health/node/{}?{STALE}", escape(node));
        let QueryResult { index, value, .. } = self.query::<NullableList<NodeCheck>>(path, after, token).await?;
        let checks: Vec<NodeCheck> = value.into_iter().flatten().flatten().collect();
        let relevant = checks.iter().filter(|check| check.service().is_none() || check.service() == service);
        let outcome = match relevant.max_by_key(|check| check.status()) {
            Some(worst) if worst.status() != Status::Passing => {
                let [name, output] = [&worst.name, &worst.output].map(|text| text.as_deref().unwrap_or_default());
                Outcome::new(worst.status(), format!("{name} is {}: {output}", worst.status()))
            }
            _ if checks.iter().any(|check| service.is_none() || check.service() == service) => {
                Outcome::passing("all checks pass")
            }
            _ => self.presence(node, service, token).await?,
        };
        Ok((index, outcome))
    }

    /// A node or a service with no checks of its own passes by being in the catalog.
    async fn presence(
        &self,
        node: &str,
        service: Option<&str>,
        token: Option<&Secret>,
    ) -> Result<Outcome, CatalogError> {
        let listing: Value = self.query(format!("/v1/catalog/node/{}?{STALE}", escape(node)), 0, token).await?.value;
        Ok(match service {
            _ if listing.is_null() => Outcome::critical(format!("Consul knows no node `{node}`")),
            Some(id) if listing["Services"].get(id).is_none() => {
                Outcome::critical(format!("the node `{node}` has no service `{id}`"))
            }
            Some(_) | None => Outcome::passing("no check fails"),
        })
    }
}
