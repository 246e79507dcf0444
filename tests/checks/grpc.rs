//! The gRPC check.

use super::observe::{app_with, beside_app};
use super::server::{Server, hang, issue_certificate, respond};
use crate::support::{Sandbox, Supervisor, eventually_some, free_port, start};

/// The job `app` is the server. In `keys`, PLAIN and SECURE stand for its ports.
fn serve(keys: &str, trusted: bool) -> Supervisor {
    let sandbox = Sandbox::new();
    issue_certificate(&sandbox);
    sandbox.write("server.py", include_str!("health_server.py"));
    sandbox.write("status-", "1");
    let config = app_with(&format!("exec: '/usr/bin/python3 server.py PLAIN SECURE', {keys}"));
    let config = config.replace("PLAIN", &free_port().to_string()).replace("SECURE", &free_port().to_string());
    sandbox.start_with(&config, |command| _ = command.envs(trusted.then(|| ("SSL_CERT_FILE", sandbox.path("ca.pem")))))
}

#[test]
#[ignore = "needs python3-grpcio"]
fn grpc_follows_the_status_of_the_server_and_of_one_service() {
    let mut supervisor = serve(
        "health: {grpc: 'localhost:PLAIN', interval: '100ms', timeout: '10s'},
         checks: [{id: 'shop', grpc: '127.0.0.1:PLAIN/shop.Cart', interval: '100ms'}]",
        false,
    );
    supervisor.await_check("service:app", "passing", "SERVING");
    supervisor.await_check("shop", "critical", "NOT_FOUND");
    for (number, status, text) in
        [("1", "passing", ": SERVING"), ("2", "critical", "NOT_SERVING"), ("0", "critical", "UNKNOWN")]
    {
        supervisor.write("status-shop.Cart", number);
        supervisor.await_check("shop", status, text);
    }
    let left: f64 =
        eventually_some("the server notes its deadline", || supervisor.read("deadline").trim().parse().ok());
    assert!(left < 11.0, "{left}");
    supervisor.stop();
}

#[test]
#[ignore = "needs python3-grpcio"]
fn grpc_over_tls_verifies_the_server_unless_told_not_to() {
    let checks = "checks: [
        {id: 'verified', grpc: 'localhost:SECURE', grpc_use_tls: true, interval: '200ms'},
        {id: 'ping', h2ping: 'localhost:SECURE', interval: '200ms'},
        {id: 'skipped', grpc: '127.0.0.1:SECURE', grpc_use_tls: true, tls_skip_verify: true, interval: '200ms'}]";
    let (mut trusting, mut wary) = (serve(checks, true), serve(checks, false));
    trusting.await_check("verified", "passing", "SERVING");
    trusting.await_check("ping", "passing", "Success");
    wary.await_check("ping", "critical", "certificate");
    wary.await_check("skipped", "passing", "SERVING");
    wary.await_check("verified", "critical", "certificate");
    trusting.stop();
    wary.stop();
}

#[test]
fn grpc_is_critical_when_the_server_is_silent_absent_or_speaks_http_1() {
    let silent = Server::new(|_, connection| hang(connection)).port;
    let old = Server::new(|_, connection| respond(connection, "200", "", "")).port;
    let absent = free_port();
    let mut supervisor = start(&beside_app(&format!(
        "{{id: 'silent', grpc: '127.0.0.1:{silent}', interval: '10m', timeout: '100ms'}},
         {{id: 'old', grpc: '127.0.0.1:{old}', interval: '10m', timeout: '10m'}},
         {{id: 'absent', grpc: '127.0.0.1:{absent}', interval: '10m'}}"
    )));
    supervisor.await_check("silent", "critical", "timed out after 100ms");
    supervisor.await_check("old", "critical", "gRPC 127.0.0.1");
    supervisor.await_check("absent", "critical", "refused");
    supervisor.stop();
}
