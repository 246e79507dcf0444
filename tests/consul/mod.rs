//! Discovery through Consul. The contract runs against a test double, and, with `--ignored`, against
//! the `consul` on PATH, which keeps the double honest.

/// Makes two tests of each function: one with the double and one with a real agent.
macro_rules! contract {
    ($($name:ident,)*) => {
        mod double {
            $(#[test]
            fn $name() {
                super::$name(crate::consul::agent::Kind::Double);
            })*
        }

        mod real_consul {
            $(#[test]
            #[ignore = "needs consul on PATH"]
            fn $name() {
                super::$name(crate::consul::agent::Kind::Real);
            })*
        }
    };
}

mod access;
pub mod agent;
mod checks;
mod connections;
mod keys;
mod misbehaviour;
mod outages;
mod protocol;
mod registration;
mod watches;

use crate::support::{Supervisor, eventually};
use serde_json::Value;

/// The keys of a service that is healthy unless the file `sick` exists.
const WEB: &str = "name: 'web', exec: 'sleep 600', port: 8080, interfaces: ['static:10.1.2.3'],
    health: {exec: 'test ! -e sick', interval: '100ms', timeout: 30, ttl: 600}";

/// The ID under which a job registers.
fn id(job: &str) -> String {
    format!("{job}-{}", nix::unistd::gethostname().unwrap().to_str().unwrap())
}

/// The ID of the check that a job's `health` becomes.
fn health_id(job: &str) -> String {
    format!("service:{}", id(job))
}

/// The names of the events that the source has emitted so far.
fn events(supervisor: &Supervisor, source: &str) -> Vec<String> {
    let history = supervisor.request("GET", "/v3/events", "").1;
    let all = history.lines().filter(|line| !line.is_empty()).map(|line| serde_json::from_str::<Value>(line).unwrap());
    all.filter(|event| event["source"] == source).map(|event| event["event"].as_str().unwrap().to_owned()).collect()
}

/// What a watch knows: its `instances` and its latest `error`.
fn watch(supervisor: &Supervisor, name: &str) -> Value {
    serde_json::from_str(&supervisor.request("GET", &format!("/v3/watches/{name}"), "").1).unwrap()
}

#[track_caller]
fn await_instances(supervisor: &Supervisor, name: &str, expected: &[&str]) {
    let text = |instance: &Value| format!("{}:{}", instance["address"].as_str().unwrap(), instance["port"]);
    eventually(&format!("the watch {name} has {expected:?}"), || {
        watch(supervisor, name)["instances"].as_array().is_some_and(|all| all.iter().map(text).eq(expected.to_vec()))
    });
}

#[track_caller]
fn await_watch_error(supervisor: &Supervisor, name: &str, part: &str) {
    eventually(&format!("the watch {name} fails with {part:?}"), || {
        watch(supervisor, name)["error"].as_str().is_some_and(|error| error.contains(part))
    });
}
