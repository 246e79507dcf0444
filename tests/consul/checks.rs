//! The contract: `checks` and `deploy` as Consul sees them.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::agent::{Agent, Kind};
use super::{WEB, health_id, id};
use crate::support::{Sandbox, eventually, eventually_some};

contract! {
    each_check_is_a_ttl_check_with_its_status_and_output,
    a_check_of_the_container_counts_toward_every_service,
    a_check_that_is_removed_leaves_the_agent,
    any_text_can_be_the_id_of_a_check,
    a_remote_alias_follows_a_service_on_another_node,
    new_instances_register_before_the_old_ones_leave,
}

const SERVICE: &str = "exec: 'sleep 600', port: 80, interfaces: ['static:10.1.2.3']";

fn check_id(job: &str, check: &str) -> String {
    format!("{}:{check}", health_id(job))
}

fn each_check_is_a_ttl_check_with_its_status_and_output(kind: Kind) {
    let (agent, sandbox) = (Agent::new(kind), Sandbox::new());
    sandbox.write("probe", "echo plenty");
    let mut supervisor = sandbox.start(&agent.config(&format!(
        "jobs: [{{name: 'web', {SERVICE}, checks: [
            {{id: 'disk', name: 'Disk space', notes: 'of /data', args: ['sh', 'probe'], interval: '100ms'}},
            {{id: 'app', ttl: '10m', status: 'passing'}}]}}]"
    )));
    let (disk, app) = (check_id("web", "disk"), check_id("web", "app"));
    agent.await_output(&disk, "passing", "plenty");
    let check = agent.check(&disk);
    assert_eq!([&check["Name"], &check["Notes"], &check["ServiceID"]], ["Disk space", "of /data", &id("web")]);
    agent.await_passing("web", 1);

    for (script, status, output) in [
        ("echo enough", "passing", "enough"),
        ("echo low; exit 1", "warning", "low"),
        ("printf 'full \"\\377\"'; exit 2", "critical", "full \"\u{fffd}\""),
    ] {
        sandbox.write("probe", script);
        agent.await_output(&disk, status, output);
    }
    assert_eq!(agent.check(&app)["Status"], "passing");
    agent.await_passing("web", 0);
    supervisor.cli(&["check", "warn", "app", "queue is long"]).ok();
    agent.await_output(&app, "warning", "queue is long");
    supervisor.stop();
}

fn a_check_of_the_container_counts_toward_every_service(kind: Kind) {
    let agent = Agent::new(kind);
    let neighbour = json!({"ID": "other", "Name": "other", "Check": {"TTL": "600s", "Status": "passing"}});
    agent.put("/v1/agent/service/register", neighbour);
    let mut supervisor = agent.supervise(&format!(
        "checks: [{{id: 'memory', ttl: '10m', status: 'passing'}}], jobs: [{{{WEB}}}, {{{}}}]",
        WEB.replace("'web'", "'api'")
    ));
    for (verdict, status, count) in [("pass", "passing", 1), ("fail", "critical", 0), ("pass", "passing", 1)] {
        supervisor.await_ready();
        supervisor.cli(&["check", verdict, "memory", "measured"]).ok();
        for job in ["web", "api"] {
            agent.await_output(&check_id(job, "memory"), status, "measured");
            agent.await_passing(job, count);
        }
        agent.await_passing("other", 1);
    }
    supervisor.stop();
}

fn a_check_that_is_removed_leaves_the_agent(kind: Kind) {
    let agent = Agent::new(kind);
    let mut supervisor = agent.supervise(&format!("jobs: [{{{WEB}}}]"));
    agent.await_check(&health_id("web"), "passing");
    let definition = r#"{"Name": "extra", "ServiceID": "web", "TTL": "10m"}"#;
    assert_eq!(supervisor.request("PUT", "/v1/agent/check/register", definition).0, 200);
    agent.await_check(&check_id("web", "extra"), "critical");

    assert_eq!(supervisor.request("PUT", "/v1/agent/check/deregister/extra", "").0, 200);
    eventually("the check has left", || agent.check(&check_id("web", "extra")).is_null());
    agent.await_passing("web", 1);
    supervisor.stop();
}

fn any_text_can_be_the_id_of_a_check(kind: Kind) {
    let (agent, names) = (Agent::new(kind), ["disk /var? 90% #1 é", "GET http://localhost/", "a/../b"]);
    let checks = names.map(|name| json!({"name": name, "args": ["echo", "heard"], "interval": "100ms"}));
    let mut supervisor = agent.supervise(&format!("checks: {}, jobs: [{{{WEB}}}]", json!(checks)));
    for name in names {
        eventually(&format!("{name} is reported"), || {
            let is_reported = |check: &Value| check["Name"] == name && check["Output"].to_string().contains("heard");
            agent.get("/v1/agent/checks").as_object().unwrap().values().any(is_reported)
        });
    }
    supervisor.stop();
}

fn a_remote_alias_follows_a_service_on_another_node(kind: Kind) {
    let agent = Agent::new(kind);
    agent.list_db(1, "passing", json!({}));
    agent.put(
        "/v1/catalog/register",
        json!({"Node": "bare", "Address": "10.9.1.1", "Service": {"ID": "db", "Service": "db"}}),
    );
    let mut supervisor = agent.supervise(&format!(
        "jobs: [{{name: 'web', {SERVICE}, initial_status: 'critical', checks: [
            {{id: 'db', alias_node: 'node1', alias_service: 'db'}},
            {{id: 'node', alias_node: 'agent'}},
            {{id: 'unchecked', alias_node: 'bare', alias_service: 'db'}},
            {{id: 'bare', alias_node: 'bare'}},
            {{id: 'absent', alias_node: 'node1', alias_service: 'cache'}},
            {{id: 'nowhere', alias_node: 'node7'}}]}}]"
    ));
    for check in ["db", "node", "unchecked", "bare"] {
        agent.await_check(&check_id("web", check), "passing");
    }
    agent.await_output(&check_id("web", "absent"), "critical", "has no service `cache`");
    agent.await_output(&check_id("web", "nowhere"), "critical", "no node `node7`");

    agent.list_db(1, "warning", json!({}));
    agent.await_output(&check_id("web", "db"), "warning", "ping is warning: as told");
    agent.remove_node(1);
    agent.await_check(&check_id("web", "db"), "critical");
    supervisor.stop();
}

/// A `deploy` job of two instances. Each is a supervisor, whose telemetry makes it listen at `$PORT`.
pub fn deploy_job(sandbox: &Sandbox) -> &'static str {
    sandbox.write(
        "server.json5",
        "{control: {socket: '{{ .PORT }}.sock'}, stateDir: 'inner',
            telemetry: {port: {{ .PORT }}, interfaces: ['static:127.0.0.1']}}",
    );
    "jobs: [{name: 'web', shell: 'exec $PILOTLIGHT -config server.json5', replicas: 2,
        interfaces: ['static:127.0.0.1'], deploy: {drain: '0s'}}]"
}

fn new_instances_register_before_the_old_ones_leave(kind: Kind) {
    let (agent, sandbox) = (Agent::new(kind), Sandbox::new());
    let mut supervisor = sandbox.start(&agent.config(deploy_job(&sandbox)));
    let passing = || -> BTreeSet<String> {
        let checks = agent.get("/v1/agent/checks");
        let passing = checks.as_object().unwrap().values().filter(|check| check["Status"] == "passing");
        passing.map(|check| check["ServiceID"].as_str().unwrap().to_owned()).collect()
    };
    let old = eventually_some("two instances pass", || Some(passing()).filter(|ids| ids.len() == 2));

    std::thread::scope(|scope| {
        let deploy = scope.spawn(|| sandbox.cli(&["deploy", "web"]).ok());
        while !deploy.is_finished() {
            let now = passing();
            assert!(now.len() >= 2, "only {now:?} pass");
        }
    });
    let new = eventually_some("the old ones have left", || Some(passing()).filter(|ids| ids.is_disjoint(&old)));
    assert_eq!(new.len(), 2);
    for instance in new {
        let port = agent.service(&instance)["Port"].as_u64().unwrap() as u16;
        assert_eq!(instance, format!("{}-{port}", id("web")));
        assert_eq!(crate::support::http(port, "GET", "/status", "").unwrap().0, 200);
    }
    supervisor.stop();
    assert_eq!(agent.get("/v1/agent/services"), json!({}));
}
