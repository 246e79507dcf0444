//! The fields of today's Consul and of Nomad, and what a `health` does in ContainerPilot.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::observe::{app_with, assert_refused, beside_app};
use super::server::{Server, path_of, respond};
use crate::support::*;

#[test]
fn a_status_changes_only_after_so_many_results_in_a_row() {
    let sandbox = Sandbox::new();
    sandbox.write("plan", "0\n2\n2\n2\n0\n0\n");
    // Each probe takes the next code of the plan, and notes the status that it finds.
    let script = "$PILOTLIGHT status --json | grep -o -m1 -E '\"(passing|warning|critical)\"' >> seen; \
        code=$(head -n1 plan); sed -i 1d plan; exit ${code:-0}";
    let keys = "interval: '10ms', eager: false, success_before_passing: 2, failures_before_warning: 2, failures_before_critical: 3";
    let supervisor = sandbox.start(&beside_app(&format!("{{id: 'c', script: {script:?}, {keys}}}")));
    let seen: Vec<String> = supervisor.await_lines("seen", 7).iter().map(|status| status.replace('"', "")).collect();
    assert_eq!(seen[1..7], ["passing", "passing", "warning", "critical", "critical", "passing"]);
}

#[test]
fn without_eager_probes_the_first_failure_counts_and_no_other_follows_before_the_interval() {
    let check = "{script: 'echo >> probes; exit 2', interval: '1h', eager: false, check_restart: {limit: 1, grace: 0}}";
    let supervisor = start(&app_with(&format!("exec: 'sleep 600', restart: {{delay: '1h'}}, checks: [{check}]")));
    supervisor.await_job("app", "state", "backoff");
    assert_eq!(supervisor.lines("probes").len(), 1);
}

#[test]
fn headers_follow_a_redirect_only_to_the_same_host_and_a_page_is_read_to_its_end() {
    let was_taken = Arc::new(AtomicBool::new(false));
    let taken = was_taken.clone();
    let server = Server::new(move |request, connection| match path_of(request) {
        "/" => respond(connection, "302", "Location: /home\r\n", ""),
        "/home" => {
            let port = connection.local_addr().unwrap().port();
            respond(connection, "302", &format!("Location: http://localhost:{port}/away\r\n"), "")
        }
        _ => {
            respond(connection, "200", "", &"x".repeat(8 << 20));
            taken.store(std::io::copy(connection, &mut std::io::sink()).is_ok(), Ordering::Relaxed);
        }
    });
    let keys = "header: {Secret: 's'}, interval: '1h', output_max_size: 5";
    let supervisor = start(&beside_app(&format!("{{id: 'c', http: 'http://127.0.0.1:{}/', {keys}}}", server.port)));
    assert!(supervisor.await_check("c", "passing", "").ends_with("Output: xxxxx"));
    assert_eq!(
        server.requests().iter().map(|request| request.contains("Secret: s")).collect::<Vec<_>>(),
        [true, true, false]
    );
    eventually("the server has seen an orderly close", || was_taken.load(Ordering::Relaxed));
}

#[test]
fn nomads_spelling_aims_at_the_jobs_port() {
    let server = Server::echoing_codes();
    let checks = "{id: 'h', type: 'http', path: '/429', interval: 1}, {id: 't', type: 'tcp', interval: 1},
        {id: 's', type: 'script', command: 'echo', args: ['hi'], interval: 1}";
    let supervisor = start(&app_with(&format!("exec: 'sleep 600', port: {}, checks: [{checks}]", server.port)));
    for (id, status, output) in [("h", "warning", "429"), ("t", "passing", "Success"), ("s", "passing", "hi")] {
        supervisor.await_check(id, status, output);
    }
}

#[test]
fn what_cannot_be_done_is_refused_by_name_with_the_way_forward() {
    for (keys, parts) in [
        ("os_service: 'x'", ["os_service", "script check"]),
        ("type: 'tcp', port: 'db'", ["port", "no labels"]),
        ("type: 'tcp', port: 1, address_mode: 'host'", ["address_mode", "localhost"]),
        ("tcp: 1, path: '/'", ["path", "type"]),
        ("tcp: 1, failures_before_warning: 2", ["failures_before_warning", "failures_before_critical"]),
    ] {
        assert_refused(&beside_app(&format!("{{id: 'c', interval: 1, {keys}}}")), &parts);
    }
    let sandbox = Sandbox::new();
    sandbox.write("web.hcl", "service {\n name = \"web\"\n connect {\n native = true\n }\n}\n");
    sandbox.cli(&["validate", "web.hcl"]).fails(1, &["web.hcl:3", "`connect` is not supported"]);
}

#[test]
fn a_check_file_runs_by_itself_with_its_service() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "db.hcl",
        "service {\n id = \"db1\"\n name = \"db\"\n check {\n args = [\"true\"]\n interval = \"1s\"\n }\n}\n",
    );
    let supervisor =
        sandbox.launch(sandbox.command(under_test()).args(["-config", "db.hcl", "--socket", "control.sock"]), |_| {});
    supervisor.await_check("service:db1", "passing", "");
    supervisor.await_job("db1", "health", "healthy");
}

#[test]
fn on_the_agents_routes_a_number_counts_nanoseconds_and_a_filter_is_refused() {
    let supervisor = start(&beside_app("")).running();
    supervisor.put_ok("register", r#"{"Name": "t", "TTL": 20000000, "Interval": "0s", "Args": [], "Header": {}}"#);
    supervisor.put_ok("pass/t", "");
    supervisor.await_check("t", "critical", "TTL expired");
    assert_eq!(supervisor.request("GET", "/v1/agent/checks?filter=Status==passing", "").0, 400);
}

#[test]
fn a_repeating_job_is_probed_between_its_runs_and_the_commands_exits_are_events() {
    let supervisor = start(
        "{jobs: [{name: 'sync', exec: 'true', when: {interval: '1h'}, health: {exec: 'test -e data', interval: '20ms', timeout: 30}},
            {name: 'mend', exec: 'touch data', when: {source: 'check.sync', once: 'exitFailed'}},
            {name: 'app', exec: 'sleep 600', when: {source: 'sync', once: 'healthy'}}]}",
    );
    supervisor.await_pid("app");
    supervisor.cli(&["wait", "check.sync", "exitSuccess"]).ok();
    assert_eq!(supervisor.await_job("sync", "state", "waiting")["health"], "healthy");
    supervisor.cli(&["stop", "sync"]).ok();
    assert_eq!(supervisor.job("sync")["health"], "unknown");
}
