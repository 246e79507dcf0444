//! A Consul agent, real or not, and the questions that tests ask it over its HTTP API.

pub mod double;
mod model;
pub mod pki;
mod real;
pub mod wire;

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::support::{DEADLINE, Sandbox, Supervisor, eventually, eventually_some, free_port};
use double::Double;
use real::Real;

/// The token that may do everything.
pub const MASTER: &str = "3c1f6d0e-5a7b-4c29-9e84-0b1d2f3a4c5e";
const NODE: &str = "agent";

#[derive(Clone, Copy)]
pub enum Kind {
    Double,
    Real,
}

/// Where an agent listens. Its folder holds its certificates and `agent.sock`.
pub struct Site {
    pub folder: Sandbox,
    pub http: u16,
    /// Demands a client certificate.
    pub https: u16,
    /// Whether a request needs a token.
    acl: bool,
}

enum Running {
    Double(Double),
    Real(Real),
}

pub struct Agent {
    kind: Kind,
    running: Option<Running>,
    pub site: Site,
}

impl Agent {
    pub fn new(kind: Kind) -> Self {
        Self::with_acl(kind, false)
    }

    pub fn with_acl(kind: Kind, acl: bool) -> Self {
        Self::start(kind, acl, "")
    }

    /// Its checks trust these certificates.
    pub fn trusting(kind: Kind, certificates: &str) -> Self {
        Self::start(kind, false, certificates)
    }

    fn start(kind: Kind, acl: bool, trusted: &str) -> Self {
        let site = Site { folder: Sandbox::new(), http: free_port(), https: free_port(), acl };
        site.folder.write("trusted.pem", trusted);
        pki::issue(&site.folder);
        let mut agent = Self { kind, running: None, site };
        agent.boot();
        agent
    }

    /// Starts it, with an empty memory.
    pub fn boot(&mut self) {
        let _ = std::fs::remove_file(self.site.folder.path("agent.sock"));
        self.running = Some(match self.kind {
            Kind::Double => Running::Double(Double::start(&self.site)),
            Kind::Real => Running::Real(Real::start(&self.site)),
        });
        eventually("the agent is in its own catalog", || {
            self.site
                .call("GET", &format!("/v1/health/node/{NODE}"), &Value::Null)
                .is_some_and(|all| all[0].is_object())
        });
    }

    pub fn kill(&mut self) {
        self.running = None;
    }

    /// A silent agent accepts connections and answers nothing, until it is woken.
    pub fn set_silent(&self, silent: bool) {
        match self.running.as_ref().unwrap() {
            Running::Double(double) => double.set_silent(silent),
            Running::Real(real) => real.set_silent(silent),
        }
    }

    /// A token that may register this one service.
    pub fn token_for(&self, service: &str) -> String {
        match self.kind {
            Kind::Double => model::token_for(service),
            Kind::Real => real::token_for(&self.site, service),
        }
    }

    pub fn double(&self) -> &Double {
        let Some(Running::Double(double)) = &self.running else { panic!("this is no running double") };
        double
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.site.http)
    }

    /// A configuration with these keys that uses this agent.
    pub fn config(&self, keys: &str) -> String {
        format!("{{consul: '{}', {keys}}}", self.address())
    }

    pub fn supervise(&self, keys: &str) -> Supervisor {
        crate::support::start(&self.config(keys))
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.site.call("GET", path, &Value::Null).unwrap_or_else(|| panic!("the agent refused GET {path}"))
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: Value) {
        self.site.call("PUT", path, &body).unwrap_or_else(|| panic!("the agent refused PUT {path}"));
    }

    /// Null where it has no such service.
    pub fn service(&self, id: &str) -> Value {
        self.get("/v1/agent/services")[id].clone()
    }

    pub fn check(&self, id: &str) -> Value {
        self.get("/v1/agent/checks")[id].clone()
    }

    #[track_caller]
    pub fn await_check(&self, id: &str, status: &str) -> Value {
        eventually_some(&format!("the check {id} is {status}"), || {
            Some(self.check(id)).filter(|check| check["Status"] == status)
        })
    }

    #[track_caller]
    pub fn await_output(&self, id: &str, status: &str, output: &str) {
        eventually(&format!("the check {id} is {status} with {output:?}"), || {
            let check = self.check(id);
            check["Status"] == status && check["Output"].as_str().unwrap().contains(output)
        });
    }

    /// Waits until clients of the catalog would find so many instances.
    #[track_caller]
    pub fn await_passing(&self, service: &str, count: usize) {
        eventually(&format!("{service} has {count} passing instances"), || {
            self.get(&format!("/v1/health/service/{service}?passing=1")).as_array().unwrap().len() == count
        });
    }

    /// Puts an instance of `db` on another node, at 10.9.0.N, with one check in this status.
    pub fn list_db(&self, node: u8, status: &str, mut service: Value) {
        (service["ID"], service["Service"], service["Port"]) = ("db".into(), "db".into(), 5432.into());
        let check = json!({"CheckID": "db", "Name": "ping", "ServiceID": "db", "Status": status, "Output": "as told"});
        let (name, address) = (format!("node{node}"), format!("10.9.0.{node}"));
        self.put("/v1/catalog/register", json!({"Node": name, "Address": address, "Service": service, "Check": check}));
    }

    pub fn remove_node(&self, node: u8) {
        self.put("/v1/catalog/deregister", json!({"Node": format!("node{node}")}));
    }
}

impl Site {
    /// The body of a successful answer to a request with the master token.
    fn call(&self, method: &str, path: &str, body: &Value) -> Option<Value> {
        let mut connection = TcpStream::connect(("127.0.0.1", self.http)).ok()?;
        connection.set_read_timeout(Some(DEADLINE)).unwrap();
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let head = format!("{method} {path} HTTP/1.0\r\nX-Consul-Token: {MASTER}\r\nContent-Length: {}", body.len());
        connection.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).ok()?;
        let mut answer = String::new();
        connection.read_to_string(&mut answer).ok()?;
        let (head, body) = answer.split_once("\r\n\r\n")?;
        (&head[9..12] == "200").then(|| serde_json::from_str(body).unwrap_or_default())
    }
}
