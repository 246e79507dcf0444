//! One table of servers and checks, judged by us and, with `--ignored`, by a real agent too.

use std::io::Write;
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use serde_json::{Value, json};

use super::server::{Server, hang, path_of, respond};
use crate::consul::agent::{Agent, Kind};
use crate::support::*;

/// Go's client takes each of these for a 200.
const ODD_HEADS: [&str; 9] = [
    "HTTP/1.1 200 OK\r\nBad Name: x\r\n continued\r\nNäme: x\r\n: x\r\n\r\n",
    "HTTP/1.1 200 OK\r\nA: x\x1b\0\ry\r\r\n\r\n",
    "HTTP/1.1  200  O\x01K\r\n\r\n",
    "HTTP/1.2 200 OK\r\n\r\n",
    "HTTP/2.0 200\n\n",
    "HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nok",
    "HTTP/1.1 200 OK\r\nContent-Length: \r\n\r\nok",
    "HTTP/1.1 103 X\r\nA b: c\r\n\r\nHTTP/1.1 200 OK\r\nB c: d\r\n\r\n",
    "HTTP/1.1 200 OK\nA : b\n\nok",
];

fn answer(request: &str, connection: &mut TcpStream) {
    let (path, mut stream) = (path_of(request), connection.try_clone().unwrap());
    let mut write = |text: &str| stream.write_all(text.as_bytes()).is_ok();
    let mut redirect = |code, to: &str| respond(connection, code, &format!("Location: {to}\r\n"), "");
    match path.split('/').skip(1).collect::<Vec<_>>()[..] {
        ["hops", "0"] => redirect("200", ""),
        ["hops", left] => redirect("302", &(left.parse::<u8>().unwrap() - 1).to_string()),
        ["via", code, to] => redirect(code, &format!("/{to}")),
        ["posted"] => {
            redirect(if request.starts_with("POST") && request.ends_with("text") { "200" } else { "405" }, "")
        }
        ["late"] => {
            std::thread::sleep(Duration::from_millis(1300));
            redirect("200", "")
        }
        ["large"] => respond(connection, "200", "", &"x".repeat(5 << 20)),
        ["endless"] => {
            _ = write("HTTP/1.1 200 OK\r\n\r\nmore") && {
                hang(connection);
                true
            }
        }
        ["cut"] => _ = write("HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nless"),
        ["hints"] => _ = write("HTTP/1.1 103 X\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"),
        ["fields"] => respond(connection, "200", &"Set-Cookie: a=b\r\n".repeat(300), ""),
        ["odd", number] => _ = write(ODD_HEADS[number.parse::<usize>().unwrap()]),
        ["no-colon"] => _ = write("HTTP/1.1 200 OK\r\nbroken line\r\n\r\n"),
        ["moved", number] => {
            redirect("302", ["/exact/?next=http://a/b", "/exact//b", "../exact"][number.parse::<usize>().unwrap()])
        }
        ["exact", ..] => {
            let fields = ["Host: app.test", "X-API-Key: k", "x-lower: v", "Connection: close"];
            redirect(if fields.iter().all(|field| request.contains(field)) { "200" } else { "400" }, "")
        }
        ["silent"] => hang(connection),
        ["nonsense"] => _ = write("SSH-2.0\r\n"),
        _ => respond(connection, &path[1..], "", ""),
    }
}

/// An `openssl s_server` with a new key and these arguments. Its certificate is added to `trusted.pem`.
fn tls_server(sandbox: &Sandbox, name: &str, key: &str, arguments: &str) -> (u16, Supervisor) {
    let port = free_port();
    let make = format!(
        "openssl req -x509 -newkey {key} -nodes -keyout {name}.key -out {name}.pem -days 2 -subj /CN={name} \
         -addext subjectAltName=DNS:web.test && cat {name}.pem >> trusted.pem"
    );
    Ran::of(sandbox.command("sh").args(["-c", &make])).ok();
    let serve =
        format!("exec openssl s_server -www -accept 127.0.0.1:{port} -key {name}.key -cert {name}.pem {arguments}");
    let server = Sandbox::new().launch(sandbox.command("sh").args(["-c", &serve]), |_| {});
    server.await_log("ACCEPT");
    (port, server)
}

/// Each check has its verdict in `Notes`. The rest keeps the servers running.
fn table(sandbox: &Sandbox) -> (Vec<Value>, Vec<Supervisor>) {
    let (port, mut rows, mut servers) = (Server::new(answer).port, Vec::new(), Vec::new());
    let mut add = |name: &str, verdict: &str, mut check: Value| {
        (check["Name"], check["Notes"], check["Interval"]) = (name.into(), verdict.into(), "1s".into());
        rows.push(check);
    };
    let url = |path: &str| format!("http://127.0.0.1:{port}/{path}");
    for (verdict, paths) in [
        ("passing", "200 204 hops/9 via/301/200 via/308/200 late large cut hints fields"),
        ("warning", "429 via/302/429"),
        ("critical", "304 404 500 hops/10 via/300/200 via/302/500 nonsense no-colon"),
    ] {
        for path in paths.split(' ') {
            add(&path.replace('/', "-"), verdict, json!({"HTTP": url(path)}));
        }
    }
    for number in 0..ODD_HEADS.len() {
        add(&format!("odd-{number}"), "passing", json!({"HTTP": url(&format!("odd/{number}"))}));
    }
    for number in 0..3 {
        let header = json!({"Host": ["app.test"], "X-API-Key": ["k"], "x-lower": ["v"]});
        add(&format!("moved-{number}"), "passing", json!({"HTTP": url(&format!("moved/{number}")), "Header": header}));
    }
    add("endless", "passing", json!({"HTTP": url("endless"), "Timeout": "2s"}));
    add("silent", "critical", json!({"HTTP": url("silent"), "Timeout": "1s"}));
    add("no-redirects", "critical", json!({"HTTP": url("via/302/200"), "DisableRedirects": true}));
    add("post-307", "passing", json!({"HTTP": url("via/307/posted"), "Method": "POST", "Body": "text"}));
    add("post-303", "critical", json!({"HTTP": url("via/303/posted"), "Method": "POST", "Body": "text"}));
    add("tcp", "passing", json!({"TCP": format!("127.0.0.1:{port}")}));
    add("tcp-closed", "critical", json!({"TCP": format!("127.0.0.1:{}", free_port())}));
    for (name, key, arguments) in [
        ("rsa", "rsa:2048", ""),
        ("rsa-tls12", "rsa:2048", "-tls1_2"),
        ("p256", "ec -pkeyopt ec_paramgen_curve:P-256", ""),
        ("p384", "ec -pkeyopt ec_paramgen_curve:P-384", ""),
        ("p521", "ec -pkeyopt ec_paramgen_curve:P-521", ""),
        ("p521-tls12", "ec -pkeyopt ec_paramgen_curve:P-521", "-tls1_2"),
        ("p521-exchange", "ed25519", "-groups P-521"),
        ("ed25519", "ed25519", ""),
    ] {
        let (port, server) = tls_server(sandbox, name, key, arguments);
        let url = format!("https://127.0.0.1:{port}/");
        add(name, "passing", json!({"HTTP": url, "TLSSkipVerify": true}));
        add(&format!("{name}-verified"), "passing", json!({"HTTP": url, "TLSServerName": "web.test"}));
        if name == "rsa" {
            add("wrong-name", "critical", json!({"HTTP": url, "TLSServerName": "other.test"}));
        }
        servers.push(server);
    }
    (rows, servers)
}

fn assert_verdicts(rows: &[Value], listing: impl Fn() -> Value) {
    let has_output = |check: &Value| check["Output"].as_str().is_some_and(|output| !output.is_empty());
    for row in rows {
        let name = row["Name"].as_str().unwrap();
        let check =
            eventually_some(&format!("{name} has a result"), || Some(listing()[name].take()).filter(has_output));
        assert_eq!(check["Status"], row["Notes"], "{name}: {}", check["Output"]);
    }
}

fn judge_ourselves(sandbox: &Sandbox, rows: &[Value]) {
    let supervisor = sandbox.start_with("{jobs: [{name: 'app', exec: 'sleep 600'}]}", |command| {
        command.env("SSL_CERT_FILE", "trusted.pem");
    });
    let supervisor = supervisor.running();
    for row in rows {
        supervisor.put_ok("register", &row.to_string());
    }
    assert_verdicts(rows, || supervisor.checks());
}

#[test]
#[ignore = "needs openssl"]
fn each_server_gets_the_verdict_of_the_table() {
    let sandbox = Sandbox::new();
    let (mut rows, _servers) = table(&sandbox);
    // Consul 1.10 has none of these.
    let (quiet, secure) =
        (UdpSocket::bind("127.0.0.1:0").unwrap(), rows.last().unwrap()["HTTP"].as_str().unwrap().to_owned());
    let (secure, plain) = (secure.trim_start_matches("https://").trim_end_matches('/'), Server::new(answer).port);
    for (name, verdict, mut check) in [
        ("udp", "passing", json!({"UDP": quiet.local_addr().unwrap(), "Timeout": "1s"})),
        ("udp-closed", "critical", json!({"UDP": format!("127.0.0.1:{}", free_port())})),
        ("tcp-tls", "passing", json!({"TCP": secure, "TCPUseTLS": true, "TLSServerName": "web.test"})),
        ("tcp-no-tls", "critical", json!({"TCP": format!("127.0.0.1:{plain}"), "TCPUseTLS": true, "Timeout": "1s"})),
        ("no-h2", "critical", json!({"H2PING": format!("127.0.0.1:{plain}"), "H2PingUseTLS": false})),
    ] {
        (check["Name"], check["Notes"], check["Interval"]) = (name.into(), verdict.into(), 1_000_000_000.into());
        rows.push(check);
    }
    judge_ourselves(&sandbox, &rows);
}

#[test]
#[ignore = "needs openssl, and consul on PATH"]
fn real_consul_gives_the_verdicts_of_the_table() {
    let sandbox = Sandbox::new();
    let (mut rows, _servers) = table(&sandbox);
    let agent = Agent::trusting(Kind::Real, &sandbox.read("trusted.pem"));
    if agent.get("/v1/agent/self")["Config"]["Version"].as_str().unwrap().starts_with("1.4.") {
        // It has none of these fields, and its default timeout is the interval.
        rows.retain(|row| {
            row["Name"] != "late" && ["Body", "TLSServerName", "DisableRedirects"].iter().all(|key| row[key].is_null())
        });
    }
    for row in &rows {
        agent.put("/v1/agent/check/register", row.clone());
    }
    assert_verdicts(&rows, || agent.get("/v1/agent/checks"));
}
