//! Clients that connect and then say nothing, say half, or never read.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;

use super::rig::{CANARY, assert_restarts, assert_supervises_and_stops, await_number, memory_kib, start_after};
use crate::support::{DEADLINE, Signal, Supervisor, eventually, free_port, http, send, start};

/// More than the limit of connections.
const CROWD: usize = 300;

fn crowd<T>(size: usize, connect: impl Fn() -> std::io::Result<T>) -> Vec<T> {
    (0..size).map(|_| connect().unwrap()).collect()
}

fn at_socket(supervisor: &Supervisor) -> std::io::Result<UnixStream> {
    let connection = UnixStream::connect(supervisor.path("control.sock"))?;
    connection.set_read_timeout(Some(DEADLINE)).map(|()| connection)
}

fn at_port(port: u16) -> std::io::Result<TcpStream> {
    TcpStream::connect(("127.0.0.1", port))
}

fn telemetry(port: u16) -> String {
    format!("telemetry: {{port: {port}, interfaces: ['static:127.0.0.1']}}")
}

fn await_metrics(port: u16) {
    eventually("metrics are served", || http(port, "GET", "/metrics", "").is_ok_and(|(status, _)| status == 200));
}

/// The canary must return at its first start, and not only once the clients have timed out.
fn assert_no_start_fails(supervisor: &Supervisor) {
    assert_restarts(supervisor);
    let canary = supervisor.job("canary");
    assert_eq!(canary["restarts"], 1, "{canary}");
}

#[test]
fn silent_clients_lock_nobody_out_of_the_control_socket() {
    let mut supervisor = start(&format!("{{jobs: [{CANARY}]}}"));
    supervisor.await_ready();
    let _silent = crowd(CROWD, || at_socket(&supervisor));
    supervisor.cli(&["status"]).ok();
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn a_client_that_says_nothing_or_half_is_hung_up_on() {
    let mut supervisor = start(&format!("{{jobs: [{CANARY}]}}"));
    supervisor.await_ready();
    let beginnings = [
        "",
        "GET /v3/pi",
        "POST /v3/environ HTTP/1.1\r\nContent-Length: 100\r\n\r\n{",
        "GET /v3/ping HTTP/1.1\r\n\r\n",
        "GET /v3/ping HTTP/1.1\r\n\r\nGET /v3/pi",
    ];
    let clients = beginnings.map(|beginning| {
        let mut client = at_socket(&supervisor).unwrap();
        client.write_all(beginning.as_bytes()).unwrap();
        (beginning, client)
    });
    for (beginning, mut client) in clients {
        client.read_to_end(&mut Vec::new()).unwrap_or_else(|error| panic!("after {beginning:?}: {error}"));
    }
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn silent_clients_of_the_telemetry_port_leave_descriptors_for_jobs() {
    let port = free_port();
    let mut supervisor = start_after("ulimit -n 256", &format!("{{{}, jobs: [{CANARY}]}}", telemetry(port)), |_| {});
    await_metrics(port);
    let _silent = crowd(CROWD, || at_port(port));
    assert_no_start_fails(&supervisor);
    await_metrics(port);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn silent_clients_at_every_door_at_once_leave_descriptors_for_jobs() {
    let (port, front) = (free_port(), free_port());
    let web = format!(
        "{{name: 'web', shell: 'echo $PORT > port; exec sleep 600', deploy: {{listen: '127.0.0.1:{front}', drain: '100ms'}}}}"
    );
    let config = format!("{{{}, jobs: [{CANARY}, {web}]}}", telemetry(port));
    let mut supervisor = start_after("ulimit -n 1024", &config, |_| {});
    // The test listens in the job's place, and keeps each connection open.
    let backend = TcpListener::bind(("127.0.0.1", await_number(&supervisor, "port"))).unwrap();
    let (accepted, held) = std::sync::mpsc::channel();
    std::thread::spawn(move || backend.incoming().try_for_each(|connection| accepted.send(connection)));
    await_metrics(port);

    let _proxied = crowd(2 * CROWD, || at_port(front));
    let _held: Vec<_> = (0..100).map(|_| held.recv_timeout(DEADLINE).unwrap()).collect();
    let _scrapers = crowd(CROWD, || at_port(port));
    let _operators = crowd(CROWD, || at_socket(&supervisor));
    assert_no_start_fails(&supervisor);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn a_burst_of_clients_takes_no_descriptor_beyond_the_limit() {
    let port = free_port();
    let config = format!("{{{}, jobs: [{CANARY}]}}", telemetry(port));
    let mut supervisor = start_after("ulimit -n 96", &config, |_| {});
    await_metrics(port);
    let canary = await_number(&supervisor, "canary");
    // Frozen, it finds all the clients and the exit at once.
    supervisor.signal(Signal::SIGSTOP);
    let _silent = (crowd(100, || at_port(port)), crowd(100, || at_socket(&supervisor)));
    send(canary, Signal::SIGKILL);
    supervisor.signal(Signal::SIGCONT);
    supervisor.await_lines("canary", 2);
    assert_eq!(supervisor.job("canary")["restarts"], 1);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn followers_that_never_read_hold_up_neither_the_log_nor_shutdown() {
    let talker = "{name: 'talker', shell: 'until [ -e go ]; do sleep 0.02; done; seq 500000; touch said'}";
    let mut supervisor = start(&format!("{{logging: {{output: '/dev/null'}}, jobs: [{CANARY}, {talker}]}}"));
    supervisor.await_ready();
    let _deaf = ["logs", "events"].map(|route| {
        let mut client = at_socket(&supervisor).unwrap();
        write!(client, "GET /v3/{route}?follow=true HTTP/1.1\r\n\r\n").unwrap();
        client.read_exact(&mut [0; 12]).unwrap();
        client
    });
    supervisor.write("go", "");
    supervisor.await_file("said");
    assert!(memory_kib(&supervisor) < 32 * 1024);
    assert_supervises_and_stops(&mut supervisor);
}

#[test]
fn bytes_that_are_not_http_are_refused() {
    let mut supervisor = start(&format!("{{jobs: [{CANARY}]}}"));
    supervisor.await_ready();
    let chunked = b"POST /v3/environ HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n";
    for bytes in [&b"\x16\x03\x01\x00\xff\r\n\r\n"[..], chunked] {
        let (mut client, mut answer) = (at_socket(&supervisor).unwrap(), [0; 12]);
        client.write_all(bytes).unwrap();
        client.read_exact(&mut answer).unwrap();
        assert_eq!(&answer, b"HTTP/1.1 400", "{}", bytes.escape_ascii());
    }
    let mut of_http_2 = at_socket(&supervisor).unwrap();
    of_http_2.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    assert_eq!(of_http_2.read(&mut [0]).unwrap(), 0);
    assert_supervises_and_stops(&mut supervisor);
}
