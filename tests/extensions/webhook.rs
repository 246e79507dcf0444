//! examples/webhook.rs, and with it an extension's part in a shutdown.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::Value;

use super::example::{Example, await_status};
use crate::support::{DEADLINE, Signal, eventually, eventually_some};

/// A server that answers only when the test says so.
struct Receiver(TcpListener);

struct Post {
    /// Each as `SOURCE EVENT`.
    events: Vec<String>,
    connection: TcpStream,
}

impl Receiver {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn config(&self, events: &str, stop_timeout: &str) -> String {
        format!(
            "{{stopTimeout: '{stop_timeout}', jobs: [{{name: 'app', exec: 'sleep 600'}}],
              extensions: {{webhook: {{url: 'http://{}/hook', events: {events}}}}}}}",
            self.0.local_addr().unwrap()
        )
    }

    fn next(&self) -> Post {
        let (connection, _) = eventually_some("a request comes", || self.0.accept().ok());
        connection.set_read_timeout(Some(DEADLINE)).unwrap();
        let mut reader = BufReader::new(&connection);
        let head: Vec<String> = (&mut reader).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        assert_eq!(head[0], "POST /hook HTTP/1.1");
        let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok()).unwrap();
        let entries: Vec<Value> = serde_json::from_reader(reader.take(length)).unwrap();
        let name = |entry: &Value| ["source", "event"].map(|key| entry[key].as_str().unwrap()).join(" ");
        Post { events: entries.iter().map(name).collect(), connection }
    }
}

impl Post {
    fn answer(mut self, status: u16) -> Vec<String> {
        write!(self.connection, "HTTP/1.1 {status} \r\nConnection: close\r\nContent-Length: 0\r\n\r\n").unwrap();
        self.events
    }
}

#[test]
fn every_event_from_startup_to_quit_is_delivered_before_the_exit() {
    let receiver = Receiver::new();
    let mut supervisor = Example::new("webhook").start(&receiver.config("[]", "10m"));
    supervisor.await_pid("app");
    let first = receiver.next();
    supervisor.signal(Signal::SIGTERM);
    eventually("only the supervisor is left", || supervisor.processes() == [supervisor.pid()]);

    let mut events = first.answer(200);
    while events.last().unwrap() != "global quit" {
        events.extend(receiver.next().answer(200));
    }
    assert_eq!(supervisor.wait(), 0);
    assert_eq!(events[..2], ["global startup", "app started"]);
    assert_eq!(events[events.len() - 2..], ["app stopped", "global quit"]);
}

#[test]
fn a_refused_request_is_repeated_and_only_the_chosen_events_are_posted() {
    let receiver = Receiver::new();
    let mut supervisor = Example::new("webhook").start(&receiver.config("'started'", "10m"));
    assert_eq!(receiver.next().answer(503), ["app started"]);
    assert_eq!(receiver.next().answer(200), ["app started"]);
    let status = await_status(&supervisor, "/extensions/0/status", "accepted");
    assert_eq!(status["extensions"][0]["metrics"]["delivered"], 1.0);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn an_extension_writes_to_the_supervisors_log() {
    let receiver = Receiver::new();
    let mut supervisor = Example::new("webhook").start(&receiver.config("'started'", "10m"));
    (0..3).for_each(|_| _ = receiver.next().answer(500));
    supervisor.await_log("webhook: 1 events were not delivered: 500 Internal Server Error");
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn a_reload_lets_the_old_actor_finish_before_the_new_one_starts() {
    let (example, old, new) = (Example::new("webhook"), Receiver::new(), Receiver::new());
    let mut supervisor = example.start(&old.config("['started', 'stopped']", "10m"));
    let unanswered = old.next();
    example.configure(&new.config("'started'", "10m"));
    example.run(&["-reload"]).ok();
    supervisor.await_job("app", "state", "stopped");
    assert_eq!(unanswered.answer(500), ["app started"]);
    assert_eq!(old.next().answer(200), ["app started"]);
    assert_eq!(new.next().answer(200), ["app started"]);
    assert_eq!(supervisor.stop(), 0);
}

#[test]
fn an_address_that_is_not_http_is_refused() {
    let refusal = Example::new("webhook").validate("{extensions: {webhook: {url: 'localhost:9000'}}}");
    refusal.fails(1, &["extensions.webhook", "`url` must be an address such as"]);
}
