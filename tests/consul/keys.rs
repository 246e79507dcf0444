//! Watches on keys, what others may have registered, and how the agent's address is read.

use std::io::Write;

use serde_json::json;

use super::agent::{Agent, Kind};
use super::watches::IDLE;
use super::{await_instances, events, watch};
use crate::checks::server::{Server, path_of, respond};
use crate::support::*;

#[test]
#[ignore = "needs consul on PATH"]
fn real_consul_tells_a_watch_when_a_key_or_a_prefix_changes() {
    let agent = Agent::new(Kind::Real);
    let supervisor = agent.supervise(&format!(
        "watches: [{{key: 'app/con fig', interval: '50ms'}}, {{name: 'all', prefix: 'app/', interval: '50ms'}}], {IDLE}"
    ));
    let await_keys = |name, keys| eventually("the keys are known", || watch(&supervisor, name)["keys"] == keys);
    await_keys("app/con%20fig", json!({}));
    agent.put("/v1/kv/app/other", json!(1));
    agent.put("/v1/kv/app/con%20fig", json!(22));
    await_keys("all", json!({"app/con fig": "22", "app/other": "1"}));
    eventually("it has changed", || events(&supervisor, "watch.app/con fig").contains(&"changed".to_owned()));
    assert!(!supervisor.cli(&["status", "--json"]).ok().contains("\"22\""));
}

#[test]
#[ignore = "needs consul on PATH"]
fn real_consul_takes_a_service_from_a_check_file_and_an_odd_entry_spoils_no_watch() {
    let (agent, sandbox) = (Agent::new(Kind::Real), Sandbox::new());
    sandbox.write(
        "d/db.hcl",
        "service {\n name = \"db\"\n address = \"10.0.0.1\"\n port = 5432\n weights {\n passing = 3\n }\n}\n",
    );
    agent.put("/v1/agent/service/register", json!({"ID": "odd", "Name": "db", "Port": 70_000}));
    let config = agent.config("watches: [{name: 'db', interval: 1}]");
    let supervisor = sandbox.start_with(&config, |command| _ = command.args(["--config-dir", "d"]));
    await_instances(&supervisor, "db", &["10.0.0.1:5432"]);
    supervisor.await_log("has no valid port");
}

#[test]
fn a_prefix_credentials_and_a_namespace_go_with_each_request() {
    let server = Server::new(|request, connection| match path_of(request).contains("index=") {
        true => _ = connection.flush(),
        false => respond(connection, "404", "X-Consul-Index: 7\r\n", ""),
    });
    let config =
        format!("{{consul: 'http://127.0.0.1:{}/mesh/', watches: [{{key: 'a', interval: 1}}], {IDLE}}}", server.port);
    let variables = [("CONSUL_NAMESPACE", "n"), ("CONSUL_PARTITION", "p"), ("CONSUL_HTTP_AUTH", "u:w")];
    let _supervisor = Sandbox::new().start_with(&config, |command| _ = command.envs(variables));
    let request = server.await_requests(2).remove(1);
    assert_eq!(path_of(&request), "/mesh/v1/kv/a?&index=7&wait=23s&ns=n&partition=p");
    assert!(request.contains("Authorization: Basic dTp3\r\n"), "{request}");
}

#[test]
fn tls_that_was_asked_for_is_never_turned_off_by_the_address() {
    let server = Server::new(|_, connection| respond(connection, "200", "", "[]"));
    let config =
        format!("{{consul: 'http://127.0.0.1:{}', watches: [{{name: 'db', interval: 1}}], {IDLE}}}", server.port);
    let variables = [("CONSUL_HTTP_SSL", "true"), ("CONSUL_HTTP_TOKEN", "secret"), ("CONSUL_HTTP_TOKEN_FILE", "f")];
    let supervisor = Sandbox::new().start_with(&config, |command| _ = command.envs(variables));
    supervisor.await_log("Consul at https://127.0.0.1");
    assert!(
        server.requests().is_empty()
            && supervisor.log().contains("are both set")
            && !supervisor.log().contains("secret")
    );
}

#[test]
fn what_the_agent_would_refuse_fails_validate_and_does_not_keep_the_jobs_from_running() {
    let port = free_port();
    for (keys, part) in [
        ("consul: {meta: {'a.b': 1}}", "consul.meta.a.b"),
        ("consul: {meta: {'consul-x': 1}}", "reserved"),
        ("consul: {weights: {passing: 0}}", "at least 1"),
        ("interfaces: ['static:0.0.0.0']", "others can reach"),
    ] {
        let job =
            format!("name: 'web', exec: 'sleep 600', port: 80, health: {{interval: 1}}, interfaces: ['lo'], {keys}");
        let supervisor = start(&format!("{{consul: '127.0.0.1:{port}', jobs: [{{{job}}}]}}"));
        supervisor.cli(&["validate", "config.json5"]).fails(1, &["Consul will refuse", part]);
        supervisor.await_pid("web");
    }
}
