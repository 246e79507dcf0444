//! Panics in the code of extensions, probes and catalogs touch no job.

use pilotlight::{
    Catalog, CatalogError, EventKind, Instance, JobCommand, Outcome, Pilotlight, Probe, ProbeContext, Query, Service,
    ServiceCheck, Snapshot, async_trait,
};
use serde_json::{Value, json};

use super::actors::{cue, with_puppet};
use super::embedded::{Embedded, alone, await_children, lasting, pid_of_start};
use crate::support::Sandbox;

/// Panics for as long as there is a file of this name; `NAME.once` is removed by one panic.
fn stumble(name: &str) {
    let once = std::fs::remove_file(format!("{name}.once")).is_ok();
    assert!(!once && !std::fs::exists(name).unwrap(), "stumbled in {name}");
}

#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Clumsy {}

#[async_trait(?Send)]
impl Probe for Clumsy {
    async fn probe(&self, _: &ProbeContext) -> Outcome {
        stumble("probe");
        Outcome::passing("")
    }
}

#[async_trait(?Send)]
impl Catalog for Clumsy {
    async fn register(&self, _: &Service) -> Result<(), CatalogError> {
        stumble("register");
        std::fs::write("registered", "").map_err(|error| CatalogError::Failed(error.to_string()))
    }

    async fn report(&self, _: &Service, _: &ServiceCheck) -> Result<(), CatalogError> {
        Ok(())
    }

    async fn deregister(&self, _: &Service) -> Result<(), CatalogError> {
        stumble("deregister");
        std::fs::remove_file("registered").map_err(|error| CatalogError::Failed(error.to_string()))
    }

    async fn instances(&self, _: &Query, after: u64) -> Result<Snapshot, CatalogError> {
        stumble("instances");
        if after > 0 { std::future::pending().await } else { Ok(Snapshot::new(1, [Instance::new("192.0.2.7", 80)])) }
    }
}

/// Runs `app` with a check and a catalog that panic where the files say.
fn clumsy(sandbox: &Sandbox, files: &[&str]) -> Embedded {
    files.iter().for_each(|file| _ = sandbox.write(file, ""));
    let pilotlight = Pilotlight::new().check::<Clumsy>("clumsy").catalog("clumsy", |_: &Clumsy| {
        stumble("make");
        Clumsy {}
    });
    let check = json!({"clumsy": {}, "interval": "50ms", "check_restart": {"limit": 1, "grace": "1ms"}});
    let app = lasting("app", json!({"port": 80, "interfaces": ["static:192.0.2.7"], "checks": [check]}));
    let watches = json!([{"name": "app", "interval": 1}]);
    Embedded::start(pilotlight, json!({"catalog": {"clumsy": {}}, "watches": watches, "jobs": [app]}))
}

/// Each as `ACTOR COUNT`, in order.
fn faults(status: &Value) -> Vec<String> {
    let line = |fault: &Value| format!("{} {}", fault["actor"].as_str().unwrap(), fault["count"]);
    let mut faults: Vec<String> = status["faults"].as_array().unwrap().iter().map(line).collect();
    faults.sort();
    faults
}

#[track_caller]
fn stop_with_app_untouched(supervisor: Embedded, sandbox: &Sandbox) {
    let pid = pid_of_start(sandbox, "app", 1);
    assert_eq!(supervisor.await_status("/jobs/0/pid", pid)["jobs"][0]["state"], "running");
    await_children([pid]);
    assert_eq!(supervisor.stop(), 0);
    assert_eq!(sandbox.lines("app").len(), 1);
}

#[test]
fn a_probe_and_a_catalog_work_again_after_a_panic() {
    alone(|sandbox| {
        let supervisor = clumsy(sandbox, &["probe.once", "register.once", "instances.once", "deregister.once"]);
        sandbox.await_file("registered");
        supervisor.await_status("/jobs/0/health", "healthy");
        let status = supervisor.await_status("/watches/0/instances/0/port", 80);
        assert_eq!(faults(&status), ["check:service:app 1", "discovery 1", "watch:app 1"]);
        stop_with_app_untouched(supervisor, sandbox);
        assert!(!sandbox.exists("registered"));
    });
}

#[test]
fn a_probe_that_always_panics_is_critical_and_restarts_nothing() {
    alone(|sandbox| {
        let supervisor = clumsy(sandbox, &["probe"]);
        let status = supervisor.await_status("/faults/0/failed", true);
        assert_eq!(status["faults"][0]["cause"], "it panicked: stumbled in probe");
        let status = supervisor.await_status("/jobs/0/health", "unhealthy");
        assert_eq!(status["jobs"][0]["checks"][0]["output"], "the check has been given up after internal errors");
        stop_with_app_untouched(supervisor, sandbox);
    });
}

#[test]
fn a_catalog_that_cannot_be_made_takes_only_its_users_with_it() {
    alone(|sandbox| {
        let supervisor = clumsy(sandbox, &["make"]);
        supervisor.await_status("/faults/0/failed", true);
        assert_eq!(faults(&supervisor.await_status("/faults/1/failed", true)), ["discovery 6", "watch:app 6"]);
        stop_with_app_untouched(supervisor, sandbox);
    });
}

#[test]
fn discovery_and_a_watch_that_were_given_up_return_at_a_reload() {
    alone(|sandbox| {
        let supervisor = clumsy(sandbox, &["make"]);
        supervisor.await_status("/faults/0/failed", true);
        supervisor.await_status("/faults/1/failed", true);
        std::fs::remove_file(sandbox.path("make")).unwrap();
        assert_eq!(supervisor.request("POST", "/v3/apply", "").0, 200);
        sandbox.await_file("registered");
        let status = supervisor.await_status("/watches/0/instances/0/port", 80);
        assert!(status["faults"].as_array().unwrap().iter().all(|fault| fault["failed"] == false), "{status}");
        stop_with_app_untouched(supervisor, sandbox);
    });
}

#[test]
fn a_catalog_that_panics_at_each_deregistration_does_not_hold_up_the_exit() {
    alone(|sandbox| {
        let supervisor = clumsy(sandbox, &["deregister"]);
        sandbox.await_file("registered");
        stop_with_app_untouched(supervisor, sandbox);
    });
}

fn puppet(script: Value) -> Embedded {
    let jobs = [lasting("app", json!({})), cue("bad"), cue("call")];
    Embedded::start(with_puppet(), json!({"extensions": {"puppet": script}, "jobs": jobs}))
}

fn is_rebuilt_after(reaction: &str, cause: &str) {
    alone(|sandbox| {
        let supervisor = puppet(json!({"on": {"bad": reaction, "call": "echo"}}));
        for count in 1..=3 {
            supervisor.command("bad", JobCommand::Start).unwrap();
            assert_eq!(supervisor.await_status("/faults/0/count", count)["faults"][0]["cause"], cause);
            supervisor.command("call", JobCommand::Start).unwrap();
            supervisor.await_event("puppet", EventKind::Custom("echo"));
        }
        stop_with_app_untouched(supervisor, sandbox);
    });
}

#[test]
fn an_extension_that_panics_in_a_handler_is_rebuilt_with_its_subscriptions() {
    is_rebuilt_after("panic", "it panicked: as the script says");
}

#[test]
fn an_extension_that_stops_is_rebuilt_with_its_subscriptions() {
    is_rebuilt_after("stop", "it stopped unexpectedly");
}

fn is_marked_failed_after_panics_in(place: &str) {
    alone(|sandbox| {
        let began = std::time::Instant::now();
        let supervisor = puppet(json!({"panicIn": place}));
        assert_eq!(faults(&supervisor.await_status("/extensions/0/failed", true)), ["extension:puppet 6"]);
        assert!(began.elapsed().as_millis() >= 10 + 20 + 40 + 80 + 160);
        stop_with_app_untouched(supervisor, sandbox);
    });
}

#[test]
fn an_extension_that_cannot_be_made_is_marked_failed_after_growing_pauses() {
    is_marked_failed_after_panics_in("new");
}

#[test]
fn an_extension_that_cannot_start_is_marked_failed_after_growing_pauses() {
    is_marked_failed_after_panics_in("started");
}

#[test]
fn a_panic_in_finish_does_not_hold_up_the_exit() {
    alone(|sandbox| stop_with_app_untouched(puppet(json!({"panicIn": "finish"})), sandbox));
}

#[test]
fn a_fault_is_logged_with_its_cause() {
    alone(|sandbox| {
        let config = json!({"extensions": {"puppet": {"panicIn": "new"}}, "logging": {"output": "log"}});
        let supervisor = Embedded::start(with_puppet(), config);
        supervisor.await_status("/extensions/0/failed", true);
        assert_eq!(supervisor.stop(), 0);
        let log = sandbox.read("log");
        assert_eq!(log.matches("the actor `extension:puppet` has a fault (it panicked: ").count(), 6, "{log}");
        assert!(log.contains("it has failed too often, and is given up"), "{log}");
    });
}
