//! The proxy's HTTP mode, with the test at both ends of it.

mod connections;
mod messages;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::support::*;

/// A supervisor whose job has a fixed port, on which the test itself listens.
struct Gateway {
    supervisor: Supervisor,
    port: u16,
    telemetry: u16,
    listener: TcpListener,
}

impl Gateway {
    fn start(keys: &str) -> Self {
        let (port, own, telemetry) = (free_port(), free_port(), free_port());
        let listener = TcpListener::bind(("127.0.0.1", own)).unwrap();
        let supervisor = start(&format!(
            "{{telemetry: {{port: {telemetry}, interfaces: ['static:127.0.0.1']}}, jobs: [{{name: 'web', exec: 'sleep 999',
               deploy: {{listen: '127.0.0.1:{port}', mode: 'http', port: {own}, {keys}}}}}]}}"
        ));
        supervisor.await_job("web", "health", "healthy");
        listener.set_nonblocking(true).unwrap();
        Self { supervisor, port, telemetry, listener }
    }

    fn send(&self, request: &str) -> Peer {
        let mut client = Peer::new(TcpStream::connect(("127.0.0.1", self.port)).unwrap());
        client.say(request);
        client
    }

    /// The next connection that carries a request, and its head. The probe for readiness carries none.
    fn accept(&self) -> (Peer, String) {
        eventually_some("the proxy connects", || {
            let mut server = Peer::new(self.listener.accept().ok()?.0);
            Some(server.head()).filter(|head| !head.is_empty()).map(|head| (server, head))
        })
    }

    /// The head as the server gets it.
    fn pass(&self, request: &str) -> String {
        let _client = self.send(request);
        self.accept().1
    }
}

const GET: &str = "GET / HTTP/1.1\nHost: a\n\n";
const POST: &str = "POST / HTTP/1.1\nHost: a\nContent-Length: 2\n\nhi";
const OK: &str = "HTTP/1.1 200 OK\nContent-Length: 2\n\nok";

/// Either end. Its lines end in `\n`, which is CRLF on the wire.
struct Peer(BufReader<TcpStream>);

impl Peer {
    fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    fn say(&mut self, text: &str) {
        self.socket().write_all(text.replace('\n', "\r\n").as_bytes()).unwrap();
    }

    /// Up to the next empty line, or the end of the stream.
    fn head(&mut self) -> String {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") && self.0.read_line(&mut head).is_ok_and(|length| length > 0) {}
        head.replace("\r\n", "\n")
    }

    #[track_caller]
    fn expect(&mut self, text: &str) {
        let mut bytes = vec![0; text.replace('\n', "\r\n").len()];
        self.0.read_exact(&mut bytes).unwrap();
        assert_eq!(String::from_utf8_lossy(&bytes).replace("\r\n", "\n"), text);
    }

    #[track_caller]
    fn expect_status(&mut self, status: u16) -> String {
        let head = self.head();
        assert_eq!(head.split(' ').nth(1), Some(&*status.to_string()), "{head}");
        head
    }

    #[track_caller]
    fn expect_ok(&mut self) {
        self.expect_status(200);
        self.expect("ok");
    }

    fn rest(&mut self) -> std::io::Result<String> {
        let mut rest = String::new();
        self.0.read_to_string(&mut rest).map(|_| rest)
    }
}
