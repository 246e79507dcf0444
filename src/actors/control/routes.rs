//! The table of routes: for each its method, who may call it, and its handler.

use futures_util::future::LocalBoxFuture;
use http::{HeaderValue, Method, StatusCode, header};

use super::call::{Answer, Call, Problem};
use super::{Caller, agent, operator, v3};
use crate::actors::messages::CountRequest;
use crate::net::server::{self, Response};

type Handler = fn(Call) -> LocalBoxFuture<'static, Answer>;

macro_rules! routes {
    ($($method:ident $path:literal $caller:ident $handler:expr;)*) => {
        [$((Method::$method, $path, Caller::$caller, (|call| Box::pin($handler(call))) as Handler)),*]
    };
}

static ROUTES: &[(Method, &str, Caller, Handler)] = &routes! {
    GET "/v3/ping" Job v3::ping;
    GET "/v3/identity" Job operator::identity;
    POST "/v3/env" Operator v3::environment;
    POST "/v3/environ" Operator v3::environment;
    POST "/v3/metric" Job v3::metric;
    POST "/v3/maintenance/enable" Operator |call| v3::maintenance(call, true);
    POST "/v3/maintenance/disable" Operator |call| v3::maintenance(call, false);
    POST "/v3/reload" Operator v3::reload;
    POST "/v3/apply" Operator operator::apply;
    POST "/v3/shutdown" Operator operator::shut_down;
    GET "/v3/definitions" Operator operator::definitions;
    GET "/v3/status" Job operator::status;
    GET "/v3/health" Job operator::health;
    GET "/v3/logs" Operator operator::logs;
    GET "/v3/events" Operator operator::events;
    GET "/v3/wait" Operator operator::wait;
    GET "/v3/watches/{name}" Job operator::watch;
    GET "/v3/jobs/{name}" Operator operator::job;
    POST "/v3/jobs/{name}/start" Operator operator::start;
    POST "/v3/jobs/{name}/stop" Operator operator::stop;
    POST "/v3/jobs/{name}/restart" Operator operator::restart;
    POST "/v3/jobs/{name}/deploy" Operator operator::deploy;
    POST "/v3/jobs/{name}/cancel" Operator operator::cancel;
    POST "/v3/jobs/{name}/rollback" Operator operator::rollback;
    POST "/v3/jobs/{name}/scale" Operator operator::scale;
    POST "/v3/jobs/{name}/signal" Operator operator::signal;
    GET "/v1/agent/checks" Job agent::list;
    PUT "/v1/agent/check/register" Operator agent::register;
    PUT "/v1/agent/check/deregister/{id}" Operator agent::deregister;
    PUT "/v1/agent/check/pass/{id}" Job |call| agent::set(call, crate::Status::Passing);
    PUT "/v1/agent/check/warn/{id}" Job |call| agent::set(call, crate::Status::Warning);
    PUT "/v1/agent/check/fail/{id}" Job |call| agent::set(call, crate::Status::Critical);
    PUT "/v1/agent/check/update/{id}" Job agent::update;
};

/// If the path matches `pattern`, returns the part that matched `{name}` or `{id}`. As in Consul, a check's id may
/// contain slashes, and so may the name of a watch.
fn fit(pattern: &str, segments: &[String]) -> Option<String> {
    let (mut segments, mut subject) = (segments, String::new());
    for part in pattern.split('/').skip(1) {
        let takes_rest = part == "{id}" || (part == "{name}" && pattern.starts_with("/v3/watches"));
        let taken = segments.split_off(..if takes_rest { segments.len().max(1) } else { 1 })?;
        if part.starts_with('{') {
            subject = taken.join("/");
        } else if taken != [part] {
            return None;
        }
    }
    segments.is_empty().then_some(subject)
}

pub(super) async fn answer(caller: Caller, call: Call) -> Response {
    let (services, segments) = (call.services.clone(), call.request.segments());
    let found = ROUTES.iter().find_map(|route| Some((route, fit(route.1, &segments)?)));
    let route = found.as_ref().map_or("other", |((_, path, ..), _)| *path);
    let response = match found {
        _ if caller == Caller::Stranger => server::text(
            StatusCode::FORBIDDEN,
            "only root, the supervisor's user and the jobs' users may use this socket",
        ),
        None => server::text(StatusCode::NOT_FOUND, "there is no such route"),
        Some(((method, ..), _)) if call.request.method != method => {
            let mut response = server::text(StatusCode::METHOD_NOT_ALLOWED, format!("use {method}"));
            response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(method.as_str()));
            response
        }
        Some(((_, _, least, _), _)) if caller < *least && caller == Caller::Unidentified => server::text(
            StatusCode::FORBIDDEN,
            "this kernel does not tell who you are; use the `pilotlight` command, or set `control.mode`",
        ),
        Some(((_, _, least, _), _)) if caller < *least => {
            server::text(StatusCode::FORBIDDEN, "only root and the supervisor's user may do this")
        }
        Some(((.., handler), subject)) => {
            let answer = handler(Call { subject, ..call }).await;
            answer.unwrap_or_else(|Problem(status, message)| server::text(status, message))
        }
    };
    services.count_request.do_send(CountRequest { code: response.status().as_u16(), route });
    response
}
