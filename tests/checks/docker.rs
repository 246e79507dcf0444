//! The Docker check.

use std::io::Write;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::observe::beside_app;
use super::server::{Server, hang, path_of, respond};
use crate::support::{Ran, Sandbox};

#[test]
fn docker_uses_the_api_version_of_the_engine_at_docker_host() {
    let engine = Server::new(|request, connection| match path_of(request) {
        "/_ping" => respond(connection, "200", "Api-Version: 1.99\r\n", "OK"),
        "/v1.99/containers/box/exec" => respond(connection, "201", "", r#"{"Id": "e1"}"#),
        "/v1.99/exec/e1/start" => {
            let _ = connection.write_all(b"HTTP/1.1 101 UPGRADED\r\nConnection: Upgrade\r\nUpgrade: tcp\r\n\r\n");
            let _ = connection.write_all(b"\x01\0\0\0\0\0\0\x04out \x02\0\0\0\0\0\0\x03err");
        }
        "/v1.99/exec/e1/json" => respond(connection, "200", "", r#"{"Running": false, "ExitCode": 1}"#),
        _ => respond(connection, "404", "", r#"{"message": "No such container"}"#),
    });
    let mut supervisor = Sandbox::new().start_with(
        &beside_app(
            "{id: 'there', docker_container_id: 'box', shell: '/bin/ash', script: 'a | b', interval: '10m'},
             {id: 'gone', docker_container_id: 'other', args: ['true'], interval: '10m'}",
        ),
        |command| _ = command.env("DOCKER_HOST", format!("tcp://127.0.0.1:{}", engine.port)),
    );
    assert_eq!(supervisor.await_check("there", "warning", "out"), "out err");
    supervisor.await_check("gone", "critical", "No such container");
    assert!(engine.requests().iter().any(|request| request.contains(r#""Cmd":["/bin/ash","-c","a | b"]"#)));
    supervisor.stop();
}

#[test]
fn no_command_is_run_beside_one_that_timed_out() {
    let is_running = Arc::new(AtomicBool::new(true));
    let seen = is_running.clone();
    let engine = Server::new(move |request, connection| match (path_of(request), seen.load(Ordering::SeqCst)) {
        ("/containers/box/exec", _) => respond(connection, "201", "", r#"{"Id": "e1"}"#),
        ("/exec/e1/start", true) => hang(connection),
        ("/exec/e1/json", true) => respond(connection, "200", "", r#"{"Running": true, "Pid": 77}"#),
        ("/exec/e1/json", false) => respond(connection, "200", "", r#"{"Running": false, "ExitCode": 0}"#),
        _ => respond(connection, "200", "", ""),
    });
    let mut supervisor = Sandbox::new().start_with(
        &beside_app("{id: 'slow', docker_container_id: 'box', args: ['true'], interval: '50ms', timeout: '2s'}"),
        |command| _ = command.env("DOCKER_HOST", format!("tcp://127.0.0.1:{}", engine.port)),
    );
    supervisor.await_check("slow", "critical", "still runs, as pid 77");
    assert_eq!(engine.requests().iter().filter(|request| path_of(request).ends_with("/start")).count(), 1);
    is_running.store(false, Ordering::SeqCst);
    supervisor.await_check("slow", "passing", "");
    supervisor.stop();
}

/// A running container that holds only busybox. Its image has the same name.
struct Container(String);

fn docker(arguments: &[&str]) -> Ran {
    Ran::of(Command::new("docker").args(arguments))
}

impl Container {
    fn start(sandbox: &Sandbox) -> Self {
        let container = Self(format!("pilotlight-check-test-{:08x}", fastrand::u32(..)));
        let build =
            "mkdir -p root/bin && cp /bin/busybox root/bin && ln -s busybox root/bin/sh && tar -C root -cf root.tar .";
        Ran::of(sandbox.command("sh").args(["-c", build])).ok();
        let name = container.0.as_str();
        docker(&["import", sandbox.path("root.tar").to_str().unwrap(), name]).ok();
        docker(&["run", "--detach", "--network=none", "--name", name, name, "/bin/busybox", "sleep", "600"]).ok();
        container
    }
}

impl Drop for Container {
    fn drop(&mut self) {
        docker(&["rm", "--force", &self.0]);
        docker(&["rmi", &self.0]);
    }
}

#[test]
#[ignore = "needs Docker and busybox-static"]
fn docker_runs_a_command_in_a_container_and_reads_its_code_as_a_scripts() {
    let sandbox = Sandbox::new();
    let container = Container::start(&sandbox);
    let checks = [
        "id: 'zero', args: ['/bin/busybox', 'ls', '/bin'], interval: '1s'",
        "id: 'one', script: 'echo low >&2; exit 1', interval: '10m'",
        "id: 'two', script: 'echo broken; exit 2', interval: '10m'",
        "id: 'loud', script: 'busybox seq 100000', interval: '10m'",
        "id: 'absent', args: ['/no-such-program'], interval: '10m'",
        "id: 'hung', script: 'busybox sleep 600', timeout: '3s', interval: '1s'",
    ];
    let checks = checks.map(|keys| format!("{{docker_container_id: '{}', {keys}}}", container.0));
    let host = std::env::var_os("DOCKER_HOST").map(|host| ("DOCKER_HOST", host));
    let mut supervisor = sandbox.start_with(&beside_app(&checks.join(",")), |command| _ = command.envs(host));
    assert_eq!(supervisor.await_check("zero", "passing", "busybox"), "busybox\nsh\n");
    supervisor.await_check("one", "warning", "low");
    supervisor.await_check("two", "critical", "broken");
    assert_eq!(supervisor.await_check("loud", "passing", "1\n2\n3\n").len(), 4096);
    supervisor.await_check("absent", "critical", "no-such-program");
    supervisor.await_log("timed out after 3s");
    supervisor.await_check("hung", "critical", "an earlier attempt still runs");

    docker(&["kill", &container.0]).ok();
    supervisor.await_check("zero", "critical", "is not running");
    supervisor.stop();
}
