//! Consul's agent routes on the control socket, and `pilotlight check`.

use serde_json::json;

use super::observe::{app_with, beside_app};
use super::server::Server;
use crate::support::{Sandbox, eventually, start};

#[test]
fn checks_are_listed_in_consuls_shape() {
    let mut supervisor =
        start(&beside_app("{id: 'c', name: 'Cache', notes: 'by hand', service_id: 'app', ttl: '10m', token: 'hush'}"))
            .running();
    supervisor.put_ok("warn/c?note=half+full%21", "");
    let listed = supervisor.checks();
    let expected = json!({
        "CheckID": "c", "Name": "Cache", "Notes": "by hand", "Status": "warning", "Output": "half full!",
        "ServiceID": "app", "ServiceName": "app",
    });
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&listed["c"][key], value, "{key}"));
    assert!(listed["c"]["Node"].is_string() && !listed.to_string().contains("hush"));
    supervisor.stop();
}

#[test]
fn a_check_is_registered_updated_and_deregistered() {
    let mut supervisor = start(&beside_app("")).running();
    supervisor.put_ok("register", r#"{"Name": "disk/root fs", "TTL": "10m"}"#);
    supervisor.await_check("disk/root fs", "critical", "");
    for (verb, status) in [("pass", "passing"), ("warn", "warning"), ("fail", "critical")] {
        supervisor.put_ok(&format!("{verb}/disk/root%20fs?note={verb}"), "");
        assert_eq!(supervisor.checks()["disk/root fs"]["Status"], status);
    }
    supervisor.put_ok("update/disk/root%20fs", &json!({"Status": "passing", "Output": "é".repeat(9000)}).to_string());
    assert_eq!(supervisor.await_check("disk/root fs", "passing", "é").len(), 4096);
    supervisor.put_ok("deregister/disk/root%20fs", "");
    assert_eq!(supervisor.checks(), json!({}));
    assert_eq!(supervisor.put("pass/disk/root%20fs", "").0, 404);
    supervisor.stop();
}

#[test]
fn a_registration_may_carry_the_empty_fields_of_a_client_library() {
    let (mut supervisor, server) = (start(&beside_app("")).running(), Server::echoing_codes());
    let check = json!({
        "ID": "web", "Name": "Web", "ServiceID": "", "HTTP": format!("http://localhost:{}/200", server.port),
        "Method": "PUT", "Header": {"X-Foo": ["bar"]}, "Interval": "10m", "Timeout": "", "TTL": "", "Args": null,
        "TLSSkipVerify": true, "TLSServerName": "", "GRPCUseTLS": false, "SuccessBeforePassing": 0,
        "DeregisterCriticalServiceAfter": "90m",
    });
    supervisor.put_ok("register", &check.to_string());
    supervisor.await_check("web", "passing", "HTTP PUT");
    assert!(server.requests()[0].contains("X-Foo: bar"));
    supervisor.stop();
}

#[test]
fn registering_an_id_again_replaces_the_check() {
    let (mut supervisor, server) = (start(&beside_app("")).running(), Server::echoing_codes());
    supervisor.put_ok("register", r#"{"Name": "c", "TTL": "10m"}"#);
    supervisor.put_ok("fail/c", "");
    let polled = json!({"Name": "c", "TCP": format!(":{}", server.port), "Interval": "10m"});
    supervisor.put_ok("register", &polled.to_string());
    supervisor.await_check("c", "passing", "TCP");
    eventually("it takes no more reports", || supervisor.put("fail/c", "").0 == 400);
    supervisor.stop();
}

#[test]
fn a_registered_check_counts_toward_its_job_until_it_is_deregistered() {
    let mut supervisor = start(&app_with("exec: 'sleep 600', checks: [{ttl: '10m', status: 'passing'}]"));
    supervisor.await_job("app", "health", "healthy");
    supervisor.put_ok("register", r#"{"Name": "c", "ServiceID": "app", "TTL": "10m"}"#);
    supervisor.put_ok("fail/c", "");
    supervisor.await_job("app", "health", "unhealthy");
    supervisor.put_ok("deregister/c", "");
    supervisor.await_job("app", "health", "healthy");
    supervisor.stop();
}

#[test]
fn checks_that_run_commands_can_be_registered_only_where_enabled() {
    let script = r#"{"Name": "c", "Args": ["echo", "ran"], "Interval": "10m"}"#;
    let mut closed = start(&beside_app("")).running();
    for check in [script, r#"{"Name": "c", "Script": "true", "Interval": "10m"}"#] {
        let (status, why) = closed.put("register", check);
        assert!(status == 403 && why.contains("enableScriptChecks"), "{status} {why}");
    }
    assert_eq!(closed.checks(), json!({}));
    closed.stop();

    let enabled =
        "{control: {socket: 'control.sock', enableScriptChecks: true}, jobs: [{name: 'app', exec: 'sleep 600'}]}";
    let mut open = start(enabled).running();
    open.put_ok("register", script);
    open.await_check("c", "passing", "ran");
    open.stop();

    let mut closed_again = open.start(&beside_app("")).running();
    closed_again.await_log("`control.enableScriptChecks` is off");
    assert_eq!(closed_again.checks(), json!({}));
    closed_again.stop();
}

#[test]
fn a_docker_check_is_refused_where_scripts_are() {
    let sandbox = Sandbox::new();
    let nowhere = format!("unix://{}", sandbox.path("docker.sock").display());
    let mut supervisor =
        sandbox.start_with(&beside_app(""), |command| _ = command.env("DOCKER_HOST", nowhere)).running();
    let check = r#"{"Name": "c", "DockerContainerID": "box", "Args": ["true"], "Interval": "10m"}"#;
    assert_eq!(supervisor.put("register", check).0, 403);
    supervisor.stop();
}

#[test]
fn a_bad_request_is_refused_with_its_cause_and_changes_nothing() {
    let mut supervisor = start(&app_with(
        "exec: 'sleep 600', checks: [{id: 'own', ttl: '10m'}, {id: 'polled', args: ['true'], interval: '10m'}]",
    ))
    .running();
    for (route, body, code, cause) in [
        ("register", "{", 400, "JSON"),
        ("register", r#"{"TTL": "1m"}"#, 400, "name"),
        ("register", r#"{"Name": "c"}"#, 400, "needs one of"),
        ("register", r#"{"Name": "c", "TTL": "soon"}"#, 400, "soon"),
        ("register", r#"{"Name": "c", "TTL": "1m", "ServiceID": "ap"}"#, 400, "app"),
        ("register", r#"{"Name": "c", "AliasService": "app", "ServiceID": "app"}"#, 400, "app -> app"),
        ("register", r#"{"Name": "own", "TTL": "1m"}"#, 400, "part of the job"),
        ("deregister/own", "", 400, "part of the job"),
        ("deregister/nothing", "", 404, "nothing"),
        ("pass/owm", "", 404, "own"),
        ("pass/polled", "", 400, "TTL"),
        ("update/own", r#"{"Status": "great"}"#, 400, "great"),
    ] {
        let (status, why) = supervisor.put(route, body);
        assert!(status == code && why.contains(cause), "{route} {body}: {status} {why}");
    }
    assert_eq!(supervisor.request("GET", "/v1/agent/check/pass/own", "").0, 405);
    assert_eq!(supervisor.checks().as_object().unwrap().len(), 2);
    assert!(!supervisor.exists("state"));
    supervisor.stop();
}

#[test]
fn the_check_subcommand_reports_by_id_or_by_name() {
    let mut supervisor =
        start(&app_with("exec: 'sleep 600', checks: [{id: 'c', name: 'the queue', ttl: '10m'}]")).running();
    for (verb, id, status) in [("pass", "c", "passing"), ("warn", "the queue", "warning"), ("fail", "c", "critical")] {
        supervisor.cli(&["check", verb, id, "50% & rising + more"]).ok();
        supervisor.await_check("c", status, "50% & rising + more");
    }
    supervisor.cli(&["check", "pass", "nothing"]).fails(1, &["nothing"]);
    supervisor.stop();
}

#[test]
fn a_job_can_report_as_its_first_act() {
    let mut supervisor =
        start(&app_with("shell: '$PILOTLIGHT check pass c early && exec sleep 600', checks: [{id: 'c', ttl: '10m'}]"));
    supervisor.await_check("c", "passing", "early");
    supervisor.await_job("app", "health", "healthy");
    supervisor.stop();
}
