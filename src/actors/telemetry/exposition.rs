//! The telemetry port's two read-only pages, `/metrics` and `/status`.

use std::rc::Rc;

use actix::Recipient;
use http::{Method, StatusCode};
use prometheus::TextEncoder;
use prometheus::proto::MetricType;
use serde_json::{Value, json};

use super::family::family;
use super::{Families, SERVICE};
use crate::actors::ask::{NoAnswer, ask};
use crate::actors::services::{Inspect, Services};
use crate::actors::{bus, queries};
use crate::api::{Health, InstanceView, JobView, Release};
use crate::net::server::{self, Request, Response};
use crate::vocabulary::event::EventKind;
use crate::vocabulary::health::Status;

pub(super) async fn answer(services: Rc<Services>, kept: Recipient<Families>, request: Request) -> Response {
    let page = match request.path.as_str() {
        "/metrics" | "/status" if !matches!(request.method, Method::GET | Method::HEAD) => {
            Ok(server::text(StatusCode::METHOD_NOT_ALLOWED, "use GET"))
        }
        "/metrics" => metrics(&services, &kept)
            .await
            .map(|page| server::respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", page)),
        "/status" => status(&services).await.map(|page| server::json(StatusCode::OK, &page)),
        _ => Ok(server::text(StatusCode::NOT_FOUND, "the pages here are /metrics and /status")),
    };
    page.unwrap_or_else(|error| server::text(StatusCode::SERVICE_UNAVAILABLE, error.to_string()))
}

/// ContainerPilot's name for an event in its metrics.
fn event_code(kind: EventKind) -> String {
    let mut name = kind.name().chars();
    let capitalised: String = name.next().into_iter().flat_map(char::to_uppercase).chain(name).collect();
    if EventKind::OF_WATCH.contains(&kind) { format!("Status{capitalised}") } else { capitalised }
}

async fn metrics(services: &Services, kept: &Recipient<Families>) -> Result<String, NoAnswer> {
    use MetricType::{COUNTER, GAUGE};
    let inspection = ask(&services.inspect, Inspect).await?;
    let mut families = ask(kept, Families).await?;

    let events = ask(&services.bus, bus::Counts).await?.into_iter();
    let events = events
        .map(|(source, kind, count)| (vec![("code", event_code(kind)), ("source", source.to_string())], count as f64));
    families.push(family("containerpilot_events", "Events emitted, by kind and source.", COUNTER, events));
    let watches = queries::watches(&inspection, None).await.into_iter();
    let watches = watches.filter_map(|watch| Some((vec![("service", watch.name)], watch.instances?.len() as f64)));
    families.push(family(
        "containerpilot_watch_instances",
        "Passing instances of each watched service.",
        GAUGE,
        watches,
    ));

    // The label is not `job`, which Prometheus sets on every target.
    let mut jobs: Vec<JobView> =
        queries::jobs(inspection.directory.jobs.iter()).await.into_iter().map(|(_, job)| job).collect();
    queries::add_usage(&mut jobs, false).await;
    let of_instances = |value: fn(&InstanceView) -> Option<f64>| {
        let instances = jobs.iter().flat_map(|job| job.instances.iter().map(move |instance| (&job.name, instance)));
        let current = instances.filter(|(_, instance)| instance.release == Release::Current);
        current.filter_map(move |(name, instance)| {
            Some((vec![("name", name.clone()), ("replica", instance.index.to_string())], value(instance)?))
        })
    };
    let of_jobs = |value: fn(&JobView) -> Option<f64>| {
        jobs.iter().filter_map(move |job| Some((vec![("name", job.name.clone())], value(job)?)))
    };
    let states = jobs.iter().map(|job| (vec![("name", job.name.clone()), ("state", job.state.name().to_owned())], 1.0));
    families.extend([
        family(
            "pilotlight_job_cpu_seconds_total",
            "CPU time of an instance's run, with its descendants.",
            COUNTER,
            of_instances(|instance| instance.cpu_seconds),
        ),
        family(
            "pilotlight_job_memory_bytes",
            "Memory of an instance, with its descendants.",
            GAUGE,
            of_instances(|instance| instance.memory_bytes.map(|bytes| bytes as f64)),
        ),
        family("pilotlight_job_state", "1 for the state that each job is in.", GAUGE, states),
        family(
            "pilotlight_job_healthy",
            "1 while a job's checks pass.",
            GAUGE,
            of_jobs(|job| (job.health != Health::Unknown).then(|| (job.health == Health::Healthy).into())),
        ),
        family(
            "pilotlight_job_restarts_total",
            "Restarts of a job's instances.",
            COUNTER,
            of_jobs(|job| Some(job.restarts as f64)),
        ),
        family(
            "pilotlight_job_exit_code",
            "The exit code of a job's latest process to end.",
            GAUGE,
            of_jobs(|job| job.exit_code.map(f64::from)),
        ),
    ]);

    families.extend(super::proxy::families(&inspection.directory.jobs).await);

    let checks = queries::checks(services, None).await?;
    let passing =
        checks.iter().map(|check| (vec![("check", check.id.clone())], (check.status == Status::Passing).into()));
    let latencies = checks.iter().filter_map(|check| Some((vec![("check", check.id.clone())], check.latency_seconds?)));
    let faults = inspection.faults.iter().map(|fault| (vec![("actor", fault.actor.clone())], fault.count as f64));
    families.extend([
        family("pilotlight_check_passing", "1 while a check passes.", GAUGE, passing),
        family("pilotlight_check_latency_seconds", "How long a check's latest probe took.", GAUGE, latencies),
        family("pilotlight_actor_faults_total", "Panics and unexpected stops of an actor.", COUNTER, faults),
    ]);

    families.retain(|family| !family.get_metric().is_empty());
    TextEncoder.encode_to_string(&families).map_err(|_| NoAnswer)
}

async fn status(services: &Services) -> Result<Value, NoAnswer> {
    let inspection = ask(&services.inspect, Inspect).await?;
    let config = &inspection.directory.config;
    let container_is_well = queries::checks(services, None)
        .await?
        .iter()
        .all(|check| check.job.is_some() || check.status == Status::Passing);
    let status = |health| match health {
        _ if inspection.maintenance => Health::Maintenance,
        Health::Healthy if !container_is_well => Health::Unhealthy,
        health => health,
    };
    let service = |name: &str, interfaces, port: Option<u16>, health| json!({"Name": name, "Address": services.address(interfaces), "Port": port, "Status": status(health)});

    let (mut jobs, mut listed) = (Vec::new(), Vec::new());
    for (handle, job) in queries::jobs(inspection.directory.jobs.iter()).await {
        match &handle.spec.service {
            None => jobs.push(json!({"Name": job.name, "Status": if inspection.maintenance { Health::Maintenance } else { job.health }})),
            Some(spec) if spec.port.is_some() => listed.push(service(&spec.name, &spec.interfaces, spec.port, job.health)),
            Some(spec) => {
                let serving = job.instances.iter().filter(|instance| instance.port.is_some());
                listed.extend(serving.map(|instance| service(&spec.name, &spec.interfaces, instance.port, instance.health)));
            }
        }
    }
    listed.extend(
        config
            .telemetry
            .iter()
            .map(|telemetry| service(SERVICE, &telemetry.interfaces, Some(telemetry.port), Health::Healthy)),
    );
    let watches: Vec<&str> = config.watches.iter().map(|watch| &*watch.name).collect();
    Ok(json!({"Version": env!("CARGO_PKG_VERSION"), "Jobs": jobs, "Services": listed, "Watches": watches}))
}
