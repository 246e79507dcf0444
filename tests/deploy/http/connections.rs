//! Kept connections at both ends, what is sent again, and clients that are slow.

use std::net::Shutdown;
use std::time::Duration;

use super::*;

/// A client and a server that have had one exchange.
fn acquainted(gateway: &Gateway) -> (Peer, Peer) {
    let mut client = gateway.send(GET);
    let (mut server, _) = gateway.accept();
    server.say(OK);
    client.expect_ok();
    (client, server)
}

#[test]
fn pipelined_gets_share_a_connection_to_the_server_and_a_post_has_its_own() {
    let gateway = Gateway::start("");
    let mut client = gateway.send(&[GET, POST, GET].concat());
    let (mut server, _) = gateway.accept();
    server.say(OK);
    let (mut second, head) = gateway.accept();
    assert!(head.starts_with("POST"));
    second.expect("hi");
    second.say(OK);
    assert!(server.head().starts_with("GET"));
    server.say(OK);
    for _ in 0..3 {
        client.expect_ok();
    }
}

#[test]
fn a_get_that_a_kept_connection_fails_is_sent_again_and_a_post_is_not() {
    let gateway = Gateway::start("");
    let mut client = gateway.send(POST);
    drop(gateway.accept());
    client.expect_status(502);

    let mut client = gateway.send(&[GET, GET].concat());
    let (mut server, head) = gateway.accept();
    assert!(head.starts_with("GET"), "{head}");
    server.say(OK);
    client.expect_ok();
    assert!(server.head().starts_with("GET"));
    drop(server);
    gateway.accept().0.say(OK);
    client.expect_ok();
}

#[test]
fn a_server_that_closes_after_each_answer_without_saying_so_fails_no_post() {
    let gateway = Gateway::start("");
    let (mut client, server) = acquainted(&gateway);
    drop(server);
    for _ in 0..50 {
        client.say(POST);
        let (mut server, _) = gateway.accept();
        server.expect("hi");
        server.say(OK);
        drop(server);
        client.expect_ok();
    }
}

#[test]
fn a_client_that_has_finished_sending_gets_its_answer_and_one_that_has_left_frees_the_server() {
    let gateway = Gateway::start("");
    let mut client = gateway.send(GET);
    client.socket().shutdown(Shutdown::Write).unwrap();
    gateway.accept().0.say(OK);
    client.expect_ok();
    assert_eq!(client.rest().unwrap(), "");

    for request in [GET, "POST / HTTP/1.1\nHost: a\nContent-Length: 9\n\n"] {
        let client = gateway.send(request);
        let (mut server, _) = gateway.accept();
        drop(client);
        assert_eq!(server.rest().unwrap(), "");
    }
}

#[test]
fn a_request_that_arrives_together_with_the_end_of_its_clients_sending_is_answered() {
    let gateway = Gateway::start("");
    let (mut client, mut server) = acquainted(&gateway);
    gateway.supervisor.signal(Signal::SIGSTOP);
    client.say(GET);
    client.socket().shutdown(Shutdown::Write).unwrap();
    gateway.supervisor.signal(Signal::SIGCONT);
    // The connection to the server is kept only for a second, so the request may come on a new one.
    if server.head().is_empty() {
        server = gateway.accept().0;
    }
    server.say(OK);
    client.expect_ok();
}

#[test]
fn an_early_answer_reaches_a_client_that_is_still_sending() {
    let gateway = Gateway::start("");
    let mut client = gateway.send("POST / HTTP/1.1\nHost: a\nContent-Length: 99999999\n\nstart");
    let (mut server, _) = gateway.accept();
    server.expect("start");
    server.say("HTTP/1.1 413 X\nConnection: close\nContent-Length: 0\n\n");
    client.say(&"x".repeat(50_000));
    client.expect_status(413);
}

/// Writes until nothing more is taken, and gives how much was.
fn fill(peer: &Peer) -> usize {
    peer.socket().set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    let writes = std::iter::from_fn(|| peer.socket().write(&[b'x'; 65_536]).ok());
    writes.take(4096).sum()
}

#[test]
fn a_body_is_read_no_faster_than_it_is_taken() {
    let gateway = Gateway::start("");
    let mut client = gateway.send("POST / HTTP/1.1\nHost: a\nContent-Length: 999999999\n\n");
    let (mut server, _) = gateway.accept();
    let sent = fill(&client);
    assert!(sent < 64 << 20, "{sent}");
    server.expect(&"x".repeat(sent));
    server.say("HTTP/1.1 200 OK\nContent-Length: 999999999\n\n");
    let sent = fill(&server);
    assert!(sent < 64 << 20, "{sent}");
    client.expect_status(200);
    client.expect(&"x".repeat(sent));
}

#[test]
fn a_client_that_stalls_anywhere_is_cut_off_and_a_slow_server_is_not() {
    let gateway = Gateway::start("clientTimeout: '500ms'");
    let mut patient = gateway.send(GET);
    let (mut slow, _) = gateway.accept();

    assert_eq!(gateway.send("").rest().unwrap(), "");
    gateway.send("GET / HTTP/1.1\nHo").expect_status(408);
    let _mute = gateway.send("POST / HTTP/1.1\nHost: a\nContent-Length: 9\n\n");
    assert_eq!(gateway.accept().0.rest().unwrap(), "");
    let _deaf = gateway.send(GET);
    let (mut server, _) = gateway.accept();
    server.say("HTTP/1.1 200 OK\nContent-Length: 999999999\n\n");
    fill(&server);
    assert!(server.rest().err().is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionReset));

    slow.say(OK);
    patient.expect_ok();
}

#[test]
fn an_instance_stops_as_soon_as_its_last_request_is_answered_and_the_next_is_held_for_its_successor() {
    let gateway = Gateway::start("");
    let (mut resting, _server) = acquainted(&gateway);
    let (pid, sandbox) = (gateway.supervisor.await_pid("web"), gateway.supervisor.sandbox.clone());
    let mut client = gateway.send("GET / HTTP/1.1\nHost: a\nConnection: upgrade\nUpgrade: declined\n\n");
    let (mut server, _) = gateway.accept();
    let restart = std::thread::spawn(move || sandbox.cli(&["restart", "web"]).ok());
    eventually("it drains", || gateway.supervisor.job("web")["instances"][0]["open"]["requests"] == 1);
    resting.say(POST);
    assert!(is_alive(pid));
    server.say(OK);
    client.expect_ok();
    let (mut successor, _) = gateway.accept();
    assert!(!is_alive(pid));
    successor.say(OK);
    resting.expect_ok();
    assert!(restart.join().unwrap().contains("draining, 1 request open"));
}

#[test]
fn a_request_that_no_instance_takes_is_held_and_then_gets_503() {
    let Gateway { supervisor: _supervisor, port, listener, .. } = Gateway::start("");
    drop(listener);
    assert_eq!(http(port, "POST", "/", "x").unwrap().0, 503);
}
