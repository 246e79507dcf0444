//! The client's HTTP: which version it speaks, when it uses a connection again, and which answers it can read.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::agent::wire::{Request, reply};
use super::agent::{Agent, Kind};
use super::watches::IDLE;
use super::{WEB, await_instances, await_watch_error, health_id, watch};
use crate::support::{DEADLINE, Supervisor, eventually_some};

const INSTANCE: &str = r#"[{"Service": {"Address": "10.9.0.1", "Port": 5432}}]"#;

/// A server in the agent's place, whose every byte the test writes, and a supervisor with one watch on it.
struct Peer {
    listener: TcpListener,
    supervisor: Supervisor,
}

impl Peer {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        let config = format!("{{consul: '{address}', watches: [{{name: 'db', interval: 1}}], {IDLE}}}");
        Self { listener, supervisor: crate::support::start(&config) }
    }

    fn accept(&self) -> TcpStream {
        let (connection, _) = eventually_some("the client connects", || self.listener.accept().ok());
        connection.set_read_timeout(Some(DEADLINE)).unwrap();
        connection
    }
}

/// Reads a request and answers it. Gives the index that the request waited at.
#[track_caller]
fn serve(connection: &mut TcpStream, answer: &[u8]) -> Option<u64> {
    let request = Request::read(connection).expect("a request comes on this connection");
    connection.write_all(answer).unwrap();
    request.index()
}

fn listing(index: u64) -> Vec<u8> {
    reply(200, &[&format!("X-Consul-Index: {index}")], INSTANCE)
}

#[test]
fn tls_offers_http_1_1_and_never_h2() {
    let agent = Agent::new(Kind::Double);
    let mut supervisor = agent.site.folder.start(&format!(
        "{{consul: {{address: 'https://127.0.0.1:{}',
            tls: {{cafile: 'ca/ca.pem', clientcert: 'client.pem', clientkey: 'client.key'}}}},
            watches: [{{name: 'db', interval: 1}}], jobs: [{{{WEB}}}]}}",
        agent.site.https
    ));
    agent.await_check(&health_id("web"), "passing");
    await_instances(&supervisor, "db", &[]);
    supervisor.stop();
    let offers = agent.double().offered_protocols();
    assert!(!offers.is_empty() && offers.iter().all(|offer| offer == &["http/1.1"]), "{offers:?}");
}

#[test]
fn a_plain_connection_speaks_http_1_1_and_takes_no_upgrade_to_h2() {
    let mut peer = Peer::new();
    let (mut connection, mut head) = (peer.accept(), Vec::new());
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        connection.read_exact(&mut byte).unwrap();
        head.extend(byte);
    }
    let head = String::from_utf8(head).unwrap().to_ascii_lowercase();
    assert!(head.starts_with("get /v1/health/service/db?passing=1 http/1.1\r\n"), "{head}");
    assert!(!head.contains("upgrade") && !head.contains("http2"), "{head}");

    connection.write_all(b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n").unwrap();
    await_watch_error(&peer.supervisor, "db", "101");
    let mut sequel = Vec::new();
    connection.read_to_end(&mut sequel).unwrap();
    assert_eq!(sequel, b"");
    peer.supervisor.stop();
}

#[test]
fn a_request_that_a_kept_connection_loses_is_sent_again_and_is_no_fault() {
    let mut peer = Peer::new();
    let mut kept = peer.accept();
    assert_eq!(serve(&mut kept, &listing(7)), None);
    assert_eq!(serve(&mut kept, b""), Some(7));
    drop(kept);

    let mut fresh = peer.accept();
    assert_eq!(Request::read(&mut fresh).unwrap().index(), Some(7));
    assert!(watch(&peer.supervisor, "db")["error"].is_null());
    peer.supervisor.stop();
    assert!(!peer.supervisor.log().contains("retrying"));
}

#[test]
fn a_request_that_a_new_connection_loses_has_failed() {
    for cut in [&b""[..], b"HTTP/1.1 200 OK\r\nX-C"] {
        let mut peer = Peer::new();
        serve(&mut peer.accept(), cut);
        await_watch_error(&peer.supervisor, "db", "the connection was closed without an answer");
        peer.supervisor.stop();
    }
}

#[test]
fn answers_are_read_however_a_proxy_in_front_of_the_agent_frames_them() {
    let length = format!("Content-Length: {}\r\n", INSTANCE.len());
    let chunks = format!("{:x}\r\n{INSTANCE}\r\n0\r\nX-Trailer: 1\r\n\r\n", INSTANCE.len());
    let many = (0..300).map(|n| format!("X-Field-{n}: {}\r\n", "x".repeat(600))).collect::<String>();
    let cases = [
        ("HTTP/1.1 200 OK", String::new(), INSTANCE),
        ("HTTP/1.0 200 OK", length.clone(), INSTANCE),
        ("HTTP/1.1 200 OK", "Transfer-Encoding: chunked\r\n".to_owned(), &chunks),
        ("HTTP/1.1 200 OK", "Transfer-Encoding: identity, Chunked\r\nContent-Length: 1\r\n".to_owned(), &chunks),
        ("\r\nHTTP/1.1 200 OK", String::new(), INSTANCE),
        ("HTTP/1.1 200 OK", length.replace(": ", ": 0") + &length, INSTANCE),
        ("HTTP/1.1 200 OK", format!("{many}{length}"), INSTANCE),
        ("HTTP/1.1 200 OK", format!("X-Folded: a\r\n b\r\nX-Spaced : c\r\n{length}"), INSTANCE),
        ("HTTP/1.1 103 Early Hints\r\nLink: </>\r\n\r\nHTTP/1.1 200 OK", length.clone(), INSTANCE),
    ];
    std::thread::scope(|scope| {
        for (status, fields, body) in cases {
            scope.spawn(move || {
                let mut peer = Peer::new();
                let answer = |index| format!("{status}\r\n{fields}x-consul-index: {index}\r\n\r\n{body}").into_bytes();
                // Once as a connection's first answer, and once as a later one.
                serve(&mut peer.accept(), &answer(7));
                let mut kept = peer.accept();
                assert_eq!(serve(&mut kept, &listing(8)), Some(7), "{status} {fields:.80}");
                assert_eq!(serve(&mut kept, &answer(9)), Some(8), "{status} {fields:.80}");
                drop(kept);
                assert_eq!(serve(&mut peer.accept(), &listing(10)), Some(9), "{status} {fields:.80}");
                await_instances(&peer.supervisor, "db", &["10.9.0.1:5432"]);
                peer.supervisor.stop();
                assert!(!peer.supervisor.log().contains("retrying"), "{status} {fields:.80}");
            });
        }
    });
}
