//! HTTP and TCP checks.

use std::io::Write;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::observe::{app_with, beside_app};
use super::server::{Server, hang, issue_certificate, path_of, respond};
use crate::support::{Sandbox, Supervisor, eventually, free_port, start, under_test};

#[test]
fn http_passes_on_2xx_warns_on_429_and_is_critical_otherwise() {
    let port = Server::echoing_codes().port;
    let cases =
        [(200, "passing"), (204, "passing"), (429, "warning"), (302, "critical"), (404, "critical"), (503, "critical")];
    let checks =
        cases.map(|(code, _)| format!("{{id: '{code}', http: 'http://localhost:{port}/{code}', interval: '10m'}}"));
    let mut supervisor = start(&beside_app(&checks.join(",")));
    for (code, status) in cases {
        supervisor.await_check(&code.to_string(), status, &format!(": {code} "));
    }
    supervisor.await_check("503", "critical", "the body");
    supervisor.stop();
}

#[test]
fn http_sends_its_method_headers_body_and_credentials_and_shows_no_secret() {
    let server = Server::echoing_codes();
    let mut supervisor = start(&beside_app(&format!(
        "{{id: 'c', http: 'http://me:hush@127.0.0.1:{}/200?key=hush', method: 'POST', body: 'ping', interval: '10m',
           header: {{'x-foo': ['bar', 'baz'], Host: ['site.test']}} }}",
        server.port
    )));
    assert!(!supervisor.await_check("c", "passing", "200").contains("hush"));
    let request = server.requests().remove(0);
    assert!(request.starts_with("POST /200?key=hush HTTP/1.1\r\n") && request.ends_with("\r\n\r\nping"), "{request}");
    for header in ["x-foo: bar", "x-foo: baz", "Host: site.test", "Authorization: Basic bWU6aHVzaA=="] {
        assert!(request.lines().any(|line| line == header), "{header} is not in {request}");
    }
    assert_eq!(request.to_lowercase().matches("host:").count(), 1);
    supervisor.stop();
}

#[test]
fn http_needs_neither_the_end_of_a_body_nor_its_length() {
    let server = Server::new(|request, connection| match path_of(request) {
        "/endless" => {
            let _ = connection.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 999999999999\r\n\r\n");
            while connection.write_all(&[b'x'; 1000]).is_ok() {}
        }
        "/stalled" => {
            let _ = connection.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nbegun");
            hang(connection);
        }
        _ => _ = connection.write_all(b"HTTP/1.0 200 OK\r\n\r\nuntil close"),
    });
    let checks = ["endless", "stalled", "old"].map(|id| {
        format!("{{id: '{id}', http: 'http://127.0.0.1:{}/{id}', interval: '10m', timeout: '10m'}}", server.port)
    });
    let mut supervisor = start(&beside_app(&checks.join(",")));
    assert_eq!(supervisor.await_check("endless", "passing", "xxx").len(), 4096);
    supervisor.await_check("stalled", "passing", "begun");
    supervisor.await_check("old", "passing", "until close");
    supervisor.stop();
}

#[test]
fn http_is_critical_when_the_server_is_silent_absent_or_speaks_something_else() {
    let silent = Server::new(|_, connection| hang(connection)).port;
    let other = Server::new(|_, connection| _ = connection.write_all(b"-ERR what\r\n\r\n")).port;
    let closing = Server::new(|_, _| {}).port;
    let absent = free_port();
    let mut supervisor = start(&beside_app(&format!(
        "{{id: 'silent', http: 'http://127.0.0.1:{silent}', interval: '10m', timeout: '200ms'}},
         {{id: 'other', http: 'http://127.0.0.1:{other}', interval: '10m'}},
         {{id: 'closing', http: 'http://127.0.0.1:{closing}', interval: '10m'}},
         {{id: 'absent', http: 'http://127.0.0.1:{absent}', interval: '10m'}}"
    )));
    supervisor.await_check("silent", "critical", "timed out after 200ms");
    supervisor.await_check("other", "critical", "HTTP GET");
    supervisor.await_check("closing", "critical", "closed without an answer");
    supervisor.await_check("absent", "critical", "refused");
    supervisor.stop();
}

#[test]
fn network_checks_with_a_long_interval_time_out_after_10_seconds() {
    let port = Server::new(|_, connection| hang(connection)).port;
    let mut supervisor = start(&beside_app(&format!(
        "{{id: 'http', http: 'http://127.0.0.1:{port}', interval: '10m'}},
         {{id: 'grpc', grpc: '127.0.0.1:{port}', interval: '10m'}}"
    )));
    supervisor.await_check("http", "critical", "timed out after 10s");
    supervisor.await_check("grpc", "critical", "timed out after 10s");
    supervisor.stop();
}

#[test]
fn a_hung_check_delays_no_other_and_recovers() {
    let blocked = Arc::new(AtomicBool::new(true));
    let still_blocked = blocked.clone();
    let slow = Server::new(move |_, connection| {
        eventually("the check is unblocked", || !still_blocked.load(Ordering::SeqCst));
        respond(connection, "200", "", "");
    });
    let quick = Server::echoing_codes();
    let mut supervisor = start(&beside_app(&format!(
        "{{id: 'slow', http: 'http://127.0.0.1:{}/', interval: '1ms', timeout: '10m'}},
         {{id: 'quick', http: 'http://127.0.0.1:{}/200', interval: '1ms', timeout: '10m'}}",
        slow.port, quick.port
    )));
    slow.await_requests(1);
    quick.await_requests(500);
    assert_eq!((slow.requests().len(), supervisor.count_events("check.quick", "unhealthy")), (1, 0));
    blocked.store(false, Ordering::SeqCst);
    supervisor.await_check("slow", "passing", "200");
    supervisor.stop();
}

#[test]
fn tcp_follows_whether_the_port_accepts_and_defaults_to_localhost() {
    let port = free_port();
    let mut supervisor = start(&beside_app(&format!("{{id: 'c', tcp: ':{port}', interval: '100ms'}}")));
    supervisor.await_check("c", "critical", "refused");
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    supervisor.await_check("c", "passing", "Success");
    drop(listener);
    supervisor.await_check("c", "critical", "refused");
    supervisor.stop();
}

#[test]
fn health_probes_by_http_and_tcp_and_takes_a_warning_for_a_failure() {
    let port = Server::echoing_codes().port;
    let mut supervisor = start(&format!(
        "{{jobs: [
           {{name: 'web', exec: 'sleep 600', health: {{http: 'http://localhost:{port}/200', interval: '10m'}} }},
           {{name: 'raw', exec: 'sleep 600', health: {{tcp: 'localhost:{port}', interval: 600}} }},
           {{name: 'busy', exec: 'sleep 600', health: {{http: 'http://localhost:{port}/429', interval: '200ms'}} }},
           {{name: 'one', exec: 'sleep 600', health: {{exec: 'false', interval: '200ms'}} }}]}}"
    ));
    for (job, health) in [("web", "healthy"), ("raw", "healthy"), ("busy", "unhealthy"), ("one", "unhealthy")] {
        supervisor.await_job(job, "health", health);
    }
    supervisor.await_check("service:busy", "critical", "429");
    supervisor.await_check("service:one", "critical", "1");
    supervisor.stop();
}

#[test]
#[ignore = "needs nginx"]
fn https_verifies_nginx_unless_told_not_to() {
    let (sandbox, port) = (Sandbox::new(), free_port());
    issue_certificate(&sandbox);
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
    sandbox.write(
        "nginx.conf",
        format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
             http {{ access_log off; {} server {{ listen 127.0.0.1:{port} ssl;
               ssl_certificate cert.pem; ssl_certificate_key key.pem; return 200 'from nginx'; }} }}",
            folders.concat()
        ),
    );
    let config = app_with(&format!(
        "shell: 'exec nginx -e stderr -p $SANDBOX -c nginx.conf', checks: [
           {{id: 'verified', http: 'https://localhost:{port}/', interval: '10m'}},
           {{id: 'misnamed', http: 'https://127.0.0.1:{port}/', interval: '10m'}},
           {{id: 'skipped', http: 'https://127.0.0.1:{port}/', tls_skip_verify: true, interval: '10m'}}]"
    ));

    let mut trusting = sandbox.start_with(&config, |command| _ = command.env("SSL_CERT_FILE", sandbox.path("ca.pem")));
    trusting.await_check("verified", "passing", "from nginx");
    trusting.await_check("misnamed", "critical", "not valid for name");
    trusting.stop();

    let mut wary = sandbox.start(&config);
    wary.await_check("skipped", "passing", "from nginx");
    wary.await_check("verified", "critical", "certificate");
    wary.stop();
}

/// Runs the supervisor in mount and network namespaces of its own, after the shell commands `setup`.
fn start_isolated(sandbox: &Sandbox, setup: &str, config: &str) -> Supervisor {
    sandbox.configure(config);
    let script = format!("set -e; ip link set lo up; {setup}; exec {} -config config.json5", under_test());
    sandbox.launch(sandbox.command("unshare").args(["--mount", "--net", "sh", "-c", &script]), |_| {})
}

#[test]
#[ignore = "needs root, iproute2 and python3"]
fn slow_dns_delays_no_other_check_and_a_name_is_tried_in_both_families() {
    let sandbox = Sandbox::new();
    sandbox.write("resolv.conf", "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n");
    sandbox.write("nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n");
    sandbox.write("hosts", "127.0.0.1 both.test\n::1 both.test\n");
    sandbox.write(
        "servers.py",
        "import socket
four = socket.create_server(('127.0.0.1', 4000), backlog=4096)
six = socket.create_server(('::1', 6000), family=socket.AF_INET6, backlog=4096)
dns = socket.socket(type=socket.SOCK_DGRAM)
dns.bind(('127.0.0.1', 53))
open('listening', 'w').close()
while dns.recv(512):
    print('unanswered', flush=True)
",
    );
    let mut supervisor = start_isolated(
        &sandbox,
        "for file in resolv.conf nsswitch.conf hosts; do mount --bind $file /etc/$file; done",
        &app_with("exec: '/usr/bin/python3 servers.py'"),
    );
    supervisor.await_file("listening");
    let register = |id: &str, address: &str, timeout: &str| {
        let check = serde_json::json!({"Name": id, "TCP": address, "Interval": "50ms", "Timeout": timeout});
        supervisor.put_ok("register", &check.to_string());
    };
    (0..20).for_each(|n| register(&format!("slow{n}"), &format!("slow{n}.test:4000"), "100ms"));
    supervisor.await_log("unanswered");
    supervisor.await_check("slow19", "critical", "timed out");

    for (id, address) in [("four", "both.test:4000"), ("six", "both.test:6000"), ("local", ":6000")] {
        register(id, address, "10m");
        supervisor.await_check(id, "passing", "Success");
    }
    let threads = std::fs::read_dir(format!("/proc/{}/task", supervisor.pid())).unwrap().count();
    assert!(threads < 35, "lookups pile up: {threads} threads");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn an_http_check_passes_over_interim_answers() {
    let port = crate::support::free_port();
    let listener = std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
    let mut supervisor = start(&beside_app(&format!("{{id: 'c', http: 'http://127.0.0.1:{port}/', interval: '10m'}}")));
    let (mut client, _) = listener.accept().unwrap();
    client.set_nodelay(true).unwrap();
    let answers = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\nHTTP/1.1 100 Continue\r\n\r\n\
                   HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nfine";
    answers.bytes().for_each(|byte| std::io::Write::write_all(&mut client, &[byte]).unwrap());
    supervisor.await_check("c", "passing", "200 OK Output: fine");
    supervisor.stop();
}
