//! A supervisor whose job `web` runs the test server, and clients for it.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::thread::JoinHandle;

use serde_json::Value;

use crate::support::*;

pub struct Site {
    pub supervisor: Supervisor,
    pub port: u16,
    template: String,
}

impl std::ops::Deref for Site {
    type Target = Supervisor;

    fn deref(&self) -> &Supervisor {
        &self.supervisor
    }
}

impl Site {
    /// Runs the release `v1` of `web` with these further keys, and waits until it is healthy.
    pub fn start(keys: &str) -> Self {
        Self::start_among(keys, "", "")
    }

    pub fn start_among(keys: &str, other_jobs: &str, top_keys: &str) -> Self {
        let site = Self::boot(Sandbox::new(), keys, other_jobs, top_keys);
        site.await_job("web", "health", "healthy");
        site
    }

    /// `LISTEN` in the keys stands for `listen` with a free address.
    pub fn boot(sandbox: Sandbox, keys: &str, other_jobs: &str, top_keys: &str) -> Self {
        let (port, server) = (free_port(), std::env::current_exe().unwrap());
        let keys = keys.replace("LISTEN", &format!("listen: '127.0.0.1:{port}'"));
        let template = format!(
            "{{jobs: [{{name: 'web', exec: [{server:?}], env: {{RELEASE: 'v1'}}, {keys}}}, {other_jobs}], {top_keys}}}"
        );
        Self { supervisor: sandbox.start(&template), port, template }
    }

    /// Writes the file with another release.
    pub fn release(&self, name: &str) {
        self.release_with(name, "", "");
    }

    pub fn release_with(&self, name: &str, old: &str, new: &str) {
        self.configure(&self.template.replace("'v1'", &format!("'{name}'")).replace(old, new));
    }

    pub fn remove(&self, name: &str) {
        std::fs::remove_file(self.path(name)).unwrap();
    }

    /// Runs a command in the background.
    pub fn begin(&self, arguments: &'static [&'static str]) -> JoinHandle<Ran> {
        let sandbox = self.sandbox.clone();
        std::thread::spawn(move || sandbox.cli(arguments))
    }

    /// Begins to deploy `v2`, which boots once `hold-v2` is removed.
    pub fn begin_held_deploy(&self) -> JoinHandle<Ran> {
        self.write("hold-v2", "");
        self.release("v2");
        let deploy = self.begin(&["deploy", "web"]);
        self.await_note("start v2 0");
        deploy
    }

    pub fn connect(&self) -> Client {
        Client::to(self.port)
    }

    /// Who answers a dozen new connections, each as `RELEASE INSTANCE`.
    pub fn serving(&self) -> Vec<String> {
        (0..12).map(|_| self.connect().ask("who")).collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// How many lines of the journal begin like this.
    pub fn notes(&self, start: &str) -> usize {
        self.lines("journal").iter().filter(|line| line.starts_with(start)).count()
    }

    #[track_caller]
    pub fn await_note(&self, start: &str) {
        eventually(&format!("the journal has {start:?}"), || self.notes(start) > 0);
    }

    /// One field of each instance.
    pub fn instances(&self, field: &str) -> Vec<Value> {
        self.job("web")["instances"].as_array().unwrap().iter().map(|instance| instance[field].clone()).collect()
    }

    #[track_caller]
    pub fn await_instances(&self, field: &str, values: &[&str]) {
        eventually(&format!("the instances have {field} {values:?}"), || self.instances(field) == values);
    }

    pub fn kill_instance(&self, position: usize) {
        send(self.instances("pid")[position].as_i64().unwrap() as i32, Signal::SIGKILL);
    }

    /// The details of a source's events of one kind.
    pub fn events(&self, source: &str, kind: &str) -> Vec<String> {
        let all = self.cli(&["events", "--json"]).ok();
        let events = all.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let wanted = events.filter(|event| event["source"] == source && event["event"] == kind);
        wanted.map(|event| event["detail"].as_str().unwrap().to_owned()).collect()
    }

    #[track_caller]
    pub fn stop(mut self) {
        assert_eq!(self.supervisor.stop(), 0);
    }
}

pub struct Client(pub BufReader<TcpStream>);

impl Client {
    pub fn to(port: u16) -> Self {
        let connection = TcpStream::connect(("127.0.0.1", port)).unwrap();
        connection.set_read_timeout(Some(DEADLINE)).unwrap();
        Self(BufReader::new(connection))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn say(&self, line: &str) {
        self.socket().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    /// Empty at the end of the stream.
    pub fn hear(&mut self) -> String {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        line.trim_end().to_owned()
    }

    pub fn ask(&mut self, line: &str) -> String {
        self.say(line);
        self.hear()
    }
}
