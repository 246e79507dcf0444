//! The client for a Consul agent's HTTP API.

mod client;
mod framing;
mod reading;
mod spec;

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::time::Duration;

use async_trait::async_trait;
use awc::http::{Method, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::Semaphore;

pub(crate) use spec::{ConsulSpec, KeyQuery, Token};

use super::{Catalog, CatalogError, Query, Service, ServiceCheck, Snapshot};
use crate::net::{basic_auth, escape};
use crate::system::text::Text;
use crate::vocabulary::limits;
use crate::vocabulary::secret::Secret;
use client::{AgentClient, AgentRequest, AgentResponse};

/// How long the agent may hold a blocking query. Consul adds up to a sixteenth as jitter, and some agents end any
/// request after 30 s.
const WAIT: Duration = Duration::from_secs(23);
/// How long an answer may take beyond the time for which the agent may hold the query.
const MARGIN: Duration = Duration::from_secs(10);
/// An answer of more bytes is parsed on another thread, where it delays no restart.
const PARSED_IN_PLACE: usize = 128 * 1024;
/// A query that finds all `BLOCKING_QUERIES` in use polls at this interval instead of blocking.
const POLL: Duration = Duration::from_secs(2);

pub(crate) struct Consul {
    spec: ConsulSpec,
    client: AgentClient,
    /// The ids of the checks that each service was last registered with.
    registered: RefCell<HashMap<String, Vec<String>>>,
    blocking: Semaphore,
    immediate: Semaphore,
    /// The warnings that `warn_once` has already logged.
    warned: RefCell<HashSet<String>>,
}

struct ConsulResponse {
    status: StatusCode,
    index: u64,
    /// Whether the ACL has removed results, which agents say since 1.11.
    filtered: bool,
    body: Vec<u8>,
}

/// The answer to a query.
struct QueryResult<T> {
    /// For the next query.
    index: u64,
    filtered: bool,
    value: T,
}

impl Consul {
    pub fn new(spec: ConsulSpec) -> Self {
        Self {
            client: AgentClient::new(spec.endpoint.clone(), spec.tls.clone()),
            spec,
            registered: RefCell::default(),
            blocking: Semaphore::new(limits::BLOCKING_QUERIES),
            immediate: Semaphore::new(limits::CATALOG_CALLS),
            warned: RefCell::default(),
        }
    }

    async fn own_token(&self) -> Result<Option<Secret>, CatalogError> {
        match &self.spec.token {
            None => Ok(None),
            Some(Token::Given(token)) => Ok(Some(token.clone())),
            Some(Token::File(path)) => {
                let file = path.clone();
                let read = move || {
                    Text::read_regular(&file, None)
                        .map(|text| Secret::new(&text.content))
                        .map_err(|error| error.to_string())
                };
                let token = crate::system::thread::share(format!("token {}", path.display()), read).await;
                token.unwrap_or_else(|error| Err(error.to_string())).map_err(|why| {
                    self.failure(format!("cannot read CONSUL_HTTP_TOKEN_FILE, {}: {why}", path.display()))
                })
            }
        }
    }

    fn failure(&self, cause: String) -> CatalogError {
        let hint = if cause.contains("invalid peer certificate") {
            "; unlike ContainerPilot, Pilotlight verifies certificates by default: set `consul.tls.cafile` \
             (CONSUL_CACERT) and perhaps `servername`, or else `verify: false`"
        } else if cause.contains("CertificateRequired") || cause.contains("BadCertificate") {
            "; the agent wants a client certificate that it trusts: set `consul.tls.clientcert` and `clientkey` \
             (CONSUL_CLIENT_CERT and CONSUL_CLIENT_KEY)"
        } else if cause.contains("InvalidContentType") {
            "; that port does not speak TLS"
        } else {
            ""
        };
        CatalogError::Failed(format!("Consul at {}: {cause}{hint}", self.spec.endpoint))
    }

    /// Any answer but a success is an error, except one that `is_unknown` accepts.
    async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
        token: Option<&Secret>,
    ) -> Result<ConsulResponse, CatalogError> {
        let token = if token.is_some() { token.cloned() } else { self.own_token().await? };
        let mut target = format!("{}{path}", self.spec.prefix);
        for (key, value) in &self.spec.scope {
            target += &format!("{}{key}={}", if target.contains('?') { '&' } else { '?' }, escape(value));
        }
        let mut fields = Vec::from_iter(token.iter().map(|token| ("x-consul-token", token.reveal().to_owned())));
        fields.extend(self.spec.credentials.iter().map(|both| ("authorization", basic_auth(both.reveal().as_bytes()))));
        let request = AgentRequest { method, target, fields, json: body.map(|body| body.to_string()) };
        // A body that holds no results is only quoted in an error message, so only its beginning is read.
        let holds_results = |status: StatusCode| status.is_success() && request.json.is_none();
        let limit_for =
            |status| if holds_results(status) { limits::CATALOG_ANSWER_BYTES } else { limits::CHECK_OUTPUT };
        let AgentResponse { head, body, is_whole } =
            self.client.exchange(&request, limit_for).await.map_err(|why| self.failure(why))?;
        let status = head.status;
        if holds_results(status) && !is_whole {
            return Err(self.failure(format!("the answer is larger than the limit of {} MiB", limit_for(status) >> 20)));
        }
        let index = head.headers.get(framing::INDEX).and_then(|index| index.to_str().ok()?.parse().ok()).unwrap_or(0);
        let filtered = head.headers.get(framing::FILTERED).is_some_and(|said| said == "true");
        let answer = ConsulResponse { status, index, filtered, body };
        if status.is_success() || answer.is_unknown() {
            return Ok(answer);
        }
        let mut said = String::from_utf8_lossy(&answer.body).into_owned();
        if let Some(token) = &token {
            said = said.replace(token.reveal(), "***");
        }
        let hint = if status == StatusCode::FORBIDDEN { "; check the ACL token" } else { "" };
        let said = said[..said.floor_char_boundary(200)].trim();
        Err(self.failure(format!("{status}{}{said}{hint}", if said.is_empty() { "" } else { ": " })))
    }

    /// A blocking query. It gives the index for the next one, by Consul's rules: start again if the
    /// index falls, and never take 0, which would not block.
    async fn query<T: DeserializeOwned + Send + 'static>(
        &self,
        mut path: String,
        after: u64,
        token: Option<&Secret>,
    ) -> Result<QueryResult<T>, CatalogError> {
        let (_connection, patience) = match (after > 0).then(|| self.blocking.try_acquire()) {
            Some(Ok(connection)) => {
                path.push_str(&format!("&index={after}&wait={}s", WAIT.as_secs()));
                (Ok(connection), WAIT + WAIT / 16 + MARGIN)
            }
            Some(Err(_)) => {
                tokio::time::sleep(POLL).await;
                (self.immediate.acquire().await, MARGIN)
            }
            None => (self.immediate.acquire().await, MARGIN),
        };
        let answer = tokio::time::timeout(patience, self.call(Method::GET, &path, None, token)).await;
        let ConsulResponse { status, index, filtered, body } =
            answer.map_err(|_| self.failure(format!("no answer in {} s", patience.as_secs())))??;
        // A 404 with an index is how the KV store says that a key does not exist yet.
        let is_absent = status == StatusCode::NOT_FOUND && index > 0 && path.starts_with("/v1/kv/");
        let body = if is_absent { b"null".to_vec() } else { body };
        if !status.is_success() && !is_absent {
            return Err(self.failure(status.to_string()));
        }
        let parsed = if body.len() <= PARSED_IN_PLACE {
            Some(serde_json::from_slice(&body))
        } else {
            crate::system::thread::run("parse", move || serde_json::from_slice(&body)).await.ok()
        };
        let value = parsed
            .and_then(Result::ok)
            .ok_or_else(|| self.failure("the answer is not what Consul would send".to_owned()))?;
        Ok(QueryResult { index: if index.max(1) < after { 0 } else { index.max(1) }, filtered, value })
    }

    /// The token of one of the service's checks, to register it with. `None` if the client has a token of its own.
    fn token_for<'a>(&self, service: &'a Service) -> Option<&'a Secret> {
        service.checks.iter().find_map(|check| check.token.as_ref()).filter(|_| self.spec.token.is_none())
    }
}

impl ConsulResponse {
    /// Whether the agent says that it does not know the check or service. Old agents say so with 500, not 404.
    fn is_unknown(&self) -> bool {
        let says = |words: &str| memchr::memmem::find(&self.body, words.as_bytes()).is_some();
        self.status == StatusCode::NOT_FOUND
            || (self.status == StatusCode::INTERNAL_SERVER_ERROR
                && ["does not have associated TTL", "Unknown check", "Unknown service"].into_iter().any(says))
    }
}

fn go_duration(duration: Duration) -> String {
    if duration.subsec_nanos() == 0 {
        format!("{}s", duration.as_secs())
    } else {
        format!("{}ms", duration.as_millis().max(1))
    }
}

/// Replaces the slashes in an id that holds `//` or `/../`. The agent normalises a request's path even where it is
/// escaped, so a check with such an id could never be reported.
fn check_id(id: &str) -> String {
    let is_clean = id.split('/').all(|segment| !matches!(segment, "" | "." | ".."));
    if is_clean { id.to_owned() } else { id.replace('/', "_") }
}

fn registration(service: &Service) -> Value {
    let check = |check: &ServiceCheck| {
        let mut body = json!({"CheckID": check_id(&check.id), "Name": check.name, "Notes": check.notes, "TTL": go_duration(check.ttl), "Status": check.status});
        if let Some(after) = check.deregister_critical_after {
            body["DeregisterCriticalServiceAfter"] = go_duration(after).into();
        }
        body
    };
    let mut body = json!({"ID": service.id, "Name": service.name, "Address": service.address, "Port": service.port, "Tags": service.tags});
    // Keys that old agents do not know are sent only where they are used.
    if service.enable_tag_override {
        body["EnableTagOverride"] = true.into();
    }
    if !service.meta.is_empty() {
        body["Meta"] = json!(service.meta);
    }
    if let Some(weights) = service.weights {
        body["Weights"] = json!({"Passing": weights.passing, "Warning": weights.warning});
    }
    match &service.checks[..] {
        [only] => body["Check"] = check(only),
        several => body["Checks"] = several.iter().map(check).collect(),
    }
    body
}

#[async_trait(?Send)]
impl Catalog for Consul {
    async fn register(&self, service: &Service) -> Result<(), CatalogError> {
        let token = self.token_for(service);
        let answer = self
            .call(
                Method::PUT,
                "/v1/agent/service/register?replace-existing-checks=true",
                Some(registration(service)),
                token,
            )
            .await?;
        if answer.is_unknown() {
            return Err(self.failure(format!("{}: this does not look like an agent", answer.status)));
        }
        // Agents before 1.6.1 keep the checks that a registration leaves out.
        let mut dropped = self.registered.borrow().get(&service.id).cloned().unwrap_or_default();
        dropped.retain(|id| !service.checks.iter().any(|check| check.id == *id));
        for id in dropped {
            self.call(Method::PUT, &format!("/v1/agent/check/deregister/{}", escape(&check_id(&id))), None, token)
                .await?;
        }
        self.registered
            .borrow_mut()
            .insert(service.id.clone(), service.checks.iter().map(|check| check.id.clone()).collect());
        Ok(())
    }

    async fn report(&self, service: &Service, check: &ServiceCheck) -> Result<(), CatalogError> {
        let body = json!({"Status": check.status, "Output": check.output});
        let token = check.token.as_ref().or(self.token_for(service));
        let answer = self
            .call(Method::PUT, &format!("/v1/agent/check/update/{}", escape(&check_id(&check.id))), Some(body), token)
            .await?;
        if answer.is_unknown() { Err(CatalogError::Forgotten) } else { Ok(()) }
    }

    async fn deregister(&self, service: &Service) -> Result<(), CatalogError> {
        self.registered.borrow_mut().remove(&service.id);
        let path = format!("/v1/agent/service/deregister/{}", escape(&service.id));
        self.call(Method::PUT, &path, None, self.token_for(service)).await.map(drop)
    }

    async fn instances(&self, query: &Query, after: u64) -> Result<Snapshot, CatalogError> {
        self.passing_instances(query, after).await
    }
}
