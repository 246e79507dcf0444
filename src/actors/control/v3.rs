//! ContainerPilot's routes.

use http::StatusCode;
use serde_json::{Map, Value, json};
use tokio::sync::oneshot;

use super::call::{Answer, Call, Problem};
use crate::actors::ask::{NoAnswer, ask};
use crate::actors::messages::RecordValues;
use crate::actors::services::{Inspect, Reload, SetMaintenance, SetVariables};
use crate::net::server;
use crate::rules::supervision::ReloadRefusal;
use crate::system::process::is_variable_name;

const UNPROCESSABLE: StatusCode = StatusCode::UNPROCESSABLE_ENTITY;

fn done() -> Answer {
    Ok(server::text(StatusCode::OK, ""))
}

impl From<ReloadRefusal> for Problem {
    fn from(refusal: ReloadRefusal) -> Self {
        Self(
            if matches!(refusal, ReloadRefusal::Invalid(_)) { UNPROCESSABLE } else { StatusCode::SERVICE_UNAVAILABLE },
            refusal.to_string(),
        )
    }
}

pub(super) async fn ping(call: Call) -> Answer {
    // Ask the `Supervisor` actor, so that a reply to the ping proves that supervision is alive.
    ask(&call.services.inspect, Inspect).await?;
    done()
}

pub(super) async fn environment(call: Call) -> Answer {
    let variable = |(name, value): (String, Value)| {
        let value = match value {
            Value::Null => String::new(),
            Value::String(text) => text,
            Value::Bool(_) | Value::Number(_) => value.to_string(),
            Value::Array(_) | Value::Object(_) => {
                return Err(Problem(UNPROCESSABLE, format!("the value of {name:?} must be a string or null")));
            }
        };
        if !is_variable_name(&name) || value.contains('\0') {
            return Err(Problem(
                UNPROCESSABLE,
                format!("{name:?} cannot be set: a name must not be empty or hold `=`, and nothing may hold a NUL"),
            ));
        }
        Ok((name, value))
    };
    let variables =
        call.json::<Map<String, Value>>(UNPROCESSABLE)?.into_iter().map(variable).collect::<Result<_, _>>()?;
    ask(&call.services.set_variables, SetVariables(variables)).await?.map_err(|why| Problem(UNPROCESSABLE, why))?;
    done()
}

pub(super) async fn metric(call: Call) -> Answer {
    let (mut values, mut problems) = (Vec::new(), Vec::new());
    for (name, value) in call.json::<Map<String, Value>>(UNPROCESSABLE)? {
        match value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()) {
            Some(number) => values.push((name, number)),
            None => problems.push(format!("`{name}`: expected a number, found {value}")),
        }
    }
    problems.extend(ask(&call.services.metrics, RecordValues(values)).await?);
    if problems.is_empty() { done() } else { Err(Problem(StatusCode::BAD_REQUEST, problems.join("\n"))) }
}

pub(super) async fn maintenance(call: Call, on: bool) -> Answer {
    let updated = ask(&call.services.set_maintenance, SetMaintenance(on)).await?;
    Ok(server::json(StatusCode::OK, &json!({"updated": updated})))
}

pub(super) async fn reload(call: Call) -> Answer {
    let (answer, validated) = oneshot::channel();
    call.services.reload.do_send(Reload::Restart(answer));
    validated.await.map_err(|_| NoAnswer)??;
    done()
}
