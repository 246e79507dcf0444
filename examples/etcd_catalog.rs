//! A catalog in etcd 3.4 or later, through its JSON gateway.
//!
//! ```json5
//! {catalog: {etcd: {url: "http://localhost:2379"}}}
//! ```
//!
//! An instance is the key `PREFIX/NAME/ID`, which exists while its checks pass. The key has a lease
//! that each report renews, so etcd removes it if the container dies.

use std::cell::RefCell;
use std::collections::HashMap;
use std::process::ExitCode;

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper_util::client::legacy::{Client, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;
use pilotlight::{Catalog, CatalogError, Instance, Pilotlight, Query, Service, ServiceCheck, Snapshot, async_trait};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const LONGEST_ANSWER: usize = 16 << 20;

/// Keeps services in etcd.
#[derive(Clone, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct EtcdConfig {
    /// etcd's address for clients, such as `http://localhost:2379`.
    url: Url,
    /// What every key begins with. The default is "/services".
    prefix: Option<String>,
}

/// A type that checks itself has its error shown at its own key.
#[derive(Clone, Deserialize, schemars::JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, description = "")]
struct Url(String);

impl TryFrom<String> for Url {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        match text.parse::<http::Uri>() {
            Ok(url) if url.scheme_str() == Some("http") => Ok(Self(text.trim_end_matches('/').to_owned())),
            _ => Err("expected an address such as http://localhost:2379"),
        }
    }
}

/// The value of an instance's key.
#[derive(Serialize, Deserialize)]
struct Record {
    address: String,
    port: u16,
    #[serde(default)]
    tags: Vec<String>,
}

struct Etcd {
    config: EtcdConfig,
    client: Client<HttpConnector, String>,
    /// Of the services that have a key, by their ids.
    leases: RefCell<HashMap<String, Value>>,
}

#[async_trait(?Send)]
impl Catalog for Etcd {
    async fn register(&self, service: &Service) -> Result<(), CatalogError> {
        if !service.is_passing() {
            return self.deregister(service).await;
        }
        let ttl = service.checks.iter().map(|check| check.ttl).min().unwrap_or_default();
        let lease = self.call("lease/grant", json!({"TTL": ttl.as_secs() + 1})).await?["ID"].take();
        let record = Record { address: service.address.to_string(), port: service.port, tags: service.tags.clone() };
        let value = BASE64.encode(json!(record).to_string());
        self.call("kv/put", json!({"key": self.key(service), "value": value, "lease": lease})).await?;
        self.leases.borrow_mut().insert(service.id.clone(), lease);
        Ok(())
    }

    async fn report(&self, service: &Service, _: &ServiceCheck) -> Result<(), CatalogError> {
        let lease = self.leases.borrow().get(&service.id).cloned();
        let Some(lease) = lease.filter(|_| service.is_passing()) else { return self.register(service).await };
        let renewal = self.call("lease/keepalive", json!({"ID": lease})).await?;
        // The gateway leaves out the TTL of a lease that has lapsed.
        if renewal["result"]["TTL"].is_null() { Err(CatalogError::Forgotten) } else { Ok(()) }
    }

    async fn deregister(&self, service: &Service) -> Result<(), CatalogError> {
        self.leases.borrow_mut().remove(&service.id);
        self.call("kv/deleterange", json!({"key": self.key(service)})).await.map(drop)
    }

    async fn instances(&self, query: &Query, after: u64) -> Result<Snapshot, CatalogError> {
        // `0` is the character after `/`.
        let [first, end] = ["/", "0"].map(|last| BASE64.encode(self.folder(&query.service) + last));
        if after > 0 {
            self.await_change(json!({"key": first, "range_end": end, "start_revision": after + 1})).await?;
        }
        let found = self.call("kv/range", json!({"key": first, "range_end": end})).await?;
        let revision = found["header"]["revision"].as_str().and_then(|text| text.parse().ok());
        let decode =
            |pair: &Value| serde_json::from_slice::<Record>(&BASE64.decode(pair["value"].as_str()?).ok()?).ok();
        let records = found["kvs"].as_array().into_iter().flatten().filter_map(decode);
        let wanted = records.filter(|record| query.tag.as_ref().is_none_or(|tag| record.tags.contains(tag)));
        let instances = wanted.map(|record| Instance::new(record.address, record.port));
        Ok(Snapshot::new(revision.ok_or_else(|| failed("the answer has no revision"))?, instances))
    }
}

impl Etcd {
    fn new(config: &EtcdConfig) -> Self {
        Self {
            config: config.clone(),
            client: Client::builder(TokioExecutor::new()).build_http(),
            leases: RefCell::default(),
        }
    }

    fn folder(&self, service: &str) -> String {
        format!("{}/{service}", self.config.prefix.as_deref().unwrap_or("/services"))
    }

    fn key(&self, service: &Service) -> String {
        BASE64.encode(format!("{}/{}", self.folder(&service.name), service.id))
    }

    async fn send(&self, method: &str, request: Value) -> Result<Incoming, CatalogError> {
        let request = http::Request::post(format!("{}/v3/{method}", self.config.url.0)).body(request.to_string());
        let response = self
            .client
            .request(request.map_err(failed)?)
            .await
            .map_err(|error| failed(format!("cannot connect: {error}")))?;
        if response.status().is_success() { Ok(response.into_body()) } else { Err(failed(response.status())) }
    }

    async fn call(&self, method: &str, request: Value) -> Result<Value, CatalogError> {
        let body = Limited::new(self.send(method, request).await?, LONGEST_ANSWER).collect().await.map_err(failed)?;
        serde_json::from_slice(&body.to_bytes()).map_err(failed)
    }

    /// A watch's first line confirms it. Whatever follows, an event or its end, calls for a new look.
    async fn await_change(&self, watch: Value) -> Result<(), CatalogError> {
        let mut answer = self.send("watch", json!({"create_request": watch})).await?;
        let mut lines = 0;
        while lines < 2 {
            let Some(frame) = answer.frame().await else { break };
            lines +=
                frame.map_err(failed)?.into_data().unwrap_or_default().iter().filter(|byte| **byte == b'\n').count();
        }
        Ok(())
    }
}

fn failed(cause: impl std::fmt::Display) -> CatalogError {
    CatalogError::Failed(format!("etcd: {cause}"))
}

fn main() -> ExitCode {
    Pilotlight::new().catalog("etcd", Etcd::new).main()
}
