//! examples/redis_check.rs, and with it a kind of check in each place where checks are.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use serde_json::json;

use super::example::{Example, await_status};
use crate::support::{Signal, free_port, is_alive, send};

/// A server that gives one reply to every PING.
fn replying(reply: &'static str) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for connection in listener.incoming().flatten() {
            if BufReader::new(&connection).lines().map_while(Result::ok).any(|line| line == "PING") {
                let _ = write!(&connection, "{reply}\r\n");
            }
        }
    });
    address
}

fn redis(port: impl std::fmt::Display) -> String {
    format!("exec redis-server --bind 127.0.0.1 --port {port} --save ''")
}

#[test]
fn a_kind_of_check_works_in_a_job_at_the_top_level_and_through_the_socket() {
    let (well, loading, confused) = (replying("+PONG"), replying("-LOADING the data"), replying("-ERR what"));
    let example = Example::new("redis_check");
    let mut supervisor = example.start(&format!(
        "{{checks: [{{id: 'a', redis: {{address: '{loading}'}}, interval: '50ms'}}], jobs: [
            {{name: 'cache', exec: 'sleep 600', checks: [{{redis: {{address: '{well}'}}, interval: '50ms'}}]}},
            {{name: 'app', exec: 'sleep 600', dependsOn: {{cache: 'healthy'}}}},
        ]}}"
    ));
    supervisor.await_pid("app");
    let status = await_status(&supervisor, "/checks/0/status", "warning");
    assert_eq!(status["jobs"][0]["checks"][0]["kind"], "redis");

    let check = json!({"Name": "b", "Redis": {"Address": confused}, "Interval": "1s"});
    assert_eq!(supervisor.request("PUT", "/v1/agent/check/register", &check.to_string()), (200, String::new()));
    await_status(&supervisor, "/checks/1/output", "answered \"-ERR what\"");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_kind_of_check_can_be_a_jobs_health() {
    let config = format!(
        "{{jobs: [{{name: 'cache', exec: 'sleep 600', health: {{redis: {{address: '{}'}}, interval: 1}}}}]}}",
        replying("+PONG")
    );
    let example = Example::new("redis_check");
    example.validate(&config).ok();
    let mut supervisor = example.start(&config);
    supervisor.await_job("cache", "health", "healthy");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn errors_in_a_checks_block_are_placed_and_explained() {
    let example = Example::new("redis_check");
    let check = |keys: &str| example.validate(&format!("{{checks: [{{id: 'a',\n{keys}}}]}}"));
    check("redis: {address: 'localhost'}, interval: 1").fails(1, &["draft.json5:2:", "needs a port"]);
    check("redis: {adress: 'localhost:1'}, interval: 1").fails(1, &["did you mean `address`?"]);
    check("reddis: {}, interval: 1").fails(1, &["did you mean `redis`?"]);
    check("redis: {address: 'localhost:1'}").fails(1, &["needs an `interval`"]);
    check("redis: {address: 'localhost:1'}, tcp: 1, interval: 1").fails(1, &["tcp and redis"]);
    assert_eq!(example.schema_at("/definitions/Check/properties/redis")["required"], json!(["address"]));
}

#[test]
#[ignore = "needs redis-server"]
fn check_restart_replaces_a_redis_that_has_hung() {
    let port = free_port();
    let mut supervisor = Example::new("redis_check").start(&format!(
        r#"{{jobs: [{{name: "cache", shell: "{}", restarts: 1, killTimeout: "100ms", stopSignal: "KILL", checks: [{{
            redis: {{address: "127.0.0.1:{port}"}}, interval: "100ms", timeout: "500ms",
            check_restart: {{limit: 3, grace: "4s"}},
        }}]}}]}}"#,
        redis(port)
    ));
    let hung = supervisor.await_job("cache", "health", "healthy")["pid"].as_i64().unwrap() as i32;
    send(hung, Signal::SIGSTOP);
    supervisor.await_new_pid("cache", hung);
    assert!(!is_alive(hung));
    assert_eq!(supervisor.await_job("cache", "health", "healthy")["restarts"], 1);
    assert!(supervisor.log().contains("timed out after 500ms"));
    assert_eq!(supervisor.stop(), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_passes_only_with_its_password() {
    let port = free_port();
    let check = |id: &str, password: &str| {
        format!("{{id: '{id}', redis: {{address: '127.0.0.1:{port}', password: {password}}}, interval: '200ms'}}")
    };
    let mut supervisor = Example::new("redis_check").start(&format!(
        r#"{{jobs: [{{name: "cache", shell: "{} --requirepass 'two words'"}}], checks: [{}]}}"#,
        redis(port),
        [check("a", "'two words'"), check("b", "'wrong'"), check("c", "null")].join(",")
    ));
    await_status(&supervisor, "/checks/0/status", "passing");
    await_status(&supervisor, "/checks/1/output", "WRONGPASS");
    await_status(&supervisor, "/checks/2/output", "NOAUTH");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn under_deploy_a_kind_of_check_probes_the_instances_own_port() {
    let example = Example::new("redis_check");
    let mut supervisor = example.start(&format!(
        r#"{{jobs: [{{name: "cache", shell: "{}", deploy: {{listen: "127.0.0.1:{}"}},
            checks: [{{redis: {{address: "127.0.0.1:$PORT"}}, interval: "200ms"}}]}}]}}"#,
        redis("$PORT"),
        free_port()
    ));
    await_status(&supervisor, "/jobs/0/checks/0/output", "PONG");
    assert_eq!(supervisor.stop(), 0);
}
