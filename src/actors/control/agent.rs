//! The check routes of the Consul agent API, with Consul's request and response formats.

use http::StatusCode;
use serde_json::{Map, Value, json};

use super::call::{Answer, Call, Problem};
use crate::actors::ask::ask;
use crate::actors::queries;
use crate::actors::reaper::RunOfGroup;
use crate::actors::registry::{CheckRefusal, Deregister, Register, ReportTtl};
use crate::net::server;
use crate::vocabulary::health::{Outcome, Status};
use crate::vocabulary::limits;

fn done(result: Result<(), CheckRefusal>) -> Answer {
    match result {
        Ok(()) => Ok(server::respond(StatusCode::OK, "text/plain; charset=utf-8", "")),
        Err(CheckRefusal::Invalid(why)) => Err(Problem(StatusCode::BAD_REQUEST, why)),
        Err(CheckRefusal::Forbidden(why)) => Err(Problem(StatusCode::FORBIDDEN, why)),
        Err(CheckRefusal::Unknown(why)) => Err(Problem(StatusCode::NOT_FOUND, why)),
    }
}

/// Rejects the parameters `filter`, `ns` and `partition`. Ignoring them would give the caller more checks than it asked
/// for, or different ones.
fn refuse_scoping(call: &Call) -> Result<(), Problem> {
    let is_set = |name: &&str| call.request.parameters(name).any(|value| !matches!(value, "" | "default"));
    ["filter", "ns", "partition"].into_iter().find(is_set).map_or(Ok(()), |name| {
        let advice = if name == "filter" { "ask for all checks, and choose among them" } else { "leave it out" };
        Err(Problem(StatusCode::BAD_REQUEST, format!("the parameter `{name}` is not supported; {advice}")))
    })
}

/// Rewrites a registration as Consul would read it: zero values mean unset, and numeric durations are nanoseconds.
fn normalise(definition: &mut Map<String, Value>) {
    let is = |key: &str, names: &[&str]| names.iter().any(|name| key.replace('_', "").eq_ignore_ascii_case(name));
    let is_duration = |key: &str| is(key, &["Interval", "Timeout", "TTL", "DeregisterCriticalServiceAfter"]);
    // Consul's client libraries send every field that they know, with its zero value.
    definition.retain(|key, value| match value {
        Value::Bool(false) => is(key, &["H2PingUseTLS", "Eager"]),
        Value::Object(entries) if entries.is_empty() => !is(key, &["Header"]),
        _ => {
            !(value.is_null()
                || *value == ""
                || *value == 0
                || *value == json!([])
                || (*value == "0s" && is_duration(key)))
        }
    });
    for (_, value) in definition.iter_mut().filter(|(key, _)| is_duration(key)) {
        if let Some(nanoseconds) = value.as_f64() {
            *value = format!("{}ns", nanoseconds.trunc()).into();
        }
    }
}

pub(super) async fn list(call: Call) -> Answer {
    refuse_scoping(&call)?;
    let mut listed = Map::new();
    for check in queries::checks(&call.services, None).await? {
        let service = check.job.unwrap_or_default();
        listed.entry(&check.id).or_insert(json!({
            "Node": call.services.hostname, "CheckID": check.id, "Name": check.name, "Status": check.status,
            "Notes": check.notes, "Output": check.output, "ServiceID": service, "ServiceName": service,
            "ServiceTags": [], "Type": check.kind, "ExposedPort": 0,
            "Interval": check.interval.map(|interval| format!("{}s", interval.as_secs_f64())).unwrap_or_default(),
            "Definition": {}, "CreateIndex": 0, "ModifyIndex": 0,
        }));
    }
    Ok(server::json(StatusCode::OK, &listed))
}

pub(super) async fn register(call: Call) -> Answer {
    if call.request.body.len() > limits::REGISTRATION_BYTES {
        return Err(Problem(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the check is larger than the limit of {} KiB", limits::REGISTRATION_BYTES >> 10),
        ));
    }
    let mut definition: Map<String, Value> = call.json(StatusCode::BAD_REQUEST)?;
    refuse_scoping(&call)?;
    normalise(&mut definition);
    done(ask(&call.services.registry, Register(definition.into())).await?)
}

pub(super) async fn deregister(call: Call) -> Answer {
    refuse_scoping(&call)?;
    done(ask(&call.services.registry, Deregister(call.subject)).await?)
}

pub(super) async fn set(call: Call, status: Status) -> Answer {
    let outcome = Outcome::new(status, call.request.parameter("note").unwrap_or_default());
    report(call, outcome).await
}

async fn report(call: Call, outcome: Outcome) -> Answer {
    refuse_scoping(&call)?;
    let run = match call.group {
        Some(group) => ask(&call.services.reaper, RunOfGroup(group)).await?,
        None => None,
    };
    done(ask(&call.services.registry, ReportTtl { id: call.subject, outcome, run }).await?)
}

pub(super) async fn update(call: Call) -> Answer {
    let body: Map<String, Value> = call.json(StatusCode::BAD_REQUEST)?;
    let field = |name: &str| {
        body.iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .and_then(|(_, value)| value.as_str())
            .unwrap_or_default()
    };
    let invalid = |_| {
        Problem(
            StatusCode::BAD_REQUEST,
            format!("Invalid check status {:?}: use passing, warning or critical", field("Status")),
        )
    };
    let status = serde_json::from_value(field("Status").into()).map_err(invalid)?;
    let outcome = Outcome::new(status, field("Output"));
    report(call, outcome).await
}
